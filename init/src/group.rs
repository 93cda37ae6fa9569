//! Groups files into tables: `calls-01.csv` and `calls-02.csv` are one, and a workbook or a GraphML file is several.
//!
//! Files are one table if they have the same columns, and their paths differ only in numbers, months or hashes.
//! `knows.csv` and `likes.csv` stay two, since their names tell what their columns do not.

use graphcube_planner::spec::{GraphPart, Header, TextOptions};
use graphcube_sources::read::Format;
use indexmap::IndexMap;
use itertools::Itertools;

use crate::gather::{Files, Glimpse};
use crate::{layout, words};

/// A file's folder, without the steps that only part the files of a table, and the name of that table.
fn place(found: &Glimpse) -> (String, String) {
    let folder = found.path().0;
    let mut steps = folder.split('/').filter(|step| !step.contains('=')).collect_vec();
    while steps.len() > 2
        && steps.last().is_some_and(|step| step.chars().all(|c| c.is_ascii_digit() || "-_".contains(c)))
    {
        steps.pop();
    }
    let name = match words::table_stem(&found.stem()) {
        _ if found.format == Format::GraphAr || found.is_whole_graph() => found.stem(),
        stem if stem.is_empty() => steps.last().copied().unwrap_or_default().to_owned(),
        stem => stem,
    };
    (steps.join("/"), name)
}

/// Gives files the header that another holds for them, or none if their fellows show that they have none.
fn settle_headers(glimpses: Vec<Glimpse>) -> Vec<Glimpse> {
    let is_header = |found: &Glimpse| found.is_empty && words::has_any(&found.stem(), "header headers");
    let (headers, mut glimpses): (Vec<_>, Vec<_>) = glimpses.into_iter().partition(is_header);
    let subject = |header: &Glimpse| {
        words::split(&header.stem()).into_iter().filter(|w| !w.starts_with("header")).collect_vec()
    };
    let fellows = glimpses
        .iter()
        .map(|found| ((place(found), found.columns.len()), found.findings.first_row.first().cloned()));
    let fellows = fellows.into_group_map();
    let mut unused = headers.iter().map(|header| header.source.url.clone()).collect_vec();
    for found in &mut glimpses {
        let (stem, (folder, _)) = (found.stem(), found.path());
        let fitting = headers.iter().filter(|header| {
            let in_folder = words::split(folder.rsplit('/').next().unwrap_or_default()) == subject(header);
            (header.path().0 == folder && words::split(&stem).starts_with(&subject(header))) || in_folder
        });
        let starts_differ = fellows
            .get(&(place(found), found.columns.len()))
            .is_some_and(|firsts| !firsts.iter().all_equal());
        if let Some(header) = fitting.max_by_key(|header| subject(header).len()) {
            found.options =
                TextOptions { header: Some(Header::File(header.source.show())), ..TextOptions::default() };
            (found.columns, found.source.companions) = (header.columns.clone(), vec![header.source.clone()]);
            unused.retain(|url| *url != header.source.url);
        } else if found.format.has_header()
            && found.findings.has_header.is_none()
            && starts_differ
            && found.options.matrix.is_none()
        {
            found.options = layout::without_header(found.columns.len(), &found.findings);
        }
        if let Some(Header::Names(names)) = &found.options.header {
            found.columns.clone_from(names);
        }
    }
    glimpses.extend(headers.into_iter().filter(|header| unused.contains(&header.source.url)));
    glimpses
}

pub fn tables(glimpses: Vec<Glimpse>) -> Vec<Files> {
    let glimpses = settle_headers(glimpses);
    // A matrix lists its own vertices only if no table does.
    let mut wants_vertices = glimpses.iter().all(|found| found.options.matrix.is_some());
    let mut tables = IndexMap::<_, Files>::new();
    for found in &glimpses {
        let (home, name) = place(found);
        // The files of other formats may gain columns over time.
        let columns =
            found.columns.iter().filter(|_| found.format.has_header()).map(|column| column.to_lowercase());
        let spaces = format!("{:?}", found.findings.markers);
        let key = (
            home,
            name.clone(),
            found.format as u8,
            columns.sorted().collect_vec(),
            spaces,
            found.options.skip,
        );
        let mut add = |name: &str, part| {
            let options = TextOptions {
                part: Some(part).filter(|_| found.findings.is_export),
                ..found.options.clone()
            };
            let (sources, named, format) = (Vec::new(), found.named, found.format);
            let files =
                Files { name: words::identifier(name), sources, format, options, part, pattern: None, named };
            tables.entry((key.clone(), name.to_owned())).or_insert(files).sources.push(found.source.clone());
        };
        let name = found.options.sheet.as_ref().unwrap_or(&name);
        if found.is_whole_graph() {
            add("node", GraphPart::Nodes);
            add("edge", GraphPart::Edges);
        } else if found.options.matrix.is_some() {
            if std::mem::take(&mut wants_vertices) {
                add("node", GraphPart::Nodes);
            }
            add(name, GraphPart::Edges);
        } else {
            add(name, if found.findings.prefixes.is_some() { GraphPart::Triples } else { GraphPart::Nodes });
        }
    }
    tables.into_values().collect()
}
