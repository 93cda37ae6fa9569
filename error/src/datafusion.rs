//! Errors into DataFusion and out of it. Ours keep their kind, and DataFusion's own are given one.

use datafusion_common::DataFusionError;

use crate::{Carried, Error};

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
            D::ArrowError(cause, _) => Self::of_arrow(cause),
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
