//! The one error type of graphcube, sorted by what the caller does next. Internal to graphcube.
//!
//! A misspelt column is a [`Mistake`](Error::Mistake), which its author fixes. A store that does not answer is
//! [`Unavailable`](Error::Unavailable), and worth another try. Exit codes, HTTP statuses and retries all follow from
//! the kind, so it must survive the trip through a library or another process.
//!
//! The conversions from other libraries' errors are features, so that a crate which needs no DataFusion builds
//! without it.

#[cfg(feature = "datafusion")]
mod datafusion;

use arrow_schema::ArrowError;
use graphcube_planner::Mistake;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, thiserror::Error, Serialize, Deserialize)]
pub enum Error {
    /// Fix the call, spec, query or data.
    #[error("{0}")]
    Mistake(String),
    /// Ask for less, or raise the limit.
    #[error("{0}")]
    Limit(String),
    /// Ask for less, or allow more time.
    #[error("the query was stopped at its time limit of {0:?}; ask for less, or raise --query-timeout")]
    TimedOut(std::time::Duration),
    /// Wait a moment.
    #[error("{0}")]
    Busy(String),
    /// Build again.
    #[error("{0} has changed since it was listed for this version; run `graphcube build`")]
    SourceChanged(String),
    /// Build again.
    #[error(
        "{0} is gone, though a snapshot of its table lists it: the table was vacuumed, or that snapshot has \
         expired; run `graphcube build` on the table's current snapshot"
    )]
    Vacuumed(String),
    /// Call an operator.
    #[error(
        "{file} is damaged: {reason}; `graphcube verify` checks the store and `build --full` rewrites it"
    )]
    Corrupt { file: String, reason: String },
    /// Upgrade graphcube.
    #[error(
        "{file} needs a graphcube that reads store format {needs}, and this one reads {have}; upgrade it"
    )]
    FormatTooNew { file: String, needs: u32, have: u32 },
    /// Try again.
    #[error("{0}")]
    Unavailable(String),
    /// Report it.
    #[error("internal error: {0}")]
    Internal(String),
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Marks an error that travels as text through processes that don't know its type.
const WIRE_MARK: &str = "graphcube-error-";

impl Error {
    /// Whether the user can fix it. These exit with 2, all others with 1.
    pub fn is_users(&self) -> bool {
        matches!(
            self,
            Self::Mistake(_)
                | Self::Limit(_)
                | Self::TimedOut(_)
                | Self::SourceChanged(_)
                | Self::Vacuumed(_)
        )
    }

    pub fn internal(what: impl std::fmt::Display) -> Self {
        Self::Internal(what.to_string())
    }

    /// For a panic that was caught in a library.
    pub fn of_panic(payload: Box<dyn std::any::Any + Send>) -> Self {
        let text =
            payload.downcast_ref::<String>().map(String::as_str).or_else(|| payload.downcast_ref().copied());
        Self::internal(text.unwrap_or("a task stopped"))
    }

    fn of_arrow(error: &ArrowError) -> Self {
        let mut causes = std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source());
        match (causes.find_map(|cause| cause.downcast_ref::<Carried>()), error) {
            (Some(Carried(ours)), _) => ours.clone(),
            (None, ArrowError::IoError(..)) => Self::Unavailable(error.to_string()),
            (None, _) => Self::Mistake(error.to_string()),
        }
    }

    /// Says where a mistake is.
    #[must_use]
    pub fn at(self, place: impl std::fmt::Display) -> Self {
        match self {
            Self::Mistake(message) => Self::Mistake(format!("{place}: {message}")),
            other => other,
        }
    }

    /// In hexadecimal, which survives any quoting on the way.
    pub fn to_wire(&self) -> String {
        let json = serde_json::to_vec(self).unwrap_or_default();
        json.iter().fold(WIRE_MARK.to_owned(), |text, byte| text + &format!("{byte:02x}")) + "."
    }

    /// Finds what [`Self::to_wire`] wrote, anywhere in `text`.
    pub fn from_wire(text: &str) -> Option<Self> {
        let (digits, _) = text.split_once(WIRE_MARK)?.1.split_once('.')?;
        let byte = |at| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok();
        serde_json::from_slice(&(0..digits.len()).step_by(2).map(byte).collect::<Option<Vec<_>>>()?).ok()
    }
}

impl From<Mistake> for Error {
    fn from(mistake: Mistake) -> Self {
        Self::Mistake(mistake.0)
    }
}

/// Carries an [`Error`] through DataFusion. Ballista passes on its `Debug` text.
#[derive(thiserror::Error)]
#[error("{0}")]
struct Carried(Error);

impl std::fmt::Debug for Carried {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} ({})", self.0, self.0.to_wire())
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        Self::of_arrow(&error)
    }
}

#[cfg(feature = "parquet")]
impl From<parquet::errors::ParquetError> for Error {
    fn from(error: parquet::errors::ParquetError) -> Self {
        let cause =
            std::error::Error::source(&error).and_then(|cause| cause.downcast_ref::<std::io::Error>());
        let ours = cause.and_then(|cause| cause.get_ref()?.downcast_ref::<Self>());
        ours.cloned().unwrap_or_else(|| Self::internal(&error))
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        match error.get_ref().and_then(|inner| inner.downcast_ref::<Self>()) {
            Some(ours) => ours.clone(),
            None => Self::Unavailable(error.to_string()),
        }
    }
}

#[cfg(feature = "tokio")]
impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        error.try_into_panic().map_or_else(Self::internal, Self::of_panic)
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::internal(error)
    }
}
