//! An array indexed by key, with all the counts and small sums of a cell in one 32-bit slot.
//!
//! Adding to a cell then touches one cache line, and the array is a quarter the size of two 64-bit columns. Each
//! state has a field of the slot, so one addition updates them all:
//!
//! ```text
//!             sum   count
//! slot      [  70 |     3 ]
//! + a row   [  12 |     1 ]
//! =         [  82 |     4 ]
//! ```
//!
//! The top bit of each field is a *guard*. A slot that reaches a guard is set aside as it is and starts again from
//! zero, so no field overflows into the next.

use std::ops::Range;

use super::{Cells, States};
use crate::cpu::{AHEAD, large_table, prefetch, tuned};

/// With less room in each field than this many bits, too many cells would be set aside.
const LEAST_ROOM: u32 = 6;

pub(super) struct Counters {
    slots: Vec<u32>,
    most_slots: usize,
    /// The shift and width of each state. One that has been zero throughout has no width.
    fields: Vec<(u32, u32)>,
    guards: u32,
    /// Keys with their states.
    aside: Vec<(u32, u32)>,
}

#[inline(always)]
fn all_bits(values: &[i64]) -> u64 {
    values.iter().fold(0, |all, value| all | *value as u64)
}

impl Counters {
    /// For cells like these, if they are small enough.
    pub fn new(cells: &Cells, most_slots: usize) -> Option<Self> {
        let bits = |states: &States| match states {
            States::Zero => Some(None),
            States::Narrow(values) => Some(Some(u64::BITS - all_bits(values).leading_zeros())),
            _ => None,
        };
        let bits: Vec<_> = cells.states.iter().map(bits).collect::<Option<_>>()?;
        let room = u32::BITS
            .checked_sub(bits.iter().flatten().sum())?
            .checked_div(bits.iter().flatten().count() as u32)?;
        let (mut fields, mut guards, mut shift) = (Vec::new(), 0, 0);
        for width in bits.into_iter().map(|bits| bits.map_or(0, |bits| bits + room)) {
            fields.push((shift, width));
            shift += width;
            guards |= if width > 0 { 1 << (shift - 1) } else { 0 };
        }
        (room >= LEAST_ROOM).then(|| Self {
            slots: Vec::new(),
            most_slots,
            fields,
            guards,
            aside: Vec::new(),
        })
    }

    /// Adds all the cells, or none if one does not fit.
    pub fn add(&mut self, keys: &[u64], states: &[States]) -> bool {
        self.aside.len() < self.most_slots / 4
            && tuned(
                #[inline(always)]
                || self.try_add(keys, states),
            )
    }

    #[inline(always)]
    fn try_add(&mut self, keys: &[u64], states: &[States]) -> bool {
        let bound = keys.iter().fold(0, |all, key| all | key);
        if bound >= self.most_slots as u64 {
            return false;
        }
        let mut packed = vec![0u32; keys.len()];
        for (&(shift, width), states) in self.fields.iter().zip(states) {
            match states {
                States::Zero => {}
                States::Narrow(values) if width > 0 && all_bits(values) >> (width - 1) == 0 => {
                    for (all, value) in packed.iter_mut().zip(values) {
                        *all |= (*value as u32) << shift;
                    }
                }
                _ => return false,
            }
        }
        if bound as usize >= self.slots.len() {
            let mut larger = large_table(0, (bound as usize + 1).next_power_of_two());
            larger[..self.slots.len()].copy_from_slice(&self.slots);
            self.slots = larger;
        }
        let (slots, guards) = (&mut self.slots[..], self.guards);
        for (row, (key, more)) in keys.iter().zip(packed).enumerate() {
            prefetch(&slots[*keys.get(row + AHEAD).unwrap_or(key) as usize]);
            let slot = &mut slots[*key as usize];
            *slot += more;
            if *slot & guards != 0 {
                self.aside.push((*key as u32, std::mem::take(slot)));
            }
        }
        true
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// The last slot that is in use.
    pub fn last(&self) -> Option<usize> {
        self.slots.iter().rposition(|slot| *slot != 0)
    }

    pub fn clear(&mut self) {
        self.slots = Vec::new();
    }

    /// The cells of these slots, and all that are still aside. A key may come several times.
    pub fn cells(&mut self, range: Range<usize>) -> Cells {
        let (mut all, start, slots) =
            (std::mem::take(&mut self.aside), range.start as u32, &self.slots[range]);
        all.reserve(slots.iter().filter(|slot| **slot != 0).count() + 1024);
        for (slots, first) in slots.chunks(1024).zip((start..).step_by(1024)) {
            let mut found = all.len();
            all.resize(found + slots.len(), (0, 0));
            for (slot, key) in slots.iter().zip(first..) {
                all[found] = (key, *slot);
                found += usize::from(*slot != 0);
            }
            all.truncate(found);
        }
        let column = |&(shift, width): &(u32, u32)| match width {
            0 => States::Zero,
            _ => States::Narrow(
                all.iter().map(|(_, states)| i64::from(states >> shift) & ((1 << width) - 1)).collect(),
            ),
        };
        Cells {
            keys: vec![all.iter().map(|(key, _)| u64::from(*key)).collect()],
            states: self.fields.iter().map(column).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use graphcube_planner::sizes::mix;

    use super::*;
    use crate::cells::Ranker;

    fn cells(seed: u64, keys: u64, largest: u64) -> Cells {
        let draws =
            |salt: u64, below: u64| (0..9000).map(move |row| mix(seed << 32 | row << 2 | salt) % below);
        let sums = States::Narrow(draws(1, largest).map(|value| value as i64).collect());
        Cells {
            keys: vec![draws(0, keys).collect()],
            states: vec![States::Narrow(vec![1; 9000]), States::Zero, sums],
        }
    }

    #[test]
    fn counters_hold_what_grouping_gives() {
        for (keys, largest) in [(1, 2), (3, 200_000), (700, 10), (60_000, 5000)] {
            let (mut all, mut counters) =
                (Cells::default(), Counters::new(&cells(0, keys, largest), 1 << 20).unwrap());
            for more in (0..6).map(|seed| cells(seed, keys << (seed / 3), largest)) {
                assert!(counters.add(&more.keys[0], &more.states));
                all.append(&more);
            }
            let mut negative = cells(9, keys, largest);
            negative.states[2] = States::Narrow(vec![-1; 9000]);
            assert!(
                ![negative, cells(9, keys, 1 << 32), cells(9, 1 << 21, largest)]
                    .iter()
                    .any(|unfit| counters.add(&unfit.keys[0], &unfit.states))
            );
            let [found, expected] = [counters.cells(0..counters.len()), all]
                .map(|cells| format!("{:?}", cells.group(&mut Ranker::default())));
            assert!(found == expected, "{keys} keys, values below {largest}");
        }
    }
}
