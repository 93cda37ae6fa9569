//! The time of day, passed in rather than read from the system.
//!
//! Which versions have expired, whose lease has lapsed and when a refresh is due all depend on it. The binary and the
//! Rust facade pass `Clock::new(Utc::now)`. A test passes a clock that it can move, and so sees next week without
//! waiting.

use std::sync::Arc;

use chrono::{DateTime, Utc};

#[derive(Clone)]
pub struct Clock(Arc<dyn Fn() -> DateTime<Utc> + Send + Sync>);

impl Clock {
    pub fn new(read: impl Fn() -> DateTime<Utc> + Send + Sync + 'static) -> Self {
        Self(Arc::new(read))
    }

    pub fn now(&self) -> DateTime<Utc> {
        (self.0)()
    }
}

impl std::fmt::Debug for Clock {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Clock")
    }
}
