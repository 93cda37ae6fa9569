//! The driver of a build, which decides what to compute and has a [`Runner`] compute it.
//!
//! 1. Each table in turn becomes a `draft`. Its rows are brought into Parquet (`ingest`, `reshape`), given the values
//!    of graph functions (`structure`), joined to their ends (`labels`) and added up into finest cells (`survey`).
//!    Text files go through the first and the last of these at once (`early`).
//! 2. A sample of those cells (`census`) tells how large each cuboid would be. Views of `patterns` are sized from
//!    samples of their own (`pattern_sample`).
//! 3. The most useful views that fit the budget are chosen (`choose`), and computed (`compute`). Patterns are first
//!    matched into cells like a table's (`pattern_cells`, `subject`).
//! 4. A manifest that names all the files is published as the next version, if it passes the spec's `checks`.
//!
//! A build that has a last version to go on from finds the `difference` in each table's sources, among those that pass
//! its `window`, and in each label's vertices (`rosters`). An edge type is kept in `segments`, of which a `refresh` reads
//! only the changed ones. Some of its cuboids have files for each (`tag`, `cuts`), and the rest of their cells are
//! `carried` over. Edges that must be read again may have their `ends` stored. Other changed tables are read `whole`.
//!
//! Each step over a whole table is a plan for the runner (`jobs`). The driver itself reads samples, the values of
//! dimensions, and the rows behind an error.

mod advise;
mod awaited;
mod carried;
mod census;
mod checks;
mod choose;
mod compute;
mod convert;
mod cuts;
mod derived;
mod difference;
mod draft;
mod early;
mod ends;
mod faults;
mod ingest;
mod jobs;
mod journal;
mod labels;
mod links;
mod order;
mod pattern_cells;
mod pattern_sample;
mod patterns;
mod prepare;
mod publish;
mod refresh;
mod reshape;
mod rosters;
mod round;
mod scratch;
mod segments;
mod states;
mod structure;
mod subject;
mod summary;
mod survey;
mod tag;
mod whole;
mod window;
mod workspace;

use std::sync::Arc;

pub use advise::Advice;
use async_trait::async_trait;
use datafusion::execution::SessionState;
pub(crate) use difference::stale_sources;
use graphcube_catalog::table::Tables;
use graphcube_error::Result;
use graphcube_executor::plan::Plan;
use graphcube_store::log::Shape;
use graphcube_store::manifest::Manifest;
pub use round::Round;
pub use summary::{Mode, Summary, Traffic};

use crate::project::Project;
use crate::runner::Runner;

#[derive(Debug, Clone, PartialEq)]
pub enum Event {
    /// A new stage, with the amount of work in it.
    Stage {
        name: String,
        total: u64,
    },
    Advance(u64),
    Note(String),
    Warning(String),
}

pub type Watcher = Arc<dyn Fn(Event) + Send + Sync>;

/// Reads the queries of a spec, since query languages and routing are not the driver's business.
#[async_trait]
pub trait WorkloadReader: Send + Sync {
    /// The cuboids that the queries of the workload file need.
    async fn shapes(&self, build: &Build, tables: &Tables) -> Result<Vec<Shape>>;

    /// The plan of a query of a version that need not be published, and the tables that the query is about.
    async fn plan(
        &self,
        build: &Build,
        state: &SessionState,
        manifest: &Manifest,
        query: &str,
    ) -> Result<(Plan, Vec<String>)>;
}

#[derive(Clone)]
pub struct Build {
    pub project: Project,
    /// Names the build's folder. Running a cluster build again under its id resumes it.
    pub id: String,
    /// Carry nothing over from the last version.
    pub full: bool,
    /// The text of the workload file.
    pub workload: String,
    pub workload_reader: Arc<dyn WorkloadReader>,
    pub runner: Arc<dyn Runner>,
    pub watcher: Watcher,
    pub round: Arc<Round>,
}

pub const CANCELLED: &str = "the build was cancelled";
const SHARE: &str =
    "every process of a cluster needs the same files, so use object storage or a shared mount";
