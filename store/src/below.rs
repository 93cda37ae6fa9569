//! Lists everything below a folder in the time of one request, however many files and folders there are.
//!
//! Object storage gives a thousand names at a time, and each page must wait for the one before. But most of the names
//! are known from last time, and every 400th of those can start a *stretch* of its own. With the known files `0001` to
//! `1200`, three stretches are listed side by side: up to `0400`, from there to `0800`, and from there on.
//!
//! A stretch ends only when it meets the very file at which a later one starts. So nothing is missed if that file is
//! gone, or if a server has an order of its own: the stretch just goes on.

use std::collections::BTreeMap;

use futures::StreamExt;
use graphcube_error::Result;
use object_store::ObjectMeta;
use object_store::path::Path;
use parking_lot::Mutex;
use url::Url;

use crate::storage::{Storage, failed};

/// This leaves room in a page for markers and new files.
const STRETCH: usize = 400;
const MOST_STRETCHES: usize = 256;

/// Files by their paths from some folder.
pub type Below = BTreeMap<String, ObjectMeta>;

/// A disk and S3's directory buckets list in no order that could be resumed.
fn can_resume(folder: &Url) -> bool {
    folder.scheme() != "file" && !folder.host_str().is_some_and(|bucket| bucket.ends_with("-s3"))
}

impl Storage {
    /// `known` files only make it faster. `None` if there are more than `most`, or if a name cannot be a path. The
    /// caller must then go folder by folder, where it can pass over what does not concern it.
    pub async fn list_below(&self, folder: &Url, known: &[Url], most: usize) -> Result<Option<Below>> {
        let (store, top) = self.open(folder)?;
        let paths = known.iter().filter(|_| can_resume(folder));
        let mut paths: Vec<_> = paths.filter_map(|url| Path::from_url_path(url.path()).ok()).collect();
        paths.retain(|path| path.prefix_matches(&top));
        paths.sort_unstable();
        paths.dedup();
        let length = STRETCH.max(paths.len().div_ceil(MOST_STRETCHES));
        let starts: Vec<_> = paths.into_iter().skip(length - 1).step_by(length).collect();

        let found = Mutex::new(Below::new());
        let stretches = (0..=starts.len()).map(|number| {
            let mut files = match number.checked_sub(1) {
                Some(before) => store.list_with_offset(Some(&top), &starts[before]),
                None => store.list(Some(&top)),
            };
            let (later, found, top) = (&starts[number..], &found, top.as_ref());
            async move {
                while let Some(meta) = files.next().await {
                    let meta = match meta {
                        Err(object_store::Error::InvalidPath { .. }) => return Ok(false),
                        other => other.map_err(|error| failed("list", folder, error))?,
                    };
                    let is_last = later.binary_search(&meta.location).is_ok();
                    let path = meta.location.as_ref().strip_prefix(top).unwrap_or_default();
                    let (path, mut found) = (path.trim_start_matches('/').to_owned(), found.lock());
                    found.extend((!path.is_empty()).then_some((path, meta)));
                    if is_last || found.len() > most {
                        return Ok(found.len() <= most);
                    }
                }
                Ok::<_, graphcube_error::Error>(true)
            }
        });
        let stretches: Vec<_> = stretches.collect();
        let is_complete = futures::future::try_join_all(stretches).await?.into_iter().all(|ended| ended);
        Ok(is_complete.then(|| found.into_inner()))
    }
}
