//! The queries that are running, and the last that were slow, for whoever runs the server.
//!
//! A query enters when it arrives, learns its route once it is planned, and leaves however it ends. Texts may hold
//! personal data, so they stay in memory and never reach the log or the store.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use graphcube_query::snapshot::Explanation;
use itertools::Itertools;
use parking_lot::Mutex;
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use super::settings::Protocol;

pub(super) const CANCELLED: &str = "the query was cancelled by an operator of the server";
const SLOW: Duration = Duration::from_millis(500);
const MOST_SLOW: usize = 100;
const MOST_LETTERS: usize = 10_000;

/// What a client asks, and by which protocol.
pub(super) struct Call {
    pub protocol: Protocol,
    text: String,
}

impl Protocol {
    pub(super) fn asks(self, text: &str) -> Call {
        let text = match text.char_indices().nth(MOST_LETTERS) {
            Some((end, _)) => format!("{}…", &text[..end]),
            None => text.to_owned(),
        };
        Call { protocol: self, text }
    }
}

#[derive(Clone, Serialize)]
pub(super) struct Entry {
    /// Random, so that a page left open over a restart cannot cancel another query.
    id: String,
    protocol: &'static str,
    text: String,
    started: DateTime<Utc>,
    seconds: f64,
    /// `waiting` or `running`, and then its outcome.
    pub state: &'static str,
    pub plan: Option<Explanation>,
    #[serde(skip)]
    began: Instant,
    #[serde(skip)]
    cancel: CancellationToken,
}

#[derive(Serialize)]
pub(super) struct Report {
    /// The oldest first.
    running: Vec<Entry>,
    /// The newest first.
    slow: VecDeque<Entry>,
    slow_seconds: f64,
}

#[derive(Default)]
pub(super) struct Activity {
    running: Mutex<HashMap<String, Entry>>,
    slow: Mutex<VecDeque<Entry>>,
}

impl Entry {
    fn timed(self) -> Self {
        Self { seconds: self.began.elapsed().as_secs_f64(), ..self }
    }
}

impl Activity {
    /// Gives the query's id, and what tells it to stop.
    pub fn enter(&self, Call { protocol, text }: Call) -> (String, CancellationToken) {
        let (id, cancel) = (format!("{:016x}", rand::random::<u64>()), CancellationToken::new());
        let entry = Entry {
            id: id.clone(),
            protocol: protocol.name(),
            text,
            started: Utc::now(),
            seconds: 0.0,
            state: "waiting",
            plan: None,
            began: Instant::now(),
            cancel: cancel.clone(),
        };
        self.running.lock().insert(id.clone(), entry);
        (id, cancel)
    }

    pub fn update(&self, id: &str, change: impl FnOnce(&mut Entry)) {
        if let Some(entry) = self.running.lock().get_mut(id) {
            change(entry);
        }
    }

    pub fn leave(&self, id: &str, outcome: &'static str) {
        let entry = self.running.lock().remove(id);
        if let Some(entry) = entry.filter(|entry| entry.began.elapsed() >= SLOW) {
            let mut slow = self.slow.lock();
            slow.push_front(Entry { state: outcome, ..entry.timed() });
            slow.truncate(MOST_SLOW);
        }
    }

    /// Whether it was still there.
    pub fn cancel(&self, id: &str) -> bool {
        self.running.lock().get(id).inspect(|entry| entry.cancel.cancel()).is_some()
    }

    pub fn report(&self) -> Report {
        let running = self.running.lock().values().cloned().collect_vec();
        Report {
            running: running.into_iter().sorted_by_key(|entry| entry.began).map(Entry::timed).collect(),
            slow: self.slow.lock().clone(),
            slow_seconds: SLOW.as_secs_f64(),
        }
    }
}
