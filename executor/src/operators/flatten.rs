//! Gives edges the columns of their ends, for a query on the base tables.
//!
//! For `SELECT src_city, kind FROM calls`, it loads the people's ids and cities once, looks up each call's caller,
//! and takes the city from that row. Ids are unique, so an edge finds one row at most, which makes this cheaper than
//! a general hash join. Edges whose end is unknown, or was filtered out, are dropped.

use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{concat_batches, filter_record_batch, take};
use arrow::datatypes::SchemaRef;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::{StreamExt, TryStreamExt};
use graphcube_error::{Error, Result};
use graphcube_kernels::encode::{ABSENT, IdTable};
use graphcube_proto::{self as proto, operator};
use itertools::Itertools;
use tokio_util::task::AbortOnDropHandle;

use crate::plan::{Batches, Once, Operator, Partition, schema_from_proto};

type Loaded = (Vec<(IdTable, RecordBatch)>, Arc<MemoryReservation>);

pub struct Flatten {
    message: proto::Flatten,
    schema: SchemaRef,
    vertices: Once<Loaded>,
}

/// Drops the edges for which any of `found` is [`ABSENT`], from `edges` and from `found`.
fn drop_dangling(edges: RecordBatch, found: &mut [Vec<u32>]) -> Result<RecordBatch> {
    if !found.iter().any(|numbers| numbers.contains(&ABSENT)) {
        return Ok(edges);
    }
    let present =
        |numbers: &Vec<u32>| BooleanBuffer::collect_bool(numbers.len(), |row| numbers[row] != ABSENT);
    let kept = found
        .iter()
        .fold(BooleanBuffer::new_set(edges.num_rows()), |kept, numbers| &kept & &present(numbers));
    for numbers in found {
        *numbers = kept.set_indices().map(|row| numbers[row]).collect();
    }
    Ok(filter_record_batch(&edges, &BooleanArray::new(kept, None))?)
}

impl Flatten {
    pub fn new(message: proto::Flatten) -> Result<Self> {
        let schema = schema_from_proto(message.picks.iter().map(|pick| pick.output.as_ref()))?;
        Ok(Self { message, schema, vertices: Once::default() })
    }

    async fn load(partition: Partition) -> Result<Loaded> {
        let reservation = MemoryConsumer::new("FlattenExec").register(partition.context.memory_pool());
        let reservation = Arc::new(reservation);
        // Each end on a thread of its own, since every partition waits for both.
        let loads = partition.whole_inputs()?.into_iter().map(|(schema, mut stream)| {
            let (reservation, metrics) = (reservation.clone(), partition.metrics.clone());
            AbortOnDropHandle::new(tokio::spawn(async move {
                let mut batches = Vec::new();
                while let Some(batch) = stream.try_next().await? {
                    reservation.try_grow(
                        batch.num_rows() * (IdTable::BYTES_PER_ID as usize + 16 * batch.num_columns()),
                    )?;
                    batches.push(batch);
                }
                let build_time = metrics.time("build_time");
                let _timer = build_time.timer();
                let vertices = concat_batches(&schema, &std::mem::take(&mut batches))?;
                let ids = IdTable::new(vertices.column(0), None)?;
                metrics.add("vertices_loaded", vertices.num_rows());
                Ok::<_, Error>((ids, vertices))
            }))
        });
        Ok((futures::future::try_join_all(loads).await?.into_iter().try_collect()?, reservation))
    }

    fn join(&self, mut edges: RecordBatch, vertices: &[(IdTable, RecordBatch)]) -> Result<RecordBatch> {
        let probes = &self.message.probes;
        // The smaller table may have been filtered, and edges that it drops need no second look-up.
        let order = (0..probes.len())
            .sorted_by_key(|probe| vertices[probes[*probe].vertices as usize].1.num_rows())
            .collect_vec();
        let mut found = Vec::new();
        for probe in order.iter().map(|probe| probes[*probe]) {
            found.push(vertices[probe.vertices as usize].0.find(edges.column(probe.column as usize))?);
            edges = drop_dangling(edges, &mut found)?;
        }
        let rows = order
            .into_iter()
            .zip(found)
            .sorted_by_key(|(probe, _)| *probe)
            .map(|(_, rows)| UInt32Array::from(rows))
            .collect_vec();
        let column = |pick: &proto::Pick| match pick.probe.map(|probe| probe as usize) {
            Some(probe) => take(
                vertices[probes[probe].vertices as usize].1.column(pick.column as usize),
                &rows[probe],
                None,
            ),
            None => Ok(edges.column(pick.column as usize).clone()),
        };
        let options = RecordBatchOptions::new().with_row_count(Some(edges.num_rows()));
        Ok(RecordBatch::try_new_with_options(
            self.schema.clone(),
            self.message.picks.iter().map(column).try_collect()?,
            &options,
        )?)
    }
}

impl Operator for Flatten {
    fn name(&self) -> &'static str {
        "FlattenExec"
    }

    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn to_proto(&self) -> Option<operator::Kind> {
        Some(operator::Kind::Flatten(self.message.clone()))
    }

    fn describe(&self) -> String {
        format!(
            "ends={}, columns=[{}]",
            self.message.probes.len(),
            self.schema.fields().iter().map(|f| f.name()).join(", ")
        )
    }

    fn rows(&self) -> Option<u64> {
        Some(self.message.rows)
    }

    fn run(self: Arc<Self>, input: Batches, partition: Partition) -> Batches {
        let joined = async move {
            let metrics = partition.metrics.clone();
            let vertices = self.vertices.get(Self::load(partition)).await?;
            Ok::<_, Error>(input.map(move |edges| {
                let edges = edges?;
                let (read, joined) = (edges.num_rows(), self.join(edges, &vertices.0)?);
                metrics.add("edges_dropped", read - joined.num_rows());
                Ok(joined)
            }))
        };
        // Some of DataFusion's functions panic on a batch of no rows.
        let has_rows = |joined: &RecordBatch| std::future::ready(joined.num_rows() > 0);
        futures::stream::once(joined).try_flatten().try_filter(has_rows).boxed()
    }
}
