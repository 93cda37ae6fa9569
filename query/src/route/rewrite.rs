//! Puts the cheapest covering view beneath each branch of an aggregate.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, LogicalPlanBuilder, Union};
use graphcube_catalog::exact::{exact_form, with_formulas};
use graphcube_catalog::shape::column;
use graphcube_catalog::table::BaseTable;
use graphcube_planner::lattice::Cuboid;
use graphcube_planner::matching::{Need, can_answer, cheapest, required};
use graphcube_planner::units::counted;
use graphcube_store::log::Shape;
use itertools::Itertools;

use super::Findings;
use super::block::{blocks, field_of, is_stable, replace_columns};
use super::calls::{Branch, Rewriter, ingredient_column, state_column};
use crate::hot::{HotViews, ViewTable};

/// The aggregate over views, if each of its branches has one. Either way `findings` learns why.
pub(super) fn from_views(
    aggregate: &Aggregate,
    hot: &HotViews,
    findings: &mut Findings,
) -> Result<Option<LogicalPlan>> {
    let Aggregate { input, group_expr, aggr_expr, schema, .. } = aggregate;
    let mut refuse = |reason: &str| {
        findings
            .reasons
            .extend(Some(format!("no view can answer, because {reason}")).filter(|_| !reason.is_empty()));
        Ok(None)
    };
    let mut branches = match blocks(input) {
        Ok(blocks) if group_expr.iter().all(is_stable) => blocks.into_iter().map(Branch::new).collect_vec(),
        Ok(_) => return refuse("it groups by a volatile function or a correlated subquery"),
        Err(obstacle) => return refuse(obstacle),
    };
    let mut rewriter = Rewriter { branches: &mut branches, schema: input.schema() };
    let formulas: Vec<_> = match aggr_expr.iter().map(|call| rewriter.formula(call)).try_collect() {
        Ok(formulas) => formulas,
        Err(reason) => return refuse(&reason),
    };
    // The columns of the input that grouping and the formulas still use must be over dimensions.
    let used = group_expr.iter().chain(&formulas).flat_map(Expr::column_refs);
    let passed: BTreeSet<_> =
        used.filter_map(|column| input.schema().maybe_index_of_column(column)).collect();

    let mut plans = Vec::new();
    for branch in &branches {
        let outputs = passed
            .iter()
            .map(|output| &branch.block.outputs[*output])
            .chain(&branch.ingredients)
            .cloned()
            .collect_vec();
        if let Some(view) = choose(branch, &outputs, findings) {
            plans.push(scan(branch, view, outputs, hot)?);
        }
    }
    if plans.len() < branches.len() {
        return Ok(None);
    }
    let cells = match plans.len() {
        1 => plans.remove(0),
        _ => LogicalPlan::Union(Union::try_new_with_loose_types(plans.into_iter().map(Arc::new).collect())?),
    };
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

/// The position of the view for a branch that gives `outputs`.
fn choose(branch: &Branch, outputs: &[Expr], findings: &mut Findings) -> Option<usize> {
    let base = branch.block.table();
    let columns = outputs.iter().chain(&branch.block.filters).flat_map(Expr::column_refs);
    let fields = columns.filter_map(|column| field_of(&Expr::Column(column.clone()))).collect();
    let need = Need { fields, states: branch.states.iter().cloned().collect() };
    let cuboid = match required(&base.model, |state| base.table.state(state).is_some(), &need) {
        Ok(cuboid) => cuboid,
        Err(unfit) => {
            findings.reasons.push(format!("no view of {} can answer, because {unfit}", base.name()));
            return None;
        }
    };
    findings.shapes.push(Shape { table: base.name().to_owned(), dimensions: base.model.names_of(cuboid) });
    let chosen =
        cheapest(base.cuboids.iter().copied().zip(base.table.views.iter().map(|view| view.rows)), cuboid);
    findings.reasons.push(justify(base, cuboid, chosen));
    chosen
}

/// Says why nothing cheaper than `chosen` would do, by the view that came closest.
fn justify(base: &BaseTable, required: Cuboid, chosen: Option<usize>) -> String {
    let views = &base.table.views;
    let needs = format!("({})", base.model.names_of(required).join(", "));
    let cheaper =
        (0..views.len()).filter(|view| chosen.is_none_or(|chosen| views[*view].rows < views[chosen].rows));
    let closest =
        cheaper.min_by_key(|view| ((required - base.cuboids[*view]).level(), base.cuboids[*view].level()));
    let closest = closest.and_then(|view| {
        Some(format!("{} {}", views[view].name, can_answer(&base.model, base.cuboids[view], required).err()?))
    });
    match (chosen.map(|chosen| &views[chosen]), closest) {
        (Some(view), closest) => {
            let smaller = closest
                .map_or("no view is smaller".to_owned(), |closest| format!("among smaller ones, {closest}"));
            format!(
                "{} ({}) is the smallest view that covers {needs}; {smaller}",
                view.name,
                counted(view.rows, "row", "rows")
            )
        }
        (None, Some(closest)) => {
            format!("no stored view of {} covers {needs}; the closest, {closest}", base.name())
        }
        (None, None) => format!("{} has no stored views", base.name()),
    }
}

/// The branch's filters and `outputs` over the view at `position`.
fn scan(branch: &Branch, position: usize, outputs: Vec<Expr>, hot: &HotViews) -> Result<LogicalPlan> {
    let base = branch.block.table();
    let view = ViewTable::new(base, position, hot);
    let schema = view.schema();
    let in_view = |placeholder: &Expr| {
        let name = match field_of(placeholder) {
            Some(field) => &base.model.fields[field].name,
            None => {
                let state =
                    (0..branch.states.len()).find(|state| *placeholder == column(&state_column(*state)))?;
                &base.table.state(&branch.states[state])?.name
            }
        };
        Some(column(schema.field(view.names().iter().position(|other| other == name)?).name()))
    };
    let outputs = outputs
        .into_iter()
        .enumerate()
        .map(|(output, expr)| replace_columns(expr, in_view).alias(format!("__graphcube_cell_{output}")));
    let name = datafusion::common::TableReference::bare(view.name.as_str());
    let mut plan = LogicalPlanBuilder::scan(name, provider_as_source(view.clone()), None)?;
    if let Some(filter) = conjunction(branch.block.filters.clone()) {
        plan = plan.filter(replace_columns(filter, in_view))?;
    }
    plan.project(outputs)?.build()
}
