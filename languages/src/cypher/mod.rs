//! Cypher, and the short form of patterns.
//!
//! [`syntax`] reads both into one tree, so `person-calls-person: person.city` is just a brief `MATCH … RETURN`.
//! [`lower`] turns that tree into a plan over tables of matches.

pub mod lower;
pub mod syntax;

use crate::Functions;

/// The functions that our plans call, which every session must know.
pub(crate) fn functions() -> Functions {
    Functions::default()
}
