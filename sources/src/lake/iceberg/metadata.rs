//! Reads the metadata file that is an Iceberg table's root, and finds the files that it names.
//!
//! Iceberg's paths are absolute. A table that was written at `s3://lake/calls` and copied to `/data/calls` still names
//! `s3://lake/calls/data/a.parquet`, and we read `/data/calls/data/a.parquet` for that: the copy is what was named.

use std::io::Read;
use std::sync::Arc;

use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use graphcube_store::storage::{Storage, child, local_url, locate, show};
use iceberg::spec::{TableMetadata, Type};
use itertools::Itertools;
use object_store::ObjectMeta;
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use crate::lake::find::metadata_number;

const NEWEST_FORMAT: u64 = 3;
/// Of a compressed metadata file, unpacked.
const MAX_BYTES: u64 = 1 << 30;

pub(super) struct Table {
    pub metadata: Arc<TableMetadata>,
    /// The folder that it was found in, which stands for the location that it records.
    pub home: Option<Url>,
}

impl Table {
    /// The table at the file with the highest number. Only a catalog could tell between two that both may be it.
    pub async fn newest(storage: &Storage, files: &[(Url, ObjectMeta)]) -> Result<Self> {
        const REMEDY: &str = "name the current one as the source, or read the table through its catalog";
        let highest = files.iter().max_set_by_key(|(_, meta)| metadata_number(meta));
        let (url, meta) = match highest[..] {
            [only] => only,
            [(a, _), (b, _), ..] => refuse!("{} and {} have the same number; {REMEDY}", show(a), show(b)),
            [] => return Err(Error::internal("an Iceberg table has no metadata file")),
        };
        let table = Self::read(storage, url).await?;
        // A table that is dropped and made anew counts from zero again, beside the old files.
        let later = files.iter().filter(|(_, other)| other.last_modified > meta.last_modified);
        if let Some((latest, _)) = later.max_by_key(|(_, other)| other.last_modified)
            && Self::read(storage, latest).await?.metadata.uuid() != table.metadata.uuid()
        {
            refuse!("{} and {} are of different tables; {REMEDY}", show(url), show(latest));
        }
        Ok(table)
    }

    async fn read(storage: &Storage, url: &Url) -> Result<Self> {
        let file = show(url);
        let broken = |reason: &dyn std::fmt::Display| {
            Error::Mistake(format!(
                "{file} is not readable as Iceberg metadata ({reason}); name another, or restore it"
            ))
        };
        let mut content = storage.get(url).await?.ok_or_else(|| Error::Vacuumed(file.clone()))?;
        if content.starts_with(&[0x1f, 0x8b]) {
            let mut unpacked = Vec::new();
            flate2::read::GzDecoder::new(&content[..])
                .take(MAX_BYTES)
                .read_to_end(&mut unpacked)
                .map_err(|error| broken(&error))?;
            content = unpacked.into();
        }
        let metadata: TableMetadata = serde_json::from_slice(&content).map_err(|error| {
            match serde_json::from_slice(&content).ok().as_ref().and_then(unknown_feature) {
                Some(feature) => Error::Mistake(format!(
                    "{file} has {feature}, which graphcube cannot read; read a table without it"
                )),
                None => broken(&error),
            }
        })?;
        let own = format!("{}/metadata/", metadata.location().trim_end_matches('/'));
        let is_usual = url.path().rsplit('/').nth(1) == Some("metadata")
            && metadata.current_snapshot().is_none_or(|current| current.manifest_list().starts_with(&own));
        Ok(Self { metadata: metadata.into(), home: is_usual.then(|| locate(url, "../..")).transpose()? })
    }

    pub fn folder(&self) -> Result<Url> {
        self.home.clone().map_or_else(|| absolute(self.metadata.location()), Ok)
    }

    /// The URL of a file that the table names.
    pub fn locate(&self, path: &str) -> Result<Url> {
        let within = path
            .strip_prefix(self.metadata.location().trim_end_matches('/'))
            .and_then(|rest| rest.strip_prefix('/'));
        match self.home.as_ref().zip(within) {
            Some((home, within)) => Ok(child(home, within)),
            None => absolute(path),
        }
    }
}

/// Iceberg's paths look like URLs, but nothing in them is escaped.
fn absolute(path: &str) -> Result<Url> {
    match path.strip_prefix("file://").or(path.strip_prefix("file:")).unwrap_or(path) {
        local if local.starts_with('/') => local_url(local.as_ref()),
        remote if remote.contains("://") => locate(&local_url("/".as_ref())?, remote),
        _ => refuse!(
            "an Iceberg table names the relative path `{path}`; name the table's folder as the source"
        ),
    }
}

/// Why metadata cannot be parsed, if that is for something newer than the parser.
fn unknown_feature(metadata: &Value) -> Option<String> {
    fn unknown_type(kind: &Value) -> Option<String> {
        if let Some(name) = kind.as_str() {
            return Type::deserialize(kind).is_err().then(|| format!("a column of the type {name}"));
        }
        let fields = kind["fields"].as_array().into_iter().flatten().map(|field| &field["type"]);
        fields
            .chain(["element", "key", "value"].into_iter().filter_map(|part| kind.get(part)))
            .find_map(unknown_type)
    }
    match metadata["format-version"].as_u64()? {
        ..=NEWEST_FORMAT => metadata["schemas"].as_array()?.iter().find_map(unknown_type),
        newer => Some(format!("Iceberg's format version {newer}")),
    }
}
