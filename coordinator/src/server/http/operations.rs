//! `GET /api/queries`, `POST /api/cancel` and `GET /api/refreshes`.
//!
//! None of them takes a turn among the queries, so they answer on a server that is full.

use std::cmp::Reverse;

use axum::Json;
use axum::extract::State;
use chrono::{DateTime, Utc};
use graphcube_store::manifest::{Effort, Manifest};
use graphcube_store::rejection::{FailedCheck, Rejection};
use graphcube_store::segments::Change;
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Posted, Reply, Shared};
use crate::server::activity::Report;
use crate::server::refresher::Attempt;

pub(super) async fn queries(State(service): Shared) -> Json<Report> {
    Json(service.activity.report())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Cancel {
    id: String,
}

pub(super) async fn cancel(State(service): Shared, Posted(Cancel { id }): Posted<Cancel>) -> Json<Value> {
    Json(json!({"cancelled": service.activity.cancel(&id)}))
}

#[derive(Default, Serialize)]
struct Refresh {
    ended: DateTime<Utc>,
    /// `full`, `incremental`, `rollback`, `unchanged` or `failed`, or `built` if the version does not tell.
    outcome: &'static str,
    /// The one that it published.
    version: Option<u64>,
    restores: Option<u64>,
    seconds: Option<f64>,
    edges_read: Option<u64>,
    edges_skipped: Option<u64>,
    bytes_written: Option<u64>,
    changes: Vec<Change>,
    passed_checks: Option<Vec<String>>,
    failed_checks: Vec<FailedCheck>,
    error: Option<String>,
}

fn published(Manifest { version, created, restores, changes, effort, .. }: Manifest) -> Refresh {
    let known = Refresh { ended: created, version: Some(version), restores, ..Refresh::default() };
    match (restores, effort) {
        // A rollback's manifest is a copy, and tells of the build that it restores.
        (Some(_), _) => Refresh { outcome: "rollback", ..known },
        (None, None) => Refresh { outcome: "built", changes, ..known },
        (None, Some(Effort { full, milliseconds, edges_read, edges_skipped, bytes_written, checks })) => {
            Refresh {
                outcome: if full { "full" } else { "incremental" },
                seconds: Some(milliseconds as f64 / 1000.0),
                edges_read: Some(edges_read),
                edges_skipped: Some(edges_skipped),
                bytes_written: Some(bytes_written),
                passed_checks: Some(checks),
                changes,
                ..known
            }
        }
    }
}

fn fruitless(Attempt { ended, seconds, error, rejection }: Attempt) -> Refresh {
    Refresh {
        ended,
        outcome: if error.is_some() { "failed" } else { "unchanged" },
        seconds: Some(seconds),
        failed_checks: rejection.map(|rejection| rejection.failures).unwrap_or_default(),
        error,
        ..Refresh::default()
    }
}

/// The store knows its versions and the last failed check, whoever built. The rest only this server knows.
pub(super) async fn refreshes(State(service): Shared) -> Reply<Json<Value>> {
    let store = service.cube.lock().project.store.clone();
    let (manifests, rejection) = futures::try_join!(store.manifests(), service.rejection())?;
    let attempts = service.refresher.fruitless.lock().clone();
    let elsewhere = rejection.filter(|last| attempts.iter().all(|own| own.rejection.as_ref() != Some(last)));
    let elsewhere = elsewhere.map(|Rejection { time, failures }| Refresh {
        ended: time,
        outcome: "failed",
        failed_checks: failures,
        ..Refresh::default()
    });
    let all = manifests.into_iter().map(published).chain(attempts.into_iter().map(fruitless));
    let all = all.chain(elsewhere).sorted_by_key(|refresh| Reverse((refresh.ended, refresh.version)));
    Ok(Json(json!({"refreshes": all.collect_vec()})))
}
