//! Intersects two sorted lists for each row, which is how a cycle is closed without listing its open paths.
//!
//! For the edge (a, b), the third corners of its triangles are in both a's list and b's. Rows mostly come in runs of
//! one `a`. So a's list is *marked* in an array once, after which each entry of b's list costs one look-up. Where one
//! list is far shorter, its entries are searched in the other instead, so a hub costs little beside a leaf.

use std::ops::Range;

use graphcube_error::Result;

use super::chunk::CHUNK;
use super::index::{Index, narrowed};

/// A search takes about as long as this many look-ups among marks.
const SEARCH: usize = 16;
/// After looking at this many entries it hands on what it has, which is where it can be stopped.
const PATIENCE: usize = 1 << 22;

pub(super) struct Side<'a> {
    pub index: &'a Index,
    /// The list that each row of the chunk asks for.
    pub keys: &'a [u32],
    /// The column that the lists are sorted by.
    pub values: &'a [u32],
}

/// For each value, one more than its first position in the marked list. All zero between chunks.
#[derive(Default)]
pub(super) struct Marks(Vec<u32>);

/// For each pair that was found: the row, and the position in each list.
#[derive(Default)]
struct Found {
    rows: Vec<u32>,
    positions: [Vec<u32>; 2],
}

impl Found {
    #[inline(always)]
    fn push(&mut self, row: usize, marked: usize, other: usize) {
        self.rows.push(row as u32);
        self.positions[0].push(marked as u32);
        self.positions[1].push(other as u32);
    }
}

impl Marks {
    fn set(&mut self, values: &[u32], old: Range<usize>, new: Range<usize>) {
        values[old].iter().for_each(|value| self.0[*value as usize] = 0);
        new.rev().for_each(|position| self.0[values[position] as usize] = position as u32 + 1);
    }

    /// The lists have `size` possible values.
    pub fn intersect(
        &mut self,
        mut sides: [Side; 2],
        size: usize,
        mut hand_on: impl FnMut(Vec<u32>, [Vec<u32>; 2]) -> Result<()>,
    ) -> Result<()> {
        self.0.resize(size, 0);
        let runs = |side: &Side| side.keys.windows(2).filter(|pair| pair[0] != pair[1]).count();
        let is_swapped = runs(&sides[1]) < runs(&sides[0]);
        sides.rotate_left(usize::from(is_swapped));
        let mut flush = |found: &mut Found| {
            let Found { rows, mut positions } = std::mem::take(found);
            positions.rotate_left(usize::from(is_swapped));
            hand_on(rows, positions)
        };
        let ([a, b], mut found, mut marked, mut work) = (sides, Found::default(), 0..0, 0);
        let mut hits = Vec::new();
        for row in 0..a.keys.len() {
            let (own, other) = (a.index.list(a.keys[row]), b.index.list(b.keys[row]));
            let is_long_run = || a.keys.get(row + SEARCH / 2) == Some(&a.keys[row]);
            work += own.len().min(other.len());
            if other.len() > SEARCH * own.len() {
                for position in own {
                    narrowed(b.values, other.clone(), a.values[position])
                        .for_each(|at| found.push(row, position, at));
                }
            } else if own != marked && own.len() > SEARCH * other.len() && !is_long_run() {
                for at in other {
                    narrowed(a.values, own.clone(), b.values[at])
                        .for_each(|position| found.push(row, position, at));
                }
            } else {
                if own != marked {
                    self.set(a.values, std::mem::replace(&mut marked, own.clone()), own.clone());
                }
                hits.resize(hits.len().max(other.len()), 0);
                let (marks, room, mut count) = (&self.0[..], &mut hits[..], 0);
                for (value, at) in b.values[other.clone()].iter().zip(other) {
                    room[count] = at;
                    count += usize::from(marks[*value as usize] != 0);
                }
                for &at in &hits[..count] {
                    // Parallel edges repeat a value.
                    let first = self.0[b.values[at] as usize] as usize - 1;
                    let equal = (first..own.end).take_while(|position| a.values[*position] == b.values[at]);
                    equal.for_each(|position| found.push(row, position, at));
                    if found.rows.len() >= CHUNK {
                        flush(&mut found)?;
                    }
                }
            }
            if found.rows.len() >= CHUNK || work > PATIENCE {
                flush(&mut found)?;
                work = 0;
            }
        }
        self.set(a.values, marked, 0..0);
        flush(&mut found)
    }
}
