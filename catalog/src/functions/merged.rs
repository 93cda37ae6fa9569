//! Aggregates over the states that views store, and the same sketches over plain values.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, Field, FieldRef, Float64Type};
use datafusion::common::{ScalarValue, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDFImpl, Signature, Volatility};
use graphcube_kernels::cells::Moments;
use graphcube_kernels::sketch::{Distinct, Quantiles, Sketch};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Distinct,
    Median,
    /// From count, sum and `m2` per row to `m2` of them all.
    M2,
}

/// What an aggregate takes and gives.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Flow {
    ValuesToAnswer,
    StatesToAnswer,
    /// For a view that is made from finer cells.
    StatesToState,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Merged {
    kind: Kind,
    flow: Flow,
    signature: Signature,
}

impl Merged {
    pub fn new(kind: Kind, flow: Flow) -> Self {
        Self { kind, flow, signature: Signature::user_defined(Volatility::Immutable) }
    }

    fn state_types(&self) -> Vec<DataType> {
        if self.kind == Kind::M2 { vec![DataType::Float64; 3] } else { vec![DataType::Binary] }
    }
}

impl AggregateUDFImpl for Merged {
    fn name(&self) -> &str {
        match (self.kind, self.flow) {
            (Kind::Distinct, Flow::ValuesToAnswer) => "approx_distinct",
            (Kind::Median, Flow::ValuesToAnswer) => "approx_median",
            (Kind::Distinct, Flow::StatesToAnswer) => "graphcube_merge_distinct",
            (Kind::Median, Flow::StatesToAnswer) => "graphcube_merge_median",
            (Kind::Distinct, Flow::StatesToState) => "graphcube_unite_distinct",
            (Kind::Median, Flow::StatesToState) => "graphcube_unite_quantiles",
            (Kind::M2, _) => "graphcube_merge_m2",
        }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        match (self.kind, types) {
            _ if self.flow != Flow::ValuesToAnswer => Ok(self.state_types()),
            (Kind::Distinct, [kind]) => Ok(vec![kind.clone()]),
            (Kind::Median, [kind]) if kind.is_numeric() || kind.is_null() => Ok(vec![DataType::Float64]),
            _ => plan_err!(
                "{} takes one {}",
                self.name(),
                if self.kind == Kind::Median { "number" } else { "argument" }
            ),
        }
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(match self.kind {
            _ if self.flow == Flow::StatesToState => DataType::Binary,
            Kind::Distinct => DataType::Int64,
            Kind::Median | Kind::M2 => DataType::Float64,
        })
    }

    fn default_value(&self, data_type: &DataType) -> Result<ScalarValue> {
        if *data_type == DataType::Int64 { Ok(0i64.into()) } else { data_type.try_into() }
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let field = |(position, kind)| Field::new(format!("{}[{position}]", args.name), kind, true).into();
        Ok(self.state_types().into_iter().enumerate().map(field).collect())
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(match self.kind {
            Kind::Median if args.is_distinct => {
                return plan_err!("approx_median takes no DISTINCT; use median");
            }
            Kind::Distinct => {
                Box::new(Sketched::new(self.flow, |sketch: &mut Distinct| (sketch.estimate() as i64).into()))
            }
            Kind::Median => {
                Box::new(Sketched::new(self.flow, |sketch: &mut Quantiles| sketch.median().into()))
            }
            Kind::M2 => Box::new(Spread::default()),
        })
    }
}

#[derive(Debug)]
struct Sketched<const Q: bool> {
    sketch: Sketch<Q>,
    flow: Flow,
    answer: fn(&mut Sketch<Q>) -> ScalarValue,
}

impl<const Q: bool> Sketched<Q> {
    fn new(flow: Flow, answer: fn(&mut Sketch<Q>) -> ScalarValue) -> Self {
        Self { sketch: Sketch::default(), flow, answer }
    }
}

impl<const Q: bool> Accumulator for Sketched<Q> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        if self.flow != Flow::ValuesToAnswer {
            return self.merge_batch(values);
        }
        let nulls = values[0].logical_nulls();
        let keys = Sketch::<Q>::keys(&values[0])?.into_iter().enumerate();
        keys.filter(|(row, _)| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(*row)))
            .for_each(|(_, key)| self.sketch.add(key, 1));
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        for bytes in states[0].as_binary::<i32>().iter().flatten() {
            self.sketch.merge(&Sketch::from_bytes(bytes)?);
        }
        Ok(())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![ScalarValue::Binary(Some(self.sketch.to_bytes()))])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Ok(match self.flow {
            Flow::StatesToState => ScalarValue::Binary(Some(self.sketch.to_bytes())),
            Flow::ValuesToAnswer | Flow::StatesToAnswer => (self.answer)(&mut self.sketch),
        })
    }

    fn size(&self) -> usize {
        self.sketch.bytes()
    }
}

#[derive(Debug, Default)]
struct Spread(Moments);

impl Accumulator for Spread {
    fn update_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        let [count, sum, m2] = [0, 1, 2].map(|position| states[position].as_primitive::<Float64Type>());
        for row in itertools::izip!(count, sum, m2) {
            if let (Some(count), Some(sum), Some(m2)) = row {
                self.0.add(&Moments { count, mean: sum / count, m2 });
            }
        }
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.update_batch(states)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.0.count.into(), (self.0.mean * self.0.count).into(), self.0.m2.into()])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Ok(self.0.m2.into())
    }

    fn size(&self) -> usize {
        size_of::<Self>()
    }
}
