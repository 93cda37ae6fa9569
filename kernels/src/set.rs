//! The set of a column's values in one cell, from which `count(DISTINCT x)` rolls up exactly.
//!
//! If 10 and 20 called from Oslo in January, and 20 and 30 in February, the two cells hold {10, 20} and {20, 30}.
//! Their union has three members, where their counts would add up to four.
//!
//! A member is the value itself, and never a position in some table, so sets from any two versions merge rightly.
//!
//! | Values | Stored as |
//! |---|---|
//! | Small integers that lie close together, as most ids do | A Roaring bitmap |
//! | Other numbers, times, and UUIDs in lower case | The gaps between them in order |
//! | Other text | In order, each without the start that it shares with the one before |
//!
//! Views store sets, so these bytes are part of the format.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Decimal128Type, Float64Type, Int64Type, UInt64Type};
use arrow_array::{Array, BinaryArray};
use arrow_cast::cast;
use arrow_schema::DataType;
use graphcube_error::{Error, Result};
use roaring::RoaringBitmap;

use crate::wire::{Reader, garbled, put_bytes, put_number};

/// A bitmap slows down as its numbers scatter, so it takes none from here on.
const BITMAP_END: u128 = 1 << 30;
/// Fewer numbers than this are not worth a bitmap.
const BITMAP_FEWEST: usize = 64;

#[derive(Debug, Clone, Default)]
pub struct Set(Held);

/// A build makes a set for each row, so one of a single member is small.
#[derive(Debug, Clone, Default)]
enum Held {
    #[default]
    Empty,
    /// Its high and low half.
    Number(u64, u64),
    Text(Arc<[u8]>),
    Many(Arc<Members>),
}

/// They may repeat until they are tidied.
#[derive(Debug, Clone, Default)]
struct Members {
    bitmap: RoaringBitmap,
    numbers: Vec<u128>,
    texts: Vec<Arc<[u8]>>,
    text_bytes: usize,
    /// How many numbers and texts there were when they were last tidy.
    tidied: usize,
}

/// The 128 bits that `text` spells, if it is a UUID in lower case. No two texts spell the same.
fn uuid(text: &[u8]) -> Option<u128> {
    let text: &[u8; 36] = text.try_into().ok()?;
    text.iter().enumerate().try_fold(0, |bits, place| match place {
        (8 | 13 | 18 | 23, dash) => (*dash == b'-').then_some(bits),
        (_, digit @ b'0'..=b'9') => Some(bits << 4 | u128::from(digit - b'0')),
        (_, digit @ b'a'..=b'f') => Some(bits << 4 | u128::from(digit - b'a' + 10)),
        _ => None,
    })
}

impl Set {
    /// Whether values of this type can be members.
    pub fn takes(kind: &DataType) -> bool {
        use DataType::{Boolean, Date32, Decimal128, Timestamp};
        matches!(kind, Boolean | Date32 | Decimal128(..) | Timestamp(..))
            || kind.is_integer()
            || kind.is_floating()
            || kind.is_string()
            || kind.is_binary()
    }

    /// A set for each value, which is empty for a NULL.
    pub fn singles(values: &dyn Array) -> Result<Vec<Self>> {
        fn each<T>(values: impl Iterator<Item = Option<T>>, member: impl Fn(T) -> Held) -> Vec<Set> {
            values.map(|value| Set(value.map_or(Held::Empty, &member))).collect()
        }
        let number = |bits: u128| Held::Number((bits >> 64) as u64, bits as u64);
        Ok(match values.data_type() {
            DataType::Dictionary(_, kind) => return Self::singles(&cast(values, kind)?),
            kind if !Self::takes(kind) => return Err(Error::internal(format!("no set holds {kind}"))),
            DataType::UInt64 => each(values.as_primitive::<UInt64Type>().iter(), |n| number(n.into())),
            DataType::Decimal128(..) => {
                each(values.as_primitive::<Decimal128Type>().iter(), |digits| number(digits as u128))
            }
            // Both zeros are one value, and so are all NaNs.
            kind if kind.is_floating() => {
                let bits = |value: f64| if value.is_nan() { f64::NAN } else { value + 0.0 }.to_bits();
                let floats = cast(values, &DataType::Float64)?;
                each(floats.as_primitive::<Float64Type>().iter(), |value| number(bits(value).into()))
            }
            DataType::FixedSizeBinary(_) => Self::singles(&cast(values, &DataType::Binary)?)?,
            kind if kind.is_string() || kind.is_binary() => {
                let text = |text: &[u8]| uuid(text).map_or_else(|| Held::Text(text.into()), number);
                each(cast(values, &DataType::BinaryView)?.as_binary_view().iter(), text)
            }
            _ => {
                let integers = cast(values, &DataType::Int64)?;
                each(integers.as_primitive::<Int64Type>().iter(), |n| number(i128::from(n) as u128))
            }
        })
    }

    pub fn merge(&mut self, other: &Self) {
        match (&mut self.0, &other.0) {
            (_, Held::Empty) => {}
            (Held::Empty, _) => self.clone_from(other),
            (Held::Many(members), _) => Arc::make_mut(members).add(other),
            (Held::Number(..) | Held::Text(_), _) => {
                let mut members = Members::default();
                members.add(self);
                members.add(other);
                self.0 = Held::Many(members.into());
            }
        }
    }

    pub fn count(&mut self) -> u64 {
        match &mut self.0 {
            Held::Empty => 0,
            Held::Number(..) | Held::Text(_) => 1,
            Held::Many(members) => {
                let members = Arc::make_mut(members);
                members.tidy();
                members.bitmap.len() + members.tidied as u64
            }
        }
    }

    /// About what it takes in memory.
    pub fn bytes(&self) -> usize {
        let held = match &self.0 {
            Held::Empty | Held::Number(..) => 0,
            Held::Text(text) => 16 + text.len(),
            Held::Many(all) => {
                let lists = 16 * all.numbers.capacity() + 32 * all.texts.capacity() + all.text_bytes;
                size_of::<Members>() + all.bitmap.serialized_size() + lists
            }
        };
        size_of::<Self>() + held
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let (mut all, mut bitmap, mut out) = (Members::default(), Vec::new(), Vec::new());
        all.add(self);
        all.tidy();
        let is_dense = all.bitmap.serialized_size() as u64 <= 3 * all.bitmap.len();
        if !is_dense || all.bitmap.serialize_into(&mut bitmap).is_err() {
            bitmap.clear();
            all.numbers.splice(..0, all.bitmap.iter().map(u128::from));
        }
        put_bytes(&mut out, &bitmap);
        put_number(&mut out, all.numbers.len() as u64);
        let mut before = 0;
        for number in all.numbers {
            put_gap(&mut out, number - std::mem::replace(&mut before, number));
        }
        let mut before = &[][..];
        for text in &all.texts {
            let shared = before.iter().zip(text.iter()).take_while(|(a, b)| a == b).count();
            put_number(&mut out, shared as u64);
            put_bytes(&mut out, &text[shared..]);
            before = text;
        }
        out
    }

    /// As a view stores them.
    pub fn column(sets: &[Self]) -> Result<BinaryArray> {
        let sets: Vec<_> = sets.iter().map(Self::to_bytes).collect();
        if i32::try_from(sets.iter().map(Vec::len).sum::<usize>()).is_err() {
            return Err(Error::Limit("its sets of distinct values take more than 2 GB".to_owned()));
        }
        Ok(BinaryArray::from_iter_values(sets))
    }

    pub fn read_column(stored: &dyn Array) -> Result<Vec<Self>> {
        let read = |bytes: Option<&[u8]>| bytes.map_or_else(|| Ok(Self::default()), Self::from_bytes);
        stored.as_binary::<i32>().iter().map(read).collect()
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let (mut reader, mut all) = (Reader(bytes), Members::default());
        if let bitmap @ [_, ..] = reader.bytes()? {
            all.bitmap = RoaringBitmap::deserialize_from(bitmap).map_err(|_| garbled())?;
        }
        let (mut number, mut text) = (0u128, Vec::new());
        for _ in 0..reader.number()? {
            number = number.wrapping_add(gap(&mut reader)?);
            all.numbers.push(number);
        }
        while !reader.is_empty() {
            text.truncate(reader.count()?);
            text.extend_from_slice(reader.bytes()?);
            all.text_bytes += text.len();
            all.texts.push(text[..].into());
        }
        all.tidied = all.numbers.len() + all.texts.len();
        Ok(Self(Held::Many(all.into())))
    }
}

/// Seven bits to a byte, whose eighth says that more follow.
fn put_gap(out: &mut Vec<u8>, mut gap: u128) {
    while gap >= 0x80 {
        out.push(gap as u8 | 0x80);
        gap >>= 7;
    }
    out.push(gap as u8);
}

fn gap(reader: &mut Reader) -> Result<u128> {
    let last = reader.0.iter().position(|byte| *byte < 0x80).ok_or_else(garbled)?;
    let bytes = reader.0.split_off(..=last).ok_or_else(garbled)?;
    Ok(bytes.iter().rev().fold(0, |gap, byte| gap << 7 | u128::from(byte & 0x7f)))
}

impl Members {
    fn add(&mut self, set: &Set) {
        match &set.0 {
            Held::Empty => {}
            Held::Number(high, low) => self.numbers.push(u128::from(*high) << 64 | u128::from(*low)),
            Held::Text(text) => {
                self.text_bytes += text.len();
                self.texts.push(text.clone());
            }
            Held::Many(other) => {
                self.bitmap |= &other.bitmap;
                self.numbers.extend_from_slice(&other.numbers);
                self.texts.extend_from_slice(&other.texts);
                self.text_bytes += other.text_bytes;
            }
        }
        if self.numbers.len() + self.texts.len() > 2 * self.tidied + BITMAP_FEWEST {
            self.tidy();
        }
    }

    fn tidy(&mut self) {
        // A stable sort makes use of the runs that are in order already.
        self.numbers.sort();
        self.numbers.dedup();
        self.texts.sort();
        self.texts.dedup();
        let small = self.numbers.partition_point(|number| *number < BITMAP_END);
        if small >= BITMAP_FEWEST || !self.bitmap.is_empty() {
            self.bitmap.extend(self.numbers.drain(..small).map(|number| number as u32));
        }
        self.text_bytes = self.texts.iter().map(|text| text.len()).sum();
        self.tidied = self.numbers.len() + self.texts.len();
    }
}
