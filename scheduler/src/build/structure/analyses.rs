//! Plans the job that computes the graph functions of one edge type, on its edges as ordinals.

use graphcube_catalog::ordinals;
use graphcube_catalog::table::BaseTable;
use graphcube_error::{Error, Result};
use graphcube_executor::operators::Analyze;
use graphcube_executor::plan::{OperatorExec, tasks};
use graphcube_proto::analysis::Function as Kind;
use graphcube_proto::{self as proto, Analysis};
use graphcube_store::manifest::Column;
use itertools::Itertools;
use prost::Message;

use super::calls::{Call, Function};
use super::neighbors::{ends, is_directed};
use crate::build::workspace::Workspace;
use crate::runner::Cargo;

/// With the column that it gives. `number` is the call's position among those of its label.
fn analysis(number: usize, call: &Call, label: &BaseTable, edges: &BaseTable) -> Result<(Analysis, Column)> {
    use arrow::datatypes::DataType::{Float64, Int64};
    let mut analysis =
        Analysis { column: Call::column(number), written: call.written.clone(), ..Analysis::default() };
    let (kind, sources, data_type) = match call.function {
        Function::Degree(side) => {
            analysis.ends = ends(label, edges, side).into_iter().map(|end| end as u32).collect();
            (Kind::Degree, None, Int64)
        }
        Function::PageRank => (Kind::PageRank, None, Float64),
        Function::Component => (Kind::Component, None, label.id_type().clone()),
        Function::Clustering => (Kind::Clustering, None, Float64),
        Function::Closeness(sources) => (Kind::Closeness, sources, Float64),
        Function::Betweenness(sources) => (Kind::Betweenness, sources, Float64),
        Function::Neighbor { .. } => return Err(Error::internal("a neighbour's column is no analysis")),
    };
    let column = Column { name: analysis.column.clone(), data_type };
    Ok((
        Analysis { function: kind.into(), sources: sources.map(|sources| sources as u64), ..analysis },
        column,
    ))
}

/// Holds a table `name` with the label's ids, and a column for each of the numbered `calls`.
pub(super) async fn run(
    workspace: &mut Workspace<'_>,
    name: &str,
    [label, edges]: [&BaseTable; 2],
    calls: &[(usize, &Call)],
) -> Result<()> {
    let (jobs, is_remote) = (workspace.jobs, workspace.jobs.build.runner.is_remote());
    let labels = [label]
        .into_iter()
        .chain(edges.ends().iter().map(|end| &**end))
        .unique_by(|t| t.name())
        .collect_vec();
    let vertices = ordinals::count(label.name(), labels.iter().map(|label| label.stored_rows()).sum())?;
    let mut inputs = Vec::new();
    for label in &labels {
        inputs.push(ordinals::of_vertices(&jobs.state, label).await?);
    }
    inputs.push(ordinals::of_edges(&jobs.state, edges, 0..edges.table.files.len(), false).await?);

    let analyses = calls.iter().map(|(number, call)| analysis(*number, call, label, edges));
    let (analyses, columns): (Vec<_>, Vec<_>) = analyses.process_results(|all| all.unzip())?;
    let message = proto::Analyze {
        analyses,
        labels: edges.ends().iter().map(|end| u32::from(end.name() != label.name())).collect(),
        directed: is_directed(edges),
        vertices: vertices.into(),
        edges: edges.table.totals.rows,
        folder: jobs.folder.to_string(),
        // It is the only task, so it has all the threads of its process.
        threads: (!is_remote).then_some(jobs.slots.tasks as u32),
        memory: jobs.slots.memory * if is_remote { 1 } else { jobs.slots.tasks as u64 },
    };
    let identity = [label.name().as_bytes(), &message.encode_to_vec()].concat();
    let plan = OperatorExec::plan(
        Analyze::new(message, jobs.storage().clone()),
        tasks::<proto::Run>(Vec::new())?,
        inputs,
    );
    let written = jobs.run(&identity, plan, Cargo::Rows).await?.written;
    let id = Column { name: "id".to_owned(), data_type: label.id_type().clone() };
    workspace.hold_written(name, &written, &[vec![id], columns].concat())
}
