//! Reads a table, and sketches each column: as a whole, and for each label if a column holds those.
//!
//! What a reading shows may call for another. With `9`, `NA`, `50` the column `age` is text, so the table gets
//! `nulls = ["NA"]` and is read again; `settings` has those rules.

use std::sync::Arc;

use arrow::array::{ArrayRef, NullArray, RecordBatch};
use graphcube_error::Result;
use graphcube_planner::names;
use graphcube_sources::read::{Findings, Marker, read_rows};
use graphcube_store::storage::Storage;
use indexmap::IndexMap;
use itertools::Itertools;

use crate::gather::Files;
use crate::sketch::{Kind, Sketch, Value, Values, text, values};
use crate::words;

const TABLE_VALUES: usize = 1 << 17;
const LABEL_VALUES: usize = 1 << 11;
/// A column with more labels than this stays a column.
const MOST_LABELS: usize = 64;
/// The same for a column called just `label`, which is more often a class or a name.
const MOST_PLAIN_LABELS: usize = 12;

#[derive(Debug, Clone, Default)]
pub struct Profile {
    pub rows: u64,
    pub columns: Vec<Sketch>,
}

impl Profile {
    fn add(&mut self, read: &[(usize, Kind, Values)], rows: &[usize], width: usize, most: usize) {
        self.columns.resize_with(width, Sketch::default);
        for (column, kind, values) in read {
            self.columns[*column].add(*kind, rows.iter().map(|row| values[*row]), self.rows, most);
        }
        self.rows += rows.len() as u64;
    }
}

/// An id or an end of several columns. It counts as one more column of its table.
#[derive(Debug, Clone)]
pub struct Composite {
    pub parts: Vec<usize>,
    pub role: CompositeRole,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum CompositeRole {
    Id,
    /// With the table and the column of the id that it refers to, unless no table has one.
    End(Option<(usize, usize)>),
}

/// A table's columns, which finds them in its batches.
#[derive(Debug, Clone, Default)]
pub struct Columns {
    pub names: Vec<String>,
    pub composites: IndexMap<usize, Composite>,
}

impl Columns {
    pub fn array(&self, batch: &RecordBatch, column: usize) -> ArrayRef {
        let known = batch.schema_ref().fields().iter().map(|field| field.name()).collect_vec();
        let found = names::find(&self.names[column], &known);
        found.map_or_else(
            || Arc::new(NullArray::new(batch.num_rows())) as _,
            |found| batch.column(found).clone(),
        )
    }

    pub fn values(&self, batch: &RecordBatch, column: usize) -> Result<Values> {
        let Some(Composite { parts, .. }) = self.composites.get(&column) else {
            return Ok(values(&self.array(batch, column))?.1);
        };
        let parts: Vec<_> = parts.iter().map(|part| self.values(batch, *part)).try_collect()?;
        let hashes = |row: usize| parts.iter().map(|part| Some(part[row]?.hash)).collect::<Option<Vec<_>>>();
        Ok((0..batch.num_rows()).map(|row| hashes(row).map(Value::of)).collect())
    }

    /// The columns of the file that one stands for, which is mostly just itself.
    pub fn parts(&self, column: usize) -> Vec<usize> {
        self.composites.get(&column).map_or(vec![column], |composite| composite.parts.clone())
    }
}

#[derive(Debug, Clone)]
pub struct Table {
    pub files: Files,
    pub findings: Findings,
    pub columns: Columns,
    pub whole: Profile,
    /// The column that holds labels or edge types.
    pub label: Option<usize>,
    /// The column that is to be taken as that, whatever it is called.
    pub split_by: Option<usize>,
    /// A vertex has several labels there, as in `Person;Actor`, of which the first counts.
    pub has_several_labels: bool,
    pub by_label: IndexMap<Option<String>, Profile>,
}

impl Table {
    /// With no rows yet.
    pub fn new(files: Files) -> Self {
        let (findings, columns, whole, label, split_by, has_several_labels, by_label) = Default::default();
        Self { files, findings, columns, whole, label, split_by, has_several_labels, by_label }
    }

    pub fn width(&self) -> usize {
        self.columns.names.len()
    }

    pub fn name(&self, column: usize) -> &str {
        &self.columns.names[column]
    }

    pub fn sketch(&self, column: usize) -> &Sketch {
        &self.whole.columns[column]
    }

    pub fn position(&self, name: &str) -> Option<usize> {
        names::find(name, &self.columns.names)
    }

    fn marked(&self, test: impl Fn(&Marker) -> bool) -> Option<(usize, &Marker)> {
        let (name, marker) = self.findings.markers.iter().find(|(_, marker)| test(marker))?;
        Some((self.position(name)?, marker))
    }

    pub fn declared_id(&self) -> Option<(usize, &Marker)> {
        self.marked(|marker| matches!(marker, Marker::Id(_)))
    }

    /// JSON declares `source` and `target` even where its links call their ends something else.
    pub fn declared_ends(&self) -> Option<[(usize, &Marker); 2]> {
        let ends =
            [self.marked(|m| matches!(m, Marker::From(_)))?, self.marked(|m| matches!(m, Marker::To(_)))?];
        (self.whole.rows == 0 || ends.iter().any(|(end, _)| self.sketch(*end).filled > 0)).then_some(ends)
    }

    /// The column that says of each edge whether it is directed, as Gephi's `Type` does.
    pub fn direction(&self) -> Option<usize> {
        let is_direction = |text: &String| names::same(text, "directed") || words::is_undirected(text);
        let examples = self.whole.columns.iter().map(|sketch| &sketch.examples);
        examples.into_iter().position(|examples| !examples.is_empty() && examples.iter().all(is_direction))
    }

    /// Whether a comment above its rows has this word.
    pub fn says(&self, word: &str) -> bool {
        self.findings.comments.iter().any(|comment| words::has_any(comment, word))
    }

    /// The label that a cell of the label column gives.
    pub fn label_in(cell: Option<&str>) -> Option<&str> {
        cell.and_then(|cell| cell.split(';').next())
    }

    fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        let mut read: Vec<(usize, Kind, Values)> = Vec::new();
        for (position, (field, array)) in batch.schema().fields().iter().zip(batch.columns()).enumerate() {
            let known = match self.columns.names.get(position) {
                Some(name) if name == field.name() => Some(position),
                _ => self.position(field.name()),
            };
            let column =
                known.filter(|known| read.iter().all(|(other, ..)| other != known)).unwrap_or_else(|| {
                    self.columns.names.push(field.name().clone());
                    self.width() - 1
                });
            let (kind, values) = values(array)?;
            read.push((column, kind, values));
        }
        for column in self.columns.composites.keys() {
            read.push((*column, Kind::Text, self.columns.values(batch, *column)?));
        }
        if self.whole.rows == 0 {
            let is_label = |name: &String| {
                let name = words::split(name).join(" ");
                ["label", "labels", "label v", "label e", "node type", "edge type", "relation"]
                    .contains(&name.as_str())
            };
            let marked = self.marked(|marker| *marker == Marker::Label).map(|(column, _)| column);
            self.label = self.split_by.or(marked).or_else(|| self.columns.names.iter().position(is_label));
        }
        let width = self.width();
        self.whole.add(&read, &(0..batch.num_rows()).collect_vec(), width, TABLE_VALUES);
        for ((column, ..), array) in
            read.iter().zip(batch.columns()).filter(|((_, kind, _), _)| *kind == Kind::Text)
        {
            self.whole.columns[*column].add_texts(&text(array)?);
        }
        let Some(label) = self.label else { return Ok(()) };
        let labels = read
            .iter()
            .position(|(column, kind, _)| *column == label && matches!(kind, Kind::Text | Kind::Empty));
        let labels = labels.map(|position| text(batch.column(position))).transpose()?;
        let mut groups = IndexMap::<_, Vec<usize>>::new();
        for (row, cell) in labels.iter().flatten().enumerate() {
            self.has_several_labels |= Self::label_in(cell) != cell;
            groups.entry(Self::label_in(cell)).or_default().push(row);
        }
        for (label, rows) in groups.iter().take(MOST_LABELS + 1) {
            self.by_label.entry(label.map(str::to_owned)).or_default().add(&read, rows, width, LABEL_VALUES);
        }
        if labels.is_none() || self.by_label.len() > MOST_LABELS {
            (self.label, self.by_label) = Default::default();
        }
        Ok(())
    }

    /// Reads its files, as they are now set to be read. Its columns keep their positions.
    pub async fn read(&self, storage: &Storage) -> Result<Self> {
        let files = &self.files;
        let mut table =
            Self { columns: self.columns.clone(), split_by: self.split_by, ..Self::new(files.clone()) };
        // The markers must be known before the first rows are sorted by label.
        let first =
            read_rows(storage, &files.sources[0], files.settings(), (), |(), _, _| Ok(false)).await?.1;
        table.findings = Findings { warnings: Vec::new(), ..first };
        for source in &files.sources {
            let add = |table: &mut Self, batch: RecordBatch, _: &[u64]| table.add(&batch).map(|()| true);
            let findings;
            (table, findings) = read_rows(storage, source, files.settings(), table, add).await?;
            table.findings.warnings.extend(findings.warnings);
            table.findings.ambiguous.extend(findings.ambiguous);
            table.findings.marks.extend(findings.marks);
            table.findings.is_numbered |= findings.is_numbered;
            table.findings.directed = findings.directed.or(table.findings.directed);
        }
        let width = table.width();
        for profile in table.by_label.values_mut().chain([&mut table.whole]) {
            profile.columns.resize_with(width, Sketch::default);
        }
        // In Gephi's files and many others, `label` is what a vertex is called.
        let is_declared =
            table.split_by.is_some() || table.marked(|marker| *marker == Marker::Label).is_some();
        let is_plain = table.label.is_some_and(|label| names::same(table.name(label), "label"));
        let count = table.by_label.len();
        let is_name = 2 * count as u64 > table.whole.rows || (is_plain && count > MOST_PLAIN_LABELS);
        if (is_name && !is_declared) || table.by_label.keys().all(Option::is_none) {
            (table.label, table.by_label) = Default::default();
        }
        Ok(table)
    }
}
