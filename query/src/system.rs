//! The schemas `graphcube`, which describes the cube, and `views`, which holds the stored views themselves.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanArray, Float64Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
};
use async_trait::async_trait;
use chrono::{DateTime, Utc};
use datafusion::catalog::{MemTable, SchemaProvider, TableProvider};
use datafusion::logical_expr::TableType;
use graphcube_catalog::table::Tables;
use graphcube_planner::matching::cheapest;
use graphcube_store::Result;
use graphcube_store::log::{Entry, QueryLog};
use graphcube_store::versions::Store;
use itertools::Itertools;
use parking_lot::Mutex;

use crate::hot::{HotViews, ViewTable};

#[derive(Debug)]
pub(crate) struct StoredViews {
    tables: Tables,
    hot: HotViews,
    /// From a view's key to its table and its position there.
    views: HashMap<String, (usize, usize)>,
}

impl StoredViews {
    pub fn new(tables: &Tables, hot: &HotViews) -> Self {
        let views = tables.0.iter().enumerate().flat_map(|(table, base)| {
            base.table
                .views
                .iter()
                .enumerate()
                .map(move |(position, view)| (view.name.to_lowercase(), (table, position)))
        });
        Self { tables: tables.clone(), hot: hot.clone(), views: views.collect() }
    }
}

#[async_trait]
impl SchemaProvider for StoredViews {
    fn table_names(&self) -> Vec<String> {
        self.views.keys().cloned().sorted().collect()
    }

    async fn table(&self, name: &str) -> datafusion::error::Result<Option<Arc<dyn TableProvider>>> {
        Ok(self
            .views
            .get(name)
            .map(|(table, position)| ViewTable::new(&self.tables.0[*table], *position, &self.hot) as _))
    }

    fn table_exist(&self, name: &str) -> bool {
        self.views.contains_key(name)
    }
}

#[derive(Debug)]
pub(crate) struct System {
    pub store: Store,
    pub tables: Tables,
    pub version: u64,
    /// What this process has not yet added to the store's log.
    pub unsaved: Arc<Mutex<QueryLog>>,
}

const NAMES: [&str; 3] = ["queries", "versions", "views"];

fn texts<T>(rows: &[T], get: impl Fn(&T) -> Option<String>) -> ArrayRef {
    Arc::new(rows.iter().map(get).collect::<StringArray>())
}

fn counts<T>(rows: &[T], get: impl Fn(&T) -> u64) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| get(row) as i64)))
}

fn times<T>(rows: &[T], get: impl Fn(&T) -> DateTime<Utc>) -> ArrayRef {
    Arc::new(
        TimestampMicrosecondArray::from_iter_values(rows.iter().map(|row| get(row).timestamp_micros()))
            .with_timezone("UTC"),
    )
}

impl System {
    async fn log(&self) -> Vec<Entry> {
        let mut log = self.store.query_log().await;
        log.merge(self.unsaved.lock().clone());
        log.entries(Utc::now())
    }

    /// The view that answers a logged shape in this version.
    fn answering(&self, entry: &Entry) -> Option<String> {
        let base = self.tables.get(&entry.shape.table)?;
        let views = base.cuboids.iter().copied().zip(base.table.views.iter().map(|view| view.rows));
        Some(base.table.views[cheapest(views, base.model.cuboid(&entry.shape.dimensions)?)?].name.clone())
    }

    async fn columns(&self, name: &str) -> Result<Vec<(&'static str, ArrayRef)>> {
        Ok(match name {
            "queries" => {
                let (log, now) = (self.log().await, Utc::now());
                vec![
                    ("of", texts(&log, |entry| Some(entry.shape.table.clone()))),
                    ("dimensions", texts(&log, |entry| Some(entry.shape.dimensions.join(",")))),
                    ("queries", counts(&log, |entry| entry.queries)),
                    (
                        "weight",
                        Arc::new(Float64Array::from_iter_values(
                            log.iter().map(|entry| entry.weight_at(now)),
                        )),
                    ),
                    ("last_asked", times(&log, |entry| entry.last)),
                    ("view", texts(&log, |entry| self.answering(entry))),
                ]
            }
            "versions" => {
                let all = self.store.manifests().await?;
                vec![
                    ("version", counts(&all, |manifest| manifest.version)),
                    ("created", times(&all, |manifest| manifest.created)),
                    (
                        "current",
                        Arc::new(
                            all.iter()
                                .map(|manifest| Some(manifest.version == self.version))
                                .collect::<BooleanArray>(),
                        ),
                    ),
                    ("views", counts(&all, |manifest| manifest.views().count() as u64)),
                    ("bytes", counts(&all, |manifest| manifest.views().map(|view| view.bytes()).sum())),
                ]
            }
            _ => {
                let hits = self
                    .log()
                    .await
                    .into_iter()
                    .map(|entry| (self.answering(&entry), entry.queries))
                    .into_grouping_map()
                    .sum();
                let views = self
                    .tables
                    .0
                    .iter()
                    .flat_map(|base| base.table.views.iter().map(move |view| (base, view)))
                    .collect_vec();
                vec![
                    ("name", texts(&views, |(_, view)| Some(view.name.clone()))),
                    ("kind", texts(&views, |_| Some("cuboid".to_owned()))),
                    ("of", texts(&views, |(base, _)| Some(base.name().to_owned()))),
                    ("dimensions", texts(&views, |(_, view)| Some(view.dimensions.join(",")))),
                    ("rows", counts(&views, |(_, view)| view.rows)),
                    ("bytes", counts(&views, |(_, view)| view.bytes())),
                    (
                        "hits",
                        counts(&views, |(_, view)| hits.get(&Some(view.name.clone())).copied().unwrap_or(0)),
                    ),
                ]
            }
        })
    }
}

#[async_trait]
impl SchemaProvider for System {
    fn table_names(&self) -> Vec<String> {
        NAMES.map(String::from).to_vec()
    }

    async fn table(&self, name: &str) -> datafusion::error::Result<Option<Arc<dyn TableProvider>>> {
        if !self.table_exist(name) {
            return Ok(None);
        }
        let batch = RecordBatch::try_from_iter_with_nullable(
            self.columns(name).await?.into_iter().map(|(n, c)| (n, c, true)),
        )?;
        Ok(Some(Arc::new(MemTable::try_new(batch.schema(), vec![vec![batch]])?)))
    }

    async fn table_type(&self, name: &str) -> datafusion::error::Result<Option<TableType>> {
        Ok(self.table_exist(name).then_some(TableType::Base))
    }

    fn table_exist(&self, name: &str) -> bool {
        NAMES.contains(&name)
    }
}
