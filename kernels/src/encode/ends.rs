//! Packs the ordinals of the ends of some edges in the order of their rows, so that a later build can do without their ids.
//!
//! ```text
//! rows     eve→ann  bob→zed          with the people ann, bob, eve
//! stored   3 2      1 0              the sources, then the targets: each ordinal plus one, or zero if it is unknown
//! ```
//!
//! A column is a byte with its width, and then its values at that many bits. Versions store these files, so their
//! layout is part of the format.

use graphcube_error::{Error, Result};

use crate::cells::bits_for;
use crate::cpu::tuned;
use crate::pages::Code;
use crate::unpack::groups;

/// Each column has an ordinal or [`ABSENT`](super::ABSENT) for each row.
pub fn pack(ends: [Vec<u32>; 2]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(8 * ends[0].len() + 80);
    for mut ordinals in ends {
        tuned(
            #[inline(always)]
            || {
                ordinals.iter_mut().for_each(|ordinal| *ordinal = ordinal.wrapping_add(1));
                let width = bits_for(ordinals.iter().fold(0, |all, ordinal| all | ordinal) as usize + 1);
                bytes.push(width as u8);
                u32::pack(&ordinals, width, &mut bytes);
            },
        );
    }
    bytes
}

/// The columns of so many `rows` that [`pack`] was given.
pub fn unpack(mut bytes: &[u8], rows: usize) -> Result<[Vec<u32>; 2]> {
    let misshapen = || Error::internal("stored ends are misshapen");
    let mut column = || {
        let width = *bytes.split_off_first().filter(|width| **width <= 32)?;
        let (packed, mut ordinals) = (bytes.split_off(..rows.div_ceil(8) * usize::from(width))?, Vec::new());
        tuned(
            #[inline(always)]
            || {
                groups(packed, width.into(), rows.div_ceil(8), &mut ordinals);
                ordinals.iter_mut().for_each(|ordinal| *ordinal = ordinal.wrapping_sub(1));
            },
        );
        ordinals.truncate(rows);
        Some(ordinals)
    };
    let ends = [column().ok_or_else(misshapen)?, column().ok_or_else(misshapen)?];
    if bytes.is_empty() { Ok(ends) } else { Err(misshapen()) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::encode::ABSENT;

    #[test]
    fn the_layout_is_pinned_and_every_ordinal_comes_back() {
        assert_eq!(pack([vec![2, 1], vec![0, ABSENT]]), [2, 0b1011, 0, 1, 0b01]);
        for (rows, step) in [(0, 1), (9, 0), (100, 7), (1000, 4_294_967)] {
            let ends = [(0..rows).map(|row| row * step).collect(), vec![ABSENT; rows as usize]];
            assert_eq!(unpack(&pack(ends.clone()), rows as usize).unwrap(), ends);
            assert!(rows < 100 || unpack(&pack(ends), rows as usize + 8).is_err());
        }
    }
}
