//! Puts cells beneath an aggregate: a view of one table if there is one, or else what its patterns offer.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, LogicalPlanBuilder, lit};
use graphcube_catalog::exact::{exact_form, with_formulas};
use graphcube_catalog::pattern::matches::union;
use itertools::Itertools;

use super::block::{Block, JOIN, Scanned, blocks, field_of, is_stable, replace_columns};
use super::calls::{Branch, Rewriter, cell_columns, ingredient_column};
use super::pattern::Wanted;
use super::weigh::{Scales, has_pattern, positions};
use super::{Findings, Router, cuboid};

fn refuse(findings: &mut Findings, reason: &str) -> Result<Option<LogicalPlan>> {
    findings.reasons.extend((!reason.is_empty()).then(|| format!("no view can answer, because {reason}")));
    Ok(None)
}

impl Router {
    /// The aggregate over cells, unless it is best left as it is. Either way `findings` learns why.
    pub(super) fn rewrite(
        &self,
        aggregate: &Aggregate,
        findings: &mut Findings,
    ) -> Result<Option<LogicalPlan>> {
        let blocks = match blocks(&aggregate.input) {
            Err(obstacle) if !has_pattern(&aggregate.input) => return refuse(findings, obstacle),
            _ if !aggregate.group_expr.iter().all(is_stable) => {
                return refuse(findings, "it groups by a volatile function or a correlated subquery");
            }
            Err(_) => return self.over_weights(aggregate, findings),
            Ok(blocks) => blocks,
        };
        if blocks.iter().any(|block| block.table().is_none()) {
            return Ok(self.over_patterns(aggregate, &blocks, findings)?.map(|(plan, _)| plan));
        }
        let Some(views) = &self.views else { return Ok(None) };
        let (mut own, mut of_patterns) = (Findings::default(), Findings::default());
        let from_views = |branch: &Branch, outputs, findings: &mut Findings| {
            cuboid::cells(branch, outputs, views, findings)
        };
        let mut plan = over_cells(aggregate, blocks.clone(), &mut own, from_views)?;
        if plan.is_none() && (!views.patterns.is_empty() || blocks.iter().any(|block| block.is_pattern)) {
            // With no view, one table is aggregated fastest as it was written.
            if let Some((cells, true)) = self.over_patterns(aggregate, &blocks, &mut of_patterns)? {
                (plan, own.reasons) = (Some(cells), of_patterns.reasons);
                findings.joins_views |= of_patterns.joins_views;
            }
        }
        findings.reasons.extend(own.reasons);
        findings.shapes.extend(if own.shapes.is_empty() { of_patterns.shapes } else { own.shapes });
        Ok(plan)
    }

    /// With whether each branch reads a view.
    fn over_patterns(
        &self,
        aggregate: &Aggregate,
        blocks: &[Block],
        findings: &mut Findings,
    ) -> Result<Option<(LogicalPlan, bool)>> {
        let Some(blocks) = blocks.iter().map(|block| block.as_pattern(&self.tables)).collect() else {
            return refuse(findings, JOIN).map(|_| None);
        };
        let mut from_views = true;
        let plan = over_cells(aggregate, blocks, findings, |branch, outputs, findings| {
            let wanted = Wanted { outputs: &outputs, states: &branch.states, whole: false };
            let cells = self.pattern_cells(&branch.block, wanted, findings)?;
            from_views &= matches!(cells, Some((_, true)));
            Ok(cells.map(|(plan, _)| plan))
        })?;
        Ok(plan.map(|plan| (plan, from_views)))
    }

    fn over_weights(&self, aggregate: &Aggregate, findings: &mut Findings) -> Result<Option<LogicalPlan>> {
        let (input, schema) = (&aggregate.input, aggregate.input.schema());
        let block = Block::of(0, Scanned::Rows(schema.inner().clone()), 0..schema.fields().len(), true);
        over_cells(aggregate, vec![block], findings, |_, outputs, findings| {
            let used = outputs.iter().flat_map(Expr::column_refs);
            let needed = used.filter_map(|column| field_of(&Expr::Column(column.clone()))).collect();
            let (rows, weight) = Scales { router: self, findings, named: 0 }.weigh(input, &needed)?;
            let real = |own: &Expr| match field_of(own) {
                Some(field) => Some(Expr::Column(schema.qualified_field(field).into())),
                None => Some(weight.clone().unwrap_or(lit(1i64))),
            };
            rows.project(cell_columns(outputs.into_iter().map(|expr| replace_columns(expr, real))))?
                .build()
                .map(Some)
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
    let mut rewriter = Rewriter { branches: &mut branches, schema: input.schema() };
    let formulas: Vec<_> = match aggr_expr.iter().map(|call| rewriter.formula(call)).try_collect() {
        Ok(formulas) => formulas,
        Err(reason) => return refuse(findings, &reason),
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

    // A call that passes through, such as `sum(DISTINCT year)`, needs to be exact like any other.
    let passes = |formula: &Expr| matches!(formula, Expr::AggregateFunction(call) if call.params.distinct);
    let exact = |formula: Expr| {
        Ok(if passes(&formula) { exact_form(&formula, cells.schema())?.unwrap_or(formula) } else { formula })
    };
    let formulas = formulas.into_iter().map(exact).collect::<Result<_>>()?;
    with_formulas(schema, formulas, |calls| {
        Aggregate::try_new(cells.clone(), group_expr.clone(), calls).map(LogicalPlan::Aggregate)
    })
    .map(Some)
}
