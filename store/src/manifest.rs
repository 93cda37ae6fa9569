//! What one version is made of. This JSON is the store's format: fields may be added with defaults, and any
//! other change needs a new [`FORMAT`].

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;

use arrow_schema::DataType;
use chrono::{DateTime, Utc};
use graphcube_error::{Error, Result};
use graphcube_planner::measure::State;
use graphcube_planner::model::{Kind, Model};
use graphcube_planner::pattern::order::Degrees;
use graphcube_planner::pattern::{PatternCuboid, ViewKind};
use graphcube_planner::rdf::Predicate;
use graphcube_planner::spec::{Budget, Spec, TableSpec};
use serde::{Deserialize, Serialize};
use url::Url;

use crate::lake::{Deletes, Layout, Snapshot};
use crate::parts::Parts;
use crate::segments::{Change, Ends, Piece, Pruning, Roster, Segment};
use crate::storage::{Pin, parse_url, same_content, show};

/// The format that this release writes, and the newest that it reads.
pub const FORMAT: u32 = 2;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    pub format: u32,
    pub name: String,
    pub version: u64,
    /// The build that wrote it, by which that build recognises its own retried write.
    pub commit: String,
    pub created: DateTime<Utc>,
    pub budget: Budget,
    /// An edge type follows the labels of its ends.
    pub tables: Vec<Table>,
    #[serde(default)]
    pub patterns: Vec<PatternView>,
    /// The version that a rollback published again as this one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restores: Option<u64>,
    /// By the name of a table, those of the lake tables among its sources.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub snapshots: BTreeMap<String, Vec<Snapshot>>,
    /// What its build found changed since the version that it went on from.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub changes: Vec<Change>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub effort: Option<Effort>,
}

/// What the build of a version took.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Effort {
    /// Whether it read some table whole.
    pub full: bool,
    pub milliseconds: u64,
    pub edges_read: u64,
    pub edges_skipped: u64,
    pub bytes_written: u64,
    /// Those of the spec, all of which it passed.
    pub checks: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Table {
    pub spec: TableSpec,
    /// In name order.
    #[serde(with = "crate::lake::sharing_layouts")]
    pub sources: Vec<Source>,
    /// The Parquet files that hold its rows, and their columns.
    pub files: Vec<RowFile>,
    pub file_columns: Vec<Column>,
    /// Whether `query`, `where` and `derive` are applied in those files, rather than on reading them.
    pub shaped: bool,
    pub columns: Vec<Column>,
    pub totals: Totals,
    /// What each of its views keeps per cell.
    pub states: Vec<StoredState>,
    /// JSON of the sample from which sizes are estimated, compressed with zstd.
    pub sample: Option<StoredFile>,
    pub views: Vec<View>,
    /// Of the label of all triples.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub predicates: BTreeMap<String, Predicate>,
    /// Of an edge type, if they are stored. They follow from its rows and those of its labels.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub links: Option<Vec<Links>>,
    /// Set if its `where` chooses among its sources.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pruning: Option<Pruning>,
    /// Of an edge type that is not shaped. Each source that is not pruned is in one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub segments: Vec<Segment>,
    /// Cuboids that are kept by segment for refreshes alone. A cell may be in several of their pieces.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub cells: Vec<View>,
    /// For each segment, the hashes of the unknown ids for which it skips edges.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub awaited: Option<StoredFile>,
    /// Of some sources of an edge type, in the order of their rows.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ends: Vec<Ends>,
    /// Of a label whose edges have segments.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rosters: Vec<Roster>,
}

/// The ordinals of the ends of some edges.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Links {
    /// The table's files that the edges are from. Their own ordinals count from the first row of those.
    pub files: Range<usize>,
    pub rows: u64,
    /// Sorted by source, and by target.
    pub by_end: [LinkFile; 2],
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LinkFile {
    pub file: StoredFile,
    pub pieces: u32,
    pub degrees: Degrees,
}

/// Two are equal if they are known to give the same rows, as when a file was uploaded again and has its old ETag.
#[derive(Debug, Clone, Eq, Serialize, Deserialize)]
pub struct Source {
    pub url: String,
    pub size: u64,
    pub mark: String,
    /// From folder names such as `year=2024`, or from a lake table's log. An empty value is NULL.
    /// Iceberg's transforms have keys such as `day(time)`, which are no columns.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub partition: BTreeMap<String, String>,
    /// Files that are read with it: its header, or the chunks that it describes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub companions: Vec<Source>,
    /// Set for a file of a lake table, whose mark is [`IMMUTABLE`](crate::storage::IMMUTABLE).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub layout: Option<Arc<Layout>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub deletes: Vec<Deletes>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct RowFile {
    /// The URL of the source that its rows come from, unless they were reshaped.
    pub source: Option<String>,
    /// Absent if that source is Parquet, and used in place.
    pub stored: Option<StoredFile>,
    /// The position of its first row in the source.
    pub first_row: u64,
    pub rows: u64,
    /// The table's columns that its source, read alone, would lack or have in another type.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unlike: Vec<String>,
    /// It has a column that a folder of its path names too, and which counts in place of the folder's value.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub shadows: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StoredFile {
    /// Relative to the store, which may therefore move.
    pub path: String,
    pub size: u64,
    pub checksum: String,
    #[serde(default, skip_serializing_if = "Parts::is_empty")]
    pub parts: Parts,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    #[serde(rename = "type", with = "type_name")]
    pub data_type: DataType,
}

pub(crate) mod type_name {
    use arrow_schema::DataType;
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(data_type: &DataType, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(data_type)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<DataType, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Totals {
    pub rows: u64,
    /// Dangling edges, which the files hold and every scan drops.
    pub skipped: u64,
    pub loops: u64,
    /// Per state of the model, how far from zero a sum can be. For a count, this is the NULLs.
    pub magnitudes: Vec<f64>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StoredState {
    #[serde(flatten)]
    pub state: State,
    /// The column that holds it. States that are equal in every cell share one.
    pub stored: Column,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct View {
    pub name: String,
    pub dimensions: Vec<String>,
    pub rows: u64,
    pub files: Vec<StoredFile>,
    /// One for each file, if each has the cells of one segment.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pieces: Vec<Piece>,
}

/// A stored cuboid of a pattern, or a substructure.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PatternView {
    pub view: View,
    pub kind: ViewKind,
    /// In canonical form.
    pub cuboid: PatternCuboid,
    /// The cuboid's dimensions, the count of matches, and the cuboid's tallies.
    pub columns: Vec<Column>,
}

/// Every view, with its kind and the table or pattern that it is of.
pub fn described<'a>(
    tables: impl IntoIterator<Item = &'a Table>,
    patterns: &'a [PatternView],
) -> Vec<(&'a View, ViewKind, String)> {
    let of_table =
        |table: &'a Table| table.views.iter().map(|view| (view, ViewKind::Cuboid, table.spec.name.clone()));
    let of_pattern = |stored: &'a PatternView| (&stored.view, stored.kind, stored.cuboid.pattern.to_string());
    tables.into_iter().flat_map(of_table).chain(patterns.iter().map(of_pattern)).collect()
}

impl PartialEq for Source {
    fn eq(&self, other: &Self) -> bool {
        let Self { url, size, mark, partition, companions, layout, deletes } = self;
        same_content(mark, &other.mark)
            && (url, size, partition) == (&other.url, &other.size, &other.partition)
            && (companions, layout, deletes) == (&other.companions, &other.layout, &other.deletes)
    }
}

impl Hash for Source {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.url.hash(state);
    }
}

impl Source {
    pub fn pin(&self) -> Result<Pin> {
        Ok(Pin {
            url: parse_url(&self.url)?,
            size: self.size,
            mark: Some(self.mark.clone()),
            parts: Parts::default(),
        })
    }

    /// Its path or URL, for messages.
    pub fn show(&self) -> String {
        Url::parse(&self.url).map_or_else(|_| self.url.clone(), |url| show(&url))
    }

    /// Its bytes, with those of its companions.
    pub fn bytes(&self) -> u64 {
        self.size + self.companions.iter().map(Self::bytes).sum::<u64>()
    }
}

impl Totals {
    pub fn add(&mut self, other: &Self) {
        (self.rows, self.skipped, self.loops) =
            (self.rows + other.rows, self.skipped + other.skipped, self.loops + other.loops);
        self.magnitudes.resize(self.magnitudes.len().max(other.magnitudes.len()), 0.0);
        self.magnitudes.iter_mut().zip(&other.magnitudes).for_each(|(ours, theirs)| *ours += theirs);
    }
}

impl View {
    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.size).sum()
    }

    /// Whether it is known of each of its files which segment it is from.
    pub fn is_cut(&self) -> bool {
        self.pieces.len() == self.files.len()
    }
}

impl Table {
    /// Before any of it is read.
    pub fn new(spec: TableSpec, sources: Vec<Source>) -> Self {
        let (files, file_columns, shaped, columns, totals, states, sample, views, predicates, links) =
            Default::default();
        let (pruning, segments, cells, awaited, ends, rosters) = Default::default();
        Self {
            spec,
            sources,
            files,
            file_columns,
            shaped,
            columns,
            totals,
            states,
            sample,
            views,
            predicates,
            links,
            pruning,
            segments,
            cells,
            awaited,
            ends,
            rosters,
        }
    }

    /// Its spec as it applies to the rows of its files, without the conditions that chose those files.
    pub fn row_spec(&self) -> Cow<'_, TableSpec> {
        match &self.pruning {
            Some(pruning) => Cow::Owned(TableSpec { filter: pruning.rest.clone(), ..self.spec.clone() }),
            None => Cow::Borrowed(&self.spec),
        }
    }

    pub fn state(&self, state: &State) -> Option<&Column> {
        self.states.iter().find(|kept| kept.state == *state).map(|kept| &kept.stored)
    }

    /// Its model, given those of the tables before it.
    pub fn model(&self, earlier: &[Arc<Model>]) -> Result<Arc<Model>> {
        let label = |name: &str| {
            let found = earlier.iter().find(|model| model.name() == name).cloned();
            found.ok_or_else(|| Error::internal(format!("`{}` precedes its label `{name}`", self.spec.name)))
        };
        let names: Vec<_> = self.columns.iter().map(|column| column.name.clone()).collect();
        Ok(Arc::new(Model::new(&self.spec, &names, Kind::of(&self.spec, label)?)?))
    }

    /// Every file of the store that it needs.
    pub fn stored_files(&self) -> impl Iterator<Item = &StoredFile> {
        let rows = self.files.iter().filter_map(|file| file.stored.as_ref());
        let links = self.links.iter().flatten().flat_map(|links| &links.by_end).map(|end| &end.file);
        let cells = self.views.iter().chain(&self.cells).flat_map(|view| &view.files);
        let sketches =
            self.sample.iter().chain(&self.awaited).chain(self.rosters.iter().map(|own| &own.file));
        rows.chain(links).chain(self.ends.iter().map(|ends| &ends.file)).chain(sketches).chain(cells)
    }
}

impl Manifest {
    pub fn table(&self, name: &str) -> Option<&Table> {
        self.tables.iter().find(|table| table.spec.name == name)
    }

    pub fn stored_files(&self) -> impl Iterator<Item = &StoredFile> {
        self.tables
            .iter()
            .flat_map(Table::stored_files)
            .chain(self.patterns.iter().flat_map(|p| &p.view.files))
    }

    pub fn views(&self) -> impl Iterator<Item = &View> {
        self.tables.iter().flat_map(|table| &table.views).chain(self.patterns.iter().map(|p| &p.view))
    }

    /// Of its files that are no views.
    pub fn other_bytes(&self) -> u64 {
        self.stored_files().map(|file| file.size).sum::<u64>() - self.views().map(View::bytes).sum::<u64>()
    }

    /// Whether it was built from the tables that `spec` defines.
    pub fn follows(&self, spec: &Spec) -> bool {
        self.tables.len() == spec.tables.len()
            && spec
                .tables
                .iter()
                .all(|new| self.table(&new.name).is_some_and(|old| old.spec.same_definition(new)))
    }
}
