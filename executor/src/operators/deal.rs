//! Shares out edges for a join whose tables of ids are too large for one task.
//!
//! The tasks form a grid. Each row of it has some blocks of the source's label, and each column some of the target's.
//! An edge is sent once, to the task where the blocks of its ends cross:
//!
//! ```text
//!                    targets in blocks 0, 2    in blocks 1, 3
//! sources in 0, 2    task 0                    task 1
//! sources in 1, 3    task 2                    task 3
//! ```
//!
//! So a task reads only a part of each label, and the edges of a vertex with very many are spread over a whole row or
//! column. Edges are tagged with their source's block, which sorts them for the first half of the join.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use futures::TryStreamExt;
use graphcube_error::Result;
use graphcube_kernels::split::Splitter;
use graphcube_proto::{self as proto, operator};

use super::rows::{End, Rows};
use super::shuffle::{Outbox, parcel_schema};
use crate::plan::{Batches, Operator, Output, Partition, required};

pub struct Deal(proto::Deal);

impl Deal {
    pub fn new(message: proto::Deal) -> Self {
        Self(message)
    }

    async fn deal(&self, mut input: Batches, output: &Output) -> Result<()> {
        let join = required(self.0.join.as_ref(), "its join")?;
        let [source, target] = End::both(join)?;
        let (width, height) = (self.0.columns, self.0.addresses.len() as u32 / self.0.columns);
        let column_of: Vec<_> = (0..1 << target.shift()).map(|block: u32| block % width).collect();
        let mut splitter = Splitter::new((width as usize) << source.shift(), join.memory as usize / 4);
        let mut outbox = Outbox::new(&self.0.addresses, output);
        let mut next = input.try_next().await?;
        while let Some(batch) = next {
            let rows = Rows::of(join, batch)?;
            let mut parts = source.blocks_of(&rows)?;
            if width > 1 {
                for (part, block) in parts.iter_mut().zip(target.blocks_of(&rows)?) {
                    *part = *part * width + column_of[block as usize];
                }
            }
            let full = splitter.push(rows.into_columns(), &parts);
            next = input.try_next().await?;
            if full || next.is_none() {
                for piece in splitter.drain()? {
                    let (part, piece) = piece?;
                    let (block, column) = (part / width, part % width);
                    outbox.put((block % height * width + column) as usize, block.into(), &[&piece]).await?;
                }
            }
        }
        outbox.finish().await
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

    fn run(self: Arc<Self>, input: Batches, partition: Partition) -> Batches {
        Output::stream(partition.metrics, |output| async move { self.deal(input, &output).await })
    }
}
