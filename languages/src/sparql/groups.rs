//! `GROUP BY` and aggregates, which skip what has no value. `:hindex` and `:gindex` are ours.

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
    Aggregate, AggregateUDF, Expr, ExprFunctionExt, LogicalPlan, LogicalPlanBuilder, WindowFrame, cast, lit,
};
use graphcube_catalog::functions::AVG;
use graphcube_catalog::shape::column;
use graphcube_error::Result;
use graphcube_planner::rdf::Terms;
use itertools::Itertools;
use spargebra::algebra::{AggregateExpression, AggregateFunction};
use spargebra::term::Variable;

use super::solutions::Solutions;
use super::terms::{Kind, TEXT, Term, choose, joined, text};
use super::{LOCAL, Lowering, unsupported};

pub(super) const INDICES: [&str; 2] = ["hindex", "gindex"];

/// A function, its argument unless that is `*`, and whether repeats count once.
type Planned<'a> = (&'a AggregateFunction, Option<Term>, bool);

fn call(function: Arc<AggregateUDF>, arguments: Vec<Expr>, distinct: bool) -> Expr {
    Expr::AggregateFunction(Call::new_udf(function, arguments, distinct, None, Vec::new(), None))
}

impl Lowering<'_> {
    pub(super) fn group(
        &self,
        mut rows: Solutions,
        keys: &[&str],
        aggregates: &[(Variable, AggregateExpression)],
    ) -> Result<Solutions> {
        let mut planned: Vec<Planned> = Vec::new();
        for (_, aggregate) in aggregates {
            planned.push(match aggregate {
                AggregateExpression::CountSolutions { distinct: false } => {
                    (&AggregateFunction::Count, None, false)
                }
                AggregateExpression::CountSolutions { distinct: true } => {
                    let parts = rows
                        .variables()
                        .into_iter()
                        .flat_map(|name| [coalesce(vec![rows.term(&name).spelled(), text("")]), text("\0")]);
                    (&AggregateFunction::Count, Some(Term::value(joined(parts), TEXT)), true)
                }
                AggregateExpression::FunctionCall { name, expr, distinct } => {
                    (name, Some(self.expression(&mut rows, expr)?), *distinct)
                }
            });
        }
        let mut terms = keys.iter().unique().map(|key| ((*key).to_owned(), rows.term(key))).collect_vec();
        let groups = keys.iter().filter_map(|key| Some(rows.get(key)?.expr.clone())).unique().collect_vec();

        // Rows that lack the one aggregated value change nothing but which groups there are, so a view can answer.
        let is_all = |required: &Expr| {
            planned.iter().all(|(_, of, _)| of.as_ref().is_none_or(|of| of.expr == *required))
        };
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
        for ((variable, _), (function, of, distinct)) in aggregates.iter().zip(planned) {
            let term = match of {
                Some(of) => self.aggregate((function, &of, distinct), (&mut plan, &groups), &mut named)?,
                None => {
                    Term { optional: false, ..Term::value(named(count(every_row.clone())), DataType::Int64) }
                }
            };
            terms.push((variable.as_str().to_owned(), term));
        }
        let needs_count = (skipped.is_some() && !keys.is_empty())
            || (groups.is_empty() && (!keys.is_empty() || aggregates.is_empty()));
        let exists = needs_count.then(|| named(count(every_row)).gt(lit(0i64))).filter(|_| !keys.is_empty());
        let calls = calls.into_iter().unique().map(|(call, name)| call.alias(name)).collect();
        let grouped = LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(plan.build()?), groups, calls)?);
        self.project(exists.into_iter().try_fold(grouped.into(), LogicalPlanBuilder::filter)?, terms)
    }

    /// `named` takes a call and gives its column. An index first ranks the rows of `plan` within their groups.
    fn aggregate(
        &self,
        (function, of, distinct): (&AggregateFunction, &Term, bool),
        (plan, groups): (&mut LogicalPlanBuilder, &[Expr]),
        named: &mut dyn FnMut(Expr) -> Expr,
    ) -> Result<Term> {
        use AggregateFunction::*;
        let certain = |expr: Expr, kind: DataType| Term { optional: false, ..Term::value(expr, kind) };
        let or_zero = |value: Expr, kind: DataType| certain(coalesce(vec![value, lit(0i64)]), kind);
        Ok(match function {
            Count => certain(named(call(count_udaf(), vec![of.expr.clone()], distinct)), DataType::Int64),
            Sum => or_zero(
                named(call(sum_udaf(), vec![of.number().expr], distinct)),
                of.number().kind.data_type(),
            ),
            Avg => or_zero(named(call(AVG.clone(), vec![of.number().expr], distinct)), DataType::Float64),
            Min | Max | Sample if of.is_never() => Term::unbound(),
            Min | Max if matches!(of.kind, Kind::Rdf(Terms::Mixed | Terms::Tagged | Terms::Times)) => {
                let keys = of.sort_keys().into_iter().map(|key| key.sort(*function == Min, *function == Min));
                let order = [of.expr.clone().is_null().sort(true, true)].into_iter().chain(keys).collect();
                Term { expr: named(first_value(of.expr.clone(), order)), optional: true, ..of.clone() }
            }
            Min => Term { expr: named(min(of.native().expr)), optional: true, ..of.native() },
            Max => Term { expr: named(max(of.native().expr)), optional: true, ..of.native() },
            Sample => Term { expr: named(min(of.expr.clone())), optional: true, ..of.clone() },
            GroupConcat { separator } => {
                let value = cast(of.text(), DataType::Utf8);
                let (arguments, order) = (
                    vec![value.clone(), lit(separator.as_deref().unwrap_or(" "))],
                    vec![value.sort(true, true)],
                );
                let all = Call::new_udf(string_agg_udaf(), arguments, distinct, None, order, None);
                certain(coalesce(vec![cast(named(Expr::AggregateFunction(all)), TEXT), text("")]), TEXT)
            }
            Custom(iri) if distinct => return unsupported(format!("DISTINCT in {iri}")),
            Custom(iri) => {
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
                let counts = if iri.as_str().strip_prefix(LOCAL) == Some(INDICES[0]) {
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
