//! Publishes an earlier version again, as the next one.
//!
//! With versions 1 and 2, a rollback to 1 writes a manifest 3 that names the files of 1. No file is copied and no
//! number is reused, so readers and servers take it like any new version, and 2 stays until it expires.

use futures::{StreamExt, TryStreamExt};
use graphcube_error::Result;

use crate::gc::new_build_id;
use crate::lease::Holder;
use crate::manifest::{FORMAT, Manifest};
use crate::publish::Publish;
use crate::versions::{ATTEMPTS, Store};

impl Store {
    /// Gives the new version. `allow` sees the old one first, and may refuse it.
    pub async fn roll_back(&self, to: u64, allow: impl FnOnce(&Manifest) -> Result<()>) -> Result<Manifest> {
        self.roll_back_as(new_build_id(), to, allow).await
    }

    /// The same, with this id for the new version's commit.
    pub async fn roll_back_as(
        &self,
        commit: String,
        to: u64,
        allow: impl FnOnce(&Manifest) -> Result<()>,
    ) -> Result<Manifest> {
        // The lease comes before the read. So a `gc` that removes the manifest after that read sees the lease, or else
        // the new version, when it looks again before it removes files.
        let lease = self.lease(&Holder::Build { id: commit.clone(), from: to }).await?;
        let manifest = match self.restorable(to, allow).await {
            Ok(old) => Manifest { format: FORMAT, commit, restores: Some(to), ..old },
            Err(error) => {
                lease.release().await;
                return Err(error);
            }
        };
        match self.publish_on_newest(&manifest).await {
            Ok(version) => {
                lease.release().await;
                Ok(Manifest { version, ..manifest })
            }
            Err(error) => {
                lease.abandon();
                Err(error)
            }
        }
    }

    async fn restorable(
        &self,
        version: u64,
        allow: impl FnOnce(&Manifest) -> Result<()>,
    ) -> Result<Manifest> {
        let old = self.read(version).await?;
        allow(&old)?;
        let pins: Vec<_> = old.stored_files().map(|file| self.pin(file)).collect();
        let checks = futures::stream::iter(pins).map(|pin| async move { self.storage.check(&pin).await });
        checks.buffer_unordered(16).try_collect::<()>().await.map(|()| old)
    }

    /// Unlike a build, a rollback means to replace whatever is the newest.
    async fn publish_on_newest(&self, manifest: &Manifest) -> Result<u64> {
        for _ in 0..ATTEMPTS {
            let head = self.listed().await?.pop();
            if let Publish::Done(version) = self.publish(manifest.clone(), head.as_ref()).await? {
                return Ok(version);
            }
        }
        Err(self.crowded())
    }
}
