//! The functions that our SQL has beside DataFusion's, or in their place.

mod bounded;
pub(super) mod calendar;
mod levels;
mod numbers;
mod parts;
mod patterns;
pub(super) mod picks;
mod rdf;
mod similar;
pub(super) mod simple;
pub(super) mod spans;
pub(super) mod synonyms;

use std::sync::Arc;

use datafusion::functions_aggregate::variance::var_samp_udaf;
use datafusion::logical_expr::ScalarUDF;
use graphcube_catalog::functions;

use crate::Functions;

functions! { ScalarUDF:
    TIME_LEVEL = levels::TimeLevel::default();
    DATE_PART = parts::DatePart::default();
    BIN = levels::Bin::default();
    TO_CHAR = patterns::to_char();
    SIMILAR_TO_ESCAPE = similar::similar_to_escape();
    RDF_TEXT = rdf::TermPart::new(rdf::Part::Text);
    RDF_LANGUAGE = rdf::TermPart::new(rdf::Part::Language);
    RDF_DATATYPE = rdf::TermPart::new(rdf::Part::Datatype);
    RDF_KIND = rdf::TermPart::new(rdf::Part::Kind);
}

pub(crate) fn functions() -> Functions {
    use calendar::{AGE, DATE_DIFF, LAST_DAY, TIMEZONE};
    use spans::{DIVIDE_SPAN, JUSTIFY_HOURS, LENGTH, MULTIPLY_SPAN};
    let scalars = [
        &[&TIME_LEVEL, &BIN, &TO_CHAR, &SIMILAR_TO_ESCAPE, &numbers::SIGN, &numbers::WIDTH_BUCKET][..],
        &[
            &AGE,
            &DATE_DIFF,
            &DATE_PART,
            &LAST_DAY,
            &TIMEZONE,
            &DIVIDE_SPAN,
            &JUSTIFY_HOURS,
            &LENGTH,
            &MULTIPLY_SPAN,
        ],
        &[&RDF_TEXT, &RDF_LANGUAGE, &RDF_DATATYPE, &RDF_KIND],
    ]
    .concat();
    let picks = [&picks::MODE, &picks::PERCENTILE_DISC, &picks::SHORTEST, &picks::LONGEST];
    let variance = Arc::new(var_samp_udaf().as_ref().clone().with_aliases(["variance"]));
    Functions {
        scalars: scalars.into_iter().map(|function| Arc::clone(function)).chain(bounded::all()).collect(),
        aggregates: picks.into_iter().map(|function| Arc::clone(function)).chain([variance]).collect(),
    }
}
