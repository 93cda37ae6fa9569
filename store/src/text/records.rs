//! Splits text into rows and fields, passing over empty rows.

use std::io::{BufRead, BufReader, Read};

use csv_core::{ReadRecordResult, Reader, ReaderBuilder};
use graphcube_planner::refuse;

use super::decode::readable;
use crate::Result;

const MAX_ROW_BYTES: usize = 16 << 20;

pub(super) struct Records<R> {
    input: BufReader<R>,
    parser: Reader,
    file: String,
    bytes: Vec<u8>,
    ends: Vec<usize>,
    fields: usize,
    /// The line on which the current row starts, and the one that the input has reached.
    line: u64,
    reached: u64,
    after_return: bool,
}

impl<R: Read> Records<R> {
    pub fn new(input: R, separator: u8, file: &str) -> Self {
        Self {
            input: BufReader::with_capacity(256 << 10, input),
            parser: ReaderBuilder::new().delimiter(separator).build(),
            file: file.to_owned(),
            bytes: vec![0; 1024],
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

    pub fn field(&self, position: usize) -> &[u8] {
        &self.bytes[position.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[position]]
    }

    /// Counts `\n`, `\r\n` and a lone `\r` as one line each.
    fn consume(&mut self, count: usize) {
        for &byte in &self.input.buffer()[..count] {
            self.reached += u64::from(byte == b'\r' || (byte == b'\n' && !self.after_return));
            self.after_return = byte == b'\r';
        }
        self.input.consume(count);
    }

    fn next_byte(&mut self) -> Result<Option<u8>> {
        Ok(readable(&self.file, self.input.fill_buf())?.first().copied())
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
                    self.read_row()?;
                    if self.fields > 0 && !self.bytes[..self.ends[self.fields - 1]].trim_ascii().is_empty() {
                        return Ok(true);
                    }
                }
            }
        }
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
