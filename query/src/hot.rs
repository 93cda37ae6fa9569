//! Keeps small views in memory once they are asked for again.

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
pub use graphcube_executor::hot::Hot;
use graphcube_executor::plan::Plan;
use graphcube_store::manifest::{PatternView, View};
use graphcube_store::versions::Store;

/// A larger view gains more from skipping row groups than from being in memory.
const MOST_ROWS: u64 = 1 << 18;
const PARTITION_BATCHES: usize = 4;

#[derive(Debug, Clone)]
enum Entry {
    /// It was read once, which is all that most commands do.
    Seen,
    Held(Arc<[RecordBatch]>),
}

/// Opens the views of one version.
#[derive(Debug)]
pub struct Views {
    pub store: Store,
    pub hot: Hot,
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

    fn files(&self, PatternView { view, columns, .. }: &PatternView) -> Files {
        Files::of_view(&self.store, &view.name, &view.files, columns)
    }

    fn open(&self, stored: &PatternView) -> Arc<dyn TableProvider> {
        ViewTable::new(&stored.view, self.files(stored), &self.hot)
    }
}

/// A stored view as a table.
#[derive(Debug)]
pub struct ViewTable {
    pub name: String,
    files: Files,
    /// The path of its first file, if the view is small enough to keep.
    key: Option<String>,
    hot: Hot,
}

impl ViewTable {
    fn new(view: &View, files: Files, hot: &Hot) -> Arc<Self> {
        let bytes = view.rows * 16 * files.names().len() as u64 + view.bytes();
        let key = view
            .files
            .first()
            .filter(|_| view.rows <= MOST_ROWS && hot.has_room(bytes))
            .map(|file| file.path.clone());
        Arc::new(Self { name: view.name.clone(), files, key, hot: hot.clone() })
    }

    pub fn names(&self) -> &[String] {
        self.files.names()
    }

    async fn in_memory(&self, state: &dyn Session) -> Result<Option<Arc<[RecordBatch]>>> {
        let Some(key) = &self.key else { return Ok(None) };
        match self.hot.get(key).as_deref() {
            Some(Entry::Held(batches)) => Ok(Some(batches.clone())),
            Some(Entry::Seen) => {
                let scan = self.files.scan(state, None, &[], None).await?;
                let batches: Arc<[_]> = collect(scan, state.task_ctx()).await?.into();
                let bytes = batches.iter().map(RecordBatch::get_array_memory_size).sum();
                self.hot.keep(key, Entry::Held(batches.clone()).into(), bytes);
                Ok(Some(batches))
            }
            None => {
                self.hot.keep(key, Entry::Seen.into(), 0);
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
