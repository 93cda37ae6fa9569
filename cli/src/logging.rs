//! The log of a long-running process, on standard error.

use std::io::IsTerminal;

use tracing_subscriber::EnvFilter;

use crate::args::{LogFormat, Logging};

/// Ballista warns of every lost connection, and we say what that means for the job. It also warns of
/// each stage without metrics, which our scheduler withholds.
const DEFAULT: &str = "warn,graphcube=info,ballista_core=off,ballista_executor=off,\
                       ballista_scheduler::state::execution_stage=error,datafusion=error";

pub fn start(logging: &Logging) {
    let filter = EnvFilter::try_from_env("GRAPHCUBE_LOG").unwrap_or_else(|_| EnvFilter::new(DEFAULT));
    let on_terminal = std::io::stderr().is_terminal();
    let log =
        tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).with_ansi(on_terminal);
    // A log that cannot be written must not stop the service.
    let log = log.log_internal_errors(false);
    match logging.log.unwrap_or(if on_terminal { LogFormat::Text } else { LogFormat::Json }) {
        LogFormat::Text => log.with_target(false).try_init().ok(),
        LogFormat::Json => log.json().flatten_event(true).try_init().ok(),
    };
}
