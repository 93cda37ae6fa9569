//! What a server is told when it starts: whom to admit, under which limits, and whether to build.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use graphcube_cluster::token::{Token, VARIABLE};
use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use graphcube_scheduler::project::Project;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

/// How long a client has to say who it is.
pub(super) const GREETING: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Http,
    Postgres,
    Flight,
}

impl Protocol {
    pub fn name(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Postgres => "postgres",
            Self::Flight => "flight",
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// From a query's arrival to its last row.
    pub time: Duration,
    /// Queries that run at once, and further ones that wait.
    pub running: usize,
    pub waiting: usize,
    /// Per protocol.
    pub connections: usize,
    pub drain: Duration,
}

pub struct Settings {
    /// Serve this version alone.
    pub version: Option<u64>,
    /// Whether to build, on schedule and on request.
    pub refresh: bool,
    /// Reads the spec again.
    pub reopen: Box<dyn Fn() -> Result<Project> + Send + Sync>,
    pub token: Token,
    /// Allows addresses other than loopback with no token.
    pub insecure: bool,
    /// With no token, the names that HTTP accepts beside `localhost` and addresses.
    pub hosts: Vec<String>,
    pub tls: Option<Tls>,
    pub limits: Limits,
}

impl Settings {
    pub(super) fn builds(&self) -> bool {
        self.refresh && self.version.is_none()
    }

    /// To be asked before an address is bound.
    pub fn allow(&self, address: SocketAddr) -> Result<()> {
        if !address.ip().to_canonical().is_loopback() && !self.token.is_set() && !self.insecure {
            refuse!("anyone who reaches {address} could read the cube; set {VARIABLE}, or pass --insecure");
        }
        Ok(())
    }
}

#[derive(Clone)]
pub struct Tls(ServerConfig);

impl Tls {
    pub fn load(chain: &Path, key: &Path) -> Result<Self> {
        let bad = |file: &Path, what: &str, error: &dyn std::fmt::Display| {
            Error::Mistake(format!("{} is not {what} ({error})", file.display()))
        };
        let certificates =
            CertificateDer::pem_file_iter(chain).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let certificates = certificates.map_err(|error| bad(chain, "a PEM certificate chain", &error))?;
        let secret =
            PrivateKeyDer::from_pem_file(key).map_err(|error| bad(key, "a PEM private key", &error))?;
        #[expect(deprecated, reason = "ring is what the rest of the build uses, and needs only a C compiler")]
        let provider = Arc::new(tokio_rustls::rustls::crypto::ring::default_provider());
        let config = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let config =
            config.and_then(|config| config.with_no_client_auth().with_single_cert(certificates, secret));
        config.map(Self).map_err(|error| bad(chain, &format!("the certificate of {}", key.display()), &error))
    }

    pub(super) fn acceptor(&self, protocol: Protocol) -> TlsAcceptor {
        let mut config = self.0.clone();
        let name = match protocol {
            Protocol::Http => "http/1.1",
            Protocol::Postgres => "postgresql",
            Protocol::Flight => "h2",
        };
        config.alpn_protocols = vec![name.into()];
        Arc::new(config).into()
    }
}
