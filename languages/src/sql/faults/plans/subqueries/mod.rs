//! Turns subqueries into joins, in place of DataFusion's four rules for that.
//!
//! Those forget that `3 NOT IN (1, NULL)` is NULL and that `count(*)` of no rows is a row, and they refuse many
//! subqueries, such as an `EXISTS` among the columns. Here [`pull`] brings any subquery into the form of [`Pulled`]
//! rows with the conditions on which they belong to an outer row. What is left is to choose the join:
//!
//! | Subquery | Join |
//! |---|---|
//! | `EXISTS` or `IN`, as a whole condition of a filter | semi-join, or anti-join |
//! | `EXISTS` elsewhere | mark join, which adds a Boolean column |
//! | `IN`, `ANY` or `ALL` elsewhere | mark joins for "some row matches" and for "some comparison is NULL" |
//! | a single value | left join to an aggregate |
//! | `LATERAL` | the join that was written |
//!
//! Correlated subqueries are joined before routing, so that their aggregates may use views. The others are joined
//! after it, since the router takes them for constants.
//!
//! Upstream: apache/datafusion issues 8241, 25336, 25340, 25347 and 25474.

mod only;
mod pull;
mod pulled;

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, NullEquality, ScalarValue, not_impl_err, plan_err};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::functions_aggregate::expr_fn::{count, first_value};
use datafusion::logical_expr::expr::{Exists, InSubquery, SetComparison, SetQuantifier};
use datafusion::logical_expr::utils::{can_hash, conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    Expr, ExprSchemable, Filter, Join, JoinConstraint, JoinType, LogicalPlan, Operator, Subquery,
    binary_expr, lit,
};
use datafusion::optimizer::OptimizerConfig;
use graphcube_error::Error;
pub use only::ONLY;
use pull::{Outer, join_conditions};

use super::rules::{Names, Rewritten, columns, filter, map_named, mentions, narrow, project, with_inputs};

/// A subquery may be planned three times over, so nested ones multiply.
const MOST_NODES: usize = 20_000;

pub fn join_correlated(plan: LogicalPlan) -> Rewritten {
    // Before the optimizer, DataFusion checks that these nodes have no subquery but single values.
    let takes_none = matches!(plan, LogicalPlan::Sort(_) | LogicalPlan::Distinct(_));
    let is_chosen = |expr: &Expr| {
        let is_refused = takes_none && !matches!(expr, Expr::ScalarSubquery(_));
        subquery_of(expr).is_some_and(|query| is_refused || !query.subquery.all_out_ref_exprs().is_empty())
    };
    match plan {
        LogicalPlan::Join(join) if is_lateral(&join.right) => join_lateral(&join).map(Transformed::yes),
        _ => join_chosen(plan, &is_chosen)?.transform_data(only::allow_no_row),
    }
}

pub fn join_uncorrelated(plan: LogicalPlan, config: &dyn OptimizerConfig) -> Rewritten {
    // Within one process, DataFusion computes a single value once and uses it like a constant.
    let as_constants = config.options().optimizer.enable_physical_uncorrelated_scalar_subquery;
    plan.transform_up_with_subqueries(|node| {
        if node.contains_outer_reference()
            && let Some(Expr::OuterReferenceColumn(_, column)) = node.all_out_ref_exprs().first()
        {
            return plan_err!(
                "a subquery uses `{}`, which is not among the columns of GROUP BY",
                column.name
            );
        }
        // It cannot tell that rows are sorted by such a value, as a window needs.
        let as_constants = as_constants && !matches!(node, LogicalPlan::Window(_));
        let is_chosen = |expr: &Expr| match expr {
            Expr::ScalarSubquery(_) => !as_constants,
            other => subquery_of(other).is_some(),
        };
        join_chosen(node, &is_chosen)
    })
}

fn subquery_of(expr: &Expr) -> Option<&Subquery> {
    match expr {
        Expr::ScalarSubquery(subquery)
        | Expr::Exists(Exists { subquery, .. })
        | Expr::InSubquery(InSubquery { subquery, .. })
        | Expr::SetComparison(SetComparison { subquery, .. }) => Some(subquery),
        _ => None,
    }
}

fn is_lateral(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::SubqueryAlias(alias) => is_lateral(&alias.input),
        other => matches!(other, LogicalPlan::Subquery(_)),
    }
}

fn join_lateral(join: &Join) -> Result<LogicalPlan> {
    let names = Names::default();
    let right = Outer::new(&join.left, &join.right, &names).pull(&join.right)?;
    let values = [columns(join.left.schema()), right.outputs.clone()].concat();
    let both = join.left.schema().join(join.right.schema())?;
    let resolve = |condition: Expr| pull::substitute(condition, &both, &values);
    let conditions = join_conditions(join).into_iter().map(resolve).collect::<Result<_>>()?;
    let (plan, outputs) = right.filter(conditions)?.join((*join.left).clone(), join.join_type, &names)?;
    let named = columns(join.left.schema()).into_iter().chain(outputs).zip(join.schema.iter());
    let named = named.map(|(value, (table, field))| value.alias_qualified(table.cloned(), field.name()));
    project(plan, named.collect())
}

/// Replaces the `chosen` subqueries in the expressions of one node.
fn join_chosen(plan: LogicalPlan, chosen: &dyn Fn(&Expr) -> bool) -> Rewritten {
    if !mentions(&plan, chosen)? {
        return Ok(Transformed::no(plan));
    }
    let (schema, names, readings) = (plan.schema().clone(), Names::default(), recursive_readings(&plan)?);
    let plan = match plan {
        LogicalPlan::Filter(Filter { predicate, input, .. }) => {
            in_filter(Arc::unwrap_or_clone(input), predicate, chosen, &names)?
        }
        LogicalPlan::Join(mut join) if join.join_type == JoinType::Inner && join.on.is_empty() => {
            let conditions = join.filter.take().into_iter().flat_map(split_conjunction_owned);
            let (with, without): (Vec<_>, Vec<_>) =
                conditions.partition(|condition| holds(condition, chosen));
            join.filter = conjunction(without);
            return join_chosen(filter(LogicalPlan::Join(join), with)?, chosen);
        }
        other => {
            let originals: Vec<_> = other.inputs().into_iter().cloned().collect();
            let mut inputs = originals.clone();
            let mut replace = |expr: Expr| {
                if !chosen(&expr) {
                    return Ok(Transformed::no(expr));
                }
                let side = side_of(&expr, &inputs)?;
                as_value(expr, &originals[side], &mut inputs[side], &names).map(Transformed::yes)
            };
            let plan = map_named(other, |expr| expr.transform_up(&mut replace))?.data;
            with_inputs(plan, inputs)?
        }
    };
    let mut nodes = 0..MOST_NODES;
    if plan.exists(|_| Ok(nodes.next().is_none()))? {
        return Err(Error::Limit(
            "the query has too many subqueries within each other; simplify it".to_owned(),
        )
        .into());
    }
    if recursive_readings(&plan)? > readings {
        return not_impl_err!("this subquery in the recursive part of a WITH; write it as a join");
    }
    narrow(plan, &schema).map(Transformed::yes)
}

/// How often `plan` reads the last rows of a recursive query around it. They can be read only once, and not by a
/// subquery.
fn recursive_readings(plan: &LogicalPlan) -> Result<usize> {
    let mut readings = 0;
    plan.apply(|node| {
        match node {
            LogicalPlan::RecursiveQuery(_) => return Ok(TreeNodeRecursion::Jump),
            LogicalPlan::TableScan(scan) => {
                readings += usize::from(
                    source_as_provider(&scan.source).is_ok_and(|table| table.is::<CteWorkTable>()),
                );
            }
            _ => {}
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(readings)
}

fn holds(expr: &Expr, chosen: &dyn Fn(&Expr) -> bool) -> bool {
    expr.exists(|part| Ok(chosen(part))).is_ok_and(|found| found)
}

/// The one input of a node whose columns a subquery uses.
fn side_of(expr: &Expr, inputs: &[LogicalPlan]) -> Result<usize> {
    let mut used: Vec<Column> = expr.column_refs().into_iter().cloned().collect();
    for reference in subquery_of(expr).iter().flat_map(|query| query.subquery.all_out_ref_exprs()) {
        if let Expr::OuterReferenceColumn(_, column) = reference {
            used.push(column);
        }
    }
    let is_used = |input: &LogicalPlan| used.iter().any(|column| input.schema().has_column(column));
    match inputs {
        [_] => Ok(0),
        [_, right] if !is_used(right) => Ok(0),
        [left, _] if !is_used(left) => Ok(1),
        [_, _] => not_impl_err!("a subquery that uses both sides of an outer join, in its condition"),
        _ => not_impl_err!("this subquery in VALUES; write it in a SELECT"),
    }
}

fn in_filter(
    input: LogicalPlan,
    predicate: Expr,
    chosen: &dyn Fn(&Expr) -> bool,
    names: &Names,
) -> Result<LogicalPlan> {
    let (with, without): (Vec<_>, Vec<_>) =
        split_conjunction_owned(predicate).into_iter().partition(|condition| holds(condition, chosen));
    let original = filter(input, without)?;
    let (mut plan, mut rest) = (original.clone(), Vec::new());
    for condition in with {
        let condition = match condition {
            Expr::Not(inner) => match *inner {
                Expr::Exists(exists) => Expr::Exists(Exists { negated: !exists.negated, ..exists }),
                Expr::InSubquery(within) => {
                    Expr::InSubquery(InSubquery { negated: !within.negated, ..within })
                }
                other => !other,
            },
            other => other,
        };
        if let Some(kept) = keep_matches(&condition, &original, &plan, chosen, names)? {
            plan = kept;
            continue;
        }
        let replace = |expr: Expr| match chosen(&expr) {
            true => as_value(expr, &original, &mut plan, names).map(Transformed::yes),
            false => Ok(Transformed::no(expr)),
        };
        rest.push(condition.transform_up(replace).data()?);
    }
    filter(plan, rest)
}

/// The rows of `plan` that pass `condition`, if one semi-join or anti-join finds them.
fn keep_matches(
    condition: &Expr,
    original: &LogicalPlan,
    plan: &LogicalPlan,
    chosen: &dyn Fn(&Expr) -> bool,
    names: &Names,
) -> Result<Option<LogicalPlan>> {
    let (rows, kind) = match condition {
        Expr::Exists(Exists { subquery, negated }) => {
            let rows =
                Outer::new(original, &subquery.subquery, names).pull(without_limit(&subquery.subquery))?;
            (rows, if *negated { JoinType::LeftAnti } else { JoinType::LeftSemi })
        }
        Expr::InSubquery(InSubquery { expr, subquery, negated }) if !holds(expr, chosen) => {
            let rows = Outer::new(original, &subquery.subquery, names).pull(&subquery.subquery)?;
            let (value, item) = ((**expr).clone(), rows.outputs[0].clone());
            if !negated {
                (rows.filter(vec![value.eq(item)])?, JoinType::LeftSemi)
            } else if subquery.subquery.all_out_ref_exprs().is_empty()
                && value.any_column_refs()
                && can_hash(&value.get_type(plan.schema())?)
            {
                // This is the one case that DataFusion's anti-join for `NOT IN` gets right.
                let minds_nulls = value.nullable(plan.schema())? || item.nullable(rows.rows.schema())?;
                let (left, right, on) = (Arc::new(plan.clone()), Arc::new(rows.rows), vec![(value, item)]);
                let (kind, nulls) = (JoinType::LeftAnti, NullEquality::NullEqualsNothing);
                let join =
                    Join::try_new(left, right, on, None, kind, JoinConstraint::On, nulls, minds_nulls)?;
                return Ok(Some(LogicalPlan::Join(join)));
            } else {
                return Ok(None);
            }
        }
        _ => return Ok(None),
    };
    Ok(Some(rows.join(plan.clone(), kind, names)?.0))
}

/// `LIMIT 1` does not change whether a row exists.
fn without_limit(plan: &LogicalPlan) -> &LogicalPlan {
    match plan {
        LogicalPlan::Limit(limit) if limit.skip.is_none() && limit.fetch.as_deref() == Some(&lit(1i64)) => {
            &limit.input
        }
        other => other,
    }
}

/// Joins a subquery to `plan`, which has the rows of `original` or fewer, and gives its value over the new `plan`.
fn as_value(expr: Expr, original: &LogicalPlan, plan: &mut LogicalPlan, names: &Names) -> Result<Expr> {
    let Some(Subquery { subquery, .. }) = subquery_of(&expr).cloned() else { return Ok(expr) };
    let outer = Outer::new(original, &subquery, names);
    let mut join = |rows: pulled::Pulled, kind| -> Result<Expr> {
        let (joined, mut values) = rows.join(std::mem::take(plan), kind, names)?;
        *plan = joined;
        Ok(values.swap_remove(0))
    };
    // Each of the others is `value op ANY (…)`, or its negation.
    let (value, op, negated) = match expr {
        Expr::Exists(Exists { negated, .. }) => {
            let found = join(outer.pull(without_limit(&subquery))?, JoinType::LeftMark)?;
            return Ok(if negated { !found } else { found });
        }
        Expr::InSubquery(InSubquery { expr, negated, .. }) => (*expr, Operator::Eq, negated),
        Expr::SetComparison(SetComparison { expr, op, quantifier, .. }) => match (quantifier, op.negate()) {
            (SetQuantifier::Any, _) => (*expr, op, false),
            (SetQuantifier::All, Some(opposite)) => (*expr, opposite, true),
            (SetQuantifier::All, None) => return not_impl_err!("`{op} ALL` with a subquery"),
        },
        _ => {
            let mut rows = outer.pull(&subquery)?;
            if rows.having.is_none() {
                let calls = vec![first_value(rows.outputs[0].clone(), Vec::new()), count(lit(1i64))];
                rows = outer.aggregate(rows, Vec::new(), calls)?;
                rows.outputs = vec![ONLY.call(rows.outputs)];
            }
            return join(rows, JoinType::Left);
        }
    };
    let mut some_item = |test: &dyn Fn(Expr) -> Vec<Expr>| {
        let rows = outer.pull(&subquery)?;
        let conditions = test(rows.outputs[0].clone());
        join(rows.filter(conditions)?, JoinType::LeftMark)
    };
    let matches = some_item(&|item| vec![binary_expr(value.clone(), op, item)])?;
    let unknown =
        some_item(&|item| vec![item.is_null()])?.or(value.is_null().and(some_item(&|_| Vec::new())?));
    let any = matches.or(unknown.and(lit(ScalarValue::Boolean(None))));
    Ok(if negated { !any } else { any })
}
