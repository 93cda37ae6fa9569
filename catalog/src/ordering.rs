//! Respells each `ORDER BY` that is good SQL but that DataFusion would refuse.
//!
//! `SELECT DISTINCT upper(city) … ORDER BY upper(city)` becomes `ORDER BY 1`, and `ORDER BY ALL` lists every
//! position. Columns after a `*` have no known position, and are left alone.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Distinct, Expr, Ident, OrderBy, OrderByExpr, OrderByKind, Query, SelectItem, SetExpr, Statement, Value,
    VisitMut, VisitorMut, visit_expressions,
};

use crate::naming::first_select;

pub(crate) fn respell_orders(statement: &mut Statement) {
    let _ = statement.visit(&mut Respelling);
}

struct Respelling;

impl VisitorMut for Respelling {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        let is_one_select = matches!(*query.body, SetExpr::Select(_));
        if let Some(OrderBy { kind: OrderByKind::Expressions(keys), .. }) = &mut query.order_by
            && let Some(select) = first_select(&mut query.body)
        {
            expand_all(keys, &select.projection);
            for key in keys.iter_mut().filter(|_| is_one_select) {
                if select.distinct == Some(Distinct::Distinct) {
                    use_position(&mut key.expr, &select.projection);
                }
                name_window(&key.expr, &mut select.projection);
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

fn position(index: usize) -> Expr {
    Expr::value(Value::Number((index + 1).to_string(), false))
}

fn expand_all(keys: &mut Vec<OrderByExpr>, items: &[SelectItem]) {
    if let [all] = keys.as_slice()
        && all.expr == Expr::Identifier(Ident::new("all"))
        && expressions(items).count() == items.len()
    {
        *keys = (0..items.len()).map(|index| OrderByExpr { expr: position(index), ..all.clone() }).collect();
    }
}

fn use_position(key: &mut Expr, items: &[SelectItem]) {
    // A bare name may be another item's alias, and a number is a position already.
    if !matches!(key, Expr::Identifier(_) | Expr::Value(_))
        && let Some(index) = expressions(items).position(|expr| expr == key)
    {
        *key = position(index);
    }
}

/// DataFusion finds a window over aggregates by its position only if it has a name.
fn name_window(key: &Expr, items: &mut [SelectItem]) {
    let has_window = |expr: &Expr| {
        let found = visit_expressions(expr, |part| match part {
            Expr::Function(call) if call.over.is_some() => ControlFlow::Break(()),
            _ => ControlFlow::Continue(()),
        });
        found.is_break()
    };
    let known = expressions(items).count();
    if let Expr::Value(value) = key
        && let Value::Number(number, _) = &value.value
        && let Some(index) = number.parse::<usize>().ok().and_then(|number| number.checked_sub(1))
        && let Some(SelectItem::UnnamedExpr(expr)) = items[..known].get(index)
        && has_window(expr)
    {
        items[index] = SelectItem::ExprWithAlias { expr: expr.clone(), alias: Ident::new(expr.to_string()) };
    }
}
