//! Moves packed bytes from task to task through an ordinary hash repartition, which Ballista makes a shuffle.
//!
//! A *parcel* is one row that holds many cells or edges. Its *address* says which task gets it, and its *tag* what it
//! belongs to, such as a slice. DataFusion can only send a row where its hash leads. So to reach task 3 we try
//! numbers until one hashes there, and use that as the address.
//!
//! The receiver's `Inbox` sorts parcels by tag, and keeps them on disk once they outgrow its memory.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::sync::Arc;

use arrow::array::{AsArray, LargeBinaryArray, RecordBatch, UInt64Array};
use arrow::buffer::{Buffer, OffsetBuffer};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt64Type};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::Partitioning;
use datafusion::physical_plan::metrics::Time;
use datafusion::physical_plan::repartition::{BatchPartitioner, RepartitionExec};
use futures::TryStreamExt;
use graphcube_error::{Error, Result};

use crate::plan::{Batches, Plan};

/// Parcels stay well below the size of a gRPC message.
pub(super) const PARCEL_BYTES: usize = 2 << 20;

pub(super) fn parcel_schema() -> SchemaRef {
    let field = |name, data_type| Field::new(name, data_type, false);
    Arc::new(Schema::new(vec![
        field("address", DataType::UInt64),
        field("tag", DataType::UInt64),
        field("bytes", DataType::LargeBinary),
    ]))
}

pub(super) fn parcel(address: u64, tag: u64, bytes: Vec<u8>) -> Result<RecordBatch> {
    let bytes =
        LargeBinaryArray::new(OffsetBuffer::from_lengths([bytes.len()]), Buffer::from_vec(bytes), None);
    let [address, tag] = [address, tag].map(|value| Arc::new(UInt64Array::from(vec![value])));
    Ok(RecordBatch::try_new(parcel_schema(), vec![address, tag, Arc::new(bytes)])?)
}

fn by_address(tasks: usize) -> Partitioning {
    Partitioning::Hash(vec![Arc::new(Column::new("address", 0))], tasks)
}

/// Per task, an address that [`shuffle`] delivers to it.
pub fn addresses(tasks: usize) -> Result<Vec<u64>> {
    let candidates = UInt64Array::from_iter_values(0..64 * tasks as u64);
    let mut addresses = vec![None; tasks];
    let mut partitioner = BatchPartitioner::try_new(by_address(tasks), Time::new(), 0, 1)?;
    partitioner.partition(
        RecordBatch::try_from_iter([("address", Arc::new(candidates) as _)])?,
        |task, delivered| {
            addresses[task] = Some(delivered.column(0).as_primitive::<UInt64Type>().value(0));
            Ok(())
        },
    )?;
    addresses.into_iter().collect::<Option<_>>().ok_or_else(|| Error::internal("no address leads to a task"))
}

/// Run it with a batch size of one, or DataFusion holds back thousands of parcels to fill a batch.
pub fn shuffle(parcels: Plan, tasks: usize) -> Result<Plan> {
    Ok(Arc::new(RepartitionExec::try_new(parcels, by_address(tasks))?))
}

enum Kept {
    Memory(Vec<u8>),
    Disk { offset: u64, length: usize },
}

/// The parcels that one task was sent.
#[derive(Default)]
pub(super) struct Inbox {
    parcels: BTreeMap<u64, Vec<Kept>>,
    spill: Option<File>,
    pub bytes: u64,
}

fn spill_failed(error: std::io::Error) -> Error {
    Error::Unavailable(format!(
        "cannot spill to {}: {error}; set TMPDIR, or raise --memory",
        std::env::temp_dir().display()
    ))
}

impl Inbox {
    pub async fn receive(mut parcels: Batches, mut memory: usize) -> Result<Self> {
        let mut inbox = Self::default();
        while let Some(batch) = parcels.try_next().await? {
            let tags = batch.column(1).as_primitive::<UInt64Type>().values();
            for (tag, bytes) in tags.iter().zip(batch.column(2).as_binary::<i64>().iter().flatten()) {
                let kept = if bytes.len() <= memory {
                    Kept::Memory(bytes.to_vec())
                } else {
                    inbox.spill(bytes).map_err(spill_failed)?
                };
                memory = memory.saturating_sub(bytes.len());
                inbox.bytes += bytes.len() as u64;
                inbox.parcels.entry(*tag).or_default().push(kept);
            }
        }
        Ok(inbox)
    }

    fn spill(&mut self, bytes: &[u8]) -> std::io::Result<Kept> {
        let file = match &mut self.spill {
            Some(file) => file,
            None => self.spill.insert(tempfile::tempfile()?),
        };
        let offset = file.stream_position()?;
        file.write_all(bytes)?;
        Ok(Kept::Disk { offset, length: bytes.len() })
    }

    /// In order.
    pub fn tags(&self) -> Vec<u64> {
        self.parcels.keys().copied().collect()
    }

    /// The contents of the parcels with this tag, read one at a time.
    pub fn read(&self, tag: u64) -> impl Iterator<Item = Result<std::borrow::Cow<'_, [u8]>>> {
        self.parcels.get(&tag).into_iter().flatten().map(|kept| match (kept, self.spill.as_ref()) {
            (Kept::Memory(bytes), _) => Ok(bytes.into()),
            (Kept::Disk { offset, length }, Some(mut file)) => {
                let mut bytes = vec![0; *length];
                file.seek(SeekFrom::Start(*offset))
                    .and_then(|_| file.read_exact(&mut bytes))
                    .map_err(spill_failed)?;
                Ok(bytes.into())
            }
            (Kept::Disk { .. }, None) => Err(Error::internal("a parcel was spilled to no file")),
        })
    }

    pub fn discard(&mut self, tag: u64) {
        self.parcels.remove(&tag);
    }
}

/// The rows of each of `parts` parts, given the part of each row.
pub(super) fn rows_by_part(part_of_row: &[u32], parts: usize) -> Vec<Vec<u32>> {
    let mut sizes = vec![0; parts];
    part_of_row.iter().for_each(|part| sizes[*part as usize] += 1);
    let mut rows: Vec<_> = sizes.into_iter().map(Vec::with_capacity).collect();
    part_of_row.iter().zip(0..).for_each(|(part, row)| rows[*part as usize].push(row));
    rows
}
