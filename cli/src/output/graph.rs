//! An aggregate graph as a table per label and edge type, as one CSV, or as node-link JSON.

use graphcube_query::graph::{Columns, Graph};
use graphcube_store::Result;
use itertools::Itertools;

use super::{Cell, Sheet, print, print_line};
use crate::args::Format;

pub fn print_graph(graph: &Graph, format: Format) -> Result<()> {
    match format {
        Format::Json => print([graph.to_json()?, b"\n".into()].concat()),
        Format::Csv => as_one_sheet(graph)?.print(format),
        Format::Table => print_tables(graph),
    }
}

fn cells(columns: &Columns, measures: &Columns, format: Format) -> Result<Vec<Vec<Cell>>> {
    Cell::rows(&columns.values, measures.values[0].len(), format)
}

fn print_tables(graph: &Graph) -> Result<()> {
    let format = Format::Table;
    // What each node is called at the end of an edge.
    let mut names = Vec::new();
    let several_labels = !graph.nodes.iter().map(|nodes| &nodes.label).all_equal();
    for nodes in &graph.nodes {
        let groups = cells(&nodes.dimensions, &nodes.measures, format)?;
        names.extend(groups.iter().map(|values| match values.iter().map(Cell::shown).join(", ") {
            _ if values.is_empty() => nodes.label.clone(),
            values if several_labels => format!("{}: {values}", nodes.label),
            values => values,
        }));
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
    Ok(())
}

/// A row per node and per edge. An edge repeats the groups of its ends as `src_…` and `dst_…`.
fn as_one_sheet(graph: &Graph) -> Result<Sheet> {
    const FIXED: [&str; 6] = ["element", "of", "id", "side", "source", "target"];
    let named = |columns: &Columns, measures| {
        let rows = cells(columns, measures, Format::Csv)?.into_iter();
        Ok::<_, graphcube_store::Error>(
            rows.map(|row| columns.names.iter().cloned().zip(row).collect_vec()).collect_vec(),
        )
    };
    let (mut items, mut groups) = (Vec::new(), Vec::new());
    for nodes in &graph.nodes {
        let rows = named(&nodes.dimensions, &nodes.measures)?
            .into_iter()
            .zip(named(&nodes.measures, &nodes.measures)?);
        for (group, measures) in rows {
            let (id, side) = (Cell::number(groups.len()), nodes.side.map_or(Cell::Blank, Cell::text));
            groups.push(group.clone());
            let fixed = [Cell::text("node"), Cell::text(&nodes.label), id, side, Cell::Blank, Cell::Blank];
            items.push((fixed, [group, measures]));
        }
    }
    for edges in &graph.edges {
        let (dimensions, measures) =
            (named(&edges.dimensions, &edges.measures)?, named(&edges.measures, &edges.measures)?);
        for (ends, own, measures) in itertools::izip!(&edges.ends, dimensions, measures) {
            let of_ends = ["src", "dst"].into_iter().zip(ends).flat_map(|(side, end)| {
                groups[*end as usize].iter().map(move |(name, cell)| (format!("{side}_{name}"), cell.clone()))
            });
            let [source, target] = ends.map(Cell::number);
            let fixed =
                [Cell::text("edge"), Cell::text(&edges.name), Cell::Blank, Cell::Blank, source, target];
            items.push((fixed, [of_ends.chain(own).collect(), measures]));
        }
    }
    let columns = [0, 1].map(|part| {
        items.iter().flat_map(|(_, parts)| &parts[part]).map(|(name, _)| name).unique().cloned().collect_vec()
    });
    let mut header = FIXED.map(String::from).to_vec();
    columns.iter().flatten().for_each(|name| header.push(graphcube_planner::names::unused(name, &header)));
    let rows = items.into_iter().map(|(fixed, parts)| {
        let values = columns.iter().zip(&parts).flat_map(|(names, cells)| {
            names.iter().map(|name| {
                cells.iter().find(|(other, _)| other == name).map_or(Cell::Blank, |(_, c)| c.clone())
            })
        });
        fixed.into_iter().chain(values).collect_vec()
    });
    Ok(Sheet::new(header).with_rows(rows))
}
