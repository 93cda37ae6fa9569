//! Plans that turn ids into ordinals.
//!
//! The *ordinal* of a vertex or an edge is its position among the rows of its table's files. With the people
//! `[ann, bob, eve]`, the fifth call, from eve to ann, becomes the row `(2, 0, 4)`. A build stores such rows as links,
//! and a pattern makes them as it goes where there are none.
//!
//! Edges are often a foreign key: the votes are a label, and the same file links each vote to its post. The end at the
//! vote is then the edge's own row, and needs no look-up.

use std::ops::Range;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::execution::SessionState;
use graphcube_error::{Error, Result};
use graphcube_executor::operators::Flatten;
use graphcube_executor::plan::{OperatorExec, Plan, column_to_proto};
use graphcube_planner::position_or_add;
use graphcube_proto::{self as proto, Pick, Probe};

use crate::files::Files;
use crate::table::{BaseTable, ROW_NUMBER};

/// Kernels count in 32 bits, of which one value means *none*.
pub fn count(name: &str, rows: u64) -> Result<u32> {
    let too_many =
        || Error::Limit(format!("`{name}` has over 4 billion rows, which a pattern cannot tell apart"));
    u32::try_from(rows).ok().filter(|rows| *rows < u32::MAX).ok_or_else(too_many)
}

/// The id of each vertex, and its ordinal.
pub async fn of_vertices(state: &SessionState, label: &BaseTable) -> Result<Plan> {
    label.read(state, label.files()?, &[label.model.keys[0], ROW_NUMBER]).await
}

/// For each of about so many `rows`: the ordinal of each of its `ids`, and then its column `own` if there is one. An
/// id is a column with its label, or with none if it is an ordinal already. A row is left out if one is unknown.
pub(crate) async fn look_up(
    state: &SessionState,
    (input, rows): (Plan, u64),
    ids: &[(usize, Option<&Arc<BaseTable>>)],
    own: Option<usize>,
) -> Result<Plan> {
    let (mut names, mut labels, mut probes) = (Vec::new(), Vec::new(), Vec::new());
    let mut picks = Vec::new();
    for (column, label) in ids.iter().copied().chain(own.map(|column| (column, None))) {
        let Some(label) = label else {
            picks.push((None, column as u32));
            continue;
        };
        let vertices = position_or_add(&mut names, label.name());
        if vertices == labels.len() {
            labels.push(of_vertices(state, label).await?);
        }
        picks.push((Some(probes.len() as u32), 1));
        probes.push(Probe { column: column as u32, vertices: vertices as u32 });
    }
    let picks = picks.into_iter().zip(0..).map(|((probe, column), position)| Pick {
        output: Some(column_to_proto(&Field::new(format!("ordinal{position}"), DataType::UInt64, true))),
        probe,
        column,
    });
    Ok(OperatorExec::plan(
        Flatten::new(proto::Flatten { picks: picks.collect(), probes, rows })?,
        input,
        labels,
    ))
}

/// The ordinals of the source and the target of each edge in some of the table's `files`, and its own within those if asked.
pub async fn of_edges(
    state: &SessionState,
    edges: &BaseTable,
    files: Range<usize>,
    with_own: bool,
) -> Result<Plan> {
    let (table, mut columns) = (&edges.table, Vec::new());
    let ends = [0, 1].map(|end| match files.start == 0 && edges.is_row_of(end) {
        true => (position_or_add(&mut columns, ROW_NUMBER), None),
        false => (position_or_add(&mut columns, edges.model.keys[end]), Some(&edges.ends()[end])),
    });
    let own = with_own.then(|| position_or_add(&mut columns, ROW_NUMBER));
    let files =
        Files::of_rows(&edges.store, edges.name(), &table.sources, &table.files[files], &table.file_columns)?;
    look_up(state, (edges.read(state, files, &columns).await?, table.totals.rows), &ends, own).await
}
