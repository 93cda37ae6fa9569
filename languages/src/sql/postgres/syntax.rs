//! PostgreSQL's types, operators and functions, in our spelling.
//!
//! `CAST(x AS float) ^ 2` becomes `power(CAST(x AS DOUBLE), 2)`, and `kind = ANY('{a,b}')` becomes
//! `kind IN ('a', 'b')`.

use std::ops::ControlFlow;

use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{
    AccessExpr, Array, ArrayElemTypeDef, BinaryOperator, CharacterLength, DataType, ExactNumberInfo, Expr,
    Function, FunctionArg, FunctionArgExpr, FunctionArguments, LimitClause, ObjectName, Query, SelectItem,
    Statement, TableAlias, TableAliasColumnDef, TableFactor, TypedString, UnaryOperator, Value, VisitMut,
    VisitorMut,
};
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use graphcube_error::{Error, Result};
use graphcube_planner::refuse;

use crate::sql::faults::syntax::precedence::Grammar;
use crate::sql::parameters::array_items;
use crate::sql::tree::{
    self, arguments, as_text, binary, call, cast, finished, flow, last_part, name_of, take, template, text,
};

const NOW: &str = "timezone('UTC', CAST(now() AS TIMESTAMP(6)))";

pub(super) fn respell(state: &SessionState, statement: &mut Statement) -> Result<()> {
    finished(statement.visit(&mut Respelling(state)))
}

struct Respelling<'a>(&'a SessionState);

impl VisitorMut for Respelling<'_> {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        if let Some(LimitClause::LimitOffset { limit, offset, .. }) = &mut query.limit_clause {
            limit.iter_mut().chain(offset.iter_mut().map(|offset| &mut offset.value)).for_each(as_number);
        }
        query.fetch.iter_mut().flat_map(|fetch| &mut fetch.quantity).for_each(as_number);
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Error> {
        function_as_table(table, self.0);
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        // A sign binds tighter than a power.
        if let Expr::UnaryOp { op: UnaryOperator::Minus, expr: power } = expr
            && let Expr::BinaryOp { left, op: BinaryOperator::PGExp, .. } = &mut **power
        {
            **left = Expr::UnaryOp { op: UnaryOperator::Minus, expr: Box::new(take(left)) };
            *expr = take(power);
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        flow(respelled(expr).map(|new| new.into_iter().for_each(|new| *expr = new)))
    }
}

/// May also change `expr` where it stands.
fn respelled(expr: &mut Expr) -> Result<Option<Expr>> {
    use BinaryOperator::{Eq, NotEq, PGCustomBinaryOperator, PGExp};
    let within = |value: &mut Expr, list: Vec<Expr>, negated| match list.is_empty() {
        true => Expr::value(Value::Boolean(negated)),
        false => Expr::InList { expr: Box::new(take(value)), list, negated },
    };
    Ok(match expr {
        Expr::Cast { expr: value, data_type, .. } => respell_cast(value, data_type)?,
        Expr::TypedString(TypedString { data_type, .. }) => {
            respell_type(data_type);
            None
        }
        Expr::Function(function) => respell_call(function)?,
        Expr::AtTimeZone { timestamp, time_zone } => Some(at_zone(time_zone, timestamp)),
        Expr::UnaryOp { op: UnaryOperator::Not, expr: test } if as_text(test).is_some() => {
            **test = cast(take(test), DataType::Boolean);
            None
        }
        Expr::Extract { field, expr: time, .. } => {
            Some(part(field.to_string().trim_matches('\''), take(time))?)
        }
        Expr::BinaryOp { left, op: PGExp, right } => {
            Some(template("power(CAST($1 AS DOUBLE), CAST($2 AS DOUBLE))", [take(left), take(right)])?)
        }
        Expr::BinaryOp { op: op @ PGCustomBinaryOperator(_), .. } => {
            *op = named_operator(&op.to_string())?;
            None
        }
        Expr::AnyOp { left, compare_op: Eq, right, .. } => items(right).map(|list| within(left, list, false)),
        Expr::AllOp { left, compare_op: NotEq, right } => items(right).map(|list| within(left, list, true)),
        Expr::Collate { expr: value, collation } => {
            ["default", "c", "posix"].contains(&last_part(collation).as_str()).then(|| take(value))
        }
        Expr::Substring { expr: value, substring_from: Some(pattern), substring_for: None, .. }
            if as_text(pattern).is_some_and(|pattern| pattern.parse::<i64>().is_err()) =>
        {
            Some(template("array_element(regexp_match($1, $2), 1)", [take(value), take(pattern)])?)
        }
        Expr::Substring { substring_from, substring_for, .. } => {
            substring_from.iter_mut().chain(substring_for).for_each(|count| as_number(count));
            None
        }
        // DataFusion takes the field of `(pair).x` only in quotes.
        Expr::CompoundFieldAccess { root, access_chain } if matches!(**root, Expr::Nested(_)) => {
            for access in access_chain {
                if let AccessExpr::Dot(Expr::Identifier(field)) = access {
                    *access = AccessExpr::Dot(text(&field.value));
                }
            }
            None
        }
        _ => None,
    })
}

/// From `OPERATOR(pg_catalog.~)`.
fn named_operator(written: &str) -> Result<BinaryOperator> {
    use BinaryOperator::*;
    let symbol = written.trim_end_matches(')').rsplit(['.', '(']).next();
    let known =
        [PGRegexMatch, PGRegexIMatch, PGRegexNotMatch, PGRegexNotIMatch, Eq, NotEq, Lt, LtEq, Gt, GtEq];
    match known.into_iter().find(|op| Some(op.to_string().as_str()) == symbol) {
        Some(op) => Ok(op),
        None => refuse!("{written} is not supported; write the operator itself"),
    }
}

/// A call that `operands` plans.
fn as_operator(name: &str, first: &mut Expr, second: &mut Expr) -> Expr {
    Expr::Nested(Box::new(binary(take(first), BinaryOperator::Custom(name.to_owned()), take(second))))
}

/// A zone such as `+05:30` lies to the west, as in POSIX.
fn at_zone(zone: &mut Expr, time: &mut Expr) -> Expr {
    match as_text(zone).and_then(|written| written.split_at_checked(1)) {
        Some(("+", offset)) => *zone = text(format!("-{offset}")),
        Some(("-", offset)) => *zone = text(format!("+{offset}")),
        _ => {}
    }
    as_operator("timezone", zone, time)
}

/// Makes a number of a text in a place that takes one.
fn as_number(expr: &mut Expr) {
    if let Some(digits) = as_text(expr).map(str::trim) {
        let kind = if digits.contains('.') { DataType::DoublePrecision } else { DataType::BigInt(None) };
        *expr = cast(text(digits), kind);
    }
}

/// Those of an array that is written out.
fn items(array: &mut Expr) -> Option<Vec<Expr>> {
    let item = |token| {
        if let Token::SingleQuotedString(item) = token { text(item) } else { Expr::value(Value::Null) }
    };
    match array {
        Expr::Nested(inner) => items(inner),
        Expr::Array(array) => Some(std::mem::take(&mut array.elem)),
        Expr::Function(call) if name_of(call) == "make_array" => {
            Some(arguments(call)?.into_iter().map(take).collect())
        }
        _ => Some(array_items(as_text(array)?)?.into_iter().map(item).collect()),
    }
}

fn respell_type(kind: &mut DataType) {
    match kind {
        DataType::Float(ExactNumberInfo::Precision(..=24)) => *kind = DataType::Real,
        DataType::Float(_) => *kind = DataType::DoublePrecision,
        DataType::Timestamp(digits @ None, _) => *digits = Some(6),
        DataType::Uuid => *kind = DataType::Text,
        DataType::Array(ArrayElemTypeDef::SquareBracket(item, _)) => respell_type(item),
        DataType::Custom(name, modifiers) if modifiers.is_empty() => match last_part(name).as_str() {
            "name" | "bpchar" | "char" => *kind = DataType::Text,
            "oid" => *kind = DataType::Int(None),
            // A type in quotes, or with its schema.
            word => {
                let mut parser =
                    Parser::new(&Grammar::POSTGRES).with_tokens(vec![Token::make_word(word, None)]);
                if let Some(known) =
                    parser.parse_data_type().ok().filter(|known| !matches!(known, DataType::Custom(..)))
                {
                    *kind = known;
                    respell_type(kind);
                }
            }
        },
        _ => {}
    }
}

fn respell_cast(value: &mut Expr, kind: &mut DataType) -> Result<Option<Expr>> {
    use DataType::{Char, CharVarying, Character, CharacterVarying, Varchar};
    respell_type(kind);
    let cut = |value: &mut Expr, length: u64| {
        template("left(CAST($1 AS TEXT), $2)", [take(value), tree::number(length as usize)]).map(Some)
    };
    match &*kind {
        Char(None) | Character(None) => cut(value, 1),
        Char(Some(length))
        | Character(Some(length))
        | Varchar(Some(length))
        | CharVarying(Some(length))
        | CharacterVarying(Some(length)) => match length {
            CharacterLength::IntegerLength { length, .. } => cut(value, *length),
            CharacterLength::Max => Ok(None),
        },
        DataType::Bytea => {
            let digits = as_text(value).and_then(|written| written.strip_prefix("\\x"));
            Ok(digits.map(|digits| Expr::value(Value::HexStringLiteral(digits.to_owned()))))
        }
        DataType::Array(ArrayElemTypeDef::SquareBracket(item, _)) => {
            let Some(all) = items(value) else { return Ok(None) };
            let elem: Vec<_> = all.into_iter().map(|one| cast(one, DataType::clone(item))).collect();
            let is_empty = elem.is_empty();
            let array = Expr::Array(Array { elem, named: true });
            Ok(Some(if is_empty { cast(array, kind.clone()) } else { array }))
        }
        _ => Ok(None),
    }
}

/// A part of a time is no integer, so `extract(month FROM day) / 3` has a fraction. So have its seconds.
fn part(name: &str, time: Expr) -> Result<Expr> {
    let name = name.to_lowercase();
    let formula = match name.as_str() {
        "second" | "seconds" => "(date_part('microsecond', $2) / 1e6)",
        "millisecond" | "milliseconds" => "(date_part('microsecond', $2) / 1e3)",
        "epoch" => "date_part($1, $2)",
        _ => "CAST(date_part($1, $2) AS DOUBLE)",
    };
    template(formula, [text(name), time])
}

fn respell_call(function: &mut Function) -> Result<Option<Expr>> {
    unqualify(&mut function.name);
    let name = name_of(function);
    let is_bare = function.args == FunctionArguments::None;
    let is_plain = function.over.is_none() && function.filter.is_none();
    let Some(mut args) = arguments(function).or(is_bare.then(Vec::new)) else { return Ok(None) };
    let numbers = match name.as_str() {
        "abs" | "ceiling" | "exp" | "ln" | "log" | "make_date" | "mod" | "ntile" | "power" | "round"
        | "sqrt" | "trunc" | "width_bucket" => 0..4,
        "lag" | "lead" | "left" | "lpad" | "nth_value" | "repeat" | "right" | "rpad" => 1..2,
        "split_part" => 2..3,
        _ => 0..0,
    };
    args.iter_mut().take(numbers.end).skip(numbers.start).for_each(|value| as_number(value));
    let now = |formula: &str| template(&formula.replace("$now", NOW), []);
    let new = match (name.as_str(), &mut args[..]) {
        _ if !is_plain => return Ok(None),
        ("now" | "current_timestamp" | "statement_timestamp" | "transaction_timestamp", []) => now("$now"),
        ("localtimestamp", []) => now("CAST($now AS TIMESTAMP(6))"),
        ("current_date" | "today", []) => now("CAST($now AS DATE)"),
        ("current_time" | "localtime", []) => now("CAST(CAST($now AS TIMESTAMP(6)) AS TIME)"),
        ("age", [time]) => Ok(call("age", [now("CAST($now AS DATE)")?, take(time)])),
        ("to_timestamp", [seconds]) => {
            as_number_if_one(seconds);
            template("timezone('UTC', CAST(to_timestamp($1) AS TIMESTAMP(6)))", [take(seconds)])
        }
        ("to_timestamp", [written, pattern]) => {
            let has_offset =
                |pattern: &str| ["OF", "of", "z", "%s", "%+"].iter().any(|sign| pattern.contains(sign));
            let formula = match as_text(pattern).is_some_and(has_offset) {
                true => "timezone('UTC', CAST(to_timestamp($1, $2) AS TIMESTAMP(6)))",
                false => "CAST(to_timestamp($1, $2) AS TIMESTAMP(6) WITH TIME ZONE)",
            };
            template(formula, [take(written), take(pattern)])
        }
        ("date_part", [field, time]) => match as_text(field) {
            Some(field) => part(field, take(time)),
            None => return Ok(None),
        },
        ("date_trunc", [unit, time]) => Ok(as_operator("date_trunc", unit, time)),
        ("coalesce", [value, otherwise]) if as_text(otherwise).is_some() => {
            Ok(as_operator("coalesce", value, otherwise))
        }
        ("generate_series", all) => {
            Ok(call("unnest", [call("generate_series", all.iter_mut().map(|one| take(one)))]))
        }
        ("date_trunc", [unit, time, zone]) if as_text(zone).is_some() => {
            template("timezone($3, date_trunc($1, timezone($3, $2)))", [take(unit), take(time), take(zone)])
        }
        ("timezone", [zone, time]) => Ok(at_zone(zone, time)),
        ("format", [pattern, values @ ..]) => format(pattern, values),
        _ => return Ok(None),
    };
    new.map(Some)
}

fn as_number_if_one(expr: &mut Expr) {
    if as_text(expr).is_some_and(|digits| digits.parse::<f64>().is_ok()) {
        as_number(expr);
    }
}

/// `format('%s.%I', a, b)` is `concat(a, '.', quote_ident(b))`.
fn format(pattern: &Expr, values: &mut [&mut Expr]) -> Result<Expr> {
    const USAGE: &str =
        "this form of format is not supported; write out the pattern, with a value for each %s and %I";
    let Some(pattern) = as_text(pattern) else { refuse!("{USAGE}") };
    let (mut pieces, mut values, mut rest) = (Vec::new(), values.iter_mut(), pattern);
    while let Some((plain, after)) = rest.split_once('%') {
        let (letter, after) = after.split_at_checked(1).unwrap_or_default();
        let piece = match letter {
            "%" => Some(text("%")),
            "s" => values.next().map(|value| cast(take(value), DataType::Text)),
            "I" => values.next().map(|value| call("quote_ident", [take(value)])),
            _ => None,
        };
        let Some(piece) = piece else { refuse!("{USAGE}") };
        pieces.extend([text(plain), piece]);
        rest = after;
    }
    pieces.push(text(rest));
    Ok(call("concat", pieces))
}

fn unqualify(name: &mut ObjectName) {
    if name.0.len() == 2 && name.0[0].as_ident().is_some_and(|schema| schema.value == "pg_catalog") {
        name.0.remove(0);
    }
}

/// Any function may stand in `FROM`. If it gives one column, that has the name of the table's alias.
fn function_as_table(table: &mut TableFactor, state: &SessionState) {
    let name_column = |alias: &mut Option<TableAlias>| {
        if let Some(alias) = alias.as_mut().filter(|alias| alias.columns.is_empty()) {
            alias.columns.push(TableAliasColumnDef { name: alias.name.clone(), data_type: None });
        }
    };
    match table {
        TableFactor::UNNEST { alias, array_exprs, .. } if array_exprs.len() == 1 => name_column(alias),
        TableFactor::Table { name, alias, args: Some(list), with_ordinality: false, .. } => {
            unqualify(name);
            let function = last_part(name);
            if function == "generate_series" {
                alias.get_or_insert_with(|| tree::table_alias(tree::quoted(function)));
                name_column(alias);
            } else if function == "unnest"
                || (state.scalar_functions().contains_key(&function)
                    && !state.table_functions().contains_key(&function))
            {
                let value = |argument: &FunctionArg| match argument {
                    FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Some(value.clone()),
                    _ => None,
                };
                let Some(values) = list.args.iter().map(value).collect::<Option<Vec<_>>>() else { return };
                let mut alias = alias.take().or_else(|| Some(tree::table_alias(tree::quoted(&function))));
                name_column(&mut alias);
                let body = tree::select(vec![SelectItem::UnnamedExpr(call(&function, values))], Vec::new());
                let subquery = Box::new(tree::query(body));
                *table = TableFactor::Derived { lateral: false, subquery, alias, sample: None };
            }
        }
        _ => {}
    }
}
