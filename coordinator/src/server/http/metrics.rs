//! `GET /metrics`: the server's counts, and gauges of how things stand. Their names are an interface.

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use graphcube_error::Error;

use super::{Reply, Shared};
use crate::server::memory;

pub(super) async fn metrics(State(service): Shared) -> Reply<impl IntoResponse> {
    let (served, refresh, (running, waiting)) =
        (service.current().ok(), service.refresher.state(), service.load());
    let manifest = served.as_ref().map(|served| &served.reader.manifest);
    let failed =
        service.rejection().await.ok().map(|found| found.map_or(0, |found| found.failures.len() as i64));
    let following = service.standing();
    let damaged = served.as_ref().map_or(0, |served| served.reader.findings.lock().damaged.len());
    let gauges = [
        ("version", "The version being served", manifest.map(|manifest| manifest.version as i64)),
        (
            "version_created_timestamp_seconds",
            "When it was built",
            manifest.map(|manifest| manifest.created.timestamp()),
        ),
        ("queries_running", "Queries that are running", Some(running as i64)),
        ("queries_waiting", "Queries that wait for their turn", Some(waiting as i64)),
        ("refresh_running", "Whether a refresh is running", Some(refresh.running.into())),
        ("refresh_failures", "Refreshes that have failed in a row", Some(refresh.failures.into())),
        (
            "refresh_succeeded_timestamp_seconds",
            "When one last succeeded",
            refresh.succeeded.map(|time| time.timestamp()),
        ),
        (
            "healthy",
            "Whether `/health` answers 200",
            Some((served.is_some() && service.ailment().is_none()).into()),
        ),
        (
            "damaged_files",
            "Files of the version, and later manifests, that are known to be damaged",
            Some((damaged + following.damaged.len()) as i64),
        ),
        ("checks_failed", "Checks that the last build failed", failed),
        (
            "spec_unreadable",
            "Whether the spec could not be read",
            Some(following.spec_error.is_some().into()),
        ),
        (
            "version_passed_over",
            "A newer version that is of other table definitions, or 0",
            Some(following.passed_over.map_or(0, |version| version as i64)),
        ),
        (
            "cache_bytes",
            "Views, links and columns held in memory",
            Some(service.cube.lock().shared.hot.bytes() as i64),
        ),
        ("resident_bytes", "The memory of the process", memory::own("VmRSS:").map(|bytes| bytes as i64)),
    ];
    let kind = [(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")];
    Ok((kind, service.metrics.render(&gauges).map_err(Error::internal)?))
}
