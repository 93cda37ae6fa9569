//! `MATCH`, `OPTIONAL MATCH`, and patterns in expressions.
//!
//! A pattern is matched on its own, with the conditions that are about it alone, and then joined to the rows so
//! far. In an expression it is first counted per combination of the variables that it shares with them:
//! `WHERE NOT (p)-->()-->()` counts the paths of each node, joins those counts to the rows by `p`, and tests for
//! zero. Single edges mostly need no such join: see `asides`.

use std::sync::Arc;

use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::{Aggregate, Expr, JoinType, LogicalPlan, lit};
use graphcube_catalog::shape::column;
use graphcube_catalog::table::BaseTable;
use graphcube_error::Result;
use graphcube_planner::names;
use graphcube_planner::pattern::network::Rule;
use itertools::Itertools;

use super::asides::searched;
use super::comparison::same_entity;
use super::typing::{Hop, Sketch, types_named};
use super::values::Value;
use super::{Lowering, Rows, has_pattern, uses};
use crate::cypher::syntax::{Clause, Expression, Form, Match, Name, Variable, Word};

fn is_among(table: &BaseTable, tables: &[Arc<BaseTable>]) -> bool {
    tables.iter().any(|other| other.name() == table.name())
}

impl Lowering<'_> {
    /// Gives how many of the clauses `after` these it has taken in as asides.
    pub(super) fn join_matches(
        &self,
        rows: &mut Rows,
        clauses: &[&Match],
        after: &[Clause],
    ) -> Result<usize> {
        let after = if clauses[0].optional { &[] } else { after };
        let (found, later, taken) = self.match_alone(clauses, after, rows)?;
        let mut on = self.shared(rows, &found)?.into_iter().map(|(equal, _)| equal).collect_vec();
        let (plan, added) = (found.builder().build()?, found.scope.into_iter());
        let added = added.filter(|(name, _)| rows.get(name).is_none()).collect_vec();
        rows.scope.extend(added);
        if !clauses[0].optional {
            rows.join(plan, JoinType::Inner, on)?;
            return self.filter(rows, later).map(|()| taken);
        }
        let mut both = rows.clone();
        both.join(plan.clone(), JoinType::Left, Vec::new())?;
        for condition in later {
            if has_pattern(condition) {
                let message = "a pattern in the `WHERE` of an `OPTIONAL MATCH` is supported only over that clause's variables";
                return Err(self.mistake(condition.at, message));
            }
            on.push(self.condition(condition, &both)?);
        }
        rows.join(plan, JoinType::Left, on).map(|()| taken)
    }

    /// Adds to `rows` the number of matches of each pattern in `expression`.
    pub(super) fn count_patterns(&self, rows: &mut Rows, expression: &Expression) -> Result<()> {
        for part in expression.parts() {
            let Form::Count(matching) = &part.form else { continue };
            let (found, later, _) = self.match_alone(&[matching], &[], rows)?;
            if let Some(condition) = later.first() {
                let message =
                    "a condition within a subquery is supported only over the variables of its own pattern";
                return Err(self.mistake(condition.at, message));
            }
            let (on, keys): (Vec<_>, Vec<_>) = self.shared(rows, &found)?.into_iter().unzip();
            let name = self.fresh("count");
            let calls = vec![count(lit(1i64)).alias(&name)];
            let counted = Aggregate::try_new(Arc::new(found.builder().build()?), keys.concat(), calls)?;
            rows.join(LogicalPlan::Aggregate(counted), JoinType::Left, on)?;
            rows.counts.insert(part.at, coalesce(vec![column(&name), lit(0i64)]));
        }
        Ok(())
    }

    /// For each variable that both have: the test that it is the same, and the columns of `found` in that test.
    fn shared(&self, rows: &Rows, found: &Rows) -> Result<Vec<(Expr, Vec<Expr>)>> {
        let mut shared = Vec::new();
        for (name, value) in &found.scope {
            if let (Some(Value::Entity(old)), Value::Entity(new)) = (rows.get(name), value) {
                let schema = rows.builder().schema().join(found.builder().schema())?;
                let same = same_entity(old, new, &schema)?;
                let own = same.column_refs().into_iter().filter(|c| found.builder().schema().has_column(c));
                let own = own.cloned().sorted().map(Expr::Column).collect();
                shared.push((same, own));
            }
        }
        Ok(shared)
    }

    /// The matches that pass the conditions about them alone, the other conditions, and how many of the clauses `after`
    /// these are asides of the pattern.
    fn match_alone<'q>(
        &self,
        clauses: &[&'q Match],
        after: &[Clause],
        outer: &Rows,
    ) -> Result<(Rows, Vec<&'q Expression>, usize)> {
        let (sketch, nodes) = self.sketch(clauses, outer)?;
        let (mut asides, mut conditions) = (Vec::new(), Vec::new());
        for clause in after {
            let Clause::Match(matching @ Match { optional: true, .. }) = clause else { break };
            let Some(aside) = self.aside(matching, Rule::Optional, &nodes)? else { break };
            asides.push(aside);
        }
        let taken = asides.len();
        for condition in clauses.iter().flat_map(|clause| &clause.conditions) {
            match searched(condition)
                .map(|(matching, rule)| self.aside(matching, rule, &nodes))
                .transpose()?
            {
                Some(Some(aside)) => asides.push(aside),
                Some(None) | None => conditions.push(condition),
            }
        }
        let mut found = self.matches(clauses, &sketch, &nodes, &asides)?;
        let is_outer = |name: &Name| found.get(name).is_none() && outer.get(name).is_some();
        let (later, own): (Vec<_>, Vec<_>) =
            conditions.into_iter().partition(|condition| uses(condition, &is_outer));
        self.filter(&mut found, own)?;
        Ok((found, later, taken))
    }

    pub(super) fn labels_named(&self, names: &[Word]) -> Result<Vec<Arc<BaseTable>>> {
        let labels = self.tables.labels().collect_vec();
        let known = labels.iter().map(|label| label.name()).collect_vec();
        let find =
            |name: &Word| names::resolve("label", &name.text, &known).map_err(|e| self.mistake(name.at, e));
        names.iter().map(|name| Ok(labels[find(name)?].clone())).collect()
    }

    pub(super) fn types_named(&self, names: &[Word]) -> Result<Vec<Arc<BaseTable>>> {
        let find = |name: &Word| types_named(self.tables, &name.text).map_err(|e| self.mistake(name.at, e));
        let tables: Vec<_> = names.iter().map(find).flatten_ok().try_collect()?;
        Ok(tables.into_iter().unique_by(|table| table.name()).cloned().collect())
    }

    /// The tables that a variable may be of, as far as the rows so far tell.
    fn bound_tables(&self, variable: &Variable, is_edge: bool, outer: &Rows) -> Result<Vec<Arc<BaseTable>>> {
        match outer.get(&variable.name) {
            None => Ok(self.tables.0.iter().filter(|table| table.is_label() != is_edge).cloned().collect()),
            Some(Value::Entity(entity)) if entity.is_edge == is_edge => Ok(entity.tables.clone()),
            Some(_) => Err(self.taken(variable)),
        }
    }

    fn taken(&self, variable: &Variable) -> graphcube_error::Error {
        self.mistake(variable.at, format!("`{}` already stands for something else; rename it", variable.name))
    }

    /// The sketch, and the variable of each of its nodes.
    fn sketch<'q>(&self, clauses: &[&'q Match], outer: &Rows) -> Result<(Sketch<'q>, Vec<&'q Variable>)> {
        let (mut sketch, mut variables) =
            (Sketch { nodes: Vec::new(), hops: Vec::new() }, Vec::<&Variable>::new());
        for (clause, path) in
            clauses.iter().enumerate().flat_map(|(n, m)| m.paths.iter().map(move |p| (n, p)))
        {
            let mut places = Vec::new();
            for node in &path.nodes {
                let place = variables.iter().take_while(|known| known.name != node.variable.name).count();
                if place == variables.len() {
                    variables.push(&node.variable);
                    sketch.nodes.push(self.bound_tables(&node.variable, false, outer)?);
                }
                for alternatives in &node.labels {
                    let named = self.labels_named(alternatives)?;
                    sketch.nodes[place].retain(|label| is_among(label, &named));
                }
                places.push(place);
            }
            for (link, (a, b)) in path.links.iter().zip(places.into_iter().tuple_windows()) {
                let (mut tables, named) =
                    (self.bound_tables(&link.variable, true, outer)?, self.types_named(&link.types)?);
                tables.retain(|table| link.types.is_empty() || is_among(table, &named));
                sketch.hops.push(Hop { link, ends: [a, b], tables, clause });
            }
        }
        let paths = clauses.iter().flat_map(|clause| &clause.paths).filter_map(|path| path.variable.as_ref());
        let lists = sketch.hops.iter().filter(|hop| hop.link.length.is_some()).map(|hop| &hop.link.variable);
        let all = variables
            .iter()
            .copied()
            .chain(sketch.hops.iter().map(|hop| &hop.link.variable))
            .chain(paths.clone());
        let rebound = paths.chain(lists).filter(|variable| outer.get(&variable.name).is_some());
        match all.duplicates_by(|variable| &variable.name).chain(rebound).next() {
            Some(variable) => Err(self.taken(variable)),
            None => Ok((sketch, variables)),
        }
    }
}
