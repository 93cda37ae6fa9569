//! Copies the batches that a sort is given, where they are small slices of large arrays.
//!
//! An aggregate gives its groups as slices of one array, and a sort charges each slice for all of it. A million
//! groups would then seem to take gigabytes.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::compute::take;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result as PlanResult;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::sorts::sort::SortExec;
use futures::StreamExt;
use graphcube_error::Result;
use itertools::Itertools;

use super::relay::relay;
use crate::plan::Plan;

/// Arrays that hold more than this many bytes per row are taken for slices.
const ROW_BYTES: usize = 256;

/// Puts a copy before each sort that holds all its rows.
#[derive(Debug)]
pub(super) struct CompactBeforeSorts;

impl PhysicalOptimizerRule for CompactBeforeSorts {
    fn name(&self) -> &str {
        "compact_before_sorts"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> PlanResult<Plan> {
        let copied = |input| {
            Ok(Transformed::yes(relay("CompactExec", input, |all| all.map(|batch| compact(batch?)).boxed())))
        };
        let holds_all =
            |node: &Plan| node.downcast_ref::<SortExec>().is_some_and(|sort| sort.fetch().is_none());
        let rewrite =
            |node: Plan| if holds_all(&node) { node.map_children(copied) } else { Ok(Transformed::no(node)) };
        plan.transform_up(rewrite).data()
    }
}

fn compact(batch: RecordBatch) -> Result<RecordBatch> {
    let copy = |column: &ArrayRef| {
        if column.get_buffer_memory_size() <= ROW_BYTES * column.len() {
            return Ok(column.clone());
        }
        match column.as_string_view_opt() {
            Some(text) => Ok(Arc::new(text.gc()) as ArrayRef),
            None => take(column, &UInt32Array::from_iter_values(0..column.len() as u32), None),
        }
    };
    match batch.num_columns() {
        0 => Ok(batch),
        _ => Ok(RecordBatch::try_new(batch.schema(), batch.columns().iter().map(copy).try_collect()?)?),
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::Int64Array;

    use super::*;

    #[test]
    fn a_slice_keeps_its_rows_and_lets_go_of_the_rest() {
        let all: ArrayRef = Arc::new(Int64Array::from_iter_values(0..100_000));
        let slice = RecordBatch::try_from_iter([("n", all)]).unwrap().slice(500, 100);
        let copy = compact(slice.clone()).unwrap();
        assert!(copy == slice && copy.get_array_memory_size() < 2000);
    }
}
