//! Gathers the rows that a parser finds into columns of text.
//!
//! Every text format gives its values to [`Cells`], so that types are worked out in one place. A column may first
//! appear in any row, and is empty in those before it:
//!
//! ```text
//! {"id": 1}                       id   city
//! {"id": 2, "city": "Oslo"}   ─►  "1"  ""
//!                                 "2"  "Oslo"
//! ```
//!
//! Rows are handed on in *blocks* of a few thousand, so a file of any size takes little memory.

use std::collections::HashMap;
use std::mem::{replace, take};

use arrow::array::StringArray;
use arrow::buffer::OffsetBuffer;
use graphcube_error::Result;
use graphcube_planner::{names, refuse};
use unicode_normalization::UnicodeNormalization;

use super::{Findings, MAX_COLUMNS, Marker, TextType};

const BLOCK_ROWS: usize = 16_384;
const BLOCK_BYTES: usize = 8 << 20;

#[derive(Debug, Clone)]
pub(super) struct Heading {
    pub name: String,
    /// The narrowest type, where the file declares one.
    pub floor: TextType,
    /// The file says that cells are strings. They may still be dates, which such formats have no type for.
    pub quoted: bool,
}

/// An empty cell is an empty string.
pub(super) struct Block {
    pub headings: Vec<Heading>,
    pub cells: Vec<StringArray>,
    pub lines: Vec<u64>,
    /// Of delimited text, where it hints at how numbers are spelled.
    pub separator: Option<u8>,
}

struct Column {
    text: Vec<u8>,
    offsets: Vec<i32>,
}

pub(super) struct Cells<'a> {
    pub file: &'a str,
    pub headings: Vec<Heading>,
    pub separator: Option<u8>,
    pub findings: Findings,
    columns: Vec<Column>,
    /// Columns by their spelling in the file.
    known: HashMap<String, usize>,
    lines: Vec<u64>,
    bytes: usize,
    /// Whether more blocks are wanted, once one was given.
    wanted: Option<bool>,
    each: &'a mut dyn FnMut(Block) -> Result<bool>,
}

impl<'a> Cells<'a> {
    pub fn new(file: &'a str, each: &'a mut dyn FnMut(Block) -> Result<bool>) -> Self {
        let (headings, findings, columns, known, lines) = Default::default();
        Self {
            file,
            headings,
            separator: None,
            findings,
            columns,
            known,
            lines,
            bytes: 0,
            wanted: None,
            each,
        }
    }

    /// A new column. A name that is taken gets a number.
    pub fn add(&mut self, name: &str, floor: TextType) -> Result<usize> {
        if self.columns.len() == MAX_COLUMNS {
            refuse!(
                "{} has more than {MAX_COLUMNS} columns; check `separator`, or leave some out",
                self.file
            );
        }
        let mut name: String = name.nfc().collect();
        if self.headings.iter().any(|heading| heading.name == name) {
            name = names::unused(&name, &self.headings.iter().map(|h| h.name.as_str()).collect::<Vec<_>>());
        }
        self.headings.push(Heading { name, floor, quoted: false });
        self.columns.push(Column { text: Vec::new(), offsets: vec![0; self.lines.len() + 1] });
        Ok(self.columns.len() - 1)
    }

    /// The column of this key, which is added if it is new.
    pub fn named(&mut self, key: &str) -> Result<usize> {
        if let Some(column) = self.known.get(key) {
            return Ok(*column);
        }
        let column =
            self.add(Some(key.trim()).filter(|name| !name.is_empty()).unwrap_or("column"), TextType::Empty)?;
        self.known.insert(key.to_owned(), column);
        Ok(column)
    }

    pub fn mark(&mut self, column: usize, marker: Marker) {
        self.findings.markers.push((self.headings[column].name.clone(), marker));
    }

    pub fn is_set(&self, column: usize) -> bool {
        self.columns[column].offsets.len() > self.lines.len() + 1
    }

    /// Sets a cell of the current row, which must be unset, to UTF-8.
    #[inline]
    pub fn push(&mut self, column: usize, text: &[u8]) {
        let column = &mut self.columns[column];
        column.text.extend_from_slice(text);
        column.offsets.push(column.text.len() as i32);
        self.bytes += text.len();
    }

    pub fn set(&mut self, column: usize, text: &str, line: u64) -> Result<()> {
        if self.is_set(column) {
            refuse!("{}, row {line} gives `{}` twice; remove one", self.file, self.headings[column].name);
        }
        self.push(column, text.as_bytes());
        if self.bytes > 4 * BLOCK_BYTES {
            refuse!("{}, row {line} is longer than 16 MB; shorten it", self.file);
        }
        Ok(())
    }

    /// Says whether more rows are wanted.
    #[inline]
    pub fn end_row(&mut self, line: u64) -> Result<bool> {
        self.lines.push(line);
        for column in self.columns.iter_mut().filter(|column| column.offsets.len() == self.lines.len()) {
            column.offsets.push(column.text.len() as i32);
        }
        self.bytes += 4 * self.columns.len();
        if self.lines.len() < BLOCK_ROWS && self.bytes < BLOCK_BYTES { Ok(true) } else { self.flush() }
    }

    fn flush(&mut self) -> Result<bool> {
        let array = |column: &mut Column| {
            let (rows, bytes) = (column.offsets.len(), column.text.len());
            let offsets = replace(&mut column.offsets, Vec::with_capacity(rows));
            let text = replace(&mut column.text, Vec::with_capacity(bytes + bytes / 8));
            column.offsets.push(0);
            StringArray::try_new(OffsetBuffer::new(offsets.into()), text.into(), None)
        };
        let cells = self.columns.iter_mut().map(array).collect::<Result<_, _>>()?;
        let (headings, lines) = (self.headings.clone(), take(&mut self.lines));
        self.bytes = 0;
        Ok(*self.wanted.insert((self.each)(Block { headings, cells, lines, separator: self.separator })?))
    }

    pub fn finish(mut self) -> Result<Findings> {
        if self.wanted.is_none_or(|wanted| wanted && !self.lines.is_empty()) {
            self.flush()?;
        }
        Ok(self.findings)
    }
}
