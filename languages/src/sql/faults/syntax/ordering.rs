//! Respells each `ORDER BY` and `FETCH FIRST` that is good SQL but that DataFusion would refuse.
//!
//! `SELECT DISTINCT upper(city) … ORDER BY upper(city)` becomes `ORDER BY 1`, and `ORDER BY ALL` lists every
//! position. Columns after a `*` have no known position, and are left alone.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Distinct, Expr, Ident, LimitClause, OrderByExpr, OrderByKind, Query, SelectItem, SetExpr, Statement,
    TableFactor, TableWithJoins, Value, VisitMut, VisitorMut,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use itertools::Itertools;

pub(super) fn respell_orders(statement: &mut Statement) {
    let _ = statement.visit(&mut Respelling);
}

struct Respelling;

impl VisitorMut for Respelling {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        fetch_as_limit(query);
        if query.order_by.as_ref().is_some_and(|order| key_all(&order.kind).is_some()) {
            make_one_select(&mut query.body);
        }
        if let (Some(order), SetExpr::Select(select)) = (&mut query.order_by, &mut *query.body) {
            expand_all(&mut order.kind, &select.projection);
            if let OrderByKind::Expressions(keys) = &mut order.kind {
                for key in keys {
                    if select.distinct == Some(Distinct::Distinct) {
                        use_position(&mut key.expr, &select.projection);
                    }
                    name_item(&key.expr, &mut select.projection);
                }
            }
        }
        ControlFlow::Continue(())
    }
}

/// Those before the first `*`.
fn expressions(items: &[SelectItem]) -> impl Iterator<Item = &Expr> {
    items.iter().map_while(|item| match item {
        SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => Some(expr),
        _ => None,
    })
}

fn number(value: usize) -> Expr {
    Expr::value(Value::Number(value.to_string(), false))
}

/// DataFusion's parser does not know the word, and takes it for a column.
fn key_all(order: &OrderByKind) -> Option<&OrderByExpr> {
    let OrderByKind::Expressions(keys) = order else { return None };
    keys.iter().exactly_one().ok().filter(|key| key.expr == Expr::Identifier(Ident::new("all")))
}

/// Puts a union or the like under a `SELECT *`. On any other body, DataFusion silently ignores `ALL`.
fn make_one_select(body: &mut SetExpr) {
    if !matches!(body, SetExpr::Select(_))
        && let Ok(mut outer) = Parser::new(&GenericDialect)
            .try_with_sql("SELECT * FROM (SELECT 1) AS unordered")
            .and_then(|mut parser| parser.parse_select())
        && let [TableWithJoins { relation: TableFactor::Derived { subquery, .. }, .. }] = &mut outer.from[..]
    {
        std::mem::swap(body, &mut subquery.body);
        *body = SetExpr::Select(Box::new(outer));
    }
}

/// DataFusion's own `ALL` takes plain columns only.
fn expand_all(order: &mut OrderByKind, items: &[SelectItem]) {
    if let Some(all) = key_all(order) {
        *order = if expressions(items).count() == items.len() {
            let key = |position| OrderByExpr { expr: number(position), ..all.clone() };
            OrderByKind::Expressions((1..=items.len()).map(key).collect())
        } else {
            OrderByKind::All(all.options)
        };
    }
}

fn use_position(key: &mut Expr, items: &[SelectItem]) {
    // A bare name may be another item's alias, and a number is a position already.
    if !matches!(key, Expr::Identifier(_) | Expr::Value(_))
        && let Some(index) = expressions(items).position(|expr| expr == key)
    {
        *key = number(index + 1);
    }
}

/// Above an aggregate, DataFusion finds a window or a cast by its position only if it has a name.
fn name_item(key: &Expr, items: &mut [SelectItem]) {
    let known = expressions(items).count();
    if let Expr::Value(value) = key
        && let Value::Number(number, _) = &value.value
        && let Some(index) = number.parse::<usize>().ok().and_then(|number| number.checked_sub(1))
        && let Some(SelectItem::UnnamedExpr(expr)) = items[..known].get(index)
        && !is_column(expr)
    {
        items[index] = SelectItem::ExprWithAlias { expr: expr.clone(), alias: Ident::new(expr.to_string()) };
    }
}

fn is_column(expr: &Expr) -> bool {
    match expr {
        Expr::Nested(inner) => is_column(inner),
        other => matches!(other, Expr::Identifier(_) | Expr::CompoundIdentifier(_)),
    }
}

fn fetch_as_limit(query: &mut Query) {
    let offset = match &query.limit_clause {
        None => None,
        Some(LimitClause::LimitOffset { limit: None, offset, limit_by }) if limit_by.is_empty() => {
            offset.clone()
        }
        Some(_) => return,
    };
    if let Some(fetch) = query.fetch.take_if(|fetch| !fetch.with_ties && !fetch.percent) {
        let limit = Some(fetch.quantity.unwrap_or_else(|| number(1)));
        query.limit_clause = Some(LimitClause::LimitOffset { limit, offset, limit_by: Vec::new() });
    }
}
