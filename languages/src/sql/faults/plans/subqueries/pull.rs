//! Pulls the references to the outer row out of a subquery's plan, node by node.
//!
//! An equality passes an aggregate by joining its groups: `SELECT count(*) FROM calls WHERE caller = p.id` becomes
//! the counts by `caller`, on the same condition. Windows and limits get it as a partition.
//!
//! Any other condition, such as `minutes > p.age`, is first made an equality. The rows are joined to the *domain*,
//! the distinct ages of the outer rows, and then belong to the outer row of their age. The method is that of
//! Neumann and Kemper, "Unnesting Arbitrary Queries" (2015).

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, NullEquality, ScalarValue, not_impl_err};
use datafusion::error::Result;
use datafusion::logical_expr::binary::comparison_coercion;
use datafusion::logical_expr::utils::{split_binary, split_conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    Aggregate, Distinct, Expr, ExprSchemable, FetchType, Join, JoinType, Limit, LogicalPlan, Operator,
    SkipType, Union, Window, binary_expr, lit, when,
};
use graphcube_catalog::rewrite::bare;
use itertools::Itertools;

use super::pulled::Pulled;
use crate::sql::faults::plans::rules::{Names, columns, filter, mentions, project};

/// The aggregate functions that give 0 for no rows. All others give NULL.
const COUNTS: [&str; 3] = ["count", "approx_distinct", "regr_count"];

/// The rows that a subquery is evaluated for.
pub struct Outer<'a> {
    plan: &'a LogicalPlan,
    /// The columns that the subquery uses. Its references to queries further out are constants here.
    used: Vec<Expr>,
    names: &'a Names,
}

/// `expr`, which is over `schema`, with these `values` for the columns.
pub fn substitute(expr: Expr, schema: &DFSchema, values: &[Expr]) -> Result<Expr> {
    let replace = |expr: Expr| match expr.try_as_col() {
        Some(column) => Ok(Transformed::yes(values[schema.index_of_column(column)?].clone())),
        None => Ok(Transformed::no(expr)),
    };
    expr.transform_up(replace).data()
}

pub fn join_conditions(join: &Join) -> Vec<Expr> {
    let equals = match join.null_equality {
        NullEquality::NullEqualsNull => Operator::IsNotDistinctFrom,
        NullEquality::NullEqualsNothing => Operator::Eq,
    };
    join.on
        .iter()
        .map(|(a, b)| binary_expr(a.clone(), equals, b.clone()))
        .chain(join.filter.clone())
        .collect()
}

impl<'a> Outer<'a> {
    pub fn new(plan: &'a LogicalPlan, subquery: &LogicalPlan, names: &'a Names) -> Self {
        let mut outer = Self { plan, used: Vec::new(), names };
        outer.used =
            subquery.all_out_ref_exprs().iter().filter_map(|expr| outer.column(expr)).unique().collect();
        outer
    }

    /// The column of the outer rows that `expr` refers to, if it does.
    fn column(&self, expr: &Expr) -> Option<Expr> {
        let Expr::OuterReferenceColumn(_, column) = expr else { return None };
        let position = self.plan.schema().maybe_index_of_column(column)?;
        Some(Expr::Column(self.plan.schema().qualified_field(position).into()))
    }

    fn is_used_in(&self, plan: &LogicalPlan) -> Result<bool> {
        plan.exists(|node| mentions(node, |expr| self.column(expr).is_some()))
    }

    /// Expressions of a node whose input has this `schema`, in terms of the `outputs` of that input.
    fn resolve(&self, exprs: &[Expr], schema: &DFSchema, outputs: &[Expr]) -> Result<Vec<Expr>> {
        let outward = |expr: Expr| Ok(self.column(&expr).map_or(Transformed::no(expr), Transformed::yes));
        exprs
            .iter()
            .map(|expr| substitute(bare(expr).clone(), schema, outputs)?.transform_up(outward).data())
            .collect()
    }

    pub fn pull(&self, plan: &LogicalPlan) -> Result<Pulled> {
        // The input, with the node's expressions for outputs.
        let over = |input: &LogicalPlan, exprs: &[Expr]| -> Result<(Pulled, Vec<Expr>)> {
            let pulled = self.pull(input)?;
            let exprs = self.resolve(exprs, input.schema(), &pulled.outputs)?;
            Ok((pulled, exprs))
        };
        match plan {
            LogicalPlan::Subquery(lateral) => self.pull(&lateral.subquery),
            LogicalPlan::SubqueryAlias(alias) => self.pull(&alias.input),
            _ if !self.is_used_in(plan)? => Pulled::of(plan.clone(), self.names),
            LogicalPlan::Filter(node) => {
                // What needs no outer row stays right above its input, where joins are recognized by it.
                let uses_outer =
                    |test: &Expr| test.exists(|part| Ok(self.column(part).is_some())).is_ok_and(|uses| uses);
                let (correlated, own): (Vec<_>, Vec<_>) =
                    split_conjunction_owned(node.predicate.clone()).into_iter().partition(uses_outer);
                let (pulled, tests) = match self.is_used_in(&node.input)? {
                    true => over(&node.input, &[own, correlated].concat())?,
                    false => over(&filter((*node.input).clone(), own)?, &correlated)?,
                };
                pulled.filter(tests)
            }
            LogicalPlan::Projection(projection) => {
                let (mut pulled, mut outputs) = over(&projection.input, &projection.expr)?;
                for output in &mut outputs {
                    if pulled.having.is_none() && pulled.is_inner(output) && output.try_as_col().is_none() {
                        *output = pulled.compute(output.clone(), self.names)?;
                    }
                }
                Ok(Pulled { outputs, ..pulled })
            }
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => {
                let (pulled, keys) =
                    over(&sort.input, &sort.expr.iter().map(|key| key.expr.clone()).collect_vec())?;
                let order = sort.expr.iter().zip(keys).map(|(key, expr)| key.with_expr(expr)).collect();
                Ok(Pulled { order, ..pulled })
            }
            LogicalPlan::Aggregate(Aggregate { input, group_expr, aggr_expr, .. }) => {
                if matches!(group_expr[..], [Expr::GroupingSet(_)]) {
                    return not_impl_err!("ROLLUP, CUBE or GROUPING SETS in a correlated subquery");
                }
                if aggr_expr.iter().any(|call| call.contains_outer() && !call.any_column_refs()) {
                    return not_impl_err!("an aggregate of the outer query's columns within a subquery");
                }
                let (pulled, mut groups) = over(input, &[&group_expr[..], aggr_expr].concat())?;
                let calls = groups.split_off(group_expr.len());
                self.aggregate(pulled, groups, calls)
            }
            LogicalPlan::Distinct(Distinct::All(input)) => {
                let pulled = self.pull(input)?;
                let groups = pulled.outputs.clone();
                self.aggregate(pulled, groups, Vec::new())
            }
            LogicalPlan::Window(window) => {
                let (mut pulled, calls) = over(&window.input, &window.window_expr)?;
                pulled.outputs.extend(calls);
                self.window(pulled, window.input.schema().fields().len())
            }
            LogicalPlan::Limit(limit) => self.limit(limit),
            LogicalPlan::Join(join) => self.join(join),
            LogicalPlan::Union(union) => self.union(union),
            LogicalPlan::Distinct(Distinct::On(_)) => not_impl_err!("DISTINCT ON in a correlated subquery"),
            LogicalPlan::Unnest(_) => not_impl_err!("unnest in a correlated subquery"),
            _ => not_impl_err!("a column of the outer query in VALUES or in a recursive query"),
        }
    }

    pub fn aggregate(&self, pulled: Pulled, groups: Vec<Expr>, calls: Vec<Expr>) -> Result<Pulled> {
        let (count, outputs) = (groups.len(), [groups, calls].concat());
        let (pulled, keys) = self.partitioned(Pulled { outputs, order: Vec::new(), ..pulled })?;
        let (mut named, mut outputs): (Vec<_>, Vec<_>) =
            pulled.outputs.iter().map(|expr| self.names.give(expr.clone())).unzip();
        let calls = named.split_off(count);
        let rows =
            LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(pulled.rows), [keys, named].concat(), calls)?);
        for (output, call) in outputs.iter_mut().zip(&pulled.outputs) {
            if count == 0
                && matches!(call, Expr::AggregateFunction(call) if COUNTS.contains(&call.func.name()))
            {
                let zero = lit(ScalarValue::new_zero(&output.get_type(rows.schema())?)?);
                *output = when(output.clone().is_null(), zero).otherwise(output.clone())?;
            }
        }
        Ok(Pulled { having: (count == 0).then(Vec::new), ..Pulled::new(rows, pulled.conditions, outputs) })
    }

    /// The outputs after the first `kept` are calls of window functions.
    fn window(&self, pulled: Pulled, kept: usize) -> Result<Pulled> {
        let (mut pulled, keys) = self.partitioned(pulled)?;
        let mut calls = Vec::new();
        for output in &mut pulled.outputs[kept..] {
            if let Expr::WindowFunction(call) = output {
                call.params.partition_by.extend(keys.clone());
            }
            let (named, column) = self.names.give(output.clone());
            calls.push(named);
            *output = column;
        }
        Ok(Pulled { rows: LogicalPlan::Window(Window::try_new(calls, Arc::new(pulled.rows))?), ..pulled })
    }

    fn limit(&self, limit: &Limit) -> Result<Pulled> {
        let (SkipType::Literal(skip), FetchType::Literal(fetch)) =
            (limit.get_skip_type()?, limit.get_fetch_type()?)
        else {
            return not_impl_err!("a LIMIT or OFFSET other than a number in a correlated subquery");
        };
        let (pulled, keys) = self.partitioned(self.pull(&limit.input)?)?;
        let (rows, number) = self.names.number_rows(pulled.rows, keys, pulled.order.clone())?;
        let last = fetch.map(|fetch| number.clone().lt_eq(lit(skip.saturating_add(fetch) as u64)));
        Pulled { rows, ..pulled }.filter(last.into_iter().chain([number.gt(lit(skip as u64))]).collect())
    }

    fn join(&self, join: &Join) -> Result<Pulled> {
        let (first, second, kind) = match join.join_type {
            JoinType::Full => return not_impl_err!("a column of the outer query within a FULL JOIN"),
            JoinType::Right | JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark => {
                (&join.right, &join.left, join.join_type.swap())
            }
            kind => (&join.left, &join.right, kind),
        };
        let (mut left, right) = (self.pull(first)?, self.pull(second)?);
        let conditions = join_conditions(join);
        let mut pairs = Vec::new();
        // The right side is joined to the rows of the left, so those must hold whatever it needs of the outer row.
        let needs_outer = conditions.iter().any(Expr::contains_outer)
            || !left.outputs.iter().all(|value| left.is_inner(value));
        if needs_outer || left.having.is_some() || self.is_used_in(second)? {
            (left, pairs) = self.with_domain(left)?;
        }
        let values = [&left.outputs[..], &right.outputs].concat();
        let mut conditions = self.resolve(&conditions, &first.schema().join(second.schema())?, &values)?;
        if join.null_aware {
            conditions = conditions.into_iter().map(Expr::is_not_false).collect();
        }
        let (rows, added) = right.filter(conditions)?.rename(&pairs)?.join(left.rows, kind, self.names)?;
        let outputs =
            if join.join_type == JoinType::Right { [added, left.outputs] } else { [left.outputs, added] };
        Ok(Pulled::new(rows, left.conditions, outputs.concat()))
    }

    fn union(&self, union: &Union) -> Result<Pulled> {
        let mut arms = Vec::new();
        for input in &union.inputs {
            let (arm, pairs) = self.with_domain(self.pull(input)?)?;
            let values = pairs.into_iter().map(|(_, inner)| inner).chain(arm.outputs);
            arms.push(Arc::new(project(arm.rows, values.map(|value| self.names.give(value).0).collect())?));
        }
        let rows = LogicalPlan::Union(Union::try_new_with_loose_types(arms)?);
        let mut domain = columns(rows.schema());
        let outputs = domain.split_off(self.used.len());
        Ok(Pulled::new(rows, self.used.iter().cloned().zip(domain).map(same_value).collect(), outputs))
    }

    /// The same subquery with outputs and an order that need no outer row, and with the columns by which its rows
    /// fall into parts, one for each outer row.
    fn partitioned(&self, mut pulled: Pulled) -> Result<(Pulled, Vec<Expr>)> {
        let passes = |condition: &Expr| pulled.is_outer(condition) || pulled.as_key(condition).is_some();
        let mut values = pulled.outputs.iter().chain(pulled.order.iter().map(|key| &key.expr));
        if pulled.having.is_some()
            || !pulled.conditions.iter().all(passes)
            || !values.all(|value| pulled.is_inner(value))
        {
            let (pulled, pairs) = self.with_domain(pulled)?;
            return Ok((pulled, pairs.into_iter().map(|(_, inner)| inner).collect()));
        }
        let mut keys = Vec::new();
        for condition in std::mem::take(&mut pulled.conditions) {
            let Some((inner, op, outer)) = pulled.as_key(&condition) else {
                pulled.conditions.push(condition);
                continue;
            };
            // '1' and '01' are one part if they are compared with a number.
            let schema = pulled.rows.schema();
            let key =
                match comparison_coercion(&inner.get_type(schema)?, &outer.get_type(self.plan.schema())?) {
                    Some(common) => inner.clone().cast_to(&common, schema)?,
                    None => inner.clone(),
                };
            let key = pulled.compute(key, self.names)?;
            pulled.conditions.push(binary_expr(key.clone(), op, outer.clone()));
            keys.push(key);
        }
        Ok((pulled, keys))
    }

    /// The same subquery joined to the domain, and each outer column with the column of the domain that equals it.
    fn with_domain(&self, pulled: Pulled) -> Result<(Pulled, Vec<(Expr, Expr)>)> {
        let (named, inner): (Vec<_>, Vec<_>) =
            self.used.iter().map(|column| self.names.give(column.clone())).unzip();
        let domain = LogicalPlan::Aggregate(Aggregate::try_new(
            Arc::new(repeatable(self.plan.clone())?),
            named,
            Vec::new(),
        )?);
        let pairs = self.used.iter().cloned().zip(inner).collect_vec();
        let pulled = pulled.rename(&pairs)?;
        let (mut joins, mut outputs) = (Vec::new(), Vec::new());
        for conditions in alternatives(&pulled) {
            let (join, values) =
                Pulled { conditions, ..pulled.clone() }.join(domain.clone(), JoinType::Inner, self.names)?;
            joins.push(Arc::new(join));
            outputs = values;
        }
        let rows = match joins.len() {
            1 => Arc::unwrap_or_clone(joins.remove(0)),
            _ => LogicalPlan::Union(Union::try_new_with_loose_types(joins)?),
        };
        let conditions = pairs.iter().cloned().map(same_value).collect();
        Ok((Pulled { order: pulled.order, ..Pulled::new(rows, conditions, outputs) }, pairs))
    }
}

fn same_value((outer, inner): (Expr, Expr)) -> Expr {
    binary_expr(inner, Operator::IsNotDistinctFrom, outer)
}

/// Lists of conditions that no pair of rows meets twice. `caller = p.id OR callee = p.id` would compare all pairs,
/// so it becomes two hash joins: on `caller`, and on `callee` where `caller` differs.
fn alternatives(pulled: &Pulled) -> Vec<Vec<Expr>> {
    let has_key =
        |condition: &Expr| split_conjunction(condition).into_iter().any(|part| pulled.as_key(part).is_some());
    let choices = |condition| split_binary(condition, Operator::Or);
    let splits = |condition: &Expr| {
        let choices = split_binary(condition, Operator::Or);
        choices.len() <= 4 && choices.into_iter().all(has_key)
    };
    let all = &pulled.conditions;
    match all.iter().position(splits) {
        Some(position) if pulled.having.is_none() && !all.iter().any(has_key) => {
            let mut common = [&all[..position], &all[position + 1..]].concat();
            let alternative = |choice: &Expr| {
                let conditions = [&common[..], std::slice::from_ref(choice)].concat();
                common.push(choice.clone().is_not_true());
                conditions
            };
            choices(&all[position]).into_iter().map(alternative).collect()
        }
        _ => vec![all.clone()],
    }
}

/// The domain is computed apart from the outer rows, and must hold all of their values. So it takes no limit or
/// random sample of them, which might pick other rows the second time.
fn repeatable(plan: LogicalPlan) -> Result<LogicalPlan> {
    let widen = |input| repeatable(input).map(Transformed::yes);
    match plan {
        LogicalPlan::Limit(limit) => repeatable(Arc::unwrap_or_clone(limit.input)),
        LogicalPlan::Sort(sort) => repeatable(Arc::unwrap_or_clone(sort.input)),
        LogicalPlan::Filter(filter) if filter.predicate.is_volatile() => {
            repeatable(Arc::unwrap_or_clone(filter.input))
        }
        _ if mentions(&plan, Expr::is_volatile_node)? => {
            not_impl_err!(
                "this correlated subquery over rows that are computed with a function such as random()"
            )
        }
        LogicalPlan::Filter(_)
        | LogicalPlan::Projection(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Union(_)
        | LogicalPlan::Join(Join { join_type: JoinType::Inner, .. }) => plan.map_children(widen).data(),
        _ => Ok(plan),
    }
}
