//! Reads the files that bring their own types: Parquet, and Arrow IPC as a file or a stream.
//!
//! Nothing is guessed here. A column that the file calls text stays text, even if it holds only `1` and `2`. A build
//! scans Parquet sources in place, so they come this way only for `init`, or as the chunks of GraphAr.

use std::io::{BufReader, Seek, SeekFrom};
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchReader};
use arrow::datatypes::{Fields, Schema};
use arrow::error::ArrowError;
use arrow::ipc::reader::{FileReader, StreamReader};
use bytes::Bytes;
use graphcube_error::{Error, Result};
use parquet::arrow::ARROW_SCHEMA_META_KEY;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use parquet::basic::Type;
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};

use super::input::{Seekable, ours};
use super::{Consumer, Reading};
use crate::footer::unreadable;
use crate::lake::with_microseconds;

const BATCH_ROWS: usize = 16_384;

impl Length for Seekable {
    fn len(&self) -> u64 {
        self.pin.size
    }
}

impl ChunkReader for Seekable {
    type T = Self;

    fn get_read(&self, start: u64) -> Result<Self, ParquetError> {
        let mut reader = self.clone();
        reader.seek(SeekFrom::Start(start))?;
        Ok(reader)
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        let range = start..start.saturating_add(length as u64);
        self.files.range(&self.pin, range).map_err(|error| ParquetError::External(error.into()))
    }
}

fn pass_on(
    batches: impl RecordBatchReader,
    each: Consumer,
    broken: impl Fn(ArrowError) -> Error,
) -> Result<()> {
    let mut empty = Some(RecordBatch::new_empty(batches.schema()));
    for batch in batches {
        let batch = batch.map_err(&broken)?;
        for start in (0..batch.num_rows()).step_by(BATCH_ROWS) {
            empty = None;
            if !each(batch.slice(start, BATCH_ROWS.min(batch.num_rows() - start)), &[])? {
                return Ok(());
            }
        }
    }
    empty.map_or(Ok(()), |empty| each(empty, &[]).map(drop))
}

/// Has Spark's times of 96 bits read as microseconds. As nanoseconds, the year 9999 would wrap around to 1816.
pub(crate) fn with_all_times(footer: ArrowReaderMetadata) -> Result<ArrowReaderMetadata, ParquetError> {
    let leaves = || footer.parquet_schema().columns().iter().map(|column| column.physical_type());
    // A writer that left its Arrow types there had the times in a unit that holds them.
    let mut notes = footer.metadata().file_metadata().key_value_metadata().into_iter().flatten();
    if !leaves().any(|leaf| leaf == Type::INT96) || notes.any(|note| note.key == ARROW_SCHEMA_META_KEY) {
        return Ok(footer);
    }
    let mut leaves = leaves();
    let fields: Fields =
        footer.schema().fields().iter().map(|field| with_microseconds(field, &mut leaves)).collect();
    let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(fields)));
    ArrowReaderMetadata::try_new(footer.metadata().clone(), options)
}

pub(super) fn parquet(reading: Reading, each: Consumer) -> Result<()> {
    let pin = reading.source.pin()?;
    let input = reading.files.seekable(pin.clone());
    let footer = ArrowReaderMetadata::load(&input, ArrowReaderOptions::new()).and_then(with_all_times);
    let batches = footer.and_then(|footer| {
        ParquetRecordBatchReaderBuilder::new_with_metadata(input, footer).with_batch_size(BATCH_ROWS).build()
    });
    pass_on(batches.map_err(|error| unreadable(&pin, error))?, each, |error| unreadable(&pin, error))
}

pub(super) fn arrow(reading: Reading, each: Consumer) -> Result<()> {
    let broken = |error: ArrowError| {
        let cause = if let ArrowError::IoError(_, cause) = &error { ours(cause) } else { None };
        cause.unwrap_or_else(|| {
            Error::Mistake(format!("{} is not readable as Arrow ({error}); replace it", reading.file))
        })
    };
    let pin = reading.source.pin()?;
    if reading.files.start(&pin)?.starts_with(b"ARROW1") {
        pass_on(FileReader::try_new(reading.files.seekable(pin), None).map_err(broken)?, each, broken)
    } else {
        let input = BufReader::new(reading.files.stream(&pin)?);
        pass_on(StreamReader::try_new(input, None).map_err(broken)?, each, broken)
    }
}
