//! Keeps apart the columns to which DataFusion would give one name.
//!
//! It refuses `SELECT id, id` (<https://github.com/apache/datafusion/issues/6543>). It also names a value without its
//! casts and brackets, so that `sum(x)` clashes with `sum(CAST(x AS DOUBLE))`
//! (<https://github.com/apache/datafusion/issues/4478>). Its names show through a `*`, so they are replaced by full
//! ones only in a statement that has such a clash.

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Column, DFSchema, SchemaError};
use datafusion::error::DataFusionError;
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Select, SelectItem, Statement, Value, VisitMut, VisitorMut,
};
use itertools::Itertools;

use super::scope::Scope;
use crate::sql::tree::{as_column, binary, quoted, take, text, value_of};

/// The table and the name that an item's column has, if it is a plain column or has an alias.
fn output(item: &SelectItem) -> Option<(Option<String>, String)> {
    match item {
        SelectItem::ExprWithAlias { alias, .. } => Some((None, alias.value.clone())),
        _ => {
            let (name, path) = as_column(value_of(item)?)?.split_last()?;
            Some((path.last().map(|table| table.value.clone()), name.value.clone()))
        }
    }
}

/// The positions of the items whose name an earlier one has. Columns of two tables may share a name.
fn repeats(items: &[SelectItem]) -> Vec<usize> {
    let mut seen: HashMap<String, Vec<Option<String>>> = HashMap::new();
    let is_repeat = |item: &SelectItem| {
        let Some((table, name)) = output(item) else { return false };
        let tables = seen.entry(name).or_default();
        let clashes = tables.iter().any(|other| table.is_none() || other.is_none() || *other == table);
        tables.push(table);
        clashes
    };
    items.iter().positions(is_repeat).collect()
}

/// `SELECT id, *` gets `id_2` for the second `id`.
pub(super) fn rename_repeats(select: &mut Select, scope: &Scope) {
    if select.projection.len() > 1 {
        let written = select.projection.clone();
        if expand_stars(select, scope) && repeats(&select.projection).is_empty() {
            select.projection = written;
        }
    }
    let mut names = Names::of(&select.projection);
    for position in repeats(&select.projection) {
        let item = &mut select.projection[position];
        if let (Some((_, name)), Some(expr)) = (output(item), value_of(item)) {
            *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias: quoted(names.unused(&name)) };
        }
    }
}

/// The names in a `SELECT` list, and the last suffix that each was given.
struct Names(HashSet<String>, HashMap<String, usize>);

impl Names {
    fn of(items: &[SelectItem]) -> Self {
        Self(items.iter().filter_map(output).map(|(_, name)| name).collect(), HashMap::new())
    }

    fn unused(&mut self, name: &str) -> String {
        let (mut candidate, suffix) = (name.to_owned(), self.1.entry(name.to_owned()).or_insert(1));
        while !self.0.insert(candidate.clone()) {
            *suffix += 1;
            candidate = format!("{name}_{suffix}");
        }
        candidate
    }
}

/// Lists the columns of each `*`, and says whether that could be done.
pub(super) fn expand_stars(select: &mut Select, scope: &Scope) -> bool {
    let listed = |item: &SelectItem| {
        let (SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options)) = item else {
            return Some(vec![item.clone()]);
        };
        let replaced = options.opt_replace.iter().flat_map(|replace| &replace.items);
        let item_of = |Column { relation, name, .. }| match (
            replaced.clone().find(|new| new.column_name.value == name),
            relation,
        ) {
            (Some(new), _) => SelectItem::ExprWithAlias { expr: new.expr.clone(), alias: quoted(name) },
            (None, None) => SelectItem::UnnamedExpr(Expr::Identifier(quoted(name))),
            (None, Some(table)) => {
                let path = table.to_vec().into_iter().chain([name]).map(quoted);
                SelectItem::UnnamedExpr(Expr::CompoundIdentifier(path.collect()))
            }
        };
        let columns = scope.columns(&select.from, item.clone()).filter(|all| !all.is_empty())?;
        Some(columns.into_iter().map(item_of).collect())
    };
    let is_modest = select.projection.iter().filter(|item| value_of(item).is_none()).count() <= MOST_STARS;
    let items = is_modest.then(|| select.projection.iter().map(listed).collect::<Option<Vec<_>>>()).flatten();
    items.map(|items| select.projection = items.concat()).is_some()
}

/// Each takes a plan of the tables.
const MOST_STARS: usize = 32;

pub(in crate::sql) fn is_clash(error: &DataFusionError) -> bool {
    use SchemaError::*;
    match error.find_root() {
        DataFusionError::SchemaError(cause, _) => {
            matches!(
                **cause,
                DuplicateQualifiedField { .. } | DuplicateUnqualifiedField { .. } | AmbiguousReference { .. }
            )
        }
        DataFusionError::Plan(message) => message.contains("require unique expression names"),
        _ => false,
    }
}

/// Whether an aggregate has the keys `t.x` and `CAST(t.x AS TEXT)`. The second is one name with a dot in it, so they
/// pass for different here, and are mistaken for each other later.
pub(in crate::sql) fn has_twins(plan: &LogicalPlan) -> bool {
    let found = plan.apply_with_subqueries(|node| {
        let is_unclear = matches!(node, LogicalPlan::Aggregate(_))
            && !node.schema().columns().iter().map(Column::flat_name).all_unique();
        Ok(if is_unclear { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    matches!(found, Ok(TreeNodeRecursion::Stop))
}

/// Names each item by its text, and marks what DataFusion's names leave out for [`FullNames`].
pub(in crate::sql) fn name_in_full(statement: &mut Statement) {
    let _ = statement.visit(&mut FullNames);
}

/// No operator of SQL can be spelled so. It has a value on its left, and on its right a name or NULL.
const NAMED: &str = "named in full";

/// Marks values in the syntax tree, and gives each marked one an alias when it is planned.
#[derive(Debug)]
pub(in crate::sql) struct FullNames;

impl VisitorMut for FullNames {
    type Break = ();

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        let mut names = Names::of(&select.projection);
        for item in &mut select.projection {
            if let SelectItem::UnnamedExpr(expr) = item
                && as_column(expr).is_none()
            {
                let alias = quoted(names.unused(&expr.to_string()));
                *item = SelectItem::ExprWithAlias { expr: take(expr), alias };
            }
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        // `= ANY` of anything but a subquery is a search in a list.
        if let Expr::AnyOp { right: rows, .. } | Expr::AllOp { right: rows, .. } = expr
            && let Expr::BinaryOp { left: marked, op: BinaryOperator::Custom(_), .. } = &mut **rows
        {
            **rows = take(marked);
        }
        let is_bracketed = |operand: &Expr| matches!(operand, Expr::Nested(_));
        let name = match &*expr {
            Expr::Cast { .. } | Expr::TypedString(_) => Expr::value(Value::Null),
            Expr::BinaryOp { left, right, .. } if is_bracketed(left) || is_bracketed(right) => {
                Expr::value(Value::Null)
            }
            Expr::Subquery(_)
            | Expr::InSubquery { .. }
            | Expr::Exists { .. }
            | Expr::AnyOp { .. }
            | Expr::AllOp { .. } => {
                // A hash, since the text holds the names of the subqueries inside, and would double at each level.
                let hasher = foldhash::fast::FixedState::default();
                text(format!("subquery {:x}", std::hash::BuildHasher::hash_one(&hasher, &*expr)))
            }
            _ => return ControlFlow::Continue(()),
        };
        *expr = binary(take(expr), BinaryOperator::Custom(NAMED.to_owned()), name);
        ControlFlow::Continue(())
    }
}

impl ExprPlanner for FullNames {
    fn plan_binary_op(
        &self,
        raw: RawBinaryExpr,
        _: &DFSchema,
    ) -> datafusion::error::Result<PlannerResult<RawBinaryExpr>> {
        if !matches!(&raw.op, BinaryOperator::Custom(op) if op == NAMED) {
            return Ok(PlannerResult::Original(raw));
        }
        let name = match raw.right.as_literal().and_then(|name| name.try_as_str().flatten()) {
            Some(name) => name.to_owned(),
            None => raw.left.clone().unalias_nested().data.to_string(),
        };
        raw.left.alias_if_changed(name).map(PlannerResult::Planned)
    }
}
