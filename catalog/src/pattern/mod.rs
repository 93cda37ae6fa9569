//! The plan that matches a pattern, whichever language asked for it.
//!
//! `(a)-[:calls]->(b)-[:calls]->(c)` is a table with a row for each such path: [`matches`](mod@matches). Its columns
//! are properties such as `a.city`, which [`schema`] names and types. Most queries only count those rows by a few
//! columns, so [`cells`] computes the aggregate without listing them, from a view or by a scan of [`joined`].

pub mod cells;
pub mod filter;
pub mod joined;
pub mod matches;
pub mod schema;
