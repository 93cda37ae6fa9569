//! Respells joins with `USING` or `NATURAL` as joins with `ON`.
//!
//! The key of such a join is one column: that of the left side, that of the right for a `RIGHT JOIN`, and whichever
//! is not NULL for a `FULL JOIN`. DataFusion takes the left one for the key's name, and for `*` the one whose table
//! comes first in the alphabet (<https://github.com/apache/datafusion/issues/22881>). So
//! `SELECT * FROM a FULL JOIN b USING (k)` becomes `SELECT coalesce(a.k, b.k) AS k, a.x, b.y FROM a FULL JOIN b ON
//! a.k = b.k`.

use datafusion::common::Column;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Distinct, ExcludeSelectItem, Expr, GroupByExpr, JoinConstraint, JoinOperator,
    ObjectNamePart, OrderByExpr, Select, SelectItem, SetExpr, TableFactor, TableWithJoins, Value,
    WildcardAdditionalOptions,
};
use graphcube_error::{Error, Result};
use graphcube_planner::{names, refuse};
use itertools::{Itertools, chain};

use super::scope::Scope;
use crate::sql::tree::{self, Step, binary, call, quoted, walk};

pub(super) fn spell_out(select: &mut Select, order: &mut [OrderByExpr], scope: &Scope) -> Result<()> {
    let (mut tables, mut kinds) = (Vec::new(), Vec::new());
    select.from.iter_mut().try_for_each(|from| survey(from, &mut tables, &mut kinds))?;
    if kinds.is_empty() {
        return Ok(());
    }
    let columns = tables.into_iter().map(|table| scope.try_columns(&tree::only(table.clone()), tree::star()));
    match columns.collect() {
        Ok(known) => respell(select, order, known, scope),
        // A table that uses the columns of others cannot be planned alone. Inner joins do without our help.
        Err(_) if kinds.iter().all(|kind| *kind == Kind::Inner) => Ok(()),
        Err(error) => Err(error),
    }
}

/// Lists the tables of a `FROM`, and the kinds of its joins by name.
fn survey<'a>(
    from: &'a mut TableWithJoins,
    tables: &mut Vec<&'a TableFactor>,
    kinds: &mut Vec<Kind>,
) -> Result<()> {
    let mut relations = vec![&mut from.relation];
    for join in &mut from.joins {
        if let Some((kind, JoinConstraint::Using(_) | JoinConstraint::Natural)) =
            parts(&mut join.join_operator)
        {
            kinds.push(kind);
        }
        relations.push(&mut join.relation);
    }
    for relation in relations {
        if let TableFactor::NestedJoin { table_with_joins, alias: Some(_) } = relation {
            let mut hidden = Vec::new();
            survey(table_with_joins, &mut Vec::new(), &mut hidden)?;
            if hidden.iter().any(|kind| matches!(kind, Kind::Right | Kind::Full)) {
                refuse!(
                    "an alias for a RIGHT or FULL JOIN with USING or NATURAL is not supported; use a subquery"
                );
            }
        }
        match relation {
            TableFactor::NestedJoin { table_with_joins, alias: None } => {
                survey(table_with_joins, tables, kinds)?
            }
            table => tables.push(table),
        }
    }
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Inner,
    Left,
    Right,
    Full,
    /// Semi-joins and anti-joins show the columns of one side.
    OnlyLeft,
    OnlyRight,
}

fn parts(operator: &mut JoinOperator) -> Option<(Kind, &mut JoinConstraint)> {
    use JoinOperator::*;
    Some(match operator {
        Join(on) | Inner(on) | CrossJoin(on) => (Kind::Inner, on),
        Left(on) | LeftOuter(on) => (Kind::Left, on),
        Right(on) | RightOuter(on) => (Kind::Right, on),
        FullOuter(on) => (Kind::Full, on),
        LeftSemi(on) | LeftAnti(on) => (Kind::OnlyLeft, on),
        RightSemi(on) | RightAnti(on) => (Kind::OnlyRight, on),
        // DataFusion refuses the others.
        _ => return None,
    })
}

/// A column of a `FROM`, as `*` lists it.
#[derive(Clone)]
struct Visible {
    name: String,
    value: Expr,
    is_key: bool,
}

fn table_columns(
    table: &mut TableFactor,
    known: &mut std::vec::IntoIter<Vec<Column>>,
    scope: &Scope,
) -> Result<Vec<Visible>> {
    if let TableFactor::NestedJoin { table_with_joins, alias: None } = table {
        return joined_columns(table_with_joins, known, scope);
    }
    let visible = |Column { relation, name, .. }| {
        let value = match relation {
            Some(table) => {
                Expr::CompoundIdentifier(table.to_vec().iter().chain([&name]).map(quoted).collect())
            }
            None => Expr::Identifier(quoted(&name)),
        };
        Visible { name, value, is_key: false }
    };
    Ok(known
        .next()
        .ok_or_else(|| Error::internal("a table of a join was not planned"))?
        .into_iter()
        .map(visible)
        .collect())
}

/// Respells the joins of `from`, and gives its columns.
fn joined_columns(
    from: &mut TableWithJoins,
    known: &mut std::vec::IntoIter<Vec<Column>>,
    scope: &Scope,
) -> Result<Vec<Visible>> {
    let mut left = table_columns(&mut from.relation, known, scope)?;
    for join in &mut from.joins {
        let mut right = table_columns(&mut join.relation, known, scope)?;
        let Some((kind, constraint)) = parts(&mut join.join_operator) else { continue };
        let keys = match constraint {
            JoinConstraint::Using(keys) => {
                keys.iter().map(|key| key.0.iter().map(part_name).join(".")).collect()
            }
            JoinConstraint::Natural => {
                let shared = |name: &String| right.iter().any(|column| column.name == *name);
                left.iter().map(|column| column.name.clone()).filter(shared).collect()
            }
            JoinConstraint::On(condition) => {
                resolve_keys(condition, &[&left[..], &right].concat(), scope)?;
                Vec::new()
            }
            JoinConstraint::None => Vec::new(),
        };
        let (whole_right, mut equalities) = (right.clone(), Vec::new());
        for key in &keys {
            let (at, other) = (position(&left, key)?, right.remove(position(&right, key)?).value);
            let own = left[at].value.clone();
            equalities.push(binary(own.clone(), BinaryOperator::Eq, other.clone()));
            left[at].is_key = true;
            left[at].value = match kind {
                Kind::Inner | Kind::Left | Kind::OnlyLeft => own,
                Kind::Right | Kind::OnlyRight => other,
                Kind::Full => call("coalesce", [own, other]),
            };
        }
        if let JoinConstraint::Using(_) | JoinConstraint::Natural = constraint {
            let all = equalities.into_iter().reduce(|all, next| binary(all, BinaryOperator::And, next));
            *constraint = JoinConstraint::On(all.unwrap_or_else(|| Expr::value(Value::Boolean(true))));
        }
        match kind {
            Kind::OnlyLeft => {}
            Kind::OnlyRight => left = whole_right,
            Kind::Inner | Kind::Left | Kind::Right | Kind::Full => left.extend(right),
        }
    }
    Ok(left)
}

fn part_name(part: &ObjectNamePart) -> String {
    part.as_ident().map_or_else(|| part.to_string(), |ident| ident.value.clone())
}

fn position(side: &[Visible], key: &str) -> Result<usize> {
    match side.iter().positions(|column| column.name == key).collect_vec()[..] {
        [position] => Ok(position),
        [] => refuse!(
            "unknown column `{key}`; {}",
            names::hint(key, &side.iter().map(|column| &column.name).collect_vec())
        ),
        _ => refuse!("one side of a join has several columns `{key}`; say with ON which is meant"),
    }
}

/// The key that `expr` names, if it is a bare name that can mean nothing else.
fn key<'a>(expr: &Expr, columns: &'a [Visible]) -> Option<&'a Visible> {
    let Expr::Identifier(name) = expr else { return None };
    columns
        .iter()
        .filter(|column| column.name == name.value)
        .exactly_one()
        .ok()
        .filter(|column| column.is_key)
}

/// Puts its value in place of each key's name, also in a subquery whose own tables have no such column.
fn resolve_keys(expr: &mut Expr, columns: &[Visible], scope: &Scope) -> Result<()> {
    walk(expr, &mut |expr| {
        if let Expr::Subquery(subquery) | Expr::InSubquery { subquery, .. } | Expr::Exists { subquery, .. } =
            expr
            && subquery.with.is_none()
            && let SetExpr::Select(inner) = &mut *subquery.body
            && let Some(filter) = &mut inner.selection
            && let Some(own) = scope.columns(&inner.from, tree::star())
        {
            let is_seen = |outer: &&Visible| own.iter().all(|own| own.name != outer.name);
            resolve_keys(filter, &columns.iter().filter(is_seen).cloned().collect_vec(), scope)?;
        }
        let Some(key) = key(expr, columns) else { return Ok(Step::Into) };
        *expr = key.value.clone();
        Ok(Step::Over)
    })
}

/// `known` has the columns of each table in the `FROM`.
fn respell(
    select: &mut Select,
    order: &mut [OrderByExpr],
    known: Vec<Vec<Column>>,
    scope: &Scope,
) -> Result<()> {
    let (mut from, mut known, mut columns) =
        (std::mem::take(&mut select.from), known.into_iter(), Vec::new());
    for tables in &mut from {
        columns.extend(joined_columns(tables, &mut known, scope)?);
    }
    let mut items = Vec::new();
    for item in std::mem::take(&mut select.projection) {
        match item {
            SelectItem::Wildcard(options) => items.extend(star(&options, &columns)?),
            SelectItem::UnnamedExpr(expr) => {
                items.push(key(&expr, &columns).map_or(SelectItem::UnnamedExpr(expr), shown))
            }
            other => items.push(other),
        }
    }
    let aliases = items.iter().filter_map(alias_of).collect_vec();
    (select.projection, select.from) = (items, from);
    // In `ORDER BY`, a bare name is first that of a result's column.
    let names_item = |expr: &Expr| matches!(expr, Expr::Identifier(name) if aliases.contains(&name.value));
    let sort_keys = order.iter_mut().map(|key| &mut key.expr).filter(|key| !names_item(key));
    let groups = match &mut select.group_by {
        GroupByExpr::Expressions(keys, _) => keys.as_mut_slice(),
        GroupByExpr::All(_) => &mut [],
    };
    let on = if let Some(Distinct::On(keys)) = &mut select.distinct { keys.as_mut_slice() } else { &mut [] };
    let items = select.projection.iter_mut().filter_map(tree::value_of_mut);
    chain!(items, on, &mut select.selection, groups, &mut select.having, &mut select.qualify, sort_keys)
        .try_for_each(|expr| resolve_keys(expr, &columns, scope))
}

fn alias_of(item: &SelectItem) -> Option<String> {
    if let SelectItem::ExprWithAlias { alias, .. } = item { Some(alias.value.clone()) } else { None }
}

fn shown(column: &Visible) -> SelectItem {
    match column.is_key {
        true => SelectItem::ExprWithAlias { expr: column.value.clone(), alias: quoted(&column.name) },
        false => SelectItem::UnnamedExpr(column.value.clone()),
    }
}

/// The items that a `*` stands for.
fn star(options: &WildcardAdditionalOptions, columns: &[Visible]) -> Result<Vec<SelectItem>> {
    if options.opt_ilike.is_some() || options.opt_rename.is_some() || options.opt_alias.is_some() {
        refuse!(
            "ILIKE, RENAME and AS are not supported after the `*` of a join with USING or NATURAL; list the columns"
        );
    }
    let excluded = match &options.opt_exclude {
        Some(ExcludeSelectItem::Single(name)) => std::slice::from_ref(name),
        Some(ExcludeSelectItem::Multiple(names)) => names,
        None => &[],
    };
    let excepted = options
        .opt_except
        .iter()
        .flat_map(|list| list.additional_elements.iter().chain([&list.first_element]));
    let dropped = excluded
        .iter()
        .map(|name| name.0.iter().map(part_name).join("."))
        .chain(excepted.map(|name| name.value.clone()));
    let mut columns = columns.to_vec();
    for name in dropped {
        columns.remove(position(&columns, &name)?);
    }
    let mut items = columns.iter().map(shown).collect_vec();
    for new in options.opt_replace.iter().flat_map(|list| &list.items) {
        items[position(&columns, &new.column_name.value)?] =
            SelectItem::ExprWithAlias { expr: new.expr.clone(), alias: new.column_name.clone() };
    }
    Ok(items)
}
