//! Turns the text of `cube.toml` into a [`Spec`].

use std::time::Duration;

use itertools::Itertools;
use toml::Value;

use super::levels;
use super::section::{Section, texts};
use super::{
    Budget, DateOrder, EdgeSpec, End, GraphPart, Header, Materialize, Refresh, Role, Spec, TableSpec,
    TextOptions,
};
use crate::measure::Measure;
use crate::{Mistake, Result, names, refuse, units};

const TABLE_KEYS: [&str; 18] = [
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
];
const DEFAULT_KEEP: Duration = Duration::from_secs(7 * 86_400);

impl Spec {
    pub fn parse(text: &str, default_name: &str) -> Result<Self> {
        let table =
            text.trim_start_matches('\u{feff}').parse().map_err(|error| Mistake(format!("{error}")))?;
        let top = ["name", "store", "vertices", "edges", "materialize", "refresh"];
        let top = Section::new(String::new(), table, &top)?;
        let mut tables = Vec::new();

        let (vertices, labels) = top.named("vertices")?;
        if labels.is_empty() {
            refuse!("there are no vertices; add a table like [vertices.person] with `source` and `id`");
        }
        for label in &labels {
            let Some(section) =
                vertices.section(label, &[&TABLE_KEYS[..], &["id", "duplicates"]].concat())?
            else {
                continue;
            };
            let id = section.required("id", "\"id\"")?;
            let role = Role::Vertex { id, keep_first: section.tolerates("duplicates", "first")? };
            tables.push(table_spec(label, &section, role)?);
        }
        let (edges, types) = top.named("edges")?;
        for name in &types {
            let keys = [&TABLE_KEYS[..], &["from", "to", "directed", "type", "dangling"]].concat();
            let Some(section) = edges.section(name, &keys)? else { continue };
            if labels.contains(name) {
                refuse!("`{name}` names both a label and an edge type; rename one");
            }
            let role = Role::Edge(EdgeSpec {
                ends: [end(&section, "from", &labels)?, end(&section, "to", &labels)?],
                directed: section.get("directed", "true or false", Value::as_bool)?.unwrap_or(true),
                pattern_type: section.text("type")?,
                skip_dangling: section.tolerates("dangling", "skip")?,
            });
            tables.push(table_spec(name, &section, role)?);
        }
        Ok(Self {
            name: top.text("name")?.unwrap_or_else(|| default_name.to_owned()),
            store: top.text("store")?,
            tables,
            materialize: materialize(&top)?,
            refresh: refresh(&top)?,
        })
    }
}

fn end(section: &Section, key: &str, labels: &[String]) -> Result<End> {
    let example = "{ vertex = \"person\", column = \"src\" }";
    let end = section.section(key, &["vertex", "column"])?.ok_or_else(|| section.missing(key, example))?;
    let label = names::resolve("label", &end.required("vertex", "\"person\"")?, labels);
    let vertex = labels[label.map_err(|error| error.at(end.path("vertex")))?].clone();
    Ok(End { vertex, column: end.required("column", "\"src\"")? })
}

fn table_spec(name: &str, section: &Section, role: Role) -> Result<TableSpec> {
    let (source, query) = (section.texts("source")?, section.text("query")?);
    if source.is_empty() && query.is_none() {
        return Err(section.missing("source", "\"rows.csv\""));
    }
    let (derive, derived) = section.named("derive")?;
    let derive = derived
        .into_iter()
        .map(|key| derive.required(&key, "\"a + b\"").map(|sql| (key, sql)))
        .try_collect()?;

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
        name: name.to_owned(),
        role,
        source,
        text,
        query,
        filter,
        derive,
        dimensions,
        hierarchies: Vec::new(),
        measures,
    };
    levels::expand(section, &mut table)?;
    table.hierarchies.splice(..0, hierarchies(section, &table.dimensions)?);
    Ok(table)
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
    })
}

fn materialize(top: &Section) -> Result<Materialize> {
    let Some(section) = top.section("materialize", &["budget", "views", "workload"])? else {
        return Ok(Materialize::default());
    };
    let size =
        |value: &Value| value.as_str().map(str::to_owned).or_else(|| Some(value.as_integer()?.to_string()));
    let views = section.count("views")?.map(|views| views as usize);
    let budget = match (section.get("budget", "a size like \"200MB\", or \"all\"", size)?, views) {
        (None, None) => Budget::Default,
        (Some(all), None) if names::same(&all, "all") => Budget::All,
        (Some(all), Some(_)) if names::same(&all, "all") => {
            refuse!("[materialize] has both budget = \"all\" and `views`; remove one")
        }
        (size, views) => {
            let bytes = size.map(|size| units::parse_bytes(&size)).transpose();
            Budget::Limits { bytes: bytes.map_err(|error| error.at(section.path("budget")))?, views }
        }
    };
    Ok(Materialize { budget, workload: section.text("workload")? })
}

fn refresh(top: &Section) -> Result<Refresh> {
    let Some(section) = top.section("refresh", &["cron", "timezone", "keep"])? else {
        return Ok(Refresh { cron: None, timezone: None, keep: DEFAULT_KEEP });
    };
    let keep = section.text("keep")?.map_or(Ok(DEFAULT_KEEP), |keep| units::parse_duration(&keep));
    Ok(Refresh {
        cron: section.text("cron")?,
        timezone: section.text("timezone")?,
        keep: keep.map_err(|error| error.at(section.path("keep")))?,
    })
}
