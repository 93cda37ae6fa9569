//! The table of one block of a label's ids, as flat bytes that are stored and loaded as they are.
//!
//! ```text
//! a line that says what follows │ the lines of keys and numbers │ the long ids
//! ```
//!
//! Hashed lines are half full, so that few keys stray. A long id's line leads to its *entry*, which has its number,
//! the next entry with the same hash, its length and its bytes.

use arrow_buffer::{Buffer, ScalarBuffer};
use graphcube_error::{Error, Result};

use super::keys::{ByteKeys, Column, Keys, LONG};
use super::lines::{Bytes, Dense, Integers, Layout, Line, Packed, Shape};
use crate::cells::bits_for;
use crate::cpu::{AHEAD, large_table, prefetch, tuned};
use crate::wire::garbled;

const LINE_BYTES: usize = size_of::<Line>();

#[derive(Clone)]
pub struct Block {
    words: ScalarBuffer<u64>,
    pub(super) layout: u64,
    pub(super) shape: Shape,
    /// It is this one of `1 << shift` blocks.
    pub(super) position: usize,
    pub(super) shift: u32,
}

impl AsRef<[u8]> for Block {
    fn as_ref(&self) -> &[u8] {
        self.words.inner()
    }
}

/// The row of a key that came before.
#[derive(Debug, PartialEq)]
pub struct Repeated(pub usize);

/// `count` words of zero that start at a cache line, as a vector and their place in it.
fn aligned(count: usize) -> (Vec<u64>, usize) {
    let words = large_table(0u64, count + 7);
    let start = words.as_ptr().addr().wrapping_neg() % LINE_BYTES / 8;
    (words, start)
}

/// The line that has the tag or else would take it, searching from `home`. `None` if that is out of reach.
#[inline(always)]
pub(super) fn seek<L: Layout>(lines: &[Line], home: usize, tag: L::Tag) -> Option<usize> {
    let mut at = home;
    for _ in 0..L::REACH.min(lines.len()) {
        if !L::is_full(&lines[at]) || L::find(&lines[at], tag) != 0 {
            return Some(at);
        }
        at = if at + 1 == lines.len() { 0 } else { at + 1 };
    }
    None
}

/// The entries of long ids. An entry is known by its first word's position plus one, and zero is none.
#[derive(Clone, Copy)]
pub(super) struct Entries<'a>(pub &'a [u64]);

impl Entries<'_> {
    /// The stored number of `id`, among `entry` and those that follow from it.
    pub fn find(self, mut entry: u32, id: &[u8]) -> u32 {
        while let Some(&[head, length, ref text @ ..]) =
            (entry as usize).checked_sub(1).and_then(|at| self.0.get(at..))
        {
            if length as usize == id.len() && words_of(id).zip(text).all(|(asked, known)| asked == *known) {
                return head as u32;
            }
            entry = (head >> 32) as u32;
        }
        0
    }
}

/// The words of a long id, of which the last may overlap the one before.
fn words_of(id: &[u8]) -> impl Iterator<Item = u64> {
    let (whole, rest) = id.as_chunks::<8>();
    whole.iter().chain(id.last_chunk().filter(|_| !rest.is_empty())).map(|word| u64::from_le_bytes(*word))
}

/// A block in the making.
struct Builder<'a> {
    numbers: &'a [u32],
    position: usize,
    shift: u32,
}

impl Builder<'_> {
    fn hashed(&self, per_line: usize) -> Shape {
        Shape { lines: (2 * self.numbers.len() / per_line + 1) as u64, least: 0, left_out: 0, numbers: 0 }
    }

    /// `None` if a key would stray too far. `long` gives the bytes of a long id, whose entries take `entry_words`.
    #[inline(always)]
    fn fill<'k, L: Layout>(
        &self,
        shape: Shape,
        keys: &(impl Column + ?Sized),
        long: impl Fn(usize) -> Option<&'k [u8]>,
        entry_words: usize,
    ) -> Option<Result<Block, Repeated>> {
        let (count, line_words) = (self.numbers.len(), 8 * (1 + shape.lines as usize));
        let (mut words, start) = aligned(line_words + entry_words);
        let (lines, entries) = words[start..].split_at_mut(line_words);
        let (head, lines) = lines.as_chunks_mut::<8>().0.split_first_mut()?;
        let Shape { least, left_out, numbers, .. } = shape;
        *head = [
            L::MARK,
            shape.lines,
            least,
            left_out.into(),
            numbers,
            self.position as u64,
            self.shift.into(),
            0,
        ];
        let mut used = 0;
        for (row, number) in self.numbers.iter().enumerate() {
            prefetch(&lines[L::place(&shape, keys.key((row + AHEAD).min(count - 1), self.shift)).0]);
            let (home, tag) = L::place(&shape, keys.key(row, self.shift));
            let line = &mut lines[seek::<L>(lines, home, tag)?];
            match (L::find(line, tag), long(row)) {
                (0, None) => L::put(line, tag, number + 1),
                (first, Some(id)) if Entries(entries).find(first, id) == 0 => {
                    let (entry, mut head) = (used as u32 + 1, u64::from(number + 1));
                    match (first as usize).checked_sub(1) {
                        None => L::put(line, tag, entry),
                        // It becomes the second of those with its hash.
                        Some(first) => {
                            head |= entries[first] >> 32 << 32;
                            entries[first] = u64::from(entry) << 32 | u64::from(entries[first] as u32);
                        }
                    }
                    for word in [head, id.len() as u64].into_iter().chain(words_of(id)) {
                        entries[used] = word;
                        used += 1;
                    }
                }
                _ => return Some(Err(Repeated(row))),
            }
        }
        let words = ScalarBuffer::from(words).slice(start, line_words + entry_words);
        Some(Ok(Block { words, layout: L::MARK, shape, position: self.position, shift: self.shift }))
    }

    /// In the smallest layout that takes them.
    #[inline(always)]
    fn of_integers(&self, ids: &[u64]) -> Option<Result<Block, Repeated>> {
        let long = |_| None;
        let rests = (0..ids.len()).map(|row| ids.key(row, self.shift).words[0]);
        let (least, most) =
            rests.fold((u64::MAX, 0), |(least, most), rest| (least.min(rest), most.max(rest)));
        let span = most.saturating_sub(least);
        if span <= 6 * ids.len() as u64 {
            return self.fill::<Dense>(Shape { lines: span / 16 + 2, least, ..self.hashed(1) }, ids, long, 0);
        }
        let bits = bits_for(self.numbers.iter().fold(0, |most, number| most.max(*number)) as usize + 2);
        let packed =
            Shape { left_out: bits.saturating_sub(self.shift), numbers: (1 << bits) - 1, ..self.hashed(8) };
        if packed.lines >> packed.left_out > Packed::REACH as u64
            && let Some(block) = self.fill::<Packed>(packed, ids, long, 0)
        {
            return Some(block);
        }
        self.fill::<Integers>(self.hashed(5), ids, long, 0)
    }

    #[inline(always)]
    fn of_bytes(&self, keys: &ByteKeys) -> Option<Result<Block, Repeated>> {
        let long = |row: usize| (keys.forms[row] == LONG).then(|| keys.long.value(row));
        let entry_words: usize =
            (0..keys.forms.len()).filter_map(long).map(|id| 2 + id.len().div_ceil(8)).sum();
        u32::try_from(entry_words).ok()?;
        self.fill::<Bytes>(self.hashed(3), keys, long, entry_words)
    }
}

impl Block {
    /// The block at `position` of `1 << shift`, to which all of `keys` belong. None is NULL, and each has a number.
    pub fn new(keys: &Keys, numbers: &[u32], position: usize, shift: u32) -> Result<Result<Self, Repeated>> {
        if keys.len() != numbers.len() {
            return Err(Error::internal("ids and their numbers differ in count"));
        }
        let builder = Builder { numbers, position, shift };
        let built = tuned(
            #[inline(always)]
            || match keys {
                _ if u32::try_from(numbers.len()).is_err() => None,
                Keys::Integers(_, ids) => builder.of_integers(ids),
                Keys::Bytes(keys) => builder.of_bytes(keys),
            },
        );
        built.ok_or_else(|| {
            Error::Limit("a table of ids would pass 4 billion ids or 32 GB of text".to_owned())
        })
    }

    /// The bytes are copied only if they do not start at a cache line.
    pub fn from_bytes(bytes: Buffer) -> Result<Self> {
        let count = bytes.len() / 8;
        let words = if bytes.as_ptr().addr().is_multiple_of(LINE_BYTES) {
            ScalarBuffer::new(bytes, 0, count)
        } else {
            let (mut words, start) = aligned(count);
            words[start..]
                .iter_mut()
                .zip(bytes.as_chunks().0)
                .for_each(|(to, from)| *to = u64::from_ne_bytes(*from));
            ScalarBuffer::from(words).slice(start, count)
        };
        match words[..] {
            [
                layout @ Dense::MARK..=Bytes::MARK,
                lines,
                least,
                left_out @ ..=32,
                numbers,
                position,
                shift @ ..=32,
                ..,
            ] if (1..count as u64 / 8).contains(&lines) => {
                let shape = Shape { lines, least, left_out: left_out as u32, numbers };
                Ok(Self { words, layout, shape, position: position as usize, shift: shift as u32 })
            }
            _ => Err(garbled()),
        }
    }

    pub(super) fn lines(&self) -> &[Line] {
        &self.words.as_chunks().0[1..=self.shape.lines as usize]
    }

    pub(super) fn entries(&self) -> Entries<'_> {
        Entries(&self.words[8 * (1 + self.shape.lines as usize)..])
    }
}
