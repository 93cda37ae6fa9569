//! Shares out edges and vertices for a join whose vertex tables are too large for one task.
//!
//! Vertices are hashed by their ids into *blocks*. With ann in block 0 and bob in block 2, the edge ann→bob belongs
//! to the pair (0, 2). Each pair has a task, which gets the pair's edges and those two blocks, and so can join them
//! with no help. An edge is sent once, and a block to every task that needs it.
//!
//! The edges of a vertex with very many are spread over a whole row or column of pairs, which have different tasks.

use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::{concat_batches, take_arrays};
use arrow::datatypes::SchemaRef;
use futures::TryStreamExt;
use graphcube_error::Result;
use graphcube_kernels::encode::block_of;
use graphcube_kernels::wire::put_arrays;
use graphcube_proto::{self as proto, operator};
use itertools::Itertools;

use super::shuffle::{PARCEL_BYTES, parcel, parcel_schema, rows_by_part};
use crate::plan::{Batches, Operator, Output, Partition, required};

pub struct Deal(proto::Deal);

/// The tag of a pair of blocks of edges (input 0), or of a block of a vertex table.
pub(super) fn tag(input: u32, block: u32) -> u64 {
    u64::from(input) << 32 | u64::from(block)
}

impl Deal {
    pub fn new(message: proto::Deal) -> Self {
        Self(message)
    }

    fn address(&self, source: u32, target: u32) -> u64 {
        let (blocks, tasks) = (self.0.blocks as usize, self.0.addresses.len());
        let coprime = |stride: &usize| {
            (2..=tasks).all(|factor| !tasks.is_multiple_of(factor) || !stride.is_multiple_of(factor))
        };
        let stride = (blocks..).find(coprime).unwrap_or(blocks);
        self.0.addresses[(source as usize * stride + target as usize) % tasks]
    }

    /// The tasks that need the edges of a pair, or the vertices of a block.
    fn addresses(&self, part: u32) -> Vec<u64> {
        let proto::Deal { input, source, target, blocks, .. } = self.0;
        if input == 0 {
            return vec![self.address(part / blocks, part % blocks)];
        }
        let as_source = source.iter().flat_map(|_| (0..blocks).map(|other| self.address(part, other)));
        let as_target = target.iter().flat_map(|_| (0..blocks).map(|other| self.address(other, part)));
        as_source.chain(as_target).unique().collect()
    }

    async fn deal(&self, held: &[RecordBatch], output: &Output) -> Result<()> {
        let Some(first) = held.first() else { return Ok(()) };
        let rows = concat_batches(first.schema_ref(), held)?;
        let blocks = |column: Option<u32>| {
            required(column, "a column of ids").map(|ids| block_of(rows.column(ids as usize), self.0.blocks))
        };
        let mut parts = blocks(self.0.source.or(self.0.target))?;
        if self.0.input == 0 {
            parts
                .iter_mut()
                .zip(blocks(self.0.target)?)
                .for_each(|(part, target)| *part = *part * self.0.blocks + target);
        }
        for (members, part) in rows_by_part(&parts, self.0.blocks.pow(2) as usize).iter().zip(0..) {
            for members in members.chunks((PARCEL_BYTES / (32 * rows.num_columns())).max(1)) {
                let mut bytes = Vec::new();
                put_arrays(
                    &mut bytes,
                    &take_arrays(rows.columns(), &UInt32Array::from(members.to_vec()), None)?,
                )?;
                for address in self.addresses(part) {
                    output.metrics.add("bytes_sent", bytes.len());
                    output.send(parcel(address, tag(self.0.input, part), bytes.clone())?).await;
                }
            }
        }
        Ok(())
    }
}

impl Operator for Deal {
    fn name(&self) -> &'static str {
        "DealExec"
    }

    fn schema(&self) -> SchemaRef {
        parcel_schema()
    }

    fn to_proto(&self) -> Option<operator::Kind> {
        Some(operator::Kind::Deal(self.0.clone()))
    }

    fn run(self: Arc<Self>, mut input: Batches, partition: Partition) -> Batches {
        Output::stream(partition.metrics, |output| async move {
            // Rows gather until each pair's share is worth a parcel.
            let enough = (self.0.memory as usize / 16).min(self.0.blocks.pow(2) as usize * PARCEL_BYTES / 4);
            let (mut held, mut bytes) = (Vec::new(), 0);
            while let Some(batch) = input.try_next().await? {
                bytes += 16 * batch.num_rows() * batch.num_columns();
                held.push(batch);
                if bytes >= enough {
                    self.deal(&std::mem::take(&mut held), &output).await?;
                    bytes = 0;
                }
            }
            self.deal(&held, &output).await
        })
    }
}
