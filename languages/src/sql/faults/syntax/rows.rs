//! Rows as values: `(a, b) < (1, 2)` and `count(c.*)`.
//!
//! DataFusion compares rows as structs, in which one NULL equals another, and reads `count(c.*)` as `count(*)`.

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, OrderByExpr, Select,
    SelectItem, TableFactor, TableWithJoins, UnaryOperator,
};
use graphcube_error::Result;
use graphcube_planner::refuse;
use itertools::Itertools;

use super::aliases::after_grouping;
use crate::sql::tree::{self, Copies, Step, binary, quoted, value_of, walk};

/// `(a, b) < (1, 2)` becomes `a < 1 OR a = 1 AND b < 2`.
pub(super) fn compare_field_by_field(expr: &mut Expr, copies: &mut Copies) -> Result<()> {
    use BinaryOperator::*;
    let not = |test| Expr::UnaryOp { op: UnaryOperator::Not, expr: Box::new(Expr::Nested(Box::new(test))) };
    let equal = |a, b| binary(a, Eq, b);
    let same = |a, b| Expr::IsNotDistinctFrom(Box::new(a), Box::new(b));
    let test = match &*expr {
        Expr::BinaryOp { left, op: Eq, right } => every_field(left, right, equal, copies)?,
        Expr::BinaryOp { left, op: NotEq, right } => every_field(left, right, equal, copies)?.map(not),
        Expr::IsNotDistinctFrom(left, right) => every_field(left, right, same, copies)?,
        Expr::IsDistinctFrom(left, right) => every_field(left, right, same, copies)?.map(not),
        Expr::BinaryOp { left, op: op @ (Lt | LtEq | Gt | GtEq), right } => {
            let strictly = if matches!(op, Lt | LtEq) { Lt } else { Gt };
            let mut test = None;
            for (a, b) in pairs(left, right, copies)?.into_iter().rev() {
                test = Some(match test {
                    None => binary(a, op.clone(), b),
                    Some(rest) => {
                        let tie = binary(equal(copies.of(&a)?, copies.of(&b)?), And, rest);
                        Expr::Nested(Box::new(binary(binary(a, strictly.clone(), b), Or, tie)))
                    }
                });
            }
            test
        }
        Expr::InList { expr: row, list, negated } if matches!(**row, Expr::Tuple(_)) => {
            let tests = list.iter().map(|other| every_field(row, other, equal, copies));
            let tests: Option<Vec<_>> = tests.collect::<Result<_>>()?;
            let any = tests.and_then(|tests| tests.into_iter().tree_reduce(|a, b| binary(a, Or, b)));
            if *negated { any.map(not) } else { any }
        }
        Expr::IsNull(row) | Expr::IsNotNull(row) if matches!(**row, Expr::Tuple(_)) => {
            refuse!("IS NULL on a row is not supported; test each of its values")
        }
        _ => None,
    };
    if let Some(test) = test {
        *expr = Expr::Nested(Box::new(test));
    }
    Ok(())
}

/// Of a row in a comparison. Each adds two levels to the test.
const MOST_FIELDS: usize = 64;

/// The fields that two rows compare, or none unless both are written as rows.
fn pairs(left: &Expr, right: &Expr, copies: &mut Copies) -> Result<Vec<(Expr, Expr)>> {
    let (Expr::Tuple(left), Expr::Tuple(right)) = (left, right) else { return Ok(Vec::new()) };
    if left.len() != right.len() {
        refuse!("a row of {} values cannot be compared with one of {}", left.len(), right.len());
    }
    if left.len() > MOST_FIELDS {
        refuse!("comparing rows of more than {MOST_FIELDS} values is not supported; compare the values");
    }
    left.iter().zip(right).map(|(a, b)| Ok((copies.of(a)?, copies.of(b)?))).collect()
}

fn every_field(
    left: &Expr,
    right: &Expr,
    test: impl Fn(Expr, Expr) -> Expr,
    copies: &mut Copies,
) -> Result<Option<Expr>> {
    let tests = pairs(left, right, copies)?.into_iter().map(|(a, b)| test(a, b));
    Ok(tests.tree_reduce(|a, b| binary(a, BinaryOperator::And, b)))
}

/// `count(c.*)` counts a constant that is added to the rows of `c`, and so is NULL where an outer join found none.
pub(super) fn count_matched_rows(select: &mut Select, order: &mut [OrderByExpr]) -> Result<()> {
    let marker = |table: &Ident| quoted(format!("{}.*", table.value));
    let mut counted: Vec<Ident> = Vec::new();
    for expr in after_grouping(select, order) {
        walk(expr, &mut |expr| {
            if let Expr::Function(function) = expr
                && let FunctionArguments::List(list) = &mut function.args
                && let [FunctionArg::Unnamed(FunctionArgExpr::QualifiedWildcard(name))] = &list.args[..]
                && let Some(table) = name.0.last().and_then(|part| part.as_ident()).cloned()
            {
                list.args =
                    vec![tree::argument(Expr::CompoundIdentifier(vec![table.clone(), marker(&table)]))];
                counted.push(table);
            }
            Ok(Step::Into)
        })?;
    }
    for name in counted.into_iter().unique_by(|name| name.value.clone()) {
        if select.projection.iter().any(|item| value_of(item).is_none()) {
            refuse!("count({name}.*) beside a * is not supported; count one of its columns");
        }
        let Some(table) = select.from.iter_mut().find_map(|tables| find_table(tables, &name)) else {
            refuse!("count({name}.*) names no table of this FROM");
        };
        let is_lateral = super::is_lateral(table);
        let constant = SelectItem::ExprWithAlias { expr: tree::number(1), alias: marker(&name) };
        *table = tree::derived(tree::select(vec![tree::star(), constant], tree::only(table.clone())), name);
        if let TableFactor::Derived { lateral, .. } = table {
            *lateral = is_lateral;
        }
    }
    Ok(())
}

fn find_table<'a>(tables: &'a mut TableWithJoins, wanted: &Ident) -> Option<&'a mut TableFactor> {
    let joined = tables.joins.iter_mut().map(|join| &mut join.relation);
    joined.chain([&mut tables.relation]).find_map(|table| {
        let name = match &*table {
            TableFactor::Table { alias: Some(alias), .. }
            | TableFactor::Derived { alias: Some(alias), .. }
            | TableFactor::NestedJoin { alias: Some(alias), .. } => Some(&alias.name),
            TableFactor::Table { name, .. } => name.0.last().and_then(|part| part.as_ident()),
            _ => None,
        };
        if name.is_some_and(|name| name.value == wanted.value) {
            return Some(table);
        }
        let TableFactor::NestedJoin { table_with_joins, .. } = table else { return None };
        find_table(table_with_joins, wanted)
    })
}
