//! A link of variable length as a search from each row.
//!
//! For `(a)-[:calls*]->(b)`, the *steps* are the matches of `()-[:calls]->()`. An operator holds those, and repeats each
//! row for each path from its `a`. It lists a path's nodes and edges only if the query uses them.
//!
//! Around a cycle, paths multiply with each edge. So where a query cannot tell how many lead to an end, as with
//! `RETURN DISTINCT b`, each end is visited once.

use datafusion::functions::core::expr_fn::coalesce;
use datafusion::logical_expr::{Operator, lit};
use graphcube_catalog::shape::column;
use graphcube_error::{Error, Result};
use graphcube_proto::expand::Wanted;
use itertools::Itertools;

use super::arithmetic::enlisted;
use super::packing::identity;
use super::values::{Operand, Value};
use super::{Lowering, Rows, uses};
use crate::cypher::builtins::Builtin;
use crate::cypher::nodes::{Search, Work};
use crate::cypher::syntax::{
    Direction, Each, Expression, Form, Link, Match, Name, Node, Path, Quantifier, Shortest, StepPart,
    Variable,
};

/// A link of variable length, in its path.
pub(super) struct Leg<'q> {
    pub path: &'q Path,
    pub link: &'q Link,
    /// The nodes on its left and on its right.
    pub ends: [&'q Variable; 2],
}

impl Leg<'_> {
    fn step(&self, part: StepPart) -> Variable {
        Variable { at: self.link.variable.at, name: Name::Step(self.link.variable.at, part) }
    }

    /// Whether `name` is that of its edges or of its path.
    fn is_named(&self, name: &Name) -> bool {
        self.path.variable.iter().chain([&self.link.variable]).any(|own| own.name == *name)
    }

    /// Whether it is a `call` of one of these `functions` on its path or its edges.
    fn is_called(&self, call: &Expression, functions: &[&str]) -> bool {
        let (Form::Call { name, .. }, [of]) = (&call.form, &call.operands[..]) else { return false };
        functions.iter().any(|own| own.eq_ignore_ascii_case(name))
            && of.variable().is_some_and(|of| self.is_named(of))
    }

    /// Of a condition such as `all(c IN relationships(p) WHERE c.minutes > 5)`: the variable, the part of a step that it
    /// stands for, and the test.
    fn of_each_step<'e>(&self, condition: &'e Expression) -> Option<(&'e Name, StepPart, Expression)> {
        let (Form::Each(Each::Test(quantifier), item), [list, test]) =
            (&condition.form, &condition.operands[..])
        else {
            return None;
        };
        let is_edges =
            self.is_called(list, &["relationships"]) || list.variable() == Some(&self.link.variable.name);
        let part = is_edges
            .then_some(StepPart::Edge)
            .or(self.is_called(list, &["nodes"]).then_some(StepPart::To))?;
        match quantifier {
            Quantifier::All => Some((&item.name, part, test.clone())),
            Quantifier::None => Some((&item.name, part, Expression::new(test.at, Form::Not, [test.clone()]))),
            Quantifier::Any | Quantifier::Single => None,
        }
    }

    /// Whether no longer path could pass `condition` where a shortest one fails it.
    fn is_bound(&self, condition: &Expression) -> bool {
        let is_free = |other| !uses(other, &|name| self.is_named(name));
        match (&condition.form, &condition.operands[..]) {
            (Form::Binary(Operator::Lt | Operator::LtEq), [length, most])
            | (Form::Binary(Operator::Gt | Operator::GtEq), [most, length]) => {
                self.is_called(length, &["length", "size"]) && is_free(most)
            }
            (Form::Not, [Expression { form: Form::IsNull, operands, .. }]) => {
                operands[0].variable().is_some()
            }
            _ => false,
        }
    }
}

impl Lowering<'_> {
    /// The steps that a `leg` may take, as far as the `conditions` of its clause tell.
    fn steps(&self, leg: &Leg, is_backward: bool, conditions: &[Expression], rows: &Rows) -> Result<Rows> {
        let direction = match (leg.link.direction, is_backward) {
            (Direction::Right, true) => Direction::Left,
            (Direction::Left, true) => Direction::Right,
            (direction, _) => direction,
        };
        let link = Link {
            variable: leg.step(StepPart::Edge),
            direction,
            length: None,
            shortest: None,
            ..leg.link.clone()
        };
        let nodes =
            [StepPart::From, StepPart::To].map(|part| Node { variable: leg.step(part), labels: Vec::new() });
        let paths = vec![Path { variable: None, nodes: nodes.into(), links: vec![link] }];
        let mut steps = Rows::new(None, Vec::new());
        self.join_matches(
            &mut steps,
            &[&Match { optional: false, paths, conditions: Vec::new() }],
            &[],
            None,
        )?;
        let constants = rows.scope.iter().filter(|(name, _)| rows.get(name).is_some_and(Value::is_constant));
        steps.scope.extend(constants.cloned());
        for condition in conditions.iter().filter(|condition| uses(condition, &|name| leg.is_named(name))) {
            // Any other variable may be one that the clause has yet to bind.
            let is_about_item = |(item, _, test): &(&Name, StepPart, Expression)| {
                !uses(test, &|name| name != *item && name.written().is_some() && steps.get(name).is_none())
            };
            match leg.of_each_step(condition).filter(is_about_item).filter(|_| !self.usage.is_random) {
                Some((item, part, test)) => {
                    let value = self.variable(&leg.step(part).name, test.at, &steps)?;
                    steps.scope.push((item.clone(), value));
                    self.filter(&mut steps, [&test])?;
                    steps.scope.pop();
                }
                None if leg.link.shortest.is_none() || leg.is_bound(condition) => {}
                None => {
                    let message = "on a shortest path, only an upper bound of its length and `all` or `none` of single \
                                   nodes or edges are supported; to test the path that was found, do so after a `WITH`";
                    return Err(self.mistake(condition.at, message));
                }
            }
        }
        Ok(steps)
    }

    /// What tells a node or an edge from all others, or null if `rows` have none of this name.
    fn key(&self, variable: &Variable, rows: &Rows) -> Result<Operand> {
        match rows
            .get(&variable.name)
            .map(|value| self.entity(value, variable.at, rows))
            .transpose()?
            .flatten()
        {
            Some(entity) if entity.id.is_some() => identity(&entity, variable.at),
            Some(_) | None => Ok(Operand::constant(datafusion::common::ScalarValue::Null, variable.at)),
        }
    }

    /// Repeats each of `rows` for each path along `leg`. It binds the link, and the far end unless that is bound. If the
    /// link's edges are listed, it gives the nodes that follow its left end.
    pub(super) fn search(
        &self,
        rows: &mut Rows,
        leg: &Leg,
        is_backward: bool,
        conditions: &[Expression],
        counts_repeats: bool,
    ) -> Result<Option<Operand>> {
        let (link, at) = (leg.link, leg.link.variable.at);
        let [near, far] = [is_backward, !is_backward].map(|is_right| leg.ends[usize::from(is_right)]);
        let (least, most) = link.length.ok_or_else(|| Error::internal("a search along a single edge"))?;
        let is_listed = self.usage.needs(&link.variable.name).contents;
        let is_seen = is_listed || leg.path.variable.is_some() || link.variable.name.written().is_some();
        let wanted = match link.shortest {
            Some(Shortest::One) => Wanted::Shortest,
            Some(Shortest::All) => Wanted::AllShortest,
            None if counts_repeats || is_seen || least > 1 => Wanted::Trails,
            None => Wanted::Ends,
        };

        let steps = self.steps(leg, is_backward, conditions, rows)?;
        let [from, edge, to] = [StepPart::From, StepPart::Edge, StepPart::To].map(|part| leg.step(part));
        let keys = vec![
            self.key(&from, &steps)?,
            self.key(&to, &steps)?,
            self.key(near, rows)?,
            self.key(far, rows)?,
        ];
        let (mut keys, _) = self.unify(keys, "a path")?;
        let (target, start) = (keys.remove(3), keys.remove(2));
        let mut columns = [keys, vec![self.key(&edge, &steps)?.expr]].concat();
        for listed in [&edge, &to].into_iter().filter(|_| is_listed) {
            columns.push(self.single(self.variable(&listed.name, at, &steps)?, at, &steps)?.expr);
        }
        let added = ["length", "end", "edges", "nodes"][..columns.len() - 1]
            .iter()
            .map(|hint| self.fresh(hint))
            .collect_vec();
        let steps = steps
            .builder()
            .project(columns.into_iter().map(|value| value.alias(self.fresh("step"))))?
            .build()?;

        let mut name_of = |key| self.add_column(rows, key, "key").map(|key| key.schema_name().to_string());
        let (start, target) = (name_of(start)?, name_of(target)?);
        let has_target = rows.get(&far.name).is_some();
        let search = Search {
            wanted,
            lengths: [least, most].map(|length| u32::try_from(length).unwrap_or(u32::MAX)).into(),
            is_symmetric: link.direction == Direction::Either,
            start: start.clone(),
            target: has_target.then_some(target),
            added: added.clone(),
        };
        rows.plan = Some(Work::Expand(search).plan(vec![rows.builder().build()?, steps])?);
        if !has_target {
            rows.scope
                .push((far.name.clone(), Value::Scalar(coalesce(vec![column(&added[1]), column(&start)]))));
        }
        let [_, _, edges, nodes] = &added[..] else {
            rows.scope.push((link.variable.name.clone(), Value::Path(column(&added[0]))));
            return Ok(None);
        };
        let (mut edges, mut nodes) = (column(edges), self.single(Value::Scalar(column(nodes)), at, rows)?);
        if is_backward {
            edges = Builtin::Reverse.call([edges]);
            nodes = self.turned(near, nodes, rows)?;
        }
        rows.scope.push((link.variable.name.clone(), Value::Scalar(edges)));
        Ok(Some(nodes))
    }

    /// From the nodes that follow the `right` end of a path to those that follow its left one.
    fn turned(&self, right: &Variable, nodes: Operand, rows: &Rows) -> Result<Operand> {
        let (at, first) = (right.at, self.variable(&right.name, right.at, rows)?);
        let (lists, data_type) =
            self.unify(vec![enlisted(self.single(first, at, rows)?), nodes], "a path")?;
        let all = Builtin::Reverse.call([Builtin::Concat.call(lists)]);
        Ok(Operand::new(Builtin::Slice.call([all, lit(1i64), lit(i64::MAX)]), data_type, at))
    }
}
