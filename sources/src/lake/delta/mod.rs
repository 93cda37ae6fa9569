//! Lists the live files of a Delta table.
//!
//! The log is numbered commits that add and remove files, with a checkpoint now and then that sums them up:
//!
//! ```text
//! 0.json   add a, add b
//! 1.json   remove a, add c                    version 1 is b and c
//! 2.json   remove b, add b with a vector      version 2 is c, and b without some rows
//! ```
//!
//! `delta_kernel` replays it, through our `engine`, and refuses a table that needs a feature which it lacks. From a
//! version that was listed before, only the later commits are applied, unless a checkpoint has taken their place.

mod actions;
mod engine;
mod schema;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use actions::Actions;
use delta_kernel::actions::deletion_vector::DeletionVectorDescriptor;
use delta_kernel::scan::{Scan, StatsOptions};
use delta_kernel::{Engine as _, FilteredEngineData, KernelError, KernelResult};
use engine::Engine;
use graphcube_error::{Error, Result};
use graphcube_store::lake::{Deletes, Layout, Snapshot, TableFormat};
use graphcube_store::manifest::Source;
use graphcube_store::storage::{Storage, child, mark, show};
use itertools::Itertools;
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use super::file::Blocking;
use super::find::commit_file;
use super::{Last, Listed, Log};

/// The table in a folder.
pub(super) struct Delta<'a>(pub &'a Url);

impl Delta<'_> {
    async fn commit_mark(&self, storage: &Storage, version: i64) -> Result<Option<String>> {
        let url = commit_file(self.0, version);
        Ok(storage.head(&url).await?.map(|meta| format!("{} {}", mark(&url, &meta), meta.size)))
    }
}

impl Log for Delta<'_> {
    async fn current(&self, storage: &Storage, last: Option<Last<'_>>) -> Result<Listed> {
        let mut base = None;
        if let Some((last, version)) = last.and_then(|last| Some((last, last.snapshot.id?))) {
            let (own, next) = futures::try_join!(
                self.commit_mark(storage, version),
                self.commit_mark(storage, version + 1)
            )?;
            // Another commit under that number is of a table that was made anew, or restored from a backup.
            match (own.is_some() && own == last.snapshot.mark, next) {
                (true, None) => return Ok(Listed::as_before(last)),
                (true, Some(_)) => base = Some((last.snapshot.clone(), last.sources.to_vec())),
                (false, _) => {}
            }
        }
        let (engine, root) = (Engine(Blocking::new(storage)), child(self.0, ""));
        let replayed = tokio::task::spawn_blocking(move || {
            replay(&engine, &root, base.as_ref().map(|(snapshot, sources)| Last { snapshot, sources }))
        });
        let (version, layout, sources) = replayed.await?.map_err(|error| explained(self.0, error))?;
        let snapshot = Snapshot {
            format: TableFormat::Delta,
            table: self.0.to_string(),
            id: Some(version),
            mark: self.commit_mark(storage, version).await?,
            sources: 0,
        };
        Listed::new(snapshot, self.0, &layout, sources)
    }
}

/// Passes an error of ours through the kernel.
fn carried(error: Error) -> KernelError {
    KernelError::generic_err(error)
}

fn explained(folder: &Url, error: KernelError) -> Error {
    let (table, error) = (show(folder), error.without_backtrace());
    if let KernelError::GenericError { source } = error
        && let Some(ours) = source.downcast_ref::<Error>()
    {
        return ours.clone();
    }
    Error::Mistake(match error {
        KernelError::Unsupported(what) => {
            format!(
                "the Delta table {table} has a feature that graphcube cannot read ({what}); drop that feature, or read a copy without it"
            )
        }
        KernelError::MaxCatalogVersion(_) => format!(
            "the Delta table {table} has the feature `catalogManaged`, so only its catalog knows its last commits; read a copy without it"
        ),
        other => format!("the log of the Delta table {table} cannot be read ({other}); repair it"),
    })
}

/// The latest version, its layout and its files. `root` ends in a slash.
fn replay(engine: &Engine, root: &Url, base: Option<Last>) -> KernelResult<(i64, Arc<Layout>, Vec<Source>)> {
    let snapshot = delta_kernel::Snapshot::builder_for(root).build(engine)?;
    let scan =
        snapshot.clone().scan_builder().with_stats(StatsOptions::none()).without_row_transforms().build()?;
    let files = Files::new(engine, root, &scan)?;

    let since = base.filter(|base| base.has_layout(&files.layout)).and_then(|base| {
        Some((
            u64::try_from(base.snapshot.id?).ok().filter(|version| *version < snapshot.version())?,
            base.sources,
        ))
    });
    let changes = match since {
        Some((version, _)) => snapshot.clone().incremental_scan_builder(version).build(engine)?,
        None => None,
    };
    let mut sources = Vec::new();
    if let Some((changes, (_, known))) = changes.zip(since) {
        let changes = changes.into_listing()?;
        for added in &changes.add_files {
            files.extend(&mut sources, added, "/add", "/add/partitionValues")?;
        }
        let touched = changes.summary.removes.iter().chain(&changes.summary.live_adds);
        let touched: HashSet<_> = touched.map(|key| root.join(key.path()).map(String::from)).try_collect()?;
        sources.extend(known.iter().filter(|source| !touched.contains(&source.url)).cloned());
    } else {
        for batch in scan.scan_metadata(engine)? {
            files.extend(&mut sources, &batch?.scan_files, "", "/fileConstantValues/partitionValues")?;
        }
    }
    Ok((snapshot.version().try_into().map_err(KernelError::generic)?, files.layout, sources))
}

/// What we need of the action that adds a file.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Added {
    /// A URI, which is mostly relative to the table.
    path: String,
    size: u64,
    deletion_vector: Option<DeletionVectorDescriptor>,
}

/// Makes sources of the actions that add files.
struct Files<'a> {
    engine: &'a Engine,
    root: &'a Url,
    layout: Arc<Layout>,
}

impl<'a> Files<'a> {
    fn new(engine: &'a Engine, root: &'a Url, scan: &Scan) -> KernelResult<Self> {
        let layout = schema::layout(scan).map_err(|error| carried(error.at(show(root))))?;
        Ok(Self { engine, root, layout: layout.into() })
    }

    /// `action` and `partition` point to those within a row.
    fn extend(
        &self,
        sources: &mut Vec<Source>,
        rows: &FilteredEngineData,
        action: &str,
        partition: &str,
    ) -> KernelResult<()> {
        let selected = rows.selection_vector().iter().chain(std::iter::repeat(&true));
        for (row, _) in Actions::of(rows.data())?.0.iter().zip(selected).filter(|(_, selected)| **selected) {
            let part = |pointer: &str| row.pointer(pointer).unwrap_or(&Value::Null);
            let Added { path, size, deletion_vector } = Added::deserialize(part(action))?;
            let partition = self.partition(Deserialize::deserialize(part(partition))?)?;
            let deletes = deletion_vector.iter().map(|vector| self.deletes(vector)).try_collect()?;
            sources.push(Listed::source(
                self.root.join(&path)?.into(),
                size,
                &self.layout,
                partition,
                deletes,
            ));
        }
        Ok(())
    }

    /// The values by the names of their columns. In Delta as in a source, an empty one is NULL.
    fn partition(&self, values: HashMap<String, Option<String>>) -> KernelResult<BTreeMap<String, String>> {
        let stored = self.layout.columns.iter().flat_map(|column| &column.stored).collect_vec();
        let named =
            |(key, value): (String, Option<String>)| match graphcube_planner::names::find(&key, &stored) {
                Some(position) => Ok((self.layout.columns[position].name.clone(), value.unwrap_or_default())),
                None => Err(KernelError::missing_column(format!(
                    "a file is partitioned by the unknown column `{key}`"
                ))),
            };
        values.into_iter().map(named).collect()
    }

    fn deletes(&self, vector: &DeletionVectorDescriptor) -> KernelResult<Deletes> {
        let Some(url) = vector.absolute_path(self.root)? else {
            let positions = vector.read(self.engine.storage_handler(), self.root)?;
            let runs = positions.iter().map(|position| [position, position]);
            let runs = runs.coalesce(|a, b| if a[1] + 1 == b[0] { Ok([a[0], b[1]]) } else { Err((a, b)) });
            return Ok(Deletes::Runs(runs.collect()));
        };
        // The file starts with a byte for its version, and a vector's size leaves out its length and checksum.
        Ok(Deletes::Vector {
            url: url.into(),
            offset: vector.offset.unwrap_or(1).unsigned_abs().into(),
            bytes: u64::from(vector.size_in_bytes.unsigned_abs()) + 8,
            rows: vector.cardinality.unsigned_abs(),
        })
    }
}
