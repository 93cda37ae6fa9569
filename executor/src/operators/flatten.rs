//! Gives edges the columns of their ends, for a query on the base tables.
//!
//! For `SELECT src_city, kind FROM calls`, it loads the people's ids and cities once, looks up each call's caller,
//! and takes the city from that row. Ids are unique, so an edge finds one row at most, which makes this cheaper than
//! a general hash join. Edges whose end is unknown, or was filtered out, are dropped.
//!
//! Where the vertices outgrow memory, it takes as many edges as fit, and loads only the vertices that those have.

use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{concat_batches, filter, filter_record_batch, is_not_null, take};
use arrow::datatypes::SchemaRef;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::TryStreamExt;
use graphcube_error::Result;
use graphcube_kernels::encode::{ABSENT, IdTable, Interner};
use graphcube_kernels::wire::compact;
use graphcube_proto::{self as proto, operator};
use itertools::Itertools;
use tokio_util::task::AbortOnDropHandle;

use crate::plan::{Batches, Once, Operator, Output, Partition, schema_from_proto};

/// For each table of vertices: from an id to its row, and the rows.
type Vertices = Vec<(IdTable, RecordBatch)>;

pub struct Flatten {
    message: proto::Flatten,
    schema: SchemaRef,
    /// `None` if they do not fit.
    vertices: Once<Option<(Vertices, Arc<MemoryReservation>)>>,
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

/// About what a vertex with so many columns takes while its table is built.
fn vertex_bytes(columns: usize) -> usize {
    IdTable::BYTES_PER_ID as usize + 16 * columns
}

fn indexed(schema: &SchemaRef, batches: Vec<RecordBatch>) -> Result<(IdTable, RecordBatch)> {
    let vertices = concat_batches(schema, &batches)?;
    drop(batches);
    Ok((IdTable::new(vertices.column(0), None)?, vertices))
}

impl Flatten {
    pub fn new(message: proto::Flatten) -> Result<Self> {
        let schema = schema_from_proto(message.picks.iter().map(|pick| pick.output.as_ref()))?;
        Ok(Self { message, schema, vertices: Once::default() })
    }

    async fn load(partition: Partition) -> Result<Option<(Vertices, Arc<MemoryReservation>)>> {
        let reservation = MemoryConsumer::new("FlattenExec").register(partition.context.memory_pool());
        let (reservation, most) = (Arc::new(reservation), partition.memory() / 4 * 3);
        // Each end on a thread of its own, since every partition waits for both.
        let loads = partition.whole_inputs()?.into_iter().map(|(schema, mut stream)| {
            let (reservation, metrics) = (reservation.clone(), partition.metrics.clone());
            AbortOnDropHandle::new(tokio::spawn(async move {
                let mut batches = Vec::new();
                while let Some(batch) = stream.try_next().await? {
                    let bytes = batch.num_rows() * vertex_bytes(batch.num_columns());
                    if reservation.size() + bytes > most || reservation.try_grow(bytes).is_err() {
                        return Ok(None);
                    }
                    metrics.add("vertices_loaded", batch.num_rows());
                    batches.push(batch);
                }
                let build_time = metrics.time("build_time");
                let _timer = build_time.timer();
                indexed(&schema, batches).map(Some)
            }))
        });
        let loaded =
            futures::future::try_join_all(loads).await?.into_iter().collect::<Result<Option<_>>>()?;
        Ok(loaded.map(|vertices| (vertices, reservation)))
    }

    /// The vertices of one table that are at an end of these edges.
    async fn load_for(
        &self,
        edges: &[RecordBatch],
        table: usize,
        partition: &Partition,
    ) -> Result<(IdTable, RecordBatch)> {
        let (schema, mut stream) = partition.whole_input(table)?;
        let mut ids = Interner::new(schema.field(0).data_type());
        for probe in self.message.probes.iter().filter(|probe| probe.vertices as usize == table) {
            edges.iter().try_for_each(|batch| ids.intern(batch.column(probe.column as usize)).map(drop))?;
        }
        let ids = ids.values()?;
        let (wanted, mut batches) = (IdTable::new(&filter(&ids, &is_not_null(&ids)?)?, None)?, Vec::new());
        while let Some(batch) = stream.try_next().await? {
            let mut found = [wanted.find(batch.column(0))?];
            let (_, columns, _) = drop_dangling(batch, &mut found)?.into_parts();
            batches.push(RecordBatch::try_new(schema.clone(), columns.iter().map(compact).collect())?);
        }
        indexed(&schema, batches)
    }

    async fn flatten(&self, mut input: Batches, partition: Partition, output: &Output) -> Result<()> {
        let whole = self.vertices.get(Self::load(partition.clone())).await?;
        let (probes, mut edges, mut bytes) = (&self.message.probes, Vec::new(), 0);
        let room = partition.memory() / partition.context.session_config().target_partitions();
        loop {
            let next = input.try_next().await?;
            let is_last = next.is_none();
            let each = 2 * probes.len() * vertex_bytes(self.message.picks.len() / 2);
            bytes += next.as_ref().map_or(0, |batch| batch.num_rows() * (each + 16 * batch.num_columns()));
            edges.extend(next);
            let mut some = Vec::new();
            let vertices = match &*whole {
                Some((vertices, _)) => vertices,
                None if !edges.is_empty() && (is_last || bytes > room) => {
                    output.metrics.add("passes_over_vertices", 1);
                    for table in 0..probes.iter().map(|probe| probe.vertices).unique().count() {
                        some.push(self.load_for(&edges, table, &partition).await?);
                    }
                    bytes = 0;
                    &some
                }
                None if is_last => return Ok(()),
                None => continue,
            };
            for batch in edges.drain(..) {
                let (read, joined) = (batch.num_rows(), self.join(batch, vertices)?);
                output.metrics.add("edges_dropped", read - joined.num_rows());
                // Some of DataFusion's functions panic on a batch of no rows.
                if joined.num_rows() > 0 {
                    output.send(joined).await;
                }
            }
            if is_last {
                return Ok(());
            }
        }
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
        Output::stream(partition.metrics.clone(), |output| async move {
            self.flatten(input, partition, &output).await
        })
    }
}
