//! Mergeable summaries behind `approx_distinct` and `approx_median`.
//!
//! Both hold their keys exactly until there are too many, and then coarsen one level at a time: the distinct
//! sketch keeps only hashes with one more leading zero, and the quantile sketch forgets one more low bit.
//! The outcome depends on the values alone and never on the order of merging, so every route to an
//! approximate answer gives the same one. Views store sketches: their bytes and hashes are part of the format.

use arrow_array::Array;
use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int64Type};
use arrow_cast::cast;
use arrow_schema::DataType;
use graphcube_error::Result;
use graphcube_planner::sizes::mix;
use twox_hash::XxHash3_64;

use crate::wire::{Reader, put_number};

pub type Distinct = Sketch<false>;
pub type Quantiles = Sketch<true>;

#[derive(Debug, Clone, Default)]
pub struct Sketch<const QUANTILES: bool> {
    level: u32,
    /// How many entries there were when they were last tidy.
    tidied: u32,
    /// Keys, and how often each was seen.
    entries: Vec<(u64, u64)>,
}

/// Maps floats to integers of the same order, and back.
pub fn float_order(bits: i64) -> i64 {
    bits ^ ((bits >> 63) as u64 >> 1) as i64
}

impl<const QUANTILES: bool> Sketch<QUANTILES> {
    const CAPACITY: usize = if QUANTILES { 2048 } else { 8192 };

    /// The key of each value. Those of NULLs mean nothing.
    pub fn keys(values: &dyn Array) -> Result<Vec<u64>> {
        let hash = |bytes: Option<&[u8]>| XxHash3_64::oneshot(bytes.unwrap_or_default());
        let kind = values.data_type();
        Ok(if QUANTILES || kind.is_floating() {
            let floats = cast(values, &DataType::Float64)?;
            // Adding zero makes -0 into 0.
            let key = |value: &f64| float_order((value + 0.0).to_bits() as i64) as u64 ^ (1 << 63);
            let keys = floats.as_primitive::<Float64Type>().values().iter().map(key);
            keys.map(|key| if QUANTILES { key } else { mix(key) }).collect()
        } else if kind.is_integer() && *kind != DataType::UInt64 {
            let integers = cast(values, &DataType::Int64)?;
            integers
                .as_primitive::<Int64Type>()
                .values()
                .iter()
                .map(|value| mix(*value as u64 ^ (1 << 63)))
                .collect()
        } else if kind.is_binary() {
            cast(values, &DataType::BinaryView)?.as_binary_view().iter().map(hash).collect()
        } else {
            cast(values, &DataType::Utf8View)?
                .as_string_view()
                .iter()
                .map(|text| hash(text.map(str::as_bytes)))
                .collect()
        })
    }

    pub fn add(&mut self, key: u64, times: u64) {
        self.entries.push((key, times));
        self.tidy_if_grown();
    }

    pub fn merge(&mut self, other: &Self) {
        self.level = self.level.max(other.level);
        self.entries.extend(&other.entries);
        self.tidy_if_grown();
    }

    /// As if each value had been seen so many times as often.
    pub fn repeat(&mut self, times: u64) {
        self.entries.iter_mut().for_each(|(_, seen)| *seen *= times);
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>() + 16 * self.entries.capacity()
    }

    fn tidy_if_grown(&mut self) {
        if self.entries.len() > 2 * self.tidied as usize + 14 {
            self.tidy();
        }
    }

    fn tidy(&mut self) {
        self.entries.sort_by_key(|(key, _)| *key);
        loop {
            let level = self.level;
            self.entries.retain_mut(|(key, _)| {
                *key = if QUANTILES { *key >> level << level } else { *key };
                QUANTILES || key.leading_zeros() >= level
            });
            self.entries
                .dedup_by(|(key, times), (kept, total)| (key == kept).then(|| *total += *times).is_some());
            if self.entries.len() <= Self::CAPACITY {
                break;
            }
            self.level += 1;
        }
        self.tidied = self.entries.len() as u32;
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut tidy = self.clone();
        tidy.tidy();
        let (mut out, mut previous) = (vec![tidy.level as u8], 0);
        for (key, times) in tidy.entries {
            // Keys of round numbers differ in their high bits, which swapping turns into a short number.
            put_number(&mut out, if QUANTILES { (key - previous).swap_bytes() } else { key - previous });
            if QUANTILES {
                put_number(&mut out, times);
            }
            previous = key;
        }
        out
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader(bytes);
        let (level, mut entries, mut key) = (reader.number()?.min(63) as u32, Vec::new(), 0u64);
        while !reader.is_empty() {
            let step = reader.number()?;
            key = key.wrapping_add(if QUANTILES { step.swap_bytes() } else { step });
            entries.push((key, if QUANTILES { reader.number()? } else { 1 }));
        }
        Ok(Self { level, tidied: entries.len() as u32, entries })
    }
}

impl Distinct {
    pub fn estimate(&mut self) -> u64 {
        self.tidy();
        (self.entries.len() as u64) << self.level
    }
}

impl Quantiles {
    pub fn median(&mut self) -> Option<f64> {
        self.tidy();
        let total: u64 = self.entries.iter().map(|(_, times)| times).sum();
        let at = |rank: u64| {
            let mut passed = 0;
            let (key, _) = self.entries.iter().find(|(_, times)| {
                passed += times;
                passed > rank
            })?;
            let value = |key: u64| f64::from_bits(float_order((key ^ (1 << 63)) as i64) as u64);
            let (low, high) = (value(*key), value(key | ((1 << self.level) - 1)));
            // Zero and the infinities are the only values of their buckets that data tends to hold.
            Some(
                [low, high]
                    .into_iter()
                    .find(|end| *end == 0.0 || end.is_infinite())
                    .unwrap_or(low.midpoint(high)),
            )
        };
        Some(at(total.checked_sub(1)? / 2)?.midpoint(at(total / 2)?))
    }
}

#[cfg(test)]
mod tests {
    use arrow_array::Int64Array;

    use super::*;

    /// The same values in one sketch, and in several that pass through bytes and merge backwards.
    fn both_ways<const Q: bool>(values: Vec<i64>) -> Sketch<Q> {
        let keys = Sketch::<Q>::keys(&Int64Array::from(values)).unwrap();
        let of = |keys: &[u64]| {
            let mut sketch = Sketch::<Q>::default();
            keys.iter().for_each(|key| sketch.add(*key, 1));
            sketch
        };
        let mut merged = Sketch::<Q>::default();
        keys.chunks(7000)
            .rev()
            .for_each(|part| merged.merge(&Sketch::from_bytes(&of(part).to_bytes()).unwrap()));
        assert_eq!(merged.to_bytes(), of(&keys).to_bytes());
        merged
    }

    #[test]
    fn few_values_are_exact_and_many_are_close_in_any_order() {
        assert_eq!(both_ways::<false>((0..9000).map(|n| n % 500).collect()).estimate(), 500);
        assert_eq!(both_ways::<true>(vec![-3, 2015, 2016, 9000]).median(), Some(2015.5));
        assert_eq!(Quantiles::default().median(), None);
        assert!(both_ways::<false>((0..60_000).collect()).estimate().abs_diff(60_000) < 2400);
        assert!((both_ways::<true>((0..60_000).collect()).median().unwrap() - 30_000.0).abs() < 300.0);
    }
}
