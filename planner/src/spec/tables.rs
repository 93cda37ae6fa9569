//! Reads the `[vertices.…]` and `[edges.…]` of a spec.

use indexmap::IndexMap;
use itertools::Itertools;
use toml::Value;

use super::section::{Section, texts};
use super::{
    Catalog, DateOrder, EdgeSpec, End, GraphPart, Header, Matrix, Quotes, Role, TableSpec, TextOptions,
    folders, levels, rdf, reshaped,
};
use crate::measure::Measure;
use crate::{Result, names, refuse};

const TABLE_KEYS: [&str; 21] = [
    "source",
    "query",
    "where",
    "derive",
    "dimensions",
    "hierarchies",
    "levels",
    "timezone",
    "measures",
    "encoding",
    "separator",
    "skip",
    "header",
    "decimal",
    "dates",
    "as_text",
    "sheet",
    "part",
    "nulls",
    "quotes",
    "matrix",
];
const LABEL_KEYS: [&str; 7] = ["id", "labels", "duplicates", "stretch", "class", "properties", "values"];
const EDGE_KEYS: [&str; 8] = ["from", "to", "directed", "type", "dangling", "rotate", "through", "property"];
/// Any of these does in place of `source`.
const MAKERS: [&str; 6] = ["query", "rotate", "stretch", "class", "values", "property"];

type Composites = IndexMap<String, Vec<String>>;

pub(super) fn all(top: &Section) -> Result<Vec<TableSpec>> {
    let (mut tables, mut stretched) = (Vec::from_iter(rdf::triples(top)?), Vec::new());
    for (name, section) in top.sections("vertices", &[&TABLE_KEYS[..], &LABEL_KEYS].concat())? {
        let stretch = section.text("stretch")?;
        let mut composites = IndexMap::new();
        let id = match key(&section, "id", &mut composites)? {
            None if stretch.is_some() => format!("{name}_id"),
            None if section.has("class") || section.has("values") => "id".to_owned(),
            id => id.ok_or_else(|| section.missing("id", "\"id\""))?,
        };
        let role = Role::Vertex { id, keep_first: section.tolerates("duplicates", "first")? };
        let mut table = TableSpec {
            composites,
            labels: further_labels(&name, &section)?,
            ..table_spec(&name, &section, role)?
        };
        rdf::label(&section, &mut table, &tables)?;
        tables.push(table);
        stretched.extend(stretch.map(|edges| (tables.len() - 1, edges, section)));
    }
    if tables.is_empty() {
        refuse!("there are no vertices; add a table like [vertices.person] with `source` and `id`");
    }
    let folders = top.sections("folders", &folders::KEYS)?;
    let labels = tables
        .iter()
        .map(|table| &table.name)
        .chain(folders.iter().map(|(name, _)| name))
        .cloned()
        .collect_vec();
    for (name, section) in &folders {
        let mut label = table_spec(name, section, folders::role())?;
        let members = folders::members(section, &mut label, &labels)?;
        tables.extend([label, members]);
    }
    let sections = top.sections("edges", &[&TABLE_KEYS[..], &EDGE_KEYS].concat())?;
    for (name, section) in sections.iter().sorted_by_key(|(_, section)| section.has("rotate")) {
        tables.push(edge_type(name, section, &labels, &tables)?);
    }
    for (position, edges, section) in stretched {
        let mut label = tables[position].clone();
        let sides = reshaped::stretch(&section, &edges, &mut label, &tables)?;
        tables[position] = label;
        tables.extend(sides);
    }
    match tables.iter().map(|table| &table.name).duplicates().next() {
        Some(name) => refuse!("`{name}` names both a label and an edge type, or two of them; rename one"),
        None => Ok(tables),
    }
}

fn further_labels(own: &str, section: &Section) -> Result<Vec<String>> {
    let labels = section.texts("labels")?;
    if labels.iter().any(String::is_empty) {
        refuse!("`{}` has an empty name; remove it", section.path("labels"));
    }
    let all = [own].into_iter().chain(labels.iter().map(String::as_str));
    if let Some(repeated) = all.duplicates_by(|label| label.to_lowercase()).next() {
        refuse!("`{}` repeats `{repeated}`, which the table already has; remove it", section.path("labels"));
    }
    Ok(labels)
}

/// The name of the column that holds an id, if `setting` is set. Several columns make a new one, among `composites`.
fn key(section: &Section, setting: &str, composites: &mut Composites) -> Result<Option<String>> {
    let parts = section.texts(setting)?;
    if let Some(repeated) = parts.iter().duplicates_by(|part| part.to_lowercase()).next() {
        refuse!("`{}` repeats `{repeated}`; name it once", section.path(setting));
    }
    let name = parts.join("+");
    if parts.len() > 1 {
        composites.insert(name.clone(), parts);
    }
    Ok(Some(name).filter(|name| !name.is_empty()))
}

fn edge_type(name: &str, section: &Section, labels: &[String], earlier: &[TableSpec]) -> Result<TableSpec> {
    let directed = section.get("directed", "true or false", Value::as_bool)?.unwrap_or(true);
    let mut composites = IndexMap::new();
    let mut end = |side| end(section, side, labels, earlier, &mut composites);
    let (ends, query, middle) = match section.text("rotate")? {
        Some(edges) => {
            reshaped::rotate(section, &edges, directed, earlier).map(|(e, q, m)| (e, Some(q), m))?
        }
        None if section.has("through") => {
            refuse!("`{}` goes with `rotate`; remove it", section.path("through"))
        }
        None => ([end("from")?, end("to")?], None, None),
    };
    let (pattern_type, skip_dangling) = (section.text("type")?, section.tolerates("dangling", "skip")?);
    let mut table =
        table_spec(name, section, Role::Edge(EdgeSpec { ends, directed, pattern_type, skip_dangling }))?;
    (table.query, table.composites) = (query.or(table.query), composites);
    rdf::edges(section, &mut table, earlier)?;
    middle.into_iter().for_each(|label| reshaped::inherit(section, &mut table, label));
    Ok(table)
}

fn end(
    section: &Section,
    side: &str,
    labels: &[String],
    earlier: &[TableSpec],
    composites: &mut Composites,
) -> Result<End> {
    let example = "{ vertex = \"person\", column = \"src\" }";
    if section.has("property") {
        let label = names::resolve("label", &section.required(side, "\"Person\"")?, labels);
        let vertex = labels[label.map_err(|error| error.at(section.path(side)))?].clone();
        return Ok(End { vertex, column: if side == "from" { "subject" } else { "object" }.to_owned() });
    }
    let end = section.section(side, &["vertex", "column"])?.ok_or_else(|| section.missing(side, example))?;
    let label = names::resolve("label", &end.required("vertex", "\"person\"")?, labels);
    let vertex = labels[label.map_err(|error| error.at(end.path("vertex")))?].clone();
    let column = key(&end, "column", composites)?.ok_or_else(|| end.missing("column", "\"src\""))?;
    let id =
        earlier.iter().filter(|table| table.name == vertex).flat_map(TableSpec::key_columns).collect_vec();
    if composites.get(&column).map_or(1, Vec::len) != id.len() {
        refuse!(
            "`{}` must name a column for each of the id of `{vertex}`: {}",
            end.path("column"),
            id.join(", ")
        );
    }
    Ok(End { vertex, column })
}

fn table_spec(name: &str, section: &Section, role: Role) -> Result<TableSpec> {
    let ((source, catalog), query) = (source(section)?, section.text("query")?);
    if !MAKERS.iter().any(|key| section.has(key)) && source.is_empty() {
        return Err(section.missing("source", "\"rows.csv\""));
    }
    let derive = section.texts_by_name("derive", "\"a + b\"")?;
    let dimensions = section.texts("dimensions")?;
    if let Some(repeated) = dimensions.iter().duplicates().next() {
        refuse!("`{}` repeats `{repeated}`; name it once", section.path("dimensions"));
    }

    let mut measures = vec![Measure::parse("count(*)")?];
    for text in section.texts("measures")? {
        let measure = Measure::parse(&text).map_err(|error| error.at(section.path("measures")))?;
        match measures.iter().find(|other| names::same(&other.name, &measure.name)) {
            Some(other) if *other == measure => {}
            Some(_) => {
                refuse!("`{}` has two named `{}`; rename one with AS", section.path("measures"), measure.name)
            }
            None => measures.push(measure),
        }
    }

    let text = text_options(section)?;
    let filter = section.text("where")?;
    let mut table = TableSpec {
        source,
        catalog,
        text,
        query,
        filter,
        derive,
        dimensions,
        measures,
        ..TableSpec::new(name.to_owned(), role)
    };
    levels::expand(section, &mut table)?;
    table.hierarchies.splice(..0, hierarchies(section, &table.dimensions)?);
    Ok(table)
}

/// Files, or the name of a table in a catalog.
fn source(section: &Section) -> Result<(Vec<String>, Option<Catalog>)> {
    let is_table = section.get("source", "", |value| Some(value.is_table()))? == Some(true);
    let keys = ["iceberg", "catalog", "warehouse", "prefix"];
    let Some(source) = is_table.then(|| section.section("source", &keys)).transpose()?.flatten() else {
        return Ok((section.texts("source")?, None));
    };
    let name = source.required("iceberg", "\"bank.transfers\"")?;
    if !name.contains('.') || name.split('.').any(str::is_empty) {
        refuse!("`{}` must be a namespace and a table, like \"bank.transfers\"", source.path("iceberg"));
    }
    let url = source.required("catalog", "\"https://catalog.example\"")?;
    match url.strip_prefix("https://").or(url.strip_prefix("http://")).and_then(|rest| rest.split('/').next())
    {
        None | Some("") => {
            refuse!("`{}` must be the http:// or https:// URL of a REST catalog", source.path("catalog"))
        }
        Some(host) if host.contains('@') => {
            refuse!(
                "`{}` holds a user or a password; give the secret in the environment instead",
                source.path("catalog")
            )
        }
        Some(_) => Ok((
            vec![name],
            Some(Catalog { url, warehouse: source.text("warehouse")?, prefix: source.text("prefix")? }),
        )),
    }
}

fn hierarchies(section: &Section, dimensions: &[String]) -> Result<Vec<Vec<String>>> {
    let read = |value: &Value| value.as_array()?.iter().map(texts).collect::<Option<Vec<_>>>();
    let mut hierarchies = section
        .get("hierarchies", "a list of lists, like [[\"city\", \"country\"]]", read)?
        .unwrap_or_default();
    for levels in &mut hierarchies {
        for level in levels.iter_mut() {
            let found = names::resolve("dimension", level, dimensions);
            level.clone_from(&dimensions[found.map_err(|error| error.at(section.path("hierarchies")))?]);
        }
        if let Some(repeated) = levels.iter().duplicates().next() {
            refuse!("`{}` repeats level `{repeated}`; name it once", section.path("hierarchies"));
        }
    }
    Ok(hierarchies)
}

fn text_options(section: &Section) -> Result<TextOptions> {
    let separator = |value: &Value| match value.as_str()?.as_bytes() {
        [byte] if !b"\"\r\n".contains(byte) => Some(*byte),
        b"\\t" | b"tab" => Some(b'\t'),
        _ => None,
    };
    let header = |value: &Value| match value.as_str() {
        Some(file) => Some(Header::File(file.to_owned())),
        None => texts(value).filter(|names| !names.is_empty()).map(Header::Names),
    };
    let mark = |value: &Value| {
        value.as_str().map(|text| text.trim().to_owned()).or_else(|| Some(value.as_integer()?.to_string()))
    };
    let marks = |value: &Value| match value.as_array() {
        Some(marks) => marks.iter().map(mark).collect(),
        None => Some(vec![mark(value)?]),
    };
    let orders = [("dmy", DateOrder::Dmy), ("mdy", DateOrder::Mdy), ("ymd", DateOrder::Ymd)];
    Ok(TextOptions {
        encoding: section.text("encoding")?,
        separator: section.get("separator", "one character, like \";\"", separator)?,
        skip: section.count("skip")?,
        header: section.get("header", "a file, or a list of column names", header)?,
        decimal: section.choice("decimal", &[(".", '.'), (",", ',')])?,
        dates: section.choice("dates", &orders)?,
        as_text: section.texts("as_text")?,
        sheet: section.text("sheet")?,
        part: section.choice("part", &[("nodes", GraphPart::Nodes), ("edges", GraphPart::Edges)])?,
        nulls: section.get("nulls", "a list of marks, like [\"NA\", \"?\"]", marks)?.unwrap_or_default(),
        quotes: section.choice("quotes", &Quotes::WORDS)?,
        matrix: section.choice("matrix", &Matrix::WORDS)?,
    })
}
