//! Files that hold a whole graph, read as the table of its nodes or that of its edges.
//!
//! Whatever the format, nodes have the column `id` and edges `source` and `target`, and then what the file says of
//! them. Each reader is a module here, but those of XML and JSON. This one has what they share.

pub(super) mod export;
pub(super) mod gml;
pub(super) mod market;
pub(super) mod matrix;
pub(super) mod pajek;
#[cfg(test)]
mod tests;

use std::io::BufRead;

use graphcube_error::{Error, Result};
use graphcube_planner::spec::GraphPart;

use super::cells::Cells;
use super::input::{Decoder, Metered, peek, readable};
use super::{Marker, Reading, TextType};

/// The column of the edges whose direction differs from their graph's.
const DIRECTED: &str = "directed";

impl Cells<'_> {
    /// Declares the first columns. Gives what a row is, `node` or `edge`, and their names.
    pub(super) fn begin_graph(&mut self, part: GraphPart) -> Result<(&'static str, &'static [&'static str])> {
        let (item, names, markers): (_, &[_], _) = match part {
            GraphPart::Nodes | GraphPart::Triples => ("node", &["id"], vec![Marker::Id(None)]),
            GraphPart::Edges => ("edge", &["source", "target"], vec![Marker::From(None), Marker::To(None)]),
        };
        self.findings.is_graph = true;
        for (name, marker) in names.iter().zip(markers) {
            let column = self.add(name, TextType::Empty)?;
            self.mark(column, marker);
        }
        Ok((item, names))
    }

    /// The column of an attribute with a type of XML's. NetworkX declares a name once for each type that it has.
    pub(super) fn declared(&mut self, name: &str, kind: &str) -> Result<usize> {
        let floor = match kind {
            "float" | "double" => TextType::Float,
            "int" | "integer" | "long" | "short" | "byte" => TextType::Integer,
            _ => TextType::Empty,
        };
        let column = self.named(name)?;
        let heading = &mut self.headings[column];
        (heading.floor, heading.quoted) = (heading.floor.join(floor), heading.quoted || kind == "string");
        Ok(column)
    }

    pub(super) fn put(&mut self, name: &str, text: &str, line: u64) -> Result<()> {
        let column = self.named(name)?;
        self.set(column, text, line)
    }

    /// Takes the direction of the current edge. Edges of both kinds cannot be one edge type.
    pub(super) fn direct(&mut self, directed: bool, line: u64) -> Result<()> {
        if *self.findings.directed.get_or_insert(directed) == directed {
            return Ok(());
        }
        if !self.headings.iter().any(|heading| heading.name == DIRECTED) {
            self.findings.warnings.push(format!(
                "{}, row {line}: directed and undirected edges are mixed; column `{DIRECTED}` tells those that differ from the rest",
                self.file
            ));
        }
        self.put(DIRECTED, if directed { "true" } else { "false" }, line)
    }
}

/// A text file, a line at a time.
struct Lines<'a> {
    input: Metered,
    decoder: Decoder,
    ending: u8,
    file: &'a str,
    /// A file can declare vertices that take none of its bytes, but not without a limit.
    most_vertices: u64,
    /// Of the line that was given last.
    number: u64,
}

impl<'a> Lines<'a> {
    fn open(reading: Reading<'a>) -> Result<Self> {
        let (file, (input, decoder)) = (reading.file, reading.text()?);
        let (head, input) = peek(input, 64 << 10, file)?;
        let ending = if head.contains(&b'\r') && !head.contains(&b'\n') { b'\r' } else { b'\n' };
        let most_vertices = reading.source.size.saturating_mul(250).saturating_add(1 << 20);
        Ok(Self { input: Metered::new(input, file), decoder, ending, file, most_vertices, number: 0 })
    }

    fn next(&mut self) -> Result<Option<String>> {
        let mut bytes = Vec::new();
        self.input.meter.mark();
        if readable(self.file, self.input.read_until(self.ending, &mut bytes))? == 0 {
            return Ok(None);
        }
        self.number += 1;
        let text = self.decoder.text(&bytes, self.file, self.number)?;
        Ok(Some(text.trim_end_matches(['\r', '\n', '\u{1a}']).to_owned()))
    }

    /// The next line that is neither blank nor a comment.
    fn next_filled(&mut self) -> Result<Option<String>> {
        while let Some(line) = self.next()? {
            if !line.trim().is_empty() && !line.trim_start().starts_with(['%', '#']) {
                return Ok(Some(line));
            }
        }
        Ok(None)
    }

    fn broken(&self, problem: impl std::fmt::Display) -> Error {
        Error::Mistake(format!("{}, row {}: {problem}; mend it", self.file, self.number.max(1)))
    }

    /// A number of vertices that the file declares.
    fn size(&self, word: &str) -> Result<u64> {
        match word.parse() {
            Ok(size) if size <= self.most_vertices => Ok(size),
            Ok(_) => {
                Err(self.broken(format!("{word} vertices are more than a million and 250 for each byte")))
            }
            Err(_) => Err(self.broken(format!("`{word:.40}` is not a number of vertices"))),
        }
    }

    /// One of the vertices from 1 to `size`.
    fn vertex(&self, word: &str, size: u64) -> Result<u64> {
        let vertex = word.parse().ok().filter(|vertex| (1..=size).contains(vertex));
        vertex.ok_or_else(|| self.broken(format!("`{word:.40}` is not one of the vertices 1 to {size}")))
    }

    /// A weight in its plain spelling, which `+1.5`, `007` and Fortran's `1.5D3` lack.
    fn weight(&self, word: &str) -> Result<String> {
        let float = || word.replace(['d', 'D'], "e").parse::<f64>().ok().filter(|float| float.is_finite());
        let plain = word.parse::<i64>().ok().map(|whole| whole.to_string());
        let plain = plain.or_else(|| Some(format!("{:?}", float()?)));
        plain.ok_or_else(|| self.broken(format!("`{word:.40}` is not a number")))
    }
}

/// In a matrix, a zero stands for no edge.
fn is_zero(cell: &str) -> bool {
    cell.contains('0') && cell.chars().all(|c| "0.,+-eE".contains(c))
}
