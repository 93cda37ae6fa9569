//! Keeps small views in memory once they are asked for again, dropping the least recently used.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::collect;
use graphcube_catalog::files::Files;
use graphcube_catalog::table::BaseTable;
use graphcube_executor::plan::Plan;
use graphcube_patterns::cells;
use graphcube_store::Result;
use graphcube_store::manifest::{PatternView, View};
use graphcube_store::versions::Store;
use parking_lot::Mutex;

/// A larger view gains more from skipping row groups than from being in memory.
const MOST_ROWS: u64 = 1 << 18;
/// A view that was read once takes this much to remember.
const NOTE_BYTES: usize = 256;
const PARTITION_BATCHES: usize = 4;

#[derive(Debug)]
struct Entry {
    batches: Option<Arc<[RecordBatch]>>,
    bytes: usize,
    used: u64,
}

#[derive(Debug, Default)]
struct Entries {
    /// By the path of a view's first file, so a view that is carried over into the next version stays.
    views: HashMap<String, Entry>,
    bytes: usize,
    clock: u64,
}

#[derive(Debug, Clone)]
pub struct HotViews {
    limit: usize,
    entries: Arc<Mutex<Entries>>,
}

impl HotViews {
    pub fn new(limit: u64) -> Self {
        Self { limit: limit as usize, entries: Arc::default() }
    }

    pub fn bytes(&self) -> usize {
        self.entries.lock().bytes
    }

    /// `None` the first time, and then the view if it is held.
    fn touch(&self, key: &str) -> Option<Option<Arc<[RecordBatch]>>> {
        let Entries { views, clock, .. } = &mut *self.entries.lock();
        *clock += 1;
        views.get_mut(key).map(|entry| {
            entry.used = *clock;
            entry.batches.clone()
        })
    }

    fn insert(&self, key: &str, batches: Option<Arc<[RecordBatch]>>) {
        let bytes = NOTE_BYTES
            + batches.iter().flat_map(|b| b.iter()).map(RecordBatch::get_array_memory_size).sum::<usize>();
        let entries = &mut *self.entries.lock();
        let replaced = entries.views.insert(key.to_owned(), Entry { batches, bytes, used: entries.clock });
        entries.bytes = entries.bytes + bytes - replaced.map_or(0, |entry| entry.bytes);
        while entries.bytes > self.limit {
            let Some(oldest) =
                entries.views.iter().min_by_key(|(_, entry)| entry.used).map(|(key, _)| key.clone())
            else {
                break;
            };
            entries.bytes -= entries.views.remove(&oldest).map_or(0, |entry| entry.bytes);
        }
    }
}

/// Opens the views of one version.
#[derive(Debug)]
pub struct Views {
    pub store: Store,
    pub hot: HotViews,
    pub patterns: Vec<PatternView>,
}

impl Views {
    pub fn of_table(&self, base: &BaseTable, position: usize) -> Arc<ViewTable> {
        ViewTable::new(&base.table.views[position], base.view_files(position), &self.hot)
    }
}

impl cells::Views for Views {
    fn stored(&self) -> &[PatternView] {
        &self.patterns
    }

    fn open(&self, PatternView { view, columns, .. }: &PatternView) -> Arc<dyn TableProvider> {
        ViewTable::new(view, Files::of_view(&self.store, &view.name, &view.files, columns), &self.hot)
    }
}

/// A stored view as a table.
#[derive(Debug)]
pub struct ViewTable {
    pub name: String,
    files: Files,
    /// Set if the view is small enough to keep.
    key: Option<String>,
    hot: HotViews,
}

impl ViewTable {
    fn new(view: &View, files: Files, hot: &HotViews) -> Arc<Self> {
        let bytes = view.rows * 16 * files.names().len() as u64 + view.bytes();
        let key = view
            .files
            .first()
            .filter(|_| view.rows <= MOST_ROWS && bytes <= hot.limit as u64 / 4)
            .map(|file| file.path.clone());
        Arc::new(Self { name: view.name.clone(), files, key, hot: hot.clone() })
    }

    pub fn names(&self) -> &[String] {
        self.files.names()
    }

    async fn in_memory(&self, state: &dyn Session) -> Result<Option<Arc<[RecordBatch]>>> {
        let Some(key) = &self.key else { return Ok(None) };
        let batches = match self.hot.touch(key) {
            Some(Some(held)) => return Ok(Some(held)),
            Some(None) => {
                Some(collect(self.files.scan(state, None, &[], None).await?, state.task_ctx()).await?.into())
            }
            None => None,
        };
        self.hot.insert(key, batches.clone());
        Ok(batches)
    }
}

#[async_trait]
impl TableProvider for ViewTable {
    fn schema(&self) -> SchemaRef {
        self.files.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> datafusion::error::Result<Vec<TableProviderFilterPushDown>> {
        self.files.supports_filters_pushdown(filters)
    }

    async fn scan(
        &self,
        state: &dyn Session,
        columns: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> datafusion::error::Result<Plan> {
        let Some(batches) = self.in_memory(state).await? else {
            return self.files.scan(state, columns, filters, limit).await;
        };
        let each = batches.len().div_ceil(state.config().target_partitions()).max(PARTITION_BATCHES);
        let partitions: Vec<_> = batches.chunks(each).map(<[_]>::to_vec).collect();
        Ok(MemorySourceConfig::try_new_exec(&partitions, self.schema(), columns.cloned())?)
    }
}
