//! A smaller id table, for ids that lead to small numbers.
//!
//! Ten million people may have only 200 profiles, which take 8 bits. An id and its number then share one 64-bit word,
//! and a cache line holds eight ids and not five.
//!
//! The room comes from the hash, which is a permutation of the ids, so that equal hashes mean equal ids. Its top bits
//! choose the bucket, and so need not be stored: the number takes their place. A key whose bucket is full *strays*
//! into a later one. That is safe, since two hashes that differ only in the bits left out belong to buckets further
//! apart than any key may stray.

use super::{ABSENT, scramble};
use crate::cells::bits_for;
use crate::cpu::{AHEAD, large_table, prefetch, tuned};

const SLOTS: usize = 8;
/// How many buckets past its own a key may lie.
const REACH: usize = 16;

/// Filled from the first slot. Each number is stored plus one, so that an unused slot gives none.
#[derive(Clone, Default)]
#[repr(C, align(64))]
struct Bucket([u64; SLOTS]);

impl Bucket {
    #[inline(always)]
    fn find(&self, tag: u64, limit: u64) -> u32 {
        let own = |slot: &u64| if (slot ^ tag) & !limit == 0 { slot ^ tag } else { 0 };
        (self.0.iter().map(own).fold(0, |found, number| found | number) as u32).wrapping_sub(1)
    }

    fn is_full(&self) -> bool {
        self.0[SLOTS - 1] != 0
    }
}

pub(super) struct Packed {
    buckets: Vec<Bucket>,
    /// The buckets that are some key's own. Those after them take strays.
    homes: u64,
    bits: u32,
}

impl Packed {
    /// `None` if the numbers are too large for so few keys, or if a key is repeated or would stray too far.
    pub fn new(keys: &[u64], numbers: &[u32]) -> Option<Self> {
        // Half full, so that one key in a hundred strays.
        let (homes, bits) = (2 * keys.len() / SLOTS, bits_for(*numbers.iter().max()? as usize + 2));
        if homes >> bits <= REACH {
            return None;
        }
        let mut table =
            Self { buckets: large_table(Bucket::default(), homes + REACH), homes: homes as u64, bits };
        tuned(
            #[inline(always)]
            || table.fill(keys, numbers),
        )?;
        Some(table)
    }

    #[inline(always)]
    fn place(&self, key: u64) -> (usize, u64) {
        let hash = scramble(key);
        ((((hash >> 32) * self.homes) >> 32) as usize, hash << self.bits)
    }

    #[inline(always)]
    fn fill(&mut self, keys: &[u64], numbers: &[u32]) -> Option<()> {
        let limit = (1 << self.bits) - 1;
        for (row, (&key, number)) in keys.iter().zip(numbers).enumerate() {
            prefetch(&self.buckets[self.place(*keys.get(row + AHEAD).unwrap_or(&key)).0]);
            let (home, tag) = self.place(key);
            let near = &mut self.buckets[home..home + REACH];
            let bucket =
                near.iter_mut().find(|bucket| !bucket.is_full() || bucket.find(tag, limit) != ABSENT)?;
            if bucket.find(tag, limit) != ABSENT {
                return None;
            }
            bucket.0[bucket.0.iter().filter(|slot| **slot != 0).count()] = tag | (u64::from(*number) + 1);
        }
        Some(())
    }

    pub fn find(&self, keys: &[u64]) -> Vec<u32> {
        tuned(
            #[inline(always)]
            || self.find_all(keys),
        )
    }

    #[inline(always)]
    fn find_all(&self, keys: &[u64]) -> Vec<u32> {
        let (buckets, limit) = (&self.buckets[..], (1 << self.bits) - 1);
        let fetch = |key: &u64| prefetch(&buckets[self.place(*key).0]);
        keys.iter().take(AHEAD).for_each(fetch);
        // The loop waits for memory, so hashing each key twice costs nothing.
        let (mut found, mut strays) = (vec![0; keys.len()], Vec::new());
        for (row, (number, key)) in found.iter_mut().zip(keys).enumerate() {
            fetch(keys.get(row + AHEAD).unwrap_or(key));
            let (home, tag) = self.place(*key);
            *number = buckets[home].find(tag, limit);
            if *number == ABSENT && buckets[home].is_full() {
                prefetch(&buckets[home + 1]);
                strays.push(row);
            }
        }
        for row in strays {
            let (home, tag) = self.place(keys[row]);
            for bucket in &buckets[home + 1..home + REACH] {
                found[row] = bucket.find(tag, limit);
                if found[row] != ABSENT || !bucket.is_full() {
                    break;
                }
            }
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use graphcube_planner::sizes::mix;

    use super::*;

    #[test]
    fn only_the_keys_that_it_holds_are_found() {
        let spreads: [fn(u64) -> u64; 3] = [mix, |n| n << 40, |n| n * 1000];
        for spread in spreads {
            let (mut keys, numbers): (Vec<_>, Vec<_>) =
                (0..20_000).map(|n| (spread(2 * n), n as u32 % 63)).unzip();
            let table = Packed::new(&keys, &numbers).unwrap();
            let expected = (0..40_000).map(|n| if n % 2 == 0 { n / 2 % 63 } else { ABSENT });
            assert!(table.find(&(0..40_000).map(spread).collect::<Vec<_>>()).into_iter().eq(expected));
            assert!(Packed::new(&keys, &(0..20_000).collect::<Vec<_>>()).is_none());
            keys[7] = keys[9000];
            assert!(Packed::new(&keys, &numbers).is_none());
        }
    }

    #[test]
    fn hashes_that_differ_only_in_the_bits_left_out_are_told_apart() {
        let inverse =
            (0..6).fold(1u64, |x, _| x.wrapping_mul(2u64.wrapping_sub(scramble(1).wrapping_mul(x))));
        let key_of = |hash: u64| hash.wrapping_mul(inverse) ^ hash.wrapping_mul(inverse) >> 32;
        let keys: Vec<_> = (0..5000).map(mix).collect();
        let table = Packed::new(&keys, &vec![60; 5000]).unwrap();
        assert_eq!(table.find(&[key_of(scramble(keys[1]))]), [60]);
        let twins = keys
            .iter()
            .flat_map(|key| (1..64).map(|top: u64| key_of(scramble(*key).wrapping_add(top << 58))));
        assert!(table.find(&twins.collect::<Vec<_>>()).iter().all(|number| *number == ABSENT));
    }
}
