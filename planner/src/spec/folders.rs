//! `[folders.NAME]`: the folder or path nodes of a query as a label, and their members as an edge type.

use super::section::Section;
use super::{EdgeSpec, End, Folders, Role, TableSpec};
use crate::{Result, names};

pub(super) const KEYS: [&str; 8] =
    ["query", "of", "timed", "derive", "dimensions", "hierarchies", "levels", "measures"];

pub(super) fn role() -> Role {
    Role::Vertex { id: Folders::NAME.to_owned(), keep_first: false }
}

/// Completes `label`, and gives the edges to its members.
pub(super) fn members(section: &Section, label: &mut TableSpec, labels: &[String]) -> Result<TableSpec> {
    let query = Some(section.required("query", "'fconstruct \"name\" SELECT ?member WHERE { … }'")?);
    let of = names::resolve("label", &section.required("of", "\"author\"")?, labels);
    let of = labels[of.map_err(|error| error.at(section.path("of")))?].clone();
    let timed = section.get("timed", "true or false", toml::Value::as_bool)?.unwrap_or(true);
    let ends = [(label.name.clone(), Folders::NAME), (of, Folders::MEMBER)];
    let ends = ends.map(|(vertex, column)| End { vertex, column: column.to_owned() });
    // The members of a folder that stands still may leave the graph.
    let role = Role::Edge(EdgeSpec { ends, directed: true, pattern_type: None, skip_dangling: !timed });
    label.folders = Some(Folders { timed });
    Ok(TableSpec { query, folders: label.folders, ..TableSpec::new(format!("{}_members", label.name), role) })
}
