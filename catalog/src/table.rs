//! A label or an edge type of one version, and how its own rows are read.

use std::sync::{Arc, OnceLock};

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::SchemaProvider;
use datafusion::common::DFSchema;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder};
use datafusion::physical_plan::filter::FilterExec;
use graphcube_error::{Error, Result};
use graphcube_executor::plan::Plan;
use graphcube_planner::lattice::Cuboid;
use graphcube_planner::model::{Kind, Model, Part};
use graphcube_planner::names;
use graphcube_planner::spec::TableSpec;
use graphcube_store::manifest::{
    Table, View, {self},
};
use graphcube_store::storage::checksum;
use graphcube_store::versions::Store;
use itertools::Itertools;

use crate::files::Files;
use crate::filters::guarded;
use crate::flat::{FlatTable, Purpose};
use crate::keys::keys;
use crate::session::schema_of;
use crate::shape::{Rows, column};

/// In place of a column's position, asks for each row's ordinal.
pub const ROW_NUMBER: usize = usize::MAX;

#[derive(Debug)]
pub struct BaseTable {
    pub(crate) store: Store,
    pub table: Table,
    pub model: Arc<Model>,
    pub kind: Kind<Arc<BaseTable>>,
    /// Every flat column by its key, hidden ones too.
    pub schema: SchemaRef,
    /// The cuboid of each of the table's views.
    pub cuboids: Vec<Cuboid>,
    fingerprint: OnceLock<String>,
}

impl BaseTable {
    /// `earlier` holds the labels of its ends.
    pub fn new(store: &Store, table: Table, earlier: &Tables) -> Result<Arc<Self>> {
        let model = table.model(&earlier.0.iter().map(|other| other.model.clone()).collect_vec())?;
        let kind = Kind::of(&table.spec, |label| earlier.named(label).cloned())?;
        let keys = keys(&model.fields.iter().map(|field| &field.name).collect_vec());
        let fields = model.fields.iter().zip(keys).map(|(field, key)| {
            let owner =
                if field.part == Part::Own { &table } else { &kind.ends()[field.part as usize - 1].table };
            Field::new(key, owner.columns[field.column].data_type.clone(), true)
        });
        let schema = Arc::new(Schema::new(fields.collect_vec()));
        let cuboid = |view: &View| {
            model
                .cuboid(&view.dimensions)
                .ok_or_else(|| Error::internal(format!("view {} fits no cuboid", view.name)))
        };
        let cuboids = table.views.iter().map(cuboid).try_collect()?;
        Ok(Arc::new(Self {
            store: store.clone(),
            table,
            model,
            kind,
            schema,
            cuboids,
            fingerprint: OnceLock::new(),
        }))
    }

    pub fn name(&self) -> &str {
        self.model.name()
    }

    /// Its name, and the further labels that its vertices have in patterns.
    pub fn label_names(&self) -> impl Iterator<Item = &str> {
        [self.name()].into_iter().chain(self.table.spec.labels.iter().map(String::as_str))
    }

    pub fn is_label(&self) -> bool {
        self.kind.is_label()
    }

    /// The labels of an edge type's source and target.
    pub fn ends(&self) -> &[Arc<BaseTable>] {
        self.kind.ends()
    }

    /// The rows of its files, which are as many as its ordinals. Some may fail its `where`, or dangle.
    pub fn stored_rows(&self) -> u64 {
        self.table.files.iter().map(|file| file.rows).sum()
    }

    /// Whether each edge is the very row of the vertex at this `end`, in Parquet files that both tables use in place.
    pub fn is_row_of(&self, end: usize) -> bool {
        fn stored_key(base: &BaseTable, key: usize) -> Option<&str> {
            let (table, key) = (&base.table, base.model.keys[key]);
            let name = &table.file_columns.get(key).filter(|_| !table.shaped)?.name;
            let is_derived = table.spec.derive.keys().any(|derived| names::same(derived, name));
            (!is_derived && base.model.fields[key].name == *name).then_some(name)
        }
        let label = &self.ends()[end];
        stored_key(self, end).is_some_and(|key| Some(key) == stored_key(label, 0))
            && label.table.row_spec().filter.is_none()
            && (&self.table.sources, &self.table.files) == (&label.table.sources, &label.table.files)
            && self.table.files.iter().all(|file| file.stored.is_none())
    }

    /// The same for the same rows, in any version.
    pub(crate) fn fingerprint(&self) -> &str {
        let Table { spec, sources, files, columns, .. } = &self.table;
        self.fingerprint
            .get_or_init(|| checksum(format!("{spec:?} {sources:?} {files:?} {columns:?}").as_bytes()))
    }

    /// The type of a label's ids.
    pub fn id_type(&self) -> &DataType {
        self.schema.field(self.model.keys[0]).data_type()
    }

    /// The type of each of [`TableSpec::key_columns`].
    pub fn id_types(&self) -> Vec<DataType> {
        let kind = |part: &usize| self.schema.field(*part).data_type().clone();
        match self.is_label() {
            true => self.model.key_parts[0].iter().map(kind).collect(),
            false => end_types(&self.table.spec, self.ends()),
        }
    }

    /// A flat column as an expression.
    pub fn column(&self, field: usize) -> Expr {
        column(self.schema.field(field).name())
    }

    /// The edge's own column for the id of an end, since it needs no look-up. Other fields stay.
    pub fn simplest(&self, field: usize) -> usize {
        let found = &self.model.fields[field];
        let end = (found.part as usize)
            .checked_sub(1)
            .filter(|end| self.ends()[*end].model.keys[0] == found.column);
        end.map_or(field, |end| self.model.keys[end])
    }

    pub fn files(&self) -> Result<Files> {
        Files::of_rows(
            &self.store,
            self.name(),
            &self.table.sources,
            &self.table.files,
            &self.table.file_columns,
        )
    }

    /// The table's own rows from `files`, dangling edges included.
    pub fn rows(&self, state: &SessionState, files: Files) -> Result<Rows> {
        let rows = Rows::of(files)?;
        let rows = if self.table.shaped { rows } else { rows.derive(state, &self.table.row_spec())? };
        rows.typed(&self.table.spec, &self.id_types())
    }

    /// Whether its files hold its very rows, with nothing left to filter, derive or cast.
    pub fn is_as_stored(&self) -> bool {
        let Table { spec, shaped, file_columns, columns, pruning, .. } = &self.table;
        let filter = pruning.as_ref().map_or(&spec.filter, |pruning| &pruning.rest);
        (*shaped || (filter.is_none() && spec.derive.is_empty())) && file_columns == columns
    }

    /// Plans a read of some of the table's own columns from `files`.
    pub async fn read(&self, state: &SessionState, files: Files, columns: &[usize]) -> Result<Plan> {
        let file_columns = &self.table.file_columns;
        // Numbering puts two columns between the stored and the derived ones.
        let numbered = |column: &usize| match *column {
            ROW_NUMBER => file_columns.len() + 1,
            column => column + if column < file_columns.len() { 0 } else { 2 },
        };
        let (files, columns) = match columns.contains(&ROW_NUMBER) {
            true => (files.numbered(), &columns.iter().map(numbered).collect_vec()[..]),
            false => (files, columns),
        };
        if self.is_as_stored() {
            return files.plan(state, columns, &[]).await;
        }
        let rows = self.rows(state, files)?;
        let wanted = columns.iter().map(|position| rows.column(*position)).collect_vec();
        Ok(state.create_physical_plan(&LogicalPlanBuilder::from(rows.plan).project(wanted)?.build()?).await?)
    }

    /// The rows that pass `filters`. Those run apart from the table's `where`, which may guard them.
    pub(crate) async fn read_filtered(
        &self,
        state: &SessionState,
        columns: &mut Vec<usize>,
        filters: Vec<Expr>,
    ) -> Result<Plan> {
        let positions = |filter: &Expr| -> Result<Vec<usize>> {
            Ok(filter.column_refs().iter().map(|column| self.schema.index_of(&column.name)).try_collect()?)
        };
        let used: Vec<_> = filters.iter().map(positions).try_collect()?;
        *columns = columns.iter().copied().chain(used.concat().into_iter().sorted()).unique().collect();
        let as_stored = |position: usize| {
            let found = &self.table.columns[position];
            self.table.file_columns.get(position) == Some(found)
                && !self.table.spec.derive.keys().any(|name| names::same(name, &found.name))
        };
        let hints = filters.iter().zip(&used).filter(|(_, used)| used.iter().copied().all(as_stored));
        let files = self.files()?.with_hints(hints.map(|(filter, _)| filter.clone()).collect());
        let plan = self.read(state, files, columns).await?;
        let Some(filter) = guarded(filters) else { return Ok(plan) };
        let filter = state.create_physical_expr(filter, &DFSchema::try_from(plan.schema())?)?;
        Ok(Arc::new(FilterExec::try_new(filter, plan)?))
    }

    /// The columns of a view: its cuboid's, then each state column once.
    pub fn view_columns(&self, cuboid: Cuboid) -> Vec<manifest::Column> {
        let dimensions = self.model.fields_of(cuboid).into_iter().map(|field| manifest::Column {
            name: self.model.fields[field].name.clone(),
            data_type: self.schema.field(field).data_type().clone(),
        });
        dimensions
            .chain(self.table.states.iter().map(|state| state.stored.clone()).unique_by(|c| c.name.clone()))
            .collect()
    }

    pub fn view_files(&self, position: usize) -> Files {
        let view = &self.table.views[position];
        Files::of_view(&self.store, &view.name, &view.files, &self.view_columns(self.cuboids[position]))
    }
}

/// The types that the columns of an edge type's ends must have, given the `labels` of those ends.
pub fn end_types(spec: &TableSpec, labels: &[Arc<BaseTable>]) -> Vec<DataType> {
    let of_end = |(key, label): (&str, &Arc<BaseTable>)| match spec.parts_of(key).len() {
        1 => vec![label.id_type().clone()],
        _ => label.id_types(),
    };
    spec.keys().into_iter().zip(labels).flat_map(of_end).collect()
}

/// The tables of a version, or those that a build has so far.
#[derive(Debug, Clone, Default)]
pub struct Tables(pub Vec<Arc<BaseTable>>);

impl Tables {
    pub fn new(store: &Store, tables: &[Table]) -> Result<Self> {
        tables.iter().try_fold(Self::default(), |mut earlier, table| {
            earlier.0.push(BaseTable::new(store, table.clone(), &earlier)?);
            Ok(earlier)
        })
    }

    pub fn get(&self, name: &str) -> Option<&Arc<BaseTable>> {
        self.0.iter().find(|table| table.name() == name)
    }

    /// For a name that was resolved before.
    pub fn named(&self, name: &str) -> Result<&Arc<BaseTable>> {
        self.get(name).ok_or_else(|| Error::internal(format!("this version has no table `{name}`")))
    }

    /// The labels of the graph, which that of all triples is not.
    pub fn labels(&self) -> impl Iterator<Item = &Arc<BaseTable>> + Clone {
        self.0.iter().filter(|table| table.is_label() && !table.table.spec.is_triples())
    }

    pub fn triples(&self) -> Option<&Arc<BaseTable>> {
        self.0.iter().find(|table| table.table.spec.is_triples())
    }

    pub fn names(&self) -> Vec<&str> {
        self.0.iter().map(|table| table.name()).collect()
    }

    /// The real spelling of a column's key, as the named table has it or else as any does.
    pub fn spell(&self, table: Option<&str>, key: &str) -> Option<String> {
        let named = self.0.iter().filter(|other| table.is_some_and(|table| names::same(table, other.name())));
        named
            .chain(&self.0)
            .find_map(|table| Some(table.model.fields[table.schema.index_of(key).ok()?].name.clone()))
    }

    /// The flat tables by their keys.
    pub fn schema(&self) -> Result<Arc<dyn SchemaProvider>> {
        schema_of(
            keys(&self.names())
                .into_iter()
                .zip(&self.0)
                .map(|(key, table)| (key, FlatTable::new(table, Purpose::Sql) as _)),
        )
    }
}
