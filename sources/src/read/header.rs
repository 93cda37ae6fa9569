//! Finds the header among a table's first rows, and reads what it declares.
//!
//! Titles and comments may come first, so the header is the first row that names the table's id or ends. Failing
//! that, it is the first that is about as full as the rows below.
//!
//! A file may also have no header, and [`is_header`] judges its first row by the rows below: `src,dst` above `1,2` is
//! one, `ann,bob,3` above `bob,cy,4` is none, and of `ann,bob` above `cy,dee` nothing can be said.
//!
//! Graph databases write types and roles into their headers. `dist:double` is the column `dist`, read as floats, and
//! `:START_ID(Person)` is the column `START_ID`, marked as the source of an edge.

use std::collections::HashSet;

use graphcube_error::Result;
use graphcube_planner::names;
use itertools::Itertools;

use super::cells::Cells;
use super::{Marker, Settings, TextType, marks};

/// How many rows are looked at.
pub(super) const SNIFFED_ROWS: usize = 100;

/// A row's number, and its cells, of which there is at least one.
pub(super) type Row = (u64, Vec<String>);

pub(super) fn is_numeric(row: &[String]) -> bool {
    TextType::of(row.iter().map(String::as_str)).is_number()
}

pub(super) fn names_keys(row: &[String], settings: &Settings) -> bool {
    let has = |key: &String| row.iter().enumerate().any(|(at, cell)| names::same(&parse(cell, at).0, key));
    !settings.keys.is_empty() && settings.keys.iter().all(has)
}

/// The first row that names the table's keys.
pub(super) fn naming_keys(rows: &[Row], settings: &Settings) -> Option<usize> {
    rows.iter().position(|(_, row)| names_keys(row, settings))
}

/// Whether a cell is a number, a date or the like, however it is spelled.
pub(super) fn is_figure(cell: &str) -> bool {
    let cell = cell.trim().trim_start_matches(['-', '+', '.', '$']);
    cell.starts_with(|c: char| c.is_ascii_digit())
        && cell.chars().all(|c| c.is_ascii_digit() || ".,:/-+ eETZ".contains(c))
}

/// Whether a cell is one of the commonest names of columns, or ends in one as `userId` and `from_node` do.
pub(super) fn is_usual_name(cell: &str) -> bool {
    const NAMES: &str = "id name label source target src dst from to node vertex weight type key index code";
    let (name, _, marker) = parse(cell, 0);
    let last = name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '_').rsplit(['_', '.']).next();
    marker.is_some()
        || name.ends_with("Id")
        || NAMES.split(' ').any(|usual| last.is_some_and(|last| last.eq_ignore_ascii_case(usual)))
}

/// Whether `first` names the columns of the rows `below`, or is one of them. `None` if nothing tells.
pub(super) fn is_header(first: &[String], below: &[&Row]) -> Option<bool> {
    let below = below.iter().map(|(_, row)| row).filter(|row| row[..] != *first).collect_vec();
    let is_value = |cell: &&str| !cell.is_empty() && !marks::is_mark(cell);
    let column = |at: usize| below.iter().filter_map(move |row| row.get(at)).map(|cell| cell.trim());
    let is_of_figures = |at: usize| {
        let figures = column(at).filter(|cell| is_figure(cell)).count();
        figures > 0 && 10 * figures >= 9 * column(at).filter(is_value).count()
    };
    let cells = first.iter().map(|cell| cell.trim()).enumerate().filter(|(_, cell)| is_value(cell));
    let (figures, words): (Vec<_>, Vec<_>) = cells.partition(|(_, cell)| is_figure(cell));
    let seen: HashSet<&str> = below.iter().copied().flatten().map(|cell| cell.trim()).collect();
    let clashes = words.iter().any(|(at, _)| is_of_figures(*at));
    let is_usual = words.iter().any(|(_, word)| is_usual_name(word) && !seen.contains(word));
    // Tables with row names leave their corner empty, and wide ones count their columns up.
    let has_corner =
        first[0].trim().is_empty() && !below.is_empty() && column(0).all(|cell| !cell.is_empty());
    let numbers = figures.iter().map(|(_, cell)| cell.parse::<i32>().ok().map(i64::from));
    let counts_up =
        figures.len() > 2 && numbers.tuple_windows().all(|(a, b)| a.is_some() && a.map(|a| a + 1) == b);
    match figures.is_empty() {
        _ if has_corner || (clashes && is_usual) || (counts_up && !is_figure(&first[0])) => Some(true),
        true if is_usual => Some(true),
        true => (clashes != words.iter().any(|(_, word)| seen.contains(word))).then_some(clashes),
        false => (!clashes && !is_usual).then_some(false),
    }
}

/// The first row that is no title, and that fills at least half of what the rows below it do.
pub(super) fn after_title(rows: &[Row], is_comment: impl Fn(usize) -> bool) -> Option<usize> {
    let filled = |(_, row): &Row| row.iter().filter(|cell| !cell.trim().is_empty()).count();
    let others = || (0..rows.len()).filter(|row| !is_comment(*row));
    let mut widths: Vec<_> = others().map(|row| filled(&rows[row])).collect();
    widths.sort_unstable();
    let usual = *widths.get(widths.len() / 2)?;
    others().find(|row| filled(&rows[*row]) > 1 && 2 * filled(&rows[*row]) > usual)
}

pub(super) fn declare(headers: &[String], cells: &mut Cells) -> Result<()> {
    cells.findings.first_row = headers.to_vec();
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
