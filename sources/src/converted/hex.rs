//! Stores UUIDs and hashes as the bytes that they spell.
//!
//! `00ff10a0…` is `[0, 255, 16, 160, …]`, at half the size. All of a column's values must have one length and one
//! letter case, so that the text comes back letter for letter. The loops have no branches, and are vectorized.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, FixedSizeBinaryArray, StringViewArray};
use graphcube_kernels::cpu::tuned;
use graphcube_kernels::encode::Keys;
use parquet::basic::Encoding;
use parquet::file::statistics::Statistics;
use serde::{Deserialize, Serialize};

use super::chunks::{Chunk, joined, nulls};

/// Shorter ones would gain little, and fit inside a string view.
const BYTES: std::ops::RangeInclusive<usize> = 8..=64;
/// Where the digits of a UUID are. A dash follows each group but the last.
const GROUPS: [Range<usize>; 5] = [0..8, 9..13, 14..18, 19..23, 24..36];
/// So many values are worked on at a time, in the first-level cache.
const STEP: usize = 128;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Hex {
    pub bytes: usize,
    /// It is a UUID.
    dashed: bool,
    upper: bool,
}

/// Says whether the dashes were in their places.
#[inline(always)]
fn remove_dashes(uuids: &[u8], digits: &mut [u8]) -> bool {
    let mut all_fit = true;
    for (uuid, digits) in uuids.as_chunks::<36>().0.iter().zip(digits.as_chunks_mut::<32>().0) {
        for (dashes, group) in GROUPS.into_iter().enumerate() {
            all_fit &= uuid.get(group.end).is_none_or(|dash| *dash == b'-');
            digits[group.start - dashes..group.end - dashes].copy_from_slice(&uuid[group]);
        }
    }
    all_fit
}

/// `gap` is how much further than after `9` the letters start.
#[inline(always)]
fn spell(bytes: &[u8], digits: &mut [u8], gap: u8) {
    for (pair, byte) in digits.as_chunks_mut::<2>().0.iter_mut().zip(bytes) {
        *pair = (u16::from(byte >> 4) | u16::from(byte & 15) << 8).to_le_bytes();
    }
    digits.iter_mut().for_each(|digit| *digit += b'0' + gap * u8::from(*digit > 9));
}

#[inline(always)]
fn append_with_dashes(digits: &[u8], text: &mut Vec<u8>) {
    let start = text.len();
    text.resize(start + digits.len() / 32 * 36, b'-');
    for (digits, uuid) in digits.as_chunks::<32>().0.iter().zip(text[start..].as_chunks_mut::<36>().0) {
        for (dashes, group) in GROUPS.into_iter().enumerate() {
            uuid[group.clone()].copy_from_slice(&digits[group.start - dashes..group.end - dashes]);
        }
    }
}

impl Hex {
    /// The shapes that a column with this value may have.
    pub fn candidates(value: &str) -> impl Iterator<Item = Self> {
        let dashed = value.len() == 36 && value.contains('-');
        let bytes = if dashed { 16 } else { value.len() / 2 };
        let may_fit =
            BYTES.contains(&bytes) && value.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-');
        [false, true].into_iter().filter(move |_| may_fit).map(move |upper| Self { bytes, dashed, upper })
    }

    fn length(self) -> usize {
        2 * self.bytes + if self.dashed { 4 } else { 0 }
    }

    fn ten(self) -> u8 {
        if self.upper { b'A' } else { b'a' }
    }

    /// `None` if some value is not of this shape.
    pub fn pack(self, arrays: &[ArrayRef]) -> Option<Chunk> {
        let statistics = Statistics::fixed_len_byte_array(None, None, None, nulls(arrays), false);
        let mut chunk = Chunk::new(arrays, Encoding::PLAIN, statistics);
        chunk.0.data.reserve(self.bytes * arrays.iter().map(|array| array.len()).sum::<usize>());
        for array in arrays.iter().map(|array| array.as_string::<i32>()) {
            let mut lengths = array.offsets().lengths().enumerate();
            let is_even = lengths.all(|(row, length)| length == self.length() || array.is_null(row));
            (is_even && self.append_bytes(&joined(array), &mut chunk.0.data)).then_some(())?;
        }
        Some(chunk)
    }

    /// Says whether all of `text` had this shape.
    fn append_bytes(self, text: &[u8], out: &mut Vec<u8>) -> bool {
        let (mut buffer, ten) = (vec![0; STEP * 2 * self.bytes], self.ten());
        tuned(
            #[inline(always)]
            || {
                let mut all_fit = true;
                for values in text.chunks(STEP * self.length()) {
                    let digits = &mut buffer[..values.len() / self.length() * 2 * self.bytes];
                    match self.dashed {
                        true => all_fit &= remove_dashes(values, digits),
                        false => digits.copy_from_slice(values),
                    }
                    let mut strays = 0;
                    for digit in digits.iter_mut() {
                        let (number, letter) = (digit.wrapping_sub(b'0'), digit.wrapping_sub(ten));
                        strays |= u8::from((number > 9) & (letter > 5));
                        *digit = if number > 9 { letter.wrapping_add(10) } else { number };
                    }
                    all_fit &= strays == 0;
                    let start = out.len();
                    out.resize(start + digits.len() / 2, 0);
                    for (byte, pair) in out[start..].iter_mut().zip(digits.as_chunks::<2>().0) {
                        let pair = u16::from_le_bytes(*pair);
                        *byte = (pair << 4 | pair >> 8) as u8;
                    }
                }
                all_fit
            },
        )
    }

    /// The keys of these ids, if they can be had without spelling them.
    pub fn keys(self, array: &FixedSizeBinaryArray) -> Option<Keys> {
        Keys::of_lower_hex(array, self.dashed).filter(|_| !self.upper)
    }

    /// `None` if the array is not of this shape.
    pub fn unpack(self, array: &FixedSizeBinaryArray) -> Option<StringViewArray> {
        let is_shape = BYTES.contains(&self.bytes) && (!self.dashed || self.bytes == 16);
        if !is_shape || array.value_length() as usize != self.bytes {
            return None;
        }
        let total = u32::try_from(array.len() * self.length()).ok()?;
        let (mut text, mut buffer) = (Vec::with_capacity(total as usize), vec![0; STEP * 2 * self.bytes]);
        let gap = self.ten() - b'0' - 10;
        tuned(
            #[inline(always)]
            || {
                for bytes in array.value_data()[..array.len() * self.bytes].chunks(STEP * self.bytes) {
                    let digits = &mut buffer[..2 * bytes.len()];
                    spell(bytes, digits, gap);
                    match self.dashed {
                        true => append_with_dashes(digits, &mut text),
                        false => text.extend_from_slice(digits),
                    }
                }
            },
        );
        let length = self.length();
        let view = |(row, value): (usize, &[u8])| {
            let prefix = u32::from_le_bytes([value[0], value[1], value[2], value[3]]);
            length as u128 | u128::from(prefix) << 32 | ((row * length) as u128) << 96
        };
        let views: Vec<_> = text.chunks_exact(length).enumerate().map(view).collect();
        // SAFETY: there is a view for each row. It has the length, which is over 12, the prefix and the offset of
        // that row's part of buffer 0, and the buffer holds only ASCII.
        Some(unsafe {
            StringViewArray::new_unchecked(views.into(), vec![text.into()], array.nulls().cloned())
        })
    }
}
