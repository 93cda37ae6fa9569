//! Faults of DataFusion's planner and optimizer that give wrong rows, or fail on good queries.
//!
//! Each module repairs one, and each has records in `cli/tests/scripts`. This one says when they run:
//!
//! | Step | Rules |
//! |---|---|
//! | SQL, once it is planned | [`totals`], [`copies`], [`order`] |
//! | Any plan, before it is routed | [`decimals`], [`subqueries`] that are correlated, [`zeros`], [`windows`] |
//! | Any plan, in the optimizer | [`subqueries`], [`simplify`], [`distinct`], [`filters`], [`join_keys`], [`unique_keys`], [`totals`], [`lists`] |
//! | The physical plan | [`moved_keys`], [`constants`], [`offsets`], [`projections`], [`lost_keys`] |

mod casts;
mod constants;
mod copies;
mod decimals;
mod distinct;
mod filters;
mod join_keys;
mod lists;
mod lost_keys;
mod moved_keys;
mod offsets;
mod opaque;
mod order;
mod projections;
mod rules;
mod simplify;
mod sliding;
mod subqueries;
mod totals;
mod unique_keys;
mod windows;
mod zeros;

use std::sync::Arc;

use datafusion::common::tree_node::TransformedResult;
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::planner::RelationPlanner;
use datafusion::optimizer::ApplyOrder::{BottomUp, TopDown};
use datafusion::optimizer::{AnalyzerRule, Optimizer, OptimizerRule};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use graphcube_error::Result;
use rules::{analysis, physical, rule};
pub use totals::settle_keys;

use crate::Functions;

pub(crate) fn functions() -> Functions {
    Functions {
        scalars: vec![
            opaque::OPAQUE.clone(),
            opaque::UNKNOWN.clone(),
            opaque::PER_ROW.clone(),
            subqueries::ONLY.clone(),
        ],
        aggregates: sliding::SLIDING.iter().map(|(_, function)| function.clone()).collect(),
    }
}

/// For a plan that DataFusion has just made of SQL.
pub fn repair_plan(plan: LogicalPlan) -> Result<LogicalPlan> {
    let repair = |node| order::pass_on_or_drop(node)?.transform_data(copies::number);
    Ok(plan.transform_up_with_subqueries(repair).data()?)
}

pub fn relation_planners() -> Vec<Arc<dyn RelationPlanner>> {
    vec![Arc::new(unique_keys::WithoutFalseKeys)]
}

/// The rules that run before DataFusion coerces types, and those that run after it.
pub fn analyzer_rules() -> [Vec<Arc<dyn AnalyzerRule + Send + Sync>>; 2] {
    [
        vec![
            analysis("choose_types_of_decimals", decimals::choose_types),
            analysis("join_correlated_subqueries", subqueries::join_correlated),
        ],
        vec![analysis("equate_zeros", zeros::equate), analysis("repair_windows", windows::repair)],
    ]
}

/// The rule that simplifies expressions. Some, such as `coalesce`, cannot be computed before it has run.
pub(crate) fn simplifier() -> Arc<dyn OptimizerRule + Send + Sync> {
    rule("simplify_soundly", Some(BottomUp), simplify::simplify)
}

/// DataFusion's rules, with ours beside them or in their place.
pub fn optimizer_rules() -> Vec<Arc<dyn OptimizerRule + Send + Sync>> {
    let forget_false_keys = rule("forget_false_keys", None, unique_keys::forget_false);
    let repaired = |theirs: Arc<dyn OptimizerRule + Send + Sync>| match theirs.name() {
        "rewrite_set_comparison" => vec![rule("join_subqueries", None, subqueries::join_uncorrelated)],
        "decorrelate_predicate_subquery" | "scalar_subquery_to_join" | "decorrelate_lateral_join" => vec![],
        "simplify_expressions" => vec![simplifier()],
        "replace_distinct_aggregate" => vec![rule("plan_distinct", Some(BottomUp), distinct::plan)],
        "extract_equijoin_predicate" => {
            vec![rule("extract_plain_keys", Some(BottomUp), join_keys::extract_plain)]
        }
        "eliminate_duplicated_expr" => {
            vec![rule("keep_sort_keys", Some(TopDown), unique_keys::keep_sort_keys)]
        }
        "push_down_filter" => vec![
            rule("push_down_filter_soundly", Some(TopDown), filters::push_down),
            rule("extract_keys", Some(BottomUp), join_keys::extract_all),
        ],
        "eliminate_join" | "optimize_projections" => vec![forget_false_keys.clone(), theirs],
        _ => vec![theirs],
    };
    let last = [
        rule("hide_keys_of_grouping_sets", Some(BottomUp), totals::hide_keys),
        rule("compute_lists_per_row", Some(BottomUp), lists::compute_per_row),
    ];
    Optimizer::new().rules.into_iter().flat_map(repaired).chain(last).collect()
}

/// The same for physical plans.
pub fn physical_rules() -> Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>> {
    let first = [
        // It makes unions, so it goes before the rule for those.
        physical("forget_moved_keys", moved_keys::forget),
        physical("forget_constants", constants::forget),
        physical("keep_sorts_of_limits", offsets::keep_sorts),
    ];
    let repaired = |theirs: Arc<dyn PhysicalOptimizerRule + Send + Sync>| match theirs.name() {
        "ProjectionPushdown" => Some(physical("push_down_projection_soundly", projections::push_down)),
        // It takes `count(DISTINCT x) … WHERE x = 2` for 1 even if no row passes, and a filtered count of a count
        // for the inner one.
        "aggregate_statistics" => None,
        // It limits an aggregate beneath another too, and panics on NaN.
        "LimitAggregation" => None,
        // It finds columns by name alone, and so filters the wrong side of a join. Filters were pushed down before.
        "FilterPushdown" | "FilterPushdown(Post)" => None,
        _ => Some(theirs),
    };
    let mut rules: Vec<_> =
        first.into_iter().chain(PhysicalOptimizer::new().rules.into_iter().filter_map(repaired)).collect();
    // Their last rule checks the plan.
    rules.insert(rules.len() - 1, physical("restore_lost_keys", lost_keys::restore));
    rules
}
