//! SQL within a build, over its tables so far and over results of its own.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::catalog::TableProvider;
use datafusion::common::ScalarValue;
use graphcube_catalog::files::Files;
use graphcube_catalog::session::SCHEMA;
use graphcube_catalog::shape::Rows;
use graphcube_catalog::table::Tables;
use graphcube_error::Result;
use graphcube_languages::sql::naming::result_names;
use graphcube_languages::sql::planning::plan_statement;
use graphcube_languages::sql::session::with_schemas;
use graphcube_proto::Written;
use graphcube_store::manifest::Column;
use itertools::Itertools;

use super::jobs::Jobs;

pub(super) struct Workspace<'a> {
    pub jobs: &'a Jobs<'a>,
    pub tables: &'a Tables,
    /// By their names in SQL, which hide those of tables.
    held: Vec<(String, Files)>,
}

impl<'a> Workspace<'a> {
    pub fn new(jobs: &'a Jobs<'a>, tables: &'a Tables) -> Self {
        Self { jobs, tables, held: Vec::new() }
    }

    pub fn hold(&mut self, name: &str, files: Files) {
        self.held.retain(|(other, _)| other != name);
        self.held.push((name.to_owned(), files));
    }

    pub async fn plan(&self, query: &str) -> Result<Rows> {
        let (schema, mut folding) =
            (self.tables.schema()?, graphcube_languages::sql::parse::Folding::of_tables(self.tables));
        for (name, files) in &self.held {
            folding.learn(files.names());
            schema.deregister_table(name)?;
            schema.register_table(name.clone(), Arc::new(files.clone()))?;
        }
        let (statement, written) = folding.statement(query)?;
        let plan =
            plan_statement(&with_schemas(&self.jobs.state, vec![(SCHEMA, schema)])?, statement).await?;
        let in_held = |key: &str| {
            self.held
                .iter()
                .find_map(|(_, files)| Some(files.names()[files.schema().index_of(key).ok()?].clone()))
        };
        let names = result_names(written, plan.schema(), |table, key| {
            in_held(key).or_else(|| self.tables.spell(table, key))
        });
        Rows::new(plan, names)
    }

    /// The values of a query's first row, if it has one.
    pub async fn row(&self, query: &str) -> Result<Option<Vec<ScalarValue>>> {
        let batches = self.jobs.collect(&self.plan(query).await?.plan).await?;
        let first = |batch: &RecordBatch| {
            batch.columns().iter().map(|column| ScalarValue::try_from_array(column, 0)).try_collect()
        };
        Ok(batches.iter().find(|batch| batch.num_rows() > 0).map(first).transpose()?)
    }

    /// Runs a query as a job, and holds its rows as `name`.
    pub async fn store(&mut self, name: &str, query: &str) -> Result<()> {
        let rows = self.plan(query).await?;
        let written = self.jobs.write(query.as_bytes(), &rows.plan, rows.names.clone()).await?;
        self.hold_written(name, &written, &rows.columns())
    }

    pub fn hold_written(&mut self, name: &str, written: &[Written], columns: &[Column]) -> Result<()> {
        let files = Files::of_rows(self.jobs.store, name, &[], &self.jobs.row_files(written)?, columns)?;
        self.hold(name, files);
        Ok(())
    }
}
