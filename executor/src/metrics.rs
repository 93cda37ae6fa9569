//! What `EXPLAIN ANALYZE` shows of our operators.
//!
//! ```text
//! ScanExec: calls, …, metrics=[output_rows=8, elapsed_compute=210µs, bytes_read=96, row_groups_read=1, …]
//! ```
//!
//! Every operator has its output rows and its time measured for it, and adds counts of its own by name.
//!
//! An operator works while its output is polled, and polls its inputs in the middle of that. So its own time is that
//! of the poll, less that of the inputs' polls within it. Work that it hands to other threads is timed apart.

use std::cell::Cell;
use std::collections::HashMap;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet, MetricBuilder, Time};
use futures::{Stream, StreamExt};
use parking_lot::Mutex;

thread_local! {
    /// A running total of the time that this thread has spent polling inputs. It is kept by thread, since one
    /// partition may poll the input that another began to load.
    static IN_INPUTS: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

/// The metrics of one partition of an operator.
#[derive(Clone)]
pub struct Metrics {
    set: ExecutionPlanMetricsSet,
    partition: usize,
    counts: Arc<Mutex<HashMap<&'static str, Count>>>,
}

impl Metrics {
    pub(crate) fn new(set: &ExecutionPlanMetricsSet, partition: usize) -> Self {
        Self { set: set.clone(), partition, counts: Arc::default() }
    }

    pub fn add(&self, name: &'static str, amount: usize) {
        let new = || MetricBuilder::new(&self.set).counter(name, self.partition);
        self.counts.lock().entry(name).or_insert_with(new).add(amount);
    }

    /// A new stopwatch. Those of one name are shown as their sum.
    pub fn time(&self, name: &'static str) -> Time {
        MetricBuilder::new(&self.set).subset_time(name, self.partition)
    }

    /// Counts the rows of an operator's output, and times the operator.
    pub(crate) fn of_output<E, S>(&self, mut output: S) -> impl Stream<Item = S::Item> + use<E, S>
    where
        S: Stream<Item = Result<RecordBatch, E>> + Unpin,
    {
        let rows = MetricBuilder::new(&self.set).output_rows(self.partition);
        let time = MetricBuilder::new(&self.set).elapsed_compute(self.partition);
        futures::stream::poll_fn(move |cx| {
            let (began, before) = (Instant::now(), IN_INPUTS.get());
            let polled = output.poll_next_unpin(cx);
            time.add_duration(began.elapsed().saturating_sub(IN_INPUTS.get() - before));
            if let Poll::Ready(Some(Ok(batch))) = &polled {
                rows.add(batch.num_rows());
            }
            polled
        })
    }
}

/// Keeps the time that `input` takes from being charged to the operator that reads it.
pub(crate) fn as_input<S: Stream + Unpin>(mut input: S) -> impl Stream<Item = S::Item> {
    futures::stream::poll_fn(move |cx| {
        let (began, before) = (Instant::now(), IN_INPUTS.get());
        let polled = input.poll_next_unpin(cx);
        // This replaces what inputs further down have added, which lies within the same span.
        IN_INPUTS.set(before + began.elapsed());
        polled
    })
}
