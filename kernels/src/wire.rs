//! Packs the numbers and arrays that the tasks of one build send to each other.
//!
//! A column of integers is written as its minimum and then each value's distance from that, in as few whole bytes as
//! the largest needs. `[2024, 2021, 2025]` becomes 2021 and the three bytes `[3, 0, 4]`. The `put_` functions append
//! to a buffer, and a [`Reader`] takes the same things back in the same order.
//!
//! These bytes never outlive their build, so the format is free to change. The exception is [`put_number`], which
//! sketches and Parquet pages use too.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, RecordBatch};
use arrow_ipc::reader::StreamReader;
use arrow_ipc::writer::StreamWriter;
use arrow_schema::DataType;
use graphcube_error::{Error, Result};

use crate::cpu::tuned;

pub fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_number(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

pub fn put_integers<T>(out: &mut Vec<u8>, values: &[T], get: impl Fn(&T) -> i64) {
    #[inline(always)]
    fn narrow<const N: usize>(out: &mut [u8], values: impl Iterator<Item = u64>) {
        for (bytes, value) in out.as_chunks_mut::<N>().0.iter_mut().zip(values) {
            bytes.copy_from_slice(&value.to_le_bytes()[..N]);
        }
    }
    tuned(
        #[inline(always)]
        || {
            let (least, most) =
                values.iter().map(&get).fold((i64::MAX, i64::MIN), |(l, m), v| (l.min(v), m.max(v)));
            let width = [0, 1, 2, 4].into_iter().find(|w| most.abs_diff(least) >> (8 * w) == 0).unwrap_or(8);
            out.push(width as u8);
            put_number(out, least as u64);
            let start = out.len();
            out.resize(start + width * values.len(), 0);
            let (out, offsets) =
                (&mut out[start..], values.iter().map(|value| get(value).wrapping_sub(least) as u64));
            match width {
                0 => {}
                1 => narrow::<1>(out, offsets),
                2 => narrow::<2>(out, offsets),
                4 => narrow::<4>(out, offsets),
                _ => narrow::<8>(out, offsets),
            }
        },
    );
}

/// Lets go of text that a few rows of `array` no longer use.
pub fn compact(array: &ArrayRef) -> ArrayRef {
    match array.data_type() {
        DataType::Utf8View => Arc::new(array.as_string_view().gc()),
        DataType::BinaryView => Arc::new(array.as_binary_view().gc()),
        _ => array.clone(),
    }
}

pub fn put_arrays(out: &mut Vec<u8>, arrays: &[ArrayRef]) -> Result<()> {
    let batch = RecordBatch::try_from_iter(arrays.iter().map(|array| ("", compact(array))))?;
    let mut writer = StreamWriter::try_new(Vec::new(), &batch.schema())?;
    writer.write(&batch)?;
    put_bytes(out, &writer.into_inner()?);
    Ok(())
}

/// Reads what the `put_` functions wrote.
pub struct Reader<'a>(pub &'a [u8]);

pub fn garbled() -> Error {
    Error::Unavailable("bytes that a build wrote came back garbled; build again".to_owned())
}

impl<'a> Reader<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.0.split_off(..count).ok_or_else(garbled)
    }

    pub fn number(&mut self) -> Result<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.take(1)?[0];
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(garbled())
    }

    pub fn count(&mut self) -> Result<usize> {
        Ok(self.number()? as usize)
    }

    pub fn bytes(&mut self) -> Result<&'a [u8]> {
        let count = self.count()?;
        self.take(count)
    }

    pub fn integers<T>(&mut self, count: usize, make: impl Fn(i64) -> T) -> Result<Vec<T>> {
        #[inline(always)]
        fn widen<const N: usize, T>(bytes: &[u8], make: impl Fn(i64) -> T) -> Vec<T> {
            let value = |bytes: &[u8; N]| {
                let mut whole = [0; 8];
                whole[..N].copy_from_slice(bytes);
                make(i64::from_le_bytes(whole))
            };
            bytes.as_chunks::<N>().0.iter().map(value).collect()
        }
        let (width, least) = (self.count()?, self.number()? as i64);
        let (bytes, make) =
            (self.take(width.saturating_mul(count))?, |offset: i64| make(least.wrapping_add(offset)));
        Ok(match width {
            0 => (0..count).map(|_| make(0)).collect(),
            1 => widen::<1, _>(bytes, make),
            2 => widen::<2, _>(bytes, make),
            4 => widen::<4, _>(bytes, make),
            8 => widen::<8, _>(bytes, make),
            _ => return Err(garbled()),
        })
    }

    pub fn arrays(&mut self) -> Result<Vec<ArrayRef>> {
        let batch =
            StreamReader::try_new(self.bytes()?, None).ok().and_then(|mut reader| reader.next()?.ok());
        Ok(batch.ok_or_else(garbled)?.into_parts().1)
    }

    pub fn array(&mut self) -> Result<ArrayRef> {
        self.arrays()?.pop().ok_or_else(garbled)
    }
}
