//! Splits text into rows and fields, and keeps count of the lines for messages.
//!
//! `7,"Lyon, France",` is the three fields `7`, `Lyon, France` and an empty one. Empty rows are passed over.
//!
//! Most rows have no quotes and lie whole in the buffer. Those are split in place, by looking for separators in eight
//! bytes at a time. Any other row goes through `csv_core`.

use std::io::{BufRead, BufReader, Read};

use csv_core::{ReadRecordResult, Reader, ReaderBuilder};
use graphcube_error::Result;
use graphcube_planner::refuse;

use crate::read::MAX_ROW_BYTES;
use crate::read::input::{BUFFER_BYTES, readable};

pub(super) struct Records<R> {
    input: BufReader<R>,
    parser: Reader,
    separator: u8,
    file: String,
    /// The current row without its quotes and separators, unless it is in place.
    bytes: Vec<u8>,
    /// The length of a row that is still at the start of the buffer, with a line break after it.
    in_place: Option<usize>,
    ends: Vec<usize>,
    fields: usize,
    /// The line on which the current row starts, and the one that the input has reached.
    line: u64,
    reached: u64,
    after_return: bool,
}

/// The top bit of each byte of `word` that is `byte`.
#[inline]
fn equal_bytes(word: u64, byte: u8) -> u64 {
    const LOW: u64 = u64::from_ne_bytes([0x7f; 8]);
    let differences = word ^ u64::from_ne_bytes([byte; 8]);
    !(((differences & LOW) + LOW) | differences | LOW)
}

impl<R: Read> Records<R> {
    pub fn new(input: R, separator: u8, file: &str) -> Self {
        Self {
            input: BufReader::with_capacity(BUFFER_BYTES, input),
            parser: ReaderBuilder::new().delimiter(separator).build(),
            separator,
            file: file.to_owned(),
            bytes: vec![0; 1024],
            in_place: None,
            ends: vec![0; 64],
            fields: 0,
            line: 1,
            reached: 1,
            after_return: false,
        }
    }

    pub fn line(&self) -> u64 {
        self.line
    }

    pub fn len(&self) -> usize {
        self.fields
    }

    #[inline]
    fn row(&self) -> &[u8] {
        match self.in_place {
            Some(length) => &self.input.buffer()[..length],
            None => &self.bytes[..self.ends[..self.fields].last().copied().unwrap_or(0)],
        }
    }

    pub fn is_ascii(&self) -> bool {
        self.row().is_ascii()
    }

    #[inline]
    pub fn fields(&self) -> impl Iterator<Item = &[u8]> {
        let (row, gap, mut start) = (self.row(), usize::from(self.in_place.is_some()), 0);
        self.ends[..self.fields].iter().map(move |end| &row[std::mem::replace(&mut start, end + gap)..*end])
    }

    /// Counts `\n`, `\r\n` and a lone `\r` as one line each.
    #[inline]
    fn consume(&mut self, count: usize) {
        for &byte in &self.input.buffer()[..count] {
            self.reached += u64::from(byte == b'\r' || (byte == b'\n' && !self.after_return));
            self.after_return = byte == b'\r';
        }
        self.input.consume(count);
    }

    #[inline]
    fn next_byte(&mut self) -> Result<Option<u8>> {
        if let Some(length) = self.in_place.take() {
            self.after_return = self.input.buffer()[length] == b'\r';
            self.input.consume(length + 1);
            self.reached += 1;
        }
        match self.input.buffer().first() {
            Some(byte) => Ok(Some(*byte)),
            None => Ok(readable(&self.file, self.input.fill_buf())?.first().copied()),
        }
    }

    /// Passes over lines whatever quotes they hold.
    pub fn skip_lines(&mut self, lines: u64) -> Result<()> {
        while self.reached <= lines && self.next_byte()?.is_some() {
            self.consume(1);
        }
        Ok(())
    }

    /// Moves to the next row that holds anything. Returns false at the end.
    pub fn advance(&mut self) -> Result<bool> {
        loop {
            match self.next_byte()? {
                None => return Ok(false),
                Some(b'\r' | b'\n') => self.consume(1),
                Some(_) => {
                    self.line = self.reached;
                    self.in_place = self.split_in_place();
                    if self.in_place.is_none() {
                        self.read_row()?;
                    }
                    // Ctrl-Z ends files that come from DOS.
                    if self.fields().flatten().any(|byte| !byte.is_ascii_whitespace() && *byte != 0x1a) {
                        return Ok(true);
                    }
                }
            }
        }
    }

    #[inline]
    fn split_in_place(&mut self) -> Option<usize> {
        let buffer = self.input.buffer();
        self.fields = 0;
        for (position, bytes) in buffer.as_chunks::<8>().0.iter().enumerate() {
            let word = u64::from_le_bytes(*bytes);
            let stops = equal_bytes(word, b'\n') | equal_bytes(word, b'\r') | equal_bytes(word, b'"');
            // Separators before the first stop, and then that stop.
            let first_stop = stops & stops.wrapping_neg();
            let mut ends = (equal_bytes(word, self.separator) & first_stop.wrapping_sub(1)) | first_stop;
            while ends != 0 {
                *self.ends.get_mut(self.fields)? = 8 * position + ends.trailing_zeros() as usize / 8;
                self.fields += 1;
                ends &= ends - 1;
            }
            if stops != 0 {
                return Some(self.ends[self.fields - 1]).filter(|end| buffer[*end] != b'"');
            }
        }
        None
    }

    fn read_row(&mut self) -> Result<()> {
        let mut length = 0;
        self.fields = 0;
        loop {
            let input = readable(&self.file, self.input.fill_buf())?;
            let at_end = input.is_empty();
            // A line break ends the last row, unless a quote is still open.
            let input = if at_end { b"\n" } else { input };
            let (outcome, read, written, ended) =
                self.parser.read_record(input, &mut self.bytes[length..], &mut self.ends[self.fields..]);
            self.consume(if at_end { 0 } else { read });
            (length, self.fields) = (length + written, self.fields + ended);
            let (file, line) = (&self.file, self.line);
            match outcome {
                ReadRecordResult::Record | ReadRecordResult::End => return Ok(()),
                _ if length + self.fields >= MAX_ROW_BYTES => {
                    refuse!("{file}, row {line} is longer than 16 MB; look for a quote that is never closed")
                }
                ReadRecordResult::InputEmpty if at_end => {
                    refuse!(
                        "{file}, row {line}: a quote is never closed; close it, or write it twice inside quotes"
                    )
                }
                ReadRecordResult::InputEmpty => {}
                ReadRecordResult::OutputFull => self.bytes.resize(2 * self.bytes.len(), 0),
                ReadRecordResult::OutputEndsFull => self.ends.resize(2 * self.ends.len(), 0),
            }
        }
    }
}
