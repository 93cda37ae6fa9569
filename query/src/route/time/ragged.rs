//! Splits a range of time into the whole periods that a view has, and the *ends* that only the base table has.
//!
//! From 10:00 on 3 May to 15:00 on 20 May, the days from the 4th to the 19th are whole. The other 29 hours are read as
//! rows, each of which becomes a cell of its own beside the view's.

use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::logical_expr::utils::{conjunction, disjunction};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, cast, lit};
use graphcube_catalog::filters::can_move;
use graphcube_catalog::flat::{FlatTable, Purpose};
use graphcube_catalog::functions::STATE_OF;
use graphcube_catalog::functions::periods::{Period, wall_clock};
use graphcube_catalog::table::BaseTable;
use graphcube_planner::lattice::Cuboid;
use graphcube_planner::matching::cheapest;
use graphcube_planner::measure::StateKind;
use graphcube_planner::select::base_cost;
use itertools::{Either, Itertools};

use super::clock::{Reader, SECOND, step_and_zone};
use super::level::Level;
use super::need::{Cut, halved};
use crate::route::block::Block;
use crate::route::branch::{Branch, Held, Input, cell_columns, only_if};
use crate::route::sides::Step;

/// Where no view tells better, a table's rows are taken to be spread over ten years.
const USUAL_SECONDS: f64 = 10.0 * 365.0 * 86_400.0;

/// The rows of a table that a block leaves out, and that must be put back beside its cells.
#[derive(Debug, Clone)]
pub(in crate::route) struct Ends {
    rows: LogicalPlan,
    /// The column of those rows for each field of the block's scan.
    pub columns: Vec<Expr>,
    /// What it would cost to read the whole periods from the base table too, in rows of a view.
    pub saved: f64,
    pub reason: String,
}

impl Level {
    /// The nearest bound of a period on the side of `cut` that passes.
    fn within(&self, cut: &Cut) -> Option<i128> {
        let wall = wall_clock(&self.zone.rules()?, i64::try_from(cut.at.div_euclid(SECOND)).ok()?)?;
        let start = |wall| Some(i128::from(self.first_second(wall)?) * SECOND);
        match start(self.period.floor(wall)?)? {
            before if cut.is_start && before < cut.at => {
                start(self.period.next(wall)?).filter(|at| *at >= cut.at)
            }
            other => Some(other),
        }
    }

    /// The test that its column is `at` or later, or else earlier.
    fn test(&self, at: i128, is_start: bool) -> Option<Expr> {
        let ticks = i64::try_from(at / step_and_zone(&self.kind)?.0).ok()?;
        let (time, at) =
            (Expr::Column(self.of.clone()), lit(ScalarValue::from(ticks).cast_to(&self.kind).ok()?));
        Some(if is_start { time.gt_eq(at) } else { time.lt(at) })
    }
}

/// A range of one column, cut down to whole periods.
struct Inner<'a> {
    level: &'a Level,
    /// The block's filters, with that range in place of the one written.
    filters: Vec<Expr>,
    /// A test for each end that was cut off.
    ends: Vec<Expr>,
    /// Its start and its end, if it has them.
    bounds: [Option<i128>; 2],
}

fn inner<'a>(reader: &Reader, level: &'a Level) -> Option<Inner<'a>> {
    let (cuts, mut filters): (Vec<_>, Vec<_>) =
        halved(&reader.block.filters).partition_map(|filter| match reader.cut(&filter) {
            Some((column, cut)) if column == level.of && cut.zone.is_utc() => Either::Left(cut),
            _ => Either::Right(filter),
        });
    let first = cuts.iter().filter(|cut| cut.is_start).max_by_key(|cut| cut.at);
    let last = cuts.iter().filter(|cut| !cut.is_start).min_by_key(|cut| cut.at);
    let (mut ends, mut bounds) = (Vec::new(), [None; 2]);
    for cut in first.into_iter().chain(last) {
        let at = level.within(cut)?;
        bounds[usize::from(!cut.is_start)] = Some(at);
        filters.insert(0, level.test(at, cut.is_start)?);
        ends.extend((at != cut.at).then_some(level.test(at, !cut.is_start)?));
    }
    let is_empty = matches!(bounds, [Some(start), Some(end)] if start >= end);
    (!is_empty && !ends.is_empty()).then_some(Inner { level, filters, ends, bounds })
}

/// About what it costs to read the rows of a range from the base table, beside opening that.
fn cost(table: &BaseTable, levels: &[Level], range: &Inner) -> f64 {
    // A view has a cell for each period with rows, which tells how long they go on.
    let spans = levels.iter().filter(|level| level.of == range.level.of).filter_map(|level| {
        let views = table.cuboids.iter().copied().zip(table.table.views.iter().map(|view| view.rows));
        let cells = cheapest(views, Cuboid::of(level.dimension)).map(|view| table.table.views[view].rows);
        Some(cells.unwrap_or(table.table.totals.rows) as f64 * level.period.seconds()? as f64)
    });
    let share = match range.bounds {
        [Some(start), Some(end)] => ((end - start) / SECOND) as f64 / spans.fold(USUAL_SECONDS, f64::min),
        _ => 0.5,
    };
    let of_row = base_cost(1, !table.is_label()) - base_cost(0, !table.is_label());
    table.table.totals.rows as f64 * share.min(1.0) * of_row
}

/// The block with only the whole `period`s of its range, if there are some and that is not all.
pub(in crate::route) fn split(reader: &Reader, levels: &[Level], period: Period) -> Result<Option<Block>> {
    let mut ranges =
        levels.iter().filter(|level| level.period == period).filter_map(|level| inner(reader, level));
    let (block, scan) = (reader.block, reader.block.scan());
    let (Some(table), Some(range)) = (block.table(), ranges.next()) else { return Ok(None) };
    // A subquery runs once, above both parts, since one with a `LIMIT` need not give the same rows twice.
    let (filters, late): (Vec<_>, Vec<_>) = range.filters.iter().cloned().partition(can_move);
    let tests = block
        .filters
        .iter()
        .filter(|filter| can_move(filter))
        .cloned()
        .chain(disjunction(range.ends.clone()));

    let source = provider_as_source(FlatTable::new(table, Purpose::Joined));
    let rows = LogicalPlanBuilder::scan(scan.name.clone(), source, None)?;
    let ends = Ends {
        rows: conjunction(tests).into_iter().try_fold(rows, LogicalPlanBuilder::filter)?.build()?,
        columns: (0..table.model.fields.len()).map(|field| scan.column(field)).collect(),
        saved: cost(table, levels, &range),
        reason: format!(
            "the range of `{}` has ends that are no whole {}s, and those are read from the base table",
            range.level.of.name,
            period.name()
        ),
    };
    let steps = late.into_iter().map(Step::Filter).chain(block.steps.iter().cloned()).collect();
    Ok(Some(Block { filters, steps, ends: Some(ends), ..block.clone() }))
}

impl Ends {
    /// A cell for each row, with the `inputs` of the branch in the types that its other `cells` have.
    pub fn cells(&self, branch: &Branch, inputs: &[Column], cells: &DFSchema) -> Result<LogicalPlan> {
        let of_row = |(input, typed): (&Column, &arrow::datatypes::FieldRef)| {
            let value = match branch.input(input)? {
                Input::Dimension(field) => self.columns[field].clone(),
                Input::State(Held { field: None, .. }) => lit(1i64),
                Input::State(Held { kind, field: Some(field) }) => state(kind, self.columns[field].clone()),
            };
            Ok(cast(value, typed.data_type().clone()))
        };
        let outputs = inputs.iter().zip(cells.fields()).map(of_row).collect::<Result<Vec<_>>>()?;
        LogicalPlanBuilder::from(self.rows.clone()).project(cell_columns(outputs))?.build()
    }
}

/// That of a cell whose only row has this `value`.
fn state(kind: StateKind, value: Expr) -> Expr {
    match kind {
        StateKind::Count => value.is_not_null(),
        StateKind::Sum | StateKind::Min | StateKind::Max => value,
        StateKind::M2 => only_if(value.is_not_null(), lit(0.0)),
        StateKind::Distinct | StateKind::Quantiles | StateKind::Set => {
            STATE_OF.call(vec![lit(kind.name()), value])
        }
    }
}
