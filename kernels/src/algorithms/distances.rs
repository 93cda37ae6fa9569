//! Tells how central each vertex is, from shortest paths.
//!
//! *Closeness* is high for a vertex that the others reach in few steps, and *betweenness* for one that their shortest
//! paths pass. On the path a–b–c, b has closeness 1 and betweenness 1, while a and c have 2/3 and 0.
//!
//! Exact values take one breadth-first search from every vertex. On a large graph the caller picks a sample of
//! [`Sources`] instead, and gets estimates.

use rayon::prelude::*;
use tokio_util::sync::CancellationToken;

use super::Adjacency;

/// The vertices that searches start from.
pub struct Sources {
    pub vertices: Vec<u32>,
    /// Ends the searches early, with values that mean nothing.
    pub stop: CancellationToken,
}

impl Sources {
    pub fn all(vertices: usize, stop: CancellationToken) -> Self {
        Self { vertices: (0..vertices as u32).collect(), stop }
    }

    /// For each vertex, the sources other than itself.
    fn others(&self, vertices: usize) -> Vec<f64> {
        let mut others = vec![self.vertices.len() as f64; vertices];
        self.vertices.iter().for_each(|source| others[*source as usize] -= 1.0);
        others
    }

    /// Gives each thread a state, and its share of the sources in groups of `width`.
    fn search<S: Send>(
        &self,
        width: usize,
        new: impl Fn() -> S + Sync,
        search: impl Fn(&mut S, &[u32]) + Sync,
    ) -> Vec<S> {
        let threads = rayon::current_num_threads();
        let share = |thread: usize| {
            let mut state = new();
            let groups = self.vertices.chunks(width).skip(thread).step_by(threads);
            groups.take_while(|_| !self.stop.is_cancelled()).for_each(|group| search(&mut state, group));
            state
        };
        (0..threads).into_par_iter().map(share).collect()
    }
}

/// By the distances *to* each vertex, scaled by the share of the graph that reaches it.
/// One search carries 64 sources, a bit for each.
pub fn closeness(out: &Adjacency, sources: &Sources) -> Vec<f64> {
    let vertices = out.vertices();
    let search = |(totals, bits): &mut (Vec<[u64; 2]>, Vec<[u64; 2]>), group: &[u32]| {
        bits.fill([0, 0]);
        let mut frontier: Vec<_> =
            group.iter().zip(0..).map(|(source, bit)| (*source, 1u64 << bit)).collect();
        frontier.iter().for_each(|(source, bit)| bits[*source as usize][0] = *bit);
        let (mut reached, mut distance) = (Vec::new(), 0);
        while !frontier.is_empty() {
            distance += 1;
            for (from, carried) in frontier.drain(..) {
                for &to in out.of(from as usize) {
                    let [seen, arriving] = &mut bits[to as usize];
                    let new = carried & !*seen;
                    if new != 0 && *arriving == 0 {
                        reached.push(to);
                    }
                    *arriving |= new;
                }
            }
            reached.sort_unstable();
            frontier.extend(reached.drain(..).map(|vertex| {
                let ([seen, arriving], [count, sum]) =
                    (&mut bits[vertex as usize], &mut totals[vertex as usize]);
                let new = u64::from(arriving.count_ones());
                (*count, *sum, *seen) = (*count + new, *sum + new * distance, *seen | *arriving);
                (vertex, std::mem::take(arriving))
            }));
        }
    };
    let states = sources.search(64, || (vec![[0; 2]; vertices], vec![[0; 2]; vertices]), search);
    let value = |(vertex, others): (usize, f64)| {
        let [count, sum] =
            [0, 1].map(|part| states.iter().map(|state| state.0[vertex][part]).sum::<u64>() as f64);
        if count == 0.0 { 0.0 } else { count / sum * count / others }
    };
    sources.others(vertices).into_iter().enumerate().map(value).collect()
}

#[derive(Clone, Copy)]
struct Visit {
    distance: u32,
    /// Going out, the shortest paths to here. Coming back, what each of them is owed.
    paths: f64,
}

const UNSEEN: Visit = Visit { distance: u32::MAX, paths: 0.0 };

/// The share of shortest paths between other vertices that pass each one, by Brandes's method.
pub fn betweenness(out: &Adjacency, sources: &Sources) -> Vec<f64> {
    let vertices = out.vertices();
    // Beside the sums and visits: the vertices in order, each with the end of its steps, and those steps.
    type State = (Vec<f64>, Vec<Visit>, Vec<(u32, usize)>, Vec<u32>);
    let search = |(sums, visits, order, steps): &mut State, source: &[u32]| {
        visits[source[0] as usize] = Visit { distance: 0, paths: 1.0 };
        order.push((source[0], 0));
        let mut next = 0;
        while let Some(&(from, _)) = order.get(next) {
            let Visit { distance, paths } = visits[from as usize];
            for &to in out.of(from as usize) {
                let visit = &mut visits[to as usize];
                if visit.distance > distance {
                    if visit.distance == UNSEEN.distance {
                        order.push((to, 0));
                    }
                    *visit = Visit { distance: distance + 1, paths: visit.paths + paths };
                    steps.push(to);
                }
            }
            order[next].1 = steps.len();
            next += 1;
        }
        for pair in order.windows(2).rev() {
            let (start, (vertex, end)) = (pair[0].1, pair[1]);
            let owed: f64 = steps[start..end].iter().map(|to| visits[*to as usize].paths).sum();
            let paths = &mut visits[vertex as usize].paths;
            sums[vertex as usize] += *paths * owed;
            *paths = 1.0 / *paths + owed;
        }
        order.drain(..).for_each(|(vertex, _)| visits[vertex as usize] = UNSEEN);
        steps.clear();
    };
    let states = sources.search(1, || (vec![0.0; vertices], vec![UNSEEN; vertices], vec![], vec![]), search);
    let value = |(vertex, others): (usize, f64)| {
        let sum: f64 = states.iter().map(|state| state.0[vertex]).sum();
        if sum > 0.0 { sum / (others * (vertices - 2) as f64) } else { 0.0 }
    };
    sources.others(vertices).into_iter().enumerate().map(value).collect()
}
