//! Keeps the order of a sorted subquery for whatever can see it.
//!
//! DataFusion drops the sort of `SELECT * FROM (SELECT … ORDER BY age) LIMIT 1`, and returns any row. Our sessions
//! turn that off. Here the sort is dropped only beneath a node that forgets the order anyway, such as a join or a
//! `sum`, where it would keep the query from views. A call that does depend on it, such as `array_agg(name)` or
//! `row_number() OVER ()`, gets the sort's keys as its own `ORDER BY`.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{
    Distinct, Expr, LogicalPlan, SortExpr, WindowFrameUnits, WindowFunctionDefinition,
};
use graphcube_catalog::rewrite::bare;

use super::rules::{Names, Rewritten, map_named, mentions, narrow, project, with_inputs};

const ORDERED_AGGREGATES: [&str; 5] = ["array_agg", "string_agg", "first_value", "last_value", "nth_value"];
/// With no `ORDER BY` of their own, all rows tie in these.
const RANKS: [&str; 4] = ["rank", "dense_rank", "percent_rank", "cume_dist"];

pub fn pass_on_or_drop(plan: LogicalPlan) -> Rewritten {
    match &plan {
        LogicalPlan::Aggregate(aggregate) if mentions(&plan, sees_order)? => {
            let input = aggregate.input.clone();
            pass_on(plan, &input, sees_order)
        }
        // The calls of one window node share their order, so all of them get it or none.
        LogicalPlan::Window(window)
            if mentions(&plan, sees_order)? && window.window_expr.iter().map(bare).all(takes_any_order) =>
        {
            let input = window.input.clone();
            pass_on(plan, &input, takes_any_order)
        }
        LogicalPlan::Aggregate(_)
        | LogicalPlan::Join(_)
        | LogicalPlan::Union(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Distinct(Distinct::All(_)) => plan.map_children(unsorted),
        _ => Ok(Transformed::no(plan)),
    }
}

fn sees_order(call: &Expr) -> bool {
    match call {
        Expr::AggregateFunction(call) => {
            ORDERED_AGGREGATES.contains(&call.func.name())
                && call.params.order_by.is_empty()
                && !call.params.distinct
        }
        Expr::WindowFunction(call) => {
            let frame = &call.params.window_frame;
            matches!(call.fun, WindowFunctionDefinition::WindowUDF(_))
                || ORDERED_AGGREGATES.contains(&call.fun.name())
                || !(frame.start_bound.is_unbounded() && frame.end_bound.is_unbounded())
        }
        _ => false,
    }
}

fn takes_any_order(call: &Expr) -> bool {
    matches!(call, Expr::WindowFunction(call) if call.params.order_by.is_empty()
        && call.params.window_frame.units == WindowFrameUnits::Rows
        && !RANKS.contains(&call.fun.name()))
}

/// Gives the order of `input`, if it has one, to the `chosen` calls of `plan`.
fn pass_on(plan: LogicalPlan, input: &LogicalPlan, chosen: fn(&Expr) -> bool) -> Rewritten {
    let Some((input, keys)) = with_keys(input, &Names::default())? else { return Ok(Transformed::no(plan)) };
    let schema = plan.schema().clone();
    let order = |mut call: Expr| {
        let is_chosen = chosen(&call);
        match &mut call {
            Expr::AggregateFunction(call) if is_chosen => call.params.order_by = keys.clone(),
            Expr::WindowFunction(call) if is_chosen => call.params.order_by = keys.clone(),
            _ => {}
        }
        Ok(Transformed::new_transformed(call, is_chosen))
    };
    let plan = map_named(plan, |expr| expr.transform_up(order))?.data;
    narrow(with_inputs(plan, vec![unsorted(input)?.data])?, &schema).map(Transformed::yes)
}

/// If the rows of `plan` are sorted: the plan with any further columns that the keys need, and those keys.
fn with_keys(plan: &LogicalPlan, names: &Names) -> Result<Option<(LogicalPlan, Vec<SortExpr>)>> {
    let input = match plan {
        LogicalPlan::Sort(sort) => return Ok(Some((plan.clone(), sort.expr.clone()))),
        LogicalPlan::Projection(projection) => &projection.input,
        LogicalPlan::SubqueryAlias(alias) => &alias.input,
        LogicalPlan::Filter(filter) => &filter.input,
        LogicalPlan::Limit(limit) => &limit.input,
        _ => return Ok(None),
    };
    let Some((input, mut keys)) = with_keys(input, names)? else { return Ok(None) };
    if let LogicalPlan::Projection(projection) = plan {
        let mut exprs = projection.expr.clone();
        for key in &mut keys {
            let (named, column) = names.give(key.expr.clone());
            exprs.push(named);
            key.expr = column;
        }
        return Ok(Some((project(input, exprs)?, keys)));
    }
    let below = Arc::clone(input.schema());
    let plan = with_inputs(plan.clone(), vec![input])?;
    // An alias renames the columns, but keeps their positions.
    let rename = |expr: Expr| match expr.try_as_col() {
        Some(column) => {
            let field = plan.schema().qualified_field(below.index_of_column(column)?);
            Ok(Transformed::yes(Expr::Column(field.into())))
        }
        None => Ok(Transformed::no(expr)),
    };
    for key in &mut keys {
        key.expr = key.expr.clone().transform_up(rename).data()?;
    }
    Ok(Some((plan, keys)))
}

/// Without the sort that decides only the order of its rows.
fn unsorted(plan: LogicalPlan) -> Rewritten {
    match plan {
        LogicalPlan::Sort(sort) if sort.fetch.is_none() => {
            Ok(Transformed::yes(Arc::unwrap_or_clone(sort.input)))
        }
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Filter(_) => {
            plan.map_children(unsorted)
        }
        _ => Ok(Transformed::no(plan)),
    }
}
