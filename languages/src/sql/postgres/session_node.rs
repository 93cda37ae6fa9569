//! Carries a client's time zone on top of its plan, until DataFusion has coerced the plan's types.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, DFSchemaRef, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};
use datafusion::optimizer::AnalyzerRule;

use super::casts;

#[derive(Debug, PartialEq, Eq, PartialOrd, Hash)]
struct InSession {
    input: LogicalPlan,
    zone: String,
}

pub(super) fn in_session(input: LogicalPlan, zone: &str) -> LogicalPlan {
    LogicalPlan::Extension(Extension { node: Arc::new(InSession { input, zone: zone.to_owned() }) })
}

impl UserDefinedLogicalNodeCore for InSession {
    fn name(&self) -> &str {
        "InSession"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        self.input.schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "InSession: {}", self.zone)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Self> {
        let input = inputs.pop().ok_or_else(|| internal_datafusion_err!("a session without its plan"))?;
        Ok(Self { input, zone: self.zone.clone() })
    }
}

/// Takes the node off, and spells out what it means. Other plans stay as they are.
#[derive(Debug)]
pub(in crate::sql) struct ApplySession;

impl AnalyzerRule for ApplySession {
    fn name(&self) -> &str {
        "apply_postgres_session"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let LogicalPlan::Extension(Extension { node }) = &plan else { return Ok(plan) };
        let Some(InSession { input, zone }) = node.as_any().downcast_ref::<InSession>() else {
            return Ok(plan);
        };
        rewrite(input.clone(), &|expr, schema| casts::convert(expr, schema, zone))
    }
}

/// Shows each expression to `change`, from the inside out. Columns keep their names.
pub(super) fn rewrite(
    plan: LogicalPlan,
    change: &dyn Fn(&mut Expr, &DFSchema) -> bool,
) -> Result<LogicalPlan> {
    let mut changed = false;
    let in_node = |plan: LogicalPlan| {
        let (schema, names) = (merge_schema(&plan.inputs()), NamePreserver::new(&plan));
        let keeping_name = |expr: Expr| -> Result<Transformed<Expr>> {
            let name = names.save(&expr);
            let expr = expr.transform_up(|mut expr| {
                let changed = change(&mut expr, &schema);
                Ok(Transformed::new_transformed(expr, changed))
            })?;
            Ok(expr.update_data(|expr| name.restore(expr)))
        };
        let plan = plan.map_expressions(|expr| match expr {
            Expr::GroupingSet(_) => expr.map_children(keeping_name),
            _ => keeping_name(expr),
        })?;
        changed |= plan.transformed;
        if changed { plan.map_data(LogicalPlan::recompute_schema) } else { Ok(plan) }
    };
    plan.transform_up_with_subqueries(in_node).data()
}
