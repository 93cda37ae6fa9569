//! Mutual TLS between the processes of a cluster and its clients.
//!
//! With `GRAPHCUBE_CLUSTER_TLS=/etc/graphcube/tls`, a process shows `tls.crt` and `tls.key` of that folder, and talks only
//! to those whose certificate comes from `ca.crt`. Executors come and go at addresses that nobody knows beforehand, so a
//! certificate is not for a host, but for the one name `graphcube`.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use axum::serve::Listener;
use graphcube_error::{Error, Result};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig};
use tokio_rustls::server::TlsStream;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

pub const VARIABLE: &str = "GRAPHCUBE_CLUSTER_TLS";
const NAME: &str = "graphcube";
const HANDSHAKE: Duration = Duration::from_secs(10);
/// How far a sender may be ahead of the process that reads from it.
pub(crate) const WINDOW_BYTES: u32 = 4 << 20;

type Cause = Box<dyn std::error::Error + Send + Sync>;

#[derive(Clone)]
pub struct Tls {
    client: ClientTlsConfig,
    server: TlsAcceptor,
}

fn acceptor(authority: &[u8], chain: &[u8], key: &[u8]) -> Result<TlsAcceptor, Cause> {
    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_slice_iter(authority) {
        roots.add(certificate?)?;
    }
    #[expect(deprecated, reason = "ring is what the rest of the build uses, and needs only a C compiler")]
    let provider = Arc::new(tokio_rustls::rustls::crypto::ring::default_provider());
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build()?;
    let chain = CertificateDer::pem_slice_iter(chain).collect::<Result<_, _>>()?;
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain, PrivateKeyDer::from_pem_slice(key)?)?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}

impl Tls {
    pub fn from_env() -> Result<Option<Self>> {
        std::env::var_os(VARIABLE).map(|folder| Self::load(folder.as_ref())).transpose()
    }

    fn load(folder: &Path) -> Result<Self> {
        let unusable = |cause: &dyn std::fmt::Display| {
            let folder = folder.display();
            Error::Mistake(format!(
                "{VARIABLE}: `{folder}` must hold ca.crt, tls.crt and tls.key as PEM ({cause})"
            ))
        };
        let read =
            |name| std::fs::read(folder.join(name)).map_err(|error| unusable(&format!("{name}: {error}")));
        let (authority, chain, key) = (read("ca.crt")?, read("tls.crt")?, read("tls.key")?);
        let server = acceptor(&authority, &chain, &key).map_err(|cause| unusable(&cause))?;
        let client = ClientTlsConfig::new()
            .ca_certificate(Certificate::from_pem(authority))
            .identity(Identity::from_pem(chain, key))
            .domain_name(NAME)
            .timeout(HANDSHAKE);
        Ok(Self { client, server })
    }

    /// The same address over TLS. Ballista writes `http://`, and an endpoint's scheme cannot be changed.
    pub(crate) fn secure(&self, plain: &Endpoint) -> Result<Endpoint, Cause> {
        let address = plain.uri().authority().ok_or("an address has no host")?;
        Ok(Endpoint::from_shared(format!("https://{address}"))?
            .tls_config(self.client.clone())?
            .connect_timeout(plain.get_connect_timeout().unwrap_or(HANDSHAKE))
            .http2_keep_alive_interval(Duration::from_secs(5))
            .keep_alive_timeout(Duration::from_secs(20))
            .initial_connection_window_size(WINDOW_BYTES)
            .initial_stream_window_size(WINDOW_BYTES))
    }

    /// For Ballista to apply to each of its connections.
    #[cfg(feature = "ballista")]
    pub(crate) fn securing(&self) -> ballista_core::extension::EndpointOverrideFn {
        let tls = self.clone();
        Arc::new(move |plain| tls.secure(&plain))
    }

    pub fn guard(&self, listener: TcpListener) -> Guarded {
        Guarded { listener, acceptor: self.server.clone(), handshakes: JoinSet::new() }
    }
}

/// Gives only the connections of those who have shown a certificate. A slow one holds up no other.
pub struct Guarded {
    listener: TcpListener,
    acceptor: TlsAcceptor,
    handshakes: JoinSet<Option<(TlsStream<TcpStream>, SocketAddr)>>,
}

impl Listener for Guarded {
    type Io = TlsStream<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            tokio::select! {
                (socket, peer) = Listener::accept(&mut self.listener) => {
                    socket.set_nodelay(true).ok();
                    let handshake = tokio::time::timeout(HANDSHAKE, self.acceptor.accept(socket));
                    self.handshakes.spawn(async move {
                        let refused = |error: &std::io::Error| tracing::debug!(%peer, "a handshake failed: {error}");
                        Some((handshake.await.ok()?.inspect_err(refused).ok()?, peer))
                    });
                }
                Some(ended) = self.handshakes.join_next() => {
                    if let Ok(Some(admitted)) = ended {
                        return admitted;
                    }
                }
            }
        }
    }

    fn local_addr(&self) -> std::io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}
