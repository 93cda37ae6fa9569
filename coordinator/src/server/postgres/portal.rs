//! A *portal* is PostgreSQL's word for a statement with its values bound, whose rows a client may fetch in parts.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::ScalarValue;
use datafusion_postgres::pgwire::error::PgWireResult;
use datafusion_postgres::pgwire::messages::PgWireBackendMessage as Out;
use datafusion_postgres::pgwire::messages::data::{NoData, RowDescription};
use futures::{SinkExt, TryStreamExt};
use graphcube_executor::plan::Batches;

use super::statement::Statement;
use super::values::Columns;
use super::{Socket, failed};

#[derive(Default)]
pub(super) struct Portal {
    pub statement: Option<Statement>,
    pub values: Vec<ScalarValue>,
    pub formats: Vec<i16>,
    pub described: Option<SchemaRef>,
    pub rows: Option<Rows>,
}

/// A result that is being read.
pub(super) struct Rows {
    pub schema: SchemaRef,
    pub batches: Batches,
    /// The rest of a batch.
    pub pending: Option<RecordBatch>,
}

pub(super) fn description(schema: Option<&SchemaRef>, formats: &[i16]) -> PgWireResult<Out> {
    let Some(schema) = schema else { return Ok(Out::NoData(NoData::new())) };
    Ok(Out::RowDescription(RowDescription::new(
        Columns::new(schema, formats)?.fields.iter().map(Into::into).collect(),
    )))
}

impl Rows {
    /// Returns how many were sent, which is fewer than `most` at the end.
    pub async fn send(&mut self, socket: &mut Socket, formats: &[i16], most: usize) -> PgWireResult<usize> {
        let (columns, mut sent) = (Columns::new(&self.schema, formats)?, 0);
        while sent < most {
            let batch = match self.pending.take() {
                Some(rest) => rest,
                None => match self.batches.try_next().await.map_err(failed)? {
                    Some(batch) => batch,
                    None => break,
                },
            };
            let taken = batch.num_rows().min(most - sent);
            self.pending = (taken < batch.num_rows()).then(|| batch.slice(taken, batch.num_rows() - taken));
            for row in columns.encode(&batch.slice(0, taken))? {
                socket.feed(Out::DataRow(row)).await?;
            }
            sent += taken;
        }
        Ok(sent)
    }
}
