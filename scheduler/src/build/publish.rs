//! Runs a build under a lease, publishes what it prepared, and removes the files that no version will name.

use std::collections::HashSet;
use std::time::Instant;

use futures::{StreamExt, TryStreamExt};
use graphcube_error::{Error, Result};
use graphcube_store::lease::Holder;
use graphcube_store::manifest::Manifest;
use tokio_util::sync::CancellationToken;

use super::{Build, CANCELLED, Summary};

impl Build {
    pub async fn run(&self, cancel: &CancellationToken) -> Result<Summary> {
        let (began, store) = (Instant::now(), &self.project.store);
        let from = store.versions().await?.pop().unwrap_or(0);
        let lease = store.lease(&Holder::Build { id: self.id.clone(), from }).await?;
        let outcome = async {
            let prepared = cancel.run_until_cancelled(Box::pin(self.prepare())).await;
            let (manifest, mut summary) =
                match prepared.unwrap_or_else(|| Err(Error::Unavailable(CANCELLED.to_owned()))) {
                    Ok(prepared) => prepared,
                    Err(error) => {
                        self.discard().await;
                        return Err(error);
                    }
                };
            // From here on nothing is removed: a publish that reports failure may have landed.
            if manifest.version == 0 {
                summary.version = store.publish(manifest).await?.version;
            }
            Ok(Summary { seconds: began.elapsed().as_secs_f64(), ..summary })
        };
        let outcome = outcome.await;
        lease.release().await;
        outcome
    }

    /// Removes what a failed build wrote, unless an earlier run under its id was published.
    /// Whatever stays is left to `gc`.
    pub(super) async fn discard(&self) {
        let store = &self.project.store;
        if !self.runner.is_remote()
            || store.manifests().await.is_ok_and(|all| all.iter().all(|m| m.commit != self.id))
        {
            store.storage.delete_all(&store.build_folder(&self.id)).await.ok();
        }
    }

    /// The last version, where there is one to build on.
    pub(super) async fn previous(&self) -> Result<Option<Manifest>> {
        match self.project.store.latest().await {
            Err(Error::Corrupt { .. }) if self.full => Ok(None),
            Ok(latest) => Ok(latest.filter(|latest| !self.full || latest.commit == self.id)),
            other => other,
        }
    }

    /// Removes scratch files, views that did not fit, and the files of tasks that were run twice.
    /// On the way it makes sure that this process sees every file that the tasks wrote.
    pub(super) async fn remove_leftovers(&self, manifest: &Manifest) -> Result<()> {
        let store = &self.project.store;
        let (folder, own) = (store.build_folder(&self.id), format!("data/{}/", self.id));
        let mut needed: HashSet<_> = manifest
            .stored_files()
            .filter(|f| f.path.starts_with(&own))
            .map(|f| store.url(&f.path))
            .collect();
        let listing = store.storage.list(&folder).await?;
        let unneeded: Vec<_> =
            listing.files.into_iter().map(|(url, _)| url).filter(|url| !needed.remove(url)).collect();
        if let Some(missing) = needed.iter().next() {
            let file = graphcube_store::storage::show(missing);
            return Err(Error::Unavailable(format!(
                "{file} was written but is not there; every process must see the same store"
            )));
        }
        let deletions = unneeded.into_iter().map(|url| async move { store.storage.delete(&url).await });
        futures::stream::iter(deletions).buffer_unordered(16).try_collect::<()>().await?;
        futures::future::try_join_all(listing.folders.iter().map(|(url, _)| store.storage.delete_all(url)))
            .await
            .map(drop)
    }
}
