//! Upkeep of a store: removing what no version needs, and checking what they do.

use std::collections::{BTreeMap, HashSet};
use std::hash::Hasher;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use graphcube_error::{Error, Result};
use serde::Serialize;

use crate::lease::Holder;
use crate::manifest::{Manifest, StoredFile};
use crate::storage::show;
use crate::versions::Store;

#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Collected {
    pub versions: Vec<u64>,
    pub files: u64,
    pub bytes: u64,
}

#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Verified {
    pub versions: Vec<u64>,
    pub files: u64,
    pub bytes: u64,
    pub damaged: Vec<Damage>,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct Damage {
    pub file: String,
    pub reason: String,
    /// Those that need the file.
    pub versions: Vec<u64>,
}

impl Store {
    /// Every version, oldest first.
    pub async fn manifests(&self) -> Result<Vec<Manifest>> {
        let reads =
            futures::stream::iter(self.versions().await?).map(|version| self.try_read(version)).buffered(8);
        Ok(reads.try_collect::<Vec<_>>().await?.into_iter().flatten().collect())
    }

    /// Removes versions superseded more than `keep` ago, and files that no other version names.
    pub async fn collect_garbage(&self, keep: Duration) -> Result<Collected> {
        let now = self.clock.now();
        // The order of these three matters. A build takes its lease, writes files, publishes, and lets go.
        // So one whose folder is listed first still shows in the leases, or else in the manifests.
        let builds = self.storage.list(&self.url("data")).await?.folders;
        let newest = self.versions().await?.pop().unwrap_or_default();
        let (holders, lapsed) = self.leases(now).await?;
        let manifests = self.manifests().await?;

        let held = |number: u64| {
            holders.iter().any(|holder| match holder {
                Holder::Build { from, .. } => number >= *from,
                Holder::Reader { version } => number == *version,
            })
        };
        let mut collected = Collected::default();
        let (mut needed, mut kept) = (HashSet::new(), HashSet::new());
        for (position, manifest) in manifests.iter().enumerate() {
            let expired =
                manifests.get(position + 1).is_some_and(|successor| successor.created + keep <= now);
            // A build that began after the leases were read starts from `newest` or later.
            if expired && manifest.version < newest && !held(manifest.version) {
                self.storage.delete(&self.manifest_url(manifest.version)).await?;
                collected.versions.push(manifest.version);
            } else {
                kept.insert(manifest.version);
                needed.extend(manifest.stored_files().map(|file| self.url(&file.path)));
            }
        }
        // No manifest may come back after a crash and name files that are gone.
        self.storage.sync(&self.url("versions")).await?;

        // A rollback may have read a manifest just before it was removed. Its lease shows that, or else its version
        // does, and the files then wait for the next run.
        let (latecomers, _) = self.leases(now).await?;
        let versions = self.versions().await?;
        let is_removed = |version: &u64| (1..newest).contains(version) && !kept.contains(version);
        if latecomers.iter().any(|holder| matches!(holder, Holder::Build { from, .. } if is_removed(from))) {
            return Ok(collected);
        }
        for version in versions.into_iter().filter(|version| !kept.contains(version)) {
            let manifest = self.try_read(version).await?;
            needed.extend(manifest.iter().flat_map(Manifest::stored_files).map(|file| self.url(&file.path)));
        }

        let building =
            |name: &str| holders.iter().any(|h| matches!(h, Holder::Build { id, .. } if id == name));
        for (folder, _) in builds.iter().filter(|(_, name)| is_build_id(name) && !building(name)) {
            let listing = self.storage.list(folder).await?;
            let (kept, garbage): (Vec<_>, Vec<_>) =
                listing.files.iter().partition(|(url, _)| needed.contains(url));
            collected.files += garbage.len() as u64;
            collected.bytes += garbage.iter().map(|(_, meta)| meta.size).sum::<u64>();
            if kept.is_empty() {
                self.storage.delete_all(folder).await?;
                continue;
            }
            for (url, _) in garbage {
                self.storage.delete(url).await?;
            }
            for (scratch, _) in &listing.folders {
                self.storage.delete_all(scratch).await?;
            }
        }
        for url in lapsed {
            self.storage.delete(&url).await?;
        }
        Ok(collected)
    }

    /// Checks every file of every version against its size and checksum.
    pub async fn verify(&self) -> Result<Verified> {
        let mut verified = Verified::default();
        let mut files: BTreeMap<String, (StoredFile, Vec<u64>)> = BTreeMap::new();
        for version in self.versions().await? {
            match self.try_read(version).await {
                Ok(manifest) => manifest.iter().flat_map(Manifest::stored_files).for_each(|file| {
                    files
                        .entry(file.path.clone())
                        .or_insert_with(|| (file.clone(), Vec::new()))
                        .1
                        .push(version);
                }),
                Err(Error::Corrupt { file, reason }) => {
                    verified.damaged.push(Damage { file, reason, versions: vec![version] })
                }
                Err(error) => return Err(error),
            }
            verified.versions.push(version);
        }
        let checks = files
            .into_values()
            .map(|(file, versions)| async move { (self.check(&file).await, file, versions) });
        let mut checks = futures::stream::iter(checks).buffered(8);
        while let Some((outcome, file, versions)) = checks.next().await {
            (verified.files, verified.bytes) = (verified.files + 1, verified.bytes + file.size);
            match outcome {
                Err(Error::Corrupt { file, reason }) => {
                    verified.damaged.push(Damage { file, reason, versions })
                }
                other => other?,
            }
        }
        // What `gc` removed meanwhile is not damage.
        let remaining = self.versions().await?;
        verified.damaged.retain(|damage| damage.versions.iter().any(|version| remaining.contains(version)));
        Ok(verified)
    }

    async fn check(&self, file: &StoredFile) -> Result<()> {
        let pin = self.pin(file);
        let mut hasher = twox_hash::XxHash3_64::new();
        for start in (0..file.size).step_by(CHECKED_AT_ONCE) {
            hasher.write(
                &self.storage.read_pinned(&pin, start..file.size.min(start + CHECKED_AT_ONCE as u64)).await?,
            );
        }
        if format!("xxh3:{:016x}", hasher.finish()) == file.checksum {
            return Ok(());
        }
        Err(Error::Corrupt {
            file: show(&pin.url),
            reason: "its checksum is not the one recorded".to_owned(),
        })
    }
}

const CHECKED_AT_ONCE: usize = 8 << 20;

pub fn new_build_id() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}

/// Only such folders are ever removed, in case the store was put among the user's own files.
pub fn is_build_id(name: &str) -> bool {
    name.len() == 32 && name.bytes().all(|byte| byte.is_ascii_hexdigit())
}
