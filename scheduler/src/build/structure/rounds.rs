//! PageRank and components as rounds of joins, each a job, for a cluster.
//!
//! Every round reads the vertices' state from the store and writes the next. Where an edge type joins two labels,
//! a vertex is known by its end and its id as text.

use datafusion::common::ScalarValue;
use graphcube_catalog::table::BaseTable;
use graphcube_error::{Error, Result};
use graphcube_kernels::algorithms::{DAMPING, TOLERANCE};
use graphcube_planner::names::quoted;
use itertools::Itertools;

use super::calls::Function;
use super::joins::{is_directed, key};
use crate::build::workspace::Workspace;

const STATE: &str = "graphcube_state";
const ARCS: &str = "graphcube_arcs";

pub(super) async fn run(
    workspace: &mut Workspace<'_>,
    name: &str,
    label: &BaseTable,
    edges: &BaseTable,
    function: &Function,
) -> Result<()> {
    let one_label = edges.model.joins_one_label();
    let node = |end: usize, id: &str| {
        if one_label { id.to_owned() } else { format!("'{end}' || CAST({id} AS VARCHAR)") }
    };
    let vertices = edges.ends().iter().enumerate().take(if one_label { 1 } else { 2 }).map(|(end, table)| {
        let id = key(table, 0);
        let own = if table.name() == label.name() { &id } else { "NULL" };
        format!("SELECT {} AS node, {own} AS id FROM {}", node(end, &id), quoted(table.name()))
    });
    let vertices = vertices.format(" UNION ALL ").to_string();
    let arcs = (0..if is_directed(edges) && *function == Function::PageRank { 1 } else { 2 }).map(|end| {
        let [here, there] = [end, 1 - end].map(|end| node(end, &key(edges, end)));
        format!("SELECT {here} AS here, {there} AS there FROM {}", quoted(edges.name()))
    });
    let arcs = format!("SELECT DISTINCT here, there FROM ({})", arcs.format(" UNION ALL "));
    workspace.store(ARCS, &arcs).await?;
    match function {
        Function::PageRank => pagerank(workspace, &vertices).await?,
        Function::Component => {
            components(
                workspace,
                &vertices,
                &node(usize::from(edges.ends()[0].name() != label.name()), "s.value"),
            )
            .await?
        }
        other => return Err(Error::internal(format!("{other:?} is not computed in rounds"))),
    }
    workspace.store(name, &format!("SELECT id, value FROM {STATE} WHERE id IS NOT NULL")).await
}

/// Sums over the state, of which NULL is 0.
async fn sums<const N: usize>(workspace: &Workspace<'_>, of: [&str; N]) -> Result<[f64; N]> {
    let sums =
        of.iter().enumerate().map(|(n, value)| format!("sum(CAST({value} AS DOUBLE)) AS s{n}")).join(", ");
    let row = workspace.row(&format!("SELECT {sums} FROM {STATE}")).await?.unwrap_or_default();
    let sums = row.into_iter().map(|sum| match sum {
        ScalarValue::Float64(sum) => Some(sum.unwrap_or(0.0)),
        _ => None,
    });
    let sums = sums.collect::<Option<Vec<_>>>().and_then(|sums| sums.try_into().ok());
    sums.ok_or_else(|| Error::internal("a round did not give its sums"))
}

async fn pagerank(workspace: &mut Workspace<'_>, vertices: &str) -> Result<()> {
    let exits = format!("SELECT here, count(*) AS exits FROM {ARCS} GROUP BY here");
    let first = format!(
        "SELECT node, id, exits, 0e0 AS value, 1e0 AS earlier FROM ({vertices}) v LEFT JOIN ({exits}) e ON node = here"
    );
    workspace.store(STATE, &first).await?;
    loop {
        let passing = "CASE WHEN exits > 0 THEN value END";
        let [count, change, passing] = sums(workspace, ["1", "abs(value - earlier)", passing]).await?;
        if change < TOLERANCE {
            return Ok(());
        }
        // Rounded, since the order of a sum varies, and a build that starts over must ask for the same jobs.
        let base = format!("{:.13e}", (1.0 - DAMPING * passing) / count);
        let given = format!(
            "SELECT there, sum(value / exits) AS got FROM {ARCS} JOIN {STATE} ON here = node GROUP BY there"
        );
        let next = format!(
            "SELECT node, id, exits, {base} + {DAMPING} * coalesce(got, 0e0) AS value, value AS earlier \
             FROM {STATE} LEFT JOIN ({given}) g ON node = there"
        );
        workspace.store(STATE, &next).await?;
    }
}

/// Each vertex takes the lowest id that it, a neighbour, or the vertex of its `parent` id knows, and tells that
/// vertex too. So a long chain takes far fewer rounds than it has steps.
async fn components(workspace: &mut Workspace<'_>, vertices: &str, parent: &str) -> Result<()> {
    workspace.store(STATE, &format!("SELECT node, id, id AS value FROM ({vertices})")).await?;
    let next = format!(
        "WITH heard AS (SELECT there AS node, min(value) AS value FROM {ARCS} JOIN {STATE} ON here = node GROUP BY there) \
         SELECT node, min(id) AS id, min(value) AS value, min(earlier) AS earlier FROM ( \
           SELECT node, id, value, value AS earlier FROM {STATE} \
           UNION ALL SELECT node, NULL AS id, value, NULL AS earlier FROM heard \
           UNION ALL SELECT {parent} AS node, NULL AS id, h.value, NULL AS earlier \
             FROM {STATE} s JOIN heard h ON s.node = h.node WHERE h.value < s.value \
           UNION ALL SELECT s.node, NULL AS id, p.value, NULL AS earlier FROM {STATE} s JOIN {STATE} p ON {parent} = p.node \
         ) GROUP BY node"
    );
    loop {
        workspace.store(STATE, &next).await?;
        if sums(workspace, ["CASE WHEN value IS DISTINCT FROM earlier THEN 1 END"]).await? == [0.0] {
            return Ok(());
        }
    }
}
