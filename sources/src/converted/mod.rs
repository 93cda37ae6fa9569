//! Turns the batches that were read from a source into the Parquet files that stand for it in the store.
//!
//! These files are written once and read at least once in every build, so both must be cheap, and a disk is slower
//! than the parser. A general compressor would be slow too, and gains nothing on ids. Instead each column gets an
//! encoding that fits what it holds:
//!
//! | Values | Stored as |
//! |---|---|
//! | `web`, `shop`, `web` | A dictionary, and a few bits a row |
//! | `2024`, `2021` | Differences, in as few bits as they need |
//! | `12.5`, `0.99` | The integers 1250 and 99 |
//! | A UUID | Its 16 bytes |
//!
//! The last two change the column's type in the file. Its field then names a `packing`, and [`unpack`] gives back
//! exactly the values that were read.

mod chunks;
mod dictionary;
mod hex;
mod packing;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{Field, Schema, SchemaRef};
use bytes::Bytes;
use chunks::Chunk;
use graphcube_error::{Error, Result};
use itertools::Itertools;
use packing::Packing;
pub use packing::{packed_keys, unpack};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::{ArrowRowGroupWriterFactory, compute_leaves};
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;

/// Row groups are the unit in which later scans are shared out.
const GROUP_ROWS: usize = 1 << 17;
const FILE_BYTES: usize = 32 << 20;

pub struct File {
    pub content: Bytes,
    /// Of the rows as they were read.
    pub schema: SchemaRef,
    /// The position of its first row among those given to the encoder.
    pub first_row: u64,
    pub rows: u64,
    pub row_groups: usize,
}

/// Gathers batches into row groups, and those into files.
pub struct Encoder {
    file_bytes: usize,
    waiting: Vec<RecordBatch>,
    waiting_bytes: usize,
    open: Option<OpenFile>,
    finished: Vec<File>,
    finished_rows: u64,
}

struct OpenFile {
    schema: SchemaRef,
    packings: Vec<Option<Packing>>,
    writer: SerializedFileWriter<Vec<u8>>,
    generic: ArrowRowGroupWriterFactory,
    rows: u64,
}

impl Encoder {
    /// It holds about a quarter of `memory`, which leaves room for the files that are being saved.
    pub fn new(memory: u64) -> Self {
        Self {
            file_bytes: FILE_BYTES.min(memory as usize / 8),
            waiting: Vec::new(),
            waiting_bytes: 0,
            open: None,
            finished: Vec::new(),
            finished_rows: 0,
        }
    }

    /// Gives the files that are complete by now. A batch of other types than the last starts a new one.
    pub fn write(&mut self, batch: RecordBatch) -> Result<Vec<File>> {
        let last =
            self.waiting.last().map(RecordBatch::schema_ref).or(self.open.as_ref().map(|open| &open.schema));
        if last.is_some_and(|last| last != batch.schema_ref()) {
            self.end_group()?;
            self.end_file()?;
        }
        for column in batch.columns() {
            self.waiting_bytes += column.to_data().get_slice_memory_size()?;
        }
        self.waiting.push(batch);
        if self.waiting_rows() >= GROUP_ROWS || self.waiting_bytes >= self.file_bytes {
            self.end_group()?;
        }
        Ok(std::mem::take(&mut self.finished))
    }

    pub fn finish(mut self) -> Result<Vec<File>> {
        self.end_group()?;
        self.end_file()?;
        Ok(self.finished)
    }

    fn waiting_rows(&self) -> usize {
        self.waiting.iter().map(RecordBatch::num_rows).sum()
    }

    fn end_group(&mut self) -> Result<()> {
        let (rows, batches) = (self.waiting_rows(), std::mem::take(&mut self.waiting));
        self.waiting_bytes = 0;
        let Some(schema) = batches.first().map(RecordBatch::schema) else { return Ok(()) };
        let column = |position| batches.iter().map(|batch| batch.column(position).clone()).collect_vec();
        let columns = (0..schema.fields().len()).map(column).collect_vec();

        let fitting = self.open.as_ref().map(|open| open.encode(&columns)).transpose()?.flatten();
        let (mut open, chunks) = match fitting.and_then(|chunks| Some((self.open.take()?, chunks))) {
            Some(going_on) => going_on,
            None => {
                self.end_file()?;
                let (packings, chunks) =
                    columns.iter().map(|arrays| packing::choose(arrays)).collect::<Result<_>>()?;
                // A file with a whole row group is likely to fill, and growing by steps would copy it again and again.
                let room = if rows >= GROUP_ROWS { self.file_bytes + self.file_bytes / 2 } else { 0 };
                (OpenFile::new(schema, packings, room)?, chunks)
            }
        };
        if rows > 0 {
            open.append(&columns, chunks)?;
            open.rows += rows as u64;
        }
        let is_full = open.writer.bytes_written() >= self.file_bytes;
        self.open = Some(open);
        if is_full { self.end_file() } else { Ok(()) }
    }

    fn end_file(&mut self) -> Result<()> {
        let Some(OpenFile { schema, writer, rows, .. }) = self.open.take() else { return Ok(()) };
        let (row_groups, content) = (writer.flushed_row_groups().len(), writer.into_inner()?.into());
        self.finished.push(File { content, schema, first_row: self.finished_rows, rows, row_groups });
        self.finished_rows += rows;
        Ok(())
    }
}

impl OpenFile {
    fn new(schema: SchemaRef, packings: Vec<Option<Packing>>, room: usize) -> Result<Self> {
        let field = |(field, packing): (&Arc<Field>, &Option<Packing>)| match packing {
            Some(packing) => packing.field(field.name()),
            None => Ok(Field::new(field.name(), field.data_type().clone(), true)),
        };
        let stored =
            Schema::new(schema.fields().iter().zip(&packings).map(field).collect::<Result<Vec<_>>>()?);
        let properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_dictionary_page_size_limit(dictionary::DICTIONARY_BYTES)
            .set_offset_index_disabled(true)
            .set_statistics_enabled(parquet::file::properties::EnabledStatistics::Chunk);
        let writer = ArrowWriter::try_new(Vec::with_capacity(room), stored.into(), Some(properties.build()))?;
        let (writer, generic) = writer.into_serialized_writer()?;
        Ok(Self { schema, packings, writer, generic, rows: 0 })
    }

    /// `None` if a column no longer fits its packing.
    fn encode(&self, columns: &[Vec<ArrayRef>]) -> Result<Option<Vec<Option<Chunk>>>> {
        let mut encoded = Vec::new();
        for (arrays, packing) in columns.iter().zip(&self.packings) {
            match packing.map(|packing| packing.pack(arrays)) {
                Some(None) => return Ok(None),
                Some(packed) => encoded.push(packed),
                None => encoded.push(Chunk::of(arrays)?),
            }
        }
        Ok(Some(encoded))
    }

    /// Adds a row group. The columns that have no chunk yet go through Parquet's general writer.
    fn append(&mut self, columns: &[Vec<ArrayRef>], chunks: Vec<Option<Chunk>>) -> Result<()> {
        // A nested column is several leaves in the file.
        let leaves = self.writer.schema_descr().clone();
        let writers = self.generic.create_column_writers(self.writer.flushed_row_groups().len())?;
        let by_column =
            writers.into_iter().enumerate().chunk_by(|(leaf, _)| leaves.get_column_root_idx(*leaf));
        let (mut group, mut chunks) = (self.writer.next_row_group()?, chunks);
        for (position, writers) in &by_column {
            let mut writers = writers.collect_vec();
            if let Some(chunk) = chunks[position].take() {
                let (leaf, _) = writers.first().ok_or_else(|| Error::internal("a column has no leaf"))?;
                let (bytes, close) = chunk.assemble(leaves.column(*leaf))?;
                group.append_column(&bytes, close)?;
                continue;
            }
            let field = self.schema.field(position).clone().with_nullable(true);
            for array in &columns[position] {
                for (leaf, (_, writer)) in compute_leaves(&field, array)?.iter().zip(&mut writers) {
                    writer.write(leaf)?;
                }
            }
            for (_, writer) in writers {
                writer.close()?.append_to_row_group(&mut group)?;
            }
        }
        group.close()?;
        Ok(())
    }
}
