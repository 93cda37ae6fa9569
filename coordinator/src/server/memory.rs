//! Stops a query before it takes the server down with it.
//!
//! `--memory` holds for what operators declare, and some of DataFusion's declare nothing: a window keeps all of its
//! input, for one. So the server also watches its real size. Once that is past the *ceiling*, the queries under which
//! it has grown are stopped. That may hit a slow query that was merely running at the time.

use std::time::Duration;

use graphcube_catalog::session::Resources;
use graphcube_error::Error;

use crate::cube::Options;

const LOOK: Duration = Duration::from_millis(20);
/// For the program itself, its connections and its plans.
const BASELINE: u64 = 128 << 20;

/// A line of Linux's account of this process, in bytes.
pub(super) fn own(field: &str) -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    Some(status.split_once(field)?.1.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}

pub(super) struct Ceiling(u64);

impl Ceiling {
    pub fn new(options: &Options) -> Self {
        let (allowed, half_of_all) = (options.resources.memory, Resources::new(None, None).memory);
        let ceiling =
            allowed.saturating_add(allowed / 2).saturating_add(options.cache).saturating_add(BASELINE);
        Self(ceiling.min(half_of_all / 10 * 18))
    }

    /// Ends if the process grows past the ceiling from now on. Memory that it merely has not given back stops nobody.
    pub async fn reached(&self) -> Error {
        let mut least = u64::MAX;
        loop {
            tokio::time::sleep(LOOK).await;
            let Some(now) = own("RssAnon:") else { return std::future::pending().await };
            least = least.min(now);
            if now > self.0 && now - least > self.0 / 16 {
                return Error::Limit(
                    "the server needed more memory than it may use; ask for less, or raise --memory"
                        .to_owned(),
                );
            }
        }
    }
}
