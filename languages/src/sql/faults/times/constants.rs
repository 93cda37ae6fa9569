//! Constants of time that DataFusion misreads or refuses.
//!
//! It reads `-INTERVAL '1 day 2 hours'` as minus a day plus two hours, and knows neither `INTERVAL '1:30'` nor
//! `INTERVAL (n) DAY`. Its `TIMESTAMP` counts nanoseconds, which end in 2262.

use std::ops::RangeInclusive;

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, DataType, Expr, Interval, TypedString, UnaryOperator, Value,
};
use itertools::Itertools;

use crate::sql::tree::{as_text, binary, number, take, text};

const YEARS_OF_NANOSECONDS: RangeInclusive<u32> = 1678..=2261;

pub(in crate::sql::faults) fn respell_constant(expr: &mut Expr) {
    match expr {
        Expr::UnaryOp { op: UnaryOperator::Minus, expr: operand }
            if matches!(**operand, Expr::Interval(_)) =>
        {
            **operand = Expr::Nested(Box::new(take(operand)));
        }
        Expr::Interval(Interval { value, leading_field, .. }) => match &**value {
            Expr::Nested(_) | Expr::Identifier(_) if leading_field.is_some() => {
                let count = std::mem::replace(&mut **value, number(1));
                *expr = Expr::Nested(Box::new(binary(count, BinaryOperator::Multiply, take(expr))));
            }
            _ => spell_out_clock(value),
        },
        Expr::Cast { expr: value, data_type: DataType::Interval { .. }, .. } => spell_out_clock(value),
        Expr::Cast { expr: value, data_type, .. } => {
            as_text(value).into_iter().for_each(|text| fit(data_type, text))
        }
        Expr::TypedString(TypedString { data_type, value, .. }) => {
            if let Value::SingleQuotedString(text) = &value.value {
                fit(data_type, text);
            }
        }
        _ => {}
    }
}

/// `'1 day 2:30'` becomes `'1 day 2 hours 30 minutes'`.
fn spell_out_clock(value: &mut Expr) {
    let spelled = |word: &str| {
        let (sign, digits) = word.strip_prefix('-').map_or(("", word), |digits| ("-", digits));
        let parts = digits.split(':').collect_vec();
        let units = parts.iter().zip(["hours", "minutes", "seconds"]);
        match parts.len() {
            2 | 3 => units.map(|(count, unit)| format!("{sign}{count} {unit}")).join(" "),
            _ => word.to_owned(),
        }
    };
    if let Some(written) = as_text(value).filter(|written| written.contains(':')) {
        *value = text(written.split_whitespace().map(spelled).join(" "));
    }
}

/// Gives a timestamp of a far year microseconds.
fn fit(kind: &mut DataType, written: &str) {
    let year = written.trim().split_once('-').and_then(|(year, _)| year.parse().ok());
    if let DataType::Timestamp(digits @ None, _) = kind
        && year.is_some_and(|year| !YEARS_OF_NANOSECONDS.contains(&year))
    {
        *digits = Some(6);
    }
}
