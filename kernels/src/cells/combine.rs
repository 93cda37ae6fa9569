//! Shrinks a stream of cells before it is sent on, within a limit of memory.
//!
//! A billion calls between 50 cities make at most 2,500 cells, so a task should add them up before it sends anything.
//! With a key that hardly repeats, such as the time of each call, trying would be wasted work. A [`Combiner`] finds
//! out which case it is in as it goes.
//!
//! Cells first gather in a buffer. If their keys turn out small enough, they move to an `array` that they index, and
//! later cells are added in place (to `counters` while the states are small enough for those, else to `slots`). Otherwise the
//! buffer is grouped whenever it fills, and handed on once grouping no longer halves it. So a key may come out more than once,
//! and the receiver must group again.

use std::borrow::Cow;

use super::array::{Array, Kind};
use super::counters::Counters;
use super::slots::Slots;
use super::{Cells, Ranker};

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
    array: Option<Array>,
    /// Whether keys have come back after the array had moved on from them.
    stays: bool,
    /// Cells so far.
    pushed: usize,
    /// Whether the buffer has been full before.
    filled: bool,
    resting: u32,
    ranker: Ranker,
}

/// How large an array may become after the first buffer. Where keys keep growing, it would be doubled and cleared again
/// and again for slots that are hardly used twice.
fn earned_slots(most_slots: usize, pushed: usize) -> usize {
    (pushed / 2).max(BUFFER_CELLS).min(most_slots)
}

impl Combiner {
    pub fn new(memory: usize) -> Self {
        Self {
            memory,
            most_slots: MOST_SLOTS,
            buffer: Cells::default(),
            buffer_bytes: 0,
            array: None,
            stays: false,
            pushed: 0,
            filled: false,
            resting: 0,
            ranker: Ranker::default(),
        }
    }

    /// An array with more slots than there are cells to come would cost more to clear than it saves.
    pub fn expecting(self, cells: u64) -> Self {
        Self { most_slots: cells.min(MOST_SLOTS as u64) as usize, ..self }
    }

    /// Returns cells when it is time to hand some on.
    pub fn push<'a>(&mut self, cells: &'a Cells) -> Option<Cow<'a, Cells>> {
        self.pushed += cells.len();
        let mut drained = None;
        if let Some(array) = &mut self.array {
            array.allow_slots(earned_slots(self.most_slots, self.pushed));
            let passed = if self.stays { None } else { array.move_on(cells) };
            if array.add(cells) {
                return passed.map(Cow::Owned);
            }
            self.stays |= array.has_moved();
            drained = Some(passed.unwrap_or_else(|| array.drain()));
            self.array = None;
        }
        if self.resting > 0 && drained.is_none() && 4 * cells.len() >= BUFFER_CELLS {
            self.resting -= 1;
            return Some(Cow::Borrowed(cells));
        }
        self.buffer.append(cells);
        self.buffer_bytes += cells.bytes();
        if drained.is_some() || (self.buffer.len() < BUFFER_CELLS && 4 * self.buffer_bytes < self.memory) {
            return drained.map(Cow::Owned);
        }
        self.empty_buffer().map(Cow::Owned)
    }

    /// Gives its cells, unless they move to an array or become so few that they stay.
    fn empty_buffer(&mut self) -> Option<Cells> {
        let mut full = std::mem::take(&mut self.buffer);
        let bytes = std::mem::take(&mut self.buffer_bytes);
        let first = !std::mem::replace(&mut self.filled, true);
        let counters =
            first.then(|| Counters::new(&full, (self.memory / 16).min(4 * self.most_slots))).flatten();
        let slots = if first { self.most_slots } else { earned_slots(self.most_slots, self.pushed) };
        let kinds = [counters.map(Kind::Counters), Some(Kind::Slots(Slots::new(self.memory, slots)))];
        self.array = kinds.into_iter().flatten().find_map(|kind| Array::of(kind, &full));
        if self.array.is_some() {
            return None;
        }
        if self.resting > 0 {
            self.resting -= 1;
            return Some(full);
        }
        let grouped = full.group(&mut self.ranker);
        let ungrouped = full.len();
        // Its memory is filled again, which spares growing it by steps each time.
        full.clear();
        self.buffer = full;
        if 2 * grouped.len() < ungrouped && 2 * grouped.bytes() < bytes {
            self.buffer.append(&grouped);
            self.buffer_bytes = grouped.bytes();
            return None;
        }
        self.resting = if 4 * grouped.len() > 3 * ungrouped { REST } else { 0 };
        Some(grouped)
    }

    /// The cells that it still holds.
    pub fn finish(mut self) -> impl Iterator<Item = Cells> {
        let buffered = self.buffer.group(&mut self.ranker);
        let rest = self.array.into_iter().flat_map(Array::into_pieces).chain([buffered]);
        rest.filter(|cells| !cells.is_empty())
    }
}
