//! Gives a dimension's values the codes on which all tasks agree.
//!
//! One task may have numbered the cities Rome 0, Lyon 1, and another Oslo 0, Rome 1. Their [`Dictionary`] is the
//! sorted list Lyon, Oslo, Rome, with NULL last if there is one, and a value's *code* is its position there. So cells
//! that are sorted by their codes are sorted by their values too.

use std::collections::BTreeMap;

use arrow_array::ArrayRef;
use arrow_ord::sort::sort_to_indices;
use arrow_schema::{DataType, SortOptions};
use arrow_select::take::take;
use graphcube_error::Result;

use super::{Interner, Legend};
use crate::wire::{Reader, garbled, put_arrays};

pub struct Dictionary {
    pub values: ArrayRef,
}

impl Dictionary {
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let mut out = Vec::new();
        put_arrays(&mut out, std::slice::from_ref(&self.values))?;
        Ok(out)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Ok(Self { values: Reader(bytes).array()? })
    }
}

/// An [`Interner`] per field of a table, which translates the legends of its tasks.
pub struct Dictionaries(BTreeMap<u32, Interner>);

impl Dictionaries {
    pub fn empty<'a>(fields: impl IntoIterator<Item = (u32, &'a DataType)>) -> Self {
        Self(fields.into_iter().map(|(field, data_type)| (field, Interner::new(data_type))).collect())
    }

    /// Gives each value the code that it has in its field's finished dictionary.
    pub fn finished<'a>(fields: impl IntoIterator<Item = (u32, &'a Dictionary)>) -> Result<Self> {
        let seeded = |(field, Dictionary { values }): (u32, &Dictionary)| {
            let (mut interner, present) =
                (Interner::new(values.data_type()), values.len() - values.null_count());
            interner.intern(&values.slice(0, present))?;
            interner.intern(&values.slice(present, values.null_count()))?;
            Ok((field, interner))
        };
        Ok(Self(fields.into_iter().map(seeded).collect::<Result<_>>()?))
    }

    /// Rewrites the codes of `legend` as this one's, which grows by any new value.
    /// Fields that this one lacks are those that a coarser cuboid leaves out, and stay as they are.
    pub fn translate(&mut self, legend: &mut Legend) -> Result<()> {
        for column in legend.tables.iter_mut().flat_map(|table| &mut table.columns) {
            let Some(interner) = self.0.get_mut(&column.field) else { continue };
            let numbers = interner.intern(&column.values)?;
            // A task that made no cells has no values, and its codes are never read.
            for code in column.codes.iter_mut().filter(|_| !numbers.is_empty()) {
                *code = *numbers.get(*code as usize).ok_or_else(garbled)?;
            }
        }
        Ok(())
    }

    /// Per field, its finished dictionary and the final code of each code given so far.
    pub fn finish(self) -> Result<BTreeMap<u32, (Dictionary, Vec<u32>)>> {
        let sorted = |(field, interner): (u32, Interner)| {
            let values = interner.values()?;
            let order =
                sort_to_indices(&values, Some(SortOptions { descending: false, nulls_first: false }), None)?;
            let mut ranks = vec![0; values.len()];
            order.values().iter().zip(0..).for_each(|(code, rank)| ranks[*code as usize] = rank);
            Ok((field, (Dictionary { values: take(&values, &order, None)? }, ranks)))
        };
        self.0.into_iter().map(sorted).collect()
    }
}
