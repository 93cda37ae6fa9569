//! An aggregate graph as plain tables, whatever its labels and edge types.
//!
//! Labels with the same column share it, and the others have NULL there. Where two give one name different
//! types, or a name is taken, the later column gets a number.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanArray, Int64Array, RecordBatch, StringArray, UInt32Array, new_null_array,
};
use arrow::compute::{concat, take};
use arrow::datatypes::DataType;
use graphcube_error::Result;
use graphcube_planner::names;
use graphcube_query::graph::{Columns, Edges, Graph, Nodes};
use itertools::Itertools;

use crate::args::Format;
use crate::sheet::Cell;

/// A column, after the rank by which columns are ordered.
type Named = (u8, String, ArrayRef);

const FIXED: u8 = 0;
const DIMENSION: u8 = 1;
const MEASURE: u8 = 2;

fn fixed(name: &str, values: impl arrow::array::Array + 'static) -> Named {
    (FIXED, name.to_owned(), Arc::new(values))
}

fn constant(name: &str, value: Option<&str>, rows: usize) -> Named {
    fixed(name, StringArray::from(vec![value; rows]))
}

fn numbers(name: &str, values: impl Iterator<Item = Option<u32>>) -> Named {
    fixed(name, values.map(|value| value.map(i64::from)).collect::<Int64Array>())
}

fn own(dimensions: &Columns, measures: &Columns) -> Vec<Named> {
    let ranked = [(DIMENSION, dimensions), (MEASURE, measures)].into_iter();
    ranked
        .flat_map(|(rank, c)| {
            c.names.iter().zip(&c.values).map(move |(name, values)| (rank, name.clone(), values.clone()))
        })
        .collect()
}

fn ids(name: &str, nodes: &Nodes) -> Named {
    numbers(name, (nodes.first..).take(nodes.count()).map(Some))
}

fn ends(names: [&str; 2], edges: &Edges) -> [Named; 2] {
    [0, 1].map(|side| numbers(names[side], edges.ends.iter().map(|ends| Some(ends[side]))))
}

/// The parts one below the other. `always` are columns that the table has even with no rows.
fn stack(always: Vec<Named>, parts: Vec<Vec<Named>>) -> Result<RecordBatch> {
    let key = |(rank, name, values): &Named| (*rank, name.clone(), values.data_type().clone());
    let keys =
        always.iter().chain(parts.iter().flatten()).map(key).unique().sorted_by_key(|(rank, ..)| *rank);
    let mut columns: Vec<(String, ArrayRef, bool)> = Vec::new();
    for wanted in keys {
        let piece = |part: &Vec<Named>| match part.iter().find(|column| key(column) == wanted) {
            Some((.., values)) => values.clone(),
            None => new_null_array(&wanted.2, part[0].2.len()),
        };
        let pieces = parts.iter().map(piece).chain([new_null_array(&wanted.2, 0)]).collect_vec();
        let name = names::unused(&wanted.1, &columns.iter().map(|(name, ..)| name).collect_vec());
        columns.push((name, concat(&pieces.iter().map(AsRef::as_ref).collect_vec())?, true));
    }
    Ok(RecordBatch::try_from_iter_with_nullable(columns)?)
}

/// The groups of the edges' ends as `src_…` and `dst_…`, and then their own columns.
fn with_ends(graph: &Graph, edges: &Edges) -> Result<Vec<Named>> {
    let mut part = Vec::new();
    for (side, prefix) in ["src", "dst"].into_iter().enumerate() {
        let nodes = &graph.nodes[edges.between[side]];
        let rows = UInt32Array::from_iter_values(edges.ends.iter().map(|ends| ends[side] - nodes.first));
        for (name, values) in nodes.dimensions.names.iter().zip(&nodes.dimensions.values) {
            part.push((DIMENSION, format!("{prefix}_{name}"), take(values, &rows, None)?));
        }
    }
    Ok([part, own(&edges.dimensions, &edges.measures)].concat())
}

/// A table of the nodes and one of the edges, whose first columns are named as in node-link JSON.
pub fn nodes_and_edges(graph: &Graph) -> Result<[RecordBatch; 2]> {
    let node = |nodes: &Nodes| {
        let head = [ids("id", nodes), constant("label", Some(&nodes.label), nodes.count())];
        let side = nodes.side.map(|side| constant("side", Some(side), nodes.count()));
        head.into_iter().chain(side).chain(own(&nodes.dimensions, &nodes.measures)).collect()
    };
    let edge = |edges: &Edges| {
        let kind = constant("type", Some(&edges.name), edges.ends.len());
        Ok(ends(["source", "target"], edges)
            .into_iter()
            .chain([kind])
            .chain(with_ends(graph, edges)?)
            .collect())
    };
    let [label, kind] = ["label", "type"].map(|name| constant(name, None, 0));
    let [id, source, target] = ["id", "source", "target"].map(|name| numbers(name, std::iter::empty()));
    Ok([
        stack(vec![id, label], graph.nodes.iter().map(node).collect())?,
        stack(vec![source, target, kind], graph.edges.iter().map(edge).collect::<Result<_>>()?)?,
    ])
}

/// A row per node and per edge. An edge repeats the groups of its ends as `src_…` and `dst_…`.
pub fn flat(graph: &Graph) -> Result<RecordBatch> {
    let [element, of, side] = ["element", "of", "side"].map(|name| constant(name, None, 0));
    let [id, source, target] = ["id", "source", "target"].map(|name| numbers(name, std::iter::empty()));
    let mut parts = Vec::new();
    for nodes in &graph.nodes {
        let texts = [("element", Some("node")), ("of", Some(&nodes.label)), ("side", nodes.side)];
        let texts = texts.map(|(name, value)| constant(name, value, nodes.count()));
        parts.push([&texts[..], &[ids("id", nodes)], &own(&nodes.dimensions, &nodes.measures)].concat());
    }
    for edges in &graph.edges {
        let texts = [("element", "edge"), ("of", &edges.name)]
            .map(|(name, value)| constant(name, Some(value), edges.ends.len()));
        parts.push(
            [texts.to_vec(), ends(["source", "target"], edges).to_vec(), with_ends(graph, edges)?].concat(),
        );
    }
    stack(vec![element, of, id, side, source, target], parts)
}

/// What each node is called: its values, after its label if there are several.
pub fn captions(graph: &Graph) -> Result<Vec<String>> {
    let several_labels = !graph.nodes.iter().map(|nodes| &nodes.label).all_equal();
    let mut captions = Vec::new();
    for nodes in &graph.nodes {
        let groups = Cell::rows(&nodes.dimensions.values, nodes.count(), Format::Table)?;
        captions.extend(groups.iter().map(|values| match values.iter().map(Cell::shown).join(", ") {
            _ if values.is_empty() => nodes.label.clone(),
            values if several_labels => format!("{}: {values}", nodes.label),
            values => values,
        }));
    }
    Ok(captions)
}

/// The attributes of the nodes and of the edges: `id`, or `source` and `target`; `label` with a caption; `of`.
pub fn attributes(graph: &Graph) -> Result<[RecordBatch; 2]> {
    let captions = captions(graph)?;
    let node = |nodes: &Nodes| {
        let caption = StringArray::from_iter_values(&captions[nodes.first as usize..][..nodes.count()]);
        let head =
            [ids("id", nodes), fixed("label", caption), constant("of", Some(&nodes.label), nodes.count())];
        let side = nodes.side.map(|side| constant("side", Some(side), nodes.count()));
        head.into_iter().chain(side).chain(own(&nodes.dimensions, &nodes.measures)).collect()
    };
    let is_mixed = graph.is_directed() && graph.edges.iter().any(|edges| !edges.directed);
    let edge = |edges: &Edges| {
        let (rows, groups) =
            (edges.ends.len(), Cell::rows(&edges.dimensions.values, edges.ends.len(), Format::Table)?);
        let caption = |values: &Vec<Cell>| {
            [edges.name.as_str()].into_iter().chain(values.iter().map(Cell::shown)).join(", ")
        };
        let named = [
            fixed("label", StringArray::from_iter_values(groups.iter().map(caption))),
            constant("of", Some(&edges.name), rows),
        ];
        let directed = is_mixed.then(|| fixed("directed", BooleanArray::from(vec![edges.directed; rows])));
        let head = ends(["source", "target"], edges).into_iter().chain(named).chain(directed);
        Ok(head.chain(own(&edges.dimensions, &edges.measures)).collect())
    };
    let [label, of] = ["label", "of"].map(|name| constant(name, None, 0));
    let [id, source, target] = ["id", "source", "target"].map(|name| numbers(name, std::iter::empty()));
    Ok([
        stack(vec![id, label.clone(), of.clone()], graph.nodes.iter().map(node).collect())?,
        stack(vec![source, target, label, of], graph.edges.iter().map(edge).collect::<Result<_>>()?)?,
    ])
}

/// As GraphML, GEXF and Neo4j all call it.
pub fn type_name(kind: &DataType) -> &'static str {
    match kind {
        DataType::Boolean => "boolean",
        DataType::Decimal128(_, 0) => "long",
        kind if kind.is_integer() => "long",
        kind if kind.is_numeric() => "double",
        _ => "string",
    }
}

/// The files of nodes and of relationships for `neo4j-admin database import`.
pub fn neo4j(graph: &Graph) -> Result<Vec<RecordBatch>> {
    let specials: [&[_]; 2] =
        [&[":ID", "caption:string", ":LABEL"], &[":START_ID", ":END_ID", "caption:string", ":TYPE"]];
    let file = |(rows, special): (RecordBatch, &[&str])| {
        let mut taken = vec!["caption".to_owned()];
        let mut header = |position: usize, field: &arrow::datatypes::Field| {
            special.get(position).map(|name| (*name).to_owned()).unwrap_or_else(|| {
                taken.push(names::unused(&field.name().replace([':', '(', ')', '{', '}'], "_"), &taken));
                let kind = if *field.data_type() == DataType::Date32 {
                    "date"
                } else {
                    type_name(field.data_type())
                };
                format!("{}:{kind}", taken[taken.len() - 1])
            })
        };
        let fields = rows.schema_ref().fields().iter().enumerate().zip(rows.columns());
        let columns =
            fields.map(|((position, field), values)| (header(position, field), values.clone(), true));
        Ok(RecordBatch::try_from_iter_with_nullable(columns)?)
    };
    attributes(graph)?.into_iter().zip(specials).map(file).collect()
}
