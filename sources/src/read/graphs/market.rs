//! Reads Matrix Market, where each entry of a matrix is an edge from its row to its column.
//!
//! ```text
//! %%MatrixMarket matrix coordinate real symmetric     symmetric, so undirected
//! 4 4 1                                               the vertices 1 to 4, and one entry
//! 2 1 0.5                                             source, target, value
//! ```
//!
//! If the matrix is not square, its rows and columns are different things: the vertices `r1` and `c1`, with the `label`
//! `row_node` or `column_node`. An `array` lists every cell, column by column, and its zeros are no edges.

use graphcube_error::Result;
use graphcube_planner::spec::GraphPart;
use itertools::Itertools;

use super::{Lines, is_zero};
use crate::read::Reading;
use crate::read::cells::Cells;

struct Shape {
    /// Rows, then columns.
    size: [u64; 2],
    /// How many entries are listed, unless it is an array.
    entries: Option<u64>,
    /// The columns of an entry's numbers.
    values: &'static [&'static str],
    /// Where only a triangle is stored, how far below the diagonal that starts.
    triangle: Option<u64>,
}

impl Shape {
    fn read(lines: &mut Lines) -> Result<Self> {
        let mut banner = String::new();
        while banner.trim().is_empty()
            && let Some(line) = lines.next()?
        {
            banner = line.to_lowercase();
        }
        let unknown = || lines.broken("it must start like `%%MatrixMarket matrix coordinate real general`");
        let words = banner.trim().trim_start_matches('%').split_whitespace().collect_vec();
        let ["matrixmarket", "matrix", layout @ ("coordinate" | "array"), field, symmetry] = words[..] else {
            return Err(unknown());
        };
        let values: &[_] = match field {
            "pattern" if layout == "coordinate" => &[],
            "real" | "double" | "integer" => &["value"],
            "complex" => &["value", "imaginary"],
            _ => return Err(unknown()),
        };
        let triangle = match symmetry {
            "general" => None,
            "symmetric" | "hermitian" => Some(0),
            "skew-symmetric" => Some(1),
            _ => return Err(unknown()),
        };
        let line = lines.next_filled()?.unwrap_or_default();
        let (rows, columns, entries) = match line.split_whitespace().collect_vec()[..] {
            [rows, columns] if layout == "array" => (rows, columns, None),
            [rows, columns, entries] if let (Ok(entries), "coordinate") = (entries.parse(), layout) => {
                (rows, columns, Some(entries))
            }
            _ => return Err(lines.broken("the numbers of rows, columns and entries must come first")),
        };
        let size = [lines.size(rows)?, lines.size(columns)?];
        if triangle.is_some() && size[0] != size[1] {
            return Err(lines.broken("a symmetric matrix must be square"));
        }
        Ok(Self { size, entries, values, triangle })
    }

    fn is_square(&self) -> bool {
        self.size[0] == self.size[1]
    }

    fn id(&self, side: usize, number: u64) -> String {
        format!("{}{number}", if self.is_square() { "" } else { ["r", "c"][side] })
    }

    fn nodes(&self, line: u64, cells: &mut Cells) -> Result<()> {
        let sides = 0..if self.is_square() { 1 } else { 2 };
        for (side, number) in sides.flat_map(|side| (1..=self.size[side]).map(move |number| (side, number))) {
            cells.set(0, &self.id(side, number), line)?;
            if !self.is_square() {
                cells.put("label", ["row_node", "column_node"][side], line)?;
            }
            if !cells.end_row(line)? {
                break;
            }
        }
        Ok(())
    }

    fn edges(&self, lines: &mut Lines, cells: &mut Cells) -> Result<()> {
        let [rows, columns] = self.size;
        let first_row = |column: u64| self.triangle.map_or(1, |below| column + below);
        let mut places =
            (1..=columns).flat_map(|column| (first_row(column)..=rows).map(move |row| [row, column]));
        let (numbered, mut count) = (if self.entries.is_some() { 2 } else { 0 }, 0);
        self.values.iter().try_for_each(|name| cells.named(name).map(drop))?;
        while let Some(line) = lines.next_filled()? {
            let (words, width) = (line.split_whitespace().collect_vec(), numbered + self.values.len());
            if words.len() != width {
                return Err(lines.broken(format!("{} fields, but an entry has {width}", words.len())));
            }
            count += 1;
            let ends = match self.entries {
                Some(_) => [lines.vertex(words[0], rows)?, lines.vertex(words[1], columns)?],
                None => places.next().ok_or_else(|| lines.broken("the array has too many cells"))?,
            };
            if self.entries.is_none() && words.iter().all(|word| is_zero(word)) {
                continue;
            }
            (0..2).try_for_each(|side| cells.set(side, &self.id(side, ends[side]), lines.number))?;
            for (column, word) in (2..).zip(&words[numbered..]) {
                cells.set(column, &lines.weight(word)?, lines.number)?;
            }
            if !cells.end_row(lines.number)? {
                return Ok(());
            }
        }
        match self.entries {
            Some(entries) if entries != count => {
                Err(lines.broken(format!("it ends after {count} entries, and declares {entries}")))
            }
            None if places.next().is_some() => Err(lines.broken("the array has too few cells")),
            _ => Ok(()),
        }
    }
}

pub(in crate::read) fn read(reading: Reading, cells: &mut Cells) -> Result<()> {
    let mut lines = Lines::open(reading)?;
    let shape = Shape::read(&mut lines)?;
    cells.begin_graph(reading.settings.part)?;
    // The two halves of a skew matrix differ in sign, so its edges have a direction.
    cells.findings.directed = Some(shape.triangle != Some(0));
    match reading.settings.part {
        GraphPart::Edges => shape.edges(&mut lines, cells),
        GraphPart::Nodes | GraphPart::Triples => shape.nodes(lines.number, cells),
    }
}
