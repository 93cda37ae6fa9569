//! Who may ask.
//!
//! With no token, any page in the user's browser could reach the server: directly, which shows in `Origin`, or
//! by pointing its own name at the server's address, which shows in `Host`.

use std::net::IpAddr;

use axum::extract::{Request, State};
use axum::http::header::{HOST, ORIGIN, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::{Failure, Shared, page};
use crate::server::Settings;

fn is_open(path: &str) -> bool {
    ["/health", "/openapi.json"].contains(&path) || page::has(path)
}

fn is_ours(headers: &HeaderMap, settings: &Settings) -> bool {
    let host = headers.get(HOST).and_then(|host| host.to_str().ok());
    let known = |authority: Authority| match authority.host().trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(address) if address.is_loopback() || settings.insecure => true,
        _ => settings
            .hosts
            .iter()
            .map(String::as_str)
            .chain(["localhost"])
            .any(|name| name.eq_ignore_ascii_case(authority.host())),
    };
    let same_origin = |origin: &HeaderValue| {
        origin
            .to_str()
            .ok()
            .and_then(|origin| origin.split_once("://"))
            .is_some_and(|(_, from)| Some(from) == host)
    };
    host.and_then(|host| host.parse().ok()).is_some_and(known) && headers.get(ORIGIN).is_none_or(same_origin)
}

pub(super) async fn guard(State(service): Shared, request: Request, next: Next) -> Response {
    let (settings, headers) = (&service.settings, request.headers());
    let mut response = if !settings.token.is_set() && !is_ours(headers, settings) {
        let message =
            "this Host or Origin is not the server's own; name the host with --allow-host, or set a token";
        Failure(StatusCode::FORBIDDEN, message.to_owned()).into_response()
    } else if !is_open(request.uri().path()) && !settings.token.admits_bearer(headers) {
        let message = "the token is missing or wrong; send it as `Authorization: Bearer …`";
        ([(WWW_AUTHENTICATE, "Bearer")], Failure(StatusCode::UNAUTHORIZED, message.to_owned()))
            .into_response()
    } else {
        next.run(request).await
    };
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
