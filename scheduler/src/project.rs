//! A spec with its place in the world: the folder that its sources are relative to, and its store.

use std::collections::BTreeMap;
use std::path::Path;

use graphcube_error::{Error, Result};
use graphcube_planner::spec::Spec;
use graphcube_planner::{names, refuse};
use graphcube_sources::listing::{
    Found, {self},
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

impl Project {
    /// `path` is a spec, or a folder with a `cube.toml`. `store` overrides the spec's, and is relative to the
    /// working folder.
    pub fn open(path: &Path, store: Option<&str>, storage: Storage, clock: Clock) -> Result<Self> {
        let path = if path.is_dir() { path.join("cube.toml") } else { path.to_owned() };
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
        let root = match store {
            Some(store) => locate(&local_url(Path::new("."))?, store)?,
            None => locate(&base, spec.store.as_deref().unwrap_or(".graphcube"))?,
        };
        Ok(Self { store: Store::new(storage, clock, root, &spec.name), spec, text, base })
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

    /// The files of each table as they are now.
    pub async fn list_sources(&self) -> Result<BTreeMap<String, Found>> {
        let listings = self.spec.tables.iter().map(|table| async {
            let (storage, header) = (&self.store.storage, table.text.header.as_ref());
            let found =
                listing::of_table(storage, &self.base, self.store.root(), &table.source, header).await;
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
        let listed = match self.list_sources().await {
            Ok(listed) => listed,
            Err(error) => return Some(error.to_string()),
        };
        let changed =
            |name: &&String| manifest.table(name).is_none_or(|table| table.sources != listed[*name].sources);
        let changed: Vec<_> = listed.keys().filter(changed).collect();
        (!changed.is_empty()).then(|| format!("the sources of {} have changed", names::list(changed)))
    }
}
