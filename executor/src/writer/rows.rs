//! Writes the rows of a converted or reshaped table.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use graphcube_error::Result;
use graphcube_proto::Written;
use graphcube_store::spool::Spool;
use graphcube_store::storage::Storage;
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

use super::{FILE_BYTES, new_url, written};
use crate::plan::column_to_proto;

/// Row groups are the unit in which later scans are shared out.
const GROUP_ROWS: usize = 1 << 17;
/// A column whose dictionary outgrows this is one of ids, and is cheaper without.
const DICTIONARY_BYTES: usize = 128 << 10;

pub struct RowWriter {
    storage: Storage,
    folder: String,
    file_bytes: usize,
    file: Option<(SchemaRef, ArrowWriter<Spool>, u64)>,
    written: Vec<Written>,
}

impl RowWriter {
    pub fn new(storage: &Storage, folder: &str, memory: u64) -> Self {
        let file_bytes = FILE_BYTES.min(memory as usize / 4);
        Self {
            storage: storage.clone(),
            folder: folder.to_owned(),
            file_bytes,
            file: None,
            written: Vec::new(),
        }
    }

    /// A batch of other types than the last starts a new file.
    pub async fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        if let Some((schema, writer, _)) = &self.file
            && (schema != batch.schema_ref()
                || writer.bytes_written() + writer.memory_size() > self.file_bytes)
        {
            self.end_file().await?;
        }
        let (_, writer, rows) = match &mut self.file {
            Some(file) => file,
            None => {
                let properties = WriterProperties::builder()
                    .set_compression(Compression::SNAPPY)
                    .set_dictionary_page_size_limit(DICTIONARY_BYTES)
                    .set_max_row_group_row_count(Some(GROUP_ROWS));
                let spool = Spool::new(new_url(&self.folder, "rows")?);
                self.file.insert((
                    batch.schema(),
                    ArrowWriter::try_new(spool, batch.schema(), Some(properties.build()))?,
                    0,
                ))
            }
        };
        *rows += batch.num_rows() as u64;
        Ok(writer.write(batch)?)
    }

    async fn end_file(&mut self) -> Result<()> {
        let Some((schema, writer, rows)) = self.file.take() else { return Ok(()) };
        let first_row = self.written.last().map_or(0, |last| last.first_row + last.rows);
        let columns = schema.fields().iter().map(|field| column_to_proto(field)).collect();
        let saved = written(writer.into_inner()?.save(&self.storage).await?, rows);
        self.written.push(Written { first_row, columns, ..saved });
        Ok(())
    }

    pub async fn finish(mut self) -> Result<Vec<Written>> {
        self.end_file().await?;
        Ok(self.written)
    }
}
