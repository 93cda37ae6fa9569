//! `WITH` and `RETURN`. Items without an aggregate call are the keys of those with one.

use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::logical_expr::utils::find_aggregate_exprs;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, SortExpr};
use graphcube_catalog::shape::column;
use graphcube_error::Result;
use itertools::Itertools;

use super::{Lowering, Rows, Value, has_pattern};
use crate::cypher::syntax::{Expression, Projection, UNNAMED};

pub(super) fn aggregates(value: &Expr) -> bool {
    !find_aggregate_exprs([value]).is_empty()
}

impl Lowering<'_> {
    pub(super) fn project(&self, mut rows: Rows, clause: &Projection) -> Result<Rows> {
        let sort_keys = clause.order.iter().map(|(key, _)| key);
        for expression in clause.items.iter().map(|(item, _)| item).chain(sort_keys) {
            self.count_patterns(&mut rows, expression)?;
        }
        let kept = rows.scope.iter().filter(|(name, _)| clause.keeps_all && !name.starts_with(UNNAMED));
        let mut items =
            kept.cloned().sorted_by(|a, b| a.0.cmp(&b.0)).map(|item| (item, clause.at)).collect_vec();
        for (item, name) in &clause.items {
            if items.iter().any(|((other, _), _)| *other == name.text) {
                return Err(self
                    .mistake(name.at, format!("two items are named `{}`; rename one with `AS`", name.text)));
            }
            items.push(((name.text.clone(), self.value(item, &rows)?), item.at));
        }
        if items.is_empty() {
            return Err(self.mistake(clause.at, "`*` stands for no variable here; name a node or an edge"));
        }

        // Sort keys and the condition see the items as well as what came before, and travel with the items.
        rows.scope.extend(items.iter().map(|(item, _)| item.clone()));
        let groups =
            clause.distinct || items.iter_mut().flat_map(|((_, v), _)| v.columns()).any(|c| aggregates(c));
        let mut order = Vec::new();
        for (key, ascends) in &clause.order {
            let mut value = self.value(key, &rows)?;
            let columns = value.columns().into_iter().take(2);
            order.extend(columns.map(|column| (SortExpr::new(column.clone(), *ascends, !*ascends), key.at)));
        }
        if order.is_empty() && !groups {
            order.extend(rows.order.iter().map(|key| (key.clone(), clause.at)));
        }
        let early = clause.condition.as_ref().filter(|condition| !has_pattern(condition));
        let mut condition =
            early.map(|test| self.boolean(test, &rows).map(|value| (value, test.at))).transpose()?;

        let mut all = Vec::new();
        for ((name, value), at) in &mut items {
            all.extend(value.columns().into_iter().map(|column| (column, name.as_str(), *at)));
        }
        let shown = all.len();
        all.extend(order.iter_mut().map(|(key, at)| (&mut key.expr, "order", *at)));
        all.extend(condition.iter_mut().map(|(test, at)| (test, "condition", *at)));
        if groups {
            rows.plan = Some(self.group(&rows, &mut all, shown)?);
        }
        let mut columns = Vec::new();
        for (value, hint, at) in all {
            if !groups && aggregates(value) {
                return Err(self.mistake(at, "this aggregates, so it must be one of the clause's items too"));
            }
            let name = self.fresh(hint);
            columns.push(std::mem::replace(value, column(&name)).alias(name));
        }
        let (mut plan, order) =
            (rows.builder().project(columns)?, order.into_iter().map(|(key, _)| key).collect_vec());
        let (skip, limit) = (self.row_count(clause.skip.as_ref())?, self.row_count(clause.limit.as_ref())?);
        let is_cut = skip.is_some() || limit.is_some();
        if !order.is_empty() && (clause.returns || is_cut) {
            plan = plan.sort(order.clone())?;
        }
        if is_cut {
            plan = plan.limit(skip.unwrap_or(0), limit)?;
        }
        if let Some((test, _)) = &condition {
            plan = plan.filter(test.clone())?;
        }
        let mut rows = Rows {
            order,
            ..Rows::new(Some(plan.build()?), items.into_iter().map(|(item, _)| item).collect())
        };
        let late = clause.condition.clone().filter(|_| condition.is_none()).map(Expression::conjuncts);
        self.filter(&mut rows, late.iter().flatten())?;
        Ok(rows)
    }

    /// Groups `rows` for `values`, the first of which are `shown`, and makes those refer to the groups.
    fn group(
        &self,
        rows: &Rows,
        values: &mut [(&mut Expr, &str, usize)],
        shown: usize,
    ) -> Result<LogicalPlan> {
        let keys =
            values[..shown].iter().map(|(value, ..)| Expr::clone(value)).filter(|value| !aggregates(value));
        let calls = find_aggregate_exprs(values.iter().map(|(value, ..)| &**value));
        let named = |value: Expr| (value, self.fresh("group"));
        let (keys, calls) =
            (keys.unique().map(named).collect_vec(), calls.into_iter().map(named).collect_vec());
        let aliased =
            |all: &[(Expr, String)]| all.iter().map(|(value, name)| value.clone().alias(name)).collect();
        let groups = Aggregate::try_new(Arc::new(rows.builder().build()?), aliased(&keys), aliased(&calls))?;
        for (position, (value, _, at)) in values.iter_mut().enumerate() {
            let is_key = position < shown && !aggregates(value);
            let replace = |part: Expr| {
                let is_constant = part.as_literal().is_some() && !is_key;
                Ok(match keys.iter().chain(&calls).find(|(known, _)| *known == part && !is_constant) {
                    Some((_, name)) => Transformed::yes(column(name)),
                    None => Transformed::no(part),
                })
            };
            **value = value.clone().transform_down(replace).data()?;
            if !value.column_refs().iter().all(|column| groups.schema.has_column(column)) {
                let message =
                    "this differs within a group; make what it uses an item of its own, or aggregate it";
                return Err(self.mistake(*at, message));
            }
        }
        Ok(LogicalPlan::Aggregate(groups))
    }

    /// The number after `SKIP` or `LIMIT`.
    fn row_count(&self, count: Option<&Expression>) -> Result<Option<usize>> {
        let Some(count) = count else { return Ok(None) };
        let value = match self.value(count, &Rows::new(None, Vec::new()))? {
            Value::Scalar(Expr::Literal(value, _)) if value.is_null() => return Ok(None),
            Value::Scalar(Expr::Literal(value, _)) if !value.data_type().is_floating() => {
                value.cast_to(&arrow::datatypes::DataType::Int64).ok()
            }
            _ => None,
        };
        match value {
            Some(ScalarValue::Int64(Some(count @ 0..))) => Ok(Some(count.min(1 << 60) as usize)),
            _ => {
                Err(self
                    .mistake(count.at, "this must be a whole number that is not negative, or a parameter"))
            }
        }
    }
}
