//! Lists the live files of an Iceberg table.
//!
//! Its state is a tree of files that never change, and a commit writes a new root that shares most of it:
//!
//! ```text
//! 00002.metadata.json ─► manifest list ─► manifest 1 ─► a.parquet, b.parquet
//! 00003.metadata.json ─► manifest list ─► manifest 1
//!                                      └► manifest 2 ─► c.parquet
//! ```
//!
//! So the difference between two snapshots lies in the manifests that only one of them has, and only those are read.
//! The crate `iceberg` parses the files. Its own planner always reads every manifest, so it is not used.

mod catalog;
mod manifests;
mod metadata;
mod schema;

use std::collections::HashSet;
use std::sync::Arc;

use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use graphcube_store::lake::{Snapshot, TableFormat};
use graphcube_store::manifest::Source;
use graphcube_store::storage::{Storage, parse_url};
use iceberg::spec::{ManifestContentType, ManifestFile};
use itertools::Itertools;
use manifests::Manifests;
use metadata::Table;

use super::{Lake, Last, Listed, Log};

pub(super) struct Iceberg<'a>(pub &'a Lake);

impl Log for Iceberg<'_> {
    async fn current(&self, storage: &Storage, last: Option<Last<'_>>) -> Result<Listed> {
        let table = match self.0 {
            Lake::Iceberg { metadata, .. } => Table::newest(storage, metadata).await?,
            Lake::InCatalog { catalog, name } => catalog::load(catalog, name).await?,
            other => return Err(Error::internal(format!("{other}, and was to be read as Iceberg"))),
        };
        let (layout, current) =
            (Arc::new(schema::layout(&table.metadata)?), table.metadata.current_snapshot());
        if current.is_some_and(|current| current.encryption_key_id().is_some()) {
            refuse!("{} with encryption, which graphcube cannot read; read a copy without it", self.0);
        }
        let list = current.map(|current| table.locate(current.manifest_list())).transpose()?;
        let snapshot = Snapshot {
            format: TableFormat::Iceberg,
            table: self.0.name().to_owned(),
            id: current.map(|current| current.snapshot_id()),
            mark: list.as_ref().map(ToString::to_string),
            sources: 0,
        };
        let last = last.filter(|last| last.has_layout(&layout));
        if let Some(last) = last.filter(|last| last.snapshot.mark == snapshot.mark) {
            return Ok(Listed::as_before(last));
        }
        let manifests = Manifests { storage, table: &table, layout: &layout };
        let sources = match &list {
            None => Vec::new(),
            Some(list) => {
                let now = manifests.list(list).await?;
                match since(&manifests, &now, last).await {
                    Ok(Some(sources)) => sources,
                    // The last snapshot has expired, or else the full reading meets the same fault.
                    Ok(None) | Err(Error::Vacuumed(_)) => manifests.sources(now.iter().collect()).await?,
                    Err(error) => return Err(error),
                }
            }
        };
        Listed::new(snapshot, &table.folder()?, &layout, sources)
    }
}

/// The sources of the manifests `now`, from those of `last`. `None` if the deletes differ, which may bear on any file.
async fn since(
    manifests: &Manifests<'_>,
    now: &[ManifestFile],
    last: Option<Last<'_>>,
) -> Result<Option<Vec<Source>>> {
    let Some((list, known)) = last.and_then(|last| Some((last.snapshot.mark.as_ref()?, last.sources))) else {
        return Ok(None);
    };
    // After a move, or in a table that was made anew elsewhere, the old paths mean something else.
    if !list.starts_with(manifests.table.folder()?.as_str()) {
        return Ok(None);
    }
    let before = manifests.list(&parse_url(list)?).await?;
    let (gone, mut new) = (only_in(&before, now), only_in(now, &before));
    let has_deletes = |manifest: &&ManifestFile| manifest.content == ManifestContentType::Deletes;
    if gone.iter().chain(&new).any(has_deletes) {
        return Ok(None);
    }
    new.extend(now.iter().filter(has_deletes));
    let (gone, mut sources) = futures::try_join!(manifests.sources(gone), manifests.sources(new))?;
    let gone: HashSet<_> = gone.into_iter().map(|source| source.url).collect();
    sources.extend(known.iter().filter(|source| !gone.contains(&source.url)).cloned());
    Ok(Some(sources))
}

fn only_in<'a>(these: &'a [ManifestFile], others: &[ManifestFile]) -> Vec<&'a ManifestFile> {
    let others: HashSet<_> = others.iter().map(|manifest| &manifest.manifest_path).collect();
    these.iter().filter(|manifest| !others.contains(&manifest.manifest_path)).collect_vec()
}
