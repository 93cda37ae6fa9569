//! Compares a label that was read anew with its last version, by the rosters that a build keeps of it.
//!
//! One roster is of its dimensions, on which the cells of its edge types depend. If views of patterns hold other columns
//! of it, a second is of those. So a column that nothing groups by, such as a balance, may change every night and leave
//! the edges alone.

use graphcube_catalog::table::{BaseTable, ROW_NUMBER, Tables};
use graphcube_error::Result;
use graphcube_executor::operators::Enrol;
use graphcube_executor::plan::OperatorExec;
use graphcube_kernels::roster::{Roster, Turnover};
use graphcube_planner::names;
use graphcube_planner::pattern::Element;
use graphcube_planner::units::counted;
use graphcube_proto as proto;
use graphcube_store::manifest::{Manifest, PatternView, Table};
use graphcube_store::segments;
use itertools::Itertools;

use super::draft::Draft;
use super::jobs::Jobs;
use super::{derived, survey};
use crate::runner::Cargo;

/// How a label's ids and dimensions differ from the last version's.
pub(super) struct Comparison {
    pub turnover: Turnover,
    /// Links to its old vertices are still right.
    pub keeps_ordinals: bool,
    /// The new rosters that were taken for it, with their columns.
    taken: Vec<(Vec<String>, Roster)>,
}

impl Comparison {
    pub fn describe(&self) -> String {
        let counts = match &self.turnover {
            Turnover::Appended => return "vertices added at its end".to_owned(),
            Turnover::Unknown => return "too many vertices differ to list them".to_owned(),
            Turnover::Listed { added, changed, removed } => {
                [(added.len() as u64, "added"), (*changed, "changed"), (*removed, "removed")]
            }
        };
        let counts = counts.into_iter().filter(|(count, _)| *count > 0);
        let words =
            counts.map(|(count, what)| format!("{} {what}", counted(count, "vertex", "vertices"))).join(", ");
        if words.is_empty() { "the same ids and dimensions".to_owned() } else { words }
    }
}

/// Whether some edge type could be spared a reading by them. One that is the label's only file changes along with it.
pub(super) fn are_useful(label: &BaseTable, drafts: &[Draft]) -> bool {
    let segmented = drafts.iter().map(|draft| &draft.base).filter(|edges| !edges.table.segments.is_empty());
    let mut ends =
        segmented.flat_map(|edges| edges.ends().iter().enumerate().map(move |(end, own)| (edges, end, own)));
    ends.any(|(edges, end, own)| {
        own.name() == label.name() && !(label.table.sources.len() == 1 && edges.is_row_of(end))
    })
}

/// Whether `label` has all the rows of its `last` version in their places, since it only gained files after those.
fn is_extended(label: &Table, last: &Table) -> bool {
    !label.shaped
        && label.row_spec().filter == last.row_spec().filter
        && label.sources.starts_with(&last.sources)
        && label.files.starts_with(&last.files)
}

/// The columns of each roster that a label needs beside these views. Its dimensions come first.
fn needed(label: &BaseTable, patterns: &[PatternView]) -> Vec<Vec<String>> {
    let model = &label.model;
    let dimensions =
        model.fields_of(model.lattice.finest()).into_iter().filter(|field| *field != model.keys[0]);
    let dimensions = dimensions.map(|field| model.fields[field].name.clone()).collect_vec();
    let held = patterns.iter().map(|view| &view.cuboid).flat_map(|cuboid| {
        let properties = cuboid.dimensions.iter().chain(cuboid.tallies.iter().map(|tally| &tally.of));
        properties
            .filter(|own| {
                matches!(own.of, Element::Node(_)) && **cuboid.pattern.table(own.of) == *label.name()
            })
            .filter_map(|own| own.column.as_deref().map(str::to_owned))
    });
    let others = held.filter(|column| !dimensions.contains(column)).sorted().dedup().collect_vec();
    [dimensions].into_iter().chain(Some(others).filter(|others| !others.is_empty())).collect()
}

/// The label had `known` ordinals in the last version.
async fn take(jobs: &Jobs<'_>, label: &BaseTable, columns: &[String], known: u64) -> Result<Roster> {
    let mut read = vec![label.model.keys[0]];
    for column in columns {
        read.push(names::resolve("column", column, &label.model.columns())?);
    }
    read.push(ROW_NUMBER);
    let shift = Roster::shift_for(label.table.totals.rows, jobs.slots.memory / 4);
    let mut roster = Roster::new(shift);
    let folder = jobs.scratch((jobs.slots.tasks as u64 * 72) << shift)?.to_string();
    let enrol = Enrol::new(proto::Enrol { shift, known, folder }, jobs.storage().clone());
    let plan = OperatorExec::plan(enrol, survey::read(jobs, label, label.files()?, &read).await?, Vec::new());
    let identity = format!("enrol {} {columns:?} {known}", label.name());
    for part in jobs.run(identity.as_bytes(), plan, Cargo::Rows).await?.encoded {
        roster.merge(&Roster::from_bytes(&jobs.storage().fetch(&part.url).await?)?);
    }
    Ok(roster)
}

/// Gives a changed label its comparison, and its old table if it only gained vertices. It gets neither if its last
/// version is of other columns, or has no roster where one is needed.
pub(super) async fn compare(jobs: &Jobs<'_>, draft: &mut Draft, previous: &Manifest) -> Result<()> {
    let label = draft.base.clone();
    let Some(last) = previous.table(label.name()) else { return Ok(()) };
    if !last.spec.same_definition(&label.table.spec) || last.columns != label.table.columns {
        return Ok(());
    }
    let old = BaseTable::new(jobs.store, last.clone(), &Tables::default())?;
    let segmented = previous.tables.iter().filter(|table| !table.segments.is_empty());
    let is_an_end = segmented
        .filter_map(|table| table.spec.edge())
        .flat_map(|edge| &edge.ends)
        .any(|end| end.vertex == label.name());
    if is_an_end && last.rosters.is_empty() && is_extended(&label.table, last) {
        draft.comparison =
            Some(Comparison { turnover: Turnover::Appended, keeps_ordinals: true, taken: Vec::new() });
        draft.old = Some(old);
        return Ok(());
    }
    let (known, mut keeps_all) = (old.stored_rows(), true);
    for columns in needed(&label, &previous.patterns) {
        let Some(stored) = last.rosters.iter().find(|stored| stored.columns == columns) else {
            return Ok(());
        };
        let before = Roster::from_bytes(&derived::load(jobs, &stored.file).await?)?;
        let new = take(jobs, &label, &columns, known).await?;
        let (turnover, keeps_ordinals) = (new.since(&before), new.keeps_ordinals(&before));
        keeps_all &= turnover.keeps_all();
        let comparison = Comparison { turnover, keeps_ordinals, taken: Vec::new() };
        draft.comparison.get_or_insert(comparison).taken.push((columns, new));
    }
    draft.old = keeps_all.then_some(old);
    Ok(())
}

/// The rosters for a label in a version with these views of patterns.
pub(super) async fn save(
    jobs: &Jobs<'_>,
    label: &Draft,
    patterns: &[PatternView],
) -> Result<Vec<segments::Roster>> {
    let mut rosters = Vec::new();
    for columns in needed(&label.base, patterns) {
        let carried =
            label.base.table.rosters.iter().find(|stored| !label.changed && stored.columns == columns);
        let taken = label.comparison.iter().flat_map(|own| &own.taken).find(|(own, _)| *own == columns);
        let bytes = match (carried, taken) {
            (Some(carried), _) => {
                rosters.push(carried.clone());
                continue;
            }
            (None, Some((_, roster))) => roster.to_bytes(),
            (None, None) => take(jobs, &label.base, &columns, 0).await?.to_bytes(),
        };
        rosters.push(segments::Roster { columns, file: derived::save(jobs, "roster", "", bytes).await? });
    }
    Ok(rosters)
}
