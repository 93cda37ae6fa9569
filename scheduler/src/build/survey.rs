//! Plans the one pass over a table's rows, which checks them and adds them up into *finest cells*.
//!
//! These are its groups by all dimensions at once. For calls between people that may be (src_city, dst_city, kind),
//! and every cuboid is rolled up from them. The tables of ids are joined whole if they fit in a task's memory, and
//! otherwise in blocks.
//!
//! A refresh also reads stored cuboids back into cells, to merge them with those of the rows that it has read.

use std::cmp::Reverse;

use graphcube_catalog::files::Files;
use graphcube_catalog::table::{BaseTable, ROW_NUMBER};
use graphcube_error::{Error, Result};
use graphcube_executor::operators::shuffle::{addresses, shuffle};
use graphcube_executor::operators::{Aggregate, Deal};
use graphcube_executor::plan::{OperatorExec, Plan};
use graphcube_planner::lattice::Cuboid;
use graphcube_planner::measure::{State, StateKind};
use graphcube_planner::model::Part;
use graphcube_planner::names;
use graphcube_planner::position_or_add;
use graphcube_planner::sizes::SAMPLE_CELLS;
use graphcube_proto::{self as proto, Aggregated, Probe};
use graphcube_store::manifest::{RowFile, StoredFile, Totals};
use graphcube_store::segments::Piece;
use itertools::Itertools;

use super::jobs::{Jobs, Reports};
use super::{faults, labels, states, tag};
use crate::runner::Cargo;

/// The columns that a plan reads, in the order in which they were first asked for.
#[derive(Default)]
pub(super) struct Inputs(pub Vec<usize>);

impl Inputs {
    pub fn position(&mut self, column: usize) -> u32 {
        position_or_add(&mut self.0, column) as u32
    }
}

/// For at most about so many `cells` with so many `states`.
pub(super) fn message(jobs: &Jobs, cells: u64, states: usize) -> Result<proto::Aggregate> {
    let scratch = jobs.scratch(cells.saturating_mul(8 + 4 * states as u64))?;
    Ok(proto::Aggregate {
        folder: scratch.to_string(),
        memory: jobs.slots.memory,
        sample_cells: (2 * SAMPLE_CELLS / jobs.slots.tasks).clamp(1024, SAMPLE_CELLS) as u32,
        ..proto::Aggregate::default()
    })
}

/// Reads `columns`, with text that serves only as a dimension left in its dictionaries.
pub(super) async fn read(jobs: &Jobs<'_>, base: &BaseTable, files: Files, columns: &[usize]) -> Result<Plan> {
    let (model, spec) = (&base.model, &base.table.spec);
    let expressions =
        spec.filter.iter().chain(spec.derive.values()).chain(spec.derive.keys()).join(" ").to_lowercase();
    let keys = model.keys.iter().chain(model.key_parts.iter().flatten()).map(|key| &model.fields[*key].name);
    let needed_plain =
        keys.chain(model.measures.iter().filter_map(|measure| measure.column.as_ref())).collect_vec();
    let coded = |name: &str| {
        !expressions.contains(&name.to_lowercase())
            && !needed_plain.iter().any(|plain| names::same(plain, name))
    };
    base.read(&jobs.state, files.with_dictionaries(coded), columns).await
}

/// The job that joins and adds up some of a table's rows.
pub(super) struct Survey<'a> {
    jobs: &'a Jobs<'a>,
    base: &'a BaseTable,
    aggregate: proto::Aggregate,
    /// Of the tables of ids of each of the job's labels.
    bytes: Vec<u64>,
    /// The table's own columns that it reads.
    pub columns: Vec<usize>,
}

impl<'a> Survey<'a> {
    /// For about so many `rows`. It has the labels of the ends encoded. `ends` are those to store or recall.
    pub async fn new(
        jobs: &'a Jobs<'a>,
        base: &'a BaseTable,
        rows: u64,
        ends: Option<proto::Ends>,
    ) -> Result<Self> {
        let model = &base.model;
        let (mut inputs, mut aggregate) = (Inputs::default(), message(jobs, rows, model.states().len())?);
        // Recalled ends are found by the number of their row.
        let recalls = ends.as_ref().is_some_and(|ends| ends.folder.is_none());
        let keys = model
            .keys
            .iter()
            .map(|key| inputs.position(if recalls { ROW_NUMBER } else { *key }))
            .collect_vec();
        aggregate.ends = ends.map(|ends| proto::Ends { row: inputs.position(ROW_NUMBER), ..ends });
        let labels = base.ends().iter().dedup_by(|a, b| a.name() == b.name()).collect_vec();
        let dimensions = model.fields_of(model.lattice.finest());
        for part in Part::ALL.into_iter().take(1 + base.ends().len()) {
            let fields =
                dimensions.iter().copied().filter(|field| model.fields[*field].part == part).collect_vec();
            let end = (part as usize).checked_sub(1);
            aggregate.parts.push(proto::Part {
                columns: fields
                    .iter()
                    .filter(|_| end.is_none())
                    .map(|field| inputs.position(*field))
                    .collect(),
                fields: fields.into_iter().map(|field| field as u32).collect(),
                probe: end.map(|end| Probe { column: keys[end], vertices: end.min(labels.len() - 1) as u32 }),
            });
        }
        aggregate.states = states::to_proto(base, &Totals::default(), |s| {
            states::measured(base, s).map(|c| inputs.position(c)).into_iter().collect()
        })?;
        aggregate.id = Some(keys[0]).filter(|_| labels.is_empty());
        aggregate.skip_dangling = base.table.spec.edge().is_some_and(|edge| edge.skip_dangling);
        aggregate.segmented = tag::tag(base) != Cuboid::APEX;
        aggregate.count_loops = model.joins_one_label();
        let mut bytes = Vec::new();
        for label in labels {
            let encoded = labels::encoded(jobs, label, aggregate.ends.is_some()).await?;
            aggregate.labels.push(encoded.label);
            bytes.push(encoded.bytes);
        }
        aggregate.dealt = aggregate.ends.is_none() && bytes.iter().sum::<u64>() > jobs.room_for_ids();
        Ok(Self { jobs, base, aggregate, bytes, columns: inputs.0 })
    }

    /// `identity` tells `files` from others of the table.
    pub async fn run(self, files: Files, identity: &str) -> Result<Reports> {
        let Self { jobs, base, aggregate, bytes, columns } = self;
        let (model, dimensions) = (&base.model, base.model.fields_of(base.model.lattice.finest()));
        let is_only_joined = |name: &str| {
            let is_it = |field: &usize| model.fields[*field].name == name;
            let is_measured = model.measures.iter().any(|measure| measure.column.as_deref() == Some(name));
            model.keys.iter().any(is_it) && !dimensions.iter().any(is_it) && !is_measured
        };
        let files =
            if base.is_as_stored() && !base.is_label() { files.with_keys(is_only_joined) } else { files };
        let input = read(jobs, base, files, &columns).await?;
        let (input, cargo) = match aggregate.dealt {
            true => (deal(jobs, &aggregate, &bytes, input)?, Cargo::Parcels),
            false => (input, Cargo::Rows),
        };
        let plan = OperatorExec::plan(Aggregate::new(aggregate, jobs.storage().clone()), input, Vec::new());
        let reports = jobs.run(format!("survey {} {identity}", base.name()).as_bytes(), plan, cargo).await;
        reports.map_err(|error| error.at(format!("[{}]", base.table.spec.heading())))
    }
}

/// Aggregates the rows of `files`, which are some or all of the table's, and checks them.
pub(super) async fn rows(
    jobs: &Jobs<'_>,
    base: &BaseTable,
    files: &[RowFile],
    ends: Option<proto::Ends>,
) -> Result<Vec<Aggregated>> {
    let (table, count) = (&base.table, files.iter().map(|file| file.rows).sum());
    let survey = Survey::new(jobs, base, count, ends).await?;
    jobs.stage(format!("aggregating {}", base.name()), count);
    let files = Files::of_rows(jobs.store, base.name(), &table.sources, files, &table.file_columns)?;
    let reports = survey.run(files, &count.to_string()).await?;
    match reports.fault {
        Some(fault) => Err(faults::explain(jobs, base, &fault).await),
        None => Ok(reports.aggregated),
    }
}

pub(super) fn totals(base: &BaseTable, tasks: &[Aggregated]) -> Totals {
    let mut totals = Totals { magnitudes: vec![0.0; base.model.states().len()], ..Totals::default() };
    for task in tasks {
        let magnitudes = task.extents.iter().map(|extent| extent.magnitude).collect();
        totals.add(&Totals { rows: task.rows, skipped: task.skipped, loops: task.loops, magnitudes });
    }
    totals
}

/// The rows and columns of the grid of tasks that keeps the most of them busy, and then has each load the least.
/// `ends` are the blocks and the bytes of the source's label, and of the target's.
fn grid(tasks: usize, [source, target]: [(usize, u64); 2]) -> (usize, usize) {
    let grids = (1..=tasks.min(source.0)).rev().map(|rows| (rows, (tasks / rows).min(target.0)));
    let loaded = |rows: usize, columns: usize| source.1 / rows as u64 + target.1 / columns as u64;
    grids.min_by_key(|&(rows, columns)| (Reverse(rows * columns), loaded(rows, columns))).unwrap_or((1, 1))
}

/// Shuffles edges to the tasks that have the blocks of their ends. `bytes` are those of the join's labels.
fn deal(jobs: &Jobs, join: &proto::Aggregate, bytes: &[u64], edges: Plan) -> Result<Plan> {
    let ends = [0, bytes.len() - 1].map(|label| (join.labels[label].blocks.len(), bytes[label]));
    let (rows, columns) = grid(jobs.slots.tasks, ends);
    let deal = proto::Deal {
        join: Some(join.clone()),
        columns: columns as u32,
        addresses: addresses(rows * columns)?,
    };
    shuffle(OperatorExec::plan(Deal::new(deal), edges, Vec::new()), rows * columns)
}

/// Files of a cuboid that the last version stored.
pub(super) struct StoredCells<'a> {
    pub of: &'a BaseTable,
    /// With their segments in the next version, if they are pieces.
    pub files: Vec<(&'a StoredFile, Option<Piece>)>,
    pub rows: u64,
    /// At most how many cells they make of the cuboid that they are read as, if that is known.
    pub distinct: Option<u64>,
}

/// Reads stored cells back into runs, with the dimensions of `cuboid` in the `tagged` table.
pub(super) async fn cells(
    jobs: &Jobs<'_>,
    tagged: &BaseTable,
    StoredCells { of: old, files, rows, distinct }: StoredCells<'_>,
    cuboid: Cuboid,
) -> Result<Vec<Aggregated>> {
    /// About what a task holds for each distinct cell while it adds up their repeats.
    const CELL_BYTES: u64 = 256;
    let (model, fields) = (&tagged.model, tagged.model.fields_of(cuboid));
    let mut columns = tagged.view_columns(cuboid);
    columns.splice(fields.len().., old.view_columns(Cuboid::APEX));
    let repeats = distinct.is_some_and(|cells| 2 * cells <= rows && cells * CELL_BYTES <= jobs.slots.memory);
    let staged = distinct.filter(|_| repeats).map_or(rows, |cells| rows.min(cells * jobs.slots.tasks as u64));
    let mut aggregate =
        proto::Aggregate { merges: true, repeats, ..message(jobs, staged, model.states().len())? };
    for &part in if repeats { &Part::ALL[..1] } else { &Part::ALL } {
        // As one part, a cell's key is its number, which indexes an array.
        let positions = fields.iter().positions(|field| repeats || model.fields[*field].part == part);
        let (fields, columns) = positions.map(|position| (fields[position] as u32, position as u32)).unzip();
        aggregate.parts.push(proto::Part { fields, columns, probe: None });
    }
    let column_of = |state: State| {
        columns.iter().position(|column| Some(column) == old.table.state(&state)).map(|c| c as u32)
    };
    if let Some(state) = old.model.states().into_iter().find(|state| column_of(state.clone()).is_none()) {
        return Err(Error::internal(format!(
            "the views of `{}` lack the state `{}`",
            old.name(),
            state.name()
        )));
    }
    // A state's own column comes first. Its count and sum follow where the view has them, as a variance needs both.
    aggregate.states = states::to_proto(old, &old.table.totals, |state| {
        [state.kind, StateKind::Count, StateKind::Sum]
            .into_iter()
            .filter_map(|kind| column_of(state.with_kind(kind)))
            .collect()
    })?;
    let (files, pieces): (Vec<_>, Vec<_>) =
        files.into_iter().map(|(file, piece)| (file.clone(), piece)).unzip();
    let identity = format!("cells {cuboid:?} {pieces:?} {}", files.iter().map(|file| &file.path).join(" "));
    let segments =
        pieces.iter().map(|piece| piece.map(|piece| piece.segment.to_string()).unwrap_or_default());
    let files = Files::of_view(jobs.store, old.name(), &files, &columns)
        .with_values(tag::SEGMENT, segments)
        .with_dictionaries(|name| columns[..fields.len()].iter().any(|c| c.name == name));
    let input = files.plan(&jobs.state, &(0..columns.len()).collect_vec(), &[]).await?;
    jobs.stage(format!("reading the cells of {}", old.name()), rows);
    let plan = OperatorExec::plan(Aggregate::new(aggregate, jobs.storage().clone()), input, Vec::new());
    Ok(jobs.run(identity.as_bytes(), plan, Cargo::Rows).await?.aggregated)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grid_cuts_the_larger_label_more_and_no_label_beyond_its_blocks() {
        assert_eq!(grid(16, [(64, 900); 2]), (4, 4));
        assert_eq!(grid(7, [(64, 900); 2]), (7, 1));
        assert_eq!(grid(16, [(64, 100), (64, 400)]), (2, 8));
        assert_eq!(grid(16, [(1, 5), (8, 900)]), (1, 8));
    }
}
