//! Removes what no version needs, while builds, rollbacks, readers and other runs of `gc` go on.
//!
//! First the expired manifests go, and then the files that no other names. A damaged manifest expires like any other.
//! Until then nobody can tell which files it names, so all stay.

use std::collections::HashSet;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use graphcube_error::{Error, Result};
use serde::Serialize;
use url::Url;

pub use crate::damage::{Damage, Verified};
use crate::lease::Holder;
use crate::manifest::Manifest;
use crate::versions::Store;

#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Collected {
    pub versions: Vec<u64>,
    pub files: u64,
    pub bytes: u64,
    /// Versions that are kept and whose manifests are damaged. While there are any, no file is removed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub damaged: Vec<u64>,
}

impl Store {
    /// Removes versions superseded more than `keep` ago, and files that no other version names.
    pub async fn collect_garbage(&self, keep: Duration) -> Result<Collected> {
        let now = self.clock.now();
        // The order of these three matters. A build takes its lease, writes files, publishes, and lets go.
        // So one whose folder is listed first still shows in the leases, or else in the manifests.
        let builds = self.storage.list(&self.url("data")).await?.folders;
        let (newest, notes) = futures::try_join!(self.versions(), self.notes())?;
        let (holders, lapsed) = self.leases(now).await?;
        let all = self.read_all().await?;

        let newest = newest.last().copied().unwrap_or_default();
        // Servers fall back on it.
        let last_intact = all.iter().rev().find_map(|(_, manifest)| Some(manifest.as_ref()?.version));
        let held = |number: u64| {
            holders.iter().any(|holder| match holder {
                Holder::Build { from, .. } => number >= *from,
                Holder::Reader { version } => number == *version,
            })
        };
        let mut collected = Collected::default();
        let (mut needed, mut kept) = (HashSet::new(), HashSet::new());
        let paths = |manifest: Option<&Manifest>| -> Vec<String> {
            manifest.into_iter().flat_map(Manifest::stored_files).map(|file| file.path.clone()).collect()
        };
        for position in 0..all.len() {
            let (version, manifest) = (all[position].0.version, all[position].1.as_ref());
            let superseded = all.get(position + 1).map(|(listed, successor)| {
                successor.as_ref().map_or(listed.written, |successor| successor.created)
            });
            let expired = superseded.is_some_and(|time| time + keep <= now) && Some(version) != last_intact;
            // A build that began after the leases were read starts from `newest` or later.
            if expired && version < newest && !held(version) {
                self.storage.delete(&self.manifest_url(version)).await?;
                collected.versions.push(version);
            } else {
                kept.insert(version);
                needed.extend(paths(manifest));
                collected.damaged.extend(manifest.is_none().then_some(version));
            }
        }
        // No manifest may come back after a crash and name files that are gone.
        self.storage.sync(&self.url("versions")).await?;

        // A rollback or a reader may have read a manifest just before it was removed. Its lease shows that, or else
        // the rollback's version does, and the files then wait for the next run.
        let (latecomers, _) = self.leases(now).await?;
        let versions = self.versions().await?;
        let is_removed = |version: u64| (1..newest).contains(&version) && !kept.contains(&version);
        if latecomers.iter().any(|holder| is_removed(holder.version())) {
            return Ok(collected);
        }
        for version in versions.into_iter().filter(|version| !kept.contains(version)) {
            match self.try_read(version).await {
                Err(Error::Corrupt { .. }) => collected.damaged.push(version),
                // Another run has removed it, and versions that we have not listed may carry its files.
                Ok(None) => return Ok(collected),
                read => needed.extend(paths(read?.as_ref())),
            }
        }
        if !collected.damaged.is_empty() {
            return Ok(collected);
        }

        let urls: HashSet<_> = needed.iter().map(|path| self.url(path)).collect();
        let building =
            |name: &str| holders.iter().any(|h| matches!(h, Holder::Build { id, .. } if id == name));
        let ended = builds.iter().filter(|(_, name)| is_build_id(name) && !building(name));
        let sweeps: Vec<_> = ended.map(|(folder, _)| self.sweep(folder, &urls)).collect();
        for (files, bytes) in
            futures::stream::iter(sweeps).buffer_unordered(8).try_collect::<Vec<_>>().await?
        {
            (collected.files, collected.bytes) = (collected.files + files, collected.bytes + bytes);
        }
        let mut obsolete = notes;
        if !obsolete.is_empty() {
            needed.iter().for_each(|path| _ = obsolete.remove(&self.note_url(path)));
        }
        for url in lapsed.into_iter().chain(obsolete) {
            self.storage.delete(&url).await?;
        }
        Ok(collected)
    }

    /// Removes what is not `needed` from one build's folder, and gives how many files and bytes that was.
    async fn sweep(&self, folder: &Url, needed: &HashSet<Url>) -> Result<(u64, u64)> {
        let listing = self.storage.list(folder).await?;
        let (kept, garbage): (Vec<_>, Vec<_>) =
            listing.files.iter().partition(|(url, _)| needed.contains(url));
        if kept.is_empty() {
            self.storage.delete_all(folder).await?;
        } else {
            for (url, _) in &garbage {
                self.storage.delete(url).await?;
            }
            for (scratch, _) in &listing.folders {
                self.storage.delete_all(scratch).await?;
            }
        }
        Ok((garbage.len() as u64, garbage.iter().map(|(_, meta)| meta.size).sum()))
    }
}

pub fn new_build_id() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}

/// Only such folders are ever removed, in case the store was put among the user's own files.
pub fn is_build_id(name: &str) -> bool {
    name.len() == 32 && name.bytes().all(|byte| byte.is_ascii_hexdigit())
}
