//! Makes sources of the entries of Iceberg's manifests, each with the delete files that bear on it.
//!
//! Every commit has a *sequence number*, and a delete reaches only back in time. If commit 5 deletes `id = 7` and
//! writes a new row with that id, the files of commits 1 to 4 lose the row and the new one stays.
//!
//! | A delete file of | Applies to a data file that is |
//! |---|---|
//! | Positions | No newer, and in its partition or named by it |
//! | A deletion vector | No newer, and named by it. It takes the place of all other positions. |
//! | Values | Older, and in its partition if it has one |
//!
//! A delete whose bounds rule a file out is left off it, so that the file stays as it was and is used in place.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use futures::{FutureExt, StreamExt, TryStreamExt};
use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use graphcube_store::lake::{Deletes, Kind, Layout};
use graphcube_store::manifest::Source;
use graphcube_store::storage::{Storage, show};
use iceberg::spec::{
    DataContentType, DataFile, DataFileFormat, Datum, Manifest, ManifestContentType, ManifestFile,
    ManifestList, ManifestStatus, PrimitiveLiteral, Transform,
};
use itertools::Itertools;
use url::Url;

use super::metadata::Table;
use super::schema::{is_spelled, text};
use crate::lake::Listed;
use crate::lake::columns::opaque_partition;
use crate::lake::deletes::PATH_ID;

pub(super) struct Manifests<'a> {
    pub storage: &'a Storage,
    pub table: &'a Table,
    pub layout: &'a Arc<Layout>,
}

/// The id of a partition spec, and a value for each of its fields.
type Partition = (i32, Vec<Option<String>>);

/// A live file of data or of deletes.
struct Entry {
    file: DataFile,
    sequence: i64,
    /// `None` in a table that was not partitioned then.
    partition: Option<Partition>,
    /// The same, as a source has it.
    values: BTreeMap<String, String>,
}

/// Delete files, by the data files that they may bear on.
#[derive(Default)]
struct Index<'a> {
    by_path: HashMap<String, Vec<&'a Entry>>,
    by_partition: HashMap<&'a Option<Partition>, Vec<&'a Entry>>,
    everywhere: Vec<&'a Entry>,
}

impl Manifests<'_> {
    async fn parse<T: Send + 'static>(
        &self,
        url: &Url,
        parse: impl FnOnce(&[u8]) -> iceberg::Result<T> + Send + 'static,
    ) -> Result<T> {
        let content = self.storage.get(url).await?.ok_or_else(|| Error::Vacuumed(show(url)))?;
        let broken = |reason: String| {
            Error::Mistake(format!(
                "{} is not readable as an Iceberg manifest ({reason}); restore it",
                show(url)
            ))
        };
        let parsed = tokio::task::spawn_blocking(move || parse(&content)).await;
        parsed.map_err(|stopped| broken(stopped.to_string()))?.map_err(|error| broken(error.to_string()))
    }

    pub async fn list(&self, url: &Url) -> Result<Vec<ManifestFile>> {
        let version = self.table.metadata.format_version();
        let list = self.parse(url, move |content| ManifestList::parse_with_version(content, version)).await?;
        Ok(list.consume_entries().into_iter().collect())
    }

    /// The data files of these manifests, with the deletes of these.
    pub async fn sources(&self, manifests: Vec<&ManifestFile>) -> Result<Vec<Source>> {
        let (data, deletes): (Vec<_>, Vec<_>) =
            manifests.into_iter().partition(|manifest| manifest.content == ManifestContentType::Data);
        let read = |all: Vec<_>| {
            let reads = all.into_iter().map(|manifest| self.entries(manifest).boxed()).collect_vec();
            futures::stream::iter(reads).buffered(16)
        };
        let deletes = read(deletes).try_concat().await?;
        let (index, mut data, mut sources) = (Index::of(&deletes), read(data), Vec::new());
        while let Some(entries) = data.try_next().await? {
            for entry in entries {
                let deletes =
                    index.bearing_on(&entry).into_iter().map(|deletes| self.deletes(deletes, &entry));
                let deletes = deletes.collect::<Result<Vec<_>>>()?.into_iter().sorted().collect();
                let (url, size) =
                    (self.table.locate(entry.file.file_path())?, entry.file.file_size_in_bytes());
                sources.push(Listed::source(url.into(), size, self.layout, entry.values, deletes));
            }
        }
        Ok(sources)
    }

    async fn entries(&self, listed: &ManifestFile) -> Result<Vec<Entry>> {
        let url = self.table.locate(&listed.manifest_path)?;
        if listed.key_metadata.is_some() {
            refuse!(
                "{} is encrypted, which graphcube cannot read; read a table without encryption",
                show(&url)
            );
        }
        let (entries, about) = self.parse(&url, Manifest::parse_avro).await?.into_parts();
        let broken = |what: &str| Error::Mistake(format!("{} {what}; repair the table", show(&url)));
        let spec = &about.partition_spec;
        let types =
            spec.partition_type(&about.schema).map_err(|_| broken("has a partition of no known type"))?;
        let mut live = Vec::new();
        for entry in entries.into_iter().filter(|entry| entry.is_alive()).map(Arc::unwrap_or_clone) {
            // A commit learns its number last, so its own entries have none and take that of their manifest.
            let inherits = entry.status == ManifestStatus::Added || listed.sequence_number == 0;
            let sequence = entry.sequence_number.or(inherits.then_some(listed.sequence_number));
            let sequence = sequence.ok_or_else(|| broken("has an entry with no sequence number"))?;
            let file = entry.data_file;
            if (file.content_type() == DataContentType::Data) != (listed.content == ManifestContentType::Data)
            {
                return Err(broken("mixes data and deletes"));
            }
            check_readable(&file)?;
            let (mut partition, mut values) = (Vec::new(), BTreeMap::new());
            for ((field, typed), value) in
                spec.fields().iter().zip(types.fields()).zip(file.partition().iter())
            {
                let value = value.map(|value| text(value, &typed.field_type)).transpose()?;
                let is_plain =
                    value.as_ref().is_none_or(|value| !value.is_empty() && is_spelled(&typed.field_type));
                let mut columns = self.layout.columns.iter();
                let key =
                    columns.find(|column| column.id == Some(field.source_id)).and_then(|column| match field
                        .transform
                    {
                        Transform::Void => None,
                        Transform::Identity if is_plain => Some(column.name.clone()),
                        Transform::Identity => Some(opaque_partition(&column.name)),
                        transform => Some(format!("{transform}({})", column.name)),
                    });
                values.extend(key.map(|key| (key, value.clone().unwrap_or_default())));
                partition.push(value);
            }
            let partition = (!spec.is_unpartitioned()).then_some((listed.partition_spec_id, partition));
            live.push(Entry { file, sequence, partition, values });
        }
        Ok(live)
    }

    fn deletes(&self, Entry { file, .. }: &Entry, data: &Entry) -> Result<Deletes> {
        let located = self.table.locate(file.file_path())?;
        let (name, url, size) = (show(&located), String::from(located), file.file_size_in_bytes());
        if file.content_type() == DataContentType::EqualityDeletes {
            let is_column = |id: &i32| {
                let mut columns = self.layout.columns.iter().chain(&self.layout.dropped);
                columns.any(|column| column.id == Some(*id) && matches!(column.kind, Kind::Plain(_)))
            };
            let Some(ids) = file.equality_ids().filter(|ids| !ids.is_empty() && ids.iter().all(is_column))
            else {
                refuse!(
                    "{name} has equality deletes on a nested or unknown field, which graphcube cannot read; compact the table"
                )
            };
            return Ok(Deletes::Values { url, size, ids });
        }
        if !is_vector(file) {
            return Ok(Deletes::Positions { url, size, path: data.file.file_path().to_owned() });
        }
        let [offset, bytes] =
            [file.content_offset(), file.content_size_in_bytes()].map(|at| u64::try_from(at?).ok());
        match (offset, bytes, file.referenced_data_file()) {
            (Some(offset), Some(bytes), Some(_)) => {
                Ok(Deletes::Vector { url, offset, bytes, rows: file.record_count() })
            }
            _ => refuse!(
                "the table does not say where in {name} a deletion vector is, or of which file; repair it"
            ),
        }
    }
}

fn is_vector(file: &DataFile) -> bool {
    file.content_type() == DataContentType::PositionDeletes && file.file_format() == DataFileFormat::Puffin
}

fn check_readable(file: &DataFile) -> Result<()> {
    let (path, format) = (file.file_path(), file.file_format());
    if format != DataFileFormat::Parquet && !is_vector(file) {
        refuse!(
            "{path} is in the format {format}, and graphcube reads Iceberg tables of Parquet; rewrite its files"
        );
    }
    if file.key_metadata().is_some() {
        refuse!("{path} is encrypted, which graphcube cannot read; read a table without encryption");
    }
    Ok(())
}

/// The least and the greatest value of a column, or values beyond them.
fn bounds(file: &DataFile, id: i32) -> Option<(&Datum, &Datum)> {
    file.lower_bounds().get(&id).zip(file.upper_bounds().get(&id))
}

/// The bounds of the paths in a file of position deletes.
fn paths(file: &DataFile) -> Option<(&str, &str)> {
    match bounds(file, PATH_ID).map(|(least, greatest)| (least.literal(), greatest.literal()))? {
        (PrimitiveLiteral::String(least), PrimitiveLiteral::String(greatest)) => Some((least, greatest)),
        _ => None,
    }
}

/// Whether the statistics of two files show that they share no value of a column.
fn are_disjoint(a: &DataFile, b: &DataFile, id: i32) -> bool {
    let has_no_null = |file: &DataFile| file.null_value_counts().get(&id) == Some(&0);
    // Bounds leave NaN out, and writers differ on the order of UUIDs.
    let is_below = |a: &Datum, b: &Datum| {
        use PrimitiveLiteral::{Int, Int128, Long, String};
        matches!(a.literal(), Int(_) | Long(_) | Int128(_) | String(_))
            && a.data_type() == b.data_type()
            && a < b
    };
    (has_no_null(a) || has_no_null(b))
        && bounds(a, id).zip(bounds(b, id)).is_some_and(|(a, b)| is_below(a.1, b.0) || is_below(b.1, a.0))
}

impl<'a> Index<'a> {
    fn of(deletes: &'a [Entry]) -> Self {
        let mut index = Self::default();
        for entry in deletes {
            let only_path = || paths(&entry.file).filter(|(a, b)| a == b).map(|(path, _)| path.to_owned());
            let list = match (entry.file.content_type(), entry.file.referenced_data_file().or_else(only_path))
            {
                (DataContentType::EqualityDeletes, _) if entry.partition.is_none() => &mut index.everywhere,
                (DataContentType::PositionDeletes, Some(path)) => index.by_path.entry(path).or_default(),
                _ => index.by_partition.entry(&entry.partition).or_default(),
            };
            list.push(entry);
        }
        index
    }

    fn bearing_on(&self, data: &Entry) -> Vec<&'a Entry> {
        let path = data.file.file_path();
        let applies = |Entry { file, sequence, .. }: &Entry| match file.content_type() {
            DataContentType::EqualityDeletes => {
                *sequence > data.sequence
                    && !file.equality_ids().into_iter().flatten().any(|id| are_disjoint(file, &data.file, id))
            }
            _ => {
                *sequence >= data.sequence
                    && paths(file).is_none_or(|(least, greatest)| (least..=greatest).contains(&path))
            }
        };
        let candidates =
            [self.by_path.get(path), self.by_partition.get(&data.partition), Some(&self.everywhere)];
        let mut found =
            candidates.into_iter().flatten().flatten().copied().filter(|entry| applies(entry)).collect_vec();
        if found.iter().any(|entry| is_vector(&entry.file)) {
            found.retain(|entry| {
                is_vector(&entry.file) || entry.file.content_type() == DataContentType::EqualityDeletes
            });
        }
        found
    }
}
