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
use parquet::basic::Encoding;
use parquet::column::writer::ColumnCloseResult;
use parquet::file::statistics::Statistics;
use parquet::schema::types::ColumnDescPtr;

use super::dictionary::Dictionary;
use crate::pages::{self, Pages, levels};

/// Below zero, zstd looks only for repeats, which is several times as fast as coding the letters too.
const ZSTD_LEVEL: i32 = -1;

pub(super) struct Chunk(pub Pages);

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
    pages::text_statistics(range, nulls(arrays))
}

impl Chunk {
    /// With no values yet.
    pub fn new(arrays: &[ArrayRef], encoding: Encoding, statistics: Statistics) -> Self {
        let rows = arrays.iter().map(|array| array.len()).sum();
        let mut present = Vec::new();
        for array in arrays.iter().filter(|_| nulls(arrays) != Some(0)) {
            match array.nulls() {
                Some(valid) => present.extend(valid.iter().map(u8::from)),
                None => present.resize(present.len() + array.len(), 1),
            }
        }
        let data = levels(rows, Some(&present[..]).filter(|present| !present.is_empty()));
        Self(Pages { dictionary: None, data, encoding, rows, statistics })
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
                    .0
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
            _ if is_narrow => deltas(values, &mut chunk.0.data),
            4 => chunk.0.data.extend(values.iter().flat_map(|value| (*value as i32).to_le_bytes())),
            _ => chunk.0.data.extend(values.iter().flat_map(|value| value.to_le_bytes())),
        }
        chunk
    }

    /// `None` if the text has too many different values, or none.
    pub fn with_dictionary(arrays: &[ArrayRef]) -> Option<Self> {
        let Dictionary { known, page, codes, .. } = Dictionary::of(arrays)?;
        let width = (known.len().checked_sub(1)? | 1).ilog2() + 1;
        let statistics = text_statistics(known.keys().copied(), arrays);
        let mut chunk = Self::new(arrays, Encoding::RLE_DICTIONARY, statistics);
        chunk.0.data.push(width as u8);
        hybrid(&codes, width, &mut chunk.0.data);
        chunk.0.dictionary = Some((page, known.len()));
        Some(chunk)
    }

    pub fn of_text(arrays: &[ArrayRef]) -> Self {
        let lengths: Vec<_> = strings(arrays).map(|value| value.len() as i64).collect();
        let encoding = if lengths.is_empty() { Encoding::PLAIN } else { Encoding::DELTA_LENGTH_BYTE_ARRAY };
        let mut chunk = Self::new(arrays, encoding, text_statistics(strings(arrays), arrays));
        if !lengths.is_empty() {
            deltas(&lengths, &mut chunk.0.data);
            chunk.0.data.reserve(lengths.iter().sum::<i64>() as usize);
            arrays.iter().for_each(|array| chunk.0.data.extend_from_slice(&joined(array.as_string())));
        }
        chunk
    }

    /// The pages with their headers, and what the file's footer says of them.
    pub fn assemble(self, column: ColumnDescPtr) -> Result<(Bytes, ColumnCloseResult)> {
        let level = self.0.shrink(ZSTD_LEVEL)?.then_some(ZSTD_LEVEL);
        self.0.assemble(column, level)
    }
}
