//! `+`, `-`, `*`, `/` and `%`.
//!
//! Cypher has two kinds of numbers, both of 64 bits: `7 / 2` is `3` and `7 / 2.0` is `3.5`. Sources have narrower
//! ones and decimals, so each operand is first cast to the type that the result has. `+` also joins text and lists.

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, ExprSchemable, Operator, binary_expr, lit};
use graphcube_error::Result;

use super::values::Operand;
use super::{Lowering, Rows};
use crate::cypher::builtins::{Builtin, Math};
use crate::cypher::kinds::{DURATION, Kind, list_of};

/// The type in which an exact number is computed. An unsigned integer may be past 63 bits.
pub(super) fn exact_type(operand: &Operand) -> DataType {
    match operand.kind() {
        Kind::Decimal => operand.data_type.clone(),
        _ if operand.data_type == DataType::UInt64 => DataType::Decimal128(20, 0),
        _ => DataType::Int64,
    }
}

fn of_numbers(a: &Operand, operator: Operator, b: &Operand) -> Expr {
    let has = |kind| a.kind() == kind || b.kind() == kind;
    // A quotient of decimals would be cut off after a few digits.
    if has(Kind::Float) || (has(Kind::Decimal) && operator == Operator::Divide) {
        // The sign of NaN needs mending only once, at the end.
        let same = Builtin::Math(Math::Same);
        let float =
            |side: &Operand| same.argument_in(&side.expr).cloned().unwrap_or(side.cast(&DataType::Float64));
        return same.call([binary_expr(float(a), operator, float(b))]);
    }
    let exact = |side: &Operand| match operator {
        Operator::Divide => side.cast(&DataType::Int64),
        _ => side.cast(&exact_type(side)),
    };
    binary_expr(exact(a), operator, exact(b))
}

impl Lowering<'_> {
    pub(super) fn arithmetic(
        &self,
        [a, b]: [Operand; 2],
        operator: Operator,
        at: usize,
        rows: &Rows,
    ) -> Result<Expr> {
        if operator == Operator::Plus && [a.kind(), b.kind()].contains(&Kind::List) {
            let (lists, _) = self.unify(vec![enlisted(a), enlisted(b)], "a list")?;
            return Ok(Builtin::Concat.call(lists));
        }
        // Beside a duration, the text of a parameter is a time, and beside a time it is a duration.
        let beside = |own: Operand, other: Kind| match other {
            Kind::Duration if operator != Operator::Multiply && operator != Operator::Divide => {
                self.untyped_time(own)
            }
            Kind::Date | Kind::DateTime if own.is_untyped => match own.read_as(&DURATION) {
                Some(duration) => Ok(duration),
                None if operator == Operator::Minus => self.untyped_time(own),
                None => Ok(own),
            },
            _ => Ok(own),
        };
        let (one, other) = (a.kind(), b.kind());
        let (a, b) = (beside(a, other)?, beside(b, one)?);
        if operator == Operator::Plus && [a.kind(), b.kind()].contains(&Kind::Text) {
            return Ok(binary_expr(self.to_text(a)?, Operator::StringConcat, self.to_text(b)?));
        }
        let (a, b) = (self.typed(a, &DataType::Int64)?, self.typed(b, &DataType::Int64)?);
        let (one, other) = (a.kind(), b.kind());
        let misfit = || self.mistake(at, format!("`{operator}` does not work on {one} and {other}"));
        if [one, other].iter().all(|kind| kind.is_number() || *kind == Kind::Null) {
            Ok(of_numbers(&a, operator, &b))
        } else if let Some(scaled) = self.scale([&a, &b], operator)? {
            Ok(scaled)
        } else if [one, other].contains(&Kind::Null) && (one.is_temporal() || other.is_temporal()) {
            Ok(lit(ScalarValue::Null))
        } else if (one.is_temporal() || other.is_temporal()) && ![one, other].contains(&Kind::Text) {
            let result = binary_expr(a.expr, operator, b.expr);
            result.get_type(rows.builder().schema()).map(|_| result).map_err(|_| misfit())
        } else {
            Err(misfit())
        }
    }

    /// As a product, which is checked: DataFusion's own negation leaves the least integer as it is.
    pub(super) fn negative(&self, operand: Operand) -> Result<Expr> {
        let operand = self.typed(operand, &DataType::Int64)?;
        match operand.kind() {
            Kind::Duration => Ok(-operand.expr),
            kind if kind.is_number() || kind == Kind::Null => {
                Ok(of_numbers(&Operand::constant((-1i64).into(), operand.at), Operator::Multiply, &operand))
            }
            kind => Err(self.mistake(operand.at, format!("this is {kind}, not a number"))),
        }
    }
}

/// What `+` joins to a list: a list as it is, and any other value as its only item.
pub(super) fn enlisted(operand: Operand) -> Operand {
    if matches!(operand.kind(), Kind::List | Kind::Null) {
        return operand;
    }
    let (expr, data_type) = (Builtin::List.call([operand.expr]), list_of(operand.data_type));
    Operand { expr, data_type, is_untyped: false, ..operand }
}
