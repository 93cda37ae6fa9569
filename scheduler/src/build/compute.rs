//! Plans the jobs that roll the finest cells of a table or a pattern up into views, and gathers the files that they write.
//!
//! Cuboids that can be computed from one another form a *batch*: (city, kind) gives (city) with little further work.
//! A *bag* is as many batches as a task can form at once, and is one job, which reads the finest cells once:
//!
//! ```text
//! finest cells ─► Scatter ─► shuffle ─► RollUp ─► Parquet files
//! ```

use std::collections::HashMap;

use graphcube_catalog::table::BaseTable;
use graphcube_error::{Error, Result};
use graphcube_executor::operators::shuffle::{addresses, shuffle};
use graphcube_executor::operators::{RollUp, Scatter};
use graphcube_executor::plan::{OperatorExec, share_out, tasks};
use graphcube_planner::batch::{Batch, Capacity, bags, batches};
use graphcube_planner::lattice::Cuboid;
use graphcube_proto as proto;
use graphcube_store::manifest::View;
use graphcube_store::segments::Piece;
use itertools::Itertools;
use prost::Message;

use super::census::Census;
use super::jobs::Jobs;
use super::tag;
use crate::runner::Cargo;

/// A slice of this many cells, and the cuboids rolled up from it, stay in cache.
const SLICE_CELLS: f64 = 131_072.0;

/// A view that is to be computed.
pub(super) struct Target {
    pub cuboid: Cuboid,
    /// Positions among the subject's stored columns.
    pub stored: Vec<u32>,
}

fn capacity(jobs: &Jobs, census: &Census) -> Result<Capacity> {
    let recipes = graphcube_executor::recipes(&census.subject.states)?;
    let cell_bytes = 16 + recipes.iter().map(|recipe| recipe.kind.bytes_in_memory()).sum::<u64>();
    // A slice gets a quarter of a task's memory, for itself and a few cuboids below it.
    let memory_cells = (jobs.slots.memory / (4 * 4 * cell_bytes)).clamp(16, 1 << 28) as f64;
    Ok(Capacity { tasks: jobs.slots.tasks, slice_cells: SLICE_CELLS.min(memory_cells), memory_cells })
}

fn to_proto(
    census: &Census,
    batch: &Batch,
    views: &HashMap<Cuboid, Vec<proto::View>>,
) -> Result<proto::Batch> {
    let dictionary = |(field, _): &(u32, _)| {
        let found = census.dictionaries.iter().position(|dictionary| dictionary.field == *field);
        found.map(|position| position as u32).ok_or_else(|| Error::internal("a dimension has no dictionary"))
    };
    let steps = batch.steps.iter().map(|step| {
        let fields =
            census.estimator.key_order(step.cuboid).into_iter().flat_map(|d| &census.subject.dimensions[d]);
        Ok(proto::Step {
            key: fields.map(dictionary).try_collect()?,
            parent: step.parent as u32,
            views: views.get(&step.cuboid).filter(|_| step.stored).into_iter().flatten().cloned().collect(),
        })
    });
    let slices =
        batch.slices.iter().map(|slice| proto::Slice { start: slice.start.clone(), task: slice.task as u32 });
    Ok(proto::Batch { steps: steps.collect::<Result<_>>()?, slices: slices.collect() })
}

/// A view, as yet unnamed, for each of a table's `cuboids`. Those with the tag are cut.
pub(super) async fn of_table(
    jobs: &Jobs<'_>,
    base: &BaseTable,
    census: &Census,
    cuboids: &[Cuboid],
) -> Result<HashMap<Cuboid, View>> {
    let (tag, all) = (tag::tag(base), 0..census.subject.stored.len() as u32);
    let targets = cuboids.iter().map(|cuboid| Target { cuboid: *cuboid, stored: all.clone().collect() });
    let views = cuboids.iter().zip(compute(jobs, census, &targets.collect_vec()).await?);
    Ok(views
        .map(|(&cuboid, view)| (cuboid, View { dimensions: base.model.names_of(cuboid - tag), ..view }))
        .collect())
}

/// The rows and files of each of `targets`. With no cells, they have no files.
pub(super) async fn compute(jobs: &Jobs<'_>, census: &Census, targets: &[Target]) -> Result<Vec<View>> {
    let (subject, mut views) = (&census.subject, vec![View::default(); targets.len()]);
    if census.runs.is_empty() || targets.is_empty() {
        return Ok(views);
    }
    let (capacity, cuboids) =
        (capacity(jobs, census)?, targets.iter().map(|own| own.cuboid).unique().collect_vec());
    let numbered = targets.iter().zip(0..);
    let by_cuboid = numbered
        .map(|(own, number)| (own.cuboid, proto::View { number, states: own.stored.clone() }))
        .into_group_map();
    let stored = subject.stored.iter();
    let common = proto::Bag {
        batches: Vec::new(),
        states: subject.states.clone(),
        stored: stored
            .map(|(state, own)| proto::StoredState { name: own.name.clone(), state: *state as u32 })
            .collect(),
        dictionaries: census.dictionaries.clone(),
        memory: jobs.slots.memory,
        slice_cells: capacity.slice_cells as u64,
        segments: census.dictionaries.iter().position(|own| own.name == tag::SEGMENT).map(|at| at as u32),
    };
    jobs.stage(
        format!("rolling up {}", subject.name),
        targets.iter().map(|target| census.estimator.rows(target.cuboid) as u64).sum(),
    );
    let mut steps = Vec::new();
    for batches in bags(batches(&census.estimator, &cuboids, capacity), capacity) {
        let bag = proto::Bag {
            batches: batches.iter().map(|batch| to_proto(census, batch, &by_cuboid)).try_collect()?,
            ..common.clone()
        };
        let receivers =
            batches.iter().flat_map(|batch| &batch.slices).map(|slice| slice.task + 1).max().unwrap_or(1);
        let runs = tasks(share_out(census.runs.clone(), jobs.slots.tasks, |run| run.cells))?;
        let scatter = proto::Scatter { bag: Some(bag.clone()), addresses: addresses(receivers)? };
        let parcels = shuffle(
            OperatorExec::plan(Scatter::new(scatter, jobs.storage().clone())?, runs, Vec::new()),
            receivers,
        )?;
        let identity = bag.encode_to_vec();
        jobs.moved.lock().bytes_staged += census.runs.iter().map(|run| run.bytes).sum::<u64>();
        let roll_up = RollUp::new(
            proto::RollUp { bag: Some(bag), folder: jobs.folder.to_string() },
            jobs.storage().clone(),
        )?;
        let plan = OperatorExec::plan(roll_up, parcels, Vec::new());
        steps.push(async move { jobs.run(&identity, plan, Cargo::Parcels).await });
    }
    for reports in jobs.side_by_side(steps).await? {
        for written in reports.written {
            let view = views
                .get_mut(written.view as usize)
                .ok_or_else(|| Error::internal("a view was written that nobody asked for"))?;
            view.rows += written.rows;
            view.files.push(jobs.stored(&written)?);
            view.pieces.extend(written.segment.map(|segment| Piece { segment, rows: written.rows }));
        }
    }
    Ok(views)
}
