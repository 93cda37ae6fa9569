//! Cypher's expressions as DataFusion's.
//!
//! `p.age + 1` becomes a sum of the column that holds `p.age` and a constant. Kinds are checked part by part, from
//! the inside out, so that an error has a place and DataFusion never gets to convert a value on its own.

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::TreeNode;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::logical_expr::expr::Case;
use datafusion::logical_expr::{Expr, Operator, binary_expr, lit};
use graphcube_error::{Error, Result};
use graphcube_planner::names;
use itertools::Itertools;

use super::aggregates::aggregates;
use super::comparison::equated;
use super::packing::field;
use super::values::{Entity, Operand, Value};
use super::{Lowering, Rows, has_pattern};
use crate::cypher::builtins::{Builtin, Comparison};
use crate::cypher::kinds::Kind;
use crate::cypher::syntax::{Expression, Form, Name, Word};

/// Some forms repeat an operand, so nesting them could double an expression many times over.
const MAX_PARTS: usize = 200_000;

pub(super) fn empty_list(item: &DataType) -> Expr {
    lit(ScalarValue::List(ScalarValue::new_list_nullable(&[], item)))
}

/// The first of `values` that is not null. They are of one type.
pub(super) fn first_set(values: impl IntoIterator<Item = Result<Expr>>) -> Result<Expr> {
    let values: Vec<_> = values.into_iter().try_collect()?;
    Ok(<[Expr; 1]>::try_from(values).map_or_else(coalesce, |[only]| only))
}

impl Lowering<'_> {
    /// A test of one row.
    pub(super) fn condition(&self, expression: &Expression, rows: &Rows) -> Result<Expr> {
        let test = self.boolean(expression, rows)?;
        if aggregates(&test) {
            return Err(
                self.mistake(expression.at, "this looks at one match at a time; aggregate in a `WITH` first")
            );
        }
        Ok(test)
    }

    pub(super) fn boolean(&self, expression: &Expression, rows: &Rows) -> Result<Expr> {
        self.as_boolean(self.operand(expression, rows)?)
    }

    pub(super) fn value(&self, expression: &Expression, rows: &Rows) -> Result<Value> {
        let Expression { at, form, operands } = expression;
        let operand = |position: usize| self.operand(&operands[position], rows);
        let boolean = |position: usize| self.boolean(&operands[position], rows);
        let scalar = match form {
            Form::Variable(name) => return self.variable(name, *at, rows),
            Form::Parameter(name) => return self.parameter(name, *at),
            Form::Property(name) => return self.property(&operands[0], name, rows),
            Form::Untyped(text) => return Ok(Value::Untyped(lit(text))),
            Form::Literal(value) => lit(value.clone()),
            Form::HasLabel(all) => match self.unpacked(&operands[0], rows)? {
                Value::Entity(entity) => self.has_labels(&entity, all)?,
                Value::Scalar(null @ Expr::Literal(ScalarValue::Null, _)) => null,
                _ => return Err(self.mistake(*at, "this must be a node or an edge")),
            },
            Form::List if operands.is_empty() => empty_list(&DataType::Null),
            Form::List => {
                let items = (0..operands.len()).map(operand).try_collect()?;
                Builtin::List.call(self.unify(items, "a list")?.0)
            }
            Form::Map(_) => self.map(expression, rows)?,
            Form::Index => self.index(operands, rows)?,
            Form::Slice => {
                let [first, end] = [1, 2].map(|bound| self.as_integer(operand(bound)?));
                Builtin::Slice.call([self.as_list(operand(0)?)?, first?, end?])
            }
            Form::Each(each, item) if !has_pattern(&operands[1]) => self.each(*each, item, operands, rows)?,
            Form::Reduce { total, item } => self.reduce([total, item], operands, rows)?,
            Form::Binary(operator @ (Operator::And | Operator::Or)) => {
                binary_expr(boolean(0)?, *operator, boolean(1)?)
            }
            Form::Binary(operator) => match Comparison::of(*operator) {
                Some(comparison) => self.comparison(operands, comparison, rows)?,
                None => self.arithmetic([operand(0)?, operand(1)?], *operator, *at, rows)?,
            },
            Form::Xor => boolean(0)?.not_eq(boolean(1)?),
            Form::Not => !boolean(0)?,
            Form::Negative => self.negative(operand(0)?)?,
            Form::Power => Builtin::Power.call([self.as_float(operand(0)?)?, self.as_float(operand(1)?)?]),
            Form::IsNull => self.is_null(&operands[0], rows)?,
            Form::In => self.is_in(&operands[0], &operands[1], rows)?,
            Form::Text(test) => self.test_text(operands, *test, rows)?,
            Form::Call { name, distinct } => self.call(expression, name, *distinct, rows)?,
            Form::Case { has_subject } => self.case(operands, *has_subject, rows)?,
            Form::Pattern => operand(0)?.expr.gt(lit(0i64)),
            Form::Count(_) | Form::Subquery(..) | Form::Each(..) => {
                let planned = rows.subqueries.get(at).cloned();
                planned.ok_or_else(|| self.mistake(*at, "a pattern is not supported here"))?
            }
        };
        let mut parts = 0..MAX_PARTS;
        if scalar.exists(|_| Ok(parts.next().is_none()))? {
            return Err(Error::Limit("an expression of the query is too large; simplify it".to_owned()));
        }
        Ok(Value::Scalar(scalar))
    }

    pub(super) fn variable(&self, name: &Name, at: usize, rows: &Rows) -> Result<Value> {
        rows.get(name).cloned().ok_or_else(|| {
            let known = rows.scope.iter().filter_map(|(name, _)| name.written()).unique().collect_vec();
            self.mistake(at, format!("unknown variable `{name}`; {}", names::hint(&name.to_string(), &known)))
        })
    }

    fn parameter(&self, name: &str, at: usize) -> Result<Value> {
        let value = self.parameters.get(name).map_err(|error| self.mistake(at, error))?;
        // Clients send numbers and dates as text, too.
        Ok(match value.try_as_str() {
            Some(Some(text)) => Value::Untyped(lit(text)),
            Some(None) => Value::Scalar(lit(ScalarValue::Null)),
            None => Value::Scalar(lit(value.clone())),
        })
    }

    fn property(&self, of: &Expression, name: &Word, rows: &Rows) -> Result<Value> {
        let entity = match self.unpacked(of, rows)? {
            Value::Entity(entity) => entity,
            other => return self.part(self.single(other, of.at, rows)?, name).map(Value::Scalar),
        };
        match entity.properties.into_iter().find(|(known, _)| *known == name.text) {
            Some((_, value)) => Ok(value),
            None if entity.tables.is_empty() => Ok(Value::Scalar(lit(ScalarValue::Null))),
            None => Err(match names::resolve("property", &name.text, &entity.known) {
                Ok(_) => self.mistake(name.at, "this property is ambiguous"),
                Err(unknown) => self.mistake(name.at, unknown),
            }),
        }
    }

    /// A property of what is no node or edge.
    fn part(&self, of: Operand, name: &Word) -> Result<Expr> {
        let of = self.untyped_time(of)?;
        match of.kind() {
            Kind::Null => Ok(of.expr),
            Kind::Map => Ok(field(&of, &name.text).map_or(lit(ScalarValue::Null), |value| value.expr)),
            Kind::Duration => self.part_of_duration(of, name),
            Kind::Date | Kind::DateTime | Kind::Time => self.part_of_time(of, name),
            kind => Err(self.mistake(name.at, format!("properties of {kind} are not supported"))),
        }
    }

    /// An item of a list, or the value of a map for a key that is a constant.
    fn index(&self, operands: &[Expression], rows: &Rows) -> Result<Expr> {
        let (of, index) = (self.operand(&operands[0], rows)?, self.operand(&operands[1], rows)?);
        match (of.kind(), index.literal_text()) {
            (Kind::Null, _) => Ok(of.expr),
            (Kind::Map, Some(key)) => self.part(of, &Word { at: index.at, text: key.to_owned() }),
            (Kind::Map, None) if index.kind() == Kind::Null => Ok(index.expr),
            (kind, _) if kind.is_struct() => Err(self.mistake(
                index.at,
                "a computed key is not supported; write the key, or choose it with `CASE`",
            )),
            _ => Ok(Builtin::Item.call([self.as_list(of)?, self.as_integer(index)?])),
        }
    }

    pub(super) fn is_null(&self, expression: &Expression, rows: &Rows) -> Result<Expr> {
        Ok(match self.value(expression, rows)? {
            Value::Scalar(value) | Value::Untyped(value) | Value::Path(value) => value.is_null(),
            Value::Mixed(columns) => columns.into_iter().map(Expr::is_null).fold(lit(true), Expr::and),
            Value::Entity(entity) => entity.table.is_null(),
        })
    }

    fn has_labels(&self, entity: &Entity, all: &[Vec<Word>]) -> Result<Expr> {
        let mut test = lit(true);
        for names in all {
            let tables = if entity.is_edge { self.types_named(names)? } else { self.labels_named(names)? };
            test =
                test.and(entity.table.clone().in_list(tables.iter().map(|t| lit(t.name())).collect(), false));
        }
        Ok(test)
    }

    /// The `operands` are the subject if it has one, each `WHEN` and `THEN`, and the `ELSE`.
    fn case(&self, operands: &[Expression], has_subject: bool, rows: &Rows) -> Result<Expr> {
        let mut subject = has_subject.then(|| self.operand(&operands[0], rows)).transpose()?;
        let (mut tests, mut results) = (Vec::new(), Vec::new());
        for branch in operands[usize::from(has_subject)..].chunks(2) {
            if let [test, _] = branch {
                tests.push(match &subject {
                    Some(subject) => {
                        self.compare(subject.clone(), Comparison::Equal, self.operand(test, rows)?)?
                    }
                    None => self.boolean(test, rows)?,
                });
            }
            results.push(self.operand(&branch[branch.len() - 1], rows)?);
        }
        // Keeping the subject computes it once, which matters to `rand()`.
        match tests.iter().map(|test| equated(subject.as_ref()?, test).cloned()).collect() {
            Some(values) => tests = values,
            None => subject = None,
        }
        let mut results = self.unify(results, "a `CASE`")?.0.into_iter().map(Box::new);
        let branches = tests.into_iter().map(Box::new).zip(&mut results).collect();
        Ok(Expr::Case(Case::new(subject.map(|subject| subject.expr.into()), branches, results.next())))
    }
}
