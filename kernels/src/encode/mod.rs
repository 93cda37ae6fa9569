//! Turns ids and values into small integers.
//!
//! A *profile* is a combination of dimension values, such as (female, Italy, doctor). Each task numbers the
//! profiles that it meets, so an edge is three numbers: its own profile and those of its ends, which it finds
//! in an [`IdTable`]. Once all tasks have reported theirs, the values get their final, sorted codes.

mod dictionary;
mod ids;
mod interner;
mod packed;
mod profiles;

pub use dictionary::{Dictionaries, Dictionary};
pub use ids::{ABSENT, IdTable, block_of};
pub use interner::Interner;
pub use profiles::{Legend, ProfileTable, Profiler};
