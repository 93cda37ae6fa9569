//! Plans the one pass over a table's rows, which checks them and adds them up into *finest cells*.
//!
//! These are its groups by all dimensions at once. For calls between people that may be (src_city, dst_city, kind),
//! and every cuboid is rolled up from them. The vertex tables are joined whole if they fit in a task's memory, and
//! otherwise in blocks.
//!
//! A refresh also reads stored views back into cells, to merge them with those of the added rows.

use std::sync::Arc;

use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use datafusion::physical_plan::union::UnionExec;
use graphcube_catalog::files::Files;
use graphcube_catalog::table::BaseTable;
use graphcube_error::{Error, Result};
use graphcube_executor::operators::shuffle::{addresses, shuffle};
use graphcube_executor::operators::{Aggregate, Deal};
use graphcube_executor::plan::{OperatorExec, Plan};
use graphcube_kernels::encode::IdTable;
use graphcube_planner::measure::{State, StateKind};
use graphcube_planner::model::Part;
use graphcube_planner::names;
use graphcube_planner::sizes::SAMPLE_CELLS;
use graphcube_proto::{self as proto, Aggregated, Probe};
use graphcube_store::manifest::{RowFile, Totals};
use itertools::Itertools;

use super::jobs::Jobs;
use super::{faults, states};
use crate::runner::Cargo;

/// More blocks than this make parcels too small to be worth sending.
const MOST_BLOCKS: u64 = 256;

/// The columns that a plan reads, in the order in which they were first asked for.
#[derive(Default)]
struct Inputs(Vec<usize>);

impl Inputs {
    fn position(&mut self, column: usize) -> u32 {
        let known = self.0.iter().position(|other| *other == column);
        known.unwrap_or_else(|| {
            self.0.push(column);
            self.0.len() - 1
        }) as u32
    }
}

fn message(jobs: &Jobs, base: &BaseTable, rows: u64) -> Result<proto::Aggregate> {
    let scratch = jobs.scratch(rows * (8 + 4 * base.model.states().len() as u64))?;
    Ok(proto::Aggregate {
        folder: scratch.to_string(),
        memory: jobs.slots.memory,
        sample_cells: (2 * SAMPLE_CELLS / jobs.slots.tasks).clamp(1024, SAMPLE_CELLS) as u32,
        ..proto::Aggregate::default()
    })
}

/// Reads `columns`, with text that serves only as a dimension left in its dictionaries.
async fn read(jobs: &Jobs<'_>, base: &BaseTable, files: Files, columns: &[usize]) -> Result<Plan> {
    let (model, spec) = (&base.model, &base.table.spec);
    let expressions =
        spec.filter.iter().chain(spec.derive.values()).chain(spec.derive.keys()).join(" ").to_lowercase();
    let keys = model.keys.iter().map(|key| &model.fields[*key].name);
    let needed_plain =
        keys.chain(model.measures.iter().filter_map(|measure| measure.column.as_ref())).collect_vec();
    let coded = |name: &str| {
        !expressions.contains(&name.to_lowercase())
            && !needed_plain.iter().any(|plain| names::same(plain, name))
    };
    base.read(&jobs.state, files.with_dictionaries(coded), columns).await
}

/// Into how many blocks each end's label must be cut for two of them to fit. Zero if they fit whole.
fn blocks(jobs: &Jobs, labels: &[&BaseTable]) -> u32 {
    let bytes = |label: &&BaseTable| {
        label.table.totals.rows * IdTable::BYTES_PER_ID * if label.id_type().is_string() { 2 } else { 1 }
    };
    let total: u64 = labels.iter().map(bytes).sum();
    // The tasks of one process share whole tables, but each has its own pair of blocks.
    let sharing = if jobs.build.runner.is_remote() { 1 } else { jobs.slots.tasks as u64 };
    match total <= jobs.slots.memory * sharing {
        true => 0,
        false => (4 * total / labels.len() as u64)
            .div_ceil(jobs.slots.memory.max(1))
            .max(jobs.slots.tasks.isqrt() as u64 + 1)
            .min(MOST_BLOCKS) as u32,
    }
}

/// Aggregates the rows of `files`, which are some or all of the table's, and checks them.
pub(super) async fn rows(
    jobs: &Jobs<'_>,
    base: &BaseTable,
    files: &[RowFile],
) -> Result<(Vec<Aggregated>, Totals)> {
    let (model, table) = (&base.model, &base.table);
    let count = files.iter().map(|file| file.rows).sum();
    let (mut inputs, mut aggregate) = (Inputs::default(), message(jobs, base, count)?);
    let keys = model.keys.iter().map(|key| inputs.position(*key)).collect_vec();
    let labels = base.ends().iter().map(AsRef::as_ref).dedup_by(|a, b| a.name() == b.name()).collect_vec();
    let dimensions = model.fields_of(model.lattice.finest());
    for part in Part::ALL.into_iter().take(1 + base.ends().len()) {
        let fields =
            dimensions.iter().copied().filter(|field| model.fields[*field].part == part).collect_vec();
        let end = (part as usize).checked_sub(1);
        aggregate.parts.push(proto::Part {
            columns: fields.iter().filter(|_| end.is_none()).map(|field| inputs.position(*field)).collect(),
            fields: fields.into_iter().map(|field| field as u32).collect(),
            probe: end.map(|end| Probe { column: keys[end], vertices: end.min(labels.len() - 1) as u32 }),
        });
    }
    aggregate.states = states::to_proto(base, &Totals::default(), |s| {
        states::measured(base, s).map(|c| inputs.position(c)).into_iter().collect()
    });
    aggregate.id = Some(keys[0]).filter(|_| labels.is_empty());
    aggregate.skip_dangling = table.spec.edge().is_some_and(|edge| edge.skip_dangling);
    aggregate.count_loops = model.joins_one_label();
    aggregate.blocks = blocks(jobs, &labels);

    let own = Files::of_rows(jobs.store, base.name(), &table.sources, files, &table.file_columns)?;
    let (mut input, mut vertices) = (read(jobs, base, own, &inputs.0).await?, Vec::new());
    for label in &labels {
        let columns =
            [label.model.keys.clone(), label.model.fields_of(label.model.lattice.finest())].concat();
        vertices.push(read_repeating(jobs, label, &columns).await?);
    }
    let cargo = if aggregate.blocks > 0 { Cargo::Parcels } else { Cargo::Rows };
    if cargo == Cargo::Parcels {
        // A block that no edge needs is never loaded, so the join would not notice its repeated ids.
        for label in &labels {
            faults::check_unique(jobs, label).await?;
        }
        input = deal(jobs, &aggregate, input, std::mem::take(&mut vertices))?;
    }
    jobs.stage(format!("aggregating {}", base.name()), count);
    let plan = OperatorExec::plan(Aggregate::new(aggregate, jobs.storage().clone()), input, vertices);
    let reports = jobs.run(format!("survey {} {count}", base.name()).as_bytes(), plan, cargo).await;
    let reports = reports.map_err(|error| error.at(format!("[{}]", table.spec.heading())))?;
    if let Some(fault) = reports.fault {
        return Err(faults::explain(jobs, base, &fault).await);
    }
    let mut totals = Totals { magnitudes: vec![0.0; model.states().len()], ..Totals::default() };
    for task in &reports.aggregated {
        let magnitudes = task.extents.iter().map(|extent| extent.magnitude).collect();
        totals.add(&Totals { rows: task.rows, skipped: task.skipped, loops: task.loops, magnitudes });
    }
    Ok((reports.aggregated, totals))
}

/// Reads a label's `columns`, which repeat the id if that is a dimension too.
async fn read_repeating(jobs: &Jobs<'_>, label: &BaseTable, columns: &[usize]) -> Result<Plan> {
    let mut inputs = Inputs::default();
    let positions = columns.iter().map(|column| inputs.position(*column) as usize).collect_vec();
    let plan = read(jobs, label, label.files()?, &inputs.0).await?;
    if inputs.0.len() == columns.len() {
        return Ok(plan);
    }
    let column = |(output, input): (usize, usize)| {
        ProjectionExpr::new(
            Arc::new(Column::new(plan.schema().field(input).name(), input)),
            format!("c{output}"),
        )
    };
    Ok(Arc::new(ProjectionExec::try_new(positions.into_iter().enumerate().map(column).collect_vec(), plan)?))
}

/// Shuffles edges and vertices to the tasks of their pairs of blocks.
fn deal(jobs: &Jobs, aggregate: &proto::Aggregate, edges: Plan, vertices: Vec<Plan>) -> Result<Plan> {
    let addresses = addresses(jobs.slots.tasks)?;
    let probes = aggregate.parts.iter().filter_map(|part| part.probe).collect_vec();
    let dealt = [edges].into_iter().chain(vertices).zip(0u32..).map(|(plan, input)| {
        let [source, target] = [0, 1].map(|end| match input.checked_sub(1) {
            None => Some(probes[end].column),
            Some(table) => (probes[end].vertices == table).then_some(0),
        });
        let deal = proto::Deal {
            input,
            source,
            target,
            blocks: aggregate.blocks,
            addresses: addresses.clone(),
            memory: aggregate.memory,
        };
        OperatorExec::plan(Deal::new(deal), plan, Vec::new())
    });
    shuffle(UnionExec::try_new(dealt.collect())?, jobs.slots.tasks)
}

/// Reads a stored view of `old` back into runs.
pub(super) async fn view(jobs: &Jobs<'_>, old: &BaseTable, position: usize) -> Result<Vec<Aggregated>> {
    let (view, cuboid) = (&old.table.views[position], old.cuboids[position]);
    let (columns, fields) = (old.view_columns(cuboid), old.model.fields_of(cuboid));
    let mut aggregate = proto::Aggregate { merges: true, ..message(jobs, old, view.rows)? };
    for part in Part::ALL {
        let positions = fields.iter().positions(|field| old.model.fields[*field].part == part).collect_vec();
        let (fields, columns) =
            positions.into_iter().map(|position| (fields[position] as u32, position as u32)).unzip();
        aggregate.parts.push(proto::Part { fields, columns, probe: None });
    }
    let column_of = |state: State| {
        columns.iter().position(|column| Some(column) == old.table.state(&state)).map(|c| c as u32)
    };
    if let Some(state) = old.model.states().into_iter().find(|state| column_of(state.clone()).is_none()) {
        return Err(Error::internal(format!("view {} lacks the state `{}`", view.name, state.name())));
    }
    // A state's own column comes first. Its count and sum follow where the view has them, as a variance needs both.
    aggregate.states = states::to_proto(old, &old.table.totals, |state| {
        [state.kind, StateKind::Count, StateKind::Sum]
            .into_iter()
            .filter_map(|kind| column_of(state.with_kind(kind)))
            .collect()
    });
    let files = old
        .view_files(position)
        .with_dictionaries(|name| columns[..fields.len()].iter().any(|c| c.name == name));
    let input = files.plan(&jobs.state, &(0..columns.len()).collect_vec(), &[]).await?;
    jobs.stage(format!("reading {}", view.name), view.rows);
    let plan = OperatorExec::plan(Aggregate::new(aggregate, jobs.storage().clone()), input, Vec::new());
    Ok(jobs.run(format!("view {}", view.name).as_bytes(), plan, Cargo::Rows).await?.aggregated)
}
