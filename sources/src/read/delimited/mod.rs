//! Reads CSV and its kin, as spreadsheets and databases export them.
//!
//! ```text
//! Calls in March          a title, which is passed over
//! caller;callee           the header
//! 10;20                   a row
//! ```
//!
//! `dialect` finds the separator and the header, and `records` splits the rows. A row with too few fields, or with
//! values beyond the last column, is an error that names its line.

mod dialect;
mod records;

use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use graphcube_planner::spec::Header;
use records::Records;

use super::cells::Cells;
use super::input::{Decoder, Input, peek};
use super::{Reading, header};

const SNIFFED_BYTES: u64 = 64 << 10;

struct Table {
    records: Records<Input>,
    decoder: Decoder,
    dialect: dialect::Dialect,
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
        let dialect = dialect::detect(&head, reading.settings, columns);
        let mut records = Records::new(input, dialect.separator, reading.file);
        records.skip_lines(dialect.skip)?;
        Ok(Self { records, decoder, dialect })
    }

    fn header(&mut self, file: &str) -> Result<Vec<String>> {
        if !self.records.advance()? {
            return Ok(Vec::new());
        }
        let line = self.records.line();
        self.records.fields().map(|field| Ok(self.decoder.text(field, file, line)?.into_owned())).collect()
    }
}

pub(super) fn read(reading: Reading, cells: &mut Cells) -> Result<()> {
    let file = reading.file;
    let given = match (&reading.settings.options.header, reading.source.companions.first()) {
        (Some(Header::Names(names)), _) => Some(names.clone()),
        (Some(Header::File(_)), Some(source)) => {
            let mut settings = reading.settings.clone();
            settings.options.skip = None;
            let file = &source.show();
            Some(Table::open(Reading { source, file, settings: &settings, ..reading }, None)?.header(file)?)
        }
        (Some(Header::File(header)), None) => {
            return Err(Error::internal(format!("{file} was listed without its header `{header}`")));
        }
        (None, _) => None,
    };
    let mut table = Table::open(reading, given.as_ref().map(Vec::len))?;
    let headers = given.map_or_else(|| table.header(file), Ok)?;
    header::declare(&headers, cells)?;
    cells.separator = Some(table.dialect.separator);

    let Table { mut records, mut decoder, dialect } = table;
    let (expected, mut repeated) = (headers.len(), None);
    while records.advance()? {
        let (line, found) = (records.line(), records.len());
        let has_more = || records.fields().skip(expected).any(|extra| !extra.trim_ascii().is_empty());
        if found != expected && (found < expected || has_more()) {
            refuse!(
                "{file}, row {line}: {found} fields, but the header has {expected}; mend the row, or set `separator` or `skip`"
            );
        }
        let is_header = || records.fields().zip(&headers).all(|(field, header)| field == header.as_bytes());
        if expected > 1 && !cells.findings.lacks_header && is_header() {
            repeated.get_or_insert(line);
            continue;
        }
        let is_ascii = records.is_ascii();
        for (column, field) in records.fields().take(expected).enumerate() {
            let field = if dialect.padded { field.strip_prefix(b" ").unwrap_or(field) } else { field };
            if is_ascii {
                cells.push(column, field);
            } else {
                cells.push(column, decoder.text(field, file, line)?.as_bytes());
            }
        }
        if !cells.end_row(line)? {
            break;
        }
    }
    let repeated = repeated.map(|line| format!("{file}, row {line} repeats the header, and was left out"));
    cells.findings.warnings.extend(decoder.warning(file).into_iter().chain(repeated));
    Ok(())
}
