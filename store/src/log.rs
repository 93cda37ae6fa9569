//! The query log: which cuboids were needed lately. It holds no query text and no values.
//!
//! Each process adds a small file of its own, so none waits for another, and whoever finds many merges them.
//! A shape's weight halves every week, and only the heaviest are kept. The log is advice: a file that cannot
//! be read is passed over, and two merges at once may count a query twice.

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use futures::StreamExt;
use graphcube_error::Result;
use graphcube_planner::pattern::PatternCuboid;
use serde::{Deserialize, Serialize};
use url::Url;

use crate::versions::Store;

pub const MAX_SHAPES: usize = 1000;
const MAX_FILES: usize = 16;
const HALF_LIFE_SECONDS: f64 = 7.0 * 86_400.0;
const FORGOTTEN: f64 = 0.001;

#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Shape {
    /// Or the text of a pattern.
    pub table: String,
    pub dimensions: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pattern: Option<PatternCuboid>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    #[serde(flatten)]
    pub shape: Shape,
    pub queries: u64,
    /// As of `last`.
    pub weight: f64,
    pub last: DateTime<Utc>,
}

impl Entry {
    pub fn weight_at(&self, now: DateTime<Utc>) -> f64 {
        self.weight * 0.5f64.powf((now - self.last).as_seconds_f64().max(0.0) / HALF_LIFE_SECONDS)
    }
}

#[derive(Debug, Clone, Default)]
pub struct QueryLog(HashMap<Shape, Entry>);

impl QueryLog {
    pub fn record(&mut self, shape: Shape, now: DateTime<Utc>) {
        self.add(Entry { shape, queries: 1, weight: 1.0, last: now });
        if self.0.len() > 2 * MAX_SHAPES {
            self.0 = self.entries(now).into_iter().map(|entry| (entry.shape.clone(), entry)).collect();
        }
    }

    fn add(&mut self, mut entry: Entry) {
        if let Some(known) = self.0.get(&entry.shape) {
            let last = known.last.max(entry.last);
            entry.weight = known.weight_at(last) + entry.weight_at(last);
            (entry.queries, entry.last) = (entry.queries.saturating_add(known.queries), last);
        }
        self.0.insert(entry.shape.clone(), entry);
    }

    pub fn merge(&mut self, other: Self) {
        other.0.into_values().for_each(|entry| self.add(entry));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Heaviest first.
    pub fn entries(&self, now: DateTime<Utc>) -> Vec<Entry> {
        let mut entries: Vec<_> =
            self.0.values().filter(|entry| entry.weight_at(now) > FORGOTTEN).cloned().collect();
        entries.sort_by(|a, b| {
            b.weight_at(now).total_cmp(&a.weight_at(now)).then_with(|| a.shape.cmp(&b.shape))
        });
        entries.truncate(MAX_SHAPES);
        entries
    }
}

impl Store {
    async fn log_files(&self) -> Vec<Url> {
        let files = self.storage.list(&self.url("log")).await.unwrap_or_default().files;
        files.into_iter().map(|(url, _)| url).filter(|url| url.path().ends_with(".shapes")).collect()
    }

    async fn read_log_files(&self, files: Vec<Url>) -> QueryLog {
        let mut log = QueryLog::default();
        let mut reads =
            futures::stream::iter(files).map(|url| async move { self.storage.get(&url).await }).buffered(16);
        while let Some(read) = reads.next().await {
            let entries =
                read.ok().flatten().and_then(|json| serde_json::from_slice::<Vec<Entry>>(&json).ok());
            entries.into_iter().flatten().for_each(|entry| log.add(entry));
        }
        log
    }

    pub async fn query_log(&self) -> QueryLog {
        self.read_log_files(self.log_files().await).await
    }

    pub async fn append_to_log(&self, log: QueryLog) -> Result<()> {
        self.append_merging(log, self.due_for_merging().await).await
    }

    /// The log's files and what they hold, if there are many.
    pub async fn due_for_merging(&self) -> (Vec<Url>, QueryLog) {
        let files = Some(self.log_files().await).filter(|files| files.len() >= MAX_FILES).unwrap_or_default();
        (files.clone(), self.read_log_files(files).await)
    }

    pub async fn append_merging(&self, mut log: QueryLog, (merged, old): (Vec<Url>, QueryLog)) -> Result<()> {
        log.merge(old);
        let url = self.url(&format!("log/{}.shapes", uuid::Uuid::new_v4().simple()));
        self.storage.put(&url, serde_json::to_vec(&log.entries(self.clock.now()))?).await?;
        futures::future::try_join_all(merged.iter().map(|url| self.storage.delete(url))).await.map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::Clock;
    use crate::storage::Storage;

    fn shape(number: usize) -> Shape {
        Shape { table: "calls".to_owned(), dimensions: vec![format!("d{number}")], pattern: None }
    }

    #[tokio::test]
    async fn weights_decay_and_the_log_stays_bounded() {
        let now = "2025-03-01T00:00:00Z".parse().unwrap();
        let store = Store::new(
            Storage::default(),
            Clock::new(move || now),
            "memory:///cube".parse().unwrap(),
            "cube",
        );
        for process in 0..40 {
            let mut log = QueryLog::default();
            log.record(shape(0), now - chrono::Duration::days(7));
            (1..100).for_each(|number| log.record(shape(100 * process + number), now));
            store.append_to_log(log).await.unwrap();
        }
        let entries = store.query_log().await.entries(now);
        assert_eq!((entries.len(), &entries[0].shape, entries[0].queries), (MAX_SHAPES, &shape(0), 40));
        assert!((entries[0].weight_at(now) - 20.0).abs() < 1e-6);
        assert!(store.log_files().await.len() <= MAX_FILES);
    }
}
