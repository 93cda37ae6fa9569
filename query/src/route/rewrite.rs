//! Puts cells beneath an aggregate: a view of one table if there is one, or else what its patterns offer.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, LogicalPlanBuilder, lit};
use graphcube_catalog::pattern::matches::union;
use graphcube_catalog::rewrite::with_formulas;
use itertools::Itertools;

use super::block::{Block, Scan, Scanned, is_stable};
use super::branch::{Branch, Input, cell_columns};
use super::calls::{formula, ingredient_column};
use super::findings::Obstacle;
use super::reduce::blocks;
use super::weigh::{Scales, has_pattern, positions};
use super::{Findings, Router, cuboid};
use crate::hot::Views;

impl Router {
    /// The aggregate over cells, unless it is best left as it is. Either way `findings` learns why.
    pub(super) fn rewrite(
        &self,
        aggregate: &Aggregate,
        findings: &mut Findings,
    ) -> Result<Option<LogicalPlan>> {
        let blocks = match blocks(&aggregate.input) {
            Err(Obstacle::Failed(error)) => return Err(error),
            Err(obstacle) if !has_pattern(&aggregate.input) => return findings.refuse(obstacle),
            _ if !aggregate.group_expr.iter().all(is_stable) => {
                return findings.refuse(Obstacle::UnstableKey);
            }
            Err(_) => return self.over_weights(aggregate, findings),
            Ok(blocks) => blocks,
        };
        if blocks.iter().any(|block| block.table().is_none()) {
            return Ok(self.over_patterns(aggregate, &blocks, findings)?.map(|(plan, _)| plan));
        }
        let (mut own, mut of_patterns, mut plan) = (Findings::default(), Findings::default(), None);
        if let Some(views) = &self.views {
            let from_views = |branch: &Branch, outputs, findings: &mut Findings| {
                cuboid::cells(branch, outputs, views, findings)
            };
            plan = over_cells(aggregate, blocks.clone(), &mut own, from_views)?;
        }
        let is_linked = |block: &Block| block.table().is_some_and(|table| table.table.links.is_some());
        let may_help =
            |views: &Arc<Views>| !views.patterns.is_empty() || blocks.iter().any(|block| block.is_pattern);
        if plan.is_none() && (self.views.as_ref().is_some_and(may_help) || blocks.iter().all(is_linked)) {
            // With neither views nor links, one table is aggregated fastest as it was written.
            if let Some((cells, true)) = self.over_patterns(aggregate, &blocks, &mut of_patterns)? {
                plan = Some(cells);
                findings.joins_views |= of_patterns.joins_views;
                if of_patterns.reads_views {
                    own.reasons = of_patterns.reasons;
                }
            }
        }
        findings.reasons.extend(own.reasons);
        findings.shapes.extend(if own.shapes.is_empty() { of_patterns.shapes } else { own.shapes });
        Ok(plan)
    }

    /// With whether views or links save work in each branch.
    fn over_patterns(
        &self,
        aggregate: &Aggregate,
        blocks: &[Block],
        findings: &mut Findings,
    ) -> Result<Option<(LogicalPlan, bool)>> {
        let Some(blocks) =
            blocks.iter().map(|block| block.as_pattern(&self.tables)).collect::<Result<_>>()?
        else {
            return findings.refuse(Obstacle::Join);
        };
        let mut from_views = true;
        let plan = over_cells(aggregate, blocks, findings, |branch, outputs, findings| {
            let cells = self.pattern_cells(branch, &outputs, false, findings)?;
            from_views &= matches!(cells, Some((_, true)));
            Ok(cells.map(|(plan, _)| plan))
        })?;
        Ok(plan.map(|plan| (plan, from_views)))
    }

    fn over_weights(&self, aggregate: &Aggregate, findings: &mut Findings) -> Result<Option<LogicalPlan>> {
        let (input, schema) = (&aggregate.input, aggregate.input.schema());
        let scan = Scan::new("rows", Scanned::Rows(schema.clone()));
        let block = Block::of(scan.clone(), 0..schema.fields().len(), true);
        over_cells(aggregate, vec![block], findings, |branch, outputs, findings| {
            let needed = branch.dimensions(&outputs)?;
            let (rows, weight) = Scales { router: self, findings, named: 0 }.weigh(input, &needed)?;
            // Rows hold no state but their count.
            let real = |input| match input {
                Input::Dimension(field) => Ok(scan.column(field)),
                Input::State(_) => Ok(weight.clone().unwrap_or(lit(1i64))),
            };
            let outputs = outputs.iter().map(|expr| branch.over(expr, real)).collect::<Result<Vec<_>>>()?;
            rows.project(cell_columns(outputs))?.build().map(Some)
        })
    }
}

/// The aggregate with its calls rewritten, if `cells` has the given outputs for the branch of each block.
fn over_cells(
    Aggregate { input, group_expr, aggr_expr, schema, .. }: &Aggregate,
    blocks: Vec<Block>,
    findings: &mut Findings,
    mut cells: impl FnMut(&Branch, Vec<Expr>, &mut Findings) -> Result<Option<LogicalPlan>>,
) -> Result<Option<LogicalPlan>> {
    let mut branches = blocks.into_iter().map(Branch::new).collect_vec();
    let formulas: Vec<_> =
        match aggr_expr.iter().map(|call| formula(call, input.schema(), &mut branches)).try_collect() {
            Ok(formulas) => formulas,
            Err(obstacle) => return findings.refuse(obstacle),
        };
    // The columns of the input that grouping and the formulas still use must be over dimensions.
    let passed = positions(group_expr.iter().chain(&formulas), input.schema());

    let mut plans = Vec::new();
    for branch in &branches {
        let outputs = passed
            .iter()
            .map(|output| &branch.block.outputs[*output])
            .chain(&branch.ingredients)
            .cloned()
            .collect_vec();
        plans.extend(cells(branch, outputs, findings)?);
    }
    if plans.len() < branches.len() {
        return Ok(None);
    }
    let cells = union(plans)?;
    let names = passed
        .iter()
        .map(|output| input.schema().qualified_field(*output))
        .map(|(table, field)| (table.cloned(), field.name().clone()));
    let names = names.chain((0..).map(|position| (None, ingredient_column(position))));
    let columns = cells
        .schema()
        .columns()
        .into_iter()
        .zip(names)
        .map(|(c, (table, name))| Expr::Column(c).alias_qualified(table, name));
    let columns = columns.collect_vec();
    let cells = Arc::new(LogicalPlanBuilder::from(cells).project(columns)?.build()?);
    with_formulas(schema, formulas, |calls| {
        Aggregate::try_new(cells.clone(), group_expr.clone(), calls).map(LogicalPlan::Aggregate)
    })
    .map(Some)
}
