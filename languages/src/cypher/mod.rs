//! Cypher, and the short form of patterns.
//!
//! [`syntax`] reads both into one tree, so `User-Post: User.Age` is just a brief `MATCH … RETURN`.
//! [`lower`] turns that tree into a plan over tables of matches. It gives every value one of Cypher's `kinds`, and
//! calls our own `builtins` wherever DataFusion's operator or function would mean something else.

mod builtins;
pub(crate) mod kinds;
pub mod lower;
pub mod syntax;

use std::sync::Arc;

use crate::Functions;

/// The functions that our plans call, which every session must know.
pub(crate) fn functions() -> Functions {
    let scalars = builtins::Builtin::all().map(|builtin| Arc::new(builtin.function())).collect();
    Functions { scalars, aggregates: Vec::new() }
}
