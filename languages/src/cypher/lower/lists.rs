//! `UNWIND`, and the expressions that go over a list's items.
//!
//! `UNWIND [3, 1] AS x` makes the rows (3, 0) and (1, 1), of the item and its place. Rows count as sorted by that, so a
//! later `collect` gives `[3, 1]` again. `[x IN xs | x + k]` makes no rows: its body is compiled on its own, over the
//! item and the columns that it uses, and becomes a [`Loop`].

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, UnnestOptions};
use datafusion::logical_expr::{
    EmptyRelation, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, ScalarUDF, Signature, Volatility,
};
use datafusion::optimizer::Optimizer;
use datafusion::physical_expr::PhysicalExpr;
use graphcube_catalog::shape::column;
use graphcube_error::{Error, Result};
use graphcube_planner::position_or_add;
use itertools::Itertools;

use super::aggregates::aggregates;
use super::arithmetic::enlisted;
use super::values::{Operand, Value};
use super::{Lowering, Rows};
use crate::cypher::builtins::Builtin;
use crate::cypher::builtins::loops::{Loop, Looping};
use crate::cypher::kinds::{Kind, item_type, list_of};
use crate::cypher::syntax::{Each, Expression, Form, Variable};

/// The total of a `reduce` gets its type by trying, so nested ones multiply the tries.
const MOST_TRIES: usize = 4;
const MOST_BODIES: usize = 2000;

/// A plan of no rows, which only tells the types of columns.
fn typed_as(schema: DFSchema) -> LogicalPlan {
    LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row: false, schema: schema.into() })
}

impl Lowering<'_> {
    /// What is no list is unwound as its only item.
    pub(super) fn unwind(&self, rows: &mut Rows, list: &Expression, item: &Variable) -> Result<()> {
        if rows.get(&item.name).is_some() {
            return Err(self.taken(item));
        }
        self.plan_patterns(rows, list)?;
        let has = |kind| {
            list.operands.iter().any(
                |item| matches!(&item.form, Form::Literal(value) if Kind::of(&value.data_type()) == kind),
            )
        };
        if matches!(list.form, Form::List) && has(Kind::Integer) && has(Kind::Float) {
            let message =
                "unwinding a list that mixes integers and floats is not supported; write `1.0` for `1`";
            return Err(self.mistake(list.at, message));
        }
        let list = enlisted(self.operand(list, rows)?);
        let item = (item.name.clone(), Value::Scalar(self.items_in_order(rows, list)?));
        rows.scope.push(item);
        Ok(())
    }

    /// Repeats each row for each item of its `list`, and gives the column of those.
    pub(super) fn items_in_order(&self, rows: &mut Rows, list: Operand) -> Result<Expr> {
        if aggregates(&list.expr) {
            return Err(
                self.mistake(list.at, "an aggregate is not supported here; compute it in a `WITH` first")
            );
        }
        let items = self.add_column(rows, self.as_list(list)?, "item")?;
        let places = self.add_column(rows, Builtin::Places.call([items.clone()]), "place")?;
        unnest(rows, &[&items, &places])?;
        rows.order.push(places.sort(true, false));
        Ok(items)
    }

    /// `rows` as the body of a loop sees them, and the fields of its `variables`.
    fn within_loop(&self, variables: &[(&Variable, &DataType)], rows: &Rows) -> Result<(Rows, Vec<Field>)> {
        if self.bodies.replace(self.bodies.get() + 1) == MOST_BODIES {
            return Err(Error::Limit("the query nests `reduce` too deeply; simplify it".to_owned()));
        }
        let (mut inner, mut fields) = (rows.clone(), Vec::new());
        for (variable, data_type) in variables {
            let name = self.fresh(&variable.name.to_string());
            inner.scope.push((variable.name.clone(), Value::Scalar(column(&name))));
            fields.push(Field::new(name, (*data_type).clone(), true));
        }
        let own = DFSchema::from_unqualified_fields(fields.clone().into(), Default::default())?;
        inner.plan = Some(typed_as(rows.builder().schema().join(&own)?));
        Ok((inner, fields))
    }

    pub(super) fn each(
        &self,
        each: Each,
        item: &Variable,
        operands: &[Expression],
        rows: &Rows,
    ) -> Result<Expr> {
        let list = self.operand(&operands[0], rows)?;
        let (inner, fields) = self.within_loop(&[(item, item_type(&list.data_type))], rows)?;
        let (list, body) = (vec![self.as_list(list)?], self.body(each, &operands[1], &inner)?);
        Ok(match each {
            Each::Map => self.looped(Looping::Map, list, fields, body, rows)?,
            Each::Filter => self.looped(Looping::Filter, list, fields, body, rows)?,
            Each::Test(quantifier) => {
                Builtin::Quantify(quantifier).call([self.looped(Looping::Map, list, fields, body, rows)?])
            }
        })
    }

    /// What is computed for one item.
    pub(super) fn body(&self, each: Each, body: &Expression, rows: &Rows) -> Result<Operand> {
        match each {
            Each::Map => self.operand(body, rows),
            Each::Filter | Each::Test(_) => {
                Ok(Operand::new(self.boolean(body, rows)?, DataType::Boolean, body.at))
            }
        }
    }

    pub(super) fn reduce(
        &self,
        [total, item]: [&Variable; 2],
        operands: &[Expression],
        rows: &Rows,
    ) -> Result<Expr> {
        let (first, list) = (self.operand(&operands[0], rows)?, self.operand(&operands[1], rows)?);
        let mut shared = first.data_type.clone();
        for _ in 0..MOST_TRIES {
            let (inner, fields) =
                self.within_loop(&[(item, item_type(&list.data_type)), (total, &shared)], rows)?;
            let next = self.operand(&operands[2], &inner)?;
            let wider = self.common(&shared, &next, "a `reduce`")?;
            if wider == shared {
                let (arguments, body) =
                    (vec![self.as_list(list)?, first.expr], Operand { data_type: shared, ..next });
                return self.looped(Looping::Reduce, arguments, fields, body, rows);
            }
            // A sum of decimals gains a digit with each item.
            shared = if let DataType::Decimal128(_, scale) = wider {
                DataType::Decimal128(38, scale)
            } else {
                wider
            };
        }
        let message = "a `reduce` whose total changes its type with each item is not supported; convert it, as with `toFloat`";
        Err(self.mistake(operands[2].at, message))
    }

    /// A call of a loop. `fields` are the variables of `body`, and `arguments` what they are taken from.
    fn looped(
        &self,
        looping: Looping,
        mut arguments: Vec<Expr>,
        mut fields: Vec<Field>,
        body: Operand,
        rows: &Rows,
    ) -> Result<Expr> {
        let (name, mut captured) = (self.fresh("each"), Vec::new());
        let uses_variable = |part: &Expr| {
            part.column_refs().iter().any(|used| fields.iter().any(|own| *own.name() == used.name))
        };
        let capture = |part: Expr| {
            let is_outer = match &part {
                Expr::Column(_) | Expr::AggregateFunction(_) => !uses_variable(&part),
                // The time of `now()` is set only when the query starts.
                Expr::ScalarFunction(call) => call.args.is_empty() && !part.is_volatile(),
                _ => false,
            };
            Ok(match is_outer {
                true => {
                    let own = column(&format!("outer:{}", position_or_add(&mut captured, part)));
                    Transformed::new(own, true, TreeNodeRecursion::Jump)
                }
                false => Transformed::no(part),
            })
        };
        let expr = body.expr.transform_down(capture).data()?;
        if aggregates(&expr) {
            return Err(
                self.mistake(body.at, "an aggregate over a list's items is not supported; `UNWIND` the list")
            );
        }
        for (position, outer) in captured.into_iter().enumerate() {
            fields.push(Field::new(
                format!("outer:{position}"),
                outer.get_type(rows.builder().schema())?,
                true,
            ));
            arguments.push(outer);
        }
        let schema = DFSchema::from_unqualified_fields(fields.into(), Default::default())?;
        let volatility = if expr.is_volatile() { Volatility::Volatile } else { Volatility::Immutable };
        let function = Loop {
            name,
            signature: Signature::variadic_any(volatility),
            looping,
            schema: schema.inner().clone(),
            body: self.compile(expr, schema)?,
            body_type: body.data_type,
        };
        Ok(ScalarUDF::from(function).call(arguments))
    }

    /// With the rules that any expression of a plan goes through, such as that for exact arithmetic.
    fn compile(&self, expr: Expr, schema: DFSchema) -> Result<Arc<dyn PhysicalExpr>> {
        let plan =
            LogicalPlanBuilder::from(typed_as(schema.clone())).project([expr.alias("body")])?.build()?;
        let plan = self.state.analyzer().execute_and_check(plan, self.state.config_options(), |_, _| {})?;
        let plan =
            Optimizer::with_rules(vec![crate::sql::simplifier()]).optimize(plan, self.state, |_, _| {})?;
        let body = plan
            .expressions()
            .into_iter()
            .exactly_one()
            .map_err(|_| Error::internal("a loop lost its body"))?;
        Ok(self.state.create_physical_expr(body.unalias(), &schema)?)
    }

    /// Repeats each row for each distinct item of its `list` that could equal something, and gives those items.
    /// Nodes and edges come without their properties.
    pub(super) fn distinct_items(&self, rows: &mut Rows, list: Operand) -> Result<Value> {
        let plain = list.cast(&list_of(super::packing::identity_type(item_type(&list.data_type))));
        let items = self.add_column(rows, self.function("array_distinct", vec![plain])?, "item")?;
        unnest(rows, &[&items]).map(|()| Value::Scalar(items))
    }
}

/// The `lists` are columns, and of one length in each row.
fn unnest(rows: &mut Rows, lists: &[&Expr]) -> Result<()> {
    let lists = lists.iter().filter_map(|list| list.try_as_col().cloned()).collect();
    let options = UnnestOptions::new().with_preserve_nulls(false);
    rows.plan = Some(rows.builder().unnest_columns_with_options(lists, options)?.build()?);
    Ok(())
}
