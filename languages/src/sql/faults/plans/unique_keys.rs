//! Keeps DataFusion from acting on keys that are not unique.
//!
//! It notes that `team` is unique in `SELECT team, count(*) … GROUP BY team`. If that is joined to calls and grouped
//! by `team, kind`, it wrongly holds `team` to be unique still, and likewise after `unnest`. It then drops `kind`
//! from an `ORDER BY` or a `GROUP BY`, adds it to a `GROUP BY team`, or removes a join that multiplies rows.
//!
//! A plan in which that can happen has all notes of its keys erased, before each step that reads them.

use std::sync::Arc;

use datafusion::common::FunctionalDependencies;
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{
    Aggregate, Distinct, DistinctOn, Join, LogicalPlan, Projection, SubqueryAlias, Unnest, Window,
};
use datafusion::optimizer::eliminate_duplicated_expr::EliminateDuplicatedExpr;
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};
use datafusion::sql::sqlparser::ast::TableFactor;

use super::rules::Rewritten;

pub fn forget_false(plan: LogicalPlan, _: &dyn OptimizerConfig) -> Rewritten {
    without_false_keys(plan)
}

/// DataFusion's rule also takes `ORDER BY CAST(a AS INT)` for an order by `a`, so it is kept from all sorts.
pub fn keep_sort_keys(plan: LogicalPlan, config: &dyn OptimizerConfig) -> Rewritten {
    match plan {
        LogicalPlan::Aggregate(_) => EliminateDuplicatedExpr::new().rewrite(plan, config),
        _ => Ok(Transformed::no(plan)),
    }
}

fn without_false_keys(plan: LogicalPlan) -> Rewritten {
    let found = plan.apply_with_subqueries(|node| match node {
        LogicalPlan::Aggregate(Aggregate { input, .. }) | LogicalPlan::Unnest(Unnest { input, .. })
            if !input.schema().functional_dependencies().is_empty() =>
        {
            Ok(TreeNodeRecursion::Stop)
        }
        _ => Ok(TreeNodeRecursion::Continue),
    })?;
    if found == TreeNodeRecursion::Stop {
        plan.transform_up_with_subqueries(erase_keys)
    } else {
        Ok(Transformed::no(plan))
    }
}

fn erase_keys(mut plan: LogicalPlan) -> Rewritten {
    // Other nodes have the schema of their input, or no keys.
    if let LogicalPlan::Aggregate(Aggregate { schema, .. })
    | LogicalPlan::Distinct(Distinct::On(DistinctOn { schema, .. }))
    | LogicalPlan::Join(Join { schema, .. })
    | LogicalPlan::Projection(Projection { schema, .. })
    | LogicalPlan::SubqueryAlias(SubqueryAlias { schema, .. })
    | LogicalPlan::Unnest(Unnest { schema, .. })
    | LogicalPlan::Window(Window { schema, .. }) = &mut plan
        && !schema.functional_dependencies().is_empty()
    {
        *schema = Arc::new((**schema).clone().with_functional_dependencies(FunctionalDependencies::empty())?);
        return Ok(Transformed::yes(plan));
    }
    Ok(Transformed::no(plan))
}

/// Erases the false keys of each subquery and `WITH` table, before the query around it is planned.
#[derive(Debug)]
pub struct WithoutFalseKeys;

impl RelationPlanner for WithoutFalseKeys {
    fn plan_relation(
        &self,
        mut relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        // Planning the relation asks us again. Flags that DataFusion does not read from here on tell the two apart.
        match &mut relation {
            TableFactor::Derived { lateral: seen @ false, .. }
            | TableFactor::Table { with_ordinality: seen @ false, .. } => {
                *seen = true;
                let plan = without_false_keys(context.plan(relation)?)?.data;
                Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, None))))
            }
            _ => Ok(RelationPlanning::Original(Box::new(relation))),
        }
    }
}
