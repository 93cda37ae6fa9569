//! Errors, sorted by what the caller does next.

use arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use graphcube_planner::Mistake;
use parquet::errors::ParquetError;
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
        matches!(self, Self::Mistake(_) | Self::Limit(_) | Self::TimedOut(_) | Self::SourceChanged(_))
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

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(Carried(error)))
    }
}

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        use DataFusionError as D;
        let mut chain = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
        if let Some(Carried(ours)) = chain.find_map(|error| error.downcast_ref()) {
            return ours.clone();
        }
        match error.find_root() {
            D::SQL(cause, _) => Self::Mistake(cause.to_string()),
            root @ (D::Plan(_) | D::SchemaError(..) | D::Execution(_) | D::Configuration(_)) => {
                Self::Mistake(root.message().into_owned())
            }
            D::NotImplemented(feature) => Self::Mistake(format!("not supported: {feature}")),
            D::ArrowError(cause, _) => match **cause {
                ArrowError::IoError(..) => Self::Unavailable(cause.to_string()),
                _ => Self::Mistake(cause.to_string()),
            },
            D::ResourcesExhausted(_) => Self::Limit(
                "this needs more memory than it may use; ask for less, or raise --memory".to_owned(),
            ),
            root @ (D::IoError(_) | D::ObjectStore(_)) => Self::Unavailable(root.to_string()),
            // Functions report arguments of the wrong type as internal errors of theirs.
            root if matches!(error, D::Context(..) | D::Diagnostic(..)) => {
                Self::Mistake(root.message().lines().next().unwrap_or_default().to_owned())
            }
            root => Self::Internal(root.to_string()),
        }
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        DataFusionError::from(error).into()
    }
}

impl From<ParquetError> for Error {
    fn from(error: ParquetError) -> Self {
        Self::internal(error)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_keeps_its_kind_through_datafusion_and_through_text() {
        let error = Error::SourceChanged("a \"quoted\" ü.parquet".to_owned());
        let wrapped = DataFusionError::from(error.clone()).context("while scanning");
        assert_eq!(Error::from_wire(&format!("{:?}", format!("{wrapped:?}"))), Some(error.clone()));
        assert_eq!(Error::from(wrapped), error);
    }
}
