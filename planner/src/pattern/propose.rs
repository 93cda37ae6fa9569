//! From the pattern queries of the past to those to expect, and to the views that might serve them.
//!
//! Whoever asked for posts by tag and badge class may next ask by tag and badge name. So a query lends a little of
//! its weight to its neighbours: the same pattern with one more column, above all one that the workload uses on
//! those labels elsewhere, and the parts of its pattern. A sliced column is always a dimension here.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;

use super::cover::{Source, Stored, Task};
use super::{Element, Name, Pattern, PatternCuboid, Property, Statistics, Tally, ViewKind};
use crate::measure::StateKind;
use crate::select::{FEW_ROWS, Offer, Offers, PatternDemand};
use crate::sizes::Size;

/// The heaviest queries that count, and the heaviest patterns, each of which costs a sample.
const MOST_ASKED: usize = 128;
const MOST_PATTERNS: usize = 48;
/// Of a pattern's columns that no query has used.
const MOST_UNUSED: usize = 16;

/// Shares of a query's weight for the neighbours of each kind together.
const WITH_USED_COLUMN: f64 = 0.3;
const WITH_ALL_USED: f64 = 0.1;
const WITH_UNUSED_COLUMN: f64 = 0.05;
const OF_PARTS: f64 = 0.1;
/// A guess earns a large view only if it is expected to save this many times the view's rows, which are dear to write.
const WRITING: f64 = 8.0;

/// All cuboids are in canonical form.
#[derive(Debug, Clone, Default)]
pub struct Proposal {
    pub demands: BTreeMap<PatternCuboid, f64>,
    pub candidates: BTreeMap<PatternCuboid, ViewKind>,
}

/// How the workload uses the columns of each table: by a kind of tally, or with `None` as a dimension.
struct Usage(BTreeSet<(Name, Option<Name>, Option<StateKind>)>);

impl Usage {
    fn of(asked: &[(&PatternCuboid, f64)]) -> Self {
        let uses = asked.iter().flat_map(|(cuboid, _)| {
            let uses = cuboid.dimensions.iter().map(|key| (key, None));
            uses.chain(cuboid.tallies.iter().map(|tally| (&tally.of, Some(tally.kind))))
                .map(|(key, kind)| (cuboid.pattern.table(key.of).clone(), key.column.clone(), kind))
        });
        Self(uses.collect())
    }

    /// Every use of the tables of `pattern`, on each element of such a table.
    fn on(&self, pattern: &Pattern) -> PatternCuboid {
        let uses = pattern.elements().cartesian_product(&self.0);
        let uses = uses.filter(|(element, (table, ..))| pattern.table(*element) == table);
        let (dimensions, tallies): (Vec<_>, Vec<_>) = uses.partition_map(|(of, (_, column, kind))| {
            let of = Property { of, column: column.clone() };
            match *kind {
                None => itertools::Either::Left(of),
                Some(kind) => itertools::Either::Right(Tally { of, kind }),
            }
        });
        PatternCuboid::new(pattern.clone(), dimensions, tallies)
    }
}

fn with(cuboid: &PatternCuboid, dimensions: impl IntoIterator<Item = Property>) -> PatternCuboid {
    let dimensions = cuboid.dimensions.iter().cloned().chain(dimensions);
    PatternCuboid::new(cuboid.pattern.clone(), dimensions, cuboid.tallies.iter().cloned())
}

pub(super) fn union(a: &PatternCuboid, b: &PatternCuboid) -> PatternCuboid {
    PatternCuboid::new(a.pattern.clone(), &a.dimensions | &b.dimensions, &a.tallies | &b.tallies)
}

/// With the ids of `nodes` in place of their properties, which a join to their labels gives back.
fn by_ids(cuboid: &PatternCuboid, nodes: &[Element]) -> PatternCuboid {
    let dimensions = cuboid.dimensions.iter().filter(|key| !nodes.contains(&key.of)).cloned();
    let tallies = cuboid.tallies.iter().filter(|tally| !nodes.contains(&tally.of.of)).cloned();
    PatternCuboid::new(cuboid.pattern.clone(), dimensions.chain(nodes.iter().map(|n| n.identity())), tallies)
}

/// With every column that `cuboid` tallies as a dimension too.
fn widest(cuboid: &PatternCuboid) -> PatternCuboid {
    with(cuboid, cuboid.tallies.iter().map(|tally| tally.of.clone()))
}

fn heaviest(asked: &BTreeMap<PatternCuboid, f64>) -> Vec<(&PatternCuboid, f64)> {
    let asked = asked.iter().map(|(cuboid, weight)| (cuboid, *weight));
    asked.sorted_by(|a, b| b.1.total_cmp(&a.1)).take(MOST_ASKED).collect()
}

impl Proposal {
    /// `asked` is in canonical form. `columns` gives those of a table that someone might group by.
    pub fn new(asked: &BTreeMap<PatternCuboid, f64>, columns: impl Fn(&str) -> Vec<Name>) -> Self {
        let asked = heaviest(asked);
        let (usage, mut proposal) = (Usage::of(&asked), Self::default());
        for &(query, weight) in &asked {
            proposal.expect(vec![query.clone()], weight);
            proposal.look_ahead(query, weight, &usage, &columns);
            proposal.take_apart(query, weight, &usage);
            let alike = asked.iter().map(|(other, _)| *other).filter(|other| other.pattern == query.pattern);
            proposal.offer(alike.clone().take(8).map(|other| union(query, other)), ViewKind::Cuboid);
            proposal.offer([alike.fold(query.clone(), |all, other| union(&all, other))], ViewKind::Cuboid);
        }
        let mut weights = BTreeMap::<Pattern, f64>::new();
        for (demand, weight) in &proposal.demands {
            *weights.entry(demand.pattern.clone()).or_default() += weight;
        }
        let heaviest = weights.into_iter().sorted_by(|a, b| b.1.total_cmp(&a.1)).take(MOST_PATTERNS);
        let heaviest: BTreeSet<_> = heaviest.map(|(pattern, _)| pattern).collect();
        proposal.candidates.retain(|candidate, _| heaviest.contains(&candidate.pattern));
        proposal
    }

    /// The heaviest of `asked`, each with a view of its own, and nothing else.
    pub fn exactly(asked: &BTreeMap<PatternCuboid, f64>) -> Self {
        let mut proposal = Self::default();
        heaviest(asked).into_iter().for_each(|(query, weight)| proposal.expect(vec![query.clone()], weight));
        proposal
    }

    /// The demands, and what each of these `views` would do for them.
    pub fn offers<'a>(
        &self,
        asked: &BTreeMap<PatternCuboid, f64>,
        views: impl Iterator<Item = (&'a PatternCuboid, ViewKind, Size)>,
        statistics: &dyn Statistics,
    ) -> Offers {
        let demand = |(query, weight): (&PatternCuboid, &f64)| PatternDemand {
            weight: *weight,
            base_cost: query.base_cost(statistics),
        };
        let demands = self.demands.iter().map(demand).collect_vec();
        let queries = self.demands.keys().map(|query| (query, asked.contains_key(query))).collect_vec();
        let offer = |(cuboid, kind, size): (&PatternCuboid, ViewKind, Size)| {
            let serves = queries.iter().enumerate().filter_map(|(position, (query, was_asked))| {
                let PatternDemand { weight, base_cost } = demands[position];
                (*was_asked || weight * base_cost >= WRITING * (size.rows - FEW_ROWS)).then_some(())?;
                let joined =
                    || Some(query.cost_with(Stored { cuboid, rows: size.rows }, statistics)? - size.rows);
                // Costing a join takes a plan, which only the queries that were really asked are worth.
                let is_joinable = kind == ViewKind::Substructure && *was_asked;
                Some((position, if cuboid.covers(query) { 0.0 } else { is_joinable.then(joined)?? }))
            });
            Offer { size, serves: serves.collect() }
        };
        Offers { views: views.map(offer).collect(), demands }
    }

    /// Shares `weight` out among `queries`, each of which is a candidate as well.
    fn expect(&mut self, queries: Vec<PatternCuboid>, weight: f64) {
        for query in queries.iter().map(PatternCuboid::canonical) {
            *self.demands.entry(query.clone()).or_default() += weight / queries.len() as f64;
            self.candidates.insert(query, ViewKind::Cuboid);
        }
    }

    fn offer(&mut self, views: impl IntoIterator<Item = PatternCuboid>, kind: ViewKind) {
        for view in views {
            let known = self.candidates.entry(view.canonical()).or_insert(kind);
            *known = kind.min(*known);
        }
    }

    fn look_ahead(
        &mut self,
        query: &PatternCuboid,
        weight: f64,
        usage: &Usage,
        columns: impl Fn(&str) -> Vec<Name>,
    ) {
        let (pattern, used) = (&query.pattern, usage.on(&query.pattern));
        let all = widest(&used);
        let one_more =
            |columns: &[Property]| columns.iter().map(|key| with(query, [key.clone()])).collect_vec();
        let mut near = one_more(&all.dimensions.difference(&query.dimensions).cloned().collect_vec());
        near.push(PatternCuboid::new(
            pattern.clone(),
            query.dimensions.clone(),
            &used.tallies | &query.tallies,
        ));
        self.expect(near, weight * WITH_USED_COLUMN);
        self.expect(vec![used.clone(), all.clone()], weight * WITH_ALL_USED);

        let unused = pattern.elements().flat_map(|of| {
            columns(pattern.table(of)).into_iter().map(move |column| Property { of, column: Some(column) })
        });
        let unused = unused.filter(|key| !all.dimensions.contains(key)).take(MOST_UNUSED).collect_vec();
        self.expect(one_more(&unused), weight * WITH_UNUSED_COLUMN);
        self.offer([with(&all, unused)], ViewKind::Cuboid);

        let nodes = (0..pattern.nodes.len()).map(Element::Node).filter(|_| !pattern.edges.is_empty());
        let joinable = nodes.flat_map(|node| [by_ids(query, &[node]), by_ids(&all, &[node])]);
        self.offer(joinable, ViewKind::Substructure);
    }

    /// Each connected part of the pattern, as a query of its own and as a substructure.
    fn take_apart(&mut self, query: &PatternCuboid, weight: f64, usage: &Usage) {
        let edges = &query.pattern.edges;
        let subsets = (0..edges.len()).powerset().filter(|subset| (1..edges.len()).contains(&subset.len()));
        let mut questions = Vec::new();
        for (pattern, place) in
            subsets.map(|s| query.pattern.part(&s)).filter(|(part, _)| part.is_connected())
        {
            let outside = (0..edges.len()).filter(|edge| !place.edges.contains(edge));
            let joined = outside.flat_map(|edge| edges[edge].ends).map(Element::Node);
            let crossing =
                query.pattern.distinct.iter().filter(|p| p.iter().any(|e| place.back(*e).is_none()));
            let border =
                joined.chain(crossing.flatten().copied()).filter_map(|e| place.back(e)).collect_vec();
            let all = widest(&usage.on(&pattern));
            let own = PatternCuboid::new(
                pattern,
                query.dimensions.iter().filter_map(|key| place.property_back(key)),
                query.tallies.iter().filter_map(|tally| place.tally_back(tally)),
            );
            let ids = || border.iter().map(|element| element.identity());
            let views = [with(&own, ids()), with(&all, ids()), by_ids(&own, &border), by_ids(&all, &border)];
            self.offer(views.into_iter().filter(PatternCuboid::can_be_stored), ViewKind::Substructure);
            questions.extend([own, all]);
        }
        self.expect(questions, weight * OF_PARTS);
    }
}

fn task<'a>(cuboid: &'a PatternCuboid, statistics: &'a dyn Statistics) -> Task<'a> {
    let subtractable = cuboid.tallies.iter().all(Tally::adds_up);
    Task { cuboid, conditions: &[], asides: &[], listed: false, subtractable, statistics }
}

impl Pattern {
    /// A guess at their number, from the sizes and degrees of the tables.
    pub fn matches(&self, statistics: &dyn Statistics) -> f64 {
        let all = PatternCuboid::new(self.clone(), self.elements().map(Element::identity), []);
        Task { subtractable: false, ..task(&all, statistics) }
            .plan_with(&[], &[])
            .map_or(0.0, |plan| plan.rows)
    }
}

impl PatternCuboid {
    /// What it costs to compute from the base tables, in rows of a view.
    pub fn base_cost(&self, statistics: &dyn Statistics) -> f64 {
        task(self, statistics).plan_with(&[], &[]).map_or(0.0, |plan| FEW_ROWS + plan.cost)
    }

    /// Whether `query` can be computed from a view of this alone.
    pub fn covers(&self, query: &Self) -> bool {
        let holds = |place: super::Renaming| {
            query
                .dimensions
                .iter()
                .all(|key| place.property_back(key).is_some_and(|k| self.dimensions.contains(&k)))
                && query.tallies.iter().all(|tally| place.tally_back(tally).is_some_and(|t| self.has(&t)))
        };
        self.pattern == query.pattern && self.pattern.embeddings(&query.pattern).into_iter().any(holds)
    }

    /// What it costs with the help of one view, if that can be joined in.
    fn cost_with(&self, view: Stored, statistics: &dyn Statistics) -> Option<f64> {
        let places = view.cuboid.pattern.embeddings(&self.pattern).into_iter().take(4);
        let plans =
            places.filter_map(|place| task(self, statistics).plan_with(&[Source::View(0, place)], &[view]));
        plans.map(|plan| FEW_ROWS + plan.cost).min_by(f64::total_cmp)
    }
}
