//! Carries files from `Convert` to `Scan` without copying them. A row is a scan's task, beside the file's bytes.

use std::sync::Arc;

use arrow::array::{AsArray, BinaryArray, LargeBinaryArray, RecordBatch};
use arrow::buffer::{Buffer, OffsetBuffer};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use graphcube_error::{Error, Result};
use graphcube_proto::ScanTask;
use prost::Message;

use crate::plan::Batches;

pub(super) fn feed_schema() -> SchemaRef {
    let fields = [("message", DataType::Binary), ("content", DataType::LargeBinary)];
    Arc::new(Schema::new(fields.map(|(name, kind)| Field::new(name, kind, false)).to_vec()))
}

pub(super) fn feed(task: &ScanTask, content: &Bytes) -> Result<RecordBatch> {
    let task = BinaryArray::from_iter_values([task.encode_to_vec()]);
    let content =
        LargeBinaryArray::new(OffsetBuffer::from_lengths([content.len()]), content.clone().into(), None);
    Ok(RecordBatch::try_new(feed_schema(), vec![Arc::new(task), Arc::new(content)])?)
}

/// Lets `Bytes` keep an array's memory alive.
struct Shared(Buffer);

impl AsRef<[u8]> for Shared {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// The tasks of a scan, each with its file if it was fed.
pub(super) fn tasks_of(input: Batches) -> BoxStream<'static, Result<(ScanTask, Option<Bytes>)>> {
    let task = |batch: &RecordBatch, row: usize| {
        let task =
            ScanTask::decode(batch.column(0).as_binary::<i32>().value(row)).map_err(Error::internal)?;
        let content = batch.columns().get(1).map(|column| column.as_binary::<i64>()).map(|files| {
            let ends = files.value_offsets();
            Bytes::from_owner(Shared(files.values().clone()))
                .slice(ends[row] as usize..ends[row + 1] as usize)
        });
        Ok((task, content))
    };
    let tasks = move |batch: RecordBatch| {
        futures::stream::iter((0..batch.num_rows()).map(move |row| task(&batch, row)))
    };
    input.map_ok(tasks).try_flatten().boxed()
}
