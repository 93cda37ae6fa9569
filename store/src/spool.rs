//! A new file that is written a piece at a time.
//!
//! A task may write thirty views at once, a row group each in turn. On a disk, their bytes go to their files as they
//! come, so that it holds little of each. Object storage takes a file whole, and so its bytes are held to the end.

use std::fs::File;
use std::hash::Hasher;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use graphcube_error::Result;
use url::Url;

use crate::parts::Parts;
use crate::storage::{Storage, checksum, failed, local_path, spell_checksum};

/// The file is opened for each of these, since a task may have thousands of spools.
const PIECE_BYTES: usize = 256 << 10;

pub struct Spool {
    url: Url,
    path: Option<PathBuf>,
    held: Vec<u8>,
    is_on_disk: bool,
}

/// What a manifest says of a file.
#[derive(Debug, PartialEq)]
pub struct Saved {
    pub url: Url,
    pub size: u64,
    pub checksum: String,
    pub parts: Parts,
}

impl Saved {
    pub fn of(url: Url, content: &[u8]) -> Self {
        Self { url, size: content.len() as u64, checksum: checksum(content), parts: Parts::of(content) }
    }
}

impl Spool {
    /// `url` must be a new name.
    pub fn new(url: Url) -> Self {
        Self { path: local_path(&url), url, held: Vec::new(), is_on_disk: false }
    }

    /// The bytes that are in memory, which are the last ones.
    pub fn held(&self) -> &[u8] {
        &self.held
    }

    /// Ends the file, durably.
    pub async fn save(self, storage: &Storage) -> Result<Saved> {
        let Self { url, path, held, is_on_disk } = self;
        let Some(path) = path.filter(|_| is_on_disk) else { return storage.save(url, held.into()).await };
        let end = move || append(&path, &held).and_then(|()| read_back(&path));
        let (size, checksum, parts) =
            tokio::task::spawn_blocking(end).await?.map_err(|error| failed("write", &url, error))?;
        storage.sync(&url).await.map(|()| Saved { url, size, checksum, parts })
    }
}

impl Storage {
    /// Writes a file of a version, durably.
    pub async fn save(&self, url: Url, content: bytes::Bytes) -> Result<Saved> {
        let saved = Saved::of(url, &content);
        self.put_durably(&saved.url, content).await.map(|()| saved)
    }
}

fn append(path: &Path, bytes: &[u8]) -> std::io::Result<()> {
    File::options().append(true).open(path)?.write_all(bytes)
}

/// The size and checksums of a file. Where its parts end is known only once its size is.
fn read_back(path: &Path) -> std::io::Result<(u64, String, Parts)> {
    let mut file = File::open(path)?;
    let size = file.metadata()?.len();
    let (length, mut whole) = (Parts::length_for(size as usize), twox_hash::XxHash3_64::new());
    let (mut part, mut digests) = (vec![0; length], String::new());
    for start in (0..size as usize).step_by(length) {
        part.truncate(size as usize - start);
        file.read_exact(&mut part)?;
        whole.write(&part);
        digests += &Parts::digest(&part);
    }
    Ok((size, spell_checksum(whole.finish()), Parts(digests.into())))
}

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        if let Some(path) = self.path.as_ref().filter(|_| self.held.len() + bytes.len() > PIECE_BYTES) {
            let create = || {
                path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
                File::create_new(path).map(drop)
            };
            let created = if std::mem::replace(&mut self.is_on_disk, true) { Ok(()) } else { create() };
            let written = created.and_then(|()| append(path, &self.held));
            written.map_err(|error| std::io::Error::other(failed("write", &self.url, error)))?;
            self.held.clear();
        }
        self.held.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::storage::local_url;

    #[tokio::test]
    async fn a_spooled_file_is_one_that_was_saved_whole() {
        let (folder, storage) = (tempfile::tempdir().unwrap(), Storage::default());
        for size in [0, 70_000, PIECE_BYTES + 1, 3_000_001] {
            let content: Vec<_> = (0..size).map(|at| (at % 251) as u8).collect();
            let [url, other] =
                ["new/a", "b"].map(|name| local_url(&folder.path().join(format!("{name}{size}"))));
            let mut spool = Spool::new(url.unwrap());
            content.chunks(8000).for_each(|piece| spool.write_all(piece).unwrap());
            assert!(spool.held().len() <= PIECE_BYTES);
            let saved = spool.save(&storage).await.unwrap();
            assert!(storage.get(&saved.url).await.unwrap().unwrap() == content);
            let whole = storage.save(other.unwrap(), content.into()).await.unwrap();
            assert_eq!(Saved { url: whole.url.clone(), ..saved }, whole);
        }
    }
}
