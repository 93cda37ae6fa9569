//! Joins each edge to its two vertices, and adds the edges up into *finest cells*: groups by every dimension at once.
//!
//! If ann lives in Lyon and bob in Rome, two voice calls from ann to bob become the cell (Lyon, Rome, voice) with a
//! count of 2. Every view is later rolled up from such cells.
//!
//! This module brings the rows and the tables of ids together, and a [`Pass`] does the work. Tables that fit in memory
//! are loaded whole. Otherwise the edges come from `Deal`, sorted by the blocks of their sources, and are joined one
//! end after the other:
//!
//! 1. Load each block of the source's label in turn, and look up its edges. Sort those by the blocks of their targets.
//! 2. Load each block of the target's label in turn, look up its edges, and add them up.
//!
//! So a task reads a block at most twice and spills an edge at most twice, however many blocks there are.

use std::sync::Arc;

use arrow::array::{AsArray, UInt32Array};
use arrow::datatypes::{SchemaRef, UInt32Type};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use graphcube_error::Result;
use graphcube_kernels::encode::{Block, IdTable};
use graphcube_kernels::split::{Splitter, unpack};
use graphcube_kernels::wire::garbled;
use graphcube_proto::report::Kind;
use graphcube_proto::{self as proto, Fault, operator};
use graphcube_store::storage::Storage;
use itertools::Itertools;
use tokio_util::task::AbortOnDropHandle;

use super::ends::Ends;
use super::pass::{Meanings, Pass};
use super::rows::{End, Rows, recalls_ends};
use super::shuffle::Inbox;
use crate::plan::{Batches, Once, Operator, Output, Partition, message_schema};

pub struct Aggregate {
    message: proto::Aggregate,
    storage: Storage,
    /// Both per label.
    profiles: Once<Vec<Meanings>>,
    tables: Once<Vec<IdTable>>,
}

/// The next block is fetched while one is in use.
fn load_blocks(storage: &Storage, urls: Vec<String>) -> BoxStream<'static, Result<Block>> {
    let storage = storage.clone();
    let loads = futures::stream::iter(urls).map(move |url| {
        let storage = storage.clone();
        let load = async move { Block::from_bytes(storage.fetch(&url).await?.into()) };
        AbortOnDropHandle::new(tokio::spawn(load))
    });
    loads.buffered(2).map(|loaded| loaded?).boxed()
}

async fn load_tables(storage: Storage, labels: Vec<proto::Label>) -> Result<Vec<IdTable>> {
    let mut tables = Vec::new();
    for label in labels {
        tables.push(IdTable::of_blocks(load_blocks(&storage, label.blocks).try_collect().await?)?);
    }
    Ok(tables)
}

async fn load_profiles(storage: Storage, labels: Vec<proto::Label>) -> Result<Vec<Meanings>> {
    let storage = &storage;
    let load =
        |label: proto::Label| async move { Meanings::from_bytes(&storage.fetch(&label.profiles).await?) };
    futures::future::try_join_all(labels.into_iter().map(load)).await
}

impl Aggregate {
    pub fn new(message: proto::Aggregate, storage: Storage) -> Self {
        Self { message, storage, profiles: Once::default(), tables: Once::default() }
    }

    async fn aggregate(&self, input: Batches, output: &Output) -> Result<()> {
        let profiles =
            self.profiles.get(load_profiles(self.storage.clone(), self.message.labels.clone())).await?;
        let mut pass = Pass::new(&self.message, &self.storage, &profiles, output)?;
        let mut ends = self.message.ends.as_ref().map(|ends| Ends::new(ends, &self.storage));
        let fault = match self.message.dealt {
            true => self.join_in_blocks(input, &mut pass, output).await?,
            false => self.join_whole(input, &mut pass, ends.as_mut()).await?,
        };
        match (fault, ends) {
            (Some(fault), _) => output.report(Kind::Fault(fault)).await,
            (None, Some(ends)) => pass.finish(ends.finish().await?).await,
            (None, None) => pass.finish(Vec::new()).await,
        }
    }

    async fn join_whole(
        &self,
        mut input: Batches,
        pass: &mut Pass<'_>,
        mut ends: Option<&mut Ends<'_>>,
    ) -> Result<Option<Fault>> {
        let recalls = recalls_ends(&self.message);
        let labels = if recalls { Vec::new() } else { self.message.labels.clone() };
        let tables = self.tables.get(load_tables(self.storage.clone(), labels)).await?;
        let find = |rows: &Rows, end: End| tables[end.position].find(&rows.parts[end.part]);
        while let Some(batch) = input.try_next().await? {
            let mut rows = Rows::of(&self.message, batch)?;
            if let Some(ends) = &mut ends {
                let [source, target] = End::both(&self.message)?;
                let found = if recalls {
                    ends.recall(&rows).await?
                } else {
                    [find(&rows, source)?, find(&rows, target)?]
                };
                if !recalls {
                    ends.store(&rows, &found).await?;
                }
                rows.ordinals = found.map(|ordinals| Arc::new(UInt32Array::from(ordinals)) as _).into();
            }
            if let Some(fault) = pass.begin(&mut rows)? {
                return Ok(Some(fault));
            }
            for (turn, end) in End::all(&self.message).enumerate() {
                let numbers = match rows.ordinals.get(turn) {
                    Some(ordinals) => ordinals.as_primitive::<UInt32Type>().values().to_vec(),
                    None => find(&rows, end)?,
                };
                if let Some(fault) = pass.join(&mut rows, end, numbers)? {
                    return Ok(Some(fault));
                }
            }
            pass.add(rows).await?;
        }
        Ok(None)
    }

    /// The blocks that the edges in `inbox` need.
    fn blocks_for(&self, end: End, inbox: &Inbox) -> Result<BoxStream<'static, Result<Block>>> {
        let url = |tag: u64| end.label.blocks.get(tag as usize).cloned().ok_or_else(garbled);
        Ok(load_blocks(&self.storage, inbox.tags().into_iter().map(url).try_collect()?))
    }

    async fn join_in_blocks(
        &self,
        parcels: Batches,
        pass: &mut Pass<'_>,
        output: &Output,
    ) -> Result<Option<Fault>> {
        let (memory, [source, target]) = (self.message.memory as usize, End::both(&self.message)?);
        let mut by_source = Inbox::receive(parcels, memory / 8).await?;
        output.report(Kind::Shuffled(by_source.bytes)).await?;

        let (mut splitter, mut by_target) =
            (Splitter::new(1 << target.shift(), memory / 4), Inbox::new(memory / 8));
        let mut set_aside = |splitter: &mut Splitter| {
            splitter
                .drain()?
                .try_for_each(|piece| piece.and_then(|(block, piece)| by_target.keep(block.into(), &piece)))
        };
        let mut blocks = self.blocks_for(source, &by_source)?;
        for tag in by_source.tags() {
            let table = IdTable::of_blocks(vec![blocks.try_next().await?.ok_or_else(garbled)?])?;
            for kept in by_source.take(tag) {
                let mut rows = Rows::from_columns(&self.message, unpack(&by_source.open(kept)?)?)?;
                let numbers = table.find(&rows.parts[source.part])?;
                if let Some(fault) = pass.begin(&mut rows)?.or(pass.join(&mut rows, source, numbers)?) {
                    return Ok(Some(fault));
                }
                let parts = target.blocks_of(&rows)?;
                if splitter.push(rows.into_columns(), &parts) {
                    set_aside(&mut splitter)?;
                    tokio::task::yield_now().await;
                }
            }
        }
        set_aside(&mut splitter)?;
        drop((by_source, splitter));

        let mut blocks = self.blocks_for(target, &by_target)?;
        for tag in by_target.tags() {
            let table = IdTable::of_blocks(vec![blocks.try_next().await?.ok_or_else(garbled)?])?;
            for kept in by_target.take(tag) {
                let mut rows = Rows::from_columns(&self.message, unpack(&by_target.open(kept)?)?)?;
                let numbers = table.find(&rows.parts[target.part])?;
                if let Some(fault) = pass.join(&mut rows, target, numbers)? {
                    return Ok(Some(fault));
                }
                pass.add(rows).await?;
            }
        }
        Ok(None)
    }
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
        Output::stream(partition.metrics, |output| async move { self.aggregate(input, &output).await })
    }
}
