//! Decides what a pattern query reads: one view that covers it, or views of its parts and base tables for the rest.
//!
//! A stored `(User)-[owns]->(Post)` can stand for that edge of `(Badge)-[awarded]->(User)-[owns]->(Post)` if it
//! keeps the user's id, and of the post either all that the query uses or its id too. Views are added one at a
//! time, for as long as the plan gets cheaper.

use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

use itertools::Itertools;

use super::join::{Action, Joiner, Step, free};
use super::{Element, PatternCuboid, Property, Renaming, Statistics, Tally};
use crate::select::base_cost;

/// Each is costed in every round.
const MOST_PIECES: usize = 24;
/// A condition that keeps at most this share is worth checking at every edge of its node.
const SELECTIVE: f64 = 0.25;
/// Subtracting takes a plan for each subset of the pairs.
const MOST_SUBTRACTED: usize = 3;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Test {
    /// One of the caller's, by its number.
    Given(usize),
    Differ([Element; 2]),
    Same([Element; 2]),
}

#[derive(Debug, Clone)]
pub struct Condition {
    pub test: Test,
    pub properties: BTreeSet<Property>,
    /// The share of rows that it is expected to keep.
    pub selectivity: f64,
    /// It says that its two properties are equal, so a join can look one up by the other.
    pub equates: bool,
}

pub struct Task<'a> {
    /// Its dimensions are the columns wanted.
    pub cuboid: &'a PatternCuboid,
    pub conditions: &'a [Condition],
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

/// The matches are those of the first step, with those of each other one added or taken away.
#[derive(Debug, Clone)]
pub struct Plan {
    /// With whether it is taken away.
    pub terms: Vec<(Rc<Step>, bool)>,
    pub views: Vec<usize>,
}

impl Plan {
    pub fn cost(&self) -> f64 {
        self.terms.iter().map(|(step, _)| step.cost).sum()
    }

    /// Whether it reads one source and joins nothing.
    pub fn is_one_read(&self) -> bool {
        matches!(&self.terms[..], [(step, _)] if matches!(step.action, Action::Read { .. }))
    }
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
                    return self.plan_with(&[piece], views);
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
            match plans.min_by(|a, b| a.0.cost().total_cmp(&b.0.cost())) {
                Some(better) if better.0.cost() < best.cost() => (best, chosen) = better,
                _ => return Some(best),
            }
        }
    }

    fn is_covered_by(&self, piece: &Source, views: &[Stored]) -> bool {
        let has = |property: &Property| self.gives(piece, property, views);
        matches!(piece, Source::View(_, place) if place.edges.len() == self.cuboid.pattern.edges.len()
            && place.nodes.len() == self.cuboid.pattern.nodes.len())
            && self.cuboid.dimensions.iter().all(has)
            && self.cuboid.tallies.iter().all(|tally| self.tallies(piece, tally, views))
            && self.sources(std::slice::from_ref(piece), views).is_some_and(|(sources, _)| sources.len() == 1)
    }

    fn gives(&self, source: &Source, property: &Property, views: &[Stored]) -> bool {
        match source {
            Source::View(view, place) => {
                place.property_back(property).is_some_and(|key| views[*view].cuboid.dimensions.contains(&key))
            }
            Source::Edge(edge) if property.of == Element::Edge(*edge) => true,
            _ => matches!(property.of, Element::Node(node) if self.nodes(source).contains(&node)),
        }
    }

    fn tallies(&self, source: &Source, tally: &Tally, views: &[Stored]) -> bool {
        match source {
            Source::View(view, place) => place.tally_back(tally).is_some_and(|t| views[*view].cuboid.has(&t)),
            _ => self.gives(source, &tally.of, views),
        }
    }

    fn nodes<'a>(&'a self, source: &'a Source) -> &'a [usize] {
        match source {
            Source::Node(node) => std::slice::from_ref(node),
            Source::Edge(edge) => &self.cuboid.pattern.edges[*edge].ends,
            Source::View(_, place) => &place.nodes,
        }
    }

    fn rows(&self, source: &Source, views: &[Stored]) -> f64 {
        let pattern = &self.cuboid.pattern;
        match source {
            Source::Node(node) => self.statistics.rows(&pattern.nodes[*node]),
            Source::Edge(edge) => {
                let edge = &pattern.edges[*edge];
                self.statistics.rows(&edge.table) * if edge.both_ways { 2.0 } else { 1.0 }
            }
            Source::View(view, _) => views[*view].rows,
        }
    }

    /// All that is read beside `pieces`, the preferred suppliers first, and the pairs that no piece keeps apart.
    /// `None` if the pieces overlap, or lack something that cannot be joined to them.
    fn sources(&self, pieces: &[Source], views: &[Stored]) -> Option<(Vec<Source>, Vec<[Element; 2]>)> {
        let PatternCuboid { pattern, dimensions, tallies } = self.cuboid;
        let (mut edges, mut pairs) = (BTreeSet::from_iter(0..pattern.edges.len()), pattern.distinct.clone());
        for piece in pieces {
            let Source::View(view, place) = piece else { continue };
            place.edges.iter().all(|edge| edges.remove(edge)).then_some(())?;
            for [a, b] in views[*view].cuboid.pattern.distinct.iter().map(|p| p.map(|e| place.element(e))) {
                pairs.remove(&[a.min(b), a.max(b)]);
            }
        }
        let rest = edges.into_iter().map(Source::Edge);
        let rest = rest.sorted_by(|a, b| self.rows(a, views).total_cmp(&self.rows(b, views)));
        let mut sources = pieces.iter().cloned().chain(rest).collect_vec();

        let compared = pairs.iter().flatten().map(|element| element.identity()).collect_vec();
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

    /// Pairs that must differ are compared in each match. Or, where not having to list the matches pays, all are
    /// counted and those in which a pair coincides are taken away, by inclusion and exclusion.
    pub(super) fn plan_with(&self, pieces: &[Source], views: &[Stored]) -> Option<Plan> {
        let (sources, pairs) = self.sources(pieces, views)?;
        let term = |pairs: &[[Element; 2]], equates: bool| {
            let compare = |pair: &[Element; 2]| Condition {
                test: if equates { Test::Same(*pair) } else { Test::Differ(*pair) },
                properties: pair.iter().map(|element| element.identity()).collect(),
                selectivity: if equates { 0.01 } else { 1.0 },
                equates,
            };
            let conditions = self.conditions.iter().cloned().chain(pairs.iter().map(compare)).collect();
            Some((self.joined(&sources, conditions, views)?, equates && pairs.len() % 2 == 1))
        };
        let used = pieces.iter().filter_map(|piece| match piece {
            Source::View(view, _) => Some(*view),
            _ => None,
        });
        let direct = Plan { terms: vec![term(&pairs, false)?], views: used.collect() };
        if self.listed || !self.subtractable || !(1..=MOST_SUBTRACTED).contains(&pairs.len()) {
            return Some(direct);
        }
        let terms = pairs.into_iter().powerset().map(|same| term(&same, true)).collect::<Option<_>>()?;
        let subtracting = Plan { terms, views: direct.views.clone() };
        // The other terms cost about as much as the first, at worst. What listing costs at a hub has no such bound.
        Some(if 1.5 * subtracting.terms[0].0.cost < direct.cost() { subtracting } else { direct })
    }

    /// Gives each condition, column and tally to a source, and joins the sources.
    fn joined(&self, sources: &[Source], conditions: Vec<Condition>, views: &[Stored]) -> Option<Rc<Step>> {
        let can_check =
            |source: &Source, c: &Condition| c.properties.iter().all(|key| self.gives(source, key, views));
        let (local, pending): (Vec<_>, Vec<_>) =
            conditions.into_iter().partition(|c| sources.iter().any(|source| can_check(source, c)));
        let carried: BTreeSet<_> = self
            .cuboid
            .dimensions
            .iter()
            .chain(pending.iter().flat_map(|c| &c.properties))
            .cloned()
            .collect();
        let joiner = Joiner { task: self, pending };
        let read = |(position, source): (usize, &Source)| {
            let is_first = |can: &dyn Fn(&Source) -> bool| sources.iter().position(can) == Some(position);
            let checks = local.iter().filter(|c| {
                is_first(&|s| can_check(s, c)) || (c.selectivity <= SELECTIVE && can_check(source, c))
            });
            let checks = checks.collect_vec();
            let columns = carried.iter().filter(|key| is_first(&|s| self.gives(s, key, views))).cloned();
            let columns: BTreeSet<_> = columns.chain(self.border(source, sources)).collect();
            let tallies = self.cuboid.tallies.iter().filter(|t| is_first(&|s| self.tallies(s, t, views)));
            let tallies: BTreeSet<_> = tallies.cloned().collect();
            let used = columns.iter().chain(tallies.iter().map(|tally| &tally.of));
            let used = used.chain(checks.iter().flat_map(|c| &c.properties));
            let labels = used.filter(|key| key.column.is_some() && matches!(key.of, Element::Node(_)));
            let labels = labels.map(|key| key.of).unique();
            let rows = self.rows(source, views);
            let cost = match source {
                Source::View(..) => rows,
                Source::Node(_) => base_cost(rows as u64, false),
                Source::Edge(_) => {
                    let looked_up = labels.map(|node| self.statistics.rows(self.cuboid.pattern.table(node)));
                    base_cost(rows as u64, true) + looked_up.sum::<f64>()
                }
            };
            Rc::new(Step {
                rows: checks.iter().fold(rows, |rows, c| rows * c.selectivity).max(1.0),
                keys: self.keys(source, views),
                action: Action::Read {
                    source: source.clone(),
                    tests: checks.iter().map(|c| c.test).collect(),
                },
                columns,
                tallies,
                cost,
            })
        };
        joiner.join_all(sources.iter().enumerate().map(read).collect())
    }

    /// Sets of columns that few rows of `source` agree on.
    fn keys(&self, source: &Source, views: &[Stored]) -> Vec<BTreeSet<Property>> {
        let id = |node: &usize| Element::Node(*node).identity();
        match source {
            Source::Node(node) => vec![[id(node)].into()],
            Source::Edge(position) => {
                let edge = &self.cuboid.pattern.edges[*position];
                let unique =
                    (0..2).filter(|end| !edge.both_ways && self.statistics.is_unique(&edge.table, *end));
                let whole =
                    [edge.ends.iter().map(id).collect(), [Element::Edge(*position).identity()].into()];
                unique.map(|end| [id(&edge.ends[end])].into()).chain(whole).collect()
            }
            Source::View(view, place) => {
                vec![free(&views[*view].cuboid.dimensions).map(|key| place.property(key)).collect()]
            }
        }
    }
}
