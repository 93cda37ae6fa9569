//! Plans the jobs that roll a table's finest cells up into the chosen cuboids, and gathers the files that they write.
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
use super::{states, tag};
use crate::runner::Cargo;

/// A slice of this many cells, and the cuboids rolled up from it, stay in cache.
const SLICE_CELLS: f64 = 131_072.0;

fn capacity(jobs: &Jobs, base: &BaseTable) -> Capacity {
    let cell_bytes = 16 + base.model.states().iter().map(|state| state.kind.bytes_in_memory()).sum::<u64>();
    // A slice gets a quarter of a task's memory, for itself and a few cuboids below it.
    let memory_cells = (jobs.slots.memory / (4 * 4 * cell_bytes)).clamp(16, 1 << 28) as f64;
    Capacity { tasks: jobs.slots.tasks, slice_cells: SLICE_CELLS.min(memory_cells), memory_cells }
}

fn to_proto(base: &BaseTable, census: &Census, batch: &Batch) -> Result<proto::Batch> {
    let dictionary = |field: &usize| {
        let found = census.dictionaries.iter().position(|dictionary| dictionary.field as usize == *field);
        found.map(|position| position as u32).ok_or_else(|| Error::internal("a dimension has no dictionary"))
    };
    let steps = batch.steps.iter().map(|step| {
        let fields = census
            .estimator
            .key_order(step.cuboid)
            .into_iter()
            .flat_map(|d| &base.model.dimensions[d].fields);
        Ok(proto::Step {
            key: fields.map(dictionary).try_collect()?,
            parent: step.parent as u32,
            cuboid: step.stored.then_some(step.cuboid.0),
        })
    });
    let slices =
        batch.slices.iter().map(|slice| proto::Slice { start: slice.start.clone(), task: slice.task as u32 });
    Ok(proto::Batch { steps: steps.collect::<Result<_>>()?, slices: slices.collect() })
}

/// A view, as yet unnamed, for each of `cuboids`. Those with the tag are cut. Those of a table with no rows have no files.
pub(super) async fn compute(
    jobs: &Jobs<'_>,
    base: &BaseTable,
    census: &Census,
    cuboids: &[Cuboid],
) -> Result<HashMap<Cuboid, View>> {
    let tag = tag::tag(base);
    let empty = |cuboid| View { dimensions: base.model.names_of(cuboid - tag), ..View::default() };
    let mut views: HashMap<_, _> = cuboids.iter().map(|cuboid| (*cuboid, empty(*cuboid))).collect();
    if census.runs.is_empty() || cuboids.is_empty() {
        return Ok(views);
    }
    let (capacity, states) = (capacity(jobs, base), base.model.states());
    let stored = base.table.states.iter().unique_by(|kept| &kept.stored.name).map(|kept| {
        let position = states.iter().position(|state| *state == kept.state);
        let position = position
            .ok_or_else(|| Error::internal(format!("no measure has the state `{}`", kept.stored.name)))?;
        Ok(proto::StoredState { name: kept.stored.name.clone(), state: position as u32 })
    });
    let common = proto::Bag {
        batches: Vec::new(),
        states: states::to_proto(base, &base.table.totals, |_| Vec::new())?,
        stored: stored.collect::<Result<_>>()?,
        dictionaries: census.dictionaries.clone(),
        memory: jobs.slots.memory,
        slice_cells: capacity.slice_cells as u64,
        segments: census.dictionaries.iter().position(|own| own.name == tag::SEGMENT).map(|at| at as u32),
    };
    jobs.stage(
        format!("rolling up {}", base.name()),
        cuboids.iter().map(|cuboid| census.estimator.rows(*cuboid) as u64).sum(),
    );
    let mut steps = Vec::new();
    for batches in bags(batches(&census.estimator, cuboids, capacity), capacity) {
        let bag = proto::Bag {
            batches: batches.iter().map(|batch| to_proto(base, census, batch)).try_collect()?,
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
                .get_mut(&Cuboid(written.cuboid))
                .ok_or_else(|| Error::internal("a cuboid was written that nobody asked for"))?;
            view.rows += written.rows;
            view.files.push(jobs.stored(&written)?);
            view.pieces.extend(written.segment.map(|segment| Piece { segment, rows: written.rows }));
        }
    }
    Ok(views)
}
