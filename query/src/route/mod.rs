//! The DataFusion rule that answers aggregates from views.
//!
//! `SELECT upper(src_team), avg(minutes) FROM calls WHERE year > 2020 GROUP BY 1` needs the dimensions `team`
//! and `year`, and the count and sum of `minutes`. All rows of a cell agree on any expression over its
//! dimensions, so the filter and the grouping apply to cells unchanged, and only the aggregate calls are
//! rewritten, to merge states. Whatever is not understood is left to the base tables.
//!
//! `block` reduces an aggregate's input to one flat table, `calls` rewrites its calls, and `rewrite` puts a view
//! beneath them.

mod block;
mod calls;
mod rewrite;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::error::Result;
use datafusion::logical_expr::{Aggregate, Distinct, Expr, LogicalPlan};
use datafusion::optimizer::AnalyzerRule;
use graphcube_store::log::Shape;
use parking_lot::Mutex;

use crate::hot::HotViews;

/// What the rule found out about a query's aggregates.
#[derive(Debug, Clone, Default)]
pub struct Findings {
    /// Per aggregate, why it reads what it does.
    pub reasons: Vec<String>,
    /// The cuboids that would answer, whether or not they are stored.
    pub shapes: Vec<Shape>,
}

#[derive(Debug)]
pub struct Router {
    /// Absent where views are not to be used.
    views: Option<HotViews>,
    findings: Mutex<Findings>,
}

impl Router {
    pub fn new(views: Option<HotViews>) -> Self {
        Self { views, findings: Mutex::default() }
    }

    pub fn findings(&self) -> Findings {
        self.findings.lock().clone()
    }

    fn route(&self, plan: &LogicalPlan, hot: &HotViews) -> Result<Option<LogicalPlan>> {
        let findings = &mut self.findings.lock();
        match plan {
            LogicalPlan::Aggregate(aggregate) => rewrite::from_views(aggregate, hot, findings),
            LogicalPlan::Distinct(Distinct::All(input)) => {
                let columns = input.schema().columns().into_iter().map(Expr::Column).collect();
                rewrite::from_views(&Aggregate::try_new(input.clone(), columns, Vec::new())?, hot, findings)
            }
            _ => Ok(None),
        }
    }
}

impl AnalyzerRule for Router {
    fn name(&self) -> &str {
        "route_to_views"
    }

    fn analyze(&self, mut plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let or_same = |new: Option<LogicalPlan>, old| new.map_or(Transformed::no(old), Transformed::yes);
        if let Some(hot) = &self.views {
            plan = plan
                .transform_up_with_subqueries(|plan| Ok(or_same(self.route(&plan, hot)?, plan)))
                .data()?;
        }
        // What is left to the base tables at least gets our join instead of one in the order written.
        plan.transform_down_with_subqueries(|plan| Ok(or_same(block::flatten_join(&plan)?, plan))).data()
    }
}
