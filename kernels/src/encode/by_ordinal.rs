//! The profile of each ordinal of a label, in as few bytes as the profiles need.
//!
//! With the profiles `[0, 1, 0]`, the ordinals `[2, ABSENT, 1]` become `[0, ABSENT, 1]`. Edges read this array in no order,
//! and at a byte each, a million vertices stay in the cache.

use super::ABSENT;
use crate::cpu::{AHEAD, prefetch};

pub enum ByOrdinal {
    Bytes(Vec<u8>),
    Halves(Vec<u16>),
    Words(Vec<u32>),
}

impl ByOrdinal {
    pub fn new(profiles: Vec<u32>) -> Self {
        match profiles.iter().fold(0, |all, profile| all | profile) {
            ..=0xff => Self::Bytes(profiles.iter().map(|profile| *profile as u8).collect()),
            0x100..=0xffff => Self::Halves(profiles.iter().map(|profile| *profile as u16).collect()),
            _ => Self::Words(profiles),
        }
    }

    /// Replaces each ordinal by its profile. `None` if one is neither the label's nor [`ABSENT`].
    pub fn translate(&self, ordinals: &mut [u32]) -> Option<()> {
        match self {
            Self::Bytes(profiles) => translate(profiles, ordinals),
            Self::Halves(profiles) => translate(profiles, ordinals),
            Self::Words(profiles) => translate(profiles, ordinals),
        }
    }
}

fn translate<T: Copy + Into<u32>>(profiles: &[T], ordinals: &mut [u32]) -> Option<()> {
    /// A smaller array is near enough without asking ahead.
    const NEAR_BYTES: usize = 2 << 20;
    let is_far = size_of_val(profiles) > NEAR_BYTES;
    for row in 0..ordinals.len() {
        if is_far && let Some(later) = ordinals.get(row + AHEAD) {
            prefetch(profiles.as_ptr().wrapping_add(*later as usize));
        }
        match profiles.get(ordinals[row] as usize) {
            Some(profile) => ordinals[row] = (*profile).into(),
            None => (ordinals[row] == ABSENT).then_some(())?,
        }
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn profiles_of_any_width_come_back() {
        for largest in [0, 255, 256, 65_535, 65_536] {
            let (profiles, mut ordinals) = (ByOrdinal::new(vec![0, largest, 0]), [1, ABSENT, 2, 1]);
            assert_eq!(profiles.translate(&mut ordinals), Some(()));
            assert_eq!(ordinals, [largest, ABSENT, 0, largest]);
            assert_eq!(profiles.translate(&mut [3]), None);
        }
    }
}
