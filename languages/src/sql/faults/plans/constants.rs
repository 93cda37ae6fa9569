//! Makes DataFusion forget that a column is constant, where that stops being true.
//!
//! `kind` is constant in `SELECT * FROM calls WHERE kind = 'voice'`. After a `LEFT JOIN` to that subquery it may also be
//! NULL, yet DataFusion still leaves it out of an `ORDER BY` or a `PARTITION BY`. It also sorts each arm of a union
//! without that arm's constants and repeats, and then fails to merge the arms.
//!
//! After `WHERE upper(kind) = kind` it rewrites `kind` as `upper(kind)`, and that again, so it never finds a sort by
//! `kind` to be one. Such a column is hidden too.
//!
//! So is a constant of unknown value on any side of a join, such as the `count(*)` of a whole table. DataFusion moves a
//! sort by it beneath the join, drops that as needless, and above the join no longer knows why.

use std::sync::Arc;

use arrow::datatypes::FieldRef;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::JoinType;
use datafusion::physical_expr::equivalence::EquivalenceClass;
use datafusion::physical_expr::expressions::{Column, lit};
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::union::UnionExec;

use super::opaque::{OPAQUE, UNKNOWN};
use super::rules::Plan;

pub fn forget(plan: Plan, options: &ConfigOptions) -> Result<Plan> {
    let in_node = |node: Plan| {
        let hash = node.downcast_ref::<HashJoinExec>().map(HashJoinExec::join_type);
        let join = hash.or(node.downcast_ref::<NestedLoopJoinExec>().map(NestedLoopJoinExec::join_type));
        let is_padded = match join {
            Some(JoinType::Left) => [false, true],
            Some(JoinType::Right) => [true, false],
            Some(JoinType::Full) => [true, true],
            _ if node.is::<UnionExec>() => return node.map_children(|arm| hide(arm, options, |_| true)),
            _ if node.equivalence_properties().eq_group().iter().any(is_circular) => {
                return hide(node, options, is_circular);
            }
            Some(JoinType::Inner) => [false, false],
            _ => return Ok(Transformed::no(node)),
        };
        // Two columns that are equal stay so when both become NULL.
        let breaks = |class: &EquivalenceClass| class.iter().any(|member| !member.is::<Column>());
        let mut is_padded = is_padded.into_iter();
        node.map_children(|side| match is_padded.next() {
            Some(true) => hide(side, options, breaks),
            _ if has_unknown_constant(&side) => hide(side, options, |_| false),
            _ => Ok(Transformed::no(side)),
        })
    };
    plan.transform_up(in_node).data()
}

/// Whether some columns are constant without being equal to a value.
fn has_unknown_constant(plan: &Plan) -> bool {
    let known = plan.equivalence_properties().eq_group();
    let is_constant = |member: &Arc<dyn PhysicalExpr>| known.is_expr_constant(member).is_some();
    known.iter().any(|class| class.iter().all(|member| member.is::<Column>() && is_constant(member)))
}

/// Whether one of these equal values is computed from another.
fn is_circular(class: &EquivalenceClass) -> bool {
    let has_member =
        |part: &Arc<dyn PhysicalExpr>| matches!(part.exists(|part| Ok(class.contains(part))), Ok(true));
    class.iter().any(|member| member.children().into_iter().any(has_member))
}

/// Hides the columns that are constant, or among those equal values that are `chosen`.
fn hide(
    plan: Plan,
    options: &ConfigOptions,
    chosen: impl Fn(&EquivalenceClass) -> bool,
) -> Result<Transformed<Plan>> {
    let (schema, known) = (plan.schema(), plan.equivalence_properties().eq_group());
    let column = |position: usize| Arc::new(Column::new(schema.field(position).name(), position)) as _;
    let is_known = |position: usize| {
        let column = column(position);
        known.is_expr_constant(&column).is_some() || known.get_equivalence_class(&column).is_some_and(&chosen)
    };
    if !(0..schema.fields().len()).any(is_known) {
        return Ok(Transformed::no(plan));
    }
    let options = Arc::new(options.clone());
    let unknown =
        Arc::new(ScalarFunctionExpr::try_new(UNKNOWN.clone(), Vec::new(), &schema, options.clone())?);
    let output = |(position, field): (usize, &FieldRef)| {
        let mut value: Arc<dyn PhysicalExpr> = column(position);
        if is_known(position) {
            let args = vec![value, lit(position as u64), unknown.clone()];
            value = Arc::new(ScalarFunctionExpr::new(
                OPAQUE.name(),
                OPAQUE.clone(),
                args,
                field.clone(),
                options.clone(),
            ));
        }
        (value, field.name().clone())
    };
    let outputs: Vec<_> = schema.fields().iter().enumerate().map(output).collect();
    Ok(Transformed::yes(Arc::new(ProjectionExec::try_new(outputs, plan)?)))
}
