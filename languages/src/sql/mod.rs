//! Our SQL: DataFusion's, with names in any letter case, more functions, and no way to write.
//!
//! `SELECT City FROM Person WHERE age > $1` is [`parse`]d with its names lowered and its [`parameters`] bound.
//! [`planning`] makes it a plan in our [`session`], and [`naming`] calls the result's column `City` again. What a
//! client of the PostgreSQL port sends goes through [`postgres`] instead.

mod context;
mod faults;
pub mod functions;
pub mod naming;
pub mod parameters;
pub mod parse;
pub mod planning;
pub mod postgres;
pub mod session;
pub mod tree;

pub(crate) use faults::plans::simplifier;
