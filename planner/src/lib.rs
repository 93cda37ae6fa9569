//! Cube reasoning as pure functions: no I/O and no DataFusion. Internal to graphcube.
//!
//! A [`spec::Spec`] and the columns of its tables give a [`model::Model`] with one
//! [`lattice::Lattice`] per table. [`sizes`] estimates cuboids from a sample, [`select`] chooses which to
//! store, [`batch`] orders their computation, and [`matching`] finds the one that answers a query.
//! [`pattern`] does the same for questions that span several edges.

pub mod batch;
pub mod lattice;
pub mod matching;
pub mod measure;
pub mod model;
pub mod names;
pub mod pattern;
pub mod rdf;
pub mod select;
pub mod sizes;
pub mod spec;
pub mod units;

/// Something the user wrote that cannot be right. The text names it and the remedy.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Mistake(pub String);

impl Mistake {
    /// Says where the mistake is.
    #[must_use]
    pub fn at(self, place: impl std::fmt::Display) -> Self {
        Self(format!("{place}: {}", self.0))
    }
}

pub type Result<T> = std::result::Result<T, Mistake>;

/// The position of `item` in `list`, to which it is added if it is new.
pub fn position_or_add<T: PartialEq>(list: &mut Vec<T>, item: T) -> usize {
    list.iter().position(|known| *known == item).unwrap_or_else(|| {
        list.push(item);
        list.len() - 1
    })
}

/// Returns a [`Mistake`], converted to the caller's error type.
#[macro_export]
macro_rules! refuse {
    ($($message:tt)*) => { return Err($crate::Mistake(format!($($message)*)).into()) };
}
