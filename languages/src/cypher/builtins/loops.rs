//! Computes an expression for each item of a list: comprehensions, `all` and its kin, and `reduce`.
//!
//! For `[x IN xs | x + k]`, the items of all rows' lists become one column, each beside its row's `k`, and the *body*
//! `x + k` is computed on those columns. `reduce` takes the first items of all rows, then the second ones, and so on.
//!
//! DataFusion's own lambdas find their variables by positions that its optimizer does not keep up to date. A [`Loop`]
//! is a plain function, whose arguments are all that its body sees.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, ListArray, RecordBatch, UInt32Array, new_empty_array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::{filter, take};
use arrow::datatypes::{DataType, Field, SchemaRef};
use datafusion::common::cast::as_boolean_array;
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature};
use datafusion::physical_expr::PhysicalExpr;
use graphcube_error::Error;
use itertools::Itertools;

use super::COPIED_BYTES;
use super::lists::{as_list, joined, positions};
use super::structs::conform;
use crate::cypher::kinds::list_of;

/// These hold for one batch of rows, which neither the memory limit nor the time limit can interrupt.
const MOST_BYTES: usize = 512 << 20;
const MOST_WORK: usize = 1_000_000_000;
/// Starting to compute the body costs about as much as this many items.
const WORK_OF_A_START: usize = 500;
const ITEMS_AT_ONCE: usize = 8192;

thread_local! {
    /// What the outermost loop that is running has done so far, with those inside it.
    static WORK: Cell<Option<usize>> = const { Cell::new(None) };
}

/// Ends the count of work, however the outermost loop ends.
struct Outermost;

impl Drop for Outermost {
    fn drop(&mut self) {
        WORK.set(None);
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Looping {
    Map,
    Filter,
    Reduce,
}

/// Its arguments are the list, for `Reduce` the first total, and the other values that the body uses.
#[derive(Debug)]
pub struct Loop {
    /// No other loop of the query has it.
    pub name: String,
    pub signature: Signature,
    pub looping: Looping,
    pub body: Arc<dyn PhysicalExpr>,
    /// The body's columns are the arguments, with an item in place of the list.
    pub schema: SchemaRef,
    pub body_type: DataType,
}

impl PartialEq for Loop {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Loop {}

impl Hash for Loop {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

fn pick(values: &dyn Array, at: impl Iterator<Item = usize>) -> Result<ArrayRef> {
    Ok(take(values, &UInt32Array::from_iter_values(at.map(|at| at as u32)), None)?)
}

fn check_size(bytes: usize) -> Result<()> {
    let limit = || {
        Error::Limit("a comprehension or `reduce` makes more than 512 MB at once; use `UNWIND`".to_owned())
    };
    if bytes > MOST_BYTES { Err(limit().into()) } else { Ok(()) }
}

impl Loop {
    /// `places` has the row and the position of each item, and `others` an entry for each row, or one for all.
    fn compute(
        &self,
        lists: &ListArray,
        places: &[(usize, usize)],
        totals: Option<ArrayRef>,
        others: &[ArrayRef],
    ) -> Result<ArrayRef> {
        WORK.set(WORK.get().map(|work| work + places.len() + WORK_OF_A_START));
        if WORK.get() > Some(MOST_WORK) {
            let limit =
                "comprehensions and `reduce` take too many steps at once; use `UNWIND` and aggregates";
            return Err(Error::Limit(limit.to_owned()).into());
        }
        let mut columns = vec![pick(lists.values(), places.iter().map(|(_, item)| *item))?];
        columns.extend(totals);
        for values in others {
            columns.push(pick(values, places.iter().map(|(row, _)| (*row).min(values.len() - 1)))?);
        }
        let values = self.body.evaluate(&RecordBatch::try_new(self.schema.clone(), columns)?)?;
        conform(&values.into_array(places.len())?, &self.body_type)
    }

    fn each(&self, lists: &ListArray, others: &[ArrayRef]) -> Result<ArrayRef> {
        let of_row = |row| positions(lists, row).unwrap_or_default();
        let places = (0..lists.len()).flat_map(|row| of_row(row).map(move |item| (row, item))).collect_vec();
        // A list among the others is copied for each item.
        let nested = others.iter().filter(|values| values.data_type().is_nested());
        let copied: usize = nested.map(|values| values.get_array_memory_size() / values.len().max(1)).sum();
        let (mut parts, mut bytes) = (vec![new_empty_array(&self.body_type)], 0);
        for places in places.chunks((COPIED_BYTES / copied.max(1)).clamp(1, ITEMS_AT_ONCE)) {
            let part = self.compute(lists, places, None, others)?;
            bytes += part.to_data().get_slice_memory_size()?;
            check_size(bytes)?;
            parts.push(part);
        }
        let (mut items, mut sizes) =
            (joined(&parts)?, (0..lists.len()).map(|row| of_row(row).len()).collect_vec());
        if self.looping == Looping::Filter {
            let (passes, mut first) = (as_boolean_array(&items)?.clone(), 0);
            for size in &mut sizes {
                (*size, first) = (passes.slice(first, *size).true_count(), first + *size);
            }
            items = filter(&pick(lists.values(), places.iter().map(|(_, item)| *item))?, &passes)?;
        }
        let item = Field::new_list_field(items.data_type().clone(), true).into();
        Ok(Arc::new(ListArray::try_new(
            item,
            OffsetBuffer::from_lengths(sizes),
            items,
            lists.nulls().cloned(),
        )?))
    }

    fn reduce(&self, lists: &ListArray, first: &ArrayRef, others: &[ArrayRef]) -> Result<ArrayRef> {
        // With the longest lists first, those that go on are always at the front.
        let rows = (0..lists.len()).filter_map(|row| Some((row, positions(lists, row)?)));
        let rows = rows.sorted_by_key(|(_, items)| std::cmp::Reverse(items.len())).collect_vec();
        let mut totals = pick(first, rows.iter().map(|(row, _)| (*row).min(first.len() - 1)))?;
        let mut ended = vec![new_empty_array(&self.body_type)];
        for step in 0.. {
            let going = rows.partition_point(|(_, items)| items.len() > step);
            if going < totals.len() {
                ended.push(pick(&totals, going..totals.len())?);
            }
            if going == 0 {
                break;
            }
            let places = rows[..going].iter().map(|(row, items)| (*row, items.start + step)).collect_vec();
            totals = self.compute(lists, &places, Some(totals.slice(0, going)), others)?;
            check_size(totals.get_array_memory_size())?;
        }
        ended.reverse();
        let mut places = vec![None; lists.len()];
        rows.iter().zip(0..).for_each(|((row, _), place)| places[*row] = Some(place));
        match rows.is_empty() {
            true => Ok(arrow::array::new_null_array(&self.body_type, lists.len())),
            false => Ok(take(&joined(&ended)?, &UInt32Array::from(places), None)?),
        }
    }
}

impl ScalarUDFImpl for Loop {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(match self.looping {
            Looping::Map => list_of(self.body_type.clone()),
            Looping::Filter => list_of(self.schema.field(0).data_type().clone()),
            Looping::Reduce => self.body_type.clone(),
        })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let _outermost = WORK.get().is_none().then(|| {
            WORK.set(Some(0));
            Outermost
        });
        let item = self.schema.field(0).data_type().clone();
        let lists = conform(&call.args[0].to_array(call.number_rows)?, &list_of(item))?;
        let others = call.args.iter().zip(self.schema.fields()).skip(1);
        let others: Vec<_> =
            others.map(|(value, field)| conform(&value.to_array(1)?, field.data_type())).try_collect()?;
        Ok(ColumnarValue::Array(match self.looping {
            Looping::Map | Looping::Filter => self.each(as_list(&lists)?, &others)?,
            Looping::Reduce => self.reduce(as_list(&lists)?, &others[0], &others[1..])?,
        }))
    }
}
