//! An aggregate graph as a table per label and edge type, as one CSV, or as node-link JSON.

use graphcube_error::Result;
use graphcube_query::graph::{Columns, Graph, Suggestion};

use super::{Cell, Sheet, print, print_line};
use crate::args::Format;
use crate::export::{captions, flat};

pub fn print_graph(graph: &Graph, format: Format) -> Result<()> {
    match format {
        Format::Json => print([graph.to_json()?, b"\n".into()].concat()),
        _ if graph.suggestions.is_some() => {
            let row = |found: &Suggestion| {
                let [label, by] = [&found.label, &found.by.join(",")].map(Cell::text);
                [label, by, Cell::count(found.groups as u64, format), Cell::float(found.significance, format)]
            };
            Sheet::new(["label", "by", "groups", "significance"])
                .with_rows(graph.suggestions.iter().flatten().map(row))
                .print(format)
        }
        Format::Csv => {
            let rows = flat(graph)?;
            let sheet = Sheet::new(rows.schema_ref().fields().iter().map(|field| field.name()));
            sheet.with_rows(Cell::rows(rows.columns(), rows.num_rows(), format)?).print(format)
        }
        Format::Table => print_tables(graph),
    }
}

fn cells(columns: &Columns, measures: &Columns, format: Format) -> Result<Vec<Vec<Cell>>> {
    Cell::rows(&columns.values, measures.values[0].len(), format)
}

fn print_tables(graph: &Graph) -> Result<()> {
    let format = Format::Table;
    let names = captions(graph)?;
    for nodes in &graph.nodes {
        let groups = cells(&nodes.dimensions, &nodes.measures, format)?;
        let rows = groups.into_iter().zip(cells(&nodes.measures, &nodes.measures, format)?);
        print_line(format!(
            "{}{}",
            nodes.label,
            nodes.side.map(|side| format!(", as {side}")).unwrap_or_default()
        ))?;
        Sheet::new(nodes.dimensions.names.iter().chain(&nodes.measures.names))
            .with_rows(rows.map(|(group, measures)| [group, measures].concat()))
            .print(format)?;
    }
    for edges in &graph.edges {
        let ends = edges.ends.iter().map(|ends| ends.map(|end| Cell::text(&names[end as usize])).to_vec());
        let [dimensions, measures] =
            [&edges.dimensions, &edges.measures].map(|c| cells(c, &edges.measures, format));
        let rows = itertools::izip!(ends, dimensions?, measures?).map(|row| <[_; 3]>::from(row).concat());
        let header = if edges.directed { ["source", "target"] } else { ["between", "and"] }.map(String::from);
        print_line(&edges.name)?;
        Sheet::new(header.iter().chain(&edges.dimensions.names).chain(&edges.measures.names))
            .with_rows(rows)
            .print(format)?;
    }
    if !graph.metrics.is_empty() {
        let (names, values): (Vec<_>, Vec<_>) =
            graph.metrics.iter().map(|(name, value)| (*name, Cell::float(*value, format))).unzip();
        print_line("the whole graph")?;
        Sheet::new(names).with_rows([values]).print(format)?;
    }
    Ok(())
}
