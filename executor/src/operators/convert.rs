//! Puts rows into the store as Parquet: [`Convert`] those of other files, [`Sink`] those of a plan.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use futures::TryStreamExt;
use graphcube_error::{Error, Result};
use graphcube_proto::report::Kind;
use graphcube_proto::{self as proto, ConvertTask, Written, operator};
use graphcube_sources::read::{Settings, read_rows};
use graphcube_store::manifest::Source;
use graphcube_store::storage::Storage;

use crate::plan::{Batches, Operator, Output, Partition, message_schema, messages};
use crate::writer::RowWriter;

pub struct Convert {
    message: proto::Convert,
    storage: Storage,
}

impl Convert {
    pub fn new(message: proto::Convert, storage: Storage) -> Self {
        Self { message, storage }
    }

    async fn convert(&self, task: ConvertTask, output: &Output) -> Result<()> {
        let settings: Settings = serde_json::from_str(&self.message.settings)?;
        let source: Source = serde_json::from_str(&task.file)?;
        let (sender, mut batches) = tokio::sync::mpsc::channel(8);
        let parse = read_rows(&self.storage, &source, settings, (), move |(), batch, _| {
            Ok(batch.num_columns() == 0 || sender.blocking_send(batch).is_ok())
        });
        let mut writer = RowWriter::new(&self.storage, &self.message.folder, self.message.memory);
        let write = async {
            while let Some(batch) = batches.recv().await {
                writer.write(&batch).await?;
            }
            Ok(())
        };
        for warning in futures::try_join!(parse, write)?.0.1.warnings {
            output.report(Kind::Warning(warning)).await?;
        }
        for written in writer.finish().await? {
            output.report(Kind::Written(Written { source: task.source, ..written })).await?;
        }
        output.report(Kind::Progress(source.bytes())).await
    }
}

impl Operator for Convert {
    fn name(&self) -> &'static str {
        "ConvertExec"
    }

    fn schema(&self) -> SchemaRef {
        message_schema()
    }

    fn to_proto(&self) -> Option<operator::Kind> {
        Some(operator::Kind::Convert(self.message.clone()))
    }

    fn run(self: Arc<Self>, input: Batches, partition: Partition) -> Batches {
        Output::stream(partition.metrics, |output| async move {
            let mut tasks = messages(input);
            while let Some(task) = tasks.try_next().await? {
                self.convert(task, &output).await?;
            }
            Ok(())
        })
    }
}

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
