//! Holds the actions of a Delta log for the kernel, which leaves their representation to its caller.
//!
//! An action is a JSON object such as `{"add": {"path": "a.parquet", "size": 730}}`, whether it came from a commit or
//! from a checkpoint. The kernel reads its fields by their paths, and reshapes it with expressions. It gets no filter
//! from us, so those only pick fields and make structs of them, and any other is an error.

use std::sync::Arc;

use arrow::array::{Array, AsArray};
use arrow::datatypes::{DataType as Arrow, Int32Type, Int64Type};
use delta_kernel::engine_data::{ListItem, MapItem, StringArrayAccessor};
use delta_kernel::expressions::{ArrayData, ColumnName, Scalar};
use delta_kernel::schema::{DataType, SchemaRef};
use delta_kernel::{
    EngineData, EvaluationHandler, Expression, ExpressionEvaluator, ExpressionRef, GetData, KernelError,
    KernelResult, PredicateEvaluator, PredicateRef, RowVisitor,
};
use itertools::Itertools;
use serde_json::Value;

pub(super) struct Actions(pub Vec<Value>);

pub(super) fn not_needed<T>(what: impl std::fmt::Display) -> KernelResult<T> {
    Err(super::carried(graphcube_error::Error::internal(format!("reading a Delta log asked for {what}"))))
}

fn at<'a>(action: &'a Value, name: &ColumnName) -> &'a Value {
    name.path().iter().fold(action, |value, step| &value[step])
}

impl Actions {
    pub fn of(data: &dyn EngineData) -> KernelResult<&Self> {
        data.any_ref().downcast_ref().ok_or_else(|| KernelError::engine_data_type("actions"))
    }
}

/// One value of a checkpoint.
pub(super) fn to_json(values: &dyn Array, row: usize) -> KernelResult<Value> {
    Ok(match values.data_type() {
        Arrow::Null => Value::Null,
        _ if values.is_null(row) => Value::Null,
        Arrow::Boolean => values.as_boolean().value(row).into(),
        Arrow::Int32 => values.as_primitive::<Int32Type>().value(row).into(),
        Arrow::Int64 => values.as_primitive::<Int64Type>().value(row).into(),
        Arrow::Utf8 => values.as_string::<i32>().value(row).into(),
        Arrow::Binary => std::str::from_utf8(values.as_binary::<i32>().value(row))?.into(),
        Arrow::Struct(fields) => {
            let children = fields.iter().zip(values.as_struct().columns());
            let children = children.filter(|(_, child)| child.is_valid(row));
            Value::Object(
                children
                    .map(|(field, child)| Ok::<_, KernelError>((field.name().clone(), to_json(child, row)?)))
                    .try_collect()?,
            )
        }
        Arrow::List(_) => {
            let items = values.as_list::<i32>().value(row);
            Value::Array((0..items.len()).map(|item| to_json(&items, item)).try_collect()?)
        }
        Arrow::Map(..) => {
            let entries = values.as_map().value(row);
            let entry = |entry| match to_json(entries.column(0), entry)? {
                Value::String(key) => Ok((key, to_json(entries.column(1), entry)?)),
                key => Err(KernelError::invalid_checkpoint(format!("the key {key} is not text"))),
            };
            Value::Object((0..entries.len()).map(entry).try_collect()?)
        }
        other => return Err(KernelError::invalid_checkpoint(format!("a field has the type {other}"))),
    })
}

/// The items of a list, or the keys or values of a map.
#[derive(Default)]
struct Texts<'a>(Vec<Option<&'a str>>);

impl StringArrayAccessor for Texts<'_> {
    fn len(&self) -> usize {
        self.0.len()
    }

    fn value(&self, index: usize) -> &str {
        self.0[index].unwrap_or_default()
    }

    fn is_valid(&self, index: usize) -> bool {
        self.0[index].is_some()
    }
}

/// One field of every action.
#[derive(Default)]
struct Column<'a> {
    values: Vec<&'a Value>,
    /// Where each action's part of `keys` and `items` lies.
    spans: Vec<std::ops::Range<usize>>,
    keys: Texts<'a>,
    items: Texts<'a>,
}

impl<'a> Column<'a> {
    fn new(actions: &'a [Value], name: &ColumnName) -> Self {
        let mut column = Self::default();
        for value in actions.iter().map(|action| at(action, name)) {
            let start = column.items.0.len();
            let entries =
                value.as_object().into_iter().flatten().map(|(key, item)| (Some(key.as_str()), item));
            for (key, item) in entries.chain(value.as_array().into_iter().flatten().map(|item| (None, item)))
            {
                column.keys.0.push(key);
                column.items.0.push(item.as_str());
            }
            column.spans.push(start..column.items.0.len());
            column.values.push(value);
        }
        column
    }

    fn get<T>(
        &self,
        row: usize,
        field: &str,
        read: impl FnOnce(&'a Value) -> Option<T>,
    ) -> KernelResult<Option<T>> {
        let value = self.values[row];
        let wrong = || KernelError::unexpected_column_type(format!("{field} is {value}"));
        if value.is_null() { Ok(None) } else { read(value).map(Some).ok_or_else(wrong) }
    }
}

impl<'a> GetData<'a> for Column<'a> {
    fn get_bool(&'a self, row: usize, field: &str) -> KernelResult<Option<bool>> {
        self.get(row, field, Value::as_bool)
    }

    fn get_int(&'a self, row: usize, field: &str) -> KernelResult<Option<i32>> {
        self.get(row, field, |value| value.as_i64()?.try_into().ok())
    }

    fn get_long(&'a self, row: usize, field: &str) -> KernelResult<Option<i64>> {
        self.get(row, field, Value::as_i64)
    }

    fn get_str(&'a self, row: usize, field: &str) -> KernelResult<Option<&'a str>> {
        self.get(row, field, Value::as_str)
    }

    fn get_list(&'a self, row: usize, field: &str) -> KernelResult<Option<ListItem<'a>>> {
        self.get(row, field, |value| {
            value.is_array().then(|| ListItem::new(&self.items, self.spans[row].clone()))
        })
    }

    fn get_map(&'a self, row: usize, field: &str) -> KernelResult<Option<MapItem<'a>>> {
        self.get(row, field, |value| {
            value.is_object().then(|| MapItem::new(&self.keys, &self.items, self.spans[row].clone()))
        })
    }
}

impl EngineData for Actions {
    fn visit_rows(&self, names: &[ColumnName], visitor: &mut dyn RowVisitor) -> KernelResult<()> {
        let columns = names.iter().map(|name| Column::new(&self.0, name)).collect_vec();
        visitor.visit(self.0.len(), &columns.iter().map(|column| column as &dyn GetData).collect_vec())
    }

    fn len(&self) -> usize {
        self.0.len()
    }

    fn append_columns(&self, _: SchemaRef, _: Vec<ArrayData>) -> KernelResult<Box<dyn EngineData>> {
        not_needed("further columns")
    }

    fn apply_selection_vector(self: Box<Self>, selected: Vec<bool>) -> KernelResult<Box<dyn EngineData>> {
        let rows = self.0.into_iter().zip(selected.into_iter().chain(std::iter::repeat(true)));
        Ok(Box::new(Self(rows.filter_map(|(row, selected)| selected.then_some(row)).collect())))
    }

    fn has_field(&self, name: &ColumnName) -> bool {
        self.0.iter().any(|action| !at(action, name).is_null())
    }
}

pub(super) struct Evaluation;

struct Reshape(ExpressionRef, DataType);

fn evaluate(expression: &Expression, output: &DataType, action: &Value) -> KernelResult<Value> {
    match (expression, output) {
        (Expression::Literal(Scalar::Null(_)), _) => Ok(Value::Null),
        (Expression::Column(name), _) => Ok(at(action, name).clone()),
        (Expression::Struct(parts, None), DataType::Struct(fields)) if parts.len() == fields.num_fields() => {
            let part = |(part, field): (&ExpressionRef, &delta_kernel::schema::StructField)| {
                Ok::<_, KernelError>((field.name().clone(), evaluate(part, field.data_type(), action)?))
            };
            Ok(Value::Object(parts.iter().zip(fields.fields()).map(part).try_collect()?))
        }
        _ => not_needed(expression),
    }
}

impl ExpressionEvaluator for Reshape {
    fn evaluate(&self, batch: &dyn EngineData) -> KernelResult<Box<dyn EngineData>> {
        let rows = Actions::of(batch)?.0.iter().map(|action| evaluate(&self.0, &self.1, action));
        Ok(Box::new(Actions(rows.try_collect()?)))
    }
}

impl EvaluationHandler for Evaluation {
    fn new_expression_evaluator(
        &self,
        _: SchemaRef,
        expression: ExpressionRef,
        output: DataType,
    ) -> KernelResult<Arc<dyn ExpressionEvaluator>> {
        Ok(Arc::new(Reshape(expression, output)))
    }

    fn new_predicate_evaluator(
        &self,
        _: SchemaRef,
        predicate: PredicateRef,
    ) -> KernelResult<Arc<dyn PredicateEvaluator>> {
        not_needed(predicate)
    }

    fn create_many(&self, _: SchemaRef, _: Vec<Vec<Scalar>>) -> KernelResult<Box<dyn EngineData>> {
        not_needed("new actions")
    }
}
