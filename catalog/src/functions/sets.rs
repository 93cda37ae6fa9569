//! Aggregates over the [sets](Set) that views store, and the state of a single row.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray};
use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{ScalarValue, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{
    Accumulator, AggregateUDFImpl, ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility,
};
use graphcube_kernels::set::Set;
use graphcube_kernels::sketch::Sketch;
use graphcube_planner::measure::StateKind;

/// The union of sets, or how many members that has.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Unite {
    counts: bool,
    signature: Signature,
}

impl Unite {
    pub fn new(counts: bool) -> Self {
        Self { counts, signature: Signature::exact(vec![DataType::Binary], Volatility::Immutable) }
    }
}

impl AggregateUDFImpl for Unite {
    fn name(&self) -> &str {
        if self.counts { "graphcube_count_members" } else { "graphcube_unite_sets" }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(if self.counts { DataType::Int64 } else { DataType::Binary })
    }

    fn default_value(&self, data_type: &DataType) -> Result<ScalarValue> {
        if self.counts { Ok(0i64.into()) } else { data_type.try_into() }
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(vec![Field::new(format!("{}[set]", args.name), DataType::Binary, true).into()])
    }

    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(United { set: Set::default(), counts: self.counts }))
    }
}

#[derive(Debug)]
struct United {
    set: Set,
    counts: bool,
}

impl Accumulator for United {
    fn update_batch(&mut self, sets: &[ArrayRef]) -> Result<()> {
        for bytes in sets[0].as_binary::<i32>().iter().flatten() {
            self.set.merge(&Set::from_bytes(bytes)?);
        }
        Ok(())
    }

    fn merge_batch(&mut self, sets: &[ArrayRef]) -> Result<()> {
        self.update_batch(sets)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![ScalarValue::Binary(Some(self.set.to_bytes()))])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Ok(match self.counts {
            true => (self.set.count() as i64).into(),
            false => ScalarValue::Binary(Some(self.set.to_bytes())),
        })
    }

    fn size(&self) -> usize {
        self.set.bytes()
    }
}

/// `graphcube_state_of('set', x)` is the set, or the sketch, of a cell whose only row has the value `x`.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct StateOf(Signature);

impl Default for StateOf {
    fn default() -> Self {
        Self(Signature::any(2, Volatility::Immutable))
    }
}

fn sketches<const Q: bool>(values: &dyn Array) -> Result<Vec<Vec<u8>>> {
    let single = |key| {
        let mut sketch = Sketch::<Q>::default();
        sketch.add(key, 1);
        sketch.to_bytes()
    };
    Ok(Sketch::<Q>::keys(values)?.into_iter().map(single).collect())
}

impl ScalarUDFImpl for StateOf {
    fn name(&self) -> &str {
        "graphcube_state_of"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Binary)
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let values = args.args[1].to_array(args.number_rows)?;
        let states = match super::text(&args.args[0]).and_then(StateKind::named) {
            Some(StateKind::Distinct) => sketches::<false>(&values)?,
            Some(StateKind::Quantiles) => sketches::<true>(&values)?,
            Some(StateKind::Set) => Set::singles(&values)?.iter().map(Set::to_bytes).collect(),
            _ => return internal_err!("{} takes the name of a sketch", self.name()),
        };
        let states = states.iter().enumerate().map(|(row, state)| values.is_valid(row).then_some(state));
        Ok(ColumnarValue::Array(Arc::new(states.collect::<BinaryArray>())))
    }
}
