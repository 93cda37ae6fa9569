//! Rows in memory that read like an Arrow file, without being copied into one.
//!
//! The file is cut into *parts*: the schema, and then each 16,384 rows. Only a part's place and checksum are kept, and its
//! bytes are made again whenever they are read. The checksum matters because the buffers may belong to a data frame,
//! whose owner can write to them.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use arrow::error::ArrowError;
use arrow::ipc::writer::StreamWriter;
use bytes::Bytes;
use graphcube_query::plain;
use graphcube_store::storage::checksum;
use itertools::Itertools;
use parking_lot::Mutex;

use super::{Error, Result};

const PART_ROWS: usize = 16_384;
pub(super) const CHANGED: &str = "was changed in place after it was given";

/// Some rows, for a spec's `source` to name. It shares their buffers, and so do its clones.
#[derive(Clone)]
pub struct Table {
    schema: SchemaRef,
    parts: Arc<[Part]>,
    /// The number of the part that was read last, with its bytes. The next read mostly starts there.
    last: Arc<Mutex<Option<(usize, Bytes)>>>,
}

struct Part {
    /// The part with the schema has none.
    rows: Option<RecordBatch>,
    place: Range<u64>,
    checksum: String,
}

fn encode(schema: &Schema, rows: Option<&RecordBatch>) -> Result<Bytes, ArrowError> {
    let mut writer = StreamWriter::try_new(Vec::new(), schema)?;
    if let Some(rows) = rows {
        writer.get_mut().clear();
        writer.write(&plain::batch(rows)?)?;
    }
    Ok(std::mem::take(writer.get_mut()).into())
}

impl Table {
    /// Reads each row once, for the checksum by which a build knows whether the table has changed.
    pub fn new(schema: &Schema, batches: &[RecordBatch]) -> Result<Self> {
        let schema = plain::schema(schema);
        if schema.fields().is_empty() {
            return Err(Error::mistake("it has no columns; give it at least an id, or two ends"));
        }
        if batches.iter().any(|batch| plain::schema(batch.schema_ref()) != schema) {
            return Err(Error::mistake("a batch has other columns than the schema; give each the same"));
        }
        let slices = batches.iter().flat_map(|batch| {
            let starts = (0..batch.num_rows()).step_by(PART_ROWS);
            starts.map(|start| Some(batch.slice(start, PART_ROWS.min(batch.num_rows() - start))))
        });
        let (mut parts, mut end) = (Vec::new(), 0);
        for rows in [None].into_iter().chain(slices) {
            let (start, bytes) = (end, encode(&schema, rows.as_ref()).map_err(Error::mistake)?);
            end += bytes.len() as u64;
            parts.push(Part { rows, place: start..end, checksum: checksum(&bytes) });
        }
        Ok(Self { schema, parts: parts.into(), last: Arc::default() })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.parts.iter().all(|part| part.rows.is_none())
    }

    pub(super) fn size(&self) -> u64 {
        self.parts.last().map_or(0, |part| part.place.end)
    }

    pub(super) fn checksum(&self) -> String {
        checksum(self.parts.iter().map(|part| &part.checksum).join("").as_bytes())
    }

    /// A `range` of the file's bytes, in pieces.
    pub(super) fn read(self, range: Range<u64>) -> impl Iterator<Item = Result<Bytes, ArrowError>> {
        let first = self.parts.partition_point(|part| part.place.end <= range.start);
        let beyond = self.parts.partition_point(|part| part.place.start < range.end);
        (first..beyond).map(move |number| {
            let Range { start, end } = self.parts[number].place;
            let wanted = (range.start.max(start) - start) as usize..(range.end.min(end) - start) as usize;
            Ok(self.bytes_of(number)?.slice(wanted))
        })
    }

    fn bytes_of(&self, number: usize) -> Result<Bytes, ArrowError> {
        if let Some((_, bytes)) = self.last.lock().as_ref().filter(|(last, _)| *last == number) {
            return Ok(bytes.clone());
        }
        let bytes = encode(&self.schema, self.parts[number].rows.as_ref())?;
        if checksum(&bytes) != self.parts[number].checksum {
            return Err(ArrowError::MemoryError(CHANGED.to_owned()));
        }
        *self.last.lock() = Some((number, bytes.clone()));
        Ok(bytes)
    }
}
