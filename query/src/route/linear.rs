//! The states of arithmetic on a measured column, from the states of that column.
//!
//! Take a cell of 5 rows, of which 4 have `minutes`, with a sum of 20. Its sum of `minutes * 60` is 1,200, that of
//! `minutes + 1` is 24, and that of `coalesce(minutes, 7)` is 27. The other operand may be anything that is *fixed*:
//! the same for all the rows of a cell.
//!
//! The base tables fail if the arithmetic overflows on any one row, which a sum cannot show. So each step must be known
//! to fit its type, by the types of its operands or by how large the build found a column to be. Floats are only scaled,
//! since adding up their sums could cancel all the digits that matter.

use std::sync::LazyLock;

use arrow::datatypes::DataType::{self, Decimal128, Decimal256, Float64};
use datafusion::common::ScalarValue;
use datafusion::functions::core::expr_fn::{coalesce, greatest, least};
use datafusion::logical_expr::expr::Case;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, binary_expr, cast, lit};
use graphcube_catalog::exact::{is_exact, times};
use graphcube_catalog::rewrite::replace_columns;
use graphcube_planner::measure::{State, StateKind};

use super::block::constant;
use super::branch::{Branch, ROWS, only_if};

/// Some steps repeat the expressions of those beneath them.
const MOST_STEPS: usize = 10;
/// Makes a bound that a value may reach into one that it cannot, whatever the rounding of floats.
const MARGIN: f64 = 1.0 + 1e-9;

/// What a cell knows of a number.
struct Linear {
    /// In the [`wide`] type of the number, and NULL if all its values are.
    sum: Expr,
    /// Of the values that are not NULL.
    count: Expr,
    /// No value is this far from zero.
    bound: f64,
}

/// A type that holds any sum of numbers of this one.
fn wide(kind: &DataType) -> Option<DataType> {
    match kind {
        Decimal128(_, scale @ 0..) => Some(Decimal256(76, *scale)),
        _ if kind.is_integer() => Some(Decimal256(76, 0)),
        _ => kind.is_floating().then_some(Float64),
    }
}

/// A number that is nearer to zero than this fits the type, if its sign does.
fn limit(kind: &DataType) -> f64 {
    match (kind, kind.primitive_width()) {
        (Decimal128(digits, scale), _) => 10f64.powi(i32::from(*digits) - i32::from(*scale)),
        (_, Some(bytes)) if kind.is_integer() => {
            2f64.powi(8 * bytes as i32 - i32::from(kind.is_signed_integer()))
        }
        _ => f64::INFINITY,
    }
}

/// No value of the type is this far from zero.
fn bound_of_type(kind: &DataType) -> f64 {
    if kind.is_integer() { limit(kind) * MARGIN } else { limit(kind) }
}

fn number(expr: &Expr) -> Option<f64> {
    static CONTEXT: LazyLock<SimplifyContext> = LazyLock::new(SimplifyContext::default);
    let ScalarValue::Float64(value) = constant(expr, &CONTEXT)?.cast_to(&Float64).ok()? else { return None };
    value.filter(|value| value.is_finite())
}

fn or_zero(condition: Expr, count: Expr) -> Expr {
    Expr::Case(Case::new(None, vec![(condition.into(), count.into())], Some(lit(0i64).into())))
}

fn is_some(count: &Expr) -> Expr {
    count.clone().gt(lit(0i64))
}

impl Branch {
    /// Each cell's `kind` of a `value` that is neither fixed nor a column, if the states of its columns tell that.
    pub fn of_arithmetic(&mut self, kind: StateKind, value: &Expr, wanted: &DataType) -> Option<Expr> {
        match kind {
            StateKind::Count => Some(self.linear(value, MOST_STEPS)?.count),
            StateKind::Sum => Some(cast(self.linear(value, MOST_STEPS)?.sum, wanted.clone())),
            StateKind::Min | StateKind::Max => self.extreme(kind, value),
            StateKind::M2 | StateKind::Distinct | StateKind::Quantiles | StateKind::Set => None,
        }
    }

    fn type_of(&self, value: &Expr) -> Option<DataType> {
        value.get_type(&self.block).ok()
    }

    /// What the build noted of a state of a column: how many NULLs it has, or a bound on the digits of any sum of it.
    fn magnitude(&self, kind: StateKind, column: &Expr) -> Option<f64> {
        let table = self.block.table()?;
        let column = Some(table.model.fields[self.field_of(column)?].name.clone());
        let state = State { kind, column, nonloop: false };
        table.table.totals.magnitudes.get(table.model.states().iter().position(|own| *own == state)?).copied()
    }

    fn count(&mut self, value: &Expr, steps: usize) -> Option<Expr> {
        match self.state_for(StateKind::Count, value) {
            Some(_) if self.magnitude(StateKind::Count, value) == Some(0.0) => Some(self.state(ROWS)),
            Some((held, _)) => Some(self.state(held)),
            None if value.try_as_col().is_some() => None,
            None => Some(self.linear(value, steps)?.count),
        }
    }

    fn bound_of_fixed(&self, value: &Expr) -> Option<f64> {
        let kind = self.type_of(value)?;
        Some(match (value, number(value)) {
            (_, Some(number)) => number.abs() * MARGIN,
            (Expr::Cast(cast), _) if self.type_of(&cast.expr)?.is_numeric() => {
                (self.bound_of_fixed(&cast.expr)? + 1.0).min(bound_of_type(&kind))
            }
            _ => bound_of_type(&kind),
        })
    }

    /// A fixed `value` in so many `rows`. It is not computed where there are none.
    fn repeated(&self, value: &Expr, rows: &Expr) -> Option<Linear> {
        let sum = times(cast(value.clone(), wide(&self.type_of(value)?)?), rows.clone());
        let count = match number(value) {
            Some(_) => rows.clone(),
            None => or_zero(is_some(rows), or_zero(value.clone().is_not_null(), rows.clone())),
        };
        Some(Linear { sum: only_if(is_some(rows), sum), count, bound: self.bound_of_fixed(value)? })
    }

    /// For a `value` that tests another for NULL: that one, and what it gives where that is there and where it is not.
    fn by_presence(&self, value: &Expr) -> Option<[Expr; 3]> {
        let parts = match value {
            Expr::ScalarFunction(call) if ["coalesce", "nvl"].contains(&call.name()) => {
                let [tested, absent] = &call.args[..] else { return None };
                [tested.clone(), tested.clone(), absent.clone()]
            }
            Expr::Case(Case { expr: None, when_then_expr, else_expr }) => {
                let [(test, then)] = &when_then_expr[..] else { return None };
                let null = lit(ScalarValue::try_from(&self.type_of(value)?).ok()?);
                let (then, otherwise) = ((**then).clone(), else_expr.as_deref().cloned().unwrap_or(null));
                match &**test {
                    Expr::IsNotNull(tested) => [(**tested).clone(), then, otherwise],
                    Expr::IsNull(tested) => [(**tested).clone(), otherwise, then],
                    _ => return None,
                }
            }
            _ => return None,
        };
        (!self.is_fixed(&parts[0]) && self.is_fixed(&parts[2])).then_some(parts)
    }

    fn linear(&mut self, value: &Expr, steps: usize) -> Option<Linear> {
        let (kind, steps) = (self.type_of(value)?, steps.checked_sub(1)?);
        let typed = {
            let wide = wide(&kind)?;
            move |sum| cast(sum, wide.clone())
        };
        if let Some([tested, present, absent]) = self.by_presence(value) {
            let known = self.count(&tested, steps)?;
            let present = match self.is_fixed(&present) {
                true => self.repeated(&present, &known)?,
                false => self.linear(&present, steps).filter(|present| present.count == known)?,
            };
            let absent = self.repeated(&absent, &(self.rows() - known))?;
            let (a, b) = (typed(present.sum), typed(absent.sum));
            let sum = coalesce(vec![typed(a.clone() + b.clone()), a, b]);
            return Some(Linear {
                sum,
                count: present.count + absent.count,
                bound: present.bound.max(absent.bound),
            });
        }
        let Linear { sum, count, bound } = match value {
            Expr::Column(_) => {
                let (held, _) = self.state_for(StateKind::Sum, value)?;
                let scale = if let Decimal128(_, scale) = kind { scale } else { 0 };
                let seen = self.magnitude(StateKind::Sum, value).filter(|_| is_exact(&kind));
                let seen = seen.map_or(f64::INFINITY, |digits| digits * MARGIN / 10f64.powi(scale.into()));
                let (sum, count) = (typed(self.state(held)), self.count(value, steps)?);
                return Some(Linear { sum, count, bound: seen.min(bound_of_type(&kind)) });
            }
            Expr::Cast(inner) => {
                let keeps_digits = match (wide(&self.type_of(&inner.expr)?)?, wide(&kind)?) {
                    (Decimal256(_, from), Decimal256(_, to)) => from <= to,
                    (_, to) => to == Float64,
                };
                self.linear(&inner.expr, steps).filter(|_| keeps_digits)?
            }
            Expr::Negative(inner) => {
                let inner = self.linear(inner, steps)?;
                Linear { sum: Expr::Negative(inner.sum.into()), ..inner }
            }
            Expr::BinaryExpr(binary) => self.operation(binary, kind == Float64, steps)?,
            _ => return None,
        };
        let has_room =
            kind == Float64 || (is_exact(&kind) && !kind.is_unsigned_integer() && bound <= limit(&kind));
        has_room.then(|| Linear { sum: typed(sum), count, bound })
    }

    fn operation(&mut self, binary: &BinaryExpr, is_float: bool, steps: usize) -> Option<Linear> {
        let BinaryExpr { left, op, right } = binary;
        let is_turned = self.is_fixed(left);
        let (varying, other) = if is_turned { (right, left) } else { (left, right) };
        let own = self.linear(varying, steps)?;
        match op {
            Operator::Multiply if self.is_fixed(other) => {
                // The sum of `x * infinity` depends on the sign of each `x`.
                let Linear { count, bound, .. } =
                    self.repeated(other, &own.count).filter(|f| f.bound.is_finite())?;
                let factor = cast((**other).clone(), wide(&self.type_of(other)?)?);
                Some(Linear {
                    sum: only_if(is_some(&own.count), own.sum * factor),
                    count,
                    bound: own.bound * bound,
                })
            }
            Operator::Divide if is_float && !is_turned && number(other)? != 0.0 => {
                Some(Linear { sum: own.sum / (**other).clone(), bound: f64::INFINITY, ..own })
            }
            Operator::Plus | Operator::Minus if !is_float => {
                let other = match self.is_fixed(other) {
                    true => self.repeated(other, &own.count)?,
                    // Their sums are of the same rows only if the two are NULL together.
                    false => self.linear(other, steps).filter(|other| other.count == own.count)?,
                };
                let (a, b) = if is_turned { (other.sum, own.sum) } else { (own.sum, other.sum) };
                Some(Linear {
                    sum: binary_expr(a, *op, b),
                    count: other.count,
                    bound: own.bound + other.bound,
                })
            }
            _ => None,
        }
    }

    fn extreme(&mut self, kind: StateKind, value: &Expr) -> Option<Expr> {
        if let Some([tested, present, absent]) = self.by_presence(value) {
            // `least` and `greatest` have their own place for NaN.
            self.type_of(value).filter(|kind| !kind.is_floating())?;
            let known = self.count(&tested, MOST_STEPS)?;
            let present = match self.is_fixed(&present) {
                true => present,
                false => self.extreme(kind, &present).filter(|_| present == tested)?,
            };
            let both = vec![only_if(is_some(&known), present), only_if(self.rows().gt(known), absent)];
            return Some(if kind == StateKind::Min { least(both) } else { greatest(both) });
        }
        // What rises with its one column is greatest where that is.
        let column = rising(value)?;
        if column != value {
            self.linear(value, MOST_STEPS)?;
        }
        let (held, _) = self.state_for(kind, column)?;
        let state = self.state(held);
        replace_columns(value.clone(), |_| Ok(state.clone())).ok()
    }
}

/// The column of a `value` that never falls as that rises.
fn rising(value: &Expr) -> Option<&Expr> {
    let is_positive = |expr: &Expr| number(expr).is_some_and(|number| number > 0.0);
    match value {
        Expr::Column(_) => Some(value),
        Expr::Cast(cast) => rising(&cast.expr),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::Multiply | Operator::Divide if is_positive(right) => rising(left),
            Operator::Multiply if is_positive(left) => rising(right),
            Operator::Plus | Operator::Minus if number(right).is_some() => rising(left),
            Operator::Plus if number(left).is_some() => rising(right),
            _ => None,
        },
        _ => None,
    }
}
