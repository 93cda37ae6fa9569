//! The `graphcube` command. Exit 0 is success, 2 a mistake in the call, spec, query or data, 1 anything else.
//!
//! `args` says what was asked, and `commands` do it. Results go through `output` to the terminal or through `export`
//! to a file, and both lay out rows as a `sheet`.

mod args;
mod commands;
mod export;
mod logging;
mod output;
mod printer;
mod progress;
mod sheet;
mod shell;
mod signals;
mod work_dir;

use std::process::ExitCode;

use clap::Parser;
use graphcube_coordinator::runtime::{STACK_BYTES, runtime};
use graphcube_error::{Error, Result};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn run(command: args::Command) -> Result<()> {
    let runtime = runtime("graphcube", command.threads())?;
    let outcome = runtime.block_on(Box::pin(commands::run(command)));
    // A cancelled task may be in the middle of long work.
    runtime.shutdown_background();
    outcome
}

fn main() -> ExitCode {
    let command = args::Command::parse();
    // Whoever catches a panic of a library reports it as an error, in the user's terms.
    std::panic::set_hook(Box::new(
        |info| tracing::debug!(at = ?info.location(), "{:?}", info.payload_as_str()),
    ));
    // SAFETY: there is no other thread yet.
    let outcome = unsafe { work_dir::claim(&command) }.and_then(|_folder| {
        // Planning recurses over the query, and the main thread's stack is not ours to size.
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn(move || run(command))?;
        thread.join().map_err(Error::of_panic)?
    });
    match outcome {
        Err(error) if error != output::closed() => {
            output::say(format_args!("error: {error}"));
            ExitCode::from(if error.is_users() { 2 } else { 1 })
        }
        _ => ExitCode::SUCCESS,
    }
}
