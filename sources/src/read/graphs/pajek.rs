//! Reads Pajek's networks, whose vertices are numbered from 1.
//!
//! ```text
//! *Vertices 3
//! 1 "Ann" 0.1 0.5       id, name, x, y; vertices 2 and 3 exist without a line
//! *Arcs :1 "likes"      directed, of the relation `likes`; *Edges are undirected
//! 1 2 0.5               source, target, weight
//! *Edgeslist
//! 1 2 3                 from 1 to each of the others
//! ```
//!
//! A `*Matrix` has a row for each source. Of a project, the first network is read, and a warning names the rest.

use std::collections::HashSet;

use graphcube_error::Result;
use graphcube_planner::spec::GraphPart;

use super::{Lines, is_zero};
use crate::read::cells::Cells;
use crate::read::{Reading, delimited};

/// What a project may hold beside a network.
const OTHERS: [&str; 6] = ["*network", "*partition", "*vector", "*permutation", "*cluster", "*hierarchy"];

#[derive(Clone, Copy, PartialEq)]
enum Section {
    Top,
    /// Something else of a project, before its first network.
    Aside,
    Vertices,
    Pairs,
    Lists,
    /// With the cells read so far.
    Matrix(u64),
}

struct Network<'a, 'b> {
    lines: Lines<'a>,
    cells: &'a mut Cells<'b>,
    wants_edges: bool,
    section: Section,
    size: u64,
    /// Of a network with two kinds of vertices, how many are of the first.
    first_mode: Option<u64>,
    listed: HashSet<u64>,
    directed: bool,
    relation: Option<String>,
}

/// The words of a line. Quotes hold a word together.
fn words(line: &str) -> Vec<&str> {
    let (mut words, mut rest) = (Vec::new(), line.trim());
    while !rest.is_empty() {
        let quoted = rest.strip_prefix('"').and_then(|inner| {
            let closes = |at: &usize| inner[at + 1..].chars().next().is_none_or(char::is_whitespace);
            // Quotes within a name come in pairs.
            let quotes = || inner.match_indices('"').map(|(at, _)| at);
            let end = quotes().step_by(2).find(closes).or_else(|| quotes().find(closes))?;
            Some((&inner[..end], &inner[end + 1..]))
        });
        let (word, after) = quoted.or(rest.split_once(char::is_whitespace)).unwrap_or((rest, ""));
        words.push(word);
        rest = after.trim_start();
    }
    words
}

/// Those of its methods that give a Boolean say whether to go on.
impl Network<'_, '_> {
    fn pass_over(&mut self, words: &[&str]) {
        let (file, line, heading) = (self.cells.file, self.lines.number, words.join(" "));
        let warning = format!(
            "{file}, row {line}: only the first network is read, and not `{heading:.60}` or the like"
        );
        self.cells.findings.warnings.push(warning);
    }

    fn begin(&mut self, words: &[&str]) -> Result<bool> {
        self.end_section()?;
        let (heading, is_top) = (words[0].to_lowercase(), self.section == Section::Top);
        self.section = match heading.as_str() {
            "*network" if is_top || self.section == Section::Aside => Section::Top,
            _ if self.section == Section::Aside => Section::Aside,
            _ if is_top && OTHERS.contains(&heading.as_str()) => {
                self.pass_over(words);
                Section::Aside
            }
            "*vertices" if is_top => {
                self.size = self.lines.size(words.get(1).unwrap_or(&""))?;
                self.first_mode = words.get(2).map(|word| self.lines.size(word)).transpose()?;
                self.first_mode = self.first_mode.filter(|first| (1..self.size).contains(first));
                Section::Vertices
            }
            _ if is_top => return Err(self.lines.broken("a network starts with *Vertices")),
            "*arcs" | "*edges" => Section::Pairs,
            "*arcslist" | "*edgeslist" => Section::Lists,
            "*matrix" => Section::Matrix(0),
            _ if OTHERS.contains(&heading.as_str()) => {
                self.pass_over(words);
                return Ok(false);
            }
            _ => return Err(self.lines.broken(format!("`{:.40}` is no section of a network", words[0]))),
        };
        self.directed = !heading.starts_with("*edges");
        let number = words.get(1).and_then(|word| word.strip_prefix(':'));
        self.relation =
            number.map(|number| (*words.last().filter(|_| words.len() > 2).unwrap_or(&number)).to_owned());
        Ok(true)
    }

    /// The numbers of a matrix's rows and columns, and the vertex before its first column.
    fn matrix(&self) -> (u64, u64, u64) {
        self.first_mode.map_or((self.size, self.size, 0), |first| (first, self.size - first, first))
    }

    fn end_section(&self) -> Result<()> {
        let (rows, columns, _) = self.matrix();
        match self.section {
            Section::Matrix(read) if self.wants_edges && read != rows.saturating_mul(columns) => {
                Err(self.lines.broken(format!("a matrix of {rows} by {columns} has {read} cells")))
            }
            _ => Ok(()),
        }
    }

    fn vertex(&mut self, id: u64, about: &[&str]) -> Result<bool> {
        let line = self.lines.number;
        self.cells.set(0, &id.to_string(), line)?;
        if let Some((name, rest)) = about.split_first() {
            self.cells.put("name", name, line)?;
            // What follows the position is how to draw it.
            let position = rest.iter().take_while(|word| word.parse::<f64>().is_ok());
            for (axis, word) in ["x", "y", "z"].into_iter().zip(position) {
                self.cells.put(axis, word, line)?;
            }
        }
        if let Some(first) = self.first_mode {
            self.cells.put("mode", if id <= first { "1" } else { "2" }, line)?;
        }
        self.cells.end_row(line)
    }

    fn edge(&mut self, ends: [u64; 2], weight: Option<&str>, relation: Option<&str>) -> Result<bool> {
        let line = self.lines.number;
        ends.iter().enumerate().try_for_each(|(side, end)| self.cells.set(side, &end.to_string(), line))?;
        if let Some(weight) = weight {
            self.cells.put("weight", &self.lines.weight(weight)?, line)?;
        }
        if let Some(relation) = relation.or(self.relation.as_deref()) {
            self.cells.put("relation", relation, line)?;
        }
        self.cells.direct(self.directed, line)?;
        self.cells.end_row(line)
    }

    fn line(&mut self, words: &[&str]) -> Result<bool> {
        let size = self.size;
        match self.section {
            _ if words[0].starts_with('*') => self.begin(words),
            Section::Aside => Ok(true),
            Section::Top => Err(self.lines.broken("a network starts with *Vertices")),
            section if (section == Section::Vertices) == self.wants_edges => Ok(true),
            Section::Vertices => {
                let id = self.lines.vertex(words[0], size)?;
                self.listed.insert(id);
                self.vertex(id, &words[1..])
            }
            Section::Pairs => {
                let relation = words[0].strip_suffix(':');
                let [from, to, rest @ ..] = &words[usize::from(relation.is_some())..] else {
                    return Err(self.lines.broken("an edge needs two vertices"));
                };
                // A word there is how to draw it, or when it exists.
                let weight =
                    rest.first().filter(|word| !word.starts_with(|c: char| c.is_alphabetic() || c == '['));
                self.edge(
                    [self.lines.vertex(from, size)?, self.lines.vertex(to, size)?],
                    weight.copied(),
                    relation,
                )
            }
            Section::Lists => {
                let from = self.lines.vertex(words[0], size)?;
                for to in &words[1..] {
                    if !self.edge([from, self.lines.vertex(to, size)?], None, None)? {
                        return Ok(false);
                    }
                }
                Ok(true)
            }
            Section::Matrix(read) => {
                let (_, columns, before) = self.matrix();
                self.section = Section::Matrix(read + words.len() as u64);
                for (cell, word) in (read..).zip(words).filter(|(_, word)| !is_zero(word)) {
                    let (row, column) = (cell / columns.max(1), cell % columns.max(1));
                    if !self.edge([row + 1, before + column + 1], Some(word), None)? {
                        return Ok(false);
                    }
                }
                Ok(true)
            }
        }
    }
}

pub(in crate::read) fn read(reading: Reading, cells: &mut Cells) -> Result<()> {
    let mut lines = Lines::open(reading)?;
    let mut next = lines.next_filled()?;
    // Plain lists of edges are called `.net` too.
    if !next.as_ref().is_some_and(|line| line.trim_start().starts_with('*')) {
        return delimited::read(reading, cells);
    }
    cells.begin_graph(reading.settings.part)?;
    let mut network = Network {
        lines,
        cells,
        wants_edges: reading.settings.part == GraphPart::Edges,
        section: Section::Top,
        size: 0,
        first_mode: None,
        listed: HashSet::new(),
        directed: true,
        relation: None,
    };
    while let Some(line) = &next
        && network.line(&words(line))?
    {
        next = network.lines.next_filled()?;
    }
    if next.is_none() {
        network.end_section()?;
        if matches!(network.section, Section::Top | Section::Aside) {
            return Err(network.lines.broken("the file ends before any network's *Vertices"));
        }
    }
    for id in 1..=network.size {
        if network.wants_edges || !network.cells.is_wanted() {
            break;
        }
        if !network.listed.contains(&id) {
            network.vertex(id, &[])?;
        }
    }
    let warning = network.lines.decoder.warning(reading.file);
    network.cells.findings.warnings.extend(warning);
    Ok(())
}
