//! The join behind a flat edge table: each edge looks up the rows of its ends, and takes their columns.
//!
//! Ids are unique, so the join never multiplies rows and needs no chains. Edges with an unknown end are dropped.

use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::compute::{concat_batches, filter_record_batch, take};
use arrow::datatypes::SchemaRef;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::{StreamExt, TryStreamExt};
use graphcube_proto::{self as proto, operator};
use graphcube_store::{Error, Result};
use itertools::Itertools;

use crate::encode::{ABSENT, IdTable};
use crate::plan::{Batches, Once, Operator, WholeInputs, schema_from_proto};

pub struct Flatten {
    message: proto::Flatten,
    schema: SchemaRef,
    vertices: Once<(Vec<(IdTable, RecordBatch)>, MemoryReservation)>,
}

/// Drops the edges for which any of `found` is [`ABSENT`], from `edges` and from `found`.
pub(super) fn drop_dangling(edges: RecordBatch, found: &mut [Vec<u32>]) -> Result<RecordBatch> {
    if !found.iter().any(|numbers| numbers.contains(&ABSENT)) {
        return Ok(edges);
    }
    let kept =
        (0..edges.num_rows()).map(|row| found.iter().all(|numbers| numbers[row] != ABSENT)).collect_vec();
    for numbers in found {
        *numbers = numbers.iter().zip(&kept).filter(|(_, kept)| **kept).map(|(number, _)| *number).collect();
    }
    Ok(filter_record_batch(&edges, &BooleanArray::from(kept))?)
}

impl Flatten {
    pub fn new(message: proto::Flatten) -> Result<Self> {
        let schema = schema_from_proto(message.picks.iter().map(|pick| pick.output.as_ref()))?;
        Ok(Self { message, schema, vertices: Once::default() })
    }

    async fn load(whole: WholeInputs) -> Result<(Vec<(IdTable, RecordBatch)>, MemoryReservation)> {
        let reservation = MemoryConsumer::new("FlattenExec").register(whole.context.memory_pool());
        let mut tables = Vec::new();
        for (schema, mut stream) in whole.streams()? {
            let mut batches = Vec::new();
            while let Some(batch) = stream.try_next().await? {
                reservation.try_grow(
                    batch.num_rows() * (IdTable::BYTES_PER_ID as usize + 16 * batch.num_columns()),
                )?;
                batches.push(batch);
            }
            let vertices = concat_batches(&schema, &batches)?;
            let ids = IdTable::new(vertices.column(0), None)
                .map_err(|_| Error::internal("a built label repeats an id"))?;
            tables.push((ids, vertices));
        }
        Ok((tables, reservation))
    }

    fn join(&self, edges: RecordBatch, vertices: &[(IdTable, RecordBatch)]) -> Result<RecordBatch> {
        let probes = &self.message.probes;
        let mut found = probes
            .iter()
            .map(|p| vertices[p.vertices as usize].0.find(edges.column(p.column as usize)))
            .collect_vec();
        let edges = drop_dangling(edges, &mut found)?;
        let rows = found.into_iter().map(UInt32Array::from).collect_vec();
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

    fn to_proto(&self) -> operator::Kind {
        operator::Kind::Flatten(self.message.clone())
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

    fn run(self: Arc<Self>, input: Batches, whole: WholeInputs) -> Batches {
        let joined = async move {
            let vertices = self.vertices.get(Self::load(whole)).await?;
            Ok::<_, Error>(input.map(move |edges| self.join(edges?, &vertices.0)))
        };
        futures::stream::once(joined).try_flatten().boxed()
    }
}
