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
use std::mem::take;

use graphcube_error::Result;
use graphcube_planner::spec::TextOptions;
use graphcube_planner::{names, refuse};
use unicode_normalization::UnicodeNormalization;

use super::graphs::export;
use super::texts::{Span, Texts};
use super::{Findings, MAX_COLUMNS, Marker, TextType, marks};

pub(super) const BLOCK_ROWS: usize = 16_384;
pub(super) const BLOCK_BYTES: usize = 8 << 20;

#[derive(Debug, Clone)]
pub(super) struct Heading {
    pub name: String,
    /// The narrowest type, where the file declares one.
    pub floor: TextType,
    /// The file says that cells are strings. They may still be dates, which such formats have no type for.
    pub quoted: bool,
}

pub(super) struct Block {
    pub headings: Vec<Heading>,
    pub rows: Rows,
    /// Of delimited text, where it hints at how numbers are spelled.
    pub separator: Option<u8>,
}

#[derive(Default)]
pub(super) struct Rows {
    pub text: String,
    /// Per column, where its cells lie in the text.
    pub columns: Vec<Vec<Span>>,
    pub lines: Vec<u64>,
}

impl Rows {
    /// With no rows yet, and room for as many as these.
    pub fn successor(&self) -> Self {
        let columns = self.columns.iter().map(|spans| Vec::with_capacity(spans.len())).collect();
        Self { text: String::new(), columns, lines: Vec::with_capacity(self.lines.len()) }
    }

    pub fn column(&self, position: usize) -> Texts<'_> {
        Texts { text: &self.text, spans: &self.columns[position] }
    }

    /// Whether they make a block, if their text has this length.
    #[inline]
    pub fn are_enough(&self, text: usize) -> bool {
        self.lines.len() >= BLOCK_ROWS || text + 4 * self.columns.len() * self.lines.len() >= BLOCK_BYTES
    }
}

pub(super) struct Cells<'a> {
    pub file: &'a str,
    pub headings: Vec<Heading>,
    pub separator: Option<u8>,
    pub findings: Findings,
    options: &'a TextOptions,
    rows: Rows,
    /// Columns by their spelling in the file.
    known: HashMap<String, usize>,
    /// Whether more blocks are wanted, once one was given.
    wanted: Option<bool>,
    each: &'a mut dyn FnMut(Block) -> Result<bool>,
}

impl<'a> Cells<'a> {
    pub fn new(
        file: &'a str,
        options: &'a TextOptions,
        each: &'a mut dyn FnMut(Block) -> Result<bool>,
    ) -> Self {
        let (headings, findings, rows, known) = Default::default();
        Self { file, headings, separator: None, findings, options, rows, known, wanted: None, each }
    }

    /// A new column. A name that is taken gets a number.
    pub fn add(&mut self, name: &str, floor: TextType) -> Result<usize> {
        if self.headings.len() == MAX_COLUMNS {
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
        self.rows.columns.push(vec![Span::default(); self.rows.lines.len()]);
        Ok(self.headings.len() - 1)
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

    /// Notes that the file has this cell as a string. A mark like `"NA"` does not make its column one of strings.
    pub fn note_string(&mut self, column: usize, text: &str) {
        let heading = &mut self.headings[column];
        heading.quoted = heading.quoted
            || !(text.is_empty()
                || marks::is_mark(text)
                || self.options.nulls.iter().any(|null| null == text));
    }

    pub fn is_set(&self, column: usize) -> bool {
        self.rows.columns[column].len() > self.rows.lines.len()
    }

    pub fn set(&mut self, column: usize, text: &str, line: u64) -> Result<()> {
        if self.is_set(column) {
            refuse!("{}, row {line} gives `{}` twice; remove one", self.file, self.headings[column].name);
        }
        self.rows.columns[column].push(Span::appended(&mut self.rows.text, text));
        if self.rows.text.len() > 4 * BLOCK_BYTES {
            refuse!("{}, row {line} is longer than 16 MB; shorten it", self.file);
        }
        Ok(())
    }

    /// Says whether more rows are wanted.
    #[inline]
    pub fn end_row(&mut self, line: u64) -> Result<bool> {
        let Rows { columns, lines, .. } = &mut self.rows;
        lines.push(line);
        columns.iter_mut().for_each(|spans| spans.resize(lines.len(), Span::default()));
        if !self.rows.are_enough(self.rows.text.len()) {
            return Ok(true);
        }
        let next = Rows { text: String::with_capacity(self.rows.text.len()), ..self.rows.successor() };
        let rows = std::mem::replace(&mut self.rows, next);
        self.give(rows)
    }

    /// Whether more rows are wanted.
    pub fn is_wanted(&self) -> bool {
        self.wanted != Some(false)
    }

    /// Hands on a whole block. Says whether more rows are wanted.
    pub fn give(&mut self, mut rows: Rows) -> Result<bool> {
        let TextOptions { nulls, as_text, .. } = self.options;
        if !nulls.is_empty() {
            // A file that holds a whole graph has no missing ids, and may well have a vertex `NA`.
            let keys = if self.findings.is_graph { self.findings.markers.len() } else { 0 };
            for (heading, spans) in self.headings.iter().zip(&mut rows.columns).skip(keys) {
                if !as_text.iter().any(|name| names::same(name, &heading.name)) {
                    marks::blank(&rows.text, spans, |cell| nulls.iter().any(|null| null == cell));
                }
            }
        }
        let block = Block { headings: self.headings.clone(), rows, separator: self.separator };
        if self.wanted.is_none() {
            self.findings.is_export = !self.findings.is_graph && export::Layout::of(&block).is_some();
        }
        Ok(*self.wanted.insert((self.each)(block)?))
    }

    pub fn finish(mut self) -> Result<Findings> {
        if self.wanted.is_none_or(|wanted| wanted && !self.rows.lines.is_empty()) {
            let rows = take(&mut self.rows);
            self.give(rows)?;
        }
        Ok(self.findings)
    }
}
