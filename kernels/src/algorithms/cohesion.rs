//! Finds what holds together: components, triangles and clustering.
//!
//! Take the edges 0–1, 1–2, 0–2, 2–3 and 4–5. The *components* are {0, 1, 2, 3} and {4, 5}, since no path leads from
//! one to the other. Vertices 0, 1 and 2 are in one triangle each. A vertex's *clustering* is the share of the pairs
//! of its neighbours that are joined: 1 for vertex 0, and 1/3 for vertex 2.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use rayon::prelude::*;

use super::Adjacency;

/// Weakly connected components, as a forest that grows with each edge that it is shown.
///
/// A parent is never above its child and always in its component, so stale reads only cost steps.
pub struct Components(Vec<AtomicU32>);

impl Components {
    pub fn new(vertices: usize) -> Self {
        Self((0..vertices as u32).map(AtomicU32::new).collect())
    }

    fn root(&self, mut vertex: u32) -> u32 {
        let parent = |vertex: u32| self.0[vertex as usize].load(Relaxed);
        loop {
            let above = parent(vertex);
            let further = parent(above);
            if above == further {
                return above;
            }
            self.0[vertex as usize].store(further, Relaxed);
            vertex = further;
        }
    }

    pub fn join(&self, edges: &[[u32; 2]]) {
        edges.par_iter().for_each(|&[mut a, mut b]| {
            loop {
                (a, b) = (self.root(a), self.root(b));
                let (low, high) = (a.min(b), a.max(b));
                if low == high || self.0[high as usize].compare_exchange(high, low, Relaxed, Relaxed).is_ok()
                {
                    break;
                }
            }
        });
    }

    /// The lowest vertex of each one's component.
    pub fn roots(&self) -> Vec<u32> {
        (0..self.0.len() as u32).into_par_iter().map(|vertex| self.root(vertex)).collect()
    }
}

/// The triangles at each vertex, each as the product of the numbers of arcs along its three sides.
fn weighted_triangles(arcs: &Adjacency, degrees: &[u32]) -> Vec<u64> {
    // Each side is kept at its end of lower degree, which keeps the lists of hubs short.
    let rises = |[a, b]: &[u32; 2]| (degrees[*a as usize], a) < (degrees[*b as usize], b);
    let upward =
        arcs.arcs().filter(|[a, b]| a != b).map(|[a, b]| if rises(&[a, b]) { [a, b] } else { [b, a] });
    let (vertices, up) = (arcs.vertices(), Adjacency::new(arcs.vertices(), upward));
    let found: Vec<_> = (0..vertices).map(|_| AtomicU64::new(0)).collect();
    let weight =
        |a: u32, b: u32| [[a, b], [b, a]].iter().filter_map(|arc| arcs.position(*arc)).count() as u64;
    let visit = |marks: &mut Vec<bool>, a: usize| {
        up.of(a).iter().for_each(|b| marks[*b as usize] = true);
        for &b in up.of(a) {
            let (mut side, mut sum) = (None, 0);
            for &c in up.of(b as usize).iter().filter(|c| marks[**c as usize]) {
                let product =
                    *side.get_or_insert_with(|| weight(a as u32, b)) * weight(b, c) * weight(a as u32, c);
                found[c as usize].fetch_add(product, Relaxed);
                sum += product;
            }
            for corner in [a, b as usize].into_iter().filter(|_| sum > 0) {
                found[corner].fetch_add(sum, Relaxed);
            }
        }
        up.of(a).iter().for_each(|b| marks[*b as usize] = false);
    };
    (0..vertices)
        .into_par_iter()
        .with_min_len(vertices / 256 + 1)
        .for_each_init(|| vec![false; vertices], visit);
    found.into_iter().map(AtomicU64::into_inner).collect()
}

/// Arcs in and out, without self-loops.
fn degrees(arcs: &Adjacency) -> Vec<u32> {
    let mut degrees = vec![0; arcs.vertices()];
    arcs.arcs().filter(|[a, b]| a != b).flatten().for_each(|end| degrees[end as usize] += 1);
    degrees
}

/// The triangles at each vertex, given each edge one way round.
pub fn triangles(edges: &Adjacency) -> Vec<u64> {
    weighted_triangles(edges, &degrees(edges))
}

/// The share of possible triangles that exist, by Fagiolo's count if the graph is `directed`. If it is not,
/// `arcs` has each edge one way round.
pub fn clustering(arcs: &Adjacency, directed: bool) -> Vec<f64> {
    let degrees = degrees(arcs);
    let share = |(vertex, found): (usize, u64)| {
        if found == 0 {
            return 0.0;
        }
        let is_mutual =
            |other: &&u32| **other as usize != vertex && arcs.position([**other, vertex as u32]).is_some();
        let pairs = f64::from(degrees[vertex]) * f64::from(degrees[vertex] - 1);
        let mutual = || arcs.of(vertex).iter().filter(is_mutual).count() as f64;
        found as f64 / if directed { pairs - 2.0 * mutual() } else { pairs / 2.0 }
    };
    weighted_triangles(arcs, &degrees).into_par_iter().enumerate().map(share).collect()
}
