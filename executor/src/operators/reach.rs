//! Finds all that can be reached from each start, for a path such as SPARQL's `:cites+`.
//!
//! With the steps a→b, b→c and c→b, the start a gives the rows (a, b) and (a, c). Each pair comes once, however many
//! ways lead there, so a cycle ends the search. The steps are held in memory as adjacency arrays, and each partition
//! searches from its own starts.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::SchemaRef;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::TryStreamExt;
use graphcube_error::{Error, Result};
use graphcube_kernels::algorithms::Adjacency;
use graphcube_kernels::encode::{ABSENT, IdTable, Interner};
use graphcube_proto::{self as proto, operator};

use crate::plan::{Batches, Once, Operator, Output, Partition, schema_from_proto};

/// Of one task.
const MOST_PAIRS: u64 = 500_000_000;
const BATCH_ROWS: usize = 8192;

struct Steps {
    ids: ArrayRef,
    numbers: IdTable,
    adjacency: Adjacency,
    _memory: MemoryReservation,
}

pub struct Reach {
    message: proto::Reach,
    schema: SchemaRef,
    steps: Once<Steps>,
}

impl Reach {
    pub fn new(message: proto::Reach) -> Result<Self> {
        Ok(Self {
            schema: schema_from_proto(message.columns.iter().map(Some))?,
            message,
            steps: Once::default(),
        })
    }

    async fn load(partition: Partition) -> Result<Steps> {
        let memory = MemoryConsumer::new("ReachExec").register(partition.context.memory_pool());
        let (schema, mut stream) =
            partition.whole_inputs()?.pop().ok_or_else(|| Error::internal("a search with no steps"))?;
        let (mut ids, mut arcs) = (Interner::new(schema.field(0).data_type()), Vec::new());
        while let Some(batch) = stream.try_next().await? {
            arcs.extend(
                ids.intern(batch.column(0))?
                    .into_iter()
                    .zip(ids.intern(batch.column(1))?)
                    .map(<[u32; 2]>::from),
            );
            memory.try_resize(2 * ids.bytes() + 16 * arcs.len())?;
        }
        partition.metrics.add("steps_loaded", arcs.len());
        let (adjacency, ids) = (Adjacency::new(ids.count(), arcs.iter().copied()), ids.values()?);
        let numbers = IdTable::new(&ids, None)?;
        Ok(Steps { ids, numbers, adjacency, _memory: memory })
    }

    async fn search(&self, mut input: Batches, steps: &Steps, output: &Output) -> Result<()> {
        let (mut seen, mut found, mut pairs) = (vec![false; steps.ids.len()], Vec::new(), 0);
        while let Some(batch) = input.try_next().await? {
            let starts = batch.column(0);
            output.metrics.add("starts", starts.len());
            if self.message.reflexive {
                output.send(RecordBatch::try_new(self.schema.clone(), vec![starts.clone(); 2])?).await;
            }
            let (mut rows, mut ends, numbers) = (Vec::new(), Vec::new(), steps.numbers.find(starts)?);
            for (row, &start) in numbers.iter().enumerate() {
                if start != ABSENT {
                    seen[start as usize] = self.message.reflexive;
                    let (mut from, mut next) = (Some(start), 0);
                    while let Some(vertex) = from {
                        let around = steps.adjacency.of(vertex as usize).iter().copied();
                        found.extend(around.filter(|to| !std::mem::replace(&mut seen[*to as usize], true)));
                        (from, next) = (found.get(next).copied(), next + 1);
                    }
                    found.iter().chain([&start]).for_each(|vertex| seen[*vertex as usize] = false);
                    pairs += found.len() as u64;
                    ends.append(&mut found);
                    rows.resize(ends.len(), row as u32);
                }
                if pairs > MOST_PAIRS {
                    return Err(Error::Limit(
                        "a path joins more than 500 million pairs; fix or narrow one of its ends".to_owned(),
                    ));
                }
                if ends.len() >= BATCH_ROWS || row + 1 == numbers.len() {
                    for (rows, ends) in rows.chunks(2 * BATCH_ROWS).zip(ends.chunks(2 * BATCH_ROWS)) {
                        let [from, to] = [(starts, rows), (&steps.ids, ends)]
                            .map(|(ids, at)| take(ids, &UInt32Array::from(at.to_vec()), None));
                        output.send(RecordBatch::try_new(self.schema.clone(), vec![from?, to?])?).await;
                    }
                    (rows, ends) = Default::default();
                }
            }
        }
        Ok(())
    }
}

impl Operator for Reach {
    fn name(&self) -> &'static str {
        "ReachExec"
    }

    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn to_proto(&self) -> Option<operator::Kind> {
        Some(operator::Kind::Reach(self.message.clone()))
    }

    fn run(self: Arc<Self>, input: Batches, partition: Partition) -> Batches {
        Output::stream(partition.metrics.clone(), |output| async move {
            let steps = self.steps.get(Self::load(partition)).await?;
            self.search(input, &steps, &output).await
        })
    }
}
