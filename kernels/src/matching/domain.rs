//! The ordinals of a table that are still in play, numbered again from zero.
//!
//! If only the people 3, 4 and 9 pass a filter, they become 0, 1 and 2. Whatever is then held for each person is an
//! array of three, and no later step need know of the filter. The same goes for a range of a label that is too large
//! for memory, and for the few vertices that can be reached from one id.

use std::ops::Range;

use crate::encode::ABSENT;

#[derive(Debug, Clone, PartialEq)]
pub struct Domain {
    range: Range<u32>,
    /// A bit for each ordinal of the range, 64 at a time, with the number of set bits before those. Empty if all are.
    marks: Vec<(u64, u32)>,
    len: usize,
}

impl Domain {
    pub fn all(range: Range<u32>) -> Self {
        Self { len: range.len(), range, marks: Vec::new() }
    }

    /// Those of `ordinals` that are in `range`. They may repeat.
    pub fn of(range: Range<u32>, ordinals: impl Iterator<Item = u32>) -> Self {
        let (mut marks, mut len) = (vec![(0u64, 0); range.len().div_ceil(64)], 0);
        for at in ordinals.filter(|ordinal| range.contains(ordinal)).map(|ordinal| ordinal - range.start) {
            marks[at as usize / 64].0 |= 1 << (at % 64);
        }
        for (bits, before) in &mut marks {
            *before = len;
            len += bits.count_ones();
        }
        if len as usize == range.len() { Self::all(range) } else { Self { range, marks, len: len as usize } }
    }

    pub fn range(&self) -> Range<u32> {
        self.range.clone()
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// How many of its ordinals are below this one.
    #[inline(always)]
    fn below(&self, ordinal: u32) -> u32 {
        let at = ordinal.clamp(self.range.start, self.range.end) - self.range.start;
        match self.marks.get(at as usize / 64) {
            Some((bits, before)) => before + (bits & ((1 << (at % 64)) - 1)).count_ones(),
            None => at.min(self.len as u32),
        }
    }

    #[inline(always)]
    pub fn contains(&self, ordinal: u32) -> bool {
        let at = ordinal.wrapping_sub(self.range.start) as usize;
        match self.marks.get(at / 64) {
            Some((bits, _)) => bits >> (at % 64) & 1 != 0,
            None => self.marks.is_empty() && at < self.len,
        }
    }

    /// The new number of an ordinal, or [`ABSENT`].
    #[inline(always)]
    pub fn number(&self, ordinal: u32) -> u32 {
        if self.contains(ordinal) { self.below(ordinal) } else { ABSENT }
    }

    /// Whether it has any ordinal from the first of `bounds` to the second.
    pub fn meets(&self, bounds: [u32; 2]) -> bool {
        self.below(bounds[0]) < self.below(bounds[1].saturating_add(1))
    }

    /// In order.
    pub fn ordinals(&self) -> Vec<u32> {
        if self.marks.is_empty() {
            return self.range().collect();
        }
        let mut ordinals = Vec::with_capacity(self.len);
        for (&(mut bits, _), first) in self.marks.iter().zip(self.range().step_by(64)) {
            while bits != 0 {
                ordinals.push(first + bits.trailing_zeros());
                bits &= bits - 1;
            }
        }
        ordinals
    }
}
