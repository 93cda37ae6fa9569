//! Reads one sheet of an xlsx workbook as a table.
//!
//! The sheet is the one that the spec names, or else the only one that has the table's id or ends, or the only one
//! with any rows. The table may start anywhere on it, such as in C4 below a title.
//!
//! Cells give their values, and not their formulas or how they are displayed: `=1/4` shown as `25%` is 0.25.

use std::io::{
    BufReader, {self},
};

use calamine::{DataRef, ExcelDateTime, Reader, SheetType, Xlsx};
use graphcube_error::{Error, Result};
use graphcube_planner::spec::Header;
use graphcube_planner::{names, refuse};
use itertools::Itertools;

use super::cells::Cells;
use super::header::{
    Row, SNIFFED_ROWS, {self},
};
use super::input::{Bounded, Seekable, readable};
use super::{MAX_COLUMNS, Reading};

type Workbook = Xlsx<BufReader<Seekable>>;

fn broken(file: &str, error: impl std::fmt::Display) -> Error {
    Error::Mistake(format!("{file} is not readable as a workbook ({error}); save it again as xlsx or CSV"))
}

pub(super) fn read(reading: Reading, cells: &mut Cells) -> Result<()> {
    let Reading { file, settings, .. } = reading;
    let input = reading.files.seekable(reading.source.pin()?);
    check_size(input.clone(), file)?;
    let mut workbook = Workbook::new(BufReader::new(input)).map_err(|error| broken(file, error))?;
    let sheets = workbook.sheets_metadata().iter().filter(|sheet| sheet.typ == SheetType::WorkSheet);
    let sheets = sheets.map(|sheet| sheet.name.clone()).collect_vec();
    let skip = settings.options.skip;
    let mut starts = Vec::new();
    for sheet in &sheets {
        let mut start = Vec::new();
        rows(&mut workbook, sheet, file, |row| {
            start.extend(Some(row).filter(|(line, _)| *line > skip.unwrap_or(0)));
            Ok(start.len() < SNIFFED_ROWS)
        })?;
        starts.push(start);
    }
    let filled = (0..sheets.len()).filter(|sheet| !starts[*sheet].is_empty()).collect_vec();
    cells.findings.sheets = filled.iter().map(|sheet| sheets[*sheet].clone()).collect();
    let keyed =
        filled.iter().copied().filter(|sheet| header::naming_keys(&starts[*sheet], settings).is_some());
    let sheet = match (&settings.options.sheet, &keyed.collect_vec()[..], &filled[..]) {
        (Some(name), ..) => names::resolve("sheet", name, &sheets).map_err(|error| error.at(file))?,
        (None, [only], _) | (None, _, [only]) => *only,
        (None, _, []) => return Ok(()),
        // With nothing to go by, the caller is only looking at the file.
        (None, _, [first, ..]) if settings.uses.is_empty() => *first,
        _ => refuse!("{file} has the sheets {}; set `sheet` to one", names::list(&cells.findings.sheets)),
    };

    let start = &starts[sheet];
    let is_comment = |row: usize| start[row].1[0].starts_with(['#', '%']) && start[row].1[0].len() > 1;
    let found = header::naming_keys(start, settings).or_else(|| header::after_title(start, is_comment));
    let (above, headers) =
        match (&settings.options.header, start.get(found.filter(|_| skip.is_none()).unwrap_or(0))) {
            (Some(Header::Names(names)), _) => (skip.unwrap_or(0), names.clone()),
            (_, Some(row)) => row.clone(),
            (_, None) => return Ok(()),
        };
    // A table need not start in the first column.
    let body = start.iter().filter(|(line, _)| *line >= above);
    let margin = body.filter_map(|(_, row)| row.iter().position(|cell| !cell.is_empty())).min().unwrap_or(0);
    let is_given = matches!(settings.options.header, Some(Header::Names(_)));
    header::declare(if is_given { &headers } else { &headers[margin..] }, cells)?;
    let below = start.iter().filter(|(line, _)| *line > above);
    let below = below.map(|(line, row)| (*line, row[margin..].to_vec())).collect_vec();
    cells.findings.has_header = header::is_header(&cells.findings.first_row, &below.iter().collect_vec());
    cells.findings.titles = start.first().filter(|(line, _)| *line < above).map(|_| above - 1);
    let width = cells.headings.len();
    rows(&mut workbook, &sheets[sheet], file, |(line, row)| {
        if line <= above {
            return Ok(true);
        }
        for (position, cell) in row.iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
            let column = match position.checked_sub(margin).filter(|column| *column < width) {
                Some(column) => column,
                None => cells.named(&format!("column{}", position + 1))?,
            };
            cells.set(column, cell, line)?;
        }
        cells.end_row(line)
    })
}

/// The library holds all of a workbook's strings at once, so its parts are measured first.
fn check_size(input: Seekable, file: &str) -> Result<()> {
    let pin = input.pin.clone();
    let mut archive = zip::ZipArchive::new(BufReader::new(input)).map_err(|error| broken(file, error))?;
    let mut left = Bounded::new((), &pin).left;
    for part in 0..archive.len() {
        let mut part = Bounded::new(archive.by_index(part).map_err(|error| broken(file, error))?, &pin);
        part.left = left;
        left -= readable(file, io::copy(&mut part, &mut io::sink()))?;
    }
    Ok(())
}

/// Gives each row that holds anything, until `each` says false.
fn rows(
    workbook: &mut Workbook,
    sheet: &str,
    file: &str,
    mut each: impl FnMut(Row) -> Result<bool>,
) -> Result<()> {
    let mut reader = workbook.worksheet_cells_reader(sheet).map_err(|error| broken(file, error))?;
    let mut row: Row = (0, Vec::new());
    while let Some(cell) = reader.next_cell().map_err(|error| broken(file, error))? {
        let (text, (above, column)) = (text(cell.get_value()), cell.get_position());
        let (line, column) = (u64::from(above) + 1, column as usize);
        if text.trim().is_empty() {
            continue;
        }
        if column >= MAX_COLUMNS {
            refuse!("{file}, row {line} has a cell beyond column {MAX_COLUMNS}; remove it");
        }
        if line != row.0 {
            let whole = std::mem::replace(&mut row, (line, Vec::new()));
            if !whole.1.is_empty() && !each(whole)? {
                return Ok(());
            }
        }
        row.1.resize(row.1.len().max(column + 1), String::new());
        row.1[column] = text;
    }
    if row.1.is_empty() { Ok(()) } else { each(row).map(drop) }
}

fn text(value: &DataRef) -> String {
    match value {
        DataRef::Empty => String::new(),
        DataRef::Int(number) => number.to_string(),
        DataRef::Float(number) => number.to_string(),
        DataRef::Bool(truth) => truth.to_string(),
        DataRef::SharedString(text) => (*text).to_owned(),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => text.clone(),
        DataRef::DateTime(moment) => iso(moment),
        DataRef::Error(error) => error.to_string(),
    }
}

/// A duration is its seconds, and a time on no day is a time of day.
fn iso(moment: &ExcelDateTime) -> String {
    if moment.is_duration() {
        return ((moment.as_f64() * 86_400_000.0).round() / 1000.0).to_string();
    }
    let (year, month, day, hour, minute, second, milli) = moment.to_ymd_hms_milli();
    let (date, time) =
        (format!("{year:04}-{month:02}-{day:02}"), format!("{hour:02}:{minute:02}:{second:02}.{milli:03}"));
    match moment.as_f64() {
        days if days < 1.0 => time,
        days if days.fract() == 0.0 => date,
        _ => format!("{date}T{time}"),
    }
}
