//! The table by which queries see a label, or an edge type with the columns of its ends.
//!
//! The call from 10 to 20 is the row `caller 10, callee 20, src_city Oslo, dst_city Lyon`. No such rows are stored: a
//! scan reads the edges and looks up the ends that the query uses. A filter about one end, or about the edge alone,
//! is checked before that look-up.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use graphcube_error::{Error, Result};
use graphcube_executor::operators::Flatten;
use graphcube_executor::plan::{OperatorExec, Plan, column_to_proto};
use graphcube_planner::model::{
    Part, {self},
};
use graphcube_proto::{self as proto, Pick, Probe};
use itertools::Itertools;

use crate::filters::{can_move, cannot_fail};
use crate::rewrite::replace_columns;
use crate::table::{BaseTable, ROW_NUMBER};

/// The column that has a row's ordinal.
pub(crate) const ORDINAL: &str = "__graphcube_ordinal";

/// Who reads a flat table. All but the first see its hidden columns.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Purpose {
    Sql,
    /// A plan of ours that may yet be routed.
    Joined,
    /// The same, for a pattern of one node or edge.
    Pattern,
    /// A member of a pattern, which is final. It also sees each row's ordinal, and the edges that dangle.
    Planned,
}

/// A label's columns, or an edge type's and those of its ends.
#[derive(Debug)]
pub struct FlatTable {
    pub base: Arc<BaseTable>,
    /// The flat position of each column.
    pub fields: Vec<usize>,
    pub purpose: Purpose,
    schema: SchemaRef,
}

impl FlatTable {
    pub fn new(base: &Arc<BaseTable>, purpose: Purpose) -> Arc<Self> {
        let fields =
            base.model.fields.iter().positions(|f| purpose != Purpose::Sql || !f.hidden).collect_vec();
        let number =
            (purpose == Purpose::Planned).then(|| Field::new(ORDINAL, DataType::UInt64, true).into());
        let schema = fields.iter().map(|field| base.schema.fields()[*field].clone()).chain(number);
        Arc::new(Self {
            schema: Schema::new(schema.collect_vec()).into(),
            base: base.clone(),
            fields,
            purpose,
        })
    }

    fn locate(&self, key: &str) -> Result<&model::Field> {
        Ok(&self.base.model.fields[self.base.simplest(self.base.schema.index_of(key)?)])
    }

    /// The part that a filter is about, unless it is about several. One about none, such as `false`, is the table's own.
    fn part_of(&self, filter: &Expr) -> Result<Option<Part>> {
        let columns = filter.column_refs();
        if columns.iter().any(|column| column.name == ORDINAL) {
            return Ok(None);
        }
        let parts: Vec<_> =
            columns.iter().map(|column| self.locate(&column.name).map(|f| f.part)).try_collect()?;
        Ok(match parts.into_iter().unique().at_most_one() {
            Ok(Some(part)) => Some(part),
            Ok(None) => Some(Part::Own),
            Err(_) => None,
        })
    }

    /// A filter that this table promised to check, in the own columns of the part that it is about.
    fn localize(&self, filter: &Expr) -> Result<(Part, Expr)> {
        let part = self.part_of(filter)?.ok_or_else(|| Error::internal("a scan's filter spans its parts"))?;
        let owner = if part == Part::Own { &self.base } else { &self.base.ends()[part as usize - 1] };
        Ok((
            part,
            replace_columns(filter.clone(), |column| Ok(owner.column(self.locate(&column.name)?.column)))?,
        ))
    }

    async fn plan(&self, state: &SessionState, wanted: &[usize], filters: &[Expr]) -> Result<Plan> {
        let (base, model) = (&self.base, &self.base.model);
        let mut filters =
            filters.iter().map(|filter| self.localize(filter)).process_results(|all| all.into_group_map())?;
        let number = model::Field { name: String::new(), part: Part::Own, column: ROW_NUMBER, hidden: true };
        let field =
            |position: &usize| self.fields.get(*position).map(|field| &model.fields[base.simplest(*field)]);
        // The one column after the fields is the ordinal.
        let found = wanted.iter().map(|position| field(position).unwrap_or(&number)).collect_vec();
        let columns_of =
            |parts: &[Part]| found.iter().filter(|f| parts.contains(&f.part)).map(|f| f.column).collect_vec();

        let needed = |part: &Part| {
            (base.table.totals.skipped > 0 && self.purpose != Purpose::Planned)
                || filters.contains_key(part)
                || !columns_of(&[*part]).is_empty()
        };
        let joined = Part::ENDS.into_iter().take(base.ends().len()).filter(needed).collect_vec();
        let one_table = model.joins_one_label() && joined.iter().all(|part| !filters.contains_key(part));
        let mut own =
            [columns_of(&[Part::Own]), joined.iter().map(|part| model.keys[*part as usize - 1]).collect()]
                .concat();
        let edges =
            base.read_filtered(state, &mut own, filters.remove(&Part::Own).unwrap_or_default()).await?;

        let position = |columns: &[usize], column: usize| match columns.iter().position(|c| *c == column) {
            Some(position) => Ok(position as u32),
            None => Err(Error::internal("a scan lacks a column that its join needs")),
        };
        let (mut tables, mut probes, mut columns) =
            (Vec::new(), Vec::new(), HashMap::from([(Part::Own, own)]));
        for parts in joined.chunks(if one_table { 2 } else { 1 }) {
            let end = &base.ends()[parts[0] as usize - 1];
            let mut read = [vec![end.model.keys[0]], columns_of(parts)].concat();
            let vertices =
                end.read_filtered(state, &mut read, filters.remove(&parts[0]).unwrap_or_default()).await?;
            for part in parts {
                let column = position(&columns[&Part::Own], model.keys[*part as usize - 1])?;
                probes.push(Probe { column, vertices: tables.len() as u32 });
                columns.insert(*part, read.clone());
            }
            tables.push(vertices);
        }
        let picks = wanted.iter().zip(&found).map(|(output, field)| {
            Ok(Pick {
                output: Some(column_to_proto(self.schema.field(*output))),
                probe: joined.iter().position(|part| *part == field.part).map(|probe| probe as u32),
                column: position(&columns[&field.part], field.column)?,
            })
        });
        let flatten =
            proto::Flatten { picks: picks.collect::<Result<_>>()?, probes, rows: base.table.totals.rows };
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
            let is_safe = can_move(filter) && (self.base.is_label() || cannot_fail(filter));
            Ok(if is_safe && self.part_of(filter)?.is_some() { Exact } else { Unsupported })
        };
        filters.iter().map(|filter| early(filter)).collect()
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
            .plan(
                state,
                &columns.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect()),
                filters,
            )
            .await?)
    }
}
