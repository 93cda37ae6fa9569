//! Rewrites aggregate calls over rows as formulas over cells.
//!
//! A call is made of *ingredients*: `avg(x)` of each cell's count and sum of `x`. An ingredient is a stored state
//! if `x` is a measured column, and follows from the cell's count if `x` is over dimensions. Calls that
//! ignore repeats, such as `count(DISTINCT kind)`, need neither and run over the cells as they are.
//! Of a pattern any column can be a dimension, and any can be tallied.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions::math::expr_fn::sqrt;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::expr::{AggregateFunction, Case};
use datafusion::logical_expr::{AggregateUDF, BinaryExpr, Cast, Expr, ExprSchemable, Operator, cast, lit};
use graphcube_catalog::exact::{bare, quotient, times, total, widen};
use graphcube_catalog::functions::{MERGE_DISTINCT, MERGE_M2, MERGE_MEDIAN};
use graphcube_catalog::pattern::schema::{key, tally_type};
use graphcube_catalog::shape::column;
use graphcube_planner::measure::{State, StateKind};
use graphcube_planner::model::Part;

use super::block::{Block, Scanned, field_of, is_stable};

/// One branch of an aggregate's input, on its way to a view.
pub(super) struct Branch {
    pub block: Block,
    /// It leaves out self-loops.
    pub nonloop: bool,
    /// The states that its ingredients use, each by the column that [`Branch::state`] gives.
    pub states: Vec<State>,
    pub ingredients: Vec<Expr>,
}

pub(super) fn state_column(position: usize) -> String {
    format!("__graphcube_state_{position}")
}

/// What every route gives for a cell, under names that a union of routes can share.
pub(super) fn cell_columns(outputs: impl IntoIterator<Item = Expr>) -> Vec<Expr> {
    outputs.into_iter().zip(0..).map(|(expr, n)| expr.alias(format!("__graphcube_cell_{n}"))).collect()
}

pub(super) fn ingredient_column(position: usize) -> String {
    format!("__graphcube_ingredient_{position}")
}

fn only_if(condition: Expr, value: Expr) -> Expr {
    Expr::Case(Case::new(None, vec![(condition.into(), value.into())], None))
}

impl Branch {
    pub fn new(mut block: Block) -> Self {
        let Some(table) = block.table().cloned() else {
            return Self { block, nonloop: false, states: Vec::new(), ingredients: Vec::new() };
        };
        let is = |expr: &Expr, key: usize| field_of(expr) == table.model.keys.get(key).copied();
        let drops_loops = |filter: &Expr| {
            matches!(filter, Expr::BinaryExpr(BinaryExpr { left, op: Operator::NotEq, right })
                if table.model.joins_one_label() && ((is(left, 0) && is(right, 1)) || (is(left, 1) && is(right, 0))))
        };
        let has_share = table.table.state(&State { nonloop: true, ..State::ROWS }).is_some();
        let nonloop = has_share && block.filters.iter().any(drops_loops);
        let is_key = |expr: &Expr| field_of(expr).is_some_and(|field| table.model.keys.contains(&field));
        let always_true = |filter: &Expr| matches!(filter, Expr::IsNotNull(expr) if is_key(expr));
        block.filters.retain(|filter| {
            !always_true(filter) && !(drops_loops(filter) && (nonloop || table.table.totals.loops == 0))
        });
        let mut branch = Self { block, nonloop, states: Vec::new(), ingredients: Vec::new() };
        if nonloop {
            let rows = branch.rows();
            branch.block.filters.insert(0, rows.gt(lit(0i64)));
        }
        branch
    }

    fn state(&mut self, state: State) -> Expr {
        self.states.push(state);
        column(&state_column(self.states.len() - 1))
    }

    fn rows(&mut self) -> Expr {
        self.state(State { nonloop: self.nonloop, ..State::ROWS })
    }

    fn over_dimensions(&self, expr: &Expr) -> bool {
        let Some(model) = self.block.table().map(|table| &table.model) else { return true };
        expr.column_refs()
            .into_iter()
            .all(|c| field_of(&Expr::Column(c.clone())).and_then(|f| model.dimension_of(f)).is_some())
    }

    /// The state of `kind` that stands for `value`, and its type if cells have it.
    fn state_for(&self, kind: StateKind, value: &Expr) -> Option<(State, Option<DataType>)> {
        let (schema, mut value) = (self.block.schema(), value);
        // Casts that only widen a number leave its sum, its order and its NULLs alone.
        while let Expr::Cast(widening) = value {
            let to = widening.field.data_type();
            let from = match widening.expr.as_ref() {
                Expr::Cast(inner) => inner.field.data_type(),
                other => schema.field(field_of(other)?).data_type(),
            };
            let widens = match to {
                DataType::Float64 => from.is_numeric(),
                DataType::Int64 => from.is_integer() && *from != DataType::UInt64,
                DataType::UInt64 => from.is_unsigned_integer(),
                _ => false,
            };
            value = Some(widening.expr.as_ref()).filter(|_| widens && kind != StateKind::Distinct)?;
        }
        let field = field_of(value)?;
        let state = |is_key: bool, name: String| State {
            kind,
            column: (!is_key || kind != StateKind::Count).then_some(name),
            nonloop: self.nonloop,
        };
        match self.block.scanned() {
            Scanned::Table(table) => {
                let found = Some(&table.model.fields[field]).filter(|found| found.part == Part::Own)?;
                let state = state(table.model.keys.contains(&field), found.name.clone());
                let kept = table.table.state(&state).map(|stored| stored.data_type.clone());
                Some((state, kept))
            }
            Scanned::Matches(matches) => {
                let (property, kept) =
                    (&matches.columns[field], tally_type(kind, schema.field(field).data_type())?);
                Some((state(property.column.is_none(), key(property)), Some(kept)))
            }
            Scanned::Rows(_) => None,
        }
    }

    fn kept(&self, kind: StateKind, value: &Expr) -> Option<DataType> {
        self.state_for(kind, value)?.1
    }

    /// Each cell's `kind` of `value`, as `wanted`. `None` if no view could tell.
    fn ingredient(&mut self, kind: StateKind, value: &Expr, wanted: &DataType) -> Option<Expr> {
        let typed = |expr| cast(expr, wanted.clone());
        let is_derivable =
            self.over_dimensions(value) && !matches!(kind, StateKind::Distinct | StateKind::Quantiles);
        if let Some((state, kept)) =
            self.state_for(kind, value).filter(|(_, kept)| kept.is_some() || !is_derivable)
        {
            let is_typed = kept.as_ref() == Some(wanted);
            return Some(if is_typed { self.state(state) } else { typed(self.state(state)) });
        }
        match (value, kind) {
            (Expr::Literal(constant, _), _) if constant.is_null() => {
                ScalarValue::try_from(wanted).ok().map(lit)
            }
            (Expr::Literal(..), StateKind::Count) => Some(self.rows()),
            // All rows of a cell take the same branch.
            (Expr::Case(case), _) if !is_derivable => {
                let mut case = case.clone();
                for branch in case.when_then_expr.iter_mut().map(|(_, then)| then).chain(&mut case.else_expr)
                {
                    **branch = self.ingredient(kind, branch, wanted)?;
                }
                Some(Expr::Case(case))
            }
            (Expr::Cast(widening), StateKind::Count | StateKind::Sum | StateKind::M2)
                if !is_derivable && matches!(*widening.expr, Expr::Case(_)) && self.widens_case(widening) =>
            {
                self.ingredient(kind, &widening.expr, wanted)
            }
            (_, StateKind::Count) => Some(only_if(value.clone().is_not_null(), self.rows())),
            (_, StateKind::Sum) => Some(times(typed(value.clone()), self.rows())),
            (_, StateKind::Min | StateKind::Max) => Some(value.clone()),
            // A cell has no spread only if it has one value, so this must ask for the value as a dimension.
            (_, StateKind::M2) => Some(only_if(value.clone().is_not_null(), lit(0.0))),
            (_, StateKind::Distinct | StateKind::Quantiles) => None,
        }
    }

    /// Whether a cast of a `CASE` only widens integers, as `sum` asks of narrow ones.
    fn widens_case(&self, widening: &Cast) -> bool {
        let real = self.block.real(*widening.expr.clone());
        let from = DFSchema::try_from(self.block.schema()).and_then(|schema| real.get_type(&schema));
        from.is_ok_and(|from| from.is_signed_integer())
            && matches!(widening.field.data_type(), DataType::Int64 | DataType::Float64)
    }
}

/// Rewrites the calls of one aggregate over all its branches.
pub(super) struct Rewriter<'a> {
    pub branches: &'a mut [Branch],
    /// Of the aggregate's input.
    pub schema: &'a DFSchema,
}

const IGNORES_REPEATS: [&str; 7] =
    ["min", "max", "approx_distinct", "bool_and", "bool_or", "bit_and", "bit_or"];

impl Rewriter<'_> {
    /// The formula for `call`, or why there is none.
    pub fn formula(&mut self, call: &Expr) -> Result<Expr, String> {
        let formula = match bare(call) {
            Expr::AggregateFunction(function) if is_stable(call) => self.try_formula(function, bare(call)),
            _ => None,
        };
        formula.ok_or_else(|| format!("{} cannot be merged from cells", call.human_display()))
    }

    fn values(&self, argument: &Expr) -> Option<Vec<Expr>> {
        self.branches.iter().map(|branch| branch.block.resolve(argument, self.schema).ok()).collect()
    }

    /// A column of the rewritten input that has this ingredient from every branch.
    fn ingredient(&mut self, kind: StateKind, argument: &Expr, wanted: &DataType) -> Option<Expr> {
        for (value, branch) in self.values(argument)?.iter().zip(&mut *self.branches) {
            let ingredient = branch.ingredient(kind, value, wanted)?;
            branch.ingredients.push(ingredient);
        }
        Some(column(&ingredient_column(self.branches.first()?.ingredients.len() - 1)))
    }

    fn try_formula(&mut self, call: &AggregateFunction, whole: &Expr) -> Option<Expr> {
        use DataType::{Binary, Decimal128, Decimal256, Float64, Int64};
        let (name, params) = (call.func.name(), &call.params);
        let merge = |function: &Arc<AggregateUDF>, args| {
            Expr::AggregateFunction(AggregateFunction::new_udf(
                function.clone(),
                args,
                false,
                params.filter.clone(),
                vec![],
                None,
            ))
        };
        let [argument] = &params.args[..] else { return params.distinct.then(|| whole.clone()) };
        let (values, kind) = (self.values(argument)?, argument.get_type(self.schema).ok()?);
        let kept = |kind| {
            values
                .iter()
                .zip(&*self.branches)
                .map(|(value, branch)| branch.kept(kind, value))
                .collect::<Option<Vec<_>>>()
        };
        let over_dimensions =
            values.iter().zip(&*self.branches).all(|(value, branch)| branch.over_dimensions(value));
        let own_state = match name {
            "min" => kept(StateKind::Min),
            "max" => kept(StateKind::Max),
            "approx_distinct" => kept(StateKind::Distinct),
            _ => None,
        };
        let of_ids = matches!((&values[..], &*self.branches), ([value], [only]) if name == "count"
            && only.block.table().is_some_and(|t| t.is_label() && field_of(value) == Some(t.model.keys[0])));
        if (params.distinct && !of_ids)
            || (IGNORES_REPEATS.contains(&name) && own_state.is_none() && over_dimensions)
        {
            return Some(whole.clone());
        }
        // A stored 64-bit sum is known to leave room for its whole table, twice over.
        let sum_type = match &kind {
            kind if kind.is_floating() => Some(Float64),
            _ if kept(StateKind::Sum)
                .is_some_and(|types| types.len() <= 2 && types.iter().all(|t| *t == Int64)) =>
            {
                Some(Int64)
            }
            kind if kind.is_integer() => Some(Decimal128(38, 0)),
            Decimal128(_, scale) => Some(Decimal256(76, *scale)),
            _ => None,
        };
        let (count_kind, sum) = (StateKind::Count, &sum_udaf());
        // The rows of a table fit 64 bits, but the matches of a pattern need not.
        let is_bounded = self.branches.iter().all(|branch| branch.block.table().is_some());
        let counted = |counts: Expr| match is_bounded {
            true => Some(merge(sum, vec![counts])),
            false => total(merge(sum, vec![widen(counts)]), &Int64).ok(),
        };
        let mut ingredient = |kind, wanted: &DataType| self.ingredient(kind, argument, wanted);
        Some(match name {
            "count" => coalesce(vec![counted(ingredient(count_kind, &Int64)?)?, lit(0i64)]),
            "sum" => {
                let (sum_type, wanted) =
                    (sum_type?, call.func.return_type(std::slice::from_ref(&kind)).ok()?);
                let summed = merge(sum, vec![ingredient(StateKind::Sum, &sum_type)?]);
                if sum_type == wanted { summed } else { total(summed, &wanted).ok()? }
            }
            "avg" => quotient(
                merge(sum, vec![ingredient(StateKind::Sum, &sum_type?)?]),
                counted(ingredient(count_kind, &Int64)?)?,
            ),
            "min" => merge(&min_udaf(), vec![ingredient(StateKind::Min, &kind)?]),
            "max" => merge(&max_udaf(), vec![ingredient(StateKind::Max, &kind)?]),
            "var" | "stddev" | "var_pop" | "stddev_pop" => {
                let count = cast(ingredient(count_kind, &Int64)?, Float64);
                let m2 = merge(
                    &MERGE_M2,
                    vec![
                        count.clone(),
                        ingredient(StateKind::Sum, &Float64)?,
                        ingredient(StateKind::M2, &Float64)?,
                    ],
                );
                let freedom = merge(sum, vec![count]) - lit(if name.ends_with("_pop") { 0.0 } else { 1.0 });
                let variance = only_if(freedom.clone().gt(lit(0.0)), m2 / freedom);
                if name.starts_with("var") { variance } else { sqrt(variance) }
            }
            "approx_distinct" => merge(&MERGE_DISTINCT, vec![ingredient(StateKind::Distinct, &Binary)?]),
            "approx_median" => merge(&MERGE_MEDIAN, vec![ingredient(StateKind::Quantiles, &Binary)?]),
            _ => return None,
        })
    }
}
