//! Puts the rows of text files into the store as Parquet.
//!
//! Each task reads its sources or splits in turn, and its output is reports of the files that it wrote. It can also
//! *feed* a [`Scan`](super::Scan) with those files while they are still in memory. Its output is then the files, and it
//! leaves its reports in scratch storage.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use futures::TryStreamExt;
use graphcube_error::{Error, Result};
use graphcube_proto::report::Kind;
use graphcube_proto::{self as proto, ConvertTask, Report, ScanTask, SplitRead, Written, operator};
use graphcube_sources::converted::{Encoder, File};
use graphcube_sources::read::splits::Split;
use graphcube_sources::read::{Settings, read_rows};
use graphcube_store::manifest::Source;
use graphcube_store::spool::Saved;
use graphcube_store::storage::{Storage, parse_url};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::Semaphore;
use tokio::sync::mpsc::{Receiver, Sender};
use tokio::task::JoinSet;

use super::feed::{feed, feed_schema};
use crate::plan::{Batches, Operator, Output, Partition, column_to_proto, message_schema, messages};
use crate::writer::{new_url, written};

/// Files that are held in memory until they are written. Any number may wait for the disk after that.
const PUTS_AT_ONCE: usize = 2;

pub struct Convert {
    message: proto::Convert,
    storage: Storage,
}

/// A file, with the number of its task and the values that its source's folders give.
struct Made {
    task: u32,
    partition: BTreeMap<String, String>,
    file: File,
}

/// One partition at work.
struct Worker<'a> {
    message: &'a proto::Convert,
    storage: &'a Storage,
    output: &'a Output,
    /// The reports so far, if the output has no room for them.
    kept: Mutex<Vec<u8>>,
}

impl Convert {
    pub fn new(message: proto::Convert, storage: Storage) -> Self {
        Self { message, storage }
    }

    /// Where a partition that feeds a scan leaves its reports.
    pub fn reports_url(stem: &str, first_task: u32) -> String {
        format!("{stem}-{first_task}")
    }
}

impl Worker<'_> {
    async fn run(self, tasks: Vec<ConvertTask>) -> Result<()> {
        let (sender, files) = tokio::sync::mpsc::channel(1);
        let convert = async {
            let sender = sender;
            for task in &tasks {
                self.convert(task, &sender).await?;
            }
            Ok(())
        };
        // Reading goes on while the disk is busy.
        futures::try_join!(convert, self.save(files))?;
        let (Some(stem), Some(first)) = (&self.message.reports, tasks.first()) else { return Ok(()) };
        self.storage.put(&parse_url(&Convert::reports_url(stem, first.source))?, self.kept.into_inner()).await
    }

    async fn report(&self, kind: Kind) -> Result<()> {
        if self.message.reports.is_none() {
            return self.output.report(kind).await;
        }
        self.kept.lock().extend(Report { kind: Some(kind) }.encode_length_delimited_to_vec());
        Ok(())
    }

    /// Reads and encodes one source or split, and sends its files on to be saved.
    async fn convert(&self, task: &ConvertTask, files: &Sender<Made>) -> Result<()> {
        let settings: Settings = serde_json::from_str(&self.message.settings)?;
        let source: Source = serde_json::from_str(&task.file)?;
        let (number, partition) = (task.source, source.partition.clone());
        let made = move |file| Made { task: number, partition: partition.clone(), file };
        let (encoder, sender, made_on_thread) =
            (Encoder::new(self.message.memory), files.clone(), made.clone());
        let encode = move |encoder: &mut Encoder, batch: RecordBatch, _: &[u64]| {
            if batch.num_columns() > 0 {
                for file in encoder.write(batch)? {
                    sender.blocking_send(made_on_thread(file)).map_err(Error::internal)?;
                }
            }
            if sender.is_closed() { Err(Error::internal("the task was cancelled")) } else { Ok(true) }
        };
        let encoder = match task.split.as_deref().map(serde_json::from_str::<Split>).transpose()? {
            Some(split) => {
                let (encoder, outcome) = split.read(self.storage, &source, settings, encoder, encode).await?;
                let outcome = serde_json::to_string(&outcome)?;
                self.report(Kind::SplitRead(SplitRead { task: number, outcome })).await?;
                encoder
            }
            None => {
                let (encoder, findings) = read_rows(self.storage, &source, settings, encoder, encode).await?;
                for warning in findings.warnings {
                    self.report(Kind::Warning(warning)).await?;
                }
                encoder
            }
        };
        for file in tokio::task::spawn_blocking(|| encoder.finish()).await?? {
            files.send(made(file)).await.map_err(Error::internal)?;
        }
        self.report(Kind::Progress(task.bytes)).await
    }

    async fn save(&self, mut files: Receiver<Made>) -> Result<()> {
        let (mut saving, puts) = (JoinSet::new(), Arc::new(Semaphore::new(PUTS_AT_ONCE)));
        while let Some(Made { task, partition, file }) = files.recv().await {
            let turn = puts.clone().acquire_owned().await.map_err(Error::internal)?;
            let (storage, url) = (self.storage.clone(), new_url(&self.message.folder, "rows")?);
            let fed = self.message.reports.is_some().then(|| {
                let pin = proto::Pin { url: url.to_string(), ..proto::Pin::default() };
                let row_groups = (0..file.row_groups as u32).collect();
                feed(
                    &ScanTask { file: Some(pin), row_groups, partition, ..ScanTask::default() },
                    &file.content,
                )
            });
            saving.spawn(async move {
                let columns = file.schema.fields().iter().map(|field| column_to_proto(field)).collect();
                let written = written(Saved::of(url.clone(), &file.content), file.rows);
                storage.put(&url, file.content).await?;
                drop(turn);
                storage.sync(&url).await?;
                Ok::<_, Error>(Written { source: task, first_row: file.first_row, columns, ..written })
            });
            if let Some(fed) = fed {
                self.output.send(fed?).await;
            }
            while let Some(saved) = saving.try_join_next() {
                self.report(Kind::Written(saved??)).await?;
            }
        }
        while let Some(saved) = saving.join_next().await {
            self.report(Kind::Written(saved??)).await?;
        }
        Ok(())
    }
}

impl Operator for Convert {
    fn name(&self) -> &'static str {
        "ConvertExec"
    }

    fn schema(&self) -> SchemaRef {
        if self.message.reports.is_some() { feed_schema() } else { message_schema() }
    }

    fn to_proto(&self) -> Option<operator::Kind> {
        Some(operator::Kind::Convert(self.message.clone()))
    }

    fn run(self: Arc<Self>, input: Batches, partition: Partition) -> Batches {
        Output::stream(partition.metrics, |output| async move {
            let Self { message, storage } = &*self;
            let worker = Worker { message, storage, output: &output, kept: Mutex::default() };
            worker.run(messages(input).try_collect().await?).await
        })
    }
}
