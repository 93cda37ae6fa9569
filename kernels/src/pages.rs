//! Writes small integers in the two encodings that Parquet has for them, straight from slices.
//!
//! A view's columns are codes and counts already, so the general Parquet writer would only repeat our work.
//!
//! [`hybrid`] is for codes. Those of four cities take two bits each, so `[0, 1, 2, 3]` fits one byte, and a long run
//! of one code is written as its length and the code. [`deltas`] is for counts and sums: `[100, 103, 104]` is written
//! as 100 and the steps 3 and 1, in as few bits as the steps need.

use crate::cpu::tuned;
use crate::wire::put_number;

/// Shorter runs of one value are packed with their neighbours.
const RUN: usize = 32;

pub trait Code: Copy + PartialEq + Into<u64> {
    /// Appends `width` bits of each value, low bits first, padded with zeros to a multiple of eight values.
    #[inline(always)]
    fn pack(values: &[Self], width: u32, out: &mut Vec<u8>) {
        let (start, end) = (out.len(), out.len() + values.len().div_ceil(8) * width as usize);
        if width <= 56 {
            out.resize(end + 8, 0);
            let mut bits = Bits { out: &mut out[start..], pending: 0, count: 0, at: 0 };
            // Two narrow values go at once.
            let (pairs, others) = if width <= 28 { values.as_chunks::<2>() } else { (&[][..], values) };
            for [low, high] in pairs {
                bits.put((*low).into() | (*high).into() << width, 2 * width);
            }
            for value in others {
                bits.put((*value).into(), width);
            }
        } else {
            put_wide_bits(values, width, out);
        }
        out.resize(end, 0);
    }
}

/// Writes a whole word for each value of at most 56 bits, which needs no branch. `out` has 8 bytes to spare.
struct Bits<'a> {
    out: &'a mut [u8],
    /// So many bits of the byte `at`.
    pending: u64,
    count: u32,
    at: usize,
}

impl Bits<'_> {
    #[inline(always)]
    fn put(&mut self, value: u64, width: u32) {
        let (word, count) = (self.pending | value << self.count, self.count + width);
        self.out[self.at..self.at + 8].copy_from_slice(&word.to_le_bytes());
        (self.pending, self.count) = (word >> (count & !7), count & 7);
        self.at += count as usize / 8;
    }
}

#[inline(always)]
fn put_wide_bits<T: Code>(values: &[T], width: u32, out: &mut Vec<u8>) {
    let (mut pending, mut bits) = (0u128, 0);
    for value in values {
        pending |= u128::from((*value).into()) << bits;
        bits += width;
        if bits >= 64 {
            out.extend_from_slice(&(pending as u64).to_le_bytes());
            (pending, bits) = (pending >> 64, bits - 64);
        }
    }
    out.extend_from_slice(&(pending as u64).to_le_bytes());
}

impl Code for u32 {}
impl Code for u64 {}

/// Closes the gaps between eight bytes of `width` bits each, by halves.
#[inline(always)]
fn squeeze(bytes: [u8; 8], width: u32) -> [u8; 8] {
    let mut x = u64::from_le_bytes(bytes);
    x = (x & 0x00ff_00ff_00ff_00ff) | (x & 0xff00_ff00_ff00_ff00) >> (8 - width);
    x = (x & 0x0000_ffff_0000_ffff) | (x & 0xffff_0000_ffff_0000) >> (16 - 2 * width);
    ((x & 0xffff_ffff) | (x & 0xffff_ffff_0000_0000) >> (32 - 4 * width)).to_le_bytes()
}

impl Code for u8 {
    #[inline(always)]
    fn pack(values: &[Self], width: u32, out: &mut Vec<u8>) {
        let (groups, rest) = values.as_chunks::<8>();
        let (mut at, step) = (out.len(), width as usize);
        out.resize(at + groups.len() * step + 8, 0);
        let bytes = &mut out[..];
        for group in groups {
            bytes[at..at + 8].copy_from_slice(&squeeze(*group, width));
            at += step;
        }
        if !rest.is_empty() {
            let mut last = [0; 8];
            last[..rest.len()].copy_from_slice(rest);
            bytes[at..].copy_from_slice(&squeeze(last, width));
            at += step;
        }
        out.truncate(at);
    }
}

/// The hybrid of runs and bit-packing that holds dictionary indices and definition levels.
pub fn hybrid<T: Code>(values: &[T], width: u32, out: &mut Vec<u8>) {
    #[inline(always)]
    fn literal<T: Code>(values: &[T], width: u32, out: &mut Vec<u8>) {
        if !values.is_empty() {
            put_number(out, (values.len().div_ceil(8) << 1 | 1) as u64);
            T::pack(values, width, out);
        }
    }
    tuned(
        #[inline(always)]
        || {
            let repeats = |at: usize, value: T| {
                values[at..]
                    .first_chunk::<RUN>()
                    .is_some_and(|run| run.iter().fold(true, |all, v| all & (*v == value)))
            };
            let (mut written, mut at) = (0, 0);
            while at + RUN <= values.len() {
                let value = values[at];
                if !repeats(at, value) {
                    at += RUN / 2;
                    continue;
                }
                literal(&values[written..at], width, out);
                written = at + RUN;
                while repeats(written, value) {
                    written += RUN;
                }
                written += values[written..].iter().take_while(|next| **next == value).count();
                put_number(out, ((written - at) << 1) as u64);
                out.extend_from_slice(&value.into().to_le_bytes()[..width.div_ceil(8) as usize]);
                at = written;
            }
            literal(&values[written..], width, out);
        },
    );
}

fn zigzag(value: i64) -> u64 {
    ((value << 1) ^ (value >> 63)) as u64
}

/// DELTA_BINARY_PACKED. Each 32 values get their own width, so one large count does not widen the rest.
pub fn deltas(values: &[i64], out: &mut Vec<u8>) {
    const BLOCK: usize = 128;
    for number in [BLOCK as u64, 4, values.len() as u64, zigzag(values.first().copied().unwrap_or(0))] {
        put_number(out, number);
    }
    tuned(
        #[inline(always)]
        || {
            for (before, after) in values.chunks(BLOCK).zip(values.get(1..).unwrap_or_default().chunks(BLOCK))
            {
                let mut steps = [0i64; BLOCK];
                steps
                    .iter_mut()
                    .zip(after.iter().zip(before))
                    .for_each(|(step, (a, b))| *step = a.wrapping_sub(*b));
                let least = steps[..after.len()].iter().fold(i64::MAX, |least, step| least.min(*step));
                steps[after.len()..].fill(least);
                put_number(out, zigzag(least));
                let widths = out.len();
                out.extend([0; 4]);
                for (position, steps) in steps.as_chunks::<32>().0.iter().enumerate() {
                    let mut offsets = [0u64; 32];
                    offsets
                        .iter_mut()
                        .zip(steps)
                        .for_each(|(offset, step)| *offset = step.wrapping_sub(least) as u64);
                    let width = 64 - offsets.iter().fold(0, |all, offset| all | offset).leading_zeros();
                    out[widths + position] = width as u8;
                    if width > 8 {
                        Code::pack(&offsets, width, out);
                    } else if width > 0 {
                        let mut bytes = [0u8; 32];
                        bytes.iter_mut().zip(&offsets).for_each(|(byte, offset)| *byte = *offset as u8);
                        let mut packed = [0u8; 40];
                        for (group, bytes) in bytes.as_chunks::<8>().0.iter().enumerate() {
                            packed[group * width as usize..][..8].copy_from_slice(&squeeze(*bytes, width));
                        }
                        let end = out.len() + 4 * width as usize;
                        out.extend_from_slice(&packed);
                        out.truncate(end);
                    }
                }
            }
        },
    );
}
