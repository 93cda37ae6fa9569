//! Finds the number of a vertex from its id. This look-up, twice for each edge, is the join of a build.
//!
//! The number is the vertex's profile, or its row. A table made from the ids `[17, 12, 15]` answers `[15, 99, 17]`
//! with `[2, ABSENT, 0]`.
//!
//! Ids of every type first become [`Keys`] of a fixed width. A label's keys are hashed into [`Block`]s, which tasks
//! build apart from each other, and an [`IdTable`] is all of those or just one. A table of millions of ids outgrows
//! the cache, so a key and its number lie in one cache line (see `lines`), which is prefetched a few look-ups ahead.

mod block;
mod hex;
mod keys;
mod lines;
#[cfg(test)]
mod tests;

use arrow_array::Array;
use arrow_array::cast::AsArray;
use graphcube_error::{Error, Result};
use graphcube_planner::sizes::mix;

pub use self::block::{Block, Repeated};
pub use self::keys::Keys;
use self::keys::{ByteKeys, Column, Key, LONG};
use self::lines::{Bytes, Dense, Integers, Layout, Line, Packed, Shape};
use crate::cpu::{AHEAD, prefetch, tuned};

/// The number of an id that is empty or unknown.
pub const ABSENT: u32 = u32::MAX;

/// So many look-ups are under way at once.
const COMING: usize = 2 * AHEAD;

/// Stands in for a block that a search does not cover.
const EMPTY: (Shape, &[Line]) = (Shape { lines: 1, least: 0, left_out: 0, numbers: 0 }, &[[0; 8]]);

pub struct IdTable {
    blocks: Vec<Block>,
    /// The label has `1 << shift` blocks.
    shift: u32,
}

/// Draws a number below `bound` for each id, the same on every machine.
pub fn block_of(ids: &dyn Array, bound: u32) -> Result<Vec<u32>> {
    let hashes: Vec<u64> = match ids.as_string_view_opt() {
        Some(text) => text.bytes_iter().map(twox_hash::XxHash3_64::oneshot).collect(),
        None => match Keys::of(ids)? {
            Keys::Integers(_, ids) => ids.iter().map(|id| mix(*id)).collect(),
            Keys::Bytes(keys) => (0..ids.len()).map(|row| keys.key(row, 0).hash).collect(),
        },
    };
    Ok(hashes.into_iter().map(|hash| (((hash >> 32) * u64::from(bound)) >> 32) as u32).collect())
}

impl IdTable {
    /// About the most bytes per vertex while a table of integer ids is built.
    pub const BYTES_PER_ID: u64 = 48;

    /// Of ids that are known to be distinct, and not NULL. Without `numbers`, each gets its row.
    pub fn new(ids: &dyn Array, numbers: Option<Vec<u32>>) -> Result<Self> {
        let numbers = numbers.unwrap_or_else(|| (0..ids.len() as u32).collect());
        let block = Block::new(&Keys::of(ids)?, &numbers, 0, 0)?;
        Self::of_blocks(vec![block.map_err(|_| Error::internal("a repeated id was not noticed"))?])
    }

    /// Of all the blocks of a label in order, or of one, in which case the ids of the others are absent.
    pub fn of_blocks(blocks: Vec<Block>) -> Result<Self> {
        let shift = blocks.first().map_or(0, |block| block.shift);
        let places = blocks.iter().map(|block| (block.position, block.shift));
        match blocks.len() == 1 || places.eq((0..1 << shift).map(|position| (position, shift))) {
            true => Ok(Self { blocks, shift }),
            false => Err(Error::internal("the blocks of a label are out of order")),
        }
    }

    /// The number of each id, or [`ABSENT`]. `ids` have the table's type, or are the keys of such ids.
    pub fn find(&self, ids: &dyn Array) -> Result<Vec<u32>> {
        let (keys, mut stored) = (Keys::of(ids)?, vec![0; ids.len()]);
        if self.blocks.iter().any(|block| (block.layout == Bytes::MARK) != matches!(keys, Keys::Bytes(_))) {
            return Err(Error::internal(format!("{} was looked up among other ids", ids.data_type())));
        }
        match &keys {
            Keys::Integers(_, ids) => {
                self.index(&keys, ids, &mut stored);
                self.search::<Packed>(&ids[..], &mut stored);
                self.search::<Integers>(&ids[..], &mut stored);
            }
            Keys::Bytes(keys) => {
                self.search::<Bytes>(keys, &mut stored);
                self.compare_long(keys, &mut stored);
            }
        }
        if let Some(valid) = ids.nulls().filter(|valid| valid.null_count() > 0) {
            stored.iter_mut().zip(valid).filter(|(_, valid)| !valid).for_each(|(stored, _)| *stored = 0);
        }
        // A block knows only what tells its own keys apart.
        if let ([block], 1..) = (&self.blocks[..], self.shift) {
            for (stored, home) in stored.iter_mut().zip(keys.blocks(self.shift)) {
                *stored *= u32::from(home as usize == block.position);
            }
        }
        stored.iter_mut().for_each(|stored| *stored = stored.wrapping_sub(1));
        Ok(stored)
    }

    /// The blocks, if any has this layout, with an empty one in place of each that has another. Nearly always they are
    /// all alike, so a loop is run for each layout, and need not ask.
    fn laid_out<L: Layout>(&self) -> Option<Vec<(Shape, &[Line])>> {
        let own = self.blocks.iter().map(|b| if b.layout == L::MARK { (b.shape, b.lines()) } else { EMPTY });
        self.blocks.iter().any(|block| block.layout == L::MARK).then(|| own.collect())
    }

    /// This loop is so short that the processor overlaps its cache misses unasked.
    fn index(&self, keys: &Keys, ids: &[u64], stored: &mut [u32]) {
        let (Some(blocks), shift) = (self.laid_out::<Dense>(), self.shift) else { return };
        let homes = keys.blocks(shift);
        tuned(
            #[inline(always)]
            || {
                for (id, block, stored) in itertools::izip!(ids, homes, stored) {
                    let key = Key { block: block as usize, ..Key::of_integer(*id, shift) };
                    let (lines, home, tag) = place::<Dense>(&blocks, key);
                    *stored |= Dense::find(&lines[home], tag);
                }
            },
        );
    }

    fn search<L: Layout>(&self, keys: &(impl Column + ?Sized), stored: &mut [u32]) {
        let Some(blocks) = self.laid_out::<L>() else { return };
        tuned(
            #[inline(always)]
            || search::<L>(&blocks, self.shift, keys, stored),
        );
    }

    /// A long id was found by its hash alone. This replaces its entry by its number, if the bytes are equal too.
    fn compare_long(&self, keys: &ByteKeys, stored: &mut [u32]) {
        if !keys.forms.contains(&LONG) {
            return;
        }
        let found = (0..stored.len()).filter(|row| keys.forms[*row] == LONG && stored[*row] != 0);
        let entries = |row| self.blocks[keys.key(row, self.shift).block % self.blocks.len()].entries();
        let found: Vec<_> = found.map(|row| (row, entries(row))).collect();
        for (turn, (row, entries)) in found.iter().enumerate() {
            if let Some((row, entries)) = found.get(turn + AHEAD / 2) {
                let entry = entries.0.as_ptr().wrapping_add(stored[*row] as usize - 1);
                [entry, entry.wrapping_add(7)].into_iter().for_each(prefetch);
            }
            stored[*row] = entries.find(stored[*row], keys.long.value(*row));
        }
    }
}

/// The lines of a key's block, its home among them, and its tag. The number of `blocks` is a power of two.
#[inline(always)]
fn place<'a, L: Layout>(blocks: &[(Shape, &'a [Line])], key: Key) -> (&'a [Line], usize, L::Tag) {
    let (shape, lines) = &blocks[key.block & (blocks.len() - 1)];
    let (home, tag) = L::place(shape, key);
    (lines, home, tag)
}

/// Adds to `stored` what it finds.
#[inline(always)]
fn search<L: Layout>(
    blocks: &[(Shape, &[Line])],
    shift: u32,
    keys: &(impl Column + ?Sized),
    stored: &mut [u32],
) {
    if blocks.is_empty() {
        return;
    }
    // Hashing comes first, in a loop that vector instructions can do. The less the next loop has to compute, the more
    // cache misses it overlaps.
    let (mut hashes, mut homes) = (vec![0; stored.len()], vec![0u32; stored.len()]);
    for ((key, hash), block) in keys.keys(shift).zip(&mut hashes).zip(&mut homes) {
        (*hash, *block) = (key.hash, key.block as u32);
    }
    let hashed = keys.keys(shift).zip(&hashes).zip(&homes);
    let hashed = hashed.map(|((key, hash), block)| Key { hash: *hash, block: *block as usize, ..key });

    // The lines that are on their way from memory. A row is answered when its place among them is needed again.
    let (mut coming, mut found) =
        ([(&EMPTY.1[0], L::Tag::default()); COMING], vec![0; COMING + stored.len()]);
    for (row, (key, found)) in hashed.zip(&mut found).enumerate() {
        let (lines, home, tag) = place::<L>(blocks, key);
        prefetch(&lines[home]);
        let (line, tag) = std::mem::replace(&mut coming[row % COMING], (&lines[home], tag));
        *found = L::find(line, tag);
    }
    for (row, found) in found.iter_mut().enumerate().skip(stored.len()) {
        *found = L::find(coming[row % COMING].0, coming[row % COMING].1);
    }
    stored.iter_mut().zip(&found[COMING..]).for_each(|(stored, found)| *stored |= found);

    // Strays are settled afterwards, a line a round, since a branch on what a line holds would stop that flow.
    let mut strays = Vec::new();
    for (some, first) in stored.chunks(32).zip((0..).step_by(32)) {
        let mut missed = (0..).zip(some).fold(0u32, |missed, (at, own)| missed | u32::from(*own == 0) << at);
        while missed != 0 {
            let row = first + missed.trailing_zeros() as usize;
            let key = Key { hash: hashes[row], block: homes[row] as usize, ..keys.key(row, shift) };
            strays.push((row, place::<L>(blocks, key)));
            missed &= missed - 1;
        }
    }
    for turn in 1..L::REACH {
        let mut kept = 0;
        for at in 0..strays.len() {
            let (row, (lines, home, tag)) = strays[at];
            let next = if home + 1 == lines.len() { 0 } else { home + 1 };
            prefetch(&lines[next]);
            strays[kept] = (row, (lines, next, tag));
            kept += usize::from((stored[row] == 0) & L::is_full(&lines[home]) & (turn < lines.len()));
        }
        strays.truncate(kept);
        if strays.is_empty() {
            break;
        }
        for (row, (lines, at, tag)) in &strays {
            stored[*row] = L::find(&lines[*at], *tag);
        }
    }
}
