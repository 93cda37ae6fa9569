//! Cypher's functions of single rows.
//!
//! Each checks the kinds of its arguments, and becomes DataFusion's function where that means the same, or else a
//! builtin. `substring(name, 1)` is `substr(name, 1 + 1)`, since SQL counts from one, with a check that the position
//! is not negative.

use std::ops::RangeInclusive;

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::execution::FunctionRegistry;
use datafusion::logical_expr::expr::Case;
use datafusion::logical_expr::{Expr, ExprSchemable, cast, lit, try_cast, when};
use graphcube_catalog::table::BaseTable;
use graphcube_error::Result;
use graphcube_planner::names;
use itertools::Itertools;

use super::aggregates::Aggregation;
use super::arithmetic::exact_type;
use super::expression::first_set;
use super::packing::{field, witness};
use super::times::Temporal;
use super::typing::type_name;
use super::values::{Entity, Operand, Value};
use super::{Lowering, Rows};
use crate::cypher::builtins::durations::Span;
use crate::cypher::builtins::{Builtin, Comparison, Math};
use crate::cypher::kinds::{DURATION, EDGES, ENDS, Kind, NODES, fields_of, list_of};
use crate::cypher::syntax::{Expression, Form};

/// What `trim` takes away: Java's white space, which leaves out the spaces that do not break a line.
const WHITE_SPACE: &str = " \t\n\u{b}\u{c}\r\u{1c}\u{1d}\u{1e}\u{1f}\u{1680}\u{2000}\u{2001}\u{2002}\u{2003}\u{2004}\
    \u{2005}\u{2006}\u{2008}\u{2009}\u{200a}\u{2028}\u{2029}\u{205f}\u{3000}";

/// A name in a variant is that of DataFusion's function.
#[derive(Debug, Clone, Copy)]
enum Function {
    Id,
    Labels,
    Type,
    Size,
    Exists,
    /// The item of a list at this index.
    Item(i64),
    Reverse,
    Tail,
    Range,
    IsEmpty,
    Keys,
    /// This field of a path, or of an edge.
    OfPath(&'static str),
    OfEdge(&'static str),
    Coalesce,
    NullIf,
    OfText(&'static str),
    Trim(&'static str),
    /// So many characters from one end of a text.
    End(&'static str),
    Substring,
    OfTexts(Builtin),
    Abs,
    Round,
    Sign,
    OfFloat(Math),
    OfNothing(&'static str),
    Convert(Conversion),
    Temporal(Temporal),
    Timestamp,
    Duration,
    Between(Span),
}

#[derive(Debug, Clone, Copy)]
enum Conversion {
    Text,
    Integer,
    Float,
    Boolean,
}

/// Each with the numbers of arguments that it takes.
const FUNCTIONS: [(&str, RangeInclusive<usize>, Function); 55] = [
    ("id", 1..=1, Function::Id),
    ("labels", 1..=1, Function::Labels),
    ("type", 1..=1, Function::Type),
    ("size", 1..=1, Function::Size),
    ("length", 1..=1, Function::Size),
    ("exists", 1..=1, Function::Exists),
    ("head", 1..=1, Function::Item(0)),
    ("last", 1..=1, Function::Item(-1)),
    ("reverse", 1..=1, Function::Reverse),
    ("tail", 1..=1, Function::Tail),
    ("range", 2..=3, Function::Range),
    ("isEmpty", 1..=1, Function::IsEmpty),
    ("keys", 1..=1, Function::Keys),
    ("nodes", 1..=1, Function::OfPath(NODES)),
    ("relationships", 1..=1, Function::OfPath(EDGES)),
    ("startNode", 1..=1, Function::OfEdge(ENDS[0])),
    ("endNode", 1..=1, Function::OfEdge(ENDS[1])),
    ("coalesce", 1..=usize::MAX, Function::Coalesce),
    ("nullIf", 2..=2, Function::NullIf),
    ("toUpper", 1..=1, Function::OfText("upper")),
    ("toLower", 1..=1, Function::OfText("lower")),
    ("trim", 1..=2, Function::Trim("btrim")),
    ("ltrim", 1..=2, Function::Trim("ltrim")),
    ("rtrim", 1..=2, Function::Trim("rtrim")),
    ("left", 2..=2, Function::End("left")),
    ("right", 2..=2, Function::End("right")),
    ("substring", 2..=3, Function::Substring),
    ("replace", 3..=3, Function::OfTexts(Builtin::Replace)),
    ("split", 2..=2, Function::OfTexts(Builtin::Split)),
    ("abs", 1..=1, Function::Abs),
    ("round", 1..=2, Function::Round),
    ("sign", 1..=1, Function::Sign),
    ("ceil", 1..=1, Function::OfFloat(Math::Ceil)),
    ("floor", 1..=1, Function::OfFloat(Math::Floor)),
    ("sqrt", 1..=1, Function::OfFloat(Math::Sqrt)),
    ("exp", 1..=1, Function::OfFloat(Math::Exp)),
    ("log", 1..=1, Function::OfFloat(Math::Log)),
    ("log10", 1..=1, Function::OfFloat(Math::Log10)),
    ("sin", 1..=1, Function::OfFloat(Math::Sin)),
    ("cos", 1..=1, Function::OfFloat(Math::Cos)),
    ("pi", 0..=0, Function::OfNothing("pi")),
    ("rand", 0..=0, Function::OfNothing("random")),
    ("toString", 1..=1, Function::Convert(Conversion::Text)),
    ("toInteger", 1..=1, Function::Convert(Conversion::Integer)),
    ("toFloat", 1..=1, Function::Convert(Conversion::Float)),
    ("toBoolean", 1..=1, Function::Convert(Conversion::Boolean)),
    ("date", 0..=1, Function::Temporal(Temporal::Date)),
    ("datetime", 0..=1, Function::Temporal(Temporal::Zoned)),
    ("localdatetime", 0..=1, Function::Temporal(Temporal::Local)),
    ("timestamp", 0..=0, Function::Timestamp),
    ("duration", 1..=1, Function::Duration),
    ("duration.between", 2..=2, Function::Between(Span::All)),
    ("duration.inMonths", 2..=2, Function::Between(Span::Months)),
    ("duration.inDays", 2..=2, Function::Between(Span::Days)),
    ("duration.inSeconds", 2..=2, Function::Between(Span::Seconds)),
];

impl Lowering<'_> {
    /// A call of DataFusion's function of this name.
    pub(super) fn function(&self, name: &str, arguments: Vec<Expr>) -> Result<Expr> {
        Ok(self.state.udf(name)?.call(arguments))
    }

    pub(super) fn call(&self, call: &Expression, name: &str, distinct: bool, rows: &Rows) -> Result<Expr> {
        if let Some(aggregation) = Aggregation::named(name) {
            return self.aggregate(call, name, aggregation, distinct, rows);
        }
        let count = call.operands.len();
        let message = match FUNCTIONS.iter().find(|(known, ..)| known.eq_ignore_ascii_case(name)) {
            _ if distinct || self.is_short => {
                format!("`{name}` is no aggregate function; {}", names::hint(name, &Aggregation::names()))
            }
            Some((_, counts, function)) if counts.contains(&count) => {
                return self.apply(*function, &call.operands, rows);
            }
            Some(_) => format!("`{name}` with {count} arguments is not supported"),
            None => {
                let known =
                    FUNCTIONS.iter().map(|(name, ..)| *name).chain(Aggregation::names()).collect_vec();
                format!("the function `{name}` is not supported; {}", names::hint(name, &known))
            }
        };
        Err(self.mistake(call.at, message))
    }

    fn apply(&self, function: Function, arguments: &[Expression], rows: &Rows) -> Result<Expr> {
        let operand = |position: usize| self.operand(&arguments[position], rows);
        let text = |position| self.as_text(operand(position)?);
        let float = |position| self.as_float(operand(position)?);
        let count =
            |position| self.as_integer(operand(position)?).map(|count| Builtin::NotNegative.call([count]));
        Ok(match function {
            Function::Id => self.of_entity(&arguments[0], rows, |entity| self.id(entity, arguments[0].at))?,
            Function::Labels => self.of_entity(&arguments[0], rows, |node| match node.is_edge {
                true => Err(self.mistake(arguments[0].at, "an edge has no labels; use `type`")),
                false => Ok(labels_of(node)),
            })?,
            Function::Type => self.of_entity(&arguments[0], rows, |edge| match edge.is_edge {
                true => Ok(type_of(edge)),
                false => Err(self.mistake(arguments[0].at, "a node has no type; use `labels`")),
            })?,
            Function::Size => self.size_of(self.value(&arguments[0], rows)?, arguments[0].at, rows)?,
            Function::IsEmpty => {
                self.size_of(self.value(&arguments[0], rows)?, arguments[0].at, rows)?.eq(lit(0i64))
            }
            Function::Tail => Builtin::Slice.call([self.as_list(operand(0)?)?, lit(1i64), lit(i64::MAX)]),
            Function::Range => {
                let step = if arguments.len() == 3 { self.as_integer(operand(2)?)? } else { lit(1i64) };
                Builtin::Range.call([self.as_integer(operand(0)?)?, self.as_integer(operand(1)?)?, step])
            }
            Function::Keys => self.keys(operand(0)?)?,
            Function::OfPath(name) => self.inside(operand(0)?, Kind::Path, name)?,
            Function::OfEdge(name) => self.inside(operand(0)?, Kind::Edge, name)?,
            Function::Exists if matches!(arguments[0].form, Form::Pattern) => operand(0)?.expr,
            Function::Exists => !self.is_null(&arguments[0], rows)?,
            Function::Item(index) => Builtin::Item.call([self.as_list(operand(0)?)?, lit(index)]),
            Function::Reverse => match operand(0)? {
                list if list.kind() == Kind::List => Builtin::Reverse.call([self.as_list(list)?]),
                other => self.function("reverse", vec![self.as_text(other)?])?,
            },
            Function::Coalesce => {
                let (values, _) =
                    self.unify((0..arguments.len()).map(operand).try_collect()?, "a `coalesce`")?;
                first_set(values.into_iter().map(Ok))?
            }
            Function::NullIf => {
                let value = operand(0)?;
                let is_same = self.compare(value.clone(), Comparison::Equal, operand(1)?)?;
                when(is_same, lit(ScalarValue::try_from(&value.data_type)?)).otherwise(value.expr)?
            }
            Function::OfText(ours) => self.function(ours, vec![text(0)?])?,
            Function::Trim(ours) => {
                let characters = if arguments.len() == 2 { text(1)? } else { lit(WHITE_SPACE) };
                self.function(ours, vec![text(0)?, characters])?
            }
            Function::End(ours) => self.function(ours, vec![text(0)?, count(1)?])?,
            Function::Substring => {
                let length = (arguments.len() == 3).then(|| count(2)).transpose()?;
                self.function(
                    "substr",
                    [text(0)?, count(1)? + lit(1i64)].into_iter().chain(length).collect(),
                )?
            }
            Function::OfTexts(builtin) => {
                builtin.call((0..arguments.len()).map(text).collect::<Result<Vec<_>>>()?)
            }
            Function::Abs => match self.typed(operand(0)?, &DataType::Int64)? {
                exact if matches!(exact.kind(), Kind::Integer | Kind::Decimal) => {
                    self.function("abs", vec![exact.cast(&exact_type(&exact))])?
                }
                other => self.function("abs", vec![self.as_float(other)?])?,
            },
            Function::Round if arguments.len() == 1 => Builtin::Math(Math::Round).call([float(0)?]),
            Function::Round => Builtin::RoundTo.call([float(0)?, self.as_integer(operand(1)?)?]),
            Function::Sign => cast(Builtin::Math(Math::Sign).call([float(0)?]), DataType::Int64),
            Function::OfFloat(math) => Builtin::Math(math).call([float(0)?]),
            Function::OfNothing(ours) => self.function(ours, Vec::new())?,
            Function::Convert(to) => {
                let values = self.alternatives(self.value(&arguments[0], rows)?, arguments[0].at, rows)?;
                first_set(values.into_iter().map(|value| self.convert(value, to)))?
            }
            Function::Temporal(wanted) if arguments.is_empty() => self.temporal(wanted, None)?,
            Function::Temporal(wanted) => match self.map_entries(&arguments[0], rows)? {
                Some(entries) => self.time_of_parts(wanted, entries, arguments[0].at)?,
                None => self.temporal(wanted, Some(operand(0)?))?,
            },
            Function::Timestamp => {
                Builtin::TimePart.call([self.temporal(Temporal::Zoned, None)?, lit("epochMillis")])
            }
            Function::Duration => self.duration(&arguments[0], rows)?,
            Function::Between(span) => self.between(span, operand(0)?, operand(1)?)?,
        })
    }

    fn of_entity(
        &self,
        of: &Expression,
        rows: &Rows,
        function: impl Fn(Entity) -> Result<Expr>,
    ) -> Result<Expr> {
        match self.unpacked(of, rows)? {
            Value::Entity(entity) => function(*entity),
            Value::Scalar(null) if null.get_type(rows.builder().schema())?.is_null() => Ok(null),
            _ => Err(self.mistake(of.at, "this must be a node or an edge")),
        }
    }

    fn id(&self, entity: Entity, at: usize) -> Result<Expr> {
        if entity.is_edge || entity.tables.iter().map(|label| Kind::of(label.id_type())).all_equal() {
            return entity.id();
        }
        let message = "`id` over labels with integer ids and others with text is not supported; name a label in the \
                       pattern, or compare the nodes themselves";
        Err(self.mistake(at, message))
    }

    /// The field of this `name`, of a packed value that must be of this `kind`.
    fn inside(&self, of: Operand, kind: Kind, name: &str) -> Result<Expr> {
        match field(&of, name) {
            Some(value) if of.kind() == kind => Ok(value.expr),
            _ if of.kind() == Kind::Null => Ok(of.expr),
            _ => Err(self.mistake(of.at, format!("this is {}, not {kind}", of.kind()))),
        }
    }

    fn keys(&self, map: Operand) -> Result<Expr> {
        let keys = fields_of(&map.data_type).iter().map(|key| key.name().as_str().into()).collect_vec();
        let keys = lit(ScalarValue::List(ScalarValue::new_list_nullable(&keys, &DataType::Utf8)));
        match map.kind() {
            Kind::Map | Kind::Null => Ok(when(map.expr.is_not_null(), keys).end()?),
            kind => Err(self.mistake(map.at, format!("`keys` of {kind} is not supported; it takes a map"))),
        }
    }

    pub(super) fn size_of(&self, of: Value, at: usize, rows: &Rows) -> Result<Expr> {
        let operand = match of {
            Value::Path(length) => return Ok(length),
            Value::Entity(_) => return Err(self.mistake(at, "a node or an edge has no size; use a property")),
            other => self.single(other, at, rows)?,
        };
        Ok(match operand.kind() {
            Kind::Path => Builtin::Size.call([self.inside(operand, Kind::Path, EDGES)?]),
            Kind::Text => cast(self.function("character_length", vec![operand.expr])?, DataType::Int64),
            _ => Builtin::Size.call([self.as_list(operand)?]),
        })
    }

    pub(super) fn to_text(&self, value: Operand) -> Result<Expr> {
        self.convert(value, Conversion::Text)
    }

    /// Text that does not spell such a value gives null.
    fn convert(&self, value: Operand, to: Conversion) -> Result<Expr> {
        let (kind, as_float) = (value.kind(), || value.cast(&DataType::Float64));
        let as_text = || value.cast(&DataType::Utf8View);
        Ok(match (to, kind) {
            (Conversion::Text, Kind::Float) if value.data_type == DataType::Float32 => {
                // Widening it would add digits that the source never had.
                Builtin::FloatToText.call([cast(as_text(), DataType::Float64)])
            }
            (Conversion::Text, Kind::Float) => Builtin::FloatToText.call([as_float()]),
            (Conversion::Text, _) if value.data_type == DURATION => {
                Builtin::Conform.call([witness(&DataType::Utf8View), value.expr])
            }
            (Conversion::Text, _) if !value.data_type.is_nested() => as_text(),
            (Conversion::Integer, Kind::Text) => {
                let texts = [as_text(), Builtin::TextToFloat.call([as_text()])];
                first_set(texts.map(|number| Ok(try_cast(number, DataType::Int64))))?
            }
            (Conversion::Integer, _) if kind.is_number() || matches!(kind, Kind::Boolean | Kind::Null) => {
                try_cast(value.expr, DataType::Int64)
            }
            (Conversion::Float, Kind::Text) => Builtin::TextToFloat.call([as_text()]),
            (Conversion::Float, _) if kind.is_number() || kind == Kind::Null => as_float(),
            (Conversion::Boolean, Kind::Text) => {
                let word =
                    self.function("lower", vec![self.function("btrim", vec![as_text(), lit(WHITE_SPACE)])?])?;
                let words = [true, false].map(|truth| (lit(truth.to_string()).into(), lit(truth).into()));
                Expr::Case(Case::new(Some(word.into()), words.into(), None))
            }
            (Conversion::Boolean, Kind::Integer) => value.expr.not_eq(lit(0i64)),
            (Conversion::Boolean, Kind::Boolean | Kind::Null) => value.cast(&DataType::Boolean),
            _ => return Err(self.mistake(value.at, format!("this conversion of {kind} is not supported"))),
        })
    }
}

fn labels_of(node: Entity) -> Expr {
    let list = |table: &BaseTable| {
        Builtin::List.call(table.label_names().map(|name| lit(ScalarValue::Utf8View(Some(name.to_owned())))))
    };
    match node.tables.iter().map(|table| (lit(table.name()).into(), list(table).into())).collect_vec() {
        lists if lists.is_empty() => witness(&list_of(DataType::Utf8View)),
        lists => Expr::Case(Case::new(Some(node.table.into()), lists, None)),
    }
}

fn type_of(edge: Entity) -> Expr {
    let types = edge.tables.iter().map(|table| (lit(table.name()).into(), lit(type_name(table)).into()));
    match types.collect_vec() {
        types if types.is_empty() => edge.table,
        types => Expr::Case(Case::new(Some(edge.table.into()), types, None)),
    }
}
