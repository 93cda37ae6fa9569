//! What we do about the faults of DataFusion, a rule to a fault, so that an upgrade can delete each.

pub mod plans;
pub mod syntax;
pub mod times;

use crate::Functions;

/// The functions that these rules call or replace, which every session must know.
pub(crate) fn functions() -> Functions {
    let mut functions = plans::functions();
    functions.scalars.push(times::DATE_TRUNC.clone());
    functions
}
