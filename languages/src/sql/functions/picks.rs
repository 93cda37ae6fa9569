//! Aggregates that pick one of their values: `mode`, `percentile_disc`, and the shortest and longest interval.
//!
//! Of 1, 3, 3 and 8 the mode is 3, and the percentile 0.8 is 8. Each keeps all values of a group, and sorts them at
//! the end. A last argument `true` sorts them downwards, for `WITHIN GROUP (ORDER BY x DESC)`.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, new_empty_array};
use arrow::compute::{SortOptions, concat, filter, is_not_null, partition, sort};
use arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::utils::SingleRowListArrayBuilder;
use datafusion::common::{ScalarValue, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::{AggregateOrderSensitivity, format_state_name};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, ColumnarValue, Signature, Volatility,
};
use graphcube_catalog::functions;
use itertools::Itertools;

use super::spans::{intervals, length};

functions! { AggregateUDF:
    MODE = Pick::new(Kind::Mode);
    PERCENTILE_DISC = Pick::new(Kind::Percentile);
    SHORTEST = Pick::new(Kind::Shortest);
    LONGEST = Pick::new(Kind::Longest);
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    /// Of equally frequent values, the first in order.
    Mode,
    /// The first value that has at least a given share of all at or before it.
    Percentile,
    Shortest,
    Longest,
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Pick(Kind, Signature);

impl Pick {
    fn new(kind: Kind) -> Self {
        Self(kind, Signature::user_defined(Volatility::Immutable))
    }
}

impl AggregateUDFImpl for Pick {
    fn name(&self) -> &str {
        match self.0 {
            Kind::Mode => "mode",
            Kind::Percentile => "percentile_disc",
            Kind::Shortest => "graphcube_shortest",
            Kind::Longest => "graphcube_longest",
        }
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        use DataType::{Boolean, Float64};
        let mut wanted = types.to_vec();
        match (self.0, &mut wanted[..]) {
            (Kind::Percentile, [_, share] | [_, share, Boolean]) if share.is_numeric() => *share = Float64,
            (Kind::Percentile, _) => {
                return plan_err!(
                    "percentile_disc is supported with one fraction, as in percentile_disc(age, 0.9)"
                );
            }
            (_, [_] | [_, Boolean]) => {}
            _ => return plan_err!("write it like mode(city) or mode() WITHIN GROUP (ORDER BY city)"),
        }
        if let DataType::Dictionary(_, values) = &types[0] {
            wanted[0] = (**values).clone();
        }
        Ok(wanted)
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(self.coerce_types(types)?.swap_remove(0))
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let item = Field::new_list_field(args.return_type().clone(), true);
        Ok(vec![Arc::new(Field::new_list(format_state_name(args.name, "values"), item, true))])
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let (kind, distinct) = (args.return_type().clone(), args.is_distinct);
        let mut values = Values {
            pick: self.0,
            share: 0.0,
            descending: false,
            distinct,
            kind,
            parts: Vec::new(),
            bytes: 0,
        };
        for setting in args.exprs.iter().skip(1) {
            match setting.evaluate(&RecordBatch::new_empty(Arc::new(Schema::empty()))) {
                Ok(ColumnarValue::Scalar(ScalarValue::Float64(Some(share @ 0.0..=1.0)))) => {
                    values.share = share
                }
                Ok(ColumnarValue::Scalar(ScalarValue::Boolean(Some(descending)))) => {
                    values.descending = descending
                }
                _ => return plan_err!("the fraction of a percentile must be a constant from 0 to 1"),
            }
        }
        Ok(Box::new(values))
    }
}

#[derive(Debug)]
struct Values {
    pick: Kind,
    share: f64,
    descending: bool,
    distinct: bool,
    kind: DataType,
    /// In the order of their arrival, and without NULLs.
    parts: Vec<ArrayRef>,
    bytes: usize,
}

impl Values {
    fn push(&mut self, values: &ArrayRef) -> Result<()> {
        let values = filter(values, &is_not_null(values)?)?;
        self.bytes += values.to_data().get_slice_memory_size()? + size_of::<arrow::array::ArrayData>();
        self.parts.push(values);
        Ok(())
    }

    fn all(&self) -> Result<ArrayRef> {
        let parts = self.parts.iter().map(|part| part.as_ref()).collect_vec();
        Ok(if parts.is_empty() { new_empty_array(&self.kind) } else { concat(&parts)? })
    }

    fn sorted(&self) -> Result<ArrayRef> {
        let all = self.all()?;
        if !matches!(self.kind, DataType::Interval(_)) {
            return Ok(sort(&all, Some(SortOptions { descending: self.descending, nulls_first: false }))?);
        }
        let (spans, direction) = (intervals(&all)?, if self.descending { -1 } else { 1 });
        let order = (0..all.len() as u64).sorted_by_key(|row| direction * length(spans.value(*row as usize)));
        Ok(arrow::compute::take(&all, &arrow::array::UInt64Array::from_iter_values(order), None)?)
    }
}

impl Accumulator for Values {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.push(&values[0])
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        states[0].as_list::<i32>().iter().flatten().try_for_each(|values| self.push(&values))
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    /// The rows that leave a window are its oldest.
    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let (all, gone) = (self.all()?, values[0].len() - values[0].logical_null_count());
        (self.parts, self.bytes) = (Vec::new(), 0);
        self.push(&all.slice(gone, all.len() - gone))
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![SingleRowListArrayBuilder::new(self.all()?).build_list_scalar()])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let sorted = self.sorted()?;
        let Some(last) = sorted.len().checked_sub(1) else { return ScalarValue::try_from(&self.kind) };
        let runs = || Ok::<_, arrow::error::ArrowError>(partition(std::slice::from_ref(&sorted))?.ranges());
        let at_share = |count: usize| ((self.share * count as f64).ceil() as usize).clamp(1, count) - 1;
        let row = match self.pick {
            Kind::Shortest => 0,
            Kind::Longest => last,
            Kind::Mode if self.distinct => 0,
            Kind::Mode => {
                runs()?
                    .into_iter()
                    .fold(0..0, |best, run| if run.len() > best.len() { run } else { best })
                    .start
            }
            Kind::Percentile if self.distinct => runs().map(|runs| runs[at_share(runs.len())].start)?,
            Kind::Percentile => at_share(sorted.len()),
        };
        ScalarValue::try_from_array(&sorted, row)
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.bytes
    }
}
