//! Holds a column of a label in the order of its ordinals, so that a vertex's value is an array look-up.
//!
//! Most columns have few values, and become a *code array*: `[Rome, Lyon, Rome]` is `[0, 1, 0]` with the values
//! `[Rome, Lyon]`. That takes two bytes a vertex, and lets a pattern group by small integers. Any other column stays
//! as it is.

use std::sync::Arc;

use arrow_array::{Array, ArrayRef, UInt16Array, UInt32Array, new_empty_array};
use arrow_schema::DataType;
use arrow_select::concat::concat;
use arrow_select::take::take;
use foldhash::HashMap;
use graphcube_error::Result;
use itertools::{Either, Itertools};
use rayon::prelude::*;

use super::chunk::CHUNK;
use super::relation::gather;
use crate::cpu::tuned;
use crate::encode::{ABSENT, Interner};

/// Combinations of codes are numbered through an array while it has no more entries than this.
const MOST_COMBINATIONS: u64 = 1 << 20;
/// Fewer rows are not worth a thread.
const LEAST_SHARE: usize = 1 << 16;

pub enum Column {
    Coded { codes: Vec<u16>, values: ArrayRef },
    Plain(ArrayRef),
}

/// Collects a column from pieces that come in any order.
pub struct ColumnBuilder {
    data_type: DataType,
    /// Until there are too many values.
    interner: Option<Interner>,
    coded: Vec<(u32, Vec<u16>)>,
    plain: Vec<(u32, ArrayRef)>,
}

/// Numbers the combinations of values in some columns.
pub struct Profiles {
    /// For each row.
    pub numbers: Vec<u32>,
    /// For each number, a row that has it.
    pub rows: Vec<u32>,
}

impl ColumnBuilder {
    pub fn new(data_type: &DataType) -> Self {
        let is_plain =
            data_type.is_nested() || matches!(data_type, DataType::Null | DataType::Dictionary(..));
        let interner = (!is_plain).then(|| Interner::new(data_type));
        Self { data_type: data_type.clone(), interner, coded: Vec::new(), plain: Vec::new() }
    }

    /// Pieces are later put in the order of their `place`. Gives about the bytes that this one added.
    pub fn push(&mut self, place: u32, piece: &ArrayRef) -> Result<usize> {
        let Some(interner) = &mut self.interner else {
            self.plain.push((place, crate::wire::compact(piece)));
            return Ok(self.plain[self.plain.len() - 1].1.to_data().get_slice_memory_size()?);
        };
        let codes = interner.intern(piece)?;
        if interner.count() <= 1 << u16::BITS {
            self.coded.push((place, codes.into_iter().map(|code| code as u16).collect()));
            return Ok(2 * piece.len());
        }
        let (values, mut bytes) = (interner.values()?, 0);
        self.interner = None;
        for (place, codes) in std::mem::take(&mut self.coded) {
            bytes += self.push(place, &take(&values, &UInt16Array::from(codes), None)?)?;
        }
        Ok(bytes + self.push(place, piece)?)
    }

    pub fn finish(mut self) -> Result<Column> {
        self.coded.sort_by_key(|(place, _)| *place);
        self.plain.sort_by_key(|(place, _)| *place);
        if let Some(interner) = self.interner {
            let codes = self.coded.iter().map(|(_, codes)| &codes[..]).collect_vec().concat();
            return Ok(Column::Coded { codes, values: interner.values()? });
        }
        let empty = new_empty_array(&self.data_type);
        Ok(Column::Plain(concat(
            &self.plain.iter().map(|(_, piece)| &**piece).chain([&*empty]).collect_vec(),
        )?))
    }
}

impl Column {
    pub fn bytes(&self) -> usize {
        match self {
            Self::Coded { codes, values } => 2 * codes.len() + values.get_array_memory_size(),
            Self::Plain(values) => values.get_array_memory_size(),
        }
    }

    /// The values of these rows.
    pub fn values(&self, rows: &[u32]) -> Result<ArrayRef> {
        Ok(match self {
            Self::Coded { codes, values } => take(values, &UInt16Array::from(gather(codes, rows)), None)?,
            Self::Plain(values) => take(values, &UInt32Array::from(rows.to_vec()), None)?,
        })
    }

    pub fn all_values(&self) -> Result<ArrayRef> {
        match self {
            Self::Coded { codes, values } => Ok(take(values, &UInt16Array::from(codes.clone()), None)?),
            Self::Plain(values) => Ok(Arc::clone(values)),
        }
    }

    /// A column of just these rows.
    pub fn take(&self, rows: &[u32]) -> Result<Self> {
        Ok(match self {
            Self::Coded { codes, values } => {
                Self::Coded { codes: gather(codes, rows), values: values.clone() }
            }
            Self::Plain(_) => Self::Plain(self.values(rows)?),
        })
    }

    fn digits(&self) -> Result<Digits<'_>> {
        Ok(match self {
            Self::Coded { codes, values } => Digits { base: values.len() as u64, codes: Either::Left(codes) },
            Self::Plain(values) => {
                let mut interner = Interner::new(values.data_type());
                let codes = Either::Right(interner.intern(values)?);
                Digits { base: interner.count() as u64, codes }
            }
        })
    }
}

/// A column as one digit of each row's key.
struct Digits<'a> {
    base: u64,
    codes: Either<&'a [u16], Vec<u32>>,
}

impl Digits<'_> {
    /// `keys` are those of the rows from `start` on.
    fn append_to(&self, keys: &mut [u64], start: usize) {
        fn append<T: Copy + Into<u64>>(keys: &mut [u64], base: u64, codes: &[T]) {
            tuned(
                #[inline(always)]
                || keys.iter_mut().zip(codes).for_each(|(key, code)| *key = *key * base + (*code).into()),
            );
        }
        match &self.codes {
            Either::Left(codes) => append(keys, self.base, &codes[start..]),
            Either::Right(codes) => append(keys, self.base, &codes[start..]),
        }
    }
}

impl Profiles {
    /// Of columns with `len` rows. As many columns as fit one key take a single look-up for each row.
    pub fn of<'a>(columns: impl Iterator<Item = &'a Column>, len: usize) -> Result<Self> {
        let mut profiles = Self { numbers: vec![0; len], rows: Vec::new() };
        let (mut waiting, mut bound) = (Vec::new(), 1u64);
        for column in columns {
            let digits = column.digits()?;
            if bound.checked_mul(digits.base).is_none() {
                profiles.refine(&std::mem::take(&mut waiting), bound);
                bound = profiles.rows.len() as u64;
            }
            bound *= digits.base;
            waiting.push(digits);
        }
        profiles.refine(&waiting, bound);
        Ok(profiles)
    }

    /// Tells rows apart by more columns. With those, keys stay below `bound`. Each thread numbers a share of the rows on
    /// its own, and later shares then take on the numbers of the first.
    fn refine(&mut self, columns: &[Digits], bound: u64) {
        let share = self.numbers.len().div_ceil(rayon::current_num_threads()).max(LEAST_SHARE);
        let number = |(position, numbers): (usize, &mut [u32])| {
            let mut own = Numbering::new(bound);
            for (numbers, start) in numbers.chunks_mut(CHUNK).zip((position * share..).step_by(CHUNK)) {
                let mut keys = numbers.iter().map(|number| u64::from(*number)).collect_vec();
                columns.iter().for_each(|digits| digits.append_to(&mut keys, start));
                for (number, key, row) in itertools::izip!(numbers, keys, start as u32..) {
                    *number = own.number(key, row);
                }
            }
            own
        };
        let shares: Vec<_> = self.numbers.par_chunks_mut(share).enumerate().map(number).collect();
        let mut shares = shares.into_iter().zip(self.numbers.chunks_mut(share));
        let Some((mut all, _)) = shares.next() else { return };
        for (own, numbers) in shares {
            let anew = own.firsts.into_iter().map(|(key, row)| all.number(key, row)).collect_vec();
            numbers
                .par_chunks_mut(LEAST_SHARE)
                .for_each(|some| some.iter_mut().for_each(|own| *own = anew[*own as usize]));
        }
        self.rows = all.firsts.into_iter().map(|(_, row)| row).collect();
    }
}

/// Numbers keys in the order in which they come.
struct Numbering {
    /// By key, unless those are too large.
    array: Vec<u32>,
    map: HashMap<u64, u32>,
    /// Each key, with its first row.
    firsts: Vec<(u64, u32)>,
}

impl Numbering {
    fn new(bound: u64) -> Self {
        let array = vec![ABSENT; if bound <= MOST_COMBINATIONS { bound as usize } else { 0 }];
        Self { array, map: HashMap::default(), firsts: Vec::new() }
    }

    #[inline(always)]
    fn number(&mut self, key: u64, row: u32) -> u32 {
        let known = match self.array.is_empty() {
            true => self.map.entry(key).or_insert(ABSENT),
            false => &mut self.array[key as usize],
        };
        if *known == ABSENT {
            *known = self.firsts.len() as u32;
            self.firsts.push((key, row));
        }
        *known
    }
}

#[cfg(test)]
mod tests {
    use arrow_array::UInt64Array;
    use graphcube_planner::sizes::mix;

    use super::*;

    #[test]
    fn rows_have_one_number_just_if_they_agree_whichever_threads_met_them() {
        let threads = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
        for (values, len) in [(1, 0), (5, 2 * LEAST_SHARE + 9), (3000, 2 * LEAST_SHARE + 9)] {
            let rows = (0..len as u64).map(|row| [mix(row) % values, mix(!row) % values]).collect_vec();
            let column = |at: usize| {
                Column::Plain(Arc::new(UInt64Array::from_iter_values(rows.iter().map(|row| row[at]))))
            };
            let profiles = threads.install(|| Profiles::of([column(0), column(1)].iter(), len)).unwrap();
            let found = profiles.numbers.iter().map(|number| rows[profiles.rows[*number as usize] as usize]);
            assert!(found.eq(rows.iter().copied()) && profiles.rows.len() == rows.iter().unique().count());
        }
    }
}
