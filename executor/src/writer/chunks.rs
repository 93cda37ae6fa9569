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
use graphcube_sources::pages::{Pages, levels, text_statistics};
use parquet::basic::{Encoding, Type};
use parquet::column::writer::ColumnCloseResult;
use parquet::file::statistics::Statistics;
use parquet::schema::types::ColumnDescPtr;

const ZSTD_LEVEL: i32 = 1;
/// So many floats are compared to tell whether a column repeats itself.
const SAMPLE: usize = 2048;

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
                text_statistics(range.map(|(least, most)| (v.value(least), v.value(most))), nulls)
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

pub fn integer_chunk(column: ColumnDescPtr, array: &Int64Array) -> Result<Chunk> {
    let (data, values) = present(array);
    delta_chunk(column, data, &values, array.len())
}

/// The same with no NULLs.
pub fn whole_integer_chunk(column: ColumnDescPtr, values: &[i64]) -> Result<Chunk> {
    delta_chunk(column, levels(values.len(), None), values, values.len())
}

/// `data` has the levels. The deltas of a column of 32 bits are written alike, if the values have nine digits at most.
fn delta_chunk(column: ColumnDescPtr, mut data: Vec<u8>, values: &[i64], rows: usize) -> Result<Chunk> {
    deltas(values, &mut data);
    let nulls = Some((rows - values.len()) as u64);
    let statistics = match column.physical_type() {
        Type::INT32 => Statistics::int32(None, None, None, nulls, false),
        _ => Statistics::int64(None, None, None, nulls, false),
    };
    assemble(column, None, data, Encoding::DELTA_BINARY_PACKED, rows, statistics)
}

/// Whether a value comes about eight times or more, to judge by a sample. With fewer, a dictionary saves too little to
/// be worth ranking them all.
fn seem_to_repeat(values: &[u64]) -> bool {
    let mut sample: Vec<_> = values.iter().step_by(values.len().div_ceil(SAMPLE).max(1)).collect();
    sample.sort_unstable();
    let equal_pairs: usize = sample.chunk_by(|a, b| a == b).map(|run| run.len() * (run.len() - 1)).sum();
    sample.len() == values.len() || equal_pairs * values.len() >= 7 * sample.len() * sample.len()
}

/// With a dictionary only where that is smaller. The generic writer starts one for sums too, which never repeat.
pub fn float_chunk(column: ColumnDescPtr, array: &Float64Array, ranker: &mut Ranker) -> Result<Chunk> {
    let (mut data, values) = present(array);
    let bits: Vec<_> = values.iter().map(|value| value.to_bits()).collect();
    let statistics = Statistics::double(None, None, None, Some(array.null_count() as u64), false);
    let is_smaller =
        |distinct: usize| 64 * distinct + bits_for(distinct) as usize * bits.len() < 64 * bits.len();
    let ranked = seem_to_repeat(&bits).then(|| ranker.rank(&bits, 64));
    let Some((ranks, distinct)) = ranked.filter(|(_, distinct)| is_smaller(distinct.len())) else {
        let start = data.len();
        data.resize(start + 8 * bits.len(), 0);
        data[start..]
            .as_chunks_mut()
            .0
            .iter_mut()
            .zip(&bits)
            .for_each(|(bytes, value)| *bytes = value.to_le_bytes());
        return assemble(column, None, data, Encoding::PLAIN, array.len(), statistics);
    };
    indices(&ranks, distinct.len(), &mut data);
    let dictionary = Some((distinct.iter().flat_map(|value| value.to_le_bytes()).collect(), distinct.len()));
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
    let pages = Pages { dictionary, data, encoding, rows, statistics };
    // Packed integers hardly compress, but a dictionary does, and plain values may.
    let compress = match &pages.dictionary {
        Some((page, _)) => page.len() > 256 && 8 * page.len() > pages.data.len(),
        None => encoding == Encoding::PLAIN && pages.shrink(ZSTD_LEVEL)?,
    };
    let (bytes, close) = pages.assemble(column, compress.then_some(ZSTD_LEVEL))?;
    Ok(Chunk { bytes, close })
}
