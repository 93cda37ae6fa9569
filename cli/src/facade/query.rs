//! A query with its values, and its rows as they come.

use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion_common::utils::memory::RecordBatchMemoryCounter;
use futures::TryStreamExt;
use graphcube_coordinator::reader::Answer;
use graphcube_languages::Parameters;
use graphcube_planner::units::show_bytes;
use graphcube_query::plain;
use graphcube_query::script;
use graphcube_query::snapshot::Explanation;

use super::parameter::Parameter;
use super::version::Version;
use super::{Error, Result};

/// One query in SQL, Cypher, the short form or SPARQL, which are told apart by their text.
#[derive(Debug, Clone)]
pub struct Query {
    text: String,
    values: BTreeMap<String, Parameter>,
    pub(super) use_views: bool,
}

impl Query {
    pub fn new(text: impl Into<String>) -> Self {
        Self { text: text.into(), values: BTreeMap::new(), use_views: true }
    }

    /// Gives `$name` its value. The name `1` is for `$1`, or the first `?`.
    #[must_use]
    pub fn with(mut self, name: impl ToString, value: impl Into<Parameter>) -> Self {
        self.values.insert(name.to_string(), value.into());
        self
    }

    /// Without views, it is answered from the base tables.
    #[must_use]
    pub fn use_views(self, use_views: bool) -> Self {
        Self { use_views, ..self }
    }

    pub(super) fn parts(&self) -> Result<(&str, Parameters)> {
        let text = match script::split(&self.text).0[..] {
            [(_, text)] => text,
            [] => return Err(Error::mistake("the query is empty; write one")),
            ref all => {
                return Err(Error::mistake(format!(
                    "the text has {} queries; give one at a time",
                    all.len()
                )));
            }
        };
        let values = self.values.iter().map(|(name, value)| (name.clone(), value.0.clone()));
        Ok((text, Parameters::named(values).map_err(Error)?))
    }
}

/// The rows of a running query. Dropping them ends it.
///
/// No column is a view or a dictionary, since not every library works with those.
pub struct Rows {
    answer: Answer,
    version: Version,
}

impl Rows {
    pub(super) fn new(answer: Answer, version: Version) -> Self {
        Self { answer, version }
    }

    pub fn schema(&self) -> SchemaRef {
        plain::schema(&self.answer.schema)
    }

    pub fn version(&self) -> u64 {
        self.answer.version
    }

    pub fn explanation(&self) -> &Explanation {
        &self.answer.explanation
    }

    /// `None` after the last.
    pub async fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        let batch = self.answer.batches.try_next().await.map_err(Error)?;
        batch.as_ref().map(plain::batch).transpose().map_err(Error::of)
    }

    /// All that are left, unless they take more than the cube's [memory](crate::Options::memory).
    pub async fn collect(mut self) -> Result<Vec<RecordBatch>> {
        let (mut batches, mut held) = (Vec::new(), RecordBatchMemoryCounter::new());
        while let Some(batch) = self.next_batch().await? {
            held.count_batch(&batch);
            if held.memory_usage() as u64 > self.version.memory {
                return Err(Error(graphcube_error::Error::Limit(format!(
                    "the result takes more than {}; ask for less, read it as a stream, or raise `memory`",
                    show_bytes(self.version.memory)
                ))));
            }
            batches.push(batch);
            // Rows that are always ready would leave no moment to cancel in.
            tokio::task::coop::consume_budget().await;
        }
        Ok(batches)
    }
}
