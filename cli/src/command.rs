//! The `graphcube` command, for the binary and for the Python package. Exit 0 is success, 2 a mistake in the call,
//! spec, query or data, 1 anything else.
//!
//! `args` says what was asked, and `commands` do it. Results go through `output` to the terminal or through `export`
//! to a file, and both lay out rows as a `sheet`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::OnceLock;

use clap::Parser;
use graphcube_coordinator::runtime::{STACK_BYTES, runtime};
use graphcube_error::{Error, Result};

use crate::{args, commands, output, work_dir};

static HOST: OnceLock<Program> = OnceLock::new();

/// How to start the command again, as a server does for each build.
#[derive(Debug, Clone)]
pub struct Program {
    pub path: PathBuf,
    /// What comes before the command's own arguments.
    pub arguments: Vec<OsString>,
}

impl Program {
    pub(crate) fn running() -> Result<Self> {
        if let Some(host) = HOST.get() {
            return Ok(host.clone());
        }
        // This names the running program even after an upgrade has replaced its file.
        let own = Some(PathBuf::from("/proc/self/exe")).filter(|path| path.exists());
        Ok(Self { path: own.map_or_else(std::env::current_exe, Ok)?, arguments: Vec::new() })
    }

    pub(crate) fn command(&self) -> std::process::Command {
        let mut command = std::process::Command::new(&self.path);
        command.args(&self.arguments);
        command
    }
}

fn run(command: args::Command) -> Result<()> {
    let runtime = runtime("graphcube", command.threads())?;
    let outcome = runtime.block_on(Box::pin(commands::run(command)));
    // A cancelled task may be in the middle of long work.
    runtime.shutdown_background();
    outcome
}

/// Runs a command line, whose first word is the program's name, and gives its exit code. It takes over the process's
/// signals and temporary folder. `host` is for an executable that is not the command itself, such as an interpreter.
///
/// # Safety
///
/// It changes the environment, so no other thread may be using that.
pub unsafe fn main(arguments: Vec<OsString>, host: Option<Program>) -> u8 {
    let command = match args::Command::try_parse_from(arguments) {
        Ok(command) => command,
        Err(usage) => {
            usage.print().ok();
            return if usage.use_stderr() { 2 } else { 0 };
        }
    };
    if let Some(host) = host {
        HOST.get_or_init(|| host);
    }
    // Whoever catches a panic of a library reports it as an error, in the user's terms.
    std::panic::set_hook(Box::new(
        |info| tracing::debug!(at = ?info.location(), "{:?}", info.payload_as_str()),
    ));
    // SAFETY: the caller has no other thread that uses the environment.
    let outcome = unsafe { work_dir::claim(&command) }.and_then(|_folder| {
        // Planning recurses over the query, and the main thread's stack is not ours to size.
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn(move || run(command))?;
        thread.join().map_err(Error::of_panic)?
    });
    match outcome {
        Err(error) if error != output::closed() => {
            output::say(format_args!("error: {error}"));
            if error.is_users() { 2 } else { 1 }
        }
        _ => 0,
    }
}
