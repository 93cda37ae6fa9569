//! `update ?rank[?papers >= 200] = 6;` and `upsert`: their order, which are needed, and each as a column.
//!
//! ```text
//! upsert ?gap[?papers < 200] = MAX(?papers[*]) - ?papers;       ?papers   240   210   150
//!                                                               ?gap                  90
//! ```
//!
//! On the right, `MAX(?papers[condition])` is about the rows of the partition that pass, and so is a window. With no
//! function around it, it is their mean.

use arrow::datatypes::DataType;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{Expr, ExprFunctionExt};
use graphcube_catalog::functions::AVG;
use graphcube_catalog::shape::column;
use graphcube_error::Result;
use graphcube_planner::refuse;
use itertools::Itertools;

use super::partition;
use crate::sparql::solutions::Solutions;
use crate::sparql::syntax::{Aggregation, Cells, Expression, Function, Variable};
use crate::sparql::terms::{Kind, Term, choose};
use crate::sparql::{Lowering, unsupported};

#[derive(Clone)]
pub(super) struct Assignment {
    pub target: Variable,
    /// `upsert` also sets cells that have no value yet.
    pub inserts: bool,
    pub condition: Expression,
    pub value: Expression,
    /// Those that `value` refers to.
    pub cells: Vec<Cells>,
}

impl Assignment {
    fn reads(&self) -> Vec<&Variable> {
        let of_cells =
            self.cells.iter().flat_map(|cells| cells.condition.variables().into_iter().chain([&cells.of]));
        let own = self.condition.variables().into_iter().chain(self.value.variables());
        own.filter(|variable| self.cells.iter().all(|cells| cells.variable != **variable))
            .chain(of_cells)
            .collect()
    }
}

/// The assignments that the `wanted` variables need, each after those that set what it reads. Those that set one
/// variable keep their order, as does each list. What they read is added to `wanted`.
pub(super) fn ordered(
    mut lists: Vec<Vec<Assignment>>,
    wanted: &mut Vec<Variable>,
) -> Result<Vec<Assignment>> {
    let mut all = Vec::new();
    while !lists.is_empty() {
        let waits = |ours: usize, theirs: usize| {
            let sets = |name: &Variable| lists[theirs].iter().any(|other| other.target == *name);
            match lists[ours].iter().any(|own| sets(&own.target)) {
                true => theirs < ours,
                false => lists[ours].iter().flat_map(Assignment::reads).any(sets),
            }
        };
        let Some(ready) = (0..lists.len()).find(|ours| !(0..lists.len()).any(|theirs| waits(*ours, theirs)))
        else {
            let circle = lists.iter().flatten().map(|own| &own.target).unique().join(", ");
            refuse!(
                "the assignments to {circle} depend on one another in a cycle; order them with SEQUENTIAL( … )"
            )
        };
        all.extend(lists.remove(ready));
    }
    let mut needed = Vec::new();
    while let Some(last) = all.pop() {
        if wanted.contains(&last.target) {
            wanted.extend(last.reads().into_iter().cloned());
            needed.insert(0, last);
        }
    }
    Ok(needed)
}

impl Lowering<'_> {
    /// Gives a variable a new value, which may use the old.
    pub(super) fn set(
        &self,
        mut rows: Solutions,
        variable: &Variable,
        value: &Expression,
    ) -> Result<Solutions> {
        let term = self.expression(&mut rows, value)?.native();
        self.bind(&mut rows, variable, term).map(|_| rows)
    }

    pub(super) fn assign(&self, mut rows: Solutions, assignment: &Assignment) -> Result<Solutions> {
        let Assignment { target, inserts, condition, value, cells } = assignment;
        let is_unknown = |used: &&Variable| {
            used.name().is_some() && rows.get(used).is_none() && (*used != target || !inserts)
        };
        if let Some(used) = assignment.reads().into_iter().chain([target]).find(is_unknown) {
            refuse!(
                "an assignment uses {used}, which has no value; declare it in @dimension or @measure, or `upsert` it"
            );
        }
        for own in cells {
            rows = self.with_cells(rows, own)?;
        }
        let mut applies = Function::Coalesce.of([condition.clone(), Expression::typed("false", "boolean")]);
        if !inserts {
            applies = Function::And.of([applies, Function::Bound.of([target.into()])]);
        }
        self.set(rows, target, &Function::If.of([applies, value.clone(), target.into()]))
    }

    fn with_cells(&self, mut rows: Solutions, cells: &Cells) -> Result<Solutions> {
        let of = rows.term(&cells.of);
        let (function, of) = match cells.function {
            Aggregation::Avg => (AVG.clone(), of.number()),
            Aggregation::Sum => (sum_udaf(), of.number()),
            Aggregation::Min => (min_udaf(), of.native()),
            Aggregation::Max => (max_udaf(), of.native()),
            Aggregation::Count => (count_udaf(), of),
            Aggregation::Sample
            | Aggregation::GroupConcat { .. }
            | Aggregation::HIndex
            | Aggregation::GIndex => {
                return unsupported("In an assignment, an aggregate other than AVG, MIN, MAX, SUM and COUNT");
            }
        };
        let passes = self.expression(&mut rows, &cells.condition)?.holds();
        let passing = Term::new(choose(vec![(passes, of.expr)], None), of.kind);
        let passing = self.bind(&mut rows, &cells.variable, passing)?;
        // A value's exact type is taken from its column when it is bound.
        let kind =
            if cells.function == Aggregation::Count { Kind::Value(DataType::Int64) } else { passing.kind };
        let (window, name) =
            (Expr::from(WindowFunction::new(function, vec![passing.expr])), self.fresh("cells"));
        let window = window.partition_by(vec![rows.term(&partition()).expr]).build()?;
        let plan = rows.builder()?.window([window.alias(&name)])?;
        rows = rows.with_plan(plan)?;
        self.bind(&mut rows, &cells.variable, Term::new(column(&name), kind)).map(|_| rows)
    }
}
