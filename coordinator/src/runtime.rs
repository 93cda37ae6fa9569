//! Threads with room for the deepest query that the limits allow.

use graphcube_error::Result;
pub use graphcube_executor::plan::STACK_BYTES;
use tokio::runtime::{Builder, Handle, Runtime};

pub fn runtime(name: &str, threads: usize) -> Result<Runtime> {
    let mut builder = Builder::new_multi_thread();
    builder.thread_name(name).worker_threads(threads).max_blocking_threads(threads + 32);
    Ok(builder.thread_stack_size(STACK_BYTES).enable_all().build()?)
}

/// A runtime that may be dropped inside another.
pub(crate) struct Threads(Option<Runtime>, Handle);

impl Threads {
    pub fn start(name: &str, threads: usize) -> Result<Self> {
        let runtime = runtime(name, threads)?;
        let handle = runtime.handle().clone();
        Ok(Self(Some(runtime), handle))
    }

    pub fn handle(&self) -> Handle {
        self.1.clone()
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
