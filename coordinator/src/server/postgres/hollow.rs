//! Spares DataFusion the catalog queries that are known to find nothing.
//!
//! A cube has no defaults, sequences, triggers or policies, and the queries for those use much of PostgreSQL that we
//! lack. `SELECT json_build_object(…) AS a FROM pg_sequence …` becomes `SELECT NULL AS a WHERE false`.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Expr, GroupByExpr, JoinOperator, Query, Select, SelectItem, SetExpr, SetOperator, TableFactor, Value,
    visit_expressions,
};
use graphcube_languages::sql::tree::{self, as_column, last_part, name_of};

use crate::server::pg_catalog::{Catalogs, PG_CATALOG};

pub(super) fn finds_nothing(body: &SetExpr, catalogs: &Catalogs) -> bool {
    match body {
        SetExpr::Select(select) => selects_nothing(select, catalogs),
        SetExpr::Query(query) => finds_nothing(&query.body, catalogs),
        SetExpr::SetOperation { left, op, right, .. } => {
            finds_nothing(left, catalogs) && (*op != SetOperator::Union || finds_nothing(right, catalogs))
        }
        _ => false,
    }
}

fn selects_nothing(select: &Select, catalogs: &Catalogs) -> bool {
    use JoinOperator::{CrossJoin, FullOuter, Inner, Join, Right, RightOuter};
    let is_empty = |table: &TableFactor| match table {
        TableFactor::Table { name, args: None, .. } => {
            name.0.len() == 2
                && name.0[0].as_ident().is_some_and(|schema| schema.value == PG_CATALOG)
                && catalogs.empty.contains(&last_part(name))
        }
        // No relation has options.
        TableFactor::Table { name, args: Some(list), .. } if last_part(name) == "unnest" => {
            list.args.iter().all(|array| array.to_string().ends_with(".reloptions"))
        }
        TableFactor::Derived { subquery, .. } => finds_nothing(&subquery.body, catalogs),
        _ => false,
    };
    let joins = || select.from.iter().flat_map(|from| &from.joins);
    let inner = joins().filter(|join| matches!(join.join_operator, Join(_) | Inner(_) | CrossJoin(_)));
    let mut required = inner.map(|join| &join.relation).chain(select.from.iter().map(|from| &from.relation));
    let keeps_others =
        joins().any(|join| matches!(join.join_operator, Right(_) | RightOuter(_) | FullOuter(_)));
    required.any(is_empty) && !keeps_others && !has_total(select, catalogs)
}

/// Such a query has a row even when it finds nothing.
fn has_total(select: &Select, catalogs: &Catalogs) -> bool {
    let is_aggregate =
        |name: String| name == "every" || catalogs.state.aggregate_functions().contains_key(&name);
    let mut aggregates = false;
    for mut item in select.projection.iter().filter_map(tree::value_of).cloned() {
        let _ = tree::walk(&mut item, &mut |expr| {
            aggregates |= matches!(expr, Expr::Function(call) if is_aggregate(name_of(call)));
            Ok(tree::Step::Into)
        });
    }
    let is_set = |key: &Expr| match key {
        Expr::Rollup(_) | Expr::Cube(_) | Expr::GroupingSets(_) | Expr::Tuple(_) => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    };
    match &select.group_by {
        GroupByExpr::Expressions(keys, _) if !keys.is_empty() => visit_expressions(keys, is_set).is_break(),
        _ => aggregates || select.having.is_some(),
    }
}

fn first_select(body: &SetExpr) -> Option<&Select> {
    match body {
        SetExpr::SetOperation { left, .. } => first_select(left),
        SetExpr::Query(query) => first_select(&query.body),
        other => other.as_select(),
    }
}

/// A query with the columns of this one and no rows. `None` if it has a `*`.
pub(super) fn emptied(query: &Query) -> Option<Query> {
    let mut taken = Vec::new();
    let mut item = |item: &SelectItem| {
        let name = match item {
            SelectItem::ExprWithAlias { alias, .. } => alias,
            other => as_column(tree::value_of(other)?)?.last()?,
        };
        taken.push(graphcube_planner::names::unused(&name.value, &taken));
        Some(SelectItem::ExprWithAlias { expr: Expr::value(Value::Null), alias: tree::quoted(taken.last()?) })
    };
    let items = first_select(&query.body)?.projection.iter().map(&mut item).collect::<Option<_>>()?;
    let mut body = tree::select(items, Vec::new());
    if let SetExpr::Select(select) = &mut body {
        select.selection = Some(Expr::value(Value::Boolean(false)));
    }
    Some(tree::query(body))
}
