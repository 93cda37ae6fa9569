//! Reads views where a query has no aggregate, but would not notice if repeated rows were left out.
//!
//! `city IN (SELECT src_city FROM calls WHERE kind = 'fax')` only asks which cities there are, and a view by city and
//! kind knows that. So it is with a correlated `EXISTS`, the right side of `INTERSECT` and `EXCEPT`, and the arms of a
//! `UNION`. Each is routed as if it had `DISTINCT`, and stays as it is unless a view answers.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::expr::{InSubquery, SetComparison};
use datafusion::logical_expr::{Aggregate, Distinct, Expr, Join, JoinType, LogicalPlan, Union};

use super::weigh::{has_pattern, positions};
use super::{Findings, Router};

pub(super) fn all_columns(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema().columns().into_iter().map(Expr::Column).collect()
}

impl Router {
    /// Replaces `rows` by the distinct values of some of their `columns`, and says whether it did.
    fn drop_repeats(
        &self,
        rows: &mut Arc<LogicalPlan>,
        columns: Vec<Expr>,
        findings: &mut Findings,
    ) -> Result<bool> {
        if self.views.is_none() || columns.is_empty() || has_pattern(rows) {
            return Ok(false);
        }
        let mut own = Findings::default();
        let routed = self.rewrite(&Aggregate::try_new(rows.clone(), columns, Vec::new())?, &mut own)?;
        let routed = routed.filter(|_| own.reads_views);
        // Nobody wrote this aggregate, so it needs no excuse unless a view would have helped.
        if routed.is_some() || !own.shapes.is_empty() {
            findings.add(own);
        }
        Ok(routed.map(|routed| *rows = routed.into()).is_some())
    }

    /// For the subqueries of `IN`, `ANY` and `ALL` in the expressions of one node.
    pub(super) fn in_subqueries(
        &self,
        plan: LogicalPlan,
        findings: &mut Findings,
    ) -> Result<Transformed<LogicalPlan>> {
        let is_test = |expr: &Expr| Ok(matches!(expr, Expr::InSubquery(_) | Expr::SetComparison(_)));
        let stop_at_one = |expr: &Expr| {
            Ok(if expr.exists(is_test)? { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
        };
        if plan.apply_expressions(stop_at_one)? != TreeNodeRecursion::Stop {
            return Ok(Transformed::no(plan));
        }
        let mut route = |mut expr: Expr| {
            let (Expr::InSubquery(InSubquery { subquery, .. })
            | Expr::SetComparison(SetComparison { subquery, .. })) = &mut expr
            else {
                return Ok(Transformed::no(expr));
            };
            let columns = all_columns(&subquery.subquery);
            let changed = self.drop_repeats(&mut subquery.subquery, columns, findings)?;
            Ok(Transformed::new_transformed(expr, changed))
        };
        plan.map_expressions(|expr| expr.transform_up(&mut route))
    }

    /// For a join that only asks whether its right side has a partner.
    pub(super) fn in_semi_join(&self, join: &Join, findings: &mut Findings) -> Result<Option<LogicalPlan>> {
        if !matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark) {
            return Ok(None);
        }
        let (mut join, all) = (join.clone(), all_columns(&join.right));
        let used = positions(join.on.iter().map(|(_, key)| key).chain(&join.filter), join.right.schema());
        let columns = used.into_iter().map(|position| all[position].clone()).collect();
        Ok(self.drop_repeats(&mut join.right, columns, findings)?.then_some(LogicalPlan::Join(join)))
    }

    /// For the input of a `DISTINCT` that views cannot answer as a whole.
    pub(super) fn in_arms(
        &self,
        input: &LogicalPlan,
        findings: &mut Findings,
    ) -> Result<Option<LogicalPlan>> {
        let LogicalPlan::Union(union) = input else { return Ok(None) };
        let (mut inputs, mut changed) = (union.inputs.clone(), false);
        for arm in &mut inputs {
            let columns = all_columns(arm);
            changed |= self.drop_repeats(arm, columns, findings)?;
        }
        let union = LogicalPlan::Union(Union { inputs, schema: union.schema.clone() });
        Ok(changed.then(|| LogicalPlan::Distinct(Distinct::All(union.into()))))
    }
}
