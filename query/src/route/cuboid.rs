//! Finds the cheapest view of one table that covers a branch of an aggregate.

use datafusion::catalog::TableProvider;
use datafusion::common::{TableReference, internal_datafusion_err};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use graphcube_catalog::shape::column;
use graphcube_catalog::table::BaseTable;
use graphcube_planner::lattice::Cuboid;
use graphcube_planner::matching::{Need, can_answer, cheapest, required};
use graphcube_planner::units::counted;
use graphcube_store::log::Shape;

use super::branch::{Branch, Input, cell_columns};
use super::findings::Findings;
use crate::hot::Views;

/// The branch's `outputs` for each cell of a view, if it has one. Either way `findings` learns why.
pub(super) fn cells(
    branch: &Branch,
    outputs: Vec<Expr>,
    views: &Views,
    findings: &mut Findings,
) -> Result<Option<LogicalPlan>> {
    let Some(base) = branch.block.table() else { return Ok(None) };
    let used = || outputs.iter().chain(&branch.block.filters);
    let need = Need {
        fields: branch.dimensions(used())?,
        states: branch.states(used()).into_iter().map(|held| branch.stored(base, held)).collect(),
    };
    choose(base, &need, findings).map(|view| scan(base, branch, view, outputs, views)).transpose()
}

/// The position of the cheapest view that has what is needed.
fn choose(base: &BaseTable, need: &Need, findings: &mut Findings) -> Option<usize> {
    let cuboid = match required(&base.model, |state| base.table.state(state).is_some(), need) {
        Ok(cuboid) => cuboid,
        Err(unfit) => {
            findings.reasons.push(format!("no view of {} can answer, because {unfit}", base.name()));
            return None;
        }
    };
    findings.shapes.push(Shape {
        table: base.name().to_owned(),
        dimensions: base.model.names_of(cuboid),
        pattern: None,
    });
    let chosen =
        cheapest(base.cuboids.iter().copied().zip(base.table.views.iter().map(|view| view.rows)), cuboid);
    findings.reasons.push(justify(base, cuboid, chosen));
    findings.reads_views |= chosen.is_some();
    findings.rows += chosen.map_or(0, |view| base.table.views[view].rows);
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
fn scan(
    base: &BaseTable,
    branch: &Branch,
    position: usize,
    outputs: Vec<Expr>,
    views: &Views,
) -> Result<LogicalPlan> {
    let view = views.of_table(base, position);
    let schema = view.schema();
    let in_view = |input: Input| {
        let name = match input {
            Input::Dimension(field) => Some(&base.model.fields[field].name),
            Input::State(held) => base.table.state(&branch.stored(base, held)).map(|stored| &stored.name),
        };
        let position = view.names().iter().position(|other| Some(other) == name);
        let position = position.ok_or_else(|| internal_datafusion_err!("{} lacks {input:?}", view.name))?;
        Ok(column(schema.field(position).name()))
    };
    let outputs = outputs.iter().map(|expr| branch.over(expr, in_view)).collect::<Result<Vec<_>>>()?;
    let name = TableReference::bare(view.name.as_str());
    let mut plan = LogicalPlanBuilder::scan(name, provider_as_source(view.clone()), None)?;
    if let Some(filter) = conjunction(branch.block.filters.clone()) {
        plan = plan.filter(branch.over(&filter, in_view)?)?;
    }
    plan.project(cell_columns(outputs))?.build()
}
