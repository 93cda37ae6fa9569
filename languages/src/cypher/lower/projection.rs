//! `WITH` and `RETURN`.
//!
//! Items without an aggregate call are the keys of those with one: `RETURN p.city, count(*)` groups by city. The
//! clause's sort keys and its `WHERE` see the items as well as what came before them, so they are computed beside
//! the items, as further columns. In a subquery, groups and limits are within each row that it started from.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::utils::find_aggregate_exprs;
use datafusion::logical_expr::{
    Aggregate, Expr, ExprSchemable, JoinType, LogicalPlan, LogicalPlanBuilder, WindowFrame, lit,
};
use graphcube_catalog::shape::column;
use graphcube_error::{Error, Result};
use itertools::Itertools;

use super::aggregates::aggregates;
use super::ordering::is_order_seen;
use super::values::Value;
use super::{Lowering, Rows, has_pattern, uses};
use crate::cypher::kinds::Kind;
use crate::cypher::syntax::{Clause, Expression, Name, Projection};

struct Item {
    name: Name,
    value: Value,
    at: usize,
}

/// An expression that the clause computes, which is then replaced by its column.
struct Slot<'a> {
    expr: &'a mut Expr,
    /// For the name of the column.
    hint: String,
    at: usize,
    is_item: bool,
}

impl Lowering<'_> {
    pub(super) fn project(&self, mut rows: Rows, clause: &Projection, later: &[Clause]) -> Result<Rows> {
        let mut items = self.items(&mut rows, clause)?;
        let columns = items.iter_mut().flat_map(|item| item.value.columns()).map(|column| column.clone());
        let (calls, keys): (Vec<_>, Vec<_>) = columns.partition(aggregates);
        let groups = clause.distinct || !calls.is_empty();
        if groups && items.iter().any(|item| matches!(item.value, Value::Path(_))) {
            return Err(Error::internal("a path was not expected to be told from others"));
        }
        let constants = items.iter().filter(|item| item.value.is_constant() && !clause.returns);
        let constants =
            constants.map(|item| (item.name.clone(), item.value.clone())).collect::<HashMap<_, _>>();

        // A pattern is best looked for among the rows that are left, unless it needs a variable that ends here.
        let ends_here = |name: &Name| rows.get(name).is_some() && items.iter().all(|item| item.name != *name);
        let waits = |test: &&Expression| has_pattern(test) && (groups || !uses(test, &ends_here));
        let (late, early): (Vec<_>, Vec<_>) = clause.condition.iter().partition(waits);
        rows.scope.extend(items.iter().map(|item| (item.name.clone(), item.value.clone())));
        for expression in clause.order.iter().map(|(key, _)| key).chain(early.iter().copied()) {
            self.plan_patterns(&mut rows, expression)?;
        }
        let mut order = self.order_by(clause, &rows)?;
        let earlier = match groups {
            true => rows.order_of_groups(&keys, order.is_empty() && is_order_seen(clause, later))?,
            false => rows.order.clone(),
        };
        order.extend(earlier.into_iter().map(|key| (key, clause.at)));
        let tests = early.into_iter().map(|test| self.boolean(test, &rows).map(|expr| (expr, test.at)));
        let mut tests: Vec<_> = tests.try_collect()?;

        let mut slots = Vec::new();
        for Item { name, value, at } in &mut items {
            let slot = |expr| Slot { expr, hint: name.to_string(), at: *at, is_item: true };
            slots.extend(value.columns().into_iter().map(slot));
        }
        let further = |expr, hint: &str, at| Slot { expr, hint: hint.to_owned(), at, is_item: false };
        slots.extend(order.iter_mut().map(|(key, at)| further(&mut key.expr, "order", *at)));
        slots.extend(tests.iter_mut().map(|(test, at)| further(test, "condition", *at)));
        if groups {
            rows.plan = Some(self.group(&rows, &mut slots)?);
        }
        let plan = self.fill(&rows, slots)?;

        // A constant stays one, so that it can still be told from a column.
        let bound = |Item { name, value, .. }| (name.clone(), constants.get(&name).cloned().unwrap_or(value));
        let scope = rows.scope.drain(..rows.lasting).chain(items.into_iter().map(bound)).collect();
        let mut rows = Rows { lasting: rows.lasting, outer: rows.outer, ..Rows::new(Some(plan), scope) };
        rows.order = order.into_iter().map(|(key, _)| key).unique_by(|key| key.expr.clone()).collect();
        self.cut(&mut rows, clause)?;
        for (test, _) in tests {
            rows.plan = Some(rows.builder().filter(test)?.build()?);
        }
        self.filter(&mut rows, &late.into_iter().cloned().flat_map(Expression::conjuncts).collect_vec())?;
        Ok(rows)
    }

    fn items(&self, rows: &mut Rows, clause: &Projection) -> Result<Vec<Item>> {
        let kept = rows.own().iter().filter(|(name, _)| clause.keeps_all && name.written().is_some());
        let kept = kept.cloned().map(|(name, value)| Item { name, value, at: clause.at });
        let mut items = kept.sorted_by_key(|item| item.name.to_string()).collect_vec();
        for (item, alias) in &clause.items {
            let name = Name::Written(alias.text.clone());
            if items.iter().any(|other| other.name == name) {
                return Err(
                    self.mistake(alias.at, format!("two items are named `{name}`; rename one with `AS`"))
                );
            }
            self.plan_patterns(rows, item)?;
            let value = match self.value(item, rows)? {
                // A sort key or a condition that names a random value must see the same one.
                Value::Scalar(value) if value.is_volatile() && !aggregates(&value) => {
                    Value::Scalar(self.add_column(rows, value, "random")?)
                }
                value => value,
            };
            items.push(Item { name, value, at: item.at });
        }
        if items.is_empty() && rows.lasting == 0 {
            return Err(self.mistake(clause.at, "`*` stands for no variable here; name a node or an edge"));
        }
        Ok(items)
    }

    /// Groups `rows` for the `slots`, and makes those refer to the groups.
    fn group(&self, rows: &Rows, slots: &mut [Slot]) -> Result<LogicalPlan> {
        let is_key = |slot: &Slot| slot.is_item && !aggregates(slot.expr);
        let keys = slots.iter().filter(|slot| is_key(slot)).map(|slot| slot.expr.clone());
        let calls = find_aggregate_exprs(slots.iter().map(|slot| &*slot.expr));
        let named = |value: Expr| (value, self.fresh("group"));
        let (keys, calls) =
            (keys.unique().map(named).collect_vec(), calls.into_iter().map(named).collect_vec());
        let aliased =
            |all: &[(Expr, String)]| all.iter().map(|(value, name)| value.clone().alias(name)).collect();
        let number = rows.outer.iter().map(|outer| named(column(&outer.number))).collect_vec();
        let all_keys = aliased(&[&number[..], &keys].concat());
        let groups = Aggregate::try_new(Arc::new(rows.builder().build()?), all_keys, aliased(&calls))?;
        let mut groups = LogicalPlan::Aggregate(groups);
        // With no keys, there is a group even for an outer row of which nothing is left.
        let is_padded = rows.outer.is_some() && keys.is_empty() && !calls.is_empty();
        if let (Some(outer), [(number, own)]) = (&rows.outer, &number[..]) {
            let (kind, on) =
                (if is_padded { JoinType::Left } else { JoinType::Inner }, number.clone().eq(column(own)));
            groups = LogicalPlanBuilder::from(outer.plan.clone()).join_on(groups, kind, [on])?.build()?;
        }
        for slot in slots {
            let is_key = is_key(slot);
            let replace = |part: Expr| {
                let is_constant = part.as_literal().is_some() && !is_key;
                Ok(match keys.iter().chain(&calls).find(|(known, _)| *known == part && !is_constant) {
                    Some((Expr::AggregateFunction(call), name))
                        if is_padded && ["count", "approx_distinct"].contains(&call.func.name()) =>
                    {
                        let zero = ScalarValue::new_zero(&column(name).get_type(groups.schema())?)?;
                        Transformed::yes(coalesce(vec![column(name), lit(zero)]))
                    }
                    Some((_, name)) => Transformed::yes(column(name)),
                    None => Transformed::no(part),
                })
            };
            *slot.expr = slot.expr.clone().transform_down(replace).data()?;
            if !slot.expr.column_refs().iter().all(|column| groups.schema().has_column(column)) {
                let message =
                    "this differs within a group; make what it uses an item of its own, or aggregate it";
                return Err(self.mistake(slot.at, message));
            }
        }
        Ok(groups)
    }

    /// Computes the `slots`. Equal ones share a column, so a later clause can tell that a sort key is an item.
    fn fill(&self, rows: &Rows, slots: Vec<Slot>) -> Result<LogicalPlan> {
        let outer = rows.outer.iter().flat_map(|outer| outer.plan.schema().columns()).map(Expr::Column);
        let (mut columns, mut names) = (outer.collect_vec(), HashMap::<Expr, String>::new());
        for Slot { expr, hint, at, .. } in slots {
            if aggregates(expr) {
                return Err(self.mistake(at, "this aggregates, so it must be one of the clause's items too"));
            }
            // Constants are left apart, since DataFusion takes two times for equal whatever their zones.
            let name = names.get(expr).filter(|_| expr.any_column_refs()).cloned().unwrap_or_else(|| {
                let name = self.fresh(&hint);
                columns.push(expr.clone().alias(&name));
                name
            });
            names.insert(std::mem::replace(expr, column(&name)), name);
        }
        Ok(rows.builder().project(columns)?.build()?)
    }

    /// Applies `SKIP` and `LIMIT`. Rows are sorted for these, and for the result.
    fn cut(&self, rows: &mut Rows, clause: &Projection) -> Result<()> {
        let mut plan = rows.builder();
        if let Some(outer) = rows.outer.as_ref().filter(|_| clause.is_cut()) {
            let (skip, name) =
                (self.row_count(clause.skip.as_ref())?.unwrap_or(0) as u64, self.fresh("place"));
            let last = self.row_count(clause.limit.as_ref())?.map_or(u64::MAX, |limit| skip + limit as u64);
            let mut place = WindowFunction::new(row_number_udwf(), Vec::new());
            place.params.window_frame = WindowFrame::new(Some(true));
            (place.params.partition_by, place.params.order_by) =
                (vec![column(&outer.number)], rows.sort_keys()?);
            let is_kept = column(&name).gt(lit(skip)).and(column(&name).lt_eq(lit(last)));
            rows.plan = Some(plan.window([Expr::from(place).alias(&name)])?.filter(is_kept)?.build()?);
            return Ok(());
        }
        if !rows.order.is_empty() && (clause.returns || clause.is_cut()) {
            plan = plan.sort(rows.sort_keys()?)?;
        }
        if clause.is_cut() {
            let skip = self.row_count(clause.skip.as_ref())?;
            plan = plan.limit(skip.unwrap_or(0), self.row_count(clause.limit.as_ref())?)?;
        }
        rows.plan = Some(plan.build()?);
        Ok(())
    }

    /// The number after `SKIP` or `LIMIT`. It is null while a client only asks for the types of the result.
    fn row_count(&self, count: Option<&Expression>) -> Result<Option<usize>> {
        let Some(count) = count else { return Ok(None) };
        let count = self.typed(self.operand(count, &Rows::new(None, Vec::new()))?, &DataType::Int64)?;
        let count = if count.kind() == Kind::Decimal { count.fitted(&DataType::Int64) } else { count };
        match (count.kind(), count.cast(&DataType::Int64).as_literal()) {
            (_, Some(ScalarValue::Int64(None))) => Ok(None),
            (Kind::Integer, Some(ScalarValue::Int64(Some(rows @ 0..)))) => {
                Ok(Some((*rows).min(1 << 60) as usize))
            }
            _ => Err(self.mistake(
                count.at,
                "only a whole number that is not negative, or a parameter, is supported here",
            )),
        }
    }
}
