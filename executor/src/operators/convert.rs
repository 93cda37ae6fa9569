//! Puts rows into the store as Parquet: [`Convert`] those of other files, [`Sink`] those of a plan.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use futures::{FutureExt, StreamExt, TryStreamExt};
use graphcube_error::{Error, Result};
use graphcube_proto::report::Kind;
use graphcube_proto::{self as proto, ConvertTask, SplitRead, Written, operator};
use graphcube_sources::converted::{Encoder, File};
use graphcube_sources::read::splits::Split;
use graphcube_sources::read::{Settings, read_rows};
use graphcube_store::manifest::Source;
use graphcube_store::storage::Storage;
use tokio::sync::mpsc::Sender;

use crate::plan::{Batches, Operator, Output, Partition, column_to_proto, message_schema, messages};
use crate::writer::{RowWriter, save};

const SAVES_AT_ONCE: usize = 2;

pub struct Convert {
    message: proto::Convert,
    storage: Storage,
}

impl Convert {
    pub fn new(message: proto::Convert, storage: Storage) -> Self {
        Self { message, storage }
    }

    /// Reads and encodes one source or split, and sends its files on to be saved.
    async fn convert(&self, task: ConvertTask, files: &Sender<(u32, File)>, output: &Output) -> Result<()> {
        let settings: Settings = serde_json::from_str(&self.message.settings)?;
        let source: Source = serde_json::from_str(&task.file)?;
        let (encoder, sender, number) = (Encoder::new(self.message.memory), files.clone(), task.source);
        let encode = move |encoder: &mut Encoder, batch: RecordBatch, _: &[u64]| {
            if batch.num_columns() > 0 {
                for file in encoder.write(batch)? {
                    sender.blocking_send((number, file)).map_err(Error::internal)?;
                }
            }
            if sender.is_closed() { Err(Error::internal("the task was cancelled")) } else { Ok(true) }
        };
        let encoder = match task.split.as_deref().map(serde_json::from_str::<Split>).transpose()? {
            Some(split) => {
                let (encoder, outcome) =
                    split.read(&self.storage, &source, settings, encoder, encode).await?;
                let outcome = serde_json::to_string(&outcome)?;
                output.report(Kind::SplitRead(SplitRead { task: number, outcome })).await?;
                encoder
            }
            None => {
                let (encoder, findings) =
                    read_rows(&self.storage, &source, settings, encoder, encode).await?;
                for warning in findings.warnings {
                    output.report(Kind::Warning(warning)).await?;
                }
                encoder
            }
        };
        for file in tokio::task::spawn_blocking(|| encoder.finish()).await?? {
            files.send((number, file)).await.map_err(Error::internal)?;
        }
        output.report(Kind::Progress(task.bytes)).await
    }

    async fn save(&self, source: u32, file: File, output: &Output) -> Result<()> {
        let columns = file.schema.fields().iter().map(|field| column_to_proto(field)).collect();
        let saved = save(&self.storage, &self.message.folder, "rows", file.content, file.rows).await?;
        output.report(Kind::Written(Written { source, first_row: file.first_row, columns, ..saved })).await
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
            let (this, output, (sender, mut files)) = (&self, &output, tokio::sync::mpsc::channel(1));
            let convert = async move {
                let mut tasks = messages(input);
                while let Some(task) = tasks.try_next().await? {
                    this.convert(task, &sender, output).await?;
                }
                Ok(())
            };
            // Reading goes on while the disk is busy.
            let save = futures::stream::poll_fn(move |context| files.poll_recv(context))
                .map(Ok)
                .try_for_each_concurrent(SAVES_AT_ONCE, |(source, file)| this.save(source, file, output));
            futures::try_join!(convert, save.boxed()).map(drop)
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
