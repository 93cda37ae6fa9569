//! `COPY … TO STDOUT`, which sends a result as a file's lines: as text, as CSV, or in binary.
//!
//! The row `('a,b', NULL)` is `a,b⇥\N` as text, and `"a,b",` as CSV.

use bytes::{BufMut, BytesMut};
use datafusion_postgres::pgwire::error::PgWireResult;
use datafusion_postgres::pgwire::messages::PgWireBackendMessage as Out;
use datafusion_postgres::pgwire::messages::copy::{CopyData, CopyDone, CopyOutResponse};
use futures::SinkExt;
use graphcube_error::Result;
use graphcube_planner::refuse;

use super::Socket;
use super::encode::Cells;
use super::portal::Rows;
use super::statement::Word;
use super::states::failed;

/// A signature, no flags, and no extension.
const BINARY_HEADER: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";

#[derive(Debug, Clone, Copy, PartialEq)]
enum Format {
    Text,
    Csv,
    Binary,
}

#[derive(Debug, Clone)]
pub(super) struct Layout {
    format: Format,
    has_header: bool,
    quotes_all: bool,
    delimiter: char,
    quote: char,
    escape: char,
    null: String,
}

impl Layout {
    /// From `(FORMAT csv, HEADER true)`, or the older `WITH CSV HEADER`.
    pub fn parse(words: &[Word]) -> Result<Self> {
        let is_filler = |word: &&Word| ["(", ")", ",", "with", "as"].contains(&word.key());
        let mut words =
            words.iter().filter(|word| !is_filler(word)).map(|word| word.value.as_str()).peekable();
        let (mut format, mut has_header, mut quotes_all) = (Format::Text, false, false);
        let (mut delimiter, mut quote, mut escape, mut null) = (None, '"', None, None);
        let character = |value: Option<&str>| -> Result<char> {
            match value.map(str::as_bytes) {
                Some([byte]) if !b"\r\n".contains(byte) => Ok(char::from(*byte)),
                _ => refuse!("invalid value for parameter of COPY: a delimiter, quote or escape is one byte"),
            }
        };
        while let Some(option) = words.next() {
            match option.to_lowercase().as_str() {
                "format" => {}
                "text" => format = Format::Text,
                "csv" => format = Format::Csv,
                "binary" => format = Format::Binary,
                "header" => {
                    let value =
                        words.next_if(|value| ["true", "on", "1", "false", "off", "0"].contains(value));
                    has_header = !matches!(value, Some("false" | "off" | "0"));
                }
                "delimiter" => delimiter = Some(character(words.next())?),
                "quote" => quote = character(words.next())?,
                "escape" => escape = Some(character(words.next())?),
                "null" if words.peek().is_some() => null = words.next(),
                "force" if words.next() == Some("quote") && words.next() == Some("*") => quotes_all = true,
                "force_quote" if words.next() == Some("*") => quotes_all = true,
                "encoding"
                    if words
                        .next()
                        .is_some_and(|name| name.replace('-', "").eq_ignore_ascii_case("utf8")) => {}
                _ => refuse!("COPY with `{option:.40}` in this form is not supported"),
            }
        }
        let (usual_delimiter, usual_null) = if format == Format::Csv { (',', "") } else { ('\t', "\\N") };
        let (delimiter, null) = (delimiter.unwrap_or(usual_delimiter), null.unwrap_or(usual_null).to_owned());
        let is_unclear = match format {
            Format::Csv => delimiter == quote,
            Format::Text | Format::Binary => delimiter == '\\' || delimiter.is_ascii_alphanumeric(),
        };
        if is_unclear || null.contains(delimiter) {
            refuse!("invalid value for parameter of COPY: `{delimiter}` cannot be the delimiter here");
        }
        Ok(Self { format, has_header, quotes_all, delimiter, quote, escape: escape.unwrap_or(quote), null })
    }

    /// Appends the field at `position` of a line of text or CSV.
    fn write(&self, line: &mut String, position: usize, value: Option<&str>, is_forced: bool) {
        line.extend((position > 0).then_some(self.delimiter));
        let Some(value) = value else { return line.push_str(&self.null) };
        if self.format == Format::Text {
            for character in value.chars() {
                match "\u{8}\t\n\u{b}\u{c}\r".find(character) {
                    Some(at) => line.extend(['\\', char::from(b"btnvfr"[at])]),
                    None if character == '\\' || character == self.delimiter => {
                        line.extend(['\\', character])
                    }
                    None => line.push(character),
                }
            }
        } else if is_forced
            || value == self.null
            || value == "\\."
            || value.contains([self.delimiter, self.quote, '\n', '\r'])
        {
            line.push(self.quote);
            for character in value.chars() {
                line.extend([self.quote, self.escape].contains(&character).then_some(self.escape));
                line.push(character);
            }
            line.push(self.quote);
        } else {
            line.push_str(value);
        }
    }

    fn write_row(&self, data: &mut BytesMut, cells: &mut Cells, row: usize) -> Result<()> {
        if self.format == Format::Binary {
            data.put_i16(cells.width() as i16);
            return cells.write_row(data, row);
        }
        let mut line = String::new();
        for column in 0..cells.width() {
            self.write(&mut line, column, cells.text(column, row)?, self.quotes_all);
        }
        line.push('\n');
        data.put_slice(line.as_bytes());
        Ok(())
    }

    /// Returns how many rows were sent.
    pub async fn send(&self, socket: &mut Socket, mut rows: Rows) -> PgWireResult<usize> {
        let (code, width) = (i8::from(self.format == Format::Binary), rows.schema.fields().len());
        let formats = vec![i16::from(code); width];
        socket.feed(Out::CopyOutResponse(CopyOutResponse::new(code, width as i16, formats.clone()))).await?;
        let mut data = BytesMut::new();
        if self.format == Format::Binary {
            // Drivers expect it in one message with what follows.
            data.put_slice(BINARY_HEADER);
        } else if self.has_header {
            let mut line = String::new();
            let names = rows.schema.fields().iter().map(|field| field.name());
            names.enumerate().for_each(|(position, name)| self.write(&mut line, position, Some(name), false));
            socket.feed(Out::CopyData(CopyData::new((line + "\n").into()))).await?;
        }
        while let Some(batch) = rows.next(usize::MAX).await? {
            let mut cells = Cells::new(&rows, &batch, &formats)?;
            for row in 0..batch.num_rows() {
                self.write_row(&mut data, &mut cells, row).map_err(failed)?;
                socket.feed(Out::CopyData(CopyData::new(data.split().freeze()))).await?;
            }
        }
        if self.format == Format::Binary {
            data.put_i16(-1);
            socket.feed(Out::CopyData(CopyData::new(data.freeze()))).await?;
        }
        socket.feed(Out::CopyDone(CopyDone::new())).await?;
        Ok(rows.read)
    }
}
