//! Decides which executors get no tasks for now: those that are leaving, and those that seem sick.
//!
//! An executor whose disk is full, or whose keys the store refuses, fails every task at once, and so would be given the
//! most. Each such failure is a *strike*, and it is *set aside* while another has fewer. If the store refuses everyone,
//! nobody is better than the rest for long, and the job fails. Strikes are forgotten after a minute without one.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::SILENCE;

const REST: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Presence {
    Staying,
    /// It finishes its tasks, and serves its shuffle files.
    Draining,
    Gone,
}

#[derive(Debug)]
struct Record {
    heard: Instant,
    presence: Presence,
    strikes: u32,
    /// The time of the last strike, and what it was for.
    last: Option<(Instant, String)>,
}

impl Record {
    fn strikes(&self, now: Instant) -> u32 {
        if self.last.as_ref().is_some_and(|(time, _)| now < *time + REST) { self.strikes } else { 0 }
    }
}

/// By the id of an executor.
#[derive(Debug, Default)]
pub(super) struct Health(HashMap<String, Record>);

impl Health {
    pub fn hear(&mut self, id: &str, now: Instant) {
        self.0.retain(|_, record| now < record.heard + 4 * SILENCE);
        let new = Record { heard: now, presence: Presence::Staying, strikes: 0, last: None };
        self.0.entry(id.to_owned()).or_insert(new).heard = now;
    }

    pub fn presence(&self, id: &str) -> Presence {
        self.0.get(id).map_or(Presence::Staying, |record| record.presence)
    }

    pub fn set_presence(&mut self, id: &str, presence: Presence) {
        self.0.get_mut(id).into_iter().for_each(|record| record.presence = presence);
    }

    pub fn strike(&mut self, id: &str, reason: String, now: Instant) {
        self.hear(id, now);
        if let Some(record) = self.0.get_mut(id) {
            (record.strikes, record.last) = (record.strikes(now) + 1, Some((now, reason)));
        }
    }

    /// Why it is set aside, if it is.
    pub fn sickness(&self, id: &str, now: Instant) -> Option<&str> {
        let record = self.0.get(id)?;
        let is_better = |other: &Record| {
            other.presence == Presence::Staying
                && now < other.heard + SILENCE
                && other.strikes(now) < record.strikes(now)
        };
        record.last.as_ref().filter(|_| self.0.values().any(is_better)).map(|(_, reason)| reason.as_str())
    }

    pub fn sicknesses(&self, now: Instant) -> Vec<String> {
        self.0.keys().filter_map(|id| self.sickness(id, now)).map(str::to_owned).collect()
    }
}
