//! The PostgreSQL protocol: connecting, logging in and cancelling. `session` answers the messages in between.
//!
//! The messages are datafusion-postgres's. The loop is ours, since its own holds a whole result in memory, and does
//! not notice a client that leaves.

mod commands;
mod copy;
mod encode;
mod hollow;
mod planning;
mod portal;
mod reflection;
mod session;
mod statement;
mod states;
mod surroundings;
mod values;

use std::collections::HashMap;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use datafusion_postgres::pgwire::api::auth::{
    ServerParameterProvider, finish_authentication, protocol_negotiation,
};
use datafusion_postgres::pgwire::api::{ClientInfo, PgWireConnectionState};
use datafusion_postgres::pgwire::error::{ErrorInfo, PgWireError, PgWireResult};
use datafusion_postgres::pgwire::messages::startup::{Authentication, SecretKey, Startup};
use datafusion_postgres::pgwire::messages::{PgWireBackendMessage as Out, PgWireFrontendMessage as In};
use datafusion_postgres::pgwire::tokio::server::{MaybeTls, PgWireMessageServerCodec, negotiate_tls};
use futures::{SinkExt, StreamExt};
use graphcube_error::Error;
use graphcube_languages::sql::parse::MAX_QUERY_BYTES;
use parking_lot::Mutex;
use session::Session;
use states::{failed, failure};
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio_rustls::TlsAcceptor;
use tokio_util::codec::{Framed, FramedParts};

use super::pg_catalog::variables::{Scope, Variables};
use super::service::Service;
use super::settings::GREETING;

const MESSAGE_BYTES: usize = 4 * MAX_QUERY_BYTES;

type Socket = Framed<Metered, PgWireMessageServerCodec<()>>;

/// Per connection's secret key, what cancels its query.
pub(super) type Cancels = Arc<Mutex<HashMap<(i32, i32), Arc<Notify>>>>;

pub(super) async fn converse(
    service: Arc<Service>,
    cancels: Cancels,
    tcp: TcpStream,
    tls: Option<TlsAcceptor>,
    refusal: Option<Error>,
) -> io::Result<()> {
    let tcp = tcp.into_std()?;
    let (watched, tcp) = (TcpStream::from_std(tcp.try_clone()?)?, TcpStream::from_std(tcp)?);
    let Some(negotiated) = tokio::time::timeout(GREETING, negotiate_tls::<()>(tcp, tls)).await?? else {
        return Ok(());
    };
    let plain = negotiated.into_parts();
    let mut parts = FramedParts::new::<Out>(Metered { inner: plain.io, unread: 0 }, plain.codec);
    (parts.read_buf, parts.write_buf) = (plain.read_buf, plain.write_buf);
    let (mut socket, cancel) = (Framed::from_parts(parts), Arc::new(Notify::new()));
    let key = (rand::random_range(1..i32::MAX), rand::random());
    socket.set_pid_and_secret_key(key.0, SecretKey::I32(key.1));
    let talk = async {
        let greeted = tokio::time::timeout(GREETING, log_in(&service, &cancels, &mut socket, refusal)).await;
        let Some(variables) = greeted.map_err(io::Error::from)?? else { return Ok(()) };
        cancels.lock().insert(key, cancel.clone());
        answer(&service, variables, &mut socket, &cancel, &watched).await
    };
    let outcome = talk.await;
    cancels.lock().remove(&key);
    if let Err(error) = outcome {
        let mut info = ErrorInfo::from(error);
        info.severity = "FATAL".to_owned();
        tokio::time::timeout(GREETING, socket.send(Out::ErrorResponse(info.into()))).await??;
    }
    tokio::time::timeout(GREETING, socket.close()).await?
}

/// Returns `None` for a connection that only cancels, or that ends.
async fn log_in(
    service: &Service,
    cancels: &Cancels,
    socket: &mut Socket,
    refusal: Option<Error>,
) -> PgWireResult<Option<Variables>> {
    let startup = match socket.next().await.transpose()? {
        Some(In::Startup(startup)) => startup,
        Some(In::CancelRequest(request)) => {
            if let Some(secret) = request.secret_key.as_i32() {
                cancels.lock().get(&(request.pid, secret)).inspect(|cancel| cancel.notify_waiters());
            }
            return Ok(None);
        }
        _ => return Ok(None),
    };
    if let Some(refusal) = refusal {
        return Err(failure("53300", refusal));
    } else if service.settings.tls.is_some() && !socket.is_secure() {
        return Err(failure("28000", "this server requires TLS; connect with sslmode=require or stricter"));
    }
    protocol_negotiation(socket, &startup).await?;
    socket.set_state(PgWireConnectionState::AuthenticationInProgress);
    if service.settings.token.is_set() {
        socket.send(Out::Authentication(Authentication::CleartextPassword)).await?;
        let Some(In::PasswordMessageFamily(given)) = socket.next().await.transpose()? else {
            return Ok(None);
        };
        if !service.settings.token.admits(given.into_password()?.password.as_bytes()) {
            return Err(failure(
                "28P01",
                "password authentication failed; the password is the server's token",
            ));
        }
    }
    let variables = first_settings(&startup, socket.pid_and_secret_key().0).map_err(failed)?;
    finish_authentication(socket, &variables).await.map(|()| Some(variables))
}

/// A client gives them by name, or among its `options` as in `-c TimeZone=Asia/Tokyo`.
fn first_settings(startup: &Startup, process: i32) -> graphcube_error::Result<Variables> {
    let given = |name| startup.parameters.get(name).cloned().unwrap_or_default();
    let (mut variables, options) =
        (Variables::new(given("user"), process), given("options").replace("\\ ", "\0"));
    for (name, value) in options.split_whitespace().filter_map(|option| option.split_once('=')) {
        let name = name.strip_prefix("--").or(name.strip_prefix("-c")).unwrap_or(name);
        variables.set(&name.replace('-', "_"), Some(&value.replace('\0', " ")), Scope::Start)?;
    }
    for (name, value) in &startup.parameters {
        if !["user", "database", "options", "replication"].contains(&name.as_str()) {
            variables.set(name, Some(value), Scope::Start)?;
        }
    }
    Ok(variables)
}

impl ServerParameterProvider for Variables {
    fn server_parameters<C: ClientInfo>(&self, _: &C) -> Option<HashMap<String, String>> {
        Some(self.reported().into_iter().collect())
    }
}

/// Any error that this returns ends the connection.
async fn answer(
    service: &Arc<Service>,
    variables: Variables,
    socket: &mut Socket,
    cancel: &Notify,
    watched: &TcpStream,
) -> PgWireResult<()> {
    let mut session = Session::new(service.clone(), variables);
    loop {
        socket.get_mut().unread = 0;
        let message = tokio::select! {
            biased;
            message = socket.next() => message.transpose()?,
            () = service.stop.cancelled(), if session.is_idle() => return Err(failure("57P01", "the server is stopping")),
        };
        let Some(message) = message.filter(|message| !matches!(message, In::Terminate(_))) else {
            return Ok(());
        };
        let is_simple = matches!(message, In::Query(_));
        let outcome = tokio::select! {
            biased;
            outcome = session.handle(socket, message) => outcome,
            () = cancel.notified() => Err(failure("57014", "canceling statement due to user request")),
            () = departure(watched) => return Ok(()),
        };
        match outcome {
            Err(error @ PgWireError::IoError(_)) => return Err(error),
            Err(error) => session.fail(socket, error, is_simple).await?,
            Ok(()) => {}
        }
    }
}

async fn departure(watched: &TcpStream) {
    // Nothing is read here, so the socket stays ready, and has to be asked again.
    loop {
        tokio::time::sleep(Duration::from_millis(100)).await;
        if watched.ready(Interest::READABLE).await.is_ok_and(|ready| ready.is_read_closed()) {
            return;
        }
    }
}

/// Refuses a message that is too long before it fills the memory.
struct Metered {
    inner: MaybeTls,
    /// Since the last whole message.
    unread: usize,
}

impl AsyncRead for Metered {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread > MESSAGE_BYTES {
            return Poll::Ready(Err(io::Error::other("a message is longer than 4 MB; send less")));
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.inner).poll_read(cx, buffer))?;
        self.unread += buffer.filled().len() - before;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Metered {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}
