//! `MATCH`, `OPTIONAL MATCH`, and patterns in expressions.
//!
//! A pattern is matched on its own, with the conditions that are about it alone, and then joined to the rows so
//! far. In an expression it is first counted per combination of the variables that it shares with them:
//! `WHERE NOT (p)-->()-->()` counts the paths of each node, joins those counts to the rows by `p`, and tests for
//! zero. Single edges mostly need no such join: see `asides`. A pattern that cannot be matched on its own starts
//! from each row: see `subqueries`.

use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, JoinType, LogicalPlan, lit};
use graphcube_catalog::shape::column;
use graphcube_catalog::table::BaseTable;
use graphcube_error::{Error, Result};
use graphcube_planner::names;
use graphcube_planner::pattern::network::Rule;
use itertools::Itertools;

use super::asides::searched;
use super::comparison::same_entity;
use super::typing::{Hop, Sketch, types_named};
use super::values::{Entity, Value};
use super::{Lowering, Rows, has_pattern, uses};
use crate::cypher::syntax::{Clause, Expression, Match, Name, Variable, Word};

fn is_among(table: &BaseTable, tables: &[Arc<BaseTable>]) -> bool {
    tables.iter().any(|other| other.name() == table.name())
}

/// Whether a `condition` of `matching` uses a variable that only `rows` have.
fn needs_rows(condition: &Expression, matching: &Match, rows: &Rows) -> bool {
    uses(condition, &|name| rows.get(name).is_some() && matching.variables().all(|own| own.name != *name))
}

impl Lowering<'_> {
    /// Gives how many of the clauses `after` these it has taken in as asides. `reached` is a node of which `rows`
    /// have only the identity.
    pub(super) fn join_matches(
        &self,
        rows: &mut Rows,
        clauses: &[&Match],
        after: &[Clause],
        reached: Option<&Name>,
    ) -> Result<usize> {
        let after = if clauses[0].optional { &[] } else { after };
        let (found, conditions, taken) = self.match_alone(clauses, after, rows)?;
        let mut on = self.shared(rows, &found)?.into_iter().map(|(equal, _)| equal).collect_vec();
        let mut later = Vec::new();
        for condition in conditions {
            match if clauses[0].optional { None } else { self.as_join(condition, rows, &found)? } {
                Some(equal) => on.push(equal),
                None => later.push(condition),
            }
        }
        rows.scope.retain(|(name, _)| Some(name) != reached);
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
            on.push(self.condition(condition, &both)?);
        }
        rows.join(plan, JoinType::Left, on).map(|()| taken)
    }

    /// Whether neither a search nor a condition of `matching` needs `rows`.
    pub(super) fn can_stand_alone(&self, matching: &Match, rows: &Rows) -> bool {
        !self.usage.is_in_pieces(matching)
            && !matching.conditions.iter().any(|test| needs_rows(test, matching, rows))
    }

    /// The same for an `OPTIONAL MATCH`, whose plain conditions can be those of its join.
    pub(super) fn can_be_optional_alone(&self, matching: &Match, rows: &Rows) -> bool {
        let mut searching = matching.conditions.iter().filter(|test| has_pattern(test));
        !self.usage.is_in_pieces(matching) && !searching.any(|test| needs_rows(test, matching, rows))
    }

    /// The number of matches for each of `rows`, of a pattern that can stand alone.
    pub(super) fn count_alone(&self, rows: &mut Rows, matching: &Match) -> Result<Expr> {
        let (found, later, _) = self.match_alone(&[matching], &[], rows)?;
        if !later.is_empty() {
            return Err(Error::internal("a pattern was expected to stand alone"));
        }
        let (on, keys): (Vec<_>, Vec<_>) = self.shared(rows, &found)?.into_iter().unzip();
        let name = self.fresh("count");
        let calls = vec![count(lit(1i64)).alias(&name)];
        let counted = Aggregate::try_new(Arc::new(found.builder().build()?), keys.concat(), calls)?;
        rows.join(LogicalPlan::Aggregate(counted), JoinType::Left, on)?;
        Ok(coalesce(vec![column(&name), lit(0i64)]))
    }

    /// For each variable that both have: the test that it is the same, and the columns of `found` in that test.
    fn shared(&self, rows: &Rows, found: &Rows) -> Result<Vec<(Expr, Vec<Expr>)>> {
        let mut shared = Vec::new();
        for (name, value) in &found.scope {
            if let (Some(old), Value::Entity(new)) = (self.bound(name, rows)?, value) {
                let schema = rows.builder().schema().join(found.builder().schema())?;
                let same = same_entity(&old, new, &schema)?;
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
        let known = self.tables.labels().flat_map(|table| table.label_names()).unique().collect_vec();
        let find =
            |name: &Word| names::resolve("label", &name.text, &known).map_err(|e| self.mistake(name.at, e));
        let named: Vec<_> = names.iter().map(|name| find(name).map(|found| known[found])).try_collect()?;
        Ok(self
            .tables
            .labels()
            .filter(|table| table.label_names().any(|own| named.contains(&own)))
            .cloned()
            .collect())
    }

    pub(super) fn types_named(&self, names: &[Word]) -> Result<Vec<Arc<BaseTable>>> {
        let find = |name: &Word| types_named(self.tables, &name.text).map_err(|e| self.mistake(name.at, e));
        let tables: Vec<_> = names.iter().map(find).flatten_ok().try_collect()?;
        Ok(tables.into_iter().unique_by(|table| table.name()).cloned().collect())
    }

    /// The node or edge of this name, if `rows` have one. Null is a node or an edge of no table.
    fn bound(&self, name: &Name, rows: &Rows) -> Result<Option<Entity>> {
        match rows.get(name) {
            Some(Value::Scalar(null)) if null.get_type(rows.builder().schema())?.is_null() => {
                let (table, id) = (lit(ScalarValue::Utf8View(None)), Some(lit(ScalarValue::Int64(None))));
                let (tables, properties, known) = Default::default();
                Ok(Some(Entity { is_edge: false, tables, table, id, properties, known }))
            }
            Some(value) => self.entity(value, 0, rows),
            None => Ok(None),
        }
    }

    /// The tables that a variable may be of, as far as the rows so far tell.
    fn bound_tables(&self, variable: &Variable, is_edge: bool, outer: &Rows) -> Result<Vec<Arc<BaseTable>>> {
        match (outer.get(&variable.name), self.bound(&variable.name, outer)?) {
            (None, _) => {
                Ok(self.tables.0.iter().filter(|table| table.is_label() != is_edge).cloned().collect())
            }
            (_, Some(entity)) if entity.is_edge == is_edge || entity.tables.is_empty() => Ok(entity.tables),
            (Some(_), _) => Err(self.taken(variable)),
        }
    }

    pub(super) fn taken(&self, variable: &Variable) -> Error {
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
