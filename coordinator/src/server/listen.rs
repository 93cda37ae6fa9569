//! Accepts connections, within a limit and over TLS if there is a certificate.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use graphcube_error::Error;
use hyper::server::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::task::TaskTracker;

use super::service::Service;
use super::settings::{GREETING, Protocol};
use super::{flight, http, postgres};

const IDLE: Duration = Duration::from_secs(75);
/// Connections past the limit that are being told so. Any more are just closed.
const MOST_REFUSED: usize = 32;

pub(super) async fn accept(
    service: Arc<Service>,
    protocol: Protocol,
    listener: TcpListener,
    tracker: TaskTracker,
) {
    let most = service.settings.limits.connections;
    let (open, refused) = (Arc::new(Semaphore::new(most)), Arc::new(Semaphore::new(MOST_REFUSED)));
    let crowded =
        Error::Busy(format!("the server has {most} connections; close some, or raise --max-connections"));
    let tls = service.settings.tls.as_ref().map(|tls| tls.acceptor(protocol));
    let routes = |refusal: Option<Error>| match protocol {
        Protocol::Flight => flight::routes(&service, refusal),
        Protocol::Http => http::routes(&service, refusal),
        // It does not go over HTTP.
        Protocol::Postgres => Router::new(),
    };
    let routes = [routes(None), routes(Some(crowded.clone()))];
    let cancels = postgres::Cancels::default();
    let gauge = service.metrics.connections.get_or_create(&[("protocol", protocol.name())]).clone();
    while let Some(accepted) = service.stop.run_until_cancelled(listener.accept()).await {
        let Ok((socket, _)) =
            accepted.inspect_err(|error| tracing::warn!("cannot accept a connection: {error}"))
        else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let place = open.clone().try_acquire_owned();
        let refusal = place.is_err().then(|| crowded.clone());
        let Ok(place) = place.or_else(|_| refused.clone().try_acquire_owned()) else { continue };
        let (service, tls, gauge, cancels) = (service.clone(), tls.clone(), gauge.clone(), cancels.clone());
        let (routes, time) =
            (routes[usize::from(refusal.is_some())].clone(), refusal.as_ref().map(|_| GREETING / 5));
        gauge.inc();
        tracker.spawn(async move {
            socket.set_nodelay(true).ok();
            let talk = async {
                match protocol {
                    Protocol::Postgres => postgres::converse(service, cancels, socket, tls, refusal).await,
                    Protocol::Http | Protocol::Flight => {
                        secured(&service, protocol, socket, tls, routes).await
                    }
                }
            };
            if let Ok(Err(error)) = timeout(time.unwrap_or(Duration::MAX), talk).await {
                tracing::debug!(protocol = protocol.name(), "a connection broke: {error}");
            }
            gauge.dec();
            drop(place);
        });
    }
}

async fn secured(
    service: &Service,
    protocol: Protocol,
    socket: TcpStream,
    tls: Option<TlsAcceptor>,
    routes: Router,
) -> std::io::Result<()> {
    // A silent client would hold its place for ever.
    let Some(greeted) = service.stop.run_until_cancelled(timeout(GREETING, socket.readable())).await else {
        return Ok(());
    };
    greeted??;
    let served = match tls {
        Some(tls) => speak(service, protocol, timeout(GREETING, tls.accept(socket)).await??, routes).await,
        None => speak(service, protocol, socket, routes).await,
    };
    served.map_err(std::io::Error::other)
}

async fn speak<S>(service: &Service, protocol: Protocol, socket: S, routes: Router) -> hyper::Result<()>
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let (socket, routes) = (TokioIo::new(socket), TowerToHyperService::new(routes));
    // Hyper's two kinds of connection share no trait.
    macro_rules! until_drained {
        ($connection:expr) => {{
            let mut connection = std::pin::pin!($connection);
            match service.stop.run_until_cancelled(connection.as_mut()).await {
                Some(ended) => ended,
                None => {
                    connection.as_mut().graceful_shutdown();
                    connection.await
                }
            }
        }};
    }
    if protocol == Protocol::Http {
        return until_drained!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(IDLE)
                .serve_connection(socket, routes)
        );
    }
    let mut builder = http2::Builder::new(TokioExecutor::new());
    builder.timer(TokioTimer::new()).keep_alive_interval(IDLE).max_concurrent_streams(64);
    until_drained!(builder.serve_connection(socket, routes))
}
