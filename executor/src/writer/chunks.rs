//! Column chunks made straight from codes and counts.
//!
//! The generic writer would turn each code into its value and hash that to find a code again. Here a
//! dimension's codes are the dictionary indices, and since they are ranks, the smallest and largest give the
//! statistics by which readers skip row groups.

use std::borrow::Cow;

use arrow::array::{Array, ArrayRef, ArrowPrimitiveType, AsArray, Float64Array, Int64Array, PrimitiveArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type};
use bytes::Bytes;
use graphcube_error::Result;
use graphcube_kernels::cells::{Place, Ranker, bits_for};
use graphcube_kernels::cpu::tuned;
use graphcube_kernels::pages::{Code, deltas, hybrid};
use parquet::basic::{Compression, Encoding, Type};
use parquet::column::page::{CompressedPage, Page, PageWriter};
use parquet::column::writer::ColumnCloseResult;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::statistics::Statistics;
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;

/// Longer text is left out of the statistics, which every reader of the footer pays for.
const STATISTIC_BYTES: usize = 64;

pub struct Chunk {
    pub bytes: Bytes,
    pub close: ColumnCloseResult,
}

/// A dimension's values as Parquet holds them, without the NULL that may follow.
pub enum Plain {
    Int32(Vec<i32>),
    Int64(Vec<i64>),
    Text(arrow::array::StringViewArray),
}

impl Plain {
    /// `None` for the types that are left to the generic writer.
    pub fn new(values: &ArrayRef) -> Result<Option<Self>> {
        use DataType::*;
        let values = values.slice(0, values.len() - values.null_count());
        let integers = || {
            Ok::<_, graphcube_error::Error>(
                cast(&values, &Int64)?.as_primitive::<Int64Type>().values().to_vec(),
            )
        };
        Ok(match values.data_type() {
            Int8 | Int16 | Int32 | UInt8 | UInt16 | UInt32 | Date32 => {
                Some(Self::Int32(integers()?.into_iter().map(|value| value as i32).collect()))
            }
            Int64 | Timestamp(..) => Some(Self::Int64(integers()?)),
            Utf8View => Some(Self::Text(values.as_string_view().clone())),
            _ => None,
        })
    }

    fn len(&self) -> usize {
        match self {
            Self::Int32(values) => values.len(),
            Self::Int64(values) => values.len(),
            Self::Text(values) => values.len(),
        }
    }

    fn page(&self, codes: impl Iterator<Item = usize>) -> Vec<u8> {
        let mut out = Vec::new();
        codes.for_each(|code| match self {
            Self::Int32(values) => out.extend(values[code].to_le_bytes()),
            Self::Int64(values) => out.extend(values[code].to_le_bytes()),
            Self::Text(values) => {
                out.extend((values.value(code).len() as u32).to_le_bytes());
                out.extend(values.value(code).as_bytes());
            }
        });
        out
    }

    fn statistics(&self, range: Option<(usize, usize)>, nulls: usize) -> Statistics {
        let (least, most) = range.unzip();
        let nulls = Some(nulls as u64);
        match self {
            Self::Int32(v) => Statistics::int32(least.map(|c| v[c]), most.map(|c| v[c]), None, nulls, false),
            Self::Int64(v) => Statistics::int64(least.map(|c| v[c]), most.map(|c| v[c]), None, nulls, false),
            Self::Text(v) => {
                let texts = range.map(|(least, most)| (v.value(least), v.value(most)));
                let (least, most) = texts.filter(|(a, b)| a.len().max(b.len()) <= STATISTIC_BYTES).unzip();
                Statistics::byte_array(least.map(Into::into), most.map(Into::into), None, nulls, false)
            }
        }
    }

    /// The chunk of the field at `place` of `keys`. `nullable` says whether NULL has a code.
    pub fn chunk(
        &self,
        column: ColumnDescPtr,
        place: Place,
        keys: &[u64],
        nullable: bool,
        ranker: &mut Ranker,
    ) -> Result<Chunk> {
        let null = nullable.then_some(self.len() as u64);
        let (mut data, present, range, used);
        if place.bits <= 8 && keys.len() >= 64 * self.len() {
            let mut codes = place.codes(keys, |code| code as u8);
            data = remove_nulls(&mut codes, null);
            let (least, most) = tuned(
                #[inline(always)]
                || codes.iter().fold((u8::MAX, 0), |(least, most), code| (least.min(*code), most.max(*code))),
            );
            (present, range) = (codes.len(), (least <= most).then_some((least.into(), most.into())));
            used = (0..=u64::from(most)).take(self.len()).collect::<Vec<_>>();
            indices(&codes, used.len(), &mut data);
        } else {
            // Only the values that occur here go into the dictionary.
            let mut codes = place.codes(keys, |code| code);
            data = remove_nulls(&mut codes, null);
            let ranks;
            (ranks, used) = ranker.rank(&codes, 64);
            (present, range) =
                (codes.len(), used.first().zip(used.last()).map(|(a, b)| (*a as usize, *b as usize)));
            indices(&ranks, used.len(), &mut data);
        }
        let dictionary = (self.page(used.iter().map(|code| *code as usize)), used.len());
        let statistics = self.statistics(range, keys.len() - present);
        match present {
            0 => assemble(
                column,
                None,
                levels(keys.len(), Some(&vec![0; keys.len()])),
                Encoding::PLAIN,
                keys.len(),
                statistics,
            ),
            _ => assemble(column, Some(dictionary), data, Encoding::RLE_DICTIONARY, keys.len(), statistics),
        }
    }
}

fn indices<T: Code>(codes: &[T], values: usize, data: &mut Vec<u8>) {
    let width = bits_for(values).max(1);
    data.push(width as u8);
    hybrid(codes, width, data);
}

/// The start of a data page: which of `rows` rows have a value. All do unless `present` is given.
fn levels(rows: usize, present: Option<&[u8]>) -> Vec<u8> {
    let mut data = Vec::with_capacity(rows + 64);
    data.extend([0; 4]);
    match present {
        Some(present) => hybrid(present, 1, &mut data),
        None => {
            graphcube_kernels::wire::put_number(&mut data, (rows << 1) as u64);
            data.push(1);
        }
    }
    let length = (data.len() - 4) as u32;
    data[..4].copy_from_slice(&length.to_le_bytes());
    data
}

/// Takes the `null` code out of `codes`, and gives the levels that say where it was.
fn remove_nulls<T: Code>(codes: &mut Vec<T>, null: Option<u64>) -> Vec<u8> {
    let Some(null) = null else { return levels(codes.len(), None) };
    let present: Vec<_> = codes.iter().map(|code| u8::from((*code).into() != null)).collect();
    codes.retain(|code| (*code).into() != null);
    levels(present.len(), Some(&present))
}

/// The levels of `array`, and its values that are not NULL.
fn present<T: ArrowPrimitiveType>(array: &PrimitiveArray<T>) -> (Vec<u8>, Cow<'_, [T::Native]>) {
    match array.nulls().filter(|valid| valid.null_count() > 0) {
        Some(valid) => (
            levels(array.len(), Some(&valid.iter().map(u8::from).collect::<Vec<_>>())),
            array.iter().flatten().collect(),
        ),
        None => (levels(array.len(), None), Cow::Borrowed(array.values())),
    }
}

/// Also for a column of 32 bits, whose deltas are written alike if the values have nine digits at most.
pub fn integer_chunk(column: ColumnDescPtr, array: &Int64Array) -> Result<Chunk> {
    let (mut data, values) = present(array);
    deltas(&values, &mut data);
    let nulls = Some(array.null_count() as u64);
    let statistics = match column.physical_type() {
        Type::INT32 => Statistics::int32(None, None, None, nulls, false),
        _ => Statistics::int64(None, None, None, nulls, false),
    };
    assemble(column, None, data, Encoding::DELTA_BINARY_PACKED, array.len(), statistics)
}

/// With a dictionary only where that is smaller. The generic writer starts one for sums too, which never repeat.
pub fn float_chunk(column: ColumnDescPtr, array: &Float64Array, ranker: &mut Ranker) -> Result<Chunk> {
    let (mut data, values) = present(array);
    let bits: Vec<_> = values.iter().map(|value| value.to_bits()).collect();
    let (ranks, distinct) = ranker.rank(&bits, 64);
    let plain = |bits: &[u64]| bits.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<_>>();
    let statistics = Statistics::double(None, None, None, Some(array.null_count() as u64), false);
    if 64 * distinct.len() + bits_for(distinct.len()) as usize * bits.len() >= 64 * bits.len() {
        data.extend(plain(&bits));
        return assemble(column, None, data, Encoding::PLAIN, array.len(), statistics);
    }
    indices(&ranks, distinct.len(), &mut data);
    let dictionary = Some((plain(&distinct), distinct.len()));
    assemble(column, dictionary, data, Encoding::RLE_DICTIONARY, array.len(), statistics)
}

fn assemble(
    column: ColumnDescPtr,
    dictionary: Option<(Vec<u8>, usize)>,
    data: Vec<u8>,
    encoding: Encoding,
    rows: usize,
    statistics: Statistics,
) -> Result<Chunk> {
    // Packed integers hardly compress, but plain values do.
    let values = match &dictionary {
        Some((page, _)) => page.len(),
        None if encoding == Encoding::PLAIN => data.len(),
        None => 0,
    };
    let compress = values > 256 && 8 * values > data.len();
    let body = |plain: Vec<u8>| -> Result<(usize, Bytes)> {
        Ok((plain.len(), if compress { zstd::bulk::compress(&plain, 1)? } else { plain }.into()))
    };
    let mut sink = TrackedWrite::new(Vec::with_capacity(data.len() + 1024));
    let mut pages = SerializedPageWriter::new(&mut sink);
    let (mut plain_bytes, mut encodings) = (0, vec![Encoding::RLE, encoding]);
    let has_dictionary = dictionary.is_some();
    if let Some((page, values)) = dictionary {
        let (size, buf) = body(page)?;
        let page = Page::DictionaryPage {
            buf,
            num_values: values as u32,
            encoding: Encoding::PLAIN,
            is_sorted: false,
        };
        plain_bytes += pages.write_page(CompressedPage::new(page, size))?.uncompressed_size;
        encodings.push(Encoding::PLAIN);
    }
    let (size, buf) = body(data)?;
    let (def_level_encoding, rep_level_encoding) = (Encoding::RLE, Encoding::RLE);
    let page = Page::DataPage {
        buf,
        num_values: rows as u32,
        encoding,
        def_level_encoding,
        rep_level_encoding,
        statistics: None,
    };
    let written = pages.write_page(CompressedPage::new(page, size))?;
    let bytes = Bytes::from(sink.into_inner()?);
    let metadata = ColumnChunkMetaData::builder(column)
        .set_compression(if compress {
            Compression::ZSTD(Default::default())
        } else {
            Compression::UNCOMPRESSED
        })
        .set_encodings(encodings)
        .set_num_values(rows as i64)
        .set_total_compressed_size(bytes.len() as i64)
        .set_total_uncompressed_size((plain_bytes + written.uncompressed_size) as i64)
        .set_dictionary_page_offset(has_dictionary.then_some(0))
        .set_data_page_offset(written.offset as i64)
        .set_statistics(statistics)
        .build()?;
    let (bytes_written, rows_written) = (bytes.len() as u64, rows as u64);
    let close = ColumnCloseResult {
        bytes_written,
        rows_written,
        metadata,
        bloom_filter: None,
        column_index: None,
        offset_index: None,
    };
    Ok(Chunk { bytes, close })
}
