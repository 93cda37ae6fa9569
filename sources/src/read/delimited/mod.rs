//! Reads CSV and its kin, as spreadsheets and databases export them.
//!
//! ```text
//! Calls in March          a title, which is passed over
//! caller;callee           the header
//! 10;20                   a row
//! ```
//!
//! `dialect` finds the separator and the header, with `comments` and `quotes` for those, and `records` splits the rows.
//! A row with too few fields, or with values beyond the last column, is an error that names its line. `splits` lets
//! several tasks read one file.

mod comments;
mod dialect;
mod quotes;
mod records;
pub mod splits;
#[cfg(test)]
mod tests;

use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use graphcube_planner::spec::Header;
use quotes::Stray;
use records::{Records, is_blank};

use super::cells::{BLOCK_ROWS, Cells, Rows};
use super::input::{Decoder, Input, peek};
use super::texts::Span;
use super::{Format, Reading, header};

const SNIFFED_BYTES: u64 = 64 << 10;

/// What a row may get a warning for, once in a file.
#[derive(Clone, Copy)]
enum Oddity {
    RepeatsHeader,
    StrayQuote,
    HoldsRow,
    LikeComment,
}

const ODDITIES: [(Oddity, &str); 4] = [
    (Oddity::RepeatsHeader, "repeats the header, and was left out"),
    (
        Oddity::StrayQuote,
        "has text after a closing quote, so the value lost its quotes; set quotes = \"none\" to keep them, or \"doubled\" to confirm that",
    ),
    (
        Oddity::HoldsRow,
        "has a value in quotes that could be a further row; set quotes = \"none\" if it is, or else \"doubled\"",
    ),
    (Oddity::LikeComment, "starts like a comment, but has the fields of a row and was read as one"),
];

struct Table {
    records: Records<Input>,
    decoder: Decoder,
    dialect: dialect::Dialect,
    /// The spec says how quotes are written, so none is stray.
    trusts_quotes: bool,
    /// The first line with each oddity.
    odd: [Option<u64>; ODDITIES.len()],
}

impl Table {
    /// Stops before the header, or before the first row if `columns` says how many there are.
    fn open(reading: Reading, columns: Option<usize>) -> Result<Self> {
        let (input, decoder) = reading.text()?;
        let (head, input) = peek(input, SNIFFED_BYTES, reading.file)?;
        if let Some(zero) = memchr::memchr(0, &head) {
            let line = 1 + head[..zero].iter().filter(|byte| **byte == b'\n').count();
            refuse!(
                "{} is not text (row {line} has a NUL), nor of a known format; save it as CSV, or set `encoding`",
                reading.file
            );
        }
        if let Some((_, ending)) = Format::of_graph_text(&head).filter(|_| !reading.is_laid_out()) {
            refuse!("{} holds a graph and no table; give it the ending {ending}", reading.file);
        }
        let dialect = dialect::detect(&head, reading, columns);
        let mut records = Records::new(input, dialect.syntax, reading.file);
        records.skip_lines(dialect.skip)?;
        let trusts_quotes = reading.settings.options.quotes.is_some();
        Ok(Self { records, decoder, dialect, trusts_quotes, odd: Default::default() })
    }

    fn header(&mut self, file: &str) -> Result<Vec<String>> {
        if !self.records.advance_to_filled()? {
            return Ok(Vec::new());
        }
        let line = self.records.line();
        let names = self.records.fields().map(|field| Ok(self.decoder.text(field, file, line)?.into_owned()));
        let names = names.collect::<Result<Vec<_>>>()?;
        Ok(self.dialect.marked_width.map_or_else(|| names.clone(), |width| comments::unmarked(&names, width)))
    }

    /// Declares the file's columns, and gives their headers. Stops before the first row.
    fn start(reading: Reading, cells: &mut Cells) -> Result<(Self, Vec<String>)> {
        let file = reading.file;
        let given = match (&reading.settings.options.header, reading.source.companions.first()) {
            (Some(Header::Names(names)), _) => Some(names.clone()),
            (Some(Header::File(_)), Some(source)) => {
                let mut settings = reading.settings.clone();
                settings.options.skip = None;
                let file = &source.show();
                Some(
                    Self::open(Reading { source, file, settings: &settings, ..reading }, None)?
                        .header(file)?,
                )
            }
            (Some(Header::File(header)), None) => {
                return Err(Error::internal(format!("{file} was listed without its header `{header}`")));
            }
            (None, _) => None,
        };
        let mut table = Self::open(reading, given.as_ref().map(Vec::len))?;
        let headers = given.map_or_else(|| table.header(file), Ok)?;
        header::declare(&headers, cells)?;
        let (findings, dialect) = (&mut cells.findings, &table.dialect);
        (findings.has_header, findings.titles) = (dialect.has_header, dialect.titles);
        findings.comments.clone_from(&dialect.comments);
        cells.separator = Some(dialect.syntax.separator);
        Ok((table, headers))
    }

    /// Reads the rows that start before the offset `until`.
    fn read(&mut self, headers: &[String], until: u64, cells: &mut Cells) -> Result<()> {
        let may_repeat = headers.len() > 1 && !header::is_numeric(headers);
        let mut next = Rows { columns: vec![Vec::new(); headers.len()], ..Rows::default() };
        self.records.take_text();
        loop {
            let mut rows = next;
            let more = self.gather(headers, may_repeat, until, &mut rows, cells.file);
            // A bad letter in an earlier row is reported before a row that cannot be split.
            self.decode(&mut rows, cells.file)?;
            let more = more?;
            next = rows.successor();
            let wanted = rows.lines.is_empty() || cells.give(rows)?;
            if !wanted || !more {
                return Ok(());
            }
        }
    }

    /// Finds the cells of one block, and says whether more may follow.
    fn gather(
        &mut self,
        headers: &[String],
        may_repeat: bool,
        until: u64,
        rows: &mut Rows,
        file: &str,
    ) -> Result<bool> {
        let (records, expected) = (&mut self.records, headers.len());
        let (syntax, odd) = (self.dialect.syntax, &mut self.odd);
        let mut note = |oddity: Oddity, line| _ = odd[oddity as usize].get_or_insert(line);
        // Any other row may be blank, a comment, or the header again.
        let usual =
            |first: &[u8]| first.first().is_some_and(|byte| *byte > b'%') && first != headers[0].as_bytes();
        let is_plain = !self.dialect.padded && syntax.is_plain();
        while !rows.are_enough(records.held()) {
            if is_plain {
                let (line, room) = (records.next_line(), BLOCK_ROWS - rows.lines.len());
                let count = records.advance_plainly(&mut rows.columns, room, until, usual);
                if count > 0 {
                    rows.lines.extend(line..line + count as u64);
                    continue;
                }
            }
            if records.next_offset() >= until || !records.advance()? {
                return Ok(false);
            }
            if is_blank(records.fields()) {
                continue;
            }
            if syntax.separator == b' ' && !syntax.squeezed && records.spans().len() != expected {
                records.squeeze();
            }
            let (line, found) = (records.line(), records.spans().len());
            if records.bare_start().is_some_and(|first| comments::is_remark(first, syntax.separator, found))
                && records.next_line() == line + 1
            {
                let is_header = records.fields().zip(headers).skip(1).all(|(a, b)| a == b.as_bytes());
                if found != expected || syntax.separator == b' ' || (may_repeat && is_header) {
                    continue;
                }
                note(Oddity::LikeComment, line);
            }
            match records.stray().filter(|_| !self.trusts_quotes) {
                None => {}
                Some(Stray::Text) => note(Oddity::StrayQuote, line),
                Some(Stray::Lines) => note(Oddity::HoldsRow, line),
                Some(Stray::Rows) => refuse!(
                    "{file}, row {line}: a quote there is closed only in row {}, and swallows the rows between; \
                     set quotes = \"none\" if quotes are part of the values, or \"doubled\" if that is meant",
                    records.next_line() - 1
                ),
                Some(Stray::Backslash) => refuse!(
                    "{file}, row {line}: a quote follows a backslash; set quotes = \"backslash\" if that escapes it, or else \"doubled\""
                ),
            }
            let has_more = || records.fields().skip(expected).any(|extra| !extra.trim_ascii().is_empty());
            if found != expected && (found < expected || has_more()) {
                refuse!(
                    "{file}, row {line}: {found} fields, but the header has {expected}; mend the row, or set `separator` or `skip`"
                );
            }
            if may_repeat && records.fields().zip(headers).all(|(field, header)| field == header.as_bytes()) {
                note(Oddity::RepeatsHeader, line);
                continue;
            }
            for (column, span) in rows.columns.iter_mut().zip(records.spans()) {
                let padding = self.dialect.padded && records.field(*span).starts_with(b" ");
                column.push(Span { start: span.start + u32::from(padding), end: span.end });
            }
            rows.lines.push(line);
        }
        Ok(true)
    }

    /// Gives the rows their text, as UTF-8.
    fn decode(&mut self, rows: &mut Rows, file: &str) -> Result<()> {
        match self.decoder.whole(self.records.take_text()) {
            Ok(text) => rows.text = text,
            Err(bytes) => {
                for (row, line) in rows.lines.iter().enumerate() {
                    for span in rows.columns.iter_mut().map(|spans| &mut spans[row]) {
                        let cell = self.decoder.text(&bytes[span.range()], file, *line)?;
                        *span = Span::appended(&mut rows.text, &cell);
                    }
                }
            }
        }
        Ok(())
    }

    fn warnings(&self, file: &str) -> Vec<String> {
        let odd = ODDITIES
            .into_iter()
            .filter_map(|(oddity, what)| Some(format!("{file}, row {} {what}", self.odd[oddity as usize]?)));
        let doubt = self.dialect.doubtful_comment.map(|line| {
            format!(
                "{file}, row {line} was left out as a comment, though it has the fields of a row; \
                 set skip = {} to keep it, or skip = {line} to confirm that",
                line - 1
            )
        });
        self.decoder.warning(file).into_iter().chain(odd).chain(doubt).collect()
    }
}

pub(super) fn read(reading: Reading, cells: &mut Cells) -> Result<()> {
    let (mut table, headers) = Table::start(reading, cells)?;
    table.read(&headers, u64::MAX, cells)?;
    cells.findings.warnings.extend(table.warnings(reading.file));
    Ok(())
}
