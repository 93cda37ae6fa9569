//! Serves the files of the explorer page.
//!
//! They hold nothing of the cube, so they need no token. The page asks for that, and sends it to the API.

use axum::Router;
use axum::routing::get;
use graphcube_explorer::FILES;

/// Only these files run, and no text can be made into markup. A picture becomes a PNG by way of a `blob:`.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob:; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

fn content_type(path: &str) -> &'static str {
    match path.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/html; charset=utf-8",
    }
}

pub(super) fn has(path: &str) -> bool {
    FILES.iter().any(|(known, _)| *known == path)
}

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.iter().fold(Router::new(), |router, &(path, text)| {
        let headers = [
            ("content-type", content_type(path)),
            ("content-security-policy", POLICY),
            ("cross-origin-opener-policy", "same-origin"),
            ("cross-origin-resource-policy", "same-origin"),
            ("referrer-policy", "same-origin"),
            // The files of two releases must not mix.
            ("cache-control", "no-cache"),
        ];
        router.route(path, get(move || std::future::ready((headers, text))))
    })
}
