//! Encodes a label: from its rows to the table that leads from an id to a profile. A build does so once for each label.
//!
//! The rows (ann, Lyon), (bob, Rome) and (eve, Lyon) become the look-up ann → 0, bob → 1, eve → 0, and the profiles 0
//! = Lyon, 1 = Rome.
//!
//! ```text
//! Scan(vertices) ─► DealVertices ─► shuffle ─► Encode ─► a file per block, and one of the profiles
//! ```
//!
//! [`DealVertices`] sends each id to the task of its block, with a profile in the sender's own numbering. It also
//! sends every task the values behind those numbers. Each task of [`Encode`] reads all such lists in the same order,
//! and so arrives at the same numbers for the whole label. It then builds its blocks, which finds any repeated id.
//!
//! In a *numbered* label, ids lead to ordinals: ann → 0, bob → 1, eve → 2. The profile of each ordinal is then one more
//! array, `[0, 1, 0]`, which the first task puts together.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, UInt32Array, new_empty_array};
use arrow::compute::{cast, concat, take};
use arrow::datatypes::{DataType, SchemaRef, UInt32Type, UInt64Type};
use bytes::Bytes;
use futures::TryStreamExt;
use graphcube_error::{Error, Result};
use graphcube_kernels::encode::{Block, Keys, Profiler, Repeated};
use graphcube_kernels::split::{Splitter, unpack};
use graphcube_kernels::wire::{Reader, garbled, put_arrays, put_integers, put_number};
use graphcube_proto::report::Kind;
use graphcube_proto::{self as proto, fault, operator};
use graphcube_store::storage::{Storage, child, parse_url};
use itertools::Itertools;

use super::pass::fault;
use super::shuffle::{Inbox, Outbox, parcel_schema};
use crate::plan::{Batches, Operator, Output, Partition, message_schema, unique};

/// The tag of a list of profiles. That of vertices is their block.
const PROFILES: u64 = 1 << 32;
/// That of some ordinals with their profiles.
const CODES: u64 = PROFILES + 1;

/// Its input has the id first, then the dimensions, and last the ordinal if the label is numbered.
pub struct DealVertices(proto::DealVertices);

impl DealVertices {
    pub fn new(message: proto::DealVertices) -> Self {
        Self(message)
    }

    async fn deal(&self, mut input: Batches, output: &Output) -> Result<()> {
        let (blocks, tasks) = (1 << self.0.shift, self.0.addresses.len());
        let mut outbox = Outbox::new(&self.0.addresses, output);
        // Even a block with no vertices is built.
        for block in 0..blocks {
            outbox.put(block % tasks, block as u64, &[]).await?;
        }
        let mut sender = Vec::new();
        put_number(&mut sender, uuid::Uuid::new_v4().as_u64_pair().1);
        let (mut splitter, mut profiler) = (Splitter::new(blocks, self.0.memory as usize / 4), None);
        let mut listed = 0;
        let mut next = input.try_next().await?;
        while let Some(batch) = next {
            let (columns, ordinals) =
                batch.columns().split_at(batch.num_columns() - usize::from(self.0.numbered));
            let [ids, dimensions @ ..] = columns else {
                return Err(Error::internal("vertices with no ids"));
            };
            let profiler =
                profiler.get_or_insert_with(|| Profiler::new(dimensions.iter().map(|c| c.data_type())));
            let mut numbers = profiler.intern(dimensions, ids.len())?;
            if profiler.count() > listed && !dimensions.is_empty() {
                let list = list_profiles(dimensions, &numbers, listed..profiler.count(), &sender)?;
                listed = profiler.count();
                for task in 0..tasks {
                    outbox.put(task, PROFILES, &[&list]).await?;
                }
            }
            if let [ordinals] = ordinals {
                let ordinals =
                    ordinals.as_primitive::<UInt64Type>().values().iter().map(|ordinal| *ordinal as u32);
                let profiles = std::mem::replace(&mut numbers, ordinals.collect());
                let mut codes = sender.clone();
                put_number(&mut codes, numbers.len() as u64);
                [&numbers, &profiles]
                    .into_iter()
                    .for_each(|all| put_integers(&mut codes, all, |own| (*own).into()));
                outbox.put(0, CODES, &[&codes]).await?;
            }
            let keys = Keys::of(ids)?;
            let parts = keys.blocks(self.0.shift);
            let full = splitter.push(vec![keys.into_array(), Arc::new(UInt32Array::from(numbers))], &parts);
            next = input.try_next().await?;
            if full || next.is_none() {
                for piece in splitter.drain()? {
                    let (block, piece) = piece?;
                    outbox.put(block as usize % tasks, block.into(), &[&sender, &piece]).await?;
                }
            }
        }
        outbox.finish().await
    }
}

/// The values of the `new` profiles, which all occur among `profiles`, then the first one's number and the sender.
fn list_profiles(
    dimensions: &[ArrayRef],
    profiles: &[u32],
    new: std::ops::Range<usize>,
    sender: &[u8],
) -> Result<Vec<u8>> {
    let mut rows = vec![0; new.len()];
    for (profile, row) in profiles.iter().zip(0..) {
        if let Some(position) = (*profile as usize).checked_sub(new.start) {
            rows[position] = row;
        }
    }
    let rows = UInt32Array::from(rows);
    let values = dimensions.iter().map(|column| match column.data_type() {
        DataType::Dictionary(..) => cast(&take(column, &rows, None)?, &DataType::Utf8View),
        _ => take(column, &rows, None),
    });
    let mut list = Vec::new();
    put_arrays(&mut list, &values.collect::<Result<Vec<_>, _>>()?)?;
    put_number(&mut list, new.start as u64);
    list.extend(sender);
    Ok(list)
}

/// The profiles of the whole label.
struct Numbering {
    profiler: Profiler,
    /// Per sender, the label's number for each of its own. Empty if the label has no dimensions.
    by_sender: HashMap<u64, Vec<u32>>,
}

impl Numbering {
    fn of_lists(inbox: &mut Inbox) -> Result<Self> {
        let mut lists: Vec<_> =
            inbox.take(PROFILES).into_iter().map(|kept| inbox.open(kept)).try_collect()?;
        lists.sort_unstable();
        let (mut profiler, mut by_sender) = (None, HashMap::<_, Vec<_>>::new());
        for list in lists {
            let mut reader = Reader(&list);
            let (values, first, sender) = (reader.arrays()?, reader.count()?, reader.number()?);
            let numbers = profiler
                .get_or_insert_with(|| Profiler::new(values.iter().map(|column| column.data_type())))
                .intern(&values, values.first().ok_or_else(garbled)?.len())?;
            let known = by_sender.entry(sender).or_default();
            known.resize(known.len().max(first + numbers.len()), 0);
            known[first..first + numbers.len()].copy_from_slice(&numbers);
        }
        Ok(Self { profiler: profiler.unwrap_or_else(|| Profiler::new([])), by_sender })
    }

    fn translate(&self, sender: u64, profiles: &[u32], numbers: &mut Vec<u32>) -> Result<()> {
        let known = match self.by_sender.is_empty() {
            true => &[0][..],
            false => self.by_sender.get(&sender).ok_or_else(garbled)?,
        };
        if profiles.iter().max().is_some_and(|most| *most as usize >= known.len()) {
            return Err(garbled());
        }
        numbers.extend(profiles.iter().map(|profile| known[*profile as usize]));
        Ok(())
    }

    /// The profile of each of so many `ordinals`. One whose row the label's `where` drops has any.
    fn codes(&self, inbox: &mut Inbox, ordinals: u32) -> Result<Vec<u32>> {
        let mut codes = vec![0; ordinals as usize];
        for kept in inbox.take(CODES) {
            let piece = inbox.open(kept)?;
            let (mut reader, mut profiles) = (Reader(&piece), Vec::new());
            let (sender, count) = (reader.number()?, reader.count()?);
            let ordinals = reader.integers(count, |ordinal| ordinal as usize)?;
            self.translate(sender, &reader.integers(count, |profile| profile as u32)?, &mut profiles)?;
            for (ordinal, profile) in ordinals.into_iter().zip(profiles) {
                *codes.get_mut(ordinal).ok_or_else(garbled)? = profile;
            }
        }
        Ok(codes)
    }
}

pub struct Encode {
    message: proto::Encode,
    storage: Storage,
}

impl Encode {
    pub fn new(message: proto::Encode, storage: Storage) -> Self {
        Self { message, storage }
    }

    async fn encode(&self, parcels: Batches, output: &Output) -> Result<()> {
        let mut inbox = Inbox::receive(parcels, self.message.memory as usize / 4).await?;
        output.report(Kind::Shuffled(inbox.bytes)).await?;
        let (numbering, id_type) = (Numbering::of_lists(&mut inbox)?, self.message.id_type.parse()?);
        if inbox.tags().contains(&0) {
            let mut bytes = Vec::new();
            numbering.profiler.table()?.pack(&mut bytes)?;
            if let Some(ordinals) = self.message.ordinals {
                put_number(&mut bytes, ordinals.into());
                put_integers(&mut bytes, &numbering.codes(&mut inbox, ordinals)?, |code| (*code).into());
            }
            self.save(None, bytes.into(), output).await?;
        }
        for position in inbox.tags() {
            let (mut keys, mut numbers) =
                (vec![Keys::of(&new_empty_array(&id_type))?.into_array()], Vec::new());
            for kept in inbox.take(position) {
                let piece = inbox.open(kept)?;
                let mut reader = Reader(&piece);
                if !reader.is_empty() {
                    let sender = reader.number()?;
                    let [ids, own] = unpack(reader.0)?.try_into().map_err(|_| garbled())?;
                    let own = own.as_primitive::<UInt32Type>().values();
                    match self.message.ordinals {
                        Some(_) => numbers.extend_from_slice(own),
                        None => numbering.translate(sender, own, &mut numbers)?,
                    }
                    keys.push(ids);
                }
            }
            let all = Keys::of(&concat(&keys.iter().map(AsRef::as_ref).collect_vec())?)?;
            drop(keys);
            let block = match Block::new(&all, &numbers, position as usize, self.message.shift)? {
                Ok(block) => block,
                Err(Repeated(row)) => {
                    let id = all.show(row, &id_type);
                    return output.report(Kind::Fault(fault(fault::Kind::RepeatedId, 0, id))).await;
                }
            };
            output.report(Kind::Progress(numbers.len() as u64)).await?;
            drop((all, numbers));
            self.save(Some(position as u32), Bytes::from_owner(block), output).await?;
        }
        Ok(())
    }

    async fn save(&self, block: Option<u32>, content: Bytes, output: &Output) -> Result<()> {
        let Some(folder) = &self.message.folder else { return Ok(()) };
        let (url, bytes) = (child(&parse_url(folder)?, &format!("ids-{}", unique())), content.len() as u64);
        self.storage.put(&url, content).await?;
        output.report(Kind::Encoded(proto::Encoded { block, url: url.to_string(), bytes })).await
    }
}

impl Operator for DealVertices {
    fn name(&self) -> &'static str {
        "DealVerticesExec"
    }

    fn schema(&self) -> SchemaRef {
        parcel_schema()
    }

    fn to_proto(&self) -> Option<operator::Kind> {
        Some(operator::Kind::DealVertices(self.0.clone()))
    }

    fn run(self: Arc<Self>, input: Batches, partition: Partition) -> Batches {
        Output::stream(partition.metrics, |output| async move { self.deal(input, &output).await })
    }
}

impl Operator for Encode {
    fn name(&self) -> &'static str {
        "EncodeExec"
    }

    fn schema(&self) -> SchemaRef {
        message_schema()
    }

    fn to_proto(&self) -> Option<operator::Kind> {
        Some(operator::Kind::Encode(self.message.clone()))
    }

    fn run(self: Arc<Self>, input: Batches, partition: Partition) -> Batches {
        Output::stream(partition.metrics, |output| async move { self.encode(input, &output).await })
    }
}
