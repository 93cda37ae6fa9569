//! Tells from a file's first rows how it is laid out: with a header, without one, or as a matrix.
//!
//! `,North,South` above rows that start with `North` and `South` is a matrix with names. As many rows of numbers as
//! there are columns, with nothing on the diagonal or nothing but 0 and 1, are a bare one.

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};
use graphcube_planner::spec::{Header, Matrix, TextOptions};
use graphcube_sources::read::{Findings, is_same_name};
use itertools::Itertools;

use crate::sketch::text;

/// A matrix wider than this may have more rows than its first batch.
const WIDE: usize = 500;

/// For a file of this `width` whose first row is data.
pub fn without_header(width: usize, findings: &Findings) -> TextOptions {
    let names = (1..=width).map(|position| format!("column{position}")).collect();
    TextOptions { header: Some(Header::Names(names)), skip: findings.titles, ..TextOptions::default() }
}

fn is_named_matrix(batch: &RecordBatch) -> Option<bool> {
    let names = batch.schema_ref().fields().iter().skip(1).map(|field| field.name()).collect_vec();
    let origins = text(batch.columns().first()?).ok()?;
    let is_column = |(row, origin): (usize, Option<&str>)| {
        origin.is_some_and(|origin| {
            names.get(row).is_some_and(|name| is_same_name(origin.trim(), name))
                || names.iter().any(|name| *name == origin)
        })
    };
    // A row of totals, or a place that nobody goes to, has no column.
    let (rows, found) =
        (batch.num_rows(), origins.iter().take(WIDE).enumerate().filter(|row| is_column(*row)).count());
    let is_square = rows <= names.len() + 1 && (2 * rows > names.len() || names.len() > WIDE);
    Some(found > 1 && is_square && 10 * found >= 7 * rows.min(WIDE) && origins.iter().all_unique())
}

/// `shift` is 1 if the first row of values was taken for the header.
fn is_bare_matrix(batch: &RecordBatch, shift: usize) -> Option<bool> {
    let (rows, width) = (batch.num_rows() + shift, batch.num_columns());
    let is_square = rows == width || (WIDE < width && rows < width);
    if width < 3 || !is_square || !batch.columns().iter().all(|column| column.data_type().is_numeric()) {
        return None;
    }
    let (mut is_hollow, mut is_binary) = (true, true);
    for (position, column) in batch.columns().iter().enumerate() {
        let values = cast(column, &DataType::Float64).ok()?;
        let values = values.as_primitive::<Float64Type>();
        is_hollow &= position
            .checked_sub(shift)
            .and_then(|row| values.iter().nth(row)?)
            .is_none_or(|value| value == 0.0);
        is_binary &= values.iter().flatten().all(|value| value == 0.0 || value == 1.0);
    }
    Some(is_hollow || is_binary)
}

/// The settings that delimited text or a sheet needs, given its first batch as it reads without any.
pub fn of(batch: &RecordBatch, findings: &Findings) -> TextOptions {
    let lacks_header = findings.has_header == Some(false);
    let matrix = |matrix| TextOptions { matrix: Some(matrix), ..TextOptions::default() };
    if findings.first_row.iter().skip(1).all_unique()
        && is_named_matrix(batch) == Some(true)
        && batch.num_columns() > 2 + usize::from(lacks_header)
    {
        matrix(Matrix::Named)
    } else if is_bare_matrix(batch, 0) == Some(true) && findings.first_row.iter().all_unique() {
        matrix(Matrix::Bare)
    } else if lacks_header && is_bare_matrix(batch, 1) == Some(true) {
        let names = (1..=batch.num_columns()).map(|vertex| vertex.to_string()).collect();
        TextOptions { header: Some(Header::Names(names)), skip: findings.titles, ..matrix(Matrix::Bare) }
    } else if lacks_header {
        without_header(batch.num_columns(), findings)
    } else {
        TextOptions::default()
    }
}
