//! Rewrites aggregate calls over rows as formulas over cells.
//!
//! The registry of measures says that `avg(x)` is the merged sum of `x` over its merged count. Each branch supplies
//! those ingredients for each of its cells, and the call becomes `sum(sums) / sum(counts)`. Calls that ignore repeats,
//! such as `count(DISTINCT kind)`, need no ingredients and run over the cells as they are, unless
//! the cells have sets of those values.

use std::sync::Arc;

use arrow::datatypes::DataType::{self, Binary, Decimal128, Decimal256, Float64, Int64};
use datafusion::common::DFSchema;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions::math::expr_fn::sqrt;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{AggregateUDF, Expr, ExprSchemable, cast, lit};
use graphcube_catalog::exact::{fits, quotient, total, widen};
use graphcube_catalog::functions::{COUNT_MEMBERS, MERGE_DISTINCT, MERGE_M2, MERGE_MEDIAN};
use graphcube_catalog::rewrite::bare;
use graphcube_catalog::shape::column;
use graphcube_planner::measure::{Formula, Function, StateKind};
use itertools::Itertools;

use super::block::{Scanned, is_stable};
use super::branch::{Branch, only_if};
use super::findings::Obstacle;

const IGNORES_REPEATS: [&str; 7] =
    ["min", "max", "approx_distinct", "bool_and", "bool_or", "bit_and", "bit_or"];

/// The name under which the rewritten input has the ingredient at `position` of each branch.
pub(super) fn ingredient_column(position: usize) -> String {
    format!("__graphcube_ingredient_{position}")
}

/// The formula for `named`, a call over an input of this `schema` and these `branches`.
pub(super) fn formula(named: &Expr, schema: &DFSchema, branches: &mut [Branch]) -> Result<Expr, Obstacle> {
    let whole = bare(named);
    let (Expr::AggregateFunction(call), true) = (whole, is_stable(named)) else { return Err(unfit(named)) };
    let (name, distinct) = (call.func.name(), call.params.distinct);
    let [argument] = &call.params.args[..] else {
        return if distinct { Ok(whole.clone()) } else { Err(unfit(named)) };
    };
    let values = branches.iter().map(|branch| branch.block.resolve(argument, schema)).try_collect()?;
    let mut rewriter = Rewriter { named, call, values, kind: argument.get_type(schema)?, branches };

    let counts_ids = distinct && rewriter.counts_ids();
    let unites =
        distinct && name == "count" && !counts_ids && rewriter.each().all(|(value, own)| own.has_set(value));
    let formula = Function::in_sql(name, unites).and_then(|function| function.definition().formula);
    let is_kept = matches!(formula, Some(Formula::Merged(kind)) if rewriter.kept(kind).is_some());
    // Of a pattern any column can be a dimension, but an extreme may do without.
    let over_dimensions = rewriter.each().all(|(value, branch)| match name {
        "min" | "max" => branch.is_fixed(value),
        _ => branch.is_over_dimensions(value),
    });
    if (distinct && !counts_ids && !unites)
        || (IGNORES_REPEATS.contains(&name) && !is_kept && over_dimensions)
    {
        return Ok(whole.clone());
    }
    let formula = formula.ok_or_else(|| unfit(named))?;
    let merged = rewriter.evaluate(&formula)?;
    Ok(match formula {
        Formula::Merged(StateKind::Count) => coalesce(vec![merged, lit(0i64)]),
        Formula::Merged(StateKind::Sum) => match whole.get_type(schema)? {
            wanted if wanted == rewriter.sum_type()? => merged,
            wanted => total(merged, &wanted)?,
        },
        _ => merged,
    })
}

fn unfit(call: &Expr) -> Obstacle {
    Obstacle::Call(call.human_display().to_string())
}

/// Rewrites one call of one argument over all branches.
struct Rewriter<'a> {
    named: &'a Expr,
    call: &'a AggregateFunction,
    /// The argument in each branch.
    values: Vec<Expr>,
    /// The argument's type.
    kind: DataType,
    branches: &'a mut [Branch],
}

impl Rewriter<'_> {
    fn each(&self) -> impl Iterator<Item = (&Expr, &Branch)> {
        self.values.iter().zip(&*self.branches)
    }

    /// The types in which the branches keep this state of the argument, if all do.
    fn kept(&self, kind: StateKind) -> Option<Vec<DataType>> {
        self.each().map(|(value, branch)| branch.kept(kind, value)).collect()
    }

    /// Whether it counts the ids of one label, which are distinct already.
    fn counts_ids(&self) -> bool {
        let is_id = |(value, branch): (&Expr, &Branch)| {
            let field = branch.field_of(value).filter(|_| !branch.block.has_sides());
            field.is_some_and(|field| match &branch.block.scan().scanned {
                Scanned::Table(table) => table.is_label() && field == table.model.keys[0],
                Scanned::Matches(matches) => {
                    matches.pattern.elements().count() == 1
                        && matches.asides.is_empty()
                        && matches.columns[field].column.is_none()
                }
                Scanned::Rows(_) => false,
            })
        };
        self.call.func.name() == "count" && self.each().exactly_one().is_ok_and(is_id)
    }

    /// Whether no branch has more rows than its table. The matches of a pattern need not even fit 64 bits.
    fn is_bounded(&self) -> bool {
        self.branches.iter().all(|branch| branch.block.table().is_some() && !branch.block.has_sides())
    }

    /// The type in which the cells' sums are added up.
    fn sum_type(&self) -> Result<DataType, Obstacle> {
        // A stored 64-bit sum is known to leave room for its whole table, twice over.
        let is_narrow = |types: Vec<DataType>| types.len() <= 2 && types.iter().all(|kind| *kind == Int64);
        match &self.kind {
            kind if kind.is_floating() => Ok(Float64),
            _ if self.is_bounded() && self.kept(StateKind::Sum).is_some_and(is_narrow) => Ok(Int64),
            kind if kind.is_integer() => Ok(Decimal128(38, 0)),
            Decimal128(_, scale) => Ok(Decimal256(76, *scale)),
            _ => Err(unfit(self.named)),
        }
    }

    /// A column of the rewritten input that has this ingredient from every branch.
    fn ingredient(&mut self, kind: StateKind, wanted: &DataType) -> Result<Expr, Obstacle> {
        let mut own = Vec::new();
        for (value, branch) in self.values.iter().zip(&mut *self.branches) {
            own.push(branch.ingredient(kind, value, wanted)?.ok_or_else(|| unfit(self.named))?);
        }
        let known = self.branches[0].ingredients.len();
        let is_there =
            |at: &usize| self.branches.iter().zip(&own).all(|(branch, own)| branch.ingredients[*at] == *own);
        let position = (0..known).find(is_there).unwrap_or_else(|| {
            self.branches.iter_mut().zip(own).for_each(|(branch, own)| branch.ingredients.push(own));
            known
        });
        Ok(column(&ingredient_column(position)))
    }

    fn evaluate(&mut self, formula: &Formula) -> Result<Expr, Obstacle> {
        Ok(match formula {
            Formula::Merged(kind) => self.merged(*kind)?,
            Formula::LessOne(inner) => cast(self.evaluate(inner)?, Float64) - lit(1.0),
            Formula::Ratio(dividend, divisor) => {
                let (dividend, divisor) = (self.evaluate(dividend)?, cast(self.evaluate(divisor)?, Float64));
                only_if(divisor.clone().gt(lit(0.0)), quotient(dividend, divisor))
            }
            Formula::Root(inner) => sqrt(self.evaluate(inner)?),
        })
    }

    /// The state of all the cells of a group that pass the call's `FILTER`.
    fn merged(&mut self, kind: StateKind) -> Result<Expr, Obstacle> {
        let filter = self.call.params.filter.clone();
        let merge = |function: &Arc<AggregateUDF>, args| {
            let call =
                AggregateFunction::new_udf(function.clone(), args, false, filter.clone(), vec![], None);
            Expr::AggregateFunction(call)
        };
        let own = self.kind.clone();
        Ok(match kind {
            StateKind::Count if self.is_bounded() => {
                merge(&sum_udaf(), vec![fits(self.ingredient(kind, &Int64)?)])
            }
            StateKind::Count => {
                total(merge(&sum_udaf(), vec![widen(self.ingredient(kind, &Int64)?)]), &Int64)?
            }
            StateKind::Sum => merge(&sum_udaf(), vec![fits(self.ingredient(kind, &self.sum_type()?)?)]),
            StateKind::Min => merge(&min_udaf(), vec![self.ingredient(kind, &own)?]),
            StateKind::Max => merge(&max_udaf(), vec![self.ingredient(kind, &own)?]),
            StateKind::M2 => {
                let count = cast(self.ingredient(StateKind::Count, &Int64)?, Float64);
                let sum = self.ingredient(StateKind::Sum, &Float64)?;
                merge(&MERGE_M2, vec![count, sum, self.ingredient(kind, &Float64)?])
            }
            StateKind::Distinct => merge(&MERGE_DISTINCT, vec![self.ingredient(kind, &Binary)?]),
            StateKind::Quantiles => merge(&MERGE_MEDIAN, vec![self.ingredient(kind, &Binary)?]),
            StateKind::Set => merge(&COUNT_MEMBERS, vec![self.ingredient(kind, &Binary)?]),
        })
    }
}
