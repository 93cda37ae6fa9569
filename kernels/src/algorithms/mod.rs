//! Measures the structure of a graph that is held in memory, on all cores.
//!
//! Vertices are numbered from 0. An *arc* is an edge with a direction, and an [`Adjacency`] keeps every vertex's
//! neighbours in one array, so that following them needs no look-up:
//!
//! ```text
//! arcs 0→2, 0→1, 2→0, 0→2      targets  [1, 2, 0]
//!                              offsets  [0, 2, 2, 3]    vertex v has targets[offsets[v]..offsets[v + 1]]
//! ```
//!
//! Parallel edges are merged, as the second 0→2 is here. The measures are defined as NetworkX defines them by
//! default.

mod cohesion;
mod distances;
mod pagerank;
pub mod paths;
#[cfg(test)]
mod tests;

pub use cohesion::{Components, clustering, triangles};
pub use distances::{Sources, betweenness, closeness};
use graphcube_error::{Error, Result};
use itertools::Itertools;
pub use pagerank::{DAMPING, pagerank, pagerank_in_parts};
use rayon::prelude::*;

use crate::wire::{Reader, put_integers, put_number};

/// The neighbours of each vertex, sorted and without repeats.
#[derive(Debug, Clone)]
pub struct Adjacency {
    offsets: Vec<usize>,
    targets: Vec<u32>,
}

impl Adjacency {
    pub fn new(vertices: usize, arcs: impl Iterator<Item = [u32; 2]> + Clone) -> Self {
        let mut offsets = vec![0; vertices + 2];
        arcs.clone().for_each(|[from, _]| offsets[from as usize + 2] += 1);
        (1..offsets.len()).for_each(|vertex| offsets[vertex] += offsets[vertex - 1]);
        let mut targets = vec![0; offsets[vertices + 1]];
        arcs.for_each(|[from, to]| {
            let next = &mut offsets[from as usize + 1];
            targets[*next] = to;
            *next += 1;
        });
        offsets.pop();

        let mut rest = &mut targets[..];
        let lists =
            offsets.iter().tuple_windows().filter_map(|(start, end)| rest.split_off_mut(..end - start));
        lists.collect_vec().into_par_iter().for_each(|list| list.sort_unstable());
        let (mut kept, mut start) = (0, 0);
        for end in &mut offsets[1..] {
            let mut last = None;
            for at in start..*end {
                targets[kept] = targets[at];
                kept += usize::from(last.replace(targets[at]) != Some(targets[at]));
            }
            start = std::mem::replace(end, kept);
        }
        targets.truncate(kept);
        Self { offsets, targets }
    }

    /// Each edge both ways round.
    pub fn symmetric(vertices: usize, edges: impl Iterator<Item = [u32; 2]> + Clone) -> Self {
        Self::new(vertices, edges.flat_map(|[a, b]| [[a, b], [b, a]]))
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        [self.offsets.len(), self.targets.len()]
            .into_iter()
            .for_each(|count| put_number(&mut bytes, count as u64));
        put_integers(&mut bytes, &self.offsets, |offset| *offset as i64);
        put_integers(&mut bytes, &self.targets, |target| (*target).into());
        bytes
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader(bytes);
        let (offsets, targets) = (reader.count()?, reader.count()?);
        Ok(Self {
            offsets: reader.integers(offsets, |at| at as usize)?,
            targets: reader.integers(targets, |to| to as u32)?,
        })
    }

    pub fn vertices(&self) -> usize {
        self.offsets.len() - 1
    }

    #[inline]
    pub fn of(&self, vertex: usize) -> &[u32] {
        &self.targets[self.offsets[vertex]..self.offsets[vertex + 1]]
    }

    pub fn arcs(&self) -> impl Iterator<Item = [u32; 2]> + Clone {
        (0..self.vertices()).flat_map(|from| self.of(from).iter().map(move |to| [from as u32, *to]))
    }

    /// The place of an arc among [`Self::arcs`].
    pub fn position(&self, [from, to]: [u32; 2]) -> Option<usize> {
        Some(self.offsets[from as usize] + self.of(from as usize).binary_search(&to).ok()?)
    }
}

/// Runs `work` with its parallel parts on so many threads.
pub fn on_threads<T: Send>(threads: usize, work: impl FnOnce() -> T + Send) -> Result<T> {
    Ok(rayon::ThreadPoolBuilder::new().num_threads(threads).build().map_err(Error::internal)?.install(work))
}
