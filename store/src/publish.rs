//! The commit protocol: a version exists once its manifest does.
//!
//! A build [begins](Store::begin) on the newest version, say 7. It writes and syncs its files under a folder of its own,
//! and then creates manifest 8, on the condition that there is none. So:
//!
//! - A build killed earlier leaves only files that no manifest names.
//! - Of two builds on 7, one loses. It may have listed its sources before the winner did, and would take rows back if
//!   it published 9. So it begins again, on 8.
//! - A create that reports failure may have landed. The manifest is read back, and its commit id tells. If that leaves
//!   doubt, the lease is left to lapse, since the write may still be on its way.
//! - `gc` never removes the newest manifest, nor any from the one that a build holds a lease on, so no number is used
//!   twice.

use std::collections::HashMap;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use graphcube_error::{Error, Result};
use url::Url;

use crate::below::Below;
use crate::damage::Damaged;
use crate::lease::{Holder, Lease};
use crate::manifest::Manifest;
use crate::seal::seal_json;
use crate::storage::{child, local_path, show};
use crate::versions::{ATTEMPTS, Listed, Store};

/// S3 refuses a create while another is under way, which may yet fail.
const CREATES: u32 = 5;

/// What a build starts from. While it is held, `gc` spares that, and the build's own folder.
#[derive(Debug)]
pub struct Base {
    pub lease: Lease,
    /// The newest manifest, on top of which the build publishes.
    pub head: Option<Listed>,
    /// The newest that can be read.
    pub last: Option<Manifest>,
    /// Among the files of `last`.
    pub damaged: Damaged,
    /// Everything in `data/`.
    pub files: Below,
}

#[must_use]
#[derive(Debug, PartialEq)]
pub enum Publish {
    Done(u64),
    /// The head is no longer the newest version.
    Lost,
}

impl Store {
    /// `suspects` are the paths of files that may be damaged.
    pub async fn begin(&self, build: &str, suspects: &[String]) -> Result<Base> {
        let mut listed = self.listed().await?;
        let holder =
            Holder::Build { id: build.to_owned(), from: listed.last().map_or(0, |head| head.version) };
        let (lease, last) = futures::join!(self.lease(&holder), self.newest_intact(&listed));
        let lease = lease?;
        let settled = async {
            let mut last = last?;
            for _ in 0..ATTEMPTS {
                // A `gc` that has not seen the lease may remove any version but the newest. So the build's must be the
                // newest at some moment after the lease was written.
                let (again, (files, damaged)) =
                    futures::try_join!(self.listed(), self.inspect(last.as_ref(), suspects))?;
                if again.last() == listed.last() {
                    return Ok((listed.pop(), last, damaged, files));
                }
                (last, listed) = (self.newest_intact(&again).await?, again);
            }
            Err(self.crowded())
        };
        match settled.await {
            Ok((head, last, damaged, files)) => Ok(Base { lease, head, last, damaged, files }),
            Err(error) => {
                lease.release().await;
                Err(error)
            }
        }
    }

    pub fn crowded(&self) -> Error {
        Error::Unavailable(format!("other builds keep publishing to {}; try again", show(self.root())))
    }

    /// Removes from its build's folder whatever `manifest` does not name, and makes sure that the rest is there.
    pub async fn remove_leftovers(&self, manifest: &Manifest) -> Result<()> {
        let (folder, own) = (self.build_folder(&manifest.commit), format!("data/{}/", manifest.commit));
        let needed = manifest.stored_files().filter(|file| file.path.starts_with(&own));
        let mut needed: HashMap<_, _> = needed.map(|file| (self.url(&file.path), file.size)).collect();
        let (listing, mut unneeded) = (self.storage.list(&folder).await?, Vec::new());
        for (url, meta) in &listing.files {
            match needed.get(url) {
                Some(size) if *size == meta.size => _ = needed.remove(url),
                Some(_) => {}
                None => unneeded.push(self.storage.delete(url)),
            }
        }
        if let Some(missing) = needed.keys().next() {
            let reason = "it is not there as it was written, and every process must see the same store";
            return Err(Error::Corrupt { file: show(missing), reason: reason.to_owned() });
        }
        // The records of finished jobs go before the files that they name.
        for (scratch, _) in &listing.folders {
            self.storage.delete_all(scratch).await?;
        }
        futures::stream::iter(unneeded).buffer_unordered(16).try_collect().await
    }

    /// Publishes `manifest` as the version after `head`, if that is still the newest. Its files must be written and
    /// synced. After an error the version may exist, now or soon, so nothing of it may be removed.
    pub async fn publish(&self, mut manifest: Manifest, head: Option<&Listed>) -> Result<Publish> {
        for folder in [self.build_folder(&manifest.commit), self.url("data")] {
            self.storage.sync(&folder).await?;
        }
        // Creating tells of a newer version too, but not of a store that was restored meanwhile.
        if self.listed().await?.last() != head {
            return Ok(Publish::Lost);
        }
        (manifest.version, manifest.created) = (head.map_or(1, |head| head.version + 1), self.clock.now());
        let outcome = self.create(&manifest).await?;
        if outcome != Publish::Lost {
            let parent = local_path(self.root()).and_then(|root| Url::from_file_path(root.parent()?).ok());
            for folder in [self.url("versions"), self.root().clone()] {
                self.storage.sync(&folder).await?;
            }
            // The store may be new. Its parent may be one that we can enter but not open.
            if let Some(parent) = parent.filter(|_| manifest.version == 1) {
                self.storage.sync(&parent).await.ok();
            }
        }
        Ok(outcome)
    }

    async fn create(&self, manifest: &Manifest) -> Result<Publish> {
        let draft = child(&self.build_folder(&manifest.commit), "manifest.draft");
        let (url, json) = (self.manifest_url(manifest.version), seal_json(serde_json::to_vec(manifest)?));
        for tried in 1..=CREATES {
            let created = self.storage.create(&url, &draft, json.clone()).await;
            if created == Ok(true) {
                return Ok(Publish::Done(manifest.version));
            }
            match self.try_read(manifest.version).await? {
                Some(found) if found.commit == manifest.commit => return Ok(Publish::Done(manifest.version)),
                Some(_) => return Ok(Publish::Lost),
                None => _ = created?,
            }
            tokio::time::sleep(Duration::from_millis(100 << tried)).await;
        }
        Err(self.crowded())
    }
}
