//! Publishes an earlier version again, as the next one.
//!
//! With versions 1 and 2, a rollback to 1 writes a manifest 3 that names the files of 1. No file is copied and no
//! number is reused, so readers and servers take it like any new version, and 2 stays until it expires.

use futures::{StreamExt, TryStreamExt};
use graphcube_error::Result;

use crate::gc::new_build_id;
use crate::lease::Holder;
use crate::manifest::{FORMAT, Manifest};
use crate::versions::Store;

impl Store {
    /// Gives the new version. `allow` sees the old one first, and may refuse it.
    pub async fn roll_back(&self, to: u64, allow: impl FnOnce(&Manifest) -> Result<()>) -> Result<Manifest> {
        let commit = new_build_id();
        // The lease comes before the read. So a `gc` that removes the manifest after that read sees the lease, or else
        // the new version, when it looks again before it removes files.
        let lease = self.lease(&Holder::Build { id: commit.clone(), from: to }).await?;
        let outcome = async {
            let old = self.read(to).await?;
            allow(&old)?;
            let pins: Vec<_> = old.stored_files().map(|file| self.pin(file)).collect();
            let checks = futures::stream::iter(pins).map(|pin| async move { self.storage.check(&pin).await });
            checks.buffer_unordered(16).try_collect::<()>().await?;
            self.publish(Manifest { format: FORMAT, commit, restores: Some(to), ..old }).await
        };
        let outcome = outcome.await;
        lease.release().await;
        outcome
    }
}
