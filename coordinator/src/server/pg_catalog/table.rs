//! A table of the catalogs that is computed when it is read.

use std::sync::Arc;

use arrow::array::{RecordBatch, new_empty_array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::ScalarValue;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::logical_expr::{Expr, TableType};
use graphcube_error::{Error, Result};
use graphcube_executor::plan::Plan;
use itertools::Itertools;

use super::contents::Contents;
use super::variables::Variables;

pub(super) type Rows = Vec<Vec<ScalarValue>>;

macro_rules! row {
    ($($value:expr),* $(,)?) => { vec![$(datafusion::common::ScalarValue::from($value)),*] };
}
pub(super) use row;

#[derive(Debug)]
pub(super) struct Definition {
    pub name: &'static str,
    /// As in `oid:int, name, owner:int=10, acl:texts=NULL`. A column is text unless it says otherwise, and one with
    /// `=` has that value in every row.
    pub columns: &'static str,
    /// With a value for each of the other columns.
    pub rows: fn(&Contents, &Variables) -> Rows,
}

impl Definition {
    fn fields(&self) -> Result<Vec<(Field, Option<&'static str>)>> {
        let field = |column: &'static str| {
            let (column, constant) =
                column.split_once('=').map_or((column, None), |(column, value)| (column, Some(value)));
            let (name, kind) = column.trim().split_once(':').unwrap_or((column.trim(), "text"));
            let kind = match kind {
                "text" => DataType::Utf8,
                "bool" => DataType::Boolean,
                "small" => DataType::Int16,
                "int" => DataType::Int32,
                "real" => DataType::Float32,
                "texts" => DataType::new_list(DataType::Utf8, true),
                "smalls" => DataType::new_list(DataType::Int16, true),
                "ints" => DataType::new_list(DataType::Int32, true),
                _ => return Err(Error::internal(format!("{}.{name} has the type {kind}", self.name))),
            };
            Ok((Field::new(name, kind, true), constant))
        };
        self.columns.split(',').map(field).collect()
    }

    pub fn schema(&self) -> Result<SchemaRef> {
        Ok(Arc::new(Schema::new(self.fields()?.into_iter().map(|(field, _)| field).collect_vec())))
    }

    fn compute(&self, contents: &Contents, variables: &Variables) -> Result<RecordBatch> {
        let mut rows = (self.rows)(contents, variables).into_iter().map(Vec::into_iter).collect_vec();
        let mut columns = Vec::new();
        for (field, constant) in self.fields()? {
            let kind = field.data_type();
            columns.push(match constant {
                _ if rows.is_empty() => new_empty_array(kind),
                Some("NULL") => ScalarValue::try_from(kind)?.to_array_of_size(rows.len())?,
                Some(value) => {
                    ScalarValue::try_from_string(value.to_owned(), kind)?.to_array_of_size(rows.len())?
                }
                None => cast(&ScalarValue::iter_to_array(rows.iter_mut().filter_map(Iterator::next))?, kind)?,
            });
        }
        Ok(RecordBatch::try_new(self.schema()?, columns)?)
    }
}

pub(super) fn numbers(values: impl Iterator<Item = i16>) -> ScalarValue {
    ScalarValue::List(ScalarValue::new_list_nullable(
        &values.map(ScalarValue::from).collect_vec(),
        &DataType::Int16,
    ))
}

#[derive(Debug)]
pub(super) struct Computed {
    definition: &'static Definition,
    contents: Arc<Contents>,
    schema: SchemaRef,
}

impl Computed {
    pub fn new(definition: &'static Definition, contents: &Arc<Contents>) -> Result<Self> {
        Ok(Self { definition, contents: contents.clone(), schema: definition.schema()? })
    }
}

#[async_trait]
impl TableProvider for Computed {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> datafusion::error::Result<Plan> {
        let variables = state.config().get_extension::<Variables>();
        let variables = variables.ok_or_else(|| Error::internal("a catalog is read without a client"))?;
        let rows = self.definition.compute(&self.contents, &variables)?;
        Ok(MemorySourceConfig::try_new_exec(&[vec![rows]], self.schema(), projection.cloned())?)
    }
}
