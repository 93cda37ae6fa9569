//! What the router tells of its work: why each aggregate reads what it does, and which views would have helped.

use datafusion::error::{DataFusionError, Result};
use graphcube_store::log::Shape;

/// What the rule found out about a query's aggregates.
#[derive(Debug, Clone, Default)]
pub struct Findings {
    /// Per aggregate, why it reads what it does.
    pub reasons: Vec<String>,
    /// The cuboids that would answer, whether or not they are stored.
    pub shapes: Vec<Shape>,
    /// A view is read as a substructure.
    pub joins_views: bool,
    pub(super) reads_views: bool,
    /// Of the views that are read.
    pub(super) rows: u64,
}

/// Why no view can answer an aggregate, whichever are stored.
#[derive(Debug)]
pub(super) enum Obstacle {
    /// It reads no table directly, which leaves nothing to explain.
    NoTable,
    Join,
    Unstable,
    UnstableKey,
    TooLarge,
    FailingCast,
    Reordered,
    /// With the call as people read it.
    Call(String),
    /// No reason to read the base tables, but a fault that ends the query.
    Failed(DataFusionError),
}

impl From<DataFusionError> for Obstacle {
    fn from(error: DataFusionError) -> Self {
        Self::Failed(error)
    }
}

impl Findings {
    pub(super) fn add(&mut self, other: Self) {
        self.reasons.extend(other.reasons);
        self.shapes.extend(other.shapes);
        self.joins_views |= other.joins_views;
        self.reads_views |= other.reads_views;
        self.rows += other.rows;
    }

    /// Notes why an aggregate stays as it is.
    pub(super) fn refuse<T>(&mut self, obstacle: Obstacle) -> Result<Option<T>> {
        let reason = match obstacle {
            Obstacle::NoTable => return Ok(None),
            Obstacle::Join => "no side of one of its joins could be read as cells",
            Obstacle::Unstable => "it has a volatile function or a correlated subquery",
            Obstacle::UnstableKey => "it groups by a volatile function or a correlated subquery",
            Obstacle::TooLarge => "its expressions are too large",
            Obstacle::FailingCast => "it casts a constant to a type that cannot hold it",
            Obstacle::Reordered => "its rows are first limited, sorted, unnested or numbered",
            Obstacle::Call(call) => &format!("{call} cannot be merged from cells"),
            Obstacle::Failed(error) => return Err(error),
        };
        self.reasons.push(format!("no view can answer, because {reason}"));
        Ok(None)
    }
}
