//! How likely each cuboid is to be asked for.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::{Market, Table, ViewId};

/// The most cuboids of one table that count with no workload.
const LISTED: usize = 1400;

/// The weight of all unasked cuboids together, against 1 per query asked.
const PRIOR: f64 = 0.5;

/// The largest share that unasked cuboids keep beside a workload.
const PRIOR_SHARE: f64 = 0.05;

/// A cuboid that queries needed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Asked {
    pub view: ViewId,
    /// About the number of such queries.
    pub weight: f64,
}

/// The cuboids that count, and the weights of those and then of the patterns, which sum to one. With no workload,
/// each further dimension halves a level's weight.
pub(super) fn demands(Market { tables, asked, offers }: Market) -> (Vec<ViewId>, Vec<f64>) {
    let of_patterns = || offers.demands.iter().map(|demand| demand.weight);
    let mut weights = BTreeMap::new();
    let total: f64 = asked.iter().map(|asked| asked.weight).chain(of_patterns()).sum();
    let prior = if total >= 1.0 { PRIOR.min(total * PRIOR_SHARE) } else { 1.0 - total * (1.0 - PRIOR_SHARE) };
    for (table, Table { lattice, .. }) in tables.iter().enumerate() {
        let (cuboids, _) = lattice.coarsest(LISTED);
        let levels = cuboids.iter().counts_by(|cuboid| cuboid.level());
        // The apex is one cheap question, not half of them all.
        let level_weight = |level: usize| if level == 0 { 0.25 } else { 0.5f64.powi(level as i32 - 1) };
        let sum: f64 = levels.keys().sorted().map(|level| level_weight(*level)).sum();
        for cuboid in cuboids {
            let share = level_weight(cuboid.level()) / sum / levels[&cuboid.level()] as f64;
            weights.insert(ViewId { table, cuboid }, prior * share / tables.len() as f64);
        }
    }
    for Asked { view, weight } in asked {
        let cuboid = tables[view.table].lattice.close(view.cuboid);
        *weights.entry(ViewId { cuboid, ..*view }).or_default() += weight;
    }
    let shares = weights.values().copied().chain(of_patterns()).map(|weight| weight / (prior + total));
    (weights.keys().copied().collect(), shares.collect())
}
