//! `sum`, `avg`, variance and standard deviation of floats over a sliding frame, with no subtraction.
//!
//! The frame is a queue made of two stacks. New rows join the *back*, which keeps one running total. Old rows leave
//! the *front*, where each holds the total of itself and the newer rows there. When the front is empty, the back
//! is turned over into it. With the front `1 2 3` held as `6 5 3` and the back `4`, the sum is 6 + 4. Once the 1 has
//! left, it is 5 + 4.

use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::{ScalarValue, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility};

/// The name of each of DataFusion's functions, with ours for it.
pub static SLIDING: LazyLock<[(&str, Arc<AggregateUDF>); 6]> = LazyLock::new(|| {
    use Statistic::*;
    let all = [
        ("sum", Sum),
        ("avg", Mean),
        ("var", Variance { of_sample: true }),
        ("var_pop", Variance { of_sample: false }),
        ("stddev", Deviation { of_sample: true }),
        ("stddev_pop", Deviation { of_sample: false }),
    ];
    all.map(|(name, statistic)| {
        let signature = Signature::exact(vec![DataType::Float64], Volatility::Immutable);
        (name, Arc::new(Sliding { name: format!("graphcube_sliding_{name}"), statistic, signature }.into()))
    })
});

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Statistic {
    Sum,
    Mean,
    Variance { of_sample: bool },
    Deviation { of_sample: bool },
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Sliding {
    name: String,
    statistic: Statistic,
    signature: Signature,
}

impl AggregateUDFImpl for Sliding {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Float64)
    }

    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(Frame {
            statistic: self.statistic,
            front: Vec::new(),
            back: Vec::new(),
            of_back: Total::default(),
        }))
    }
}

#[derive(Debug, Clone, Copy, Default)]
struct Total {
    count: f64,
    sum: f64,
    /// The sum of the squared distances from the mean.
    squares: f64,
}

impl Total {
    fn of(value: f64) -> Self {
        Self { count: 1.0, sum: value, squares: if value.is_finite() { 0.0 } else { f64::NAN } }
    }

    fn plus(self, other: Self) -> Self {
        let count = self.count + other.count;
        let between = match self.count * other.count {
            0.0 => 0.0,
            pairs => (self.sum / self.count - other.sum / other.count).powi(2) * pairs / count,
        };
        Self { count, sum: self.sum + other.sum, squares: self.squares + other.squares + between }
    }

    fn variance(self, of_sample: bool) -> Option<f64> {
        let freedom = self.count - f64::from(of_sample);
        (freedom > 0.0).then(|| self.squares / freedom)
    }
}

#[derive(Debug)]
struct Frame {
    statistic: Statistic,
    /// The oldest row is last.
    front: Vec<Total>,
    back: Vec<f64>,
    of_back: Total,
}

impl Accumulator for Frame {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for value in values[0].as_primitive::<Float64Type>().iter().flatten() {
            self.back.push(value);
            self.of_back = self.of_back.plus(Total::of(value));
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for _ in values[0].null_count()..values[0].len() {
            if self.front.is_empty() {
                let mut newer = Total::default();
                for value in self.back.drain(..).rev() {
                    newer = Total::of(value).plus(newer);
                    self.front.push(newer);
                }
                self.of_back = Total::default();
            }
            self.front.pop();
        }
        Ok(())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let all = self.front.last().map_or(self.of_back, |front| front.plus(self.of_back));
        let value = match self.statistic {
            Statistic::Sum => (all.count > 0.0).then_some(all.sum),
            Statistic::Mean => (all.count > 0.0).then(|| all.sum / all.count),
            Statistic::Variance { of_sample } => all.variance(of_sample),
            Statistic::Deviation { of_sample } => all.variance(of_sample).map(f64::sqrt),
        };
        // The sign of a NaN would decide how it sorts.
        Ok(value.map(|value| if value.is_nan() { f64::NAN } else { value }).into())
    }

    fn size(&self) -> usize {
        size_of::<Self>()
            + self.front.capacity() * size_of::<Total>()
            + self.back.capacity() * size_of::<f64>()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        internal_err!("a frame has no state to pass on")
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        internal_err!("a frame has no state to merge")
    }
}
