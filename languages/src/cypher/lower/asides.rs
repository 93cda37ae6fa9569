//! Finds the optional and negated edges that can be matched as part of their pattern.
//!
//! `WHERE NOT (a)-[:knows]-(c)` asks only whether an edge is there. `OPTIONAL MATCH (m)<-[:likes]-()` only repeats each
//! row by a number of edges, if nothing of them is used. Such an edge is an *aside* of the pattern, and needs no join.
//! Any other pattern in these places is matched on its own: see `matching`.

use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use graphcube_catalog::table::BaseTable;
use graphcube_error::Result;
use graphcube_planner::pattern::network::Rule;
use graphcube_planner::pattern::{Aside, AsideEdge};
use itertools::Itertools;

use super::Lowering;
use super::typing::Typing;
use crate::cypher::syntax::{Direction, Expression, Form, Match, Variable};

/// An aside before its pattern's labels are settled.
pub(super) struct Beside {
    rule: Rule,
    /// For the node on its left and that on its right, the position among the pattern's if it is one of those.
    nodes: [Option<usize>; 2],
    direction: Direction,
    /// The tables that it may be of, each with the end that is then on its left.
    ways: Vec<(Arc<BaseTable>, usize)>,
}

/// The pattern that a condition looks for, and whether it must be there.
pub(super) fn searched(condition: &Expression) -> Option<(&Match, Rule)> {
    match (&condition.form, &condition.operands[..]) {
        (Form::Pattern, [Expression { form: Form::Count(matching), .. }])
        | (
            Form::Binary(Operator::Gt),
            [
                Expression { form: Form::Count(matching), .. },
                Expression { form: Form::Literal(ScalarValue::Int64(Some(0))), .. },
            ],
        ) => Some((matching, Rule::Present)),
        (Form::Not, [inner]) => searched(inner).map(|(matching, rule)| {
            (matching, if rule == Rule::Present { Rule::Absent } else { Rule::Present })
        }),
        _ => None,
    }
}

impl Lowering<'_> {
    /// `matching` as an aside of a pattern with these `nodes`, if it can be one.
    pub(super) fn aside(&self, matching: &Match, rule: Rule, nodes: &[&Variable]) -> Result<Option<Beside>> {
        let ([path], []) = (&matching.paths[..], &matching.conditions[..]) else { return Ok(None) };
        let ([link], [left, right], None) = (&path.links[..], &path.nodes[..], &path.variable) else {
            return Ok(None);
        };
        let places = [left, right].map(|node| nodes.iter().position(|own| own.name == node.variable.name));
        let free = [left, right]
            .into_iter()
            .zip(places)
            .filter(|(_, place)| place.is_none())
            .map(|(node, _)| &node.variable);
        let is_idle = free.chain([&link.variable]).all(|variable| self.usage.is_idle(&variable.name));
        let most_bound = if rule == Rule::Optional { 1 } else { 2 };
        let is_simple = link.length.is_none() && link.properties.is_empty();
        if !is_idle || !is_simple || !(1..=most_bound).contains(&places.iter().flatten().count()) {
            return Ok(None);
        }
        let labels =
            [left, right].map(|node| node.labels.iter().map(|names| self.labels_named(names)).try_collect());
        let [left, right]: [Result<Vec<_>>; 2] = labels;
        let labels = [left?, right?];
        let tables = match link.types.is_empty() {
            true => self.tables.0.iter().filter(|table| !table.is_label()).cloned().collect(),
            false => self.types_named(&link.types)?,
        };
        let fits = |(table, end): &(Arc<BaseTable>, usize)| {
            let has_labels = |side: usize| {
                let own = table.ends()[end ^ side].name();
                labels[side].iter().all(|alternatives| alternatives.iter().any(|label| label.name() == own))
            };
            let is_allowed = match link.direction {
                Direction::Right => *end == 0,
                Direction::Left => *end == 1,
                Direction::Either => *end == 0 || !table.model.joins_one_label(),
            };
            is_allowed && has_labels(0) && has_labels(1)
        };
        let ways = tables.into_iter().cartesian_product(0..2).filter(fits).collect();
        Ok(Some(Beside { rule, nodes: places, direction: link.direction, ways }))
    }
}

impl Beside {
    pub fn typed(&self, typing: &Typing) -> Aside {
        let nodes = self.nodes.map(|node| node.map(|node| typing.nodes[node]));
        let fitting = self.ways.iter().filter(|(table, end)| {
            (0..2).all(|side| {
                nodes[side]
                    .is_none_or(|node| &*typing.pattern.nodes()[node] == table.ends()[end ^ side].name())
            })
        });
        let edges = fitting.map(|(table, end)| AsideEdge {
            table: table.name().into(),
            end: end ^ usize::from(nodes[0].is_none()),
            both_ways: self.direction == Direction::Either && table.model.joins_one_label(),
        });
        Aside { rule: self.rule, edges: edges.collect(), nodes: nodes.into_iter().flatten().collect() }
    }
}
