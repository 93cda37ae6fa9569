//! Finds the files that may hold a graph, takes a look at each, and names those that are passed over.
//!
//! A folder may hold one graph in several forms, or several graphs. The largest is taken, unless files are named.
//! A Delta or Iceberg table is one, of the files that its log lists.

use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use futures::{StreamExt, TryStreamExt};
use graphcube_error::{Error, Result};
use graphcube_planner::spec::{GraphPart, Header, Quotes, TextOptions};
use graphcube_sources::lake::Lake;
use graphcube_sources::listing;
use graphcube_sources::listing::{Place, format_of};
use graphcube_sources::read::{Findings, Format, Settings, TextType, read_rows};
use graphcube_store::manifest::Source;
use graphcube_store::storage::{Storage, child, locate, parse_url, show};
use indexmap::IndexMap;
use itertools::Itertools;
use url::Url;

use crate::settings::advised_quotes;
use crate::{group, layout, words};

/// The files of one table, and how to read them.
#[derive(Debug, Clone)]
pub struct Files {
    pub name: String,
    pub sources: Vec<Source>,
    pub format: Format,
    pub options: TextOptions,
    pub part: GraphPart,
    /// A folder or glob that gives just these files, and so will give those that are added later.
    pub pattern: Option<(Url, String)>,
    /// The user named it, so it may not be passed over for being unreadable.
    pub named: bool,
}

impl Files {
    pub fn settings(&self) -> Settings {
        let floors = self.options.as_text.iter().map(|name| (name.clone(), TextType::Text)).collect();
        Settings { options: self.options.clone(), part: self.part, floors, ..Settings::default() }
    }

    /// Whether its cells are text, which settings can have read in another way.
    pub fn is_text(&self) -> bool {
        !matches!(self.format, Format::Parquet | Format::Arrow | Format::GraphAr)
    }

    /// Whether its columns have only the names that were made up for them.
    pub fn has_no_header(&self) -> bool {
        matches!(self.options.header, Some(Header::Names(_))) && self.options.matrix.is_none()
    }

    /// Like [`Self::show`], and names every file.
    pub fn show_all(&self) -> String {
        match &self.sources[..] {
            [first, _, ..] if first.layout.is_none() => {
                in_brief(&self.sources.iter().map(Source::show).collect_vec())
            }
            _ => self.show(),
        }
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
pub struct Glimpse {
    pub source: Source,
    pub format: Format,
    /// What it needs to be read rightly, as far as those rows tell.
    pub options: TextOptions,
    pub columns: Vec<String>,
    pub is_empty: bool,
    pub findings: Findings,
    pub named: bool,
}

impl Glimpse {
    /// Its folder and its name.
    pub fn path(&self) -> (String, String) {
        let shown = self.source.show();
        let (folder, name) = shown.rsplit_once('/').unwrap_or(("", &shown));
        (folder.to_owned(), name.to_owned())
    }

    pub fn stem(&self) -> String {
        let name = self.path().1;
        // KONECT calls its lists `out.` and then the graph.
        let name = name.strip_prefix("out.").filter(|_| Format::of_name(&name).is_none()).unwrap_or(&name);
        name.split('.').next().unwrap_or_default().to_owned()
    }

    pub fn is_whole_graph(&self) -> bool {
        self.findings.is_graph || self.findings.is_export
    }

    /// What tells the graphs in one folder apart.
    fn family(&self) -> String {
        match self.format {
            _ if self.is_whole_graph() => self.source.show(),
            _ if self.findings.prefixes.is_some() => "the RDF files".to_owned(),
            Format::GraphAr => format!("the GraphAr graph in {}", self.path().0),
            Format::Xml => format!("the XML files in {}", self.path().0),
            _ => "the tables".to_owned(),
        }
    }
}

/// A workbook with several sheets gives a glimpse of each.
async fn glimpse(storage: &Storage, base: &Url, mut source: Source, named: bool) -> Result<Vec<Glimpse>> {
    let format = format_of(storage, &source).await?;
    if format == Format::GraphAr {
        let place = Place { storage, base, store: base, marker: None };
        source = listing::with_companions(place, &[source.show()], None).await?.sources.swap_remove(0);
    }
    let look = async |sheet: Option<String>, quotes: Option<Quotes>| {
        let options = TextOptions { sheet: sheet.clone(), quotes, ..TextOptions::default() };
        let first = |first: &mut RecordBatch, batch, _: &[u64]| {
            *first = batch;
            Ok(false)
        };
        let (settings, empty) =
            (Settings { options, ..Settings::default() }, RecordBatch::new_empty(Schema::empty().into()));
        let (batch, findings) = read_rows(storage, &source, settings, empty, first).await?;
        let is_plain = !findings.first_row.is_empty() && findings.markers.is_empty() && !findings.is_export;
        let options = TextOptions {
            sheet,
            ..if is_plain { layout::of(&batch, &findings) } else { TextOptions::default() }
        };
        let columns = batch.schema().fields().iter().map(|field| field.name().clone()).collect();
        let is_empty = batch.num_rows() == 0;
        Result::<_>::Ok(Glimpse {
            source: source.clone(),
            format,
            options,
            columns,
            is_empty,
            findings,
            named,
        })
    };
    let first = match look(None, None).await {
        Err(error) if let Some(quotes) = advised_quotes(&error) => {
            look(None, Some(quotes)).await.or(Err(error))?
        }
        first => first?,
    };
    if first.findings.sheets.len() < 2 {
        return Ok(vec![first]);
    }
    let mut sheets = Vec::new();
    for sheet in first.findings.sheets {
        sheets.push(look(Some(sheet), None).await?);
    }
    Ok(sheets)
}

/// The files at a location. A folder that has only files of other kinds is not called empty.
async fn listed_at(place: Place<'_>, location: &str) -> Result<listing::Found> {
    let error = match listing::list(place, &[location.to_owned()]).await {
        Err(error @ Error::Mistake(_)) => error,
        found => return found,
    };
    let Ok(others) = listing::list(place, &[format!("{}/**/*", location.trim_end_matches('/'))]).await else {
        return Err(error);
    };
    if others.sources.iter().any(|source| Format::of_name(&source.url).is_some()) {
        return Err(error);
    }
    Ok(listing::Found { ignored: others.sources.iter().map(Source::show).collect(), ..Default::default() })
}

/// Files in one line, with the folder that they share said once.
fn in_brief(files: &[String]) -> String {
    let [first, _, ..] = files else { return files.concat() };
    let folders = first.match_indices('/').map(|(slash, _)| &first[..=slash]);
    let shared =
        folders.rev().find(|folder| files.iter().all(|file| file.starts_with(folder))).unwrap_or_default();
    format!("{shared}{{{}}}", files.iter().map(|file| &file[shared.len()..]).join(", "))
}

pub async fn tables(
    storage: &Storage,
    locations: &[String],
    base: &Url,
    warnings: &mut Vec<String>,
) -> Result<Vec<Files>> {
    let (mut listed, store) = (BTreeMap::new(), child(base, ".graphcube"));
    let place = Place { storage, base, store: &store, marker: None };
    let (mut lakes, mut others) = (BTreeMap::new(), Vec::new());
    for location in locations {
        // A GraphAr graph's own file stands for the folder that it is in.
        let location = match location.rsplit_once('/').unwrap_or((".", location)) {
            (folder, name) if name.ends_with(".graph.yml") || name.ends_with(".graph.yaml") => folder,
            _ => location,
        };
        let url = locate(base, location)?;
        let found = listed_at(place, location).await?;
        others.extend(found.ignored.into_iter().filter(|file| !file.ends_with(".graph.yml")));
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
    let (listed, beside): (Vec<_>, Vec<_>) = listed.into_values().partition(|(source, named)| {
        *named || is_graphar(&source.url) || !graphar.iter().any(|folder| source.url.starts_with(folder))
    });
    let beside =
        beside.iter().map(|(source, _)| source).filter(|source| Format::of_name(&source.url).is_some());
    let beside = beside.map(Source::show).collect_vec();

    let looks = listed.into_iter().map(|(source, named)| async move {
        let (is_prose, file) = (is_prose(&source, storage).await?, source.show());
        match named {
            true => glimpse(storage, base, source, true).await.map(|found| (file, Some(Ok(found)))),
            false if is_prose => Ok((file, None)),
            false => Ok((file, Some(glimpse(storage, base, source, false).await))),
        }
    });
    let looks: Vec<_> = futures::stream::iter(looks).buffered(8).try_collect().await?;
    let mut glimpses = Vec::new();
    for (file, look) in looks {
        // Text with one column is more likely a note than a list of ids.
        let is_table =
            |found: &Glimpse| found.named || found.columns.len() > usize::from(file.ends_with(".txt"));
        match look {
            Some(Ok(found)) if found.iter().any(is_table) => glimpses.extend(found),
            Some(Err(error)) => warnings.push(format!("{file} was passed over: {error}")),
            _ => others.push(file),
        }
    }
    let mut pass_over = |files: &[String], reason: &str| {
        warnings.extend((!files.is_empty()).then(|| format!("passed over {}: {reason}", in_brief(files))));
    };
    others.retain(|other| glimpses.iter().all(|found| found.source.show() != *other));
    others.sort();
    pass_over(&others, "no table of a known format; name a file to have it read anyway");
    pass_over(&beside, "no part of the GraphAr graph there");

    let mut families = IndexMap::<String, (u64, Vec<String>)>::new();
    for found in glimpses.iter().filter(|found| !found.named).unique_by(|found| &found.source.url) {
        let (bytes, files) = families.entry(found.family()).or_default();
        *bytes += found.source.bytes();
        files.push(found.source.show());
    }
    if let Some((largest, _)) = families.iter().max_by_key(|(_, (bytes, _))| *bytes) {
        glimpses.retain(|found| found.named || found.family() == *largest);
        let smaller =
            families.iter().filter(|(family, _)| *family != largest).flat_map(|(_, (_, files))| files);
        pass_over(
            &smaller.cloned().collect_vec(),
            &format!("smaller than {largest}; name a file to use it instead"),
        );
    }
    let mut tables = group::tables(glimpses);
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
        format: Format::Parquet,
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
    let is_note = words::has_any(name, "readme license licence notice queries changelog");
    Ok((is_unknown && !words::table_stem(name).is_empty()) || (is_note && name.ends_with(".txt")))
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
