//! Processes that use a store as the real ones do. Their cube is a list of days, and a file holds a range, as `3..5`.

use std::sync::{Arc, LazyLock};

use graphcube_error::{Error, Result};
use graphcube_planner::spec::Spec;
use graphcube_store::clock::Clock;
use graphcube_store::lease::Holder;
use graphcube_store::manifest::{FORMAT, Manifest, StoredFile, Table};
use graphcube_store::parts::Parts;
use graphcube_store::publish::{Base, Publish};
use graphcube_store::storage::{Storage, checksum};
use graphcube_store::versions::Store;
use serde_json::json;

use crate::world::{Link, days_of};

pub fn manifest(commit: &str, days: u64, files: Vec<StoredFile>) -> Manifest {
    static EMPTY: LazyLock<Manifest> = LazyLock::new(|| {
        let spec = Spec::parse("vertices.day = { source = 'days', id = 'id' }", "cube").unwrap();
        let mut table = json!(Table::new(spec.tables[0].clone(), Vec::new()));
        table["views"] = json!([{"name": "days", "dimensions": [], "rows": 0, "files": []}]);
        let (created, budget) = (chrono::DateTime::UNIX_EPOCH, spec.materialize.budget);
        let all = json!({
            "format": FORMAT, "name": "cube", "version": 0, "commit": "", "created": created, "budget": budget,
            "tables": [table],
        });
        serde_json::from_str(&all.to_string()).unwrap()
    });
    let mut manifest = Manifest { commit: commit.to_owned(), ..EMPTY.clone() };
    let view = &mut manifest.tables[0].views[0];
    (view.rows, view.files) = (days, files);
    manifest
}

pub async fn save(store: &Store, path: String, content: Vec<u8>) -> Result<StoredFile> {
    let file = StoredFile {
        size: content.len() as u64,
        checksum: checksum(&content),
        parts: Parts::of(&content),
        path,
    };
    store.storage.put(&store.url(&file.path), content).await.map(|()| file)
}

pub struct Actor {
    link: Link,
    pub store: Store,
}

impl Actor {
    pub fn new(link: Link) -> Self {
        let (storage, root, world) =
            (Storage::default(), "memory://bucket/".parse().unwrap(), link.world.clone());
        storage.mount(&root, Arc::new(link.clone()));
        Self { link, store: Store::new(storage, Clock::new(move || world.lock().now), root, "cube") }
    }

    fn id(&self, round: usize) -> String {
        format!("{:030x}{round:02x}", self.link.actor)
    }

    fn confirm(&self, commit: &str, version: Option<u64>) {
        let mut world = self.link.world.lock();
        let found =
            world.history.iter().find(|manifest| manifest.commit == commit).map(|found| found.version);
        world.require(found == version, "a publisher is told the truth");
    }

    pub async fn build(&self, full: bool) -> Result<()> {
        for round in 0..3 {
            let (store, id) = (&self.store, self.id(round));
            let base = store.begin(&id, &[]).await?;
            self.link.world.lock().require(base.damaged.is_empty(), "a build finds its base whole");
            let outcome = match self.prepare(&id, &base, full).await {
                Ok(None) => Ok(None),
                Ok(Some(manifest)) => match store.publish(manifest, base.head.as_ref()).await {
                    Ok(outcome) => Ok(Some(outcome)),
                    Err(error) => {
                        base.lease.abandon();
                        return Err(error);
                    }
                },
                Err(error) => Err(error),
            };
            if let Ok(Some(Publish::Done(version))) = outcome {
                self.confirm(&id, Some(version));
            } else {
                self.confirm(&id, None);
                store.storage.delete_all(&store.build_folder(&id)).await.ok();
            }
            base.lease.release().await;
            if outcome? != Some(Publish::Lost) {
                break;
            }
            self.link.world.lock().count("races lost");
        }
        Ok(())
    }

    async fn prepare(&self, id: &str, base: &Base, full: bool) -> Result<Option<Manifest>> {
        let (store, days) = (&self.store, self.link.world.lock().days);
        let is_head = |last: &&Manifest| base.head.as_ref().is_some_and(|head| head.version == last.version);
        let previous = base.last.as_ref().filter(is_head).filter(|_| !full);
        if previous.map(days_of) == Some(days) {
            return Ok(None);
        }
        store.storage.put(&store.url(&format!("data/{id}/scratch/run")), "cells").await?;
        let added = format!("{}..{days}", previous.map_or(0, days_of));
        let mut files: Vec<_> = previous.into_iter().flat_map(Manifest::stored_files).cloned().collect();
        files.push(save(store, format!("data/{id}/view"), added.into()).await?);
        let manifest = manifest(id, days, files);
        let tidied = store.remove_leftovers(&manifest).await;
        self.link
            .world
            .lock()
            .require(!matches!(tidied, Err(Error::Corrupt { .. })), "a build keeps its files");
        tidied.map(|()| Some(manifest))
    }

    pub async fn roll_back(&self, to: u64) -> Result<()> {
        let restored = self.store.roll_back_as(self.id(0), to, |_| Ok(())).await?;
        self.confirm(&self.id(0), Some(restored.version));
        let mut world = self.link.world.lock();
        let is_same =
            world.history[to as usize - 1].tables == world.history[restored.version as usize - 1].tables;
        world.require(is_same, "a rollback repeats its version");
        Ok(())
    }

    pub async fn collect(&self) -> Result<()> {
        let keep = self.link.world.lock().keep;
        self.store.collect_garbage(keep).await.map(drop)
    }

    /// A version that is still there once its lease is written stays whole until that is released.
    pub async fn read(&self, version: u64) -> Result<()> {
        let (store, world) = (&self.store, &self.link.world);
        let lease = store.lease(&Holder::Reader { version }).await?;
        let outcome = async {
            let manifest = store.read(version).await?;
            let paths = manifest.stored_files().map(|file| file.path.clone()).collect();
            world.lock().promised.insert(self.link.actor, paths);
            let mut reached = "0".to_owned();
            for pin in manifest.stored_files().map(|file| store.pin(file)).collect::<Vec<_>>() {
                let content = store.storage.read_pinned(&pin, 0..pin.size).await;
                world
                    .lock()
                    .require(!matches!(content, Err(Error::Corrupt { .. })), "a reader finds its files");
                let content = String::from_utf8(content?.into()).unwrap();
                let (from, to) = content.split_once("..").unwrap();
                world.lock().require(from == reached, "a version has each day once");
                reached = to.to_owned();
            }
            world.lock().require(reached == days_of(&manifest).to_string(), "a version has all its days");
            world.lock().count("reads");
            Ok(())
        };
        let outcome = outcome.await;
        world.lock().promised.remove(&self.link.actor);
        lease.release().await;
        outcome
    }
}
