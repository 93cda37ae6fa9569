//! Finds damaged files, and passes word of them from whoever met them to the next build.
//!
//! A file that is missing or cut short shows in a listing. A flipped bit shows only to one who reads it, and a build
//! reads little. So a query or `verify` that meets one leaves a *note* in `damaged/`. A note is only a suspicion: the
//! build reads the file again before it acts, since the file may have been restored, or the fault been the network's.

use std::collections::{BTreeMap, HashSet};
use std::hash::Hasher;

use futures::{StreamExt, TryStreamExt};
use graphcube_error::{Error, Result};
use serde::Serialize;
use url::Url;

use crate::below::Below;
use crate::manifest::{Manifest, StoredFile};
use crate::parts::Parts;
use crate::seal::mismatch;
use crate::storage::{Pin, briefly, checksum, show};
use crate::versions::Store;

const CHECKED_AT_ONCE: usize = 8 << 20;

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

/// What is wrong with some files, by their paths in the store.
pub type Damaged = BTreeMap<String, String>;

impl Store {
    pub(crate) fn note_url(&self, path: &str) -> Url {
        self.url(&format!("damaged/{}", checksum(path.as_bytes()).replace(':', "-")))
    }

    pub(crate) async fn notes(&self) -> Result<HashSet<Url>> {
        Ok(self.storage.list(&self.url("damaged")).await?.files.into_iter().map(|(url, _)| url).collect())
    }

    /// Tells the next build of a damaged file, if this process may write to the store.
    pub async fn note_damage(&self, file: &StoredFile) {
        briefly(self.storage.put(&self.note_url(&file.path), file.path.clone())).await;
    }

    /// The file of `manifest` that `error` calls damaged, if it does.
    pub fn blamed<'a>(&self, manifest: &'a Manifest, error: &Error) -> Option<&'a StoredFile> {
        let Error::Corrupt { file: shown, .. } = error else { return None };
        manifest.stored_files().find(|file| show(&self.url(&file.path)) == *shown)
    }

    /// Lists `data/`, and finds the damaged files of `manifest`. It reads only those that the listing, a note or the
    /// caller suspects.
    pub async fn inspect(
        &self,
        manifest: Option<&Manifest>,
        suspects: &[String],
    ) -> Result<(Below, Damaged)> {
        let files: BTreeMap<_, _> =
            manifest.into_iter().flat_map(Manifest::stored_files).map(|file| (&file.path, file)).collect();
        let (data, known) = (self.url("data"), files.keys().map(|path| self.url(path)).collect::<Vec<_>>());
        let (listed, notes) =
            futures::try_join!(self.storage.list_below(&data, &known, usize::MAX), self.notes())?;
        let listed = listed.unwrap_or_default();
        let mut checks = Vec::new();
        for file in files.into_values() {
            let found = file.path.strip_prefix("data/").and_then(|path| listed.get(path));
            let note =
                (!notes.is_empty()).then(|| self.note_url(&file.path)).filter(|url| notes.contains(url));
            let is_suspect = note.is_some() || suspects.contains(&file.path);
            if is_suspect || found.is_none_or(|meta| meta.size != file.size) {
                checks.push(self.examine(file, is_suspect, note));
            }
        }
        let damaged: Vec<_> = futures::stream::iter(checks).buffer_unordered(16).try_collect().await?;
        Ok((listed, damaged.into_iter().flatten().collect()))
    }

    async fn examine(
        &self,
        file: &StoredFile,
        reads: bool,
        note: Option<Url>,
    ) -> Result<Option<(String, String)>> {
        let outcome = if reads { self.check(file).await } else { self.storage.check(&self.pin(file)).await };
        match (outcome, note) {
            (Err(Error::Corrupt { reason, .. }), _) => Ok(Some((file.path.clone(), reason))),
            (Ok(()), Some(mistaken)) => self.storage.delete(&mistaken).await.map(|()| None),
            (outcome, _) => outcome.map(|()| None),
        }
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
        let checks = files.into_values().map(|(file, versions)| async move {
            let outcome = self.check(&file).await;
            if matches!(outcome, Err(Error::Corrupt { .. })) {
                self.note_damage(&file).await;
            }
            (outcome, file, versions)
        });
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

    /// Reads all of a file, and fails unless it is as it was written.
    pub async fn check(&self, file: &StoredFile) -> Result<()> {
        let pin = Pin { parts: Parts::default(), ..self.pin(file) };
        let mut hasher = twox_hash::XxHash3_64::new();
        for start in (0..file.size).step_by(CHECKED_AT_ONCE) {
            hasher.write(
                &self.storage.read_pinned(&pin, start..file.size.min(start + CHECKED_AT_ONCE as u64)).await?,
            );
        }
        if format!("xxh3:{:016x}", hasher.finish()) == file.checksum {
            Ok(())
        } else {
            Err(mismatch(&pin.url))
        }
    }
}

impl Manifest {
    /// The same version without the views and links that have a damaged file. Queries can do without those.
    #[must_use]
    pub fn without_derived(&self, damaged: &Damaged) -> Self {
        let (mut rest, is_intact) = (self.clone(), |file: &StoredFile| !damaged.contains_key(&file.path));
        rest.patterns.retain(|pattern| pattern.view.files.iter().all(is_intact));
        for table in &mut rest.tables {
            table.views.retain(|view| view.files.iter().all(is_intact));
            if !table.stored_files().all(is_intact) {
                table.links = None;
            }
        }
        rest
    }
}
