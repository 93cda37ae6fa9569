//! Cypher's functions, each as DataFusion's that does the same.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::execution::FunctionRegistry;
use datafusion::logical_expr::expr::{AggregateFunction, Case};
use datafusion::logical_expr::{Expr, ExprSchemable, Operator, binary_expr, cast, lit, try_cast, when};
use graphcube_error::Result;
use graphcube_planner::names;
use itertools::Itertools;

use super::projection::aggregates;
use super::typing::type_name;
use super::{Lowering, Rows, Value};
use crate::cypher::syntax::{Expression, Form};

/// Those that differ in name at most. The last three are operators.
const RENAMED: [(&str, &str); 26] = [
    ("toUpper", "upper"),
    ("toLower", "lower"),
    ("trim", "btrim"),
    ("ltrim", "ltrim"),
    ("rtrim", "rtrim"),
    ("left", "left"),
    ("right", "right"),
    ("replace", "replace"),
    ("split", "string_to_array"),
    ("reverse", "reverse"),
    ("coalesce", "coalesce"),
    ("nullIf", "nullif"),
    ("abs", "abs"),
    ("ceil", "ceil"),
    ("floor", "floor"),
    ("sqrt", "sqrt"),
    ("exp", "exp"),
    ("log", "ln"),
    ("log10", "log10"),
    ("sin", "sin"),
    ("cos", "cos"),
    ("pi", "pi"),
    ("rand", "random"),
    ("starts with", "starts_with"),
    ("ends with", "ends_with"),
    ("contains ", "contains"),
];
const OTHERS: [&str; 17] = [
    "id",
    "labels",
    "type",
    "length",
    "size",
    "head",
    "last",
    "exists",
    "substring",
    "round",
    "sign",
    "toString",
    "toInteger",
    "toFloat",
    "toBoolean",
    "date",
    "datetime",
];
const AGGREGATES: [(&str, &str); 14] = [
    ("count", "count"),
    ("sum", "sum"),
    ("avg", "avg"),
    ("min", "min"),
    ("max", "max"),
    ("collect", "array_agg"),
    ("stDev", "stddev"),
    ("stDevP", "stddev_pop"),
    ("percentileCont", "percentile_cont"),
    ("stddev", "stddev"),
    ("variance", "variance"),
    ("median", "median"),
    ("approx_distinct", "approx_distinct"),
    ("approx_median", "approx_median"),
];

fn look_up(functions: &[(&str, &'static str)], name: &str) -> Option<&'static str> {
    functions.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, ours)| *ours)
}

impl Lowering<'_> {
    pub(super) fn function(&self, name: &str, arguments: Vec<Expr>) -> Result<Expr> {
        Ok(self.state.udf(name)?.call(arguments))
    }

    pub(super) fn call(&self, call: &Expression, name: &str, distinct: bool, rows: &Rows) -> Result<Expr> {
        if let Some(ours) = look_up(&AGGREGATES, name) {
            return self.aggregate(call, name, ours, distinct, rows);
        } else if distinct || self.is_short {
            let hint = names::hint(name, &AGGREGATES.map(|(name, _)| name));
            return Err(self.mistake(call.at, format!("`{name}` is no aggregate function; {hint}")));
        }
        let lower = name.to_lowercase();
        if let [only] = &call.operands[..]
            && ["id", "labels", "type", "length", "size"].contains(&lower.as_str())
        {
            return self.inspect(&lower, self.value(only, rows)?, only.at, rows);
        }
        let arguments: Vec<_> =
            call.operands.iter().map(|operand| self.scalar(operand, rows)).try_collect()?;
        if let Some(ours) = look_up(&RENAMED, name) {
            return self.function(ours, arguments);
        }
        let kind =
            arguments.first().map_or(Ok(DataType::Null), |first| first.get_type(rows.builder().schema()))?;
        let (first, rest) =
            (arguments.first().cloned().unwrap_or(lit(0i64)), arguments.get(1..).unwrap_or_default());
        let (float, instant) = (DataType::Float64, DataType::Timestamp(TimeUnit::Microsecond, None));
        Ok(match (lower.as_str(), arguments.len()) {
            ("=~", 2) => {
                let whole = [rest[0].clone(), lit(")$")].into_iter();
                let whole =
                    whole.fold(lit("^(?:"), |all, part| binary_expr(all, Operator::StringConcat, part));
                self.function("regexp_like", vec![first, whole])?
            }
            ("exists", 1) if matches!(call.operands[0].form, Form::Property(_)) => first.is_not_null(),
            ("exists", 1) => first,
            ("head", 1) => self.function("array_element", vec![first, lit(1i64)])?,
            ("last", 1) => self.function("array_element", vec![first, lit(-1i64)])?,
            ("substring", 2 | 3) => {
                self.function("substr", [&[first, rest[0].clone() + lit(1i64)], &rest[1..]].concat())?
            }
            // Halves go up, also below zero.
            ("round", 1) => self.function("floor", vec![cast(first, float) + lit(0.5)])?,
            ("round", 2) => self.function("round", vec![cast(first, float), rest[0].clone()])?,
            ("sign", 1) => cast(self.function("signum", vec![cast(first, float)])?, DataType::Int64),
            ("tostring", 1) => cast(first, DataType::Utf8View),
            ("tointeger", 1) if kind.is_string() => {
                let by_float = try_cast(try_cast(first.clone(), float), DataType::Int64);
                self.function("coalesce", vec![try_cast(first, DataType::Int64), by_float])?
            }
            ("tointeger", 1) => try_cast(first, DataType::Int64),
            ("tofloat", 1) => try_cast(first, float),
            ("toboolean", 1) => try_cast(first, DataType::Boolean),
            ("date", 0) => self.function("current_date", Vec::new())?,
            ("date", 1) => cast(first, DataType::Date32),
            ("datetime" | "localdatetime", 0) => self.function("now", Vec::new())?,
            ("datetime" | "localdatetime", 1) => cast(first, instant),
            (_, count) if names::find(name, &OTHERS).is_some() => {
                return Err(self.mistake(call.at, format!("`{name}` does not take {count} arguments")));
            }
            _ => {
                let known = RENAMED[..RENAMED.len() - 3].iter().chain(&AGGREGATES).map(|(name, _)| *name);
                let hint = names::hint(name, &known.chain(OTHERS).collect_vec());
                return Err(self.mistake(call.at, format!("the function `{name}` is not supported; {hint}")));
            }
        })
    }

    /// The functions that take more than plain values.
    fn inspect(&self, name: &str, of: Value, at: usize, rows: &Rows) -> Result<Expr> {
        Ok(match (name, of) {
            ("id", Value::Entity(entity)) => self.id_of(&entity)?,
            ("labels", Value::Entity(node)) if !node.is_edge => {
                when(node.table.clone().is_not_null(), self.function("make_array", vec![node.table])?)
                    .end()?
            }
            ("type", Value::Entity(edge)) if edge.is_edge => {
                let types =
                    edge.tables.iter().map(|table| (lit(table.name()).into(), lit(type_name(table)).into()));
                match types.collect_vec() {
                    types if types.is_empty() => edge.table,
                    types => Expr::Case(Case::new(Some(edge.table.into()), types, None)),
                }
            }
            ("length" | "size", Value::Path(length)) => length,
            ("length" | "size", Value::Scalar(value)) => {
                let is_list = value.get_type(rows.builder().schema())?.is_nested();
                cast(
                    self.function(if is_list { "array_length" } else { "character_length" }, vec![value])?,
                    DataType::Int64,
                )
            }
            _ => return Err(self.mistake(at, format!("`{name}` does not work on this"))),
        })
    }

    fn aggregate(
        &self,
        call: &Expression,
        name: &str,
        ours: &str,
        distinct: bool,
        rows: &Rows,
    ) -> Result<Expr> {
        let mut present = None;
        let arguments = match (ours, &call.operands[..]) {
            ("count", []) => vec![lit(1i64)],
            ("count" | "array_agg", [only]) => vec![match self.value(only, rows)? {
                Value::Entity(entity) if ours == "count" && !distinct => entity.table,
                Value::Entity(entity) if ours == "count" && entity.tables.len() == 1 => {
                    self.id_of(&entity)?
                }
                Value::Entity(entity) if ours == "count" => {
                    let parts = [lit("\0"), cast(self.id_of(&entity)?, DataType::Utf8View)];
                    parts
                        .into_iter()
                        .fold(entity.table, |all, part| binary_expr(all, Operator::StringConcat, part))
                }
                Value::Path(length) if ours == "count" && !distinct => length,
                other => self.whole(other, only.at)?,
            }],
            (_, operands) if operands.len() == 1 + usize::from(ours == "percentile_cont") => {
                operands.iter().map(|operand| self.scalar(operand, rows)).try_collect()?
            }
            (_, operands) => {
                return Err(
                    self.mistake(call.at, format!("`{name}` does not take {} arguments", operands.len()))
                );
            }
        };
        if arguments.iter().any(aggregates) {
            return Err(self.mistake(call.at, "aggregates do not nest; compute the inner one in a `WITH`"));
        }
        let mut order = Vec::new();
        if ours == "array_agg" {
            present = Some(Box::new(arguments[0].clone().is_not_null()));
            // DataFusion orders distinct values only by themselves.
            order.extend(rows.order.iter().filter(|_| !distinct).cloned());
        }
        let function = self.state.udaf(ours)?;
        let value = Expr::AggregateFunction(AggregateFunction::new_udf(
            function, arguments, distinct, present, order, None,
        ));
        let of_nothing = match name.to_lowercase().as_str() {
            "collect" => self.function("make_array", Vec::new())?,
            "sum" | "stdev" | "stdevp" if !self.is_short => lit(0i64),
            _ => return Ok(value),
        };
        self.function("coalesce", vec![value, of_nothing])
    }
}
