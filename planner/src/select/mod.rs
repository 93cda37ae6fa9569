//! Chooses the views to store.
//!
//! A query costs the rows of the smallest view that covers it, or a scan of the base table. Greedy takes the
//! view that saves the most expected cost per byte, scores the rest again, and repeats. Exchange moves then
//! swap views in and out for as long as that helps. Large lattices are searched from their coarsest
//! cuboids, the workload and the neighbours of earlier picks. Views of patterns come as [`Offers`], already
//! costed, and compete on the same terms.

mod declared;
mod demand;
mod exchange;
mod problem;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

pub use declared::with_sets;
pub use demand::Asked;
use problem::Problem;

use crate::lattice::{Cuboid, Lattice};
use crate::sizes::{Estimator, Size};

/// Without a stated number of views, at most this many are chosen.
pub const MAX_VIEWS: usize = 1024;

/// Reading this many rows of a view takes no longer than planning a query, or starting a join.
pub(crate) const FEW_ROWS: f64 = 32_768.0;

/// A table whose cuboids compete for the budget.
pub struct Table<'a> {
    pub lattice: &'a Lattice,
    pub estimator: &'a Estimator,
    /// The cost of answering from the base table, in rows of a view.
    pub base_cost: f64,
    /// Cuboids whose real size is known.
    pub measured: &'a HashMap<Cuboid, Size>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ViewId {
    /// A position among the [`Table`]s.
    pub table: usize,
    pub cuboid: Cuboid,
}

/// Pattern queries to expect, and views that would help them.
#[derive(Debug, Clone, Default)]
pub struct Offers {
    pub demands: Vec<PatternDemand>,
    pub views: Vec<Offer>,
}

#[derive(Debug, Clone, Copy)]
pub struct PatternDemand {
    /// About the number of such queries.
    pub weight: f64,
    pub base_cost: f64,
}

#[derive(Debug, Clone)]
pub struct Offer {
    pub size: Size,
    /// The position of each demand that it helps, and what that then costs beside reading the view.
    pub serves: Vec<(usize, f64)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Choice {
    Cuboid(ViewId),
    /// A position among the views of the [`Offers`].
    Pattern(usize),
}

impl Choice {
    pub fn cuboid(self) -> Option<ViewId> {
        if let Self::Cuboid(view) = self { Some(view) } else { None }
    }

    pub fn pattern(self) -> Option<usize> {
        if let Self::Pattern(offer) = self { Some(offer) } else { None }
    }
}

/// What there is to choose from, and for whom.
#[derive(Clone, Copy)]
pub struct Market<'a> {
    pub tables: &'a [Table<'a>],
    pub asked: &'a [Asked],
    pub offers: &'a Offers,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Limits {
    pub bytes: Option<u64>,
    pub views: Option<usize>,
}

impl Limits {
    /// A quarter of the input, and enough for a small graph's whole cube.
    pub fn default_for(input_bytes: u64) -> Self {
        Self { bytes: Some((input_bytes / 4).max(4 << 20)), views: Some(256) }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Pick {
    pub view: Choice,
    pub size: Size,
    /// Expected rows saved per query, given the picks before it.
    pub benefit: f64,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Selection {
    /// In greedy order.
    pub picks: Vec<Pick>,
    /// Expected rows read per query with no views.
    pub base_cost: f64,
}

impl Selection {
    /// Expected rows read per query with all the picks.
    pub fn cost(&self) -> f64 {
        (self.base_cost - self.picks.iter().map(|pick| pick.benefit).sum::<f64>()).max(0.0)
    }
}

/// The cost of a scan in rows of a view. An edge costs two look-ups on top of being read, and even a
/// tiny table costs more to open than its views.
pub fn base_cost(rows: u64, is_edge: bool) -> f64 {
    (rows as f64 + 100.0) * if is_edge { 4.0 } else { 1.5 }
}

/// The best views that fit `limits`.
pub fn select(market: Market, limits: Limits) -> Selection {
    let mut problem = Problem::new(market, limits);
    problem.propose_candidates();
    let greedy = problem.greedy(Vec::new(), true);
    let chosen = exchange::improve(&mut problem, greedy);
    let chosen = exchange::without_needless_patterns(&mut problem, chosen);
    problem.in_greedy_order(&chosen)
}

/// The best of `views` that fit `limits`: all of them, if they do.
pub fn trim(market: Market, limits: Limits, views: &[Choice]) -> Selection {
    let mut problem = Problem::new(market, limits);
    let mut chosen: Vec<_> = views.iter().map(|view| problem.candidate(*view)).collect();
    if !problem.fits(&chosen) {
        let greedy = problem.greedy(Vec::new(), false);
        chosen = exchange::improve(&mut problem, greedy);
    }
    problem.in_greedy_order(&chosen)
}
