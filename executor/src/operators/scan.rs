//! Reads row groups of pinned Parquet files as the columns of one table.
//!
//! Columns are matched by name and cast to the table's types; one that a file lacks is NULL. Every read checks
//! the pin, so a scan never mixes a file's old and new contents. A file that was just converted comes with its task,
//! and is not read from the store.
//!
//! A join may ask for text ids as their [`Keys`], which spares spelling out the UUIDs that a converted file has as bytes.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, ArrowPrimitiveType, AsArray, RecordBatch, RecordBatchOptions, StringArray, UInt32Array,
    UInt64Array, new_null_array,
};
use arrow::compute::{CastOptions, cast_with_options, take};
use arrow::datatypes::{DataType, Field, Float32Type, Float64Type, Schema, SchemaRef, TimeUnit};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use graphcube_error::{Error, Result};
use graphcube_kernels::encode::Keys;
use graphcube_planner::names;
use graphcube_proto::scan_column::Origin;
use graphcube_proto::{self as proto, ScanTask, operator};
use graphcube_sources::converted::{packed_keys, unpack};
use graphcube_sources::footer::{footer_of, unreadable};
use graphcube_sources::row_group::{BATCH_ROWS, Fetched, RowGroup};
use graphcube_store::storage::{Pin, Storage};
use itertools::Itertools;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use tokio_util::task::AbortOnDropHandle;

use super::feed::tasks_of;
use crate::metrics::Metrics;
use crate::plan::{Batches, Operator, Partition, pin_from_proto, required, schema_from_proto};

/// Column chunks this close are fetched in one request.
const GAP_BYTES: u64 = 64 << 10;
const STRICT: CastOptions =
    CastOptions { safe: false, format_options: arrow::util::display::FormatOptions::new() };

pub struct Scan {
    message: proto::Scan,
    schema: SchemaRef,
    storage: Storage,
}

/// The position in a file's `schema` of the column that a table calls `name`.
pub fn stored_position(schema: &Schema, name: &str) -> Option<usize> {
    names::find(name, &schema.fields().iter().map(|field| field.name()).collect_vec())
}

enum Source {
    /// A position among the columns read.
    Read(usize),
    /// One value for the whole file, as often as a batch may have rows.
    Constant(ArrayRef),
    Row,
}

struct File {
    pin: Pin,
    /// All of it, if it came with its task.
    content: Option<Bytes>,
    footer: ArrowReaderMetadata,
    /// The positions of the columns that are read, in order.
    columns: Vec<usize>,
    sources: Vec<Source>,
    first_row: u64,
}

impl Scan {
    pub fn new(message: proto::Scan, storage: Storage) -> Result<Self> {
        Ok(Self {
            schema: schema_from_proto(message.columns.iter().map(|column| column.output.as_ref()))?,
            message,
            storage,
        })
    }

    async fn open(&self, task: &ScanTask, content: Option<Bytes>) -> Result<File> {
        let pin = pin_from_proto(task.file.clone())?;
        let footer = match &content {
            Some(content) => ArrowReaderMetadata::load(content, ArrowReaderOptions::new())?,
            None => footer_of(&self.storage, &pin).await?,
        };
        let mut fields = footer.schema().fields().iter().map(|field| field.as_ref().clone()).collect_vec();
        let mut sources = Vec::new();
        for (column, wanted) in self.message.columns.iter().zip(self.schema.fields()) {
            let wanted = as_read(wanted.data_type());
            sources.push(match required(column.origin.as_ref(), "the origin of a column")? {
                Origin::Stored(name) => {
                    match (stored_position(footer.schema(), name), task.partition.get(name)) {
                        (Some(position), _) if *wanted != DataType::Null => {
                            // The reader makes views and dictionaries from text for less than a cast would.
                            if is_text(fields[position].data_type()) && is_text(wanted) {
                                fields[position].set_data_type(wanted.clone());
                            }
                            // As nanoseconds, which is the reader's choice, the year 9999 would wrap around.
                            if is_int96(&footer, position)
                                && matches!(wanted, DataType::Timestamp(TimeUnit::Microsecond, _))
                            {
                                fields[position].set_data_type(wanted.clone());
                            }
                            Source::Read(position)
                        }
                        (_, Some(value)) if !value.is_empty() => Source::Constant(cast_with_options(
                            &StringArray::from(vec![value.as_str()]),
                            wanted,
                            &STRICT,
                        )?),
                        _ => Source::Constant(new_null_array(wanted, 1)),
                    }
                }
                Origin::Source(_) => Source::Constant(Arc::new(UInt32Array::from(vec![task.source]))),
                Origin::Row(_) => Source::Row,
            });
        }
        let most = footer.metadata().row_groups().iter().map(|group| group.num_rows() as usize).max();
        let firsts = UInt32Array::from(vec![0; most.unwrap_or(0).min(BATCH_ROWS)]);
        for source in &mut sources {
            if let Source::Constant(value) = source {
                *value = take(value, &firsts, None)?;
            }
        }
        let mut positions = sources
            .iter_mut()
            .filter_map(|s| if let Source::Read(p) = s { Some(p) } else { None })
            .collect_vec();
        let read = positions.iter().map(|position| **position).sorted().dedup().collect_vec();
        positions.iter_mut().for_each(|position| **position = read.partition_point(|other| other < position));
        let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(fields)));
        let footer = ArrowReaderMetadata::try_new(footer.metadata().clone(), options)
            .map_err(|e| unreadable(&pin, e))?;
        Ok(File { columns: read, pin, content, footer, sources, first_row: task.first_row })
    }

    async fn fetch(&self, file: &File, group: usize, metrics: &Metrics) -> Result<Fetched> {
        if let Some(content) = &file.content {
            return Ok(Fetched(vec![(0, content.clone())]));
        }
        let missing = || unreadable(&file.pin, "a row group is out of place");
        let chunks =
            file.footer.metadata().row_groups().get(group).ok_or_else(missing)?.columns().iter().enumerate();
        let range = |(_, chunk): (usize, &parquet::file::metadata::ColumnChunkMetaData)| {
            let start =
                u64::try_from(chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset())).ok()?;
            Some(
                start
                    ..start
                        .checked_add(chunk.compressed_size().try_into().ok()?)
                        .filter(|end| *end <= file.pin.size)?,
            )
        };
        let is_read =
            |leaf: usize| file.columns.contains(&file.footer.parquet_schema().get_column_root_idx(leaf));
        let ranges = chunks.filter(|(leaf, _)| is_read(*leaf)).map(range).collect::<Option<Vec<_>>>();
        let ranges = ranges
            .ok_or_else(missing)?
            .into_iter()
            .filter(|range| !range.is_empty())
            .sorted_by_key(|range| range.start);
        let ranges = ranges.coalesce(|a, b| {
            if b.start <= a.end + GAP_BYTES { Ok(a.start..a.end.max(b.end)) } else { Err((a, b)) }
        });
        let reads = ranges.map(|range| async move {
            Ok::<_, Error>((range.start, self.storage.read_pinned(&file.pin, range).await?))
        });
        let parts = futures::future::try_join_all(reads).await?;
        metrics.add("row_groups_read", 1);
        metrics.add("bytes_read", parts.iter().map(|(_, bytes)| bytes.len()).sum());
        Ok(Fetched(parts))
    }

    fn decode(self: Arc<Self>, file: Arc<File>, group: usize, fetched: Fetched) -> Result<Batches> {
        let before = file.footer.metadata().row_groups()[..group].iter().map(|group| group.num_rows() as u64);
        let mut row = file.first_row + before.sum::<u64>();
        let batches = RowGroup::new(fetched, &file.footer, group, &file.columns);
        let batches = batches.map_err(|error| unreadable(&file.pin, error))?.map(move |read| {
            let (rows, read) = read.map_err(|error| unreadable(&file.pin, error))?;
            row += rows as u64;
            self.conform(&file, &read, row - rows as u64..row)
        });
        Ok(futures::stream::iter(batches).boxed())
    }

    fn conform(&self, file: &File, read: &[ArrayRef], numbers: Range<u64>) -> Result<RecordBatch> {
        let rows = (numbers.end - numbers.start) as usize;
        let stored = |position: &usize| file.footer.schema().field(file.columns[*position]);
        let values = |source: &Source, field: &Field| match source {
            Source::Read(position) => cast_with_options(
                &unpack(stored(position), &read[*position])?,
                as_read(field.data_type()),
                &STRICT,
            )
            .map(with_one_nan)
            .map_err(|error| unreadable(&file.pin, format!("column `{}`: {error}", field.name()))),
            Source::Constant(value) => Ok(value.slice(0, rows)),
            Source::Row => Ok(Arc::new(UInt64Array::from(Vec::from_iter(numbers.clone()))) as ArrayRef),
        };
        let column = |(source, field): (&Source, &Arc<Field>)| {
            if *field.data_type() != Keys::data_type() {
                return values(source, field);
            }
            if let Source::Read(position) = source
                && let Some(keys) = packed_keys(stored(position), &read[*position])?
            {
                return Ok(keys.into_array());
            }
            Keys::of(&values(source, field)?).map(Keys::into_array)
        };
        let columns = file.sources.iter().zip(self.schema.fields()).map(column).try_collect()?;
        Ok(RecordBatch::try_new_with_options(
            self.schema.clone(),
            columns,
            &RecordBatchOptions::new().with_row_count(Some(rows)),
        )?)
    }
}

/// Arrow orders and groups floats by their bits. A NaN with its sign set, which is what 0/0 gives on x86, would
/// sort before every number and be a group of its own.
fn with_one_nan(values: ArrayRef) -> ArrayRef {
    fn replace<T: ArrowPrimitiveType>(
        values: ArrayRef,
        nan: T::Native,
        is_other: impl Fn(T::Native) -> bool,
    ) -> ArrayRef {
        let floats = values.as_primitive::<T>();
        // With no early exit, the compiler checks many values at once.
        match floats.values().iter().fold(false, |any, value| any | is_other(*value)) {
            true => Arc::new(floats.unary::<_, T>(|value| if is_other(value) { nan } else { value })),
            false => values,
        }
    }
    match values.data_type() {
        DataType::Float32 => {
            replace::<Float32Type>(values, f32::NAN, |v| v.is_nan() & (v.to_bits() != f32::NAN.to_bits()))
        }
        DataType::Float64 => {
            replace::<Float64Type>(values, f64::NAN, |v| v.is_nan() & (v.to_bits() != f64::NAN.to_bits()))
        }
        _ => values,
    }
}

/// Keys are made of text.
fn as_read(wanted: &DataType) -> &DataType {
    if *wanted == Keys::data_type() { &DataType::Utf8View } else { wanted }
}

/// Whether a column holds times in Spark's 96 bits.
fn is_int96(footer: &ArrowReaderMetadata, position: usize) -> bool {
    let column = footer.parquet_schema().root_schema().get_fields().get(position);
    column.is_some_and(|column| {
        column.is_primitive() && column.get_physical_type() == parquet::basic::Type::INT96
    })
}

fn is_text(kind: &DataType) -> bool {
    matches!(kind, DataType::Dictionary(_, values) if values.is_string()) || kind.is_string()
}

impl Operator for Scan {
    fn name(&self) -> &'static str {
        "ScanExec"
    }

    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn to_proto(&self) -> Option<operator::Kind> {
        Some(operator::Kind::Scan(self.message.clone()))
    }

    fn describe(&self) -> String {
        let columns = self.schema.fields().iter().map(|field| field.name()).join(", ");
        format!("{}, rows={}, columns=[{columns}]", self.message.table, self.message.rows)
    }

    fn rows(&self) -> Option<u64> {
        Some(self.message.rows)
    }

    fn rows_read(&self) -> u64 {
        self.message.rows
    }

    fn run(self: Arc<Self>, input: Batches, partition: Partition) -> Batches {
        let (opener, fetcher) = (self.clone(), self.clone());
        let (metrics, fetch_time) = (partition.metrics.clone(), partition.metrics.time("fetch_time"));
        let groups = tasks_of(input).and_then(move |(task, content)| {
            let scan = opener.clone();
            async move {
                let file = Arc::new(scan.open(&task, content).await?);
                Ok(futures::stream::iter(task.row_groups)
                    .map(move |group| Ok::<_, Error>((file.clone(), group as usize))))
            }
        });
        // The next row group is fetched while this one is decoded.
        let fetched = groups.try_flatten().map_ok(move |(file, group)| {
            let (scan, metrics, fetch_time) = (fetcher.clone(), metrics.clone(), fetch_time.clone());
            let fetch = AbortOnDropHandle::new(tokio::spawn(async move {
                let _timer = fetch_time.timer();
                (scan.fetch(&file, group, &metrics).await, file)
            }));
            async move { fetch.await.map(|(fetched, file)| Ok((file, group, fetched?)))? }
        });
        let decoded = fetched
            .try_buffered(2)
            .map(move |read| read.and_then(|(file, group, bytes)| self.clone().decode(file, group, bytes)));
        decoded.try_flatten().boxed()
    }
}
