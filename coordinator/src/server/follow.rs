//! Decides which of the store's versions a server takes up.
//!
//! Anyone who can write to the store can publish, such as a colleague who tries a `where` in a copy of the spec. So a
//! server switches only to a version of the tables that its own spec file defines. If it serves 5, and 6 follows the
//! spec and 7 does not, it serves 6 and reports 7 as *passed over*. Once the file is changed to match, it serves 7.
//!
//! A store can also go back, as when it is restored from a backup, and its next version 6 is then another. So versions
//! are told apart by their commits, and the server takes the newest that the store has now, even an older one.

use std::time::Duration;

use graphcube_error::{Error, Result};
use graphcube_store::manifest::Manifest;
use graphcube_store::storage::show;
use graphcube_store::versions::Listed;

use super::service::Service;
use crate::cube::Cube;
use crate::reader::Reader;

/// A store that takes longer to answer counts as down.
const SILENCE: Duration = Duration::from_secs(10);

/// How the server stands to its spec file and to the store.
#[derive(Debug, Clone, Default)]
pub(super) struct Following {
    /// Why the spec could not be read when that was last tried.
    pub spec_error: Option<String>,
    /// The newest version, if it is of other tables.
    pub passed_over: Option<u64>,
    /// Versions after the one being served whose manifests are damaged.
    pub damaged: Vec<u64>,
    /// Why the store could not be listed.
    unreachable: Option<String>,
    /// The store has neither the version being served, nor another that will do.
    is_orphaned: bool,
}

/// The listing and the spec's text by which the last choice was made.
pub(super) type Seen = Option<(Vec<Listed>, String)>;

/// What the store has to offer.
#[derive(Default)]
struct Offer {
    /// The newest that follows the spec, unless the one being served is newer.
    following: Option<Manifest>,
    /// The newest, if it does not.
    other: Option<Manifest>,
    has_served: bool,
    damaged: Vec<u64>,
}

async fn offer(cube: &Cube, listed: &[Listed], served: Option<&Manifest>) -> Result<Offer> {
    let mut offer = Offer::default();
    for position in (0..listed.len()).rev() {
        let version = listed[position].version;
        let same = served.filter(|served| served.version == version);
        match cube.project.store.try_read(version).await {
            Ok(Some(found)) if same.is_some_and(|served| served.commit == found.commit) => {
                offer.has_served = true
            }
            Ok(Some(found)) if found.follows(&cube.project.spec) => offer.following = Some(found),
            Ok(found) => offer.other = offer.other.or(found),
            // The copy in memory is whole.
            Err(Error::Corrupt { .. }) => {
                offer.has_served = same.is_some();
                offer.damaged.push(version);
            }
            Err(error) => return Err(error),
        }
        if offer.has_served || offer.following.is_some() {
            break;
        }
    }
    Ok(offer)
}

impl Service {
    /// After a failure the spec stays as it was last read.
    pub fn reread_spec(&self) -> Result<()> {
        let outcome = (self.settings.reopen)().and_then(|project| {
            let mut cube = self.cube.lock();
            *cube = cube.with_project(project)?;
            Ok(())
        });
        self.following.lock().spec_error = outcome.as_ref().err().map(ToString::to_string);
        outcome
    }

    /// As of now, since a server that does not build has no other cause to look at its spec.
    pub fn standing(&self) -> Following {
        self.reread_spec().ok();
        self.following.lock().clone()
    }

    /// Why queries can be expected to fail, if they can.
    pub fn ailment(&self) -> Option<String> {
        let (served, following) = (self.current().ok()?, self.following.lock().clone());
        let version = served.reader.manifest.version;
        let orphaned =
            || format!("version {version} is no longer in the store, and no other will do; build one");
        let damage = || served.reader.findings.lock().beyond_help.as_ref().map(ToString::to_string);
        following.unreachable.or_else(|| following.is_orphaned.then(orphaned)).or_else(damage)
    }

    pub async fn load_newest(&self) -> Result<()> {
        let (mut seen, store) = (self.seen.lock().await, self.cube.lock().project.store.clone());
        let silent = |_| Err(Error::Unavailable(format!("{} does not answer", show(store.root()))));
        let listed = tokio::time::timeout(SILENCE, store.listed()).await.unwrap_or_else(silent);
        self.following.lock().unreachable = listed.as_ref().err().map(ToString::to_string);
        let listed = listed?;
        let is_same = seen.as_ref().is_some_and(|(before, _)| *before == listed);
        let waits = {
            let following = self.following.lock();
            following.passed_over.is_some() || following.is_orphaned
        };
        if is_same && !waits {
            return Ok(());
        }
        // A spec that cannot be read shows in the status.
        self.reread_spec().ok();
        let cube = self.cube.lock().clone();
        if is_same && seen.as_ref().is_some_and(|(_, text)| *text == cube.project.text) {
            return Ok(());
        }
        let served = self.current().ok();
        let manifest = served.as_ref().map(|served| &served.reader.manifest);
        let Offer { mut following, mut other, has_served, damaged } = offer(&cube, &listed, manifest).await?;
        if let Some(newest) = other.take_if(|_| following.is_none() && served.is_none()) {
            tracing::warn!(
                version = newest.version,
                "no version is of the spec's tables, so starting on the newest"
            );
            following = Some(newest);
        }
        let (passed_over, is_orphaned) =
            (other.map(|other| other.version), served.is_some() && !has_served && following.is_none());
        if let Some(manifest) = following {
            self.swap(Reader::open(&cube, manifest).await?);
        }
        let mut standing = self.following.lock();
        if let Some(version) = passed_over.filter(|_| passed_over != standing.passed_over) {
            tracing::warn!(version, "passing over a version of other table definitions");
        }
        if let Some(version) = damaged.first().filter(|_| damaged != standing.damaged) {
            tracing::warn!(
                version,
                "a manifest is damaged; `graphcube build` publishes a whole version after it"
            );
        }
        (standing.passed_over, standing.damaged, standing.is_orphaned) = (passed_over, damaged, is_orphaned);
        *seen = Some((listed, cube.project.text));
        Ok(())
    }

    /// Opens the version again without the views in which queries have met damage, and has it repaired. If `rechecks`,
    /// it also looks whether those files have been restored.
    pub async fn mend(&self, rechecks: bool) -> Result<()> {
        let (_turn, Ok(served)) = (self.seen.lock().await, self.current()) else { return Ok(()) };
        let (reader, cube) = (&served.reader, self.cube.lock().clone());
        let (mut damaged, is_new) = {
            let findings = reader.findings.lock();
            (findings.damaged.clone(), findings.mended.is_some())
        };
        if is_new && self.settings.builds() {
            self.refresher.ask(false);
        } else if !is_new && rechecks && !damaged.is_empty() {
            let suspects: Vec<_> = damaged.keys().cloned().collect();
            let found = cube.project.store.inspect(Some(&reader.manifest), &suspects).await?.1;
            if found.keys().eq(&suspects) {
                return Ok(());
            }
            damaged = found;
        } else if !is_new {
            return Ok(());
        }
        self.swap(Reader::open_around(&cube, reader.manifest.clone(), damaged).await?);
        Ok(())
    }
}
