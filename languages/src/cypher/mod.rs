//! Cypher, and the short form of patterns.
//!
//! [`syntax`] reads both into one tree, so `User-Post: User.Age` is just a brief `MATCH … RETURN`.
//! [`lower`] turns that tree into a plan over tables of matches. It gives every value one of Cypher's `kinds`, and
//! calls our own `builtins` wherever DataFusion's operator or function would mean something else. Searches for
//! paths and the rows that subqueries start from are `nodes` of our own in that plan.

pub(crate) mod builtins;
pub(crate) mod kinds;
pub mod lower;
mod nodes;
pub mod syntax;

use std::sync::Arc;

use datafusion::logical_expr::ScalarUDF;
pub(crate) use nodes::Planner;

use crate::Functions;

/// Whether a function was made for one query, so that no other process knows it.
pub fn is_local(function: &ScalarUDF) -> bool {
    function.inner().is::<builtins::loops::Loop>()
}

/// The functions that our plans call, which every session must know.
pub(crate) fn functions() -> Functions {
    let scalars = builtins::Builtin::all().map(|builtin| Arc::new(builtin.function())).collect();
    Functions { scalars, aggregates: Vec::new() }
}
