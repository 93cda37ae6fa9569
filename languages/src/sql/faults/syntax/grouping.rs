//! Respells each `GROUP BY` that DataFusion would refuse or misread.
//!
//! `ROLLUP((a, b), c)` becomes `GROUPING SETS ((a, b, c), (a, b), ())`. `GROUP BY a, b WITH ROLLUP`, whose last words
//! DataFusion drops, becomes `ROLLUP(a, b)`, and `GROUP BY ()` makes one group of all rows.

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, GroupByExpr, GroupByWithModifier, Select, SelectItem,
};
use graphcube_error::Result;
use graphcube_planner::refuse;
use itertools::Itertools;

use crate::sql::tree::{Copies, arguments, as_index, binary, call, name_of, number, take, value_of};

/// `CUBE` of more would pass DataFusion's limit of 4,096 sets.
const MOST_IN_CUBE: usize = 12;

type Sets = Vec<Vec<Expr>>;

pub(super) fn respell(select: &mut Select, copies: &mut Copies) -> Result<()> {
    let keys = match &mut select.group_by {
        GroupByExpr::All(modifiers) if modifiers.is_empty() => return Ok(()),
        GroupByExpr::All(_) => {
            refuse!("GROUP BY ALL with ROLLUP or the like is not supported; list the keys")
        }
        GroupByExpr::Expressions(keys, modifiers) => {
            apply_modifiers(keys, std::mem::take(modifiers))?;
            keys
        }
    };
    if keys.is_empty() {
        return Ok(());
    }
    *keys = std::mem::take(keys).into_iter().flat_map(fields).collect();
    // DataFusion adds to a plain key the columns that it determines, which would put those into every set.
    if keys.iter().any(is_sets) {
        for key in keys.iter_mut().filter(|key| !is_sets(key)) {
            *key = Expr::GroupingSets(vec![vec![take(key)]]);
        }
    }
    keys.iter_mut().try_for_each(|key| list_sets(key, &select.projection, copies))?;
    keys.retain(|key| *key != Expr::GroupingSets(vec![Vec::new()]));
    if keys.is_empty() {
        // It takes an aggregate to make DataFusion group by nothing.
        let always = binary(call("count", []), BinaryOperator::GtEq, number(0));
        select.having =
            Some(select.having.take().into_iter().fold(always, |a, b| binary(a, BinaryOperator::And, b)));
    }
    Ok(())
}

fn is_sets(key: &Expr) -> bool {
    matches!(key, Expr::Rollup(_) | Expr::Cube(_) | Expr::GroupingSets(_))
}

fn apply_modifiers(keys: &mut Vec<Expr>, modifiers: Vec<GroupByWithModifier>) -> Result<()> {
    for modifier in modifiers {
        let units = std::mem::take(keys).into_iter().map(fields).collect();
        keys.push(match modifier {
            GroupByWithModifier::Rollup => Expr::Rollup(units),
            GroupByWithModifier::Cube => Expr::Cube(units),
            GroupByWithModifier::Totals => refuse!("WITH TOTALS is not supported; use ROLLUP"),
            GroupByWithModifier::GroupingSets(_) => {
                refuse!("GROUPING SETS after a list of keys is not supported; drop the list, or add a comma")
            }
        });
    }
    Ok(())
}

/// The keys in `(a, b)`, or `key` alone.
fn fields(key: Expr) -> Vec<Expr> {
    match key {
        Expr::Tuple(keys) => keys.into_iter().flat_map(fields).collect(),
        key => vec![key],
    }
}

/// Leaves only plain keys in a `ROLLUP` or `CUBE`, and only lists of them in `GROUPING SETS`.
fn list_sets(key: &mut Expr, items: &[SelectItem], copies: &mut Copies) -> Result<()> {
    let (Expr::Rollup(units) | Expr::Cube(units) | Expr::GroupingSets(units)) = key else { return Ok(()) };
    for part in units.iter_mut().flatten() {
        if let Some(index) = as_index(part) {
            let Some(item) = items.iter().map_while(value_of).nth(index) else {
                refuse!("GROUP BY {part} names no item of the SELECT list; write the key itself");
            };
            *part = copies.of(item)?;
        }
    }
    let is_plain = units.iter().all(|unit| unit.len() == 1);
    *key = Expr::GroupingSets(match key {
        Expr::Rollup(units) if !is_plain => rollup(units, copies)?,
        Expr::Cube(units) if !is_plain => cube(units, copies)?,
        Expr::GroupingSets(sets) => {
            std::mem::take(sets).into_iter().map(|set| nested_sets(set, copies)).flatten_ok().try_collect()?
        }
        _ => return Ok(()),
    });
    Ok(())
}

/// Inside `GROUPING SETS`, sqlparser takes a `ROLLUP` or `CUBE` for a call.
fn nested_sets(mut set: Vec<Expr>, copies: &mut Copies) -> Result<Sets> {
    if let [Expr::Function(function)] = &mut set[..]
        && let name @ ("rollup" | "cube") = name_of(function).as_str()
        && let Some(units) = arguments(function)
    {
        let units = units.into_iter().map(|unit| fields(take(unit))).collect_vec();
        return if name == "rollup" { rollup(&units, copies) } else { cube(&units, copies) };
    }
    Ok(vec![set])
}

fn rollup(units: &[Vec<Expr>], copies: &mut Copies) -> Result<Sets> {
    (0..=units.len()).rev().map(|length| set_of(&units[..length], copies)).collect()
}

fn cube(units: &[Vec<Expr>], copies: &mut Copies) -> Result<Sets> {
    if units.len() > MOST_IN_CUBE {
        refuse!(
            "a CUBE of more than {MOST_IN_CUBE} keys is not supported; list the GROUPING SETS that you need"
        );
    }
    units.iter().powerset().map(|chosen| set_of(chosen, copies)).collect()
}

fn set_of<'a>(units: impl IntoIterator<Item = &'a Vec<Expr>>, copies: &mut Copies) -> Result<Vec<Expr>> {
    units.into_iter().flatten().unique().map(|key| copies.of(key)).collect()
}
