//! An aggregate graph as matrices of sources by targets: one for each edge type and value of its own dimensions.

use graphcube_error::Result;
use graphcube_planner::{names, refuse};
use graphcube_query::graph::{Edges, Graph};
use itertools::Itertools;
use serde_json::{Value, json};

use super::{Cell, Sheet, print_json};
use crate::args::Format;
use crate::export::captions;

const MOST_CELLS: usize = 4_000_000;

struct Matrix {
    title: String,
    rows: Vec<String>,
    columns: Vec<String>,
    cells: Vec<Vec<Cell>>,
}

fn matrices(
    graph: &Graph,
    edges: &Edges,
    measure: &str,
    format: Format,
    room: &mut usize,
) -> Result<Vec<Matrix>> {
    let Some(values) = edges.measures.get(measure) else { return Ok(Vec::new()) };
    let (names, count) = (captions(graph)?, edges.ends.len());
    let values = Cell::rows(std::slice::from_ref(values), count, format)?;
    let title = |slice: &Vec<Cell>| {
        let parts = edges.dimensions.names.iter().zip(slice).map(|(name, value)| match value {
            Cell::Text(_) if value.shown() == Cell::Null.shown() => format!("{name} = '{}'", value.shown()),
            _ => format!("{name} = {}", value.shown()),
        });
        [edges.name.clone()].into_iter().chain(parts).join(", ")
    };
    let titles = Cell::rows(&edges.dimensions.values, count, format)?.iter().map(title).collect_vec();
    let [from, to] =
        edges.between.map(|side| &graph.nodes[side]).map(|n| n.first as usize..n.first as usize + n.count());
    let mut matrices = Vec::new();
    // Slices go by their values, since two may read alike: NULL, and the word.
    for (title, rows) in edges.slices()?.into_iter().map(|rows| (titles[rows[0]].clone(), rows)).sorted() {
        let Some(left) = room.checked_sub(from.len() * to.len()) else {
            refuse!(
                "the matrices would have more than {MOST_CELLS} cells; keep fewer groups with --top-nodes"
            )
        };
        *room = left;
        let mut cells = vec![vec![Cell::Blank; to.len()]; from.len()];
        for row in rows {
            let [a, b]: [u32; 2] = edges.ends[row];
            let mirrored = !edges.directed && from == to;
            for (a, b) in [(a, b), (b, a)].into_iter().take(1 + usize::from(mirrored)) {
                cells[a as usize - from.start][b as usize - to.start] = values[row][0].clone();
            }
        }
        matrices.push(Matrix {
            title,
            rows: names[from.clone()].to_vec(),
            columns: names[to.clone()].to_vec(),
            cells,
        });
    }
    Ok(matrices)
}

fn all_matrices(graph: &Graph, measure: &str, format: Format) -> Result<Vec<Matrix>> {
    let known = graph.edges.iter().flat_map(|edges| &edges.measures.names).unique().collect_vec();
    names::resolve("measure of edges", measure, &known)?;
    let mut room = MOST_CELLS;
    let all = graph.edges.iter().map(|edges| matrices(graph, edges, measure, format, &mut room));
    all.flatten_ok().try_collect()
}

pub fn pivot_json(graph: &Graph, measure: &str) -> Result<Value> {
    let value = |cell: &Cell| match cell {
        Cell::Number(digits) => digits.parse().unwrap_or(Value::Null),
        Cell::Text(text) => text.as_str().into(),
        Cell::Blank | Cell::Null => Value::Null,
    };
    let object = |Matrix { title, rows, columns, cells }: &Matrix| {
        let values = cells.iter().map(|row| row.iter().map(value).collect_vec()).collect_vec();
        json!({"of": title, "rows": rows, "columns": columns, "values": values})
    };
    Ok(all_matrices(graph, measure, Format::Json)?.iter().map(object).collect())
}

pub fn print_pivot(graph: &Graph, measure: &str, format: Format) -> Result<()> {
    if format == Format::Json {
        return print_json(&pivot_json(graph, measure)?);
    }
    let all = all_matrices(graph, measure, format)?;
    all.into_iter().try_for_each(|Matrix { title, rows, columns, cells }| {
        let rows = rows.into_iter().zip(cells).map(|(name, cells)| [vec![Cell::Text(name)], cells].concat());
        Sheet::new([title].into_iter().chain(columns)).with_rows(rows).print(format)
    })
}
