//! Lays groups over one another: those of two graphs to subtract them, or those of all labels to merge them.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Int64Array, UInt32Array, new_null_array};
use arrow::compute::kernels::numeric;
use arrow::compute::kernels::zip::zip;
use arrow::compute::{CastOptions, cast, cast_with_options, concat, is_not_null, take};
use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use graphcube_error::Result;
use graphcube_planner::measure::Measure;
use graphcube_planner::refuse;
use itertools::Itertools;

use super::{Columns, Edges, Graph, Nodes, sort_keys};
use crate::snapshot::Snapshot;

/// The distinct rows of several parts, in order.
struct Overlay {
    dimensions: Columns,
    ends: Vec<[u32; 2]>,
    /// For each part, the place of each of its rows.
    places: Vec<Vec<u32>>,
}

/// Each part is its dimensions, and the ends of its rows. A column that a part lacks is NULL there.
fn overlay(parts: &[(&Columns, Vec<[u32; 2]>)]) -> Result<Overlay> {
    let names = parts.iter().flat_map(|(columns, _)| &columns.names).unique_by(|name| name.to_lowercase());
    let mut all = Columns { names: names.cloned().collect(), values: Vec::new() };
    for name in &all.names {
        let kinds = parts.iter().filter_map(|(columns, _)| Some(columns.get(name)?.data_type()));
        let kind = kinds.unique().exactly_one().cloned().unwrap_or(DataType::Utf8View);
        let own = |(columns, ends): &(&Columns, Vec<_>)| {
            columns
                .get(name)
                .map_or_else(|| Ok(new_null_array(&kind, ends.len())), |values| cast(values, &kind))
        };
        let pieces: Vec<_> = parts.iter().map(own).try_collect()?;
        all.values.push(concat(&pieces.iter().map(AsRef::as_ref).collect_vec())?);
    }
    let ends = parts.iter().flat_map(|(_, ends)| ends.iter().copied()).collect_vec();
    let mut distinct = BTreeMap::<_, Vec<u32>>::new();
    for (key, row) in ends.iter().zip(sort_keys(&all.values, ends.len())?).zip(0..) {
        distinct.entry(key).or_default().push(row);
    }
    let mut places = vec![0; ends.len()];
    distinct
        .values()
        .zip(0..)
        .for_each(|(rows, place)| rows.iter().for_each(|row| places[*row as usize] = place));
    let mut places = places.into_iter();
    Ok(Overlay {
        dimensions: all.take(&distinct.values().map(|rows| rows[0]).collect())?,
        ends: distinct.keys().map(|(ends, _)| **ends).collect(),
        places: parts.iter().map(|(_, ends)| places.by_ref().take(ends.len()).collect()).collect(),
    })
}

fn of_nodes(nodes: &Nodes) -> (&Columns, Vec<[u32; 2]>) {
    (&nodes.dimensions, vec![[0; 2]; nodes.count()])
}

/// With the new `ids` of their ends. If both are `among_one` set of groups, an undirected edge starts at the smaller.
fn of_edges<'a>(edges: &'a Edges, ids: &[u32], among_one: bool) -> (&'a Columns, Vec<[u32; 2]>) {
    let renumbered = edges.ends.iter().map(|ends| ends.map(|end| ids[end as usize]));
    (
        &edges.dimensions,
        renumbered
            .map(|[a, b]| if edges.directed || !among_one || a <= b { [a, b] } else { [b, a] })
            .collect(),
    )
}

impl Overlay {
    fn counts(&self, counts: impl Iterator<Item = i64>) -> Columns {
        let mut sums = vec![0; self.ends.len()];
        self.places.iter().flatten().zip(counts).for_each(|(place, count)| sums[*place as usize] += count);
        Columns { names: vec!["count".to_owned()], values: vec![Arc::new(Int64Array::from(sums))] }
    }

    /// The numbers that both parts have. A count or a sum of nothing is 0, and anything else of nothing is NULL.
    fn difference(&self, parts: [&Columns; 2], measures: &[Measure]) -> Result<Columns> {
        let rows = [0, 1].map(|part| {
            let mut rows = vec![None; self.ends.len()];
            self.places[part].iter().zip(0..).for_each(|(place, row)| rows[*place as usize] = Some(row));
            UInt32Array::from(rows)
        });
        let mut result = Columns::default();
        for (Measure { name, function, .. }, ours) in measures.iter().zip(&parts[0].values) {
            let adds_up = function.definition().nothing_is_zero;
            let is_number = |values: &&ArrayRef| values.data_type().is_numeric();
            let Some(theirs) = parts[1].get(name).filter(is_number).filter(|_| is_number(&ours)) else {
                continue;
            };
            let kind = match ours.data_type() {
                kind if kind.is_integer() && theirs.data_type().is_integer() => DataType::Int64,
                kind if kind == theirs.data_type() => kind.clone(),
                _ => DataType::Float64,
            };
            let placed = |values: &ArrayRef, rows: &UInt32Array| -> Result<ArrayRef> {
                let exact = CastOptions { safe: false, ..Default::default() };
                let values = cast_with_options(&take(values, rows, None)?, &kind, &exact)?;
                let zero = ScalarValue::new_zero(&kind)?.to_scalar()?;
                Ok(if adds_up { zip(&is_not_null(&values)?, &values, &zero)? } else { values })
            };
            result.values.push(numeric::sub(&placed(ours, &rows[0])?, &placed(theirs, &rows[1])?)?);
            result.names.push(name.clone());
        }
        Ok(result)
    }
}

impl Snapshot {
    /// Has every group and edge that either graph has.
    pub fn subtract(&self, ours: Graph, theirs: Graph) -> Result<Graph> {
        let shape = |graph: &Graph| {
            let nodes =
                graph.nodes.iter().map(|nodes| (nodes.label.clone(), nodes.dimensions.names.clone(), None));
            let edges = graph
                .edges
                .iter()
                .map(|e| (e.name.clone(), e.dimensions.names.clone(), Some((e.between, e.directed))));
            nodes.chain(edges).collect_vec()
        };
        if shape(&ours) != shape(&theirs) {
            refuse!(
                "version {} has other tables or dimensions; keep those that both have with --only",
                theirs.version
            );
        }
        let explanations = [&ours.explanations[..], &theirs.explanations].concat();
        let (mut graph, mut ids) =
            (Graph { version: ours.version, explanations, ..Graph::default() }, [vec![], vec![]]);
        for (a, b) in ours.nodes.iter().zip(&theirs.nodes) {
            let (both, first) = (overlay(&[of_nodes(a), of_nodes(b)])?, graph.groups() as u32);
            ids.iter_mut()
                .zip(&both.places)
                .for_each(|(ids, own)| ids.extend(own.iter().map(|place| first + place)));
            let measures =
                both.difference([&a.measures, &b.measures], &self.tables.named(&a.label)?.model.measures)?;
            graph.nodes.push(Nodes { first, dimensions: both.dimensions, measures, ..a.clone() });
        }
        for (a, b) in ours.edges.iter().zip(&theirs.edges) {
            let among_one = a.between[0] == a.between[1];
            let both = overlay(&[of_edges(a, &ids[0], among_one), of_edges(b, &ids[1], among_one)])?;
            let measures =
                both.difference([&a.measures, &b.measures], &self.tables.named(&a.name)?.model.measures)?;
            graph.edges.push(Edges { ends: both.ends, dimensions: both.dimensions, measures, ..a.clone() });
        }
        Ok(graph)
    }
}

/// Groups of any label that agree on their dimensions become one. What is merged keeps only its count.
pub(super) fn merge_labels(old: Graph) -> Result<Graph> {
    let (mut graph, mut ids) = (Graph { nodes: Vec::new(), edges: Vec::new(), ..old.clone() }, Vec::new());
    for labels in old.nodes.chunk_by(|a, b| a.side == b.side) {
        let (all, first) = (overlay(&labels.iter().map(of_nodes).collect_vec())?, graph.groups() as u32);
        ids.extend(all.places.iter().flatten().map(|place| first + place));
        let (label, measures) = (
            labels.iter().map(|nodes| &nodes.label).join("|"),
            all.counts(labels.iter().flat_map(Nodes::counts)),
        );
        graph.nodes.push(Nodes { label, side: labels[0].side, first, dimensions: all.dimensions, measures });
    }
    for edges in &old.edges {
        let (own, between) = (of_edges(edges, &ids, true), [0, graph.nodes.len() - 1]);
        // Only an undirected edge between two labels can now fall on another.
        graph.edges.push(if edges.directed || edges.between[0] == edges.between[1] {
            Edges { between, ends: own.1, ..edges.clone() }
        } else {
            let all = overlay(&[own])?;
            Edges {
                between,
                measures: all.counts(edges.counts()),
                ends: all.ends,
                dimensions: all.dimensions,
                ..edges.clone()
            }
        });
    }
    Ok(graph)
}
