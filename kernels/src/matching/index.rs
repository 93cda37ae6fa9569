//! Sorts a relation by one column, so that the rows of each value are one list.
//!
//! ```text
//! rows (2, 7) (0, 4) (2, 5)      sorted (0, 4) (2, 5) (2, 7)      offsets [0, 1, 1, 3]
//! ```
//!
//! Lists that are searched or intersected are sorted by a second column too. Stored links and grouped results are in
//! that order already, and are not copied.

use std::ops::Range;
use std::sync::Arc;

use graphcube_error::Result;

use super::memory::{Held, Memory};
use super::relation::{Relation, Rows};
use crate::cpu::large_table;

pub(super) struct Index {
    pub rows: Arc<Rows>,
    offsets: Vec<u32>,
    /// No list has two rows.
    pub is_unique: bool,
    _held: Held,
}

fn pair(key: u32, second: u32) -> u64 {
    u64::from(key) << 32 | u64::from(second)
}

pub(super) fn is_sorted(keys: &[u32], second: Option<&[u32]>) -> bool {
    match second {
        Some(second) => keys.iter().zip(second).map(|(key, second)| pair(*key, *second)).is_sorted(),
        None => keys.is_sorted(),
    }
}

/// Where the rows of each of `size` keys start, and the rows in order unless they are.
pub(super) fn sorted_order(
    keys: &[u32],
    second: Option<&[u32]>,
    size: usize,
) -> (Vec<u32>, Option<Vec<u32>>) {
    let mut offsets = large_table(0u32, size + 1);
    if is_sorted(keys, second) {
        keys.iter().zip(1..).for_each(|(key, end)| offsets[*key as usize + 1] = end);
        (1..offsets.len()).for_each(|key| offsets[key] = offsets[key].max(offsets[key - 1]));
        return (offsets, None);
    }
    keys.iter().for_each(|key| offsets[*key as usize + 1] += 1);
    offsets.iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
    // Each key's entry is now where its list starts. It moves to the list's end, which is the start of the next.
    let mut order = large_table(0u32, keys.len());
    for (key, row) in keys.iter().zip(0..) {
        let next = &mut offsets[*key as usize + 1];
        order[*next as usize] = row;
        *next += 1;
    }
    let (Some(second), mut pairs) = (second, Vec::new()) else { return (offsets, Some(order)) };
    for list in offsets.windows(2).filter(|list| list[1] - list[0] > 1) {
        let list = &mut order[list[0] as usize..list[1] as usize];
        pairs.clear();
        pairs.extend(list.iter().map(|row| pair(second[*row as usize], *row)));
        pairs.sort_unstable();
        list.iter_mut().zip(&pairs).for_each(|(row, pair)| *row = *pair as u32);
    }
    (offsets, Some(order))
}

impl Index {
    /// By none, one or two of its columns. The first of those has `size` values.
    pub fn new(relation: &Relation, by: &[usize], size: usize, memory: &Memory) -> Result<Self> {
        let rows = relation.unpacked(memory)?;
        let Some(key) = by.first() else {
            return Ok(Self {
                offsets: vec![0, rows.len as u32],
                is_unique: false,
                rows,
                _held: memory.hold(0)?,
            });
        };
        let held = memory.hold(4 * (size + rows.len))?;
        let (offsets, order) =
            sorted_order(&rows.columns[*key], by.get(1).map(|by| &rows.columns[*by][..]), size);
        let is_unique = offsets.windows(2).fold(true, |all, list| all & (list[1] - list[0] <= 1));
        let rows = order.map_or(Ok(rows.clone()), |order| rows.take(&order, memory).map(Arc::new))?;
        Ok(Self { rows, offsets, is_unique, _held: held })
    }

    #[inline(always)]
    pub fn list(&self, key: u32) -> Range<usize> {
        self.offsets[key as usize] as usize..self.offsets[key as usize + 1] as usize
    }
}

/// The part of a sorted `list` of `column` that has this value.
#[inline(always)]
pub(super) fn narrowed(column: &[u32], list: Range<usize>, value: u32) -> Range<usize> {
    let values = &column[list.clone()];
    let first = values.partition_point(|own| *own < value);
    let count = values[first..].iter().take_while(|own| **own == value).count();
    list.start + first..list.start + first + count
}
