//! Keeps the reports of finished jobs, so that no job is run twice.
//!
//! A job is named by a digest of its plan. A plan names its inputs: sources with their marks, and the files of earlier
//! jobs, whose names are never reused. So equal names mean equal work, in whatever order the jobs ran, and if a source
//! changes, just the jobs that follow from it get new names.
//!
//! A build that starts over under its id finds its *records* in its folder. A new build that finds an unfinished one of
//! the same spec *takes it up*: it copies that one's files and records into its own folder. Nobody can be sure that the
//! other is dead, and with copies neither can harm the other.

use std::collections::HashMap;

use bytes::Bytes;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_plan::displayable;
use futures::{StreamExt, TryStreamExt};
use graphcube_error::Result;
use graphcube_executor::plan::{OperatorExec, Plan};
use graphcube_store::below::Below;
use graphcube_store::storage::{Storage, checksum, child};
use memchr::memmem;
use prost::Message;
use url::Url;

use super::scratch::{PARKED, Scratch, on_disk, unpack};
use super::{Build, Event};

const RECORD: &str = "job-";
/// Reports that tasks left in scratch files. Like records, they hold URLs.
const REPORTS: &str = "converted-";
const MARKER: &str = "conditions-";

pub(super) struct Journal {
    /// Where the records of earlier tries are, by name.
    records: HashMap<String, Url>,
}

/// A job's name, and the folder for its record.
pub(super) struct Job {
    name: String,
    folder: Url,
}

/// The file that a build has in its scratch folder from its first job until it is about to publish.
pub(super) fn marker(build: &Build, id: &str) -> Url {
    child(&build.project.store.build_folder(id), &marker_path(build))
}

fn marker_path(build: &Build) -> String {
    let alike = format!("{} {} {}", build.full, build.runner.is_remote(), build.project.text);
    format!("scratch/{MARKER}{}", digest(alike.as_bytes()))
}

/// The id of the build whose finished jobs this one can use: itself, or else the latest of its spec. `files` are those
/// in `data/`.
pub(super) fn unfinished(build: &Build, files: &Below) -> Option<String> {
    let end = format!("/{}", marker_path(build));
    let marked = files.iter().filter_map(|(path, meta)| Some((path.strip_suffix(&end)?, meta.last_modified)));
    marked.max_by_key(|(id, written)| (*id == build.id, *written)).map(|(id, _)| id.to_owned())
}

fn digest(bytes: &[u8]) -> String {
    checksum(bytes).replace(':', "-")
}

/// Ids are of one length, so protobuf stays valid.
fn with_id(bytes: &[u8], old: &str, new: &str) -> Vec<u8> {
    let (mut changed, mut done) = (Vec::with_capacity(bytes.len()), 0);
    for at in memmem::find_iter(bytes, old) {
        changed.extend([&bytes[done..at], new.as_bytes()].concat());
        done = at + old.len();
    }
    changed.extend(&bytes[done..]);
    changed
}

/// Our operators are known by their messages, and DataFusion's by how they print.
fn spell(plan: &Plan, out: &mut Vec<u8>) -> Result<()> {
    plan.apply(|node| {
        let (shown, inputs) = (displayable(node.as_ref()).one_line().to_string(), node.children().len());
        out.extend(format!("{shown} {inputs} {}\n", node.schema()).as_bytes());
        let kind = node.downcast_ref::<OperatorExec>().and_then(|ours| ours.operator().to_proto());
        out.extend(graphcube_proto::Operator { kind }.encode_length_delimited_to_vec());
        let source = node.downcast_ref::<DataSourceExec>();
        let held = source.and_then(|source| source.data_source().downcast_ref::<MemorySourceConfig>());
        for batch in held.iter().flat_map(|held| held.partitions()).flatten() {
            batch.columns().iter().for_each(|column| spell_array(&column.to_data(), out));
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(())
}

fn spell_array(array: &arrow::array::ArrayData, out: &mut Vec<u8>) {
    out.extend([array.offset(), array.len()].map(usize::to_le_bytes).concat());
    array.nulls().into_iter().for_each(|nulls| out.extend(nulls.iter().map(u8::from)));
    array.buffers().iter().for_each(|buffer| out.extend(buffer.as_slice()));
    array.child_data().iter().for_each(|child| spell_array(child, out));
}

impl Job {
    pub fn of(build: &Build, scratch: &Scratch, identity: &[u8], plan: &Plan) -> Result<Self> {
        let mut content = identity.to_vec();
        spell(plan, &mut content)?;
        // A record must be lost along with the files that it names.
        let mentions = |folder: &&Url| memmem::find(&content, folder.as_str().as_bytes()).is_some();
        let folder =
            [&scratch.memory, &scratch.large].into_iter().find(mentions).unwrap_or(&scratch.in_store);
        Ok(Self {
            name: format!("{RECORD}{}", digest(&with_id(&content, &build.id, ""))),
            folder: folder.clone(),
        })
    }

    pub async fn record(&self, storage: &Storage, reports: Vec<u8>) -> Result<()> {
        storage.put(&child(&self.folder, &self.name), reports).await
    }
}

async fn names(storage: &Storage, folder: &Url) -> Result<Vec<String>> {
    let files = storage.list(folder).await?.files;
    Ok(files.iter().filter_map(|(_, meta)| meta.location.filename()).map(str::to_owned).collect())
}

impl Journal {
    /// `earlier` is what [`unfinished`] gave.
    pub async fn open(
        build: &Build,
        scratch: &Scratch,
        earlier: Option<&str>,
        conditions: Vec<u8>,
    ) -> Result<Self> {
        let (storage, mut records) = (&build.project.store.storage, HashMap::new());
        storage.put(&marker(build, &build.id), conditions).await?;
        let Some(earlier) = earlier else { return Ok(Self { records }) };
        if earlier != build.id {
            // The jobs can always be run instead.
            match Box::pin(Handover { build, scratch, old: earlier }.run()).await {
                Ok(true) => {}
                Ok(false) => return Ok(Self { records }),
                Err(error) => {
                    (build.watcher)(Event::Warning(format!("cannot take up an unfinished build: {error}")));
                    return Ok(Self { records });
                }
            }
        }
        for folder in [&scratch.in_store, &scratch.large, &scratch.memory] {
            let found = names(storage, folder).await?.into_iter().filter(|name| name.starts_with(RECORD));
            records.extend(found.map(|name| (name.clone(), child(folder, &name))));
        }
        Ok(Self { records })
    }

    /// The job's reports, if it has been run before.
    pub async fn recall(&self, storage: &Storage, job: &Job) -> Result<Option<Bytes>> {
        match self.records.get(&job.name) {
            Some(record) => storage.get(record).await,
            None => Ok(None),
        }
    }
}

/// Brings what the build `old` has left to a new one.
struct Handover<'a> {
    build: &'a Build,
    scratch: &'a Scratch,
    old: &'a str,
}

impl Handover<'_> {
    fn storage(&self) -> &Storage {
        &self.build.project.store.storage
    }

    /// Returns whether everything was still there.
    async fn run(&self) -> Result<bool> {
        let (Self { build, scratch, old }, storage) = (self, self.storage());
        let store = &build.project.store;
        let mut folders = vec![(child(&store.build_folder(old), "scratch"), scratch.in_store.clone())];
        if scratch.large != scratch.in_store {
            folders.push((on_disk(old)?, scratch.large.clone()));
        }
        // Listed last, it has the files of every record that was listed before.
        folders.push((store.build_folder(old), store.build_folder(&build.id)));
        let (mut files, mut records) = (Vec::new(), Vec::new());
        for (from, to) in &folders {
            for name in names(storage, from).await?.into_iter().filter(|name| !name.starts_with(MARKER)) {
                let list = if name.starts_with(RECORD) || name == PARKED { &mut records } else { &mut files };
                list.push(self.bring(child(from, &name), child(to, &name), name));
            }
        }
        let mut is_whole = !records.is_empty();
        for step in [files, records] {
            if is_whole {
                let brought: Vec<_> = futures::stream::iter(step).buffer_unordered(32).try_collect().await?;
                is_whole = brought.into_iter().all(|found| found);
            }
        }

        // One that has let go of its lease and still has its marker has failed, and nothing names its files.
        let (has_ended, marker) = (store.has_ended(old).await?, marker(build, old));
        let has_failed = has_ended && storage.head(&marker).await?.is_some();
        storage.delete(&marker).await?;
        if has_failed {
            storage.delete_all(&store.build_folder(old)).await?;
        }
        let disk = crate::work::path_of(&std::env::temp_dir(), old);
        if storage.head(&child(&on_disk(old)?, PARKED)).await?.is_some() {
            tokio::fs::remove_dir_all(disk).await?;
        }
        Ok(is_whole)
    }

    async fn bring(&self, from: Url, to: Url, name: String) -> Result<bool> {
        let storage = self.storage();
        if !holds_urls(&name) && name != PARKED {
            return storage.copy(&from, &to).await;
        }
        let Some(content) = storage.get(&from).await? else { return Ok(false) };
        if name != PARKED {
            return storage.put(&to, with_id(&content, self.old, &self.build.id)).await.map(|()| true);
        }
        for (name, mut content) in unpack(content)? {
            if holds_urls(&name) {
                content = with_id(&content, self.old, &self.build.id).into();
            }
            storage.put(&child(&self.scratch.memory, &name), content).await?;
        }
        Ok(true)
    }
}

fn holds_urls(name: &str) -> bool {
    name.starts_with(RECORD) || name.starts_with(REPORTS)
}
