//! Joins each edge to its two vertices, and adds the edges up into *finest cells*: groups by every dimension at once.
//!
//! If ann lives in Lyon and bob in Rome, two voice calls from ann to bob become the cell (Lyon, Rome, voice) with a
//! count of 2. Every view is later rolled up from such cells.
//!
//! This module brings the rows and the vertex tables together, and a [`Pass`] does the work. Vertex tables that fit
//! in memory are loaded whole. Larger ones arrive from `Deal` in blocks, and there is a pass for each pair of blocks.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use futures::{Stream, TryStreamExt};
use graphcube_error::{Error, Result};
use graphcube_kernels::wire::Reader;
use graphcube_proto::report::Kind;
use graphcube_proto::{self as proto, fault, operator};
use graphcube_store::storage::Storage;
use itertools::Itertools;

use super::deal::tag;
use super::pass::{Pass, fault};
use super::shuffle::Inbox;
use super::vertices::{Repeated, VertexLoader, Vertices};
use crate::plan::{Batches, Once, Operator, Output, Partition, message_schema};

const ROWS_PER_REPORT: u64 = 1 << 20;

pub struct Aggregate {
    message: proto::Aggregate,
    storage: Storage,
    vertices: Once<Vec<Result<Vertices, Repeated>>>,
}

impl Aggregate {
    pub fn new(message: proto::Aggregate, storage: Storage) -> Self {
        Self { message, storage, vertices: Once::default() }
    }

    /// Per end, the position of its vertex table.
    fn tables(&self) -> impl Iterator<Item = u32> {
        self.message.parts.iter().filter_map(|part| part.probe).map(|probe| probe.vertices)
    }

    async fn load(partition: Partition) -> Result<Vec<Result<Vertices, Repeated>>> {
        let mut tables = Vec::new();
        for (schema, mut stream) in partition.whole_inputs()? {
            let mut loader = VertexLoader::default();
            // So that a label with no vertices still has its types.
            loader.add(RecordBatch::new_empty(schema).columns())?;
            while let Some(batch) = stream.try_next().await? {
                loader.add(batch.columns())?;
            }
            tables.push(loader.finish()?);
        }
        Ok(tables)
    }

    /// Returns false after a fault.
    async fn pass(
        &self,
        rows: impl Stream<Item = Result<RecordBatch>>,
        ends: Vec<&Result<Vertices, Repeated>>,
        output: &Output,
    ) -> Result<bool> {
        if let Some((part, Err(Repeated(id)))) = ends.iter().find_position(|end| end.is_err()) {
            return output
                .report(Kind::Fault(fault(fault::Kind::RepeatedId, part + 1, Some(id.clone()))))
                .await
                .map(|()| false);
        }
        let ends = ends.into_iter().flatten().collect_vec();
        let mut rows = std::pin::pin!(rows);
        let mut next = rows.try_next().await?;
        let Some(first) = &next else { return Ok(true) };
        let (mut pass, mut unreported) = (Pass::new(&self.message, &self.storage, &ends, first)?, 0);
        while let Some(batch) = next {
            unreported += batch.num_rows() as u64;
            if let Some(fault) = pass.add(batch).await? {
                return output.report(Kind::Fault(fault)).await.map(|()| false);
            }
            next = rows.try_next().await?;
            if unreported >= ROWS_PER_REPORT || next.is_none() {
                output.report(Kind::Progress(std::mem::take(&mut unreported))).await?;
            }
        }
        output.report(Kind::Aggregated(pass.finish().await?)).await.map(|()| true)
    }

    async fn pair_by_pair(&self, parcels: Batches, output: &Output) -> Result<()> {
        let mut inbox = Inbox::receive(parcels, self.message.memory as usize / 8).await?;
        output.report(Kind::Shuffled(inbox.bytes)).await?;
        let blocks = self.message.blocks;
        // Pairs come in order, so the source's block stays for a whole row of them.
        let mut loaded: Vec<(u64, Result<Vertices, Repeated>)> = Vec::new();
        // The tags of edges are their pairs. Those of vertices are larger, with their table in the high half.
        for pair in inbox.tags().into_iter().filter_map(|tag| u32::try_from(tag).ok()) {
            let tags = self
                .tables()
                .zip([pair / blocks, pair % blocks])
                .map(|(table, block)| tag(table + 1, block))
                .collect_vec();
            loaded.retain(|(tag, _)| tags.contains(tag));
            for &tag in &tags {
                if loaded.iter().all(|(other, _)| *other != tag) {
                    let mut loader = VertexLoader::default();
                    inbox.read(tag).try_for_each(|parcel| loader.add(&Reader(&parcel?).arrays()?))?;
                    loaded.push((tag, loader.finish()?));
                }
            }
            let end = |tag: &u64| loaded.iter().find(|(other, _)| other == tag).map(|(_, end)| end);
            let ends = tags
                .iter()
                .map(end)
                .collect::<Option<Vec<_>>>()
                .ok_or_else(|| Error::internal("a block was not loaded"))?;
            let rows = Box::new(inbox.read(pair.into()).map(edges)) as Box<dyn Iterator<Item = _> + Send>;
            if !self.pass(futures::stream::iter(rows), ends, output).await? {
                break;
            }
            inbox.discard(pair.into());
            tokio::task::yield_now().await;
        }
        Ok(())
    }
}

fn edges(parcel: Result<std::borrow::Cow<'_, [u8]>>) -> Result<RecordBatch> {
    Ok(RecordBatch::try_from_iter(Reader(&parcel?).arrays()?.into_iter().map(|array| ("", array)))?)
}

impl Operator for Aggregate {
    fn name(&self) -> &'static str {
        "FinestCellsExec"
    }

    fn schema(&self) -> SchemaRef {
        message_schema()
    }

    fn to_proto(&self) -> Option<operator::Kind> {
        Some(operator::Kind::Aggregate(self.message.clone()))
    }

    fn run(self: Arc<Self>, input: Batches, partition: Partition) -> Batches {
        Output::stream(partition.metrics.clone(), |output| async move {
            if self.message.blocks > 0 {
                return self.pair_by_pair(input, &output).await;
            }
            let vertices = self.vertices.get(Self::load(partition)).await?;
            let ends = self.tables().map(|table| &vertices[table as usize]).collect();
            self.pass(input, ends, &output).await.map(drop)
        })
    }
}
