//! Checksums by which a reader checks the piece of a file that it needs, without reading the rest.
//!
//! A file is cut into *parts* of equal length, and the manifest has eight hexadecimal digits for each. A query that
//! wants the bytes 70,000 to 90,000 of a file with three parts of 66,000 reads the second part, and checks that.
//!
//! The length of a part follows from how many there are, so a later release may cut files otherwise.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// Reading less than this takes no less time.
const LEAST_BYTES: usize = 64 << 10;
/// This bounds what a file adds to its manifest.
const MOST_PARTS: usize = 256;
const DIGITS: usize = 8;

/// Empty for a user's own file, and for one that was written in format 1.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Parts(pub Arc<str>);

impl Parts {
    pub fn of(content: &[u8]) -> Self {
        Self(content.chunks(Self::length_for(content.len())).map(Self::digest).collect::<String>().into())
    }

    /// Of each part but the last, in a new file of `size` bytes.
    pub(crate) fn length_for(size: usize) -> usize {
        size.div_ceil((size / LEAST_BYTES).clamp(1, MOST_PARTS)).max(1)
    }

    pub(crate) fn digest(part: &[u8]) -> String {
        format!("{:08x}", twox_hash::XxHash3_64::oneshot(part) as u32)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Of each part but the last, in a file of `size` bytes.
    fn length(&self, size: u64) -> u64 {
        size.div_ceil(self.0.len().div_ceil(DIGITS) as u64).max(1)
    }

    /// What must be read to check `range`.
    pub(crate) fn covering(&self, range: Range<u64>, size: u64) -> Range<u64> {
        if self.is_empty() {
            return range;
        }
        let length = self.length(size);
        range.start / length * length..range.end.next_multiple_of(length).min(size)
    }

    /// Whether these `bytes`, of a range that [`Self::covering`] gave, are the ones that were written at `start`.
    pub(crate) fn confirm(&self, bytes: &[u8], start: u64, size: u64) -> bool {
        if self.is_empty() {
            return true;
        }
        let length = self.length(size);
        let recorded = |part: usize| self.0.get(DIGITS * part..DIGITS * (part + 1));
        let mut parts = bytes.chunks(length as usize).zip((start / length) as usize..);
        parts.all(|(bytes, part)| recorded(part) == Some(&Self::digest(bytes)))
    }
}

#[cfg(test)]
mod tests {
    use graphcube_error::Error;
    use graphcube_planner::sizes::mix;

    use super::*;
    use crate::storage::{Pin, Storage, parse_url};

    #[tokio::test]
    async fn a_read_gives_the_written_bytes_or_fails_and_only_near_the_damage() {
        let (storage, url) = (Storage::default(), parse_url("memory://parts/file").unwrap());
        for size in [1, 100, LEAST_BYTES, 2 * LEAST_BYTES - 1, 5 * LEAST_BYTES + 3] {
            let content: Vec<_> = (0..size as u64).map(|at| mix(at) as u8).collect();
            let pin = Pin { url: url.clone(), size: size as u64, mark: None, parts: Parts::of(&content) };
            for seed in 0..40 {
                let [a, b, flipped] = [0, 1, 2].map(|draw| mix(3 * seed + draw) as usize % size);
                let range = a.min(b)..a.max(b) + 1;
                let mut damaged = content.clone();
                damaged[flipped] ^= 1 << (seed % 8);
                storage.put(&url, damaged).await.unwrap();
                match storage.read_pinned(&pin, range.start as u64..range.end as u64).await {
                    Ok(bytes) => assert_eq!(bytes, content[range]),
                    Err(Error::Corrupt { .. }) => {
                        let near = range.start.saturating_sub(2 * LEAST_BYTES)..range.end + 2 * LEAST_BYTES;
                        assert!(near.contains(&flipped), "{size} bytes, seed {seed}");
                    }
                    Err(other) => panic!("{other}"),
                }
            }
        }
    }
}
