//! `GROUP BY` and aggregates, which skip what has no value.
//!
//! Most are DataFusion's own, so that views answer them. `:hindex` and `:gindex` rank the values of a group first:
//! 9, 4, 2 have the h-index 2, since the second is at least 2, and the g-index 3, since all three make at least 3².

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::functions::core::expr_fn::{coalesce, r#struct};
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::expr_fn::{count, first_value, max, min};
use datafusion::functions_aggregate::string_agg::string_agg_udaf;
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::expr::{AggregateFunction as Call, WindowFunction};
use datafusion::logical_expr::{
    Aggregate, AggregateUDF, Expr, ExprFunctionExt, LogicalPlan, LogicalPlanBuilder, Operator, WindowFrame,
    cast, lit,
};
use graphcube_catalog::functions::AVG;
use graphcube_catalog::shape::column;
use graphcube_error::Result;
use graphcube_planner::rdf::{Numeric, Terms, typed};
use itertools::Itertools;

use super::solutions::Solutions;
use super::syntax::{self, Aggregation, Variable};
use super::terms::spelled::{CAST, EXACT, WIDTH};
use super::terms::{Kind, TEXT, Term, choose, joined, text};
use super::{Lowering, unsupported};

/// The kinds of stored terms that plain values can stand for.
const PLAIN: [Terms; 5] = [Terms::Resources, Terms::Integers, Terms::Truths, Terms::Dates, Terms::Texts];

/// Takes a call of an aggregate function, and gives the column that it will be.
type Named<'a> = &'a mut dyn FnMut(Expr) -> Expr;

fn call(function: Arc<AggregateUDF>, arguments: Vec<Expr>, distinct: bool) -> Expr {
    Expr::AggregateFunction(Call::new_udf(function, arguments, distinct, None, Vec::new(), None))
}

/// The sum of stored numbers has the widest of their datatypes, and is exact if all of them are.
fn stored_sum(of: &Term, distinct: bool, named: Named) -> Term {
    let (exact, float) = (EXACT.of([of.spelled()]), of.float());
    let is_exact = named(count(exact.clone())).eq(named(count(float.clone())));
    let mut sum = |values: Expr, kind: DataType| {
        Term::value(named(call(sum_udaf(), vec![values], distinct)), kind).spelled()
    };
    let sum = choose(vec![(is_exact, sum(exact, EXACT.gives()))], Some(sum(float, DataType::Float64)));
    let widest = named(max(WIDTH.of([of.spelled()])));
    let names = Numeric::ALL.map(|datatype| (widest.clone().eq(lit(datatype as i64)), text(datatype.name())));
    let zero = (widest.is_null(), text(typed("0", "integer")));
    Term::new(choose(vec![zero], Some(CAST.of([sum, choose(names.into(), None)]))), Kind::Computed)
}

impl Lowering<'_> {
    pub(super) fn grouped(
        &self,
        mut rows: Solutions,
        keys: &[Variable],
        aggregates: &[syntax::Aggregate],
    ) -> Result<Solutions> {
        // What each is of, or `None` if it counts rows.
        let mut planned = Vec::new();
        for aggregate in aggregates {
            planned.push(match &aggregate.value {
                Some(value) => Some(self.expression(&mut rows, value)?),
                None if aggregate.distinct => {
                    let part =
                        |name: &Variable| [coalesce(vec![rows.term(name).spelled(), text("")]), text("\0")];
                    Some(Term::value(joined(rows.variables().iter().flat_map(part)), TEXT))
                }
                None => None,
            });
        }
        self.invented.borrow_mut().extend(aggregates.iter().map(|aggregate| aggregate.variable.clone()));
        let mut terms = keys.iter().unique().map(|key| (key.clone(), rows.term(key))).collect_vec();
        let groups = rows.columns(keys);

        // Rows that lack the one aggregated value change nothing but which groups there are, so a view can answer.
        let is_all =
            |required: &Expr| planned.iter().all(|of| of.as_ref().is_none_or(|of| of.expr == *required));
        let skipped =
            rows.required.iter().position(|required| !groups.contains(required) && is_all(required));
        let skipped = skipped.filter(|_| !planned.is_empty()).map(|position| rows.required.remove(position));
        let every_row = skipped.clone().unwrap_or(lit(1i64));

        let (mut plan, mut calls) = (rows.builder()?, Vec::<(Expr, String)>::new());
        let mut named = |call: Expr| {
            let known = calls.iter().find(|(other, _)| *other == call).map(|(_, name)| name.clone());
            let name = known.unwrap_or_else(|| self.fresh("aggregate"));
            calls.push((call, name.clone()));
            column(&name)
        };
        for (syntax::Aggregate { variable, function, distinct, .. }, of) in aggregates.iter().zip(planned) {
            let term = match of {
                Some(of) => self.aggregate((function, &of, *distinct), (&mut plan, &groups), &mut named)?,
                None => {
                    Term { optional: false, ..Term::value(named(count(every_row.clone())), DataType::Int64) }
                }
            };
            terms.push((variable.clone(), term));
        }
        let needs_count = (skipped.is_some() && !keys.is_empty())
            || (groups.is_empty() && (!keys.is_empty() || aggregates.is_empty()));
        let exists = needs_count.then(|| named(count(every_row)).gt(lit(0i64))).filter(|_| !keys.is_empty());
        let calls = calls.into_iter().unique().map(|(call, name)| call.alias(name)).collect();
        let grouped = LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(plan.build()?), groups, calls)?);
        self.project(exists.into_iter().try_fold(grouped.into(), LogicalPlanBuilder::filter)?, terms)
    }

    /// An index first ranks the rows of `plan` within their groups.
    fn aggregate(
        &self,
        (function, of, distinct): (&Aggregation, &Term, bool),
        (plan, groups): (&mut LogicalPlanBuilder, &[Expr]),
        named: Named,
    ) -> Result<Term> {
        use Aggregation::*;
        let certain = |expr: Expr, kind: DataType| Term { optional: false, ..Term::value(expr, kind) };
        let or_zero = |value: Expr, kind: DataType| certain(coalesce(vec![value, lit(0i64)]), kind);
        Ok(match function {
            Count => certain(named(call(count_udaf(), vec![of.expr.clone()], distinct)), DataType::Int64),
            Sum if of.varies_in_datatype() => stored_sum(of, distinct, named),
            Avg if of.varies_in_datatype() => {
                let count = named(call(count_udaf(), vec![of.float()], distinct));
                let sum = stored_sum(of, distinct, named);
                let mean = sum.arithmetic(Operator::Divide, &Term::value(count, DataType::Int64))?;
                Term { expr: coalesce(vec![mean.expr, sum.expr]), ..mean }
            }
            Sum => or_zero(
                named(call(sum_udaf(), vec![of.number().expr], distinct)),
                of.number().kind.data_type(),
            ),
            Avg => or_zero(named(call(AVG.clone(), vec![of.number().expr], distinct)), DataType::Float64),
            Min | Max | Sample if of.is_never() => Term::unbound(),
            // As plain values, these would lose their datatypes, languages or zones.
            Min | Max if of.kind.is_spelled() && !PLAIN.contains(&of.kind.terms()) => {
                let keys = of.sort_keys().into_iter().map(|key| key.sort(*function == Min, *function == Min));
                let order = [of.expr.clone().is_null().sort(true, true)].into_iter().chain(keys).collect();
                Term { expr: named(first_value(of.expr.clone(), order)), optional: true, ..of.clone() }
            }
            Min => Term { expr: named(min(of.native().expr)), optional: true, ..of.native() },
            Max => Term { expr: named(max(of.native().expr)), optional: true, ..of.native() },
            Sample => Term { expr: named(min(of.expr.clone())), optional: true, ..of.clone() },
            GroupConcat { separator } => {
                let value = cast(of.text(), DataType::Utf8);
                let (arguments, order) =
                    (vec![value.clone(), lit(separator.as_str())], vec![value.sort(true, true)]);
                let all = Call::new_udf(string_agg_udaf(), arguments, distinct, None, order, None);
                certain(coalesce(vec![cast(named(Expr::AggregateFunction(all)), TEXT), text("")]), TEXT)
            }
            HIndex | GIndex if distinct => return unsupported("DISTINCT in `:hindex` or `:gindex`"),
            HIndex | GIndex => {
                let [key, value, place, sum] = ["key", "value", "place", "sum"].map(|hint| self.fresh(hint));
                // DataFusion cannot run a window over two keys that it knows to be equal, so they become one.
                let (keys, together) = match groups {
                    [] | [_] => (groups.to_vec(), None),
                    _ => (vec![column(&key)], Some(r#struct(groups.to_vec()).alias(&key))),
                };
                let columns = plan.schema().columns().into_iter().map(Expr::Column);
                *plan = plan.clone().project(columns.chain(together).chain([of.float().alias(&value)]))?;
                let value = column(&value);
                let mut rank = |window: Expr, name: &str| -> Result<Expr> {
                    let window =
                        window.partition_by(keys.clone()).order_by(vec![value.clone().sort(false, false)]);
                    *plan = plan
                        .clone()
                        .window([window.window_frame(WindowFrame::new(Some(true))).build()?.alias(name)])?;
                    Ok(column(name))
                };
                let place = cast(rank(row_number(), &place)?, DataType::Int64);
                let counts = if *function == HIndex {
                    value.gt_eq(place.clone())
                } else {
                    let sum = rank(WindowFunction::new(sum_udaf(), vec![value.clone()]).into(), &sum)?;
                    value.is_not_null().and(sum.gt_eq(place.clone() * place.clone()))
                };
                or_zero(named(max(choose(vec![(counts, place)], None))), DataType::Int64)
            }
        })
    }
}
