//! Brings a table's sources into Parquet of one schema. Parquet is used where it is, and the rest is converted.
//! So is a file of a lake table that has deleted rows, or whose columns do not go by the table's names.

use std::collections::{BTreeMap, HashMap};

use arrow::datatypes::DataType;
use datafusion::logical_expr::binary::comparison_coercion;
use futures::{StreamExt, TryStreamExt};
use graphcube_catalog::shape::normal_type;
use graphcube_error::{Error, Result};
use graphcube_planner::measure::{Measure, Takes};
use graphcube_planner::spec::{GraphPart, TableSpec};
use graphcube_planner::{names, refuse};
use graphcube_proto as proto;
use graphcube_sources::footer::{footer_of, rows_of};
use graphcube_sources::lake::columns_in_place;
use graphcube_sources::listing::format_of;
use graphcube_sources::read::{Format, Settings, TextType};
use graphcube_store::manifest::{Column, RowFile, Source};
use itertools::Itertools;

use super::convert::Conversion;
use super::early::{Early, Unread};
use super::jobs::{Ingested, Jobs};
use super::tag::SEGMENT;

/// A Parquet file, and the position of the source that it is or came from.
#[derive(Clone)]
struct Part {
    source: usize,
    file: RowFile,
    columns: Vec<Column>,
}

pub(super) struct Ingest<'a> {
    pub jobs: &'a Jobs<'a>,
    pub spec: &'a TableSpec,
    pub sources: &'a [Source],
    /// Of the labels at an edge type's ends.
    pub id_types: &'a [DataType],
}

/// What the spec tells about the columns of its text files. Behind a `query` they could be anything.
pub(super) fn text_settings(spec: &TableSpec, id_types: &[DataType]) -> Settings {
    let in_source =
        |name: &&str| spec.query.is_none() && !spec.derive.keys().any(|derived| names::same(derived, name));
    let measured = |test: fn(&Measure) -> bool| {
        spec.measures
            .iter()
            .filter(|m| test(m))
            .filter_map(|m| m.column.as_deref())
            .filter(in_source)
            .map(String::from)
            .collect()
    };
    let keys = spec.key_columns();
    let ends = keys.iter().copied().zip(id_types).filter(|_| spec.edge().is_some());
    let text_ends = ends.filter(|(column, id)| !id.is_integer() && !id.is_temporal() && in_source(column));
    let measured_names = spec.measures.iter().filter_map(|measure| measure.column.as_ref());
    let sql = spec.query.iter().chain(&spec.filter).chain(spec.derive.values());
    let uses =
        sql.chain(&spec.dimensions).chain(measured_names).map(String::as_str).chain(keys.clone()).join("\n");
    let as_text = text_ends.map(|(column, _)| column).chain(spec.text.as_text.iter().map(String::as_str));
    Settings {
        options: spec.text.clone(),
        part: spec.text.part.unwrap_or(if spec.edge().is_some() {
            GraphPart::Edges
        } else {
            GraphPart::Nodes
        }),
        uses,
        keys: if keys.iter().all(in_source) {
            keys.iter().map(|key| (*key).to_owned()).collect()
        } else {
            Vec::new()
        },
        numbers: measured(|measure| measure.function.needs_numbers()),
        ordered: measured(|measure| measure.function.definition().takes == Takes::OrderedValues),
        floors: as_text.map(|column| (column.to_owned(), TextType::Text)).collect(),
    }
}

impl Ingest<'_> {
    /// All the sources that count, which are read once in a build, and the cells of those that were added up on the way.
    pub async fn whole(&self, wanted: &[usize], table: Unread<'_>) -> Result<(Ingested, Option<Early>)> {
        let known = self.jobs.ingested.lock().get(&self.spec.name).cloned();
        if let Some(ingested) = known.or_else(|| self.sources.is_empty().then(Default::default)) {
            return Ok((ingested, None));
        }
        let (mut parts, text) = self.inspect_all(wanted).await?;
        let (mut conversion, mut early) = (self.conversion(&text, &[]).await?, None);
        if table.is_surveyed_as_converted()
            && let Some((first, rows)) = conversion.read_ahead().await?
            // A clash of types is reported once all files are known.
            && let Ok(guessed) = self.unify(&[], &self.joined(&parts, &first)?)
        {
            early = Box::pin(table.survey(self.jobs, &mut conversion, guessed, rows)).await?;
        }
        parts = self.joined(&parts, &conversion.finish().await?)?;
        let ingested = self.settle(parts, &[]).await?;
        self.jobs.ingested.lock().insert(self.spec.name.clone(), ingested.clone());
        Ok((ingested, early))
    }

    /// Files for the sources at the `wanted` positions, and the columns that cover both those and `known`.
    pub async fn added(&self, wanted: &[usize], known: &[Column]) -> Result<Ingested> {
        let (parts, text) = self.inspect_all(wanted).await?;
        let converted = self.conversion(&text, &[]).await?.finish().await?;
        self.settle(self.joined(&parts, &converted)?, known).await
    }

    /// Gives the parts one schema.
    async fn settle(&self, mut parts: Vec<Part>, known: &[Column]) -> Result<Ingested> {
        let columns = self.unify(known, &parts)?;
        let by_source = parts.iter().into_group_map_by(|part| part.source).into_iter();
        let unlike: HashMap<_, _> =
            by_source.map(|(source, own)| (source, self.unlike(&own, &columns))).collect();

        // A column that turned out to be text must keep its spelling in the rows that looked like numbers.
        let respelled = |found: &Column| {
            let unified = columns.iter().find(|column| names::same(&column.name, &found.name));
            !found.data_type.is_null()
                && !found.data_type.is_string()
                && unified.is_some_and(|c| c.data_type.is_string())
        };
        let again =
            parts.iter().filter(|part| part.file.stored.is_some() && part.columns.iter().any(respelled));
        let again = again.map(|part| part.source).unique().collect_vec();
        parts.retain(|part| !again.contains(&part.source));
        parts = self.joined(&parts, &self.conversion(&again, &columns).await?.finish().await?)?;

        parts.sort_by_key(|part| (part.source, part.file.first_row));
        self.check_missing_columns(&parts, &columns)?;
        for name in &self.spec.text.as_text {
            let found =
                names::resolve("column", name, &columns.iter().map(|column| &column.name).collect_vec());
            found.map_err(|error| error.at(format!("{}.as_text", self.spec.heading())))?;
        }
        let file = |Part { source, file, columns }| {
            let is_folder = |column: &Column| self.is_folder(source, &column.name);
            let unlike = unlike.get(&source).cloned().unwrap_or_default();
            RowFile { unlike, shadows: columns.iter().any(is_folder), ..file }
        };
        Ok((parts.into_iter().map(file).collect(), columns))
    }

    /// Whether a folder in the path of a source gives a value to this column.
    fn is_folder(&self, source: usize, column: &str) -> bool {
        let source = &self.sources[source];
        source.layout.is_none() && source.partition.keys().any(|key| names::same(key, column))
    }

    /// Those of the table's `columns` that none of one source's `parts` has as it is.
    fn unlike(&self, parts: &[&Part], columns: &[Column]) -> Vec<String> {
        let is_had = |(position, column): &(usize, &Column)| {
            let is_it =
                |own: &Column| own.data_type == column.data_type && names::same(&own.name, &column.name);
            parts.iter().any(|part| {
                part.columns.get(*position) == Some(column)
                    || part.columns.iter().any(is_it)
                    || (self.is_folder(part.source, &column.name)
                        && !part.columns.iter().any(|own| names::same(&own.name, &column.name)))
            })
        };
        columns.iter().enumerate().filter(|own| !is_had(own)).map(|(_, column)| column.name.clone()).collect()
    }

    /// The sources that are used in place as parts, and the positions of the others.
    async fn inspect_all(&self, wanted: &[usize]) -> Result<(Vec<Part>, Vec<usize>)> {
        let is_one_table = self.sources.iter().map(|source| &source.layout).all_equal();
        let inspected =
            futures::stream::iter(wanted.iter().copied()).map(|source| self.inspect(source, is_one_table));
        Ok(inspected.buffered(16).boxed().try_collect::<Vec<_>>().await?.into_iter().partition_result())
    }

    /// A source as a part if it is used in place, or else its position.
    async fn inspect(&self, position: usize, is_one_table: bool) -> Result<Result<Part, usize>> {
        let (source, storage) = (&self.sources[position], self.jobs.storage());
        let in_place = if source.layout.is_some() {
            columns_in_place(storage, source, is_one_table).await?
        } else if format_of(storage, source).await? == Format::Parquet {
            let footer = footer_of(storage, &source.pin()?).await?;
            let fields = footer.schema().fields().iter();
            let columns = fields.map(|f| Column { name: f.name().clone(), data_type: f.data_type().clone() });
            Some((columns.collect(), rows_of(&footer)))
        } else {
            None
        };
        let Some((mut columns, rows)) = in_place else { return Ok(Err(position)) };
        columns.iter_mut().for_each(|column| column.data_type = normal_type(&column.data_type));
        let file = RowFile { source: Some(source.url.clone()), rows, ..RowFile::default() };
        Ok(Ok(Part { source: position, file, columns }))
    }

    async fn conversion(&self, text: &[usize], known: &[Column]) -> Result<Conversion<'_>> {
        let Self { jobs, spec, sources, .. } = *self;
        let mut settings = text_settings(spec, self.id_types);
        settings.floors.extend(
            known.iter().filter(|c| c.data_type.is_string()).map(|c| (c.name.clone(), TextType::Text)),
        );
        Conversion::new(jobs, &spec.name, sources, settings, text).await
    }

    /// `parts`, followed by one for each converted file.
    fn joined(&self, parts: &[Part], converted: &[proto::Written]) -> Result<Vec<Part>> {
        let Self { jobs, sources, .. } = *self;
        let part = |written: &proto::Written| {
            let column = |c: &proto::Column| {
                Ok::<_, Error>(Column { name: c.name.clone(), data_type: normal_type(&c.r#type.parse()?) })
            };
            let (source, stored) = (written.source as usize, Some(jobs.stored(written)?));
            let file = RowFile {
                source: Some(sources[source].url.clone()),
                stored,
                first_row: written.first_row,
                rows: written.rows,
                ..RowFile::default()
            };
            Ok(Part { source, file, columns: written.columns.iter().map(column).try_collect()? })
        };
        parts.iter().cloned().map(Ok).chain(converted.iter().map(part)).collect()
    }

    /// Matches columns by name, and gives each a type that holds its values in every file.
    fn unify(&self, known: &[Column], parts: &[Part]) -> Result<Vec<Column>> {
        let mut columns = known.to_vec();
        for part in parts {
            let earlier = columns.iter().map(|column| column.name.clone()).collect_vec();
            for found in &part.columns {
                let Some(position) = names::find(&found.name, &earlier) else {
                    if part.columns.iter().filter(|other| other.name == found.name).count() > 1 {
                        refuse!(
                            "{} has two columns named `{}`; rename one",
                            self.sources[part.source].show(),
                            found.name
                        );
                    }
                    columns.push(found.clone());
                    continue;
                };
                let (ours, theirs) = (&columns[position].data_type, &found.data_type);
                let Some(common) = common_type(ours, theirs, part.file.stored.is_some()) else {
                    let (file, name) = (self.sources[part.source].show(), &found.name);
                    refuse!(
                        "{file} has `{name}` as {theirs}, and earlier files have it as {ours}; rewrite them in one type"
                    )
                };
                columns[position].data_type = common;
            }
        }
        let mut partitions: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
        // A lake table's schema has its partition columns already.
        self.sources
            .iter()
            .filter(|s| s.layout.is_none())
            .flat_map(|s| &s.partition)
            .filter(|(name, _)| *name != SEGMENT)
            .for_each(|(name, value)| partitions.entry(name).or_default().push(value));
        for (name, values) in partitions {
            let data_type = normal_type(&TextType::of(values.into_iter().unique()).arrow());
            match columns.iter_mut().find(|column| names::same(&column.name, name)) {
                Some(_)
                    if parts
                        .iter()
                        .flat_map(|part| &part.columns)
                        .any(|column| names::same(&column.name, name)) => {}
                Some(column) => {
                    column.data_type = common_type(&column.data_type, &data_type, true).unwrap_or(data_type)
                }
                None => columns.push(Column { name: name.to_owned(), data_type }),
            }
        }
        if columns.is_empty() {
            refuse!(
                "{} is empty; it needs at least a header",
                self.sources.first().map(Source::show).unwrap_or_default()
            );
        }
        Ok(columns)
    }

    /// A Parquet table may gain columns over time. In text, a missing one is more likely a slip in a header.
    fn check_missing_columns(&self, parts: &[Part], columns: &[Column]) -> Result<()> {
        let settings = text_settings(self.spec, self.id_types);
        let measured = self.spec.measures.iter().filter_map(|measure| measure.column.as_ref());
        let named = settings.keys.iter().chain(&self.spec.dimensions).chain(measured).collect_vec();
        // A source's last part has every column that its earlier ones have.
        let last_parts = parts.chunk_by(|a, b| a.source == b.source).filter_map(<[Part]>::last).collect_vec();
        for Column { name, .. } in columns {
            let lacks = |part: &&&Part| {
                let own = part
                    .columns
                    .iter()
                    .map(|column| &column.name)
                    .chain(self.sources[part.source].partition.keys());
                !own.into_iter().any(|other| names::same(other, name))
            };
            let Some(part) = last_parts.iter().find(lacks) else { continue };
            let source = &self.sources[part.source];
            let (file, has_header) =
                (source.show(), Format::of_name(&source.url).is_none_or(Format::has_header));
            if part.file.stored.is_some() && has_header && named.iter().any(|other| names::same(other, name))
            {
                refuse!(
                    "{file} has no column `{name}`, which other files of [{}] have; mend its header",
                    self.spec.heading()
                );
            }
            self.jobs.warn(format!("{file} has no column `{name}`, so its rows have NULL there"));
        }
        Ok(())
    }
}

/// Text gives way to any other type's spelling, so a clash that involves a text file ends in text.
fn common_type(ours: &DataType, theirs: &DataType, from_text: bool) -> Option<DataType> {
    let joined = TextType::from_arrow(ours).zip(TextType::from_arrow(theirs)).map(|(a, b)| a.join(b));
    match joined {
        _ if ours == theirs || theirs.is_null() => Some(ours.clone()),
        _ if ours.is_null() => Some(theirs.clone()),
        Some(joined) if from_text || joined != TextType::Text => Some(normal_type(&joined.arrow())),
        _ if (ours.is_floating() && theirs.is_numeric()) || (theirs.is_floating() && ours.is_numeric()) => {
            Some(DataType::Float64)
        }
        _ if (ours.is_numeric() && theirs.is_numeric()) || (ours.is_temporal() && theirs.is_temporal()) => {
            comparison_coercion(ours, theirs)
        }
        _ => None,
    }
}
