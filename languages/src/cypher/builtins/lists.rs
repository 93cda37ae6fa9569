//! Making lists and taking them apart.
//!
//! `[1, 2, 3][-1]` is `3`, and an index past either end gives null. So does anything that is done to a null list:
//! `[1] + null` is null, where SQL would give `[1]`.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, Int64Array, ListArray, MutableArrayData, NullBufferBuilder, UInt64Array, make_array,
};
use arrow::buffer::OffsetBuffer;
use arrow::compute::{cast, take};
use arrow::datatypes::Field;
use datafusion::common::cast::{as_int64_array, as_list_array, as_struct_array};
use datafusion::error::Result;
use graphcube_error::Error;
use itertools::Itertools;

pub(super) fn as_list(array: &ArrayRef) -> Result<&ListArray> {
    as_list_array(array)
}

/// Where the items of a row's list are among the values of all rows, unless it is null.
pub(super) fn positions(lists: &ListArray, row: usize) -> Option<Range<usize>> {
    let offsets = lists.value_offsets();
    lists.is_valid(row).then(|| offsets[row] as usize..offsets[row + 1] as usize)
}

/// A list for each row, made of runs of values. A run is a position among the `sources` and a range in that one.
fn gather<Runs: IntoIterator<Item = (usize, Range<usize>)>>(
    sources: &[ArrayRef],
    rows: impl Iterator<Item = Option<Runs>>,
) -> Result<ArrayRef> {
    // Arrow panics at sources whose types differ in anything, such as the name of a list's field.
    let data =
        sources.iter().map(|source| cast(source, sources[0].data_type()).map(|source| source.to_data()));
    let data: Vec<_> = data.try_collect()?;
    let mut values = MutableArrayData::new(data.iter().collect(), false, 0);
    let (mut offsets, mut nulls) = (vec![0], NullBufferBuilder::new(0));
    for runs in rows {
        nulls.append(runs.is_some());
        for (source, run) in runs.into_iter().flatten() {
            values.try_extend(source, run.start, run.end)?;
        }
        let too_long = |_| Error::Limit("the query's lists are too long; collect less".to_owned());
        offsets.push(i32::try_from(values.len()).map_err(too_long)?);
    }
    let values = make_array(values.freeze());
    let item = Field::new_list_field(values.data_type().clone(), true).into();
    Ok(Arc::new(ListArray::try_new(item, OffsetBuffer::new(offsets.into()), values, nulls.finish())?))
}

pub(super) fn list(items: &[ArrayRef]) -> Result<ArrayRef> {
    let row = |row: usize| Some((0..items.len()).map(move |item| (item, row..row + 1)));
    gather(items, (0..items[0].len()).map(row))
}

pub(super) fn concat([a, b]: [&ListArray; 2]) -> Result<ArrayRef> {
    let row = |row| Some([(0, positions(a, row)?), (1, positions(b, row)?)]);
    gather(&[a.values().clone(), b.values().clone()], (0..a.len()).map(row))
}

pub(super) fn reverse(lists: &ListArray) -> Result<ArrayRef> {
    let row = |row| Some(positions(lists, row)?.rev().map(|item| (0, item..item + 1)));
    gather(std::slice::from_ref(lists.values()), (0..lists.len()).map(row))
}

pub(super) fn first_fields(lists: &ListArray) -> Result<ArrayRef> {
    let row = |row| Some([(0, positions(lists, row)?)]);
    gather(&as_struct_array(lists.values())?.columns()[..1], (0..lists.len()).map(row))
}

pub(super) fn item(lists: &ListArray, indices: &ArrayRef) -> Result<ArrayRef> {
    let position = |(row, index): (usize, Option<i64>)| {
        let mut items = positions(lists, row)?;
        let found = match index? {
            index @ 0.. => items.nth(index as usize),
            index => items.nth_back(index.unsigned_abs() as usize - 1),
        };
        found.map(|position| position as u64)
    };
    let positions: UInt64Array = as_int64_array(indices)?.iter().enumerate().map(position).collect();
    Ok(take(lists.values(), &positions, None)?)
}

pub(super) fn size(lists: &ListArray) -> ArrayRef {
    Arc::new((0..lists.len()).map(|row| Some(positions(lists, row)?.len() as i64)).collect::<Int64Array>())
}
