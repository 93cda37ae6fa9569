//! From a table's stored rows to its real ones: `where`, then `derive`, then the types of ids and ends.

use std::sync::Arc;

use arrow::compute::can_cast_types;
use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, DFSchema};
use datafusion::datasource::provider_as_source;
use datafusion::execution::SessionState;
use datafusion::functions::math::expr_fn::trunc;
use datafusion::logical_expr::{
    Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Volatility, cast, try_cast, when,
};
use graphcube_error::{Error, Result};
use graphcube_planner::spec::TableSpec;
use graphcube_planner::{names, refuse};
use graphcube_store::manifest;
use itertools::Itertools;

use crate::files::Files;
use crate::functions::COMPOSITE;
use crate::keys::keys;

/// How a session plans the SQL of a spec's `where` and `derive`. The languages put this into its config, since this
/// crate reads no query text itself.
pub struct Dialect {
    /// Takes the text, the names of the columns as they were written, and the same columns by their keys.
    pub plan: fn(&SessionState, &str, &[String], &DFSchema) -> Result<Expr>,
}

/// The one type in which tables hold each kind of value.
pub fn normal_type(kind: &DataType) -> DataType {
    use DataType::*;
    match kind {
        Utf8 | LargeUtf8 => Utf8View,
        Float16 => Float32,
        Date64 => Date32,
        Decimal32(precision, scale) | Decimal64(precision, scale) => Decimal128(*precision, *scale),
        Dictionary(_, values) => normal_type(values),
        other => other.clone(),
    }
}

pub fn column(key: &str) -> Expr {
    Expr::Column(Column::new_unqualified(key))
}

/// Rows, with the name of each column beside a plan that has it by its key.
#[derive(Debug, Clone)]
pub struct Rows {
    pub plan: LogicalPlan,
    pub names: Vec<String>,
    /// They depend on when they are read, through `now()` or `random()`.
    pub unstable: bool,
}

impl Rows {
    pub fn of(files: Files) -> Result<Self> {
        let names = files.names().to_vec();
        Self::new(
            LogicalPlanBuilder::scan("source", provider_as_source(Arc::new(files)), None)?.build()?,
            names,
        )
    }

    /// Calls the columns of `plan` by `names`.
    pub fn new(plan: LogicalPlan, names: Vec<String>) -> Result<Self> {
        let columns = plan.schema().columns().into_iter().map(Expr::Column).collect();
        Self { plan, names, unstable: false }.project(columns)
    }

    /// Only the columns at these positions.
    pub fn keep(self, positions: &[usize]) -> Result<Self> {
        let columns = positions.iter().map(|position| self.column(*position)).collect();
        let names = positions.iter().map(|position| self.names[*position].clone()).collect();
        Self { names, ..self }.project(columns)
    }

    fn project(self, columns: Vec<Expr>) -> Result<Self> {
        let columns = columns.into_iter().zip(keys(&self.names)).map(|(expr, key)| expr.alias(key));
        Ok(Self { plan: LogicalPlanBuilder::from(self.plan).project(columns)?.build()?, ..self })
    }

    pub fn column(&self, position: usize) -> Expr {
        column(self.plan.schema().field(position).name())
    }

    pub fn columns(&self) -> Vec<manifest::Column> {
        let fields = self.names.iter().zip(self.plan.schema().fields());
        fields
            .map(|(name, field)| manifest::Column {
                name: name.clone(),
                data_type: field.data_type().clone(),
            })
            .collect()
    }

    fn expression(&mut self, state: &SessionState, sql: &str) -> Result<Expr> {
        let dialect = state.config().get_extension::<Dialect>();
        let dialect = dialect.ok_or_else(|| Error::internal("a session that reads no SQL"))?;
        let expr = (dialect.plan)(state, sql, &self.names, self.plan.schema())?;
        let changes = |expr: &Expr| matches!(expr, Expr::ScalarFunction(f) if f.func.signature().volatility != Volatility::Immutable);
        self.unstable |= expr.exists(|expr| Ok(changes(expr)))?;
        Ok(expr)
    }

    /// Sets the column `name`, which is added unless there is one.
    pub fn with_column(mut self, name: &str, value: Expr) -> Result<Self> {
        let mut columns = (0..self.names.len()).map(|position| self.column(position)).collect_vec();
        match names::find(name, &self.names) {
            Some(position) => columns[position] = value,
            None => {
                columns.push(value);
                self.names.push(name.to_owned());
            }
        }
        self.project(columns)
    }

    pub fn filter(mut self, state: &SessionState, sql: &str) -> Result<Self> {
        let test = self.expression(state, sql)?;
        let kind = test.get_type(self.plan.schema())?;
        if !matches!(kind, DataType::Boolean | DataType::Null) {
            refuse!("`{sql}` gives {kind}, not true or false; compare it with something");
        }
        Ok(Self {
            plan: LogicalPlanBuilder::from(self.plan).filter(cast(test, DataType::Boolean))?.build()?,
            ..self
        })
    }

    /// Applies `where` and `derive`. The filter comes first, to protect the derived columns from the rows that
    /// it drops, unless it uses one of them.
    pub fn derive(mut self, state: &SessionState, spec: &TableSpec) -> Result<Self> {
        let at = |key: &str| format!("{}.{key}", spec.heading());
        let mut filter = spec.filter.as_deref();
        if let Some(Ok(filtered)) = filter.map(|sql| self.clone().filter(state, sql)) {
            (self, filter) = (filtered, None);
        }
        for (name, sql) in &spec.derive {
            let value =
                self.expression(state, sql).map_err(|error| error.at(at(&format!("derive.{name}"))))?;
            self = self.with_column(name, value)?;
        }
        filter
            .into_iter()
            .try_fold(self, |rows, sql| rows.filter(state, sql))
            .map_err(|error| error.at(at("where")))
    }

    /// The value of a key of `spec`, made from its parts as they are here.
    pub fn key(&self, spec: &TableSpec, key: &str) -> Result<Expr> {
        let part = |name| Ok(self.column(names::resolve("column", name, &self.names)?));
        let parts = spec.parts_of(key).into_iter().map(part).collect::<Result<Vec<_>>>();
        let mut parts = parts.map_err(|error| error.at(format!("[{}]", spec.heading())))?;
        Ok(if parts.len() > 1 { COMPOSITE.call(parts) } else { parts.remove(0) })
    }

    /// Gives every column its final type, and adds those of composite keys. An edge type's ends get `id_types`, or
    /// NULL where they are not of it. A label's id gets those that are given, if its type has been settled.
    pub fn typed(self, spec: &TableSpec, id_types: &[DataType]) -> Result<Self> {
        let find = |name: &str| names::find(name, &self.names);
        let keys = spec.key_columns().into_iter().map(find).collect_vec();
        let (id, ends) = if spec.edge().is_some() { (Vec::new(), keys) } else { (keys, Vec::new()) };
        let of_id = if id.len() > 1 { part_type } else { id_type };
        let mut columns = Vec::new();
        for (position, field) in self.plan.schema().fields().iter().enumerate() {
            let (value, name, kind) = (self.column(position), &self.names[position], field.data_type());
            let measures =
                || spec.measures.iter().filter(|m| m.column.as_deref().and_then(find) == Some(position));
            let wanted = match kind {
                _ if let Some(part) = id.iter().position(|part| *part == Some(position)) => id_types.get(part).cloned().or(of_id(kind)).ok_or_else(|| {
                    Error::Mistake(format!(
                        "{}.id: `{name}` is {kind}, but an id is an integer, text or binary; CAST it in `derive`, or list it in `as_text`",
                        spec.heading()
                    ))
                })?,
                DataType::Null if measures().next().is_some() => DataType::Int64,
                DataType::Null => DataType::Utf8View,
                // Only a build asks for dictionaries, and it wants them kept.
                DataType::Dictionary(..) if !spec.derive.contains_key(name) && spec.query.is_none() => {
                    kind.clone()
                }
                other => normal_type(other),
            };
            columns.push(
                match ends.iter().position(|end| *end == Some(position)).map(|end| &id_types[end]) {
                    Some(id) => as_id(value, kind, id)?.ok_or_else(|| {
                        Error::Mistake(format!(
                            "[{}]: `{name}` is {kind}, but the ids that it refers to are {id}; convert it in `derive`",
                            spec.heading()
                        ))
                    })?,
                    None if wanted == *kind => value,
                    None => cast(value, wanted),
                },
            );
        }
        spec.composites.keys().try_fold(self.project(columns)?, |rows, name| {
            let value = rows.key(spec, name)?;
            rows.with_column(name, value)
        })
    }
}

/// An end of the type `kind` as an `id`, with NULL for a value that would change. `None` if the types do not go together.
fn as_id(end: Expr, kind: &DataType, id: &DataType) -> Result<Option<Expr>> {
    let (plain, converted) = (normal_type(kind), try_cast(end.clone(), id.clone()));
    let is_alike = |test: fn(&DataType) -> bool| test(&plain) && test(id);
    let is_spelled = plain.is_string() || id.is_string();
    Ok(Some(match plain {
        _ if id == kind => end,
        DataType::Null => converted,
        _ if !can_cast_types(kind, id) => return Ok(None),
        // 7.0 is the id 7, and 7.5 is none.
        _ if (plain.is_floating() || plain.is_decimal()) && (id.is_numeric() || id.is_string()) => {
            let whole = try_cast(end.clone(), DataType::Decimal128(38, 0));
            when(trunc(vec![end.clone()]).eq(end), try_cast(whole, id.clone())).end()?
        }
        // A cast would round the number, or cut the time short.
        _ if (plain.is_string() && id.is_decimal()) || is_alike(DataType::is_temporal) => {
            when(try_cast(converted.clone(), kind.clone()).eq(end), converted).end()?
        }
        _ if plain.is_string() && *id == DataType::Date32 => {
            let time = DataType::Timestamp(TimeUnit::Microsecond, None);
            return as_id(try_cast(end, time.clone()), &time, id);
        }
        _ if is_spelled || is_alike(DataType::is_numeric) || is_alike(DataType::is_binary) => converted,
        _ => return Ok(None),
    }))
}

fn id_type(kind: &DataType) -> Option<DataType> {
    match normal_type(kind) {
        kind @ (DataType::UInt64 | DataType::Utf8View) => Some(kind),
        DataType::Null | DataType::Decimal128(_, 0) => Some(DataType::Int64),
        kind if kind.is_binary() => Some(DataType::Binary),
        kind => kind.is_integer().then_some(DataType::Int64),
    }
}

/// For one of the several columns of an id, which may also be a time or a Boolean.
fn part_type(kind: &DataType) -> Option<DataType> {
    match normal_type(kind) {
        kind @ (DataType::Decimal128(_, 0) | DataType::Boolean) => Some(kind),
        kind if kind.is_temporal() => Some(kind),
        kind => id_type(&kind),
    }
}
