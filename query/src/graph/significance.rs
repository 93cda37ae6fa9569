//! Structural significance, after iGraphCubing: how far a grouping follows the edges among a label's vertices.
//!
//! Around a group's vertices three shares are taken: of pairs of neighbours that are in one group, of triangles
//! that stay inside, and of neighbours that are inside. Each is set against what groups of the same sizes would
//! have by chance. `docs/analysis.md` has the formula.

use std::collections::HashMap;

use arrow::array::ArrayRef;
use graphcube_error::{Error, Result};
use graphcube_kernels::algorithms::{Adjacency, triangles};
use graphcube_planner::refuse;
use itertools::Itertools;
use serde::Serialize;

use super::request::{Choice, Resolved};
use super::{Collect, Columns, Graph, GraphRequest, sort_keys};
use crate::snapshot::Snapshot;

/// Beyond so many dimensions, only single ones are weighed and not pairs.
const MOST_FOR_PAIRS: usize = 12;

#[derive(Debug, Clone, Serialize)]
pub struct Suggestion {
    pub label: String,
    pub by: Vec<String>,
    pub groups: usize,
    pub significance: f64,
}

/// One label's vertices, with the edges among them taken as undirected and without repeats or self-loops.
struct Network {
    columns: Columns,
    neighbors: Adjacency,
    triangles: Vec<u64>,
}

#[derive(Clone, Default)]
struct Group {
    vertices: f64,
    /// Those that stay inside or agree, and all: of pairs of neighbours, of triangles, and of neighbours.
    shares: [[f64; 2]; 3],
    significance: f64,
}

impl Network {
    /// The groups that these columns make, in the order of their values.
    fn weigh(&self, by: &[String]) -> Result<Vec<Group>> {
        let vertices = self.neighbors.vertices();
        let find = |name: &String| {
            self.columns
                .get(name)
                .cloned()
                .ok_or_else(|| Error::internal(format!("the vertices lack `{name}`")))
        };
        let values: Vec<ArrayRef> = by.iter().map(find).try_collect()?;
        let keys = sort_keys(&values, vertices)?;
        let numbers: HashMap<_, _> = keys.iter().unique().sorted().zip(0usize..).collect();
        let of = keys.iter().map(|key| numbers[key]).collect_vec();
        let inside = self.neighbors.arcs().filter(|[a, b]| a < b && of[*a as usize] == of[*b as usize]);
        let inner_triangles = triangles(&Adjacency::new(vertices, inside));

        let (mut groups, mut met) = (vec![Group::default(); numbers.len()], vec![0.0; numbers.len()]);
        for (vertex, &own) in of.iter().enumerate() {
            let around = self.neighbors.of(vertex).iter().map(|other| of[*other as usize]);
            let (degree, mut agreeing) = (around.len() as f64, 0.0);
            for group in around.clone() {
                agreeing += met[group];
                met[group] += 1.0;
            }
            let found = [
                [agreeing, degree * (degree - 1.0) / 2.0],
                [inner_triangles[vertex] as f64, self.triangles[vertex] as f64],
                [met[own], degree],
            ];
            around.for_each(|group| met[group] = 0.0);
            groups[own].vertices += 1.0;
            groups[own]
                .shares
                .iter_mut()
                .flatten()
                .zip(found.as_flattened())
                .for_each(|(sum, more)| *sum += more);
        }
        let others = |size: f64, taken: f64| (size - taken).max(0.0) / (vertices as f64 - taken).max(1.0);
        let agree: f64 =
            groups.iter().map(|group| others(group.vertices, 0.0) * others(group.vertices, 1.0)).sum();
        for group in &mut groups {
            let inside = others(group.vertices, 1.0);
            let chances = [agree, inside * others(group.vertices, 2.0), inside];
            let distance = |([part, all], chance): (&[f64; 2], f64)| {
                if *all == 0.0 || chance >= 1.0 {
                    0.0
                } else {
                    ((part / all - chance).abs() / (1.0 - chance)).min(1.0)
                }
            };
            group.significance = group.shares.iter().zip(chances).map(distance).sum::<f64>() / 3.0;
        }
        Ok(groups)
    }
}

/// The mean over the vertices.
fn overall(groups: &[Group]) -> f64 {
    groups.iter().map(|group| group.vertices * group.significance).sum::<f64>()
        / groups.iter().map(|group| group.vertices).sum::<f64>()
}

impl Snapshot {
    /// `None` if no edge type joins the label to itself.
    async fn network(&self, label: &Choice, all: &Resolved, collect: Collect<'_>) -> Result<Option<Network>> {
        let within = |edges: &&Choice| {
            edges.table.model.joins_one_label() && edges.table.ends()[0].name() == label.table.name()
        };
        let types = all
            .choices
            .iter()
            .filter(within)
            .map(|edges| Choice { columns: Default::default(), ..edges.clone() });
        let (model, types) = (&label.table.model, types.collect_vec());
        if types.is_empty() {
            return Ok(None);
        }
        let with = |columns: Vec<usize>, types: Vec<Choice>| Resolved {
            choices: [vec![Choice { columns: [columns.clone(), columns], ..label.clone() }], types].concat(),
            crossboid: false,
        };
        // Both come in the order of the ids.
        let columns =
            [model.keys.clone(), label.columns[0].clone(), model.fields_of(model.lattice.finest())].concat();
        let vertices =
            self.run(&with(columns.into_iter().unique().collect(), Vec::new()), None, collect).await?;
        let graph = self.run(&with(model.keys.clone(), types), None, collect).await?;
        let edges = graph.edges.iter().flat_map(|edges| &edges.ends).copied().filter(|[a, b]| a != b);
        let neighbors = Adjacency::symmetric(graph.groups(), edges);
        let triangles = triangles(&Adjacency::new(graph.groups(), neighbors.arcs().filter(|[a, b]| a < b)));
        Ok(vertices.nodes.into_iter().next().map(|nodes| Network {
            columns: nodes.dimensions,
            neighbors,
            triangles,
        }))
    }

    pub(super) async fn weigh_groupings(
        &self,
        graph: &mut Graph,
        request: &GraphRequest,
        resolved: &Resolved,
        collect: Collect<'_>,
    ) -> Result<()> {
        if resolved.crossboid {
            refuse!("a crossboid groups its two sides apart, so it has no significance; leave out --across");
        }
        let (mut weighed, mut suggestions) = (None, Vec::new());
        let labels = resolved.choices.iter().filter(|choice| choice.table.is_label()).collect_vec();
        for (label, nodes) in labels.into_iter().zip(&mut graph.nodes) {
            let Some(network) = Box::pin(self.network(label, resolved, collect)).await? else { continue };
            let groups = network.weigh(&nodes.dimensions.names)?;
            if groups.len() != nodes.count() {
                return Err(Error::internal("the vertices make other groups than the graph has"));
            }
            if request.significance {
                let share = |part: usize| {
                    groups.iter().map(move |group| group.shares[part][0] / group.shares[part][1])
                };
                nodes.measures.push("diversity", share(0).map(|agreeing| 1.0 - agreeing));
                nodes.measures.push("inner_triangles", share(1));
                nodes.measures.push("inner_neighbors", share(2));
                nodes.measures.push("significance", groups.iter().map(|group| group.significance));
            }
            weighed.get_or_insert_with(Vec::new).extend(groups);
            let mut others = label.table.model.names_of(label.table.model.lattice.finest());
            others.retain(|name| request.suggest && nodes.dimensions.get(name).is_none());
            let most = if others.len() > MOST_FOR_PAIRS { 1 } else { 2 };
            for more in (1..=most).flat_map(|count| others.iter().cloned().combinations(count)) {
                let by = [nodes.dimensions.names.clone(), more].concat();
                let groups = network.weigh(&by)?;
                suggestions.push(Suggestion {
                    label: nodes.label.clone(),
                    by,
                    groups: groups.len(),
                    significance: overall(&groups),
                });
            }
        }
        let Some(weighed) = weighed else {
            refuse!(
                "significance needs edges between vertices of one label; `rotate` makes such from two labels"
            )
        };
        graph.metrics.extend(request.significance.then(|| ("significance", overall(&weighed))));
        suggestions.sort_by(|a, b| b.significance.total_cmp(&a.significance));
        graph.suggestions = request.suggest.then_some(suggestions);
        Ok(())
    }
}
