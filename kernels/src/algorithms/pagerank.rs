//! PageRank: the share of its time that a random walk spends at each vertex.
//!
//! At each step the walk follows an arc with probability [`DAMPING`], and otherwise jumps to any vertex. It always
//! jumps from a vertex with no way out. With the one arc a→b, a has the rank 0.35 and b has 0.65.
//!
//! Ranks start equal, and each *sweep* passes them along the arcs until they stop changing. A sweep goes through the
//! vertices in blocks, and each block sees the new ranks of those before it, which about halves the sweeps. Within a
//! block vertices are independent, so the result is the same on any number of threads.

use std::convert::Infallible;

use rayon::prelude::*;

use super::Adjacency;

pub const DAMPING: f64 = 0.85;
/// Of the summed changes in a sweep. The error that remains is then below 1e-9.
const TOLERANCE: f64 = 1e-10;
const BLOCKS: usize = 32;

/// `into` has the arcs that enter each vertex, and `weights` are in their order.
pub fn pagerank(into: &Adjacency, weights: Option<&[f64]>) -> Vec<f64> {
    let Ok(ranks) = converge(into.vertices(), weights, |visit| {
        visit(0, into);
        Ok::<_, Infallible>(())
    });
    ranks
}

/// Is shown the arcs that enter a range of vertices, with the first of those.
type Visit<'a> = &'a mut dyn FnMut(usize, &Adjacency);

/// For arcs that are not all in memory. Each call of `sweep` must show them all, in the order of their vertices.
pub fn pagerank_in_parts<E>(
    vertices: usize,
    sweep: impl FnMut(Visit) -> Result<(), E>,
) -> Result<Vec<f64>, E> {
    converge(vertices, None, sweep)
}

fn converge<E>(
    vertices: usize,
    weights: Option<&[f64]>,
    mut sweep: impl FnMut(Visit) -> Result<(), E>,
) -> Result<Vec<f64>, E> {
    let mut out = vec![0.0; vertices];
    sweep(&mut |_, into| {
        for (arc, from) in into.targets.iter().enumerate() {
            out[*from as usize] += weights.map_or(1.0, |weights| weights[arc]);
        }
    })?;
    let passed: Vec<_> = out.into_iter().map(|out| if out > 0.0 { DAMPING / out } else { 0.0 }).collect();
    let (mut ranks, mut next) = (vec![1.0 / vertices as f64; vertices], vec![0.0; vertices]);
    let (mut shares, block) = (vec![0.0; vertices], vertices.div_ceil(BLOCKS).max(1));
    loop {
        let mut spread = 1.0 - DAMPING;
        for ((share, rank), passed) in shares.iter_mut().zip(&ranks).zip(&passed) {
            *share = rank * passed;
            spread += if *passed == 0.0 { DAMPING * rank } else { 0.0 };
        }
        let base = spread / vertices as f64;
        sweep(&mut |start, into| {
            for (first, ranks) in (0..).step_by(block).zip(next[start..][..into.vertices()].chunks_mut(block))
            {
                ranks.par_iter_mut().with_min_len(512).enumerate().for_each(|(at, rank)| {
                    let given = into.of(first + at).iter().map(|from| shares[*from as usize]);
                    *rank = base
                        + match weights {
                            Some(all) => {
                                given.zip(&all[into.offsets[first + at]..]).map(|(a, b)| a * b).sum()
                            }
                            None => given.sum::<f64>(),
                        };
                });
                (start + first..)
                    .zip(&*ranks)
                    .for_each(|(vertex, rank)| shares[vertex] = rank * passed[vertex]);
            }
        })?;
        let (scale, mut change) = (1.0 / next.iter().sum::<f64>(), 0.0);
        for (rank, new) in ranks.iter_mut().zip(&next) {
            change += (std::mem::replace(rank, new * scale) - new * scale).abs();
        }
        if change < TOLERANCE {
            return Ok(ranks);
        }
    }
}
