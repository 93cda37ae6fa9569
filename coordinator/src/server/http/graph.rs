//! `POST /api/graph` and `POST /api/members`.

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use graphcube_query::graph::{Graph, GraphRequest, MembersRequest};
use graphcube_query::snapshot::{Explanation, Route};
use itertools::Itertools;
use serde_json::{Value, json};

use super::query::respond;
use super::{JSON, Posted, Reply, Shared};
use crate::server::Protocol;
use crate::server::activity::Call;

/// A request as an operator sees it: its path, and its fields that are set.
fn call(path: &str, mut request: Value) -> Call {
    fn trim(value: &mut Value) {
        let Value::Object(fields) = value else { return };
        fields.get_mut("graph").into_iter().for_each(trim);
        fields.retain(|_, value| ![json!(null), json!(false), json!([]), json!({})].contains(value));
    }
    trim(&mut request);
    Protocol::Http.asks(&format!("{path} {request}"))
}

/// A graph's dearest route, with the reasons of the tables that took it.
fn overall(graph: &Graph) -> Explanation {
    let all = || graph.explanations.iter().map(|(_, how)| how);
    let route = all().map(|how| how.route).max_by_key(|route| *route as u8).unwrap_or(Route::Base);
    Explanation {
        route,
        views: all().flat_map(|how| how.views.clone()).unique().collect(),
        rows_read: all().map(|how| how.rows_read).sum(),
        reason: all().filter(|how| how.route == route).map(|how| &how.reason).unique().join(". "),
    }
}

pub(super) async fn graph(State(service): Shared, Posted(request): Posted<GraphRequest>) -> Reply<Response> {
    let ((json, plan, version), mut turn) = service
        .begin(call("/api/graph", json!(request)), |served| async move {
            let graph = served.reader.graph(&request, true).await?;
            Ok((graph.to_json()?, overall(&graph), graph.version))
        })
        .await?;
    turn.answers(plan, version);
    Ok((JSON, json).into_response())
}

pub(super) async fn members(
    State(service): Shared,
    Posted(request): Posted<MembersRequest>,
) -> Reply<Response> {
    let answer = service.answer(call("/api/members", json!(request)), |served| async move {
        let snapshot = &served.reader.snapshot;
        served.reader.answer(snapshot.state.clone(), snapshot.members(&request)?, true).await
    });
    respond(answer.await?).await
}
