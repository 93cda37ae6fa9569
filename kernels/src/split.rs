//! Sorts rows into parts, and packs each part's rows to be sent or spilled.
//!
//! The rows (17, voice), (12, video) and (15, voice), of the parts 1, 0 and 1, come out as two *pieces*:
//!
//! ```text
//! part 0:  12 + [0]     [video] at [0]
//! part 1:  15 + [2, 0]  [voice] at [0, 0]
//! ```
//!
//! A piece is packed column by column, with numbers as narrow as [`put_integers`] makes them, and with only those
//! entries of a dictionary that it uses. [`unpack`] needs nothing but its bytes.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int32Type;
use arrow_array::{
    Array, ArrayRef, BooleanArray, DictionaryArray, Int32Array, LargeBinaryArray, LargeStringArray,
    NullArray, StructArray, UInt32Array, UInt64Array, make_array,
};
use arrow_buffer::{ArrowNativeType, BooleanBuffer, Buffer, NullBuffer, OffsetBuffer};
use arrow_cast::cast;
use arrow_schema::{DataType, Field};
use arrow_select::concat::concat;
use arrow_select::take::take;
use graphcube_error::Result;
use itertools::Itertools;

use crate::cells::Ranker;
use crate::wire::{Reader, garbled, put_arrays, put_bytes, put_integers, put_number};

/// Larger pieces would gain nothing, and the rows that wait for them would leave the cache.
const ENOUGH_ROWS: usize = 4096;
/// Where many rows fall into one part, they are cut into pieces of about this size at most.
const MOST_PIECE_BYTES: usize = 512 << 10;

/// Gathers rows until each part's share is worth a piece.
pub struct Splitter {
    parts: usize,
    memory: usize,
    /// Per column, its batches.
    held: Vec<Vec<ArrayRef>>,
    part_of_row: Vec<u32>,
    bytes: usize,
    ranker: Ranker,
}

impl Splitter {
    pub fn new(parts: usize, memory: usize) -> Self {
        let (held, part_of_row, ranker) = Default::default();
        Self { parts, memory, held, part_of_row, bytes: 0, ranker }
    }

    /// Returns whether it is time to [`Self::drain`].
    pub fn push(&mut self, columns: Vec<ArrayRef>, parts: &[u32]) -> bool {
        self.bytes += 8 * parts.len() + columns.iter().map(|c| c.get_buffer_memory_size()).sum::<usize>();
        self.held.resize(columns.len(), Vec::new());
        self.held.iter_mut().zip(columns).for_each(|(held, column)| held.push(column));
        self.part_of_row.extend(parts);
        self.bytes >= self.memory || self.part_of_row.len() >= ENOUGH_ROWS * self.parts.max(16)
    }

    /// The pieces of the rows so far, each with its part, in the order of the parts.
    pub fn drain(&mut self) -> Result<impl Iterator<Item = Result<(u32, Vec<u8>)>> + use<'_>> {
        let mut starts = vec![0; self.parts + 1];
        self.part_of_row.iter().for_each(|part| starts[*part as usize + 1] += 1);
        (1..starts.len()).for_each(|part| starts[part] += starts[part - 1]);
        let (mut ends, mut order) = (starts.clone(), vec![0; self.part_of_row.len()]);
        for (part, row) in self.part_of_row.drain(..).zip(0..) {
            order[ends[part as usize]] = row;
            ends[part as usize] += 1;
        }
        let row_bytes = std::mem::take(&mut self.bytes) / order.len().max(1);
        let (most, order) = ((MOST_PIECE_BYTES / row_bytes.max(1)).max(1), UInt32Array::from(order));
        let sorted = |batches: Vec<ArrayRef>| {
            let whole = concat(&batches.iter().map(AsRef::as_ref).collect_vec())?;
            drop(batches);
            take(&whole, &order, None)
        };
        let columns: Vec<_> = self.held.drain(..).map(sorted).try_collect()?;
        let ranges =
            starts.into_iter().zip(ends).zip(0..self.parts as u32).flat_map(move |((start, end), part)| {
                (start..end).step_by(most).map(move |first| (part, first, most.min(end - first)))
            });
        Ok(ranges.map(move |(part, first, rows)| {
            let mut out = Vec::with_capacity(rows * row_bytes.min(64));
            for column in &columns {
                put_column(&mut out, &column.slice(first, rows), &mut self.ranker)?;
            }
            Ok((part, out))
        }))
    }
}

/// The columns of a piece.
pub fn unpack(piece: &[u8]) -> Result<Vec<ArrayRef>> {
    let mut reader = Reader(piece);
    std::iter::from_fn(|| (!reader.is_empty()).then(|| read_column(&mut reader))).collect()
}

/// How a column is packed.
const PLAIN: u8 = 0;
const DICTIONARY: u8 = 1;
const STRUCT: u8 = 2;
const ARROW: u8 = 3;

fn put_bits(out: &mut Vec<u8>, bits: &BooleanBuffer) {
    put_bytes(out, &bits.sliced()[..bits.len().div_ceil(8)]);
}

fn put_words<T: ArrowNativeType + Into<i64>>(out: &mut Vec<u8>, column: &ArrayRef) {
    put_integers(out, &column.to_data().buffer::<T>(0)[..column.len()], |value| (*value).into());
}

fn put_column(out: &mut Vec<u8>, column: &ArrayRef, ranker: &mut Ranker) -> Result<()> {
    let kind = column.data_type();
    if let Some(coded) = column.as_dictionary_opt::<Int32Type>().filter(|c| c.null_count() < c.len()) {
        // The key of a NULL may be any number, so it is given that of some value.
        let (keys, some) = (coded.keys(), coded.keys().iter().flatten().next().unwrap_or(0));
        let used = match keys.null_count() {
            0 => keys.values().iter().map(|key| *key as u64).collect_vec(),
            _ => keys.iter().map(|key| key.unwrap_or(some) as u64).collect_vec(),
        };
        let (ranks, used) = ranker.rank(&used, 64);
        let keys = Int32Array::new(Buffer::from_vec(ranks).into(), keys.nulls().cloned());
        out.push(DICTIONARY);
        put_column(out, &(Arc::new(keys) as _), ranker)?;
        return put_column(out, &take(coded.values(), &UInt64Array::from(used), None)?, ranker);
    }
    let is_plain = |field: &Arc<Field>| field.is_nullable() && field.metadata().is_empty();
    if let Some(nested) = column.as_struct_opt()
        && nested.null_count() == 0
        && nested.num_columns() > 0
        && nested.fields().iter().all(is_plain)
    {
        out.push(STRUCT);
        put_number(out, nested.num_columns() as u64);
        return nested.fields().iter().zip(nested.columns()).try_for_each(|(field, column)| {
            put_bytes(out, field.name().as_bytes());
            put_column(out, column, ranker)
        });
    }
    let width = kind.primitive_width().filter(|width| *width <= 16 && !matches!(kind, DataType::Interval(_)));
    if width.is_none()
        && !kind.is_string()
        && !matches!(kind, DataType::Null | DataType::Boolean | DataType::LargeBinary)
    {
        out.push(ARROW);
        return put_arrays(out, std::slice::from_ref(column));
    }
    out.push(PLAIN);
    put_bytes(out, kind.to_string().as_bytes());
    put_number(out, column.len() as u64);
    match column.nulls().filter(|valid| valid.null_count() > 0) {
        Some(valid) => put_bits(out, valid.inner()),
        None => put_bytes(out, &[]),
    }
    match (width, kind) {
        (Some(1), _) => put_words::<i8>(out, column),
        (Some(2), _) => put_words::<i16>(out, column),
        (Some(4), _) => put_words::<i32>(out, column),
        (Some(8), _) => put_words::<i64>(out, column),
        (Some(_), _) => {
            let data = column.to_data();
            let values = &data.buffer::<i128>(0)[..column.len()];
            put_integers(out, values, |value| (value >> 64) as i64);
            put_integers(out, values, |value| *value as i64);
        }
        (None, DataType::Null) => {}
        (None, DataType::Boolean) => put_bits(out, column.as_boolean().values()),
        (None, _) => {
            let bytes = match kind {
                DataType::LargeBinary => column.as_binary().clone(),
                _ => LargeBinaryArray::from(cast(column, &DataType::LargeUtf8)?.as_string::<i64>().clone()),
            };
            put_integers(out, &bytes.offsets().lengths().collect_vec(), |length| *length as i64);
            let ends = bytes.value_offsets();
            put_bytes(out, &bytes.values()[ends[0] as usize..ends[bytes.len()] as usize]);
        }
    }
    Ok(())
}

fn read_text<'a>(reader: &mut Reader<'a>) -> Result<&'a str> {
    std::str::from_utf8(reader.bytes()?).map_err(|_| garbled())
}

/// `None` if no bits were written.
fn read_bits(reader: &mut Reader, rows: usize) -> Result<Option<BooleanBuffer>> {
    match reader.bytes()? {
        [] => Ok(None),
        bits if bits.len() == rows.div_ceil(8) => Ok(Some(BooleanBuffer::new(bits.into(), 0, rows))),
        _ => Err(garbled()),
    }
}

fn read_column(reader: &mut Reader) -> Result<ArrayRef> {
    match u8::try_from(reader.number()?) {
        Ok(PLAIN) => read_plain(reader),
        Ok(DICTIONARY) => {
            let keys = read_column(reader)?.as_primitive_opt::<Int32Type>().ok_or_else(garbled)?.clone();
            Ok(Arc::new(DictionaryArray::try_new(keys, read_column(reader)?)?))
        }
        Ok(STRUCT) => {
            let (mut fields, mut columns) = (Vec::new(), Vec::new());
            for _ in 0..reader.count()? {
                let (name, column) = (read_text(reader)?, read_column(reader)?);
                fields.push(Field::new(name, column.data_type().clone(), true));
                columns.push(column);
            }
            Ok(Arc::new(StructArray::try_new(fields.into(), columns, None)?))
        }
        Ok(ARROW) => reader.array(),
        _ => Err(garbled()),
    }
}

fn read_plain(reader: &mut Reader) -> Result<ArrayRef> {
    let (kind, rows): (DataType, _) = (read_text(reader)?.parse()?, reader.count()?);
    let nulls = read_bits(reader, rows)?.map(NullBuffer::new);
    let values = match (kind.primitive_width(), &kind) {
        (Some(1), _) => Buffer::from_vec(reader.integers(rows, |value| value as i8)?),
        (Some(2), _) => Buffer::from_vec(reader.integers(rows, |value| value as i16)?),
        (Some(4), _) => Buffer::from_vec(reader.integers(rows, |value| value as i32)?),
        (Some(8), _) => Buffer::from_vec(reader.integers(rows, |value| value)?),
        (Some(_), _) => {
            let mut values = reader.integers(rows, |high| i128::from(high) << 64)?;
            let low = reader.integers(rows, |low| low as u64)?;
            values.iter_mut().zip(low).for_each(|(value, low)| *value |= i128::from(low));
            Buffer::from_vec(values)
        }
        (None, DataType::Null) => return Ok(Arc::new(NullArray::new(rows))),
        (None, DataType::Boolean) => {
            return Ok(Arc::new(BooleanArray::new(read_bits(reader, rows)?.ok_or_else(garbled)?, nulls)));
        }
        (None, _) => {
            let offsets = OffsetBuffer::from_lengths(reader.integers(rows, |length| length as u32 as usize)?);
            let bytes = LargeBinaryArray::try_new(offsets, reader.bytes()?.into(), nulls)?;
            return Ok(match kind {
                DataType::LargeBinary => Arc::new(bytes),
                _ => cast(&LargeStringArray::try_from_binary(bytes)?, &kind)?,
            });
        }
    };
    let empty = arrow_array::new_empty_array(&kind).into_data().into_builder();
    Ok(make_array(empty.len(rows).buffers(vec![values]).nulls(nulls).build()?))
}

#[cfg(test)]
mod tests {
    use arrow_array::Int64Array;
    use arrow_schema::TimeUnit;
    use graphcube_planner::sizes::mix;

    use super::*;
    use crate::encode::Keys;

    #[test]
    fn every_row_comes_back_in_its_part() {
        use DataType::*;
        let coded = Dictionary(Int32.into(), Utf8.into());
        let time = Timestamp(TimeUnit::Microsecond, Some("Europe/Oslo".into()));
        let types =
            [Int8, UInt16, Int32, UInt64, Float64, Boolean, Utf8View, Binary, Decimal128(38, 9), time, coded];
        for (seed, parts, bound) in itertools::iproduct!(0..3u64, [1, 7, 300], [2, 100, 1 << 62]) {
            let value = |row: u64| Some((mix(row) % bound) as i64 - 1).filter(|_| mix(!row) % 2 >= seed);
            let numbers: Int64Array = (0..2000).map(value).collect();
            let mut columns = types.iter().map(|kind| cast(&numbers, kind).unwrap()).collect_vec();
            columns.push(Keys::of(&columns[6]).unwrap().into_array());
            columns.push(Arc::new(NullArray::new(2000)));
            columns.push(Arc::new(UInt32Array::from_iter_values(0..2000)));
            let part_of = (0..2000).map(|row| (mix(row) % parts) as u32).collect_vec();
            let (mut splitter, mut seen) = (Splitter::new(parts as usize, 1 << (18 + seed)), Vec::new());
            for start in (0..2000).step_by(250) {
                let batch = columns.iter().map(|column| column.slice(start, 250)).collect();
                if !splitter.push(batch, &part_of[start..start + 250]) && start < 1750 {
                    continue;
                }
                for (part, piece) in splitter.drain().unwrap().map(Result::unwrap) {
                    let found = unpack(&piece).unwrap();
                    let rows = found[found.len() - 1].as_primitive::<arrow_array::types::UInt32Type>();
                    assert!(rows.values().iter().all(|row| part_of[*row as usize] == part));
                    assert_eq!(found, columns.iter().map(|c| take(c, rows, None).unwrap()).collect_vec());
                    seen.extend(rows.values().iter().copied());
                }
            }
            assert!(seen.into_iter().sorted().eq(0..2000));
            assert_eq!(splitter.drain().unwrap().count(), 0);
        }
    }
}
