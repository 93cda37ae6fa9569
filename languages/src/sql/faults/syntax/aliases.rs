//! Decides whether a name means an alias of the `SELECT` list or a column of the tables.
//!
//! DataFusion knows no alias in the list itself or in `WHERE`. In `HAVING` and `ORDER BY` it always prefers the alias,
//! so that `SELECT sum(minutes) AS minutes … ORDER BY sum(minutes)` sums a sum. Here the column wins wherever it may
//! stand, but for a whole key of `ORDER BY`.

use std::collections::{HashMap, HashSet};

use datafusion::logical_expr::Volatility;
use datafusion::logical_expr::planner::ContextProvider;
use datafusion::sql::sqlparser::ast::{Distinct, Expr, GroupByExpr, Ident, OrderByExpr, Select, SelectItem};
use graphcube_error::Result;
use graphcube_planner::refuse;
use itertools::{Itertools, chain};

use super::clashes::expand_stars;
use super::scope::Scope;
use crate::sql::tree::{
    self, Copies, Step, as_column, as_index, name_of, quoted, value_of, value_of_mut, walk,
};

/// The expressions in which aggregates and windows may stand.
pub(super) fn after_grouping<'a>(select: &'a mut Select, order: &'a mut [OrderByExpr]) -> Vec<&'a mut Expr> {
    let items = select.projection.iter_mut().filter_map(value_of_mut);
    chain!(items, &mut select.having, &mut select.qualify, sort_keys(&mut select.distinct, order)).collect()
}

fn sort_keys<'a>(distinct: &'a mut Option<Distinct>, order: &'a mut [OrderByExpr]) -> Vec<&'a mut Expr> {
    let on = if let Some(Distinct::On(keys)) = distinct { keys.as_mut_slice() } else { &mut [] };
    chain(on, order.iter_mut().map(|key| &mut key.expr)).collect()
}

fn column_name(expr: &Expr) -> Option<&String> {
    Some(&as_column(expr)?.last()?.value)
}

/// The alias of an item and its value, unless it only repeats the name of its column.
fn new_name(item: &SelectItem) -> Option<(&String, &Expr)> {
    let SelectItem::ExprWithAlias { expr, alias } = item else { return None };
    (column_name(expr) != Some(&alias.value)).then_some((&alias.value, expr))
}

fn input_names(select: &Select, scope: &Scope) -> Option<HashSet<String>> {
    Some(scope.columns(&select.from, tree::star())?.into_iter().map(|column| column.name).collect())
}

fn any_part(expr: &mut Expr, test: &dyn Fn(&Expr) -> bool) -> Result<bool> {
    let mut found = false;
    walk(expr, &mut |part| {
        found |= test(part);
        Ok(Step::Into)
    })?;
    Ok(found)
}

/// `SELECT age + 1 AS a, a * 2 … WHERE a > 30` gets `(age + 1)` for each later `a`, if the tables have no such column.
pub(super) fn write_out_aliases(select: &mut Select, scope: &Scope, copies: &mut Copies) -> Result<()> {
    // In a subquery, an unknown name may be a column of the query around it.
    if scope.enclosing > 0 {
        return Ok(());
    }
    let (from, mut inputs) = (&select.from, None);
    let mut aliases: HashMap<String, Expr> = HashMap::new();
    let is_volatile = |expr: &Expr| {
        let Expr::Function(call) = expr else { return false };
        let function = scope.context.get_function_meta(&name_of(call));
        function.is_some_and(|function| function.signature().volatility == Volatility::Volatile)
    };
    let mut write_out = |expr: &mut Expr, aliases: &HashMap<String, Expr>| {
        walk(expr, &mut |expr| {
            let Expr::Identifier(name) = expr else { return Ok(Step::Into) };
            if let Some(value) = aliases.get(&name.value)
                && let Some(inputs) = inputs.get_or_insert_with(|| scope.columns(from, tree::star()))
                && inputs.iter().all(|column| column.name != name.value)
            {
                let mut value = copies.of(value)?;
                if any_part(&mut value, &is_volatile)? {
                    refuse!(
                        "using `{name}` again is not supported, since it is random; select it in a subquery"
                    );
                }
                *expr = Expr::Nested(Box::new(value));
            }
            Ok(Step::Over)
        })
    };
    for item in &mut select.projection {
        let written = if let SelectItem::UnnamedExpr(Expr::Identifier(name)) = item {
            Some(name.clone())
        } else {
            None
        };
        value_of_mut(item).into_iter().try_for_each(|expr| write_out(expr, &aliases))?;
        if let Some((name, value)) = new_name(item) {
            aliases.entry(name.clone()).or_insert_with(|| value.clone());
        }
        if let (Some(alias), SelectItem::UnnamedExpr(expr @ Expr::Nested(_))) = (written, &*item) {
            *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias };
        }
    }
    select.selection.iter_mut().try_for_each(|filter| write_out(filter, &aliases))
}

/// Renames each alias that hides a column which a later clause may mean, and gives the list that restores the names.
pub(super) fn hide_shadowing_aliases(
    select: &mut Select,
    order: &mut [OrderByExpr],
    scope: &Scope,
) -> Result<Option<Vec<SelectItem>>> {
    let mut shadows = mentioned_aliases(select, order)?;
    if shadows.is_empty() {
        return Ok(None);
    }
    let Some(inputs) = input_names(select, scope) else { return Ok(None) };
    shadows.retain(|name| inputs.contains(name));
    if shadows.is_empty() || !expand_stars(select, scope) {
        return Ok(None);
    }
    let hidden = |name: &Ident| quoted(format!("AS {}", name.value));
    let keys = merging_keys(select, order, &inputs, scope)?;
    let prefer_alias = |expr: &mut Expr, keys: &[Expr]| {
        walk(expr, &mut |expr| {
            let is_key = keys
                .iter()
                .any(|key| key == expr || column_name(key).is_some_and(|key| Some(key) == column_name(expr)));
            if is_key || scope.is_aggregate(expr) {
                return Ok(Step::Over);
            }
            match expr {
                // The arguments of a window over plain rows are columns.
                Expr::Function(call) if call.over.is_some() && keys.is_empty() => return Ok(Step::Over),
                Expr::Identifier(name) if shadows.contains(&name.value) => *name = hidden(name),
                _ => {}
            }
            Ok(Step::Into)
        })
    };
    for test in chain(&mut select.having, &mut select.qualify) {
        prefer_alias(test, keys.as_deref().unwrap_or_default())?;
    }
    for key in sort_keys(&mut select.distinct, order) {
        match (&mut *key, &keys) {
            (Expr::Identifier(name), _) if shadows.contains(&name.value) => *name = hidden(name),
            (_, Some(keys)) => prefer_alias(key, keys)?,
            (_, None) => {}
        }
    }
    let restore = |item: &mut SelectItem| {
        if let SelectItem::UnnamedExpr(expr) = item
            && as_column(expr).is_none()
        {
            *item = SelectItem::ExprWithAlias { alias: quoted(expr.to_string()), expr: tree::take(expr) };
        }
        let is_shadow = new_name(item).is_some_and(|(name, _)| shadows.contains(name));
        let SelectItem::ExprWithAlias { alias, .. } = item else { return item.clone() };
        let name = alias.clone();
        if is_shadow {
            *alias = hidden(alias);
        }
        SelectItem::ExprWithAlias { expr: Expr::Identifier(alias.clone()), alias: name }
    };
    Ok(Some(select.projection.iter_mut().map(restore).collect()))
}

/// The aliases whose names are in `HAVING`, in `QUALIFY`, or in a key to sort by that is more than the name.
fn mentioned_aliases(select: &mut Select, order: &mut [OrderByExpr]) -> Result<HashSet<String>> {
    let aliases: HashSet<_> = select.projection.iter().filter_map(new_name).map(|(name, _)| name).collect();
    let keys =
        sort_keys(&mut select.distinct, order).into_iter().filter(|key| !matches!(key, Expr::Identifier(_)));
    let mut mentioned = HashSet::new();
    for expr in chain!(&mut select.having, &mut select.qualify, keys) {
        walk(expr, &mut |expr| {
            mentioned.extend(column_name(expr).filter(|name| aliases.contains(name)).cloned());
            Ok(Step::Into)
        })?;
    }
    Ok(mentioned)
}

/// What `GROUP BY` or `DISTINCT` merges rows by, which is all of the tables that later clauses see outside of
/// aggregates. `None` if no rows are merged.
fn merging_keys(
    select: &mut Select,
    order: &mut [OrderByExpr],
    inputs: &HashSet<String>,
    scope: &Scope,
) -> Result<Option<Vec<Expr>>> {
    let aggregates = |expr: &mut Expr| any_part(expr, &|part| scope.is_aggregate(part));
    let mut plain_items = Vec::new();
    for value in select.projection.iter_mut().filter_map(value_of_mut) {
        if !aggregates(value)? {
            plain_items.push(value.clone());
        }
    }
    let any_aggregate = after_grouping(select, order)
        .into_iter()
        .map(aggregates)
        .process_results(|mut all| all.contains(&true))?;
    let resolved = |key: &Expr| {
        let by_position = as_index(key).and_then(|index| value_of(select.projection.get(index)?));
        let is_it = |(name, _): &(&String, &Expr)| Some(*name) == column_name(key) && !inputs.contains(*name);
        let by_alias = || Some(select.projection.iter().filter_map(new_name).find(is_it)?.1);
        by_position.or_else(by_alias).unwrap_or(key).clone()
    };
    let parts = |key: &Expr| match key {
        Expr::Rollup(sets) | Expr::Cube(sets) | Expr::GroupingSets(sets) => sets.concat(),
        key => vec![key.clone()],
    };
    Ok(match &select.group_by {
        GroupByExpr::All(_) => Some(plain_items),
        GroupByExpr::Expressions(keys, _) if any_aggregate || !keys.is_empty() => {
            Some(keys.iter().flat_map(parts).map(|key| resolved(&key)).collect())
        }
        GroupByExpr::Expressions(..) => (select.distinct == Some(Distinct::Distinct)).then_some(plain_items),
    })
}
