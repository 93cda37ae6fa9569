//! A label or an edge type of one version, and the flat table by which SQL sees it.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{SchemaProvider, Session, TableProvider};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::execution::SessionState;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::filter::FilterExec;
use graphcube_executor::operators::Flatten;
use graphcube_executor::plan::{OperatorExec, Plan, column_to_proto};
use graphcube_planner::lattice::Cuboid;
use graphcube_planner::model::{Model, Part};
use graphcube_proto::{self as proto, Pick, Probe};
use graphcube_store::manifest::{self, Table, View};
use graphcube_store::versions::Store;
use graphcube_store::{Error, Result};
use itertools::Itertools;

use crate::files::Files;
use crate::session::schema_of;
use crate::shape::{Rows, column};
use crate::sql::{Folding, keys};

#[derive(Debug)]
pub struct BaseTable {
    store: Store,
    pub table: Table,
    pub model: Arc<Model>,
    /// The labels of an edge type's source and target.
    pub ends: Vec<Arc<BaseTable>>,
    /// Every flat column by its key, hidden ones too.
    pub schema: SchemaRef,
    /// The cuboid of each of the table's views.
    pub cuboids: Vec<Cuboid>,
}

impl BaseTable {
    /// `earlier` holds the labels of its ends.
    pub fn new(store: &Store, table: Table, earlier: &Tables) -> Result<Arc<Self>> {
        let model = table.model(&earlier.0.iter().map(|other| other.model.clone()).collect_vec())?;
        let ends = model.ends.iter().filter_map(|end| earlier.get(end.name())).cloned().collect_vec();
        let keys = keys(&model.fields.iter().map(|field| &field.name).collect_vec());
        let fields = model.fields.iter().zip(keys).map(|(field, key)| {
            let owner = if field.part == Part::Own { &table } else { &ends[field.part as usize - 1].table };
            Field::new(key, owner.columns[field.column].data_type.clone(), true)
        });
        let schema = Arc::new(Schema::new(fields.collect_vec()));
        let cuboid = |view: &View| {
            model
                .cuboid(&view.dimensions)
                .ok_or_else(|| Error::internal(format!("view {} fits no cuboid", view.name)))
        };
        let cuboids = table.views.iter().map(cuboid).try_collect()?;
        Ok(Arc::new(Self { store: store.clone(), table, model, ends, schema, cuboids }))
    }

    pub fn name(&self) -> &str {
        self.model.name()
    }

    /// The type of a label's ids.
    pub fn id_type(&self) -> &DataType {
        self.schema.field(self.model.keys[0]).data_type()
    }

    /// A flat column as an expression.
    pub fn column(&self, field: usize) -> Expr {
        column(self.schema.field(field).name())
    }

    /// The edge's own column for the id of an end, since it needs no look-up. Other fields stay.
    pub fn simplest(&self, field: usize) -> usize {
        let found = &self.model.fields[field];
        let end =
            (found.part as usize).checked_sub(1).filter(|end| self.ends[*end].model.keys[0] == found.column);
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
        let rows = if self.table.shaped { rows } else { rows.derive(state, &self.table.spec)? };
        rows.typed(&self.table.spec, &self.ends.iter().map(|end| end.id_type().clone()).collect_vec())
    }

    /// Plans a read of some of the table's own columns from `files`.
    pub async fn read(&self, state: &SessionState, files: Files, columns: &[usize]) -> Result<Plan> {
        let Table { spec, shaped, file_columns, .. } = &self.table;
        if (*shaped || (spec.filter.is_none() && spec.derive.is_empty()))
            && *file_columns == self.table.columns
        {
            return files.plan(state, columns, &[]).await;
        }
        let rows = self.rows(state, files)?;
        let wanted = columns.iter().map(|position| rows.column(*position)).collect_vec();
        Ok(state.create_physical_plan(&LogicalPlanBuilder::from(rows.plan).project(wanted)?.build()?).await?)
    }

    /// The rows that pass `filters`. Those run apart from the table's `where`, which may guard them.
    async fn read_filtered(
        &self,
        state: &SessionState,
        columns: &mut Vec<usize>,
        filters: Vec<Expr>,
    ) -> Result<Plan> {
        let position = |key: &str| self.schema.index_of(key).unwrap_or(0);
        let used = filters
            .iter()
            .flat_map(|filter| filter.column_refs())
            .map(|column| position(&column.name))
            .sorted();
        *columns = columns.iter().copied().chain(used).unique().collect();
        let as_stored = |position: usize| {
            let found = &self.table.columns[position];
            self.table.file_columns.get(position) == Some(found)
                && !self
                    .table
                    .spec
                    .derive
                    .keys()
                    .any(|name| graphcube_planner::names::same(name, &found.name))
        };
        let hints = filters
            .iter()
            .filter(|filter| filter.column_refs().iter().all(|column| as_stored(position(&column.name))));
        let plan = self.read(state, self.files()?.with_hints(hints.cloned().collect()), columns).await?;
        let Some(filter) = conjunction(filters) else { return Ok(plan) };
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

/// A label's columns, or an edge type's and those of its ends.
#[derive(Debug)]
pub struct FlatTable {
    pub base: Arc<BaseTable>,
    /// The flat position of each column.
    pub fields: Vec<usize>,
    schema: SchemaRef,
}

impl FlatTable {
    pub fn new(base: &Arc<BaseTable>, with_hidden: bool) -> Arc<Self> {
        let fields = base.model.fields.iter().positions(|field| with_hidden || !field.hidden).collect_vec();
        let schema =
            Schema::new(fields.iter().map(|field| base.schema.fields()[*field].clone()).collect_vec());
        Arc::new(Self { base: base.clone(), fields, schema: Arc::new(schema) })
    }

    fn locate(&self, key: &str) -> Option<&graphcube_planner::model::Field> {
        Some(&self.base.model.fields[self.base.simplest(self.base.schema.index_of(key).ok()?)])
    }

    /// The one part that a filter is about, and the filter in that part's own columns.
    fn localize(&self, filter: &Expr) -> Option<(Part, Expr)> {
        let parts =
            filter.column_refs().into_iter().map(|column| self.locate(&column.name).map(|field| field.part));
        let part = parts.unique().exactly_one().ok()?.filter(|_| !filter.is_volatile())?;
        let owner = if part == Part::Own { &self.base } else { &self.base.ends[part as usize - 1] };
        let localized = filter.clone().transform(|expr| {
            match expr.try_as_col().and_then(|column| self.locate(&column.name)) {
                Some(field) => Ok(Transformed::yes(owner.column(field.column))),
                None => Ok(Transformed::no(expr)),
            }
        });
        Some((part, localized.data().ok()?))
    }

    async fn plan(&self, state: &SessionState, wanted: &[usize], filters: &[Expr]) -> Result<Plan> {
        let (base, model) = (&self.base, &self.base.model);
        let mut filters = filters.iter().filter_map(|filter| self.localize(filter)).into_group_map();
        let found =
            wanted.iter().map(|position| &model.fields[base.simplest(self.fields[*position])]).collect_vec();
        let columns_of =
            |parts: &[Part]| found.iter().filter(|f| parts.contains(&f.part)).map(|f| f.column).collect_vec();

        let needed = |part: &Part| {
            base.table.totals.skipped > 0 || filters.contains_key(part) || !columns_of(&[*part]).is_empty()
        };
        let joined = Part::ENDS.into_iter().take(base.ends.len()).filter(needed).collect_vec();
        let one_table = model.joins_one_label() && joined.iter().all(|part| !filters.contains_key(part));
        let mut own =
            [columns_of(&[Part::Own]), joined.iter().map(|part| model.keys[*part as usize - 1]).collect()]
                .concat();
        let edges =
            base.read_filtered(state, &mut own, filters.remove(&Part::Own).unwrap_or_default()).await?;

        let position =
            |columns: &[usize], column: usize| columns.iter().position(|c| *c == column).unwrap_or(0) as u32;
        let (mut tables, mut probes, mut columns) =
            (Vec::new(), Vec::new(), HashMap::from([(Part::Own, own)]));
        for parts in joined.chunks(if one_table { 2 } else { 1 }) {
            let end = &base.ends[parts[0] as usize - 1];
            let mut read = [vec![end.model.keys[0]], columns_of(parts)].concat();
            let vertices =
                end.read_filtered(state, &mut read, filters.remove(&parts[0]).unwrap_or_default()).await?;
            for part in parts {
                let column = position(&columns[&Part::Own], model.keys[*part as usize - 1]);
                probes.push(Probe { column, vertices: tables.len() as u32 });
                columns.insert(*part, read.clone());
            }
            tables.push(vertices);
        }
        let picks = wanted.iter().zip(&found).map(|(output, field)| Pick {
            output: Some(column_to_proto(self.schema.field(*output))),
            probe: joined.iter().position(|part| *part == field.part).map(|probe| probe as u32),
            column: position(&columns[&field.part], field.column),
        });
        let flatten = proto::Flatten { picks: picks.collect(), probes, rows: base.table.totals.rows };
        Ok(OperatorExec::plan(Flatten::new(flatten)?, edges, tables))
    }
}

#[async_trait]
impl TableProvider for FlatTable {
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
        use TableProviderFilterPushDown::{Exact, Unsupported};
        // A row that the join drops must not make a filter fail, as it could not in a view.
        let early = |filter: &Expr| {
            self.localize(filter).is_some() && (self.base.ends.is_empty() || cannot_fail(filter))
        };
        Ok(filters.iter().map(|filter| if early(filter) { Exact } else { Unsupported }).collect())
    }

    async fn scan(
        &self,
        state: &dyn Session,
        columns: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> datafusion::error::Result<Plan> {
        let state =
            state.as_any().downcast_ref().ok_or_else(|| Error::internal("a session of an unknown kind"))?;
        Ok(self
            .plan(state, &columns.cloned().unwrap_or_else(|| (0..self.fields.len()).collect()), filters)
            .await?)
    }
}

fn cannot_fail(filter: &Expr) -> bool {
    let risky = |expr: &Expr| match expr {
        Expr::BinaryExpr(binary) => !binary.op.is_logic_operator() && binary.op.negate().is_none(),
        Expr::Column(_)
        | Expr::Literal(..)
        | Expr::InList(_)
        | Expr::Not(_)
        | Expr::IsNull(_)
        | Expr::IsNotNull(_)
        | Expr::Like(_) => false,
        _ => true,
    };
    filter.exists(|expr| Ok(risky(expr))).is_ok_and(|risky| !risky)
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

    pub fn names(&self) -> Vec<&str> {
        self.0.iter().map(|table| table.name()).collect()
    }

    pub fn folding(&self) -> Folding {
        let mut folding = Folding::of(&self.names());
        self.0.iter().for_each(|table| {
            folding.learn(&table.model.fields.iter().map(|field| &field.name).collect_vec())
        });
        folding
    }

    /// The real spelling of a column's key, as the named table has it or else as any does.
    pub fn spell(&self, table: Option<&str>, key: &str) -> Option<String> {
        let named = self
            .0
            .iter()
            .filter(|other| table.is_some_and(|table| graphcube_planner::names::same(table, other.name())));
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
                .map(|(key, table)| (key, FlatTable::new(table, false) as _)),
        )
    }
}
