//! Drafts a table from all its sources, with no help from the last version.

use std::sync::Arc;

use graphcube_catalog::table::{BaseTable, Tables, end_types};
use graphcube_error::{Error, Result};
use graphcube_planner::lattice::MAX_DIMENSIONS;
use graphcube_planner::spec::{Role, TableSpec};
use graphcube_store::manifest::Table;
use graphcube_store::segments::Segment;
use itertools::Itertools;

use super::difference::Difference;
use super::draft::{Draft, open};
use super::early::Unread;
use super::ingest::Ingest;
use super::jobs::Jobs;
use super::labels;
use super::reshape::reshape;
use super::segments::arrange;
use super::tag::tagged;
use super::window::inside;

/// Only an edge type whose rows are those of its files has any, if it has room for one more dimension.
fn segments(
    jobs: &Jobs,
    table: &Table,
    labels: &[Arc<BaseTable>],
    has_lost_files: bool,
) -> Result<Vec<Segment>> {
    let specs = labels.iter().map(|label| &label.table.spec).chain([&table.spec]);
    let dimensions: usize = specs.map(|spec| spec.dimensions.len()).sum();
    if labels.is_empty() || table.spec.query.is_some() || dimensions >= MAX_DIMENSIONS {
        return Ok(Vec::new());
    }
    let planned = arrange(table, &[], has_lost_files || jobs.build.project.spec.refresh.cron.is_some())?;
    Ok(planned.iter().map(|segment| segment.segment(&table.sources, &[])).collect())
}

pub(super) async fn draft(
    jobs: &Jobs<'_>,
    spec: &TableSpec,
    difference: &Difference,
    earlier: &Tables,
) -> Result<Draft> {
    let ends = spec.edge().into_iter().flat_map(|edge| &edge.ends);
    let labels: Vec<_> = ends.map(|end| earlier.named(&end.vertex).cloned()).try_collect()?;
    let id_types = end_types(spec, &labels);
    // Files are read as the whole table needs them, also for a part of it.
    let declared = jobs.build.project.spec.table(&spec.name);
    let declared =
        declared.ok_or_else(|| Error::internal(format!("the spec has no table `{}`", spec.name)))?;

    let mut table = Table::new(spec.clone(), difference.sources.clone());
    table.pruning = difference.pruning.clone();
    let early = loop {
        table.segments =
            segments(jobs, &table, &labels, difference.has_losses() && !difference.same.is_empty())?;
        let counted = inside(table.sources.len(), table.pruning.as_ref()).collect_vec();
        // If all are pruned, one must still tell the columns.
        let spare = table.sources.len().checked_sub(1).filter(|_| counted.is_empty());
        let sources = tagged(table.clone()).sources;
        let ingest = Ingest { jobs, spec: declared, sources: &sources, id_types: &id_types };
        let unread = Unread { table: &table, earlier, id_types: &id_types };
        let ((files, columns), early) = ingest.whole(&[&counted, spare.as_slice()].concat(), unread).await?;
        if table.pruning.is_some() && files.iter().any(|file| file.shadows) {
            jobs.ingested.lock().remove(&spec.name);
            table.pruning = None;
            continue;
        }
        (table.files, table.file_columns) = (if spare.is_some() { Vec::new() } else { files }, columns);
        break early;
    };
    reshape(jobs, &mut table, earlier, &id_types).await?;
    if table.shaped {
        table.segments.clear();
    }
    let early = early.filter(|early| early.holds_for(&tagged(table.clone())));
    let mut draft = Draft::on(open(jobs, table, earlier)?);
    draft.read_first(jobs, early).await?;

    // Joining edges to a label checks its ids on the way.
    let mut joined =
        jobs.build.project.spec.tables.iter().filter_map(TableSpec::edge).flat_map(|edge| &edge.ends);
    if matches!(spec.role, Role::Vertex { keep_first: false, .. })
        && !joined.any(|end| end.vertex == spec.name)
    {
        labels::check_unique(jobs, &draft.base).await?;
    }
    Ok(draft)
}
