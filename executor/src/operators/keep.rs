//! Numbers rows and holds them, so that several parts of a plan see the very same ones.
//!
//! A plan is a tree, so rows that it needs twice are computed twice. After a `LIMIT` among ties, or with a random
//! value, the two would differ. Operators that share one [`Kept`] run only the input of whichever starts first.

use std::sync::Arc;

use arrow::array::{Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::TryStreamExt;
use graphcube_error::Result;
use graphcube_proto::{self as proto, operator};

use crate::plan::{Batches, Once, Operator, OperatorExec, Output, Partition, Plan, tasks};

#[derive(Clone, Default)]
pub struct Kept(Arc<Once<(Vec<RecordBatch>, MemoryReservation)>>);

impl Kept {
    /// The rows of `input`, with a last column of this name that numbers them.
    pub fn plan(&self, input: Plan, number: &str) -> Result<Plan> {
        let mut fields: Vec<_> =
            input.schema().fields().iter().map(|field| Field::clone(field).with_nullable(true)).collect();
        fields.push(Field::new(number, DataType::Int64, true));
        let keep = Keep { kept: self.clone(), schema: Schema::new(fields).into() };
        Ok(OperatorExec::plan(keep, tasks::<proto::Run>(Vec::new())?, vec![input]))
    }
}

struct Keep {
    kept: Kept,
    schema: SchemaRef,
}

async fn load(partition: Partition, schema: SchemaRef) -> Result<(Vec<RecordBatch>, MemoryReservation)> {
    let memory = MemoryConsumer::new("KeepExec").register(partition.context.memory_pool());
    let ((_, mut input), mut batches, mut next) = (partition.whole_input(0)?, Vec::new(), 0);
    while let Some(batch) = input.try_next().await? {
        let (_, mut columns, rows) = batch.into_parts();
        columns.push(Arc::new(Int64Array::from_iter_values(next..next + rows as i64)));
        next += rows as i64;
        let batch = RecordBatch::try_new(schema.clone(), columns)?;
        memory.try_grow(batch.get_array_memory_size())?;
        batches.push(batch);
    }
    Ok((batches, memory))
}

impl Operator for Keep {
    fn name(&self) -> &'static str {
        "KeepExec"
    }

    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn to_proto(&self) -> Option<operator::Kind> {
        None
    }

    fn run(self: Arc<Self>, _: Batches, partition: Partition) -> Batches {
        Output::stream(partition.metrics.clone(), |output| async move {
            let kept = self.kept.0.get(load(partition, self.schema.clone())).await?;
            for batch in &kept.0 {
                output.send(batch.clone()).await;
            }
            Ok(())
        })
    }
}
