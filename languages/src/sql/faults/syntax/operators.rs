//! Operators and joins that DataFusion misreads or lacks, in terms of those that it has.
//!
//! It hands the pattern of `SIMILAR TO` to a regular expression as it is, where `%` is no wildcard and a part of the
//! text is enough. `kind SIMILAR TO 'v%'` becomes `kind ~ similar_to_escape('v%', '\')`, as in PostgreSQL.

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, DataType, Expr, JoinOperator, Select, Value, ValueWithSpan,
};
use graphcube_error::Result;
use graphcube_planner::refuse;

use crate::sql::tree::{as_text, binary, call, cast, name_of, take, text};

pub(super) fn respell(expr: &mut Expr) -> Result<()> {
    match expr {
        Expr::SimilarTo { negated, expr: value, pattern, escape_char } => {
            let op = if *negated { BinaryOperator::PGRegexNotMatch } else { BinaryOperator::PGRegexMatch };
            let escape = escape_char.take().map_or_else(|| text("\\"), Expr::Value);
            *expr = binary(take(value), op, call("similar_to_escape", [take(pattern), escape]));
        }
        Expr::Like { pattern, escape_char, .. } | Expr::ILike { pattern, escape_char, .. } => {
            escape_with_backslash(pattern, escape_char)?;
        }
        // `/` divides integers to an integer already.
        Expr::BinaryOp { op: op @ BinaryOperator::DuckIntegerDivide, .. } => *op = BinaryOperator::Divide,
        Expr::Value(ValueWithSpan { value: Value::Number(digits, _), .. }) => {
            digits.retain(|digit| digit != '_')
        }
        _ => {}
    }
    Ok(())
}

/// DataFusion gives ranks and some counts no sign, so that `rank - other` overflows and `rank / 2` has a fraction.
pub(super) fn sign_counts(expr: &mut Expr) {
    const UNSIGNED: [&str; 6] =
        ["row_number", "rank", "dense_rank", "ntile", "approx_distinct", "regr_count"];
    if matches!(expr, Expr::Function(function) if UNSIGNED.contains(&name_of(function).as_str())) {
        *expr = cast(take(expr), DataType::BigInt(None));
    }
}

/// DataFusion's `LIKE` knows no other `ESCAPE`.
fn escape_with_backslash(pattern: &mut Expr, escape: &mut Option<ValueWithSpan>) -> Result<()> {
    let Some(escape) = escape.take().map(Expr::Value).filter(|escape| *escape != text("\\")) else {
        return Ok(());
    };
    let (Some(written), Some(escape)) = (as_text(pattern), as_text(&escape)) else {
        refuse!("ESCAPE is supported only with a pattern that is written out; escape with a backslash");
    };
    if escape.chars().count() > 1 {
        refuse!("ESCAPE takes one character, and not '{escape}'");
    }
    let (mut characters, mut respelled) = (written.chars(), String::new());
    while let Some(character) = characters.next() {
        if escape.contains(character) {
            let Some(escaped) = characters.next() else {
                refuse!("the pattern '{written}' ends in its ESCAPE")
            };
            respelled.extend(['\\', escaped]);
        } else {
            respelled.extend(std::iter::repeat_n(character, 1 + usize::from(character == '\\')));
        }
    }
    *pattern = text(respelled);
    Ok(())
}

/// `SEMI JOIN` and `ANTI JOIN` keep rows of the left side.
pub(super) fn respell_joins(select: &mut Select) {
    for join in select.from.iter_mut().flat_map(|tables| &mut tables.joins) {
        match &join.join_operator {
            JoinOperator::Semi(on) => join.join_operator = JoinOperator::LeftSemi(on.clone()),
            JoinOperator::Anti(on) => join.join_operator = JoinOperator::LeftAnti(on.clone()),
            _ => {}
        }
    }
}
