//! Shrinks a stream of cells before it is sent on, within a limit of memory.
//!
//! A billion calls between 50 cities make at most 2,500 cells, so a task should add them up before it sends anything.
//! With a key that hardly repeats, such as the time of each call, trying would be wasted work. A [`Combiner`] finds
//! out which case it is in as it goes.
//!
//! Cells first gather in a buffer. If their keys turn out small enough to index an array, they move to one, and later
//! cells are added in place (to `counters`, while the states are small enough for those). Otherwise the buffer is
//! grouped whenever it fills, and handed on once grouping no longer halves it. So a key may come out more than once,
//! and the receiver must group again.

use super::counters::Counters;
use super::{Cells, Ranker, States};

/// Cells that are grouped at once.
const BUFFER_CELLS: usize = 1 << 18;
/// Beyond this an array misses the cache so often that sorting wins.
const MOST_SLOTS: usize = 1 << 22;
/// After a grouping that gained little, this many buffers are handed on as they are.
const REST: u32 = 15;

pub struct Combiner {
    memory: usize,
    most_slots: usize,
    buffer: Cells,
    buffer_bytes: usize,
    /// States indexed by key, and how many.
    array: Option<(Vec<States>, usize)>,
    counters: Option<Counters>,
    /// Counters are tried once.
    counted: bool,
    resting: u32,
    ranker: Ranker,
}

impl Combiner {
    pub fn new(memory: usize) -> Self {
        Self {
            memory,
            most_slots: MOST_SLOTS,
            buffer: Cells::default(),
            buffer_bytes: 0,
            array: None,
            counters: None,
            counted: false,
            resting: 0,
            ranker: Ranker::default(),
        }
    }

    /// An array with more slots than there are cells to come would cost more to clear than it saves.
    pub fn expecting(self, cells: u64) -> Self {
        Self { most_slots: cells.min(MOST_SLOTS as u64) as usize, ..self }
    }

    /// Returns cells when it is time to hand some on.
    pub fn push(&mut self, cells: &Cells) -> Option<Cells> {
        if self.counters.as_mut().is_some_and(|counters| counters.add(cells))
            || (self.array.is_some() && self.add_in_place(cells))
        {
            return None;
        }
        let drained = self.drain_array();
        self.buffer.append(cells);
        self.buffer_bytes += cells.bytes();
        if drained.is_some() || (self.buffer.len() < BUFFER_CELLS && 4 * self.buffer_bytes < self.memory) {
            return drained;
        }
        let full = std::mem::take(&mut self.buffer);
        let bytes = std::mem::take(&mut self.buffer_bytes);
        if !std::mem::replace(&mut self.counted, true) {
            let counters = Counters::new(&full, (self.memory / 16).min(4 * self.most_slots));
            self.counters = counters.and_then(|mut counters| counters.add(&full).then_some(counters));
        }
        if self.counters.is_some() || self.add_in_place(&full) {
            return None;
        }
        if self.resting > 0 {
            self.resting -= 1;
            return Some(full);
        }
        let grouped = full.group(&mut self.ranker);
        if 2 * grouped.len() < full.len() && 2 * grouped.bytes() < bytes {
            (self.buffer_bytes, self.buffer) = (grouped.bytes(), grouped);
            return None;
        }
        self.resting = if 4 * grouped.len() > 3 * full.len() { REST } else { 0 };
        Some(grouped)
    }

    /// Whether the cells' keys fit an array. States that grow as they merge are not put in one.
    fn add_in_place(&mut self, cells: &Cells) -> bool {
        // Only its count of rows tells a used slot from an empty one.
        let ([keys], [States::Narrow(_), ..]) = (&cells.keys[..], &cells.states[..]) else { return false };
        if cells
            .states
            .iter()
            .any(|s| matches!(s, States::LeastRow(_) | States::Distinct(_) | States::Quantiles(_)))
        {
            return false;
        }
        let bytes = cells.states.iter().map(States::bytes).sum::<usize>() / keys.len().max(1);
        let most = (self.memory / bytes.max(8)).min(self.most_slots);
        let (held, bound) =
            (self.array.as_ref().map_or(0, |(_, slots)| *slots), keys.iter().fold(0, |all, key| all | key));
        let largest = if bound < held as u64 { 0 } else { keys.iter().copied().max().unwrap_or(0) };
        if largest >= most as u64 {
            return false;
        }
        let (columns, slots) = self.array.get_or_insert_with(|| (vec![States::Zero; cells.states.len()], 0));
        if largest as usize >= held {
            *slots = (largest as usize + 1).next_power_of_two().min(most);
        }
        let targets: Vec<_> = keys.iter().map(|key| *key as u32).collect();
        columns
            .iter_mut()
            .zip(&cells.states)
            .for_each(|(column, states)| column.merge_scattered(*slots, &targets, states));
        true
    }

    fn drain_array(&mut self) -> Option<Cells> {
        if let Some(counters) = self.counters.take() {
            return Some(counters.drain());
        }
        let (columns, _) = self.array.take()?;
        let Some(States::Narrow(counts)) = columns.first() else { return None };
        let (mut used, mut found) = (vec![0u32; counts.len() + 1], 0);
        for (slot, count) in (0..).zip(counts) {
            used[found] = slot;
            found += usize::from(*count > 0);
        }
        used.truncate(found);
        let keys = vec![used.iter().map(|slot| u64::from(*slot)).collect()];
        Some(Cells { keys, states: columns.iter().map(|column| column.take(&used)).collect() })
    }

    pub fn finish(mut self) -> Option<Cells> {
        let rest = self.drain_array().unwrap_or_else(|| self.buffer.group(&mut self.ranker));
        Some(rest).filter(|cells| !cells.is_empty())
    }
}
