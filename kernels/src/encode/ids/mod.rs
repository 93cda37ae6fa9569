//! Finds the number of a vertex from its id. This look-up, twice for each edge, is the join of a build.
//!
//! The number is the vertex's profile, or its row. A table made from the ids `[17, 12, 15]` answers `[15, 99, 17]`
//! with `[2, ABSENT, 0]`.
//!
//! A table of millions of ids outgrows the cache, so it is laid out for one cache miss per look-up:
//!
//! - Nearly consecutive integers index an array.
//! - Other integers are hashed to buckets of one cache line, which are prefetched a few look-ups ahead. Where the
//!   numbers are small, the buckets are `packed` closer.
//! - Text is looked up by its hash in the same way, and then compared, which costs a further miss.

mod packed;

use std::hash::BuildHasher;

use arrow_array::cast::AsArray;
use arrow_array::types::{Int64Type, UInt64Type};
use arrow_array::{Array, ArrayRef, StringViewArray};
use arrow_buffer::ScalarBuffer;
use arrow_schema::DataType;
use foldhash::quality::FixedState;
use graphcube_planner::sizes::mix;

use self::packed::Packed;
use crate::cpu::{AHEAD, large_table, prefetch, tuned};

/// The number of an id that is empty or unknown.
pub const ABSENT: u32 = u32::MAX;

const SLOTS: usize = 5;

#[derive(Clone, Default)]
#[repr(C, align(64))]
struct Bucket {
    keys: [u64; SLOTS],
    /// Each number plus one, so that an unused slot never matches.
    numbers: [u32; SLOTS],
    used: u32,
}

impl Bucket {
    #[inline(always)]
    fn find(&self, key: u64) -> u32 {
        (0..SLOTS)
            .fold(0, |found, slot| found | (self.numbers[slot] * u32::from(self.keys[slot] == key)))
            .wrapping_sub(1)
    }
}

enum Index {
    Array { least: u64, numbers: Vec<u32> },
    Buckets(Vec<Bucket>),
    Packed(Packed),
}

pub struct IdTable {
    index: Index,
    /// For text, the index gives rows: these are their ids, any numbers that were given, and the seed of the hash.
    text: Option<(StringViewArray, Option<Vec<u32>>, u64)>,
}

/// Integers as they are, and text by its hash.
fn keys(ids: &dyn Array, seed: u64) -> ScalarBuffer<u64> {
    match ids.data_type() {
        DataType::Int64 => ids.as_primitive::<Int64Type>().values().inner().clone().into(),
        DataType::UInt64 => ids.as_primitive::<UInt64Type>().values().clone(),
        _ => {
            let hasher = FixedState::with_seed(seed);
            ids.as_string_view().bytes_iter().map(|id| hasher.hash_one(id)).collect()
        }
    }
}

/// Each id's block among `blocks`, the same on every machine.
pub fn block_of(ids: &dyn Array, blocks: u32) -> Vec<u32> {
    let hashes: Vec<u64> = match ids.as_string_view_opt() {
        Some(text) => text.bytes_iter().map(twox_hash::XxHash3_64::oneshot).collect(),
        None => keys(ids, 0).iter().map(|key| mix(*key)).collect(),
    };
    hashes.into_iter().map(|hash| (((hash >> 32) * u64::from(blocks)) >> 32) as u32).collect()
}

/// A permutation, so keys with one hash are equal.
#[inline(always)]
fn scramble(key: u64) -> u64 {
    (key ^ key >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

#[inline(always)]
fn home(key: u64, buckets: usize) -> usize {
    (((scramble(key) >> 32) * buckets as u64) >> 32) as usize
}

impl Index {
    /// Fails with the first row whose key is taken.
    fn new(keys: &[u64], given: Option<&[u32]>) -> Result<Self, usize> {
        let numbers = (0..keys.len()).map(|row| given.map_or(row as u32, |numbers| numbers[row]));
        let (least, most) =
            keys.iter().fold((i64::MAX, i64::MIN), |(l, m), key| (l.min(*key as i64), m.max(*key as i64)));
        if most.abs_diff(least) < 6 * keys.len() as u64 {
            let (least, mut table) = (least as u64, large_table(ABSENT, most.abs_diff(least) as usize + 1));
            for (row, (key, number)) in keys.iter().zip(numbers).enumerate() {
                if std::mem::replace(&mut table[key.wrapping_sub(least) as usize], number) != ABSENT {
                    return Err(row);
                }
            }
            return Ok(Self::Array { least, numbers: table });
        }
        if let Some(packed) = given.and_then(|numbers| Packed::new(keys, numbers)) {
            return Ok(Self::Packed(packed));
        }
        // Half full, so that one id in forty spills into the next bucket.
        let count = 2 * keys.len() / SLOTS + 1;
        let mut buckets = large_table(Bucket::default(), count);
        for (row, (&key, number)) in keys.iter().zip(numbers).enumerate() {
            prefetch(&buckets[home(*keys.get(row + AHEAD).unwrap_or(&key), count)]);
            let mut at = home(key, count);
            while buckets[at].find(key) == ABSENT && buckets[at].used as usize == SLOTS {
                at = (at + 1) % count;
            }
            let bucket = &mut buckets[at];
            if bucket.find(key) != ABSENT {
                return Err(row);
            }
            (bucket.keys[bucket.used as usize], bucket.numbers[bucket.used as usize]) = (key, number + 1);
            bucket.used += 1;
        }
        Ok(Self::Buckets(buckets))
    }

    fn find(&self, keys: &[u64]) -> Vec<u32> {
        match self {
            Self::Array { least, numbers } => {
                let number =
                    |key: &u64| usize::try_from(key.wrapping_sub(*least)).ok().and_then(|at| numbers.get(at));
                keys.iter().map(|key| *number(key).unwrap_or(&ABSENT)).collect()
            }
            Self::Packed(packed) => packed.find(keys),
            Self::Buckets(buckets) => tuned(
                #[inline(always)]
                || find_in_buckets(buckets, keys),
            ),
        }
    }
}

#[inline(always)]
fn find_in_buckets(buckets: &[Bucket], keys: &[u64]) -> Vec<u32> {
    let mut homes = vec![0u32; keys.len() + AHEAD];
    homes.iter_mut().zip(keys).for_each(|(at, key)| *at = home(*key, buckets.len()) as u32);
    let mut found = vec![0; keys.len()];
    // Misses are noted without a branch and settled afterwards, which keeps the prefetches flowing.
    let (mut missed, mut misses) = (vec![0u32; keys.len() + 1], 0);
    for (row, (((number, key), at), ahead)) in
        found.iter_mut().zip(keys).zip(&homes).zip(&homes[AHEAD..]).enumerate()
    {
        prefetch(&buckets[*ahead as usize]);
        *number = buckets[*at as usize].find(*key);
        missed[misses] = row as u32;
        misses += usize::from(*number == ABSENT);
    }
    missed.truncate(misses);
    missed
        .iter()
        .for_each(|row| prefetch(&buckets[(homes[*row as usize] as usize + 1).min(buckets.len() - 1)]));
    for row in missed.into_iter().map(|row| row as usize) {
        let mut at = homes[row] as usize;
        while found[row] == ABSENT && buckets[at].used as usize == SLOTS {
            at = if at + 1 == buckets.len() { 0 } else { at + 1 };
            found[row] = buckets[at].find(keys[row]);
        }
    }
    found
}

impl IdTable {
    /// The most bytes per vertex while a table of integer ids is built.
    pub const BYTES_PER_ID: u64 = 48;

    /// `ids` are 64-bit integers or text, none empty. Without `numbers`, each gets its row.
    /// Fails with a row whose id came before.
    pub fn new(ids: &ArrayRef, numbers: Option<Vec<u32>>) -> Result<Self, usize> {
        let Some(text) = ids.as_string_view_opt() else {
            return Ok(Self { index: Index::new(&keys(ids, 0), numbers.as_deref())?, text: None });
        };
        let mut seed = 0;
        loop {
            match Index::new(&keys(ids, seed), None) {
                Ok(index) => {
                    return Ok(Self { index, text: Some((text.clone(), numbers, seed)) });
                }
                Err(row) if (0..row).any(|earlier| text.value(earlier) == text.value(row)) => {
                    return Err(row);
                }
                Err(_) => seed += 1,
            }
        }
    }

    /// The number of each id, or [`ABSENT`]. `ids` have the table's type.
    pub fn find(&self, ids: &dyn Array) -> Vec<u32> {
        let mut found = self.index.find(&keys(ids, self.text.as_ref().map_or(0, |(_, _, seed)| *seed)));
        if let Some((known, numbers, _)) = &self.text {
            let (asked, views) = (ids.as_string_view(), known.views());
            for row in 0..found.len() {
                found
                    .get(row + AHEAD)
                    .and_then(|ahead| views.get(*ahead as usize))
                    .into_iter()
                    .for_each(prefetch);
                let candidate = found[row] as usize;
                found[row] = match candidate < known.len() && known.value(candidate) == asked.value(row) {
                    true => numbers.as_ref().map_or(found[row], |numbers| numbers[candidate]),
                    false => ABSENT,
                };
            }
        }
        if let Some(valid) = ids.nulls().filter(|valid| valid.null_count() > 0) {
            found.iter_mut().zip(valid).filter(|(_, valid)| !valid).for_each(|(number, _)| *number = ABSENT);
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use arrow_array::Int64Array;
    use arrow_cast::cast;

    use super::*;

    #[test]
    fn look_ups_equal_a_hash_map() {
        let spreads: [fn(i64) -> i64; 4] =
            [|n| n - 500, |n| n << 40, |n| mix(n as u64) as i64, |n| i64::MAX - n];
        for (spread, kind) in itertools::iproduct!(spreads, [DataType::Int64, DataType::Utf8View]) {
            let array = |ids: &[Option<i64>]| cast(&Int64Array::from(ids.to_vec()), &kind).unwrap();
            let mut ids: Vec<_> = (0..3000).map(|n| Some(spread(2 * n))).collect();
            let naive: HashMap<_, _> = ids.iter().copied().zip(7u32..).collect();
            let table = IdTable::new(&array(&ids), Some((7..3007).collect())).ok().unwrap();
            let asked: Vec<_> = (0..7000).map(|n| Some(spread(n))).chain([None, Some(0)]).collect();
            let expected: Vec<_> = asked.iter().map(|id| *naive.get(id).unwrap_or(&ABSENT)).collect();
            assert_eq!(table.find(&array(&asked)), expected);

            ids.push(ids[1234]);
            assert_eq!(IdTable::new(&array(&ids), None).err(), Some(3000));
            assert_eq!(IdTable::new(&array(&[]), None).ok().unwrap().find(&array(&[Some(0)])), [ABSENT]);
        }
    }
}
