//! The cuboids of one table, as sets of its dimensions.
//!
//! With the hierarchy city → country, `{city}` is left out of the lattice and `{city, country}` stands in for
//! it: both have about as many cells, and the second answers more. A table has at most 64 dimensions.

use std::ops::{BitOr, Sub};

pub const MAX_DIMENSIONS: usize = 64;

/// The most cuboids of one table that `budget = "all"` stores.
pub const MAX_FULL_LATTICE: usize = 4096;

/// A set of dimensions, by their positions in the table's list.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Cuboid(pub u64);

impl Cuboid {
    /// No dimensions: one cell.
    pub const APEX: Self = Self(0);

    pub fn of(dimension: usize) -> Self {
        Self(1 << dimension)
    }

    pub fn has(self, dimension: usize) -> bool {
        self.covers(Self::of(dimension))
    }

    /// Whether `other` can be rolled up from this cuboid.
    pub fn covers(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    pub fn level(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn dimensions(self) -> impl Iterator<Item = usize> + Clone {
        let rest = std::iter::successors(Some(self.0), |bits| Some(bits & bits.wrapping_sub(1)));
        rest.take_while(|bits| *bits != 0).map(|bits| bits.trailing_zeros() as usize)
    }
}

impl BitOr for Cuboid {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Sub for Cuboid {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl FromIterator<usize> for Cuboid {
    fn from_iter<I: IntoIterator<Item = usize>>(dimensions: I) -> Self {
        dimensions.into_iter().map(Self::of).fold(Self::APEX, BitOr::bitor)
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Lattice {
    /// Per dimension: itself and every level above it.
    closures: Vec<Cuboid>,
}

impl Lattice {
    /// `steps` are pairs of a level and the next coarser one.
    pub fn new(dimensions: usize, steps: &[(usize, usize)]) -> Self {
        let mut closures: Vec<_> = (0..dimensions).map(Cuboid::of).collect();
        for _ in 0..steps.len() {
            for &(finer, coarser) in steps {
                closures[finer] = closures[finer] | closures[coarser];
            }
        }
        Self { closures }
    }

    pub fn dimensions(&self) -> usize {
        self.closures.len()
    }

    pub fn finest(&self) -> Cuboid {
        (0..self.dimensions()).collect()
    }

    /// The smallest cuboid of the lattice that covers `cuboid`.
    pub fn close(&self, cuboid: Cuboid) -> Cuboid {
        cuboid.dimensions().fold(cuboid, |closed, dimension| closed | self.closures[dimension])
    }

    /// The cuboids one step finer than `cuboid`.
    pub fn drill_downs(&self, cuboid: Cuboid) -> impl Iterator<Item = Cuboid> + '_ {
        (self.finest() - cuboid).dimensions().map(move |dimension| cuboid | self.closures[dimension])
    }

    /// Cuboids by their distance from the apex, in whole steps, for as long as at most `limit` are listed.
    /// The flag says whether those are all.
    pub fn coarsest(&self, limit: usize) -> (Vec<Cuboid>, bool) {
        let mut listed = std::collections::BTreeSet::from([Cuboid::APEX]);
        let mut frontier = vec![Cuboid::APEX];
        loop {
            frontier =
                frontier.iter().flat_map(|c| self.drill_downs(*c)).filter(|c| !listed.contains(c)).collect();
            frontier.sort_unstable();
            frontier.dedup();
            if frontier.is_empty() || listed.len() + frontier.len() > limit {
                return (listed.into_iter().collect(), frontier.is_empty());
            }
            listed.extend(&frontier);
        }
    }

    /// Every cuboid, unless there are more than [`MAX_FULL_LATTICE`].
    pub fn all(&self) -> Option<Vec<Cuboid>> {
        let (cuboids, complete) = self.coarsest(MAX_FULL_LATTICE);
        complete.then_some(cuboids)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hierarchy_keeps_levels_with_their_coarser_ones() {
        let lattice = Lattice::new(3, &[(0, 1), (1, 2)]);
        assert_eq!(lattice.all().unwrap(), [0b000, 0b100, 0b110, 0b111].map(Cuboid));
        assert_eq!(lattice.close(Cuboid::of(0)), lattice.finest());
    }

    #[test]
    fn a_large_lattice_is_not_listed() {
        assert_eq!(Lattice::new(12, &[]).all().unwrap().len(), 4096);
        assert_eq!(Lattice::new(13, &[]).all(), None);
        assert_eq!(Lattice::new(64, &[]).coarsest(100).0.len(), 65);
    }
}
