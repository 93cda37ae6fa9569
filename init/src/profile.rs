//! Reads a table once, and sketches each column.
//!
//! A sketch counts the values whose hashes lie below a bound, which halves whenever it holds too many. So it is
//! exact for a small column, and two sketches sample the same values, by which they tell how far columns overlap.

use std::hash::BuildHasher;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StringArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type, Int64Type};
use foldhash::HashMap;
use foldhash::quality::FixedState;
use graphcube_error::Result;
use graphcube_sources::read::{Findings, Marker, read_rows};
use graphcube_store::storage::Storage;
use indexmap::IndexMap;
use itertools::Itertools;

use crate::gather::Files;
use crate::words;

const TABLE_VALUES: usize = 1 << 17;
const LABEL_VALUES: usize = 1 << 11;
const SAMPLED_ROWS: usize = 20_000;
/// A column with more labels than this stays a column.
const MOST_LABELS: usize = 64;

/// In the order in which one gives way to the next.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    #[default]
    Empty,
    Boolean,
    Integer,
    /// Floats that are all whole, as integers with gaps become in pandas.
    Whole,
    Float,
    Time,
    Text,
    Other,
}

#[derive(Debug, Clone, Default)]
pub struct Sketch {
    pub kind: Kind,
    pub filled: u64,
    counts: HashMap<u64, u64>,
    /// Hashes with this many leading zeros are counted.
    rarity: u32,
    /// Of the first rows, with 0 for NULL.
    pub sample: Vec<u64>,
}

impl Sketch {
    fn add(&mut self, hash: Option<u64>, most: usize) {
        if self.sample.len() < SAMPLED_ROWS {
            self.sample.push(hash.unwrap_or(0));
        }
        self.filled += u64::from(hash.is_some());
        if let Some(hash) = hash.filter(|hash| hash.leading_zeros() >= self.rarity) {
            *self.counts.entry(hash).or_default() += 1;
            if self.counts.len() > most {
                self.rarity += 1;
                self.counts.retain(|hash, _| hash.leading_zeros() >= self.rarity);
            }
        }
    }

    pub fn distinct(&self) -> u64 {
        (self.counts.len() as u64) << self.rarity
    }

    /// The share of rows whose value no earlier row has.
    pub fn uniqueness(&self) -> f64 {
        self.counts.len() as f64 / self.counts.values().sum::<u64>().max(1) as f64
    }

    /// The share of its values that `other` has too, unless none were sampled in both.
    pub fn share_in(&self, other: &Self) -> Option<f64> {
        let sampled = self.counts.keys().filter(|hash| hash.leading_zeros() >= other.rarity).take(4096);
        let (found, all) = sampled
            .fold((0, 0), |(found, all), hash| (found + u32::from(other.counts.contains_key(hash)), all + 1));
        (all > 0).then(|| f64::from(found) / f64::from(all))
    }

    pub fn may_hold_ids(&self) -> bool {
        matches!(self.kind, Kind::Integer | Kind::Whole | Kind::Text)
    }
}

#[derive(Debug, Clone, Default)]
pub struct Profile {
    pub rows: u64,
    pub columns: Vec<Sketch>,
}

impl Profile {
    fn add(&mut self, hashed: &[(usize, Kind, Hashes)], rows: &[usize], width: usize, most: usize) {
        self.columns.resize_with(width, Sketch::default);
        for (column, kind, hashes) in hashed {
            let sketch = &mut self.columns[*column];
            sketch.sample.resize((self.rows as usize).min(SAMPLED_ROWS), 0);
            sketch.kind = match (sketch.kind.min(*kind), sketch.kind.max(*kind)) {
                (Kind::Empty, wider) | (Kind::Integer | Kind::Whole, wider @ (Kind::Whole | Kind::Float)) => {
                    wider
                }
                (narrower, wider) if narrower == wider => wider,
                (_, wider) => wider.max(Kind::Text),
            };
            rows.iter().for_each(|row| sketch.add(hashes[*row], most));
        }
        self.rows += rows.len() as u64;
    }
}

#[derive(Debug, Clone)]
pub struct Table {
    pub files: Files,
    pub findings: Findings,
    pub names: Vec<String>,
    pub whole: Profile,
    /// The column that holds labels or edge types.
    pub label: Option<usize>,
    /// A vertex has several labels there, as in `Person;Actor`, of which the first counts.
    pub has_several_labels: bool,
    pub by_label: IndexMap<Option<String>, Profile>,
}

pub type Hashes = Vec<Option<u64>>;

/// Equal ids hash alike, be they integers, floats or text.
pub fn hashes(values: &ArrayRef) -> Result<(Kind, Hashes)> {
    let state = FixedState::default();
    let of_integer = |number: i64| state.hash_one(number);
    let of_text = |text: &str| match text.parse::<i64>() {
        Ok(number) if !text.starts_with(['0', '+']) || text == "0" => of_integer(number),
        _ => state.hash_one(text),
    };
    let kind = match values.data_type() {
        DataType::Dictionary(_, kind) => return hashes(&cast(values, kind)?),
        DataType::Null => return Ok((Kind::Empty, vec![None; values.len()])),
        kind if kind.is_integer() && *kind != DataType::UInt64 => {
            let numbers = cast(values, &DataType::Int64)?;
            return Ok((
                Kind::Integer,
                numbers.as_primitive::<Int64Type>().iter().map(|n| n.map(of_integer)).collect(),
            ));
        }
        DataType::UInt64 => Kind::Integer,
        kind if kind.is_numeric() => {
            let numbers = cast(values, &DataType::Float64)?;
            let numbers = numbers.as_primitive::<Float64Type>();
            let is_whole = |number: f64| number.fract() == 0.0 && number.abs() < 9e15;
            let hash = |number: f64| {
                if is_whole(number) { of_integer(number as i64) } else { state.hash_one(number.to_bits()) }
            };
            let kind = if numbers.iter().flatten().all(is_whole) { Kind::Whole } else { Kind::Float };
            return Ok((kind, numbers.iter().map(|number| number.map(hash)).collect()));
        }
        DataType::Boolean => Kind::Boolean,
        DataType::Date32 | DataType::Date64 | DataType::Timestamp(..) => {
            let moments = cast(values, &DataType::Int64)?;
            return Ok((
                Kind::Time,
                moments
                    .as_primitive::<Int64Type>()
                    .iter()
                    .map(|n| n.map(|n| state.hash_one((0, n))))
                    .collect(),
            ));
        }
        // UUIDs. Other bytes are more likely a payload than an id.
        DataType::FixedSizeBinary(16) => {
            let ids = values.as_fixed_size_binary().iter();
            return Ok((Kind::Text, ids.map(|id| id.map(|id| state.hash_one(id))).collect()));
        }
        kind if kind.is_string() => Kind::Text,
        _ => return Ok((Kind::Other, vec![None; values.len()])),
    };
    Ok((kind, text(values)?.iter().map(|text| text.filter(|text| !text.is_empty()).map(of_text)).collect()))
}

pub fn text(values: &ArrayRef) -> Result<StringArray> {
    Ok(cast(values, &DataType::Utf8)?.as_string().clone())
}

impl Table {
    pub fn marked(&self, test: impl Fn(&Marker) -> bool) -> Option<(usize, &Marker)> {
        let (name, marker) = self.findings.markers.iter().find(|(_, marker)| test(marker))?;
        Some((self.position(name)?, marker))
    }

    pub fn position(&self, name: &str) -> Option<usize> {
        graphcube_planner::names::find(name, &self.names)
    }

    /// The label that a cell of the label column gives.
    pub fn label_in(cell: Option<&str>) -> Option<&str> {
        cell.and_then(|cell| cell.split(';').next())
    }

    fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        let mut hashed: Vec<(usize, Kind, Hashes)> = Vec::new();
        for (field, values) in batch.schema().fields().iter().zip(batch.columns()) {
            let known =
                self.position(field.name()).filter(|known| hashed.iter().all(|(other, ..)| other != known));
            let column = known.unwrap_or_else(|| {
                self.names.push(field.name().clone());
                self.names.len() - 1
            });
            let (kind, hashes) = hashes(values)?;
            hashed.push((column, kind, hashes));
        }
        if self.whole.rows == 0 {
            let is_label = |name: &String| {
                let name = words::split(name).join(" ");
                ["label", "labels", "label v", "label e", "node type", "edge type", "relation"]
                    .contains(&name.as_str())
            };
            let marked = self.marked(|marker| *marker == Marker::Label).map(|(column, _)| column);
            self.label = marked.or_else(|| self.names.iter().position(is_label));
        }
        self.whole.add(&hashed, &(0..batch.num_rows()).collect_vec(), self.names.len(), TABLE_VALUES);
        let Some(label) = self.label else { return Ok(()) };
        let labels = hashed
            .iter()
            .position(|(column, kind, _)| *column == label && matches!(kind, Kind::Text | Kind::Empty));
        let labels = labels.map(|position| text(batch.column(position))).transpose()?;
        let mut groups = IndexMap::<_, Vec<usize>>::new();
        for (row, cell) in labels.iter().flatten().enumerate() {
            self.has_several_labels |= Self::label_in(cell) != cell;
            groups.entry(Self::label_in(cell)).or_default().push(row);
        }
        for (label, rows) in groups.iter().take(MOST_LABELS + 1) {
            self.by_label.entry(label.map(str::to_owned)).or_default().add(
                &hashed,
                rows,
                self.names.len(),
                LABEL_VALUES,
            );
        }
        if labels.is_none() || self.by_label.len() > MOST_LABELS {
            (self.label, self.by_label) = Default::default();
        }
        Ok(())
    }

    async fn read(storage: &Storage, files: Files) -> Result<Self> {
        let (findings, names, whole, label, by_label) = Default::default();
        let mut table =
            Self { files: files.clone(), findings, names, whole, label, has_several_labels: false, by_label };
        // The markers must be known before the first rows are sorted by label.
        table.findings =
            read_rows(storage, &files.sources[0], files.settings(), (), |(), _, _| Ok(false)).await?.1;
        table.findings.warnings.clear();
        for source in &files.sources {
            let add = |table: &mut Self, batch: RecordBatch, _: &[u64]| table.add(&batch).map(|()| true);
            let findings;
            (table, findings) = read_rows(storage, source, files.settings(), table, add).await?;
            table.findings.warnings.extend(findings.warnings);
            table.findings.ambiguous.extend(findings.ambiguous);
            table.findings.directed = findings.directed.or(table.findings.directed);
        }
        // In Gephi's files and many others, `label` is what a vertex is called.
        let is_declared = table.marked(|marker| *marker == Marker::Label).is_some();
        let is_name = !is_declared && 2 * table.by_label.len() as u64 > table.whole.rows;
        if is_name || table.by_label.keys().all(Option::is_none) {
            (table.label, table.by_label) = Default::default();
        }
        Ok(table)
    }
}

pub async fn all(storage: &Storage, gathered: Vec<Files>, warnings: &mut Vec<String>) -> Result<Vec<Table>> {
    let mut tables = Vec::new();
    for files in gathered {
        match Table::read(storage, files.clone()).await {
            Ok(table) => {
                warnings.extend(table.findings.warnings.iter().take(5).cloned());
                tables.push(table);
            }
            Err(error) if error.is_users() && !files.named => {
                warnings.push(format!("{} was passed over: {error}", files.show()));
            }
            Err(error) => return Err(error),
        }
    }
    Ok(tables)
}
