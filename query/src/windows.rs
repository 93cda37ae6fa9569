//! Holds `array_agg` and `string_agg` over a window to the limit on memory.
//!
//! Over 100,000 rows, `array_agg(x) OVER ()` gives each of them a list of 100,000 values. DataFusion makes all of that in
//! one step, and asks no memory pool. So these calls are wrapped, and each value is paid for before it is copied.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::error::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Expr, LogicalPlan, Signature, Volatility, Window,
    WindowFrameBound, WindowFrameUnits, WindowFunctionDefinition,
};
use graphcube_catalog::rewrite::bare;

const GROWING: [&str; 2] = ["array_agg", "string_agg"];
/// A window that streams has passed its values on after about so many.
const BATCH_ROWS: usize = 8192;
/// A value is held once alone and once in its column.
const COPIES: usize = 2;

pub(crate) fn meter(plan: LogicalPlan, pool: &Arc<dyn MemoryPool>) -> Result<LogicalPlan> {
    let rewrite = |plan: LogicalPlan| {
        let LogicalPlan::Window(window) = &plan else { return Ok(Transformed::no(plan)) };
        // One call that needs the end of its partition makes the operator hold every value.
        let streams = window.window_expr.iter().all(|call| {
            matches!(bare(call), Expr::WindowFunction(call)
                if matches!(call.fun, WindowFunctionDefinition::AggregateUDF(_))
                    && !call.params.window_frame.end_bound.is_unbounded())
        });
        let metered: Vec<_> = window.window_expr.iter().map(|call| metered(call, streams, pool)).collect();
        if metered.iter().all(Option::is_none) {
            return Ok(Transformed::no(plan));
        }
        let calls =
            metered.into_iter().zip(&window.window_expr).map(|(new, old)| new.unwrap_or_else(|| old.clone()));
        Ok(Transformed::yes(LogicalPlan::Window(Window { window_expr: calls.collect(), ..window.clone() })))
    };
    plan.transform_up_with_subqueries(rewrite).data()
}

fn metered(written: &Expr, streams: bool, pool: &Arc<dyn MemoryPool>) -> Option<Expr> {
    let Expr::WindowFunction(call) = bare(written) else { return None };
    let WindowFunctionDefinition::AggregateUDF(inner) = &call.fun else { return None };
    if !GROWING.contains(&inner.name()) {
        return None;
    }
    let (mut call, frame) = (call.clone(), &call.params.window_frame);
    let is_end = |bound: &WindowFrameBound| match bound {
        WindowFrameBound::CurrentRow => {
            frame.units == WindowFrameUnits::Range && call.params.order_by.is_empty()
        }
        other => other.is_unbounded(),
    };
    let function = Metered {
        inner: inner.clone(),
        arguments: call.params.args.len(),
        is_repeated: is_end(&frame.start_bound) && is_end(&frame.end_bound),
        streams,
        signature: Signature::variadic_any(Volatility::Immutable),
        account: Account(Arc::new((MemoryConsumer::new("window").register(pool), AtomicUsize::new(0)))),
    };
    // The rows that `FILTER` drops get the value too, so the wrapper must see them.
    call.params.args.extend(call.params.filter.take().map(|filter| *filter));
    call.fun = WindowFunctionDefinition::AggregateUDF(Arc::new(function.into()));
    Some(Expr::WindowFunction(call).alias(written.schema_name().to_string()))
}

/// What one call has reserved, and for how many values.
#[derive(Debug, Clone)]
struct Account(Arc<(MemoryReservation, AtomicUsize)>);

impl PartialEq for Account {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Account {}

impl std::hash::Hash for Account {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).hash(state);
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Metered {
    inner: Arc<AggregateUDF>,
    /// Of `inner`. One more is the filter.
    arguments: usize,
    /// The frame is the whole partition, so one value is computed, and copied for each row.
    is_repeated: bool,
    streams: bool,
    signature: Signature,
    account: Account,
}

impl Metered {
    fn own<'a>(&self, all: AccumulatorArgs<'a>) -> AccumulatorArgs<'a> {
        AccumulatorArgs {
            exprs: &all.exprs[..self.arguments],
            expr_fields: &all.expr_fields[..self.arguments],
            ..all
        }
    }

    fn around(&self, inner: Box<dyn Accumulator>) -> Box<dyn Accumulator> {
        Box::new(Paying { call: self.clone(), inner, rows: 0 })
    }
}

impl AggregateUDFImpl for Metered {
    fn name(&self) -> &str {
        self.inner.name()
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.inner.return_type(&types[..self.arguments])
    }

    fn return_field(&self, fields: &[FieldRef]) -> Result<FieldRef> {
        self.inner.return_field(&fields[..self.arguments])
    }

    fn accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(self.around(self.inner.accumulator(self.own(arguments))?))
    }

    fn create_sliding_accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(self.around(self.inner.create_sliding_accumulator(self.own(arguments))?))
    }
}

#[derive(Debug)]
struct Paying {
    call: Metered,
    inner: Box<dyn Accumulator>,
    rows: usize,
}

impl Paying {
    fn filtered(&self, values: &[ArrayRef]) -> Result<Vec<ArrayRef>> {
        match values.split_at(self.call.arguments) {
            (own, [filter]) => {
                let filter = arrow::compute::cast(filter, &DataType::Boolean)?;
                own.iter().map(|column| Ok(arrow::compute::filter(column, filter.as_boolean())?)).collect()
            }
            (own, _) => Ok(own.to_vec()),
        }
    }
}

impl Accumulator for Paying {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let (reserved, count) = &*self.call.account.0;
        if self.call.streams && count.load(Relaxed) >= BATCH_ROWS {
            count.store(0, Relaxed);
            reserved.free();
        }
        self.rows += values.first().map_or(0, |column| column.len());
        self.inner.update_batch(&self.filtered(values)?)
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.inner.retract_batch(&self.filtered(values)?)
    }

    fn supports_retract_batch(&self) -> bool {
        self.inner.supports_retract_batch()
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let (value, (reserved, count)) = (self.inner.evaluate()?, &*self.call.account.0);
        let bytes = match &value {
            // Its own account includes all of any buffer that it shares.
            ScalarValue::List(list) => list.values().to_data().get_slice_memory_size()?,
            other => other.size(),
        };
        let rows = if self.call.is_repeated { self.rows } else { 1 };
        count.fetch_add(rows, Relaxed);
        reserved.try_grow(bytes.saturating_mul(rows).saturating_mul(COPIES).min(usize::MAX / 4))?;
        Ok(value)
    }

    fn size(&self) -> usize {
        self.inner.size()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.inner.state()
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.inner.merge_batch(states)
    }
}
