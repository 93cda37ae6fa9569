//! Numbers the combinations of values in several columns, which are called *profiles*.
//!
//! Each column's values are numbered first. The numbers of the first two columns are paired and the pairs numbered,
//! that number is paired with the third column's, and so on. Any number of columns thus comes down to 32 bits:
//!
//! ```text
//! female Italy   ─►  (0, 0)  ─►  0
//! male   Italy   ─►  (1, 0)  ─►  1
//! female Italy   ─►  (0, 0)  ─►  0
//! ```
//!
//! Columns with few values go first, so that only the last pairs can be many. The first rows tell which those are.
//!
//! The numbers mean something only to the task that gave them. Its [`Legend`] tells later stages which values each
//! stood for.

use arrow_array::{ArrayRef, UInt64Array};
use arrow_schema::DataType;
use arrow_select::take::take;
use foldhash::HashMap;
use graphcube_error::Result;
use itertools::Itertools;

use super::Interner;
use crate::cells::{Layout, Ranker, bits_for};
use crate::wire::{Reader, garbled, put_arrays, put_integers, put_number};

const UNSEEN: u32 = u32::MAX;
/// Pairs are looked up in an array while it has no more than this many bits of index.
const ARRAY_BITS: u32 = 20;

#[derive(Default)]
struct Pairs {
    pairs: Vec<(u32, u32)>,
    array: Vec<u32>,
    array_bits: (u32, u32),
    map: HashMap<(u32, u32), u32>,
}

impl Pairs {
    /// Replaces each of `left` by the number of its pair. `bits` is the width of each side.
    fn intern(&mut self, left: &mut [u32], right: &[u32], bits: (u32, u32)) {
        let pairs = &mut self.pairs;
        if bits.0 + bits.1 > ARRAY_BITS {
            self.map.extend(pairs.iter().copied().zip(0..).skip(self.map.len()));
            // Rows often come sorted, and then repeat the pair before.
            let mut last = ((UNSEEN, UNSEEN), UNSEEN);
            for (a, b) in left.iter_mut().zip(right) {
                if last.0 != (*a, *b) {
                    let number = self.map.entry((*a, *b)).or_insert_with(|| {
                        pairs.push((*a, *b));
                        pairs.len() as u32 - 1
                    });
                    last = ((*a, *b), *number);
                }
                *a = last.1;
            }
            return;
        }
        let slot = |a: u32, b: u32| (a << bits.1 | b) as usize;
        if self.array.is_empty() || self.array_bits != bits {
            (self.array, self.array_bits) = (vec![UNSEEN; 1 << (bits.0 + bits.1)], bits);
            pairs.iter().zip(0..).for_each(|((a, b), number)| self.array[slot(*a, *b)] = number);
        }
        let array = &mut self.array[..];
        for (a, b) in left.iter_mut().zip(right) {
            let number = &mut array[slot(*a, *b)];
            if *number == UNSEEN {
                *number = pairs.len() as u32;
                pairs.push((*a, *b));
            }
            *a = *number;
        }
    }
}

pub struct Profiler {
    columns: Vec<Interner>,
    /// In which the columns are paired. It is settled by the first rows.
    order: Vec<usize>,
    pairs: Vec<Pairs>,
}

impl Profiler {
    pub fn new<'a>(types: impl IntoIterator<Item = &'a DataType>) -> Self {
        let columns = types.into_iter().map(Interner::new).collect_vec();
        let pairs = columns.iter().skip(1).map(|_| Pairs::default()).collect();
        Self { order: (0..columns.len()).collect(), pairs, columns }
    }

    pub fn count(&self) -> usize {
        self.pairs
            .last()
            .map(|last| last.pairs.len())
            .or(self.columns.first().map(Interner::count))
            .unwrap_or(1)
    }

    /// About the memory that it holds.
    pub fn bytes(&self) -> usize {
        self.columns
            .iter()
            .map(Interner::bytes)
            .chain(self.pairs.iter().map(|pairs| 24 * pairs.pairs.len()))
            .sum()
    }

    /// The profile of each of `rows` rows.
    pub fn intern<'a>(
        &mut self,
        columns: impl IntoIterator<Item = &'a ArrayRef>,
        rows: usize,
    ) -> Result<Vec<u32>> {
        let is_new = self.count() == 0;
        let numbered = self.columns.iter_mut().zip(columns).map(|(column, values)| column.intern(values));
        let mut numbers: Vec<_> = numbered.try_collect()?;
        if is_new {
            self.order.sort_by_key(|column| self.columns[*column].count());
        }
        let [first, others @ ..] = &self.order[..] else { return Ok(vec![0; rows]) };
        let (mut profiles, mut count) = (std::mem::take(&mut numbers[*first]), self.columns[*first].count());
        for (column, pairs) in others.iter().zip(&mut self.pairs) {
            let bits = (bits_for(count), bits_for(self.columns[*column].count()));
            pairs.intern(&mut profiles, &numbers[*column], bits);
            count = pairs.pairs.len();
        }
        Ok(profiles)
    }

    /// What the profiles stand for. The columns are in order, and the field of each is its position.
    pub fn table(&self) -> Result<ProfileTable> {
        let (mut rest, mut columns) = ((0..self.count() as u32).collect_vec(), Vec::new());
        for (turn, &position) in self.order.iter().enumerate().rev() {
            let column = &self.columns[position];
            let split = |number: &u32| match turn.checked_sub(1) {
                Some(pairs) => self.pairs[pairs].pairs[*number as usize],
                None => (0, *number),
            };
            let codes;
            (rest, codes) = rest.iter().map(split).unzip();
            columns.push(ProfileColumn { field: position as u32, values: column.values()?, codes });
        }
        columns.sort_by_key(|column| column.field);
        Ok(ProfileTable { profiles: self.count(), columns })
    }
}

pub struct ProfileColumn {
    pub field: u32,
    pub values: ArrayRef,
    /// Per profile, a position in `values`.
    pub codes: Vec<u32>,
}

pub struct ProfileTable {
    pub profiles: usize,
    pub columns: Vec<ProfileColumn>,
}

impl ProfileTable {
    /// With only the values of the profiles marked in `used`, and with `fields` in place of the columns' positions.
    /// Other profiles get any code.
    pub fn of_used(&self, fields: &[u32], used: &[bool]) -> Result<Self> {
        let (profiles, mut ranker) = (used.iter().positions(|used| *used).collect_vec(), Ranker::default());
        let column = |column: &ProfileColumn| {
            let numbers = profiles.iter().map(|profile| u64::from(column.codes[*profile])).collect_vec();
            let (ranks, distinct) = ranker.rank(&numbers, 64);
            let values = take(&column.values, &UInt64Array::from(distinct), None)?;
            let mut codes = vec![0; used.len()];
            profiles.iter().zip(ranks).for_each(|(profile, rank)| codes[*profile] = rank);
            Ok(ProfileColumn {
                field: *fields.get(column.field as usize).ok_or_else(garbled)?,
                values,
                codes,
            })
        };
        Ok(Self { profiles: used.len(), columns: self.columns.iter().map(column).collect::<Result<_>>()? })
    }

    pub fn pack(&self, out: &mut Vec<u8>) -> Result<()> {
        [self.profiles, self.columns.len()].into_iter().for_each(|count| put_number(out, count as u64));
        for column in &self.columns {
            put_number(out, column.field.into());
            put_arrays(out, std::slice::from_ref(&column.values))?;
            put_integers(out, &column.codes, |code| i64::from(*code));
        }
        Ok(())
    }

    pub fn unpack(reader: &mut Reader) -> Result<Self> {
        let (profiles, columns) = (reader.count()?, reader.count()?);
        let column = |_| {
            let (field, values) = (reader.number()? as u32, reader.array()?);
            Ok(ProfileColumn { field, values, codes: reader.integers(profiles, |code| code as u32)? })
        };
        Ok(Self { profiles, columns: (0..columns).map(column).collect::<Result<_>>()? })
    }
}

/// What the keys of one task's runs mean.
pub struct Legend {
    /// The bits of each part's profile in a key.
    pub widths: Vec<u32>,
    pub tables: Vec<ProfileTable>,
    /// Per part, the profiles of a uniform sample of the task's cells.
    pub sample: Vec<Vec<u32>>,
}

impl Legend {
    /// Per part, the profile of each of `keys`.
    pub fn profiles(widths: &[u32], keys: &[Vec<u64>]) -> Vec<Vec<u32>> {
        Layout::new(widths)
            .places
            .iter()
            .map(|place| place.codes(&keys[place.word], |code| code as u32))
            .collect()
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let mut out = Vec::new();
        put_number(&mut out, self.tables.len() as u64);
        for (width, table, sample) in itertools::izip!(&self.widths, &self.tables, &self.sample) {
            [u64::from(*width), sample.len() as u64]
                .into_iter()
                .for_each(|number| put_number(&mut out, number));
            put_integers(&mut out, sample, |profile| i64::from(*profile));
            table.pack(&mut out)?;
        }
        Ok(out)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader(bytes);
        let mut legend = Self { widths: Vec::new(), tables: Vec::new(), sample: Vec::new() };
        for _ in 0..reader.count()? {
            legend.widths.push(reader.number()? as u32);
            let sampled = reader.count()?;
            legend.sample.push(reader.integers(sampled, |profile| profile as u32)?);
            legend.tables.push(ProfileTable::unpack(&mut reader)?);
        }
        Ok(legend)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow_array::{Int64Array, UInt32Array};
    use arrow_cast::cast;
    use graphcube_planner::sizes::mix;

    use super::*;

    #[test]
    fn profiles_give_back_the_rows_that_they_number() {
        let coded = DataType::Dictionary(Box::new(DataType::Int32), Box::new(DataType::Utf8));
        let types = [
            DataType::Int32,
            coded,
            DataType::Boolean,
            DataType::Float64,
            DataType::Utf8View,
            DataType::Decimal128(9, 2),
        ];
        for values in [2, 30, 3000] {
            let column = |(kind, salt): (&DataType, u64)| {
                let value =
                    |row: u64| Some((mix(row * 9 + salt) % values) as i64).filter(|value| *value != 1);
                let numbers: ArrayRef = Arc::new((0..4000).map(value).collect::<Int64Array>());
                cast(&numbers, kind).unwrap()
            };
            let columns = types.iter().zip(0..).map(column).collect_vec();
            let (mut profiler, mut profiles) = (Profiler::new(&types), Vec::new());
            for start in (0..4000).step_by(500) {
                profiles.extend(
                    profiler.intern(&columns.iter().map(|c| c.slice(start, 500)).collect_vec(), 500).unwrap(),
                );
            }
            assert!(profiler.count() <= values.saturating_pow(6) as usize);
            for found in profiler
                .table()
                .unwrap()
                .of_used(&[0, 1, 2, 3, 4, 5], &vec![true; profiler.count()])
                .unwrap()
                .columns
            {
                let rows = UInt32Array::from_iter_values(
                    profiles.iter().map(|profile| found.codes[*profile as usize]),
                );
                let expected = cast(&columns[found.field as usize], found.values.data_type()).unwrap();
                assert_eq!(&take(&found.values, &rows, None).unwrap(), &expected);
            }
        }
    }
}
