//! The one place where errors get their SQLSTATE, by which drivers choose an exception.
//!
//! Our errors have a few kinds and PostgreSQL has hundreds, so a mistake's state is told from its words.

use datafusion_postgres::pgwire::error::{ErrorInfo, PgWireError};
use graphcube_error::Error;

use crate::server::activity::CANCELLED;

/// The first whose words the message has, in lower case.
const MISTAKES: [(&str, &[&str]); 20] = [
    ("42601", &["syntax error"]),
    ("42P01", &["unknown table"]),
    ("42703", &["unknown column"]),
    ("42704", &["unrecognized configuration", "unknown name", "unsupported sql type"]),
    ("25006", &["only reads the cube"]),
    ("08P01", &["no value was given for"]),
    ("22023", &["invalid value for parameter", "unknown time zone"]),
    ("22012", &["divide by zero", "division by zero"]),
    ("22007", &["error parsing timestamp", "to value of date", "to value of time", "type interval"]),
    ("22008", &["a time is out of the range"]),
    ("22003", &["overflow", "can't cast value", "too large", "out of range", "does not fit"]),
    ("22P02", &["cannot cast string", "cannot cast value", "cannot cast to"]),
    ("2201B", &["regular expression", "regex parse error"]),
    ("21000", &["more than one row"]),
    ("42702", &["ambiguous"]),
    ("42712", &["specified more than once", "duplicate qualified"]),
    ("42803", &["must be in group by", "must appear in the group by", "aggregate functions are not allowed"]),
    (
        "42883",
        &[
            "invalid function",
            "table function",
            "no function matches",
            "for these types",
            "cannot infer common",
            "cannot coerce",
        ],
    ),
    ("42804", &["non-boolean", "incompatible inputs", "failed to coerce"]),
    ("0A000", &["not supported", "unsupported"]),
];

pub(super) fn failure(code: &str, message: impl ToString) -> PgWireError {
    PgWireError::UserError(Box::new(ErrorInfo::new("ERROR".to_owned(), code.to_owned(), message.to_string())))
}

pub(super) fn failed(error: impl Into<Error>) -> PgWireError {
    let error = error.into();
    let code = match &error {
        Error::Mistake(text) => {
            let text = text.to_lowercase();
            let found = MISTAKES.iter().find(|(_, words)| words.iter().any(|words| text.contains(words)));
            found.map_or("42000", |(code, _)| code)
        }
        Error::Limit(text) if text == CANCELLED => "57014",
        Error::Limit(_) => "54000",
        Error::TimedOut(_) => "57014",
        Error::Busy(_) => "53000",
        Error::SourceChanged(_) | Error::Vacuumed(_) | Error::FormatTooNew { .. } => "55000",
        Error::Unavailable(_) => "58000",
        Error::Corrupt { .. } => "XX001",
        Error::Internal(_) => "XX000",
    };
    failure(code, error)
}
