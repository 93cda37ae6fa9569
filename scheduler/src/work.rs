//! Folders on the local disk for what does not fit in memory, which do not outlive a killed process for long.
//!
//! ```text
//! /tmp/graphcube-work-3fa8…/lock     locked by its process, and so unlocked by the system when that dies
//! ```
//!
//! Whoever starts [sweeps](sweep) away the folders whose lock is free. One with no lock was [kept](WorkFolder::keep) on
//! purpose, and gets two days.

use std::fs::{DirBuilder, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use graphcube_store::gc::is_build_id;

const PREFIX: &str = "graphcube-work-";
const LOCK: &str = "lock";
const KEPT_FOR: Duration = Duration::from_secs(2 * 86_400);

/// Removed when it is dropped.
#[derive(Debug)]
pub struct WorkFolder {
    path: PathBuf,
    _lock: File,
}

pub fn path_of(parent: &Path, id: &str) -> PathBuf {
    parent.join(format!("{PREFIX}{id}"))
}

impl WorkFolder {
    /// `id` is like a build's.
    pub fn create(parent: &Path, id: &str) -> io::Result<Self> {
        let (path, mut builder) = (path_of(parent, id), DirBuilder::new());
        std::fs::create_dir_all(parent)?;
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        builder.create(&path)?;
        // It gets its name only when it is locked, or a sweep could find it free. Where files cannot be locked, no
        // sweep can lock it either.
        let draft = path.join("lock.draft");
        let lock = File::create(&draft)?;
        lock.try_lock().ok();
        std::fs::rename(draft, path.join(LOCK))?;
        Ok(Self { path, _lock: lock })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Lets it stay for another process to find.
    pub fn keep(&self) -> io::Result<()> {
        std::fs::remove_file(self.path.join(LOCK))
    }
}

impl Drop for WorkFolder {
    fn drop(&mut self) {
        if self.path.join(LOCK).exists() {
            std::fs::remove_dir_all(&self.path).ok();
        }
    }
}

fn is_abandoned(folder: &Path) -> io::Result<bool> {
    match File::options().write(true).open(folder.join(LOCK)) {
        Ok(lock) => Ok(lock.try_lock().is_ok()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            Ok(folder.metadata()?.modified()?.elapsed().is_ok_and(|age| age > KEPT_FOR))
        }
        Err(error) => Err(error),
    }
}

/// Removes what dead processes left in `parent`, as far as this user may.
pub fn sweep(parent: &Path) {
    for entry in std::fs::read_dir(parent).into_iter().flatten().flatten() {
        let is_ours =
            entry.file_name().to_str().and_then(|name| name.strip_prefix(PREFIX)).is_some_and(is_build_id);
        let is_folder = || entry.file_type().is_ok_and(|kind| kind.is_dir());
        if is_ours && is_folder() && is_abandoned(&entry.path()).is_ok_and(|abandoned| abandoned) {
            std::fs::remove_dir_all(entry.path()).ok();
        }
    }
}
