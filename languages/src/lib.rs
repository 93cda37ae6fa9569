//! Turns the text of a query into a DataFusion plan over a version's tables. Internal to graphcube.
//!
//! These ask the same question, and [`language`] tells them apart by their first words:
//!
//! ```text
//! SELECT src_city, count(*) FROM calls GROUP BY 1                              sql
//! MATCH (a:person)-[:calls]->() RETURN a.city, count(*)                        cypher
//! SELECT ?city (COUNT(*) AS ?n) { ?a :calls ?b ; :city ?city } GROUP BY ?city  sparql
//! ```
//!
//! Every plan reads base tables. No language knows of views: the router moves aggregates to them afterwards.

pub mod cypher;
mod lexical;
mod parameters;
pub mod sparql;
pub mod sql;

use std::sync::Arc;

use datafusion::logical_expr::{AggregateUDF, ScalarUDF};
pub use lexical::{Language, language, parameters};
pub use parameters::Parameters;

/// Functions for a session to register. The executors of a cluster find those of a plan by their names.
#[derive(Default)]
struct Functions {
    scalars: Vec<Arc<ScalarUDF>>,
    aggregates: Vec<Arc<AggregateUDF>>,
}
