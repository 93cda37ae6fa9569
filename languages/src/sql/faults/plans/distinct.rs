//! Makes every aggregate function respect `DISTINCT`, and keeps `SELECT DISTINCT` from being dropped.
//!
//! `corr(DISTINCT a, b)` and others of DataFusion's functions ignore the word. Such a call is made to see only the
//! first row of each `(a, b)` in its group: the rows are numbered, and it gets `FILTER (WHERE number = 1)`.

use datafusion::common::not_impl_err;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Aggregate, Distinct, Expr, LogicalPlan, lit};
use datafusion::optimizer::replace_distinct_aggregate::ReplaceDistinctWithAggregate;
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};
use graphcube_catalog::rewrite::bare;
use itertools::Itertools;

use super::rules::{Names, Rewritten, columns, map_named, mentions, project, with_inputs};
use super::zeros::drop_sign;

/// These leave out repeats themselves.
const DEDUPLICATING: [&str; 10] = [
    "array_agg",
    "avg",
    "bit_xor",
    "count",
    "median",
    "percentile_cont",
    "string_agg",
    "sum",
    "var",
    "var_pop",
];
/// Repeats make no difference to these.
const INDIFFERENT: [&str; 10] = [
    "any_value",
    "approx_distinct",
    "bit_and",
    "bit_or",
    "bool_and",
    "bool_or",
    "first_value",
    "last_value",
    "max",
    "min",
];

fn respects_distinct(name: &str, args: &[Expr]) -> bool {
    (DEDUPLICATING.contains(&name) || INDIFFERENT.contains(&name)) && (name != "count" || args.len() == 1)
}

pub fn plan(plan: LogicalPlan, config: &dyn OptimizerConfig) -> Rewritten {
    let is_distinct = |expr: &Expr| matches!(expr, Expr::AggregateFunction(call) if call.params.distinct);
    match &plan {
        // DataFusion's rule would trust the input's keys; see `unique_keys`.
        LogicalPlan::Distinct(Distinct::All(input)) if !input.schema().fields().is_empty() => {
            let groups = Aggregate::try_new(input.clone(), columns(input.schema()), Vec::new())?;
            Ok(Transformed::yes(LogicalPlan::Aggregate(groups)))
        }
        // `first_value` panics on a key that is repeated.
        LogicalPlan::Distinct(Distinct::On(on)) => {
            let mut on = on.clone();
            on.sort_expr =
                on.sort_expr.map(|keys| keys.into_iter().unique_by(|key| bare(&key.expr).clone()).collect());
            ReplaceDistinctWithAggregate::new().rewrite(LogicalPlan::Distinct(Distinct::On(on)), config)
        }
        LogicalPlan::Distinct(_) => ReplaceDistinctWithAggregate::new().rewrite(plan, config),
        LogicalPlan::Aggregate(aggregate) if mentions(&plan, is_distinct)? => {
            with_first_rows(aggregate.clone())
        }
        LogicalPlan::Window(window) => {
            for call in &window.window_expr {
                if let Expr::WindowFunction(call) = bare(call)
                    && call.params.distinct
                    && !respects_distinct(call.fun.name(), &call.params.args)
                {
                    return not_impl_err!("DISTINCT in the window function `{}`", call.fun.name());
                }
            }
            Ok(Transformed::no(plan))
        }
        _ => Ok(Transformed::no(plan)),
    }
}

fn with_first_rows(aggregate: Aggregate) -> Rewritten {
    let (names, mut input) = (Names::default(), (*aggregate.input).clone());
    let groups: Vec<_> = aggregate.group_expr.iter().map(|key| bare(key).clone()).collect();
    let mut repair = |expr: Expr| {
        let mut call = match expr {
            Expr::AggregateFunction(call) if call.params.distinct => call,
            other => return Ok(Transformed::no(other)),
        };
        let (name, params) = (call.func.name(), &mut call.params);
        if respects_distinct(name, &params.args) {
            // An `ORDER BY` must repeat the argument as it is.
            let changed = match params.args.first_mut() {
                Some(value) if params.order_by.is_empty() => drop_sign(value, input.schema())?,
                _ => false,
            };
            return Ok(Transformed::new_transformed(Expr::AggregateFunction(call), changed));
        }
        if groups.iter().any(|key| matches!(key, Expr::GroupingSet(_))) {
            return not_impl_err!("`{name}(DISTINCT …)` with ROLLUP, CUBE or GROUPING SETS");
        }
        let passes = params.filter.take().map(|filter| *filter);
        let mut partition: Vec<_> = groups.iter().chain(&params.args).chain(&passes).cloned().collect();
        for key in &mut partition {
            drop_sign(key, input.schema())?;
        }
        // DataFusion may not recognize a computed key in the sort beneath the window.
        let (computed, partition): (Vec<_>, _) = partition.into_iter().map(|key| names.give(key)).unzip();
        let outputs = [columns(input.schema()), computed].concat();
        let keyed = project(std::mem::take(&mut input), outputs)?;
        let (numbered, number) = names.number_rows(keyed, partition, Vec::new())?;
        input = numbered;
        params.filter = conjunction(passes.into_iter().chain([number.eq(lit(1u64))])).map(Box::new);
        params.distinct = false;
        Ok(Transformed::yes(Expr::AggregateFunction(call)))
    };
    let plan = map_named(LogicalPlan::Aggregate(aggregate), |expr| expr.transform_up(&mut repair))?;
    if plan.transformed { with_inputs(plan.data, vec![input]).map(Transformed::yes) } else { Ok(plan) }
}
