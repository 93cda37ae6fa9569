//! Takes a bad night back: `rollback --to 6` publishes version 6 again as version 8.
//!
//! The store does that. This adds what the operator should know of the result, such as a source that version 6 reads in
//! place and that has been replaced since.

use std::collections::HashSet;

use futures::{StreamExt, TryStreamExt};
use graphcube_error::Result;
use graphcube_planner::refuse;
use graphcube_store::manifest::Manifest;
use serde::Serialize;

use crate::cube::Cube;

/// Its JSON is an interface: fields may only be added.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct RolledBack {
    pub version: u64,
    /// The version that it repeats.
    pub restores: u64,
    pub warnings: Vec<String>,
}

/// What to do about a version that was built from other table definitions than the spec now has.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Redefined {
    Warn,
    /// For a server, which would not serve it.
    Refuse,
}

impl Cube {
    pub async fn roll_back(&self, to: u64, redefined: Redefined) -> Result<RolledBack> {
        let (spec, mut warnings) = (&self.project.spec, Vec::new());
        let differs = format!("version {to} was built from other table definitions than the spec now has");
        let allow = |old: &Manifest| match redefined {
            Redefined::Refuse if !old.follows(spec) => refuse!("{differs}; restore those first"),
            _ => Ok(()),
        };
        let manifest = self.project.store.roll_back(to, allow).await?;
        if !manifest.follows(spec) {
            warnings.push(format!(
                "{differs}; restore those, or servers will pass it over and the next reader will build anew"
            ));
        }
        // The version is published, so a source that cannot be reached is no failure of the rollback.
        if let Err(error) = self.check_sources_in_place(&manifest).await {
            warnings.push(format!("only queries that a view covers are sure to be answered: {error}"));
        }
        Ok(RolledBack { version: manifest.version, restores: to, warnings })
    }

    async fn check_sources_in_place(&self, manifest: &Manifest) -> Result<()> {
        let mut pins = Vec::new();
        for table in &manifest.tables {
            let in_place = table.files.iter().filter(|file| file.stored.is_none());
            let in_place: HashSet<_> = in_place.filter_map(|file| file.source.as_ref()).collect();
            for source in table.sources.iter().filter(|source| in_place.contains(&source.url)) {
                pins.push(source.pin()?);
            }
        }
        let storage = &self.project.store.storage;
        let checks = futures::stream::iter(pins).map(|pin| async move { storage.check(&pin).await });
        checks.buffered(16).try_collect().await
    }
}
