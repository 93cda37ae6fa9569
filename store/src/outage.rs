//! Sits out an outage of object storage, and still gives up soon on an endpoint that is simply wrong.
//!
//! A request that gets a 503, a broken connection or no answer is sent again, after ever longer pauses, for three
//! minutes. That is safe for all of ours: files never change, and a manifest is read back if its creation is in doubt.
//! An endpoint that has never answered this process gets twenty seconds.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use graphcube_error::Result;
use graphcube_planner::units::parse_duration;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    ReqwestConnector,
};
use object_store::{BackoffConfig, ClientOptions, RetryConfig};
use parking_lot::Mutex;

const VARIABLE: &str = "GRAPHCUBE_RETRY_FOR";
const PATIENCE: Duration = Duration::from_secs(180);
const FIRST_CONTACT: Duration = Duration::from_secs(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// Shorter troubles are not worth a word.
const WORTH_TELLING: Duration = Duration::from_secs(3);

pub(crate) type Listener = Arc<dyn Fn(String) + Send + Sync>;

/// Who is told that an outage is being waited out, if anyone.
#[derive(Clone, Default)]
pub(crate) struct Warnings(pub Arc<Mutex<Option<Listener>>>);

impl std::fmt::Debug for Warnings {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Warnings")
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Persistence {
    origin: String,
    patience: Duration,
    warnings: Warnings,
}

impl Persistence {
    pub fn new(origin: &str, warnings: &Warnings) -> Result<Self> {
        let patience = match std::env::var_os(VARIABLE) {
            Some(text) => parse_duration(&text.to_string_lossy()).map_err(|error| error.at(VARIABLE))?,
            None => PATIENCE,
        };
        Ok(Self { origin: origin.to_owned(), patience, warnings: warnings.clone() })
    }

    pub fn retries(&self) -> RetryConfig {
        let backoff = BackoffConfig { max_backoff: LONGEST_PAUSE, ..BackoffConfig::default() };
        RetryConfig { backoff, max_retries: 100_000, retry_timeout: self.patience }
    }
}

impl HttpConnector for Persistence {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = ReqwestConnector::default().connect(options)?;
        Ok(HttpClient::new(Endpoint { client, settings: self.clone(), state: Mutex::default() }))
    }
}

/// `object_store` does the retrying, and decides by the kind of an error. This chooses the kind.
#[derive(Debug)]
struct Endpoint {
    client: HttpClient,
    settings: Persistence,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    has_answered: bool,
    failing_since: Option<Instant>,
    has_warned: bool,
}

impl Endpoint {
    /// Notes a failure, and tells whether the request is worth another try.
    fn failed(&self, is_answer: bool, how: &dyn std::fmt::Display) -> bool {
        let mut state = self.state.lock();
        state.has_answered |= is_answer;
        let lasted = state.failing_since.get_or_insert_with(Instant::now).elapsed();
        let goes_on = state.has_answered || lasted < FIRST_CONTACT;
        let tells = lasted > WORTH_TELLING && !std::mem::replace(&mut state.has_warned, true);
        drop(state);
        let listener = self.settings.warnings.0.lock().clone();
        if let Some(listener) = listener.filter(|_| tells && goes_on) {
            listener(format!("requests to {} are failing ({how}); trying again", self.settings.origin));
        }
        goes_on
    }
}

#[async_trait]
impl HttpService for Endpoint {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        use HttpErrorKind::{Connect, Interrupted, Request, Timeout, Unknown};
        match self.client.execute(request).await {
            Ok(response) => {
                if response.status().is_server_error() || response.status().as_u16() == 429 {
                    self.failed(true, &response.status());
                } else {
                    *self.state.lock() = State { has_answered: true, ..State::default() };
                }
                Ok(response)
            }
            Err(error) if matches!(error.kind(), Connect | Request | Timeout | Interrupted) => {
                let kind = if self.failed(false, &error) { Request } else { Unknown };
                Err(HttpError::new(kind, error))
            }
            Err(error) => Err(error),
        }
    }
}
