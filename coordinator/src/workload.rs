//! Reads a workload file: the cuboids that its queries would be answered from.

use async_trait::async_trait;
use graphcube_catalog::session::Resources;
use graphcube_catalog::table::Tables;
use graphcube_error::Result;
use graphcube_languages::sql::session::session;
use graphcube_query::hot::Hot;
use graphcube_query::script;
use graphcube_query::snapshot::{Shared, Snapshot};
use graphcube_scheduler::build::{Build, Event, WorkloadReader};
use graphcube_store::log::Shape;

pub struct Workload;

#[async_trait]
impl WorkloadReader for Workload {
    async fn shapes(&self, build: &Build, tables: &Tables) -> Result<Vec<Shape>> {
        let Some(file) = &build.project.spec.materialize.workload else { return Ok(Vec::new()) };
        let shared = Shared {
            store: build.project.store.clone(),
            state: session(Resources::new(Some(1), None))?,
            hot: Hot::new(0),
            log: Default::default(),
        };
        let (snapshot, mut shapes) =
            (Snapshot::of_tables(&shared, 0, tables.clone(), Vec::new())?, Vec::new());
        for (line, text) in script::split(&build.workload).0 {
            // The workload only steers the choice, so a query that has gone out of date must not stop a refresh.
            let problem = match snapshot.parse(text).await.and_then(|query| snapshot.shapes(query)) {
                Ok(findings) if findings.shapes.is_empty() => {
                    findings.reasons.into_iter().next().unwrap_or_else(|| "it does not aggregate".to_owned())
                }
                Ok(findings) => {
                    shapes.extend(findings.shapes);
                    continue;
                }
                Err(error) => error.to_string(),
            };
            (build.watcher)(Event::Warning(format!("{file}, line {line} counts for no view: {problem}")));
        }
        Ok(shapes)
    }
}
