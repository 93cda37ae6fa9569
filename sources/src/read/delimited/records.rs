//! Splits text into rows and fields, and keeps count of the lines for messages.
//!
//! `7,"Lyon, France",` is the three fields `7`, `Lyon, France` and an empty one. A quote counts only at the start of
//! a field. Inside quotes it is written twice, and whatever follows the closing one is still part of the field.
//!
//! Another [`Syntax`] costs the usual one nothing: quotes that do not count are struck from the marks of a piece, and
//! runs of spaces are closed up once a row is split.
//!
//! There are two passes over each piece that is read. The first compares 64 bytes at a time and lists the *marks*:
//! separators, line breaks and quotes. The second walks from mark to mark, and never looks at the bytes between.
//! Fields stay in the buffer, which the caller takes over once it has enough rows.

use std::io::Read;
use std::mem::{replace, take};

use graphcube_error::Result;
use graphcube_kernels::cpu::tuned;
use graphcube_planner::refuse;
use graphcube_planner::spec::Quotes;

use super::quotes::{Stray, is_escaped, unescape};
use crate::read::MAX_ROW_BYTES;
use crate::read::input::readable;
use crate::read::texts::Span;

/// A piece and its marks fit the processor's second-level cache.
const PIECE_BYTES: usize = 64 << 10;

#[derive(Debug, Clone, Copy)]
pub(super) struct Syntax {
    pub separator: u8,
    pub quotes: Quotes,
    /// The separator is a space, and stands for any run of spaces and tabs.
    pub squeezed: bool,
}

impl From<u8> for Syntax {
    fn from(separator: u8) -> Self {
        Self { separator, quotes: Quotes::Doubled, squeezed: false }
    }
}

impl Syntax {
    /// Whether a row with no quotes is just what lies between its separators.
    pub fn is_plain(self) -> bool {
        !self.squeezed && self.quotes != Quotes::Backslash
    }
}

pub(super) struct Records<R> {
    input: R,
    syntax: Syntax,
    file: String,
    buffer: Vec<u8>,
    /// The bytes of the text that came before the buffer.
    before: u64,
    exhausted: bool,
    marks: Vec<u32>,
    /// Where the next row starts: in the buffer, among the marks, and as a line.
    next_byte: usize,
    next_mark: usize,
    next_line: u64,
    /// Of the current row.
    line: u64,
    fields: Vec<Span>,
    /// Which of those still have their quotes, since they are more than a text between two.
    escaped: Vec<usize>,
    stray: Option<Stray>,
}

/// Lists the marks of `bytes`, whose first has the position `start`.
fn find_marks(bytes: &[u8], start: usize, separator: u8, marks: &mut Vec<u32>) {
    let is_mark = |byte: u8| (byte == separator) | (byte == b'\n') | (byte == b'\r') | (byte == b'"');
    let (chunks, rest) = bytes.as_chunks::<64>();
    tuned(
        #[inline(always)]
        || {
            for (chunk, first) in chunks.iter().zip((start as u32..).step_by(64)) {
                let mut flags = [0; 64];
                flags.iter_mut().zip(chunk).for_each(|(flag, byte)| *flag = u8::from(is_mark(*byte)));
                // The product gathers the low bits of eight bytes in its top byte.
                let gather =
                    |flags: &[u8; 8]| u64::from_le_bytes(*flags).wrapping_mul(0x0102_0408_1020_4080) >> 56;
                let mut bits = flags.as_chunks().0.iter().rfold(0, |bits, flags| bits << 8 | gather(flags));
                // Writing a few too many is cheaper than a branch that depends on their number.
                let count = marks.len() + bits.count_ones() as usize;
                while marks.len() < count {
                    marks.extend((0..6).map(|_| {
                        let mark = first + bits.trailing_zeros();
                        bits &= bits.wrapping_sub(1);
                        mark
                    }));
                }
                marks.truncate(count);
            }
        },
    );
    let rest = rest.iter().zip((start + 64 * chunks.len()) as u32..);
    marks.extend(rest.filter(|(byte, _)| is_mark(**byte)).map(|(_, position)| position));
}

/// Finds the quote that closes a field, and says whether no other came before it. Counts the lines on the way.
#[inline]
fn closing_quote(
    buffer: &[u8],
    marks: &mut impl Iterator<Item = usize>,
    lines: &mut u64,
) -> Option<(usize, bool)> {
    let mut is_first = true;
    loop {
        let mark = marks.next()?;
        match buffer[mark] {
            b'"' if *buffer.get(mark + 1)? != b'"' => return Some((mark, is_first)),
            b'"' => {
                marks.next();
                is_first = false;
            }
            byte => *lines += u64::from(byte == b'\r' || (byte == b'\n' && buffer[mark - 1] != b'\r')),
        }
    }
}

/// Whether a row holds nothing. Ctrl-Z ends files that come from DOS.
#[inline]
pub(super) fn is_blank<'a>(mut fields: impl Iterator<Item = &'a [u8]>) -> bool {
    fields.all(|field| field.iter().all(|byte| byte.is_ascii_whitespace() || *byte == 0x1a))
}

impl<R: Read> Records<R> {
    pub fn new(input: R, syntax: impl Into<Syntax>, file: &str) -> Self {
        Self {
            input,
            syntax: syntax.into(),
            file: file.to_owned(),
            buffer: Vec::new(),
            before: 0,
            exhausted: false,
            marks: Vec::new(),
            next_byte: 0,
            next_mark: 0,
            next_line: 1,
            line: 1,
            fields: Vec::new(),
            escaped: Vec::new(),
            stray: None,
        }
    }

    /// For an input that starts in the middle of its text.
    pub fn starting_at(self, offset: u64, line: u64) -> Self {
        Self { before: offset, next_line: line, ..self }
    }

    /// The line on which the current row starts.
    pub fn line(&self) -> u64 {
        self.line
    }

    pub fn next_line(&self) -> u64 {
        self.next_line
    }

    /// Where the next row starts in the whole text.
    pub fn next_offset(&self) -> u64 {
        self.before + self.next_byte as u64
    }

    /// The length of what [`Self::take_text`] would give.
    pub fn held(&self) -> usize {
        self.next_byte
    }

    pub fn spans(&self) -> &[Span] {
        &self.fields
    }

    #[inline]
    pub fn field(&self, span: Span) -> &[u8] {
        &self.buffer[span.range()]
    }

    #[inline]
    pub fn fields(&self) -> impl Iterator<Item = &[u8]> {
        self.fields.iter().map(|span| self.field(*span))
    }

    /// The text of the rows since the last call, which their spans refer to.
    pub fn take_text(&mut self) -> Vec<u8> {
        let mut rest = Vec::with_capacity(self.buffer.len() + 2 * PIECE_BYTES);
        rest.extend(&self.buffer[self.next_byte..]);
        self.buffer.truncate(self.next_byte);
        self.marks.drain(..self.next_mark);
        self.marks.iter_mut().for_each(|mark| *mark -= self.next_byte as u32);
        (self.before, self.next_byte, self.next_mark) = (self.next_offset(), 0, 0);
        self.fields.clear();
        replace(&mut self.buffer, rest)
    }

    /// Reads a further piece, and more at once for a long row, which is then split again from its start.
    fn fill(&mut self) -> Result<()> {
        let (known, unfinished) = (self.buffer.len(), self.buffer.len() - self.next_byte);
        let wanted = unfinished.min(MAX_ROW_BYTES.saturating_sub(unfinished)).max(PIECE_BYTES);
        self.buffer.reserve(wanted + 1);
        let read = self.input.by_ref().take(wanted as u64).read_to_end(&mut self.buffer);
        self.exhausted = readable(&self.file, read)? < wanted;
        if self.exhausted && self.buffer.last().is_some_and(|last| *last != b'\n') {
            self.buffer.push(b'\n');
        }
        self.marks.drain(..take(&mut self.next_mark));
        let (buffer, marks) = (&self.buffer, &mut self.marks);
        find_marks(&buffer[known..], known, self.syntax.separator, marks);
        match self.syntax.quotes {
            Quotes::Doubled => {}
            Quotes::Backslash => marks.retain(|mark| !is_escaped(buffer, *mark as usize)),
            Quotes::None => marks.retain(|mark| buffer[*mark as usize] != b'"'),
        }
        Ok(())
    }

    /// The length of the line break at `position`, unless that depends on a byte that has yet to be read.
    #[inline]
    fn break_length(buffer: &[u8], position: usize) -> Option<usize> {
        match buffer[position] {
            b'\r' => Some(1 + usize::from(*buffer.get(position + 1)? == b'\n')),
            _ => Some(1),
        }
    }

    /// Passes over the first lines, whatever quotes they hold.
    pub fn skip_lines(&mut self, lines: u64) -> Result<()> {
        while self.next_line <= lines {
            let Some(&mark) = self.marks.get(self.next_mark) else {
                self.next_byte = self.buffer.len();
                if self.exhausted {
                    break;
                }
                self.take_text();
                self.fill()?;
                continue;
            };
            let Some(length) = Self::break_length(&self.buffer, mark as usize) else {
                self.next_byte = mark as usize;
                self.fill()?;
                continue;
            };
            self.next_line += u64::from(matches!(self.buffer[mark as usize], b'\r' | b'\n'));
            (self.next_byte, self.next_mark) = (mark as usize + length, self.next_mark + length);
        }
        Ok(())
    }

    /// Moves to the next row, which may be blank. Returns false at the end.
    #[inline]
    pub fn advance(&mut self) -> Result<bool> {
        while self.split_row().is_none() {
            if !self.extend_row()? {
                return Ok(false);
            }
        }
        self.stray = None;
        if !self.escaped.is_empty() || !self.syntax.is_plain() {
            self.tidy();
        }
        Ok(true)
    }

    /// Turns the fields of the current row into their values.
    fn tidy(&mut self) {
        let backslash = self.syntax.quotes == Quotes::Backslash;
        for (field, span) in self.fields.iter_mut().enumerate() {
            let is_quoted = self.escaped.binary_search(&field).is_ok();
            if is_quoted || backslash {
                let (length, stray) = unescape(&mut self.buffer[span.range()], is_quoted, backslash);
                (span.end, self.stray) = (span.start + length as u32, self.stray.max(stray));
            }
        }
        if self.syntax.squeezed {
            self.squeeze();
        }
    }

    /// Parts the current row at runs of spaces and tabs, where it was parted at each space.
    pub fn squeeze(&mut self) {
        let escaped = take(&mut self.escaped);
        for (field, span) in take(&mut self.fields).into_iter().enumerate() {
            let mut start = span.start as usize;
            if self.buffer[..start].ends_with(b"\"") || escaped.contains(&field) {
                self.fields.push(span);
                continue;
            }
            for piece in self.buffer[span.range()].split(|byte| *byte == b'\t') {
                self.fields.extend((!piece.is_empty()).then(|| Span::new(start, start + piece.len())));
                start += piece.len() + 1;
            }
        }
    }

    /// The first field of the current row, unless that was in quotes.
    pub fn bare_start(&self) -> Option<&[u8]> {
        let span = *self.fields.first()?;
        let is_quoted =
            self.buffer[..span.start as usize].ends_with(b"\"") || self.escaped.first() == Some(&0);
        (!is_quoted).then(|| self.field(span))
    }

    /// What shows that the quotes of the current row were not meant as they were read.
    #[inline]
    pub fn stray(&self) -> Option<Stray> {
        let breaks = (self.next_line - self.line - 1) as usize;
        if breaks == 0 {
            return self.stray;
        }
        // Between tabs and bars, a value seldom holds as many of them as whole rows do.
        let (separator, width) = (self.syntax.separator, self.fields.len());
        let inside = || self.fields().flatten().filter(|byte| **byte == separator).count();
        let holds_rows = b"\t|".contains(&separator) && width > 1 && inside() == breaks * (width - 1);
        let is_numbered = |line: &[u8]| line.first().is_some_and(u8::is_ascii_digit);
        let are_numbered = || {
            let mut lines = self.fields().flat_map(|field| field.split(|byte| *byte == b'\n').skip(1));
            self.fields().take(1).all(is_numbered) && lines.all(is_numbered)
        };
        let swallowed = match self.stray.is_some() || (holds_rows && (inside() > 3 || are_numbered())) {
            true => Some(Stray::Rows),
            false => holds_rows.then_some(Stray::Lines),
        };
        self.stray.max(swallowed)
    }

    /// Takes up to `most` rows at once that have no quotes and a field for each of the `columns`, and says how many.
    /// It stops before the offset `until`, and at a row whose first field is not `usual`.
    ///
    /// Such rows have the same number of marks each, so a column's cells are found by stepping through those.
    #[inline]
    pub fn advance_plainly(
        &mut self,
        columns: &mut [Vec<Span>],
        most: usize,
        until: u64,
        usual: impl Fn(&[u8]) -> bool,
    ) -> usize {
        let (buffer, marks, width) = (&self.buffer[..], &self.marks[self.next_mark..], columns.len());
        let byte = |mark: &u32| buffer[*mark as usize];
        let Some(last) = width.checked_sub(1) else { return 0 };
        let step = width + usize::from(marks.get(last).is_some_and(|mark| byte(mark) == b'\r'));
        let (mut start, mut count, until) = (self.next_byte, 0, until.saturating_sub(self.before));
        for row in marks.chunks_exact(step).take(most) {
            let (first_break, end) = (row[last] as usize, row[step - 1] as usize + 1);
            let is_plain = row[..last].iter().all(|mark| byte(mark) == self.syntax.separator)
                && matches!((step - width, &buffer[first_break..end]), (0, b"\n") | (1, b"\r\n"));
            if !is_plain || start as u64 >= until || !usual(&buffer[start..row[0] as usize]) {
                break;
            }
            (start, count) = (end, count + 1);
        }
        if count == 0 {
            return 0;
        }
        let rows = || marks[..count * step].chunks_exact(step);
        let mut next = self.next_byte as u32;
        columns[0]
            .extend(rows().map(|row| Span { start: replace(&mut next, row[step - 1] + 1), end: row[0] }));
        for (column, spans) in columns.iter_mut().enumerate().skip(1) {
            spans.extend(rows().map(|row| Span { start: row[column - 1] + 1, end: row[column] }));
        }
        (self.next_byte, self.next_mark) = (start, self.next_mark + count * step);
        self.next_line += count as u64;
        count
    }

    /// Moves to the next row that holds anything, and keeps no text of those before it.
    pub fn advance_to_filled(&mut self) -> Result<bool> {
        loop {
            if self.held() > PIECE_BYTES {
                self.take_text();
            }
            match self.advance()? {
                true if is_blank(self.fields()) => {}
                found => return Ok(found),
            }
        }
    }

    /// Returns false if no row is left.
    #[cold]
    fn extend_row(&mut self) -> Result<bool> {
        let (file, line) = (&self.file, self.next_line);
        match self.buffer.len() - self.next_byte {
            MAX_ROW_BYTES.. => {
                refuse!("{file}, row {line} is longer than 16 MB; look for a quote that is never closed")
            }
            0 if self.exhausted => Ok(false),
            _ if self.exhausted => {
                refuse!(
                    "{file}, row {line}: a quote is never closed; close it, write it twice inside quotes, or set `quotes`"
                )
            }
            _ => self.fill().map(|()| true),
        }
    }

    /// `None` if the row does not end within the buffer.
    #[inline]
    fn split_row(&mut self) -> Option<()> {
        let (buffer, separator, fields) = (&self.buffer[..], self.syntax.separator, &mut self.fields);
        let mut marks = self.marks[self.next_mark..].iter().map(|mark| *mark as usize);
        let (mut start, mut lines) = (self.next_byte, 1);
        fields.clear();
        self.escaped.clear();
        let last = loop {
            let mut end = marks.next()?;
            let mut span = Span::new(start, end);
            if buffer[end] == b'"' {
                let (is_quoted, mut is_plain) = (end == start, true);
                if is_quoted {
                    (end, is_plain) = closing_quote(buffer, &mut marks, &mut lines)?;
                }
                let quote = end;
                end = marks.find(|mark| buffer[*mark] != b'"')?;
                span = Span::new(start, end);
                if is_quoted && is_plain && end == quote + 1 {
                    span = Span::new(start + 1, quote);
                } else if is_quoted {
                    self.escaped.push(fields.len());
                }
            }
            fields.push(span);
            if buffer[end] != separator {
                break end;
            }
            start = end + 1;
        };
        let length = Self::break_length(buffer, last)?;
        self.next_mark = self.marks.len() - marks.len() + length - 1;
        (self.next_byte, self.line, self.next_line) = (last + length, self.next_line, self.next_line + lines);
        Some(())
    }
}
