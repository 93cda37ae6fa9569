//! Keeps in memory what queries read again and again: small views, links and code arrays.
//!
//! Each thing has a name that tells its content, such as the path of an immutable file. So whatever is carried over
//! into the next version stays, and nothing ever needs to be taken out. The least recently used go first.
//!
//! Operators find the cache as an extension of their session's config. Without one they keep nothing.

use std::any::Any;
use std::sync::Arc;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

/// What an entry takes beside its content.
const ENTRY_BYTES: usize = 256;

#[derive(Debug, Clone)]
pub struct Hot {
    limit: u64,
    /// With their bytes.
    entries: Cache<String, (Arc<dyn Any + Send + Sync>, u32)>,
}

impl Hot {
    pub fn new(limit: u64) -> Self {
        let entries = Cache::builder().max_capacity(limit).eviction_policy(EvictionPolicy::lru());
        Self { limit, entries: entries.weigher(|_, (_, bytes): &(_, u32)| *bytes).build() }
    }

    pub fn bytes(&self) -> u64 {
        self.entries.run_pending_tasks();
        self.entries.weighted_size()
    }

    /// One thing may not push out all the others.
    pub fn has_room(&self, bytes: u64) -> bool {
        bytes <= (self.limit / 4).min(u64::from(u32::MAX / 2))
    }

    pub fn get<T: Send + Sync + 'static>(&self, name: &str) -> Option<Arc<T>> {
        self.entries.get(name)?.0.downcast().ok()
    }

    pub fn keep<T: Send + Sync + 'static>(&self, name: &str, value: Arc<T>, bytes: usize) {
        if self.has_room(bytes as u64) {
            self.entries.insert(name.to_owned(), (value, (ENTRY_BYTES + bytes) as u32));
        }
        // The cache would otherwise evict only after many more entries.
        if bytes > 1 << 20 {
            self.entries.run_pending_tasks();
        }
    }
}
