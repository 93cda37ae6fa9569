//! Puts the rows of a plan into the store as Parquet, such as those of a table's `query`.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use futures::TryStreamExt;
use graphcube_error::Error;
use graphcube_proto::report::Kind;
use graphcube_proto::{self as proto, operator};
use graphcube_store::storage::Storage;

use crate::plan::{Batches, Operator, Output, Partition, message_schema};
use crate::writer::RowWriter;

pub struct Sink {
    message: proto::Sink,
    storage: Storage,
}

impl Sink {
    pub fn new(message: proto::Sink, storage: Storage) -> Self {
        Self { message, storage }
    }
}

impl Operator for Sink {
    fn name(&self) -> &'static str {
        "SinkExec"
    }

    fn schema(&self) -> SchemaRef {
        message_schema()
    }

    fn to_proto(&self) -> Option<operator::Kind> {
        Some(operator::Kind::Sink(self.message.clone()))
    }

    fn run(self: Arc<Self>, mut input: Batches, partition: Partition) -> Batches {
        Output::stream(partition.metrics, |output| async move {
            let mut writer = RowWriter::new(&self.storage, &self.message.folder, self.message.memory);
            while let Some(batch) = input.try_next().await? {
                if batch.num_columns() != self.message.names.len() {
                    return Err(Error::internal("rows to be stored do not have a name for each column"));
                }
                let columns = self
                    .message
                    .names
                    .iter()
                    .zip(batch.columns())
                    .map(|(name, column)| (name, column.clone(), true));
                writer.write(&RecordBatch::try_from_iter_with_nullable(columns)?).await?;
            }
            for written in writer.finish().await? {
                output.report(Kind::Written(written)).await?;
            }
            Ok(())
        })
    }
}
