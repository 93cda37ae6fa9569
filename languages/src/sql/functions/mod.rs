//! The functions that our SQL has beside DataFusion's, or in their place.

mod bounded;
mod levels;
mod rdf;

use std::sync::Arc;

use datafusion::functions_aggregate::variance::var_samp_udaf;
use datafusion::logical_expr::ScalarUDF;
use graphcube_catalog::functions;

use crate::Functions;

functions! { ScalarUDF:
    TIME_LEVEL = levels::TimeLevel::default();
    BIN = levels::Bin::default();
    RDF_TEXT = rdf::TermPart::new(rdf::Part::Text);
    RDF_LANGUAGE = rdf::TermPart::new(rdf::Part::Language);
    RDF_DATATYPE = rdf::TermPart::new(rdf::Part::Datatype);
    RDF_KIND = rdf::TermPart::new(rdf::Part::Kind);
}

pub(crate) fn functions() -> Functions {
    let scalars = [&TIME_LEVEL, &BIN, &RDF_TEXT, &RDF_LANGUAGE, &RDF_DATATYPE, &RDF_KIND];
    let variance = Arc::new(var_samp_udaf().as_ref().clone().with_aliases(["variance"]));
    Functions {
        scalars: scalars.into_iter().map(|function| Arc::clone(function)).chain(bounded::all()).collect(),
        aggregates: vec![variance],
    }
}
