//! A *portal* is PostgreSQL's word for a statement with its values bound, whose rows a client may fetch in parts.
//! A cursor is a portal that SQL has made.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::array::timezone::Tz;
use arrow::datatypes::{FieldRef, Schema, SchemaRef};
use bytes::BytesMut;
use datafusion::common::ScalarValue;
use datafusion_postgres::pgwire::api::Type;
use datafusion_postgres::pgwire::error::PgWireResult;
use datafusion_postgres::pgwire::messages::PgWireBackendMessage as Out;
use datafusion_postgres::pgwire::messages::data::DataRow;
use futures::{SinkExt, TryStreamExt};
use graphcube_error::Result;
use graphcube_executor::plan::Batches;
use itertools::Itertools;

use super::Socket;
use super::encode::Cells;
use super::statement::Statement;
use super::states::{failed, failure};
use crate::server::pg_catalog::types::wire_type;
use crate::server::pg_catalog::variables::Variables;

#[derive(Default)]
pub(super) struct Portal {
    /// A cursor has none.
    pub statement: Option<Statement>,
    pub values: Vec<ScalarValue>,
    /// With none, the rows go as text, or as the cursor that they are fetched from was declared.
    pub formats: Vec<i16>,
    pub described: Option<SchemaRef>,
    pub rows: Option<Rows>,
    /// How many transactions and savepoints were open when it was made. It ends with the innermost of those.
    pub depth: usize,
    /// It outlasts a commit.
    pub is_held: bool,
}

impl Portal {
    pub fn is_cursor(&self) -> bool {
        self.statement.is_none()
    }

    pub fn is_running(&self) -> bool {
        self.rows.as_ref().is_some_and(|rows| rows.batches.is_some())
    }
}

/// A result that is being read.
pub(super) struct Rows {
    pub schema: SchemaRef,
    /// In which instants are written.
    pub zone: Tz,
    pub read: usize,
    /// Until their end.
    batches: Option<Batches>,
    /// The rest of a batch.
    pending: Option<RecordBatch>,
}

impl Rows {
    pub fn new(schema: SchemaRef, batches: Batches, variables: &Variables) -> Result<Self> {
        Ok(Self { schema, zone: variables.zone()?.parse()?, read: 0, batches: Some(batches), pending: None })
    }

    /// Keeps to the columns that the client was `told` of before their values were known. What was described as text
    /// can be sent as text, whatever it is.
    pub fn keep_to(&mut self, told: &Schema) -> PgWireResult<()> {
        let (told, real) = (told.fields(), self.schema.fields());
        let fits = |(told, real): (&FieldRef, &FieldRef)| {
            [Type::TEXT, wire_type(real.data_type())].contains(&wire_type(told.data_type()))
        };
        if told.len() != real.len() || !told.iter().zip(real).all(fits) {
            return Err(failure("0A000", "cached plan must not change result type"));
        }
        self.schema = Arc::new(Schema::new(told.iter().cloned().collect_vec()));
        Ok(())
    }

    /// Up to `most` further rows.
    pub async fn next(&mut self, most: usize) -> PgWireResult<Option<RecordBatch>> {
        let batch = match (self.pending.take(), &mut self.batches) {
            (None, Some(batches)) => batches.try_next().await.map_err(failed)?,
            (rest, _) => rest,
        };
        let Some(batch) = batch else {
            self.batches = None;
            return Ok(None);
        };
        let taken = batch.num_rows().min(most);
        self.pending = (taken < batch.num_rows()).then(|| batch.slice(taken, batch.num_rows() - taken));
        self.read += taken;
        Ok(Some(batch.slice(0, taken)))
    }

    /// Returns how many were read, which is fewer than `most` at the end. With no `formats`, none is sent.
    pub async fn send(
        &mut self,
        socket: &mut Socket,
        formats: Option<&[i16]>,
        most: usize,
    ) -> PgWireResult<usize> {
        let (before, mut data) = (self.read, BytesMut::new());
        while self.read - before < most
            && let Some(batch) = self.next(most - (self.read - before)).await?
        {
            let Some(formats) = formats else { continue };
            let mut cells = Cells::new(self, &batch, formats)?;
            for row in 0..batch.num_rows() {
                cells.write_row(&mut data, row).map_err(failed)?;
                socket.feed(Out::DataRow(DataRow::new(data.split(), cells.width() as i16))).await?;
            }
        }
        Ok(self.read - before)
    }
}
