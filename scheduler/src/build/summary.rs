//! What a build reports when it has ended: the version, how much was read for it, and what it holds.

use std::collections::BTreeMap;
use std::time::Duration;

use graphcube_planner::spec::Checks;
use graphcube_store::manifest::{Effort, Manifest};
use graphcube_store::segments::Change;
use serde::{Deserialize, Serialize};

use super::draft::Draft;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    /// Some table was read whole, other than a label that was compared with its last version.
    Full,
    /// Only such labels, changed segments and stored cells were read.
    Incremental,
    Unchanged,
}

impl Mode {
    pub fn name(self) -> &'static str {
        match self {
            Self::Full => "full",
            Self::Incremental => "incremental",
            Self::Unchanged => "unchanged",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub version: u64,
    pub mode: Mode,
    pub edges_read: u64,
    pub edges_skipped: u64,
    pub seconds: f64,
    /// Of the whole version, as are the next four.
    pub vertices: u64,
    pub edges: u64,
    pub views: u64,
    pub cells: u64,
    pub bytes: u64,
    /// Of its stored files that are no views.
    #[serde(default)]
    pub other_bytes: u64,
    /// Of the files that this build added to the store.
    #[serde(default)]
    pub bytes_written: u64,
    #[serde(default)]
    pub changes: Vec<Change>,
    #[serde(flatten)]
    pub traffic: Traffic,
    /// On a cluster, the tasks that each executor was given.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub executors: Option<BTreeMap<String, u64>>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Traffic {
    /// From task to task.
    pub bytes_shuffled: u64,
    /// Finest cells read back from scratch storage, once per bag.
    pub bytes_staged: u64,
}

impl Summary {
    /// What the version keeps of it.
    pub(super) fn effort(&self, took: Duration, checks: &Checks) -> Effort {
        let ready = checks.ready.iter().map(|marker| format!("ready: {marker}"));
        let shrink = checks.max_shrink.iter().map(|most| format!("max_shrink: {most}%"));
        let assertions = checks.assertions.iter().map(|query| format!("assert: {query}"));
        Effort {
            full: self.mode == Mode::Full,
            milliseconds: took.as_millis() as u64,
            edges_read: self.edges_read,
            edges_skipped: self.edges_skipped,
            bytes_written: self.bytes_written,
            checks: ready.chain(shrink).chain(assertions).collect(),
        }
    }
}

pub(super) fn summarize(manifest: &Manifest, mode: Mode, drafts: &[Draft]) -> Summary {
    let rows = |edges| {
        manifest.tables.iter().filter(|t| t.spec.edge().is_some() == edges).map(|t| t.totals.rows).sum()
    };
    let read = || drafts.iter().filter(|draft| !draft.base.is_label()).map(|draft| &draft.read);
    let (is_new, own) = (mode != Mode::Unchanged, format!("data/{}/", manifest.commit));
    let written = manifest.stored_files().filter(|file| is_new && file.path.starts_with(&own));
    Summary {
        version: manifest.version,
        mode,
        edges_read: read().map(|read| read.rows + read.skipped).sum(),
        edges_skipped: read().map(|read| read.skipped).sum(),
        seconds: 0.0,
        vertices: rows(false),
        edges: rows(true),
        views: manifest.views().count() as u64,
        cells: manifest.views().map(|view| view.rows).sum(),
        bytes: manifest.views().map(|view| view.bytes()).sum(),
        other_bytes: manifest.other_bytes(),
        bytes_written: written.map(|file| file.size).sum(),
        changes: if is_new { manifest.changes.clone() } else { Vec::new() },
        traffic: Traffic::default(),
        executors: None,
    }
}
