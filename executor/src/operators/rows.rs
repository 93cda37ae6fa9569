//! Rows on their way to becoming cells, in a form that can be set aside or sent after any step.
//!
//! A row has up to three *parts*: its own dimensions, its source and its target. Each step replaces a part by its
//! profile, and lets go of the columns that no later step reads:
//!
//! ```text
//!                kind   minutes   own   source   target
//! as read        voice  4               ann      bob
//! then                  4         0     5        bob
//! and at last           4         0     5        2
//! ```

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, NullArray, RecordBatch};
use arrow::compute::FilterBuilder;
use arrow::datatypes::UInt32Type;
use graphcube_error::{Error, Result};
use graphcube_kernels::encode::Keys;
use graphcube_kernels::wire::garbled;
use graphcube_proto as proto;
use itertools::Itertools;

pub(super) struct Rows {
    /// The input's columns. Those that are no longer needed have the type NULL, which takes no room.
    pub columns: Vec<ArrayRef>,
    /// Per part, its profiles. Until then an end has its keys, and any other part nothing.
    pub parts: Vec<ArrayRef>,
    /// Which rows are no self-loops, once that is known.
    pub apart: ArrayRef,
    /// Of the source and the target, if their ends are stored or recalled.
    pub ordinals: Vec<ArrayRef>,
}

/// Whether the input has no ids, and the ordinals of its ends are stored.
pub(super) fn recalls_ends(message: &proto::Aggregate) -> bool {
    message.ends.as_ref().is_some_and(|ends| ends.folder.is_none())
}

impl Rows {
    pub fn of(message: &proto::Aggregate, batch: RecordBatch) -> Result<Self> {
        let nothing: ArrayRef = Arc::new(NullArray::new(batch.num_rows()));
        let has_ids = !recalls_ends(message);
        let parts = message.parts.iter().map(|part| match part.probe.filter(|_| has_ids) {
            Some(probe) => Keys::of(batch.column(probe.column as usize)).map(Keys::into_array),
            None => Ok(nothing.clone()),
        });
        let (parts, columns) = (parts.try_collect()?, batch.into_parts().1);
        let mut rows = Self { parts, columns, apart: nothing, ordinals: Vec::new() };
        let others = message.id.iter().chain(message.ends.as_ref().map(|ends| &ends.row));
        rows.keep(message, message.parts.iter().flat_map(|part| &part.columns).chain(others));
        Ok(rows)
    }

    /// Lets go of the columns that are neither measured nor among `others`.
    pub fn keep<'a>(&mut self, message: &'a proto::Aggregate, others: impl Iterator<Item = &'a u32>) {
        let needed = message.states.iter().flat_map(|state| &state.inputs).chain(others).collect_vec();
        for (column, _) in
            self.columns.iter_mut().zip(0..).filter(|(_, position)| !needed.contains(&position))
        {
            *column = Arc::new(NullArray::new(column.len()));
        }
    }

    pub fn len(&self) -> usize {
        self.apart.len()
    }

    /// Once the first step has numbered them.
    pub fn own_profiles(&self) -> &[u32] {
        self.parts[0].as_primitive::<UInt32Type>().values()
    }

    pub fn filter(&mut self, kept: &BooleanArray) -> Result<()> {
        let filter = FilterBuilder::new(kept).optimize().build();
        for column in
            self.columns.iter_mut().chain(&mut self.parts).chain([&mut self.apart]).chain(&mut self.ordinals)
        {
            *column = filter.filter(column)?;
        }
        Ok(())
    }

    pub fn into_columns(self) -> Vec<ArrayRef> {
        self.columns.into_iter().chain(self.parts).chain([self.apart]).collect()
    }

    pub fn from_columns(message: &proto::Aggregate, mut columns: Vec<ArrayRef>) -> Result<Self> {
        let apart = columns.pop().ok_or_else(garbled)?;
        let parts = columns.split_off(columns.len().checked_sub(message.parts.len()).ok_or_else(garbled)?);
        Ok(Self { columns, parts, apart, ordinals: Vec::new() })
    }
}

/// A part that is looked up in a label.
#[derive(Clone, Copy)]
pub(super) struct End<'a> {
    pub part: usize,
    /// The label's position in the plan.
    pub position: usize,
    pub label: &'a proto::Label,
}

impl<'a> End<'a> {
    /// The source and the target, or none.
    pub fn all(message: &'a proto::Aggregate) -> impl Iterator<Item = Self> {
        message.parts.iter().enumerate().filter_map(|(part, found)| {
            let position = found.probe?.vertices as usize;
            Some(Self { part, position, label: &message.labels[position] })
        })
    }

    pub fn both(message: &'a proto::Aggregate) -> Result<[Self; 2]> {
        Self::all(message)
            .collect_array()
            .ok_or_else(|| Error::internal("rows with no ends were taken for edges"))
    }

    /// The label has `1 << shift` blocks.
    pub fn shift(self) -> u32 {
        self.label.blocks.len().trailing_zeros()
    }

    pub fn keys(self, rows: &Rows) -> Result<Keys> {
        Keys::of(&rows.parts[self.part])
    }

    pub fn blocks_of(self, rows: &Rows) -> Result<Vec<u32>> {
        Ok(self.keys(rows)?.blocks(self.shift()))
    }
}
