//! Answers functions and ranges of a time from its stored levels.
//!
//! `date_trunc('year', started)` is the same for all the times of one month. So it can be given the start of the month
//! in place of `started`, and that follows from the level `started_month`. The expression itself stays as it was, with
//! its type and its errors. All that must be shown is that it is constant within each period of the level.
//!
//! `clock` follows a time through casts, zones and shifts, and `need` says how much of it a function or a comparison
//! reads, with `formats` for `to_char`. `level` says whether a stored level tells that much. `ragged` takes the whole
//! periods out of a range that does not fall on their bounds.

mod clock;
mod formats;
mod level;
mod need;
mod ragged;

pub(super) use clock::Reader;
pub(super) use level::{Level, from_levels};
pub(super) use need::{comparison, halves, threshold};
pub(super) use ragged::{Ends, split};
