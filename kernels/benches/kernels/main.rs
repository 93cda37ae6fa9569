//! Times the hot loops, on seeded data that outgrows the cache where real data does.
//!
//! `cargo bench -p graphcube-kernels` runs them all, and `cargo bench -p graphcube-kernels -- ids` those with `ids`
//! in their names. Each reports items per second: look-ups, rows, cells, values or arcs.
#![expect(clippy::unwrap_used, reason = "a benchmark fails as a test does")]

mod algorithms;
mod cells;
mod encode;
mod pages;

use graphcube_planner::sizes::mix;

/// The rows that an operator gives a kernel at once.
const BATCH: usize = 8192;

/// `count` numbers below `bound`, which look random and are the same on every run.
fn draws(seed: u64, count: usize, bound: u64) -> impl Iterator<Item = u64> + Clone {
    (0..count as u64).map(move |position| mix(seed << 40 | position) % bound)
}

/// Like [`draws`], with a few numbers far more common than the rest, as cities and hubs are.
fn skewed(seed: u64, count: usize, bound: u64) -> impl Iterator<Item = u64> + Clone {
    draws(seed, count, 1 << 32)
        .map(move |draw| ((draw as f64 / (1u64 << 32) as f64).powi(3) * bound as f64) as u64)
}

fn main() {
    divan::main();
}
