//! The DataFusion rule that answers aggregates from views.
//!
//! `SELECT upper(src_team), avg(minutes) FROM calls WHERE year > 2020 GROUP BY 1` needs the dimensions `team`
//! and `year`, and the count and sum of `minutes`. All rows of a cell agree on any expression over its
//! dimensions, so the filter and the grouping apply to cells unchanged, and only the aggregate calls are
//! rewritten, to merge states. Whatever is not understood is left to the base tables.
//!
//! `reduce` makes an aggregate's input a `block` for each `branch` of a union, `calls` rewrites its calls, and
//! `rewrite` puts cells beneath them: those of one table's view (`cuboid`), of a `pattern`, or of several patterns
//! (`weigh`).

mod block;
mod branch;
mod calls;
mod cuboid;
mod findings;
mod pattern;
mod reduce;
mod rewrite;
mod weigh;

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::error::Result;
use datafusion::logical_expr::{Aggregate, Distinct, Expr, LogicalPlan};
use datafusion::optimizer::AnalyzerRule;
pub use findings::Findings;
use graphcube_catalog::table::Tables;
use parking_lot::Mutex;

use crate::hot::Views;

#[derive(Debug)]
pub struct Router {
    tables: Tables,
    /// Absent where views are not to be used.
    views: Option<Arc<Views>>,
    findings: Mutex<Findings>,
}

impl Router {
    pub fn new(tables: Tables, views: Option<Arc<Views>>) -> Self {
        Self { tables, views, findings: Mutex::default() }
    }

    pub fn findings(&self) -> Findings {
        self.findings.lock().clone()
    }

    fn route(&self, plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        let findings = &mut self.findings.lock();
        match plan {
            LogicalPlan::Aggregate(aggregate) => self.rewrite(aggregate, findings),
            LogicalPlan::Distinct(Distinct::All(input)) => {
                let columns = input.schema().columns().into_iter().map(Expr::Column).collect();
                self.rewrite(&Aggregate::try_new(input.clone(), columns, Vec::new())?, findings)
            }
            _ => Ok(None),
        }
    }
}

impl AnalyzerRule for Router {
    fn name(&self) -> &str {
        "route_to_views"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let or_same = |new: Option<LogicalPlan>, old| new.map_or(Transformed::no(old), Transformed::yes);
        let plan = plan.transform_up_with_subqueries(|plan| Ok(or_same(self.route(&plan)?, plan))).data()?;
        // What is left to the base tables at least gets our joins instead of those in the order written.
        let flatten = |plan| Ok(or_same(reduce::flatten_join(&plan, &self.tables)?, plan));
        plan.transform_down_with_subqueries(flatten).data()
    }
}
