//! Takes the [`Roster`] of a label, by which the next build tells which vertices have changed.
//!
//! Its input has the id, any other columns, and the ordinal. Each task leaves the roster of its rows in scratch
//! storage, and the driver adds those up.

use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::{SchemaRef, UInt64Type};
use futures::TryStreamExt;
use graphcube_error::{Error, Result};
use graphcube_kernels::roster::Roster;
use graphcube_proto::report::Kind;
use graphcube_proto::{self as proto, operator};
use graphcube_store::storage::{Storage, child, parse_url};

use crate::plan::{Batches, Operator, Output, Partition, message_schema, unique};

pub struct Enrol {
    message: proto::Enrol,
    storage: Storage,
}

impl Enrol {
    pub fn new(message: proto::Enrol, storage: Storage) -> Self {
        Self { message, storage }
    }

    async fn enrol(&self, mut input: Batches, output: &Output) -> Result<()> {
        let mut roster = Roster::new(self.message.shift);
        while let Some(batch) = input.try_next().await? {
            let [ids, values @ .., ordinals] = batch.columns() else {
                return Err(Error::internal("vertices with no ordinals"));
            };
            roster.add(ids, values, ordinals.as_primitive::<UInt64Type>().values(), self.message.known)?;
        }
        let url = child(&parse_url(&self.message.folder)?, &format!("roster-{}", unique()));
        let content = roster.to_bytes();
        let encoded = proto::Encoded { block: None, url: url.to_string(), bytes: content.len() as u64 };
        self.storage.put(&url, content).await?;
        output.report(Kind::Encoded(encoded)).await
    }
}

impl Operator for Enrol {
    fn name(&self) -> &'static str {
        "EnrolExec"
    }

    fn schema(&self) -> SchemaRef {
        message_schema()
    }

    fn to_proto(&self) -> Option<operator::Kind> {
        Some(operator::Kind::Enrol(self.message.clone()))
    }

    fn run(self: Arc<Self>, input: Batches, partition: Partition) -> Batches {
        Output::stream(partition.metrics, |output| async move { self.enrol(input, &output).await })
    }
}
