//! Decides which edge types have their links stored, and has those written.
//!
//! Links make patterns fast, and cost about one more pass over the edges. So they are stored where patterns are likely:
//! for each type in a pattern that has been asked, and for all types of a graph that has several, unless it is built as
//! whole cubes. Links are carried over while their files and the ordinals of their ends stay. Other files get links of
//! their own.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::union::UnionExec;
use graphcube_catalog::ordinals;
use graphcube_catalog::table::BaseTable;
use graphcube_error::{Error, Result};
use graphcube_executor::operators::Link;
use graphcube_executor::plan::{OperatorExec, Plan};
use graphcube_planner::pattern::PatternCuboid;
use graphcube_planner::pattern::order::Degrees;
use graphcube_planner::spec::Budget;
use graphcube_planner::units::counted;
use graphcube_proto as proto;
use graphcube_store::manifest::{LinkFile, Links, RowFile, StoredFile, Table};
use graphcube_store::parts::Parts;
use itertools::Itertools;

use super::draft::Draft;
use super::jobs::Jobs;
use crate::runner::Cargo;

/// With this many ranges of files, the smallest few that lie side by side are linked anew, so that a query reads few files.
const MOST_RANGES: usize = 16;
const JOINED_RANGES: usize = 4;
/// Where files come and go, a range has at most this share of the rows, so that the next night breaks less.
const SHARES: u64 = 8;
/// So many edges are sorted by one task, which spares queries from merging several orders.
const ONE_TASK: u64 = 1 << 25;

fn is_wanted(jobs: &Jobs, draft: &Draft, types: usize, asked: &BTreeMap<PatternCuboid, f64>) -> bool {
    let (base, materialize) = (&draft.base, &jobs.build.project.spec.materialize);
    let is_countable = |table: &Arc<BaseTable>| ordinals::count(table.name(), table.stored_rows()).is_ok();
    let is_asked = asked
        .keys()
        .map(|cuboid| cuboid.pattern.edges())
        .any(|edges| edges.len() > 1 && edges.iter().any(|edge| &*edge.table == base.name()));
    let was_linked = draft.links.is_some();
    let is_likely = is_asked || was_linked || (types > 1 && materialize.budget != Budget::All);
    !base.is_label()
        && base.ends().iter().chain([base]).all(is_countable)
        && materialize.links.unwrap_or(is_likely)
}

/// The links of the `last` version whose files still lie side by side among `files`, at their new place, if it had links.
/// They are of the sources whose edges have the ends that they had.
pub(super) fn carried(
    last: &Table,
    files: &[RowFile],
    has_same_ends: impl Fn(&String) -> bool,
) -> Option<Vec<Links>> {
    let all = last.links.as_ref()?;
    // Several may be of one range of files, and some of those would pass for all.
    let is_complete = all.iter().map(|links| links.rows).sum::<u64>() == last.totals.rows;
    let moved = all.iter().filter(|_| is_complete).filter_map(|links| {
        let own = last.files.get(links.files.clone())?;
        let start = files.iter().position(|file| Some(file) == own.first())?;
        let is_right =
            files[start..].starts_with(own) && own.iter().flat_map(|file| &file.source).all(&has_same_ends);
        is_right.then(|| Links { files: start..start + own.len(), ..links.clone() })
    });
    Some(moved.collect())
}

/// The carried links, but for those that are to be joined.
fn kept(draft: &Draft) -> Vec<Links> {
    let mut links = draft.links.clone().unwrap_or_default();
    let ranges = links.iter().map(|links| (links.files.start, links.rows)).into_grouping_map().sum();
    let ranges = ranges.into_iter().sorted().collect_vec();
    let runs = ranges.windows(JOINED_RANGES).filter(|_| draft.changed && ranges.len() >= MOST_RANGES);
    if let Some(run) = runs.min_by_key(|run| run.iter().map(|(_, rows)| rows).sum::<u64>()) {
        links.retain(|links| !run.iter().any(|(start, _)| *start == links.files.start));
    }
    links
}

/// The runs of files that have no links.
fn gaps(draft: &Draft, links: &[Links]) -> Vec<Range<usize>> {
    let files = &draft.base.table.files;
    let has_lost_files = draft.last().is_some() && draft.old.is_none();
    let most = if has_lost_files { draft.base.stored_rows() / SHARES } else { u64::MAX };
    let unlinked = (0..files.len()).filter(|file| !links.iter().any(|links| links.files.contains(file)));
    let joined =
        |a: (Range<usize>, u64), b: (Range<usize>, u64)| match a.0.end == b.0.start && a.1 + b.1 <= most {
            true => Ok((a.0.start..b.0.end, a.1 + b.1)),
            false => Err((a, b)),
        };
    unlinked.map(|file| (file..file + 1, files[file].rows)).coalesce(joined).map(|(files, _)| files).collect()
}

async fn plan(jobs: &Jobs<'_>, base: &BaseTable, files: Range<usize>, part: usize) -> Result<Plan> {
    let mut edges = ordinals::of_edges(&jobs.state, base, files.clone(), true).await?;
    let rows = base.table.files[files].iter().map(|file| file.rows).sum();
    if rows <= ONE_TASK {
        edges = Arc::new(CoalescePartitionsExec::new(edges));
    }
    let link =
        proto::Link { folder: jobs.folder.to_string(), part: part as u32, memory: jobs.slots.memory, rows };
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
        drafts.iter().map(|draft| is_wanted(jobs, draft, types, asked).then(|| kept(draft))).collect_vec();
    let mut work = Vec::new();
    for (table, (draft, links)) in drafts.iter().zip(&all).enumerate() {
        let is_done = !draft.changed && draft.links.is_some() && draft.links == draft.base.table.links;
        let gaps = links.iter().filter(|_| !is_done).flat_map(|links| gaps(draft, links));
        work.extend(gaps.map(|files| (table, files)));
    }
    let bases = drafts.iter().map(|draft| draft.base.clone()).collect_vec();
    let rows = |(table, files): &(usize, Range<usize>)| {
        bases[*table].table.files[files.clone()].iter().map(|file| file.rows).sum::<u64>()
    };
    if !work.is_empty() {
        jobs.stage("linking edges".to_owned(), work.iter().map(rows).sum());
    }
    for (table, rows) in work.iter().map(|part| (part.0, rows(part))).into_grouping_map().sum() {
        let draft = &mut drafts[table];
        if draft.census.is_none() && rows > draft.read.rows + draft.read.skipped {
            let linked = format!("linked {} anew", counted(rows, "edge", "edges"));
            draft.cost = [draft.cost.as_str(), &linked].iter().filter(|part| !part.is_empty()).join("; ");
        }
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
