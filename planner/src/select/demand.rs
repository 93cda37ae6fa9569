//! How likely each cuboid is to be asked for.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::{Table, ViewId};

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

/// Cuboids with weights that sum to one. With no workload, each further dimension halves a level's weight.
pub(super) fn demands(tables: &[Table], asked: &[Asked]) -> Vec<(ViewId, f64)> {
    let mut weights = BTreeMap::new();
    let total: f64 = asked.iter().map(|asked| asked.weight).sum();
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
    weights.into_iter().map(|(view, weight)| (view, weight / (prior + total))).collect()
}
