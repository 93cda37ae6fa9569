//! Stores a column as a smaller type, where every value comes back exactly.
//!
//! The prices `12.5` and `0.99` are floats of eight bytes that no compressor shrinks much. Times 100 they are the
//! integers 1250 and 99, which take eleven bits. Each value is turned back and compared as it is packed, so a column
//! with a single one that would change is stored as it is.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DataType, Field, Float64Type, Int64Type};
use graphcube_error::{Error, Result};
use graphcube_kernels::cpu::tuned;
use graphcube_kernels::encode::Keys;
use serde::{Deserialize, Serialize};

use super::chunks::{Chunk, present, strings};
use super::hex::Hex;

/// The key in a field's metadata. Its value is a [`Packing`] as JSON.
const KEY: &str = "graphcube:packing";
const POWERS: [f64; 10] = [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9];

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Packing {
    Hex(Hex),
    /// Floats as integers, with this many decimals.
    Scaled(usize),
}

/// The best packing of a column, if any, and its chunk as [`Chunk::of`] gives it.
pub(super) fn choose(arrays: &[ArrayRef]) -> Result<(Option<Packing>, Option<Chunk>)> {
    let candidates = match arrays.first().map(|array| array.data_type()) {
        Some(DataType::Utf8) => match Chunk::with_dictionary(arrays) {
            Some(chunk) => return Ok((None, Some(chunk))),
            None => Hex::candidates(strings(arrays).next().unwrap_or("")).map(Packing::Hex).collect(),
        },
        Some(DataType::Float64) => {
            let sample = present::<Float64Type>(&[arrays[0].slice(0, arrays[0].len().min(1024))]);
            let fitting = (0..POWERS.len()).filter(|decimals| scaled(&sample, *decimals).is_some());
            fitting.map(Packing::Scaled).collect()
        }
        _ => Vec::new(),
    };
    match candidates.into_iter().find_map(|packing| Some((packing, packing.pack(arrays)?))) {
        Some((packing, chunk)) => Ok((Some(packing), Some(chunk))),
        None => Ok((None, Chunk::of(arrays)?)),
    }
}

/// The integers that give these very floats when they are divided by a power of ten.
fn scaled(values: &[f64], decimals: usize) -> Option<Vec<i64>> {
    // Adding this rounds a small float to an integer, which then stands in the low bits of the sum.
    const ROUNDER: f64 = (3u64 << 51) as f64;
    const LARGEST: f64 = (1u64 << 50) as f64;
    let (power, mut integers) = (POWERS[decimals], vec![0; values.len()]);
    let all_fit = tuned(
        #[inline(always)]
        || {
            values.iter().zip(&mut integers).fold(true, |all_fit, (value, integer)| {
                let sum = value * power + ROUNDER;
                *integer = sum.to_bits().wrapping_sub(ROUNDER.to_bits()) as i64;
                let rounded = sum - ROUNDER;
                all_fit & (rounded.abs() < LARGEST) & ((rounded / power).to_bits() == value.to_bits())
            })
        },
    );
    all_fit.then_some(integers)
}

impl Packing {
    pub fn field(self, name: &str) -> Result<Field> {
        let stored = match self {
            Self::Hex(hex) => DataType::FixedSizeBinary(hex.bytes as i32),
            Self::Scaled(_) => DataType::Int64,
        };
        Ok(Field::new(name, stored, true)
            .with_metadata([(KEY.to_owned(), serde_json::to_string(&self)?)].into()))
    }

    /// `None` if some value does not fit.
    pub fn pack(self, arrays: &[ArrayRef]) -> Option<Chunk> {
        match self {
            Self::Hex(hex) => hex.pack(arrays),
            Self::Scaled(decimals) => {
                Some(Chunk::of_integers(arrays, &scaled(&present::<Float64Type>(arrays), decimals)?, 8))
            }
        }
    }

    /// `None` if the array is not of this packing.
    fn unpack(self, array: &ArrayRef) -> Option<ArrayRef> {
        Some(match self {
            Self::Hex(hex) => Arc::new(hex.unpack(array.as_fixed_size_binary_opt()?)?),
            Self::Scaled(decimals) => {
                let power = POWERS.get(decimals)?;
                Arc::new(
                    array
                        .as_primitive_opt::<Int64Type>()?
                        .unary::<_, Float64Type>(|value| value as f64 / power),
                )
            }
        })
    }
}

/// Its packing, if the field of a Parquet file has one.
fn packing(field: &Field) -> Result<Option<Packing>> {
    field.metadata().get(KEY).map(|json| serde_json::from_str(json).map_err(|_| unfit(field))).transpose()
}

fn unfit(field: &Field) -> Error {
    Error::internal(format!("column `{}` cannot be unpacked", field.name()))
}

/// A column of a Parquet file, as it was read from its source.
pub fn unpack(field: &Field, array: &ArrayRef) -> Result<ArrayRef> {
    packing(field)?.map_or(Some(array.clone()), |packing| packing.unpack(array)).ok_or_else(|| unfit(field))
}

/// The keys of a column of ids, if it was packed to just those bytes.
pub fn packed_keys(field: &Field, array: &ArrayRef) -> Result<Option<Keys>> {
    Ok(match (packing(field)?, array.as_fixed_size_binary_opt()) {
        (Some(Packing::Hex(hex)), Some(bytes)) => hex.keys(bytes),
        _ => None,
    })
}
