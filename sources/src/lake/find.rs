//! Tells a lake table from a folder of loose files.
//!
//! | The folder has | It is |
//! |---|---|
//! | `_delta_log/` | Delta, also if it has Iceberg's metadata beside |
//! | `metadata/00003-….metadata.json` or `metadata/v3.metadata.json` | Iceberg, at the file with the highest number |
//! | `.hoodie/` | Hudi, which is refused |
//! | `snapshot/`, `manifest/` and `schema/` | Paimon, which is refused |

use graphcube_error::Result;
use graphcube_planner::spec::Catalog;
use graphcube_store::lake::{Snapshot, TableFormat};
use graphcube_store::storage::{Listing, Storage, child, locate, show};
use object_store::ObjectMeta;
use url::Url;

/// A table that has been found, and not yet read.
#[derive(Debug, Clone, PartialEq)]
pub enum Lake {
    Delta(Url),
    /// The folder or the metadata file that was named, and the metadata files to choose from.
    Iceberg {
        named: Url,
        metadata: Vec<(Url, ObjectMeta)>,
    },
    InCatalog {
        catalog: Catalog,
        name: String,
    },
    Foreign {
        folder: Url,
        format: &'static str,
    },
}

fn is_metadata(name: &str) -> bool {
    name.ends_with(".metadata.json") || name.ends_with(".metadata.json.gz")
}

/// The number of an Iceberg metadata file.
pub(super) fn metadata_number(meta: &ObjectMeta) -> Option<u64> {
    meta.location.filename()?.trim_start_matches('v').split(['-', '.']).next()?.parse().ok()
}

pub(super) fn commit_file(folder: &Url, version: i64) -> Url {
    child(folder, &format!("_delta_log/{version:020}.json"))
}

/// `calls` and `calls/` are one table.
fn trimmed(folder: &Url) -> Url {
    let mut folder = folder.clone();
    if let Ok(mut segments) = folder.path_segments_mut() {
        segments.pop_if_empty();
    }
    folder
}

impl Lake {
    /// The table in a folder that has these entries.
    pub(crate) async fn in_folder(
        storage: &Storage,
        folder: &Url,
        listing: &Listing,
    ) -> Result<Option<Self>> {
        let has = |name: &str| listing.folders.iter().any(|(_, other)| other == name);
        let foreign = |format| Some(Self::Foreign { folder: trimmed(folder), format });
        if has("_delta_log") {
            return Ok(Some(Self::Delta(trimmed(folder))));
        }
        let iceberg = if has("metadata") { Self::iceberg_in(storage, folder).await? } else { None };
        Ok(match iceberg {
            None if has(".hoodie") => foreign("Hudi"),
            None if ["snapshot", "manifest", "schema"].into_iter().all(has) => foreign("Paimon"),
            iceberg => iceberg,
        })
    }

    async fn iceberg_in(storage: &Storage, folder: &Url) -> Result<Option<Self>> {
        let mut metadata = storage.list(&child(folder, "metadata")).await?.files;
        metadata.retain(|(_, meta)| {
            meta.location.filename().is_some_and(is_metadata) && metadata_number(meta).is_some()
        });
        Ok((!metadata.is_empty()).then(|| Self::Iceberg { named: trimmed(folder), metadata }))
    }

    /// The table that a file is the metadata of. `people.metadata.json` may well be rows.
    pub(crate) fn of_file(url: &Url, meta: &ObjectMeta) -> Option<Self> {
        let is_in_place = url.path().rsplit('/').nth(1) == Some("metadata");
        (is_metadata(meta.location.filename()?) && (is_in_place || metadata_number(meta).is_some()))
            .then(|| Self::Iceberg { named: url.clone(), metadata: vec![(url.clone(), meta.clone())] })
    }

    /// The table that `last` is a snapshot of, if it is still in `folder`. That takes no listing of the folder.
    pub(crate) async fn again(storage: &Storage, folder: &Url, last: &Snapshot) -> Result<Option<Self>> {
        let folder = trimmed(folder);
        match (last.format, last.id) {
            _ if last.table != folder.as_str() || is_metadata(folder.path()) => Ok(None),
            (TableFormat::Delta, Some(version)) => {
                Ok(storage.head(&commit_file(&folder, version)).await?.map(|_| Self::Delta(folder)))
            }
            (TableFormat::Delta, None) => Ok(None),
            (TableFormat::Iceberg, _) => Self::iceberg_in(storage, &folder).await,
        }
    }

    /// The table that `folder` is a partition of, or holds the data of.
    pub(crate) async fn around(storage: &Storage, folder: &Url) -> Option<Self> {
        let is_inner = |url: &Url| {
            url.path().rsplit('/').next().is_some_and(|name| name == "data" || name.contains('='))
        };
        let mut folder = trimmed(folder);
        while is_inner(&folder) {
            folder = locate(&folder, "..").ok()?;
            // The right to read a folder need not cover those above it, and then they are none of our business.
            let listing = storage.list(&folder).await.ok()?;
            if let Some(table) = Self::in_folder(storage, &folder, &listing).await.ok()? {
                return Some(table);
            }
        }
        None
    }

    /// The folder or file that a spec names it by, unless it is in a catalog.
    pub fn url(&self) -> Option<&Url> {
        match self {
            Self::Delta(url) | Self::Iceberg { named: url, .. } | Self::Foreign { folder: url, .. } => {
                Some(url)
            }
            Self::InCatalog { .. } => None,
        }
    }

    /// What its snapshots are recorded under.
    pub(super) fn name(&self) -> &str {
        match self {
            Self::Delta(url) | Self::Iceberg { named: url, .. } | Self::Foreign { folder: url, .. } => {
                url.as_str()
            }
            Self::InCatalog { name, .. } => name,
        }
    }
}

/// As a sentence: "/data/calls is a Delta table".
impl std::fmt::Display for Lake {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Delta(folder) => write!(f, "{} is a Delta table", show(folder)),
            Self::Iceberg { named, .. } => write!(f, "{} is an Iceberg table", show(named)),
            Self::InCatalog { name, .. } => write!(f, "`{name}` is an Iceberg table"),
            Self::Foreign { folder, format } => write!(f, "{} is a {format} table", show(folder)),
        }
    }
}
