//! The names that PostgreSQL and DuckDB have for what DataFusion spells otherwise.
//!
//! `year(day)` becomes `date_part('year', day)`, and `count_if(age > 30)` becomes `count(CASE WHEN age > 30 …)`. This
//! happens before planning, so the optimizer and the router see only what they know.

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, DataType, ExactNumberInfo, Expr, Function, FunctionArgumentClause, FunctionArgumentList,
    FunctionArguments, Ident, ObjectName, OrderByExpr, OrderByOptions, TimezoneInfo, TypedString, Value,
};
use graphcube_error::Result;
use graphcube_planner::refuse;

use super::patterns;
use crate::sql::tree::{
    self, Copies, arguments, as_text, binary, call, case, cast, name_of, number, take, text,
};

pub(in crate::sql) fn respell(expr: &mut Expr, copies: &mut Copies) -> Result<()> {
    if let Expr::Extract { field, expr: value, .. } = expr
        && let Some(part) = other_part(field.to_string().to_lowercase().trim_matches('\''), value)
    {
        *expr = part;
    }
    if let Expr::Cast { data_type, .. } | Expr::TypedString(TypedString { data_type, .. }) = expr {
        other_type(data_type);
    }
    let Expr::Function(function) = expr else { return Ok(()) };
    if function.name.0.len() > 1 {
        return Ok(());
    }
    respell_arguments(function)?;
    if let Some(name) = other_name(&name_of(function)) {
        rename(function, name);
    }
    respell_aggregate(function, copies)?;
    if let Some(formula) = formula(function) {
        *expr = formula;
    }
    Ok(())
}

fn other_type(kind: &mut DataType) {
    *kind = match *kind {
        DataType::Character(length) | DataType::CharacterVarying(length) => DataType::Varchar(length),
        DataType::Datetime(digits) => DataType::Timestamp(digits, TimezoneInfo::None),
        DataType::Dec(digits) => DataType::Decimal(digits),
        DataType::HugeInt => DataType::Decimal(ExactNumberInfo::PrecisionAndScale(38, 0)),
        _ => return,
    };
}

fn other_name(name: &str) -> Option<&'static str> {
    Some(match name {
        "approx_count_distinct" => "approx_distinct",
        "list_value" => "make_array",
        "ceiling" => "ceil",
        "countif" => "count_if",
        "date_format" | "strftime" => "to_char",
        "datediff" => "date_diff",
        "every" => "bool_and",
        "first" => "first_value",
        "group_concat" | "listagg" => "string_agg",
        "last" => "last_value",
        "lcase" => "lower",
        "len" => "character_length",
        "list" => "array_agg",
        "max_by" | "argmax" => "arg_max",
        "min_by" | "argmin" => "arg_min",
        "quantile" | "quantile_disc" => "percentile_disc",
        "str_split" | "string_split" => "string_to_array",
        "strptime" => "to_timestamp_micros",
        "ucase" => "upper",
        _ => return None,
    })
}

fn rename(function: &mut Function, name: &str) {
    function.name = ObjectName::from(Ident::new(name));
}

/// The parts of a time that `date_part` does not know by these names, or for which ours is quicker than the one that
/// DataFusion gives to `extract`.
fn other_part(name: &str, time: &mut Expr) -> Option<Expr> {
    let mut part = |name: &str| call("date_part", [text(name), take(time)]);
    let nested = |expr| Expr::Nested(Box::new(expr));
    let periods = |year, start, years| {
        nested(binary(
            nested(binary(year, BinaryOperator::Plus, number(start))),
            BinaryOperator::Divide,
            number(years),
        ))
    };
    Some(match name {
        "year" | "quarter" | "month" | "day" => part(name),
        "dayofmonth" => part("day"),
        "dayofweek" | "weekday" => part("dow"),
        "dayofyear" => part("doy"),
        "weekofyear" | "isoweek" => part("week"),
        "decade" => periods(part("year"), 0, 10),
        "century" => periods(part("year"), 99, 100),
        "millennium" => periods(part("year"), 999, 1000),
        _ => return None,
    })
}

/// What a plain call stands for. One with `FILTER` or the like stays, and is refused as an unknown function.
fn formula(function: &mut Function) -> Option<Expr> {
    let is_bare = |list: &FunctionArgumentList| list.duplicate_treatment.is_none() && list.clauses.is_empty();
    let is_plain = (&function.filter, &function.over, &function.null_treatment) == (&None, &None, &None)
        && function.within_group.is_empty()
        && function.parameters == FunctionArguments::None;
    let name = name_of(function);
    let mut args = match &function.args {
        FunctionArguments::None if is_plain => Vec::new(),
        FunctionArguments::List(list) if is_plain && is_bare(list) => arguments(function)?,
        _ => return None,
    };
    let operation = |a: &mut Expr, op, b: &mut Expr| Expr::Nested(Box::new(binary(take(a), op, take(b))));
    Some(match (name.as_str(), &mut args[..]) {
        (
            "year" | "isoyear" | "quarter" | "month" | "week" | "day" | "isodow" | "hour" | "minute"
            | "second" | "millisecond" | "microsecond" | "epoch",
            [time],
        ) => call("date_part", [text(&name), take(time)]),
        ("date_part" | "datepart", [part, time]) => other_part(&as_text(part)?.to_lowercase(), time)?,
        ("dayname", [time]) => call("to_char", [take(time), text("%A")]),
        ("monthname", [time]) => call("to_char", [take(time), text("%B")]),
        ("date", [time]) => cast(take(time), DataType::Date),
        ("age", [time]) => call("age", [call("current_date", []), take(time)]),
        ("date_add", [time, interval]) => operation(time, BinaryOperator::Plus, interval),
        ("localtimestamp", []) => cast(call("now", []), DataType::Timestamp(None, TimezoneInfo::None)),
        ("make_timestamp", [year, month, day, hour, minute, second]) => {
            let mut date = call("make_date", [take(year), take(month), take(day)]);
            let seconds = cast(take(second), DataType::DoublePrecision);
            let second = cast(text("1 second"), DataType::Interval { fields: None, precision: None });
            let mut time = call("make_time", [take(hour), take(minute), number(0)]);
            let mut whole = operation(&mut date, BinaryOperator::Plus, &mut time);
            operation(
                &mut whole,
                BinaryOperator::Plus,
                &mut binary(seconds, BinaryOperator::Multiply, second),
            )
        }
        ("mod", [a, b]) => operation(a, BinaryOperator::Modulo, b),
        ("if" | "iff" | "iif", [test, then, otherwise]) => case(take(test), take(then), take(otherwise)),
        (name, [time]) => other_part(name, time)?,
        _ => return None,
    })
}

fn respell_arguments(function: &mut Function) -> Result<()> {
    let name = name_of(function);
    let Some(mut args) = arguments(function) else { return Ok(()) };
    match (name.as_str(), &mut args[..]) {
        ("date_diff" | "datediff", [unit, _, _]) => {
            // Some write `datediff(day, a, b)`, and a column could not tell the unit.
            if let Expr::Identifier(word) = unit {
                **unit = text(&word.value);
            }
        }
        ("date_format" | "strftime", [_, pattern]) => {
            // Others write `HH:mm` there, which `to_char` would take for the hour and the month.
            let is_ours = |text: &str| {
                text.contains('%') || ["pretty", "iso8601"].contains(&text.to_lowercase().as_str())
            };
            if as_text(pattern).is_some_and(|text| !is_ours(text)) {
                refuse!(
                    "{name} with a pattern like {pattern} is not supported; write one like '%Y-%m', or use to_char"
                );
            }
        }
        ("to_date" | "to_timestamp", [value, pattern]) => {
            if let Some(written) = as_text(pattern).filter(|written| !written.contains('%')) {
                let read = patterns::for_reading(written)?;
                let (fields, digits) = patterns::left_out(&read);
                **pattern = text(read + &fields);
                if !digits.is_empty() {
                    **value = binary(take(value), BinaryOperator::StringConcat, text(digits));
                }
            }
        }
        ("to_date" | "to_timestamp", [_, patterns @ ..]) => {
            for pattern in patterns {
                if let Some(written) = as_text(pattern).filter(|written| !written.contains('%')) {
                    **pattern = text(patterns::for_reading(written)?);
                }
            }
        }
        _ => {}
    }
    Ok(())
}

fn respell_aggregate(function: &mut Function, copies: &mut Copies) -> Result<()> {
    let name = name_of(function);
    let values: Vec<Expr> = match name.as_str() {
        "mode" | "percentile_disc" | "string_agg" | "count_if" | "arg_max" | "arg_min" => {
            let Some(args) = arguments(function) else { return Ok(()) };
            args.into_iter().map(take).collect()
        }
        _ => return Ok(()),
    };
    let FunctionArguments::List(list) = &mut function.args else { return Ok(()) };
    let within = std::mem::take(&mut function.within_group);
    let downwards = |key: &OrderByExpr| Expr::value(Value::Boolean(key.options.asc == Some(false)));
    let (name, values) = match (name.as_str(), &values[..], &within[..]) {
        ("mode", [], [key]) => ("mode", vec![key.expr.clone(), downwards(key)]),
        ("percentile_disc", [share], [key]) => {
            ("percentile_disc", vec![key.expr.clone(), share.clone(), downwards(key)])
        }
        ("mode", [_], []) | ("percentile_disc", [_, _], []) if list.clauses.is_empty() => {
            (name.as_str(), values)
        }
        ("string_agg", [value, separator @ ..], keys) if separator.len() < 2 => {
            list.clauses.extend((!keys.is_empty()).then(|| FunctionArgumentClause::OrderBy(keys.to_vec())));
            ("string_agg", vec![value.clone(), separator.first().cloned().unwrap_or_else(|| text(","))])
        }
        ("count_if", [test], []) if list.duplicate_treatment.is_none() => {
            ("count", vec![case(test.clone(), number(1), Expr::value(Value::Null))])
        }
        ("arg_max" | "arg_min", [value, key], []) if function.over.is_none() => {
            let mut known = |expr| copies.of(expr).map(|expr| Expr::IsNotNull(Box::new(expr)));
            let tests =
                [known(value)?, known(key)?].into_iter().chain(function.filter.take().map(|test| *test));
            function.filter = tests.reduce(|a, b| binary(a, BinaryOperator::And, b)).map(Box::new);
            let options = OrderByOptions { asc: Some(name == "arg_min"), nulls_first: None };
            let key = OrderByExpr { expr: Expr::Nested(Box::new(key.clone())), options, with_fill: None };
            list.clauses.push(FunctionArgumentClause::OrderBy(vec![key]));
            ("first_value", vec![value.clone()])
        }
        _ => refuse!("this form of {name} is not supported; write it like {}", example(&name)),
    };
    list.args = values.into_iter().map(tree::argument).collect();
    rename(function, name);
    Ok(())
}

fn example(name: &str) -> String {
    match name {
        "mode" => "mode(city) or mode() WITHIN GROUP (ORDER BY city)".to_owned(),
        "percentile_disc" => "percentile_disc(0.9) WITHIN GROUP (ORDER BY age)".to_owned(),
        "string_agg" => "string_agg(city, ', ' ORDER BY city)".to_owned(),
        "count_if" => "count_if(age > 30)".to_owned(),
        _ => format!("{name}(city, age), without OVER"),
    }
}
