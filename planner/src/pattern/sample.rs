//! Estimates the size of a pattern's cuboids from a sample of its matches.
//!
//! One node is the *root*, and the sample has all the matches of a random share of its vertices. It is roots that
//! were drawn, so a group's frequency is the number of roots that show it, however many matches each has.

use std::collections::HashMap;

use itertools::Itertools;

use super::{PatternCuboid, Property};
use crate::measure::StateKind;
use crate::sizes::{Size, distinct, mix};

/// The sample has no values that are only tallied, so they are taken for integers up to this.
const LARGEST: f64 = 256.0;

/// The values of a property in the sampled matches.
pub struct SampledColumn {
    /// Equal where the values are, and unlike those of other columns.
    pub hashes: Vec<u64>,
    /// Of an average value.
    pub bytes: f64,
}

pub struct MatchSample {
    /// Of the root's vertices.
    share: f64,
    /// The sampled matches and their roots, in the order of the roots.
    order: Vec<(usize, u64)>,
    /// With the estimated number of distinct values.
    columns: HashMap<Property, (SampledColumn, f64)>,
}

impl MatchSample {
    /// `roots` has a hash of each match's root.
    pub fn new(
        share: f64,
        roots: &[u64],
        columns: impl IntoIterator<Item = (Property, SampledColumn)>,
    ) -> Self {
        let order = roots.iter().copied().enumerate().sorted_by_key(|(_, root)| *root).collect();
        let mut sample = Self { share, order, columns: HashMap::new() };
        for (property, column) in columns {
            let values = sample.groups(&column.hashes);
            sample.columns.insert(property, (column, values));
        }
        sample
    }

    /// The distinct keys among all matches, given those of the sampled ones.
    fn groups(&self, keys: &[u64]) -> f64 {
        let mask = (2 * keys.len()).next_power_of_two() - 1;
        // Per group its key and latest root, beside the counts.
        let (mut slots, mut seen, mut counts) = (vec![usize::MAX; mask + 1], Vec::new(), Vec::new());
        for &(row, root) in &self.order {
            let mut slot = mix(keys[row]) as usize & mask;
            while seen.get(slots[slot]).is_some_and(|(key, _)| *key != keys[row]) {
                slot = (slot + 1) & mask;
            }
            match seen.get_mut(slots[slot]).zip(counts.get_mut(slots[slot])) {
                Some(((_, latest), (_, count))) => {
                    *count += u32::from(std::mem::replace(latest, root) != root)
                }
                None => {
                    slots[slot] = seen.len();
                    seen.push((keys[row], root));
                    counts.push((0, 1));
                }
            }
        }
        distinct(&counts, counts.iter().map(|(_, count)| f64::from(*count)).sum::<f64>() / self.share)
    }

    /// `None` if a dimension was not sampled.
    pub fn size(&self, cuboid: &PatternCuboid) -> Option<Size> {
        let columns: Vec<_> =
            cuboid.dimensions.iter().map(|key| self.columns.get(key)).collect::<Option<_>>()?;
        let mut keys = vec![0u64; self.order.len()];
        for (column, _) in &columns {
            keys.iter_mut().zip(&column.hashes).for_each(|(key, hash)| *key = key.wrapping_add(*hash));
        }
        let values = || columns.iter().map(|(_, values)| *values);
        let rows = self.groups(&keys).max(values().fold(0.0, f64::max)).min(values().product());
        let fields = columns.iter().map(|(column, values)| (*values, values * column.bytes));
        let fields = fields.sorted_by(|a, b| b.0.total_cmp(&a.0));
        let (sets, others): (Vec<_>, Vec<_>) =
            cuboid.tallies.iter().partition(|own| own.kind == StateKind::Set);
        let kinds = others.iter().map(|tally| tally.kind).chain([StateKind::Count]);
        let states = kinds.map(|kind| (kind, kind.bits_of_row(false, LARGEST)));
        let size = Size::of_view(rows, self.order.len() as f64 / self.share, fields, states);
        // A set has a member for each cell that its column would add as a dimension.
        let sets = sets.into_iter().filter_map(|tally| {
            let (column, _) = self.columns.get(&tally.of)?;
            let pairs = keys.iter().zip(&column.hashes).map(|(key, hash)| key.wrapping_add(*hash));
            Some(self.groups(&pairs.collect_vec()) * (column.bytes - 3.0).max(1.0))
        });
        Some(Size { bytes: size.bytes + sets.sum::<f64>(), ..size })
    }
}
