//! Rows as Parquet, Arrow, CSV or JSON, a batch at a time.

use std::io::Write;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::compute::cast;
use arrow::datatypes::{Field, Schema, SchemaRef};
use arrow::ipc::writer::FileWriter;
use graphcube_error::{Error, Result};
use graphcube_planner::names;
use graphcube_query::json::{Keys, write_rows};
use graphcube_query::plain::plain_type;
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

use crate::args::Format;
use crate::sheet::{Cell, Sheet};

#[derive(Clone, Copy, PartialEq)]
pub enum RowFormat {
    Parquet,
    Arrow,
    Csv,
    Json,
    JsonLines,
}

enum Encoder<W: Write + Send> {
    Parquet(Box<ArrowWriter<W>>),
    Arrow(Box<FileWriter<W>>),
    Csv(W),
    /// With the rows so far.
    Json(W, u64),
    JsonLines(W),
}

pub struct RowWriter<W: Write + Send> {
    encoder: Encoder<W>,
    schema: SchemaRef,
    names: Vec<String>,
}

impl RowFormat {
    pub fn bytes(self, rows: &RecordBatch) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let mut writer = RowWriter::new(self, rows.schema_ref(), &mut bytes)?;
        writer.write(rows)?;
        writer.finish().map(|()| bytes)
    }
}

impl<W: Write + Send> RowWriter<W> {
    pub fn new(format: RowFormat, schema: &Schema, mut out: W) -> Result<Self> {
        let mut names = Vec::new();
        schema.fields().iter().for_each(|field| names.push(names::unused(field.name(), &names)));
        let fields = names
            .iter()
            .zip(schema.fields())
            .map(|(name, field)| Field::new(name, plain_type(field.data_type()), true));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let encoder = match format {
            RowFormat::Parquet => {
                let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
                let unfit = |error| {
                    Error::Mistake(format!(
                        "the result cannot be Parquet ({error}); CAST that column to text"
                    ))
                };
                Encoder::Parquet(
                    ArrowWriter::try_new(out, schema.clone(), Some(properties)).map_err(unfit)?.into(),
                )
            }
            RowFormat::Arrow => Encoder::Arrow(FileWriter::try_new(out, &schema)?.into()),
            RowFormat::Csv => out.write_all(&Sheet::new(&names).csv(true)?).map(|()| Encoder::Csv(out))?,
            RowFormat::Json => out.write_all(b"[").map(|()| Encoder::Json(out, 0))?,
            RowFormat::JsonLines => Encoder::JsonLines(out),
        };
        Ok(Self { encoder, schema, names })
    }

    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let columns = batch
            .columns()
            .iter()
            .zip(self.schema.fields())
            .map(|(values, field)| cast(values, field.data_type()));
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let batch = RecordBatch::try_new_with_options(
            self.schema.clone(),
            columns.collect::<Result<_, _>>()?,
            &options,
        )?;
        let mut bytes = Vec::new();
        let out = match &mut self.encoder {
            Encoder::Parquet(writer) => return Ok(writer.write(&batch)?),
            Encoder::Arrow(writer) => return Ok(writer.write(&batch)?),
            Encoder::Csv(out) => {
                let rows = Cell::rows(batch.columns(), batch.num_rows(), Format::Csv)?;
                bytes = Sheet::new(&self.names).with_rows(rows).csv(false)?;
                out
            }
            Encoder::Json(out, written) => {
                write_rows(&batch, &self.names, written, &mut bytes).map(|()| out)?
            }
            Encoder::JsonLines(out) => {
                let keys = Keys::new(&self.names, batch.columns());
                let mut objects = keys.objects(batch.columns())?;
                for row in 0..batch.num_rows() {
                    objects.write(row, &mut bytes);
                    bytes.push(b'\n');
                }
                out
            }
        };
        Ok(out.write_all(&bytes)?)
    }

    pub fn finish(self) -> Result<()> {
        match self.encoder {
            Encoder::Parquet(writer) => drop(writer.close()?),
            Encoder::Arrow(mut writer) => writer.finish()?,
            Encoder::Json(mut out, _) => out.write_all(b"]\n")?,
            Encoder::Csv(_) | Encoder::JsonLines(_) => {}
        }
        Ok(())
    }
}
