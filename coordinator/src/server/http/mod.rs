//! The HTTP interface, which `openapi.json` describes.

mod graph;
mod guard;
mod metrics;
mod operations;
mod page;
mod query;

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::{FromRequest, Request, State};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use graphcube_cluster::client::outcome;
use graphcube_error::Error;
use graphcube_languages::sql::parse::MAX_QUERY_BYTES;
use graphcube_planner::model::Part;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::service::Service;
use super::settings::GREETING;
use crate::rollback::{Redefined, RolledBack};

const OPENAPI: &str = include_str!("openapi.json");
const JSON: [(axum::http::HeaderName, &str); 1] = [(CONTENT_TYPE, "application/json")];
type Shared = State<Arc<Service>>;
type Reply<T> = Result<T, Failure>;

/// With a `refusal`, that is the answer to everything.
pub(super) fn routes(service: &Arc<Service>, refusal: Option<Error>) -> Router {
    if let Some(refusal) = refusal {
        return Router::new().fallback(async move || ([("connection", "close")], Failure::from(refusal)));
    }
    let missing =
        async || Failure(StatusCode::NOT_FOUND, "there is no such route; see /openapi.json".to_owned());
    let wrong_method =
        async || Failure(StatusCode::METHOD_NOT_ALLOWED, "wrong method; see /openapi.json".to_owned());
    page::routes::<Arc<Service>>()
        .route("/health", get(health))
        .route("/openapi.json", get((JSON, OPENAPI)))
        .route("/metrics", get(metrics::metrics))
        .route("/api/query", post(query::query))
        .route("/api/graph", post(graph::graph))
        .route("/api/members", post(graph::members))
        .route("/api/schema", get(schema))
        .route("/api/status", get(status))
        .route("/api/jobs", get(jobs))
        .route("/api/queries", get(operations::queries))
        .route("/api/cancel", post(operations::cancel))
        .route("/api/refreshes", get(operations::refreshes))
        .route("/api/refresh", post(refresh))
        .route("/api/rollback", post(rollback))
        .fallback(missing)
        .method_not_allowed_fallback(wrong_method)
        .layer(axum::middleware::from_fn_with_state(service.clone(), guard::guard))
        .with_state(service.clone())
}

struct Failure(StatusCode, String);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::Mistake(_) | Error::Limit(_) => StatusCode::BAD_REQUEST,
            Error::TimedOut(_) => StatusCode::GATEWAY_TIMEOUT,
            Error::Busy(_) => StatusCode::TOO_MANY_REQUESTS,
            Error::SourceChanged(_) | Error::Vacuumed(_) => StatusCode::CONFLICT,
            Error::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
            Error::Corrupt { .. } | Error::FormatTooNew { .. } | Error::Internal(_) => {
                StatusCode::INTERNAL_SERVER_ERROR
            }
        };
        Self(status, error.to_string())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let passing = [StatusCode::TOO_MANY_REQUESTS, StatusCode::SERVICE_UNAVAILABLE].contains(&self.0);
        (self.0, passing.then_some([(RETRY_AFTER, "1")]), Json(json!({"error": self.1}))).into_response()
    }
}

/// A JSON body, whatever type it claims. An empty one is `{}`.
struct Posted<T>(T);

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for Posted<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, _: &S) -> Reply<Self> {
        let body = tokio::time::timeout(
            3 * GREETING,
            axum::body::to_bytes(request.into_body(), 2 * MAX_QUERY_BYTES),
        );
        let body: Bytes = match body.await {
            Ok(Ok(body)) => body,
            Ok(Err(_)) => {
                return Err(Failure(
                    StatusCode::PAYLOAD_TOO_LARGE,
                    "the body is cut short or over 2 MB".to_owned(),
                ));
            }
            Err(_) => {
                return Err(Failure(
                    StatusCode::REQUEST_TIMEOUT,
                    "the body took too long to arrive".to_owned(),
                ));
            }
        };
        let parsed = serde_json::from_slice(if body.is_empty() { b"{}" } else { &body });
        parsed
            .map(Self)
            .map_err(|error| Failure(StatusCode::BAD_REQUEST, format!("the JSON body is wrong: {error}")))
    }
}

async fn health(State(service): Shared) -> Reply<Json<Value>> {
    service.current()?;
    let stopping = service.stop.is_cancelled().then(|| "the server is stopping".to_owned());
    match stopping.or_else(|| service.ailment()) {
        Some(reason) => Err(Error::Unavailable(reason).into()),
        None => Ok(Json(json!({"status": "ready"}))),
    }
}

async fn schema(State(service): Shared) -> Reply<Json<Value>> {
    let reader = service.current()?.reader.clone();
    let tables = reader.snapshot.tables.0.iter().map(|base| {
        let (model, edge) = (&base.model, base.table.spec.edge());
        let columns = model.fields.iter().zip(base.schema.fields()).filter(|(field, _)| !field.hidden);
        let columns = columns.map(|(field, typed)| {
            json!({"name": field.name, "type": typed.data_type().to_string(), "own": field.part == Part::Own})
        });
        json!({
            "name": base.name(),
            "kind": crate::status::kind(&base.table),
            "rows": base.table.totals.rows,
            "id": base.table.spec.id(),
            "from": edge.map(|edge| &edge.ends[0]),
            "to": edge.map(|edge| &edge.ends[1]),
            "directed": edge.map(|edge| edge.directed),
            "type": edge.and_then(|edge| edge.pattern_type.as_deref()),
            "columns": columns.collect::<Vec<_>>(),
            "dimensions": base.table.spec.dimensions,
            "hierarchies": base.table.spec.hierarchies,
            "measures": model.measures,
        })
    });
    Ok(Json(
        json!({"name": reader.manifest.name, "version": reader.manifest.version, "tables": tables.collect::<Vec<_>>()}),
    ))
}

async fn status(State(service): Shared) -> Json<Value> {
    let (cube, served) = (service.cube.lock().clone(), service.current().ok());
    let (manifest, rejection) =
        (served.as_ref().map(|served| &served.reader.manifest), service.rejection().await);
    let mut status = json!(cube.status_of(manifest, rejection.clone().ok().flatten()).await);
    status["store_error"] = json!(rejection.err().map(|error| error.to_string()));
    let following = service.standing();
    status["spec_error"] = json!(following.spec_error);
    status["passed_over"] = json!(following.passed_over);
    status["unhealthy"] = json!(service.ailment());
    status["refresh"] = json!(service.refresher.state());
    status["refresh"]["allowed"] = json!(service.settings.builds());
    let (running, waiting) = service.load();
    status["queries"] = json!({"running": running, "waiting": waiting});
    Json(status)
}

/// Apart from the status, which should not wait for a scheduler.
async fn jobs(State(service): Shared) -> Reply<Json<Value>> {
    let cube = service.cube.lock().clone();
    let Some(cluster) = &cube.options.cluster else {
        return Ok(Json(json!({"cluster": null, "jobs": []})));
    };
    let all = cluster.client.list().await?;
    let jobs = all.iter().filter(|job| job.cube == cube.project.spec.name).map(|job| {
        json!({
            "id": job.id,
            "state": job.state().as_str_name().to_lowercase(),
            "submitted": job.submitted,
            "stage": job.stage,
            "done": job.done,
            "total": job.total,
            "error": outcome(job).and_then(Result::err).map(|error| error.to_string()),
        })
    });
    Ok(Json(json!({"cluster": cluster.client.address(), "jobs": jobs.collect::<Vec<_>>()})))
}

/// `command` does the same from the command line.
fn check_publishes(service: &Service, command: &str) -> Reply<()> {
    let message = format!(
        "this server was started with --version, --no-refresh or --no-build; run `graphcube {command}` instead"
    );
    if service.settings.builds() { Ok(()) } else { Err(Failure(StatusCode::BAD_REQUEST, message)) }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Refresh {
    #[serde(default)]
    full: bool,
    #[serde(default)]
    wait: bool,
}

async fn refresh(State(service): Shared, Posted(Refresh { full, wait }): Posted<Refresh>) -> Reply<Response> {
    check_publishes(&service, "build")?;
    let mut outcome = service.refresher.ask(full);
    if !wait {
        return Ok((StatusCode::ACCEPTED, Json(json!({"status": "accepted"}))).into_response());
    }
    let stopping = || Err(Error::Unavailable("the server is stopping".to_owned()));
    let outcome = service.stop.run_until_cancelled(outcome.recv()).await.and_then(Result::ok);
    Ok(Json(outcome.unwrap_or_else(stopping)?).into_response())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Rollback {
    to: u64,
}

async fn rollback(
    State(service): Shared,
    Posted(Rollback { to }): Posted<Rollback>,
) -> Reply<Json<RolledBack>> {
    check_publishes(&service, "rollback")?;
    // A spec that cannot be read is no reason to stay on a bad version.
    service.reread_spec().ok();
    let cube = service.cube.lock().clone();
    let done = cube.roll_back(to, Redefined::Refuse).await?;
    tracing::info!(version = done.version, restores = done.restores, "rolled back");
    service.load_newest().await?;
    Ok(Json(done))
}
