//! The operators, in the order of a build.
//!
//! ```text
//! text files ─► Convert ─► Parquet          query ─► Sink ─► Parquet
//!
//! Scan(vertices) ─► DealVertices ─► shuffle ─► Encode ─► tables of ids, in blocks          (or ─► Enrol ─► a roster)
//!
//! Scan(edges) ─► Aggregate ─► runs of finest cells     (through Deal and a shuffle, if the tables outgrow a task)
//!
//! runs ─► Scatter ─► shuffle ─► RollUp ─► Parquet
//!
//! Scan(edges) ─► Flatten ─► Link ─► files of links          (or ─► Analyze ─► Parquet, for graph functions)
//! ```
//!
//! Queries on base tables use [`Scan`], [`Flatten`], [`Match`], [`Reach`], [`Expand`], [`Kept`] and [`for_this_process`].

mod aggregate;
mod analyze;
mod compact;
mod convert;
mod deal;
mod encode;
mod ends;
mod enrol;
mod expand;
mod feed;
mod flatten;
mod groups;
mod keep;
mod link;
mod matching;
mod pass;
mod pause;
mod reach;
mod relay;
mod roll_up;
mod rows;
mod scan;
mod scatter;
mod shares;
pub mod shuffle;
mod sink;

pub use aggregate::Aggregate;
pub use analyze::Analyze;
pub use convert::Convert;
use datafusion::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
pub use deal::Deal;
pub use encode::{DealVertices, Encode};
pub use enrol::Enrol;
pub use expand::Expand;
pub use flatten::Flatten;
use graphcube_error::Result;
pub use keep::Kept;
pub use link::Link;
pub use matching::Match;
pub use reach::Reach;
pub use roll_up::RollUp;
pub use scan::{Scan, stored_position};
pub use scatter::Scatter;
pub use sink::Sink;

use crate::plan::Plan;

/// Adds to a query's plan the operators that cannot be sent to a cluster.
///
/// These rules are not the session's. That would also run them on the plans that a table makes while the query
/// is still being planned, and hide the aggregates and joins in those from DataFusion's own rules.
pub fn for_this_process(plan: Plan) -> Result<Plan> {
    let rules: [&dyn PhysicalOptimizerRule; 3] =
        [&groups::FastGroups, &pause::PauseInJoins, &compact::CompactBeforeSorts];
    let options = ConfigOptions::default();
    Ok(rules.into_iter().try_fold(plan, |plan, rule| rule.optimize(plan, &options))?)
}
