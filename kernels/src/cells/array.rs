//! An array indexed by key, which follows the keys where they move on.
//!
//! With a file a day, each day's cells have larger keys than all before, and no key comes back:
//!
//! ```text
//! Monday    0 2 1 0 2       the array covers 0 to 3
//! Tuesday   5 4 6 4 5       Monday's cells leave, and it covers 4 to 7
//! ```
//!
//! So it stays the size of one day, where growing would take memory for slots that are never used again.

use std::borrow::Cow;
use std::ops::Range;

use super::Cells;
use super::counters::Counters;
use super::slots::Slots;

/// With more slots than this for each cell added, clearing them again and again would not pay.
const SPARSEST: usize = 4;
/// Tests cut small arrays too.
const PIECE_SLOTS: usize = if cfg!(test) { 100 } else { 1 << 18 };

pub(super) enum Kind {
    Counters(Counters),
    Slots(Slots),
}

pub(super) struct Array {
    kind: Kind,
    /// The key of the first slot.
    first: u64,
    /// Cells since it last moved.
    added: usize,
}

impl Array {
    /// With `cells` in it, if they fit.
    pub fn of(kind: Kind, cells: &Cells) -> Option<Self> {
        let mut array = Self { kind, first: 0, added: 0 };
        array.add(cells).then_some(array)
    }

    pub fn has_moved(&self) -> bool {
        self.first > 0
    }

    pub fn allow_slots(&mut self, most: usize) {
        if let Kind::Slots(slots) = &mut self.kind {
            slots.most_slots = most;
        }
    }

    /// Adds all the cells, or none if one does not fit.
    pub fn add(&mut self, cells: &Cells) -> bool {
        let [keys] = &cells.keys[..] else { return false };
        // A key before the first wraps around, and is then too large.
        let keys = match self.first {
            0 => Cow::Borrowed(&keys[..]),
            first => keys.iter().map(|key| key.wrapping_sub(first)).collect(),
        };
        self.added += keys.len();
        match &mut self.kind {
            Kind::Counters(counters) => counters.add(&keys, &cells.states),
            Kind::Slots(slots) => slots.add(&keys, &cells.states),
        }
    }

    /// If `cells` need more room and all lie beyond those that it holds, it gives those, and starts again from there.
    pub fn move_on(&mut self, cells: &Cells) -> Option<Cells> {
        let ([keys], first) = (&cells.keys[..], self.first) else { return None };
        // A few keys tell. If they miss one that needs more room, the array only grows.
        if !keys.iter().take(64).any(|key| *key >= first + self.len() as u64) {
            return None;
        }
        let last = match &self.kind {
            Kind::Counters(counters) => counters.last()?,
            Kind::Slots(slots) => slots.last()?,
        };
        let (held, least) = (first + last as u64, *keys.iter().min()?);
        if least <= held || last > SPARSEST * self.added {
            return None;
        }
        let passed = self.drain();
        // Later cells of the same day may have lesser keys, which differ from this one in lower fields.
        let lower = (least ^ held).ilog2();
        (self.first, self.added) = (least >> lower << lower, 0);
        Some(passed)
    }

    /// Leaves it empty. A key may come several times.
    pub fn drain(&mut self) -> Cells {
        let cells = self.cells(0..self.len());
        match &mut self.kind {
            Kind::Counters(counters) => counters.clear(),
            Kind::Slots(slots) => slots.clear(),
        }
        cells
    }

    /// The same a piece at a time, since cells take several times the memory of their slots.
    pub fn into_pieces(mut self) -> impl Iterator<Item = Cells> {
        let len = self.len();
        (0..len).step_by(PIECE_SLOTS).map(move |start| self.cells(start..len.min(start + PIECE_SLOTS)))
    }

    fn len(&self) -> usize {
        match &self.kind {
            Kind::Counters(counters) => counters.len(),
            Kind::Slots(slots) => slots.len(),
        }
    }

    fn cells(&mut self, range: Range<usize>) -> Cells {
        let mut cells = match &mut self.kind {
            Kind::Counters(counters) => counters.cells(range),
            Kind::Slots(slots) => slots.cells(range),
        };
        cells.keys.iter_mut().flatten().for_each(|key| *key += self.first);
        cells
    }
}
