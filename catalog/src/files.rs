//! Parquet files as one table: shares their row groups out to partitions, and skips those that a filter rules out.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, StringArray, UInt64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_optimizer::pruning::{PruningPredicate, PruningPredicateBuilder};
use futures::{StreamExt, TryStreamExt};
use graphcube_error::{Error, Result};
use graphcube_executor::operators::{Scan, stored_position};
use graphcube_executor::plan::{OperatorExec, Plan, column_to_proto, pin_to_proto, share_out, tasks};
use graphcube_kernels::encode::Keys;
use graphcube_proto::scan_column::Origin;
use graphcube_proto::{self as proto, ScanColumn, ScanTask};
use graphcube_sources::footer::footer_of;
use graphcube_store::manifest::{
    RowFile, Source, StoredFile, {self},
};
use graphcube_store::storage::{IMMUTABLE, Pin, Storage};
use graphcube_store::versions::Store;
use itertools::Itertools;
use parquet::arrow::arrow_reader::ArrowReaderMetadata;
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;

use crate::keys::keys;

/// Columns that tell where a row came from: the position of its source, and its own within that.
pub const SOURCE: &str = "__graphcube_source";
pub const ROW: &str = "__graphcube_row";

/// A partition with fewer rows costs more to start and merge than it saves.
const PARTITION_ROWS: u64 = 50_000;

#[derive(Debug, Clone)]
struct File {
    pin: Pin,
    partition: BTreeMap<String, String>,
    source: u32,
    first_row: u64,
}

#[derive(Debug, Clone)]
pub struct Files {
    storage: Storage,
    name: String,
    files: Arc<[File]>,
    /// The stored name of each column, which `schema` has by its key.
    names: Vec<String>,
    schema: SchemaRef,
    /// Filters that a later step applies, known here to skip row groups.
    hints: Vec<Expr>,
    /// In place of `files`, a plan that makes them as they are read, and about how many rows they have.
    feed: Option<(Plan, u64)>,
    /// [`ROW`] counts on from one file to the next.
    is_numbered: bool,
}

impl Files {
    fn new(store: &Store, name: &str, files: Arc<[File]>, columns: &[manifest::Column]) -> Self {
        let names = columns.iter().map(|column| column.name.clone()).collect_vec();
        let fields = keys(&names)
            .into_iter()
            .zip(columns)
            .map(|(key, column)| Field::new(key, column.data_type.clone(), true));
        let schema = Arc::new(Schema::new(fields.collect_vec()));
        Self {
            storage: store.storage.clone(),
            name: name.to_owned(),
            files,
            names,
            schema,
            hints: Vec::new(),
            feed: None,
            is_numbered: false,
        }
    }

    /// The rows of a table.
    pub fn of_rows(
        store: &Store,
        name: &str,
        sources: &[Source],
        files: &[RowFile],
        columns: &[manifest::Column],
    ) -> Result<Self> {
        let file = |file: &RowFile| {
            let find = |url: &String| {
                let unknown =
                    |_| Error::internal(format!("a file of `{name}` comes from {url}, which is no source"));
                sources.binary_search_by(|source| source.url.cmp(url)).map_err(unknown)
            };
            let position = file.source.as_ref().map(find).transpose()?;
            let source = position.map(|position| &sources[position]);
            let pin = match (&file.stored, source) {
                (Some(stored), _) => store.pin(stored),
                (None, Some(source)) => source.pin()?,
                (None, None) => {
                    return Err(Error::internal(format!("a file of `{name}` is nowhere")));
                }
            };
            let partition = source.map(|source| source.partition.clone()).unwrap_or_default();
            // Reshaped rows have no source, and no message asks for theirs.
            Ok(File { pin, partition, source: position.unwrap_or(0) as u32, first_row: file.first_row })
        };
        Ok(Self::new(store, name, files.iter().map(file).try_collect()?, columns))
    }

    pub fn of_view(store: &Store, name: &str, files: &[StoredFile], columns: &[manifest::Column]) -> Self {
        let file = |file| File { pin: store.pin(file), partition: BTreeMap::new(), source: 0, first_row: 0 };
        Self::new(store, name, files.iter().map(file).collect(), columns)
    }

    pub fn names(&self) -> &[String] {
        &self.names
    }

    /// Adds the columns [`SOURCE`] and [`ROW`].
    #[must_use]
    pub fn with_provenance(mut self) -> Self {
        let added = [Field::new(SOURCE, DataType::UInt32, true), Field::new(ROW, DataType::UInt64, true)]
            .map(Arc::new);
        self.schema = Arc::new(Schema::new([&self.schema.fields()[..], &added].concat()));
        self.names.extend([SOURCE, ROW].map(String::from));
        self
    }

    /// The same, with each row's ordinal as its [`ROW`].
    #[must_use]
    pub fn numbered(self) -> Self {
        Self { is_numbered: true, ..self.with_provenance() }
    }

    /// Reads the text columns that pass `chosen` as dictionaries.
    #[must_use]
    pub fn with_dictionaries(self, chosen: impl Fn(&str) -> bool) -> Self {
        self.with_text_as(&DataType::Dictionary(DataType::Int32.into(), DataType::Utf8.into()), chosen)
    }

    /// Reads those as the keys by which ids are looked up.
    #[must_use]
    pub fn with_keys(self, chosen: impl Fn(&str) -> bool) -> Self {
        self.with_text_as(&Keys::data_type(), chosen)
    }

    fn with_text_as(mut self, kind: &DataType, chosen: impl Fn(&str) -> bool) -> Self {
        let fields =
            self.schema.fields().iter().zip(&self.names).map(|(field, name)| match field.data_type() {
                DataType::Utf8View if chosen(name) => Field::new(field.name(), kind.clone(), true),
                _ => field.as_ref().clone(),
            });
        self.schema = Arc::new(Schema::new(fields.collect_vec()));
        self
    }

    /// Gives the column `name`, which the files lack, one of `values` in each.
    #[must_use]
    pub fn with_values(self, name: &str, values: impl IntoIterator<Item = String>) -> Self {
        let file = |(file, value): (&File, String)| File {
            partition: [(name.to_owned(), value)].into(),
            ..file.clone()
        };
        Self { files: self.files.iter().zip(values).map(file).collect(), ..self }
    }

    #[must_use]
    pub fn with_hints(self, hints: Vec<Expr>) -> Self {
        Self { hints, ..self }
    }

    /// Reads the files that a `Convert` is making, which have about so many `rows`, and no others.
    #[must_use]
    pub fn fed_by(self, convert: Plan, rows: u64) -> Self {
        Self { feed: Some((convert, rows)), ..self }
    }

    pub async fn plan(&self, state: &dyn Session, columns: &[usize], filters: &[Expr]) -> Result<Plan> {
        let (tasks, rows) = match &self.feed {
            Some(feed) => feed.clone(),
            None => self.tasks(state, filters).await?,
        };
        let column = |position: &usize| ScanColumn {
            output: Some(column_to_proto(self.schema.field(*position))),
            origin: Some(match self.names[*position].as_str() {
                SOURCE => Origin::Source(true),
                ROW => Origin::Row(true),
                name => Origin::Stored(name.to_owned()),
            }),
        };
        let scan =
            proto::Scan { columns: columns.iter().map(column).collect(), table: self.name.clone(), rows };
        Ok(OperatorExec::plan(Scan::new(scan, self.storage.clone())?, tasks, Vec::new()))
    }

    /// The row groups that may hold a match, shared out to partitions, and how many rows they have.
    async fn tasks(&self, state: &dyn Session, filters: &[Expr]) -> Result<(Plan, u64)> {
        // Pruning only saves reading, so a filter that it cannot use is left to the step that checks it.
        // It takes `CAST(fare AS INT) = 2` for `fare = 2.00`, so it gets no casts. The harmless ones are gone by now.
        let casts =
            |filter: &Expr| filter.exists(|expr| Ok(matches!(expr, Expr::Cast(_) | Expr::TryCast(_))));
        let usable = filters.iter().chain(&self.hints).filter(|filter| matches!(casts(filter), Ok(false)));
        let pruning = conjunction(usable.cloned().map(unnormalize_col))
            .and_then(|filter| {
                state.create_physical_expr(filter, &DFSchema::try_from(self.schema.clone()).ok()?).ok()
            })
            .and_then(|filter| {
                PruningPredicateBuilder::new().with_file_schema(self.schema.clone()).build(filter)
            });
        let opened =
            futures::stream::iter(0..self.files.len()).map(|file| self.row_groups(file, pruning.as_deref()));
        let (mut groups, mut firsts) = (Vec::new(), vec![0]);
        for (own, rows) in opened.buffered(16).try_collect::<Vec<_>>().await? {
            groups.extend(own);
            firsts.push(firsts[firsts.len() - 1] + rows);
        }

        let rows: u64 = groups.iter().map(|(_, _, rows)| rows).sum();
        let partitions = state.config().target_partitions().min((rows / PARTITION_ROWS) as usize);
        let task = |groups: &[(usize, u32, u64)]| {
            let File { pin, partition, source, first_row } = self.files[groups[0].0].clone();
            ScanTask {
                file: Some(pin_to_proto(&pin)),
                row_groups: groups.iter().map(|g| g.1).collect(),
                partition,
                source,
                first_row: if self.is_numbered { firsts[groups[0].0] } else { first_row },
            }
        };
        let shares = share_out(groups, partitions, |(_, _, rows)| *rows);
        let shares =
            shares.iter().map(|share| share.chunk_by(|a, b| a.0 == b.0).map(task).collect()).collect();
        Ok((tasks(shares)?, rows))
    }

    /// File, row group and rows of each of a file's row groups that may hold a match, and the file's rows.
    async fn row_groups(
        &self,
        position: usize,
        pruning: Option<&PruningPredicate>,
    ) -> Result<(Vec<(usize, u32, u64)>, u64)> {
        let file = &self.files[position];
        if file.pin.mark.as_ref().is_some_and(|mark| mark != IMMUTABLE) {
            // The footer may be one that this process read before the file changed.
            self.storage.check(&file.pin).await?;
        }
        let footer = footer_of(&self.storage, &file.pin).await?;
        let kept =
            pruning.and_then(|pruning| pruning.prune(&Bounds { table: self, file, footer: &footer }).ok());
        let groups = footer
            .metadata()
            .row_groups()
            .iter()
            .zip(0..)
            .map(|(group, number)| (position, number, group.num_rows() as u64));
        let all = groups.clone().map(|(_, _, rows)| rows).sum();
        let is_kept = |number: u32| kept.as_ref().is_none_or(|kept| kept[number as usize]);
        Ok((groups.filter(|(_, number, rows)| *rows > 0 && is_kept(*number)).collect(), all))
    }
}

/// What a file's footer and folder say of the values in each row group.
struct Bounds<'a> {
    table: &'a Files,
    file: &'a File,
    footer: &'a ArrowReaderMetadata,
}

impl Bounds<'_> {
    fn converter(&self, position: usize) -> Option<StatisticsConverter<'_>> {
        let schema = self.footer.schema();
        let name = schema.field(stored_position(schema, &self.table.names[position])?).name();
        Some(
            StatisticsConverter::try_new(name, schema, self.footer.parquet_schema())
                .ok()?
                .with_missing_null_counts_as_zero(false),
        )
    }

    fn bound(&self, column: &Column, upper: bool) -> Option<ArrayRef> {
        let (position, field) = self.table.schema.column_with_name(&column.name)?;
        let Some(converter) = self.converter(position) else {
            let value =
                self.file.partition.get(&self.table.names[position]).filter(|value| !value.is_empty())?;
            return cast(&StringArray::from(vec![value.as_str(); self.num_containers()]), field.data_type())
                .ok();
        };
        let (groups, stored) = (self.footer.metadata().row_groups(), converter.arrow_field().data_type());
        // Statistics leave out NaN, and a cast to another kind of type need not keep the order.
        let ordered = stored == field.data_type() || (stored.is_string() && field.data_type().is_string());
        let bounds = if upper { converter.row_group_maxes(groups) } else { converter.row_group_mins(groups) };
        cast(&bounds.ok().filter(|_| ordered && !stored.is_floating())?, field.data_type()).ok()
    }
}

impl PruningStatistics for Bounds<'_> {
    fn min_values(&self, column: &Column) -> Option<ArrayRef> {
        self.bound(column, false)
    }

    fn max_values(&self, column: &Column) -> Option<ArrayRef> {
        self.bound(column, true)
    }

    fn num_containers(&self) -> usize {
        self.footer.metadata().num_row_groups()
    }

    fn null_counts(&self, column: &Column) -> Option<ArrayRef> {
        let converter = self.converter(self.table.schema.index_of(&column.name).ok()?)?;
        Some(Arc::new(converter.row_group_null_counts(self.footer.metadata().row_groups()).ok()?))
    }

    fn row_counts(&self) -> Option<ArrayRef> {
        Some(Arc::new(UInt64Array::from_iter_values(
            self.footer.metadata().row_groups().iter().map(|g| g.num_rows() as u64),
        )))
    }

    fn contained(&self, _: &Column, _: &HashSet<ScalarValue>) -> Option<BooleanArray> {
        None
    }
}

#[async_trait]
impl TableProvider for Files {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> datafusion::error::Result<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    async fn scan(
        &self,
        state: &dyn Session,
        columns: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> datafusion::error::Result<Plan> {
        Ok(self
            .plan(state, &columns.cloned().unwrap_or_else(|| (0..self.names.len()).collect()), filters)
            .await?)
    }
}
