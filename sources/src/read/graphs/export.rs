//! Picks the nodes or the relationships from an export that has both in one table, as Neo4j's and Memgraph's do.
//!
//! ```text
//! _id,_labels,name,_start,_end,_type
//! 0,:User:Admin,Ann,,,                  a node, whose `_labels` become `User;Admin`
//! ,,,0,0,KNOWS                          a relationship
//! ```
//!
//! In JSON a row's `type` tells which it is. Its columns get the same names, and `properties_name` becomes `name`.
//! Either part keeps only the columns in which it has values. Any other table passes through as it is.

use graphcube_error::Result;
use graphcube_planner::spec::GraphPart;
use graphcube_planner::{names, refuse};
use itertools::Itertools;

use crate::read::cells::{Block, Heading, Rows};
use crate::read::texts::Span;
use crate::read::{Findings, Marker, TextType};

/// A column of our own, and what JSON may call it.
type Key = (&'static str, &'static [&'static str], Marker);

static NODE: [Key; 2] = [("_id", &["id"], Marker::Id(None)), ("_labels", &["labels"], Marker::Label)];
static RELATIONSHIP: [Key; 3] = [
    ("_start", &["start_id", "start"], Marker::From(None)),
    ("_end", &["end_id", "end"], Marker::To(None)),
    ("_type", &["label"], Marker::Label),
];

#[derive(Clone, Copy, PartialEq)]
pub(in crate::read) enum Layout {
    Csv,
    Json,
}

fn position(block: &Block, name: &str) -> Option<usize> {
    block.headings.iter().position(|heading| names::same(&heading.name, name))
}

fn cell(block: &Block, column: Option<usize>, row: usize) -> &str {
    column.map_or("", |column| block.rows.column(column).value(row))
}

impl Layout {
    /// From a file's first block.
    pub fn of(block: &Block) -> Option<Self> {
        let has = |name: &&str| position(block, name).is_some();
        if ["_id", "_start", "_end"].iter().all(has) {
            return Some(Self::Csv);
        }
        let is_json = ["id", "labels"].iter().all(has) && !block.rows.lines.is_empty();
        (is_json && ["node", "relationship"].contains(&cell(block, position(block, "type"), 0)))
            .then_some(Self::Json)
    }

    /// What a column is called as a property, if it is one.
    fn property(self, name: &str) -> Option<&str> {
        match self {
            Self::Csv => Some(name)
                .filter(|name| NODE.iter().chain(&RELATIONSHIP).all(|key| !names::same(key.0, name))),
            Self::Json => name.strip_prefix("properties_"),
        }
    }

    /// The rows of this part.
    fn rows(self, block: &Block, part: GraphPart, file: &str) -> Result<Vec<usize>> {
        let [kind, id, start, end] = ["type", "_id", "_start", "_end"].map(|name| position(block, name));
        let mut rows = Vec::new();
        for (row, line) in block.rows.lines.iter().enumerate() {
            let has = |column| !cell(block, column, row).is_empty();
            let found = match (self, cell(block, kind, row)) {
                (Self::Csv, _) if has(start) || has(end) => GraphPart::Edges,
                (Self::Csv, _) if has(id) => GraphPart::Nodes,
                (Self::Json, "relationship") => GraphPart::Edges,
                (Self::Json, "node") => GraphPart::Nodes,
                _ => refuse!("{file}, row {line} is neither a node nor a relationship; mend it"),
            };
            rows.extend((found == part).then_some(row));
        }
        Ok(rows)
    }
}

/// Stands between a parser and the taker of its blocks.
pub(in crate::read) struct Export<'a> {
    file: &'a str,
    part: GraphPart,
    each: &'a mut dyn FnMut(Block) -> Result<bool>,
    /// Known from the first block on.
    layout: Option<Option<Layout>>,
    /// The columns that have had values in this part, with their names here.
    properties: Vec<(usize, String)>,
    /// Held back, and given only if no block has rows.
    empty: Option<Block>,
    has_given: bool,
}

impl<'a> Export<'a> {
    pub fn new(file: &'a str, part: GraphPart, each: &'a mut dyn FnMut(Block) -> Result<bool>) -> Self {
        Self { file, part, each, layout: None, properties: Vec::new(), empty: None, has_given: false }
    }

    fn keys(&self) -> &'static [Key] {
        if self.part == GraphPart::Edges { &RELATIONSHIP } else { &NODE }
    }

    pub fn add(&mut self, block: Block) -> Result<bool> {
        let Some(layout) = *self.layout.get_or_insert_with(|| Layout::of(&block)) else {
            return (self.each)(block);
        };
        let rows = layout.rows(&block, self.part, self.file)?;
        for (column, heading) in block.headings.iter().enumerate() {
            if let Some(name) = layout.property(&heading.name)
                && self.properties.iter().all(|(known, _)| *known != column)
                && rows.iter().any(|row| !cell(&block, Some(column), *row).is_empty())
            {
                let taken = self.properties.iter().map(|(_, name)| name.as_str());
                let name =
                    names::unused(name, &taken.chain(self.keys().iter().map(|key| key.0)).collect_vec());
                self.properties.push((column, name));
            }
        }
        let lines = rows.iter().map(|row| block.rows.lines[*row]).collect();
        let (mut own, mut headings) = (Rows { lines, ..Rows::default() }, Vec::new());
        for (name, in_json, marker) in self.keys() {
            let spellings = if layout == Layout::Json { in_json } else { std::slice::from_ref(name) };
            let column = spellings.iter().find_map(|name| position(&block, name));
            let spans = rows.iter().map(|row| match cell(&block, column, *row) {
                labels if *name == "_labels" => {
                    let listed = serde_json::from_str::<Vec<String>>(labels).map(|labels| labels.join(";"));
                    let labels = listed.unwrap_or_else(|_| labels.trim_start_matches(':').replace(':', ";"));
                    Span::appended(&mut own.text, &labels)
                }
                text => Span::appended(&mut own.text, text),
            });
            own.columns.push(spans.collect());
            let floor = if *marker == Marker::Label { TextType::Text } else { TextType::Empty };
            headings.push(Heading { name: (*name).to_owned(), floor, quoted: false });
        }
        for (column, name) in &self.properties {
            let spans =
                rows.iter().map(|row| Span::appended(&mut own.text, cell(&block, Some(*column), *row)));
            own.columns.push(spans.collect());
            headings.push(Heading { name: name.clone(), ..block.headings[*column].clone() });
        }
        let block = Block { headings, rows: own, separator: block.separator };
        if rows.is_empty() {
            self.empty = Some(block);
            return Ok(true);
        }
        self.has_given = true;
        (self.each)(block)
    }

    pub fn finish(self, mut findings: Findings) -> Result<Findings> {
        if self.layout.flatten().is_some() {
            findings.markers =
                self.keys().iter().map(|(name, _, marker)| ((*name).to_owned(), marker.clone())).collect();
            findings.is_graph = true;
        }
        if let Some(empty) = self.empty.filter(|_| !self.has_given) {
            (self.each)(empty)?;
        }
        Ok(findings)
    }
}
