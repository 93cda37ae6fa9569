//! `rotate` and `stretch`, written out as tables with a `query`.
//!
//! Rotating `wrote` turns each paper into edges between its authors. Stretching `calls` turns each call into a
//! vertex, with an edge from its caller and one to its callee.

use super::section::Section;
use super::{EdgeSpec, End, Role, TableSpec};
use crate::Result;
use crate::names::{
    quoted, {self},
};

fn edge_type<'a>(
    section: &Section,
    key: &str,
    name: &str,
    tables: &'a [TableSpec],
) -> Result<(&'a TableSpec, &'a EdgeSpec)> {
    section.excludes(key, &["source", "query", "from", "to"])?;
    let types: Vec<_> = tables.iter().filter_map(|table| Some((table, table.edge()?))).collect();
    let known: Vec<_> = types.iter().map(|(table, _)| &table.name).collect();
    Ok(types[names::resolve("edge type", name, &known).map_err(|error| error.at(section.path(key)))?])
}

/// The ends and the query of a rotated edge type, and the label whose vertices become its edges.
pub(super) fn rotate<'a>(
    section: &Section,
    name: &str,
    directed: bool,
    tables: &'a [TableSpec],
) -> Result<([End; 2], String, Option<&'a TableSpec>)> {
    let (table, edge) = edge_type(section, "rotate", name, tables)?;
    let through = match section.text("through")?.as_deref() {
        None | Some("to") => 1,
        Some("from") => 0,
        Some(label) => names::resolve("end", label, &edge.ends.each_ref().map(|end| &end.vertex))
            .map_err(|error| error.at(section.path("through")))?,
    };
    let (kept, middle) = (&edge.ends[1 - through], &edge.ends[through]);
    let label = tables.iter().find(|table| table.name == middle.vertex);
    let ends = ["from", "to"]
        .map(|side| End { vertex: kept.vertex.clone(), column: format!("{side}_{}", kept.vertex) });
    let pair = |kept: &End, middle: &End| {
        format!(
            "SELECT {} AS kept, {} AS middle FROM {}",
            quoted(&kept.column),
            quoted(&middle.column),
            quoted(&table.name)
        )
    };
    let pairs = match !edge.directed && kept.vertex == middle.vertex {
        true => format!("({} UNION {})", pair(kept, middle), pair(middle, kept)),
        false => format!("(SELECT DISTINCT * FROM ({}))", pair(kept, middle)),
    };
    let query = format!(
        "SELECT a.kept AS {}, b.kept AS {}, m.* FROM {pairs} a JOIN {pairs} b ON a.middle = b.middle AND a.kept {} b.kept \
         JOIN {} m ON m.{} = a.middle",
        quoted(&ends[0].column),
        quoted(&ends[1].column),
        if directed { "<>" } else { "<" },
        quoted(&middle.vertex),
        quoted(label.and_then(TableSpec::id).unwrap_or_default()),
    );
    Ok((ends, query, label))
}

/// Completes a stretched label, and gives its two edge types.
pub(super) fn stretch(
    section: &Section,
    name: &str,
    label: &mut TableSpec,
    tables: &[TableSpec],
) -> Result<[TableSpec; 2]> {
    let (table, edge) = edge_type(section, "stretch", name, tables)?;
    let (id, [from, to]) =
        (label.id().unwrap_or_default().to_owned(), edge.ends.each_ref().map(|end| quoted(&end.column)));
    label.query = Some(format!(
        "SELECT row_number() OVER (ORDER BY {from}, {to}) AS {}, * FROM {}",
        quoted(&id),
        quoted(&table.name)
    ));
    inherit(section, label, table);
    Ok([0, 1].map(|end| {
        let mut ends = [edge.ends[end].clone(), End { vertex: label.name.clone(), column: id.clone() }];
        let query =
            format!("SELECT {}, {} FROM {}", quoted(&ends[0].column), quoted(&id), quoted(&label.name));
        ends.rotate_left(end);
        let role = Role::Edge(EdgeSpec { ends, directed: true, pattern_type: None, skip_dangling: false });
        TableSpec {
            query: Some(query),
            ..TableSpec::new(format!("{}_{}", label.name, ["from", "to"][end]), role)
        }
    }))
}

/// A table that names no dimensions or measures has those of the table that its rows were.
pub(super) fn inherit(section: &Section, table: &mut TableSpec, from: &TableSpec) {
    if !section.has("dimensions") && !section.has("levels") {
        (table.dimensions, table.hierarchies) = (from.dimensions.clone(), from.hierarchies.clone());
    }
    if !section.has("measures") {
        table.measures.clone_from(&from.measures);
    }
}
