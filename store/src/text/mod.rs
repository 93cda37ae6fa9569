//! Reads delimited text as people save it.
//!
//! `decode` undoes compression and encodings, `dialect` finds the separator and the header, `records`
//! splits rows, and `types` gives each column the narrowest type that loses nothing. A type can widen from
//! one batch to the next; the caller reads the file again if that would change earlier values.

mod decode;
mod dialect;
mod records;
#[cfg(test)]
mod tests;
mod types;

use std::collections::BTreeMap;
use std::io::{Cursor, Read};
use std::sync::Arc;

use arrow::array::{RecordBatch, StringArray, StringBuilder};
use arrow::datatypes::{Field, Schema};
pub use decode::document;
use futures::TryStreamExt;
use graphcube_planner::spec::TextOptions;
use graphcube_planner::{names, refuse};
use records::Records;
use serde::{Deserialize, Serialize};
use tokio_util::io::{StreamReader, SyncIoBridge};
pub use types::TextType;
use types::Use;

use crate::storage::{Pin, Storage, show};
use crate::{Error, Result};

pub const MAX_COLUMNS: usize = 10_000;
const BATCH_ROWS: usize = 16_384;
const BATCH_BYTES: usize = 8 << 20;
const SNIFFED_BYTES: u64 = 64 << 10;

/// What the spec says of a table's text files.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    pub options: TextOptions,
    /// The id or the two ends, by which the header is recognised. An id is an integer or text.
    pub keys: Vec<String>,
    /// Columns that a measure needs as numbers.
    pub numbers: Vec<String>,
    /// Columns of `min` and `max`, which a stray word would turn to alphabetical order.
    pub ordered: Vec<String>,
    /// The narrowest type that a column may have.
    pub floors: BTreeMap<String, TextType>,
}

struct TextColumn {
    name: String,
    data_type: TextType,
    used_as: Use,
    ordered: bool,
    doubted: bool,
}

impl TextColumn {
    /// A cell that can be read, but perhaps not as it was meant.
    fn doubt(&self, cells: &StringArray, separator: u8) -> Option<(usize, &'static str)> {
        let first = |test: fn(&str) -> bool| cells.iter().position(|cell| cell.is_some_and(test));
        let is_grouped = |cell: &str| {
            cell.split_once('.')
                .is_some_and(|(high, low)| (1..=3).contains(&high.len()) && high != "0" && low.len() == 3)
        };
        match self.used_as {
            Use::Key if self.data_type != TextType::Text => first(|cell| {
                ["total", "sum", "grand total"].iter().any(|word| cell.eq_ignore_ascii_case(word))
            })
            .map(|row| (row, "is read as an id; if this is a row of totals, remove it")),
            // Where semicolons separate, a point often groups thousands.
            Use::Number
                if separator == b';'
                    && cells.iter().flatten().all(|cell| !cell.contains('.') || is_grouped(cell)) =>
            {
                first(|cell| cell.contains('.'))
                    .map(|row| (row, "is read as a fraction; if the point groups thousands, remove it"))
            }
            _ => None,
        }
    }
}

pub struct TextReader {
    records: Records<Box<dyn Read + Send>>,
    file: String,
    columns: Vec<TextColumn>,
    padded: bool,
    separator: u8,
    decoder: decode::Decoder,
    warnings: Vec<String>,
    lines: Vec<u64>,
}

impl Storage {
    /// Runs `read` over a text file, on a thread of its own.
    pub async fn read_text<T: Send + 'static>(
        &self,
        pin: &Pin,
        settings: Settings,
        read: impl FnOnce(TextReader) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (file, named) = (show(&pin.url), show(&pin.url));
        let failed =
            move |error| std::io::Error::other(Error::Unavailable(format!("cannot read {named}: {error}")));
        let input = SyncIoBridge::new(StreamReader::new(
            self.open_pinned(pin, None).await?.into_stream().map_err(failed),
        ));
        let outcome =
            tokio::task::spawn_blocking(move || read(TextReader::open(input, &file, &settings)?)).await?;
        // A file that changed meanwhile may have been read in two states.
        self.check(pin).await.and(outcome)
    }
}

impl TextReader {
    /// `file` names the input in messages.
    pub fn open(input: impl Read + Send + 'static, file: &str, settings: &Settings) -> Result<Self> {
        let (mut input, decoder) = decode::open(input, file, settings.options.encoding.as_deref())?;
        let mut head = Vec::new();
        decode::readable(file, input.by_ref().take(SNIFFED_BYTES).read_to_end(&mut head))?;
        if head.contains(&0) {
            refuse!("{file} is neither text nor Parquet; save it as CSV, or set `encoding`");
        }
        let dialect = dialect::detect(&head, settings);
        let input: Box<dyn Read + Send> = Box::new(Cursor::new(head).chain(input));
        let records = Records::new(input, dialect.separator, file);
        let mut reader = Self {
            records,
            file: file.to_owned(),
            columns: Vec::new(),
            padded: dialect.padded,
            separator: dialect.separator,
            decoder,
            warnings: Vec::new(),
            lines: Vec::new(),
        };
        reader.records.skip_lines(dialect.skip)?;
        if reader.records.advance()? {
            reader.read_header(settings)?;
        }
        Ok(reader)
    }

    fn read_header(&mut self, settings: &Settings) -> Result<()> {
        if self.records.len() > MAX_COLUMNS {
            refuse!("{} has more than {MAX_COLUMNS} columns; check `separator`", self.file);
        }
        let mut taken: Vec<String> = Vec::new();
        for position in 0..self.records.len() {
            let header = self.decoder.text(self.records.field(position), &self.file, self.records.line())?;
            let (name, declared) = dialect::column(&header, position);
            let name = if taken.contains(&name) { names::unused(&name, &taken) } else { name };
            let among = |list: &[String]| list.iter().any(|other| names::same(other, &name));
            let floor =
                settings.floors.iter().find(|(other, _)| names::same(other, &name)).map(|(_, floor)| *floor);
            let used_as = match (settings.keys.len(), among(&settings.keys)) {
                (1, true) => Use::Key,
                (_, false) if among(&settings.numbers) => Use::Number,
                _ => Use::Any,
            };
            let declared =
                if used_as == Use::Number && declared == TextType::Text { TextType::Empty } else { declared };
            let data_type = declared.join(floor.unwrap_or(TextType::Empty));
            self.columns.push(TextColumn {
                ordered: among(&settings.ordered),
                doubted: false,
                name: name.clone(),
                data_type,
                used_as,
            });
            taken.push(name);
        }
        Ok(())
    }

    /// The columns, with their types so far.
    pub fn schema(&self) -> Arc<Schema> {
        let field = |column: &TextColumn| Field::new(&column.name, column.data_type.arrow(), true);
        Arc::new(Schema::new(self.columns.iter().map(field).collect::<Vec<_>>()))
    }

    pub fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        let mut cells: Vec<_> = self.columns.iter().map(|_| StringBuilder::new()).collect();
        let (mut lines, mut bytes) = (Vec::new(), 0);
        while lines.len() < BATCH_ROWS && bytes < BATCH_BYTES && self.records.advance()? {
            let (line, found, expected) = (self.records.line(), self.records.len(), cells.len());
            if found < expected
                || (expected..found).any(|extra| !self.records.field(extra).trim_ascii().is_empty())
            {
                refuse!(
                    "{}, row {line}: {found} fields, but the header has {expected}; mend the row, or set `separator` or `skip`",
                    self.file
                );
            }
            for (position, column) in cells.iter_mut().enumerate() {
                let field = self.records.field(position);
                let field = if self.padded { field.strip_prefix(b" ").unwrap_or(field) } else { field };
                column.append_value(self.decoder.text(field, &self.file, line)?);
                bytes += field.len() + 4;
            }
            lines.push(line);
        }
        if lines.is_empty() {
            return Ok(None);
        }
        let mut arrays = Vec::new();
        for (column, mut cells) in self.columns.iter_mut().zip(cells) {
            let cells = cells.finish();
            if let Some((row, doubt)) = column.doubt(&cells, self.separator).filter(|_| !column.doubted) {
                column.doubted = true;
                self.warnings.push(format!(
                    "{}, row {}: `{}` in column `{}` {doubt}",
                    self.file,
                    lines[row],
                    cells.value(row),
                    column.name
                ));
            }
            arrays.push(loop {
                let row = match column.data_type.parse(&cells, column.used_as) {
                    Ok(array) => break array,
                    Err(row) => row,
                };
                let (name, value) = (&column.name, cells.value(row));
                let place = format!(
                    "{}, row {}: `{value:.80}` in column `{name}` is not a number",
                    self.file, lines[row]
                );
                let wider = column.data_type.widen(value, column.used_as);
                if column.used_as == Use::Number && !wider.is_number() {
                    refuse!("{place}, and a measure needs numbers there; correct it or leave the cell empty");
                }
                if column.ordered && column.data_type.is_number() && !wider.is_number() {
                    self.warnings.push(format!("{place}, so min and max compare that column as text"));
                }
                column.data_type = wider;
            });
        }
        self.lines = lines;
        Ok(Some(RecordBatch::try_new(self.schema(), arrays)?))
    }

    /// The line on which the row at `position` starts, counting from this reader's next batch.
    pub fn line_of(&mut self, mut position: usize) -> Result<Option<u64>> {
        while self.next_batch()?.is_some() {
            match self.lines.get(position) {
                Some(line) => return Ok(Some(*line)),
                None => position -= self.lines.len(),
            }
        }
        Ok(None)
    }

    /// What was guessed along the way.
    pub fn warnings(self) -> Vec<String> {
        self.decoder.warning(&self.file).into_iter().chain(self.warnings).collect()
    }
}
