//! From a pattern as written to patterns of one table per element.
//!
//! `(m:Post|Comment)<-[:LIKES*1..2]-()` stands for every choice of a length, an edge table for each edge and a
//! label for each node that the schema allows. Their matches together are its matches.

use std::ops::Range;
use std::sync::Arc;

use graphcube_catalog::table::{BaseTable, Tables};
use graphcube_error::{Error, Result};
use graphcube_planner::names;
use graphcube_planner::pattern::{Edge, Element, Merges, Name, Pattern};
use itertools::Itertools;

use crate::cypher::syntax::{Direction, Link};

/// Of a whole query.
const MAX_PATTERNS: usize = 256;
/// Nodes and edges of one pattern.
const MAX_ELEMENTS: usize = 64;
const MAX_STEPS: usize = 200_000;

pub(crate) fn type_name(table: &BaseTable) -> &str {
    table.table.spec.edge().and_then(|edge| edge.pattern_type.as_deref()).unwrap_or(table.name())
}

/// The edge tables of a type, or else the one that has this name.
pub(crate) fn types_named<'a>(
    tables: &'a Tables,
    name: &str,
) -> graphcube_planner::Result<Vec<&'a Arc<BaseTable>>> {
    let edges = || tables.0.iter().filter(|table| !table.is_label());
    let known =
        edges().map(|table| type_name(table)).chain(edges().map(|table| table.name())).unique().collect_vec();
    let types = edges().map(|table| type_name(table)).unique().collect_vec();
    let name = match names::find(name, &known).map(|found| known[found]) {
        Some(name) => name,
        None => types[names::resolve("edge type", name, &types)?],
    };
    Ok(edges()
        .filter(|table| type_name(table) == name || (table.name() == name && !types.contains(&name)))
        .collect())
}

pub(super) struct Hop<'q> {
    pub link: &'q Link,
    /// Positions among the nodes.
    pub ends: [usize; 2],
    pub tables: Vec<Arc<BaseTable>>,
    /// Hops of one `MATCH` never share an edge.
    pub clause: usize,
}

pub(super) struct Sketch<'q> {
    /// The labels that each node may have.
    pub nodes: Vec<Vec<Arc<BaseTable>>>,
    pub hops: Vec<Hop<'q>>,
}

/// One of the patterns of a sketch.
pub(super) struct Typing {
    pub pattern: Pattern,
    /// Where each node of the sketch is. Those that a hop of no length joins are one.
    pub nodes: Vec<usize>,
    /// The edges of each hop.
    pub edges: Vec<Range<usize>>,
}

fn too_many() -> Error {
    Error::Limit(format!(
        "the query's alternatives and lengths make more than {MAX_PATTERNS} patterns; name more labels and types, \
         or allow fewer lengths"
    ))
}

impl Sketch<'_> {
    /// `earlier` is the number of patterns that the query has so far. `labels` are all that there are.
    pub fn typings(&self, labels: &[Arc<BaseTable>], earlier: usize) -> Result<Vec<Typing>> {
        let lengths = self.hops.iter().map(|hop| hop.link.length.unwrap_or((1, 1)));
        if lengths.clone().map(|(_, most)| 2 * most.clamp(1, MAX_ELEMENTS) - 1).sum::<usize>()
            + self.nodes.len()
            > MAX_ELEMENTS
        {
            let limit = format!(
                "a pattern has more than {MAX_ELEMENTS} nodes and edges at its full length; shorten it"
            );
            return Err(Error::Limit(limit));
        }
        let (mut typings, mut steps) = (Vec::new(), 0);
        for lengths in lengths.map(|(least, most)| least..=most).multi_cartesian_product() {
            self.with_lengths(&lengths, labels, &mut steps, &mut typings)?;
            if earlier + typings.len() > MAX_PATTERNS {
                return Err(too_many());
            }
        }
        Ok(typings)
    }

    fn with_lengths(
        &self,
        lengths: &[usize],
        labels: &[Arc<BaseTable>],
        steps: &mut usize,
        typings: &mut Vec<Typing>,
    ) -> Result<()> {
        let mut merges = Merges::new(self.nodes.len());
        for (hop, _) in self.hops.iter().zip(lengths).filter(|(_, length)| **length == 0) {
            merges.merge(hop.ends[0], hop.ends[1]);
        }
        let nodes = (0..self.nodes.len()).map(|node| merges.set_of(node)).collect_vec();
        let all = labels.iter().map(|label| label.name()).collect_vec();
        let mut allowed = vec![all.clone(); merges.firsts().count()];
        for (node, own) in nodes.iter().zip(&self.nodes) {
            allowed[*node].retain(|label| own.iter().any(|table| table.name() == *label));
        }
        let (mut links, mut edges) = (Vec::new(), Vec::new());
        for (hop, length) in self.hops.iter().zip(lengths.iter().copied()) {
            let between = allowed.len()..allowed.len() + length.saturating_sub(1);
            allowed.resize(between.end, all.clone());
            let along = [nodes[hop.ends[0]]].into_iter().chain(between).chain([nodes[hop.ends[1]]]);
            edges.push(links.len()..links.len() + length);
            links.extend(along.tuple_windows().take(length).map(|(a, b)| (hop, [a, b])));
        }
        let same_clause =
            (0..links.len()).array_combinations().filter(|[a, b]| links[*a].0.clause == links[*b].0.clause);
        let distinct = same_clause.map(|pair| pair.map(Element::Edge)).collect_vec();

        let mut open = vec![(allowed, Vec::<Edge>::new())];
        while let Some((allowed, chosen)) = open.pop() {
            *steps += 1;
            if *steps > MAX_STEPS {
                return Err(too_many());
            }
            let Some((hop, [a, b])) = links.get(chosen.len()).copied() else {
                for labels in allowed.into_iter().multi_cartesian_product().take(MAX_PATTERNS + 1) {
                    let labels = labels.into_iter().map(Name::from).collect();
                    let pattern = Pattern::new(labels, chosen.clone(), distinct.clone());
                    typings.push(Typing { pattern, nodes: nodes.clone(), edges: edges.clone() });
                }
                if typings.len() > MAX_PATTERNS {
                    return Err(too_many());
                }
                continue;
            };
            for table in hop.tables.iter().rev() {
                let both_ways = hop.link.direction == Direction::Either && table.model.joins_one_label();
                let ways = match hop.link.direction {
                    Direction::Left => &[[b, a]][..],
                    Direction::Either if !both_ways => &[[a, b], [b, a]],
                    _ => &[[a, b]],
                };
                for &ends in ways {
                    let mut allowed = allowed.clone();
                    (0..2).for_each(|end| {
                        allowed[ends[end]].retain(|label| *label == table.ends()[end].name())
                    });
                    if ends.iter().all(|end| !allowed[*end].is_empty()) {
                        let edge = Edge { table: table.name().into(), ends, both_ways };
                        open.push((allowed, [&chosen[..], &[edge]].concat()));
                    }
                }
            }
        }
        Ok(())
    }
}
