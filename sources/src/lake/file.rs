//! Reads a Parquet file of a lake table from start to end, on a thread that may block.
//!
//! Data files, delete files and Delta's checkpoints all come this way. The wanted columns of a row group are fetched
//! side by side, so a file in object storage costs a few requests and one row group of memory.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, FieldRef, Fields, Schema, TimeUnit};
use graphcube_error::Result;
use graphcube_store::parts::Parts;
use graphcube_store::storage::{IMMUTABLE, Pin, Storage};
use parquet::DecodeResult;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::arrow::push_decoder::ParquetPushDecoderBuilder;
use parquet::arrow::{ProjectionMask, parquet_to_arrow_schema};
use parquet::basic::Type;
use parquet::schema::types::SchemaDescriptor;
use tokio::runtime::Handle;
use url::Url;

use crate::footer::{footer_of, rows_of, unreadable};

const BATCH_ROWS: usize = 16_384;

/// The storage, for a thread outside the runtime.
#[derive(Clone)]
pub(super) struct Blocking {
    pub storage: Storage,
    pub runtime: Handle,
}

pub(super) struct File {
    files: Blocking,
    pub pin: Pin,
    footer: ArrowReaderMetadata,
}

/// A file's columns as Parquet itself has them, with their field ids, whichever Arrow types its writer had in mind.
pub(super) fn stored_fields(pin: &Pin, footer: &ArrowReaderMetadata) -> Result<Fields> {
    let schema =
        parquet_to_arrow_schema(footer.parquet_schema(), None).map_err(|error| unreadable(pin, error))?;
    Ok(schema.fields)
}

/// Spark's times of 96 bits are read as nanoseconds unless told otherwise, and the year 9999 would then wrap around.
pub(crate) fn with_microseconds(field: &FieldRef, leaves: &mut impl Iterator<Item = Type>) -> FieldRef {
    let data_type = match field.data_type() {
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().map(|field| with_microseconds(field, leaves)).collect())
        }
        DataType::List(item) => DataType::List(with_microseconds(item, leaves)),
        DataType::Map(entries, sorted) => DataType::Map(with_microseconds(entries, leaves), *sorted),
        leaf => match leaves.next() {
            Some(Type::INT96) => DataType::Timestamp(TimeUnit::Microsecond, None),
            _ => leaf.clone(),
        },
    };
    Arc::new(field.as_ref().clone().with_data_type(data_type))
}

impl Blocking {
    pub fn new(storage: &Storage) -> Self {
        Self { storage: storage.clone(), runtime: Handle::current() }
    }

    /// A file that a log names, and that therefore never changes.
    pub fn open(&self, url: Url, size: u64) -> Result<File> {
        self.open_pinned(Pin { url, size, mark: Some(IMMUTABLE.to_owned()), parts: Parts::default() })
    }

    pub fn open_pinned(&self, pin: Pin) -> Result<File> {
        let footer = self.runtime.block_on(footer_of(&self.storage, &pin))?;
        let mut leaves = footer.parquet_schema().columns().iter().map(|column| column.physical_type());
        let fields: Fields =
            stored_fields(&pin, &footer)?.iter().map(|field| with_microseconds(field, &mut leaves)).collect();
        let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(fields)));
        let footer = ArrowReaderMetadata::try_new(footer.metadata().clone(), options)
            .map_err(|error| unreadable(&pin, error))?;
        Ok(File { files: self.clone(), pin, footer })
    }
}

impl File {
    pub fn fields(&self) -> &Fields {
        self.footer.schema().fields()
    }

    pub fn rows(&self) -> u64 {
        rows_of(&self.footer)
    }

    /// Its rows in order, with the columns that `choose` picks.
    pub fn batches(
        &self,
        choose: impl FnOnce(&SchemaDescriptor) -> ProjectionMask,
    ) -> Result<Box<dyn Iterator<Item = Result<RecordBatch>> + Send>> {
        let (Blocking { storage, runtime }, pin) = (self.files.clone(), self.pin.clone());
        let mut decoder = ParquetPushDecoderBuilder::new_with_metadata(self.footer.clone())
            .with_projection(choose(self.footer.parquet_schema()))
            .with_batch_size(BATCH_ROWS)
            .build()
            .map_err(|error| unreadable(&pin, error))?;
        let mut next = move || loop {
            match decoder.try_decode().map_err(|error| unreadable(&pin, error))? {
                DecodeResult::Data(batch) => return Ok(Some(batch)),
                DecodeResult::Finished => return Ok(None),
                DecodeResult::NeedsData(ranges) if ranges.iter().any(|range| range.end > pin.size) => {
                    return Err(unreadable(&pin, "a row group is out of place"));
                }
                DecodeResult::NeedsData(ranges) => {
                    let reads = ranges.iter().map(|range| storage.read_pinned(&pin, range.clone()));
                    let parts = runtime.block_on(futures::future::try_join_all(reads))?;
                    decoder.push_ranges(ranges, parts).map_err(|error| unreadable(&pin, error))?;
                }
            }
        };
        Ok(Box::new(std::iter::from_fn(move || next().transpose())))
    }
}
