//! Makes named rules of plain functions, and holds what several of them need.

use std::cell::Cell;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, internal_err};
use datafusion::error::Result;
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, Filter, LogicalPlan, Projection, SortExpr, Window, WindowFrame};
use datafusion::optimizer::{AnalyzerRule, ApplyOrder, OptimizerConfig, OptimizerRule};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;

pub type Rewritten = Result<Transformed<LogicalPlan>>;
pub type Plan = Arc<dyn ExecutionPlan>;

#[derive(Debug)]
struct Rule {
    name: &'static str,
    order: Option<ApplyOrder>,
    rewrite: fn(LogicalPlan, &dyn OptimizerConfig) -> Rewritten,
}

/// `rewrite` gets each node in the given `order`, or with no order the whole plan.
pub fn rule(
    name: &'static str,
    order: Option<ApplyOrder>,
    rewrite: fn(LogicalPlan, &dyn OptimizerConfig) -> Rewritten,
) -> Arc<dyn OptimizerRule + Send + Sync> {
    Arc::new(Rule { name, order, rewrite })
}

impl OptimizerRule for Rule {
    fn name(&self) -> &str {
        self.name
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.order
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Rewritten {
        (self.rewrite)(plan, config)
    }
}

#[derive(Debug)]
struct Analysis {
    name: &'static str,
    rewrite: fn(LogicalPlan) -> Rewritten,
}

/// `rewrite` gets each node after its inputs and subqueries.
pub fn analysis(
    name: &'static str,
    rewrite: fn(LogicalPlan) -> Rewritten,
) -> Arc<dyn AnalyzerRule + Send + Sync> {
    Arc::new(Analysis { name, rewrite })
}

impl AnalyzerRule for Analysis {
    fn name(&self) -> &str {
        self.name
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        plan.transform_up_with_subqueries(self.rewrite).data()
    }
}

#[derive(Debug)]
struct Physical {
    name: &'static str,
    rewrite: fn(Plan, &ConfigOptions) -> Result<Plan>,
}

/// `rewrite` gets the whole physical plan.
pub fn physical(
    name: &'static str,
    rewrite: fn(Plan, &ConfigOptions) -> Result<Plan>,
) -> Arc<dyn PhysicalOptimizerRule + Send + Sync> {
    Arc::new(Physical { name, rewrite })
}

impl PhysicalOptimizerRule for Physical {
    fn name(&self) -> &str {
        self.name
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Plan, options: &ConfigOptions) -> Result<Plan> {
        (self.rewrite)(plan, options)
    }
}

/// Names the columns that one rewrite adds. It must project them away again, since the next uses the same names.
#[derive(Default)]
pub struct Names(Cell<usize>);

impl Names {
    pub fn next(&self) -> String {
        format!("__added_{}", self.0.replace(self.0.get() + 1))
    }

    /// `expr` under a new name, and the column of that name.
    pub fn give(&self, expr: Expr) -> (Expr, Expr) {
        let name = self.next();
        (expr.unalias().alias(&name), Expr::Column(Column::new_unqualified(name)))
    }

    /// `plan` with a further column that numbers the rows of each partition from 1, and that column.
    pub fn number_rows(
        &self,
        plan: LogicalPlan,
        partition: Vec<Expr>,
        order: Vec<SortExpr>,
    ) -> Result<(LogicalPlan, Expr)> {
        let mut call = WindowFunction::new(row_number_udwf(), Vec::new());
        call.params.window_frame = WindowFrame::new(Some(true));
        (call.params.partition_by, call.params.order_by) = (partition, order);
        let (named, number) = self.give(call.into());
        Ok((LogicalPlan::Window(Window::try_new(vec![named], Arc::new(plan))?), number))
    }
}

/// Rewrites each expression of a node, whose columns keep their names.
pub fn map_named(plan: LogicalPlan, mut rewrite: impl FnMut(Expr) -> Result<Transformed<Expr>>) -> Rewritten {
    let names = NamePreserver::new(&plan);
    let mut named = |expr: Expr| {
        if expr.try_as_col().is_some() {
            return Ok(Transformed::no(expr));
        }
        let name = names.save(&expr);
        Ok(rewrite(expr)?.update_data(|expr| name.restore(expr)))
    };
    plan.map_expressions(|expr| match expr {
        Expr::GroupingSet(_) => expr.map_children(&mut named),
        _ => named(expr),
    })
}

/// Whether `test` holds for some part of some expression of this one node.
pub fn mentions(plan: &LogicalPlan, test: impl Fn(&Expr) -> bool) -> Result<bool> {
    let mut found = false;
    plan.apply_expressions(|expr| {
        found = found || expr.exists(|part| Ok(test(part)))?;
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(found)
}

pub fn columns(schema: &DFSchema) -> Vec<Expr> {
    schema.columns().into_iter().map(Expr::Column).collect()
}

pub fn project(plan: LogicalPlan, exprs: Vec<Expr>) -> Result<LogicalPlan> {
    Projection::try_new(exprs, Arc::new(plan)).map(LogicalPlan::Projection)
}

/// The rows that pass all `conditions`.
pub fn filter(plan: LogicalPlan, conditions: Vec<Expr>) -> Result<LogicalPlan> {
    match conjunction(conditions) {
        Some(predicate) => Filter::try_new(predicate, Arc::new(plan)).map(LogicalPlan::Filter),
        None => Ok(plan),
    }
}

/// The same node over other `inputs`, which may have more columns.
pub fn with_inputs(plan: LogicalPlan, inputs: Vec<LogicalPlan>) -> Result<LogicalPlan> {
    let mut inputs = inputs.into_iter();
    let replace = |_| match inputs.next() {
        Some(input) => Ok(Transformed::yes(input)),
        None => internal_err!("a node was given too few inputs"),
    };
    plan.map_children(replace)?.data.recompute_schema()
}

/// `plan` with only the columns of `schema`.
pub fn narrow(plan: LogicalPlan, schema: &DFSchema) -> Result<LogicalPlan> {
    if plan.schema().fields().len() == schema.fields().len() {
        Ok(plan)
    } else {
        project(plan, columns(schema))
    }
}
