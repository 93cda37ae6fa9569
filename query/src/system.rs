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
use graphcube_catalog::pattern::cells::Views as _;
use graphcube_catalog::pattern::schema::Graph;
use graphcube_catalog::table::Tables;
use graphcube_error::Result;
use graphcube_planner::matching::cheapest;
use graphcube_store::log::{Entry, QueryLog};
use graphcube_store::manifest::described;
use graphcube_store::versions::Store;
use itertools::Itertools;
use parking_lot::Mutex;

use crate::hot::Views;

#[derive(Debug)]
pub(crate) struct StoredViews {
    tables: Tables,
    views: Arc<Views>,
    /// From a view's key to its table, unless it is of a pattern, and its position there.
    places: HashMap<String, (Option<usize>, usize)>,
}

impl StoredViews {
    pub fn new(tables: &Tables, views: &Arc<Views>) -> Self {
        let of_tables = tables.0.iter().enumerate().flat_map(|(table, base)| {
            base.table.views.iter().enumerate().map(move |(position, view)| (view, (Some(table), position)))
        });
        let of_patterns = views.patterns.iter().enumerate().map(|(position, p)| (&p.view, (None, position)));
        let places = of_tables.chain(of_patterns).map(|(view, place)| (view.name.to_lowercase(), place));
        Self { tables: tables.clone(), views: views.clone(), places: places.collect() }
    }
}

#[async_trait]
impl SchemaProvider for StoredViews {
    fn table_names(&self) -> Vec<String> {
        self.places.keys().cloned().sorted().collect()
    }

    async fn table(&self, name: &str) -> datafusion::error::Result<Option<Arc<dyn TableProvider>>> {
        Ok(self.places.get(name).map(|(table, position)| match table {
            Some(table) => self.views.of_table(&self.tables.0[*table], *position),
            None => self.views.open(&self.views.patterns[*position]),
        }))
    }

    fn table_exist(&self, name: &str) -> bool {
        self.places.contains_key(name)
    }
}

#[derive(Debug)]
pub(crate) struct System {
    pub store: Store,
    pub tables: Tables,
    pub views: Arc<Views>,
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
        if let Some(query) = &entry.shape.pattern {
            let fits = Graph(&self.tables).can_store(query);
            let covering = self.views.patterns.iter().filter(|stored| fits && stored.cuboid.covers(query));
            return Some(covering.min_by_key(|stored| stored.view.rows)?.view.name.clone());
        }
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
                let views = described(self.tables.0.iter().map(|base| &base.table), &self.views.patterns);
                vec![
                    ("name", texts(&views, |(view, ..)| Some(view.name.clone()))),
                    ("kind", texts(&views, |(_, kind, _)| Some(kind.name().to_owned()))),
                    ("of", texts(&views, |(.., of)| Some(of.clone()))),
                    ("dimensions", texts(&views, |(view, ..)| Some(view.dimensions.join(",")))),
                    ("rows", counts(&views, |(view, ..)| view.rows)),
                    ("bytes", counts(&views, |(view, ..)| view.bytes())),
                    (
                        "hits",
                        counts(&views, |(view, ..)| hits.get(&Some(view.name.clone())).copied().unwrap_or(0)),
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
