//! Numbers the different values of a column of text, if they are few.
//!
//! `web`, `shop`, `web` become the codes 0, 1, 0. Most such values are short, so one of up to 15 bytes is first looked
//! up with its length as one 128-bit key, in a small table of recent ones. That takes no loop over its bytes.

use std::collections::hash_map::Entry;

use arrow::array::{Array, ArrayRef, AsArray};

/// A column whose dictionary outgrows this is one of ids, and is cheaper without.
pub(super) const DICTIONARY_BYTES: usize = 128 << 10;
const RECENT_BITS: u32 = 10;

#[derive(Default)]
pub(super) struct Dictionary<'a> {
    pub known: foldhash::HashMap<&'a str, u32>,
    /// The values in the order of their codes, as Parquet stores them.
    pub page: Vec<u8>,
    /// For each row that is not NULL.
    pub codes: Vec<u32>,
}

impl<'a> Dictionary<'a> {
    /// `None` if there are too many values.
    pub fn of(arrays: &'a [ArrayRef]) -> Option<Self> {
        let mut dictionary = Self::default();
        let mut codes = Vec::with_capacity(arrays.iter().map(|array| array.len()).sum());
        // No key is all ones, since its top byte is a length below 16.
        let mut recent = vec![(u128::MAX, 0); 1 << RECENT_BITS];
        let masks: [u128; 16] = std::array::from_fn(|length| (1 << (8 * length)) - 1);
        for array in arrays.iter().map(|array| array.as_string::<i32>()) {
            let (text, nulls) = (array.value_data(), array.nulls());
            for (row, ends) in array.value_offsets().windows(2).enumerate() {
                if nulls.is_some_and(|nulls| nulls.is_null(row)) {
                    continue;
                }
                let length = (ends[1] - ends[0]) as usize;
                let Some((bytes, mask)) = text[ends[0] as usize..].first_chunk().zip(masks.get(length))
                else {
                    codes.push(dictionary.code(array.value(row))?);
                    continue;
                };
                let key = u128::from_le_bytes(*bytes) & mask | (length as u128) << 120;
                let hash =
                    (key as u64 ^ ((key >> 64) as u64).rotate_left(29)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
                let slot = &mut recent[(hash >> (64 - RECENT_BITS)) as usize];
                if slot.0 != key {
                    *slot = (key, dictionary.code(array.value(row))?);
                }
                codes.push(slot.1);
            }
        }
        Some(Self { codes, ..dictionary })
    }

    fn code(&mut self, value: &'a str) -> Option<u32> {
        let next = self.known.len() as u32;
        match self.known.entry(value) {
            Entry::Occupied(code) => Some(*code.get()),
            Entry::Vacant(_) if self.page.len() + value.len() > DICTIONARY_BYTES => None,
            Entry::Vacant(place) => {
                self.page.extend((value.len() as u32).to_le_bytes());
                self.page.extend(value.as_bytes());
                Some(*place.insert(next))
            }
        }
    }
}
