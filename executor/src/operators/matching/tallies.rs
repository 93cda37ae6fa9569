//! A pattern's tallies as the kernels' states, and back as columns.
//!
//! They are the states of a table's cells, made by the same recipes. A tally has three: the count of its NULLs, its own
//! state, and the high half of a sum of decimals. A weight has 63 bits, so a value of 64 bits can be multiplied by
//! any. A longer decimal is therefore summed as two such values, and put together at the end.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Decimal256Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Decimal256Type, Int64Type, i256};
use graphcube_error::{Error, Result};
use graphcube_kernels::cells::stored::{Extent, Recipe};
use graphcube_kernels::cells::{Cells, States};
use graphcube_kernels::matching::Amounts;
use graphcube_planner::measure::StateKind;
use graphcube_planner::pattern::network::Tallied;
use graphcube_proto::Tally;
use itertools::Itertools;

use super::Attempt;
use super::members::Scanned;

pub(super) const STATES: usize = 3;

fn recipe(tally: &Tally, inputs: usize) -> Result<Recipe> {
    let kind = StateKind::named(&tally.kind).ok_or_else(|| Error::internal("a tally of an unknown kind"))?;
    let (measured, inputs) = (tally.r#type.parse()?, (0..inputs).collect());
    Ok(Recipe { kind, counts_rows: false, measured, inputs, nonloop: false, missing: 1, wide: true })
}

/// The scale, if it is a sum of decimals.
fn scale(recipe: &Recipe) -> Option<i8> {
    match (recipe.kind, &recipe.measured) {
        (StateKind::Sum, DataType::Decimal128(_, scale)) => Some(*scale),
        _ => None,
    }
}

/// Each is `low + high * 2^64`, where `high` is zero for all but the longest.
fn halves(decimals: &ArrayRef, scale: i8) -> Result<[States; 2]> {
    let wide = cast(decimals, &DataType::Decimal256(76, scale))?;
    let halves = wide.as_primitive::<Decimal256Type>().iter().map(Option::unwrap_or_default).map(|value| {
        let low = i128::from(value.as_i128() as i64);
        (low, (value.wrapping_sub(i256::from_i128(low)) >> 64u8).as_i128())
    });
    let (low, high): (Vec<_>, Vec<_>) = halves.unzip();
    Ok([
        States::Wide(low),
        if high.iter().all(|high| *high == 0) { States::Zero } else { States::Wide(high) },
    ])
}

/// `weights` are those of a view's rows.
fn states(
    tally: &Tally,
    tallied: &Tallied,
    columns: &[ArrayRef],
    weights: Option<&[i64]>,
) -> Result<[States; STATES]> {
    let (recipe, values, extent) = (recipe(tally, columns.len())?, &columns[0], &mut Extent::default());
    let weight = |row: usize| weights.map_or(1, |weights| weights[row]);
    let missing = match (recipe.kind, values.logical_nulls().filter(|valid| valid.null_count() > 0)) {
        (StateKind::Count, _) if tallied.is_stored => {
            let counts = values.as_primitive::<Int64Type>().values().iter().enumerate();
            States::Narrow(counts.map(|(row, count)| weight(row) - count).collect())
        }
        (_, Some(valid)) => {
            States::Narrow(valid.iter().enumerate().map(|(row, v)| i64::from(!v) * weight(row)).collect())
        }
        (_, None) => States::Zero,
    };
    let [mut own, mut high] = match scale(&recipe) {
        _ if recipe.kind == StateKind::Count => Default::default(),
        Some(scale) => halves(values, scale)?,
        None if tallied.is_stored => [recipe.of_view(columns, values, extent)?, States::Zero],
        None => [recipe.of_rows(columns, values.len(), None, extent)?, States::Zero],
    };
    own.widen();
    if let Some(weights) = weights.filter(|_| !tallied.is_stored) {
        [&mut own, &mut high].into_iter().for_each(|states| states.repeat(weights));
    }
    Ok([missing, own, high])
}

/// The column of a tally, for cells with these weights.
pub(super) fn column(
    tally: &Tally,
    weights: &[i64],
    [missing, own, high]: [States; STATES],
) -> Result<ArrayRef> {
    let recipe = recipe(tally, 0)?;
    let (Some(scale), States::Wide(low)) = (scale(&recipe), &own) else {
        let cells = Cells { keys: Vec::new(), states: vec![States::Narrow(weights.to_vec()), missing, own] };
        return recipe.to_array(&cells, 2);
    };
    let sum = |cell: usize| {
        let high = if let States::Wide(high) = &high { high[cell] } else { 0 };
        let is_empty = matches!(&missing, States::Narrow(missing) if missing[cell] == weights[cell]);
        (!is_empty).then(|| (i256::from_i128(high) << 64u8).wrapping_add(i256::from_i128(low[cell])))
    };
    Ok(Arc::new((0..low.len()).map(sum).collect::<Decimal256Array>().with_precision_and_scale(76, scale)?))
}

impl Attempt<'_> {
    /// The weight and the states of each row of a member.
    pub(super) fn amounts(&self, member: usize, scanned: &Scanned) -> Result<Amounts> {
        let (own, values) =
            (&self.of.network.members[member], |column: &usize| scanned.columns[*column].all_values());
        let _making = self.memory.hold(scanned.domain.len() * 32 * own.tallies.len().min(1))?;
        let weights = own.weight.as_ref().map(values).transpose()?;
        let weights = weights.map(|weights| weights.as_primitive::<Int64Type>().values().to_vec());
        let mut all = Vec::new();
        for tallied in &own.tallies {
            let columns: Vec<_> = tallied.columns.iter().map(values).try_collect()?;
            let made =
                states(&self.of.message.tallies[tallied.tally], tallied, &columns, weights.as_deref())?;
            all.extend((STATES * tallied.tally..).zip(made));
        }
        Ok(Amounts { weights, states: all })
    }
}
