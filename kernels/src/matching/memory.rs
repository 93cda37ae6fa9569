//! Accounts for the large arrays of a matching, so that one that would not fit is given up in time.
//!
//! The caller then tries again with half of a label's ordinals.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use graphcube_error::{Error, Result};

/// Where the bytes come from.
pub trait Pool: Send + Sync {
    fn try_take(&self, bytes: usize) -> bool;
    fn give_back(&self, bytes: usize);
}

#[derive(Clone)]
pub struct Memory {
    pool: Arc<dyn Pool>,
    ran_out: Arc<AtomicBool>,
}

/// Bytes that are given back when this is dropped.
pub struct Held {
    memory: Memory,
    bytes: usize,
}

impl Memory {
    pub fn new(pool: Arc<dyn Pool>) -> Self {
        Self { pool, ran_out: Arc::default() }
    }

    pub fn hold(&self, bytes: usize) -> Result<Held> {
        let mut held = Held { memory: self.clone(), bytes: 0 };
        held.grow(bytes).map(|()| held)
    }

    /// Whether it has ever refused.
    pub fn ran_out(&self) -> bool {
        self.ran_out.load(Ordering::Relaxed)
    }
}

impl Held {
    pub fn grow(&mut self, bytes: usize) -> Result<()> {
        if !self.memory.pool.try_take(bytes) {
            self.memory.ran_out.store(true, Ordering::Relaxed);
            return Err(Error::Limit(
                "this needs more memory than it may use; ask for less, or raise --memory".into(),
            ));
        }
        self.bytes += bytes;
        Ok(())
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.memory.pool.give_back(self.bytes);
    }
}
