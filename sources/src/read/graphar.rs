//! Reads Apache GraphAr, where a source is the YAML file that describes one label or edge type.
//!
//! The rows lie in numbered chunks, with a folder for each group of columns. Chunks of one number are read side by
//! side:
//!
//! ```text
//! person.vertex.yml
//! person/id/chunk0          person/id/chunk1
//! person/name_age/chunk0    person/name_age/chunk1
//! ```
//!
//! Edges refer to a vertex by its position, which becomes the column `vertex_index`. Their ends are `source` and
//! `target`.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::compute::{cast, concat};
use graphcube_error::{Error, Result};
use graphcube_planner::spec::TextOptions;
use graphcube_planner::{names, refuse};
use graphcube_store::manifest::Source;
use graphcube_store::storage::{locate, parse_url};
use itertools::Itertools;
use serde::Deserialize;
use url::Url;

use super::{Consumer, Findings, Marker, Reading, Settings, TextType, document};

pub const MAX_DESCRIPTION_BYTES: u64 = 1 << 20;

#[derive(Debug, Deserialize)]
pub struct Description {
    #[serde(alias = "label", alias = "edge_type", alias = "edge_label")]
    r#type: String,
    #[serde(alias = "src_label")]
    src_type: Option<String>,
    #[serde(alias = "dst_label")]
    dst_type: Option<String>,
    directed: Option<bool>,
    prefix: Option<String>,
    #[serde(default)]
    property_groups: Vec<Group>,
    #[serde(default)]
    adj_lists: Vec<Adjacency>,
}

#[derive(Debug, Deserialize)]
struct Group {
    prefix: Option<String>,
    file_type: String,
    properties: Vec<Property>,
}

#[derive(Debug, Deserialize)]
struct Property {
    name: String,
    data_type: String,
}

#[derive(Debug, Deserialize)]
struct Adjacency {
    ordered: bool,
    aligned_by: String,
    prefix: Option<String>,
    file_type: String,
}

impl Description {
    pub fn parse(bytes: &[u8], file: &str) -> Result<Self> {
        let description: Self = serde_saphyr::from_str(&document(bytes, file)?).map_err(|error| {
            let reason = error.to_string();
            let reason = reason.lines().next().unwrap_or_default();
            Error::Mistake(format!("{file} is not a GraphAr description ({reason}); mend it"))
        })?;
        let formats = description.property_groups.iter().map(|group| &group.file_type);
        let mut formats = formats.chain(description.adj_lists.first().map(|list| &list.file_type));
        match formats.find(|format| !["csv", "parquet", "json"].contains(&format.as_str())) {
            Some(format) => refuse!("{file} has chunks in {format:.20}; write them as Parquet, CSV or JSON"),
            None => Ok(description),
        }
    }

    pub fn name(&self) -> &str {
        &self.r#type
    }

    /// Where its chunks are. Each list of an edge type holds all its edges, so one is read.
    pub fn folder(&self, source: &Source) -> Result<Url> {
        let own =
            [self.src_type.as_ref(), Some(&self.r#type), self.dst_type.as_ref()].iter().flatten().join("_");
        let list = self.adj_lists.first().map(|list| {
            let order = if list.ordered { "ordered" } else { "unordered" };
            let end = if list.aligned_by == "src" { "source" } else { "dest" };
            list.prefix.clone().unwrap_or(format!("{order}_by_{end}"))
        });
        let table = locate(&locate(&parse_url(&source.url)?, "..")?, self.prefix.as_ref().unwrap_or(&own))?;
        locate(&table, &list.unwrap_or_default())
    }
}

/// The chunks below a folder by their numbers, which for edges are those of a part and of a chunk in it.
fn chunks<'a>(source: &'a Source, folder: &Url) -> Result<Vec<(Vec<u64>, &'a Source)>> {
    let folder = format!("{}/", folder.as_str().trim_end_matches('/'));
    let number = |step: &str| step.strip_prefix("part").or(step.strip_prefix("chunk"))?.parse::<u64>().ok();
    let mut chunks = Vec::new();
    for chunk in &source.companions {
        let Some(path) = chunk.url.strip_prefix(&folder) else { continue };
        if path.split('/').next_back().is_some_and(|name| name.starts_with("chunk") && number(name).is_none())
        {
            refuse!(
                "{} is not named as GraphAr names its chunks; call it `chunk` and its number alone, or remove it",
                chunk.show()
            );
        }
        // Counts and the folders of other groups may lie here too.
        chunks
            .extend(path.split('/').map(number).collect::<Option<Vec<_>>>().map(|numbers| (numbers, chunk)));
    }
    chunks.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(chunks)
}

/// A whole chunk. A later batch's types are never narrower, so the last one's serve for all.
fn read_chunk(reading: Reading, chunk: &Source, settings: &Settings) -> Result<Vec<(String, ArrayRef)>> {
    let mut batches = Vec::new();
    Reading { source: chunk, file: &chunk.show(), settings, ..reading }.rows(&mut |batch, _| {
        batches.push(batch);
        Ok(true)
    })?;
    let fields = batches.last().map(|last| last.schema().fields().clone()).unwrap_or_default();
    let column = |field: &Arc<arrow::datatypes::Field>| {
        let part = |batch: &RecordBatch| match batch.column_by_name(field.name()) {
            Some(values) => cast(values, field.data_type()),
            None => Ok(arrow::array::new_null_array(field.data_type(), batch.num_rows())),
        };
        let parts: Vec<_> = batches.iter().map(part).try_collect()?;
        Ok((field.name().clone(), concat(&parts.iter().map(AsRef::as_ref).collect_vec())?))
    };
    fields.iter().map(column).collect()
}

pub(super) fn read(reading: Reading, each: Consumer) -> Result<Findings> {
    let Reading { file, source, .. } = reading;
    let description =
        Description::parse(&reading.files.range(&source.pin()?, 0..MAX_DESCRIPTION_BYTES)?, file)?;
    let (folder, is_edge) = (description.folder(source)?, description.src_type.is_some());
    let mut groups = Vec::new();
    if is_edge {
        groups.push((chunks(source, &locate(&folder, "adj_list")?)?, &[][..]));
    }
    for Group { prefix, properties, .. } in &description.property_groups {
        let prefix =
            prefix.clone().unwrap_or_else(|| properties.iter().map(|property| &property.name).join("_"));
        groups.push((chunks(source, &locate(&folder, &prefix)?)?, properties));
    }
    let properties = || description.property_groups.iter().flat_map(|group| &group.properties);
    let floor = |property: &Property| match property.data_type.as_str() {
        "string" => Some((property.name.clone(), TextType::Text)),
        "float" | "double" => Some((property.name.clone(), TextType::Float)),
        _ => None,
    };
    let settings = Settings {
        floors: properties().filter_map(floor).chain(reading.settings.floors.clone()).collect(),
        options: TextOptions { separator: Some(b','), skip: Some(0), ..TextOptions::default() },
        ..Settings::default()
    };
    let markers = match is_edge {
        true => vec![
            ("source".to_owned(), Marker::From(description.src_type.clone())),
            ("target".to_owned(), Marker::To(description.dst_type.clone())),
        ],
        false => vec![("vertex_index".to_owned(), Marker::Id(Some(description.r#type.clone())))],
    };
    let mut names = markers.iter().map(|(name, _)| name.clone()).collect_vec();
    properties().for_each(|property| names.push(names::unused(&property.name, &names)));

    let numbers = groups.iter().map(|(chunks, _)| chunks.iter().map(|(number, _)| number).collect_vec());
    let Ok(numbers) = numbers.into_iter().all_equal_value() else {
        refuse!("{file}: its groups of columns do not have the same chunks; restore those that are missing")
    };
    if numbers.iter().enumerate().any(|(position, number)| !is_edge && number[..] != [position as u64]) {
        refuse!("{file}: a chunk of its vertices is missing; restore it");
    }
    let mut position = 0;
    for chunk in 0..numbers.len() {
        let mut columns = Vec::new();
        for (chunks, properties) in &groups {
            let found = read_chunk(reading, chunks[chunk].1, &settings)?;
            if columns.is_empty() && is_edge {
                columns.extend(found.iter().take(2).map(|(_, ends)| ends.clone()));
            } else if columns.is_empty() {
                let rows = found.first().map_or(0, |(_, values)| values.len()) as i64;
                columns.push(Arc::new(Int64Array::from_iter_values(position..position + rows)) as _);
                position += rows;
            }
            for Property { name, .. } in *properties {
                match found.iter().find(|(other, _)| other == name) {
                    Some((_, values)) => columns.push(values.clone()),
                    None => {
                        refuse!("{} has no column `{name}`, which {file} promises", chunks[chunk].1.show())
                    }
                }
            }
        }
        if columns.len() != names.len() || !columns.iter().map(|column| column.len()).all_equal() {
            refuse!(
                "{} does not line up with the other columns of {file}; replace it",
                groups[0].0[chunk].1.show()
            );
        }
        let columns = names.iter().zip(columns).map(|(name, column)| (name, column, true));
        if !each(RecordBatch::try_from_iter_with_nullable(columns)?, &[])? {
            break;
        }
    }
    if numbers.is_empty() {
        let empty =
            names.iter().map(|name| (name, Arc::new(arrow::array::NullArray::new(0)) as ArrayRef, true));
        each(RecordBatch::try_from_iter_with_nullable(empty)?, &[])?;
    }
    Ok(Findings { markers, directed: description.directed, ..Findings::default() })
}
