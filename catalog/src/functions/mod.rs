//! The functions from which we build plans: exact arithmetic, and the merging of stored states.
//!
//! Those that start with `graphcube_` appear only in plans that we rewrite. The others take the place of DataFusion's
//! own, so that a view and the base tables compute a measure in the same way.

mod checked;
mod composite;
mod exact;
mod merged;
mod patterns;
pub mod periods;
mod sets;
mod unary;

use std::sync::Arc;

use datafusion::logical_expr::{AggregateUDF, ColumnarValue, ScalarUDF};

use self::merged::Flow;

/// Declares functions that are made once, when first used.
#[macro_export]
macro_rules! functions {
    ($kind:ident: $($name:ident = $function:expr;)*) => {
        $(pub static $name: std::sync::LazyLock<std::sync::Arc<$kind>> =
            std::sync::LazyLock::new(|| std::sync::Arc::new($kind::from($function)));)*
    };
}

functions! { ScalarUDF:
    CHECKED = checked::Checked::new();
    COMPOSITE = composite::Composite::default();
    WIDEN = exact::Widen::default();
    TOTAL = exact::Total::default();
    FITS = unary::Unary::new(unary::Step::Fits);
    GUARDED = unary::Unary::new(unary::Step::Guarded);
    ONE_NAN = unary::Unary::new(unary::Step::OneNan);
    TO_RANK = unary::Unary::new(unary::Step::ToRank);
    FROM_RANK = unary::Unary::new(unary::Step::FromRank);
    TIMES = patterns::Times::default();
    PERIOD_START = periods::PeriodStart::default();
    STATE_OF = sets::StateOf::default();
}

functions! { AggregateUDF:
    AVG = exact::Avg::default();
    APPROX_DISTINCT = merged::Merged::new(merged::Kind::Distinct, Flow::ValuesToAnswer);
    APPROX_MEDIAN = merged::Merged::new(merged::Kind::Median, Flow::ValuesToAnswer);
    MERGE_DISTINCT = merged::Merged::new(merged::Kind::Distinct, Flow::StatesToAnswer);
    MERGE_MEDIAN = merged::Merged::new(merged::Kind::Median, Flow::StatesToAnswer);
    MERGE_M2 = merged::Merged::new(merged::Kind::M2, Flow::StatesToAnswer);
    UNITE_DISTINCT = merged::Merged::new(merged::Kind::Distinct, Flow::StatesToState);
    UNITE_QUANTILES = merged::Merged::new(merged::Kind::Median, Flow::StatesToState);
    COUNT_MEMBERS = sets::Unite::new(true);
    UNITE_SETS = sets::Unite::new(false);
}

/// An argument that is one text for all rows.
pub fn text(argument: &ColumnarValue) -> Option<&str> {
    if let ColumnarValue::Scalar(value) = argument { value.try_as_str()? } else { None }
}

pub fn scalars() -> [Arc<ScalarUDF>; 12] {
    [
        &CHECKED,
        &COMPOSITE,
        &WIDEN,
        &TOTAL,
        &TIMES,
        &FITS,
        &GUARDED,
        &ONE_NAN,
        &TO_RANK,
        &FROM_RANK,
        &PERIOD_START,
        &STATE_OF,
    ]
    .map(|function| Arc::clone(function))
}

pub fn aggregates() -> [Arc<AggregateUDF>; 10] {
    [
        &AVG,
        &APPROX_DISTINCT,
        &APPROX_MEDIAN,
        &MERGE_DISTINCT,
        &MERGE_MEDIAN,
        &MERGE_M2,
        &UNITE_DISTINCT,
        &UNITE_QUANTILES,
        &COUNT_MEMBERS,
        &UNITE_SETS,
    ]
    .map(|f| Arc::clone(f))
}
