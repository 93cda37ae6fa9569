//! Answers from the bins of an integer what is the same for all the values in one.
//!
//! With `levels = { age = [5] }`, `bin(age, 20)` is `bin(age_5, 20)`, and `age >= 30` is `age_5 >= 30`. `age >= 32`
//! cuts through a bin. So does anything on floats, whose bounds are rounded.

use arrow::datatypes::DataType;
use datafusion::common::{Column, ScalarValue};
use datafusion::logical_expr::{Expr, ExprSchemable, lit};

use super::derived::Derived;
use super::time::{Reader, comparison, threshold};

pub(super) struct Bin {
    of: Column,
    pub width: i64,
    /// The column that has each bin's lower bound.
    bound: Expr,
}

/// The column that `expr` is, as a 64-bit integer.
fn integer<'a>(reader: &Reader, expr: &'a Expr) -> Option<&'a Column> {
    let own = if let Expr::Cast(widening) = expr { &widening.expr } else { expr };
    let (column, kind) = (own.try_as_col()?, own.get_type(reader.block).ok()?);
    let fits = kind.is_integer() && kind != DataType::UInt64;
    (fits && expr.get_type(reader.block).ok()? == DataType::Int64).then_some(column)
}

fn whole(reader: &Reader, expr: &Expr) -> Option<i64> {
    if let ScalarValue::Int64(number) = reader.constant(expr)? { number } else { None }
}

/// The column and the width, if `expr` bins an integer.
fn binned<'a>(reader: &Reader, expr: &'a Expr) -> Option<(&'a Column, i64)> {
    let Expr::ScalarFunction(call) = expr else { return None };
    let ("bin", [value, width]) = (call.name(), &call.args[..]) else { return None };
    Some((integer(reader, value)?, whole(reader, width).filter(|width| *width > 0)?))
}

impl Bin {
    pub fn of(reader: &Reader, derived: &Derived) -> Option<Self> {
        let (of, width) = binned(reader, &derived.value).filter(|_| derived.dimension.is_some())?;
        Some(Self { of: of.clone(), width, bound: derived.column.clone() })
    }

    /// `expr` in terms of these bins.
    pub fn answer(&self, reader: &Reader, expr: &Expr) -> Option<Expr> {
        let bound = || self.bound.clone();
        match expr {
            Expr::IsNull(value) if value.try_as_col() == Some(&self.of) => Some(bound().is_null()),
            Expr::IsNotNull(value) if value.try_as_col() == Some(&self.of) => Some(bound().is_not_null()),
            Expr::ScalarFunction(call) => {
                let (of, width) = binned(reader, expr)?;
                (*of == self.of && width % self.width == 0).then(|| call.func.call(vec![bound(), lit(width)]))
            }
            _ => {
                let (value, op, other) = comparison(expr)?;
                integer(reader, value).filter(|of| **of == self.of)?;
                let (at, is_start) = threshold(op, whole(reader, other)?.into(), 1)?;
                let at = i64::try_from(at).ok().filter(|at| at % self.width == 0)?;
                Some(if is_start { bound().gt_eq(lit(at)) } else { bound().lt(lit(at)) })
            }
        }
    }
}
