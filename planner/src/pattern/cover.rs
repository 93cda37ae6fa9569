//! Decides what a pattern query reads: one view that covers it, or views of its parts and base tables for the rest.
//!
//! A stored `(User)-[owns]->(Post)` can stand for that edge of `(Badge)-[awarded]->(User)-[owns]->(Post)` if it
//! keeps the user's id, and of the post either all that the query uses or its id too. Views are added one at a
//! time, for as long as the plan gets cheaper.

use std::collections::{BTreeSet, HashMap};

use itertools::Itertools;

use super::network::Comparison;
use super::wiring::Wiring;
use super::{Aside, Element, PatternCuboid, Property, Renaming, Statistics, Tally};

/// Each is costed in every round.
const MOST_PIECES: usize = 24;

/// A filter that is about one element, or that compares something of one with something of another.
#[derive(Debug, Clone)]
pub struct Condition {
    pub properties: BTreeSet<Property>,
    /// The share of rows that it is expected to keep.
    pub selectivity: f64,
    /// With the properties that each side uses.
    pub compares: Option<(Comparison, [BTreeSet<Property>; 2])>,
}

pub struct Task<'a> {
    /// Its dimensions are the columns wanted.
    pub cuboid: &'a PatternCuboid,
    pub conditions: &'a [Condition],
    pub asides: &'a [Aside],
    /// Each match is wanted as a row of its own.
    pub listed: bool,
    /// The tallies are exact counts and sums, so matches may be counted and then taken away.
    pub subtractable: bool,
    pub statistics: &'a dyn Statistics,
}

#[derive(Debug, Clone, Copy)]
pub struct Stored<'a> {
    pub cuboid: &'a PatternCuboid,
    pub rows: f64,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Source {
    Node(usize),
    /// With the properties of its ends.
    Edge(usize),
    /// A position among the views, and where its pattern lies in the query's.
    View(usize, Renaming),
}

#[derive(Debug, Clone)]
pub enum Plan {
    /// One view has all that is asked. It lies at this place.
    Covered(usize, Renaming),
    Joined(Box<Wiring>),
}

impl Task<'_> {
    /// The cheapest plan that it finds.
    pub fn plan(&self, views: &[Stored]) -> Option<Plan> {
        let mut embeddings = HashMap::new();
        let mut pieces = Vec::new();
        for (position, view) in views.iter().enumerate().sorted_by(|a, b| a.1.rows.total_cmp(&b.1.rows)) {
            let pattern = &view.cuboid.pattern;
            for place in embeddings.entry(pattern).or_insert_with(|| pattern.embeddings(&self.cuboid.pattern))
            {
                let piece = Source::View(position, place.clone());
                if self.is_covered_by(&piece, views) {
                    return Some(Plan::Covered(position, place.clone()));
                }
                pieces.push(piece);
            }
        }
        pieces.retain(|piece| self.sources(std::slice::from_ref(piece), views).is_some());
        pieces.truncate(MOST_PIECES);
        let (mut chosen, mut best) = (Vec::new(), self.plan_with(&[], views)?);
        loop {
            let trials = pieces.iter().map(|piece| [&chosen[..], std::slice::from_ref(piece)].concat());
            let plans = trials.filter_map(|trial| Some((self.plan_with(&trial, views)?, trial)));
            match plans.min_by(|a, b| a.0.cost.total_cmp(&b.0.cost)) {
                Some(better) if better.0.cost < best.cost => (best, chosen) = better,
                _ => return Some(Plan::Joined(best.into())),
            }
        }
    }

    fn is_covered_by(&self, piece: &Source, views: &[Stored]) -> bool {
        let has = |property: &Property| self.gives(piece, property, views);
        matches!(piece, Source::View(_, place) if place.edges.len() == self.cuboid.pattern.edges.len()
            && place.nodes.len() == self.cuboid.pattern.nodes.len())
            && self.cuboid.dimensions.iter().all(has)
            && self.cuboid.tallies.iter().all(|tally| self.tallies(piece, tally, views))
            && self.asides.is_empty()
            && self
                .sources(std::slice::from_ref(piece), views)
                .is_some_and(|(sources, pairs)| sources.len() == 1 && pairs.is_empty())
    }

    pub(super) fn gives(&self, source: &Source, property: &Property, views: &[Stored]) -> bool {
        match source {
            Source::View(view, place) => {
                place.property_back(property).is_some_and(|key| views[*view].cuboid.dimensions.contains(&key))
            }
            Source::Edge(edge) if property.of == Element::Edge(*edge) => true,
            _ => matches!(property.of, Element::Node(node) if self.nodes(source).contains(&node)),
        }
    }

    pub(super) fn tallies(&self, source: &Source, tally: &Tally, views: &[Stored]) -> bool {
        match source {
            Source::View(view, place) => place.tally_back(tally).is_some_and(|t| views[*view].cuboid.has(&t)),
            _ => self.gives(source, &tally.of, views),
        }
    }

    pub(super) fn nodes<'a>(&'a self, source: &'a Source) -> &'a [usize] {
        match source {
            Source::Node(node) => std::slice::from_ref(node),
            Source::Edge(edge) => &self.cuboid.pattern.edges[*edge].ends,
            Source::View(_, place) => &place.nodes,
        }
    }

    /// All that is read beside `pieces`, the preferred suppliers first, and the pairs that no piece keeps apart.
    /// `None` if the pieces overlap, or lack something that cannot be joined to them.
    fn sources(&self, pieces: &[Source], views: &[Stored]) -> Option<(Vec<Source>, Vec<[Element; 2]>)> {
        let PatternCuboid { pattern, dimensions, tallies } = self.cuboid;
        let mut edges = BTreeSet::from_iter(0..pattern.edges.len());
        let mut pairs = pattern.given(&|table| self.statistics.has_loops(table)).distinct;
        for piece in pieces {
            let Source::View(view, place) = piece else { continue };
            place.edges.iter().all(|edge| edges.remove(edge)).then_some(())?;
            for [a, b] in views[*view].cuboid.pattern.distinct.iter().map(|p| p.map(|e| place.element(e))) {
                pairs.remove(&[a.min(b), a.max(b)]);
            }
        }
        let mut sources = pieces.iter().cloned().chain(edges.into_iter().map(Source::Edge)).collect_vec();

        let anchors = self.asides.iter().flat_map(|aside| &aside.nodes).map(|node| Element::Node(*node));
        let compared = pairs.iter().flatten().copied().chain(anchors).map(Element::identity).collect_vec();
        let used =
            dimensions.iter().chain(self.conditions.iter().flat_map(|c| &c.properties)).chain(&compared);
        let lacking = used.filter(|key| !sources.iter().any(|source| self.gives(source, key, views)));
        let untallied = tallies.iter().filter(|t| !sources.iter().any(|s| self.tallies(s, t, views)));
        let alone = (0..pattern.nodes.len()).filter(|n| !sources.iter().any(|s| self.nodes(s).contains(n)));
        let looked_up: BTreeSet<_> = lacking
            .chain(untallied.map(|t| &t.of))
            .map(|key| key.of)
            .chain(alone.map(Element::Node))
            .collect();
        for element in looked_up {
            let Element::Node(node) = element else { return None };
            sources.push(Source::Node(node));
        }
        let can_join = |source| self.border(source, &sources).iter().all(|id| self.gives(source, id, views));
        sources.iter().all(can_join).then_some(())?;
        Some((sources, pairs.into_iter().collect()))
    }

    /// The ids of the nodes that `source` shares with another.
    fn border(&self, source: &Source, sources: &[Source]) -> Vec<Property> {
        let is_shared = |node: &&usize| sources.iter().filter(|s| self.nodes(s).contains(node)).count() > 1;
        self.nodes(source).iter().filter(is_shared).map(|node| Element::Node(*node).identity()).collect()
    }

    /// How the pattern is matched with these views for some of its parts.
    pub(super) fn plan_with(&self, pieces: &[Source], views: &[Stored]) -> Option<Wiring> {
        let (sources, pairs) = self.sources(pieces, views)?;
        Wiring::new(self, &sources, &pairs, views)
    }
}
