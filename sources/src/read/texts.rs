//! Cells of text that stay where they were read.
//!
//! A cell is a [`Span`] of one shared text. In `7,Oslo⏎8,Rome⏎` the second column is the spans 2..6 and 9..13, so
//! nothing is copied before a column has its type, and a number is never copied at all.

use std::ops::Range;

use arrow::array::StringArray;
use arrow::buffer::{BooleanBuffer, NullBuffer, OffsetBuffer};

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Span {
    pub start: u32,
    pub end: u32,
}

impl Span {
    /// Texts are of some megabytes, so their positions fit.
    #[inline]
    pub fn new(start: usize, end: usize) -> Self {
        Self { start: start as u32, end: end as u32 }
    }

    /// Where `cell` lies once it is added to `text`.
    #[inline]
    pub fn appended(text: &mut String, cell: &str) -> Self {
        text.push_str(cell);
        Self::new(text.len() - cell.len(), text.len())
    }

    #[inline]
    pub fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    #[inline]
    pub fn len(self) -> usize {
        (self.end - self.start) as usize
    }
}

/// The cells of one column. An empty cell is an empty string.
#[derive(Clone, Copy)]
pub(super) struct Texts<'a> {
    pub text: &'a str,
    pub spans: &'a [Span],
}

impl<'a> Texts<'a> {
    pub fn len(self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn value(self, row: usize) -> &'a str {
        &self.text[self.spans[row].range()]
    }

    pub fn iter(self) -> impl Iterator<Item = &'a str> {
        self.spans.iter().map(move |span| &self.text[span.range()])
    }

    pub fn only(self, row: usize) -> Self {
        Self { spans: &self.spans[row..=row], ..self }
    }

    /// A cell of one to eight bytes as a word with its first byte lowest. The bytes above its length are arbitrary.
    #[inline]
    pub fn word(self, span: Span) -> Option<u64> {
        let bytes = self.text.as_bytes().get(span.start as usize..)?.first_chunk()?;
        (1..=8).contains(&span.len()).then(|| u64::from_le_bytes(*bytes))
    }

    /// With NULL for an empty cell.
    pub fn to_array(self) -> StringArray {
        // A copy of a fixed length needs neither a call nor a branch. The next cell overwrites what was too much.
        const COPIED: usize = 48;
        let (text, total) = (self.text.as_bytes(), self.spans.iter().map(|span| span.len()).sum::<usize>());
        let (mut values, mut offsets) = (vec![0; total + COPIED], vec![0; self.len() + 1]);
        let (mut length, mut has_empty) = (0, false);
        for (span, end) in self.spans.iter().zip(&mut offsets[1..]) {
            let cell = self.text[span.range()].as_bytes();
            match text[span.start as usize..].first_chunk::<COPIED>() {
                Some(bytes) if cell.len() <= COPIED => values[length..length + COPIED].copy_from_slice(bytes),
                _ => values[length..length + cell.len()].copy_from_slice(cell),
            }
            length += cell.len();
            (*end, has_empty) = (length as i32, has_empty | cell.is_empty());
        }
        values.truncate(total);
        let filled = || BooleanBuffer::collect_bool(self.len(), |row| self.spans[row].len() > 0);
        let nulls = has_empty.then(|| NullBuffer::new(filled()));
        // SAFETY: `values` is whole strings end to end, and the offsets rise from zero to the end of each.
        unsafe {
            StringArray::new_unchecked(OffsetBuffer::new_unchecked(offsets.into()), values.into(), nulls)
        }
    }
}
