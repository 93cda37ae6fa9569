//! A spec with its place in the world: the folder that its sources are relative to, and its store.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use graphcube_planner::spec::{Materialize, Remnant, Spec};
use graphcube_sources::lake::Last;
use graphcube_sources::listing::{
    Found, Place, {self},
};
use graphcube_sources::read::document;
use graphcube_store::clock::Clock;
use graphcube_store::manifest::Manifest;
use graphcube_store::storage::{Storage, local_url, locate, show};
use graphcube_store::versions::Store;
use url::Url;

#[derive(Debug, Clone)]
pub struct Project {
    pub spec: Spec,
    /// The spec as it was written.
    pub text: String,
    pub base: Url,
    pub store: Store,
}

fn spec_file(path: &Path) -> PathBuf {
    if path.is_dir() { path.join("cube.toml") } else { path.to_owned() }
}

fn store_root(base: &Url, given: Option<&str>, in_spec: Option<&str>) -> Result<Url> {
    match given {
        Some(store) => locate(&local_url(Path::new("."))?, store),
        None => locate(base, in_spec.unwrap_or(".graphcube")),
    }
}

fn lake_in<'a>(manifest: &'a Manifest, table: &str) -> Option<Last<'a>> {
    let [snapshot] = &manifest.snapshots.get(table)?[..] else { return None };
    Some(Last { snapshot, sources: &manifest.table(table)?.sources })
}

impl Project {
    /// `path` is a spec, or a folder with a `cube.toml`. `store` overrides the spec's, and is relative to the
    /// working folder.
    pub fn open(path: &Path, store: Option<&str>, storage: Storage, clock: Clock) -> Result<Self> {
        let path = spec_file(path);
        let text = std::fs::read(&path).map_err(|error| {
            Error::Mistake(format!(
                "cannot read the spec {}: {error}; give the path of a cube.toml",
                path.display()
            ))
        })?;
        let text = document(&text, &path.display().to_string())?;
        let name = path.file_stem().unwrap_or_default().to_string_lossy();
        let spec = Spec::parse(&text, &name).map_err(|error| error.at(path.display()))?;
        let base = locate(&local_url(&path)?, "..")?;
        let root = store_root(&base, store, spec.store.as_deref())?;
        Ok(Self { store: Store::new(storage, clock, root, &spec.name), spec, text, base })
    }

    /// For a spec that [`Self::open`] refuses: the tables of the last version in its store, if that can still be
    /// found. The result has no checks and no schedule, so it is for reading, and not for building.
    pub async fn salvage(
        path: &Path,
        store: Option<&str>,
        storage: Storage,
        clock: Clock,
    ) -> Result<Option<Self>> {
        let path = spec_file(path);
        let bytes = std::fs::read(&path).ok();
        let text = bytes.as_deref().unwrap_or_default();
        let text = document(text, "").unwrap_or_else(|_| String::from_utf8_lossy(text).into_owned());
        let Some(remnant) = Remnant::of(&text).or(store.map(|_| Remnant::default())) else { return Ok(None) };
        let base = locate(&local_url(&path)?, "..")?;
        let root = store_root(&base, store, remnant.store.as_deref())?;
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        let mut found = Store::new(storage, clock, root, remnant.name.as_deref().unwrap_or(&stem));
        // The line with the name may be among those that are lost. A path with no file is more likely a slip.
        if remnant.name.is_none() && !remnant.is_whole && (bytes.is_some() || store.is_some()) {
            found = found.named_as_stored().await?;
        }
        let Some(last) = found.newest_intact(&found.listed().await?).await? else { return Ok(None) };
        let spec = Spec {
            name: last.name,
            store: remnant.store,
            tables: last.tables.into_iter().map(|table| table.spec).collect(),
            materialize: Materialize { budget: last.budget, workload: None, links: None },
            refresh: Default::default(),
            checks: Default::default(),
        };
        Ok(Some(Self { spec, text, base, store: found }))
    }

    /// The same project as another process described it.
    pub fn described(
        text: String,
        name: &str,
        base: &str,
        store: &str,
        storage: Storage,
        clock: Clock,
    ) -> Result<Self> {
        let url = |text: &str| {
            Url::parse(text).map_err(|error| Error::Mistake(format!("`{text}` is not a URL: {error}")))
        };
        let spec = Spec::parse(&text, name)?;
        Ok(Self { store: Store::new(storage, clock, url(store)?, &spec.name), spec, text, base: url(base)? })
    }

    /// The text of the workload file, which is empty if there is none.
    pub async fn workload(&self) -> Result<String> {
        let Some(file) = &self.spec.materialize.workload else { return Ok(String::new()) };
        let url = locate(&self.base, file)?;
        match self.store.storage.get(&url).await? {
            Some(bytes) => document(&bytes, &show(&url)),
            None => refuse!("materialize.workload: there is no file at {}", show(&url)),
        }
    }

    /// The files of each table as they are now. Of a lake table's log, only what came after `last` is read.
    pub async fn list_sources(&self, last: Option<&Manifest>) -> Result<BTreeMap<String, Found>> {
        let place = Place {
            storage: &self.store.storage,
            base: &self.base,
            store: self.store.root(),
            marker: self.spec.checks.ready.as_deref(),
        };
        let listings = self.spec.tables.iter().map(|table| async move {
            let before = last.and_then(|last| last.table(&table.name)).map_or(&[][..], |old| &old.sources);
            let lake = last.and_then(|last| lake_in(last, &table.name));
            let found = listing::of_table(place, table, before, lake).await;
            Ok::<_, Error>((
                table.name.clone(),
                found.map_err(|error| error.at(format!("{}.source", table.heading())))?,
            ))
        });
        Ok(futures::future::try_join_all(listings).await?.into_iter().collect())
    }

    /// How the sources differ from those that `manifest` was built from, if they do.
    pub async fn staleness(&self, manifest: &Manifest) -> Option<String> {
        if !manifest.follows(&self.spec) {
            return Some("the spec's tables were redefined".to_owned());
        }
        let listed = match self.list_sources(Some(manifest)).await {
            Ok(listed) => listed,
            Err(error) => return Some(error.to_string()),
        };
        crate::build::stale_sources(self, manifest, &listed)
            .await
            .unwrap_or_else(|error| Some(error.to_string()))
    }
}
