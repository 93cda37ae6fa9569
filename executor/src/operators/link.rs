//! Stores the links of an edge type, so that patterns need not look up its ids again.
//!
//! Its input has three ordinals for each edge: of its source, of its target, and its own. It sorts as many edges as fit
//! its memory, by each end in turn, and writes a file for each order.

use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::{SchemaRef, UInt64Type};
use futures::TryStreamExt;
use graphcube_error::Result;
use graphcube_kernels::matching::links::{MOST_EDGES, pack};
use graphcube_proto::report::Kind;
use graphcube_proto::{self as proto, operator};
use graphcube_store::spool::Saved;
use graphcube_store::storage::{Storage, child, parse_url};

use crate::plan::{Batches, Operator, Output, Partition, message_schema, unique};

/// For each edge, while it is sorted and packed.
const EDGE_BYTES: u64 = 48;

pub struct Link {
    message: proto::Link,
    storage: Storage,
}

impl Link {
    pub fn new(message: proto::Link, storage: Storage) -> Self {
        Self { message, storage }
    }

    async fn save(&self, edges: Arc<[Vec<u32>; 3]>, end: usize) -> Result<proto::LinkFile> {
        let packed = tokio::spawn(async move { pack(&edges[end], &edges[1 - end], &edges[2]) }).await?;
        let url = child(&parse_url(&self.message.folder)?, &format!("links-{}", unique()));
        let Saved { url, size, checksum, parts } = self.storage.save(url, packed.bytes.into()).await?;
        Ok(proto::LinkFile {
            file: Some(proto::Pin { url: url.to_string(), size, mark: None, parts: parts.0.to_string() }),
            checksum,
            pieces: packed.pieces,
            squares: packed.degrees.squares,
            most: packed.degrees.most,
        })
    }

    async fn link(&self, mut input: Batches, output: &Output) -> Result<()> {
        let (most, mut edges) =
            (((self.message.memory / EDGE_BYTES) as usize).min(MOST_EDGES / 2), <[Vec<u32>; 3]>::default());
        loop {
            let next = input.try_next().await?;
            for (all, more) in edges.iter_mut().zip(next.iter().flat_map(|batch| batch.columns())) {
                all.reserve((self.message.rows as usize).min(most).saturating_sub(all.len()));
                all.extend(more.as_primitive::<UInt64Type>().values().iter().map(|ordinal| *ordinal as u32));
            }
            let rows = edges[0].len();
            if rows > most || (next.is_none() && rows > 0) {
                let edges = Arc::new(std::mem::take(&mut edges));
                let by_end =
                    futures::future::try_join_all([0, 1].map(|end| self.save(edges.clone(), end))).await?;
                let links = proto::Links { by_end, rows: rows as u64, first: self.message.part };
                output.report(Kind::Linked(links)).await?;
                output.report(Kind::Progress(rows as u64)).await?;
            }
            if next.is_none() {
                return Ok(());
            }
        }
    }
}

impl Operator for Link {
    fn name(&self) -> &'static str {
        "LinkExec"
    }

    fn schema(&self) -> SchemaRef {
        message_schema()
    }

    fn to_proto(&self) -> Option<operator::Kind> {
        Some(operator::Kind::Link(self.message.clone()))
    }

    fn run(self: Arc<Self>, input: Batches, partition: Partition) -> Batches {
        Output::stream(partition.metrics, |output| async move { self.link(input, &output).await })
    }
}
