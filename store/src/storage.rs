//! Reads and writes by URL, on disk or in object storage.
//!
//! Credentials come from this process's environment alone. Local writes are synced, since
//! `object_store` never does.

use std::collections::HashMap;
use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use chrono::{DateTime, Utc};
use futures::TryStreamExt;
use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use object_store::path::Path;
use object_store::{
    GetOptions, GetResult, GetResultPayload, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutPayload,
};
use parking_lot::Mutex;
use url::Url;

use crate::connect::{connect, origin};
use crate::outage::Warnings;
use crate::parts::Parts;
use crate::whole::{Learnt, is_whole};
use crate::{cached, seal, upload};

/// The mark of a lake table's file. Its log promises that it never changes, and tells its size and nothing more.
pub const IMMUTABLE: &str = "immutable";

/// A file as it was when it was listed.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Pin {
    pub url: Url,
    pub size: u64,
    /// A source's modification mark. The store's own files never change, and have none.
    pub mark: Option<String>,
    pub parts: Parts,
}

#[derive(Debug, Clone, Default)]
pub struct Storage {
    stores: Arc<Mutex<HashMap<String, Arc<dyn ObjectStore>>>>,
    identity: Identity,
    warnings: Warnings,
    pub(crate) learnt: Arc<Learnt>,
}

/// Tells a [`Storage`] and its clones from any other, for which a mounted URL may hold other bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Identity(uuid::Uuid);

impl Default for Identity {
    fn default() -> Self {
        Self(uuid::Uuid::new_v4())
    }
}

/// The URL of `location`, which is a URL or a path relative to the folder `base`.
pub fn locate(base: &Url, location: &str) -> Result<Url> {
    let (mut url, path) = match location.split_once("://") {
        Some(("file", _)) => {
            return Url::parse(location).map_err(|error| Error::Mistake(format!("`{location}`: {error}")));
        }
        Some((scheme, rest)) => {
            let (bucket, path) = rest.split_once('/').unwrap_or((rest, ""));
            match Url::parse(&format!("{scheme}://{bucket}/")) {
                Ok(url) if url.password().is_none() => (url, path),
                Ok(_) => {
                    refuse!("a {scheme}:// URL holds a password; give credentials in the environment instead")
                }
                Err(error) => refuse!("`{location}` is not a URL: {error}"),
            }
        }
        None if std::path::Path::new(location).is_absolute() => return local_url(location.as_ref()),
        None => (base.clone(), location),
    };
    if let Ok(mut segments) = url.path_segments_mut() {
        for segment in path.split('/').filter(|segment| !["", "."].contains(segment)) {
            segments.pop_if_empty();
            if segment == ".." {
                segments.pop()
            } else {
                segments.push(segment)
            };
        }
    }
    Ok(url)
}

pub fn local_url(path: &std::path::Path) -> Result<Url> {
    let absolute = std::path::absolute(path).ok().and_then(|path| Url::from_file_path(path).ok());
    // Parsing again resolves `..`.
    let url = absolute.and_then(|url| Url::parse(url.as_str()).ok());
    url.ok_or_else(|| Error::Mistake(format!("`{}` is not a usable path", path.display())))
}

/// The URL of a file or folder below `folder`. `path` may have slashes.
pub fn child(folder: &Url, path: &str) -> Url {
    let mut url = folder.clone();
    if let Ok(mut segments) = url.path_segments_mut() {
        segments.pop_if_empty().extend(path.split('/'));
    }
    url
}

pub fn local_path(url: &Url) -> Option<PathBuf> {
    (url.scheme() == "file").then(|| url.to_file_path().ok()).flatten()
}

/// A path for a local file, else the URL.
pub fn show(url: &Url) -> String {
    local_path(url).map_or_else(|| url.to_string(), |path| path.display().to_string())
}

pub fn parse_url(text: &str) -> Result<Url> {
    Url::parse(text).map_err(|error| Error::internal(format!("{text}: {error}")))
}

pub fn checksum(bytes: &[u8]) -> String {
    spell_checksum(twox_hash::XxHash3_64::oneshot(bytes))
}

pub(crate) fn spell_checksum(hash: u64) -> String {
    format!("xxh3:{hash:016x}")
}

/// What changes when a file is written again: its time, after its ETag in object storage. A local ETag holds
/// the inode, which a faithful copy changes too.
pub fn mark(url: &Url, meta: &ObjectMeta) -> String {
    match &meta.e_tag {
        Some(tag) if url.scheme() != "file" => {
            format!("{} {}", tag.trim_matches('"'), meta.last_modified.timestamp())
        }
        _ => local_mark(meta.last_modified),
    }
}

fn local_mark(modified: DateTime<Utc>) -> String {
    modified.to_rfc3339()
}

/// An equal ETag means equal bytes, and a store may round the time differently in a listing and in a read.
pub(crate) fn same_content(a: &str, b: &str) -> bool {
    a.split(' ').next() == b.split(' ').next()
}

/// For a request that only helps, such as one that cleans up, and so must not wait for the end of an outage.
pub async fn briefly<T, E>(request: impl Future<Output = Result<T, E>>) -> Option<T> {
    tokio::time::timeout(Duration::from_secs(5), request).await.ok()?.ok()
}

pub(crate) fn failed(verb: &str, url: &Url, error: impl std::fmt::Display) -> Error {
    Error::Unavailable(format!("cannot {verb} {}: {error}", show(url)))
}

/// `None` for a file that is not there.
fn found<T>(url: &Url, result: object_store::Result<T>) -> Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        Err(error) => Err(failed("read", url, error)),
    }
}

/// The entries directly in a folder.
#[derive(Debug, Default)]
pub struct Listing {
    pub files: Vec<(Url, ObjectMeta)>,
    pub folders: Vec<(Url, String)>,
}

impl Storage {
    pub fn identity(&self) -> Identity {
        self.identity
    }

    /// Has `listener` told whenever this storage, or a clone, starts to wait for the end of an outage.
    pub fn on_outage(&self, listener: impl Fn(String) + Send + Sync + 'static) {
        *self.warnings.0.lock() = Some(Arc::new(listener));
    }

    /// Serves every URL of `url`'s scheme and host from `store`.
    pub fn mount(&self, url: &Url, store: Arc<dyn ObjectStore>) {
        self.stores.lock().insert(origin(url).to_owned(), store);
    }

    /// Forgets the store behind `url`, and so frees one that is in memory.
    pub fn unmount(&self, url: &Url) {
        self.stores.lock().remove(origin(url));
    }

    pub(crate) fn open(&self, url: &Url) -> Result<(Arc<dyn ObjectStore>, Path)> {
        let path = Path::from_url_path(url.path())
            .map_err(|error| Error::Mistake(format!("{}: {error}", show(url))))?;
        let mut stores = self.stores.lock();
        let store = match stores.get(origin(url)) {
            Some(store) => store.clone(),
            None => {
                stores.entry(origin(url).to_owned()).insert_entry(connect(url, &self.warnings)?).get().clone()
            }
        };
        Ok((store, path))
    }

    pub async fn head(&self, url: &Url) -> Result<Option<ObjectMeta>> {
        let (store, path) = self.open(url)?;
        if path.as_ref().is_empty() { Ok(None) } else { found(url, store.head(&path).await) }
    }

    /// Fails for a scratch file that is not as it was put.
    pub async fn get(&self, url: &Url) -> Result<Option<Bytes>> {
        match self.get_unchecked(url).await? {
            Some(bytes) if seal::is_scratch(url) => seal::unseal(url, bytes).map(Some),
            other => Ok(other),
        }
    }

    async fn get_unchecked(&self, url: &Url) -> Result<Option<Bytes>> {
        if let Some((bytes, _)) = local_path(url).and_then(|path| cached::read(&path, None)) {
            return Ok(Some(bytes.into()));
        }
        let (store, path) = self.open(url)?;
        found(url, async { store.get(&path).await?.bytes().await }.await)
    }

    /// A part of a file whose size is not known.
    pub async fn get_range(&self, url: &Url, range: Range<u64>) -> Result<Option<Bytes>> {
        let (store, path) = self.open(url)?;
        found(url, store.get_range(&path, range).await)
    }

    /// A file that this build wrote.
    pub async fn fetch(&self, url: &str) -> Result<Bytes> {
        let url = parse_url(url)?;
        let missing = || Error::Corrupt { file: show(&url), reason: "it is missing".to_owned() };
        self.get(&url).await?.ok_or_else(missing)
    }

    /// Starts to read a pinned file, unless it has changed.
    pub async fn open_pinned(&self, pin: &Pin, range: Option<Range<u64>>) -> Result<GetResult> {
        let (store, path) = self.open(&pin.url)?;
        // A plain web server knows no ranges, and need not for a whole file.
        let range = range.filter(|range| *range != (0..pin.size));
        let options = GetOptions { range: range.map(Into::into), ..GetOptions::default() };
        match store.get_opts(&path, options).await {
            Ok(result) => Self::matches(pin, Some(&result.meta)).map(|()| result),
            Err(error) => Err(self.check(pin).await.err().unwrap_or_else(|| failed("read", &pin.url, error))),
        }
    }

    /// Fails if the file has changed, or if the checksums of its parts show damage.
    pub async fn read_pinned(&self, pin: &Pin, range: Range<u64>) -> Result<Bytes> {
        match is_whole(&pin.parts) {
            true => Box::pin(self.read_of_whole(pin, range)).await,
            false => self.read_in_parts(pin, &pin.parts, range).await,
        }
    }

    pub(crate) async fn read_in_parts(&self, pin: &Pin, parts: &Parts, range: Range<u64>) -> Result<Bytes> {
        let read = parts.covering(range.clone(), pin.size);
        let bytes = self.read_unchecked(pin, read.clone()).await?;
        if !parts.confirm(&bytes, read.start, pin.size) {
            return Err(seal::mismatch(&pin.url));
        }
        let [start, end] = [range.start, range.end].map(|at| bytes.len().min((at - read.start) as usize));
        Ok(bytes.slice(start..end))
    }

    pub(crate) async fn read_unchecked(&self, pin: &Pin, range: Range<u64>) -> Result<Bytes> {
        if let Some(path) = local_path(&pin.url)
            && let Some((bytes, state)) = cached::read(&path, Some(range.clone()))
        {
            let mark = state.modified().ok().map(|time| local_mark(time.into()));
            if state.len() == pin.size
                && (pin.mark.as_ref().is_none_or(|own| own == IMMUTABLE) || pin.mark == mark)
            {
                return Ok(bytes.into());
            }
        }
        let (mut file, range) = match self.open_pinned(pin, Some(range)).await? {
            GetResult { payload: GetResultPayload::File(file, _), range, .. } => (file, range),
            other => return other.bytes().await.map_err(|error| failed("read", &pin.url, error)),
        };
        // `object_store` would fill the buffer with zeros first.
        let length = range.end - range.start;
        let read = move || {
            let mut bytes = Vec::with_capacity(length as usize);
            file.seek(SeekFrom::Start(range.start))?;
            file.take(length).read_to_end(&mut bytes).map(|_| bytes)
        };
        match tokio::task::spawn_blocking(read).await? {
            Ok(bytes) if bytes.len() as u64 == length => Ok(bytes.into()),
            Ok(_) => Err(self
                .check(pin)
                .await
                .err()
                .unwrap_or_else(|| Error::Unavailable(format!("{} ends early", show(&pin.url))))),
            Err(error) => Err(Error::Unavailable(format!("cannot read {}: {error}", show(&pin.url)))),
        }
    }

    /// Fails unless the file is still as pinned.
    pub async fn check(&self, pin: &Pin) -> Result<()> {
        Self::matches(pin, self.head(&pin.url).await?.as_ref())
    }

    fn matches(pin: &Pin, meta: Option<&ObjectMeta>) -> Result<()> {
        let damaged = |reason: &str| Err(Error::Corrupt { file: show(&pin.url), reason: reason.to_owned() });
        match (meta, &pin.mark) {
            (meta, Some(mark)) if mark == IMMUTABLE => match meta.map(|meta| meta.size) {
                None => Err(Error::Vacuumed(show(&pin.url))),
                Some(size) if size == pin.size => Ok(()),
                Some(size) => {
                    refuse!(
                        "{} has {size} bytes, and its table's log says {}; restore it",
                        show(&pin.url),
                        pin.size
                    )
                }
            },
            (Some(meta), pinned)
                if meta.size == pin.size && pinned.iter().all(|p| same_content(p, &mark(&pin.url, meta))) =>
            {
                Ok(())
            }
            (_, Some(_)) => Err(Error::SourceChanged(show(&pin.url))),
            (Some(_), None) => damaged("its size is not the one recorded"),
            (None, None) => damaged("it is missing"),
        }
    }

    /// Writes a file that a crash may lose.
    pub async fn put(&self, url: &Url, payload: impl Into<PutPayload>) -> Result<()> {
        let (store, path) = self.open(url)?;
        let payload = if seal::is_scratch(url) { seal::seal(payload.into()) } else { payload.into() };
        let written = match upload::is_large(&payload) && !["file", "memory"].contains(&url.scheme()) {
            true => Box::pin(upload::in_parts(store.as_ref(), &path, payload)).await,
            false => store.put(&path, payload).await.map(drop),
        };
        written.map_err(|error| failed("write", url, error))
    }

    /// Copies within one bucket or disk, where the bytes need not travel. Returns whether there was such a file.
    pub async fn copy(&self, from: &Url, to: &Url) -> Result<bool> {
        let (store, path) = self.open(from)?;
        Ok(found(from, store.copy(&path, &self.open(to)?.1).await)?.is_some())
    }

    /// Writes a file whose content survives a crash. Its name does after [`Self::sync`] of its folder.
    pub async fn put_durably(&self, url: &Url, payload: impl Into<PutPayload>) -> Result<()> {
        self.put(url, payload).await?;
        self.sync(url).await
    }

    /// Syncs a local file or folder. Object stores need nothing.
    pub async fn sync(&self, url: &Url) -> Result<()> {
        let Some(path) = local_path(url).filter(|path| cfg!(unix) && path.exists()) else { return Ok(()) };
        let synced = tokio::task::spawn_blocking(move || std::fs::File::open(path)?.sync_all()).await?;
        synced.map_err(|error| failed("sync", url, error))
    }

    /// Makes a file appear whole and durably, unless it exists. Returns whether it did.
    /// `draft` is a place on the same disk where a local file can be synced before it appears.
    pub async fn create(&self, url: &Url, draft: &Url, content: Bytes) -> Result<bool> {
        let (store, path) = self.open(url)?;
        let created = match url.scheme() {
            "file" => {
                self.put_durably(draft, content).await?;
                let linked = store.copy_if_not_exists(&self.open(draft)?.1, &path).await;
                // A leftover draft is harmless, and `gc` removes it.
                self.delete(draft).await.ok();
                linked
            }
            _ => store.put_opts(&path, content.into(), PutMode::Create.into()).await.map(drop),
        };
        match created {
            Ok(()) => Ok(true),
            Err(object_store::Error::AlreadyExists { .. } | object_store::Error::Precondition { .. }) => {
                Ok(false)
            }
            Err(error) => Err(failed("write", url, error)),
        }
    }

    pub async fn delete(&self, url: &Url) -> Result<()> {
        let (store, path) = self.open(url)?;
        match store.delete(&path).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(failed("delete", url, error)),
        }
    }

    /// Deletes everything below `folder`.
    pub async fn delete_all(&self, folder: &Url) -> Result<()> {
        if let Some(path) = local_path(folder) {
            return match tokio::fs::remove_dir_all(path).await {
                Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                    Err(failed("delete", folder, error))
                }
                _ => Ok(()),
            };
        }
        let (store, path) = self.open(folder)?;
        let files = Box::pin(store.list(Some(&path)).map_ok(|meta| meta.location));
        store
            .delete_stream(files)
            .try_for_each(|_| async { Ok(()) })
            .await
            .map_err(|e| failed("delete", folder, e))
    }

    /// The files directly in a folder whose names come after `name`, in name order.
    pub async fn list_after(&self, folder: &Url, name: &str) -> Result<Vec<(Url, ObjectMeta)>> {
        let (store, path) = self.open(folder)?;
        let listed = store.list_with_offset(Some(&path), &self.open(&child(folder, name))?.1).try_collect();
        let mut files: Vec<ObjectMeta> = listed.await.map_err(|error| failed("list", folder, error))?;
        files.retain(|meta| meta.location.parts().count() == path.parts().count() + 1);
        files.sort_by(|a, b| a.location.cmp(&b.location));
        Ok(files
            .into_iter()
            .map(|meta| (child(folder, meta.location.filename().unwrap_or_default()), meta))
            .collect())
    }

    /// In name order. A missing folder is empty.
    pub async fn list(&self, folder: &Url) -> Result<Listing> {
        let (store, path) = self.open(folder)?;
        let listed =
            store.list_with_delimiter(Some(&path)).await.map_err(|error| failed("list", folder, error))?;
        let name = |path: &Path| path.filename().unwrap_or_default().to_owned();
        let files = listed.objects.into_iter().filter(|meta| meta.location != path);
        let mut listing = Listing {
            files: files.map(|meta| (child(folder, &name(&meta.location)), meta)).collect(),
            folders: listed
                .common_prefixes
                .iter()
                .map(|path| (child(folder, &name(path)), name(path)))
                .collect(),
        };
        listing.files.sort_by(|a, b| a.1.location.cmp(&b.1.location));
        listing.folders.sort_by(|a, b| a.1.cmp(&b.1));
        Ok(listing)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn locations_are_literal_and_relative_to_the_base() {
        let base = local_url("/data/cubes".as_ref()).unwrap();
        let shown = |location| show(&locate(&base, location).unwrap());
        assert_eq!(shown("../in/50% #1?.csv"), "/data/in/50% #1?.csv");
        assert_eq!(shown("/other/./a.csv"), "/other/a.csv");
        assert_eq!(shown("s3://lake/in/"), "s3://lake/in");
        assert!(!locate(&base, "s3://me:hunter2@lake/in").unwrap_err().to_string().contains("hunter2"));
    }
}
