//! graphcube, a graph OLAP engine, for embedding. The `graphcube` command does all of this and more.
//!
//! ```
//! # #[tokio::main]
//! # async fn main() -> graphcube::Result<()> {
//! # let store = tempfile::tempdir()?;
//! # let store = store.path().to_str();
//! let cube = graphcube::Cube::open("../examples/pagrol/cube.toml", store)?;
//! let version = cube.latest().await?;
//! let ties = version.query("SELECT src_gender, count(*) FROM tie GROUP BY 1").await?;
//! assert_eq!(ties.iter().map(|batch| batch.num_rows()).sum::<usize>(), 2);
//! let graph = version.graph(serde_json::json!({"by": ["gender"]})).await?;
//! assert_eq!(graph["nodes"][0]["dimensions"]["Gender"], "female");
//! version.close().await;
//! # Ok(())
//! # }
//! ```
//!
//! The other crates of the workspace are internal, and may change with any release. [`tour`] walks through them.

pub mod tour;

use std::path::Path;
use std::sync::Arc;

pub use arrow;
use arrow::array::RecordBatch;
use futures::TryStreamExt;
use graphcube_coordinator::cube::Options;
use graphcube_coordinator::reader::Reader;
use graphcube_scheduler::project::Project;
use graphcube_store::clock::Clock;
pub use serde_json;
use serde_json::Value;

/// Its text says what went wrong and what to do.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(graphcube_error::Error);

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    /// Whether the fault is in the call, the spec, the query or the data.
    pub fn is_mistake(&self) -> bool {
        self.0.is_users()
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self(error.into())
    }
}

/// A spec and its store. Its methods need a multi-threaded Tokio runtime.
#[derive(Clone)]
pub struct Cube(graphcube_coordinator::cube::Cube);

/// One version of a cube. It gives the same answers whatever is built meanwhile.
#[derive(Clone)]
pub struct Version(Arc<Reader>);

impl Cube {
    /// `store` takes the place of the spec's.
    pub fn open(spec: impl AsRef<Path>, store: Option<&str>) -> Result<Self> {
        let clock = Clock::new(chrono::Utc::now);
        let project = Project::open(spec.as_ref(), store, Default::default(), clock).map_err(Error)?;
        graphcube_coordinator::cube::Cube::new(project, Options::default()).map(Self).map_err(Error)
    }

    /// Brings the cube up to date, and gives the number of the version that is.
    pub async fn build(&self) -> Result<u64> {
        Ok(self.0.build(false, &Default::default()).await.map_err(Error)?.version)
    }

    /// Builds first if there is no version of this spec.
    pub async fn latest(&self) -> Result<Version> {
        self.0.reader(None, &Default::default()).await.map(Version).map_err(Error)
    }

    pub async fn version(&self, number: u64) -> Result<Version> {
        self.0.reader(Some(number), &Default::default()).await.map(Version).map_err(Error)
    }
}

impl Version {
    pub fn number(&self) -> u64 {
        self.0.manifest.version
    }

    pub async fn query(&self, text: &str) -> Result<Vec<RecordBatch>> {
        self.0.query(text, true).await.map_err(Error)?.batches.try_collect().await.map_err(Error)
    }

    /// An aggregate graph as node-link JSON. `request` is like `{"by": ["city"], "where": ["age > 30"]}`.
    pub async fn graph(&self, request: Value) -> Result<Value> {
        let mistake = |error: serde_json::Error| Error(graphcube_error::Error::Mistake(error.to_string()));
        let graph = self.0.graph(&serde_json::from_value(request).map_err(mistake)?, true).await;
        serde_json::from_slice(&graph.and_then(|graph| graph.to_json()).map_err(Error)?).map_err(mistake)
    }

    /// Adds its queries to the log by which the next build chooses views, and lets `gc` remove it.
    pub async fn close(self) {
        self.0.close().await;
    }
}
