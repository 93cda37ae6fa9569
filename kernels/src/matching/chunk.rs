//! A few thousand partial matches on their way through a step, as columns.
//!
//! There is a column for each variable that is bound and still needed. Weights and states are not carried along.
//! Instead there is a column of rows for each input that has any, by which they are fetched at the end.

use super::relation::gather;

/// So many rows of a few columns stay in the processor's first caches.
pub(super) const CHUNK: usize = 4096;

#[derive(Default)]
pub(super) struct Chunk {
    pub len: usize,
    /// By their *slot*: a variable, or after those an input. One that is not needed is empty.
    pub columns: Vec<Vec<u32>>,
}

impl Chunk {
    /// These rows, with the columns that are `live`.
    pub fn take(&self, rows: &[u32], live: &[bool]) -> Self {
        let column = |(column, live): (&Vec<u32>, &bool)| match *live && !column.is_empty() {
            true => gather(column, rows),
            false => Vec::new(),
        };
        Self { len: rows.len(), columns: self.columns.iter().zip(live).map(column).collect() }
    }

    /// The same for rows in order and without repeats, which may well be all.
    pub fn keep(self, rows: &[u32], live: &[bool]) -> Self {
        if rows.len() == self.len { self } else { self.take(rows, live) }
    }
}

/// The rows below `len` that pass, found without a branch.
#[inline(always)]
pub(super) fn passing(len: usize, test: impl Fn(usize) -> bool) -> Vec<u32> {
    let (mut rows, mut found) = (vec![0; len], 0);
    for row in 0..len {
        rows[found] = row as u32;
        found += usize::from(test(row));
    }
    rows.truncate(found);
    rows
}
