//! Checks reads of a file of format 1, for which the manifest has only a checksum of the whole.
//!
//! The first read takes all of the file, checks it, and works out the checksums of its [`Parts`]. Later reads in this
//! process are checked by those, like any other file's.

use std::collections::HashMap;
use std::ops::Range;

use bytes::Bytes;
use graphcube_error::Result;
use parking_lot::Mutex;

use crate::manifest::StoredFile;
use crate::parts::Parts;
use crate::seal::mismatch;
use crate::storage::{Pin, Storage, checksum};

const MOST_REMEMBERED: usize = 4096;
/// Larger files are read one at a time, to bound the memory.
const SMALL_BYTES: u64 = 4 << 20;

#[derive(Debug, Default)]
pub(crate) struct Learnt {
    parts: Mutex<HashMap<Pin, Parts>>,
    turn: tokio::sync::Mutex<()>,
}

/// What its pin is checked by. The checksum of the whole stands in for parts that it lacks, and so reaches executors.
pub(crate) fn parts_of(file: &StoredFile) -> Parts {
    if file.parts.is_empty() { Parts(file.checksum.as_str().into()) } else { file.parts.clone() }
}

/// No checksum of a part has a colon.
pub(crate) fn is_whole(parts: &Parts) -> bool {
    parts.0.contains(':')
}

impl Storage {
    pub(crate) async fn read_of_whole(&self, pin: &Pin, range: Range<u64>) -> Result<Bytes> {
        let known = || self.learnt.parts.lock().get(pin).cloned();
        let is_costly = pin.size > SMALL_BYTES && known().is_none();
        let turn = if is_costly { Some(self.learnt.turn.lock().await) } else { None };
        if let Some(parts) = known() {
            drop(turn);
            return self.read_in_parts(pin, &parts, range).await;
        }
        let content = self.read_unchecked(pin, 0..pin.size).await?;
        if checksum(&content) != *pin.parts.0 {
            return Err(mismatch(&pin.url));
        }
        let mut learnt = self.learnt.parts.lock();
        if learnt.len() >= MOST_REMEMBERED {
            learnt.clear();
        }
        learnt.insert(pin.clone(), Parts::of(&content));
        let [start, end] = [range.start, range.end].map(|at| content.len().min(at as usize));
        Ok(Bytes::copy_from_slice(&content[start..end]))
    }
}
