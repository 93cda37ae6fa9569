//! The right answers, by loops over rows.

use itertools::Itertools;
use serde_json::{Value, json};

use crate::random_graph::{EDGE_DIMENSIONS, MEASURES, RandomGraph, Row, VERTEX_DIMENSIONS};
use crate::sandbox::{Opened, Rows, assert_same};

fn measure(function: &str, column: &str, rows: &[&Row]) -> Value {
    let values = rows.iter().map(|row| &row[column]).filter(|value| !value.is_null()).collect_vec();
    let numbers = values.iter().filter_map(|value| value.as_f64()).sorted_by(f64::total_cmp).collect_vec();
    let (count, sum) = (values.len(), numbers.iter().sum::<f64>());
    match function {
        "count" => json!(count),
        // Sketches are exact on so few values.
        "approx_distinct" => json!(values.iter().unique().count()),
        _ if count == 0 => Value::Null,
        "sum" if values[0].is_i64() => json!(values.iter().filter_map(|value| value.as_i64()).sum::<i64>()),
        "sum" => json!(sum),
        "avg" => json!(sum / count as f64),
        "min" => json!(numbers[0]),
        "max" => json!(values.iter().filter_map(|value| value.as_str()).max()),
        "approx_median" => json!(numbers[(count - 1) / 2].midpoint(numbers[count / 2])),
        "stddev" => json!(
            (numbers.iter().map(|x| (x - sum / count as f64).powi(2)).sum::<f64>() / (count - 1) as f64)
                .sqrt()
        ),
        other => panic!("{other} has no naive form"),
    }
}

/// Each group's keys, count and `measures`.
pub fn group<'a>(keyed: impl IntoIterator<Item = (Vec<Value>, &'a Row)>, measures: &[(&str, &str)]) -> Rows {
    let finish = |(mut keys, rows): (Vec<Value>, Vec<&Row>)| {
        keys.push(json!(rows.len()));
        keys.extend(measures.iter().map(|(function, column)| measure(function, column, &rows)));
        keys
    };
    keyed.into_iter().into_group_map().into_iter().map(finish).collect()
}

pub fn values(row: &Row, prefix: &str, columns: &[impl AsRef<str>]) -> Vec<Value> {
    columns.iter().map(|column| row[&format!("{prefix}{}", column.as_ref())].clone()).collect()
}

/// Every stored view has one row per cell, and every measure that is read from it is right.
pub fn check_every_view(graph: &RandomGraph, cube: &Opened, context: impl std::fmt::Display) {
    let flat = graph.flat();
    for table in &cube.0.manifest.tables {
        let name = &table.spec.name;
        let (rows, measures) =
            if name == "e" { (&flat, &MEASURES[..]) } else { (&graph.vertices, &[("avg", "age")][..]) };
        for view in &table.views {
            let keys = view.dimensions.iter().flat_map(|dimension| match dimension.as_str() {
                end if name == "e" && VERTEX_DIMENSIONS.contains(&end) => {
                    vec![format!("src_{end}"), format!("dst_{end}")]
                }
                own => vec![own.to_owned()],
            });
            let keys = keys.collect_vec();
            let expected = group(rows.iter().map(|row| (values(row, "", &keys), row)), measures);
            let select = keys.iter().map(|key| format!("{key}, ")).join("");
            let counts = expected.iter().map(|row| row[..=keys.len()].to_vec()).collect();
            assert_same(
                cube.rows(&format!("SELECT {select} count FROM views.{}", view.name)),
                counts,
                format!("{context}: {}", view.name),
            );
            let calls = measures.iter().map(|(function, column)| format!("{function}({column})")).join(", ");
            let grouping = if keys.is_empty() {
                "HAVING count(*) > 0".to_owned()
            } else {
                format!("GROUP BY {}", keys.join(", "))
            };
            let query = format!("SELECT {select} count(*), {calls} FROM {name} {grouping}");
            assert_same(cube.rows(&query), expected, format!("{context}: {query}"));
        }
    }
}

/// A filter as SQL, and as the value that it rules out beside NULL.
pub type Filter = (&'static str, &'static str, Value);

/// The nodes and edges of an aggregate graph, with each end as the values of its group.
pub fn graph(graph: &RandomGraph, by: &[&str], across: &[&str], filter: Option<&Filter>) -> (Rows, Rows) {
    let (own, by): (Vec<&str>, Vec<&str>) = by.iter().partition(|name| EDGE_DIMENSIONS.contains(name));
    let sides = if across.is_empty() { [&by[..], &by] } else { [&by[..], across] };
    let passes = |row: &Row, prefix: &str, side: Option<usize>| {
        filter.is_none_or(|(qualifier, column, excluded)| {
            let applies = side.is_some() != EDGE_DIMENSIONS.contains(column)
                && side.is_none_or(|side| qualifier.is_empty() || *qualifier == ["src.", "dst."][side]);
            !applies || ![&Value::Null, excluded].contains(&&row[&format!("{prefix}{column}")])
        })
    };
    let key = |row: &Row, prefix: &str, side: usize| {
        json!([if across.is_empty() { 0 } else { side }, values(row, prefix, sides[side])])
    };
    let nodes = (0..1 + across.len().min(1)).flat_map(|side| {
        let kept = graph.vertices.iter().filter(move |vertex| passes(vertex, "", Some(side)));
        kept.map(move |vertex| (vec![key(vertex, "", side)], vertex))
    });
    let (flat, mut edges) = (graph.flat(), Vec::new());
    for edge in flat.iter().filter(|edge| passes(edge, "", None)) {
        let twice = !graph.directed && !across.is_empty() && edge["a"] != edge["b"];
        for [from, to] in [["src_", "dst_"], ["dst_", "src_"]].into_iter().take(1 + usize::from(twice)) {
            if passes(edge, from, Some(0)) && passes(edge, to, Some(1)) {
                let mut ends = vec![key(edge, from, 0), key(edge, to, 1)];
                if !graph.directed && across.is_empty() {
                    ends.sort_by_key(Value::to_string);
                }
                edges.push(([ends, values(edge, "", &own)].concat(), edge));
            }
        }
    }
    (group(nodes, &[("avg", "age")]), group(edges, &MEASURES))
}

/// Node-link JSON in the form that [`graph`] gives.
pub fn from_json(json: &Value) -> (Rows, Rows) {
    let inner = |item: &Value, part: &str| item[part].as_object().unwrap().values().cloned().collect_vec();
    let key = |node: &Value| json!([usize::from(node["side"] == "target"), inner(node, "dimensions")]);
    let nodes = json["nodes"].as_array().unwrap();
    let edges = json["edges"].as_array().unwrap().iter().map(|edge| {
        let mut ends = ["source", "target"]
            .map(|end| key(nodes.iter().find(|node| node["id"] == edge[end]).unwrap()))
            .to_vec();
        if json["directed"] == false {
            ends.sort_by_key(Value::to_string);
        }
        [ends, inner(edge, "dimensions"), inner(edge, "measures")].concat()
    });
    (nodes.iter().map(|node| [vec![key(node)], inner(node, "measures")].concat()).collect(), edges.collect())
}
