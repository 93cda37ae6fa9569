//! The folders below a source in object storage, from one listing of all their files.
//!
//! There a folder is only a common start of names, so `day=1/a.csv` and `day=2/b.csv` tell of three folders at once.
//! Asking for each folder in turn would take a request per partition.

use std::collections::{BTreeMap, BTreeSet};

use graphcube_error::Result;
use graphcube_store::storage::{Listing, Storage, child};
use object_store::ObjectMeta;
use url::Url;

/// With so many files beyond those expected, most are likely no sources, and it is cheaper to go folder by folder.
const MOST_UNEXPECTED: usize = 10_000;

#[derive(Default)]
struct Folder {
    files: Vec<(String, ObjectMeta)>,
    folders: BTreeSet<String>,
    /// Some tools make an empty folder as an object with no bytes, and in this listing that looks like a file.
    is_doubtful: bool,
}

/// By their paths from the top. One that is not here must be listed on its own.
#[derive(Default)]
pub(crate) struct Tree(BTreeMap<String, Folder>);

fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

impl Tree {
    /// `known` are the files that were there last time. An entry with no bytes is taken for a file only if it does not
    /// `matter` whether it is one.
    pub async fn below(
        storage: &Storage,
        top: &Url,
        known: &[Url],
        matters: impl Fn(&str) -> bool,
    ) -> Result<Self> {
        let Some(files) = storage.list_below(top, known, 3 * known.len() + MOST_UNEXPECTED).await? else {
            return Ok(Self::default());
        };
        let mut folders = BTreeMap::from([(String::new(), Folder::default())]);
        for path in files.keys() {
            let mut folder = split(path).0;
            while !folder.is_empty() {
                let (parent, name) = split(folder);
                folders.entry(folder.to_owned()).or_default();
                folders.entry(parent.to_owned()).or_default().folders.insert(name.to_owned());
                folder = parent;
            }
        }
        for (path, meta) in files {
            let (parent, name) = split(&path);
            if meta.size > 0 || !folders.contains_key(&path) {
                let folder = folders.entry(parent.to_owned()).or_default();
                folder.is_doubtful |= meta.size == 0 && matters(name);
                folder.files.push((name.to_owned(), meta));
            }
        }
        Ok(Self(folders))
    }

    /// What is in the folder at `path`, whose URL is `url`.
    pub fn take(&mut self, path: &str, url: &Url) -> Option<Listing> {
        let Folder { files, folders, .. } = self.0.remove(path).filter(|folder| !folder.is_doubtful)?;
        Some(Listing {
            files: files.into_iter().map(|(name, meta)| (child(url, &name), meta)).collect(),
            folders: folders.into_iter().map(|name| (child(url, &name), name)).collect(),
        })
    }
}
