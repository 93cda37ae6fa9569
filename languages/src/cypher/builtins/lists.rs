//! Making lists and taking them apart.
//!
//! `[1, 2, 3][-1]` is `3`, and an index past either end gives null. So does anything that is done to a null list:
//! `[1] + null` is null, where SQL would give `[1]`.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, BooleanArray, Int64Array, Int64Builder, ListArray, ListBuilder, MutableArrayData,
    NullBufferBuilder, UInt64Array, make_array,
};
use arrow::buffer::OffsetBuffer;
use arrow::compute::{cast, take};
use arrow::datatypes::{Field, Int64Type};
use datafusion::common::cast::{as_boolean_array, as_int64_array, as_list_array};
use datafusion::error::Result;
use graphcube_error::Error;
use itertools::{Itertools, izip};

use crate::cypher::syntax::Quantifier;

/// For one batch of rows, since no memory limit sees them.
const MOST_IN_RANGES: i128 = 10_000_000;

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

/// An index below zero counts from the end.
pub(super) fn slice(lists: &ListArray, first: &ArrayRef, end: &ArrayRef) -> Result<ArrayRef> {
    let row = |(row, (first, end)): (usize, (Option<i64>, Option<i64>))| {
        let items = positions(lists, row)?;
        let size = items.len() as i64;
        let place =
            |index: i64| items.start + (if index < 0 { index + size } else { index }).clamp(0, size) as usize;
        let (first, end) = (place(first?), place(end?));
        Some([(0, first..end.max(first))])
    };
    let bounds = as_int64_array(first)?.iter().zip(as_int64_array(end)?);
    gather(std::slice::from_ref(lists.values()), bounds.enumerate().map(row))
}

pub(super) fn range(first: &ArrayRef, last: &ArrayRef, step: &ArrayRef) -> Result<ArrayRef> {
    let (mut lists, mut total) = (ListBuilder::new(Int64Builder::new()), 0);
    for row in izip!(as_int64_array(first)?, as_int64_array(last)?, as_int64_array(step)?) {
        let (Some(first), Some(last), Some(step)) = row else {
            lists.append_null();
            continue;
        };
        let [first, last, step] = [first, last, step].map(i128::from);
        if step == 0 {
            return Err(Error::Mistake("the step of a `range` cannot be 0".to_owned()).into());
        }
        let count = ((last - first + step) / step).max(0);
        total += count;
        if total > MOST_IN_RANGES {
            let limit = "`range` would make more than 10 million numbers at once; ask for fewer";
            return Err(Error::Limit(limit.to_owned()).into());
        }
        lists.append_value((0..count).map(|index| Some((first + index * step) as i64)));
    }
    Ok(Arc::new(lists.finish()))
}

pub(super) fn places(lists: &ListArray) -> ArrayRef {
    let row = |row| Some((0..positions(lists, row)?.len() as i64).map(Some));
    Arc::new(ListArray::from_iter_primitive::<Int64Type, _, _>((0..lists.len()).map(row)))
}

/// Null if the items that are null could decide it.
pub(super) fn quantify(quantifier: Quantifier, lists: &ListArray) -> Result<ArrayRef> {
    let all = as_boolean_array(lists.values())?;
    let row = |row| {
        let items = positions(lists, row)?;
        let tests = all.slice(items.start, items.len());
        let (holds, fails, is_known) = (tests.true_count(), tests.false_count(), tests.null_count() == 0);
        match quantifier {
            Quantifier::All => (is_known || fails > 0).then_some(fails == 0),
            Quantifier::Any => (is_known || holds > 0).then_some(holds > 0),
            Quantifier::None => (is_known || holds > 0).then_some(holds == 0),
            Quantifier::Single => (is_known || holds > 1).then_some(holds == 1),
        }
    };
    Ok(Arc::new((0..lists.len()).map(row).collect::<BooleanArray>()))
}

/// One or more arrays of a type, end to end.
pub(super) fn joined(parts: &[ArrayRef]) -> Result<ArrayRef> {
    Ok(arrow::compute::concat(&parts.iter().map(AsRef::as_ref).collect_vec())?)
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
