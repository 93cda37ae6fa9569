//! The edges of a graph that is analysed: in memory if they fit, and otherwise on disk.
//!
//! Degrees and components look at each edge once, in any order. PageRank goes through the arcs into each vertex, again
//! and again. Past memory it gets those in *parts*, each the adjacency lists of a range of vertices, which are made
//! once and read back for every sweep.

use graphcube_error::{Error, Result};
use graphcube_kernels::algorithms::{self, Adjacency};
use graphcube_kernels::wire::{Reader, put_integers, put_number};
use itertools::Itertools;
use tokio_util::sync::CancellationToken;

use super::EDGE_BYTES;
use crate::operators::shuffle::{Inbox, Kept};

pub(super) struct Edges {
    pub vertices: usize,
    is_directed: bool,
    count: usize,
    /// How many are held at once.
    most: usize,
    held: Vec<[u32; 2]>,
    disk: Inbox,
    spilled: Vec<Kept>,
}

fn packed(edges: &[[u32; 2]]) -> Vec<u8> {
    let mut bytes = Vec::new();
    put_number(&mut bytes, edges.len() as u64);
    (0..2).for_each(|end| put_integers(&mut bytes, edges, |edge| edge[end].into()));
    bytes
}

fn unpacked(bytes: &[u8]) -> Result<Vec<[u32; 2]>> {
    let mut reader = Reader(bytes);
    let count = reader.count()?;
    let (from, to) = (reader.integers(count, |end| end as u32)?, reader.integers(count, |end| end as u32)?);
    Ok(from.into_iter().zip(to).map(<[u32; 2]>::from).collect())
}

impl Edges {
    pub fn new(vertices: usize, is_directed: bool, memory: u64) -> Self {
        let (most, disk) = ((memory / EDGE_BYTES).max(1) as usize, Inbox::new(0));
        Self { vertices, is_directed, count: 0, most, held: Vec::new(), disk, spilled: Vec::new() }
    }

    pub fn arcs(&self) -> usize {
        self.count * if self.is_directed { 1 } else { 2 }
    }

    pub fn extend(&mut self, edges: impl ExactSizeIterator<Item = [u32; 2]>) -> Result<()> {
        self.count += edges.len();
        self.held.extend(edges);
        if self.held.len() > self.most || (!self.spilled.is_empty() && self.held.len() > self.most / 2) {
            for edges in std::mem::take(&mut self.held).chunks(1 << 22) {
                self.disk.keep(0, &packed(edges))?;
            }
            self.spilled.extend(self.disk.take(0));
        }
        Ok(())
    }

    /// Shows all of them, some at a time.
    pub fn visit(&mut self, mut visit: impl FnMut(&[[u32; 2]]) -> Result<()>) -> Result<()> {
        self.spilled.iter().try_for_each(|kept| visit(&unpacked(&self.disk.open(kept.clone())?)?))?;
        visit(&self.held)
    }

    fn adjacency(&self, arcs: impl Iterator<Item = [u32; 2]> + Clone) -> Adjacency {
        if self.is_directed {
            Adjacency::new(self.vertices, arcs)
        } else {
            Adjacency::symmetric(self.vertices, arcs)
        }
    }

    /// These two are for edges that are all held.
    pub fn outward(&self) -> Adjacency {
        self.adjacency(self.held.iter().copied())
    }

    pub fn clustering(&self) -> Vec<f64> {
        let arcs = self.held.iter().map(|&[a, b]| if self.is_directed || a < b { [a, b] } else { [b, a] });
        algorithms::clustering(&Adjacency::new(self.vertices, arcs), self.is_directed)
    }

    pub fn pagerank(&mut self, stop: &CancellationToken) -> Result<Vec<f64>> {
        if self.spilled.is_empty() {
            return Ok(algorithms::pagerank(&self.adjacency(self.held.iter().map(|&[a, b]| [b, a])), None));
        }
        let (firsts, mut disk) = self.by_target()?;
        let mut parts = Vec::new();
        for (part, (first, end)) in firsts.iter().chain([&self.vertices]).tuple_windows().enumerate() {
            let arcs = disk
                .take(part as u64)
                .into_iter()
                .map(|kept| unpacked(&disk.open(kept)?))
                .collect::<Result<Vec<_>>>()?;
            let lists = Adjacency::new(
                end - first,
                arcs.iter().flatten().map(|&[to, from]| [to - *first as u32, from]),
            );
            disk.keep(part as u64, &lists.to_bytes())?;
            parts.extend(disk.take(part as u64).into_iter().map(|kept| (*first, kept)));
        }
        algorithms::pagerank_in_parts(self.vertices, |sweep| {
            for (first, kept) in &parts {
                if stop.is_cancelled() {
                    return Err(Error::Unavailable("the build was cancelled".to_owned()));
                }
                sweep(*first, &Adjacency::from_bytes(&disk.open(kept.clone())?)?);
            }
            Ok(())
        })
    }

    /// The first vertex of each part, and the arcs into each part as target and source.
    fn by_target(&mut self) -> Result<(Vec<usize>, Inbox)> {
        let turns = if self.is_directed { 1 } else { 2 };
        let arcs = move |edges: &[[u32; 2]]| {
            edges.iter().flat_map(|&[a, b]| [[b, a], [a, b]].into_iter().take(turns)).collect_vec()
        };
        let mut degrees = vec![0usize; self.vertices];
        self.visit(|edges| {
            arcs(edges).iter().for_each(|[to, _]| degrees[*to as usize] += 1);
            Ok(())
        })?;
        let (mut firsts, mut filled) = (vec![0], 0);
        for (vertex, degree) in degrees.into_iter().enumerate() {
            if filled > 0 && filled + degree > self.most.min(1 << 28) {
                firsts.push(vertex);
                filled = 0;
            }
            filled += degree;
        }
        let mut disk = Inbox::new(0);
        self.visit(|edges| {
            let by_part = arcs(edges)
                .into_iter()
                .into_group_map_by(|[to, _]| firsts.partition_point(|first| *first <= *to as usize));
            by_part.into_iter().try_for_each(|(after, arcs)| disk.keep(after as u64 - 1, &packed(&arcs)))
        })?;
        Ok((firsts, disk))
    }
}

#[cfg(test)]
mod tests {
    use graphcube_planner::sizes::mix;

    use super::*;

    #[test]
    fn pagerank_is_the_same_from_disk() {
        for is_directed in [true, false] {
            let [spilled, held] = [1000, u64::MAX].map(|memory| {
                let mut edges = Edges::new(90, is_directed, memory);
                for batch in 0..20 {
                    edges
                        .extend((0..40u32).map(|n| {
                            [80, 30]
                                .map(|below| (mix(below << 20 | batch << 8 | u64::from(n)) % below) as u32)
                        }))
                        .unwrap();
                }
                assert_eq!(edges.spilled.is_empty(), memory == u64::MAX);
                edges.pagerank(&CancellationToken::new()).unwrap()
            });
            assert!(spilled.iter().zip_eq(&held).all(|(a, b)| (a - b).abs() < 1e-9));
        }
    }
}
