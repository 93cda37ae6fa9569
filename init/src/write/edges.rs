//! Writes the `[edges.…]` of a spec: one for each edge type and pair of labels that it joins.

use graphcube_planner::names;
use graphcube_planner::spec::GraphPart;
use graphcube_planner::units::counted;
use itertools::Itertools;

use super::{Writer, parts};
use crate::profile::Table;
use crate::roles::{Edges, Target};
use crate::section::{Section, is_filled, key_columns, sql_name, toml};
use crate::sketch::Kind;
use crate::tally::{Joins, Part, Tally};
use crate::{Found, words};

/// The name of an edge type, the labels that it joins, their parts of the vertex tables, and its rows.
type Joined = (String, [String; 2], [Option<Part>; 2], u64);

/// `knows` for `Person_knows_Person`.
fn between<'a>(name: &'a str, [from, to]: &[String; 2]) -> &'a str {
    let (start, end) = (from.len() + 1, name.len().saturating_sub(to.len() + 1));
    let is = |part: Option<&str>, expected: String| part.is_some_and(|part| names::same(part, &expected));
    let fits =
        start < end && is(name.get(..start), format!("{from}_")) && is(name.get(end..), format!("_{to}"));
    if fits { &name[start..end] } else { name }
}

/// Why the edges that have this `value` in the label column are undirected, if they are.
fn undirected(table: &Table, value: Option<&str>) -> Option<&'static str> {
    match table.direction() {
        _ if table.findings.directed.is_some() => (table.findings.directed == Some(false)).then_some(""),
        Some(column) if table.label == Some(column) => value.is_some_and(words::is_undirected).then_some(""),
        Some(column) => table
            .sketch(column)
            .examples
            .iter()
            .all(|text| words::is_undirected(text))
            .then_some("a column says so"),
        None => table.says("undirected sym").then_some("a comment says so"),
    }
}

impl Writer<'_> {
    pub(super) fn all_edges(&mut self, tally: &Tally) {
        let (tables, roles) = (self.tables, self.roles);
        let mut kinds = Vec::new();
        for (position, (edges, types)) in roles.edges.iter().zip(&tally.edges).enumerate() {
            for ((value, ..), joins) in parts(&tables[edges.table]).into_iter().zip(types) {
                let joined = self.joined(position, joins, value.filter(|_| edges.reference.is_none()));
                kinds.extend(joined.into_iter().map(|(kind, ..)| kind.to_lowercase()));
            }
        }
        let shared_names = kinds.into_iter().duplicates().collect_vec();
        for (position, (edges, types)) in roles.edges.iter().zip(&tally.edges).enumerate() {
            self.edges(position, edges, types, &shared_names);
        }
    }

    fn end_label(&self, position: usize, side: usize, part: Option<Part>) -> String {
        match (part, &self.roles.edges[position].ends[side].1) {
            (Some(part), _) => self.labels[&part].clone(),
            (None, Target::Tables(tables)) => self.labels[&(tables[0], 0)].clone(),
            (None, Target::Implied(label)) => self.implied[*label].clone(),
        }
    }

    /// Each table of edges that is to be written.
    fn joined(&self, position: usize, joins: &Joins, value: Option<&str>) -> Vec<Joined> {
        let none = Some(([None, None], 0)).filter(|_| joins.between.is_empty());
        let pairs = joins.between.iter().map(|(parts, rows)| (*parts, *rows)).chain(none);
        let pair = |(parts, rows): ([Option<Part>; 2], u64)| {
            let ends = [0, 1].map(|side| self.end_label(position, side, parts[side]));
            (
                words::identifier(value.unwrap_or_else(|| between(&self.roles.edges[position].name, &ends))),
                ends,
                parts,
                rows,
            )
        };
        pairs.map(pair).collect()
    }

    fn edges(&mut self, position: usize, edges: &Edges, types: &[Joins], shared_names: &[String]) {
        let table = &self.tables[edges.table];
        let own_columns = edges.ends.each_ref().map(|(column, _)| table.name(*column));
        let columns = edges.query.as_ref().map_or(own_columns, |(_, columns)| *columns);
        let attributes =
            self.attributes.iter().filter(|(of, _)| *of == edges.table).map(|(_, column)| *column);
        let taken = edges.ends.iter().flat_map(|(column, _)| table.columns.parts(*column));
        let taken = taken
            .chain(table.label)
            .chain(table.declared_id().map(|(id, _)| id))
            .chain(attributes)
            .collect_vec();
        let parts = if edges.reference.is_some() { vec![(None, None, &table.whole)] } else { parts(table) };
        for ((value, filter, profile), joins) in parts.into_iter().zip(types) {
            let joined = self.joined(position, joins, value);
            for (number, (kind, ends, parts, rows)) in joined.iter().enumerate() {
                let is_shared = shared_names.contains(&kind.to_lowercase()) || self.unused(kind) != *kind;
                let name = self.unused(&if is_shared {
                    format!("{}_{kind}_{}", ends[0], ends[1])
                } else {
                    kind.clone()
                });
                let mut section = Section::new("edges", &name, &counted(*rows, "edge", "edges"));
                let present = edges.reference.map(|column| is_filled(table, column));
                let varies = |side: &usize| !joined.iter().map(|(_, ends, ..)| &ends[*side]).all_equal();
                let of_label = |side: usize| {
                    let label = self.roles.label_of(parts[side]?.0)?;
                    let (id, column) =
                        (sql_name(self.tables[label.table].name(label.id)), sql_name(columns[side]));
                    let is_text = self.tables[label.table].whole.columns[label.id].kind == Kind::Text;
                    Some((
                        format!("{column} IN (SELECT {id} FROM {})", sql_name(&ends[side])),
                        is_text.then(|| columns[side].to_owned()),
                    ))
                };
                let (tests, as_text): (Vec<_>, Vec<_>) = (0..2).filter(varies).filter_map(of_label).unzip();
                let all = filter.iter().chain(&present).chain(&tests).join(" AND ");
                self.source(
                    &mut section,
                    &[table],
                    GraphPart::Edges,
                    &as_text.into_iter().flatten().collect_vec(),
                );
                if is_shared {
                    section.line("type", toml(kind.as_str()), "");
                }
                match &edges.query {
                    Some((query, _)) => section.line("query", toml(query.as_str()), ""),
                    None if !tests.is_empty() => section.line(
                        "query",
                        toml(format!("SELECT * FROM source WHERE {all}")),
                        "the type joins other labels too",
                    ),
                    None if !all.is_empty() => section.line("where", toml(all), ""),
                    None => {}
                }
                for (side, key) in ["from", "to"].into_iter().enumerate() {
                    let column = if edges.query.is_some() {
                        toml(columns[side])
                    } else {
                        key_columns(table, edges.ends[side].0)
                    };
                    let end = format!("{{ vertex = {}, column = {column} }}", toml(ends[side].as_str()));
                    section.line(key, end, if side == 0 { edges.reason } else { "" });
                }
                if let Some(reason) = undirected(table, value) {
                    section.line("directed", false, reason);
                }
                if joins.dangling > 0 {
                    let fault = counted(
                        joins.dangling,
                        "edge has an empty or unknown end and is left out",
                        "edges have an empty or unknown end and are left out",
                    );
                    section.line("dangling", toml("skip"), &fault);
                    self.proposal
                        .warnings
                        .extend((number == 0).then(|| format!("{kind}: {fault}, in {}", table.files.show())));
                }
                let found = Found {
                    name,
                    ends: Some(ends.clone()),
                    rows: Some(*rows),
                    matched: joins.matched(),
                    ..Found::default()
                };
                self.finish(
                    section,
                    found,
                    Some((table, profile, &taken[..])).filter(|_| edges.reference.is_none()),
                );
            }
        }
    }
}
