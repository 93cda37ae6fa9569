//! Moves packed bytes from task to task through an ordinary hash repartition, which Ballista makes a shuffle.
//!
//! A *parcel* is one row that holds many cells or edges. Its *address* says which task gets it, and its *tag* what it
//! belongs to, such as a slice. DataFusion can only send a row where its hash leads. So to reach task 3 we try
//! numbers until one hashes there, and use that as the address.
//!
//! A sender's `Outbox` bundles small parcels, so that their cost does not grow with the number of tags. The receiver's
//! `Inbox` sorts parcels by tag, and keeps them on disk once they outgrow its memory.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufWriter, Read, Seek, SeekFrom, Write};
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
use graphcube_kernels::wire::{Reader, put_number};

use crate::plan::{Batches, Output, Plan};

/// Parcels stay well below the size of a gRPC message.
pub(super) const PARCEL_BYTES: usize = 2 << 20;

/// The tag of a parcel that holds others, each after its own tag and length.
const BUNDLE: u64 = u64::MAX;
const BUNDLE_BYTES: usize = 256 << 10;

pub fn parcel_schema() -> SchemaRef {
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

/// Bundles the parcels of one sender.
pub(super) struct Outbox<'a> {
    addresses: &'a [u64],
    output: &'a Output,
    /// Per task.
    bundles: Vec<Vec<u8>>,
}

impl<'a> Outbox<'a> {
    pub fn new(addresses: &'a [u64], output: &'a Output) -> Self {
        Self { addresses, output, bundles: vec![Vec::new(); addresses.len()] }
    }

    /// The parcel is all of `pieces`, one after the other.
    pub async fn put(&mut self, task: usize, tag: u64, pieces: &[&[u8]]) -> Result<()> {
        let (bundle, length) =
            (&mut self.bundles[task], pieces.iter().map(|piece| piece.len()).sum::<usize>());
        [tag, length as u64].into_iter().for_each(|number| put_number(bundle, number));
        pieces.iter().for_each(|piece| bundle.extend_from_slice(piece));
        self.output.metrics.add("bytes_sent", length);
        if bundle.len() >= BUNDLE_BYTES.min(8 * PARCEL_BYTES / self.addresses.len()) {
            self.send(task).await?;
        }
        Ok(())
    }

    async fn send(&mut self, task: usize) -> Result<()> {
        let bundle = std::mem::take(&mut self.bundles[task]);
        if !bundle.is_empty() {
            self.output.send(parcel(self.addresses[task], BUNDLE, bundle)?).await;
        }
        Ok(())
    }

    pub async fn finish(mut self) -> Result<()> {
        for task in 0..self.bundles.len() {
            self.send(task).await?;
        }
        Ok(())
    }
}

/// A parcel in an [`Inbox`].
#[derive(Clone)]
pub(super) enum Kept {
    Memory(Box<[u8]>),
    Disk { offset: u64, length: u32 },
}

/// The parcels that one task was sent, or has set aside.
#[derive(Default)]
pub(super) struct Inbox {
    parcels: BTreeMap<u64, Vec<Kept>>,
    /// What is left of it.
    memory: usize,
    spill: Option<BufWriter<File>>,
    spilled: u64,
    pub bytes: u64,
}

fn spill_failed(error: std::io::Error) -> Error {
    Error::Unavailable(format!(
        "cannot spill to {}: {error}; set --work-dir, or raise --memory",
        std::env::temp_dir().display()
    ))
}

impl Inbox {
    pub fn new(memory: usize) -> Self {
        Self { memory, ..Self::default() }
    }

    pub async fn receive(mut parcels: Batches, memory: usize) -> Result<Self> {
        let mut inbox = Self::new(memory);
        while let Some(batch) = parcels.try_next().await? {
            let tags = batch.column(1).as_primitive::<UInt64Type>().values();
            for (tag, bytes) in tags.iter().zip(batch.column(2).as_binary::<i64>().iter().flatten()) {
                if *tag != BUNDLE {
                    inbox.keep(*tag, bytes)?;
                    continue;
                }
                let mut bundle = Reader(bytes);
                while !bundle.is_empty() {
                    inbox.keep(bundle.number()?, bundle.bytes()?)?;
                }
            }
        }
        Ok(inbox)
    }

    pub fn keep(&mut self, tag: u64, bytes: &[u8]) -> Result<()> {
        let kept = match bytes.len() <= self.memory {
            true => Kept::Memory(bytes.into()),
            false => self.spill(bytes).map_err(spill_failed)?,
        };
        self.memory = self.memory.saturating_sub(bytes.len());
        self.bytes += bytes.len() as u64;
        self.parcels.entry(tag).or_default().push(kept);
        Ok(())
    }

    fn spill(&mut self, bytes: &[u8]) -> std::io::Result<Kept> {
        let file = match &mut self.spill {
            Some(file) => file,
            None => {
                // It has no name once it is open, and is written at its end wherever it was last read.
                let file = tempfile::Builder::new().append(true).tempfile()?.into_file();
                self.spill.insert(BufWriter::with_capacity(2 * BUNDLE_BYTES, file))
            }
        };
        file.write_all(bytes)?;
        let kept = Kept::Disk {
            offset: self.spilled,
            length: bytes.len().try_into().map_err(std::io::Error::other)?,
        };
        self.spilled += bytes.len() as u64;
        Ok(kept)
    }

    /// In order.
    pub fn tags(&self) -> Vec<u64> {
        self.parcels.keys().copied().collect()
    }

    /// Removes the parcels with this tag, to be opened one at a time.
    pub fn take(&mut self, tag: u64) -> Vec<Kept> {
        self.parcels.remove(&tag).unwrap_or_default()
    }

    pub fn open(&mut self, kept: Kept) -> Result<Vec<u8>> {
        match (kept, &mut self.spill) {
            (Kept::Memory(bytes), _) => Ok(bytes.into()),
            (Kept::Disk { offset, length }, Some(file)) => {
                let mut bytes = vec![0; length as usize];
                let read =
                    file.seek(SeekFrom::Start(offset)).and_then(|_| file.get_mut().read_exact(&mut bytes));
                read.map(|()| bytes).map_err(spill_failed)
            }
            (Kept::Disk { .. }, None) => Err(Error::internal("a parcel was spilled to no file")),
        }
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
