//! Writes cells, and plain rows, as Parquet that any tool reads.

mod chunks;
mod rows;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::{DataType, Field, Float64Type, Int64Type, Schema, SchemaRef};
use chunks::{Chunk, Plain, float_chunk, integer_chunk, whole_integer_chunk};
use graphcube_error::Result;
use graphcube_kernels::cells::stored::{NARROW_DIGITS, Recipe, narrow_decimals};
use graphcube_kernels::cells::{Cells, Layout, Ranker, bits_for};
use graphcube_proto::Written;
use graphcube_store::spool::{Saved, Spool};
use graphcube_store::storage::{child, parse_url};
use itertools::Itertools;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::{ArrowRowGroupWriterFactory, ArrowWriterOptions, compute_leaves};
use parquet::basic::Compression;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::SerializedFileWriter;
pub use rows::RowWriter;
use url::Url;

/// Fewer cells wait for more before they become a row group.
const FEWEST_GROUP_CELLS: usize = 1 << 16;
const MOST_GROUP_CELLS: usize = 1 << 20;
pub const FILE_BYTES: usize = 128 << 20;

/// A name that no other task, and no other attempt of this one, uses.
pub fn new_url(folder: &str, stem: &str) -> Result<Url> {
    Ok(child(&parse_url(folder)?, &format!("{stem}-{}.parquet", crate::plan::unique())))
}

/// The report of a file with so many `rows`.
pub fn written(Saved { url, size, checksum, parts }: Saved, rows: u64) -> Written {
    Written { url: url.to_string(), size, checksum, parts: parts.0.to_string(), rows, ..Written::default() }
}

/// A column of a cuboid's key.
pub struct KeyColumn {
    name: String,
    /// By their codes.
    values: ArrayRef,
    plain: Option<Plain>,
}

impl KeyColumn {
    pub fn new(name: &str, values: ArrayRef) -> Result<Self> {
        Ok(Self { name: name.to_owned(), plain: Plain::new(&values)?, values })
    }
}

/// The columns that the views of one table, or of one pattern, choose from.
pub struct Columns {
    /// In the order in which views have them.
    pub keys: Vec<KeyColumn>,
    /// Name, position among the cells' states, and recipe.
    pub states: Vec<(String, usize, Recipe)>,
}

impl Columns {
    /// `key` lists positions in `keys`, the most significant first.
    pub fn layout(&self, key: &[u32]) -> Layout {
        Layout::new(
            &key.iter().map(|column| bits_for(self.keys[*column as usize].values.len())).collect_vec(),
        )
    }
}

struct OpenFile {
    writer: SerializedFileWriter<Spool>,
    generic: ArrowRowGroupWriterFactory,
    rows: u64,
}

pub struct CuboidWriter {
    columns: Arc<Columns>,
    /// Per key column of the file: its position in `columns`, and its place in a key.
    key: Vec<(usize, graphcube_kernels::cells::Place)>,
    /// Positions among the states of `columns`.
    states: Vec<usize>,
    schema: SchemaRef,
    folder: String,
    waiting: Cells,
    waiting_bytes: usize,
    file: Option<OpenFile>,
}

enum Encoded {
    Direct(Box<Chunk>),
    Generic(ArrayRef),
}

impl CuboidWriter {
    pub fn new(columns: Arc<Columns>, key: &[u32], states: &[u32], folder: &str) -> Self {
        let places = columns.layout(key).places;
        let key = key
            .iter()
            .map(|column| *column as usize)
            .zip(places)
            .sorted_by_key(|(column, _)| *column)
            .collect_vec();
        let keys = key
            .iter()
            .map(|(column, _)| &columns.keys[*column])
            .map(|c| (&c.name, c.values.data_type().clone()));
        let states = states.iter().map(|state| *state as usize).collect_vec();
        let measures = states.iter().map(|state| &columns.states[*state]);
        let measures = measures.map(|(name, _, recipe)| (name, recipe.written_type()));
        let fields =
            keys.chain(measures).map(|(name, data_type)| Field::new(name, data_type, true)).collect_vec();
        Self {
            schema: Arc::new(Schema::new(fields)),
            columns,
            key,
            states,
            folder: folder.to_owned(),
            waiting: Cells::default(),
            waiting_bytes: 0,
            file: None,
        }
    }

    /// The memory that [`Self::finish`] would free.
    pub fn held(&self) -> usize {
        self.waiting_bytes + self.file.as_ref().map_or(0, |file| file.writer.inner().held().len())
    }

    /// Whether its file is as large as one should be.
    pub fn is_full(&self) -> bool {
        self.file.as_ref().is_some_and(|file| file.writer.bytes_written() > FILE_BYTES)
    }

    pub fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    pub fn write(&mut self, cells: &Cells, ranker: &mut Ranker) -> Result<()> {
        if cells.len() < FEWEST_GROUP_CELLS {
            self.waiting.append(cells);
            self.waiting_bytes += cells.bytes();
            return if self.waiting.len() < FEWEST_GROUP_CELLS { Ok(()) } else { self.flush(ranker) };
        }
        self.flush(ranker)?;
        if cells.len() <= MOST_GROUP_CELLS {
            return self.write_row_group(cells, ranker);
        }
        let rows = (0..cells.len() as u32).collect_vec();
        rows.chunks(MOST_GROUP_CELLS).try_for_each(|rows| self.write_row_group(&cells.take(rows), ranker))
    }

    /// Encodes the cells that are waiting.
    pub fn flush(&mut self, ranker: &mut Ranker) -> Result<()> {
        self.waiting_bytes = 0;
        let waiting = std::mem::take(&mut self.waiting);
        if waiting.is_empty() { Ok(()) } else { self.write_row_group(&waiting, ranker) }
    }

    fn open(&mut self) -> Result<OpenFile> {
        if let Some(file) = self.file.take() {
            return Ok(file);
        }
        let properties = WriterProperties::builder()
            .set_created_by("graphcube".to_owned())
            .set_compression(Compression::SNAPPY)
            .set_statistics_enabled(EnabledStatistics::Chunk)
            .set_offset_index_disabled(true);
        // The manifest has the Arrow types, and a copy here would double a small view.
        let options =
            ArrowWriterOptions::new().with_properties(properties.build()).with_skip_arrow_metadata(true);
        let spool = Spool::new(new_url(&self.folder, "cuboid")?);
        let (writer, generic) = ArrowWriter::try_new_with_options(spool, self.schema.clone(), options)?
            .into_serialized_writer()?;
        Ok(OpenFile { writer, generic, rows: 0 })
    }

    fn write_row_group(&mut self, cells: &Cells, ranker: &mut Ranker) -> Result<()> {
        let mut file = self.open()?;
        let mut encoded = Vec::new();
        for (column, place) in &self.key {
            let (KeyColumn { values, plain, .. }, keys) =
                (&self.columns.keys[*column], &cells.keys[place.word]);
            let descriptor = file.writer.schema_descr().column(encoded.len());
            encoded.push(match plain {
                Some(plain) => Encoded::Direct(
                    plain.chunk(descriptor, *place, keys, values.null_count() > 0, ranker)?.into(),
                ),
                None => Encoded::Generic(take(
                    values,
                    &UInt32Array::from(place.codes(keys, |code| code as u32)),
                    None,
                )?),
            });
        }
        for (_, position, recipe) in self.states.iter().map(|state| &self.columns.states[*state]) {
            let descriptor = file.writer.schema_descr().column(encoded.len());
            if let Some(values) = recipe.as_integers(cells, *position) {
                encoded.push(Encoded::Direct(whole_integer_chunk(descriptor, values)?.into()));
                continue;
            }
            let array = recipe.to_array(cells, *position)?;
            encoded.push(match array.data_type() {
                DataType::Int64 => {
                    Encoded::Direct(integer_chunk(descriptor, array.as_primitive::<Int64Type>())?.into())
                }
                DataType::Decimal128(..=NARROW_DIGITS, _) => Encoded::Direct(
                    integer_chunk(descriptor, &narrow_decimals(array.as_primitive())?)?.into(),
                ),
                DataType::Float64 => Encoded::Direct(
                    float_chunk(descriptor, array.as_primitive::<Float64Type>(), ranker)?.into(),
                ),
                _ => Encoded::Generic(array),
            });
        }
        let mut generic = match encoded.iter().any(|column| matches!(column, Encoded::Generic(_))) {
            true => file.generic.create_column_writers(file.writer.flushed_row_groups().len())?.into_iter(),
            false => Default::default(),
        };
        let mut group = file.writer.next_row_group()?;
        for (column, field) in encoded.into_iter().zip(self.schema.fields()) {
            match (column, generic.next()) {
                (Encoded::Direct(chunk), _) => group.append_column(&chunk.bytes, chunk.close)?,
                (Encoded::Generic(array), Some(mut writer)) => {
                    compute_leaves(field, &array)?.iter().try_for_each(|leaf| writer.write(leaf))?;
                    writer.close()?.append_to_row_group(&mut group)?;
                }
                (Encoded::Generic(_), None) => {
                    return Err(graphcube_error::Error::internal("a column has no writer"));
                }
            }
        }
        group.close()?;
        file.rows += cells.len() as u64;
        self.file = Some(file);
        Ok(())
    }

    /// Ends the current file, if there is one, and gives it with its rows. Later cells start another.
    pub fn finish(&mut self, ranker: &mut Ranker) -> Result<Option<(Spool, u64)>> {
        self.flush(ranker)?;
        self.file.take().map(|file| Ok((file.writer.into_inner()?, file.rows))).transpose()
    }
}
