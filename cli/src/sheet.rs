//! Rows as a table for a terminal, or as CSV. Either way text stays text.

use arrow::array::ArrayRef;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use comfy_table::{CellAlignment, Table};
use graphcube_error::{Error, Result};
use graphcube_planner::units::{show_bytes, show_count};

use crate::args::Format;

#[derive(Clone)]
pub enum Cell {
    /// The column does not apply to this row.
    Blank,
    Null,
    Number(String),
    Text(String),
}

pub struct Sheet {
    pub header: Vec<String>,
    pub rows: Vec<Vec<Cell>>,
}

pub fn harmless(text: &str, keep_lines: bool) -> String {
    text.chars().fold(String::with_capacity(text.len()), |mut out, c| {
        if c.is_control() && !(keep_lines && c == '\n') {
            out.extend(c.escape_debug())
        } else {
            out.push(c)
        }
        out
    })
}

/// A spreadsheet would run text that starts like a formula.
fn inert(text: &str) -> String {
    if text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@']) {
        format!("'{text}")
    } else {
        text.to_owned()
    }
}

/// Ten significant digits, beyond which a float shows mostly rounding. Whole digits are never dropped.
fn readable(float: String) -> String {
    match float.parse::<f64>() {
        Ok(value) if (1e-4..1e15).contains(&value.abs()) => {
            let decimals = (9 - value.abs().log10().floor() as i32).max(2) as usize;
            format!("{value:.decimals$}").trim_end_matches('0').trim_end_matches('.').to_owned()
        }
        Ok(0.0) => "0".to_owned(),
        _ => float,
    }
}

impl Cell {
    pub fn number(value: impl ToString) -> Self {
        Self::Number(value.to_string())
    }

    pub fn text(value: impl ToString) -> Self {
        Self::Text(value.to_string())
    }

    pub fn float(value: f64, format: Format) -> Self {
        match value.to_string() {
            _ if !value.is_finite() => Self::Null,
            digits if format == Format::Table => Self::Number(readable(digits)),
            digits => Self::Number(digits),
        }
    }

    pub fn count(count: u64, format: Format) -> Self {
        Self::Number(if format == Format::Table { show_count(count) } else { count.to_string() })
    }

    pub fn bytes(bytes: u64, format: Format) -> Self {
        Self::Number(if format == Format::Table { show_bytes(bytes) } else { bytes.to_string() })
    }

    pub fn rows(columns: &[ArrayRef], count: usize, format: Format) -> Result<Vec<Vec<Self>>> {
        let (mut rows, options) = (vec![Vec::new(); count], FormatOptions::new());
        for column in columns {
            let endless = graphcube_query::endless::spelled(column)?;
            let column = endless.as_ref().map_or(column.as_ref(), |texts| texts);
            let (values, nulls) = (ArrayFormatter::try_new(column, &options)?, column.logical_nulls());
            for (position, row) in rows.iter_mut().enumerate() {
                let text = || values.value(position).try_to_string();
                row.push(match column.data_type() {
                    _ if nulls.as_ref().is_some_and(|nulls| nulls.is_null(position)) => Self::Null,
                    kind if kind.is_floating() && format == Format::Table => Self::Number(readable(text()?)),
                    kind if kind.is_numeric() => Self::Number(text()?),
                    _ => Self::Text(text()?),
                });
            }
        }
        Ok(rows)
    }

    pub fn shown(&self) -> &str {
        match self {
            Self::Blank => "",
            Self::Null => "NULL",
            Self::Number(text) | Self::Text(text) => text,
        }
    }
}

impl Sheet {
    pub fn new(header: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { header: header.into_iter().map(Into::into).collect(), rows: Vec::new() }
    }

    #[must_use]
    pub fn with_rows(self, rows: impl IntoIterator<Item = impl Into<Vec<Cell>>>) -> Self {
        Self { rows: rows.into_iter().map(Into::into).collect(), ..self }
    }

    pub fn csv(&self, with_header: bool) -> Result<Vec<u8>> {
        self.write_csv(with_header).map_err(Error::internal)
    }

    fn write_csv(&self, with_header: bool) -> csv::Result<Vec<u8>> {
        let mut writer = csv::Writer::from_writer(Vec::new());
        if with_header {
            writer.write_record(self.header.iter().map(|name| inert(name)))?;
        }
        for row in &self.rows {
            writer.write_record(row.iter().map(|cell| match cell {
                Cell::Blank | Cell::Null => String::new(),
                Cell::Number(number) => number.clone(),
                Cell::Text(text) => inert(text),
            }))?;
        }
        Ok(writer.into_inner().map_err(csv::IntoInnerError::into_error)?)
    }

    pub fn table(&self) -> String {
        let mut table = Table::new();
        table
            .load_preset("││──├─┼┤│    ┬┴┌┐└┘")
            .set_header(self.header.iter().map(|name| harmless(name, false)));
        table.add_rows(self.rows.iter().map(|row| row.iter().map(|cell| harmless(cell.shown(), true))));
        for (position, column) in table.column_iter_mut().enumerate() {
            if self.rows.iter().any(|row| matches!(row[position], Cell::Number(_))) {
                column.set_cell_alignment(CellAlignment::Right);
            }
        }
        format!("{table}\n")
    }
}
