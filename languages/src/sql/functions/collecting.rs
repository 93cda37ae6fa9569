//! Guards the windows that collect their frame's values, since no memory limit sees them.
//!
//! `string_agg(name, ',') OVER ()` gives each row all the names, so 8,000 short ones make 700 MB. A frame that reaches
//! to the end of its partition is computed for all rows at once, and its results count against the memory. Other frames
//! are computed batch by batch, and have the limit of any function.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::ScalarValue;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Expr, LogicalPlan, Signature, WindowFunctionDefinition,
};
use datafusion::optimizer::AnalyzerRule;
use graphcube_error::Error;

use super::bounded::MOST_BYTES;

const BATCH_ROWS: usize = 8192;

#[derive(Debug)]
pub(in crate::sql) struct GuardWindows(pub Arc<dyn MemoryPool>);

impl AnalyzerRule for GuardWindows {
    fn name(&self) -> &str {
        "guard_collecting_windows"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let guard = |mut expr: Expr| -> Result<Transformed<Expr>> {
            if let Expr::WindowFunction(call) = &mut expr
                && let WindowFunctionDefinition::AggregateUDF(function) = call.fun.clone()
                && ["array_agg", "string_agg"].contains(&function.name())
            {
                let is_whole = call.params.window_frame.end_bound.is_unbounded();
                let memory = is_whole.then(|| Arc::new(MemoryConsumer::new("window").register(&self.0)));
                let guarded = AggregateUDF::from(Collecting { function, memory });
                call.fun = WindowFunctionDefinition::AggregateUDF(Arc::new(guarded));
                return Ok(Transformed::yes(expr));
            }
            Ok(Transformed::no(expr))
        };
        let in_node = |node: LogicalPlan| match node {
            LogicalPlan::Window(_) => node.map_expressions(|expr| expr.transform_up(guard)),
            _ => Ok(Transformed::no(node)),
        };
        plan.transform_up_with_subqueries(in_node).data()
    }
}

/// It keeps the function's name, by which the executors of a cluster find the function itself.
#[derive(Debug)]
struct Collecting {
    function: Arc<AggregateUDF>,
    /// Shared by the partitions, and given back with the plan.
    memory: Option<Arc<MemoryReservation>>,
}

impl PartialEq for Collecting {
    fn eq(&self, other: &Self) -> bool {
        self.function == other.function
    }
}

impl Eq for Collecting {}

impl Hash for Collecting {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.function.hash(state);
    }
}

impl Collecting {
    fn counted(&self, frame: Box<dyn Accumulator>) -> Box<dyn Accumulator> {
        Box::new(Counted { frame, memory: self.memory.clone(), new_rows: 0, results: 0 })
    }
}

impl AggregateUDFImpl for Collecting {
    fn name(&self) -> &str {
        self.function.name()
    }

    fn signature(&self) -> &Signature {
        self.function.signature()
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.function.return_type(types)
    }

    fn return_field(&self, fields: &[FieldRef]) -> Result<FieldRef> {
        self.function.return_field(fields)
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(self.counted(self.function.accumulator(args)?))
    }

    fn create_sliding_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(self.counted(self.function.create_sliding_accumulator(args)?))
    }
}

#[derive(Debug)]
struct Counted {
    frame: Box<dyn Accumulator>,
    memory: Option<Arc<MemoryReservation>>,
    /// Since the last result. The next one may be copied to each of them.
    new_rows: usize,
    results: usize,
}

impl Accumulator for Counted {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.new_rows += values.first().map_or(0, |values| values.len());
        self.frame.update_batch(values)
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let value = self.frame.evaluate()?;
        let bytes = match &value {
            ScalarValue::List(list) => list.to_data().get_slice_memory_size()?,
            text => text.try_as_str().flatten().map_or(0, str::len),
        };
        let copies = std::mem::take(&mut self.new_rows).max(1);
        self.results += 1;
        match &self.memory {
            Some(memory) => memory.try_grow(bytes.saturating_mul(copies))?,
            None if (bytes * self.results.min(BATCH_ROWS)) as f64 > MOST_BYTES => {
                let message = "a window would collect more than 256 MB at once; give it a smaller frame";
                return Err(Error::Limit(message.to_owned()).into());
            }
            None => {}
        }
        Ok(value)
    }

    fn supports_retract_batch(&self) -> bool {
        self.frame.supports_retract_batch()
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.frame.retract_batch(values)
    }

    fn size(&self) -> usize {
        self.frame.size()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.frame.state()
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.frame.merge_batch(states)
    }
}
