//! Puts cells beneath an aggregate, in place of its rows.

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
use super::reduce::{Joins, blocks};
use super::search::Search;
use super::sides::joined_cells;
use super::spellings::Spellings;
use super::weigh::{Scales, has_pattern, positions};
use super::{Findings, Router};

impl Router {
    /// The aggregate over cells, unless it is best left as it is. Either way `findings` learns why.
    pub(super) fn rewrite(
        &self,
        aggregate: &Aggregate,
        findings: &mut Findings,
    ) -> Result<Option<LogicalPlan>> {
        let has_pattern = has_pattern(&aggregate.input);
        let joins = if has_pattern || self.views.is_none() { Joins::AlongEdges } else { Joins::ToSides };
        let mut blocks = match blocks(&aggregate.input, joins) {
            Err(Obstacle::Failed(error)) => return Err(error),
            Err(obstacle) if !has_pattern => return findings.refuse(obstacle),
            _ if !aggregate.group_expr.iter().all(is_stable) => {
                return findings.refuse(Obstacle::UnstableKey);
            }
            Err(_) => return self.over_weights(aggregate, findings),
            Ok(blocks) => blocks,
        };
        for block in blocks.iter_mut().filter(|block| joins == Joins::ToSides && block.scans.len() > 1) {
            if block.as_pattern(&self.tables)?.is_none() {
                *block = block.clone().around_largest()?;
            }
        }
        Search::new(self, &Spellings::new(self, aggregate, blocks)?).run(findings)
    }

    fn over_weights(&self, aggregate: &Aggregate, findings: &mut Findings) -> Result<Option<LogicalPlan>> {
        let (input, schema) = (&aggregate.input, aggregate.input.schema());
        let scan = Scan::new("rows", Scanned::Rows(schema.clone()));
        let block = Block::of(scan.clone(), 0..schema.fields().len(), true);
        over_cells(aggregate, vec![Branch::new(block, false)], findings, |branch, outputs, findings| {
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

/// The aggregate with its calls rewritten, if `cells` has the given outputs for the scan of each branch.
pub(super) fn over_cells(
    Aggregate { input, group_expr, aggr_expr, schema, .. }: &Aggregate,
    mut branches: Vec<Branch>,
    findings: &mut Findings,
    mut cells: impl FnMut(&Branch, Vec<Expr>, &mut Findings) -> Result<Option<LogicalPlan>>,
) -> Result<Option<LogicalPlan>> {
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
        plans.extend(joined_cells(branch, outputs, |outputs| cells(branch, outputs, findings))?);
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
