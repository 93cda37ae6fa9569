//! Sends finest cells to the tasks that will roll them up.
//!
//! The cuboids to compute come in *batches*, each a tree below one *root*. A *bag* is the batches that share one
//! reading of the finest cells. For each root of a bag, this operator drops the dimensions that the root lacks, adds
//! up what it can, and sends each *slice* (a range of keys) to its task. For the root (src_city, kind), the finest
//! cell (Lyon, Rome, voice) goes out as (Lyon, voice).
//!
//! A finest cell is keyed by three profile numbers. What each profile contributes to a key of all the roots' columns
//! is worked out once, and each root's key is cut from that. So a cell takes three look-ups, however many dimensions
//! and roots there are.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use futures::{StreamExt, TryStreamExt};
use graphcube_error::{Error, Result};
use graphcube_kernels::cells::{Cells, Combiner, Layout, Repack, bits_for, parts_of};
use graphcube_kernels::encode::{Dictionaries, Dictionary, Legend};
use graphcube_kernels::wire::Reader;
use graphcube_planner::measure::StateKind;
use graphcube_proto::{self as proto, Bag, Batch, Run, operator};
use graphcube_store::storage::Storage;
use itertools::Itertools;

use super::shuffle::{PARCEL_BYTES, parcel, parcel_schema, rows_by_part};
use crate::plan::{Batches, Once, Operator, Output, Partition, messages, required};

pub struct Scatter {
    bag: Bag,
    addresses: Vec<u64>,
    storage: Storage,
    dictionaries: Once<Vec<Dictionary>>,
}

pub(super) async fn load_dictionaries(
    storage: Storage,
    wanted: Vec<proto::Dictionary>,
) -> Result<Vec<Dictionary>> {
    let storage = &storage;
    let load = |url: String| async move { Dictionary::from_bytes(&storage.fetch(&url).await?) };
    futures::future::try_join_all(wanted.into_iter().map(|dictionary| load(dictionary.url))).await
}

/// The key that has every column of some root.
struct WholeKey {
    /// Positions among the bag's dictionaries. The first root's lead, in its order.
    columns: Vec<u32>,
    layout: Layout,
    /// Per word of the key and part of the current legend, what each profile contributes.
    contributions: Vec<Vec<Vec<u64>>>,
}

fn layout(columns: &[u32], dictionaries: &[Dictionary]) -> Layout {
    Layout::new(
        &columns.iter().map(|column| bits_for(dictionaries[*column as usize].values.len())).collect_vec(),
    )
}

impl WholeKey {
    fn new(bag: &Bag, dictionaries: &[Dictionary]) -> Self {
        let columns =
            bag.batches.iter().flat_map(|batch| &batch.steps[0].key).copied().unique().collect_vec();
        Self { layout: layout(&columns, dictionaries), columns, contributions: Vec::new() }
    }

    fn read_legend(&mut self, bag: &Bag, legend: &Legend) -> Result<()> {
        let fields = self.columns.iter().map(|column| bag.dictionaries[*column as usize].field).collect_vec();
        let known =
            legend.tables.iter().flat_map(|table| &table.columns).map(|column| column.field).collect_vec();
        if !fields.iter().all(|field| known.contains(field)) {
            return Err(Error::internal(
                "cells lack a dimension of a cuboid that is to be rolled up from them",
            ));
        }
        self.contributions = vec![Vec::new(); self.layout.words];
        for table in &legend.tables {
            // A part contributes nothing to the fields of the others.
            let codes = fields.iter().map(|field| {
                table
                    .columns
                    .iter()
                    .find(|column| column.field == *field)
                    .map_or(&[][..], |column| &column.codes)
            });
            let words = self.layout.pack(table.profiles, &codes.collect_vec());
            self.contributions.iter_mut().zip(words).for_each(|(parts, word)| parts.push(word));
        }
        Ok(())
    }

    fn keys(&self, profiles: &[Vec<u32>]) -> Vec<Vec<u64>> {
        let word = |parts: &Vec<Vec<u64>>| {
            let mut keys = profiles[0].iter().map(|profile| parts[0][*profile as usize]).collect_vec();
            for (part, profiles) in parts.iter().zip(profiles).skip(1) {
                keys.iter_mut().zip(profiles).for_each(|(key, profile)| *key |= part[*profile as usize]);
            }
            keys
        };
        self.contributions.iter().map(word).collect()
    }
}

struct Root<'a> {
    number: u32,
    batch: &'a Batch,
    from_whole: Repack,
    /// Per word, the first key of each slice but the first.
    starts: Vec<Vec<u64>>,
    combiner: Combiner,
}

impl<'a> Root<'a> {
    fn new(
        bag: &'a Bag,
        number: u32,
        cells: u64,
        whole: &WholeKey,
        dictionaries: &[Dictionary],
    ) -> Result<Self> {
        let batch = &bag.batches[number as usize];
        let (key, later) = (&batch.steps[0].key, &batch.slices[1..]);
        let leading = 0..later.first().map_or(0, |slice| slice.start.len());
        let codes =
            leading.map(|field| later.iter().map(|slice| slice.start[field]).collect_vec()).collect_vec();
        let starts =
            layout(key, dictionaries).pack(later.len(), &codes.iter().map(Vec::as_slice).collect_vec());
        let kept = key.iter().map(|column| whole.columns.iter().position(|other| other == column));
        let from_whole =
            Repack::new(&whole.layout, &required(kept.collect::<Option<Vec<_>>>(), "a column of a root")?);
        let combiner = Combiner::new(bag.memory as usize / 2 / bag.batches.len()).expecting(cells);
        Ok(Self { number, batch, from_whole, starts, combiner })
    }

    fn slices_of(&self, cells: &Cells) -> Vec<u32> {
        if let ([starts], [keys]) = (&self.starts[..], &cells.keys[..]) {
            return parts_of(keys, starts);
        }
        let slices = (0..self.starts[0].len()).collect_vec();
        let reached = |slice: usize, cell: usize| {
            self.starts.iter().map(|w| w[slice]).le(cells.keys.iter().map(|w| w[cell]))
        };
        (0..cells.len()).map(|cell| slices.partition_point(|slice| reached(*slice, cell)) as u32).collect()
    }

    /// The slice that has all the `cells`, as it does where they are those of one day.
    fn only_slice(&self, cells: &Cells) -> Option<usize> {
        let ([starts], [keys]) = (&self.starts[..], &cells.keys[..]) else { return None };
        let slice = starts.partition_point(|start| Some(start) <= keys.first());
        let least = slice.checked_sub(1).map_or(0, |before| starts[before]);
        let end = starts.get(slice).copied().unwrap_or(u64::MAX);
        keys.iter().all(|key| (least..end).contains(key)).then_some(slice)
    }

    async fn send(&self, cells: &Cells, addresses: &[u64], output: &Output) -> Result<()> {
        let per_parcel = (PARCEL_BYTES * cells.len() / cells.bytes().max(1)).max(1);
        let parcel_of = |slice: usize, cells: &Cells| {
            let mut bytes = Vec::with_capacity(cells.bytes() / 2);
            cells.pack(&mut bytes);
            output.metrics.add("cells_sent", cells.len());
            output.metrics.add("bytes_sent", bytes.len());
            let task = self.batch.slices[slice].task as usize;
            parcel(addresses[task], u64::from(self.number) << 32 | slice as u64, bytes)
        };
        if let Some(slice) = self.only_slice(cells).filter(|_| cells.len() <= 2 * per_parcel) {
            output.send(parcel_of(slice, cells)?).await;
            return Ok(());
        }
        for (slice, rows) in rows_by_part(&self.slices_of(cells), self.batch.slices.len()).iter().enumerate()
        {
            for rows in rows.chunks(per_parcel) {
                output.send(parcel_of(slice, &cells.take(rows))?).await;
            }
        }
        Ok(())
    }
}

impl Scatter {
    pub fn new(message: proto::Scatter, storage: Storage) -> Result<Self> {
        Ok(Self {
            bag: required(message.bag, "its bag")?,
            addresses: message.addresses,
            storage,
            dictionaries: Once::default(),
        })
    }

    async fn scatter(&self, runs: Batches, output: &Output) -> Result<()> {
        let bag = &self.bag;
        let dictionaries =
            self.dictionaries.get(load_dictionaries(self.storage.clone(), bag.dictionaries.clone())).await?;
        let runs: Vec<Run> = messages(runs).try_collect().await?;
        let cells = runs.iter().map(|run| run.cells).sum();
        let mut whole = WholeKey::new(bag, &dictionaries);
        let mut roots = (0..bag.batches.len() as u32)
            .map(|number| Root::new(bag, number, cells, &whole, &dictionaries))
            .collect::<Result<Vec<_>>>()?;
        let mut codes =
            Dictionaries::finished(bag.dictionaries.iter().map(|d| d.field).zip(dictionaries.iter()))?;
        let (mut legend_url, mut widths) = (String::new(), Vec::new());

        let storage = self.storage.clone();
        let fetched = futures::stream::iter(runs).map(move |run| {
            let storage = storage.clone();
            async move { Ok::<_, Error>((storage.fetch(&run.url).await?, run)) }
        });
        let mut fetched = fetched.buffered(2).boxed();
        while let Some((bytes, run)) = fetched.try_next().await? {
            if run.legend != legend_url {
                let mut legend = Legend::from_bytes(&self.storage.fetch(&run.legend).await?)?;
                codes.translate(&mut legend)?;
                whole.read_legend(bag, &legend)?;
                (legend_url, widths) = (run.legend, legend.widths);
            }
            let mut reader = Reader(&bytes);
            while !reader.is_empty() {
                let mut cells = Cells::unpack(&mut reader)?;
                output.metrics.add("cells_read", cells.len());
                for (states, state) in cells
                    .states
                    .iter_mut()
                    .zip(&bag.states)
                    .filter(|(_, state)| state.kind == StateKind::Sum.name())
                {
                    if state.wide { states.widen() } else { states.narrow() }
                }
                let keys = whole.keys(&Legend::profiles(&widths, &cells.keys));
                for root in &mut roots {
                    cells.keys = root.from_whole.apply(&keys);
                    if let Some(ready) = root.combiner.push(&cells) {
                        root.send(&ready, &self.addresses, output).await?;
                    }
                }
            }
            tokio::task::yield_now().await;
        }
        for mut root in roots {
            for rest in std::mem::replace(&mut root.combiner, Combiner::new(0)).finish() {
                root.send(&rest, &self.addresses, output).await?;
            }
        }
        Ok(())
    }
}

impl Operator for Scatter {
    fn name(&self) -> &'static str {
        "ScatterExec"
    }

    fn schema(&self) -> SchemaRef {
        parcel_schema()
    }

    fn to_proto(&self) -> Option<operator::Kind> {
        Some(operator::Kind::Scatter(proto::Scatter {
            bag: Some(self.bag.clone()),
            addresses: self.addresses.clone(),
        }))
    }

    fn run(self: Arc<Self>, input: Batches, partition: Partition) -> Batches {
        Output::stream(partition.metrics, |output| async move { self.scatter(input, &output).await })
    }
}
