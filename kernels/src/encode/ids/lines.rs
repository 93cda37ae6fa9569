//! The ways in which keys and their numbers lie in a cache line.
//!
//! | Layout | For | Ids in a line |
//! |---|---|---|
//! | [`Dense`] | Nearly consecutive integers | 16 |
//! | [`Packed`] | Other integers that lead to small numbers, such as profiles | 8 |
//! | [`Integers`] | Any integers | 5 |
//! | [`Bytes`] | Every other id | 3 |
//!
//! A key has a *home* line. If that is full, it *strays* into the next. Numbers are stored plus one, so that a line of
//! zeros is empty and a search that finds nothing gives zero.

use super::keys::Key;

pub(super) type Line = [u64; 8];

/// What a block's layout must know of it.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    /// At least one, and fewer than 2^32.
    pub lines: u64,
    /// For [`Dense`], the key of the first slot.
    pub least: u64,
    /// For [`Packed`], how many high bits of a hash are left out, and the mask of a number.
    pub left_out: u32,
    pub numbers: u64,
}

impl Shape {
    #[inline(always)]
    fn home(&self, key: Key) -> usize {
        (((key.hash >> 32) * self.lines) >> 32) as usize
    }
}

pub(super) trait Layout {
    /// Names the layout in a block's bytes.
    const MARK: u64;
    /// How many lines, from its home on, may hold a key.
    const REACH: usize = usize::MAX;
    /// What a line is searched for.
    type Tag: Copy + Default;

    /// The key's home, and its tag.
    fn place(shape: &Shape, key: Key) -> (usize, Self::Tag);
    fn find(line: &Line, tag: Self::Tag) -> u32;
    fn is_full(line: &Line) -> bool;
    /// The line must have room.
    fn put(line: &mut Line, tag: Self::Tag, stored: u32);
}

/// One of a line's sixteen 32-bit numbers.
#[inline(always)]
fn half(line: &Line, at: usize) -> u32 {
    (line[at / 2 % 8] >> (at % 2 * 32)) as u32
}

/// Adds to one of them.
#[inline(always)]
fn add(line: &mut Line, at: usize, value: u32) {
    line[at / 2 % 8] += u64::from(value) << (at % 2 * 32);
}

/// An array indexed by key. Its last line is empty, and is the home of every key out of range.
pub(super) struct Dense;

impl Layout for Dense {
    const MARK: u64 = 1;
    type Tag = usize;

    #[inline(always)]
    fn place(shape: &Shape, key: Key) -> (usize, usize) {
        let at = key.words[0].wrapping_sub(shape.least);
        ((at / 16).min(shape.lines - 1) as usize, (at % 16) as usize)
    }
    #[inline(always)]
    fn find(line: &Line, at: usize) -> u32 {
        half(line, at)
    }
    #[inline(always)]
    fn is_full(_: &Line) -> bool {
        false
    }
    #[inline(always)]
    fn put(line: &mut Line, at: usize, stored: u32) {
        add(line, at, stored);
    }
}

/// A key and its number share a word.
///
/// The room comes from the hash, which is a permutation of the keys, so that equal hashes mean equal keys. Its top
/// bits choose the home, and so need not be stored. That is safe as long as two hashes that differ only in the bits
/// left out have homes further apart than a key may stray.
pub(super) struct Packed;

impl Layout for Packed {
    const MARK: u64 = 2;
    const REACH: usize = 16;
    /// The rest of the hash, and the mask of the number.
    type Tag = (u64, u64);

    #[inline(always)]
    fn place(shape: &Shape, key: Key) -> (usize, Self::Tag) {
        (shape.home(key), (key.hash << shape.left_out, shape.numbers))
    }
    #[inline(always)]
    fn find(line: &Line, (rest, numbers): Self::Tag) -> u32 {
        let own = |slot: &u64| if (slot ^ rest) & !numbers == 0 { slot ^ rest } else { 0 };
        line.iter().map(own).fold(0, |found, stored| found | stored) as u32
    }
    #[inline(always)]
    fn is_full(line: &Line) -> bool {
        line[7] != 0
    }
    #[inline(always)]
    fn put(line: &mut Line, (rest, _): Self::Tag, stored: u32) {
        line[line.iter().filter(|slot| **slot != 0).count()] = rest | u64::from(stored);
    }
}

/// Five keys, their five numbers, and how many there are.
pub(super) struct Integers;

impl Layout for Integers {
    const MARK: u64 = 3;
    type Tag = u64;

    #[inline(always)]
    fn place(shape: &Shape, key: Key) -> (usize, u64) {
        (shape.home(key), key.words[0])
    }
    #[inline(always)]
    fn find(line: &Line, key: u64) -> u32 {
        (0..5).fold(0, |found, slot| found | (half(line, 10 + slot) * u32::from(line[slot] == key)))
    }
    #[inline(always)]
    fn is_full(line: &Line) -> bool {
        half(line, 15) == 5
    }
    #[inline(always)]
    fn put(line: &mut Line, key: u64, stored: u32) {
        let slot = half(line, 15) as usize;
        line[slot] = key;
        add(line, 10 + slot, stored);
        add(line, 15, 1);
    }
}

/// Three keys of two words, their three numbers, and then a byte each for their forms and for how many there are.
pub(super) struct Bytes;

impl Layout for Bytes {
    const MARK: u64 = 4;
    type Tag = ([u64; 2], u8);

    #[inline(always)]
    fn place(shape: &Shape, key: Key) -> (usize, Self::Tag) {
        (shape.home(key), (key.words, key.form))
    }
    #[inline(always)]
    fn find(line: &Line, tag: Self::Tag) -> u32 {
        find_bytes(line, tag)
    }
    #[inline(always)]
    fn is_full(line: &Line) -> bool {
        half(line, 15) >> 24 == 3
    }
    #[inline(always)]
    fn put(line: &mut Line, ([low, high], form): Self::Tag, stored: u32) {
        let slot = (half(line, 15) >> 24) as usize;
        (line[2 * slot], line[2 * slot + 1]) = (low, high);
        add(line, 12 + slot, stored);
        add(line, 15, 1 << 24 | u32::from(form) << (8 * slot));
    }
}

#[cfg(any(test, not(target_arch = "x86_64")))]
#[inline(always)]
fn find_bytes_plainly(line: &Line, ([low, high], form): ([u64; 2], u8)) -> u32 {
    let forms = half(line, 15).to_le_bytes();
    (0..3).fold(0, |found, slot| {
        let difference = (line[2 * slot] ^ low) | (line[2 * slot + 1] ^ high) | u64::from(forms[slot] ^ form);
        found | std::hint::select_unpredictable(difference == 0, half(line, 12 + slot), 0)
    })
}

#[cfg(not(target_arch = "x86_64"))]
use find_bytes_plainly as find_bytes;

/// The same, for the three slots at once. Each gets a 32-bit lane, as its number has.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn find_bytes(line: &Line, (words, form): ([u64; 2], u8)) -> u32 {
    use std::arch::x86_64::*;
    // SAFETY: SSE2 is part of x86-64, and each load is of the 16 bytes of an array of two words.
    unsafe {
        let load = |words: &[u64; 2]| _mm_loadu_si128(words.as_ptr().cast());
        let (key, quarters) = (load(&words), line.as_chunks::<2>().0);
        let compare = |slot: usize| _mm_cmpeq_epi32(load(&quarters[slot]), key);
        let compared = _mm_packs_epi16(
            _mm_packs_epi32(compare(0), compare(1)),
            _mm_packs_epi32(compare(2), _mm_setzero_si128()),
        );
        let same_words = _mm_cmpeq_epi32(compared, _mm_set1_epi32(-1));
        let numbers = load(&quarters[3]);
        let forms = _mm_cmpeq_epi8(numbers, _mm_set1_epi8(form as i8));
        let forms = _mm_unpackhi_epi8(forms, forms);
        let found = _mm_and_si128(numbers, _mm_and_si128(same_words, _mm_unpackhi_epi16(forms, forms)));
        let found = _mm_or_si128(found, _mm_shuffle_epi32::<0b01_00_11_10>(found));
        _mm_cvtsi128_si32(_mm_or_si128(found, _mm_shuffle_epi32::<0b10_11_00_01>(found))) as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_that_differs_in_any_bit_is_not_found() {
        let (mut line, tags) = ([0; 8], [([5, u64::MAX], 17), ([5, u64::MAX], 3), ([0, 0], 1)]);
        for (tag, stored) in tags.into_iter().zip([7, u32::MAX, 1 << 20]) {
            Bytes::put(&mut line, tag, stored);
            assert_eq!(find_bytes(&line, tag), stored);
            for ((mut words, mut form), bit) in itertools::iproduct!(tags, 0..136) {
                match words.get_mut(bit / 64) {
                    Some(word) => *word ^= 1 << (bit % 64),
                    None => form ^= 1 << (bit % 64),
                }
                assert_eq!(find_bytes(&line, (words, form)), 0);
                assert_eq!(find_bytes_plainly(&line, (words, form)), 0);
            }
            assert_eq!(find_bytes_plainly(&line, tag), stored);
        }
    }
}
