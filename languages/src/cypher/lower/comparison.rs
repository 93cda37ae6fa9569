//! Comparisons, `IN` and the tests of text.
//!
//! Joins, scans and views understand DataFusion's own operators, so `p.age > 30` stays one. A builtin takes over where
//! the two differ: for lists, for NaN, and for values of different kinds.
//!
//! In openCypher `p.age = 'old'` is false for every row. Since we know the types, we refuse it as the slip that it
//! is. Two constants, and a property whose kind differs from table to table, get openCypher's answer.

use arrow::array::Array;
use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::functions::math::expr_fn::isnan;
use datafusion::logical_expr::{Expr, ExprSchemable, Operator, binary_expr, cast, lit};
use graphcube_error::Result;
use itertools::Itertools;

use super::expression::{empty_list, first_set};
use super::packing::identity;
use super::times::reread;
use super::values::{Entity, Operand, Value};
use super::{Lowering, Rows, has_pattern, uses};
use crate::cypher::builtins::times::Reading;
use crate::cypher::builtins::{Builtin, Comparison};
use crate::cypher::kinds::{Kind, instant_type, item_type};
use crate::cypher::syntax::{Expression, Form, TextTest};

pub(super) fn same_entity(a: &Entity, b: &Entity, schema: &DFSchema) -> Result<Expr> {
    let mut ids = [a.id()?, b.id()?];
    if ids[0].get_type(schema)? != ids[1].get_type(schema)? {
        ids = ids.map(|id| cast(id, DataType::Utf8View));
    }
    let [left, right] = ids;
    Ok(match a.tables.iter().chain(&b.tables).map(|table| table.name()).all_equal() {
        true => left.eq(right),
        false => left.eq(right).and(a.table.clone().eq(b.table.clone())),
    })
}

/// The other side of `test`, if that is DataFusion's own `subject = other`. Such tests can be gathered into an `IN`
/// list or a `CASE`. Those look values up by their bits, by which a float zero differs from its negative.
pub(super) fn equated<'e>(subject: &Operand, test: &'e Expr) -> Option<&'e Expr> {
    let Expr::BinaryExpr(test) = test else { return None };
    let is_zero =
        |value: &ScalarValue| value.cast_to(&DataType::Float64).is_ok_and(|x| is_float(&x, |x| x == 0.0));
    let is_safe =
        subject.kind() != Kind::Float || test.right.as_literal().is_some_and(|value| !is_zero(value));
    (test.op == Operator::Eq && *test.left == subject.expr && is_safe).then_some(&test.right)
}

fn is_float(value: &ScalarValue, test: impl Fn(f64) -> bool) -> bool {
    match value {
        ScalarValue::Float64(Some(x)) => test(*x),
        ScalarValue::Float32(Some(x)) => test(f64::from(*x)),
        _ => false,
    }
}

/// Whether operands of unlike kinds get openCypher's answer, and no error.
fn may_differ(a: &Operand, b: &Operand) -> bool {
    a.is_one_of_several || b.is_one_of_several || (a.literal().is_some() && b.literal().is_some())
}

/// Two numbers of which at least one is a float.
fn compare_floats(a: &Operand, comparison: Comparison, b: &Operand) -> Expr {
    let shared = if a.data_type == b.data_type { &a.data_type } else { &DataType::Float64 };
    let native = binary_expr(a.cast(shared), comparison.operator(), b.cast(shared));
    let exact = || Builtin::Compare(comparison).call([a.expr.clone(), b.expr.clone()]);
    // Past this, floats skip integers.
    let is_ordinary = |side: &Operand| {
        let float = side.literal().map(|value| value.cast_to(&DataType::Float64));
        matches!(float, Some(Ok(float)) if is_float(&float, |x| x.abs() < 2f64.powi(53)))
    };
    match [(a, b), (b, a)].into_iter().find(|(constant, _)| is_ordinary(constant)) {
        Some((_, other)) if comparison.is_equality() || other.kind() != Kind::Float => native,
        Some((_, Operand { expr: column @ Expr::Column(_), .. })) => native.and(!isnan(column.clone())),
        // The first test lets it be the key of a hash join.
        None if comparison == Comparison::Equal => native.and(exact()),
        Some(_) | None => exact(),
    }
}

/// Two dates or times, as instants. A date counts as its midnight.
fn compare_times(a: Operand, comparison: Comparison, b: Operand) -> Expr {
    let shared = if a.data_type == b.data_type {
        a.data_type.clone()
    } else {
        instant_type(&a.data_type, &b.data_type)
    };
    let [a, b] =
        [a, b].map(|side| Operand { expr: reread(side.expr, Reading::Instant), ..side }.cast(&shared));
    binary_expr(a, comparison.operator(), b)
}

impl Lowering<'_> {
    pub(super) fn comparison(
        &self,
        sides: &[Expression],
        comparison: Comparison,
        rows: &Rows,
    ) -> Result<Expr> {
        let (a, b) = match (self.unpacked(&sides[0], rows)?, self.unpacked(&sides[1], rows)?) {
            (Value::Entity(a), Value::Entity(b)) if comparison.is_equality() => {
                return Ok(match same_entity(&a, &b, rows.builder().schema())? {
                    same if comparison == Comparison::Equal => same,
                    // The router knows this form for two nodes that must differ.
                    Expr::BinaryExpr(ids) if ids.op == Operator::Eq => ids.left.not_eq(*ids.right),
                    same => !same,
                });
            }
            (a, b) => (self.alternatives(a, sides[0].at, rows)?, self.alternatives(b, sides[1].at, rows)?),
        };
        first_set(a.into_iter().cartesian_product(b).map(|(a, b)| self.compare(a, comparison, b)))
    }

    pub(super) fn compare(&self, a: Operand, comparison: Comparison, b: Operand) -> Result<Expr> {
        let a = self.beside(a, &b)?;
        let b = self.beside(b, &a)?;
        let (one, other) = (a.kind(), b.kind());
        let are_constants = a.literal().is_some() && b.literal().is_some();
        Ok(match (one, other) {
            (Kind::Duration, Kind::Duration) => self.compare_durations(a, comparison, b)?,
            (Kind::Null, _) | (_, Kind::Null) => Builtin::Compare(comparison).call([a.expr, b.expr]),
            _ if one.has_date() && other.has_date() && !are_constants => compare_times(a, comparison, b),
            _ if !one.is_like(other) && !may_differ(&a, &b) => return Err(self.unlike(b.at, one, other)),
            _ if !one.is_like(other) || one == Kind::List || one.is_struct() || are_constants => {
                Builtin::Compare(comparison).call([a.expr, b.expr])
            }
            (Kind::Float, _) | (_, Kind::Float) => compare_floats(&a, comparison, &b),
            _ => binary_expr(a.expr, comparison.operator(), b.expr),
        })
    }

    fn unlike(&self, at: usize, one: Kind, other: Kind) -> graphcube_error::Error {
        let remedy = match one.is_struct() || other.is_struct() {
            true => "compare properties",
            false => "convert one, as with `toString`, `toInteger` or `date`",
        };
        self.mistake(at, format!("this compares {one} with {other}, which is not supported; {remedy}"))
    }

    /// Brings a constant to the type of what it is compared with. Text beside a date is read as one.
    fn beside(&self, mut own: Operand, other: &Operand) -> Result<Operand> {
        let (kind, wanted, is_alone) = (other.kind(), &other.data_type, other.literal().is_none());
        own.is_untyped |= own.literal_text().is_some() && kind.is_temporal() && is_alone;
        Ok(match own.kind() {
            Kind::Text if own.is_untyped && other.is_one_of_several => own.read_as(wanted).unwrap_or(own),
            Kind::Text if own.is_untyped && kind != Kind::Text => self.typed(own, wanted)?,
            own_kind if own_kind.is_number() && kind.is_number() && is_alone => own.fitted(wanted),
            own_kind if own_kind.has_date() && kind.has_date() && is_alone && own.literal().is_some() => {
                // A zone is first taken to UTC, where the clock of a time without one is.
                let in_utc = instant_type(&own.data_type, &own.data_type);
                match own.data_type {
                    DataType::Timestamp(_, Some(_)) => {
                        Operand { expr: own.cast(&in_utc), data_type: in_utc, ..own }
                    }
                    _ => own,
                }
                .fitted(wanted)
            }
            _ => own,
        })
    }

    pub(super) fn is_in(&self, value: &Expression, list: &Expression, rows: &Rows) -> Result<Expr> {
        let values = self.alternatives(self.value(value, rows)?, value.at, rows)?;
        // The items of a list that is written out need not be of one kind, since they never share a column.
        let items: Vec<_> = match list.form {
            Form::List => list.operands.iter().map(|item| self.comparable(item, rows)).try_collect()?,
            _ => match self.operand(list, rows)? {
                Operand { expr: Expr::Literal(ScalarValue::List(constant), _), at, .. }
                    if constant.is_valid(0) =>
                {
                    let items = constant.value(0);
                    let item = |row| {
                        ScalarValue::try_from_array(&items, row).map(|item| Operand::constant(item, at))
                    };
                    (0..items.len()).map(item).try_collect()?
                }
                list => {
                    return first_set(values.into_iter().map(|value| self.is_in_column(value, list.clone())));
                }
            },
        };
        first_set(values.into_iter().map(|value| self.is_among(value, &items)))
    }

    fn comparable(&self, expression: &Expression, rows: &Rows) -> Result<Operand> {
        match self.value(expression, rows)? {
            Value::Entity(entity) => identity(&entity, expression.at),
            other => self.single(other, expression.at, rows),
        }
    }

    /// If `condition` is `x IN list`, with `x` from the matches and the list from `rows`, unwinds that list and gives a
    /// test by which the two can be joined. Otherwise each match would get its own copy of the list.
    pub(super) fn as_join(
        &self,
        condition: &Expression,
        rows: &mut Rows,
        found: &Rows,
    ) -> Result<Option<Expr>> {
        let (Form::In, [value, list]) = (&condition.form, &condition.operands[..]) else { return Ok(None) };
        let is_outer = list.variable().is_some_and(|list| {
            rows.get(list).is_some_and(|list| matches!(list, Value::Scalar(Expr::Column(_))))
        });
        if !is_outer || has_pattern(value) || uses(value, &|name| found.get(name).is_none()) {
            return Ok(None);
        }
        let (own, list) = (self.value(value, found)?, self.operand(list, rows)?);
        let kind = Kind::of(item_type(&list.data_type));
        let keys = self.alternatives(own.clone(), value.at, found)?;
        let ([key], Kind::Node | Kind::Edge | Kind::Integer | Kind::Text) = (&keys[..], kind) else {
            return Ok(None);
        };
        if key.kind() != kind {
            return Ok(None);
        }
        let item = self.distinct_items(rows, list)?;
        Ok(Some(match (self.entity(&own, value.at, found)?, self.entity(&item, value.at, rows)?) {
            (Some(a), Some(b)) => {
                same_entity(&a, &b, &rows.builder().schema().join(found.builder().schema())?)?
            }
            _ => self.compare(key.clone(), Comparison::Equal, self.single(item, value.at, rows)?)?,
        }))
    }

    fn is_among(&self, value: Operand, items: &[Operand]) -> Result<Expr> {
        let (mut listed, mut tests) = (Vec::new(), Vec::new());
        for item in items {
            let test = self.compare(value.clone(), Comparison::Equal, item.clone())?;
            match equated(&value, &test) {
                Some(item) => listed.push(item.clone()),
                // The optimizer would move `x = 0.0` into the list, where it misses a negative zero.
                None if value.kind() == Kind::Float && !item.is_untyped => {
                    tests.push(
                        Builtin::Compare(Comparison::Equal).call([value.expr.clone(), item.expr.clone()]),
                    );
                }
                None => tests.push(test),
            }
        }
        tests.extend((!listed.is_empty()).then(|| value.expr.clone().in_list(listed, false)));
        let in_nothing = || Builtin::In.call([value.expr, empty_list(&DataType::Null)]);
        Ok(tests.into_iter().tree_reduce(Expr::or).unwrap_or_else(in_nothing))
    }

    fn is_in_column(&self, value: Operand, list: Operand) -> Result<Expr> {
        let item = item_type(&list.data_type).clone();
        let like_an_item = Operand { data_type: item.clone(), ..list.clone() };
        let value = self.beside(value, &like_an_item)?;
        let (one, other) = (value.kind(), Kind::of(&item));
        let is_fine = one.is_like(other) || [one, other].contains(&Kind::Null) || value.is_one_of_several;
        if !is_fine {
            return Err(self.unlike(list.at, one, other));
        }
        let value = if one == Kind::Text && other == Kind::Text { value.cast(&item) } else { value.expr };
        Ok(Builtin::In.call([value, self.as_list(list)?]))
    }

    pub(super) fn test_text(&self, sides: &[Expression], test: TextTest, rows: &Rows) -> Result<Expr> {
        let texts = self.alternatives(self.value(&sides[0], rows)?, sides[0].at, rows)?;
        let part = self.operand(&sides[1], rows)?;
        first_set(texts.into_iter().map(|text| {
            if [&text, &part].iter().any(|side| side.kind() != Kind::Text) && may_differ(&text, &part) {
                return Ok(lit(ScalarValue::Boolean(None)));
            }
            let (text, part) = (self.as_text(text)?, self.as_text(part.clone())?);
            match test {
                TextTest::StartsWith => self.function("starts_with", vec![text, part]),
                TextTest::EndsWith => self.function("ends_with", vec![text, part]),
                TextTest::Contains => self.function("contains", vec![text, part]),
                TextTest::Matches => self.function("regexp_like", vec![text, Builtin::Regex.call([part])]),
            }
        }))
    }
}
