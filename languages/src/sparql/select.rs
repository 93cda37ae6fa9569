//! Plans what a query does with the solutions of its `WHERE`.
//!
//! ```text
//! SELECT DISTINCT ?t (SUM(?m) / 60 AS ?hours) { … } GROUP BY ?t HAVING (COUNT(*) > 1) ORDER BY ?hours LIMIT 3
//! ```
//!
//! That groups, keeps the groups that pass, computes `?hours`, sorts, drops other variables and repeats, and cuts.

use std::sync::Arc;

use datafusion::functions_aggregate::expr_fn::min;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Aggregate, ExprFunctionExt, JoinType, LogicalPlan, LogicalPlanBuilder, SortExpr,
};
use graphcube_catalog::shape::column;
use graphcube_error::Result;
use graphcube_planner::refuse;
use itertools::Itertools;

use super::Lowering;
use super::solutions::Solutions;
use super::syntax::{Expression, Function, Select, Variable};

type Order = [(Expression, bool)];

/// The variables without which `value` can only be an error.
fn needed(value: &Expression) -> Vec<&Variable> {
    match value {
        Expression::Node(node) => node.variable().into_iter().collect(),
        Expression::Call(Function::Bound | Function::Coalesce, _) | Expression::Exists(_) => Vec::new(),
        Expression::Call(_, arguments) => arguments.iter().flat_map(needed).collect(),
    }
}

impl Lowering<'_> {
    pub(super) fn select(&self, mut rows: Solutions, select: &Select) -> Result<Solutions> {
        if select.is_grouped() {
            for (key, value) in &select.keys {
                rows = value.iter().try_fold(rows, |rows, value| self.extended(rows, key, value))?;
            }
            let keys = select.keys.iter().map(|(key, _)| key.clone()).collect_vec();
            rows = self.grouped(rows, &keys, &select.aggregates)?;
        }
        rows = self.filtered(rows, &select.having.iter().collect_vec())?;
        if let Some(values) = &select.values {
            rows = self.join(&rows, &self.values(values)?, JoinType::Inner, None)?;
        }
        let check = |rows: &Solutions, used: Vec<&Variable>| -> Result<()> {
            match used.into_iter().find(|variable| select.is_grouped() && rows.get(variable).is_none()) {
                Some(lost) => {
                    refuse!("{lost} has no one value in a group; add it to GROUP BY, or aggregate it")
                }
                None => Ok(()),
            }
        };
        for (variable, value) in &select.computed {
            check(&rows, needed(value))?;
            rows = self.extended(rows, variable, value)?;
        }
        let shown = select.shown.clone().unwrap_or_else(|| rows.variables());
        check(&rows, shown.iter().collect())?;
        let rows = match select.distinct {
            true => self.distinct(rows, &shown, &select.order)?,
            false => self.only(&self.sorted(rows, &select.order)?, &shown)?,
        };
        if select.offset == 0 && select.limit.is_none() {
            return Ok(rows);
        }
        let plan = rows.builder()?.limit(select.offset, select.limit)?;
        rows.with_plan(plan)
    }

    fn sort_keys(&self, rows: &mut Solutions, order: &Order) -> Result<Vec<SortExpr>> {
        let mut keys = Vec::new();
        for (value, ascends) in order {
            let own = self.expression(rows, value)?.sort_keys();
            keys.extend(
                own.iter()
                    .filter(|key| key.as_literal().is_none())
                    .map(|key| key.clone().sort(*ascends, *ascends)),
            );
        }
        Ok(keys)
    }

    fn sorted(&self, mut rows: Solutions, order: &Order) -> Result<Solutions> {
        let keys = self.sort_keys(&mut rows, order)?;
        let plan = if keys.is_empty() { rows.builder()? } else { rows.builder()?.sort(keys)? };
        rows.with_plan(plan)
    }

    /// Dropping repeats forgets the order, so that is applied afterwards.
    fn distinct(&self, mut rows: Solutions, shown: &[Variable], order: &Order) -> Result<Solutions> {
        if order.iter().flat_map(|(key, _)| key.variables()).all(|used| shown.contains(used)) {
            return self.only(&self.sorted(self.only(&rows, shown)?.distinct()?, order)?, shown);
        }
        let (keys, place) = (self.sort_keys(&mut rows, order)?, self.fresh("place"));
        let groups = rows.columns(shown);
        if keys.is_empty() || groups.is_empty() {
            return self.only(&rows, shown)?.distinct();
        }
        let numbered =
            rows.builder()?.window([row_number().order_by(keys).build()?.alias(&place)])?.build()?;
        let first = Aggregate::try_new(Arc::new(numbered), groups, vec![min(column(&place)).alias("first")])?;
        let plan = LogicalPlanBuilder::from(LogicalPlan::Aggregate(first))
            .sort([column("first").sort(true, true)])?;
        self.only(&rows.with_plan(plan)?, shown)
    }
}
