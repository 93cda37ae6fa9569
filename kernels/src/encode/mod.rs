//! Turns ids and values into small integers, so that the loops over edges never compare text.
//!
//! A *profile* is a combination of dimension values. Each task numbers the profiles that it meets:
//!
//! ```text
//! id    gender  country      profile
//! ann   female  Italy        0
//! bob   male    Italy        1
//! eve   female  Italy        0
//! ```
//!
//! An [`Interner`] numbers the values of one column, and a [`Profiler`] their combinations. An [`IdTable`] leads from
//! an id to its profile, so the edge eve→bob becomes (0, 1), beside the profile of its own dimensions.
//!
//! Tasks number independently, so each writes a [`Legend`] that explains its numbers. From all the legends,
//! [`Dictionaries`] give each value its final *code*.

mod by_ordinal;
mod dictionary;
pub mod ends;
mod ids;
mod interner;
mod profiles;

pub use by_ordinal::ByOrdinal;
pub use dictionary::{Dictionaries, Dictionary};
pub use ids::{ABSENT, Block, IdTable, Keys, Repeated, block_of};
pub use interner::Interner;
pub use profiles::{Legend, ProfileTable, Profiler};
