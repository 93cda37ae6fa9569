//! graphcube, a graph OLAP engine, for embedding. The `graphcube` command does all of this and more.
//!
//! ```
//! # #[tokio::main]
//! # async fn main() -> graphcube::Result<()> {
//! # let store = tempfile::tempdir()?;
//! # let store = store.path().to_str();
//! use graphcube::{Cube, GraphRequest, Query};
//!
//! let cube = Cube::open("../examples/pagrol/cube.toml", store)?;
//! let version = cube.latest().await?;
//! let ties = version.query("SELECT src_gender, count(*) FROM tie GROUP BY 1").await?;
//! assert_eq!(ties.iter().map(|batch| batch.num_rows()).sum::<usize>(), 2);
//!
//! let query = Query::new("MATCH (p:person {nation: $nation}) RETURN p.id").with("nation", "SG");
//! let mut rows = version.run(&query).await?;
//! while let Some(batch) = rows.next_batch().await? {
//!     assert_eq!(batch.num_columns(), 1);
//! }
//!
//! let request = GraphRequest { by: vec!["gender".into()], ..GraphRequest::default() };
//! let [nodes, edges] = version.aggregate(&request, true).await?.tables()?;
//! assert_eq!((nodes.num_rows(), edges.num_rows()), (2, 3));
//! let graph = version.graph(serde_json::json!({"by": ["gender"]})).await?;
//! assert_eq!(graph["nodes"][0]["dimensions"]["Gender"], "female");
//! version.close().await;
//! # Ok(())
//! # }
//! ```
//!
//! A cube's sources may also be [`Table`]s in memory. The other crates of the workspace are internal, and apart from what
//! is exported here they may change with any release. [`tour`] walks through them.

mod args;
pub mod command;
mod commands;
mod export;
mod facade;
mod logging;
mod output;
mod printer;
mod progress;
mod sheet;
mod shell;
mod signals;
pub mod tour;
mod work_dir;

pub use arrow;
pub use facade::cube::{Cube, Options, Spec};
pub use facade::graph::Graph;
pub use facade::init::{propose, propose_for_tables};
pub use facade::parameter::Parameter;
pub use facade::query::{Query, Rows};
pub use facade::table::Table;
pub use facade::version::Version;
pub use facade::{Error, Result, runtime};
pub use graphcube_coordinator::runtime::STACK_BYTES;
pub use graphcube_coordinator::status::Status;
pub use graphcube_init::{Found, Proposal};
pub use graphcube_query::graph::{Columns, Edges, GraphRequest, Nodes, Suggestion};
pub use graphcube_query::snapshot::{Explanation, Route};
pub use graphcube_scheduler::build::{Event, Mode, Summary, Watcher};
pub use serde_json;
pub use tokio_util::sync::CancellationToken;
