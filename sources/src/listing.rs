//! Finds the files behind a `source`, which is a file, a folder or a glob.
//!
//! ```text
//! source = "calls"     calls/year=2024/a.csv     a source, whose rows get the column year = 2024
//!                      calls/year=2025/b.csv     another
//!                      calls/_SUCCESS            passed over, as Spark and Hive do with `_` and `.`
//!                      calls/notes.md            passed over with a warning, since it is no table
//! ```
//!
//! Each file is listed with its size and a *mark* that changes when it is written again. By comparing those with the
//! last version's, a build knows what is new without reading anything. A folder that is a [lake](crate::lake) table is
//! not entered, since only its log knows its files.

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt};
use globset::GlobBuilder;
use graphcube_error::{Error, Result};
use graphcube_planner::spec::{Header, TableSpec};
use graphcube_planner::{names, refuse};
use graphcube_store::lake::Snapshot;
use graphcube_store::manifest::Source;
use graphcube_store::storage::{Listing, Storage, child, local_path, locate, mark, parse_url, show};
use object_store::ObjectMeta;
use url::Url;

use crate::lake::{Lake, Last};
use crate::read::Format;
use crate::read::graphar::{Description, MAX_DESCRIPTION_BYTES};
use crate::tree::Tree;

const HIVE_NULL: &str = "__HIVE_DEFAULT_PARTITION__";
/// Folders below a source. A link that leads back up would otherwise never end.
const MAX_DEPTH: usize = 32;
/// Requests to object storage that are made side by side.
const AT_ONCE: usize = 64;
/// So many files surely come in one page of a listing.
const ONE_PAGE: usize = 500;

#[derive(Debug, Default)]
pub struct Found {
    /// In name order.
    pub sources: Vec<Source>,
    /// Tables whose logs are yet to be read.
    pub lakes: Vec<Lake>,
    /// Of those that have been.
    pub snapshots: Vec<Snapshot>,
    /// Files in a source folder whose names say that they are not tables.
    pub ignored: Vec<String>,
    /// Whether any of the files were found in a folder, rather than named one by one.
    pub has_folders: bool,
    /// Folders with files for which no marker says that they are complete.
    pub unready: Vec<String>,
}

/// Where sources are looked for.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub storage: &'a Storage,
    /// The folder that they are relative to.
    pub base: &'a Url,
    /// Nothing below it is ever a source.
    pub store: &'a Url,
    /// The name of a file that marks its folder, with all below it, as complete.
    pub marker: Option<&'a str>,
}

/// A file's format: by its name if that tells, else by its first bytes.
pub async fn format_of(storage: &Storage, source: &Source) -> Result<Format> {
    match Format::of_name(&source.url) {
        _ if source.layout.is_some() => Ok(Format::Parquet),
        Some(format) => Ok(format),
        None => Ok(Format::of_content(&start_of(storage, source, 16).await?)),
    }
}

async fn start_of(storage: &Storage, source: &Source, bytes: u64) -> Result<bytes::Bytes> {
    if source.size == 0 {
        return Ok(Default::default());
    }
    storage.read_pinned(&source.pin()?, 0..bytes.min(source.size)).await
}

/// What a file says, if it describes a table of GraphAr.
pub async fn description_in(storage: &Storage, source: &Source) -> Result<Option<Description>> {
    if Format::of_name(&source.url) != Some(Format::GraphAr) {
        return Ok(None);
    }
    Description::parse(&start_of(storage, source, MAX_DESCRIPTION_BYTES).await?, &source.show()).map(Some)
}

fn is_glob(text: &str) -> bool {
    text.contains(['*', '?', '[', '{'])
}

fn file_name(meta: &ObjectMeta) -> &str {
    meta.location.filename().unwrap_or_default()
}

fn visible(name: &str) -> bool {
    // Excel keeps `~$book.xlsx` beside an open workbook.
    !(name.starts_with(['.', '_']) || name.starts_with("~$")) || name.contains('=')
}

/// The files of a table of the spec. `before` are those of the last version, which only make listing faster, and `last`
/// is the lake table that it was then, if it was one.
pub async fn of_table(
    place: Place<'_>,
    table: &TableSpec,
    before: &[Source],
    last: Option<Last<'_>>,
) -> Result<Found> {
    let known = match (&table.source[..], &table.catalog, last) {
        ([name], Some(catalog), _) => Some(Lake::InCatalog { catalog: catalog.clone(), name: name.clone() }),
        ([folder], None, Some(last)) => {
            Lake::again(place.storage, &locate(place.base, folder)?, last.snapshot).await?
        }
        _ => None,
    };
    let mut found = match known {
        Some(lake) => Found { lakes: vec![lake], ..Found::default() },
        None => accompanied(place, &table.source, table.text.header.as_ref(), before).await?,
    };
    for lake in std::mem::take(&mut found.lakes) {
        let listed = lake.list(place.storage, last).await?;
        found.sources.extend(listed.sources);
        found.snapshots.push(listed.snapshot);
    }
    found.sources.sort_by(|a, b| a.url.cmp(&b.url));
    if let Some([twice, _]) = found.sources.windows(2).find(|pair| pair[0].url == pair[1].url) {
        refuse!("{} is a file of two of the sources; name only one of them", twice.show());
    }
    Ok(found)
}

/// Like [`list`], and each file has its companions.
pub async fn with_companions(
    place: Place<'_>,
    patterns: &[String],
    header: Option<&Header>,
) -> Result<Found> {
    accompanied(place, patterns, header, &[]).await
}

async fn accompanied(
    place: Place<'_>,
    patterns: &[String],
    header: Option<&Header>,
    before: &[Source],
) -> Result<Found> {
    let (storage, mut found) = (place.storage, list_knowing(place, patterns, before).await?);
    if let Some(Header::File(file)) = header {
        let header = list(place, std::slice::from_ref(file)).await?.sources;
        if header.len() != 1 {
            refuse!("`{file}` is {} files, and a header is one; name it", header.len());
        }
        found.sources.retain(|source| source.url != header[0].url);
        if found.sources.is_empty() && found.lakes.is_empty() {
            refuse!("there is only the header {}; name the files of its rows", header[0].show());
        }
        found.sources.iter_mut().for_each(|source| source.companions.clone_from(&header));
    }
    for source in &mut found.sources {
        if let Some(description) = description_in(storage, source).await? {
            let mut chunks = walk(Place { base: &description.folder(source)?, ..place }, "", &[]).await?;
            if chunks.sources.is_empty() {
                refuse!(
                    "{} describes chunks in {}, and there are none",
                    source.show(),
                    show(&description.folder(source)?)
                );
            }
            chunks.sources.sort_by(|a, b| a.url.cmp(&b.url));
            source.companions = chunks.sources;
        }
    }
    Ok(found)
}

/// The loose files and the lake tables of `patterns`.
pub async fn list(place: Place<'_>, patterns: &[String]) -> Result<Found> {
    list_knowing(place, patterns, &[]).await
}

async fn list_knowing(place: Place<'_>, patterns: &[String], before: &[Source]) -> Result<Found> {
    let listings: Vec<_> =
        patterns.iter().map(|pattern| Box::pin(list_one(place, pattern, before))).collect();
    let (mut listings, mut found) = (futures::stream::iter(listings).buffered(AT_ONCE), Found::default());
    while let Some(Found { sources, lakes, snapshots, ignored, has_folders, unready }) =
        listings.try_next().await?
    {
        found.sources.extend(sources);
        found.lakes.extend(lakes);
        found.snapshots.extend(snapshots);
        found.ignored.extend(ignored);
        found.has_folders |= has_folders;
        found.unready.extend(unready);
    }
    found.sources.sort_by(|a, b| a.url.cmp(&b.url));
    found.sources.dedup_by(|a, b| a.url == b.url);
    found.lakes.sort_by(|a, b| a.url().cmp(&b.url()));
    found.lakes.dedup();
    Ok(found)
}

async fn list_one(place: Place<'_>, pattern: &str, before: &[Source]) -> Result<Found> {
    let (storage, url) = (place.storage, locate(place.base, pattern)?);
    let (is_web, is_local) = (url.scheme().starts_with("http"), local_path(&url).is_some());
    let was_file = before.binary_search_by(|source| source.url.as_str().cmp(url.as_str())).is_ok();
    let (head, mut walked) =
        (storage.head(&url), std::pin::pin!(futures::future::maybe_done(walk(place, pattern, before))));
    // What was a folder or a glob most likely still is, so its listing need not wait to hear that it is no file.
    let head = match is_web || is_local || was_file || before.is_empty() {
        true => head.await?,
        false => {
            let mut head = std::pin::pin!(head);
            tokio::select! { biased; meta = &mut head => meta?, () = &mut walked => head.await? }
        }
    };
    let found = match head {
        Some(meta) => match Lake::of_file(&url, &meta) {
            Some(lake) => Found { lakes: vec![lake], ..Found::default() },
            None => Found { sources: vec![source(&url, &meta, folders_in(pattern))], ..Found::default() },
        },
        None if is_web => {
            refuse!("there is no file at {url}; a web server's folders cannot be listed, so name each file")
        }
        None => {
            walked.as_mut().await;
            walked.take_output().ok_or_else(|| Error::internal("a listing has no outcome"))??
        }
    };
    if found.sources.is_empty() && found.lakes.is_empty() {
        let siblings = storage.list(&locate(&url, "..")?).await.unwrap_or_default().files;
        let siblings: Vec<_> = siblings.iter().map(|(_, meta)| file_name(meta)).collect();
        match names::hint(pattern.rsplit('/').next().unwrap_or_default(), &siblings) {
            hint if hint.ends_with('?') => refuse!("there is no file at {}; {hint}", show(&url)),
            _ => refuse!("there is no file at {}; a source is relative to the spec's folder", show(&url)),
        }
    }
    Ok(found)
}

fn folders_in(path: &str) -> impl Iterator<Item = &str> {
    path.rsplit_once('/').into_iter().flat_map(|(folders, _)| folders.split('/'))
}

fn source<'a>(url: &Url, meta: &ObjectMeta, folders: impl Iterator<Item = &'a str>) -> Source {
    // Hive escapes with percent signs, as a path does.
    let unescape = |text: &str| {
        let text = text.replace('+', "%2B").replace('&', "%26").replace('=', "%3D");
        url::form_urlencoded::parse(text.as_bytes())
            .next()
            .map(|(text, _)| text.into_owned())
            .unwrap_or_default()
    };
    let pairs = folders.filter_map(|folder| folder.split_once('=')).filter(|(key, _)| !key.is_empty());
    let partition: BTreeMap<_, _> = pairs
        .map(|(key, value)| (unescape(key), if value == HIVE_NULL { String::new() } else { unescape(value) }))
        .collect();
    let (companions, layout, deletes) = Default::default();
    Source {
        url: url.to_string(),
        size: meta.size,
        mark: mark(url, meta),
        partition,
        companions,
        layout,
        deletes,
    }
}

/// All the folders below `top` at once, where that takes fewer requests in a row than one by one.
async fn tree_below(place: Place<'_>, top: &Url, wild: &[&str], before: &[Source]) -> Result<Tree> {
    let start = child(top, "");
    let inside = before.iter().filter(|source| source.url.starts_with(start.as_str()));
    let known = inside.map(|source| parse_url(&source.url)).collect::<Result<Vec<_>>>()?;
    // Beside the few files of `*.csv` there may be any number in other folders.
    let is_shallow = matches!(wild, [only] if *only != "**")
        && known.len() < ONE_PAGE
        && known.iter().all(|url| !url.as_str()[start.as_str().len()..].contains('/'));
    if is_shallow || local_path(top).is_some() {
        return Ok(Tree::default());
    }
    Tree::below(place.storage, top, &known, |name| visible(name) && Some(name) != place.marker).await
}

/// What is in a folder, unless that is `known`, and the table that it is.
async fn enter(storage: &Storage, folder: Url, known: Option<Listing>) -> Result<(Listing, Option<Lake>)> {
    let listing = match known {
        Some(listing) => listing,
        None => storage.list(&folder).await?,
    };
    let lake = Lake::in_folder(storage, &folder, &listing).await?;
    Ok((listing, lake))
}

/// Enters only the folders that the pattern can reach.
async fn walk(place: Place<'_>, pattern: &str, before: &[Source]) -> Result<Found> {
    let Place { storage, base, store, marker } = place;
    let segments: Vec<_> = pattern.trim_end_matches('/').split('/').collect();
    let (fixed, wild) = segments.split_at(segments.iter().take_while(|segment| !is_glob(segment)).count());
    let glob = |pattern: &[&str]| match GlobBuilder::new(&pattern.join("/")).literal_separator(true).build() {
        Ok(glob) => Ok(glob.compile_matcher()),
        Err(error) => Err(Error::Mistake(error.to_string())),
    };
    let whole = glob(wild)?;
    let (top, mut found) = (locate(base, &fixed.join("/"))?, Found::default());
    let mut tree = tree_below(place, &top, wild, before).await?;
    let at_once = if local_path(&top).is_some() { 1 } else { AT_ONCE };
    // Tables that the pattern reaches into.
    let mut entered = Vec::new();
    // Each entry: a folder, its path from the fixed part, whether all of it is wanted, and whether it is complete.
    let mut pending = vec![(top.clone(), Vec::<String>::new(), wild.is_empty(), marker.is_none())];
    let mut opened = Vec::new();
    loop {
        if opened.is_empty() {
            let next = pending.split_off(pending.len().saturating_sub(at_once));
            let entering: Vec<_> = next
                .iter()
                .map(|(url, path, ..)| enter(storage, url.clone(), tree.take(&path.join("/"), url)))
                .collect();
            let listings = futures::future::try_join_all(entering).await?;
            opened.extend(next.into_iter().zip(listings));
        }
        let Some(((folder, path, wanted, ready), (listing, lake))) = opened.pop() else { break };
        if path.len() > MAX_DEPTH {
            refuse!("{} is more than {MAX_DEPTH} folders deep; name the files more closely", show(&folder));
        }
        let below = |name: &str| [&path[..], &[name.to_owned()]].concat();
        match lake {
            Some(lake) if wanted => {
                found.lakes.push(lake);
                continue;
            }
            lake => entered.extend(lake),
        }
        let is_marker = |meta: &ObjectMeta| Some(file_name(meta)) == marker;
        let (ready, before) =
            (ready || listing.files.iter().any(|(_, meta)| is_marker(meta)), found.sources.len());
        for (url, meta) in
            listing.files.iter().filter(|(_, meta)| visible(file_name(meta)) && !is_marker(meta))
        {
            let is_table = !file_name(meta).contains('.') || Format::of_name(file_name(meta)).is_some();
            if wanted && !is_table {
                found.ignored.push(show(url));
            } else if wanted || whole.is_match(below(file_name(meta)).join("/")) {
                found.sources.push(source(
                    url,
                    meta,
                    fixed.iter().copied().chain(path.iter().map(String::as_str)),
                ));
            }
        }
        if found.sources.len() > before {
            found.has_folders = true;
            found.unready.extend((!ready).then(|| show(&folder)));
        }
        for (url, name) in listing.folders.into_iter().filter(|(url, name)| visible(name) && url != store) {
            let path = below(&name);
            let wanted = wanted || (!wild.contains(&"**") && whole.is_match(path.join("/")));
            let depth = path.len().min(wild.len());
            if wanted || wild[..depth].contains(&"**") || glob(&wild[..depth])?.is_match(path.join("/")) {
                pending.push((url, path, wanted, ready));
            }
        }
    }
    check_loose(storage, &top, entered, &found.sources).await.map(|()| found)
}

/// Some files of a lake table are dead and some have deleted rows, so they must not be read as loose ones.
async fn check_loose(storage: &Storage, top: &Url, mut lakes: Vec<Lake>, sources: &[Source]) -> Result<()> {
    let is_parquet =
        |source: &&Source| Format::of_name(&source.url).is_none_or(|format| format == Format::Parquet);
    if sources.iter().any(|source| is_parquet(&source)) {
        lakes.extend(Lake::around(storage, top).await);
    }
    for (lake, folder) in lakes.iter().filter_map(|lake| Some((lake, child(lake.url()?, "")))) {
        if let Some(file) =
            sources.iter().filter(is_parquet).find(|source| source.url.starts_with(folder.as_str()))
        {
            refuse!(
                "{lake}, and only its log says whether {} counts; name the table's folder, and filter it with `where`",
                file.show()
            );
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn listed(pattern: &str) -> Result<Found> {
        let (storage, base) = (Storage::default(), Url::parse("memory:///in").unwrap());
        for file in [
            "a.csv",
            "b [1].csv",
            "e/_SUCCESS",
            "e/notes.md",
            "e/y=1/k=a%2Fb+c/p.parquet",
            "e/y=2/q.parquet",
            "st/x.csv",
        ] {
            storage.put(&child(&base, file), "x").await.unwrap();
        }
        list(
            Place { storage: &storage, base: &base, store: &child(&base, "st"), marker: None },
            &[pattern.to_owned()],
        )
        .await
    }

    #[tokio::test]
    async fn files_folders_and_globs() {
        for (pattern, count) in
            [("b [1].csv", 1), ("*.csv", 2), ("**/*.csv", 2), ("e", 2), ("e/y=*", 2), ("e/*/*.parquet", 1)]
        {
            assert_eq!(listed(pattern).await.unwrap().sources.len(), count, "{pattern}");
        }
        let folder = listed("e/").await.unwrap();
        assert_eq!(
            folder.sources[0].partition,
            [("k".into(), "a/b+c".into()), ("y".into(), "1".into())].into()
        );
        assert_eq!(folder.ignored, ["memory:///in/e/notes.md"]);
        assert!(listed("a.cvs").await.unwrap_err().to_string().ends_with("did you mean `a.csv`?"));
    }
}
