//! Simplifies the catalog queries by which tools reflect tables, before DataFusion has to plan them.
//!
//! A cube has no indexes, constraints, defaults, sequences, enums or domains. Whatever asks about those is known
//! to find nothing, however it is written, and is replaced by a query that says so.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Expr, Function, FunctionArguments, GroupByExpr, Ident, JoinOperator, Query, Select, SelectItem, SetExpr,
    Statement, TableFactor, Value, VisitMut, VisitorMut, visit_expressions,
};
use datafusion::sql::sqlparser::dialect::PostgreSqlDialect;
use datafusion::sql::sqlparser::parser::Parser;
use itertools::Itertools;

use crate::server::pg_catalog::FIXED;

const HOLLOW: [&str; 7] =
    ["pg_index", "pg_constraint", "pg_attrdef", "pg_sequence", "pg_enum", "pg_inherits", "pg_collation"];
const AGGREGATES: [&str; 7] = ["count", "sum", "min", "max", "array_agg", "string_agg", "bool_and"];

pub(super) fn simplify(statement: &mut Statement) {
    let _ = statement.visit(&mut Simplifier);
}

fn parser(sql: &str) -> Option<Parser<'static>> {
    Parser::new(&PostgreSqlDialect {}).try_with_sql(sql).ok()
}

fn last_word(name: &impl ToString) -> String {
    name.to_string().rsplit('.').next().unwrap_or_default().trim_matches('"').to_lowercase()
}

fn finds_nothing(query: &Query) -> bool {
    let Some(select) = query.body.as_select() else { return false };
    let hollow = |relation: &TableFactor| match relation {
        TableFactor::Table { name, .. } => HOLLOW.contains(&last_word(name).as_str()),
        TableFactor::Derived { subquery, .. } => finds_nothing(subquery),
        _ => false,
    };
    let mut required = select.from.iter().flat_map(|from| {
        let inner = from
            .joins
            .iter()
            .filter(|join| matches!(join.join_operator, JoinOperator::Join(_) | JoinOperator::Inner(_)));
        inner.map(|join| &join.relation).chain([&from.relation])
    });
    let keeps_others = select.from.iter().flat_map(|from| &from.joins).any(|join| {
        matches!(
            join.join_operator,
            JoinOperator::Right(_) | JoinOperator::RightOuter(_) | JoinOperator::FullOuter(_)
        )
    });
    (required.any(hollow) || select.selection.iter().any(rules_all_out))
        && !keeps_others
        && !is_one_group(select)
}

fn rules_all_out(filter: &Expr) -> bool {
    match filter {
        Expr::BinaryOp { left, op, right } => match op.to_string().as_str() {
            "AND" => rules_all_out(left) || rules_all_out(right),
            "=" => {
                last_word(left) == "typtype"
                    && ["'e'", "'d'"].iter().any(|kind| right.to_string().starts_with(kind))
            }
            _ => false,
        },
        other => other.to_string() == "false",
    }
}

/// Such a query has a row even when it finds nothing.
fn is_one_group(select: &Select) -> bool {
    let aggregates = visit_expressions(&select.projection, |expr| match expr {
        Expr::Function(call) if AGGREGATES.contains(&last_word(&call.name).as_str()) => {
            ControlFlow::Break(())
        }
        _ => ControlFlow::Continue(()),
    });
    aggregates.is_break() && matches!(&select.group_by, GroupByExpr::Expressions(keys, _) if keys.is_empty())
}

fn name_of(item: &SelectItem) -> Option<Ident> {
    match item {
        SelectItem::ExprWithAlias { alias, .. } | SelectItem::UnnamedExpr(Expr::Identifier(alias)) => {
            Some(alias.clone())
        }
        SelectItem::UnnamedExpr(Expr::CompoundIdentifier(path)) => path.last().cloned(),
        SelectItem::UnnamedExpr(other) => Some(Ident::with_quote('"', other.to_string())),
        _ => None,
    }
}

fn simpler(expr: &Expr) -> Option<String> {
    let is_null = |expr: &Expr| matches!(expr, Expr::Value(value) if value.value == Value::Null);
    Some(match expr {
        Expr::Subquery(query) if finds_nothing(query) => "NULL".to_owned(),
        Expr::Case { conditions, else_result, .. }
            if conditions.iter().map(|when| &when.result).chain(else_result.as_deref()).all(is_null) =>
        {
            "NULL".to_owned()
        }
        Expr::CompoundIdentifier(_) if last_word(expr) == "reloptions" => "NULL".to_owned(),
        Expr::Like { negated, expr, pattern, escape_char: Some(escape), any: false } => {
            format!("{expr} {} LIKE replace({pattern}, {escape}, chr(92))", if *negated { "NOT" } else { "" })
        }
        Expr::Function(call @ Function { args: FunctionArguments::List(list), .. }) => {
            let argument = list.args.first()?.to_string();
            match last_word(&call.name).as_str() {
                "to_regtype" => format!(
                    "(SELECT max(known.oid) FROM pg_catalog.pg_type known WHERE known.typname = {argument})"
                ),
                "pg_table_is_visible" => format!(
                    "({}.relnamespace IN (SELECT path.oid FROM pg_catalog.pg_namespace path WHERE path.nspname IN ('public', 'pg_catalog')))",
                    argument.strip_suffix(".oid")?
                ),
                "col_description" | "obj_description" | "shobj_description" => "NULL".to_owned(),
                "array_to_string" if argument.contains("unnest") => "''".to_owned(),
                "pg_type_is_visible" | "pg_collation_is_visible" => "true".to_owned(),
                "current_setting" => {
                    let known = FIXED.iter().find(|(name, _)| argument.starts_with(&format!("'{name}'")));
                    known.map_or("NULL".to_owned(), |(_, value)| format!("'{value}'"))
                }
                _ => return None,
            }
        }
        _ => return None,
    })
}

struct Simplifier;

impl VisitorMut for Simplifier {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        let is_empty = finds_nothing(query);
        let SetExpr::Select(select) = query.body.as_mut() else { return ControlFlow::Continue(()) };
        let names = select.projection.iter().map(name_of).collect::<Option<Vec<_>>>().filter(|_| is_empty);
        let columns = names.map(|names| names.iter().map(|name| format!("NULL AS {name}")).join(", "));
        if let Some(empty) =
            columns.and_then(|columns| parser(&format!("SELECT {columns} WHERE false"))?.parse_query().ok())
        {
            *query = *empty;
            return ControlFlow::Continue(());
        }
        // A column keeps its name when its expression is replaced.
        for item in &mut select.projection {
            if let (SelectItem::UnnamedExpr(expr), Some(alias)) = (&*item, name_of(item))
                && simpler(expr).is_some()
            {
                *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias };
            }
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        if let Some(new) = simpler(expr).and_then(|sql| parser(&sql)?.parse_expr().ok()) {
            *expr = new;
        }
        ControlFlow::Continue(())
    }
}
