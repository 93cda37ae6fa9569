//! Tells which vertices a label gained and lost, from a sketch of what it had.
//!
//! A label's file is overwritten each night, so the old rows are gone by the time that they could be compared. A
//! [`Roster`] stands in for them, in about two bytes a vertex, whatever the order of the rows. It is an invertible Bloom
//! lookup table (Goodrich and Mitzenmacher): each vertex is hashed to an *entry*, which is added to three slots.
//! Subtracting two rosters cancels the entries that both have:
//!
//! ```text
//! today      ann+bob   ann+eve   bob+eve   …
//! yesterday  ann+bob   ann       bob       …
//! left                 eve       eve       …
//! ```
//!
//! A slot that is left with one entry shows it, and taking that out uncovers others. This succeeds for about as many
//! differences as four fifths of the slots. Beyond that, a roster can only tell whether rows were added at the end.

use std::collections::HashSet;

use arrow_array::cast::AsArray;
use arrow_array::types::{UInt8Type, UInt64Type};
use arrow_array::{Array, ArrayRef};
use arrow_cast::cast;
use arrow_row::{RowConverter, SortField};
use arrow_schema::DataType;
use graphcube_error::Result;
use graphcube_planner::sizes::mix;
use itertools::Itertools;
use twox_hash::XxHash3_64;

use crate::cpu::{AHEAD, large_table, prefetch};
use crate::encode::{Interner, Keys};
use crate::wire::garbled;

/// Sums of the hashes of ids, of the hashes of their values, and of a check on each such pair.
type Slot = [u64; 3];

/// An entry has a slot in each.
const TABLES: usize = 3;
const SHIFTS: std::ops::RangeInclusive<u32> = 6..=18;
const NULL: u64 = 0x9e37_79b9_7f4a_7c15;

#[derive(Debug, Clone, PartialEq)]
pub struct Roster {
    /// Each table has `1 << shift` slots.
    shift: u32,
    slots: Vec<Slot>,
    /// Digests of the ids, and of the entries, that depend on their ordinals.
    all: [u64; 2],
    /// The same for the ordinals that the label had before.
    known: [u64; 2],
}

/// How a label's vertices differ from those before.
#[derive(Debug, Clone, PartialEq)]
pub enum Turnover {
    /// `added` has the hashes of ids.
    Listed { added: HashSet<u64>, changed: u64, removed: u64 },
    /// Some were added that it cannot list, and all others are as before.
    Appended,
    /// Too many differ to tell how.
    Unknown,
}

impl Turnover {
    /// Whether every vertex is still there, with the values that it had.
    pub fn keeps_all(&self) -> bool {
        matches!(self, Self::Listed { changed: 0, removed: 0, .. } | Self::Appended)
    }
}

/// A hash of each id that is the same in every process and version. `ids` may also be their keys.
pub fn id_hashes(ids: &dyn Array) -> Result<Vec<u64>> {
    let keys = match Keys::of(ids)? {
        Keys::Integers(_, ids) => return Ok(ids.iter().map(|id| mix(*id)).collect()),
        bytes @ Keys::Bytes(_) => bytes.into_array(),
    };
    let columns = keys.as_struct().columns();
    let [low, high] = [0, 1].map(|at| columns[at].as_primitive::<UInt64Type>().values());
    let keys = itertools::izip!(low, high, columns[2].as_primitive::<UInt8Type>().values());
    Ok(keys.map(|(low, high, form)| mix(mix(mix(NULL ^ u64::from(*form)) ^ high) ^ low)).collect())
}

/// Text hashes alike in a dictionary and without one. Each distinct value is hashed once.
fn value_hashes(column: &ArrayRef) -> Result<Vec<u64>> {
    let mut interner = Interner::new(column.data_type());
    let (codes, values) = (interner.intern(column)?, interner.values()?);
    let hashes = if values.data_type().is_string() {
        let hash = |text: Option<&str>| text.map_or(NULL, |text| XxHash3_64::oneshot(text.as_bytes()));
        cast(&values, &DataType::Utf8View)?.as_string_view().iter().map(hash).collect_vec()
    } else {
        let rows = RowConverter::new(vec![SortField::new(values.data_type().clone())])?
            .convert_columns(&[values])?;
        rows.iter().map(|row| XxHash3_64::oneshot(row.as_ref())).collect()
    };
    Ok(codes.into_iter().map(|code| hashes[code as usize]).collect())
}

fn entry(id: u64, values: u64) -> Slot {
    [id, values, mix(id.wrapping_add(mix(!values)))]
}

fn add_to<const N: usize>(sums: &mut [u64; N], more: [u64; N]) {
    sums.iter_mut().zip(more).for_each(|(sum, more)| *sum = sum.wrapping_add(more));
}

impl Roster {
    /// A size at which a few percent of so many `vertices` may differ, within `memory` if that can be.
    pub fn shift_for(vertices: u64, memory: u64) -> u32 {
        let slots = (vertices / 64).max((2 * vertices).min(1024)).next_power_of_two();
        let fitting = (memory / (TABLES * size_of::<Slot>()) as u64).max(1);
        slots.min(fitting).ilog2().clamp(*SHIFTS.start(), *SHIFTS.end())
    }

    pub fn new(shift: u32) -> Self {
        Self { shift, slots: large_table([0; 3], TABLES << shift), all: [0; 2], known: [0; 2] }
    }

    fn places(&self, entry: Slot) -> [usize; TABLES] {
        let mask = (1 << self.shift) - 1;
        std::array::from_fn(|table| table << self.shift | (entry[2] >> (21 * table)) as usize & mask)
    }

    /// Adds vertices. The label had `known` ordinals in the last version.
    pub fn add(&mut self, ids: &dyn Array, values: &[ArrayRef], ordinals: &[u64], known: u64) -> Result<()> {
        let mut hashes = vec![NULL; ids.len()];
        for column in values {
            hashes.iter_mut().zip(value_hashes(column)?).for_each(|(all, own)| *all = mix(*all) ^ own);
        }
        let entries =
            id_hashes(ids)?.into_iter().zip(hashes).map(|(id, values)| entry(id, values)).collect_vec();
        for (row, (&entry, ordinal)) in entries.iter().zip(ordinals).enumerate() {
            for at in self.places(*entries.get(row + AHEAD / 4).unwrap_or(&entry)) {
                self.slots[at].iter().step_by(2).for_each(|end| prefetch(end));
            }
            for at in self.places(entry) {
                add_to(&mut self.slots[at], entry);
            }
            let place = mix(!ordinal);
            let placed = [entry[0], entry[2]].map(|hash| mix(hash.wrapping_add(place)));
            add_to(&mut self.all, placed);
            if *ordinal < known {
                add_to(&mut self.known, placed);
            }
        }
        Ok(())
    }

    /// Adds the slots of a roster that is at least as large, each as `signed` gives it.
    fn fold_in(&mut self, other: &Self, signed: impl Fn(u64) -> u64) {
        for (at, slot) in other.slots.iter().enumerate() {
            let own = at >> other.shift << self.shift | at & ((1 << self.shift) - 1);
            add_to(&mut self.slots[own], slot.map(&signed));
        }
    }

    /// Adds the vertices of another part of the label, whose roster has the same size.
    pub fn merge(&mut self, other: &Self) {
        self.fold_in(other, std::convert::identity);
        add_to(&mut self.all, other.all);
        add_to(&mut self.known, other.known);
    }

    /// Whether each vertex of `old` has the ordinal that it had.
    pub fn keeps_ordinals(&self, old: &Self) -> bool {
        self.known[0] == old.all[0]
    }

    pub fn since(&self, old: &Self) -> Turnover {
        let mut left = Self::new(self.shift.min(old.shift));
        left.fold_in(self, std::convert::identity);
        left.fold_in(old, u64::wrapping_neg);
        let (mut added, mut lost) = (HashSet::new(), Vec::new());
        let mut pending = (0..left.slots.len()).collect_vec();
        // Each entry that is taken out empties a slot for good, so there cannot be more of them.
        let mut room = left.slots.len();
        while let Some(at) = pending.pop().filter(|_| room > 0) {
            let (slot, opposite) = (left.slots[at], left.slots[at].map(u64::wrapping_neg));
            let found = if slot == entry(slot[0], slot[1]) {
                added.insert(slot[0]);
                slot
            } else if opposite == entry(opposite[0], opposite[1]) {
                lost.push(opposite[0]);
                opposite
            } else {
                continue;
            };
            for at in left.places(found) {
                add_to(&mut left.slots[at], opposite);
                pending.push(at);
            }
            room -= 1;
        }
        if left.slots.iter().any(|slot| *slot != [0; 3]) {
            return if self.known == old.all { Turnover::Appended } else { Turnover::Unknown };
        }
        let changed = lost.iter().filter(|id| added.remove(id)).count() as u64;
        Turnover::Listed { added, changed, removed: lost.len() as u64 - changed }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(8 * (4 + 3 * self.slots.len()));
        for word in self.all.iter().chain(&self.known).chain(self.slots.as_flattened()) {
            bytes.extend_from_slice(&word.to_le_bytes());
        }
        bytes
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let words = bytes.as_chunks::<8>().0.iter().map(|word| u64::from_le_bytes(*word)).collect_vec();
        let (&[a, b, c, d], slots) = words.split_first_chunk().ok_or_else(garbled)?;
        let shift = { SHIFTS }.find(|shift| slots.len() == (3 * TABLES) << shift).ok_or_else(garbled)?;
        Ok(Self { shift, slots: slots.as_chunks().0.to_vec(), all: [a, b], known: [c, d] })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow_array::{Int64Array, StringViewArray};

    use super::*;

    fn ids(vertices: &[(u64, i64)]) -> StringViewArray {
        vertices.iter().map(|(id, _)| Some(format!("{id:0width$}", width = *id as usize % 40))).collect()
    }

    /// In two parts, as tasks make it.
    fn roster(vertices: &[(u64, i64)], known: usize) -> Roster {
        let shift = Roster::shift_for(vertices.len() as u64, u64::MAX);
        let (mut whole, half) = (Roster::new(shift), vertices.len() / 2);
        for (first, part) in [(0, &vertices[..half]), (half, &vertices[half..])] {
            let values: Int64Array = part.iter().map(|(_, value)| Some(*value).filter(|v| *v != 1)).collect();
            let ordinals = (first as u64..).take(part.len()).collect_vec();
            let mut own = Roster::new(shift);
            own.add(&ids(part), &[Arc::new(values)], &ordinals, known as u64).unwrap();
            whole.merge(&Roster::from_bytes(&own.to_bytes()).unwrap());
        }
        whole
    }

    #[test]
    fn it_lists_what_differs_in_any_order() {
        for seed in 0..20 {
            let old = (0..40 * seed).map(|id| (id, (mix(id) % 3) as i64)).collect_vec();
            let fate = |id: u64| mix(id + (seed << 32)) % 40;
            let added = (0..seed).map(|n| (5000 + n, 0)).collect_vec();
            let stayed = old.iter().filter(|(id, _)| fate(*id) != 0);
            let stayed = stayed.map(|&(id, value)| (id, value + i64::from(fate(id) == 1)));
            let new = stayed.chain(added.clone()).sorted_by_key(|(id, _)| mix(!id)).collect_vec();
            let count = |wanted| old.iter().filter(|(id, _)| fate(*id) == wanted).count() as u64;
            let added = id_hashes(&ids(&added)).unwrap().into_iter().collect();
            assert_eq!(
                roster(&new, old.len()).since(&roster(&old, 0)),
                Turnover::Listed { added, changed: count(1), removed: count(0) },
                "seed {seed}"
            );
        }
    }

    #[test]
    fn past_its_size_it_knows_only_rows_that_were_appended() {
        let mut vertices = (0..3000).map(|id| (id, 0)).collect_vec();
        let old = roster(&vertices[..20], 0);
        let compare = |vertices: &[(u64, i64)]| {
            let new = roster(vertices, 20);
            (new.since(&old), new.keeps_ordinals(&old))
        };
        assert_eq!(compare(&vertices), (Turnover::Appended, true));
        vertices[7].1 = 1;
        assert_eq!(compare(&vertices), (Turnover::Unknown, true));
        vertices.swap(2, 3);
        assert_eq!(compare(&vertices), (Turnover::Unknown, false));
    }
}
