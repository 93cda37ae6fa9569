//! Reads a grid of origins by destinations, in delimited text or a workbook.
//!
//! ```text
//! ,North,South                source  target  value
//! North,0,12          ─►      North   South   12
//! South,8,                    South   North   8
//! ```
//!
//! A cell that is empty, zero or one of the `nulls` is no edge. The vertices are the columns, and any other rows.
//! A name that is only one of the two, or that reads like a total, gets a warning.

use std::collections::HashMap;

use graphcube_error::Result;
use graphcube_planner::refuse;
use graphcube_planner::spec::{GraphPart, Matrix};
use unicode_normalization::UnicodeNormalization;

use super::is_zero;
use crate::read::cells::{Block, Cells};
use crate::read::{Format, Reading};

/// Whether a row's name and a column's are the same. R turns the row `1 St` into the column `X1.St`.
pub fn is_same_name(row: &str, column: &str) -> bool {
    let [row, column] = [row, column].map(|name| name.nfc().collect::<String>().to_lowercase());
    let dotted: String = row.chars().map(|c| if c.is_alphanumeric() || c == '_' { c } else { '.' }).collect();
    row == column || dotted == column || column.strip_prefix('x') == Some(&dotted)
}

struct Grid<'a, 'b> {
    cells: &'a mut Cells<'b>,
    wants_edges: bool,
    nulls: &'a [String],
    /// The position of the first column of values.
    first: usize,
    columns: Vec<String>,
    /// Every vertex so far, and whether it has had its row.
    vertices: HashMap<String, bool>,
    rows: usize,
}

/// Those of its methods that give a Boolean say whether to go on.
impl Grid<'_, '_> {
    fn vertex(&mut self, name: &str, line: u64) -> Result<bool> {
        if self.vertices.insert(name.to_owned(), false).is_some() || self.wants_edges {
            return Ok(true);
        }
        self.cells.set(0, name, line)?;
        self.cells.end_row(line)
    }

    /// The warning for a vertex that is hardly one of a square matrix, if there is such.
    fn oddity(&self) -> Option<String> {
        let is_total =
            |name: &str| ["total", "sum", "all"].iter().any(|word| name.eq_ignore_ascii_case(word));
        let is_odd =
            |(name, has_row): &(&String, &bool)| !**has_row || is_total(name) || !self.columns.contains(name);
        let (name, _) = self.vertices.iter().filter(is_odd).min()?;
        let cause = if is_total(name) { "may be a total" } else { "is not both a row and a column" };
        Some(format!(
            "{}: `{name:.80}` {cause}, and is read as a vertex; if it is none, remove it",
            self.cells.file
        ))
    }

    fn block(&mut self, block: &Block) -> Result<bool> {
        self.cells.separator = block.separator;
        for heading in block.headings.iter().skip(self.first + self.columns.len()) {
            // A separator at the end of each line makes a last column with no name.
            let position = self.first + self.columns.len();
            let is_blank = || block.rows.column(position).iter().all(|cell| cell.trim().is_empty());
            if position + 1 == block.headings.len()
                && heading.name == format!("column{}", position + 1)
                && is_blank()
            {
                break;
            }
            self.columns.push(heading.name.clone());
            if !self.vertex(&heading.name, 1)? {
                return Ok(false);
            }
        }
        for row in 0..block.rows.lines.len() {
            if !self.row(block, row)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn row(&mut self, block: &Block, row: usize) -> Result<bool> {
        let (file, line) = (self.cells.file, block.rows.lines[row]);
        let cell = |column: usize| block.rows.column(column).value(row).trim();
        let origin = match self.columns.get(self.rows) {
            Some(column) if self.first == 0 || is_same_name(cell(0), column) => column.clone(),
            None if self.first == 0 => {
                refuse!(
                    "{file}, row {line}: the matrix has more rows than columns; set matrix = \"named\" or `header`"
                )
            }
            _ if cell(0).is_empty() => refuse!("{file}, row {line} has no name; give it one"),
            _ => cell(0).to_owned(),
        };
        self.rows += 1;
        if !self.vertices.contains_key(&origin) && !self.vertex(&origin, line)? {
            return Ok(false);
        }
        if self.vertices.insert(origin.clone(), true) == Some(true) {
            refuse!("{file}, row {line} is the second for `{origin:.80}`; remove one");
        }
        for (column, destination) in self.columns.iter().enumerate().filter(|_| self.wants_edges) {
            let value = cell(self.first + column);
            if value.is_empty() || is_zero(value) || self.nulls.iter().any(|null| null == value) {
                continue;
            }
            let values = [origin.as_str(), destination, value];
            values.iter().enumerate().try_for_each(|(column, text)| self.cells.set(column, text, line))?;
            if !self.cells.end_row(line)? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

pub(in crate::read) fn read(reading: Reading, format: Format, rows: Matrix, cells: &mut Cells) -> Result<()> {
    let wants_edges = cells.begin_graph(reading.settings.part)?.0 == "edge";
    if wants_edges {
        cells.named("value")?;
    }
    let mut settings = reading.settings.clone();
    (settings.options.matrix, settings.part, settings.keys) = (None, GraphPart::Nodes, Vec::new());
    let nulls = &std::mem::take(&mut settings.options.nulls);
    let first = usize::from(rows == Matrix::Named);
    let mut grid =
        Grid { cells, wants_edges, nulls, first, columns: Vec::new(), vertices: HashMap::new(), rows: 0 };
    let findings =
        Reading { settings: &settings, ..reading }.all_cells(format, &mut |block| grid.block(&block))?;
    let (count, columns, oddity) = (grid.rows, grid.columns.len(), grid.oddity());
    if rows == Matrix::Bare && count != columns && cells.is_wanted() {
        refuse!(
            "{} has {count} rows and {columns} columns, and a bare matrix is square; if its first row is values, set `header`",
            cells.file
        );
    }
    let oddity = oddity.filter(|_| wants_edges && cells.is_wanted());
    cells.findings.warnings.extend(findings.warnings.into_iter().chain(oddity));
    Ok(())
}
