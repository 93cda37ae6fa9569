//! Plans the job that encodes a label, and keeps its result for every edge type that has an end there.
//!
//! The job leaves a table from id to profile in scratch storage, cut into blocks. There are enough blocks for every task
//! to build some, and for a task to build one within its memory. Whether they are later joined all at once or one by
//! one is for the `survey` of each edge type to say.

use std::sync::Arc;

use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use graphcube_catalog::ordinals;
use graphcube_catalog::table::{BaseTable, ROW_NUMBER};
use graphcube_error::{Error, Result};
use graphcube_executor::operators::shuffle::{addresses, shuffle};
use graphcube_executor::operators::{DealVertices, Encode};
use graphcube_executor::plan::{OperatorExec, Plan};
use graphcube_kernels::encode::IdTable;
use graphcube_proto::{self as proto, Encoded};
use graphcube_store::storage::parse_url;
use itertools::Itertools;

use super::faults;
use super::jobs::Jobs;
use super::survey::{Inputs, read};
use crate::runner::{Cargo, Slots};

/// With more blocks than this, the pieces of edges for each would be too small to be worth sending.
const MOST_BLOCKS: u64 = 4096;
/// A task is worth starting for this many ids.
const IDS_PER_TASK: u64 = 1 << 16;
/// A block of this size stays in the processor's last cache while it is built or joined.
const CACHED_BYTES: u64 = 16 << 20;

#[derive(Clone)]
pub(super) struct EncodedLabel {
    /// A label with graph functions is two tables of one name, so the name would not tell them apart.
    table: Arc<BaseTable>,
    /// Its ids lead to ordinals, and those to profiles.
    is_numbered: bool,
    pub label: proto::Label,
    /// Of all its blocks.
    pub bytes: u64,
}

/// About the memory that it would take to build the label's table in one piece.
fn building_bytes(label: &BaseTable) -> u64 {
    label.table.totals.rows * IdTable::BYTES_PER_ID * if label.id_type().is_integer() { 1 } else { 3 }
}

/// A power of two.
fn blocks(Slots { tasks, memory }: Slots, ids: u64, bytes: u64) -> u64 {
    // Where the tasks cannot have equally many, each gets several, which evens them out.
    let shared = if tasks.is_power_of_two() { tasks } else { 4 * tasks } as u64;
    let (cached, fitting) = ((bytes / CACHED_BYTES).min(64), bytes.div_ceil((memory / 2).max(1)));
    shared.min(ids / IDS_PER_TASK).max(cached).max(fitting).clamp(1, MOST_BLOCKS).next_power_of_two()
}

/// Whether a join could hold its ids whole, and count its ordinals.
pub(super) fn can_be_numbered(jobs: &Jobs, label: &BaseTable) -> bool {
    2 * building_bytes(label) <= jobs.room_for_ids()
        && ordinals::count(label.name(), label.stored_rows()).is_ok()
}

/// Encodes the label, unless this build has. Fails if two of its vertices have one id.
pub(super) async fn encoded(
    jobs: &Jobs<'_>,
    table: &Arc<BaseTable>,
    is_numbered: bool,
) -> Result<EncodedLabel> {
    let serves =
        |known: &&EncodedLabel| Arc::ptr_eq(&known.table, table) && (known.is_numbered || !is_numbered);
    if let Some(known) = jobs.encoded.lock().iter().find(serves) {
        return Ok(known.clone());
    }
    let held: u64 = jobs.encoded.lock().iter().map(|known| known.bytes).sum();
    let folder = jobs.scratch(held + building_bytes(table) / 3)?.to_string();
    let dimensions = table.model.fields_of(table.model.lattice.finest());
    let (mut files, blocks) = encode(jobs, table, &dimensions, is_numbered, Some(folder)).await?;
    files.sort_by_key(|file| file.block);
    if !files.iter().map(|file| file.block).eq([None].into_iter().chain((0..blocks).map(Some))) {
        return Err(Error::internal(format!("a block of `{}` was not encoded exactly once", table.name())));
    }
    let (profiles, bytes) = (files.remove(0).url, files.iter().map(|file| file.bytes).sum());
    let blocks = files.into_iter().map(|file| file.url).collect();
    let label = proto::Label { blocks, profiles, id_type: table.id_type().to_string() };
    let encoded = EncodedLabel { table: table.clone(), is_numbered, label, bytes };
    jobs.encoded.lock().push(encoded.clone());
    Ok(encoded)
}

/// Lets go of large tables of ids in memory, once every edge type is joined. A build that takes this one up and needs them
/// after all finds them missing, and starts over.
pub(super) async fn release(jobs: &Jobs<'_>) -> Result<()> {
    let is_large =
        |known: &mut EncodedLabel| known.bytes >= CACHED_BYTES && known.label.profiles.starts_with("memory:");
    let released = jobs.encoded.lock().extract_if(.., is_large).collect_vec();
    for url in released.iter().flat_map(|known| &known.label.blocks) {
        jobs.storage().delete(&parse_url(url)?).await?;
    }
    Ok(())
}

/// Fails if two vertices of a label have one id.
pub(super) async fn check_unique(jobs: &Jobs<'_>, label: &BaseTable) -> Result<()> {
    encode(jobs, label, &[], false, None).await.map(drop)
}

/// Gives the files, if there is a `folder` for them, and the number of blocks.
async fn encode(
    jobs: &Jobs<'_>,
    label: &BaseTable,
    dimensions: &[usize],
    numbered: bool,
    folder: Option<String>,
) -> Result<(Vec<Encoded>, u32)> {
    let (ids, memory) = (label.table.totals.rows, jobs.slots.memory);
    let blocks = blocks(jobs.slots, ids, building_bytes(label)) as u32;
    let (shift, tasks) = (blocks.trailing_zeros(), jobs.slots.tasks.min(blocks as usize));
    let ordinals = numbered.then(|| ordinals::count(label.name(), label.stored_rows())).transpose()?;
    let columns = [&label.model.keys, dimensions, numbered.then_some(ROW_NUMBER).as_slice()].concat();
    let rows = read_repeating(jobs, label, &columns).await?;
    let deal =
        DealVertices::new(proto::DealVertices { shift, addresses: addresses(tasks)?, memory, numbered });
    let parcels = shuffle(OperatorExec::plan(deal, rows, Vec::new()), tasks)?;
    let encode = proto::Encode { shift, id_type: label.id_type().to_string(), folder, memory, ordinals };
    let plan = OperatorExec::plan(Encode::new(encode, jobs.storage().clone()), parcels, Vec::new());
    jobs.stage(format!("indexing {}", label.name()), ids);
    let reports = jobs.run(format!("encode {}", label.name()).as_bytes(), plan, Cargo::Parcels).await;
    let reports = reports.map_err(|error| error.at(format!("[{}]", label.table.spec.heading())))?;
    match reports.fault {
        Some(fault) => Err(faults::explain(jobs, label, &fault).await),
        None => Ok((reports.encoded, blocks)),
    }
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
