//! The versions of a store, and reading their manifests. [`publish`](crate::publish) has how they come to be.

use chrono::{DateTime, Utc};
use futures::{StreamExt, TryStreamExt};
use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use serde::Deserialize;
use url::Url;

use crate::clock::Clock;
use crate::manifest::{FORMAT, Manifest, StoredFile};
use crate::storage::{Pin, Storage, child, mark, show};
use crate::{seal, whole};

/// How often to look again at a store that keeps changing.
pub(crate) const ATTEMPTS: usize = 100;

/// The folder of one cube.
#[derive(Debug, Clone)]
pub struct Store {
    pub storage: Storage,
    pub clock: Clock,
    root: Url,
    name: String,
}

/// A manifest's file as it was listed. Stores get restored from backups, so the number alone does not tell it from
/// every other.
#[derive(Debug, Clone, PartialEq)]
pub struct Listed {
    pub version: u64,
    pub written: DateTime<Utc>,
    mark: (u64, String),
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
        for version in self.versions().await?.into_iter().rev() {
            let json = self.storage.get(&self.manifest_url(version)).await?.unwrap_or_default();
            if let Ok(Head { name }) = serde_json::from_slice(&json) {
                return Ok(Self { name, ..self });
            }
        }
        Ok(self)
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
        Pin { url: self.url(&file.path), size: file.size, mark: None, parts: whole::parts_of(file) }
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
    pub async fn listed(&self) -> Result<Vec<Listed>> {
        let files = self.storage.list(&self.url("versions")).await?.files;
        let listed = files.iter().filter_map(|(url, meta)| {
            let version = meta.location.filename()?.strip_suffix(".json")?.parse().ok()?;
            Some(Listed { version, written: meta.last_modified, mark: (meta.size, mark(url, meta)) })
        });
        let mut listed: Vec<_> = listed.collect();
        listed.sort_unstable_by_key(|listed| listed.version);
        Ok(listed)
    }

    /// Oldest first.
    pub async fn versions(&self) -> Result<Vec<u64>> {
        Ok(self.listed().await?.iter().map(|listed| listed.version).collect())
    }

    /// Every version, oldest first, with its manifest unless that is damaged.
    pub(crate) async fn read_all(&self) -> Result<Vec<(Listed, Option<Manifest>)>> {
        let reads = futures::stream::iter(self.listed().await?).map(|listed| async move {
            match self.try_read(listed.version).await {
                Err(Error::Corrupt { .. }) => Ok(Some((listed, None))),
                read => read.map(|found| found.map(|manifest| (listed, Some(manifest)))),
            }
        });
        Ok(reads.buffered(8).try_collect::<Vec<_>>().await?.into_iter().flatten().collect())
    }

    /// Every version that can be read, oldest first.
    pub async fn manifests(&self) -> Result<Vec<Manifest>> {
        Ok(self.read_all().await?.into_iter().filter_map(|(_, manifest)| manifest).collect())
    }

    /// The newest of these that is still there, and not damaged.
    pub async fn newest_intact(&self, listed: &[Listed]) -> Result<Option<Manifest>> {
        for position in (0..listed.len()).rev() {
            match self.try_read(listed[position].version).await {
                Ok(None) | Err(Error::Corrupt { .. }) => {}
                found => return found,
            }
        }
        Ok(None)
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
        seal::check_json(&url, &json)?;
        let manifest: Manifest = serde_json::from_slice(&json).map_err(damaged)?;
        if manifest.version != version {
            let reason = format!("it holds version {}", manifest.version);
            return Err(Error::Corrupt { file: show(&url), reason });
        }
        if manifest.name != self.name {
            let (store, theirs, ours) = (show(&self.root), &manifest.name, &self.name);
            refuse!("{store} holds the cube `{theirs}`, not `{ours}`; choose another `store`, or set `name`");
        }
        Ok(Some(manifest))
    }
}
