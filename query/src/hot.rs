//! Keeps small views in memory once they are asked for again, dropping the least recently used.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::collect;
use graphcube_catalog::files::Files;
use graphcube_catalog::pattern::cells;
use graphcube_catalog::table::BaseTable;
use graphcube_error::Result;
use graphcube_executor::plan::Plan;
use graphcube_store::manifest::{PatternView, View};
use graphcube_store::versions::Store;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;

/// A larger view gains more from skipping row groups than from being in memory.
const MOST_ROWS: u64 = 1 << 18;
/// A view that was read once takes this much to remember.
const NOTE_BYTES: usize = 256;
const PARTITION_BATCHES: usize = 4;

#[derive(Debug, Clone)]
enum Entry {
    /// It was read once, which is all that most commands do.
    Seen,
    Held(Arc<[RecordBatch]>),
}

impl Entry {
    fn bytes(&self) -> u32 {
        let held = match self {
            Self::Seen => 0,
            Self::Held(batches) => batches.iter().map(RecordBatch::get_array_memory_size).sum(),
        };
        (NOTE_BYTES + held).min(u32::MAX as usize) as u32
    }
}

#[derive(Debug, Clone)]
pub struct HotViews {
    limit: u64,
    /// By the path of a view's first file, so a view that is carried over into the next version stays.
    entries: Cache<String, Entry>,
}

impl HotViews {
    pub fn new(limit: u64) -> Self {
        let entries = Cache::builder().max_capacity(limit).eviction_policy(EvictionPolicy::lru());
        Self { limit, entries: entries.weigher(|_, entry: &Entry| entry.bytes()).build() }
    }

    pub fn bytes(&self) -> u64 {
        self.entries.run_pending_tasks();
        self.entries.weighted_size()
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
            .filter(|_| view.rows <= MOST_ROWS && bytes <= hot.limit / 4)
            .map(|file| file.path.clone());
        Arc::new(Self { name: view.name.clone(), files, key, hot: hot.clone() })
    }

    pub fn names(&self) -> &[String] {
        self.files.names()
    }

    async fn in_memory(&self, state: &dyn Session) -> Result<Option<Arc<[RecordBatch]>>> {
        let Some(key) = &self.key else { return Ok(None) };
        match self.hot.entries.get(key) {
            Some(Entry::Held(batches)) => Ok(Some(batches)),
            Some(Entry::Seen) => {
                let scan = self.files.scan(state, None, &[], None).await?;
                let batches: Arc<[_]> = collect(scan, state.task_ctx()).await?.into();
                self.hot.entries.insert(key.clone(), Entry::Held(batches.clone()));
                Ok(Some(batches))
            }
            None => {
                self.hot.entries.insert(key.clone(), Entry::Seen);
                Ok(None)
            }
        }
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
