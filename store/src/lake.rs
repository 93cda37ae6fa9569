//! What a manifest records of a Delta or Iceberg table.
//!
//! Such a table is a set of Parquet files and a log that says how to read them. Each live file is a [`Source`], and
//! carries all of the log that bears on its rows:
//!
//! ```text
//! url       calls/part-7.parquet
//! layout    `medium` is the column with field id 3, whatever the file calls it
//! deletes   rows 4 and 9 no longer count
//! ```
//!
//! So two sources are equal exactly when they give the same rows, and no reader of a version needs the log.

use std::sync::Arc;

use arrow_schema::DataType;
use serde::{Deserialize, Serialize};

use crate::manifest::Source;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TableFormat {
    Delta,
    Iceberg,
}

/// The state of a table that a version was built from.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub format: TableFormat,
    /// The URL of its folder or metadata file, or its name in a catalog.
    pub table: String,
    /// Delta's version or Iceberg's snapshot id. An Iceberg table has none until it is written to.
    pub id: Option<i64>,
    /// Tells it from a snapshot of the same id in a table that was made anew: the modification mark of Delta's commit
    /// file, or the URL of Iceberg's manifest list.
    pub mark: Option<String>,
    /// How many sources it lists as.
    pub sources: usize,
}

/// A table's columns, and how to find them in its files.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Layout {
    pub format: TableFormat,
    pub columns: Vec<Field>,
    /// Columns that it once had, by which rows may still be deleted.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub dropped: Vec<Field>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Field {
    pub name: String,
    /// Finds it in a file whose columns have ids.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<i32>,
    /// Failing that, the names that it may have in a file.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stored: Vec<String>,
    pub kind: Kind,
    /// Its value in files from before it was added, as text.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub default: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Plain(#[serde(with = "crate::manifest::type_name")] DataType),
    Struct(Vec<Field>),
    List(Box<Kind>),
    /// Keys, then values.
    Map(Box<[Kind; 2]>),
}

/// Rows of a data file that no longer count.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Deletes {
    /// The first and last position of each run of them, from a deletion vector in the log itself.
    Runs(Vec<[u64; 2]>),
    /// A deletion vector: a bitmap of so many `rows`, in `bytes` of a file from `offset` on.
    Vector { url: String, offset: u64, bytes: u64, rows: u64 },
    /// A Parquet file of paths and positions, in which the data file goes by `path`.
    Positions { url: String, size: u64, path: String },
    /// A Parquet file of values. A row goes if it equals one of them in the columns with these `ids`.
    Values { url: String, size: u64, ids: Vec<i32> },
}

/// Serializes as by [`sharing_layouts`].
#[derive(Serialize)]
#[serde(transparent)]
pub struct SourceList<'a>(#[serde(serialize_with = "sharing_layouts::serialize")] pub &'a [Source]);

/// Writes a list of sources with each layout only where it differs from the one before, since a table may have a
/// hundred thousand files of a hundred columns.
pub mod sharing_layouts {
    use serde::{Deserializer, Serializer};

    use super::*;
    use crate::storage::IMMUTABLE;

    pub fn serialize<S: Serializer>(sources: &[Source], serializer: S) -> Result<S::Ok, S::Error> {
        let mut last = &None;
        serializer.collect_seq(sources.iter().map(|source| {
            let is_repeated =
                source.layout.is_some() && std::mem::replace(&mut last, &source.layout) == &source.layout;
            match is_repeated {
                true => std::borrow::Cow::Owned(Source { layout: None, ..source.clone() }),
                false => std::borrow::Cow::Borrowed(source),
            }
        }))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Source>, D::Error> {
        let (mut sources, mut last) = (Vec::<Source>::deserialize(deserializer)?, None::<Arc<Layout>>);
        for source in sources.iter_mut().filter(|source| source.mark == IMMUTABLE) {
            last = source.layout.take().or(last);
            let missing = || serde::de::Error::missing_field("layout");
            source.layout = Some(last.clone().ok_or_else(missing)?);
        }
        Ok(sources)
    }
}
