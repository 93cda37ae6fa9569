//! Tells `gc` in any process what is in use.
//!
//! A lease is an empty file that its holder rewrites now and then. Its name says what it protects:
//! `build.<id>.<version>` spares the build's folder and every version from the one it started on, and
//! `read.<id>.<version>` spares that version. The lease of a killed process lapses.

use std::time::Duration;

use chrono::{DateTime, Utc};
use graphcube_error::Result;
use tokio_util::task::AbortOnDropHandle;
use url::Url;

use crate::storage::Storage;
use crate::versions::Store;

const READER_RENEWAL: Duration = Duration::from_secs(60);
/// More often, so that a scheduled refresh soon knows a killed build from a running one.
const BUILD_RENEWAL: Duration = Duration::from_secs(5);
pub const LIFETIME: Duration = Duration::from_secs(15 * 60);

#[derive(Debug, Clone, PartialEq)]
pub enum Holder {
    Build { id: String, from: u64 },
    Reader { version: u64 },
}

#[derive(Debug)]
pub struct Lease {
    held: Option<(Storage, Url)>,
    _renewal: AbortOnDropHandle<()>,
}

impl Lease {
    pub async fn release(mut self) {
        if let Some((storage, url)) = self.held.take() {
            // It lapses anyway.
            storage.delete(&url).await.ok();
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let (Some((storage, url)), Ok(runtime)) = (self.held.take(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn(async move { storage.delete(&url).await });
        }
    }
}

impl Store {
    pub async fn lease(&self, holder: &Holder) -> Result<Lease> {
        let url = self.url(&match holder {
            Holder::Build { id, from } => format!("leases/build.{id}.{from}"),
            Holder::Reader { version } => format!("leases/read.{}.{version}", uuid::Uuid::new_v4().simple()),
        });
        self.storage.put(&url, "").await?;
        let held = (self.storage.clone(), url);
        let (storage, url) = held.clone();
        let pause = if matches!(holder, Holder::Build { .. }) { BUILD_RENEWAL } else { READER_RENEWAL };
        let renewal = tokio::spawn(async move {
            loop {
                tokio::time::sleep(pause).await;
                // The next renewal makes up for a failed one.
                storage.put(&url, "").await.ok();
            }
        });
        Ok(Lease { held: Some(held), _renewal: AbortOnDropHandle::new(renewal) })
    }

    /// Whether some build has shown signs of life lately.
    pub async fn is_being_built(&self) -> Result<bool> {
        let (holders, _) = self.leases(self.clock.now() + LIFETIME - 3 * BUILD_RENEWAL).await?;
        Ok(holders.iter().any(|holder| matches!(holder, Holder::Build { .. })))
    }

    /// The holders of leases at `now`, and the files of those that have lapsed.
    pub(crate) async fn leases(&self, now: DateTime<Utc>) -> Result<(Vec<Holder>, Vec<Url>)> {
        let (mut holders, mut lapsed) = (Vec::new(), Vec::new());
        for (url, meta) in self.storage.list(&self.url("leases")).await?.files {
            let parts: Vec<_> = meta.location.filename().unwrap_or_default().split('.').collect();
            match (&parts[..], parts.last().and_then(|version| version.parse().ok())) {
                _ if meta.last_modified + LIFETIME < now => lapsed.push(url),
                (["build", id, _], Some(from)) => holders.push(Holder::Build { id: (*id).to_owned(), from }),
                (["read", _, _], Some(version)) => holders.push(Holder::Reader { version }),
                // Not a lease, but perhaps a file that a file manager left.
                _ => {}
            }
        }
        Ok((holders, lapsed))
    }
}
