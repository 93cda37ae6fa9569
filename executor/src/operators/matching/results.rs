//! Turns what the kernels found back into values, as the operator's batches.
//!
//! A row `(3, 17)` of weight 5 may be the key of Lyon and the ordinal of Ann. It becomes `(Lyon, Ann, 5)`, or five
//! times `(Lyon, Ann)` where each match is wanted as a row.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::compute::kernels::numeric::neg;
use arrow::compute::take;
use graphcube_error::Result;
use graphcube_kernels::matching::Found;
use itertools::Itertools;

use super::factors::Loaded;
use super::{Attempt, tallies};

const BATCH_ROWS: usize = 8192;

impl Attempt<'_> {
    fn send(&self, columns: Vec<ArrayRef>, rows: usize) -> Result<()> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch = RecordBatch::try_new_with_options(self.of.schema.clone(), columns, &options)?;
        self.wait(async {
            self.output.send(batch).await;
            Ok(())
        })
    }

    pub(super) fn emit(&self, loaded: &Loaded, found: Found) -> Result<()> {
        let (network, Found { columns, weights, states, is_subtracted }) = (&self.of.network, found);
        let dimensions = network.outputs.iter().map(|(variable, column)| {
            let column = &loaded.members[network.member_of(*variable)].columns[*column];
            let Some(key) = variable.checked_sub(network.members.len()) else {
                return column.values(&columns[*variable]);
            };
            column.values(
                &columns[*variable]
                    .iter()
                    .map(|number| loaded.keys[key].rows[*number as usize])
                    .collect_vec(),
            )
        });
        let mut values: Vec<_> = dimensions.try_collect()?;
        if self.of.message.lists {
            return self.repeat(&values, &weights);
        }
        let mut amounts: Vec<ArrayRef> = vec![Arc::new(Int64Array::from(weights.clone()))];
        for (tally, states) in self.of.message.tallies.iter().zip(states.into_iter().tuples::<(_, _, _)>()) {
            amounts.push(tallies::column(tally, &weights, states.into())?);
        }
        for amount in amounts {
            values.push(if is_subtracted { neg(&amount)? } else { amount });
        }
        self.send(values, weights.len())
    }

    /// Sends each row as often as its weight says.
    fn repeat(&self, values: &[ArrayRef], weights: &[i64]) -> Result<()> {
        if weights.iter().all(|weight| *weight == 1) {
            return self.send(values.to_vec(), weights.len());
        }
        let rows =
            weights.iter().zip(0..).flat_map(|(weight, row)| std::iter::repeat_n(row, *weight as usize));
        rows.chunks(BATCH_ROWS).into_iter().try_for_each(|rows| {
            let rows = UInt32Array::from_iter_values(rows);
            self.send(values.iter().map(|column| take(column, &rows, None)).try_collect()?, rows.len())
        })
    }
}
