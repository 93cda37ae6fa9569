//! Tells `gc` in any process what is in use.
//!
//! A lease is an empty file that its holder rewrites now and then. Its name says what it protects:
//! `build.<id>.<version>` spares the build's folder and every version from the one it started on, and
//! `read.<id>.<version>` spares that version. The lease of a killed process lapses.

use std::time::Duration;

use chrono::{DateTime, Utc};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use graphcube_error::Result;
use tokio_util::task::AbortOnDropHandle;
use url::Url;

use crate::storage::{Storage, briefly};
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

impl Holder {
    /// The oldest that it needs.
    pub(crate) fn version(&self) -> u64 {
        match self {
            Self::Build { from, .. } => *from,
            Self::Reader { version } => *version,
        }
    }
}

pub struct Lease {
    held: Option<(Storage, Url)>,
    first_write: Shared<BoxFuture<'static, Result<()>>>,
    renewal: AbortOnDropHandle<()>,
}

impl std::fmt::Debug for Lease {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Lease").field(&self.held.as_ref().map(|(_, url)| url.as_str())).finish()
    }
}

impl Lease {
    /// Waits until `gc` can see it.
    pub fn written(&self) -> impl Future<Output = Result<()>> + use<> {
        self.first_write.clone()
    }

    pub async fn release(mut self) {
        self.renewal.abort();
        if let Some((storage, url)) = self.held.take() {
            let written = self.written();
            // If this fails, it lapses anyway.
            briefly(written.then(|_| storage.delete(&url))).await;
        }
    }

    /// Leaves it in the store until it lapses, as a killed process would.
    pub fn abandon(mut self) {
        self.held = None;
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let (Some((storage, url)), Ok(runtime)) = (self.held.take(), tokio::runtime::Handle::try_current())
        {
            let written = self.written();
            runtime.spawn(async move { written.then(|_| storage.delete(&url)).await });
        }
    }
}

impl Store {
    pub async fn lease(&self, holder: &Holder) -> Result<Lease> {
        let lease = self.lease_soon(holder);
        lease.written().await.map(|()| lease)
    }

    /// A lease that is written in the background. If the store refuses it, it is tried again with each renewal.
    pub fn lease_soon(&self, holder: &Holder) -> Lease {
        let url = self.url(&match holder {
            Holder::Build { id, from } => format!("leases/build.{id}.{from}"),
            Holder::Reader { version } => format!("leases/read.{}.{version}", uuid::Uuid::new_v4().simple()),
        });
        let held = (self.storage.clone(), url);
        let (storage, url) = held.clone();
        let first_write = async move { storage.put(&url, "").await }.boxed().shared();
        let ((storage, url), written) = (held.clone(), first_write.clone());
        let pause = if matches!(holder, Holder::Build { .. }) { BUILD_RENEWAL } else { READER_RENEWAL };
        let renewal = tokio::spawn(async move {
            written.await.ok();
            loop {
                tokio::time::sleep(pause).await;
                // The next renewal makes up for a failed one.
                storage.put(&url, "").await.ok();
            }
        });
        Lease { held: Some(held), first_write, renewal: AbortOnDropHandle::new(renewal) }
    }

    /// Whether some build has shown signs of life lately.
    pub async fn is_being_built(&self) -> Result<bool> {
        let (holders, _) = self.leases(self.clock.now() + LIFETIME - 3 * BUILD_RENEWAL).await?;
        Ok(holders.iter().any(|holder| matches!(holder, Holder::Build { .. })))
    }

    /// Whether that build has let go of its lease, and so is known not to be running.
    pub async fn has_ended(&self, build: &str) -> Result<bool> {
        let (holders, _) = self.leases(DateTime::UNIX_EPOCH).await?;
        Ok(!holders.iter().any(|holder| matches!(holder, Holder::Build { id, .. } if id == build)))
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
