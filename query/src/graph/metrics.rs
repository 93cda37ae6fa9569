//! The aggregate graph as a measure: how central and dense each group is, and how well the grouping fits.
//!
//! All its edge types count together. Beside directed edges, an undirected one runs both ways.

use graphcube_error::{Error, Result};
use graphcube_kernels::algorithms::{
    Adjacency, Sources, {self},
};
use graphcube_planner::refuse;
use itertools::Itertools;
use tokio_util::sync::CancellationToken;

use super::Graph;

/// Groups times arcs, which is what the searches take.
const MOST_STEPS: f64 = 2e10;

pub(super) fn add(graph: &mut Graph, stop: CancellationToken) -> Result<()> {
    if graph.nodes.iter().any(|nodes| nodes.side.is_some()) {
        refuse!("a crossboid groups its two sides apart, so it has no metrics; leave out --across");
    }
    let (groups, directed) = (graph.groups(), graph.is_directed());
    let (mut arcs, mut degrees) = (Vec::new(), vec![0.0; groups]);
    for edges in &graph.edges {
        for (&[a, b], count) in edges.ends.iter().zip(edges.counts()) {
            [a, b].iter().for_each(|end| degrees[*end as usize] += count as f64);
            arcs.extend(
                [[a, b], [b, a]]
                    .into_iter()
                    .take(2 - usize::from(edges.directed))
                    .map(|arc| (arc, count as f64)),
            );
        }
    }
    if groups as f64 * arcs.len() as f64 > MOST_STEPS {
        let limit = format!(
            "{groups} groups are too many for metrics; group more coarsely, or use graph functions in `derive`"
        );
        return Err(Error::Limit(limit));
    }
    let out = Adjacency::new(groups, arcs.iter().map(|(arc, _)| *arc));
    let into = Adjacency::new(groups, out.arcs().map(|[a, b]| [b, a]));
    let mut weights = vec![0.0; into.arcs().count()];
    let (mut leaving, mut entering, mut inner) = (vec![0.0; groups], vec![0.0; groups], vec![0.0; groups]);
    for &([a, b], count) in &arcs {
        // A walk takes an undirected self-loop as one way on, not two.
        let weight = if a == b && !directed { count / 2.0 } else { count };
        into.position([b, a]).into_iter().for_each(|arc| weights[arc] += weight);
        leaving[a as usize] += count;
        entering[b as usize] += count;
        inner[a as usize] += if a == b { count } else { 0.0 };
    }
    let (sizes, sources) = (graph.nodes.iter().flat_map(|nodes| nodes.counts()), Sources::all(groups, stop));
    let one_way = Adjacency::new(groups, out.arcs().filter(|[a, b]| directed || a < b));
    let columns = [
        ("degree", degrees),
        ("pagerank", algorithms::pagerank(&into, Some(&weights))),
        ("closeness", algorithms::closeness(&out, &sources)),
        ("betweenness", algorithms::betweenness(&out, &sources)),
        ("clustering", algorithms::clustering(&one_way, directed)),
        (
            "density",
            inner
                .iter()
                .zip(sizes)
                .map(|(arcs, size)| arcs / (size as f64 * (size - 1) as f64))
                .collect_vec(),
        ),
    ];
    for nodes in &mut graph.nodes {
        let rows = nodes.first as usize..nodes.first as usize + nodes.count();
        columns
            .iter()
            .for_each(|(name, values)| nodes.measures.push(name, values[rows.clone()].iter().copied()));
    }
    let total: f64 = leaving.iter().sum();
    let by_chance =
        leaving.iter().zip(&entering).map(|(out, into)| out * into).sum::<f64>() / (total * total);
    let modularity = inner.iter().sum::<f64>() / total - by_chance;
    let linked = out.arcs().filter(|[a, b]| a != b).count() as f64 / (groups as f64 * (groups as f64 - 1.0));
    graph.metrics.extend([
        ("density", linked),
        ("modularity", modularity),
        ("assortativity", modularity / (1.0 - by_chance)),
    ]);
    Ok(())
}
