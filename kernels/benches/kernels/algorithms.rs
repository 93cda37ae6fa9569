//! Building adjacency arrays and ranking their vertices, on all cores.

use divan::Bencher;
use divan::counter::ItemsCount;
use graphcube_kernels::algorithms::{self, Adjacency};

use crate::{draws, skewed};

const VERTICES: usize = 1_000_000;
const ARCS: usize = 10_000_000;

/// The first ends have hubs among them.
fn arcs() -> Vec<[u32; 2]> {
    let ends = skewed(1, ARCS, VERTICES as u64).zip(draws(2, ARCS, VERTICES as u64));
    ends.map(|(a, b)| [a as u32, b as u32]).collect()
}

#[divan::bench(sample_count = 5)]
fn adjacency(bencher: Bencher) {
    let arcs = arcs();
    bencher.counter(ItemsCount::new(ARCS)).bench_local(|| Adjacency::new(VERTICES, arcs.iter().copied()));
}

/// Until it has converged, so the rate is of arcs and not of arcs times sweeps.
#[divan::bench(sample_count = 5)]
fn pagerank(bencher: Bencher) {
    let into = Adjacency::new(VERTICES, arcs().iter().copied());
    bencher.counter(ItemsCount::new(ARCS)).bench_local(|| algorithms::pagerank(&into, None));
}
