//! A bucket whose every request waits for its turn and its fate, and which sees all that happens to it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use chrono::{DateTime, Utc};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use graphcube_planner::sizes::mix;
use graphcube_store::manifest::Manifest;
use object_store::path::Path;
use object_store::*;
use parking_lot::Mutex;
use tokio::sync::oneshot;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fate {
    Works,
    Refused,
    /// It takes effect, and reports failure.
    Unacknowledged,
    /// A write reports failure, and takes effect some time later.
    Late,
}

#[derive(Clone)]
pub struct File {
    pub content: Bytes,
    pub written: DateTime<Utc>,
    pub writer: usize,
}

pub struct Write {
    path: String,
    content: Bytes,
    writer: usize,
    only_if_new: bool,
}

#[derive(Default)]
pub struct World {
    pub random: u64,
    pub now: DateTime<Utc>,
    pub keep: Duration,
    /// The days that the sources hold. They only grow.
    pub days: u64,
    pub files: BTreeMap<String, File>,
    /// Every version that there has ever been.
    pub history: Vec<Manifest>,
    /// The files that each reader has been promised.
    pub promised: BTreeMap<usize, Vec<String>>,
    pub waiting: Vec<(usize, oneshot::Sender<Fate>)>,
    pub late: Vec<Write>,
    pub killed: BTreeSet<usize>,
    pub trace: Vec<String>,
    pub violations: Vec<String>,
    /// How often each thing of interest has happened.
    pub counts: BTreeMap<&'static str, u64>,
}

pub fn days_of(manifest: &Manifest) -> u64 {
    manifest.views().map(|view| view.rows).sum()
}

fn version_of(path: &str) -> Option<u64> {
    path.strip_prefix("versions/")?.strip_suffix(".json")?.parse().ok()
}

impl World {
    pub fn draw(&mut self, below: usize) -> usize {
        self.random = self.random.wrapping_add(1);
        mix(self.random) as usize % below
    }

    pub fn count(&mut self, what: &'static str) {
        *self.counts.entry(what).or_default() += 1;
    }

    pub fn require(&mut self, holds: bool, rule: &str) {
        if !holds {
            self.violations.push(format!("after {} events: {rule}", self.trace.len()));
        }
    }

    pub fn versions(&self) -> Vec<u64> {
        self.below("versions").filter_map(|(path, _)| version_of(path)).collect()
    }

    pub fn below(&self, folder: &str) -> impl Iterator<Item = (&String, &File)> {
        let start = format!("{folder}/");
        let after = self.files.range::<String, _>((Bound::Included(&start), Bound::Unbounded));
        after.take_while(move |(path, _)| path.starts_with(&start))
    }

    /// Returns whether it wrote.
    pub fn write(&mut self, Write { path, content, writer, only_if_new }: Write) -> bool {
        if only_if_new && self.files.contains_key(&path) {
            return false;
        }
        self.trace.push(format!("{writer} writes {path}"));
        if let Some(version) = version_of(&path) {
            let new: Manifest = serde_json::from_slice(&content).unwrap();
            self.require(version == self.history.len() as u64 + 1, "a number is used once, and in order");
            self.require(
                self.history.iter().all(|old| old.commit != new.commit),
                "a commit is published once",
            );
            self.require(
                new.stored_files().all(|file| self.files.contains_key(&file.path)),
                "a version is whole",
            );
            let before = self.history.last().map_or(0, days_of);
            self.require(new.restores.is_some() || days_of(&new) >= before, "a build takes no rows back");
            self.count(if new.restores.is_some() { "rollbacks" } else { "builds" });
            self.history.push(new);
        }
        self.files.insert(path, File { content, written: self.now, writer });
        true
    }

    fn delete(&mut self, path: &str, by: usize) {
        if self.files.remove(path).is_none() {
            return;
        }
        self.trace.push(format!("{by} deletes {path}"));
        if let Some(version) = version_of(path) {
            let successor = self.history.get(version as usize);
            let has_expired = successor.is_some_and(|successor| successor.created + self.keep <= self.now);
            self.require(has_expired, "a version stays until it expires");
            self.count("versions removed");
        }
        let names =
            |version: &u64| self.history[*version as usize - 1].stored_files().any(|file| file.path == path);
        self.require(!self.versions().iter().any(names), "a version keeps its files");
        self.require(!self.promised.values().flatten().any(|held| held == path), "a reader keeps its files");
    }
}

fn meta(path: &str, file: &File) -> ObjectMeta {
    let (location, size) = (Path::parse(path).unwrap(), file.content.len() as u64);
    ObjectMeta { location, last_modified: file.written, size, e_tag: None, version: None }
}

/// One actor's connection to the bucket.
#[derive(Clone)]
pub struct Link {
    pub world: Arc<Mutex<World>>,
    pub actor: usize,
}

fn failure() -> Error {
    Error::Generic { store: "simulated", source: "the request failed".into() }
}

impl Link {
    async fn fate(&self) -> Fate {
        let (sender, fate) = oneshot::channel();
        {
            let mut world = self.world.lock();
            if world.killed.contains(&self.actor) {
                return Fate::Refused;
            }
            world.waiting.push((self.actor, sender));
        }
        fate.await.unwrap_or(Fate::Refused)
    }

    async fn read<T>(&self, look: impl FnOnce(&World) -> T) -> Result<T> {
        if self.fate().await == Fate::Works { Ok(look(&self.world.lock())) } else { Err(failure()) }
    }
}

impl std::fmt::Display for Link {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "actor {}", self.actor)
    }
}

impl std::fmt::Debug for Link {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{self}")
    }
}

#[async_trait::async_trait]
impl ObjectStore for Link {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let only_if_new = options.mode == PutMode::Create;
        let write =
            Write { path: path.to_string(), content: payload.into(), writer: self.actor, only_if_new };
        let (fate, mut world) = (self.fate().await, self.world.lock());
        match fate {
            Fate::Works if !world.files.contains_key(&write.path) || !only_if_new => {
                world.write(write);
                return Ok(PutResult { e_tag: None, version: None });
            }
            Fate::Works => return Err(Error::AlreadyExists { path: write.path, source: "it exists".into() }),
            Fate::Unacknowledged => _ = world.write(write),
            Fate::Late => world.late.push(write),
            Fate::Refused => {}
        }
        Err(failure())
    }

    async fn put_multipart_opts(&self, _: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        panic!("no file here is large")
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        assert!(options.range.is_none(), "files here are read whole");
        let file = self.read(|world| world.files.get(path.as_ref()).cloned()).await?;
        let file =
            file.ok_or_else(|| Error::NotFound { path: path.to_string(), source: "it is gone".into() })?;
        let meta = meta(path.as_ref(), &file);
        let payload = GetResultPayload::Stream(futures::stream::iter([Ok(file.content)]).boxed());
        Ok(GetResult { payload, range: 0..meta.size, meta, attributes: Attributes::new() })
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let link = self.clone();
        let delete = move |path: Path| {
            let link = link.clone();
            async move {
                let fate = link.fate().await;
                if [Fate::Works, Fate::Unacknowledged].contains(&fate) {
                    link.world.lock().delete(path.as_ref(), link.actor);
                }
                if fate == Fate::Works { Ok(path) } else { Err(failure()) }
            }
        };
        paths.and_then(delete).boxed()
    }

    fn list(&self, folder: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (link, folder) = (self.clone(), folder.unwrap().to_string());
        let listed = async move {
            let all = |world: &World| {
                world.below(&folder).map(|(path, file)| Ok(meta(path, file))).collect::<Vec<_>>()
            };
            link.read(all).await.map(futures::stream::iter)
        };
        futures::stream::once(listed).try_flatten().boxed()
    }

    async fn list_with_delimiter(&self, folder: Option<&Path>) -> Result<ListResult> {
        let folder = folder.unwrap().as_ref();
        self.read(|world| {
            let (mut objects, mut folders) = (Vec::new(), BTreeSet::new());
            for (path, file) in world.below(folder) {
                match path[folder.len() + 1..].find('/') {
                    Some(length) => _ = folders.insert(&path[..folder.len() + 1 + length]),
                    None => objects.push(meta(path, file)),
                }
            }
            ListResult {
                objects,
                common_prefixes: folders.into_iter().map(|path| Path::parse(path).unwrap()).collect(),
            }
        })
        .await
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        panic!("nothing here is copied")
    }
}
