//! Reads Delta and Iceberg tables: folders of Parquet files, with a log that says which of them count and how.
//!
//! After `UPDATE calls SET minutes = 5 WHERE caller = 2`, the folder holds the old file and its successor. Only the
//! log tells that the old one is dead, so the files of a table are never found by listing them:
//!
//! ```text
//! find ─► delta, iceberg ─► a source per live file ─► used in place, if its `columns` are found by name
//!                                                  └► else `rows` maps its columns and drops its `deletes`
//! ```
//!
//! Each format's own crate reads its log. A `Log` is given what the last version found, and reads only what came
//! since. Whatever we could not read faithfully is refused by name.
#![cfg_attr(
    not(any(feature = "delta", feature = "iceberg")),
    expect(dead_code, unused_variables, reason = "no format is built in")
)]

mod columns;
mod deletes;
#[cfg(feature = "delta")]
mod delta;
mod file;
mod find;
#[cfg(feature = "iceberg")]
mod iceberg;
mod rows;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use columns::columns_in_place;
pub(crate) use file::with_microseconds;
pub use find::Lake;
use graphcube_error::Result;
use graphcube_planner::refuse;
use graphcube_store::lake::{Deletes, Layout, Snapshot};
use graphcube_store::manifest::Source;
use graphcube_store::storage::{IMMUTABLE, Storage, show};
use itertools::Itertools;
pub(crate) use rows::read;

/// A table as the last version found it.
#[derive(Debug, Clone, Copy)]
pub struct Last<'a> {
    pub snapshot: &'a Snapshot,
    pub sources: &'a [Source],
}

/// A table as it is now.
#[derive(Debug)]
pub struct Listed {
    pub snapshot: Snapshot,
    /// In name order. A table with no files lists as one source with no rows, which still has its columns.
    pub sources: Vec<Source>,
}

/// The log of one table.
trait Log {
    async fn current(&self, storage: &Storage, last: Option<Last<'_>>) -> Result<Listed>;
}

impl Lake {
    /// Its current snapshot. `last` only saves reading, and may be of another table.
    pub async fn list(&self, storage: &Storage, last: Option<Last<'_>>) -> Result<Listed> {
        let last = last
            .filter(|last| last.snapshot.table == self.name() && last.snapshot.sources == last.sources.len());
        match self {
            #[cfg(feature = "delta")]
            Self::Delta(folder) => Box::pin(delta::Delta(folder).current(storage, last)).await,
            #[cfg(not(feature = "delta"))]
            Self::Delta(_) => self.left_out("delta"),
            #[cfg(feature = "iceberg")]
            Self::Iceberg { .. } | Self::InCatalog { .. } => {
                Box::pin(iceberg::Iceberg(self).current(storage, last)).await
            }
            #[cfg(not(feature = "iceberg"))]
            Self::Iceberg { .. } | Self::InCatalog { .. } => self.left_out("iceberg"),
            Self::Foreign { .. } => {
                refuse!("{self}, which graphcube cannot read; export it, or give it a Delta or Iceberg log")
            }
        }
    }

    #[cfg(not(all(feature = "delta", feature = "iceberg")))]
    fn left_out(&self, feature: &str) -> Result<Listed> {
        refuse!("{self}, and this graphcube was built without the feature `{feature}`; install it with that")
    }
}

/// Stands for the files of a table that has none.
const NO_FILE: &str = "no-file";

/// Whether a source stands for the files of a table that has none, and is itself no file.
pub fn is_placeholder(source: &Source) -> bool {
    source.layout.is_some() && source.size == 0 && source.url.ends_with(NO_FILE)
}

impl Listed {
    fn source(
        url: String,
        size: u64,
        layout: &Arc<Layout>,
        partition: BTreeMap<String, String>,
        deletes: Vec<Deletes>,
    ) -> Source {
        let (mark, layout) = (IMMUTABLE.to_owned(), Some(layout.clone()));
        Source { url, size, mark, partition, companions: Vec::new(), layout, deletes }
    }

    /// Of the live files of the table in `folder`, in any order.
    fn new(
        snapshot: Snapshot,
        folder: &url::Url,
        layout: &Arc<Layout>,
        mut sources: Vec<Source>,
    ) -> Result<Self> {
        sources.retain(|source| !is_placeholder(source));
        if sources.is_empty() {
            let url = graphcube_store::storage::child(folder, NO_FILE).to_string();
            sources.push(Self::source(url, 0, layout, BTreeMap::new(), Vec::new()));
        }
        sources.sort_by(|a, b| a.url.cmp(&b.url));
        if let Some((twice, _)) = sources.iter().tuple_windows().find(|(a, b)| a.url == b.url) {
            refuse!("the log of {} lists {} twice; repair the table", show(folder), twice.show());
        }
        Ok(Self { snapshot: Snapshot { sources: sources.len(), ..snapshot }, sources })
    }

    fn as_before(last: Last) -> Self {
        Self { snapshot: last.snapshot.clone(), sources: last.sources.to_vec() }
    }
}

impl Last<'_> {
    /// Whether its sources can be carried over to a snapshot that has this layout, and so is of the same format.
    fn has_layout(&self, layout: &Layout) -> bool {
        self.sources.first().is_some_and(|source| source.layout.as_deref() == Some(layout))
    }
}
