//! `cube.toml` as values. Whatever can be checked without the data is checked when it is parsed.

mod folders;
mod levels;
mod parse;
mod rdf;
mod remnant;
mod reshaped;
mod section;
mod tables;
#[cfg(test)]
mod tests;

use std::time::Duration;

use indexmap::IndexMap;
pub use levels::TIME_LEVELS;
pub use remnant::Remnant;
use serde::{Deserialize, Serialize};

use crate::measure::{Function, Measure};

#[derive(Debug, Clone, PartialEq)]
pub struct Spec {
    pub name: String,
    pub store: Option<String>,
    pub tables: Vec<TableSpec>,
    pub materialize: Materialize,
    pub refresh: Refresh,
    pub checks: Checks,
}

/// A vertex label or an edge type. Manifests hold it, so its JSON is part of the store's format.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TableSpec {
    pub name: String,
    pub role: Role,
    pub source: Vec<String>,
    /// If set, `source` is the name of one table there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub catalog: Option<Catalog>,
    pub text: TextOptions,
    pub query: Option<String>,
    pub filter: Option<String>,
    pub derive: IndexMap<String, String>,
    pub dimensions: Vec<String>,
    pub hierarchies: Vec<Vec<String>>,
    pub measures: Vec<Measure>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rdf: Option<Rdf>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub folders: Option<Folders>,
    /// The parts of each id or end that has several columns. They make one more, whose name is theirs with `+` between.
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    pub composites: IndexMap<String, Vec<String>>,
    /// Further labels of its vertices in patterns, which other tables may share.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub labels: Vec<String>,
}

/// An Iceberg REST catalog.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Catalog {
    pub url: String,
    pub warehouse: Option<String>,
    /// What follows `/v1` in its routes, for a catalog that does not tell.
    pub prefix: Option<String>,
}

/// What a table is in RDF. IRIs are in full.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rdf {
    Triples {
        prefixes: IndexMap<String, String>,
    },
    /// With the property of each column.
    Class {
        class: String,
        properties: IndexMap<String, String>,
    },
    Property(String),
}

/// Marks the folders of a query, or their members. Its columns are the name, the folder's attributes, the member,
/// and the further steps of a path.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Folders {
    /// Whether they follow the data, or stay as they were first built.
    pub timed: bool,
}

impl Folders {
    pub const NAME: &str = "folder";
    pub const MEMBER: &str = "member";
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Vertex { id: String, keep_first: bool },
    Edge(EdgeSpec),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct EdgeSpec {
    /// `from`, then `to`.
    pub ends: [End; 2],
    pub directed: bool,
    pub pattern_type: Option<String>,
    pub skip_dangling: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct End {
    /// Spelled as the label is declared.
    pub vertex: String,
    pub column: String,
}

/// How to read sources that are not Parquet. What is unset is detected.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TextOptions {
    pub encoding: Option<String>,
    pub separator: Option<u8>,
    /// Lines above the header.
    pub skip: Option<u64>,
    /// For files that have none of their own.
    pub header: Option<Header>,
    pub decimal: Option<char>,
    pub dates: Option<DateOrder>,
    /// Columns that keep their spelling, whatever it looks like.
    pub as_text: Vec<String>,
    pub sheet: Option<String>,
    /// Where it is not the one that the table's role implies.
    pub part: Option<GraphPart>,
    /// Cells that mean NULL, in all columns but those of `as_text`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub nulls: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quotes: Option<Quotes>,
    /// Set if the file is a grid of origins by destinations.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub matrix: Option<Matrix>,
}

/// How delimited text writes a quote that is part of a value.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Quotes {
    Doubled,
    Backslash,
    /// As it is, since no value is put in quotes.
    None,
}

impl Quotes {
    /// As the spec spells them.
    pub const WORDS: [(&str, Self); 3] =
        [("doubled", Self::Doubled), ("backslash", Self::Backslash), ("none", Self::None)];
}

/// How the rows of a matrix tell their origins.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Matrix {
    /// Each starts with its name.
    Named,
    /// They are in the order of the columns.
    Bare,
}

impl Matrix {
    /// As the spec spells them.
    pub const WORDS: [(&str, Self); 2] = [("named", Self::Named), ("bare", Self::Bare)];
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Header {
    File(String),
    Names(Vec<String>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

/// Of a file that holds a whole graph.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum GraphPart {
    #[default]
    Nodes,
    Edges,
    Triples,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Materialize {
    pub budget: Budget,
    pub workload: Option<String>,
    /// Whether to store the links of every edge type, or of none. Without, the build decides.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub links: Option<bool>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Budget {
    /// Follows the size of the input.
    #[default]
    Default,
    All,
    /// At least one of the two is set.
    Limits {
        bytes: Option<u64>,
        views: Option<usize>,
    },
}

#[derive(Debug, Clone, PartialEq)]
pub struct Refresh {
    pub cron: Option<String>,
    pub timezone: Option<String>,
    /// How long a superseded version outlives its successor's arrival.
    pub keep: Duration,
}

/// What a build must pass to be published.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Checks {
    /// The percentage of its rows that a table may lose.
    pub max_shrink: Option<f64>,
    /// The name of a file that marks a source folder as complete.
    pub ready: Option<String>,
    /// Queries that must give true.
    pub assertions: Vec<String>,
}

impl Default for Refresh {
    fn default() -> Self {
        Self { cron: None, timezone: None, keep: Duration::from_secs(7 * 86_400) }
    }
}

impl Spec {
    pub fn table(&self, name: &str) -> Option<&TableSpec> {
        self.tables.iter().find(|table| table.name == name)
    }
}

impl TableSpec {
    /// With no rows yet, and no measure but `count`.
    pub fn new(name: String, role: Role) -> Self {
        let (source, text, query, filter, derive, dimensions, hierarchies, rdf, folders) = Default::default();
        let measures = vec![Measure { name: "count".to_owned(), function: Function::Count, column: None }];
        Self {
            name,
            role,
            source,
            catalog: None,
            text,
            query,
            filter,
            derive,
            dimensions,
            hierarchies,
            measures,
            rdf,
            folders,
            composites: IndexMap::new(),
            labels: Vec::new(),
        }
    }

    /// Whether it is the label of all triples, which is no part of the graph that they describe.
    pub fn is_triples(&self) -> bool {
        matches!(self.rdf, Some(Rdf::Triples { .. }))
    }

    pub fn edge(&self) -> Option<&EdgeSpec> {
        match &self.role {
            Role::Edge(edge) => Some(edge),
            Role::Vertex { .. } => None,
        }
    }

    pub fn id(&self) -> Option<&str> {
        match &self.role {
            Role::Vertex { id, .. } => Some(id),
            Role::Edge(_) => None,
        }
    }

    /// The column of its id, or those of its two ends.
    pub fn keys(&self) -> Vec<&str> {
        match &self.role {
            Role::Vertex { id, .. } => vec![id],
            Role::Edge(edge) => edge.ends.iter().map(|end| end.column.as_str()).collect(),
        }
    }

    /// The columns that one of its keys is made of, which is mostly just that key.
    pub fn parts_of<'a>(&'a self, key: &'a str) -> Vec<&'a str> {
        self.composites.get(key).map_or(vec![key], |parts| parts.iter().map(String::as_str).collect())
    }

    /// The parts of all its keys.
    pub fn key_columns(&self) -> Vec<&str> {
        self.keys().into_iter().flat_map(|key| self.parts_of(key)).collect()
    }

    /// Its heading in the file, for messages: `edges.knows`.
    pub fn heading(&self) -> String {
        format!("{}.{}", if self.edge().is_some() { "edges" } else { "vertices" }, self.name)
    }

    /// Whether both define the same table. Maps compare without order, yet the order of `derive` matters.
    pub fn same_definition(&self, other: &Self) -> bool {
        self == other && self.derive.keys().eq(other.derive.keys())
    }
}
