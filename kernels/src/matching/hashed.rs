//! Adds up cells whose keys are wide, but take few values.
//!
//! A user's age, their views and a post's score may need 30 bits, yet only 50,000 of those keys occur among a hundred
//! million matches. An array would be too large and sorting too slow, so each key is numbered through a hash table,
//! and the states are summed by those numbers:
//!
//! ```text
//! keys 900 17 900 900      numbers 0 1 0 0      cells (900, 3) (17, 1)
//! ```
//!
//! Nobody knows beforehand whether keys will repeat. So a full table is handed on, and if it saved little, the next
//! rows are turned away for a while. A key may therefore come out more than once.

use graphcube_planner::sizes::mix;

use crate::cells::{Cells, States};

/// Beyond this the table misses the cache so often that sorting wins.
const MOST_CELLS: usize = 1 << 20;
/// After a table that saved little, this many times its rows are turned away.
const REST: usize = 15;
/// With so many slots for each key, a look-up seldom needs a second.
const SLOTS_PER_KEY: usize = 4;
const FREE: u32 = u32::MAX;

#[derive(Default)]
pub(super) struct Hashed {
    memory: usize,
    /// Positions among the keys.
    slots: Vec<u32>,
    /// The first word of each key, [`stirred`] with its other words.
    keys: Vec<u64>,
    others: Vec<Vec<u64>>,
    states: Vec<States>,
    /// The rows that went into the table.
    rows: usize,
    /// The bytes that went in since it was last weighed, which is slow for sketches.
    unweighed: usize,
    /// The rows still to be turned away.
    resting: usize,
}

/// Makes the first words of keys depend on their other words, so that they will do as hashes. Doing it again undoes it.
fn stirred(mut first: Vec<u64>, others: &[Vec<u64>]) -> Vec<u64> {
    for (words, salt) in others.iter().zip(1..) {
        first.iter_mut().zip(words).for_each(|(first, word)| *first ^= mix(word ^ mix(salt)));
    }
    first
}

/// The first slot on the way of `key` that is free, or whose number is wanted.
#[inline(always)]
fn slot_of(slots: &[u32], key: u64, is_wanted: impl Fn(usize) -> bool) -> usize {
    let mixed = (key ^ key >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mut slot = (mixed >> (64 - slots.len().trailing_zeros())) as usize;
    while slots[slot] != FREE && !is_wanted(slots[slot] as usize) {
        slot = (slot + 1) & (slots.len() - 1);
    }
    slot
}

impl Hashed {
    pub fn new(memory: usize) -> Self {
        Self { memory, ..Self::default() }
    }

    /// Adds all the cells, or none if keys have hardly repeated of late.
    pub fn add(&mut self, cells: &Cells) -> bool {
        let ([first, others @ ..], 0) = (&cells.keys[..], self.resting) else {
            self.resting = self.resting.saturating_sub(cells.len());
            return false;
        };
        let keys = stirred(first.clone(), others);
        self.make_room(keys.len());
        self.others.resize(others.len(), Vec::new());
        let number = |(row, key): (usize, &u64)| {
            let slot = slot_of(&self.slots, *key, |known| {
                self.keys[known] == *key
                    && self.others.iter().zip(others).all(|(ours, theirs)| ours[known] == theirs[row])
            });
            if self.slots[slot] == FREE {
                self.slots[slot] = self.keys.len() as u32;
                self.keys.push(*key);
                self.others.iter_mut().zip(others).for_each(|(ours, theirs)| ours.push(theirs[row]));
            }
            self.slots[slot]
        };
        let numbers: Vec<_> = keys.iter().enumerate().map(number).collect();
        self.states.resize(cells.states.len(), States::Zero);
        for (sums, more) in self.states.iter_mut().zip(&cells.states) {
            sums.merge(self.keys.len(), &numbers, more);
        }
        self.rows += keys.len();
        self.unweighed += cells.bytes();
        true
    }

    fn make_room(&mut self, more: usize) {
        let wanted = (SLOTS_PER_KEY * (self.keys.len() + more).max(1)).next_power_of_two();
        if wanted > self.slots.len() {
            self.slots = vec![FREE; wanted];
            for (key, number) in self.keys.iter().zip(0..) {
                let slot = slot_of(&self.slots, *key, |_| false);
                self.slots[slot] = number;
            }
        }
    }

    /// Its cells, if it is time to hand them on.
    pub fn take_if_full(&mut self) -> Option<Cells> {
        // Vectors grow by doubling.
        let is_heavy = 8 * self.unweighed > self.memory && {
            self.unweighed = 0;
            let states: usize = self.states.iter().map(States::bytes).sum();
            2 * (8 * self.keys.len() * (1 + self.others.len()) + states) + 4 * self.slots.len() > self.memory
        };
        (is_heavy || self.keys.len() >= MOST_CELLS).then(|| self.take())?
    }

    /// Its cells in no order, if it has any.
    pub fn take(&mut self) -> Option<Cells> {
        let resting = if 2 * self.keys.len() > self.rows { REST * self.rows } else { 0 };
        let Self { keys, others, states, .. } =
            std::mem::replace(self, Self { resting, ..Self::new(self.memory) });
        let first = Some(stirred(keys, &others)).filter(|first| !first.is_empty())?;
        Some(Cells { keys: [first].into_iter().chain(others).collect(), states })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cells::Ranker;

    #[test]
    fn what_comes_out_or_is_turned_away_adds_up_to_what_went_in() {
        for (values, words, shrinks) in [(1, 1, true), (300, 1, true), (6, 3, true), (u64::MAX, 2, false)] {
            let (mut hashed, mut all, mut out) = (Hashed::new(1 << 16), Cells::default(), Cells::default());
            for round in 0..100 {
                let draws = || (0..200).map(|row| mix(round << 16 | row));
                let sums = States::Wide(draws().map(i128::from).collect());
                let states =
                    vec![States::Narrow(vec![1; 200]), if round % 3 == 1 { sums } else { States::Zero }];
                let word = |word: u64| draws().map(|draw| mix(mix(draw ^ word) % values)).collect();
                let cells = Cells { keys: (0..words).map(word).collect(), states };
                all.append(&cells);
                let ready = if hashed.add(&cells) { hashed.take_if_full() } else { Some(cells) };
                ready.iter().for_each(|cells| out.append(cells));
            }
            hashed.take().iter().for_each(|cells| out.append(cells));
            assert_eq!(out.len() <= 300, shrinks);
            let [out, all] = [out, all].map(|cells| format!("{:?}", cells.group(&mut Ranker::default())));
            assert!(out == all, "{values} values");
        }
    }
}
