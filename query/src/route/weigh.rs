//! Aggregates before joining where a query is more than one pattern: with optional or negated ones, or after `WITH`.
//!
//! Each pattern is grouped by the columns that are used above it, and each row then has a weight. Projections and
//! filters carry it along. A join multiplies the weights of its sides, and a row without a partner keeps its own.

use std::collections::BTreeSet;

use datafusion::common::DFSchema;
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan, LogicalPlanBuilder, lit};
use graphcube_catalog::exact::times;
use graphcube_catalog::filters::can_move;
use graphcube_catalog::flat::{FlatTable, Purpose};
use graphcube_catalog::pattern::matches::{MatchTable, union};
use graphcube_catalog::shape::column;
use itertools::Itertools;

use super::branch::Branch;
use super::findings::Obstacle;
use super::reduce::{Joins, blocks};
use super::{Findings, Router};

/// A plan, and the weight of its rows unless that is one.
pub(super) type Weighed = (LogicalPlanBuilder, Option<Expr>);

/// Whether weights can reach a pattern of `plan`.
pub(super) fn has_pattern(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::TableScan(scan) => source_as_provider(&scan.source).is_ok_and(|table| {
            table.is::<MatchTable>()
                || table.downcast_ref().is_some_and(|t: &FlatTable| t.purpose == Purpose::Pattern)
        }),
        LogicalPlan::Projection(_)
        | LogicalPlan::Filter(_)
        | LogicalPlan::Join(_)
        | LogicalPlan::Union(_) => plan.inputs().into_iter().any(has_pattern),
        _ => false,
    }
}

/// Of the columns of `schema` that `exprs` use.
pub(super) fn positions<'a>(exprs: impl IntoIterator<Item = &'a Expr>, schema: &DFSchema) -> BTreeSet<usize> {
    exprs
        .into_iter()
        .flat_map(Expr::column_refs)
        .filter_map(|used| schema.maybe_index_of_column(used))
        .collect()
}

pub(super) struct Scales<'a> {
    pub router: &'a Router,
    pub findings: &'a mut Findings,
    /// Weights named so far.
    pub named: usize,
}

impl Scales<'_> {
    /// Rows that stand for those of `plan`, with at least the `needed` columns under their old names.
    pub fn weigh(&mut self, plan: &LogicalPlan, needed: &BTreeSet<usize>) -> Result<Weighed> {
        if let Some(weighed) = self.cells(plan, needed)? {
            return Ok(weighed);
        }
        Ok(match plan {
            LogicalPlan::Projection(projection) if projection.expr.iter().all(can_move) => {
                let kept = needed.iter().map(|position| &projection.expr[*position]);
                let (rows, weight) =
                    self.weigh(&projection.input, &positions(kept.clone(), projection.input.schema()))?;
                let name = weight.is_some().then(|| self.name());
                let weight = weight.zip(name.as_ref()).map(|(weight, name)| weight.alias(name));
                (rows.project(kept.cloned().chain(weight))?, name.map(|name| column(&name)))
            }
            LogicalPlan::Filter(filter) if can_move(&filter.predicate) => {
                let (rows, weight) =
                    self.weigh(&filter.input, &(needed | &positions([&filter.predicate], plan.schema())))?;
                (rows.filter(filter.predicate.clone())?, weight)
            }
            LogicalPlan::Join(Join { left, right, on, filter: Some(filter), join_type, .. })
                if on.is_empty()
                    && can_move(filter)
                    && matches!(join_type, JoinType::Inner | JoinType::Left) =>
            {
                let (needed, first) =
                    (needed | &positions([filter], plan.schema()), left.schema().fields().len());
                let (left, own) = self.weigh(left, &needed.range(..first).copied().collect())?;
                let (right, other) =
                    self.weigh(right, &needed.range(first..).map(|n| n - first).collect())?;
                let other = other.map(|weight| coalesce(vec![weight, lit(1i64)]));
                (
                    left.join_on(right.build()?, *join_type, [filter.clone()])?,
                    own.into_iter().chain(other).reduce(times),
                )
            }
            _ => (plan.clone().into(), None),
        })
    }

    fn name(&mut self) -> String {
        self.named += 1;
        format!("__graphcube_weight_{}", self.named)
    }

    /// If `plan` is a pattern, or a union of them.
    fn cells(&mut self, plan: &LogicalPlan, needed: &BTreeSet<usize>) -> Result<Option<Weighed>> {
        let blocks = match blocks(plan, Joins::AlongEdges) {
            Ok(blocks) => blocks,
            Err(Obstacle::Failed(error)) => return Err(error),
            Err(_) => return Ok(None),
        };
        let mut plans = Vec::new();
        for block in blocks {
            let whole = block.table().is_none_or(|table| !table.is_label());
            let Some(block) = block.as_pattern(&self.router.tables)? else { return Ok(None) };
            let mut outputs = needed.iter().map(|position| block.outputs[*position].clone()).collect_vec();
            let branch = Branch::new(block, false);
            outputs.push(branch.rows());
            match self.router.pattern_cells(&branch, &outputs, whole, self.findings)? {
                Some((cells, _)) => plans.push(cells),
                None => return Ok(None),
            }
        }
        let (cells, weight) = (union(plans)?, self.name());
        let names = needed.iter().map(|position| plan.schema().qualified_field(*position));
        let names = names.map(|(table, field)| (table.cloned(), field.name())).chain([(None, &weight)]);
        let columns = cells.schema().columns().into_iter().map(Expr::Column).zip(names);
        let columns = columns.map(|(own, (table, name))| own.alias_qualified(table, name)).collect_vec();
        Ok(Some((LogicalPlanBuilder::from(cells).project(columns)?, Some(column(&weight)))))
    }
}
