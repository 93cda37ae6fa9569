//! The graph functions that take a column from a vertex's neighbours, each of which is one query.

use graphcube_catalog::table::{BaseTable, Tables};
use graphcube_error::{Error, Result};
use graphcube_planner::names::{
    quoted, {self},
};
use graphcube_planner::refuse;
use itertools::Itertools;

use super::calls::{Call, Function, SEVERAL, Side};
use crate::build::workspace::Workspace;

pub(super) fn table<'a>(tables: &'a Tables, name: &str) -> Result<&'a BaseTable> {
    Ok(tables.get(name).ok_or_else(|| Error::internal(format!("`{name}` was not drafted")))?)
}

/// A label's id or an edge's end, in SQL.
pub(super) fn key(table: &BaseTable, position: usize) -> String {
    quoted(&table.model.fields[table.model.keys[position]].name)
}

pub(super) fn is_directed(edges: &BaseTable) -> bool {
    edges.table.spec.edge().is_some_and(|edge| edge.directed)
}

/// The ends of `edges` at which a vertex of `label` counts. An undirected edge has no in or out.
pub(super) fn ends(label: &BaseTable, edges: &BaseTable, side: Side) -> Vec<usize> {
    let counts = |end: &usize| side.filter(|_| is_directed(edges)).is_none_or(|side| side == *end);
    (0..2).filter(|end| edges.ends()[*end].name() == label.name()).filter(counts).collect()
}

/// Each edge as `here` and `there`, from each of these ends.
fn steps(edges: &BaseTable, ends: &[usize]) -> String {
    let step = |end: &usize| {
        let (here, there) = (key(edges, *end), key(edges, 1 - end));
        format!("SELECT {here} AS here, {there} AS there FROM {}", quoted(edges.name()))
    };
    ends.iter().map(step).join(" UNION ALL ")
}

/// Each neighbour counts once, however many ways lead to it.
pub(super) async fn neighbors(
    workspace: &mut Workspace<'_>,
    name: &str,
    label: &BaseTable,
    call: &Call,
) -> Result<()> {
    let Function::Neighbor { side, column, several } = &call.function else {
        return Err(Error::internal(format!("{} asks for no neighbour", call.written)));
    };
    let (mut reached, mut pairs) = (label, String::new());
    for step in &call.path {
        let edges = table(workspace.tables, step)?;
        let ends = ends(reached, edges, *side);
        let Some(end) = ends.first() else {
            refuse!("`{step}` leads nowhere from `{}` that way", reached.name())
        };
        let next = steps(edges, &ends);
        pairs = match pairs.is_empty() {
            true => format!("SELECT DISTINCT here, there FROM ({next})"),
            false => format!(
                "SELECT DISTINCT a.here, b.there FROM ({pairs}) a JOIN ({next}) b ON a.there = b.here"
            ),
        };
        reached = &edges.ends()[1 - end];
    }
    let columns = reached.model.columns();
    let found = names::resolve("column", column, &columns).map_err(|error| {
        Error::Mistake(format!(
            "in `{}`, {error} (columns from graph functions are not there yet)",
            reached.name()
        ))
    })?;
    let (column, target) = (format!("v.{}", quoted(columns[found])), quoted(reached.name()));
    let value = match several {
        None => format!("min({column}) AS value, max({column}) AS other"),
        Some("list") => {
            format!("nullif(array_to_string(array_sort(array_agg(DISTINCT {column})), ', '), '') AS value")
        }
        Some(function) => format!("{function}({column}) AS value"),
    };
    let joined = format!("({pairs}) p JOIN {target} v ON p.there = v.{}", key(reached, 0));
    workspace.store(name, &format!("SELECT p.here AS id, {value} FROM {joined} GROUP BY p.here")).await?;
    if several.is_none()
        && let Some(row) = workspace
            .row(&format!("SELECT id, value, other FROM {name} WHERE value <> other ORDER BY id LIMIT 1"))
            .await?
    {
        let [id, one, other] = [0, 1, 2].map(|position| row[position].to_string());
        refuse!(
            "`{}` `{id:.80}` has neighbours that differ, `{one:.80}` and `{other:.80}`; say what to make of them with \
             a third argument: {}",
            label.name(),
            SEVERAL.join(", ")
        );
    }
    Ok(())
}
