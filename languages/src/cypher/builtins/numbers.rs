//! Functions of floats. None fails on its input: `sqrt(-1)` is NaN, and `log(0)` is minus infinity.
//!
//! The processor makes NaN with either sign, and Arrow sorts one before all numbers and the other after them.
//! Cypher has a single NaN, which comes last. So every result here has that one.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, ListArray, UInt64Array};
use arrow::compute::{binary, sort_to_indices, take};
use arrow::datatypes::Float64Type;
use datafusion::common::cast::{as_float64_array, as_int64_array};
use datafusion::error::Result;
use graphcube_error::Error;

use super::lists::positions;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Math {
    /// Changes nothing but the sign of NaN.
    Same,
    Ceil,
    Floor,
    Round,
    Sign,
    Sqrt,
    Exp,
    Log,
    Log10,
    Sin,
    Cos,
}

impl Math {
    pub const ALL: [Self; 11] = {
        use Math::*;
        [Same, Ceil, Floor, Round, Sign, Sqrt, Exp, Log, Log10, Sin, Cos]
    };

    fn of(self, x: f64) -> f64 {
        match self {
            Self::Same => x,
            Self::Ceil => x.ceil(),
            Self::Floor => x.floor(),
            // Halves go up, also below zero. Adding one half first would itself round.
            Self::Round => x.floor() + f64::from(x - x.floor() >= 0.5),
            Self::Sign => f64::from(x > 0.0) - f64::from(x < 0.0),
            Self::Sqrt => x.sqrt(),
            Self::Exp => x.exp(),
            Self::Log => x.ln(),
            Self::Log10 => x.log10(),
            Self::Sin => x.sin(),
            Self::Cos => x.cos(),
        }
    }
}

fn one_nan(x: f64) -> f64 {
    if x.is_nan() { f64::NAN } else { x }
}

pub(super) fn math(function: Math, x: &ArrayRef) -> Result<ArrayRef> {
    Ok(Arc::new(as_float64_array(x)?.unary::<_, Float64Type>(|x| one_nan(function.of(x)))))
}

pub(super) fn power(base: &ArrayRef, exponent: &ArrayRef) -> Result<ArrayRef> {
    let (base, exponent) = (as_float64_array(base)?, as_float64_array(exponent)?);
    Ok(Arc::new(binary::<_, _, _, Float64Type>(base, exponent, |x, y| one_nan(x.powf(y)))?))
}

/// Rounds the number as it is written, so `1.005` becomes `1.01` although its float is a little smaller.
/// Halves go away from zero, except with no digits.
pub(super) fn round_to(x: &ArrayRef, digits: &ArrayRef) -> Result<ArrayRef> {
    let shifted = |x: f64, places: i64| format!("{x}e{places}").parse::<f64>().ok().filter(|x| x.is_finite());
    let round = |x: f64, digits: i64| {
        let scale = 10f64.powi(digits.clamp(0, 15) as i32);
        let scaled = x * scale;
        let is_clear = scaled.abs() < 1e9 && (scaled.fract().abs() - 0.5).abs() > 1e-3;
        match digits {
            0 => Math::Round.of(x),
            1..=15 if is_clear => scaled.round() / scale,
            // What is not finite once shifted has no digits to lose.
            _ => shifted(x, digits)
                .and_then(|whole| shifted(whole.round(), digits.saturating_neg()))
                .unwrap_or(x),
        }
    };
    Ok(Arc::new(binary::<_, _, _, Float64Type>(as_float64_array(x)?, as_int64_array(digits)?, round)?))
}

pub(super) fn not_negative(counts: &ArrayRef) -> Result<ArrayRef> {
    match as_int64_array(counts)?.iter().flatten().find(|count| *count < 0) {
        Some(count) => {
            Err(Error::Mistake(format!("a position or length in a text cannot be {count}")).into())
        }
        None => Ok(counts.clone()),
    }
}

fn shares(shares: &ArrayRef) -> Result<&Float64Array> {
    let shares = as_float64_array(shares)?;
    match shares.iter().flatten().find(|share| !(0.0..=1.0).contains(share)) {
        Some(share) => Err(Error::Mistake(format!("a percentile is between 0 and 1, not {share}")).into()),
        None => Ok(shares),
    }
}

/// The number at this share of the way from the least value to the greatest, between the two nearest.
pub(super) fn percentile_cont(lists: &ListArray, share: &ArrayRef) -> Result<ArrayRef> {
    let all = as_float64_array(lists.values())?.values();
    let percentile = |(row, share): (usize, Option<f64>)| {
        let mut values: Vec<_> = all[positions(lists, row)?].iter().copied().map(one_nan).collect();
        let place = share? * values.len().checked_sub(1)? as f64;
        let (_, &mut below, greater) = values.select_nth_unstable_by(place as usize, f64::total_cmp);
        Some(match greater.iter().copied().min_by(f64::total_cmp) {
            Some(above) if place.fract() > 0.0 && above != below => {
                one_nan(below * (1.0 - place.fract()) + above * place.fract())
            }
            _ => below,
        })
    };
    Ok(Arc::new(shares(share)?.iter().enumerate().map(percentile).collect::<Float64Array>()))
}

/// The least value that this share of the values does not exceed.
pub(super) fn percentile_disc(lists: &ListArray, share: &ArrayRef) -> Result<ArrayRef> {
    let position = |(row, share): (usize, Option<f64>)| {
        let Some((items, share)) = positions(lists, row).filter(|items| !items.is_empty()).zip(share) else {
            return Ok(None);
        };
        let rank = ((share * items.len() as f64).ceil() as usize).max(1);
        let least = sort_to_indices(&lists.value(row), None, Some(rank))?;
        Ok(Some(items.start as u64 + u64::from(least.value(least.len() - 1))))
    };
    let positions = shares(share)?.iter().enumerate().map(position).collect::<Result<UInt64Array>>()?;
    Ok(take(lists.values(), &positions, None)?)
}
