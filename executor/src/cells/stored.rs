//! States to and from Arrow: from a table's rows, to a view's columns, and back from those.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BooleanArray, Decimal128Array, Float64Array, Int64Array,
};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::{SortOptions, cast, nullif};
use arrow::datatypes::{DataType, Decimal128Type, Float64Type, Int64Type};
use arrow::row::{RowConverter, SortField};
use graphcube_proto::{self as proto, Extent, Fold};
use graphcube_store::{Error, Result};

use super::state::Least;
use super::{Cells, Moments, States};
use crate::sketch::{Sketch, float_order};

/// Sums that cannot pass this are held in 64 bits.
pub const NARROW_SUM: f64 = 4e18;
/// Sums that might pass this cannot be stored.
pub const WIDE_SUM: f64 = 9e37;

/// How one state is computed and stored.
#[derive(Debug, Clone)]
pub struct Recipe {
    fold: Fold,
    measured: DataType,
    inputs: Vec<usize>,
    nonloop: bool,
    missing: usize,
    pub wide: bool,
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

fn fits_integer(kind: &DataType) -> bool {
    (kind.is_integer() && *kind != DataType::UInt64)
        || matches!(kind, DataType::Date32 | DataType::Timestamp(..))
}

impl Recipe {
    pub fn new(state: &proto::State) -> Result<Self> {
        Ok(Self {
            fold: state.fold(),
            measured: state.r#type.parse()?,
            inputs: state.inputs.iter().map(|input| *input as usize).collect(),
            nonloop: state.nonloop,
            missing: state.missing as usize,
            wide: state.wide,
        })
    }

    pub fn all(states: &[proto::State]) -> Result<Vec<Self>> {
        states.iter().map(Self::new).collect()
    }

    /// The type of its column in a view.
    pub fn stored_type(&self) -> DataType {
        match (self.fold, &self.measured) {
            (Fold::Rows | Fold::Missing, _) => DataType::Int64,
            (Fold::Sum, DataType::Decimal128(_, scale)) => DataType::Decimal128(38, *scale),
            (Fold::Sum, kind) if kind.is_integer() && self.wide => DataType::Decimal128(38, 0),
            (Fold::Sum, kind) if kind.is_integer() => DataType::Int64,
            (Fold::Sum | Fold::Moments, _) => DataType::Float64,
            (Fold::Min | Fold::Max, kind) => kind.clone(),
            (Fold::Distinct | Fold::Quantiles, _) => DataType::Binary,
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
        Ok(match (self.fold, values) {
            (Fold::Rows, _) => States::Narrow(vec![1; rows]),
            (Fold::Missing, _) | (_, None) => kept.map_or(States::Zero, |kept| {
                extent.magnitude += kept.null_count() as f64;
                States::Narrow(kept.iter().map(|kept| i64::from(!kept)).collect())
            }),
            (Fold::Sum, Some(values)) => sums(values, kept, extent)?,
            (Fold::Min | Fold::Max, Some(values)) => self.least(values, kept)?,
            (Fold::Moments, Some(values)) => States::Moments(each(floats(values)?.values(), kept, |value| {
                Moments { count: 1.0, mean: *value, m2: 0.0 }
            })),
            (Fold::Distinct, Some(values)) => States::Distinct(sketches(values, kept, extent)?),
            (Fold::Quantiles, Some(values)) => States::Quantiles(sketches(values, kept, extent)?),
        })
    }

    /// A state per row of a view. `counts` is its `count` column.
    pub fn of_view(&self, columns: &[ArrayRef], counts: &dyn Array, extent: &mut Extent) -> Result<States> {
        let input = |position: usize| &columns[self.inputs[position]];
        let stored = input(0);
        Ok(match self.fold {
            Fold::Rows => States::Narrow(integers(stored)?.values().to_vec()),
            Fold::Missing => {
                let (all, present) = (integers(counts)?, integers(stored)?);
                let missing = all.values().iter().zip(present.values()).map(|(all, present)| all - present);
                if all == present { States::Zero } else { States::Narrow(missing.collect()) }
            }
            Fold::Sum => sums(stored, stored.nulls(), extent)?,
            Fold::Min | Fold::Max => self.least(stored, stored.nulls())?,
            Fold::Moments => {
                let (m2, count, sum) = (floats(stored)?, floats(input(1))?, floats(input(2))?);
                let moments = itertools::izip!(&m2, &count, &sum).map(|row| match row {
                    (Some(m2), Some(count), Some(sum)) => Moments { count, mean: sum / count, m2 },
                    _ => Moments::default(),
                });
                States::Moments(moments.collect())
            }
            Fold::Distinct => States::Distinct(read_sketches(stored)?),
            Fold::Quantiles => States::Quantiles(read_sketches(stored)?),
        })
    }

    fn inversion(&self) -> i64 {
        if self.fold == Fold::Max { !0 } else { 0 }
    }

    fn row_format(&self) -> Result<RowConverter> {
        let options = SortOptions { descending: self.fold == Fold::Max, nulls_first: false };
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
        } else {
            let rows = self.row_format()?.convert_columns(&[cast(values, &self.measured)?])?;
            States::LeastRow(each(&rows.iter().collect::<Vec<_>>(), kept, |row| Some(row.as_ref().into())))
        })
    }

    /// The view's column for the state at `position` of `cells`. It is NULL where no value was measured.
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
        let stored = self.stored_type();
        let array: ArrayRef = match &cells.states[position] {
            _ if self.fold == Fold::Missing => return Ok(Arc::new(Int64Array::from(present()))),
            States::Zero => return Ok(arrow::array::new_null_array(&stored, counts.len())),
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
                    (format.parser(), format.convert_columns(&[arrow::array::new_null_array(&stored, 1)])?);
                format
                    .convert_rows(
                        rows.iter().map(|row| row.as_ref().map_or(null.row(0), |row| parser.parse(row))),
                    )?
                    .remove(0)
            }
            States::Distinct(sketches) => {
                Arc::new(BinaryArray::from_iter_values(sketches.iter().map(Sketch::to_bytes)))
            }
            States::Quantiles(sketches) => {
                Arc::new(BinaryArray::from_iter_values(sketches.iter().map(Sketch::to_bytes)))
            }
        };
        if self.fold == Fold::Rows || matches!(cells.states[self.missing], States::Zero) {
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
            each(values.as_primitive::<arrow::datatypes::Int32Type>().values(), kept, |value| {
                i64::from(*value)
            })
        }
        kind if fits_integer(kind) => each(integers(values)?.values(), kept, |value| *value),
        kind => {
            let decimals =
                if kind.is_integer() { cast(values, &DataType::Decimal128(38, 0))? } else { values.clone() };
            let sums = each(decimals.as_primitive::<Decimal128Type>().values(), kept, |value| *value);
            return Ok(match note(sums.iter().fold(0, |all, sum| all | sum.unsigned_abs()) as f64) {
                true => States::Wide(sums),
                false => States::Narrow(sums.into_iter().map(|sum| sum as i64).collect()),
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
