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
use itertools::Itertools;

use super::relation::gather;
use crate::encode::{ABSENT, Interner};

/// Pairs of codes are numbered through an array while it has no more entries than this.
const MOST_PAIRS: usize = 1 << 22;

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

    /// A number for each row's value, and a bound on those numbers.
    fn codes(&self) -> Result<(Vec<u32>, usize)> {
        match self {
            Self::Coded { codes, values } => {
                Ok((codes.iter().map(|code| u32::from(*code)).collect(), values.len()))
            }
            Self::Plain(values) => {
                let mut interner = Interner::new(values.data_type());
                Ok((interner.intern(values)?, interner.count()))
            }
        }
    }
}

impl Profiles {
    /// Of columns with `len` rows.
    pub fn of<'a>(columns: impl Iterator<Item = &'a Column>, len: usize) -> Result<Self> {
        let mut profiles = Self { numbers: vec![0; len], rows: vec![0; len.min(1)] };
        for column in columns {
            let ((codes, bound), mut rows) = (column.codes()?, Vec::new());
            let pairs = profiles.rows.len() * bound;
            let (mut array, mut map) =
                (vec![ABSENT; if pairs <= MOST_PAIRS { pairs } else { 0 }], HashMap::default());
            for ((number, code), row) in profiles.numbers.iter_mut().zip(codes).zip(0..) {
                let pair = *number as usize * bound + code as usize;
                let known =
                    if pairs <= MOST_PAIRS { &mut array[pair] } else { map.entry(pair).or_insert(ABSENT) };
                if *known == ABSENT {
                    *known = rows.len() as u32;
                    rows.push(row);
                }
                *number = *known;
            }
            profiles.rows = rows;
        }
        Ok(profiles)
    }
}
