//! The commit protocol: a version exists once its manifest does.
//!
//! A build writes and syncs its files under a folder of its own, then creates the next numbered manifest,
//! on the condition that there is none. So:
//!
//! - A build killed earlier leaves only files that no manifest names.
//! - Of two builds that want one number, the second takes the next. Neither touches the other's files.
//! - A create that reports failure may have landed. The manifest is read back, and its commit id tells.
//! - `gc` never removes the newest manifest, nor any while a build holds a lease on an older one,
//!   so no number is used twice.

use bytes::Bytes;
use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use serde::Deserialize;
use url::Url;

use crate::clock::Clock;
use crate::manifest::{FORMAT, Manifest, StoredFile};
use crate::storage::{Pin, Storage, child, local_path, show};

/// How many numbers a build tries before it gives up.
const ATTEMPTS: usize = 100;

/// The folder of one cube.
#[derive(Debug, Clone)]
pub struct Store {
    pub storage: Storage,
    pub clock: Clock,
    root: Url,
    name: String,
}

#[must_use]
enum Publish {
    Done,
    Lost,
}

impl Store {
    pub fn new(storage: Storage, clock: Clock, root: Url, name: &str) -> Self {
        Self { storage, clock, root, name: name.to_owned() }
    }

    /// The same folder, under the name of the cube that it holds, if it holds one.
    pub async fn named_as_stored(self) -> Result<Self> {
        #[derive(Deserialize)]
        struct Head {
            name: String,
        }
        let Some(url) = self.versions().await?.pop().map(|version| self.manifest_url(version)) else {
            return Ok(self);
        };
        let head = serde_json::from_slice::<Head>(&self.storage.fetch(url.as_str()).await?);
        let head = head.map_err(|error| Error::Corrupt { file: show(&url), reason: error.to_string() })?;
        Ok(Self { name: head.name, ..self })
    }

    pub fn root(&self) -> &Url {
        &self.root
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn url(&self, path: &str) -> Url {
        child(&self.root, path)
    }

    /// The folder for one build's files.
    pub fn build_folder(&self, build: &str) -> Url {
        self.url(&format!("data/{build}"))
    }

    pub fn pin(&self, file: &StoredFile) -> Pin {
        Pin { url: self.url(&file.path), size: file.size, mark: None, parts: file.parts.clone() }
    }

    /// The path within the store of a file that a build wrote.
    pub fn path_of(&self, url: &str) -> Result<String> {
        let path = url
            .strip_prefix(self.root.as_str().trim_end_matches('/'))
            .and_then(|rest| rest.strip_prefix('/'));
        path.map(str::to_owned).ok_or_else(|| Error::internal(format!("{url} is outside the store")))
    }

    pub(crate) fn manifest_url(&self, version: u64) -> Url {
        self.url(&format!("versions/{version:08}.json"))
    }

    /// Oldest first.
    pub async fn versions(&self) -> Result<Vec<u64>> {
        let files = self.storage.list(&self.url("versions")).await?.files;
        let number = |name: &str| name.strip_suffix(".json")?.parse::<u64>().ok();
        let mut versions: Vec<_> =
            files.iter().filter_map(|(_, meta)| number(meta.location.filename()?)).collect();
        versions.sort_unstable();
        Ok(versions)
    }

    pub async fn latest(&self) -> Result<Option<Manifest>> {
        // A listed version can be superseded and collected before it is read.
        for _ in 0..ATTEMPTS {
            let Some(version) = self.versions().await?.pop() else { return Ok(None) };
            if let Some(manifest) = self.try_read(version).await? {
                return Ok(Some(manifest));
            }
        }
        Err(Error::Unavailable(format!("{} lists a version that cannot be read", show(&self.root))))
    }

    pub async fn read(&self, version: u64) -> Result<Manifest> {
        if let Some(manifest) = self.try_read(version).await? {
            return Ok(manifest);
        }
        match self.versions().await?[..] {
            [] => refuse!("{} has no version yet; run `graphcube build`", show(&self.root)),
            [only] => refuse!("there is no version {version}; the store has only version {only}"),
            [first, .., last] => {
                refuse!("there is no version {version}; the store has versions {first} to {last}")
            }
        }
    }

    pub async fn try_read(&self, version: u64) -> Result<Option<Manifest>> {
        #[derive(Deserialize)]
        struct Head {
            format: u32,
        }
        let url = self.manifest_url(version);
        let Some(json) = self.storage.get(&url).await? else { return Ok(None) };
        let damaged =
            |error: serde_json::Error| Error::Corrupt { file: show(&url), reason: error.to_string() };
        let Head { format } = serde_json::from_slice(&json).map_err(damaged)?;
        if format > FORMAT {
            return Err(Error::FormatTooNew { file: show(&url), needs: format, have: FORMAT });
        }
        let manifest: Manifest = serde_json::from_slice(&json).map_err(damaged)?;
        if manifest.name != self.name {
            let (store, theirs, ours) = (show(&self.root), &manifest.name, &self.name);
            refuse!("{store} holds the cube `{theirs}`, not `{ours}`; choose another `store`, or set `name`");
        }
        Ok(Some(manifest))
    }

    /// Publishes `manifest` under the next free number. Its files must be written and synced.
    pub async fn publish(&self, mut manifest: Manifest) -> Result<Manifest> {
        for folder in [self.build_folder(&manifest.commit), self.url("data")] {
            self.storage.sync(&folder).await?;
        }
        for _ in 0..ATTEMPTS {
            manifest.version = match self.versions().await?.last() {
                Some(newest) => newest + 1,
                None => 1,
            };
            manifest.created = self.clock.now();
            if let Publish::Done = self.create(&manifest).await? {
                let parent = local_path(&self.root).and_then(|root| Url::from_file_path(root.parent()?).ok());
                for folder in [self.url("versions"), self.root.clone()] {
                    self.storage.sync(&folder).await?;
                }
                // The store may be new. Its parent may be one that we can enter but not open.
                if let Some(parent) = parent.filter(|_| manifest.version == 1) {
                    self.storage.sync(&parent).await.ok();
                }
                return Ok(manifest);
            }
        }
        Err(Error::Unavailable(format!("other builds keep publishing to {}; try again", show(&self.root))))
    }

    async fn create(&self, manifest: &Manifest) -> Result<Publish> {
        let draft = child(&self.build_folder(&manifest.commit), "manifest.draft");
        let json = Bytes::from(serde_json::to_vec(manifest)?);
        let created = self.storage.create(&self.manifest_url(manifest.version), &draft, json).await;
        if created == Ok(true) {
            return Ok(Publish::Done);
        }
        match self.try_read(manifest.version).await? {
            Some(found) if found.commit == manifest.commit => Ok(Publish::Done),
            Some(_) => Ok(Publish::Lost),
            None => created.map(|_| Publish::Lost),
        }
    }
}
