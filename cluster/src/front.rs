//! An executor's one open port under TLS.
//!
//! Ballista 55 lets us serve shuffle files ourselves, but it opens the port for tasks itself, and only without TLS. So
//! that port stays on loopback, and the scheduler's calls come through here:
//!
//! ```text
//! other machines ─► TLS on --port ─┬─► shuffle files
//!                                  └─► 127.0.0.1, --task-port
//! ```

use std::net::SocketAddr;
use std::sync::Arc;

use arrow_flight::flight_service_server::FlightServiceServer;
use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use axum::routing::post;
use ballista_core::error::BallistaError;
use ballista_core::serde::protobuf::executor_grpc_server::SERVICE_NAME;
use ballista_executor::ArrowFlightServerProvider;
use ballista_executor::flight_service::BallistaFlightService;
use ballista_executor::shutdown::Shutdown;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tonic::Status;
use tonic::client::GrpcService;
use tonic::service::Routes;
use tonic::transport::{Channel, Endpoint};

use crate::MESSAGE_BYTES;
use crate::tls::Tls;

/// Takes the place of Ballista's server of shuffle files. That is started only after the scheduler has tried to connect,
/// so the port must be `open` already.
pub(super) fn provider(
    tls: Tls,
    open: std::net::TcpListener,
    tasks: SocketAddr,
) -> Arc<ArrowFlightServerProvider> {
    let open = Mutex::new(Some(open));
    Arc::new(move |work_dir, _, shutdown, _| {
        tokio::spawn(serve(tls.clone(), open.lock().take(), tasks, work_dir, shutdown))
    })
}

async fn serve(
    tls: Tls,
    open: Option<std::net::TcpListener>,
    tasks: SocketAddr,
    work_dir: String,
    mut shutdown: Shutdown,
) -> Result<(), BallistaError> {
    let files = FlightServiceServer::new(BallistaFlightService::new(work_dir))
        .max_decoding_message_size(MESSAGE_BYTES)
        .max_encoding_message_size(MESSAGE_BYTES);
    let inner = Endpoint::from_shared(format!("http://{tasks}"))?.connect_lazy();
    let routes = Routes::new(files).into_axum_router();
    let routes = routes
        .route(&format!("/{SERVICE_NAME}/{{call}}"), post(move |request: Request| relay(inner, request)));
    let open =
        open.ok_or_else(|| BallistaError::Internal("an executor's port is served twice".to_owned()))?;
    open.set_nonblocking(true)?;
    let listener = tls.guard(TcpListener::from_std(open)?);
    Ok(axum::serve(listener, routes).with_graceful_shutdown(async move { shutdown.recv().await }).await?)
}

async fn relay(mut inner: Channel, request: Request) -> Response {
    let ready = std::future::poll_fn(|cx| GrpcService::<tonic::body::Body>::poll_ready(&mut inner, cx)).await;
    let reply = match ready {
        Ok(()) => GrpcService::call(&mut inner, request.map(tonic::body::Body::new)).await,
        Err(error) => Err(error),
    };
    reply
        .map_or_else(|error| Status::unavailable(error.to_string()).into_http(), |reply| reply.map(Body::new))
}
