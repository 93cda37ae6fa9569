//! Finds the separator and the header from the first lines of a file.
//!
//! Each possible separator is tried, and the one that makes the best table wins. Split at commas, the lines
//! `id;price` and `7;1,50` have one field and two. Split at semicolons they have two each, and the first names the
//! table's id. So the separator is `;`.

use itertools::Itertools;

use super::records::Records;
use crate::read::Settings;
use crate::read::header::{Row, SNIFFED_ROWS, after_title, is_numeric, naming_keys};

/// Where two fit equally, the later one is taken.
const SEPARATORS: [u8; 5] = [b' ', b'|', b';', b'\t', b','];

#[derive(Debug)]
pub(super) struct Dialect {
    pub separator: u8,
    /// Lines above the header, or above the rows if there is none.
    pub skip: u64,
    /// A space follows every separator, and is not part of the values.
    pub padded: bool,
}

/// The header is the first row that names the table's keys. Failing that, it is the first row that is no
/// title, under the separator that gives the most rows its width. `columns` is the width if there is no header.
pub(super) fn detect(head: &[u8], settings: &Settings, columns: Option<usize>) -> Dialect {
    let separators = settings.options.separator.map_or(SEPARATORS.to_vec(), |separator| vec![separator]);
    let candidates = separators.iter().filter_map(|&separator| {
        let rows = rows(head, separator, settings.options.skip.unwrap_or(0));
        let named = match columns {
            Some(width) => rows.iter().position(|(_, row)| !row[0].starts_with(['#', '%'])).filter(|first| {
                // A row that does not fit is an error, and never a title.
                rows[*first].1.len() == width || width == 1
            }),
            None => naming_keys(&rows, settings),
        };
        let header = match (settings.options.skip, columns) {
            (Some(_), _) => 0,
            (None, Some(_)) => named.unwrap_or(0),
            (None, None) => named.or_else(|| after_title(&rows)).unwrap_or(0),
        };
        let (line, width) = rows.get(header).map_or((1, 0), |(line, row)| (*line, row.len()));
        let body = rows.get(header + 1..).unwrap_or_default();
        let even = body.iter().filter(|(_, row)| row.len() == width).count();
        let table = width > 1 && (2 * even > body.len() || header == 0) && columns.is_none();
        // Spaces are in all kinds of text, so they separate only what is plainly a list of edges.
        let is_list =
            || width > 1 && even + 1 >= body.len() && (named.is_some() || is_numeric(&rows[header].1));
        let is_keyed = settings.keys.len() != 1 || columns.is_some();
        if separator == b' ' && separators.len() > 1 && !(is_keyed && is_list()) {
            return None;
        }
        // A value in quotes can only be read as one if no space comes before them.
        let is_padded =
            |cell: &String| cell.starts_with(' ') || cell.contains([separator as char, '"', '\n']);
        let padded = width > 1 && rows[header..].iter().all(|(_, row)| row[1..].iter().all(is_padded));
        let skip = if named.is_some() || table { line - 1 } else { settings.options.skip.unwrap_or(0) };
        Some(((named.is_some(), table, even, width), Dialect { separator, skip, padded }))
    });
    candidates
        .max_by_key(|(fit, _)| *fit)
        .map_or(Dialect { separator: b',', skip: 0, padded: false }, |(_, dialect)| dialect)
}

/// The first rows and their lines. The sample may end inside a row, which is then left out or cut short.
fn rows(head: &[u8], separator: u8, skip: u64) -> Vec<Row> {
    let mut records = Records::new(head, separator, "");
    let mut rows = Vec::new();
    while rows.len() < SNIFFED_ROWS
        && records.skip_lines(skip).and_then(|()| records.advance_to_filled()) == Ok(true)
    {
        let text = |bytes| match std::str::from_utf8(bytes) {
            Ok(text) => text.to_owned(),
            Err(_) => encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0.into_owned(),
        };
        rows.push((records.line(), records.fields().map(text).collect_vec()));
    }
    rows
}
