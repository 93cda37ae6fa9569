//! Comparisons where true and false are not the only answers.
//!
//! | Values | `=` | `<>` | `<` |
//! |---|---|---|---|
//! | `1` and NaN | false | true | false |
//! | `1` and `'1'` | false | true | null |
//! | `[1, null]` and `[1, 2]` | null | null | null |
//! | `[null, 1]` and `[1, 2]` | false | true | null |
//!
//! Arrow puts all values in one order instead, with NaN and null among them.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, ListArray, Scalar, StructArray, make_comparator};
use arrow::compute::kernels::cmp::eq;
use arrow::compute::{CastOptions, SortOptions, cast_with_options};
use arrow::datatypes::{DataType, Decimal128Type, Float64Type};
use datafusion::common::cast::as_struct_array;
use datafusion::error::Result;
use datafusion::logical_expr::Operator;
use graphcube_error::Error;
use itertools::Itertools;

use super::lists::positions;
use crate::cypher::kinds::{DURATION, Kind, common, instant_type, item_type, list_of};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

impl Comparison {
    pub const ALL: [Self; 6] =
        [Self::Equal, Self::NotEqual, Self::Less, Self::LessOrEqual, Self::Greater, Self::GreaterOrEqual];

    pub fn operator(self) -> Operator {
        match self {
            Self::Equal => Operator::Eq,
            Self::NotEqual => Operator::NotEq,
            Self::Less => Operator::Lt,
            Self::LessOrEqual => Operator::LtEq,
            Self::Greater => Operator::Gt,
            Self::GreaterOrEqual => Operator::GtEq,
        }
    }

    pub fn of(operator: Operator) -> Option<Self> {
        Self::ALL.into_iter().find(|comparison| comparison.operator() == operator)
    }

    pub fn is_equality(self) -> bool {
        matches!(self, Self::Equal | Self::NotEqual)
    }

    fn holds(self, outcome: Outcome) -> Option<bool> {
        match outcome {
            Outcome::Ordered(order) => Some(match self {
                Self::Equal => order.is_eq(),
                Self::NotEqual => order.is_ne(),
                Self::Less => order.is_lt(),
                Self::LessOrEqual => order.is_le(),
                Self::Greater => order.is_gt(),
                Self::GreaterOrEqual => order.is_ge(),
            }),
            Outcome::NotANumber => Some(self == Self::NotEqual),
            Outcome::Unlike => self.is_equality().then_some(self == Self::NotEqual),
            Outcome::Unknown => None,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    Ordered(Ordering),
    NotANumber,
    /// The values are of different kinds.
    Unlike,
    /// A null is in the way.
    Unknown,
}

const SAME: Outcome = Outcome::Ordered(Ordering::Equal);

/// Compares a row of one array with a row of another.
type Comparator = Box<dyn Fn(usize, usize) -> Outcome>;

pub(super) fn compare(a: &ArrayRef, comparison: Comparison, b: &ArrayRef) -> Result<ArrayRef> {
    let outcome = comparator(a, b, comparison.is_equality())?;
    Ok(Arc::new((0..a.len()).map(|row| comparison.holds(outcome(row, row))).collect::<BooleanArray>()))
}

/// True if an item equals the value, else null if one might.
pub(super) fn is_in(values: &ArrayRef, lists: &ListArray) -> Result<ArrayRef> {
    let (outcome, own) = (comparator(values, lists.values(), true)?, values.data_type());
    // A collected list of ids can be long, and Arrow's kernel searches it far faster.
    let is_plain = own == lists.values().data_type() && (own.is_integer() || own.is_string());
    let search = |row: usize| {
        let Some(items) = positions(lists, row) else { return Ok(None) };
        let equal = match is_plain && items.len() > 16 {
            true => eq(&lists.value(row), &Scalar::new(values.slice(row, 1)))?,
            false => items.map(|item| Comparison::Equal.holds(outcome(row, item))).collect(),
        };
        Ok(if equal.true_count() > 0 { Some(true) } else { (equal.null_count() == 0).then_some(false) })
    };
    Ok(Arc::new((0..values.len()).map(search).collect::<Result<BooleanArray>>()?))
}

pub(super) fn overlap(a: &ListArray, b: &ListArray) -> Result<ArrayRef> {
    let outcome = comparator(a.values(), b.values(), true)?;
    let row = |row| {
        Some(positions(a, row)?.cartesian_product(positions(b, row)?).any(|(i, j)| outcome(i, j) == SAME))
    };
    Ok(Arc::new((0..a.len()).map(row).collect::<BooleanArray>()))
}

fn cast(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(array, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

fn comparator(a: &ArrayRef, b: &ArrayRef, for_equality: bool) -> Result<Comparator> {
    let (one, other) = (a.data_type(), b.data_type());
    let of_values: Comparator = match (Kind::of(one), Kind::of(other)) {
        (Kind::Null, _) | (_, Kind::Null) => Box::new(|_, _| Outcome::Unknown),
        (one, other) if !one.is_like(other) => Box::new(|_, _| Outcome::Unlike),
        (Kind::List, _) => of_lists(a, b, for_equality)?,
        (kind, _) if kind.is_struct() && !for_equality => Box::new(|_, _| Outcome::Unknown),
        (Kind::Node | Kind::Edge, _) => of_entities(a.as_struct(), b.as_struct())?,
        (Kind::Map | Kind::Path, _) => of_maps(a.as_struct(), b.as_struct())?,
        (Kind::Duration, _) if !for_equality && [one, other].contains(&&DURATION) => {
            Box::new(|_, _| Outcome::Unknown)
        }
        (Kind::Integer, Kind::Float) => of_integer_and_float(a, b, Ordering::Less)?,
        (Kind::Float, Kind::Integer) => {
            let swapped = of_integer_and_float(b, a, Ordering::Greater)?;
            Box::new(move |i, j| swapped(j, i))
        }
        (Kind::Float, _) | (_, Kind::Float) => {
            let floats =
                |side| cast(side, &DataType::Float64).map(|x| x.as_primitive::<Float64Type>().clone());
            let (a, b) = (floats(a)?, floats(b)?);
            Box::new(move |i, j| {
                a.value(i).partial_cmp(&b.value(j)).map_or(Outcome::NotANumber, Outcome::Ordered)
            })
        }
        (kind, _) => {
            let shared = match kind {
                Kind::DateTime => Some(instant_type(one, other)),
                Kind::Other if one.is_nested() => None,
                _ => common(one, other),
            };
            let refusal = || Error::Mistake(format!("comparing {kind} with another is not supported"));
            let shared = shared.ok_or_else(refusal)?;
            let order = make_comparator(&cast(a, &shared)?, &cast(b, &shared)?, SortOptions::default())?;
            Box::new(move |i, j| Outcome::Ordered(order(i, j)))
        }
    };
    let nulls = [a.logical_nulls(), b.logical_nulls()];
    let is_null = move |side: usize, row| nulls[side].as_ref().is_some_and(|nulls| nulls.is_null(row));
    Ok(Box::new(move |i, j| if is_null(0, i) || is_null(1, j) { Outcome::Unknown } else { of_values(i, j) }))
}

/// Exact even for integers that no float holds. `if_less` is the outcome where the integer is the smaller.
fn of_integer_and_float(integers: &ArrayRef, floats: &ArrayRef, if_less: Ordering) -> Result<Comparator> {
    let integers = cast(integers, &DataType::Decimal128(38, 0))?.as_primitive::<Decimal128Type>().clone();
    let floats = cast(floats, &DataType::Float64)?.as_primitive::<Float64Type>().clone();
    Ok(Box::new(move |i, j| {
        let (integer, float) = (integers.value(i), floats.value(j));
        let Some(rounded) = (integer as f64).partial_cmp(&float) else { return Outcome::NotANumber };
        Outcome::Ordered(match rounded.then(integer.cmp(&(float as i128))) {
            Ordering::Less => if_less,
            Ordering::Equal => Ordering::Equal,
            Ordering::Greater => if_less.reverse(),
        })
    }))
}

/// For each field that both have.
fn of_fields(a: &StructArray, b: &StructArray) -> Result<Vec<Comparator>> {
    let pairs = a
        .fields()
        .iter()
        .zip(a.columns())
        .filter_map(|(field, own)| Some((own, b.column_by_name(field.name())?)));
    pairs.map(|(one, other)| comparator(one, other, true)).collect()
}

/// By their ids alone, since two edges may have all their properties in common.
fn of_entities(a: &StructArray, b: &StructArray) -> Result<Comparator> {
    let by_table = of_fields(as_struct_array(a.column(0))?, as_struct_array(b.column(0))?)?;
    Ok(Box::new(
        move |i, j| if by_table.iter().any(|ids| ids(i, j) == SAME) { SAME } else { Outcome::Unlike },
    ))
}

fn of_maps(a: &StructArray, b: &StructArray) -> Result<Comparator> {
    let by_key = of_fields(a, b)?;
    let has_same_keys = by_key.len() == a.num_columns().max(b.num_columns());
    Ok(Box::new(move |i, j| {
        let mut outcome = if has_same_keys { SAME } else { return Outcome::Unlike };
        for next in by_key.iter().map(|values| values(i, j)) {
            match next {
                SAME => {}
                Outcome::Unknown => outcome = next,
                _ => return next,
            }
        }
        outcome
    }))
}

/// For order the first pair of items that is not the same decides. For equality any pair that differs does.
fn of_lists(a: &ArrayRef, b: &ArrayRef, for_equality: bool) -> Result<Comparator> {
    let plain = |side: &ArrayRef| {
        cast(side, &list_of(item_type(side.data_type()).clone())).map(|list| list.as_list::<i32>().clone())
    };
    let (a, b) = (plain(a)?, plain(b)?);
    let of_items = comparator(a.values(), b.values(), for_equality)?;
    Ok(Box::new(move |i, j| {
        let (Some(one), Some(other)) = (positions(&a, i), positions(&b, j)) else { return Outcome::Unknown };
        let lengths = Outcome::Ordered(one.len().cmp(&other.len()));
        let mut outcome = SAME;
        for next in one.zip(other).map(|(i, j)| of_items(i, j)).chain([lengths]) {
            match next {
                SAME => {}
                Outcome::Unknown if for_equality => outcome = next,
                _ => return next,
            }
        }
        outcome
    }))
}
