//! `POST /api/query`.

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use futures::{StreamExt, TryStreamExt};
use graphcube_error::Result;
use graphcube_executor::plan::Batches;
use graphcube_query::json::write_rows;
use graphcube_query::snapshot::Query;
use itertools::Itertools;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{JSON, Posted, Reply, Shared};
use crate::reader::Answer;
use crate::server::Protocol;

/// An answer up to this size is sent whole, so that a failure can still have its own status.
const CHUNK_BYTES: usize = 256 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Asked {
    query: String,
    #[serde(default)]
    parameters: Value,
    #[serde(default)]
    explain: bool,
    #[serde(default)]
    no_views: bool,
}

/// The rest of an answer.
struct Rows {
    batches: Option<Batches>,
    names: Vec<String>,
    written: u64,
}

impl Rows {
    async fn fill(&mut self, mut out: Vec<u8>) -> Result<Vec<u8>> {
        while let Some(batches) = self.batches.as_mut().filter(|_| out.len() < CHUNK_BYTES) {
            match batches.try_next().await? {
                Some(batch) => write_rows(&batch, &self.names, &mut self.written, &mut out)?,
                None => {
                    out.extend(b"]}");
                    self.batches = None;
                }
            }
        }
        Ok(out)
    }
}

pub(super) async fn query(State(service): Shared, Posted(asked): Posted<Asked>) -> Reply<Response> {
    let (values, use_views) = (graphcube_query::json::parameters(&asked.parameters)?, !asked.no_views);
    if asked.explain {
        let (explained, _) = service
            .begin(Protocol::Http.asks(&asked.query), |served| async move {
                let snapshot = &served.reader.snapshot;
                let query = Query { explain: None, ..snapshot.parse_with(&asked.query, &values).await? };
                let mut explained = json!(snapshot.prepare(query, use_views).await?.explanation);
                explained["version"] = snapshot.version.into();
                Ok(explained)
            })
            .await?;
        return Ok(Json(explained).into_response());
    }
    let answer = service
        .answer(Protocol::Http.asks(&asked.query), |served| async move {
            let snapshot = &served.reader.snapshot;
            served
                .reader
                .answer(snapshot.state.clone(), snapshot.parse_with(&asked.query, &values).await?, use_views)
                .await
        })
        .await?;
    respond(answer).await
}

pub(super) async fn respond(answer: Answer) -> Reply<Response> {
    let names = answer.schema.fields().iter().map(|field| field.name().clone()).collect_vec();
    let (version, route, views) =
        (answer.version, answer.explanation.route.name(), json!(answer.explanation.views));
    let head = format!(
        r#"{{"version":{version},"route":"{route}","views":{views},"columns":{},"rows":["#,
        json!(names)
    );
    let mut rows = Rows { batches: Some(answer.batches), names, written: 0 };
    let first = rows.fill(head.into_bytes()).await?;
    if rows.batches.is_none() {
        return Ok((JSON, first).into_response());
    }
    // A failure from here on breaks the connection, so that no client takes a part for the whole.
    let rest = futures::stream::try_unfold(rows, async |mut rows| {
        let chunk: Result<_> = rows.fill(Vec::new()).await;
        chunk.map(|chunk| (!chunk.is_empty()).then_some((chunk, rows)))
    });
    Ok((JSON, Body::from_stream(futures::stream::iter([Ok(first)]).chain(rest))).into_response())
}
