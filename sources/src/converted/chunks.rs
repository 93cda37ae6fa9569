//! Encodes one column of a row group as a Parquet page, straight from its arrays.
//!
//! Parquet's general writer takes values one at a time, and tries a dictionary on each. Here the text `ab`, `cde` is
//! its lengths, 2 and 3, followed by one copy of the array's bytes, and numbers are packed a slice at a time.

use std::borrow::Cow;

use arrow::array::{Array, ArrayRef, ArrowPrimitiveType, AsArray, StringArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type, Int64Type, TimeUnit};
use bytes::Bytes;
use graphcube_error::Result;
use graphcube_kernels::cpu::tuned;
use graphcube_kernels::pages::{deltas, hybrid};
use graphcube_kernels::wire::put_number;
use parquet::basic::{Compression, Encoding};
use parquet::column::page::{CompressedPage, Page, PageWriter};
use parquet::column::writer::ColumnCloseResult;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::statistics::Statistics;
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;

use super::dictionary::Dictionary;

/// Longer text is left out of the statistics, which every reader of the footer pays for.
const STATISTIC_BYTES: usize = 64;
/// So much of a page is compressed on trial.
const SAMPLE_BYTES: usize = 8 << 10;
/// Below zero, zstd looks only for repeats, which is several times as fast as coding the letters too.
const ZSTD_LEVEL: i32 = -1;

pub(super) struct Chunk {
    /// A dictionary's page, and its number of values.
    dictionary: Option<(Vec<u8>, usize)>,
    /// Says which rows have a value. The values are appended to it.
    pub data: Vec<u8>,
    encoding: Encoding,
    rows: usize,
    statistics: Statistics,
}

pub(super) fn nulls(arrays: &[ArrayRef]) -> Option<u64> {
    Some(arrays.iter().map(|array| array.null_count() as u64).sum())
}

/// The values that are not NULL.
pub(super) fn present<T: ArrowPrimitiveType>(arrays: &[ArrayRef]) -> Vec<T::Native> {
    let mut values = Vec::with_capacity(arrays.iter().map(|array| array.len()).sum());
    for array in arrays.iter().map(|array| array.as_primitive::<T>()) {
        match array.null_count() {
            0 => values.extend_from_slice(array.values()),
            _ => values.extend(array.iter().flatten()),
        }
    }
    values
}

pub(super) fn strings(arrays: &[ArrayRef]) -> impl Iterator<Item = &str> {
    arrays.iter().flat_map(|array| array.as_string::<i32>().iter().flatten())
}

/// The strings that are not NULL, end to end.
pub(super) fn joined(array: &StringArray) -> Cow<'_, [u8]> {
    let offsets = array.value_offsets();
    match array.null_count() {
        0 => Cow::Borrowed(&array.value_data()[offsets[0] as usize..offsets[array.len()] as usize]),
        _ => Cow::Owned(array.iter().flatten().collect::<String>().into_bytes()),
    }
}

fn text_statistics<'a>(mut values: impl Iterator<Item = &'a str>, arrays: &[ArrayRef]) -> Statistics {
    let range = values
        .next()
        .map(|first| values.fold((first, first), |(least, most), v| (least.min(v), most.max(v))));
    let (least, most) = range.filter(|(least, most)| least.len().max(most.len()) <= STATISTIC_BYTES).unzip();
    Statistics::byte_array(least.map(Into::into), most.map(Into::into), None, nulls(arrays), false)
}

impl Chunk {
    /// With no values yet.
    pub fn new(arrays: &[ArrayRef], encoding: Encoding, statistics: Statistics) -> Self {
        let (rows, mut data) = (arrays.iter().map(|array| array.len()).sum(), vec![0; 4]);
        if nulls(arrays) == Some(0) {
            put_number(&mut data, (rows << 1) as u64);
            data.push(1);
        } else {
            let mut levels = Vec::with_capacity(rows);
            for array in arrays {
                match array.nulls() {
                    Some(valid) => levels.extend(valid.iter().map(u8::from)),
                    None => levels.resize(levels.len() + array.len(), 1),
                }
            }
            hybrid(&levels, 1, &mut data);
        }
        let length = (data.len() - 4) as u32;
        data[..4].copy_from_slice(&length.to_le_bytes());
        Self { dictionary: None, data, encoding, rows, statistics }
    }

    /// `None` for the types that are left to the general writer.
    pub fn of(arrays: &[ArrayRef]) -> Result<Option<Self>> {
        use DataType::*;
        let integers = || {
            let arrays = arrays.iter().map(|array| cast(array, &Int64)).collect::<Result<Vec<_>, _>>()?;
            Ok::<_, graphcube_error::Error>(present::<Int64Type>(&arrays))
        };
        Ok(match arrays.first().map(|array| array.data_type()) {
            Some(Int64 | Timestamp(TimeUnit::Microsecond, _)) => {
                Some(Self::of_integers(arrays, &integers()?, 8))
            }
            Some(Date32) => Some(Self::of_integers(arrays, &integers()?, 4)),
            Some(Float64) => {
                let statistics = Statistics::double(None, None, None, nulls(arrays), false);
                let mut chunk = Self::new(arrays, Encoding::PLAIN, statistics);
                chunk
                    .data
                    .extend(present::<Float64Type>(arrays).iter().flat_map(|value| value.to_le_bytes()));
                Some(chunk)
            }
            Some(Utf8) => Some(Self::with_dictionary(arrays).unwrap_or_else(|| Self::of_text(arrays))),
            _ => None,
        })
    }

    /// `values` are those of `arrays` that are not NULL, for a column of `width` bytes: 4 or 8.
    pub fn of_integers(arrays: &[ArrayRef], values: &[i64], width: usize) -> Self {
        let (least, most) = tuned(
            #[inline(always)]
            || values.iter().fold((i64::MAX, i64::MIN), |(least, most), v| (least.min(*v), most.max(*v))),
        );
        let (low, high) = (least <= most).then_some((least, most)).unzip();
        let statistics = match width {
            4 => Statistics::int32(low.map(|v| v as i32), high.map(|v| v as i32), None, nulls(arrays), false),
            _ => Statistics::int64(low, high, None, nulls(arrays), false),
        };
        // Scattered ids would not shrink, and are quicker to read as they are.
        let is_narrow = least <= most && most.abs_diff(least) < 1 << (7 * width);
        let encoding = if is_narrow { Encoding::DELTA_BINARY_PACKED } else { Encoding::PLAIN };
        let mut chunk = Self::new(arrays, encoding, statistics);
        match width {
            _ if is_narrow => deltas(values, &mut chunk.data),
            4 => chunk.data.extend(values.iter().flat_map(|value| (*value as i32).to_le_bytes())),
            _ => chunk.data.extend(values.iter().flat_map(|value| value.to_le_bytes())),
        }
        chunk
    }

    /// `None` if the text has too many different values, or none.
    pub fn with_dictionary(arrays: &[ArrayRef]) -> Option<Self> {
        let Dictionary { known, page, codes, .. } = Dictionary::of(arrays)?;
        let width = (known.len().checked_sub(1)? | 1).ilog2() + 1;
        let statistics = text_statistics(known.keys().copied(), arrays);
        let mut chunk = Self::new(arrays, Encoding::RLE_DICTIONARY, statistics);
        chunk.data.push(width as u8);
        hybrid(&codes, width, &mut chunk.data);
        Some(Self { dictionary: Some((page, known.len())), ..chunk })
    }

    pub fn of_text(arrays: &[ArrayRef]) -> Self {
        let lengths: Vec<_> = strings(arrays).map(|value| value.len() as i64).collect();
        let encoding = if lengths.is_empty() { Encoding::PLAIN } else { Encoding::DELTA_LENGTH_BYTE_ARRAY };
        let mut chunk = Self::new(arrays, encoding, text_statistics(strings(arrays), arrays));
        if !lengths.is_empty() {
            deltas(&lengths, &mut chunk.data);
            chunk.data.reserve(lengths.iter().sum::<i64>() as usize);
            arrays.iter().for_each(|array| chunk.data.extend_from_slice(&joined(array.as_string())));
        }
        chunk
    }

    /// Whether compression saves a third, to judge by the end of the larger page.
    fn shrinks(&self) -> Result<bool> {
        let dictionary = self.dictionary.as_ref().map(|(page, _)| page);
        let page = dictionary.filter(|page| page.len() > self.data.len()).unwrap_or(&self.data);
        let sample = &page[page.len().saturating_sub(SAMPLE_BYTES)..];
        Ok(sample.len() > 256 && 3 * zstd::bulk::compress(sample, ZSTD_LEVEL)?.len() < 2 * sample.len())
    }

    /// The pages with their headers, and what the file's footer says of them.
    pub fn assemble(self, column: ColumnDescPtr) -> Result<(Bytes, ColumnCloseResult)> {
        let compress = self.shrinks()?;
        let Self { dictionary, data, encoding, rows, statistics } = self;
        let mut sink = TrackedWrite::new(Vec::with_capacity(data.len() + 1024));
        let (mut pages, mut plain_bytes) = (SerializedPageWriter::new(&mut sink), 0);
        let mut write = |plain: Vec<u8>, page: &dyn Fn(Bytes) -> Page| -> Result<i64> {
            let size = plain.len();
            let body = if compress { zstd::bulk::compress(&plain, ZSTD_LEVEL)? } else { plain };
            let written = pages.write_page(CompressedPage::new(page(body.into()), size))?;
            plain_bytes += written.uncompressed_size as i64;
            Ok(written.offset as i64)
        };
        let dictionary_offset = dictionary.map(|(page, values)| {
            let (num_values, encoding) = (values as u32, Encoding::PLAIN);
            write(page, &|buf| Page::DictionaryPage { buf, num_values, encoding, is_sorted: false })
        });
        let data_offset = write(data, &|buf| Page::DataPage {
            buf,
            num_values: rows as u32,
            encoding,
            def_level_encoding: Encoding::RLE,
            rep_level_encoding: Encoding::RLE,
            statistics: None,
        })?;
        let bytes = Bytes::from(sink.into_inner()?);
        let of_dictionary = dictionary_offset.as_ref().map(|_| Encoding::PLAIN);
        let metadata = ColumnChunkMetaData::builder(column)
            .set_compression(if compress {
                Compression::ZSTD(Default::default())
            } else {
                Compression::UNCOMPRESSED
            })
            .set_encodings([Encoding::RLE, encoding].into_iter().chain(of_dictionary).collect())
            .set_num_values(rows as i64)
            .set_total_compressed_size(bytes.len() as i64)
            .set_total_uncompressed_size(plain_bytes)
            .set_dictionary_page_offset(dictionary_offset.transpose()?)
            .set_data_page_offset(data_offset)
            .set_statistics(statistics)
            .build()?;
        let close = ColumnCloseResult {
            bytes_written: bytes.len() as u64,
            rows_written: rows as u64,
            metadata,
            bloom_filter: None,
            column_index: None,
            offset_index: None,
        };
        Ok((bytes, close))
    }
}
