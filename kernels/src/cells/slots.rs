//! An array indexed by key, in which the states of a cell lie side by side.
//!
//! ```text
//! key 0                  key 1
//! [ count | sum | max ]  [ count | sum | max ]  …
//! ```
//!
//! An array of millions of cells outgrows the cache. Row by row, a cell with five measures costs one cache miss, where
//! a column for each would cost five. Only states of a fixed width can be held so.

use std::ops::Range;

use super::state::{Least, LeastWide, Merge};
use super::{Cells, Moments, States};
use crate::cpu::{large_table, prefetch};

/// So many cells are merged state by state while the slots of the next are fetched.
const CHUNK: usize = 64;

/// A state as words, which are zero for the default.
trait Words: Merge {
    const WORDS: usize;
    fn load(words: &[u64]) -> Self;
    fn store(&self, words: &mut [u64]);
}

macro_rules! words {
    ($state:ty, $count:literal, |$words:pat_param| $load:expr, |$value:ident| $store:expr) => {
        impl Words for $state {
            const WORDS: usize = $count;
            #[inline(always)]
            fn load(words: &[u64]) -> Self {
                let $words: [u64; $count] = std::array::from_fn(|word| words[word]);
                $load
            }
            #[inline(always)]
            fn store(&self, words: &mut [u64]) {
                let $value = *self;
                words[..$count].copy_from_slice(&$store);
            }
        }
    };
}

words!(i64, 1, |[word]| word as i64, |sum| [sum as u64]);
words!(f64, 1, |[word]| f64::from_bits(word), |sum| [sum.to_bits()]);
words!(i128, 2, |[low, high]| i128::from(high) << 64 | i128::from(low), |sum| [
    sum as u64,
    (sum >> 64) as u64
]);
words!(Least, 1, |[word]| Least(word as i64 ^ i64::MAX), |least| [(least.0 ^ i64::MAX) as u64]);
words!(LeastWide, 2, |words| LeastWide(i128::load(&words) ^ i128::MAX), |least| {
    [0, 64].map(|shift| ((least.0 ^ i128::MAX) >> shift) as u64)
});
words!(
    Moments,
    3,
    |[count, mean, m2]| Moments {
        count: f64::from_bits(count),
        mean: f64::from_bits(mean),
        m2: f64::from_bits(m2)
    },
    |moments| [moments.count, moments.mean, moments.m2].map(f64::to_bits)
);

/// Evaluates `$body` for a column of a fixed width, `$zero` for one that is all default, and else `$other`.
macro_rules! with_fixed {
    ($states:expr, $zero:expr, $other:expr, |$column:ident, $wrap:pat_param| $body:expr) => {
        with_fixed!(@ $states, $zero, $other, $column, $wrap, $body, Narrow Wide Float Least LeastWide Moments)
    };
    (@ $states:expr, $zero:expr, $other:expr, $column:ident, $wrap:pat_param, $body:expr, $($kind:ident)*) => {
        match $states {
            States::Zero => $zero,
            $(States::$kind($column) => { let $wrap = States::$kind; $body })*
            States::LeastRow(_) | States::Distinct(_) | States::Quantiles(_) | States::Sets(_) => $other,
        }
    };
}

fn words_of(states: &States) -> Option<usize> {
    fn of<T: Words>(_: &[T]) -> usize {
        T::WORDS
    }
    with_fixed!(states, Some(0), None, |column, _| Some(of(column)))
}

fn fits(states: &States, kind: &States) -> bool {
    matches!(states, States::Zero) || std::mem::discriminant(states) == std::mem::discriminant(kind)
}

pub(super) struct Slots {
    memory: usize,
    pub most_slots: usize,
    /// Per state, an empty column of its kind, and its first word in a slot.
    fields: Vec<(States, usize)>,
    /// The words of a slot.
    stride: usize,
    words: Vec<u64>,
}

impl Slots {
    pub fn new(memory: usize, most_slots: usize) -> Self {
        Self { memory, most_slots, fields: Vec::new(), stride: 1, words: Vec::new() }
    }

    /// Adds all the cells, or none if their keys or states do not fit.
    pub fn add(&mut self, keys: &[u64], states: &[States]) -> bool {
        // Only its count of rows tells a used slot from an empty one.
        let [States::Narrow(_), ..] = states else { return false };
        let (held, bound) = (self.len(), keys.iter().fold(0, |all, key| all | key));
        let largest = if bound < held as u64 { 0 } else { keys.iter().copied().max().unwrap_or(0) };
        let known = states.iter().zip(&self.fields).all(|(states, (kind, _))| fits(states, kind));
        if (largest >= held as u64 || !known) && !self.grow(states, largest) {
            return false;
        }
        self.merge(keys, states);
        true
    }

    /// Makes room for keys up to `largest`, and for states that have been zero or narrow so far.
    fn grow(&mut self, states: &[States], largest: u64) -> bool {
        let (mut fields, mut stride) = (Vec::new(), 0);
        for (position, states) in states.iter().enumerate() {
            let mut kind = self.fields.get(position).map_or(States::Zero, |(kind, _)| kind.clone());
            kind.conform(0, states);
            let Some(words) = words_of(&kind).filter(|_| fits(states, &kind)) else { return false };
            fields.push((kind, stride));
            stride += words;
        }
        let held = self.len();
        let most = (self.memory / (8 * stride)).min(self.most_slots.max(held));
        let needed = largest.saturating_add(1).max(held as u64);
        if needed > most as u64 {
            return false;
        }
        let slots = (needed as usize).next_power_of_two().min(most);
        // Growing by small steps would copy the array for each.
        if slots > held && 2 * slots < 3 * held {
            return false;
        }
        let mut words = large_table(0, slots * stride);
        if stride == self.stride && !self.fields.is_empty() {
            words[..self.words.len()].copy_from_slice(&self.words);
            self.words = words;
            return true;
        }
        let mut earlier = std::mem::replace(self, Self { fields, stride, words, ..*self }).cells(0..held);
        for (states, (kind, _)) in earlier.states.iter_mut().zip(&self.fields) {
            if matches!(kind, States::Wide(_)) {
                states.widen();
            }
        }
        self.merge(&earlier.keys[0], &earlier.states);
        true
    }

    fn merge(&mut self, keys: &[u64], states: &[States]) {
        fn merge<T: Words>(words: &mut [u64], stride: usize, keys: &[u64], column: &[T]) {
            for (key, more) in keys.iter().zip(column) {
                let slot = &mut words[*key as usize * stride..];
                let mut state = T::load(slot);
                state.merge(more);
                state.store(slot);
            }
        }
        let (words, stride) = (&mut self.words[..], self.stride);
        for (chunk, first) in keys.chunks(CHUNK).zip((0..).step_by(CHUNK)) {
            for key in keys.iter().skip(first + CHUNK).take(CHUNK) {
                let slot = words.as_ptr().wrapping_add(*key as usize * stride);
                [slot, slot.wrapping_add(stride - 1)].into_iter().for_each(prefetch);
            }
            for (states, (_, word)) in states.iter().zip(&self.fields) {
                with_fixed!(states, (), (), |column, _| merge(
                    &mut words[*word..],
                    stride,
                    chunk,
                    &column[first..]
                ));
            }
        }
    }

    pub fn len(&self) -> usize {
        self.words.len() / self.stride
    }

    /// The last slot that is in use.
    pub fn last(&self) -> Option<usize> {
        self.words.chunks(self.stride).rposition(|slot| slot[0] > 0)
    }

    pub fn clear(&mut self) {
        self.words = Vec::new();
    }

    /// The cells of these slots, in the order of their keys.
    pub fn cells(&self, range: Range<usize>) -> Cells {
        let (mut keys, mut found, words) = (vec![0; range.len() + 1], 0, &self.words);
        let counts = words[range.start * self.stride..range.end * self.stride].iter().step_by(self.stride);
        for (key, count) in (range.start as u64..).zip(counts) {
            keys[found] = key;
            found += usize::from(*count > 0);
        }
        keys.truncate(found);
        let column = |(kind, word): &(States, usize)| {
            let slots = keys.iter().map(|key| &words[*key as usize * self.stride + word..]);
            with_fixed!(kind, States::Zero, States::Zero, |_column, wrap| wrap(
                slots.map(Words::load).collect()
            ))
        };
        Cells { states: self.fields.iter().map(column).collect(), keys: vec![keys] }
    }
}

#[cfg(test)]
mod tests {
    use graphcube_planner::sizes::mix;

    use super::*;
    use crate::cells::Ranker;

    /// Keys grow with the round. One state is zero but in one round, and a sum turns wide.
    fn cells(round: u64) -> Cells {
        let draws = |salt: u64| (0..500).map(move |row| mix(round << 32 | row << 4 | salt) as i64 >> 24);
        let mut sums = States::Narrow(draws(1).collect());
        if round > 3 {
            sums.widen();
        }
        let states = vec![
            States::Narrow(vec![1; 500]),
            if round == 2 { States::Narrow(draws(2).collect()) } else { States::Zero },
            sums,
            States::Float(draws(3).map(|value| value as f64).collect()),
            States::Least(draws(4).map(Least).collect()),
            States::LeastWide(draws(5).map(|value| LeastWide(i128::from(value) << 50)).collect()),
            States::Moments(draws(6).map(|_| Moments { count: 1.0, mean: 2.5, m2: 1.0 }).collect()),
        ];
        Cells { keys: vec![draws(0).map(|key| key as u64 % (3 << (2 * round))).collect()], states }
    }

    #[test]
    fn slots_hold_what_grouping_gives() {
        let (mut all, mut slots) = (Cells::default(), Slots::new(1 << 20, 5000));
        for more in [0, 1, 2, 3, 3, 4, 5, 4].map(cells) {
            assert!(slots.add(&more.keys[0], &more.states));
            all.append(&more);
        }
        let mut text = cells(4);
        text.states[1] = States::LeastRow(vec![None; 500]);
        assert!(!slots.add(&cells(6).keys[0], &cells(6).states));
        assert!(!Slots::new(1 << 20, 5000).add(&text.keys[0], &text.states));
        assert!(
            format!("{:?}", slots.cells(0..slots.len()))
                == format!("{:?}", all.group(&mut Ranker::default()))
        );
    }
}
