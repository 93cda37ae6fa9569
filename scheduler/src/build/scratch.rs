//! Where a build keeps the files that pass from one of its jobs to the next.
//!
//! | The build runs | Small files | Large files |
//! |---|---|---|
//! | On a cluster | In the store | In the store |
//! | Here, with the store on a disk | In memory | In the store |
//! | Here, with the store elsewhere | In memory | In a [`WorkFolder`] |
//!
//! A build that fails *parks* what it has in memory beside its large files, for the next one to find.

use bytes::{Buf, Bytes};
use graphcube_error::{Error, Result};
use graphcube_store::storage::{Storage, child, local_path, local_url, parse_url};
use url::Url;

use super::Build;
use crate::work::{self, WorkFolder};

pub(super) const PARKED: &str = "parked";

pub(super) struct Scratch {
    storage: Storage,
    pub memory: Url,
    pub large: Url,
    pub in_store: Url,
    disk: Option<WorkFolder>,
}

/// Where that build has its large files, if it has them in a work folder.
pub(super) fn on_disk(build: &str) -> Result<Url> {
    local_url(&work::path_of(&std::env::temp_dir(), build).join("scratch"))
}

impl Scratch {
    pub fn new(build: &Build) -> Result<Self> {
        let (store, parent) = (&build.project.store, std::env::temp_dir());
        let in_store = child(&store.build_folder(&build.id), "scratch");
        let needs_disk = !build.runner.is_remote() && local_path(&in_store).is_none();
        let disk =
            needs_disk.then(|| WorkFolder::create(&parent, &build.id)).transpose().map_err(|error| {
                Error::Unavailable(format!("cannot work in {} ({error}); set --work-dir", parent.display()))
            })?;
        Ok(Self {
            storage: store.storage.clone(),
            memory: parse_url(&format!("memory://scratch-{}/", build.id))?,
            large: if needs_disk { on_disk(&build.id)? } else { in_store.clone() },
            in_store,
            disk,
        })
    }

    /// Writes the files that are in memory as one, so that they are all there or none: each name and content, after
    /// its length.
    pub async fn park(&self) -> Result<()> {
        let mut pieces = Vec::new();
        for (url, meta) in self.storage.list(&self.memory).await?.files {
            let name = Bytes::from(meta.location.to_string());
            for piece in [name, self.storage.fetch(url.as_str()).await?] {
                pieces.extend([Bytes::copy_from_slice(&(piece.len() as u64).to_le_bytes()), piece]);
            }
        }
        if !pieces.is_empty() {
            let payload: object_store::PutPayload = pieces.into_iter().collect();
            self.storage.put(&child(&self.large, PARKED), payload).await?;
        }
        Ok(self.disk.iter().try_for_each(WorkFolder::keep)?)
    }
}

/// The names and contents in what [`Scratch::park`] wrote.
pub(super) fn unpack(mut parked: Bytes) -> Result<Vec<(String, Bytes)>> {
    let mut pieces = Vec::new();
    while !parked.is_empty() {
        let length = parked.try_get_u64_le().ok().filter(|length| *length <= parked.len() as u64);
        pieces
            .push(parked.split_to(length.ok_or_else(|| Error::internal("parked files end early"))? as usize));
    }
    let files = pieces.as_chunks::<2>().0.iter();
    Ok(files.map(|[name, content]| (String::from_utf8_lossy(name).into_owned(), content.clone())).collect())
}

impl Drop for Scratch {
    fn drop(&mut self) {
        self.storage.unmount(&self.memory);
    }
}
