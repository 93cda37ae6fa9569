//! Cypher's aggregate functions.
//!
//! The router knows aggregates by DataFusion's names, so each stays a plain call of one, and what Cypher does
//! differently is done to its result. `sum(x)` is `coalesce(sum(x), 0)`, and a percentile is picked from the
//! collected values.

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::execution::FunctionRegistry;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::utils::find_aggregate_exprs;
use datafusion::logical_expr::{Expr, ExprSchemable, SortExpr, lit, when};
use graphcube_error::Result;
use itertools::Itertools;

use super::expression::empty_list;
use super::values::{Operand, Value};
use super::{Lowering, Rows};
use crate::cypher::builtins::{Builtin, Math};
use crate::cypher::kinds::{DURATION, Kind};
use crate::cypher::syntax::{Clause, Expression, Form, Projection};

/// A name in a variant is that of DataFusion's function.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Aggregation {
    Count,
    Collect,
    OfAnything(&'static str),
    /// It is null where there are no values.
    OfNumbers(&'static str),
    /// It is zero where there are too few values.
    Total(&'static str),
    Percentile(Builtin),
}

const AGGREGATIONS: [(&str, Aggregation); 15] = [
    ("count", Aggregation::Count),
    ("sum", Aggregation::Total("sum")),
    ("avg", Aggregation::OfNumbers("avg")),
    ("min", Aggregation::OfAnything("min")),
    ("max", Aggregation::OfAnything("max")),
    ("collect", Aggregation::Collect),
    ("stDev", Aggregation::Total("stddev")),
    ("stDevP", Aggregation::Total("stddev_pop")),
    ("percentileCont", Aggregation::Percentile(Builtin::PercentileCont)),
    ("percentileDisc", Aggregation::Percentile(Builtin::PercentileDisc)),
    ("stddev", Aggregation::OfNumbers("stddev")),
    ("variance", Aggregation::OfNumbers("variance")),
    ("median", Aggregation::OfNumbers("median")),
    ("approx_distinct", Aggregation::OfAnything("approx_distinct")),
    ("approx_median", Aggregation::OfNumbers("approx_median")),
];

impl Aggregation {
    pub fn names() -> Vec<&'static str> {
        AGGREGATIONS.iter().map(|(name, _)| *name).collect()
    }

    pub fn named(name: &str) -> Option<Self> {
        AGGREGATIONS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, found)| *found)
    }

    /// Those that `expression` calls.
    pub fn within(expression: &Expression) -> impl Iterator<Item = Self> {
        expression.parts().into_iter().filter_map(|part| match &part.form {
            Form::Call { name, .. } => Self::named(name),
            _ => None,
        })
    }
}

pub(super) fn aggregates(value: &Expr) -> bool {
    !find_aggregate_exprs([value]).is_empty()
}

/// Whether a clause makes one row of several.
pub(super) fn groups(clause: &Projection) -> bool {
    clause.distinct || clause.items.iter().flat_map(|(item, _)| Aggregation::within(item)).next().is_some()
}

/// Whether these `clauses` give the same however often a row is repeated. `at_end` tells that of what follows them.
pub(super) fn ignores_repeats(clauses: &[Clause], at_end: bool) -> bool {
    let counts = |part: &Expression| match &part.form {
        Form::Call { name, distinct: false } => {
            Aggregation::named(name).is_some_and(|call| !matches!(call, Aggregation::OfAnything(_)))
        }
        _ => false,
    };
    for clause in clauses {
        match clause {
            Clause::Project(clause) if groups(clause) => {
                return !clause.expressions().flat_map(Expression::parts).any(counts);
            }
            Clause::Project(clause) if clause.is_cut() => return false,
            Clause::Project(_) | Clause::Match(_) | Clause::Unwind(..) | Clause::Call(_) => {}
        }
    }
    at_end
}

/// DataFusion's aggregates take no column that has no type.
pub(super) fn with_a_type(operand: Operand) -> Operand {
    match operand.kind() {
        Kind::Null => Operand { expr: operand.cast(&DataType::Int64), data_type: DataType::Int64, ..operand },
        _ => operand,
    }
}

impl Lowering<'_> {
    pub(super) fn aggregate(
        &self,
        call: &Expression,
        name: &str,
        aggregation: Aggregation,
        distinct: bool,
        rows: &Rows,
    ) -> Result<Expr> {
        if call.operands.iter().flat_map(Aggregation::within).next().is_some() {
            return Err(self.mistake(call.at, "aggregates do not nest; compute the inner one in a `WITH`"));
        }
        match (aggregation, &call.operands[..]) {
            (Aggregation::Count, []) => self.plain("count", lit(1i64), false),
            (Aggregation::Count, [of]) => self.count(of, distinct, rows),
            (Aggregation::Collect, [of]) => self.collect(of, distinct, rows),
            (Aggregation::OfAnything(ours), [of]) => {
                let value = with_a_type(self.operand(of, rows)?);
                if value.kind().is_struct() || value.data_type == DURATION {
                    let message = format!("`{name}` of {} is not supported; use a part of it", value.kind());
                    return Err(self.mistake(of.at, message));
                }
                self.plain(ours, value.expr, distinct)
            }
            (Aggregation::OfNumbers(ours), [of]) => self.plain(ours, self.amount(of, rows)?.expr, distinct),
            (Aggregation::Total(ours), [of]) => {
                let total = self.plain(ours, self.amount(of, rows)?.expr, distinct)?;
                let zero = ScalarValue::new_zero(&total.get_type(rows.builder().schema())?)?;
                Ok(if self.is_short { total } else { coalesce(vec![total, lit(zero)]) })
            }
            (Aggregation::Percentile(builtin), [of, share]) => {
                let value = match self.amount(of, rows)? {
                    value if builtin == Builtin::PercentileCont => self.as_float(value)?,
                    value if value.kind() == Kind::Float => {
                        Builtin::Math(Math::Same).call([self.as_float(value)?])
                    }
                    value => value.expr,
                };
                let share = self.as_float(self.operand(share, rows)?)?;
                Ok(builtin.call([self.gathered(value, distinct, Vec::new())?, share]))
            }
            (_, operands) => {
                Err(self.mistake(call.at, format!("`{name}` does not take {} arguments", operands.len())))
            }
        }
    }

    fn plain(&self, ours: &str, argument: Expr, distinct: bool) -> Result<Expr> {
        let call =
            AggregateFunction::new_udf(self.state.udaf(ours)?, vec![argument], distinct, None, vec![], None);
        Ok(Expr::AggregateFunction(call))
    }

    /// The list of the values that are not null, or null if there are none.
    fn gathered(&self, value: Expr, distinct: bool, order: Vec<SortExpr>) -> Result<Expr> {
        self.listed(value.clone(), distinct, Some(value.is_not_null()), order)
    }

    /// The list of the values that pass `test`, or null if there are none.
    pub(super) fn listed(
        &self,
        value: Expr,
        distinct: bool,
        test: Option<Expr>,
        order: Vec<SortExpr>,
    ) -> Result<Expr> {
        let (function, test) = (self.state.udaf("array_agg")?, test.map(Box::new));
        Ok(Expr::AggregateFunction(AggregateFunction::new_udf(
            function,
            vec![value],
            distinct,
            test,
            order,
            None,
        )))
    }

    fn amount(&self, of: &Expression, rows: &Rows) -> Result<Operand> {
        let operand = with_a_type(self.typed(self.operand(of, rows)?, &DataType::Int64)?);
        match operand.kind() {
            kind if kind.is_number() || kind == Kind::Duration => Ok(operand),
            kind => Err(self.mistake(of.at, format!("this is {kind}, not a number"))),
        }
    }

    fn count(&self, of: &Expression, distinct: bool, rows: &Rows) -> Result<Expr> {
        // No value is in two of these columns, so their counts add up.
        let columns = match self.unpacked(of, rows)? {
            Value::Entity(entity) if !distinct => vec![entity.table],
            Value::Entity(entity) if entity.tables.len() <= 1 => vec![entity.id()?],
            Value::Entity(entity) => {
                let of_table = |name| Ok(when(entity.table.clone().eq(lit(name)), entity.id()?).end()?);
                entity.tables.iter().map(|table| of_table(table.name())).collect::<Result<_>>()?
            }
            Value::Path(length) if !distinct => vec![length],
            Value::Mixed(columns) => columns,
            other => vec![with_a_type(self.single(other, of.at, rows)?).expr],
        };
        let counts = columns.into_iter().map(|column| self.plain("count", column, distinct));
        counts.process_results(|counts| counts.reduce(|a, b| a + b).unwrap_or(lit(0i64)))
    }

    fn collect(&self, of: &Expression, distinct: bool, rows: &Rows) -> Result<Expr> {
        let (item, order) = (with_a_type(self.operand(of, rows)?), rows.sort_keys()?);
        // DataFusion orders distinct values only by themselves.
        let list = match distinct && !order.is_empty() {
            true => self.function("array_distinct", vec![self.gathered(item.expr, false, order)?])?,
            false => self.gathered(item.expr, distinct, order)?,
        };
        Ok(coalesce(vec![list, empty_list(&item.data_type)]))
    }
}
