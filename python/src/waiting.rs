//! Runs work on the engine's threads while the calling thread waits without the GIL.
//!
//! Python handles a signal only in its main thread, and only while that has the GIL. So the caller wakes every 50 ms,
//! lets the handlers run, and reports progress. If one of those raises, as Ctrl-C does, the work is cancelled.

use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use graphcube::{CancellationToken, Event, Watcher};
use parking_lot::Mutex;
use pyo3::exceptions::PyKeyboardInterrupt;
use pyo3::prelude::*;
use tokio::runtime::Runtime;

use crate::{Error, Mistake, internal, raised};

const TICK: Duration = Duration::from_millis(50);
/// How long a cancelled build is given to remove its files. After that it does so in the background.
const WINDING_UP_TICKS: usize = 100;

pub fn runtime() -> PyResult<&'static Runtime> {
    static STARTED: OnceLock<(u32, graphcube::Result<Runtime>)> = OnceLock::new();
    match STARTED.get_or_init(|| (std::process::id(), graphcube::runtime())) {
        (process, _) if *process != std::process::id() => Err(Mistake::new_err(
            "a fork has none of graphcube's threads; start this process by multiprocessing's method \"spawn\"",
        )),
        (_, Ok(runtime)) => Ok(runtime),
        (_, Err(error)) => Err(Error::new_err(error.to_string())),
    }
}

/// `None` if nothing came for a tick.
fn receive<T: Send>(py: Python<'_>, from: &mut Receiver<T>) -> Option<PyResult<T>> {
    match py.detach(move || (*from).recv_timeout(TICK)) {
        Err(RecvTimeoutError::Timeout) => None,
        ended => Some(ended.map_err(internal)),
    }
}

/// Calls `tick` now and then, and once more at the end. `work` should end soon after its token is cancelled.
fn wait<T, F>(
    py: Python<'_>,
    tick: impl Fn() -> PyResult<()>,
    work: impl FnOnce(CancellationToken) -> F,
) -> PyResult<T>
where
    T: Send + 'static,
    F: Future<Output = PyResult<T>> + Send + 'static,
{
    let (runtime, cancel, (sender, mut receiver)) = (runtime()?, CancellationToken::new(), channel());
    let task = runtime.spawn(Box::pin(work(cancel.clone())));
    runtime.spawn(async move { drop(sender.send(task.await)) });
    loop {
        if let Some(ended) = receive(py, &mut receiver) {
            let outcome = ended?.map_err(internal)?;
            return tick().and(outcome);
        }
        if let Err(interruption) = py.check_signals().and_then(|()| tick()) {
            cancel.cancel();
            (0..WINDING_UP_TICKS)
                .find(|_| receive(py, &mut receiver).is_some() || py.check_signals().is_err());
            return Err(interruption);
        }
    }
}

/// Drops `work` if the token is cancelled first.
pub async fn unless<T>(
    cancel: &CancellationToken,
    work: impl Future<Output = graphcube::Result<T>>,
) -> PyResult<T> {
    cancel.run_until_cancelled(work).await.ok_or_else(|| PyKeyboardInterrupt::new_err(()))?.map_err(raised)
}

/// For work that reports nothing, and has nothing to clean up.
pub fn finish<T: Send + 'static>(
    py: Python<'_>,
    work: impl Future<Output = graphcube::Result<T>> + Send + 'static,
) -> PyResult<T> {
    wait(py, || Ok(()), |cancel| async move { unless(&cancel, work).await })
}

/// For work that cannot be stopped. If the caller is interrupted, it ends in the background.
pub fn compute<T: Send + 'static>(
    py: Python<'_>,
    work: impl FnOnce() -> graphcube::Result<T> + Send + 'static,
) -> PyResult<T> {
    let task = runtime()?.spawn_blocking(work);
    finish(py, async { Ok(task.await) })?.map_err(internal)?.map_err(raised)
}

/// An event's kind, its text, and its amount of work.
type Report = (&'static str, String, u64);

/// What a cube's threads have reported, until a waiting thread passes it on. Those never call into Python themselves.
#[derive(Clone, Default)]
pub struct Events(Arc<Mutex<Vec<Report>>>);

impl Events {
    pub fn watcher(&self) -> Watcher {
        let events = self.clone();
        Arc::new(move |event| {
            events.0.lock().push(match event {
                Event::Stage { name, total } => ("stage", name, total),
                Event::Advance(done) => ("advance", String::new(), done),
                Event::Note(note) => ("note", note, 0),
                Event::Warning(warning) => ("warning", warning, 0),
            });
        })
    }

    pub fn tell(&self, listener: &Bound<'_, PyAny>) -> PyResult<()> {
        let events = std::mem::take(&mut *self.0.lock());
        listener.call1((events,)).map(drop)
    }

    /// Waits for `work`, and meanwhile gives `listener` the events.
    pub fn wait<T, F>(
        &self,
        listener: &Bound<'_, PyAny>,
        work: impl FnOnce(CancellationToken) -> F,
    ) -> PyResult<T>
    where
        T: Send + 'static,
        F: Future<Output = PyResult<T>> + Send + 'static,
    {
        wait(listener.py(), || self.tell(listener), work)
    }
}
