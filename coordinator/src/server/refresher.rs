//! Where clients and the refresh loop meet: clients leave requests here, and the loop leaves how it is doing.

use std::collections::VecDeque;

use chrono::{DateTime, Utc};
use graphcube_error::Result;
use graphcube_scheduler::build::Summary;
use graphcube_store::rejection::Rejection;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::{Notify, broadcast};

#[derive(Debug, Clone, Default, Serialize)]
pub(super) struct State {
    pub running: bool,
    pub next: Option<DateTime<Utc>>,
    pub succeeded: Option<DateTime<Utc>>,
    /// Of the last one that succeeded.
    pub summary: Option<Summary>,
    /// In a row, with the error of the last.
    pub failures: u32,
    pub error: Option<String>,
}

/// A refresh that published nothing, and so left no manifest to tell of it.
#[derive(Debug, Clone)]
pub(super) struct Attempt {
    pub ended: DateTime<Utc>,
    pub seconds: f64,
    /// Absent if nothing had changed.
    pub error: Option<String>,
    pub rejection: Option<Rejection>,
}

/// A refresh that was asked for and has not begun. Further requests join it.
pub(super) struct Request {
    pub full: bool,
    pub outcome: broadcast::Sender<Result<Summary>>,
}

#[derive(Default)]
pub(super) struct Refresher {
    pub state: Mutex<State>,
    pub request: Mutex<Option<Request>>,
    pub requested: Notify,
    /// The last ones, newest first.
    pub fruitless: Mutex<VecDeque<Attempt>>,
}

impl Refresher {
    pub fn state(&self) -> State {
        self.state.lock().clone()
    }

    /// Asks for a refresh, and gives a way to hear how it ends.
    pub fn ask(&self, full: bool) -> broadcast::Receiver<Result<Summary>> {
        let mut request = self.request.lock();
        let request = request.get_or_insert_with(|| Request { full, outcome: broadcast::Sender::new(1) });
        request.full |= full;
        self.requested.notify_one();
        request.outcome.subscribe()
    }
}
