//! The receiving half of a shuffle: a task reads each sender's file in turn, from its own disk or another executor.

use std::fs::File;
use std::sync::Arc;

use ballista_core::client::BallistaClient;
use ballista_core::error::BallistaError;
use ballista_core::extension::{BallistaConfigGrpcEndpoint, SessionConfigExt};
use ballista_core::serde::scheduler::PartitionLocation;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use graphcube_executor::operators::shuffle::parcel_schema;
use graphcube_executor::plan::Plan;

use crate::MESSAGE_BYTES;
use crate::tls::WINDOW_BYTES;

#[derive(Debug)]
struct Receiver {
    schema: SchemaRef,
    files: Vec<PartitionLocation>,
    work_dir: String,
}

/// `partitions` has the files for each receiver.
pub(super) fn plan(partitions: &[Vec<PartitionLocation>], work_dir: &str) -> Result<Plan> {
    let receiver = |files: &Vec<PartitionLocation>| {
        let mut files = files.clone();
        // Each starts at another sender, or all would wait for the same executor.
        let first = files.first().map_or(0, |file| file.partition_id.partition_id % files.len());
        files.rotate_left(first);
        Arc::new(Receiver { schema: parcel_schema(), files, work_dir: work_dir.to_owned() }) as _
    };
    let receivers = partitions.iter().map(receiver).collect();
    Ok(Arc::new(StreamingTableExec::try_new(parcel_schema(), receivers, None, [], false, None)?))
}

async fn open(
    file: &PartitionLocation,
    work_dir: &str,
    tls: Option<Arc<BallistaConfigGrpcEndpoint>>,
) -> Result<BoxStream<'static, Result<RecordBatch>>> {
    let path = file.path(work_dir)?;
    if path.exists() {
        let parcels = StreamReader::try_new_buffered(File::open(path)?, None)?;
        return Ok(futures::stream::iter(parcels).err_into().boxed());
    }
    let holder = &file.executor_meta;
    let fetch = async {
        let (host, port) = (&holder.host, holder.port);
        BallistaClient::try_new(host, port, MESSAGE_BYTES, false, tls, 1, 0, WINDOW_BYTES, WINDOW_BYTES)
            .await?
            .fetch_partition(&holder.id, &file.partition_id, file.file_id, file.layout(), false)
            .await
    };
    Ok(fetch.await.map_err(|error| DataFusionError::External(error.into()))?.boxed())
}

/// Only from this kind of error does Ballista learn that the file must be made again.
fn lost(file: &PartitionLocation, cause: &DataFusionError) -> DataFusionError {
    let (holder, id) = (file.executor_meta.id.clone(), &file.partition_id);
    DataFusionError::External(
        BallistaError::FetchFailed(holder, id.stage_id, id.partition_id, cause.to_string()).into(),
    )
}

impl PartitionStream for Receiver {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let work_dir = self.work_dir.clone();
        let tls = context.session_config().ballista_override_create_grpc_client_endpoint();
        let parcels = futures::stream::iter(self.files.clone()).flat_map(move |file| {
            let (opened, work_dir, tls) = (file.clone(), work_dir.clone(), tls.clone());
            futures::stream::once(async move { open(&opened, &work_dir, tls).await })
                .try_flatten()
                .map_err(move |error| lost(&file, &error))
        });
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), parcels))
    }
}
