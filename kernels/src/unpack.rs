//! Reads back the small integers that [`pages`](crate::pages) packs, and that any Parquet file has as dictionary
//! indices.
//!
//! The byte `0b1110_0100` holds `[0, 1, 2, 3]` at two bits each. Eight values of `width` bits are a *group* of as many
//! bytes, and a group is unpacked at once.

use crate::cpu::tuned;
use crate::wire::Reader;

/// Eight values of 32 bits, and the overhang of the last one's word.
pub(crate) const WINDOW: usize = 40;

/// Appends so many `groups` of values of up to 32 bits. Where `bytes` end early, the values are zero.
#[inline(always)]
pub fn groups(bytes: &[u8], width: u32, groups: usize, out: &mut Vec<u32>) {
    let (start, width, mask) =
        (out.len(), width.min(32), u32::MAX.checked_shr(32 - width.min(32)).unwrap_or(0));
    out.resize(start + 8 * groups, 0);
    let (step, all) = (width as usize, out[start..].as_chunks_mut::<8>().0);
    // The last few groups are read from a copy, so that every window is whole.
    let inside = bytes.len().saturating_sub(WINDOW).checked_div(step).unwrap_or(0).min(groups);
    let (mut padded, rest) = ([0; 3 * WINDOW], &bytes[inside * step..]);
    let copied = rest.len().min(2 * WINDOW);
    padded[..copied].copy_from_slice(&rest[..copied]);
    let (most, last) = all.split_at_mut(inside);
    for (bytes, all) in [(bytes, most), (&padded[..], last)] {
        let windows = bytes.windows(WINDOW).step_by(step.max(1)).zip(all);
        let word =
            |window: &[u8], at: usize| u64::from_le_bytes(std::array::from_fn(|byte| window[at + byte]));
        if width <= 8 {
            // Four values fit 32 bits, which vector instructions shift each by its own amount.
            let shifts: [u32; 8] = std::array::from_fn(|at| at as u32 % 4 * width);
            for (window, values) in windows {
                let halves = [word(window, 0) as u32, (word(window, 0) >> (4 * width)) as u32];
                *values = std::array::from_fn(|at| halves[at / 4] >> shifts[at] & mask);
            }
        } else {
            for (window, values) in windows {
                for (at, value) in values.iter_mut().enumerate() {
                    *value = (word(window, at * step / 8 % 32) >> (at * step % 8)) as u32 & mask;
                }
            }
        }
    }
}

/// What is left of the current run.
#[derive(Clone, Copy)]
enum Run {
    Repeats { value: u32, left: usize },
    Packed { groups: usize },
}

/// Reads Parquet's hybrid of runs and bit-packing, a batch at a time.
pub struct Hybrid<B> {
    bytes: B,
    read: usize,
    width: u32,
    run: Run,
    /// The rest of a group that the last batch ended in.
    spare: Vec<u32>,
}

impl<B: AsRef<[u8]>> Hybrid<B> {
    /// `None` if the values would have more than 32 bits.
    pub fn new(bytes: B, width: u32) -> Option<Self> {
        (width <= 32).then(|| Self {
            bytes,
            read: 0,
            width,
            run: Run::Packed { groups: 0 },
            spare: Vec::new(),
        })
    }

    /// Starts the next run if this one has ended.
    fn advance(&mut self) -> Option<()> {
        while matches!(self.run, Run::Repeats { left: 0, .. } | Run::Packed { groups: 0 }) {
            let mut reader = Reader(self.bytes.as_ref().get(self.read..)?);
            let header = reader.count().ok()?;
            self.run = if header & 1 == 1 {
                Run::Packed { groups: header >> 1 }
            } else {
                let bytes = reader.0.split_off(..self.width.div_ceil(8) as usize)?;
                let value = bytes.iter().rev().fold(0, |value, byte| value << 8 | u32::from(*byte));
                Run::Repeats { value, left: header >> 1 }
            };
            self.read = self.bytes.as_ref().len() - reader.0.len();
        }
        Some(())
    }

    /// Passes over the next `count` values if they are one run of this `value`, and says whether it did.
    pub fn skip_run(&mut self, value: u32, count: usize) -> Option<bool> {
        if !self.spare.is_empty() {
            return Some(false);
        }
        self.advance()?;
        let Run::Repeats { value: own, left } = &mut self.run else { return Some(false) };
        let is_run = *own == value && *left >= count;
        *left -= if is_run { count } else { 0 };
        Some(is_run)
    }

    /// Appends the next `count` values. `None` if there are fewer.
    pub fn read(&mut self, count: usize, out: &mut Vec<u32>) -> Option<()> {
        let end = out.len() + count;
        out.reserve(count + 8);
        out.append(&mut self.spare);
        while out.len() < end {
            self.advance()?;
            let (wanted, width) = (end - out.len(), self.width);
            match &mut self.run {
                Run::Repeats { value, left } => {
                    out.resize(out.len() + wanted.min(*left), *value);
                    *left -= wanted.min(*left);
                }
                Run::Packed { groups: left } => {
                    let (bytes, count) =
                        (self.bytes.as_ref().get(self.read..)?, wanted.div_ceil(8).min(*left));
                    // Some writers leave out the bytes that only fill up the last group.
                    let whole =
                        out.len() + (8 * bytes.len()).checked_div(width as usize).unwrap_or(8 * count);
                    tuned(
                        #[inline(always)]
                        || groups(bytes, width, count, out),
                    );
                    out.truncate(whole);
                    (self.read, *left) = (self.read + count * width as usize, *left - count);
                }
            }
        }
        self.spare.extend(out.drain(end..));
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use graphcube_planner::sizes::mix;

    use super::*;
    use crate::pages::hybrid;

    #[test]
    fn values_of_every_width_come_back_in_batches_of_any_size_and_no_more_than_there_are() {
        for (width, count) in itertools::iproduct!(0..=32u32, [1, 7, 8, 61, 1000]) {
            // Runs, with scattered values between them.
            let value = |at: u64| mix(if at / 90 % 2 == 1 { at / 90 } else { at }).checked_shr(64 - width);
            let values: Vec<_> = (0..count).map(|at| value(at).unwrap_or(0) as u32).collect();
            let mut bytes = Vec::new();
            hybrid(&values, width, &mut bytes);
            for size in [1, 5, 64, 1000] {
                let (mut reader, mut read) = (Hybrid::new(&bytes, width).unwrap(), Vec::new());
                for batch in values.chunks(size) {
                    match reader.skip_run(batch[0], batch.len()).unwrap() {
                        true => read.resize(read.len() + batch.len(), batch[0]),
                        false => reader.read(batch.len(), &mut read).unwrap(),
                    }
                }
                assert_eq!(read, values, "{width} bits, batches of {size}");
                assert_eq!(reader.read(8, &mut read), None);
            }
        }
    }

    #[test]
    fn the_last_group_may_end_early() {
        let read = |count| {
            let mut values = Vec::new();
            Hybrid::new([3, 0x21, 0x43], 4).unwrap().read(count, &mut values).map(|()| values)
        };
        assert_eq!((read(4), read(5)), (Some(vec![1, 2, 3, 4]), None));
    }
}
