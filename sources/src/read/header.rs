//! Finds the header among a table's first rows, and reads what it declares.
//!
//! Titles and comments may come first, so the header is the first row that names the table's id or ends. Failing
//! that, it is the first that is about as full as the rows below.
//!
//! Graph databases write types and roles into their headers. `dist:double` is the column `dist`, read as floats, and
//! `:START_ID(Person)` is the column `START_ID`, marked as the source of an edge.

use graphcube_error::Result;
use graphcube_planner::names;

use super::cells::Cells;
use super::{Marker, Settings, TextType};

/// How many rows are looked at.
pub(super) const SNIFFED_ROWS: usize = 100;

/// A row's number, and its cells, of which there is at least one.
pub(super) type Row = (u64, Vec<String>);

pub(super) fn is_numeric(row: &[String]) -> bool {
    TextType::of(row.iter().map(String::as_str)).is_number()
}

/// The first row that names the table's keys.
pub(super) fn naming_keys(rows: &[Row], settings: &Settings) -> Option<usize> {
    let names_key = |row: &Row, key| row.1.iter().any(|cell| names::same(&parse(cell, 0).0, key));
    rows.iter()
        .position(|row| !settings.keys.is_empty() && settings.keys.iter().all(|key| names_key(row, key)))
}

/// The first row that is no title or comment, and that fills at least half of what the rows below it do.
pub(super) fn after_title(rows: &[Row]) -> Option<usize> {
    let filled = |(_, row): &Row| row.iter().filter(|cell| !cell.trim().is_empty()).count();
    let mut widths: Vec<_> = rows.iter().map(filled).collect();
    widths.sort_unstable();
    let usual = *widths.get(widths.len() / 2)?;
    let is_comment = |(_, row): &Row| row[0].starts_with(['#', '%']) && row[0].len() > 1;
    rows.iter().position(|row| !is_comment(row) && filled(row) > 1 && 2 * filled(row) > usual)
}

pub(super) fn declare(headers: &[String], cells: &mut Cells) -> Result<()> {
    cells.findings.lacks_header = is_numeric(headers);
    for (position, header) in headers.iter().enumerate() {
        let (name, floor, marker) = parse(header, position);
        let column = cells.add(&name, floor)?;
        marker.into_iter().for_each(|marker| cells.mark(column, marker));
    }
    Ok(())
}

/// A header's name, and what it declares: `dist:int`, `id:ID(Person)`, `:START_ID(Person)`, `~from`.
fn parse(header: &str, position: usize) -> (String, TextType, Option<Marker>) {
    let header = header.trim();
    // Neo4j's options, as in `:ID(Person){label:Person}`, hold colons of their own.
    let bare = header.split_once('{').filter(|_| header.ends_with('}')).map_or(header, |(bare, _)| bare);
    let typed = bare.rsplit_once(':').and_then(|(name, kind)| {
        let (kind, space) = match kind.split_once('(') {
            Some((kind, rest)) => (kind.trim(), rest.split(')').next().map(str::to_owned)),
            None => (kind.trim(), None),
        };
        let (floor, marker) = match kind.to_lowercase().as_str() {
            "id" => (TextType::Empty, Some(Marker::Id(space))),
            "start_id" => (TextType::Empty, Some(Marker::From(space))),
            "end_id" => (TextType::Empty, Some(Marker::To(space))),
            "label" | "type" => (TextType::Text, Some(Marker::Label)),
            "string" | "char" => (TextType::Text, None),
            _ if bare.ends_with("[]") => (TextType::Text, None),
            "float" | "double" => (TextType::Float, None),
            "int" | "long" | "short" | "byte" | "bool" | "boolean" | "ignore" | "date" | "datetime"
            | "localdatetime" | "time" | "localtime" | "duration" | "point" => (TextType::Empty, None),
            _ => return None,
        };
        Some((if name.trim().is_empty() { kind } else { name.trim() }, floor, marker))
    });
    let gremlin = match header {
        "~id" => Some(Marker::Id(None)),
        "~from" => Some(Marker::From(None)),
        "~to" => Some(Marker::To(None)),
        "~label" => Some(Marker::Label),
        _ => None,
    };
    match typed.unwrap_or((header, TextType::Empty, gremlin)) {
        ("", floor, marker) => (format!("column{}", position + 1), floor, marker),
        (name, floor, marker) => {
            (unicode_normalization::UnicodeNormalization::nfc(name).collect(), floor, marker)
        }
    }
}
