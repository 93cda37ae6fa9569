//! Estimates the rows and bytes of any cuboid from one sample of the finest cells.
//!
//! The sample is grouped by the cuboid's dimensions. Many groups seen once and few seen twice mean that many
//! are yet unseen. A sample that holds every cell gives exact rows.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::lattice::Cuboid;
use crate::measure::StateKind;

/// The most cells that a sample holds.
pub const SAMPLE_CELLS: usize = 1 << 16;

/// A uniform sample of a table's finest cells, in random order. A store keeps it, as JSON.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    /// Rows of the table.
    pub rows: u64,
    /// Cells that the sample was drawn from. Tasks that met the same cell each count it.
    pub cells: u64,
    /// Cells drawn.
    pub drawn: usize,
    /// Per dimension, its one or two columns.
    pub dimensions: Vec<Vec<SampledField>>,
    /// The kind of each stored state, and the bits that one row's value takes.
    pub states: Vec<(StateKind, f64)>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct SampledField {
    /// Distinct values in the whole table.
    pub values: u64,
    /// The bytes of all those values.
    pub value_bytes: u64,
    /// Per drawn cell, the rank of its value.
    pub codes: Vec<u32>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Size {
    pub rows: f64,
    pub bytes: f64,
}

/// What a Parquet file costs before it holds a row, and what each column chunk adds.
const FILE_BYTES: f64 = 120.0;
const CHUNK_BYTES: f64 = 110.0;

pub struct Estimator {
    sample: Sample,
    /// Per dimension and drawn cell, a hash of its values. A cuboid's key is the sum of these.
    hashes: Vec<Vec<u64>>,
    /// Dimensions from the most significant in a key to the least.
    order: Vec<usize>,
    known: Mutex<HashMap<Cuboid, f64>>,
}

/// The finalizer of SplitMix64: a bijection that spreads every bit.
#[inline]
pub fn mix(mut x: u64) -> u64 {
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

impl Estimator {
    pub fn new(sample: Sample) -> Self {
        // A wide lattice needs thousands of estimates, so each reads less.
        let used =
            if sample.dimensions.len() > 10 { sample.drawn.min(SAMPLE_CELLS / 4) } else { sample.drawn };
        let hashes = sample.dimensions.iter().zip(1..).map(|(fields, salt)| {
            let hash =
                |cell: usize| fields.iter().fold(mix(salt), |hash, f| mix(hash ^ u64::from(f.codes[cell])));
            (0..used).map(hash).collect()
        });
        let values =
            |d: &usize| sample.dimensions[*d].iter().map(|field| u128::from(field.values)).product::<u128>();
        let order = (0..sample.dimensions.len()).sorted_by_key(|d| std::cmp::Reverse(values(d))).collect();
        Self { hashes: hashes.collect(), order, sample, known: Mutex::default() }
    }

    /// The same, with keys that start with these dimensions.
    #[must_use]
    pub fn led_by(self, first: &[usize]) -> Self {
        Self { order: first.iter().chain(&self.order).copied().unique().collect(), ..self }
    }

    pub fn sample(&self) -> &Sample {
        &self.sample
    }

    /// A cuboid's dimensions as its cells are sorted. Those with few values come last, because the
    /// smallest parent tends to differ by one of them, and dropping a late one keeps cells nearly sorted.
    pub fn key_order(&self, cuboid: Cuboid) -> Vec<usize> {
        self.order.iter().copied().filter(|dimension| cuboid.has(*dimension)).collect()
    }

    /// Each group of the sample under `cuboid`: one of its cells, and how many it has.
    pub fn groups(&self, cuboid: Cuboid) -> Vec<(u32, u32)> {
        let mut keys = vec![0u64; self.hashes.first().map_or(self.sample.drawn, Vec::len)];
        for dimension in cuboid.dimensions() {
            keys.iter_mut()
                .zip(&self.hashes[dimension])
                .for_each(|(key, hash)| *key = key.wrapping_add(*hash));
        }
        let mask = (2 * keys.len()).next_power_of_two() - 1;
        let (mut slots, mut groups) = (vec![u32::MAX; mask + 1], Vec::<(u32, u32)>::new());
        for (cell, key) in keys.iter().enumerate() {
            let mut slot = (key >> 32) as usize & mask;
            while groups.get(slots[slot] as usize).is_some_and(|(first, _)| keys[*first as usize] != *key) {
                slot = (slot + 1) & mask;
            }
            match groups.get_mut(slots[slot] as usize) {
                Some((_, count)) => *count += 1,
                None => {
                    slots[slot] = groups.len() as u32;
                    groups.push((cell as u32, 1));
                }
            }
        }
        groups
    }

    pub fn rows(&self, cuboid: Cuboid) -> f64 {
        let mut known = self.known.lock().unwrap_or_else(PoisonError::into_inner);
        *known.entry(cuboid).or_insert_with(|| {
            let values = self.fields(cuboid).map(|field| field.values as f64).collect_vec();
            let (least, most) = (values.iter().copied().fold(0.0, f64::max), values.iter().product::<f64>());
            distinct(&self.groups(cuboid), self.sample.cells as f64).max(least).min(most)
        })
    }

    fn fields(&self, cuboid: Cuboid) -> impl Iterator<Item = &SampledField> {
        self.key_order(cuboid).into_iter().flat_map(|dimension| &self.sample.dimensions[dimension])
    }

    pub fn size(&self, cuboid: Cuboid) -> Size {
        let fields = self.fields(cuboid).map(|field| (field.values as f64, field.value_bytes as f64));
        Size::of_view(self.rows(cuboid), self.sample.rows as f64, fields, self.sample.states.iter().copied())
    }
}

impl Size {
    /// Of so many `rows` that stand for `all` rows or matches. Each of the `fields`, in the order of the key, has so many
    /// values with so many bytes in all. Each of the `states` takes so many bits for one row.
    pub(crate) fn of_view(
        rows: f64,
        all: f64,
        fields: impl Iterator<Item = (f64, f64)>,
        states: impl Iterator<Item = (StateKind, f64)>,
    ) -> Self {
        let (mut bytes, mut runs) = (FILE_BYTES, 1.0);
        for (values, value_bytes) in fields {
            // Leading columns of sorted cells shrink to a few bytes per run.
            runs = f64::min(runs * values, rows);
            let packed = rows * values.max(2.0).log2().ceil() / 8.0;
            bytes += CHUNK_BYTES + value_bytes + packed.min(runs * 10.0);
        }
        for (kind, bits) in states {
            bytes += CHUNK_BYTES + rows * kind.bits_of_cell(bits, all / rows.max(1.0)) / 8.0;
        }
        Self { rows, bytes }
    }
}

/// The number of groups among `population` cells, given those of a sample.
///
/// Chao's bound for sampling without replacement is right when groups are equally large, and low on skewed
/// data. Shlosser's estimate is right on heavy skew, and high otherwise. Real cuboids lie between.
pub(crate) fn distinct(groups: &[(u32, u32)], population: f64) -> f64 {
    let mut seen = [0.0f64; 64];
    for (_, count) in groups {
        seen[(*count as usize).min(63)] += 1.0;
    }
    let share = groups.iter().map(|(_, count)| f64::from(*count)).sum::<f64>() / population;
    if seen[1] == 0.0 || share >= 1.0 {
        return groups.len() as f64;
    }
    let chao = seen[1] * seen[1] / (2.0 * seen[2] + seen[1] * share / (1.0 - share));
    let (mut missed, mut once) = (0.0, 0.0);
    for (times, groups) in (0..).zip(seen).take(63).skip(1) {
        missed += (1.0 - share).powi(times) * groups;
        once += f64::from(times) * share * (1.0 - share).powi(times - 1) * groups;
    }
    let shlosser = seen[1] * missed / once;
    (groups.len() as f64 + chao.powf(0.45) * shlosser.powf(0.55)).min(population)
}

#[cfg(test)]
pub(crate) mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// A sample of `drawn` of `rows` skewed rows, with `values[d]` values in dimension `d`.
    pub fn skewed(seed: u64, values: &[u64], rows: usize, drawn: usize) -> Sample {
        let dimensions = values.iter().zip(0..).map(|(&values, salt)| {
            let mut random = StdRng::seed_from_u64(seed * 100 + salt);
            let codes = (0..drawn).map(|_| (values as f64 * random.random::<f64>().powi(3)) as u32).collect();
            vec![SampledField { values, value_bytes: 8 * values, codes }]
        });
        let states = vec![(StateKind::Count, 0.0)];
        Sample { rows: rows as u64, cells: rows as u64, drawn, dimensions: dimensions.collect(), states }
    }

    #[test]
    fn a_whole_sample_is_exact() {
        let sample = skewed(1, &[5, 9], 300, 300);
        let pairs = sample.dimensions[0][0].codes.iter().zip(&sample.dimensions[1][0].codes).unique().count();
        assert_eq!(Estimator::new(sample.clone()).rows(Cuboid(0b11)), pairs as f64);
    }

    #[test]
    fn a_fiftieth_of_the_cells_is_within_a_factor_of_two() {
        let values = [300, 40, 12, 6, 2, 1000];
        let truth = Estimator::new(skewed(2, &values, 200_000, 200_000));
        let guess = Estimator::new(skewed(2, &values, 200_000, 4000));
        let close =
            (0..64).map(Cuboid).filter(|c| (guess.rows(*c) / truth.rows(*c)).log2().abs() <= 1.0).count();
        assert!(close >= 58, "{close} of 64");
    }
}
