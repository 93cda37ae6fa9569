//! Completes the subqueries of `FROM` and `WITH` that DataFusion would refuse or misread as they are written.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Cte, Expr, Query, Select, SelectFlavor, SelectItem, SetExpr, TableFactor, TableWithJoins,
    visit_expressions, visit_relations,
};
use graphcube_error::Result;
use graphcube_planner::refuse;

use crate::sql::tree::{self, quoted, table_alias};

/// DataFusion reads `FROM person` alone as rows with no columns.
pub(super) fn select_all_by_default(select: &mut Select) {
    if select.flavor == SelectFlavor::FromFirstNoSelect {
        (select.projection, select.flavor) = (vec![tree::star()], SelectFlavor::Standard);
    }
}

/// DataFusion refuses to join a subquery without an alias as soon as it makes a column whose name the other side has.
/// It also drops one of two equal lists with no alias between, as in `SELECT x + 1 AS x FROM (SELECT x + 1 AS x …)`.
pub(super) fn alias_subqueries(select: &mut Select, given: &mut usize) {
    // Without an alias, the names of the tables inside still work.
    let is_qualified = |expr: &Expr| match expr {
        Expr::CompoundIdentifier(_) => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    };
    let makes_columns = |item: &SelectItem| match item {
        SelectItem::Wildcard(options) => options.opt_replace.is_some(),
        other => matches!(other, SelectItem::ExprWithAlias { .. }),
    };
    let is_alone = matches!(&select.from[..],
        [TableWithJoins { relation: TableFactor::Derived { .. }, joins }] if joins.is_empty());
    let needs_none = || {
        let own = Select { from: Vec::new(), ..select.clone() };
        !select.projection.iter().any(makes_columns) || visit_expressions(&own, is_qualified).is_break()
    };
    if !(is_alone && needs_none()) {
        select.from.iter_mut().for_each(|tables| alias(tables, given));
    }
}

fn alias(tables: &mut TableWithJoins, given: &mut usize) {
    let joined = tables.joins.iter_mut().map(|join| &mut join.relation);
    for relation in joined.chain([&mut tables.relation]) {
        match relation {
            TableFactor::NestedJoin { table_with_joins, .. } => alias(table_with_joins, given),
            TableFactor::Derived { alias: alias @ None, .. } => {
                *given += 1;
                *alias = Some(table_alias(quoted(format!("unnamed subquery {given}"))));
            }
            _ => {}
        }
    }
}

/// Under `WITH RECURSIVE`, DataFusion drops the `WITH`, `ORDER BY` and `LIMIT` of a union, unless it is in brackets.
pub(super) fn keep_clauses_of_recursion(table: &mut Cte) -> Result<()> {
    let Query { with, body, order_by, limit_clause, fetch, .. } = &*table.query;
    let has_clauses = with.is_some() || order_by.is_some() || limit_clause.is_some() || fetch.is_some();
    if !has_clauses || !matches!(**body, SetExpr::SetOperation { .. }) {
        return Ok(());
    }
    let name = &table.alias.name;
    let recursion = visit_relations(body, |relation| match &relation.0[..] {
        [only] if only.as_ident().is_some_and(|only| only.value == name.value) => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    });
    if recursion.is_break() {
        refuse!("WITH, ORDER BY or LIMIT in the recursive query `{name}` is not supported; put it outside");
    }
    *table.query = tree::query(SetExpr::Query(table.query.clone()));
    Ok(())
}
