//! Respells each `ORDER BY` and `FETCH FIRST` that is good SQL but that DataFusion would refuse or misread.
//!
//! `SELECT DISTINCT upper(city) … ORDER BY upper(city)` becomes `ORDER BY 1`, and `ORDER BY ALL` lists every
//! position. Columns after a `*` have no known position, and are left alone.

use datafusion::sql::sqlparser::ast::{
    Distinct, Expr, Ident, LimitClause, OrderByExpr, OrderByKind, Query, Select, SelectItem, SetExpr,
};
use itertools::Itertools;

use super::scope::Scope;
use crate::sql::tree::{self, as_column, as_index, name_of, number, quoted, take, value_of};

pub(super) fn respell_keys(select: &mut Select, order: &mut [OrderByExpr], scope: &Scope) {
    for key in order.iter_mut() {
        use_function_name(&mut key.expr, select, scope);
        if select.distinct == Some(Distinct::Distinct) {
            use_position(&mut key.expr, &select.projection);
        }
        // Above an aggregate, DataFusion finds a window or a cast by its position only if it has a name.
        let known = expressions(&select.projection).count();
        as_index(&key.expr)
            .and_then(|index| select.projection[..known].get_mut(index))
            .into_iter()
            .for_each(name);
    }
    // A cast has the name of what it casts, and a key that computes the same would find the cast in its place.
    for item in &mut select.projection {
        let Some(inner) = value_of(item).and_then(inside_cast) else { continue };
        let last = |expr| as_column(expr).and_then(<[Ident]>::last).map(|name| &name.value);
        let may_be_it = |key: &Expr| as_index(key).is_none() && as_column(key).is_none();
        if order
            .iter()
            .any(|key| may_be_it(&key.expr) || last(inner).is_some_and(|name| last(&key.expr) == Some(name)))
        {
            name(item);
        }
    }
}

/// Those before the first `*`.
fn expressions(items: &[SelectItem]) -> impl Iterator<Item = &Expr> {
    items.iter().map_while(value_of)
}

fn inside_cast(expr: &Expr) -> Option<&Expr> {
    match expr {
        Expr::Nested(inner) => inside_cast(inner),
        Expr::Cast { expr, .. } => Some(inside_cast(expr).unwrap_or(expr)),
        _ => None,
    }
}

/// PostgreSQL names a call after its function, so `ORDER BY count` finds `count(*)` unless there is such a column.
fn use_function_name(key: &mut Expr, select: &Select, scope: &Scope) {
    let Expr::Identifier(name) = &*key else { return };
    let is_it = |item: &SelectItem| match item {
        SelectItem::UnnamedExpr(expr) => {
            matches!(inside_cast(expr).unwrap_or(expr), Expr::Function(call) if name_of(call) == name.value)
        }
        SelectItem::ExprWithAlias { alias, .. } => alias.value == name.value,
        _ => false,
    };
    if let Ok(index) = select.projection.iter().positions(is_it).exactly_one()
        && index < expressions(&select.projection).count()
        && matches!(select.projection[index], SelectItem::UnnamedExpr(_))
        && let Some(columns) = scope.columns(&select.from, tree::star())
        && columns.iter().all(|column| column.name != name.value)
    {
        *key = number(index + 1);
    }
}

fn name(item: &mut SelectItem) {
    if let SelectItem::UnnamedExpr(expr) = item
        && as_column(expr).is_none()
    {
        *item = SelectItem::ExprWithAlias { alias: quoted(expr.to_string()), expr: take(expr) };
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

/// DataFusion's parser takes `ALL` for a column. Its own `ALL` takes plain columns only, and ignores a union.
pub(super) fn expand_all(query: &mut Query) {
    let Some(order) = &mut query.order_by else { return };
    let OrderByKind::Expressions(keys) = &order.kind else { return };
    let is_all = |key: &&OrderByExpr| key.expr == Expr::Identifier(Ident::new("all"));
    let Some(all) = keys.iter().exactly_one().ok().filter(is_all) else { return };
    order.kind = match &mut *query.body {
        SetExpr::Select(select) if expressions(&select.projection).count() == select.projection.len() => {
            let key = |position| OrderByExpr { expr: number(position), ..all.clone() };
            OrderByKind::Expressions((1..=select.projection.len()).map(key).collect())
        }
        SetExpr::Select(_) => OrderByKind::All(all.options),
        other => {
            let rows = tree::derived(tree::take_body(other), Ident::new("unordered"));
            *other = tree::select(vec![tree::star()], tree::only(rows));
            OrderByKind::All(all.options)
        }
    };
}

pub(super) fn fetch_as_limit(query: &mut Query) {
    let offset = match &query.limit_clause {
        None => None,
        Some(LimitClause::LimitOffset { limit: None, offset, limit_by }) if limit_by.is_empty() => {
            offset.clone()
        }
        Some(_) => return,
    };
    if let Some(fetch) = query.fetch.take() {
        let limit = Some(fetch.quantity.unwrap_or_else(|| number(1)));
        query.limit_clause = Some(LimitClause::LimitOffset { limit, offset, limit_by: Vec::new() });
    }
}
