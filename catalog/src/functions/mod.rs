//! SQL functions of our own. Those that start with `graphcube_` appear only in plans that we rewrite.

mod bounded;
mod checked;
mod exact;
mod levels;
mod merged;
mod patterns;
mod rdf;

use std::sync::{Arc, LazyLock};

use datafusion::functions_aggregate::variance::var_samp_udaf;
use datafusion::logical_expr::{AggregateUDF, Operator, ScalarUDF};

macro_rules! functions {
    ($kind:ident: $($name:ident = $function:expr;)*) => {
        $(pub static $name: LazyLock<Arc<$kind>> = LazyLock::new(|| Arc::new($kind::from($function)));)*
    };
}

functions! { ScalarUDF:
    ADD = checked::Checked::new(Operator::Plus);
    SUBTRACT = checked::Checked::new(Operator::Minus);
    MULTIPLY = checked::Checked::new(Operator::Multiply);
    WIDEN = exact::Widen::default();
    TOTAL = exact::Total::default();
    TIMES = patterns::Times::default();
    SAMPLED = patterns::Sampled::default();
    TIME_LEVEL = levels::TimeLevel::default();
    BIN = levels::Bin::default();
    RDF_TEXT = rdf::TermPart::new(rdf::Part::Text);
    RDF_LANGUAGE = rdf::TermPart::new(rdf::Part::Language);
    RDF_DATATYPE = rdf::TermPart::new(rdf::Part::Datatype);
    RDF_KIND = rdf::TermPart::new(rdf::Part::Kind);
}

functions! { AggregateUDF:
    AVG = exact::Avg::default();
    APPROX_DISTINCT = merged::Merged::new(merged::Kind::Distinct, false);
    APPROX_MEDIAN = merged::Merged::new(merged::Kind::Median, false);
    MERGE_DISTINCT = merged::Merged::new(merged::Kind::Distinct, true);
    MERGE_MEDIAN = merged::Merged::new(merged::Kind::Median, true);
    MERGE_M2 = merged::Merged::new(merged::Kind::M2, true);
}

pub fn scalars() -> Vec<Arc<ScalarUDF>> {
    [&WIDEN, &TOTAL, &TIMES, &SAMPLED, &TIME_LEVEL, &BIN, &RDF_TEXT, &RDF_LANGUAGE, &RDF_DATATYPE, &RDF_KIND]
        .into_iter()
        .chain([&ADD, &SUBTRACT, &MULTIPLY])
        .map(|function| Arc::clone(function))
        .chain(bounded::all())
        .collect()
}

pub fn aggregates() -> Vec<Arc<AggregateUDF>> {
    let variance = Arc::new(var_samp_udaf().as_ref().clone().with_aliases(["variance"]));
    let ours = [&AVG, &APPROX_DISTINCT, &APPROX_MEDIAN, &MERGE_DISTINCT, &MERGE_MEDIAN, &MERGE_M2];
    ours.into_iter().map(|function| Arc::clone(function)).chain([variance]).collect()
}
