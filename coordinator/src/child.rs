//! Has a server's builds done by a process of their own.
//!
//! An allocator keeps much of what a build has used, so a server that built for itself would grow from night to night.
//! A child gives everything back, and if it runs out of memory, the server goes on.
//!
//! The child prints a line of JSON for each event, and last for its outcome. It cancels the build when its input ends,
//! so it stops when the server closes that, or dies.

use std::io::Write;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use graphcube_error::{Error, Result};
use graphcube_scheduler::build::{CANCELLED, Event, Summary, Watcher};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio_util::sync::CancellationToken;

/// How long a cancelled child has to remove its files.
const WINDING_UP: Duration = Duration::from_secs(15);

/// Gives the command for a build that is full or not, which must call [`serve`].
pub type Launcher = Arc<dyn Fn(bool) -> std::process::Command + Send + Sync>;

#[derive(Serialize, Deserialize)]
enum Line {
    Stage(String, u64),
    Note(String),
    Warning(String),
    Ended(Box<Result<Summary>>),
}

fn send(line: &Line) {
    // A server that is gone has closed the input too, which ends the build.
    if let Ok(json) = serde_json::to_string(line) {
        writeln!(std::io::stdout().lock(), "{json}").ok();
    }
}

/// The child's side. `build` is given where to report, and must end once `cancel` is.
pub async fn serve<F>(cancel: &CancellationToken, build: impl FnOnce(Watcher) -> F)
where
    F: Future<Output = Result<Summary>>,
{
    // When memory runs out, Linux is to end this process rather than the server.
    std::fs::write("/proc/self/oom_score_adj", "1000").ok();
    let cancel = cancel.clone();
    std::thread::spawn(move || {
        std::io::copy(&mut std::io::stdin(), &mut std::io::sink()).ok();
        cancel.cancel();
    });
    let watcher: Watcher = Arc::new(|event| match event {
        Event::Stage { name, total } => send(&Line::Stage(name, total)),
        Event::Advance(_) => {}
        Event::Note(note) => send(&Line::Note(note)),
        Event::Warning(warning) => send(&Line::Warning(warning)),
    });
    let outcome = build(watcher).await;
    send(&Line::Ended(outcome.into()));
}

/// The server's side.
pub(crate) async fn run(
    command: std::process::Command,
    watcher: &Watcher,
    cancel: &CancellationToken,
) -> Result<Summary> {
    let mut command = tokio::process::Command::from(command);
    let started = command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn();
    let mut child = started.map_err(|error| Error::Unavailable(format!("cannot start a build: {error}")))?;
    let (input, output) = (child.stdin.take(), child.stdout.take());
    let mut lines = BufReader::new(output.ok_or_else(|| Error::internal("a build has no output"))?).lines();
    let follow = async {
        let mut outcome = None;
        while let Some(line) = lines.next_line().await? {
            match serde_json::from_str(&line)? {
                Line::Stage(name, total) => watcher(Event::Stage { name, total }),
                Line::Note(note) => watcher(Event::Note(note)),
                Line::Warning(warning) => watcher(Event::Warning(warning)),
                Line::Ended(ended) => outcome = Some(*ended),
            }
        }
        let status = child.wait().await?;
        let died = || format!("the build's process died ({status}); if it ran out of memory, lower --memory");
        outcome.unwrap_or_else(|| Err(Error::Unavailable(died())))
    };
    let stop = async {
        cancel.cancelled().await;
        drop(input);
        tokio::time::sleep(WINDING_UP).await;
    };
    tokio::select! {
        outcome = follow => outcome,
        () = stop => Err(Error::Unavailable(CANCELLED.to_owned())),
    }
}
