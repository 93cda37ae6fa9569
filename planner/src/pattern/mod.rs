//! Patterns: small graphs of labels and edge types, whose matches are rows.
//!
//! `(Badge)-[awarded]->(User)-[owns]->(Post)` has one match for each badge and post of one user. A
//! [`PatternCuboid`] groups the matches by some of their properties. Stored, it is a view, and if it keeps the ids
//! at its border it can be joined into a larger pattern. Logs and manifests hold these types as JSON.
//!
//! `isomorphism` compares patterns, and [`cover`] finds the views that help a query. [`wiring`] turns what is left to
//! do into a [`network`], whose joins [`order`] plans. [`propose`] lists the views worth weighing, and [`sample`]
//! sizes them.

pub mod cover;
pub mod family;
mod isomorphism;
pub mod network;
pub mod order;
pub mod propose;
pub mod sample;
#[cfg(test)]
mod tests;
pub mod wiring;

use std::collections::BTreeSet;
use std::sync::Arc;

pub use isomorphism::Renaming;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use self::network::Rule;
use self::order::Degrees;
use crate::measure::StateKind;

/// A pattern with more edges is answered, also from views of its parts, but gets no view of its own.
pub const MAX_VIEW_EDGES: usize = 6;

pub type Name = Arc<str>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Element {
    Node(usize),
    Edge(usize),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Edge {
    pub table: Name,
    /// The nodes of its source and target.
    pub ends: [usize; 2],
    /// A stored edge also matches turned round, unless it is a self-loop.
    pub both_ways: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Pattern {
    /// The label of each node.
    nodes: Vec<Name>,
    edges: Vec<Edge>,
    /// Pairs that may not match the same vertex or edge. All others may.
    distinct: BTreeSet<[Element; 2]>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Property {
    pub of: Element,
    /// `None` is the identity: the id of a vertex, or a number that tells an edge from the others of its type.
    pub column: Option<Name>,
}

/// An optional or negated edge, of which a query asks nothing but whether it is there, or how often.
#[derive(Debug, Clone, PartialEq)]
pub struct Aside {
    pub rule: Rule,
    /// The node that it starts from, and the one that it leads to unless any will do.
    pub nodes: Vec<usize>,
    /// What it may be.
    pub edges: Vec<AsideEdge>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct AsideEdge {
    pub table: Name,
    /// Which of its ends is at the first node.
    pub end: usize,
    pub both_ways: bool,
}

/// A state of a property over the matches of a cell, such as its sum.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tally {
    pub of: Property,
    pub kind: StateKind,
}

/// The matches of a pattern, counted and tallied per combination of some properties.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PatternCuboid {
    pub pattern: Pattern,
    pub dimensions: BTreeSet<Property>,
    pub tallies: BTreeSet<Tally>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ViewKind {
    Cuboid,
    /// It keeps ids in order to be joined.
    Substructure,
}

impl ViewKind {
    pub fn name(self) -> &'static str {
        if self == Self::Cuboid { "cuboid" } else { "substructure" }
    }
}

/// What plans are costed by. Only speed depends on these answers, but for one.
pub trait Statistics {
    fn rows(&self, table: &str) -> f64;
    /// About how many distinct values a column has.
    fn values(&self, table: &str, column: &str) -> f64;
    /// How the edges of a type are spread over the vertices at one end.
    fn degrees(&self, table: &str, end: usize) -> Degrees;
    /// This one must be right.
    fn has_loops(&self, table: &str) -> bool;
    /// Whether the links of an edge type are stored, so that no id need be looked up.
    fn is_linked(&self, table: &str) -> bool;
}

impl Element {
    pub fn identity(self) -> Property {
        Property { of: self, column: None }
    }
}

impl Tally {
    /// Whether it grows with the number of matches.
    pub fn adds_up(&self) -> bool {
        self.kind.adds_up()
    }

    fn follows_from(&self, dimensions: &BTreeSet<Property>) -> bool {
        dimensions.contains(&self.of) && !self.kind.is_sketch()
    }
}

/// Sets of nodes that have been found to be one.
#[derive(Debug, Clone)]
pub struct Merges(Vec<usize>);

impl Merges {
    pub fn new(nodes: usize) -> Self {
        Self((0..nodes).collect())
    }

    pub fn merge(&mut self, a: usize, b: usize) {
        let (kept, gone) = (self.0[a].min(self.0[b]), self.0[a].max(self.0[b]));
        self.0.iter_mut().filter(|first| **first == gone).for_each(|first| *first = kept);
    }

    /// The first node of each set.
    pub fn firsts(&self) -> impl Iterator<Item = usize> {
        (0..self.0.len()).filter(|node| self.0[*node] == *node)
    }

    /// The position of a node's set among the sets.
    pub fn set_of(&self, node: usize) -> usize {
        self.firsts().take_while(|first| *first != self.0[node]).count()
    }
}

impl Pattern {
    /// Leaves out what goes without saying, so that equal patterns compare equal.
    pub fn new(
        nodes: Vec<Name>,
        mut edges: Vec<Edge>,
        distinct: impl IntoIterator<Item = [Element; 2]>,
    ) -> Self {
        for edge in edges.iter_mut().filter(|edge| edge.both_ways) {
            edge.ends.sort_unstable();
            edge.both_ways = edge.ends[0] != edge.ends[1];
        }
        let distinct = distinct.into_iter().map(|[a, b]| [a.min(b), a.max(b)]).collect();
        let mut pattern = Self { nodes, edges, distinct };
        pattern.distinct =
            pattern.distinct.iter().filter(|pair| pattern.could_meet(pair, &|_| true)).copied().collect();
        pattern
    }

    /// The same matches, without the pairs that only a self-loop could make coincide, where there is none.
    #[must_use]
    fn given(&self, has_loops: &dyn Fn(&str) -> bool) -> Self {
        let distinct =
            self.distinct.iter().filter(|pair| self.could_meet(pair, has_loops)).copied().collect();
        Self { distinct, ..self.clone() }
    }

    /// Whether only a rule of their own keeps two elements apart.
    fn could_meet(&self, pair: &[Element; 2], has_loops: &dyn Fn(&str) -> bool) -> bool {
        if self.table(pair[0]) != self.table(pair[1]) {
            return false;
        }
        let [Element::Edge(a), Element::Edge(b)] = *pair else { return true };
        let (a, b) = (&self.edges[a], &self.edges[b]);
        (0..=usize::from(a.both_ways || b.both_ways)).any(|turn| {
            let mut merges = Merges::new(self.nodes.len());
            (0..2).for_each(|end| merges.merge(a.ends[end], b.ends[end ^ turn]));
            let are_one = |[x, y]: [usize; 2]| merges.0[x] == merges.0[y];
            let breaks = |pair: &[Element; 2]| matches!(*pair, [Element::Node(x), Element::Node(y)] if are_one([x, y]));
            !self.distinct.iter().any(breaks) && self.edges.iter().all(|e| !are_one(e.ends) || has_loops(&e.table))
        })
    }

    pub fn nodes(&self) -> &[Name] {
        &self.nodes
    }

    pub fn edges(&self) -> &[Edge] {
        &self.edges
    }

    pub fn distinct(&self) -> &BTreeSet<[Element; 2]> {
        &self.distinct
    }

    pub fn elements(&self) -> impl Iterator<Item = Element> + Clone + use<> {
        (0..self.nodes.len()).map(Element::Node).chain((0..self.edges.len()).map(Element::Edge))
    }

    /// The label or edge type of an element.
    pub fn table(&self, element: Element) -> &Name {
        match element {
            Element::Node(node) => &self.nodes[node],
            Element::Edge(edge) => &self.edges[edge].table,
        }
    }

    pub fn tables(&self) -> impl Iterator<Item = &Name> {
        self.elements().map(|element| self.table(element))
    }

    pub fn is_connected(&self) -> bool {
        let mut merges = Merges::new(self.nodes.len());
        self.edges.iter().for_each(|edge| merges.merge(edge.ends[0], edge.ends[1]));
        merges.firsts().count() == 1
    }

    /// The pattern of some of the edges, and where its elements are in this one.
    pub fn part(&self, edges: &[usize]) -> (Self, Renaming) {
        let nodes = edges.iter().flat_map(|edge| self.edges[*edge].ends).unique().collect();
        let place = Renaming { nodes, edges: edges.to_vec() };
        let edge = |edge: &usize| {
            let edge = &self.edges[*edge];
            let end = |end| place.nodes.iter().take_while(|node| **node != end).count();
            Edge { ends: edge.ends.map(end), ..edge.clone() }
        };
        let part = Self::new(
            place.nodes.iter().map(|node| self.nodes[*node].clone()).collect(),
            edges.iter().map(edge).collect(),
            self.distinct.iter().filter_map(|[a, b]| Some([place.back(*a)?, place.back(*b)?])),
        );
        (part, place)
    }

    /// Its table's name, numbered if the pattern has several of that table.
    pub fn name(&self, element: Element) -> String {
        let alike = self.elements().filter(|other| self.table(*other) == self.table(element)).collect_vec();
        match alike.iter().position(|other| *other == element).filter(|_| alike.len() > 1) {
            Some(position) => format!("{}{}", self.table(element), position + 1),
            None => self.table(element).to_string(),
        }
    }
}

impl std::fmt::Display for Pattern {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let node = |node| format!("({})", self.name(Element::Node(node)));
        let edges = self.edges.iter().enumerate().map(|(edge, Edge { ends, both_ways, .. })| {
            let (name, head) = (self.name(Element::Edge(edge)), if *both_ways { "" } else { ">" });
            format!("{}-[{name}]-{head}{}", node(ends[0]), node(ends[1]))
        });
        let alone = (0..self.nodes.len()).filter(|n| self.edges.iter().all(|edge| !edge.ends.contains(n)));
        let distinct = self.distinct.iter().map(|[a, b]| format!("{} <> {}", self.name(*a), self.name(*b)));
        write!(f, "{}", edges.chain(alone.map(node)).chain(distinct).format(", "))
    }
}

impl PatternCuboid {
    /// Keeps no tally that follows from a dimension and the count. A sum gets its count, and a variance both.
    pub fn new(
        pattern: Pattern,
        dimensions: impl IntoIterator<Item = Property>,
        tallies: impl IntoIterator<Item = Tally>,
    ) -> Self {
        let dimensions: BTreeSet<_> = dimensions.into_iter().collect();
        let tallies =
            tallies.into_iter().filter(|tally| !tally.follows_from(&dimensions)).flat_map(|tally| {
                let count = tally.adds_up().then_some(StateKind::Count);
                let kinds = tally.kind.merged_from().into_iter().chain(count);
                kinds.map(move |kind| Tally { kind, of: tally.of.clone() })
            });
        Self { tallies: tallies.collect(), pattern, dimensions }
    }

    pub fn has(&self, tally: &Tally) -> bool {
        self.tallies.contains(tally) || tally.follows_from(&self.dimensions)
    }

    /// Whether a view of it is small enough to compare, and right for every version of its tables' files.
    pub fn can_be_stored(&self) -> bool {
        let numbers_an_edge = |key: &Property| key.column.is_none() && matches!(key.of, Element::Edge(_));
        self.pattern.is_connected()
            && self.pattern.edges.len() <= MAX_VIEW_EDGES
            && self.dimensions.len() <= crate::lattice::MAX_DIMENSIONS
            && !self.dimensions.iter().chain(self.tallies.iter().map(|tally| &tally.of)).any(numbers_an_edge)
    }
}
