//! Gives each key its rank among the distinct keys: `[30, 10, 30, 20]` becomes `[2, 0, 2, 1]`.
//!
//! Equal keys get equal ranks, so ranks say which cells to merge and where the result goes.
//!
//! Keys within a small range are marked in a bitmap, where a key's rank is the number of marks before its own. That
//! needs no comparison, hash or probe. Keys of a wider range are first split into parts by their high bits. Keys that
//! come sorted by their high bits, as in a roll-up, are in such parts already.

use super::bits_for;
use crate::cpu::tuned;

/// The widest range that is marked directly.
const BITMAP_BITS: u32 = 22;
/// Sorted keys are taken in ranges at least this wide, so that each call has enough to do.
const WINDOW_BITS: u32 = 16;

/// Working memory, all zero between calls.
#[derive(Default)]
pub struct Ranker {
    marks: Vec<u64>,
    /// A bit per word of `marks` that is not zero.
    summary: Vec<u64>,
    /// Per word of `marks`, the rank of its first key.
    firsts: Vec<u32>,
}

impl Ranker {
    /// The rank of each key, and the distinct keys in order. Keys must be sorted but for `unsorted_bits`.
    pub fn rank(&mut self, keys: &[u64], unsorted_bits: u32) -> (Vec<u32>, Vec<u64>) {
        let (mut ranks, mut distinct) = (vec![0; keys.len()], Vec::with_capacity(keys.len()));
        let (window, mut start) = (unsorted_bits.max(WINDOW_BITS), 0);
        while let Some(first) = keys.get(start) {
            let rest = &keys[start..];
            let length =
                if window >= 64 { rest.len() } else { run_length(rest, |key| (key ^ first) >> window == 0) };
            self.rank_any(&rest[..length], &mut ranks[start..start + length], &mut distinct);
            start += length;
        }
        (ranks, distinct)
    }

    /// The same for keys of several words: the ranks so far stand in for the words so far.
    pub(super) fn rank_words(&mut self, words: &[Vec<u64>], unsorted_bits: u32) -> (Vec<u32>, Vec<Vec<u64>>) {
        let [first, rest @ ..] = words else { return Default::default() };
        let (mut ranks, mut distinct) = self.rank(first, if rest.is_empty() { unsorted_bits } else { 64 });
        if rest.is_empty() {
            return (ranks, vec![distinct]);
        }
        for (word, shift) in rest.iter().flat_map(|word| [(word, 32), (word, 0)]) {
            if distinct.len() < ranks.len() {
                let extend =
                    |(rank, key): (&u32, &u64)| u64::from(*rank) << 32 | (key >> shift & 0xffff_ffff);
                (ranks, distinct) = self.rank(&ranks.iter().zip(word).map(extend).collect::<Vec<_>>(), 64);
            }
        }
        let gather = |word: &Vec<u64>| {
            let mut gathered = vec![0; distinct.len()];
            ranks.iter().zip(word).for_each(|(rank, key)| gathered[*rank as usize] = *key);
            gathered
        };
        let keys = words.iter().map(gather).collect();
        (ranks, keys)
    }

    fn rank_any(&mut self, keys: &[u64], ranks: &mut [u32], distinct: &mut Vec<u64>) {
        let Some(&first) = keys.first() else { return };
        let differing = tuned(
            #[inline(always)]
            || keys.iter().fold(0, |bits, key| bits | (key ^ first)),
        );
        let bits = 64 - differing.leading_zeros();
        if bits <= BITMAP_BITS && (1 << bits >> 12) <= 8 * keys.len() {
            tuned(
                #[inline(always)]
                || self.rank_by_marking(keys, bits, ranks, distinct),
            );
        } else if keys.len() <= 128 {
            let mut sorted: Vec<_> = keys.iter().copied().zip(0u32..).collect();
            sorted.sort_unstable_by_key(|(key, _)| *key);
            for equal in sorted.chunk_by(|a, b| a.0 == b.0) {
                equal.iter().for_each(|(_, row)| ranks[*row as usize] = distinct.len() as u32);
                distinct.push(equal[0].0);
            }
        } else {
            self.rank_by_splitting(keys, bits, ranks, distinct);
        }
    }

    #[inline(always)]
    fn rank_by_marking(&mut self, keys: &[u64], bits: u32, ranks: &mut [u32], distinct: &mut Vec<u64>) {
        let words = (1usize << bits >> 6).max(64);
        if self.marks.len() < words {
            *self = Self { marks: vec![0; words], summary: vec![0; words / 64], firsts: vec![0; words] };
        }
        let (marks, firsts) = (&mut self.marks[..words], &mut self.firsts[..words]);
        let summary = &mut self.summary[..words / 64];
        let word_of = |key: u64| (key >> 6) as usize & (words - 1);
        for &key in keys {
            marks[word_of(key)] |= 1 << (key & 63);
            summary[word_of(key) / 64] |= 1 << (word_of(key) & 63);
        }
        let mut next = distinct.len() as u32;
        for (high, &used) in summary.iter().enumerate() {
            for_each_bit(used, |low| {
                firsts[high * 64 + low] = next;
                next += marks[high * 64 + low].count_ones();
            });
        }
        distinct.resize(next as usize, 0);
        for (&key, rank) in keys.iter().zip(ranks) {
            *rank = firsts[word_of(key)] + (marks[word_of(key)] & ((1 << (key & 63)) - 1)).count_ones();
            distinct[*rank as usize] = key;
        }
        if words <= 8 * keys.len() {
            marks.fill(0);
        } else {
            keys.iter().for_each(|key| marks[word_of(*key)] = 0);
        }
        summary.fill(0);
    }

    fn rank_by_splitting(&mut self, keys: &[u64], bits: u32, ranks: &mut [u32], distinct: &mut Vec<u64>) {
        let split = bits.saturating_sub(18).min(bits_for(keys.len() / 16)).clamp(1, 10);
        let part_of = |key: u64| (key >> (bits - split)) as usize & ((1 << split) - 1);
        let mut starts = vec![0u32; (1 << split) + 1];
        keys.iter().for_each(|key| starts[part_of(*key) + 1] += 1);
        (1..starts.len()).for_each(|part| starts[part] += starts[part - 1]);
        let (mut ends, mut parted) = (starts.clone(), vec![0; keys.len()]);
        // Until the parts are ranked, `ranks` holds where each key went.
        for (&key, place) in keys.iter().zip(&mut *ranks) {
            *place = ends[part_of(key)];
            parted[*place as usize] = key;
            ends[part_of(key)] += 1;
        }
        let mut parted_ranks = vec![0; keys.len()];
        for part in starts.windows(2).map(|pair| pair[0] as usize..pair[1] as usize) {
            self.rank_any(&parted[part.clone()], &mut parted_ranks[part], distinct);
        }
        ranks.iter_mut().for_each(|rank| *rank = parted_ranks[*rank as usize]);
    }
}

#[inline(always)]
fn for_each_bit(mut bits: u64, mut visit: impl FnMut(usize)) {
    while bits != 0 {
        visit(bits.trailing_zeros() as usize);
        bits &= bits - 1;
    }
}

/// How many leading keys pass `test`, which no key after a failing one does. It gallops, as runs can be long.
fn run_length(keys: &[u64], test: impl Fn(u64) -> bool) -> usize {
    let mut reach = 8;
    while keys.get(reach).is_some_and(|key| test(*key)) {
        reach *= 4;
    }
    keys[..reach.min(keys.len())].partition_point(|key| test(*key))
}
