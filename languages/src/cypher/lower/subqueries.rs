//! `CALL { … }`, and the patterns and subqueries within expressions.
//!
//! A subquery means to run once for each row. It runs once for all: the rows are numbered and kept, the subquery starts
//! from them, and it groups and limits within each number. What it returns is joined back by that number. In
//!
//! ```text
//! MATCH (p:person) CALL (p) { MATCH (p)-[c:calls]->() RETURN max(c.minutes) AS longest } RETURN p.id, longest
//! ```
//!
//! each person gets a number, and the calls are grouped by it. A subquery that sees no variable is planned on its own.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::{Aggregate, Expr, JoinType, LogicalPlan, lit, when};
use graphcube_catalog::pattern::matches::union;
use graphcube_catalog::shape::column;
use graphcube_error::{Error, Result};
use itertools::Itertools;

use super::aggregates::{aggregates, with_a_type};
use super::asides::searched;
use super::expression::empty_list;
use super::values::{Operand, Value};
use super::{Lowering, Rows, Scope, has_pattern};
use crate::cypher::builtins::Builtin;
use crate::cypher::nodes::Work;
use crate::cypher::syntax::{
    Call, Clause, Contents, Each, Expression, Form, Gather, Imports, Name, Query, Variable,
};

/// A subquery repeats the plan of the rows that it starts from.
const MOST_PLAN_STEPS: usize = 5000;

/// Numbered rows, from which a subquery starts.
#[derive(Debug, Clone)]
pub(super) struct Outer {
    pub plan: LogicalPlan,
    /// The name of the column.
    pub number: String,
}

impl Lowering<'_> {
    /// The rows that a subquery starts from, which sees the variables of these `names` throughout.
    pub(super) fn enter(&self, rows: &mut Rows, names: &[&Name], at: usize) -> Result<Rows> {
        let seen = names.iter().unique().filter_map(|name| Some(((*name).clone(), rows.get(name)?.clone())));
        let mut scope: Scope = seen.collect();
        let columns =
            scope.iter_mut().flat_map(|(_, value)| value.columns()).map(|used| used.clone()).collect_vec();
        if columns.iter().any(aggregates) {
            return Err(self.mistake(
                at,
                "a subquery over an aggregate is not supported; compute that in a `WITH` first",
            ));
        } else if scope.is_empty() {
            return Ok(Rows::new(None, scope));
        }
        let has_all = |kept: &Outer| {
            columns.iter().flat_map(Expr::column_refs).all(|c| kept.plan.schema().has_column(c))
        };
        let outer = match rows.kept.clone().filter(has_all) {
            Some(kept) => kept,
            None => self.keep(rows)?,
        };
        Ok(Rows { lasting: scope.len(), outer: Some(outer.clone()), ..Rows::new(Some(outer.plan), scope) })
    }

    fn keep(&self, rows: &mut Rows) -> Result<Outer> {
        let (plan, number, mut steps) = (rows.builder().build()?, self.fresh("row"), 0..MOST_PLAN_STEPS);
        let counted = plan
            .apply(|_| Ok(steps.next().map_or(TreeNodeRecursion::Stop, |_| TreeNodeRecursion::Continue)))?;
        if counted == TreeNodeRecursion::Stop {
            return Err(Error::Limit(
                "the query has too many subqueries that build on each other; simplify it".to_owned(),
            ));
        }
        let kept = Outer { plan: Work::Keep { number: number.clone() }.plan(vec![plan])?, number };
        (rows.plan, rows.kept) = (Some(kept.plan.clone()), Some(kept.clone()));
        Ok(kept)
    }

    /// Joins to `rows` what a subquery has made of them: its own variables, and its order.
    pub(super) fn rejoin(&self, rows: &mut Rows, mut inner: Rows, kind: JoinType) -> Result<()> {
        let (plan, mut added) = (inner.builder(), inner.own().to_vec());
        for (_, value) in &mut added {
            if let Value::Untyped(text) = value {
                *value = Value::Scalar(text.clone());
            }
        }
        let number = inner.outer.map(|outer| column(&outer.number));
        let (mut its_number, mut columns) = (number.clone(), Vec::new());
        let keys = inner.order.iter_mut().map(|key| &mut key.expr);
        for expr in added.iter_mut().flat_map(|(_, value)| value.columns()).chain(keys).chain(&mut its_number)
        {
            let name = self.fresh("inner");
            columns.push(std::mem::replace(expr, column(&name)).alias(name));
        }
        let on = number.clone().zip(its_number).map(|(a, b)| a.eq(b));
        rows.join(plan.project(columns)?.build()?, kind, on.into_iter().collect())?;
        rows.scope.extend(added);
        if !inner.order.is_empty() {
            rows.order.extend(number.map(|number| number.sort(true, false)).into_iter().chain(inner.order));
        }
        Ok(())
    }

    pub(super) fn call_subquery(&self, rows: &mut Rows, call: &Call) -> Result<()> {
        let mentioned = Contents::of_query(&call.query).names();
        let names = match &call.imports {
            Imports::All => mentioned,
            Imports::Listed(listed) => {
                listed
                    .iter()
                    .try_for_each(|variable| self.variable(&variable.name, variable.at, rows).map(drop))?;
                listed.iter().map(|variable| &variable.name).collect()
            }
            Imports::ByWith => {
                let imported = |side: &'_ [Clause]| match side {
                    [Clause::Project(with), _, ..] if with.keeps_all => mentioned.clone(),
                    [with @ Clause::Project(_), _, ..] => {
                        let own = Contents::of_clause(with).names();
                        mentioned.iter().copied().filter(|name| own.contains(name)).collect()
                    }
                    _ => Vec::new(),
                };
                call.query.sides.iter().flat_map(|side| imported(side)).collect()
            }
        };
        let start = self.enter(rows, &names, call.at)?;
        let inner = self.query(&call.query, false, |side| match (&call.imports, side) {
            (Imports::All | Imports::Listed(_), _) => start.clone(),
            (Imports::ByWith, [Clause::Project(_), _, ..]) => Rows { lasting: 0, ..start.clone() },
            (Imports::ByWith, _) => Rows { lasting: 0, scope: Vec::new(), ..start.clone() },
        })?;
        if let Some((name, _)) = inner.own().iter().find(|(name, _)| rows.get(name).is_some()) {
            return Err(self.taken(&Variable { at: call.at, name: name.clone() }));
        }
        self.rejoin(rows, inner, if call.optional { JoinType::Left } else { JoinType::Inner })
    }

    /// The rows of all sides of a `UNION`, each of which has its own `start`. If it `is_tested`, only whether there
    /// are any counts.
    pub(super) fn query(
        &self,
        query: &Query,
        is_tested: bool,
        start: impl Fn(&[Clause]) -> Rows,
    ) -> Result<Rows> {
        let (mut sides, mut at) = (Vec::new(), 0);
        for side in &query.sides {
            let mut rows = self.clauses(start(side), side, is_tested)?;
            match side.last() {
                Some(Clause::Project(last)) => at = last.at,
                _ => rows.scope.truncate(rows.lasting),
            }
            let names = |rows: &Rows| rows.own().iter().map(|(name, _)| name.clone()).collect_vec();
            if sides.first().is_some_and(|(first, _)| names(first) != names(&rows)) {
                return Err(self.mistake(at, "the sides of a `UNION` must return the same names; use `AS`"));
            }
            sides.push((rows, at));
        }
        let first = sides[0].0.clone();
        if sides.len() == 1 {
            return Ok(first);
        }
        // A plan needs a column, even where the sides return nothing.
        let number = first
            .outer
            .as_ref()
            .map_or_else(|| lit(0i64).alias(self.fresh("row")), |outer| column(&outer.number));
        let (mut columns, mut scope) = (vec![vec![number]; sides.len()], Vec::new());
        for (position, (name, _)) in first.own().iter().enumerate() {
            let values =
                sides.iter().map(|(rows, at)| self.single(rows.own()[position].1.clone(), *at, rows));
            let (own, (values, _)) =
                (self.fresh(&name.to_string()), self.unify(values.try_collect()?, "a `UNION`")?);
            columns.iter_mut().zip(values).for_each(|(columns, value)| columns.push(value.alias(&own)));
            scope.push((name.clone(), Value::Scalar(column(&own))));
        }
        let skipped = usize::from(first.outer.is_none() && !scope.is_empty());
        let plans = sides
            .iter()
            .zip(columns)
            .map(|((rows, _), columns)| rows.builder().project(columns.into_iter().skip(skipped))?.build());
        let mut rows = Rows { outer: first.outer, ..Rows::new(Some(union(plans.try_collect()?)?), scope) };
        if !query.keeps_repeats {
            rows.plan = Some(rows.builder().distinct()?.build()?);
        }
        Ok(rows)
    }

    /// Adds to `rows` the value of each pattern and subquery in `expression`.
    pub(super) fn plan_patterns(&self, rows: &mut Rows, expression: &Expression) -> Result<()> {
        self.plan_within(rows, expression, false)
    }

    fn plan_within(&self, rows: &mut Rows, expression: &Expression, is_tested: bool) -> Result<()> {
        let (at, operands) = (expression.at, &expression.operands[..]);
        let names = || Contents::of_expression(expression).names();
        let value = match (&expression.form, operands) {
            (Form::Count(matching), _) if self.can_stand_alone(matching, rows) => {
                self.count_alone(rows, matching)?
            }
            (Form::Count(matching), _) => {
                let start = self.enter(rows, &names(), at)?;
                let inner = self.clauses(start, &[Clause::Match(matching.clone())], is_tested)?;
                self.gather(rows, inner, None)?
            }
            (Form::Subquery(gather, query), _) => {
                let start = self.enter(rows, &names(), at)?;
                let inner = self.query(query, is_tested, |_| start.clone())?;
                let item = match (gather, inner.own()) {
                    (Gather::Count, _) => None,
                    (Gather::List, [(_, item)]) => Some(self.single(item.clone(), at, &inner)?),
                    (Gather::List, _) => {
                        return Err(self.mistake(at, "`COLLECT` must return one item; make a map of them"));
                    }
                };
                self.gather(rows, inner, item)?
            }
            (Form::Each(each, item), [list, body]) if has_pattern(body) => {
                self.plan_patterns(rows, list)?;
                self.each_by_rows(rows, *each, item, expression)?
            }
            (Form::Reduce { .. }, [.., next]) if has_pattern(next) => {
                let message = "a pattern is not supported after the `|` of `reduce`; use it in a comprehension of the list";
                return Err(self.mistake(next.at, message));
            }
            _ => {
                let is_test = searched(expression).is_some() || is_existence(expression);
                return operands.iter().try_for_each(|operand| self.plan_within(rows, operand, is_test));
            }
        };
        rows.subqueries.insert(at, value);
        Ok(())
    }

    /// A comprehension whose body has a pattern, as a subquery that unwinds the list.
    fn each_by_rows(&self, rows: &mut Rows, each: Each, item: &Variable, whole: &Expression) -> Result<Expr> {
        let (list, body, hidden) =
            (self.operand(&whole.operands[0], rows)?, &whole.operands[1], Name::Unnamed(whole.at));
        rows.scope.push((hidden.clone(), Value::Scalar(self.as_list(list.clone())?)));
        let names = Contents::of_expression(body).names().into_iter().chain([&hidden]).collect_vec();
        let mut inner = self.enter(rows, &names, list.at)?;
        rows.scope.pop();
        let items = Value::Scalar(self.items_in_order(&mut inner, list.clone())?);
        inner.scope.push((item.name.clone(), items.clone()));
        self.plan_patterns(&mut inner, body)?;
        let mut value = self.body(each, body, &inner)?;
        if each == Each::Filter {
            inner.plan = Some(inner.builder().filter(value.expr)?.build()?);
            value = self.single(items, item.at, &inner)?;
        }
        let values = when(list.expr.is_not_null(), self.gather(rows, inner, Some(value))?).end()?;
        Ok(match each {
            Each::Map | Each::Filter => values,
            Each::Test(quantifier) => Builtin::Quantify(quantifier).call([values]),
        })
    }

    /// For each of `rows`, the list of `item` over the rows that a subquery made of it, or else their number.
    fn gather(&self, rows: &mut Rows, inner: Rows, item: Option<Operand>) -> Result<Expr> {
        let (call, of_none) = match item.map(with_a_type) {
            Some(item) => {
                (self.listed(item.expr, false, None, inner.sort_keys()?)?, empty_list(&item.data_type))
            }
            None => (count(lit(1i64)), lit(0i64)),
        };
        let (name, own) = (self.fresh("gathered"), self.fresh("row"));
        let number = inner.outer.iter().map(|outer| column(&outer.number));
        let keys = number.clone().map(|number| number.alias(&own)).collect();
        let groups = Aggregate::try_new(inner.builder().build()?.into(), keys, vec![call.alias(&name)])?;
        rows.join(
            LogicalPlan::Aggregate(groups),
            JoinType::Left,
            number.map(|number| number.eq(column(&own))).collect(),
        )?;
        Ok(coalesce(vec![column(&name), of_none]))
    }
}

/// Whether it is `EXISTS` of a subquery with several clauses.
fn is_existence(test: &Expression) -> bool {
    matches!(
        (&test.form, &test.operands[..]),
        (Form::Binary(_), [Expression { form: Form::Subquery(..), at, .. }, zero]) if zero.at == *at
    )
}
