//! What is remembered of a column: its kind, its range, and a sample of its values.
//!
//! A sketch counts the values whose hashes lie below a bound, which halves whenever it holds too many. So it is
//! exact for a small column, and two sketches sample the same values, by which they tell how far columns overlap.
//!
//! An overlap means little if it could hardly have failed. The stars 1 to 5 are all among the films 1 to 9,000, but so
//! is any small number. So the neighbours of each integer are looked up too, and only what beats their rate counts.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;

use arrow::array::{Array, ArrayRef, AsArray, StringArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type, Int64Type, TimeUnit};
use foldhash::HashMap;
use foldhash::quality::FixedState;
use graphcube_error::Result;
use graphcube_sources::read::marks::is_mark;

const SAMPLED_ROWS: usize = 20_000;
const PROBES: usize = 256;
const EXAMPLES: usize = 16;
/// How likely a word is taken to be in some other column by chance.
const CHANCE_OF_TEXT: f64 = 0.05;

/// In the order in which one gives way to the next.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    #[default]
    Empty,
    Boolean,
    Integer,
    /// Floats that are all whole, as integers with gaps become in pandas.
    Whole,
    Float,
    Time,
    Text,
    Uuid,
    /// Decimals of more than 38 digits, which no measure takes.
    Wide,
    Other,
}

#[derive(Debug, Clone, Copy)]
pub struct Value {
    /// Equal ids hash alike, be they integers, floats or text.
    pub hash: u64,
    /// The whole part of a number, or the seconds of a time.
    number: Option<i64>,
}

pub type Values = Vec<Option<Value>>;

impl Value {
    fn of_integer(number: i64) -> Self {
        Self { hash: FixedState::default().hash_one(number), number: Some(number) }
    }

    pub fn of(other: impl std::hash::Hash) -> Self {
        Self { hash: FixedState::default().hash_one(other), number: None }
    }

    pub fn of_text(text: &str) -> Self {
        match text.parse() {
            Ok(number) if !text.starts_with(['0', '+']) || text == "0" => Self::of_integer(number),
            _ => Self::of(text),
        }
    }
}

pub fn text(values: &ArrayRef) -> Result<StringArray> {
    Ok(cast(values, &DataType::Utf8)?.as_string().clone())
}

pub fn values(array: &ArrayRef) -> Result<(Kind, Values)> {
    let integers = |array: &ArrayRef, value: fn(i64) -> Value| -> Result<Values> {
        Ok(cast(array, &DataType::Int64)?.as_primitive::<Int64Type>().iter().map(|n| n.map(value)).collect())
    };
    let kind = match array.data_type() {
        DataType::Dictionary(_, kind) => return values(&cast(array, kind)?),
        DataType::Null => return Ok((Kind::Empty, vec![None; array.len()])),
        DataType::Decimal256(..) => return Ok((Kind::Wide, vec![None; array.len()])),
        // These may pass 64 bits.
        DataType::UInt64 | DataType::Decimal128(_, 0) => Kind::Integer,
        kind if kind.is_integer() => return Ok((Kind::Integer, integers(array, Value::of_integer)?)),
        kind if kind.is_numeric() => {
            let numbers = cast(array, &DataType::Float64)?;
            let numbers = numbers.as_primitive::<Float64Type>();
            let is_whole = |number: f64| number.fract() == 0.0 && number.abs() < 9e15;
            let value = |number: f64| match is_whole(number) {
                true => Value::of_integer(number as i64),
                false => Value { number: Some(number as i64), ..Value::of(number.to_bits()) },
            };
            let kind = if numbers.iter().flatten().all(is_whole) { Kind::Whole } else { Kind::Float };
            return Ok((kind, numbers.iter().map(|number| number.map(value)).collect()));
        }
        DataType::Boolean => Kind::Boolean,
        DataType::Date32 | DataType::Date64 | DataType::Timestamp(..) => {
            let moment = |second: i64| Value { number: Some(second), ..Value::of((0, second)) };
            return Ok((
                Kind::Time,
                integers(&cast(array, &DataType::Timestamp(TimeUnit::Second, None))?, moment)?,
            ));
        }
        // Other bytes are more likely a payload than an id.
        DataType::FixedSizeBinary(16) => {
            return Ok((
                Kind::Uuid,
                array.as_fixed_size_binary().iter().map(|id| id.map(Value::of)).collect(),
            ));
        }
        kind if kind.is_string() => Kind::Text,
        _ => return Ok((Kind::Other, vec![None; array.len()])),
    };
    Ok((
        kind,
        text(array)?.iter().map(|text| text.filter(|text| !text.is_empty()).map(Value::of_text)).collect(),
    ))
}

#[derive(Debug, Clone, Default)]
pub struct Sketch {
    pub kind: Kind,
    pub filled: u64,
    /// Of its numbers, or of its times in seconds.
    pub range: Option<(i64, i64)>,
    /// Of the first rows, with 0 for NULL.
    pub sample: Vec<u64>,
    /// The first few of its texts.
    pub examples: BTreeSet<String>,
    /// Those of its texts that often stand for a missing value.
    pub marks: BTreeSet<String>,
    counts: HashMap<u64, u64>,
    /// Hashes with this many leading zeros are counted.
    rarity: u32,
    /// The least hashes, which every other sketch has counted too if it has them.
    probes: BTreeMap<u64, Option<i64>>,
    /// How many rows hold their own position, counted from 0 and from 1.
    in_step: [u64; 2],
}

/// How the values of one column lie among those of another.
#[derive(Debug, Clone, Copy, Default)]
pub struct Overlap {
    /// Of the one's values, how many the other has.
    pub share: f64,
    /// How far that is from chance, from 0 to 5.
    pub surprise: f64,
}

impl Sketch {
    /// Adds the values of the rows from position `first` on, and counts at most `most` different ones.
    pub fn add(&mut self, kind: Kind, values: impl Iterator<Item = Option<Value>>, first: u64, most: usize) {
        self.kind = match (self.kind.min(kind), self.kind.max(kind)) {
            (Kind::Empty, wider) | (Kind::Integer | Kind::Whole, wider @ (Kind::Whole | Kind::Float)) => {
                wider
            }
            (narrower, wider) if narrower == wider => wider,
            (_, wider) => wider.max(Kind::Text),
        };
        self.sample.resize((first as usize).min(SAMPLED_ROWS), 0);
        for (row, value) in (first as i64..).zip(values) {
            if self.sample.len() < SAMPLED_ROWS {
                self.sample.push(value.map_or(0, |value| value.hash));
            }
            let Some(Value { hash, number }) = value else { continue };
            self.filled += 1;
            if let Some(number) = number {
                self.range = Some(
                    self.range.map_or((number, number), |(low, high)| (low.min(number), high.max(number))),
                );
                if let Some(start @ 0..=1) = number.checked_sub(row) {
                    self.in_step[start as usize] += 1;
                }
            }
            if hash.leading_zeros() >= self.rarity {
                self.count(hash, number, most);
            }
        }
    }

    fn count(&mut self, hash: u64, number: Option<i64>, most: usize) {
        let count = self.counts.entry(hash).or_default();
        *count += 1;
        if *count > 1 {
            return;
        }
        if self.probes.len() < PROBES || self.probes.last_key_value().is_some_and(|(last, _)| hash < *last) {
            self.probes.insert(hash, number);
        }
        if self.probes.len() > PROBES {
            self.probes.pop_last();
        }
        if self.counts.len() > most {
            self.rarity += 1;
            self.counts.retain(|hash, _| hash.leading_zeros() >= self.rarity);
        }
    }

    pub fn add_texts(&mut self, texts: &StringArray) {
        for text in texts.iter().flatten() {
            if self.examples.len() < EXAMPLES && !self.examples.contains(text) {
                self.examples.insert(text.to_owned());
            }
            if is_mark(text) && !self.marks.contains(text) {
                self.marks.insert(text.to_owned());
            }
        }
    }

    pub fn distinct(&self) -> u64 {
        (self.counts.len() as u64) << self.rarity
    }

    /// The share of rows whose value no earlier row has.
    pub fn uniqueness(&self) -> f64 {
        self.counts.len() as f64 / self.counts.values().sum::<u64>().max(1) as f64
    }

    pub fn may_hold_ids(&self) -> bool {
        matches!(self.kind, Kind::Integer | Kind::Whole | Kind::Text | Kind::Uuid)
    }

    pub fn is_number(&self) -> bool {
        matches!(self.kind, Kind::Integer | Kind::Whole | Kind::Float)
    }

    /// Whether it just counts the rows.
    pub fn is_counter(&self) -> bool {
        self.filled > 1 && self.in_step.contains(&self.filled)
    }

    /// `None` if that value was not among those counted.
    pub fn has(&self, hash: u64) -> Option<bool> {
        (hash.leading_zeros() >= self.rarity).then(|| self.counts.contains_key(&hash))
    }

    /// The share of these values that it has, and of how many that is known.
    fn rate(&self, hashes: impl Iterator<Item = u64>) -> Option<(f64, f64)> {
        let answers = hashes.filter_map(|hash| self.has(hash));
        let (found, all) = answers.fold((0.0, 0.0), |(found, all), has| (found + f64::from(has), all + 1.0));
        (all > 0.0).then(|| (found / all, all))
    }

    /// The share of its values that `other` has too, or 0 if none were sampled in both.
    pub fn share_in(&self, other: &Self) -> f64 {
        other.rate(self.probes.keys().copied()).map_or(0.0, |(share, _)| share)
    }

    /// `None` if no values were sampled in both.
    pub fn overlap(&self, other: &Self) -> Option<Overlap> {
        let (share, count) = other.rate(self.probes.keys().copied())?;
        if share == 0.0 {
            return Some(Overlap::default());
        }
        let neighbours = self.probes.values().flatten().flat_map(|n| [n.wrapping_sub(1), n.wrapping_add(1)]);
        let chance = match other.rate(neighbours.map(|number| Value::of_integer(number).hash)) {
            // A few misses prove little.
            Some((rate, tried)) => ((rate * tried + 1.0) / (tried + 1.0)).max(CHANCE_OF_TEXT),
            None if self.is_number() => 1.0,
            None => CHANCE_OF_TEXT,
        };
        // Both rates come from samples, so a small lead is noise.
        let is_noisy = self.is_number() && share < 1.0;
        let lead =
            share - chance - if is_noisy { 3.0 * (chance * (1.0 - chance) / count).sqrt() } else { 0.0 };
        let beyond_chance = if lead > 0.0 { lead / (1.0 - chance) } else { 0.0 };
        Some(Overlap { share, surprise: beyond_chance * (count * -chance.log2() / 3.0).min(5.0) })
    }

    /// Of the sampled rows that repeat one of its values: how many there are, and how many differ in `other`.
    pub fn repeats(&self, other: &Self) -> (usize, usize) {
        let (mut first, mut repeats, mut strays) = (HashMap::default(), 0, 0);
        for (own, other) in self.sample.iter().zip(&other.sample).filter(|(own, _)| **own != 0) {
            let known = first.len();
            strays += usize::from(*first.entry(*own).or_insert(*other) != *other);
            repeats += usize::from(first.len() == known);
        }
        (repeats, strays)
    }

    /// Whether nearly each of its values goes with one value of `other`.
    pub fn determines(&self, other: &Self) -> bool {
        let (repeats, strays) = self.repeats(other);
        50 * strays <= repeats
    }

    /// Whether most sampled rows have the same value in both.
    pub fn mirrors(&self, other: &Self) -> bool {
        2 * self.sample.iter().zip(&other.sample).filter(|(a, b)| a == b && **a != 0).count()
            > self.sample.len()
    }
}
