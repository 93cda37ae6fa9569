//! Each algorithm against its definition, on a matrix.

use itertools::iproduct;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

struct Case {
    seed: u64,
    size: usize,
    directed: bool,
    edges: Vec<[u32; 2]>,
    matrix: Vec<Vec<f64>>,
}

fn cases() -> impl Iterator<Item = Case> {
    (0..40).map(|seed| {
        let mut random = StdRng::seed_from_u64(seed);
        let (size, directed) = (if seed < 2 { 70 } else { random.random_range(1..14) }, seed % 2 == 0);
        let edges = (0..random.random_range(0..3 * size))
            .map(|_| [0; 2].map(|_| random.random_range(0..size as u32)));
        let (edges, mut matrix) = (edges.collect_vec(), vec![vec![0.0; size]; size]);
        for [a, b] in edges.iter().flat_map(|&[a, b]| [[a, b], if directed { [a, b] } else { [b, a] }]) {
            matrix[a as usize][b as usize] = 1.0;
        }
        Case { seed, size, directed, edges, matrix }
    })
}

impl Case {
    fn adjacency(&self, turned: bool) -> Adjacency {
        let pairs = iproduct!(0..self.size, 0..self.size).filter(|(a, b)| self.matrix[*a][*b] > 0.0);
        let arcs = pairs.map(|(a, b)| if turned { [b as u32, a as u32] } else { [a as u32, b as u32] });
        Adjacency::new(self.size, arcs.clone().chain(arcs))
    }

    /// The length and number of the shortest paths between each pair.
    fn paths(&self) -> Vec<Vec<(f64, f64)>> {
        let from = |source: usize| {
            let mut found = vec![(f64::INFINITY, 0.0); self.size];
            found[source] = (0.0, 1.0);
            for (length, a, b) in iproduct!(0..self.size.min(20), 0..self.size, 0..self.size) {
                if self.matrix[a][b] > 0.0 && found[a].0 == length as f64 && found[b].0 > length as f64 {
                    found[b] = (length as f64 + 1.0, found[b].1 + found[a].1);
                }
            }
            found
        };
        (0..self.size).map(from).collect()
    }

    #[track_caller]
    fn check(&self, found: &[f64], expected: impl Fn(usize) -> f64) {
        for (vertex, found) in found.iter().enumerate() {
            let expected = Some(expected(vertex)).filter(|value| !value.is_nan()).unwrap_or(0.0);
            assert!(
                (found - expected).abs() < 1e-9,
                "seed {}, vertex {vertex}: {found} for {expected}",
                self.seed
            );
        }
        assert_eq!(found.len(), self.size);
    }
}

#[test]
fn ranks_are_what_the_walk_leaves_unchanged() {
    for case in cases() {
        let (ranks, size) = (pagerank(&case.adjacency(true), None), case.size as f64);
        let step = |from: usize, to: usize| match case.matrix[from].iter().sum::<f64>() {
            0.0 => 1.0 / size,
            out => case.matrix[from][to] / out,
        };
        case.check(&ranks, |to| {
            0.15 / size + 0.85 * (0..case.size).map(|f| ranks[f] * step(f, to)).sum::<f64>()
        });
    }
}

#[test]
fn centralities_follow_from_all_shortest_paths() {
    for case in cases() {
        let (paths, out, size) = (case.paths(), case.adjacency(false), case.size as f64);
        let sources = Sources::all(case.size, Default::default());
        case.check(&closeness(&out, &sources), |to| {
            let lengths =
                paths.iter().map(|from| from[to].0).filter(|d| d.is_finite() && *d > 0.0).collect_vec();
            (lengths.len() as f64).powi(2) / lengths.iter().sum::<f64>() / (size - 1.0)
        });
        case.check(&betweenness(&out, &sources), |via| {
            let pairs = iproduct!(0..case.size, 0..case.size).filter(|&(a, b)| {
                a != via
                    && b != via
                    && paths[a][b].1 > 0.0
                    && paths[a][via].0 + paths[via][b].0 == paths[a][b].0
            });
            let shares = pairs.map(|(a, b)| paths[a][via].1 * paths[via][b].1 / paths[a][b].1);
            shares.sum::<f64>() / ((size - 1.0) * (size - 2.0))
        });
    }
}

#[test]
fn clustering_counts_closed_walks_of_three() {
    for case in cases() {
        let both = |a: usize, b: usize| if a == b { 0.0 } else { case.matrix[a][b] + case.matrix[b][a] };
        let arcs = case.edges.iter().map(|&[a, b]| if case.directed { [a, b] } else { [a.min(b), a.max(b)] });
        case.check(&clustering(&Adjacency::new(case.size, arcs), case.directed), |a| {
            let pairs = || iproduct!(0..case.size, 0..case.size).filter(|(b, c)| b != c);
            let closed: f64 = pairs().map(|(b, c)| both(a, b) * both(b, c) * both(c, a)).sum();
            closed / pairs().map(|(b, c)| 2.0 * both(a, b) * both(c, a)).sum::<f64>()
        });
    }
}

#[test]
fn a_component_is_named_by_its_lowest_vertex() {
    for case in cases() {
        let mut lowest = (0..case.size as u32).collect_vec();
        for (_, ends) in iproduct!(0..case.size, &case.edges) {
            let low = lowest[ends[0] as usize].min(lowest[ends[1] as usize]);
            ends.iter().for_each(|end| lowest[*end as usize] = low);
        }
        let components = Components::new(case.size);
        case.edges.chunks(7).for_each(|edges| components.join(edges));
        assert_eq!(components.roots(), lowest, "seed {}", case.seed);
    }
}
