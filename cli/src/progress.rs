//! A build's events on standard error: a bar on a terminal, and warnings anywhere.

use std::sync::Arc;
use std::time::Duration;

use graphcube_scheduler::build::{Event, Watcher};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use parking_lot::Mutex;

use crate::output::say;

#[derive(Clone, Default)]
pub struct Progress(Arc<Mutex<Option<ProgressBar>>>);

impl Progress {
    pub fn watcher(&self) -> Watcher {
        let progress = self.clone();
        Arc::new(move |event| progress.show(event))
    }

    pub fn clear(&self) {
        self.0.lock().take().inspect(|bar| bar.finish_and_clear());
    }

    fn show(&self, event: Event) {
        let line = match event {
            Event::Stage { name, total } => return self.start(name, total),
            Event::Advance(done) => return self.0.lock().iter().for_each(|bar| bar.inc(done)),
            Event::Note(note) => note,
            Event::Warning(warning) => format!("warning: {warning}"),
        };
        match &*self.0.lock() {
            Some(bar) => bar.suspend(|| say(line)),
            None => say(line),
        }
    }

    fn start(&self, name: String, total: u64) {
        self.clear();
        let template =
            if total == 0 { "{spinner} {msg}" } else { "{spinner} {msg} {wide_bar} {percent:>3}% {elapsed}" };
        let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = ProgressBar::new(total)
            .with_style(style)
            .with_message(name)
            .with_finish(ProgressFinish::AndClear);
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(100));
            *self.0.lock() = Some(bar);
        }
    }
}
