//! The DataFusion rule that answers aggregates from views.
//!
//! `SELECT upper(src_team), avg(minutes) FROM calls WHERE year > 2020 GROUP BY 1` needs the dimensions `team`
//! and `year`, and the count and sum of `minutes`. All rows of a cell agree on any expression over its
//! dimensions, so the filter and the grouping apply to cells unchanged, and only the aggregate calls are
//! rewritten, to merge states. Whatever is not understood is left to the base tables.
//!
//! | Step | Modules |
//! |---|---|
//! | Make the aggregate's input a block for each arm of a union | `reduce`, `block`, and `sides` for other joins |
//! | Write its expressions in derived columns and levels | `spellings`, `derived`, `time`, `bins` |
//! | Try each spelling on each kind of view | `search` |
//! | Rewrite its calls | `calls`, `branch`, `linear` |
//! | Put cells beneath them | `rewrite`, with those of a `cuboid`, a `pattern`, or several patterns (`weigh`) |
//!
//! `repeats` finds the aggregates that nobody wrote, such as the subquery of an `IN`.

mod bins;
mod block;
mod branch;
mod calls;
mod cuboid;
mod derived;
mod findings;
mod linear;
mod pattern;
mod reduce;
mod repeats;
mod rewrite;
mod search;
mod sides;
mod spellings;
mod time;
mod weigh;

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Aggregate, Distinct, LogicalPlan};
use datafusion::optimizer::AnalyzerRule;
pub use derived::Definitions;
pub use findings::Findings;
use graphcube_catalog::table::Tables;
use parking_lot::Mutex;

use self::repeats::all_columns;
use crate::hot::Views;

#[derive(Debug)]
pub struct Router {
    tables: Tables,
    definitions: Arc<Definitions>,
    /// Absent where views are not to be used.
    views: Option<Arc<Views>>,
    /// For `now()` and the like, as the optimizer will have them.
    constants: SimplifyContext,
    findings: Mutex<Findings>,
}

impl Router {
    /// For one query, which is planned in `state`.
    pub fn new(
        state: &SessionState,
        tables: Tables,
        definitions: Arc<Definitions>,
        views: Option<Arc<Views>>,
    ) -> Self {
        // A query of the workload never starts.
        let start = state.execution_props().query_execution_start_time.unwrap_or_else(chrono::Utc::now);
        let constants = SimplifyContext::builder()
            .with_config_options(state.config().options().clone())
            .with_query_execution_start_time(Some(start))
            .build();
        Self { tables, definitions, views, constants, findings: Mutex::default() }
    }

    pub fn findings(&self) -> Findings {
        self.findings.lock().clone()
    }

    fn route(&self, plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let findings = &mut self.findings.lock();
        self.in_subqueries(plan, findings)?.transform_data(|plan| {
            let routed = match &plan {
                LogicalPlan::Aggregate(aggregate) => self.rewrite(aggregate, findings)?,
                LogicalPlan::Distinct(Distinct::All(input)) => {
                    let groups = Aggregate::try_new(input.clone(), all_columns(input), Vec::new())?;
                    match self.rewrite(&groups, findings)? {
                        None => self.in_arms(input, findings)?,
                        routed => routed,
                    }
                }
                LogicalPlan::Join(join) => self.in_semi_join(join, findings)?,
                _ => None,
            };
            Ok(or_same(routed, plan))
        })
    }
}

fn or_same(new: Option<LogicalPlan>, old: LogicalPlan) -> Transformed<LogicalPlan> {
    new.map_or(Transformed::no(old), Transformed::yes)
}

impl AnalyzerRule for Router {
    fn name(&self) -> &str {
        "route_to_views"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let plan = plan.transform_up_with_subqueries(|plan| self.route(plan)).data()?;
        // What is left to the base tables at least gets our joins instead of those in the order written.
        let flatten = |plan| Ok(or_same(reduce::flatten_join(&plan, &self.tables)?, plan));
        plan.transform_down_with_subqueries(flatten).data()
    }
}
