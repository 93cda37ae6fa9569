//! Brings ids of every type into a fixed width, so that they are hashed and compared without following a pointer.
//!
//! A 64-bit integer is its own *key*. Any other id becomes two words and a *form*, which says how to read them:
//!
//! | Id | Words | Form |
//! |---|---|---|
//! | `ann`, or any 16 bytes at most | The bytes | Their number |
//! | `123e4567-e89b-12d3-a456-426614174000` | The 128 bits that it spells | Its style of spelling |
//! | `ann.example@example.org` | A hash | *Long*: the bytes are kept beside the key, and compared |

use std::sync::{Arc, LazyLock, OnceLock};

use arrow_array::cast::AsArray;
use arrow_array::types::{Decimal128Type, UInt8Type, UInt64Type};
use arrow_array::{
    Array, ArrayRef, FixedSizeBinaryArray, LargeBinaryArray, StructArray, UInt8Array, UInt64Array,
};
use arrow_buffer::{BooleanBuffer, OffsetBuffer, ScalarBuffer};
use arrow_schema::{DataType, Field, Fields};
use graphcube_error::{Error, Result};
use itertools::Itertools;
use twox_hash::XxHash3_64;

use super::hex;
use crate::cpu::tuned;

/// The forms. Those from `SHORT` add the length, and those from `HEX` the style.
const NULL: u8 = 0;
const SHORT: u8 = 1;
const HEX: u8 = SHORT + 17;
pub(super) const LONG: u8 = HEX + hex::STYLES;

const ODD: u64 = 0x9e37_79b9_7f4a_7c15;

/// The keys of a column of ids.
pub enum Keys {
    Integers(ArrayRef, ScalarBuffer<u64>),
    Bytes(ByteKeys),
}

pub struct ByteKeys {
    low: ScalarBuffer<u64>,
    high: ScalarBuffer<u64>,
    pub(super) forms: ScalarBuffer<u8>,
    /// Empty, but for long ids.
    pub(super) long: LargeBinaryArray,
}

/// One key, as a label of `1 << shift` blocks sees it.
#[derive(Clone, Copy)]
pub(super) struct Key {
    pub block: usize,
    /// Its high bits choose a place within the block.
    pub hash: u64,
    /// With the form, they tell the key from all others of its block.
    pub words: [u64; 2],
    pub form: u8,
}

impl Key {
    /// The low bits of the id, turned by a hash of the rest, are its block. So blocks are even whatever the pattern
    /// of the ids, a block need only know the rest, and the rests of consecutive ids are consecutive.
    ///
    /// The hash is a permutation of the rests, with `shift` low bits of zero.
    #[inline(always)]
    pub fn of_integer(id: u64, shift: u32) -> Self {
        let rest = (id ^ 1 << 63) >> shift;
        let hash = ((rest ^ rest >> 32) << shift).wrapping_mul(ODD);
        let block = id.wrapping_add(hash >> 32) & ((1 << shift) - 1);
        Self { block: block as usize, hash, words: [rest, 0], form: SHORT }
    }

    #[inline(always)]
    fn of_bytes(words: [u64; 2], form: u8, shift: u32) -> Self {
        let stir = |word: u64| (word ^ word >> 32).wrapping_mul(ODD);
        let hash = stir(stir(stir(words[1]) ^ words[0]) ^ u64::from(form));
        Self { block: (hash >> 32 >> (32 - shift)) as usize, hash: hash << shift, words, form }
    }
}

/// Keys of one kind, so that a loop over them is compiled for it.
pub(super) trait Column {
    fn key(&self, row: usize, shift: u32) -> Key;

    /// All in order, which needs no check of each row.
    fn keys(&self, shift: u32) -> impl Iterator<Item = Key>;
}

impl Column for [u64] {
    #[inline(always)]
    fn key(&self, row: usize, shift: u32) -> Key {
        Key::of_integer(self[row], shift)
    }

    #[inline(always)]
    fn keys(&self, shift: u32) -> impl Iterator<Item = Key> {
        self.iter().map(move |id| Key::of_integer(*id, shift))
    }
}

impl Column for ByteKeys {
    #[inline(always)]
    fn key(&self, row: usize, shift: u32) -> Key {
        Key::of_bytes([self.low[row], self.high[row]], self.forms[row], shift)
    }

    #[inline(always)]
    fn keys(&self, shift: u32) -> impl Iterator<Item = Key> {
        let all = self.low.iter().zip(self.high.iter()).zip(self.forms.iter());
        all.map(move |((low, high), form)| Key::of_bytes([*low, *high], *form, shift))
    }
}

impl ByteKeys {
    #[inline(always)]
    fn new<'a>(ids: impl ExactSizeIterator<Item = &'a [u8]> + Clone) -> Self {
        let count = ids.len();
        let (mut low, mut high, mut forms) = (vec![0; count], vec![0; count], vec![NULL; count]);
        for (id, low, high, form) in itertools::izip!(ids.clone(), &mut low, &mut high, &mut forms) {
            ([*low, *high], *form) = if id.len() <= 16 {
                (padded(id), SHORT + id.len() as u8)
            } else if let Some((words, style)) = hex::pack(id) {
                (words, HEX + style)
            } else {
                ([hash_of_long(id), 0], LONG)
            };
        }
        let long = match forms.contains(&LONG) {
            true => LargeBinaryArray::from_iter_values(
                ids.zip(&forms).map(|(id, form)| if *form == LONG { id } else { &[] }),
            ),
            false => no_long_ids(count),
        };
        Self { low: low.into(), high: high.into(), forms: forms.into(), long }
    }

    fn with_nulls_of(mut self, ids: &dyn Array) -> Self {
        if let Some(valid) = ids.nulls().filter(|valid| valid.null_count() > 0) {
            self.forms =
                self.forms.iter().zip(valid).map(|(form, valid)| if valid { *form } else { NULL }).collect();
        }
        self
    }

    fn bytes(&self, row: usize) -> Option<Vec<u8>> {
        let words = [self.low[row], self.high[row]];
        match self.forms[row] {
            NULL => None,
            form @ SHORT..HEX => {
                Some(words.map(u64::to_le_bytes).concat()[..usize::from(form - SHORT)].to_vec())
            }
            form @ HEX..LONG => Some(hex::spell(words, form - HEX)),
            LONG.. => Some(self.long.value(row).to_vec()),
        }
    }
}

/// The usual batch needs no memory for this.
fn no_long_ids(count: usize) -> LargeBinaryArray {
    let empty = |count| LargeBinaryArray::new(OffsetBuffer::new_zeroed(count), Vec::<u8>::new().into(), None);
    static SHARED: OnceLock<LargeBinaryArray> = OnceLock::new();
    let shared = SHARED.get_or_init(|| empty(8192));
    if count <= shared.len() { shared.slice(0, count) } else { empty(count) }
}

/// Tests keep few bits of it, so that long ids collide.
fn hash_of_long(id: &[u8]) -> u64 {
    XxHash3_64::oneshot(id) >> if cfg!(test) { 52 } else { 0 }
}

/// At most 16 bytes, followed by zeros. Two loads that overlap are quicker than a copy of unknown length.
#[inline(always)]
fn padded(id: &[u8]) -> [u64; 2] {
    if let (Some(first), Some(last)) = (id.first_chunk(), id.last_chunk()) {
        let rest = u64::from_le_bytes(*last).checked_shr(8 * (16 - id.len() as u32));
        [u64::from_le_bytes(*first), rest.unwrap_or(0)]
    } else if let (Some(first), Some(last)) = (id.first_chunk(), id.last_chunk()) {
        let [first, last] = [first, last].map(|bytes| u64::from(u32::from_le_bytes(*bytes)));
        [first | last << (8 * (id.len() - 4)), 0]
    } else {
        [id.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte)), 0]
    }
}

static FIELDS: LazyLock<Fields> = LazyLock::new(|| {
    use DataType::{LargeBinary, UInt8, UInt64};
    let fields = [("low", UInt64), ("high", UInt64), ("form", UInt8), ("long", LargeBinary)];
    fields.into_iter().map(|(name, kind)| Field::new(name, kind, true)).collect()
});

impl Keys {
    /// Takes ids, or what [`Self::into_array`] gave.
    pub fn of(ids: &dyn Array) -> Result<Self> {
        let keys = match ids.data_type() {
            DataType::Int64 | DataType::UInt64 => {
                let data = ids.to_data();
                let words = ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len());
                return Ok(Self::Integers(ids.slice(0, ids.len()), words));
            }
            DataType::Struct(fields) if *fields == *FIELDS => {
                let columns = ids.as_struct().columns();
                let [low, high] = [0, 1].map(|at| columns[at].as_primitive::<UInt64Type>().values().clone());
                let forms = columns[2].as_primitive::<UInt8Type>().values().clone();
                ByteKeys { low, high, forms, long: columns[3].as_binary().clone() }
            }
            DataType::Utf8View => {
                let text = ids.as_string_view();
                tuned(
                    #[inline(always)]
                    || ByteKeys::new((0..text.len()).map(|row| text.value(row).as_bytes())),
                )
            }
            DataType::Binary => {
                let bytes = ids.as_binary::<i32>();
                ByteKeys::new((0..bytes.len()).map(|row| bytes.value(row)))
            }
            DataType::Decimal128(..) => {
                ByteKeys::new(ids.as_primitive::<Decimal128Type>().values().inner().chunks_exact(16))
            }
            other => return Err(Error::internal(format!("ids of the type {other}"))),
        };
        Ok(Self::Bytes(keys.with_nulls_of(ids)))
    }

    /// The keys of the text that spells these bytes in lower case, with a UUID's dashes or none. `None` unless there
    /// are 16 to a row.
    pub fn of_lower_hex(ids: &FixedSizeBinaryArray, dashed: bool) -> Option<Self> {
        let words =
            &(ids.value_length() == 16).then(|| ids.value_data().as_chunks::<8>().0)?[..2 * ids.len()];
        let [low, high] = [0, 1].map(|half| {
            words.as_chunks::<2>().0.iter().map(|id| u64::from_le_bytes(id[half])).collect::<Vec<_>>().into()
        });
        let forms = vec![HEX + if dashed { hex::DASHED } else { 0 }; ids.len()].into();
        let long = no_long_ids(ids.len());
        Some(Self::Bytes(ByteKeys { low, high, forms, long }.with_nulls_of(ids)))
    }

    /// The type that [`Self::into_array`] gives to ids other than integers.
    pub fn data_type() -> DataType {
        DataType::Struct(FIELDS.clone())
    }

    /// The keys as a column, which can be filtered and sent with the rest of its rows.
    pub fn into_array(self) -> ArrayRef {
        match self {
            Self::Integers(ids, _) => ids,
            Self::Bytes(ByteKeys { low, high, forms, long }) => {
                let [low, high] =
                    [low, high].map(|words| Arc::new(UInt64Array::new(words, None)) as ArrayRef);
                let columns = vec![low, high, Arc::new(UInt8Array::new(forms, None)), Arc::new(long)];
                Arc::new(StructArray::new(FIELDS.clone(), columns, None))
            }
        }
    }

    pub(super) fn len(&self) -> usize {
        match self {
            Self::Integers(_, words) => words.len(),
            Self::Bytes(keys) => keys.forms.len(),
        }
    }

    /// Each key's block among `1 << shift`, the same on every machine. NULL has any.
    pub fn blocks(&self, shift: u32) -> Vec<u32> {
        match self {
            Self::Integers(_, ids) => tuned(
                #[inline(always)]
                || ids.keys(shift).map(|key| key.block as u32).collect(),
            ),
            Self::Bytes(keys) => (0..self.len()).map(|row| keys.key(row, shift).block as u32).collect(),
        }
    }

    /// Per row, whether `other` has another id. Rows where either is NULL get any answer.
    pub fn differ(&self, other: &Self) -> Result<BooleanBuffer> {
        let differ = |a: &ScalarBuffer<u64>, b: &ScalarBuffer<u64>| {
            let [a, b] = [a, b].map(|words| UInt64Array::new(words.clone(), None));
            Ok::<_, Error>(arrow_ord::cmp::neq(&a, &b)?.into_parts().0)
        };
        match (self, other) {
            (Self::Integers(_, a), Self::Integers(_, b)) => differ(a, b),
            (Self::Bytes(a), Self::Bytes(b)) => {
                // Nearly always the first word decides.
                let differ = differ(&a.low, &b.low)?;
                if differ.count_set_bits() == differ.len() {
                    return Ok(differ);
                }
                let rest = |keys: &'_ ByteKeys, row: usize| (keys.high[row], keys.forms[row]);
                Ok(BooleanBuffer::collect_bool(self.len(), |row| {
                    differ.value(row)
                        || rest(a, row) != rest(b, row)
                        || a.long.value(row) != b.long.value(row)
                }))
            }
            _ => Err(Error::internal("ids of different types were compared")),
        }
    }

    /// The id of a row as text, unless it is NULL. `kind` is the type that the ids had. Binary ids are in hexadecimal.
    pub fn show(&self, row: usize, kind: &DataType) -> Option<String> {
        match self {
            Self::Integers(ids, _) if ids.is_null(row) => None,
            Self::Integers(_, ids) if *kind == DataType::Int64 => Some((ids[row] as i64).to_string()),
            Self::Integers(_, ids) => Some(ids[row].to_string()),
            Self::Bytes(keys) => keys.bytes(row).map(|bytes| match (kind, bytes.first_chunk()) {
                (DataType::Decimal128(..), Some(number)) => i128::from_ne_bytes(*number).to_string(),
                (DataType::Binary, _) => bytes.iter().map(|byte| format!("{byte:02x}")).join(""),
                _ => String::from_utf8_lossy(&bytes).into_owned(),
            }),
        }
    }
}
