//! Groups files into tables: `calls-01.csv` and `calls-02.csv` are one, and a workbook or a GraphML file is several.
//! A Delta or Iceberg table is one, of the files that its log lists.

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt};
use graphcube_error::Result;
use graphcube_planner::spec::{GraphPart, Header, TextOptions};
use graphcube_sources::lake::Lake;
use graphcube_sources::listing;
use graphcube_sources::listing::{Place, format_of};
use graphcube_sources::read::{Findings, Format, Settings, read_rows};
use graphcube_store::manifest::Source;
use graphcube_store::storage::{Storage, child, locate, parse_url, show};
use indexmap::IndexMap;
use itertools::Itertools;
use url::Url;

use crate::words;

/// The files of one table, and how to read them.
#[derive(Debug, Clone)]
pub struct Files {
    pub name: String,
    pub sources: Vec<Source>,
    pub options: TextOptions,
    pub part: GraphPart,
    /// A folder or glob that gives just these files, and so will give those that are added later.
    pub pattern: Option<(Url, String)>,
    /// The user named it, so it may not be passed over for being unreadable.
    pub named: bool,
}

impl Files {
    pub fn settings(&self) -> Settings {
        Settings { options: self.options.clone(), part: self.part, ..Settings::default() }
    }

    pub fn show(&self) -> String {
        let sheet = self.options.sheet.as_ref().map(|sheet| format!(", sheet {sheet}"));
        match &self.pattern {
            Some((lake, _)) if self.sources[0].layout.is_some() => show(lake),
            _ => self.sources[0].show() + &sheet.unwrap_or_default(),
        }
    }
}

/// A file after a look at its first rows.
struct Glimpse {
    source: Source,
    format: Format,
    columns: Vec<String>,
    is_empty: bool,
    findings: Findings,
    named: bool,
}

impl Glimpse {
    fn path(&self) -> (String, String) {
        let shown = self.source.show();
        let (folder, name) = shown.rsplit_once('/').unwrap_or(("", &shown));
        (folder.to_owned(), name.to_owned())
    }

    fn stem(&self) -> String {
        self.path().1.split('.').next().unwrap_or_default().to_owned()
    }

    /// A folder may hold one graph in several forms, or several graphs. This tells them apart.
    fn family(&self) -> String {
        match self.format {
            _ if self.findings.is_graph => self.source.show(),
            _ if self.findings.prefixes.is_some() => "the RDF files".to_owned(),
            Format::GraphAr => format!("the GraphAr graph in {}", self.path().0),
            Format::Xml => format!("the XML files in {}", self.path().0),
            _ => "the tables".to_owned(),
        }
    }
}

async fn glimpse(storage: &Storage, base: &Url, mut source: Source, named: bool) -> Result<Glimpse> {
    let format = format_of(storage, &source).await?;
    if format == Format::GraphAr {
        let place = Place { storage, base, store: base, marker: None };
        source = listing::with_companions(place, &[source.show()], None).await?.sources.swap_remove(0);
    }
    let first = |first: &mut (Vec<String>, bool), batch: arrow::array::RecordBatch, _: &[u64]| {
        *first = (
            batch.schema().fields().iter().map(|field| field.name().clone()).collect(),
            batch.num_rows() == 0,
        );
        Ok(false)
    };
    let ((columns, is_empty), findings) =
        read_rows(storage, &source, Settings::default(), Default::default(), first).await?;
    Ok(Glimpse { source, format, columns, is_empty, findings, named })
}

pub async fn tables(
    storage: &Storage,
    locations: &[String],
    base: &Url,
    warnings: &mut Vec<String>,
) -> Result<Vec<Files>> {
    let (mut listed, store) = (BTreeMap::new(), child(base, ".graphcube"));
    let place = Place { storage, base, store: &store, marker: None };
    let mut lakes = BTreeMap::new();
    for location in locations {
        // A GraphAr graph's own file stands for the folder that it is in.
        let location = match location.rsplit_once('/').unwrap_or((".", location)) {
            (folder, name) if name.ends_with(".graph.yml") || name.ends_with(".graph.yaml") => folder,
            _ => location,
        };
        let url = locate(base, location)?;
        let found = listing::list(place, &[location.to_owned()]).await?;
        for (own, lake) in found.lakes.into_iter().filter_map(|lake| Some((lake.url()?.clone(), lake))) {
            let named = own.as_str().trim_end_matches('/') == url.as_str().trim_end_matches('/');
            lakes.entry(own).or_insert((lake, false)).1 |= named;
        }
        for source in found.sources {
            let named = source.url == url.as_str();
            listed.entry(source.url.clone()).or_insert((source, false)).1 |= named;
        }
    }
    // Chunks are read through their descriptions.
    let is_graphar = |url: &str| Format::of_name(url) == Some(Format::GraphAr);
    let graphar = listed
        .keys()
        .filter(|url| is_graphar(url))
        .filter_map(|url| Some(url[..=url.rfind('/')?].to_owned()));
    let graphar = graphar.unique().collect_vec();
    listed.retain(|url, (_, named)| {
        *named || is_graphar(url) || !graphar.iter().any(|folder| url.starts_with(folder))
    });

    let looks = listed.into_values().map(|(source, named)| async move {
        let (is_prose, file) = (is_prose(&source, storage).await?, source.show());
        match named {
            true => glimpse(storage, base, source, true).await.map(|found| Some(Ok(found))),
            false if is_prose => Ok(None),
            false => Ok(Some(glimpse(storage, base, source, false).await.map_err(|error| (file, error)))),
        }
    });
    let looks: Vec<_> = futures::stream::iter(looks).buffered(8).try_collect().await?;
    let (mut glimpses, unreadable): (Vec<Glimpse>, Vec<_>) = looks.into_iter().flatten().partition_result();
    // A text file that is no table is a note, and not worth a word.
    let unreadable = unreadable.into_iter().filter(|(file, _)| !file.ends_with(".txt"));
    warnings.extend(unreadable.map(|(file, error)| format!("{file} was passed over: {error}")));
    glimpses
        .retain(|found| found.named || found.columns.len() > usize::from(found.source.url.ends_with(".txt")));

    let mut families = IndexMap::<String, u64>::new();
    for found in glimpses.iter().filter(|found| !found.named) {
        *families.entry(found.family()).or_default() += found.source.bytes();
    }
    if let Some((largest, _)) = families.iter().max_by_key(|(_, bytes)| **bytes) {
        glimpses.retain(|found| found.named || found.family() == *largest);
        let others = families.keys().filter(|family| *family != largest);
        warnings.extend(
            others.map(|other| format!("passed over {other} for {largest}; name it to use it instead")),
        );
    }
    let mut tables = group(glimpses);
    for table in tables.iter_mut().filter(|table| table.sources.len() > 1) {
        table.pattern = pattern(storage, &store, &table.sources).await?;
    }
    for (url, (lake, named)) in lakes {
        match of_lake(storage, &lake, &url, named).await {
            Err(error) if error.is_users() && !named => {
                warnings.push(format!("{} was passed over: {error}", show(&url)));
            }
            table => tables.push(table?),
        }
    }
    Ok(tables)
}

/// A Delta or Iceberg table, which is named after its folder.
async fn of_lake(storage: &Storage, lake: &Lake, url: &Url, named: bool) -> Result<Files> {
    let path = show(url);
    let folder = path
        .rsplit_once("/metadata/")
        .filter(|_| path.contains(".metadata.json"))
        .map_or(&*path, |(folder, _)| folder);
    Ok(Files {
        name: words::identifier(folder.trim_end_matches('/').rsplit('/').next().unwrap_or_default()),
        sources: lake.list(storage, None).await?.sources,
        options: TextOptions::default(),
        part: GraphPart::Nodes,
        pattern: Some((url.clone(), String::new())),
        named,
    })
}

async fn is_prose(source: &Source, storage: &Storage) -> Result<bool> {
    let name = source.url.rsplit('/').next().unwrap_or_default();
    let is_unknown =
        Format::of_name(name).is_none() && format_of(storage, source).await? == Format::Delimited;
    let is_note = words::has_any(name, &["readme", "license", "licence", "notice", "queries", "changelog"]);
    Ok((is_unknown && !name.starts_with("part")) || (is_note && name.ends_with(".txt")))
}

/// A stem without what numbers the files of a table: `calls` for `calls_2024-01`, and nothing for `part-0007`.
fn table_stem(stem: &str) -> &str {
    let is_part =
        words::split(stem).first().is_some_and(|word| ["part", "chunk", "data"].contains(&word.as_str()));
    let stem = stem.trim_end_matches(|c: char| c.is_ascii_digit() || "-_ ".contains(c));
    if is_part && words::split(stem).len() != 2 {
        ""
    } else {
        stem.trim_end_matches("part").trim_end_matches(['-', '_'])
    }
}

fn group(glimpses: Vec<Glimpse>) -> Vec<Files> {
    let is_header = |found: &Glimpse| found.is_empty && words::has_any(&found.stem(), &["header", "headers"]);
    let (headers, glimpses): (Vec<_>, Vec<_>) = glimpses.into_iter().partition(is_header);
    let mut tables = IndexMap::<_, Files>::new();
    for mut found in glimpses {
        let (stem, (folder, _), mut options) = (found.stem(), found.path(), TextOptions::default());
        let subject = |header: &Glimpse| {
            words::split(&header.stem()).into_iter().filter(|w| !w.starts_with("header")).collect_vec()
        };
        let fitting = headers.iter().filter(|header| {
            let in_folder = words::split(folder.rsplit('/').next().unwrap_or_default()) == subject(header);
            (header.path().0 == folder && words::split(&stem).starts_with(&subject(header))) || in_folder
        });
        if let Some(header) = fitting.max_by_key(|header| subject(header).len()) {
            (options.header, found.columns) =
                (Some(Header::File(header.source.show())), header.columns.clone());
            found.source.companions = vec![header.source.clone()];
        } else if found.findings.lacks_header {
            let name = |position: usize| {
                ["source", "target"]
                    .get(position)
                    .map_or(format!("column{}", position + 1), |name| (*name).to_owned())
            };
            found.columns = (0..found.columns.len()).map(name).collect();
            options.header = Some(Header::Names(found.columns.clone()));
        }
        let home = folder.split('/').filter(|step| !step.contains('=')).join("/");
        let name = match table_stem(&stem) {
            _ if found.format == Format::GraphAr || found.findings.is_graph => &stem,
            "" => home.rsplit('/').next().unwrap_or_default(),
            stem => stem,
        };
        let columns =
            found.columns.iter().filter(|_| found.format.has_header()).map(|column| column.to_lowercase());
        let key = (home.clone(), name.to_owned(), found.format as u8, columns.sorted().collect_vec());
        let mut add = |name: &str, part, sheet: Option<&String>| {
            let options = TextOptions { sheet: sheet.cloned(), ..options.clone() };
            let files = Files {
                name: words::identifier(name),
                sources: Vec::new(),
                options,
                part,
                pattern: None,
                named: found.named,
            };
            tables.entry((key.clone(), name.to_owned())).or_insert(files).sources.push(found.source.clone());
        };
        match &found.findings.sheets[..] {
            _ if found.findings.is_graph => {
                add("node", GraphPart::Nodes, None);
                add("edge", GraphPart::Edges, None);
            }
            _ if found.findings.prefixes.is_some() => add(name, GraphPart::Triples, None),
            [] | [_] => add(name, GraphPart::Nodes, None),
            sheets => sheets.iter().for_each(|sheet| add(sheet, GraphPart::Nodes, Some(sheet))),
        }
    }
    tables.into_values().collect()
}

async fn pattern(storage: &Storage, store: &Url, files: &[Source]) -> Result<Option<(Url, String)>> {
    let common = |a: &'_ str, b: &str| {
        a.chars().zip(b.chars()).take_while(|(a, b)| a == b).map(|(a, _)| a).collect::<String>()
    };
    let shared = files.iter().fold(files[0].url.clone(), |shared, file| common(&shared, &file.url));
    let (folder, start) = shared.rsplit_once('/').unwrap_or_default();
    let mut folder = parse_url(folder)?;
    while folder.path().rsplit('/').next().is_some_and(|step| step.contains('=')) {
        folder = locate(&folder, "..")?;
    }
    let name = files[0].url.rsplit('/').next().unwrap_or_default();
    let start = start.trim_end_matches(|c: char| c.is_ascii_digit() || c == '-');
    let glob = format!("{start}*{}", name.find('.').map_or("", |dot| &name[dot..]));
    for pattern in [String::new(), glob] {
        let header = files[0].companions.first().map(|header| &header.url);
        let found = listing::list(
            Place { storage, base: &folder, store, marker: None },
            std::slice::from_ref(&pattern),
        )
        .await
        .unwrap_or_default();
        if found.lakes.is_empty()
            && found
                .sources
                .iter()
                .map(|found| &found.url)
                .filter(|url| Some(*url) != header)
                .eq(files.iter().map(|file| &file.url))
        {
            return Ok(Some((folder, pattern)));
        }
    }
    Ok(None)
}
