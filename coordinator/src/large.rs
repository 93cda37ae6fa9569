//! Sends large queries to the cluster.
//!
//! A query that no view answers may read a billion edges. With `--cluster`, one that reads at least `--large-rows`
//! is planned again for the executors. If they cannot take it, it runs here after all, with a warning.

use datafusion::execution::SessionState;
use graphcube_cluster::remote::{Remote, can_ship};
use graphcube_error::{Error, Result};
use graphcube_executor::plan::Batches;
use graphcube_query::snapshot::{Explanation, Prepared, Query, Route, Snapshot};
use graphcube_scheduler::runner::{Cargo, NO_EXECUTORS, Runner, for_cluster};

use crate::cube::{Cluster, Cube};

/// Runs a query here, unless it is large and the cluster can take it.
pub(crate) async fn run(
    cube: &Cube,
    snapshot: &Snapshot,
    prepared: &Prepared,
    state: SessionState,
    query: Query,
    use_views: bool,
) -> Result<Batches> {
    let Explanation { route, rows_read, .. } = prepared.explanation;
    let is_large = |cluster: &&Cluster| {
        route != Route::Cuboid && rows_read >= cluster.large_rows && query.explain.is_none()
    };
    let Some(Cluster { client, memory, .. }) = cube.options.cluster.as_ref().filter(is_large) else {
        return prepared.execute();
    };
    let attempt = async {
        let slots = client.describe().await?.slots as usize;
        if slots == 0 {
            return Err(Error::Unavailable(NO_EXECUTORS.to_owned()));
        }
        let shipped = snapshot.prepare_in(for_cluster(state, slots), query, use_views).await?;
        if !can_ship(&shipped.plan) {
            return Err(Error::Unavailable("its plan cannot be distributed".to_owned()));
        }
        let remote = Remote::new(client.clone(), "query", *memory, cube.options.watcher.clone(), false);
        Ok(prepared.rename(remote.run(shipped.plan, Cargo::Rows).await?))
    };
    match Box::pin(attempt).await {
        // A file that executors miss may be there for us, and if it is not, we say so better.
        Err(
            error @ (Error::Unavailable(_)
            | Error::SourceChanged(_)
            | Error::Vacuumed(_)
            | Error::Corrupt { .. }),
        ) => {
            cube.warn(format!("a large query runs here, since on the cluster: {error}"));
            prepared.execute()
        }
        other => other,
    }
}
