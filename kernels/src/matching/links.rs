//! Packs the *links* of an edge type: the ordinals of each edge's ends, sorted by one of them, the *key*.
//!
//! ```text
//! edges      2→7  0→4  2→5         directory   first key 0, last key 2, where the piece ends
//! by source  0→4  2→5  2→7         ends        steps of the key [0, 2, 0], other ends 4 + [0, 1, 3]
//!                                  ordinals    of the edges themselves: 0 + [1, 2, 0]
//! ```
//!
//! A file is cut into *pieces* of a few thousand edges, whose columns take as few bits as their range needs. The
//! directory lets a query read only the pieces of some keys, and the edges' own ordinals only if it asks about them.
//! A piece unpacks into the processor's first cache, so a pass over all edges never holds them unpacked.
//!
//! Versions store these files, so their layout is part of the format.

use std::ops::Range;

use arrow_buffer::Buffer;
use graphcube_error::{Error, Result};
use graphcube_planner::pattern::order::Degrees;

use super::index::{is_sorted, sorted_order};
use super::relation::gather;
use crate::cells::bits_for;
use crate::cpu::tuned;
use crate::pages::Code;
use crate::unpack::{self, WINDOW};

const PIECE: usize = 4096;
/// A piece's entry in the directory is four words of 32 bits.
const ENTRY_BYTES: usize = 16;
/// With more edges, the bytes of a file could not be counted in 32 bits.
pub const MOST_EDGES: usize = 1 << 26;

pub struct Packed {
    pub bytes: Vec<u8>,
    pub pieces: u32,
    /// At the key's end.
    pub degrees: Degrees,
}

/// Where a piece is in its file.
#[derive(Debug, Clone, PartialEq)]
pub struct Entry {
    pub keys: [u32; 2],
    pub ends: Range<u64>,
    pub ordinals: Range<u64>,
}

/// A piece that has been read.
#[derive(Debug, Clone)]
pub struct Piece {
    pub first_key: u32,
    pub ends: Buffer,
    /// With the ordinal that these count from.
    pub ordinals: Option<(u32, Buffer)>,
}

fn misshapen() -> Error {
    Error::internal("stored links are misshapen")
}

#[inline(always)]
fn put_column(out: &mut Vec<u8>, mut values: Vec<u32>) {
    let (least, most) = values.iter().fold((u32::MAX, 0), |(l, m), value| (l.min(*value), m.max(*value)));
    let bits = bits_for((most - least) as usize + 1);
    values.iter_mut().for_each(|value| *value -= least);
    [values.len() as u32, least, bits].iter().for_each(|word| out.extend(word.to_le_bytes()));
    u32::pack(&values, bits, out);
}

/// Takes one column off the front of `bytes`.
#[inline(always)]
fn take_column(bytes: &mut &[u8]) -> Result<Vec<u32>> {
    let head = bytes.split_off(..12).ok_or_else(misshapen)?.as_chunks::<4>().0;
    let [count, least, bits] = [0, 1, 2].map(|word| u32::from_le_bytes(head[word]));
    let (groups, bits) = ((count as usize).div_ceil(8), bits as usize);
    if count as usize > PIECE || bits > 32 || bytes.len() < groups * bits + WINDOW {
        return Err(misshapen());
    }
    let mut values = Vec::new();
    unpack::groups(bytes, bits as u32, groups, &mut values);
    values.iter_mut().for_each(|value| *value = value.wrapping_add(least));
    *bytes = &bytes[groups * bits..];
    values.truncate(count as usize);
    Ok(values)
}

/// The file of at most [`MOST_EDGES`] edges.
pub fn pack(keys: &[u32], others: &[u32], ordinals: &[u32]) -> Packed {
    let size = || keys.iter().max().map_or(0, |most| *most as usize + 1);
    let order = if is_sorted(keys, Some(others)) { None } else { sorted_order(keys, Some(others), size()).1 };
    let pieces = keys.len().div_ceil(PIECE);
    // Room that stays unused costs nothing, while growing would copy.
    let [mut bytes, mut own] = [12, 4].map(|each| Vec::with_capacity(each * keys.len() + 200 * pieces));
    bytes.resize(pieces * ENTRY_BYTES, 0);
    // The key of the last edge and its degree so far. Each further edge adds an odd number to the square of that.
    let (mut last, mut degree, mut squares, mut most) = (0, 0u64, 0, 0);
    for (piece, start) in (0..keys.len()).step_by(PIECE).enumerate() {
        let rows = start..keys.len().min(start + PIECE);
        let [keys, others, ordinals] = [keys, others, ordinals].map(|column| match &order {
            Some(order) => gather(column, &order[rows.clone()]),
            None => column[rows.clone()].to_vec(),
        });
        for key in &keys {
            (last, degree) = (*key, u64::from(*key == last) * degree + 1);
            (squares, most) = (squares + 2 * degree - 1, degree.max(most));
        }
        tuned(
            #[inline(always)]
            || {
                let mut steps = vec![0; keys.len()];
                itertools::izip!(&mut steps[1..], &keys[1..], &keys).for_each(|(step, a, b)| *step = a - b);
                put_column(&mut bytes, steps);
                put_column(&mut bytes, others);
                put_column(&mut own, ordinals);
            },
        );
        [&mut bytes, &mut own].into_iter().for_each(|bytes| bytes.extend([0; WINDOW]));
        let entry =
            [keys[0], keys[keys.len() - 1], (bytes.len() - pieces * ENTRY_BYTES) as u32, own.len() as u32];
        bytes[piece * ENTRY_BYTES..][..ENTRY_BYTES]
            .copy_from_slice(entry.map(u32::to_le_bytes).as_flattened());
    }
    bytes.extend(own);
    Packed { bytes, pieces: pieces as u32, degrees: Degrees { squares: squares as f64, most: most as f64 } }
}

/// The bytes at the start of a file that [`directory`] needs.
pub fn directory_bytes(pieces: u32) -> u64 {
    u64::from(pieces) * ENTRY_BYTES as u64
}

pub fn directory(bytes: &[u8]) -> Vec<Entry> {
    let words: Vec<_> = bytes.as_chunks::<4>().0.iter().map(|word| u32::from_le_bytes(*word)).collect();
    let (entries, start) = (words.as_chunks::<4>().0, bytes.len() as u64);
    let starts = [start, start + entries.last().map_or(0, |last| u64::from(last[2]))];
    let mut at = starts;
    let entry = |&[first, last, ends, ordinals]: &[u32; 4]| {
        let to = [starts[0] + u64::from(ends), starts[1] + u64::from(ordinals)];
        let from = std::mem::replace(&mut at, to);
        Entry { keys: [first, last], ends: from[0]..to[0], ordinals: from[1]..to[1] }
    };
    entries.iter().map(entry).collect()
}

impl Piece {
    pub fn rows(&self) -> usize {
        self.ends.first_chunk().map_or(0, |count| u32::from_le_bytes(*count) as usize)
    }

    /// The keys, the other ends, and the edges' own ordinals if those were read.
    pub fn unpack(&self) -> Result<Vec<Vec<u32>>> {
        tuned(
            #[inline(always)]
            || {
                let (mut bytes, mut key) = (&self.ends[..], self.first_key);
                let mut columns = vec![take_column(&mut bytes)?, take_column(&mut bytes)?];
                for step in &mut columns[0] {
                    key = key.wrapping_add(*step);
                    *step = key;
                }
                if let Some((first, bytes)) = &self.ordinals {
                    let mut ordinals = take_column(&mut &bytes[..])?;
                    ordinals.iter_mut().for_each(|ordinal| *ordinal = ordinal.wrapping_add(*first));
                    columns.push(ordinals);
                }
                Ok(columns)
            },
        )
    }
}
