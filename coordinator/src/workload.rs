//! Reads the queries that a spec holds, for a build: those of the workload file, which tell the cuboids to store, and
//! those of `[checks]`.

use async_trait::async_trait;
use datafusion::execution::SessionState;
use graphcube_catalog::session::Resources;
use graphcube_catalog::table::Tables;
use graphcube_error::Result;
use graphcube_executor::plan::Plan;
use graphcube_languages::sql::session::session;
use graphcube_planner::names;
use graphcube_query::hot::Hot;
use graphcube_query::script;
use graphcube_query::snapshot::{Shared, Snapshot};
use graphcube_scheduler::build::{Build, Event, WorkloadReader};
use graphcube_store::log::Shape;
use graphcube_store::manifest::Manifest;

pub struct Workload;

fn shared(build: &Build, state: SessionState) -> Shared {
    Shared { store: build.project.store.clone(), state, hot: Hot::new(0), log: Default::default() }
}

#[async_trait]
impl WorkloadReader for Workload {
    async fn shapes(&self, build: &Build, tables: &Tables) -> Result<Vec<Shape>> {
        let Some(file) = &build.project.spec.materialize.workload else { return Ok(Vec::new()) };
        let shared = shared(build, session(Resources::new(Some(1), None))?);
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

    async fn plan(
        &self,
        build: &Build,
        state: &SessionState,
        manifest: &Manifest,
        query: &str,
    ) -> Result<(Plan, Vec<String>)> {
        let snapshot = Snapshot::open(&shared(build, state.clone()), manifest)?;
        let prepared = snapshot.prepare(snapshot.parse(query).await?, true).await?;
        // Only messages need the tables, and in every language a query is about those that it names.
        let words: Vec<_> = query.split(|c: char| !c.is_alphanumeric() && c != '_').collect();
        let tables = manifest.tables.iter().map(|table| table.spec.name.clone());
        Ok((prepared.plan, tables.filter(|name| words.iter().any(|word| names::same(word, name))).collect()))
    }
}
