//! `[rdf]`, and the labels and edge types that are cut from its triples, written out as tables with a `query`.

use indexmap::IndexMap;

use super::section::Section;
use super::{GraphPart, Rdf, Role, TableSpec};
use crate::rdf::{PREFIXES, RESOURCE, TRIPLES};
use crate::{Result, refuse};

/// A graph is a set, and sorted triples let a scan skip the other predicates.
const DISTINCT: &str = "SELECT row_number() OVER (ORDER BY predicate, subject, object) AS id, subject, predicate, object \
    FROM (SELECT DISTINCT subject, predicate, object FROM source)";

pub(super) fn triples(top: &Section) -> Result<Option<TableSpec>> {
    let Some(section) = top.section("rdf", &["source", "prefixes", "encoding"])? else { return Ok(None) };
    let mut table =
        TableSpec::new(TRIPLES.to_owned(), Role::Vertex { id: "id".to_owned(), keep_first: false });
    table.source = section.texts("source")?;
    if table.source.is_empty() {
        return Err(section.missing("source", "\"graph.ttl\""));
    }
    (table.text.part, table.text.encoding) = (Some(GraphPart::Triples), section.text("encoding")?);
    (table.query, table.dimensions) = (Some(DISTINCT.to_owned()), vec!["predicate".to_owned()]);
    table.rdf =
        Some(Rdf::Triples { prefixes: section.texts_by_name("prefixes", "\"http://xmlns.com/foaf/0.1/\"")? });
    Ok(Some(table))
}

/// A full IRI from one that may have a prefix.
fn expand(section: &Section, key: &str, name: &str, tables: &[TableSpec]) -> Result<String> {
    let Some(Rdf::Triples { prefixes }) = tables.first().and_then(|table| table.rdf.as_ref()) else {
        refuse!("`{}` needs triples; add [rdf] with their `source`", section.path(key))
    };
    let mut known = prefixes.iter().map(|(prefix, iri)| (prefix.as_str(), iri.as_str())).chain(PREFIXES);
    let iri = match name.split_once(':') {
        _ if name.starts_with('<') && name.ends_with('>') => Some(name[1..name.len() - 1].to_owned()),
        Some((_, rest)) if rest.starts_with("//") => Some(name.to_owned()),
        Some((prefix, rest)) => {
            known.find(|(other, _)| *other == prefix).map(|(_, iri)| format!("{iri}{rest}"))
        }
        None => None,
    };
    match iri.filter(|iri| !iri.contains(|c: char| c <= ' ' || "<>\"{}|^`\\".contains(c))) {
        Some(iri) => Ok(iri),
        None => refuse!(
            "`{}`: `{name}` is no IRI; write it in full, or add its prefix to [rdf]",
            section.path(key)
        ),
    }
}

fn instances(variable: &str, class: &str) -> String {
    match class {
        RESOURCE => format!("FILTER(!isLiteral(?{variable}))"),
        class => format!("?{variable} a <{class}> ."),
    }
}

/// Completes a label that has a `class` or `values`.
pub(super) fn label(section: &Section, table: &mut TableSpec, tables: &[TableSpec]) -> Result<()> {
    let iri = |key: &str| section.text(key)?.map(|name| expand(section, key, &name, tables)).transpose();
    let Some(class) = iri("class")? else {
        if section.has("properties") {
            refuse!("`{}` goes with `class`; add that", section.path("properties"));
        }
        if let Some(property) = iri("values")? {
            section.excludes("values", &["source", "query", "id"])?;
            table.query = Some(format!(
                "SELECT DISTINCT ?id WHERE {{ ?s <{property}> ?o BIND(STR(?o) AS ?id) FILTER(?id != \"\") }}"
            ));
        }
        return Ok(());
    };
    section.excludes("class", &["source", "query", "id", "values"])?;
    let (mut columns, mut optional, mut properties) = (String::new(), String::new(), IndexMap::new());
    for (column, name) in section.texts_by_name("properties", "\"foaf:name\"")? {
        if column == "id" || !column.chars().all(|c| c.is_alphanumeric() || c == '_') {
            refuse!(
                "`{}`: a column here has letters, digits and `_`, and is not `id`; rename `{column}`",
                section.path("properties")
            );
        }
        let property = expand(section, "properties", &name, tables)?;
        columns += &format!(" ?{column}");
        optional += &format!(" OPTIONAL {{ ?id <{property}> ?{column} }}");
        properties.insert(column, property);
    }
    let members = match class.as_str() {
        RESOURCE => {
            "{ SELECT DISTINCT ?id WHERE { { ?id ?p ?o } UNION { ?s ?p ?id FILTER(!isLiteral(?id)) } } }"
                .to_owned()
        }
        class => instances("id", class),
    };
    table.query = Some(format!("SELECT ?id{columns} WHERE {{ {members}{optional} }}"));
    table.rdf = Some(Rdf::Class { class, properties });
    Ok(())
}

/// Completes an edge type that has a `property`.
pub(super) fn edges(section: &Section, table: &mut TableSpec, tables: &[TableSpec]) -> Result<()> {
    let Some(name) = section.text("property")? else { return Ok(()) };
    section.excludes("property", &["source", "query", "rotate"])?;
    let property = expand(section, "property", &name, tables)?;
    let ends = table.edge().into_iter().flat_map(|edge| &edge.ends).zip(["s", "o"]).map(|(end, variable)| {
        match tables.iter().find(|label| label.name == end.vertex).and_then(|label| label.rdf.as_ref()) {
            Some(Rdf::Class { class, .. }) => instances(variable, class),
            _ => format!("FILTER(STR(?{variable}) != \"\")"),
        }
    });
    let ends = ends.collect::<Vec<_>>().join(" ");
    table.query = Some(format!(
        "SELECT DISTINCT (STR(?s) AS ?subject) (STR(?o) AS ?object) WHERE {{ ?s <{property}> ?o . {ends} }}"
    ));
    table.rdf = Some(Rdf::Property(property));
    Ok(())
}
