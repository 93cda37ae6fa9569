//! Finds the separator and the header in the first lines of a file.

use graphcube_planner::names;
use itertools::Itertools;

use super::records::Records;
use super::{Settings, TextType};

const SEPARATORS: [u8; 4] = [b',', b'\t', b';', b'|'];
const SNIFFED_ROWS: usize = 100;

#[derive(Debug)]
pub(super) struct Dialect {
    pub separator: u8,
    /// Lines above the header.
    pub skip: u64,
    /// A space follows every separator, and is not part of the values.
    pub padded: bool,
}

/// The header is the first row that names the table's keys. Failing that, it is the first row that is no
/// title, under the separator that gives the most rows its width.
pub(super) fn detect(head: &[u8], settings: &Settings) -> Dialect {
    let separators = settings.options.separator.map_or(SEPARATORS.to_vec(), |separator| vec![separator]);
    let candidates = separators.into_iter().rev().map(|separator| {
        let rows = rows(head, separator, settings.options.skip.unwrap_or(0));
        let names_keys = |row: &[String]| {
            let names_key = |key: &String| row.iter().any(|cell| names::same(&column(cell, 0).0, key));
            !settings.keys.is_empty() && settings.keys.iter().all(names_key)
        };
        let is_title =
            |row: &[String]| row[0].starts_with('#') || row[1..].iter().all(|cell| cell.trim().is_empty());
        let named = rows.iter().position(|(_, row)| names_keys(row));
        let header = match settings.options.skip {
            Some(_) => 0,
            None => named.or_else(|| rows.iter().position(|(_, row)| !is_title(row))).unwrap_or(0),
        };
        let (line, width) = rows.get(header).map_or((1, 0), |(line, row)| (*line, row.len()));
        let body = rows.get(header + 1..).unwrap_or_default();
        let even = body.iter().filter(|(_, row)| row.len() == width).count();
        let table = width > 1 && (2 * even > body.len() || header == 0);
        // A value in quotes can only be read as one if no space comes before them.
        let is_padded =
            |cell: &String| cell.starts_with(' ') || cell.contains([separator as char, '"', '\n']);
        let padded = width > 1 && rows[header..].iter().all(|(_, row)| row[1..].iter().all(is_padded));
        let skip = if named.is_some() || table { line - 1 } else { settings.options.skip.unwrap_or(0) };
        ((named.is_some(), table, even, width), Dialect { separator, skip, padded })
    });
    candidates
        .max_by_key(|(fit, _)| *fit)
        .map_or(Dialect { separator: b',', skip: 0, padded: false }, |(_, dialect)| dialect)
}

/// The first rows and their lines. The sample may end inside a row, which is then left out or cut short.
fn rows(head: &[u8], separator: u8, skip: u64) -> Vec<(u64, Vec<String>)> {
    let mut records = Records::new(head, separator, "");
    let mut rows = Vec::new();
    while rows.len() < SNIFFED_ROWS && records.skip_lines(skip).and_then(|()| records.advance()) == Ok(true) {
        let text = |bytes| match std::str::from_utf8(bytes) {
            Ok(text) => text.to_owned(),
            Err(_) => encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0.into_owned(),
        };
        rows.push((records.line(), (0..records.len()).map(|field| text(records.field(field))).collect_vec()));
    }
    rows
}

/// A header's name, and the type that it declares: `dist:int`, `id:ID(Person)`, `:START_ID(Person)`.
pub(super) fn column(header: &str, position: usize) -> (String, TextType) {
    let header = header.trim();
    let typed = header.rsplit_once(':').and_then(|(name, kind)| {
        let kind = kind.split(['(', '{']).next()?.trim();
        let declared = match kind.to_lowercase().as_str() {
            "string" | "char" | "label" | "type" => TextType::Text,
            list if list.ends_with("[]") => TextType::Text,
            "float" | "double" => TextType::Float,
            "int" | "long" | "short" | "byte" | "bool" | "boolean" | "id" | "start_id" | "end_id"
            | "ignore" => TextType::Empty,
            "date" | "datetime" | "localdatetime" | "time" | "localtime" | "duration" | "point" => {
                TextType::Empty
            }
            _ => return None,
        };
        Some((if name.trim().is_empty() { kind } else { name.trim() }, declared))
    });
    match typed.unwrap_or((header, TextType::Empty)) {
        ("", declared) => (format!("column{}", position + 1), declared),
        (name, declared) => (name.to_owned(), declared),
    }
}
