//! States to and from Arrow: from a table's rows, to a view's columns, and back from those.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Decimal128Type, Float64Type, Int64Type};
use arrow_array::{Array, ArrayRef, BinaryArray, BooleanArray, Decimal128Array, Float64Array, Int64Array};
use arrow_buffer::{BooleanBuffer, NullBuffer};
use arrow_cast::cast;
use arrow_row::{RowConverter, SortField};
use arrow_schema::{DataType, SortOptions};
use arrow_select::nullif::nullif;
use graphcube_error::{Error, Result};
use graphcube_planner::measure::StateKind;

use super::state::{Least, LeastWide};
use super::{Cells, Moments, States};
use crate::set::Set;
use crate::sketch::{Sketch, float_order};

/// Sums that cannot pass this are held in 64 bits.
pub const NARROW_SUM: f64 = 4e18;
/// The same for sums of decimals, which files then hold in [`NARROW_DIGITS`] digits.
pub const NARROW_DECIMAL_SUM: f64 = 9e17;
/// The digits that 64 bits can hold.
pub const NARROW_DIGITS: u8 = 18;
/// Sums that might pass this cannot be stored.
pub const WIDE_SUM: f64 = 9e37;

/// How one state is computed and stored.
#[derive(Debug, Clone)]
pub struct Recipe {
    pub kind: StateKind,
    /// It counts rows. Every other count is held as the number of values that are *missing*, which is mostly zero.
    pub counts_rows: bool,
    /// The type of the measured column.
    pub measured: DataType,
    /// Columns of the input: the measured one, or those that hold this state in a stored view.
    pub inputs: Vec<usize>,
    /// Leaves out self-loops.
    pub nonloop: bool,
    /// The position of the state that counts this one's missing values.
    pub missing: usize,
    /// Sums take 128 bits.
    pub wide: bool,
}

/// What a pass has seen of one state's values, by which later steps choose its width.
#[derive(Debug, Clone, Copy, Default)]
pub struct Extent {
    /// No sum of the values is further from zero than this.
    pub magnitude: f64,
    /// The largest value of a sum, or about how many distinct ones a sketch has.
    pub largest: f64,
}

/// Fails unless a count of 64 bits holds so many. Only the matches of a pattern can be more.
pub fn countable(rows: f64) -> Result<()> {
    (rows < 9e18).then_some(()).ok_or_else(|| Error::Limit("it has too many matches to count".to_owned()))
}

/// Each value as `convert` gives it, or the default where it is left out.
fn each<V, T: Default>(values: &[V], kept: Option<&NullBuffer>, convert: impl Fn(&V) -> T) -> Vec<T> {
    match kept {
        None => values.iter().map(convert).collect(),
        Some(kept) => values
            .iter()
            .zip(kept)
            .map(|(value, kept)| if kept { convert(value) } else { T::default() })
            .collect(),
    }
}

fn floats(array: &dyn Array) -> Result<Float64Array> {
    Ok(cast(array, &DataType::Float64)?.as_primitive::<Float64Type>().clone())
}

fn integers(array: &dyn Array) -> Result<Int64Array> {
    Ok(cast(array, &DataType::Int64)?.as_primitive::<Int64Type>().clone())
}

/// The digits of decimals whose type has [`NARROW_DIGITS`] at most, without their point.
pub fn narrow_decimals(decimals: &Decimal128Array) -> Result<Int64Array> {
    // Nothing makes a file's values keep to its type.
    let limit = 10u128.pow(decimals.precision().min(NARROW_DIGITS).into());
    let long = |value: &i128| value.unsigned_abs() >= limit;
    if magnitude_bits(decimals.values()) >= limit
        && let Some(row) = decimals.iter().position(|value| value.as_ref().is_some_and(long))
    {
        let (digits, kind) = (decimals.value(row), decimals.data_type());
        return Err(Error::Mistake(format!(
            "a value with the digits {digits} is too long for its type {kind}; CAST it in `derive`"
        )));
    }
    Ok(decimals.unary(|value| value as i64))
}

/// No value is further from zero than this, which is less than twice the furthest.
fn magnitude_bits(values: &[i128]) -> u128 {
    values.iter().fold(0, |all, value| all | value.unsigned_abs())
}

fn fits_integer(kind: &DataType) -> bool {
    (kind.is_integer() && *kind != DataType::UInt64)
        || matches!(kind, DataType::Date32 | DataType::Timestamp(..))
}

impl Recipe {
    /// The type of its column in a view.
    pub fn stored_type(&self) -> DataType {
        match (self.kind, &self.measured) {
            (StateKind::Count, _) => DataType::Int64,
            (StateKind::Sum, DataType::Decimal128(_, scale)) => DataType::Decimal128(38, *scale),
            (StateKind::Sum, kind) if kind.is_integer() && self.wide => DataType::Decimal128(38, 0),
            (StateKind::Sum, kind) if kind.is_integer() => DataType::Int64,
            (StateKind::Sum | StateKind::M2, _) => DataType::Float64,
            (StateKind::Min | StateKind::Max, kind) => kind.clone(),
            (StateKind::Distinct | StateKind::Quantiles | StateKind::Set, _) => DataType::Binary,
        }
    }

    /// The type of its column in a view's files. A reader casts it to [`Self::stored_type`].
    pub fn written_type(&self) -> DataType {
        match (self.kind, self.stored_type()) {
            (StateKind::Sum, DataType::Decimal128(_, scale @ 0..=18)) if !self.wide => {
                DataType::Decimal128(NARROW_DIGITS, scale)
            }
            (_, stored) => stored,
        }
    }

    /// A state per row of a table. `apart` tells the rows that are no self-loops.
    pub fn of_rows(
        &self,
        columns: &[ArrayRef],
        rows: usize,
        apart: Option<&NullBuffer>,
        extent: &mut Extent,
    ) -> Result<States> {
        let values = self.inputs.first().map(|input| &columns[*input]);
        let kept =
            NullBuffer::union(values.and_then(|values| values.nulls()), apart.filter(|_| self.nonloop));
        let kept = kept.as_ref().filter(|kept| kept.null_count() > 0);
        Ok(match (self.kind, values) {
            _ if self.counts_rows => States::Narrow(vec![1; rows]),
            (StateKind::Count, _) | (_, None) => kept.map_or(States::Zero, |kept| {
                extent.magnitude += kept.null_count() as f64;
                States::Narrow(kept.iter().map(|kept| i64::from(!kept)).collect())
            }),
            (StateKind::Sum, Some(values)) => sums(values, kept, extent)?,
            (StateKind::Min | StateKind::Max, Some(values)) => self.least(values, kept)?,
            (StateKind::M2, Some(values)) => States::Moments(each(floats(values)?.values(), kept, |value| {
                Moments { count: 1.0, mean: *value, m2: 0.0 }
            })),
            (StateKind::Distinct, Some(values)) => States::Distinct(sketches(values, kept, extent)?),
            (StateKind::Quantiles, Some(values)) => States::Quantiles(sketches(values, kept, extent)?),
            (StateKind::Set, Some(values)) => States::Sets(each(&Set::singles(values)?, kept, Set::clone)),
        })
    }

    /// A state per row of a view. `counts` is its `count` column.
    pub fn of_view(&self, columns: &[ArrayRef], counts: &dyn Array, extent: &mut Extent) -> Result<States> {
        let input = |position: usize| &columns[self.inputs[position]];
        let stored = input(0);
        Ok(match self.kind {
            StateKind::Count if self.counts_rows => {
                let counts = integers(stored)?.values().to_vec();
                extent.magnitude += counts.iter().map(|count| i128::from(*count)).sum::<i128>() as f64;
                countable(extent.magnitude)?;
                States::Narrow(counts)
            }
            StateKind::Count => {
                let (all, present) = (integers(counts)?, integers(stored)?);
                let missing = all.values().iter().zip(present.values()).map(|(all, present)| all - present);
                if all == present { States::Zero } else { States::Narrow(missing.collect()) }
            }
            StateKind::Sum => sums(stored, stored.nulls(), extent)?,
            StateKind::Min | StateKind::Max => self.least(stored, stored.nulls())?,
            StateKind::M2 => {
                let (m2, count, sum) = (floats(stored)?, floats(input(1))?, floats(input(2))?);
                let moments = itertools::izip!(&m2, &count, &sum).map(|row| match row {
                    (Some(m2), Some(count), Some(sum)) => Moments { count, mean: sum / count, m2 },
                    _ => Moments::default(),
                });
                States::Moments(moments.collect())
            }
            StateKind::Distinct => States::Distinct(read_sketches(stored)?),
            StateKind::Quantiles => States::Quantiles(read_sketches(stored)?),
            StateKind::Set => States::Sets(Set::read_column(stored)?),
        })
    }

    fn inversion(&self) -> i64 {
        if self.kind == StateKind::Max { !0 } else { 0 }
    }

    fn row_format(&self) -> Result<RowConverter> {
        let options = SortOptions { descending: self.kind == StateKind::Max, nulls_first: false };
        Ok(RowConverter::new(vec![SortField::new_with_options(self.measured.clone(), options)])?)
    }

    fn least(&self, values: &ArrayRef, kept: Option<&NullBuffer>) -> Result<States> {
        let inversion = self.inversion();
        Ok(if fits_integer(&self.measured) {
            States::Least(each(integers(values)?.values(), kept, |value| Least(value ^ inversion)))
        } else if self.measured.is_floating() {
            States::Least(each(floats(values)?.values(), kept, |value| {
                Least(float_order(value.to_bits() as i64) ^ inversion)
            }))
        } else if let Some(decimals) = values.as_primitive_opt::<Decimal128Type>() {
            if decimals.precision() > NARROW_DIGITS {
                let least = |value: &i128| LeastWide(value ^ i128::from(inversion));
                return Ok(States::LeastWide(each(decimals.values(), kept, least)));
            }
            States::Least(each(narrow_decimals(decimals)?.values(), kept, |value| Least(value ^ inversion)))
        } else {
            let rows = self.row_format()?.convert_columns(&[cast(values, &self.measured)?])?;
            States::LeastRow(each(&rows.iter().collect::<Vec<_>>(), kept, |row| Some(row.as_ref().into())))
        })
    }

    /// The same as [`Self::to_array`] without a copy, if it has no NULLs and is the integers that `cells` hold.
    pub fn as_integers<'a>(&self, cells: &'a Cells, position: usize) -> Option<&'a [i64]> {
        let is_whole = self.kind == StateKind::Sum && matches!(cells.states[self.missing], States::Zero);
        let is_narrow =
            matches!(self.written_type(), DataType::Int64 | DataType::Decimal128(..=NARROW_DIGITS, _));
        match &cells.states[position] {
            States::Narrow(values) if self.counts_rows || (is_whole && is_narrow) => Some(values),
            _ => None,
        }
    }

    /// The column of a view's file for the state at `position` of `cells`. It is NULL where no value was measured.
    pub fn to_array(&self, cells: &Cells, position: usize) -> Result<ArrayRef> {
        let States::Narrow(counts) = &cells.states[0] else {
            return Err(Error::internal("cells without counts"));
        };
        let present = || match &cells.states[self.missing] {
            States::Narrow(missing) => {
                counts.iter().zip(missing).map(|(all, missing)| all - missing).collect()
            }
            _ => counts.clone(),
        };
        let stored = self.written_type();
        let array: ArrayRef = match &cells.states[position] {
            _ if self.kind == StateKind::Count && !self.counts_rows => {
                return Ok(Arc::new(Int64Array::from(present())));
            }
            States::Zero => return Ok(arrow_array::new_null_array(&stored, counts.len())),
            States::Narrow(sums) if stored == DataType::Int64 => Arc::new(Int64Array::from(sums.clone())),
            States::Narrow(sums) => Arc::new(
                Decimal128Array::from_iter_values(sums.iter().map(|sum| i128::from(*sum)))
                    .with_data_type(stored),
            ),
            States::Wide(sums) if stored == DataType::Int64 => {
                Arc::new(Int64Array::from_iter_values(sums.iter().map(|s| *s as i64)))
            }
            States::Wide(sums) => Arc::new(Decimal128Array::from(sums.clone()).with_data_type(stored)),
            States::Float(sums) => Arc::new(Float64Array::from(sums.clone())),
            States::Moments(moments) => {
                Arc::new(Float64Array::from_iter_values(moments.iter().map(|moments| moments.m2)))
            }
            States::LeastWide(least) => {
                let values = least.iter().map(|least| least.0 ^ i128::from(self.inversion()));
                Arc::new(Decimal128Array::from_iter_values(values).with_data_type(stored))
            }
            States::Least(least) if stored.is_decimal() => {
                let values = least.iter().map(|least| i128::from(least.0 ^ self.inversion()));
                Arc::new(Decimal128Array::from_iter_values(values).with_data_type(stored))
            }
            States::Least(least) => {
                let values = least.iter().map(|least| least.0 ^ self.inversion());
                match stored.is_floating() {
                    true => cast(
                        &Float64Array::from_iter_values(
                            values.map(|v| f64::from_bits(float_order(v) as u64)),
                        ),
                        &stored,
                    )?,
                    false => cast(&Int64Array::from_iter_values(values), &stored)?,
                }
            }
            States::LeastRow(rows) => {
                let format = self.row_format()?;
                let (parser, null) =
                    (format.parser(), format.convert_columns(&[arrow_array::new_null_array(&stored, 1)])?);
                format
                    .convert_rows(
                        rows.iter().map(|row| row.as_ref().map_or(null.row(0), |row| parser.parse(row))),
                    )?
                    .remove(0)
            }
            States::Sets(sets) => Arc::new(Set::column(sets)?),
            States::Distinct(sketches) => {
                Arc::new(BinaryArray::from_iter_values(sketches.iter().map(Sketch::to_bytes)))
            }
            States::Quantiles(sketches) => {
                Arc::new(BinaryArray::from_iter_values(sketches.iter().map(Sketch::to_bytes)))
            }
        };
        if self.counts_rows || matches!(cells.states[self.missing], States::Zero) {
            return Ok(array);
        }
        let present: Vec<i64> = present();
        let empty = BooleanBuffer::collect_bool(present.len(), |cell| present[cell] == 0);
        Ok(nullif(&array, &BooleanArray::new(empty, None))?)
    }
}

/// Exact sums stay narrow for as long as `extent` shows that none can overflow.
fn sums(values: &ArrayRef, kept: Option<&NullBuffer>, extent: &mut Extent) -> Result<States> {
    let mut note = |largest: f64| {
        extent.largest = extent.largest.max(largest);
        extent.magnitude += largest * values.len() as f64;
        extent.magnitude >= NARROW_SUM
    };
    let sums = match values.data_type() {
        kind if kind.is_floating() => {
            return Ok(States::Float(each(floats(values)?.values(), kept, |value| *value)));
        }
        DataType::Int32 => {
            each(values.as_primitive::<arrow_array::types::Int32Type>().values(), kept, |value| {
                i64::from(*value)
            })
        }
        kind if fits_integer(kind) => each(integers(values)?.values(), kept, |value| *value),
        kind => {
            let decimals =
                if kind.is_integer() { cast(values, &DataType::Decimal128(38, 0))? } else { values.clone() };
            let all = decimals.as_primitive::<Decimal128Type>().values();
            let largest = match kept {
                None => magnitude_bits(all),
                Some(_) => magnitude_bits(&each(all, kept, |value| *value)),
            };
            return Ok(match note(largest as f64) {
                true => States::Wide(each(all, kept, |value| *value)),
                false => States::Narrow(each(all, kept, |value| *value as i64)),
            });
        }
    };
    let wide = note(sums.iter().fold(0, |all, sum| all | sum.unsigned_abs()) as f64);
    let mut states = States::Narrow(sums);
    if wide {
        states.widen();
    }
    Ok(states)
}

fn sketches<const Q: bool>(
    values: &ArrayRef,
    kept: Option<&NullBuffer>,
    extent: &mut Extent,
) -> Result<Vec<Sketch<Q>>> {
    let keys = Sketch::<Q>::keys(values)?;
    // A sketch is only as large as its column has values, and a column of few shows them all at once.
    let seen = keys.iter().take(1024).collect::<foldhash::HashSet<_>>().len();
    extent.largest = extent.largest.max(if seen > 512 { 16_384.0 } else { seen as f64 });
    Ok(each(&keys, kept, |key| {
        let mut sketch = Sketch::default();
        sketch.add(*key, 1);
        sketch
    }))
}

fn read_sketches<const Q: bool>(stored: &ArrayRef) -> Result<Vec<Sketch<Q>>> {
    stored
        .as_binary::<i32>()
        .iter()
        .map(|bytes| bytes.map_or_else(|| Ok(Sketch::default()), Sketch::from_bytes))
        .collect()
}
