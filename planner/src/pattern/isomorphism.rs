//! Compares patterns up to the numbering of their elements.
//!
//! Views are of small patterns, so both searches are plain: the canonical form tries every order of the nodes that
//! look alike, and an embedding is found by placing one edge after another.

use itertools::Itertools;

use super::{Edge, Element, Pattern, PatternCuboid, Property, Tally};

/// A pattern with many symmetries has more embeddings than are worth costing.
const MOST_EMBEDDINGS: usize = 48;
const MOST_STEPS: usize = 10_000;

/// For each element of one pattern, its place in another.
#[derive(Debug, Clone, PartialEq)]
pub struct Renaming {
    pub nodes: Vec<usize>,
    pub edges: Vec<usize>,
}

impl Renaming {
    pub fn element(&self, element: Element) -> Element {
        match element {
            Element::Node(node) => Element::Node(self.nodes[node]),
            Element::Edge(edge) => Element::Edge(self.edges[edge]),
        }
    }

    pub fn property(&self, property: &Property) -> Property {
        Property { of: self.element(property.of), ..property.clone() }
    }

    /// The element that goes to this place, if any does.
    pub fn back(&self, place: Element) -> Option<Element> {
        match place {
            Element::Node(node) => self.nodes.iter().position(|other| *other == node).map(Element::Node),
            Element::Edge(edge) => self.edges.iter().position(|other| *other == edge).map(Element::Edge),
        }
    }

    pub fn property_back(&self, property: &Property) -> Option<Property> {
        Some(Property { of: self.back(property.of)?, column: property.column.clone() })
    }

    pub fn tally_back(&self, tally: &Tally) -> Option<Tally> {
        Some(Tally { of: self.property_back(&tally.of)?, kind: tally.kind })
    }
}

impl PatternCuboid {
    /// The same for all cuboids that differ only in numbering. Their patterns then are the same too.
    #[must_use]
    pub fn canonical(&self) -> Self {
        let Pattern { nodes, edges, .. } = &self.pattern;
        let look = |node: usize| {
            let at = edges.iter().filter(|edge| edge.ends.contains(&node));
            let at = at.map(|edge| (&edge.table, edge.both_ways || edge.ends[0] == node));
            (&nodes[node], at.sorted().collect_vec())
        };
        let alike = (0..nodes.len()).into_group_map_by(|node| look(*node)).into_iter().sorted();
        let orders = alike.map(|(_, alike)| alike.iter().copied().permutations(alike.len()).collect_vec());
        let renumbered = orders.multi_cartesian_product().map(|order| self.in_order(order.concat()));
        renumbered.min().unwrap_or_else(|| self.clone())
    }

    /// With these nodes first to last, and the edges sorted.
    fn in_order(&self, nodes: Vec<usize>) -> Self {
        let old = &self.pattern;
        let moved = old.edges.iter().map(|edge| {
            let mut ends = edge.ends.map(|end| nodes.iter().take_while(|node| **node != end).count());
            if edge.both_ways {
                ends.sort_unstable();
            }
            Edge { ends, ..edge.clone() }
        });
        let (edges, order) = moved.zip(0..).sorted().unzip();
        let place = Renaming { nodes, edges: order };
        let distinct = old.distinct.iter().filter_map(|[a, b]| Some([place.back(*a)?, place.back(*b)?]));
        let labels = place.nodes.iter().map(|node| old.nodes[*node].clone()).collect();
        Self {
            pattern: Pattern::new(labels, edges, distinct),
            dimensions: self.dimensions.iter().filter_map(|key| place.property_back(key)).collect(),
            tallies: self.tallies.iter().filter_map(|tally| place.tally_back(tally)).collect(),
        }
    }
}

impl Pattern {
    /// The ways in which this connected pattern is part of `whole`, which then keeps apart all that it does.
    pub fn embeddings(&self, whole: &Self) -> Vec<Renaming> {
        if self.edges.is_empty() {
            let same = self.nodes == whole.nodes && whole.edges.is_empty();
            return Vec::from_iter(same.then(|| Renaming { nodes: vec![0], edges: Vec::new() }));
        }
        let start = Renaming { nodes: vec![usize::MAX; self.nodes.len()], edges: Vec::new() };
        let (mut open, mut found) = (vec![start], Vec::new());
        for _ in 0..MOST_STEPS {
            let Some(place) = open.pop().filter(|_| found.len() < MOST_EMBEDDINGS) else { break };
            let Some(edge) = self.edges.get(place.edges.len()) else {
                let mut pairs = self.distinct.iter().map(|pair| pair.map(|element| place.element(element)));
                if pairs.all(|[a, b]| whole.distinct.contains(&[a.min(b), a.max(b)])) {
                    found.push(place);
                }
                continue;
            };
            for (position, other) in whole.edges.iter().enumerate().rev() {
                let is_like = other.table == edge.table && other.both_ways == edge.both_ways;
                if !is_like || place.edges.contains(&position) {
                    continue;
                }
                for turn in 0..=usize::from(edge.both_ways) {
                    let mut next = place.clone();
                    next.edges.push(position);
                    let fits = (0..2).all(|end| {
                        let (ours, theirs) = (edge.ends[end], other.ends[end ^ turn]);
                        if next.nodes[ours] == usize::MAX && !next.nodes.contains(&theirs) {
                            next.nodes[ours] = theirs;
                        }
                        next.nodes[ours] == theirs
                    });
                    open.extend(fits.then_some(next));
                }
            }
        }
        found
    }
}
