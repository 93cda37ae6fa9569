//! What `status` reports. Its JSON is an interface: fields may only be added.

use chrono::{DateTime, Utc};
use graphcube_error::Result;
use graphcube_planner::pattern::ViewKind;
use graphcube_store::lake::{Snapshot, TableFormat};
use graphcube_store::manifest::{Manifest, Table, View, described};
use graphcube_store::rejection::Rejection;
use graphcube_store::segments::Change;
use graphcube_store::storage::show;
use serde::Serialize;

use crate::cube::Cube;

#[derive(Debug, Clone, Serialize)]
pub struct Status {
    pub name: String,
    pub store: String,
    /// Absent before the first build.
    pub version: Option<u64>,
    pub created: Option<DateTime<Utc>>,
    /// The version that a rollback published again as this one.
    pub restores: Option<u64>,
    pub stale: bool,
    /// Why it is stale.
    pub reason: Option<String>,
    /// The checks that the last build failed, until one passes.
    pub failed_checks: Option<Rejection>,
    /// What its build found changed, and what that cost.
    pub changes: Vec<Change>,
    pub tables: Vec<TableStatus>,
    pub views: Vec<ViewStatus>,
    /// Of its stored files that are no views: converted rows, links, and what refreshes go by.
    pub other_bytes: u64,
}

#[derive(Debug, Clone, Serialize)]
pub struct TableStatus {
    pub name: String,
    pub kind: &'static str,
    pub rows: u64,
    /// Dangling edges that were dropped.
    pub skipped: u64,
    /// The parts of an edge type that a refresh reads apart.
    pub segments: u64,
    /// Of the lake tables among its sources.
    pub snapshots: Vec<SnapshotStatus>,
}

#[derive(Debug, Clone, Serialize)]
pub struct SnapshotStatus {
    pub format: TableFormat,
    pub table: String,
    /// Delta's version or Iceberg's snapshot id.
    pub id: Option<i64>,
}

#[derive(Debug, Clone, Serialize)]
pub struct ViewStatus {
    pub name: String,
    pub kind: &'static str,
    pub of: String,
    pub dimensions: Vec<String>,
    pub rows: u64,
    pub bytes: u64,
    pub files: Vec<String>,
}

pub(crate) fn kind(table: &Table) -> &'static str {
    if table.spec.edge().is_some() { "edges" } else { "vertices" }
}

impl Cube {
    pub async fn status(&self) -> Result<Status> {
        let store = &self.project.store;
        let (manifest, failed_checks) = futures::try_join!(store.latest(), store.rejection())?;
        Ok(self.status_of(manifest.as_ref(), failed_checks).await)
    }

    pub(crate) async fn status_of(
        &self,
        manifest: Option<&Manifest>,
        failed_checks: Option<Rejection>,
    ) -> Status {
        let store = &self.project.store;
        let reason = match manifest {
            Some(manifest) => self.project.staleness(manifest).await,
            None => Some("there is no version yet".to_owned()),
        };
        let tables = || manifest.iter().flat_map(|manifest| &manifest.tables);
        let snapshots =
            |table: &Table| manifest.and_then(|manifest| manifest.snapshots.get(&table.spec.name));
        let snapshot = |Snapshot { format, table, id, .. }: &Snapshot| SnapshotStatus {
            format: *format,
            table: table.parse().map_or_else(|_| table.clone(), |url| show(&url)),
            id: *id,
        };
        let table = |table: &Table| TableStatus {
            name: table.spec.name.clone(),
            kind: kind(table),
            rows: table.totals.rows,
            skipped: table.totals.skipped,
            segments: table.segments.len() as u64,
            snapshots: snapshots(table).into_iter().flatten().map(snapshot).collect(),
        };
        let view = |(view, kind, of): (&View, ViewKind, String)| ViewStatus {
            name: view.name.clone(),
            kind: kind.name(),
            of,
            dimensions: view.dimensions.clone(),
            rows: view.rows,
            bytes: view.bytes(),
            files: view.files.iter().map(|file| show(&store.url(&file.path))).collect(),
        };
        Status {
            name: store.name().to_owned(),
            store: show(store.root()),
            version: manifest.map(|manifest| manifest.version),
            created: manifest.map(|manifest| manifest.created),
            restores: manifest.and_then(|manifest| manifest.restores),
            stale: reason.is_some(),
            reason,
            failed_checks,
            changes: manifest
                .iter()
                .filter(|own| own.restores.is_none())
                .flat_map(|own| own.changes.clone())
                .collect(),
            other_bytes: manifest.map_or(0, Manifest::other_bytes),
            tables: tables().map(table).collect(),
            views: manifest.iter().flat_map(|m| described(&m.tables, &m.patterns)).map(view).collect(),
        }
    }
}
