//! Groups cells, and rolls them up to coarser ones.
//!
//! A *cell* is one group of a `GROUP BY`. Its *key* packs the codes of its dimension values into integers (see
//! [`Layout`]). Its *states* are what its measures need in order to be merged, such as a count and a sum for an
//! average. [`Cells`] holds many of them, column by column:
//!
//! ```text
//!                    group                       roll up to the first city
//! Lyon Rome  1       Lyon Oslo  1                Lyon  3
//! Lyon Oslo  1   ─►  Lyon Rome  2            ─►  Oslo  1
//! Oslo Rome  1       Oslo Rome  1
//! Lyon Rome  1
//! ```
//!
//! Grouping has two steps. [`Ranker`] gives each key its rank among the distinct keys, and each column of states is
//! then merged by those ranks. So grouped cells are sorted. A roll-up drops fields from the keys and groups again,
//! which is quicker for what is left of the order. One call takes fewer than 2^32 cells.

mod array;
mod combine;
mod counters;
mod layout;
mod ranges;
mod rank;
mod slots;
mod state;
pub mod stored;
#[cfg(test)]
mod tests;

pub use combine::Combiner;
use graphcube_error::Result;
pub use layout::{Layout, Place, Repack, bits_for};
pub use ranges::parts_of;
pub use rank::Ranker;
pub use state::{Moments, States};

use crate::wire::{Reader, put_integers, put_number};

#[derive(Debug, Clone, Default)]
pub struct Cells {
    /// A column per 64-bit word of the key, the most significant first.
    pub keys: Vec<Vec<u64>>,
    /// The count of rows first.
    pub states: Vec<States>,
}

impl Cells {
    pub fn len(&self) -> usize {
        self.keys.first().map_or(0, Vec::len)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn bytes(&self) -> usize {
        8 * self.len() * self.keys.len() + self.states.iter().map(States::bytes).sum::<usize>()
    }

    pub fn append(&mut self, other: &Self) {
        if self.keys.is_empty() {
            return self.clone_from(other);
        }
        let held = self.len();
        self.keys.iter_mut().zip(&other.keys).for_each(|(keys, more)| keys.extend(more));
        self.states
            .iter_mut()
            .zip(&other.states)
            .for_each(|(states, more)| states.append(held, more, other.len()));
    }

    /// Keeps its memory.
    fn clear(&mut self) {
        self.keys.iter_mut().for_each(Vec::clear);
        self.states.iter_mut().for_each(|states| states.conform(0, &States::Zero));
    }

    pub fn take(&self, rows: &[u32]) -> Self {
        let keys = self.keys.iter().map(|word| rows.iter().map(|row| word[*row as usize]).collect());
        Self { keys: keys.collect(), states: self.states.iter().map(|states| states.take(rows)).collect() }
    }

    /// One cell per distinct key, in order.
    pub fn group(&self, ranker: &mut Ranker) -> Self {
        self.group_by(&self.keys, 64, ranker)
    }

    /// The cells of a coarser cuboid. These cells must be in order.
    pub fn roll_up(&self, repack: &Repack, ranker: &mut Ranker) -> Self {
        self.group_by(&repack.apply(&self.keys), repack.unsorted_bits, ranker)
    }

    fn group_by(&self, keys: &[Vec<u64>], unsorted_bits: u32, ranker: &mut Ranker) -> Self {
        let (ranks, keys) = ranker.rank_words(keys, unsorted_bits);
        let groups = keys.first().map_or(0, Vec::len);
        let merged = self.states.iter().map(|states| {
            let mut merged = States::Zero;
            merged.merge(groups, &ranks, states);
            merged
        });
        Self { keys, states: merged.collect() }
    }

    pub fn pack(&self, out: &mut Vec<u8>) {
        [self.len(), self.keys.len(), self.states.len()]
            .into_iter()
            .for_each(|count| put_number(out, count as u64));
        self.keys.iter().for_each(|word| put_integers(out, word, |key| *key as i64));
        self.states.iter().for_each(|states| states.pack(out));
    }

    pub fn unpack(reader: &mut Reader) -> Result<Self> {
        let (cells, words, states) = (reader.count()?, reader.count()?, reader.count()?);
        let keys = (0..words).map(|_| reader.integers(cells, |key| key as u64)).collect::<Result<_>>()?;
        Ok(Self { keys, states: (0..states).map(|_| States::unpack(reader, cells)).collect::<Result<_>>()? })
    }
}
