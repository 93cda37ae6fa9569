//! The sending half of a shuffle: a task appends each of its parcels to the file for its receiver.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::{fmt, io};

use async_trait::async_trait;
use ballista_core::JobId;
use ballista_core::execution_plans::create_shuffle_path;
use ballista_core::serde::protobuf::ShuffleWritePartition;
use ballista_executor::execution_engine::QueryStageExecutor;
use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::execute_stream;
use datafusion::physical_plan::metrics::MetricsSet;
use futures::TryStreamExt;
use graphcube_error::Error;
use graphcube_executor::operators::shuffle::{addresses, parcel_schema};
use graphcube_executor::plan::Plan;

#[derive(Debug)]
pub(super) struct Sender {
    pub input: Plan,
    pub receivers: usize,
    pub work_dir: String,
    pub job: JobId,
    pub stage: usize,
}

/// A file that is open only while it is written, since a task may have more receivers than it may open files.
struct Appended(PathBuf);

impl Write for Appended {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        File::options().append(true).open(&self.0)?.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn create(path: PathBuf) -> Result<StreamWriter<BufWriter<Appended>>, ArrowError> {
    path.parent().map(std::fs::create_dir_all).transpose()?;
    File::create(&path)?;
    StreamWriter::try_new_buffered(Appended(path), &parcel_schema())
}

#[async_trait]
impl QueryStageExecutor for Sender {
    async fn execute_query_stage(
        &self,
        task: usize,
        context: Arc<TaskContext>,
    ) -> Result<Vec<ShuffleWritePartition>> {
        let unwritable = |error: ArrowError| {
            Error::Unavailable(format!("cannot write to {} ({error}); set --work-dir", self.work_dir))
        };
        let receiver_at: HashMap<u64, usize> = addresses(self.receivers)?.into_iter().zip(0..).collect();
        let (mut parcels, mut files) = (execute_stream(self.input.clone(), context)?, BTreeMap::new());
        while let Some(batch) = parcels.try_next().await? {
            for (row, address) in batch.column(0).as_primitive::<UInt64Type>().values().iter().enumerate() {
                let receiver =
                    *receiver_at.get(address).ok_or_else(|| Error::internal("a parcel has no receiver"))?;
                let (file, summary) = match files.entry(receiver) {
                    Entry::Occupied(begun) => begun.into_mut(),
                    Entry::Vacant(place) => {
                        let (partition_id, file_id) = (receiver as u64, Some(task as u64));
                        let path = create_shuffle_path(
                            &self.work_dir,
                            &self.job,
                            self.stage,
                            receiver,
                            file_id,
                            false,
                        )?;
                        let summary = ShuffleWritePartition { partition_id, file_id, ..Default::default() };
                        place.insert((create(path).map_err(unwritable)?, summary))
                    }
                };
                file.write(&batch.slice(row, 1)).map_err(unwritable)?;
                summary.num_batches += 1;
                summary.num_rows += 1;
                summary.num_bytes += batch.column(2).as_binary::<i64>().value(row).len() as u64;
            }
        }
        let finished = files.into_values().map(|(mut file, summary)| file.finish().map(|()| summary));
        Ok(finished.collect::<Result<_, _>>().map_err(unwritable)?)
    }

    /// The scheduler would drop them: see `reports`.
    fn collect_plan_metrics(&self) -> Vec<MetricsSet> {
        Vec::new()
    }
}

impl fmt::Display for Sender {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "parcels of {} for {} tasks", self.input.name(), self.receivers)
    }
}
