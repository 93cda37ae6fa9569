//! What an expression or a variable stands for while a query is planned.
//!
//! In `MATCH (p:person) WITH p, p.age + 1 AS next`, the [`Value`] of `next` is one expression over the rows so far.
//! That of `p` is several: its table, its id, and the properties that are used. An operator or a function takes
//! [`Operand`]s, which are single expressions of a known type. To become one, a node is packed (`packing`).

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, ExprSchemable, cast, lit};
use graphcube_catalog::table::BaseTable;
use graphcube_error::{Error, Result};

use super::packing::{identity, witness};
use super::{Lowering, Rows};
use crate::cypher::builtins::Builtin;
use crate::cypher::builtins::times::Written;
use crate::cypher::kinds::{Kind, common, holds_structs, item_type, list_of, mixture};
use crate::cypher::syntax::Expression;

/// A node or an edge of a match.
#[derive(Debug, Clone)]
pub(super) struct Entity {
    pub is_edge: bool,
    /// Those that it may be of.
    pub tables: Vec<Arc<BaseTable>>,
    /// The name of its table, or NULL where an optional pattern has no match.
    pub table: Expr,
    /// An edge has one only if the query tells edges apart. Integer ids beside text ones are held as text.
    pub id: Option<Expr>,
    /// By the names that the query writes.
    pub properties: Vec<(String, Value)>,
    /// The names of all its properties.
    pub known: Vec<String>,
}

impl Entity {
    pub fn id(&self) -> Result<Expr> {
        self.id.clone().ok_or_else(|| Error::internal("an edge was not expected to be told from others"))
    }
}

#[derive(Debug, Clone)]
pub(super) enum Value {
    Scalar(Expr),
    /// Constant text from a parameter or the short form. It takes the type of what it is compared with, or that a
    /// function asks for.
    Untyped(Expr),
    /// A property that is of different kinds in different tables. It has a column for each, and at most one is set.
    Mixed(Vec<Expr>),
    Entity(Box<Entity>),
    /// A path, or the edges of a variable length, of which the query asks only how many edges there are.
    Path(Expr),
}

impl Value {
    pub fn columns(&mut self) -> Vec<&mut Expr> {
        match self {
            Self::Scalar(value) | Self::Untyped(value) | Self::Path(value) => vec![value],
            Self::Mixed(values) => values.iter_mut().collect(),
            Self::Entity(entity) => {
                let properties = entity.properties.iter_mut().flat_map(|(_, value)| value.columns());
                [&mut entity.table].into_iter().chain(&mut entity.id).chain(properties).collect()
            }
        }
    }

    pub fn is_constant(&self) -> bool {
        matches!(self, Self::Scalar(Expr::Literal(..)) | Self::Untyped(_))
    }
}

#[derive(Debug, Clone)]
pub(super) struct Operand {
    pub expr: Expr,
    pub data_type: DataType,
    /// Its place in the query.
    pub at: usize,
    /// It is a [`Value::Untyped`].
    pub is_untyped: bool,
    /// It is one column of a [`Value::Mixed`], so its kind is no sign of a mistake.
    pub is_one_of_several: bool,
}

impl Operand {
    pub fn new(expr: Expr, data_type: DataType, at: usize) -> Self {
        Self { expr, data_type, at, is_untyped: false, is_one_of_several: false }
    }

    pub fn constant(value: ScalarValue, at: usize) -> Self {
        Self::new(lit(value.clone()), value.data_type(), at)
    }

    pub fn kind(&self) -> Kind {
        Kind::of(&self.data_type)
    }

    pub fn literal(&self) -> Option<&ScalarValue> {
        self.expr.as_literal()
    }

    pub fn literal_text(&self) -> Option<&str> {
        self.literal()?.try_as_str()?
    }

    /// A constant stays one, unless its cast fails. That is an error only for a row that gets to it.
    pub fn cast(&self, to: &DataType) -> Expr {
        if self.data_type == *to {
            return self.expr.clone();
        } else if holds_structs(to) || (Kind::of(to) == Kind::List && self.kind() == Kind::Null) {
            return Builtin::Conform.call([witness(to), self.expr.clone()]);
        }
        match self.literal().map(|value| value.cast_to(to)) {
            Some(Ok(value)) => lit(value),
            Some(Err(_)) | None => cast(self.expr.clone(), to.clone()),
        }
    }

    /// Its constant text as a value that can stand beside one of this type. It has all the digits of the text:
    /// `Score > 2.5` is no mistake, though scores are whole.
    pub fn read_as(&self, wanted: &DataType) -> Option<Self> {
        let text = self.literal_text()?;
        let cast = |to: &DataType| ScalarValue::from(text).cast_to(to).ok();
        let value = match Kind::of(wanted) {
            Kind::Integer | Kind::Decimal => match text.trim().parse::<i128>() {
                Ok(_) => cast(&DataType::Int64).or_else(|| cast(&DataType::Decimal128(38, 0)))?,
                Err(_) => cast(&DataType::Float64)?,
            },
            Kind::Date | Kind::DateTime => Written::parse(text).ok()?.as_written(),
            Kind::Duration => {
                return Builtin::TextToDuration
                    .call([lit(cast(&DataType::Utf8View)?)])
                    .as_literal()
                    .map(|value| Self::constant(value.clone(), self.at));
            }
            kind if kind == Kind::List || kind.is_struct() => return None,
            _ => cast(wanted)?,
        };
        Some(Self::constant(value, self.at).fitted(wanted))
    }

    /// A constant in the type of what it is compared with, if that holds it exactly. The other side then needs no
    /// cast, and a scan can skip rows by it.
    pub fn fitted(self, wanted: &DataType) -> Self {
        let fit = |value: &ScalarValue| {
            value
                .cast_to(wanted)
                .ok()
                .filter(|new| new.cast_to(&self.data_type).is_ok_and(|old| old == *value))
        };
        match self.literal().and_then(fit) {
            Some(value) => Self::constant(value, self.at),
            None => self,
        }
    }
}

impl Lowering<'_> {
    pub(super) fn operand(&self, expression: &Expression, rows: &Rows) -> Result<Operand> {
        self.single(self.value(expression, rows)?, expression.at, rows)
    }

    pub(super) fn single(&self, value: Value, at: usize, rows: &Rows) -> Result<Operand> {
        let is_untyped = matches!(value, Value::Untyped(_));
        let refusal = match value {
            Value::Scalar(expr) | Value::Untyped(expr) => {
                let data_type = expr.get_type(rows.builder().schema())?;
                return Ok(Operand { expr, data_type, at, is_untyped, is_one_of_several: false });
            }
            Value::Mixed(_) => {
                "a property that is of different kinds in different tables is not supported here; name a label or \
                 type in the pattern, or convert it, as with `toString`"
            }
            Value::Entity(entity) => return self.pack_entity(&entity, at, rows),
            Value::Path(_) => "a path or a list of edges is not supported here; use its `length(…)`",
        };
        Err(self.mistake(at, refusal))
    }

    /// An operand for each kind that `value` may be of, to compare or convert it.
    pub(super) fn alternatives(&self, value: Value, at: usize, rows: &Rows) -> Result<Vec<Operand>> {
        let columns = match value {
            Value::Mixed(columns) => columns,
            Value::Entity(entity) => return Ok(vec![identity(&entity, at)?]),
            other => return Ok(vec![self.single(other, at, rows)?]),
        };
        let operand = |column| self.single(Value::Scalar(column), at, rows);
        columns
            .into_iter()
            .map(|column| Ok(Operand { is_one_of_several: true, ..operand(column)? }))
            .collect()
    }

    /// Untyped text as a value for this type. Any other operand stays as it is.
    pub(super) fn typed(&self, operand: Operand, wanted: &DataType) -> Result<Operand> {
        match operand.literal_text() {
            Some(text) if operand.is_untyped && !wanted.is_null() => operand
                .read_as(wanted)
                .ok_or_else(|| self.mistake(operand.at, format!("`{text}` is not {}", Kind::of(wanted)))),
            _ => Ok(operand),
        }
    }

    /// Casts values that share a column to their common type. `what` names that column in an error.
    pub(super) fn unify(&self, operands: Vec<Operand>, what: &str) -> Result<(Vec<Expr>, DataType)> {
        let mut shared = DataType::Null;
        for operand in &operands {
            shared = self.common(&shared, operand, what)?;
        }
        Ok((operands.iter().map(|operand| operand.cast(&shared)).collect(), shared))
    }

    pub(super) fn common(&self, earlier: &DataType, operand: &Operand, what: &str) -> Result<DataType> {
        common(earlier, &operand.data_type).ok_or_else(|| {
            let (mixture, remedy) = mixture(earlier, &operand.data_type);
            self.mistake(operand.at, format!("{what} that mixes {mixture} is not supported; {remedy}"))
        })
    }

    /// `operand` as the type `to`, if it is null or its kind `fits`.
    fn coerced(&self, operand: Operand, to: &DataType, fits: impl Fn(Kind) -> bool) -> Result<Expr> {
        let operand = self.typed(operand, to)?;
        let wanted = match Kind::of(to) {
            _ if operand.kind() == Kind::Null || fits(operand.kind()) => return Ok(operand.cast(to)),
            Kind::Integer if operand.kind().is_number() => {
                "an integer; convert it with `toInteger`".to_owned()
            }
            wanted => wanted.to_string(),
        };
        Err(self.mistake(operand.at, format!("this is {}, not {wanted}", operand.kind())))
    }

    pub(super) fn as_boolean(&self, operand: Operand) -> Result<Expr> {
        self.coerced(operand, &DataType::Boolean, |kind| kind == Kind::Boolean)
    }

    pub(super) fn as_integer(&self, operand: Operand) -> Result<Expr> {
        self.coerced(operand, &DataType::Int64, |kind| kind == Kind::Integer)
    }

    pub(super) fn as_float(&self, operand: Operand) -> Result<Expr> {
        self.coerced(operand, &DataType::Float64, Kind::is_number)
    }

    pub(super) fn as_text(&self, operand: Operand) -> Result<Expr> {
        self.coerced(operand, &DataType::Utf8View, |kind| kind == Kind::Text)
    }

    pub(super) fn as_list(&self, operand: Operand) -> Result<Expr> {
        let plain = list_of(item_type(&operand.data_type).clone());
        self.coerced(operand, &plain, |kind| kind == Kind::List)
    }
}
