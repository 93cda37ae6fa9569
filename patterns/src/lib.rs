//! Pattern queries, for builds and readers alike. Internal to graphcube.
//!
//! [`syntax`] reads Cypher and the short form into one tree, and [`lower`] makes that a DataFusion plan over tables
//! of [`matches`](mod@matches). [`cells`] computes a pattern's rows or its aggregate, from views and base tables.
//! [`sparql`] plans SPARQL and GOLAP over the same tables.

pub mod cells;
pub mod lower;
pub mod matches;
pub mod schema;
pub mod sparql;
pub mod syntax;
