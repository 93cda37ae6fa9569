//! Numbers the values of one column in the order in which they first appear.
//!
//! `[Rome, Lyon, Rome]` becomes `[0, 1, 0]`, and a later batch `[Lyon, Oslo]` becomes `[1, 2]`. NULL is a value too.
//!
//! Dimensions have few values, so a small cache in front of the hash map answers nearly every row. A column that
//! Parquet stores as a dictionary costs one hash per entry of that, and none per row.

use arrow_array::cast::AsArray;
use arrow_array::types::Int32Type;
use arrow_array::{Array, ArrayRef, StringViewArray, UInt32Array, new_empty_array, new_null_array};
use arrow_buffer::ArrowNativeType;
use arrow_row::{RowConverter, SortField};
use arrow_schema::DataType;
use arrow_select::concat::concat;
use arrow_select::take::take;
use foldhash::HashMap;
use graphcube_error::Result;

use crate::wire::compact;

const UNSEEN: u32 = u32::MAX;
const RECENT: usize = 1024;

pub struct Interner {
    data_type: DataType,
    count: u32,
    /// The values, in the pieces in which they were found.
    values: Vec<ArrayRef>,
    null: Option<u32>,
    words: HashMap<u64, u32>,
    /// A cache in front of `words`, indexed by low bits, so that years and such are never hashed.
    recent: Box<[(u64, u32); RECENT]>,
    bytes: HashMap<Box<[u8]>, u32>,
    held_bytes: usize,
    /// A cache in front of `bytes`, by the view of a text.
    recent_text: Vec<(u128, u32)>,
    /// The last dictionary seen, and the numbers of those of its entries that rows have used.
    dictionary: Option<(ArrayRef, Vec<u32>)>,
}

/// What `numbers` gives for `values`. Where they are all the same, as a partition's are, it is asked for one.
fn for_each_value<T: PartialEq>(values: &[T], numbers: impl FnOnce(&[T]) -> Vec<u32>) -> Vec<u32> {
    // With no early exit in a stretch, the compiler compares many values at once.
    let is_same = |stretch: &[T]| stretch.iter().fold(true, |all, value| all & (*value == values[0]));
    match values.len() > 1 && values.chunks(64).all(is_same) {
        true => vec![numbers(&values[..1])[0]; values.len()],
        false => numbers(values),
    }
}

impl Interner {
    pub fn new(data_type: &DataType) -> Self {
        let data_type = match data_type {
            DataType::Dictionary(..) => DataType::Utf8View,
            other => other.clone(),
        };
        let (values, words, bytes) = Default::default();
        Self {
            data_type,
            count: 0,
            values,
            null: None,
            words,
            recent: Box::new([(0, UNSEEN); RECENT]),
            bytes,
            held_bytes: 0,
            recent_text: Vec::new(),
            dictionary: None,
        }
    }

    pub fn count(&self) -> usize {
        self.count as usize
    }

    pub fn bytes(&self) -> usize {
        48 * self.count() + 2 * self.held_bytes
    }

    /// The values by their numbers.
    pub fn values(&self) -> Result<ArrayRef> {
        let empty = new_empty_array(&self.data_type);
        Ok(concat(&self.values.iter().chain([&empty]).map(AsRef::as_ref).collect::<Vec<_>>())?)
    }

    pub fn intern(&mut self, column: &ArrayRef) -> Result<Vec<u32>> {
        if let Some(valid) = column.nulls().filter(|valid| valid.null_count() > 0) {
            let null = *self.null.get_or_insert_with(|| {
                self.values.push(new_null_array(&self.data_type, 1));
                self.count += 1;
                self.count - 1
            });
            let present = UInt32Array::from_iter_values(valid.valid_indices().map(|row| row as u32));
            let mut numbers = vec![null; column.len()];
            let found = self.intern(&take(column, &present, None)?)?;
            valid.valid_indices().zip(found).for_each(|(row, number)| numbers[row] = number);
            return Ok(numbers);
        }
        if let Some(coded) = column.as_dictionary_opt::<Int32Type>() {
            return self.intern_dictionary(coded.keys().values(), coded.values());
        }
        let mut fresh = Vec::new();
        let numbers = match (column.data_type().primitive_width(), column.as_string_view_opt()) {
            (Some(1), _) => self.intern_words::<u8>(column, &mut fresh),
            (Some(2), _) => self.intern_words::<u16>(column, &mut fresh),
            (Some(4), _) => self.intern_words::<u32>(column, &mut fresh),
            (Some(8), _) if !matches!(column.data_type(), DataType::Interval(_)) => {
                self.intern_words::<u64>(column, &mut fresh)
            }
            (_, Some(text)) => self.intern_text(text, &mut fresh),
            _ => {
                let format = RowConverter::new(vec![SortField::new(self.data_type.clone())])?;
                let rows = format.convert_columns(std::slice::from_ref(column))?;
                rows.iter()
                    .zip(0..)
                    .map(|(value, row)| self.intern_bytes(value.data(), row, &mut fresh))
                    .collect()
            }
        };
        if !fresh.is_empty() {
            self.count += fresh.len() as u32;
            self.values.push(compact(&take(column, &UInt32Array::from(fresh), None)?));
        }
        Ok(numbers)
    }

    /// Adds the row of each new value to `fresh`.
    fn intern_words<T: ArrowNativeType + Into<u64>>(
        &mut self,
        column: &ArrayRef,
        fresh: &mut Vec<u32>,
    ) -> Vec<u32> {
        let data = column.to_data();
        let words = &data.buffer::<T>(0)[..column.len()];
        let number = |(word, row): (&T, u32)| {
            let word: u64 = (*word).into();
            let recent = &mut self.recent[(word ^ word >> 44) as usize % RECENT];
            if recent.0 != word || recent.1 == UNSEEN {
                let number = self.words.entry(word).or_insert_with(|| {
                    fresh.push(row);
                    self.count + fresh.len() as u32 - 1
                });
                *recent = (word, *number);
            }
            recent.1
        };
        for_each_value(words, |words| words.iter().zip(0..u32::MAX).map(number).collect())
    }

    fn intern_bytes(&mut self, value: &[u8], row: u32, fresh: &mut Vec<u32>) -> u32 {
        self.bytes.get(value).copied().unwrap_or_else(|| {
            let number = self.count + fresh.len() as u32;
            fresh.push(row);
            self.held_bytes += value.len();
            self.bytes.insert(value.into(), number);
            number
        })
    }

    /// Equal views are equal texts within one array, and across arrays if they hold the text themselves.
    fn intern_text(&mut self, text: &StringViewArray, fresh: &mut Vec<u32>) -> Vec<u32> {
        let mut recent = std::mem::take(&mut self.recent_text);
        recent.resize(RECENT, (0, UNSEEN));
        recent.iter_mut().filter(|(view, _)| *view as u32 > 12).for_each(|(_, number)| *number = UNSEEN);
        let number = |(view, row): (&u128, u32)| {
            let mixed =
                (*view as u64 ^ ((view >> 64) as u64).rotate_left(5)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let slot = &mut recent[(mixed >> 54) as usize % RECENT];
            if slot.0 != *view || slot.1 == UNSEEN {
                *slot = (*view, self.intern_bytes(text.value(row as usize).as_bytes(), row, fresh));
            }
            slot.1
        };
        let numbers =
            for_each_value(text.views(), |views| views.iter().zip(0..u32::MAX).map(number).collect());
        self.recent_text = recent;
        numbers
    }

    fn intern_dictionary(&mut self, keys: &[i32], entries: &ArrayRef) -> Result<Vec<u32>> {
        let known = self.dictionary.take().filter(|(known, _)| known.to_data().ptr_eq(&entries.to_data()));
        let mut numbers = known.map_or_else(|| vec![UNSEEN; entries.len()], |(_, numbers)| numbers);
        let translate = |numbers: &[u32]| {
            for_each_value(keys, |keys| keys.iter().map(|key| numbers[*key as usize]).collect())
        };
        let mut found = translate(&numbers);
        if found.contains(&UNSEEN) {
            let mut unseen = Vec::new();
            for &key in keys {
                if numbers[key as usize] == UNSEEN {
                    numbers[key as usize] = 0;
                    unseen.push(key as u32);
                }
            }
            let unseen = UInt32Array::from(unseen);
            let fresh = self.intern(&arrow_cast::cast(&take(entries, &unseen, None)?, &self.data_type)?)?;
            unseen.values().iter().zip(fresh).for_each(|(key, number)| numbers[*key as usize] = number);
            found = translate(&numbers);
        }
        self.dictionary = Some((entries.clone(), numbers));
        Ok(found)
    }
}
