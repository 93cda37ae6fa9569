//! Decides which edge types have their links stored, and has those written.
//!
//! Links make patterns fast, and cost about one more pass over the edges. So they are stored where patterns are likely:
//! for each type in a pattern that has been asked, and for all types of a graph that has several, unless it is built as
//! whole cubes. Added files get links of their own, beside those that are carried over.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::union::UnionExec;
use graphcube_catalog::files::Files;
use graphcube_catalog::ordinals;
use graphcube_catalog::table::BaseTable;
use graphcube_error::{Error, Result};
use graphcube_executor::operators::Link;
use graphcube_executor::plan::{OperatorExec, Plan};
use graphcube_planner::pattern::PatternCuboid;
use graphcube_planner::pattern::order::Degrees;
use graphcube_planner::spec::Budget;
use graphcube_proto as proto;
use graphcube_store::manifest::{LinkFile, Links, StoredFile};
use graphcube_store::parts::Parts;
use itertools::Itertools;

use super::draft::Draft;
use super::jobs::Jobs;
use crate::runner::Cargo;

/// Once files have been added this often, all links are written anew, so that a query reads few files.
const MOST_RANGES: usize = 32;
/// So many edges are sorted by one task, which spares queries from merging several orders.
const ONE_TASK: u64 = 1 << 25;

fn is_wanted(jobs: &Jobs, draft: &Draft, types: usize, asked: &BTreeMap<PatternCuboid, f64>) -> bool {
    let (base, materialize) = (&draft.base, &jobs.build.project.spec.materialize);
    let is_countable = |table: &Arc<BaseTable>| ordinals::count(table.name(), table.stored_rows()).is_ok();
    let is_asked = asked
        .keys()
        .map(|cuboid| cuboid.pattern.edges())
        .any(|edges| edges.len() > 1 && edges.iter().any(|edge| &*edge.table == base.name()));
    let was_linked = draft.old.as_ref().is_some_and(|old| old.table.links.is_some());
    let is_likely = is_asked || was_linked || (types > 1 && materialize.budget != Budget::All);
    !base.is_label()
        && base.ends().iter().chain([base]).all(is_countable)
        && materialize.links.unwrap_or(is_likely)
}

/// The last version's links whose files still lie side by side, at their new place.
fn carried(draft: &Draft) -> Vec<Links> {
    let (Some(old), files) = (&draft.old, &draft.base.table.files) else { return Vec::new() };
    let moved = old.table.links.iter().flatten().filter_map(|links| {
        let own = old.table.files.get(links.files.clone())?;
        let start = files.iter().position(|file| Some(file) == own.first())?;
        files[start..].starts_with(own).then(|| Links { files: start..start + own.len(), ..links.clone() })
    });
    Some(moved.collect_vec())
        .filter(|all| !draft.changed || all.iter().unique_by(|links| links.files.start).count() < MOST_RANGES)
        .unwrap_or_default()
}

/// The runs of files that have no links.
fn gaps(files: usize, links: &[Links]) -> Vec<Range<usize>> {
    let unlinked = (0..files).filter(|file| !links.iter().any(|links| links.files.contains(file)));
    let joined =
        |a: Range<usize>, b: Range<usize>| if a.end == b.start { Ok(a.start..b.end) } else { Err((a, b)) };
    unlinked.map(|file| file..file + 1).coalesce(joined).collect()
}

async fn plan(jobs: &Jobs<'_>, base: &BaseTable, files: Range<usize>, part: usize) -> Result<Plan> {
    let (table, own) = (&base.table, &base.table.files[files]);
    let files = Files::of_rows(jobs.store, base.name(), &table.sources, own, &table.file_columns)?;
    let mut edges = ordinals::of_edges(&jobs.state, base, files, true).await?;
    if own.iter().map(|file| file.rows).sum::<u64>() <= ONE_TASK {
        edges = Arc::new(CoalescePartitionsExec::new(edges));
    }
    let link = proto::Link { folder: jobs.folder.to_string(), part: part as u32, memory: jobs.slots.memory };
    Ok(OperatorExec::plan(Link::new(link, jobs.storage().clone()), edges, Vec::new()))
}

fn stored(jobs: &Jobs, files: Range<usize>, links: proto::Links) -> Result<Links> {
    let incomplete = || Error::internal("a task reported links without their files");
    let file = |proto::LinkFile { file, checksum, pieces, squares, most }| {
        let pin = file.ok_or_else(incomplete)?;
        let (path, parts) = (jobs.store.path_of(&pin.url)?, Parts(pin.parts.into()));
        let file = StoredFile { path, size: pin.size, checksum, parts };
        Ok(LinkFile { file, pieces, degrees: Degrees { squares, most } })
    };
    let by_end = links.by_end.into_iter().map(file).collect::<Result<Vec<_>>>()?;
    Ok(Links { files, rows: links.rows, by_end: by_end.try_into().map_err(|_| incomplete())? })
}

pub(super) async fn store(
    jobs: &Jobs<'_>,
    drafts: &mut [Draft],
    asked: &BTreeMap<PatternCuboid, f64>,
) -> Result<()> {
    let types = drafts.iter().filter(|draft| !draft.base.is_label()).count();
    let mut all =
        drafts.iter().map(|draft| is_wanted(jobs, draft, types, asked).then(|| carried(draft))).collect_vec();
    let mut work = Vec::new();
    for (table, (draft, links)) in drafts.iter().zip(&all).enumerate() {
        let is_done = !draft.changed && draft.base.table.links.is_some();
        let gaps =
            links.iter().filter(|_| !is_done).flat_map(|links| gaps(draft.base.table.files.len(), links));
        work.extend(gaps.map(|files| (table, files)));
    }
    let rows = |(table, files): &(usize, Range<usize>)| {
        drafts[*table].base.table.files[files.clone()].iter().map(|file| file.rows).sum::<u64>()
    };
    if !work.is_empty() {
        jobs.stage("linking edges".to_owned(), work.iter().map(rows).sum());
    }
    // Parts of like size run side by side.
    work.sort_by_key(rows);
    for parts in work.chunks(jobs.slots.tasks) {
        let mut plans = Vec::new();
        for (part, (table, files)) in parts.iter().enumerate() {
            plans.push(plan(jobs, &drafts[*table].base, files.clone(), part).await?);
        }
        let identity = format!("link {parts:?}");
        for links in jobs.run(identity.as_bytes(), UnionExec::try_new(plans)?, Cargo::Rows).await?.linked {
            let (table, files) =
                parts.get(links.first as usize).ok_or_else(|| Error::internal("stray links"))?;
            all[*table].get_or_insert_default().push(stored(jobs, files.clone(), links)?);
        }
    }
    for (draft, mut links) in drafts.iter_mut().zip(all) {
        links.iter_mut().for_each(|links| links.sort_by_key(|links| links.files.start));
        draft.set_links(jobs, links)?;
    }
    Ok(())
}
