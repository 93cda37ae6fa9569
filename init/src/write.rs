//! Writes the spec: a table per label, and per edge type and pair of labels that it joins.

use foldhash::HashMap;
use graphcube_planner::names;
use graphcube_planner::spec::GraphPart;
use graphcube_planner::units::counted;
use indexmap::IndexMap;
use itertools::Itertools;
use url::Url;

use crate::profile::{Kind, Profile, Table};
use crate::roles::{Edges, Label, Roles, Target};
use crate::section::{Section, key, sql_name, toml};
use crate::tally::{Joins, Part, Tally};
use crate::{Found, Proposal, columns, words};

const INTRODUCTION: &str = "# Written by `graphcube init`. Dimensions, hierarchies and measures are guesses, and edges are\n\
    # taken as directed unless their file says otherwise. Change whatever does not fit.\n";
/// Groups of a first graph, above which it is hard to read.
const READABLE_GROUPS: u64 = 12;

/// The least is the best.
type Rank = (bool, bool, std::cmp::Reverse<Option<u64>>);
/// The name of an edge type, the labels that it joins, their parts of the vertex tables, and its rows.
type Joined = (String, [String; 2], [Option<Part>; 2], u64);

struct Writer<'a> {
    tables: &'a [Table],
    roles: &'a Roles,
    home: &'a Url,
    proposal: &'a mut Proposal,
    labels: HashMap<Part, String>,
    /// By edge table and side.
    implied: HashMap<(usize, usize), String>,
    /// Each label's best dimension to look at first, with a rank.
    looks: Vec<(Rank, String)>,
}

/// The labels or edge types in a table, each with its value in the label column and the filter that picks it.
fn parts(table: &Table) -> Vec<(Option<&str>, Option<String>, &Profile)> {
    let Some(column) = table.label.map(|column| sql_name(&table.names[column])) else {
        return vec![(None, None, &table.whole)];
    };
    let first =
        if table.has_several_labels { format!("split_part({column}, ';', 1)") } else { column.clone() };
    let filter = |label: Option<&str>| {
        label.map_or(format!("{column} IS NULL"), |label| format!("{first} = {}", names::literal(label)))
    };
    let labels = table.by_label.iter().map(|(label, profile)| (label.as_deref(), profile));
    labels
        .map(|(label, profile)| (label, Some(filter(label)).filter(|_| table.by_label.len() > 1), profile))
        .collect()
}

/// `knows` for `Person_knows_Person`.
fn between<'a>(name: &'a str, [from, to]: &[String; 2]) -> &'a str {
    let (start, end) = (from.len() + 1, name.len().saturating_sub(to.len() + 1));
    let is = |part: Option<&str>, expected: String| part.is_some_and(|part| names::same(part, &expected));
    let fits =
        start < end && is(name.get(..start), format!("{from}_")) && is(name.get(end..), format!("_{to}"));
    if fits { &name[start..end] } else { name }
}

impl Writer<'_> {
    fn unused(&self, name: &str) -> String {
        names::unused(
            &words::identifier(name),
            &self.proposal.tables.iter().map(|found| &found.name).collect_vec(),
        )
    }

    fn source(&self, section: &mut Section, tables: &[&Table], part: GraphPart) {
        let files = tables.iter().map(|table| &table.files).collect_vec();
        section.source(&files, Some(part).filter(|_| tables[0].findings.is_graph), self.home);
        for (column, setting) in tables[0].findings.ambiguous.iter().unique_by(|(_, setting)| *setting) {
            section.0 += &format!(
                "# {} is ambiguous, and stays text until you set {setting}\n",
                toml(column.as_str()).replace('\n', " ")
            );
        }
    }

    /// Adds dimensions and measures, and ends the section.
    fn finish(&mut self, mut section: Section, mut found: Found, of: Option<(&Table, &Profile, &[usize])>) {
        if let Some((table, profile, taken)) = of {
            let (choice, name) =
                (columns::choose(table, profile, taken, found.ends.is_some()), |c: &usize| {
                    table.names[*c].clone()
                });
            found.dimensions = choice.dimensions.iter().map(name).collect();
            let loose = table.files.sources.iter().filter(|source| source.layout.is_none());
            let folders = loose.flat_map(|source| source.partition.keys()).unique();
            found.dimensions.extend(folders.filter(|folder| table.position(folder).is_none()).cloned());
            section.list("dimensions", &found.dimensions);
            if !choice.hierarchies.is_empty() {
                let hierarchies =
                    choice.hierarchies.iter().map(|levels| levels.iter().map(name).collect_vec());
                section.line("hierarchies", toml(hierarchies.collect_vec()), "");
            }
            if let Some(time) = choice.time.as_ref().map(name) {
                section.line(&format!("levels.{}", key(&time)), toml(vec!["month", "year"]), "");
                found.dimensions.extend(["month", "year"].map(|level| format!("{time}_{level}")));
            }
            let measure =
                |(function, column): &(&str, usize)| format!("{function}({})", sql_name(&name(column)));
            found.measures = choice.measures.iter().map(measure).collect();
            section.list("measures", &found.measures);

            let groups = |column: &&usize| profile.columns[**column].distinct();
            let readable = choice.dimensions.iter().filter(|column| groups(column) <= READABLE_GROUPS);
            let best =
                readable.max_by_key(|column| (profile.columns[**column].kind == Kind::Text, groups(column)));
            let best = best.or(choice.dimensions.first()).map(name).or(found.dimensions.last().cloned());
            let rank = (found.ends.is_some(), choice.dimensions.is_empty(), std::cmp::Reverse(found.rows));
            self.looks.extend(best.map(|best| (rank, format!("{}.{best}", found.name))));
        }
        self.proposal.spec += &section.0;
        self.proposal.tables.push(found);
    }

    fn label(&mut self, label: &Label, tally: &Tally) {
        let table = &self.tables[label.table];
        let references = self
            .roles
            .edges
            .iter()
            .filter(|edges| edges.table == label.table)
            .filter_map(|edges| edges.reference);
        let taken = references
            .chain([label.id])
            .chain(table.label.filter(|_| !table.has_several_labels))
            .collect_vec();
        let (id, is_float) = (&table.names[label.id], table.whole.columns[label.id].kind == Kind::Whole);
        for (position, (value, filter, profile)) in parts(table).into_iter().enumerate() {
            let (name, counts) =
                (self.unused(value.unwrap_or(&label.name)), &tally.vertices[&(label.table, position)]);
            let mut section = Section::new("vertices", &name, &counted(counts.rows, "vertex", "vertices"));
            self.source(&mut section, &[table], GraphPart::Nodes);
            section.line("id", toml(id.as_str()), label.reason);
            if is_float {
                section.line(
                    &format!("derive.{}", key(id)),
                    toml(format!("CAST({} AS BIGINT)", sql_name(id))),
                    "",
                );
            }
            let mut fault = |count, one, many| {
                let fault = Some(counted(count, one, many)).filter(|_| count > 0)?;
                self.proposal.warnings.push(format!("{name}: {fault}, in {}", table.files.show()));
                Some(fault)
            };
            let empty =
                fault(counts.empty, "row has no id and is left out", "rows have no id and are left out");
            let filled = empty.as_ref().map(|_| match table.whole.columns[label.id].kind {
                Kind::Text => format!("{} <> ''", sql_name(id)),
                _ => format!("{} IS NOT NULL", sql_name(id)),
            });
            if filter.is_some() || filled.is_some() {
                section.line(
                    "where",
                    toml(filter.into_iter().chain(filled).join(" AND ")),
                    &empty.unwrap_or_default(),
                );
            }
            if let Some(repeated) = fault(
                counts.repeated,
                "row repeats an id and is left out",
                "rows repeat an id and are left out",
            ) {
                section.line("duplicates", toml("first"), &repeated);
            }
            fault(
                counts.shared,
                "id is another label's too, so its edges are ambiguous",
                "ids are another label's too, so their edges are ambiguous",
            );
            self.labels.insert((label.table, position), name.clone());
            let found = Found {
                name,
                ends: None,
                rows: Some(counts.rows),
                dimensions: Vec::new(),
                measures: Vec::new(),
            };
            self.finish(section, found, Some((table, profile, &taken)));
        }
    }

    /// Labels that have no file. Edge tables that are laid out alike share one.
    fn implied_labels(&mut self) {
        let mut implied = IndexMap::<_, Vec<(usize, usize)>>::new();
        for (position, edges) in self.roles.edges.iter().enumerate() {
            for (side, (_, target)) in edges.ends.iter().enumerate() {
                let (Target::Implied(name), table) = (target, &self.tables[edges.table]) else { continue };
                let columns = edges
                    .ends
                    .iter()
                    .filter(|(_, other)| other == target)
                    .map(|(column, _)| &table.names[*column]);
                let layout =
                    (name, columns.collect_vec(), &table.names, format!("{:?}", table.files.options));
                implied.entry(layout).or_default().push((position, side));
            }
        }
        for ((name, columns, ..), users) in implied {
            let name = self.unused(name);
            let tables = users
                .iter()
                .map(|(edges, _)| self.roles.edges[*edges].table)
                .unique()
                .map(|table| &self.tables[table]);
            let tables = tables.collect_vec();
            let mut section =
                Section::new("vertices", &name, "no file lists these, so they are the ends of the edges");
            self.source(&mut section, &tables, GraphPart::Nodes);
            let kinds = tables
                .iter()
                .cartesian_product(&columns)
                .filter_map(|(table, column)| Some(table.whole.columns[table.position(column)?].kind));
            let kind = kinds.max();
            if kind == Some(Kind::Text) {
                section.list("as_text", &columns.iter().map(|column| (*column).clone()).collect_vec());
            }
            let select = |column: &&String| {
                let column = sql_name(column);
                let id = if kind == Some(Kind::Whole) {
                    format!("CAST({column} AS BIGINT)")
                } else {
                    column.clone()
                };
                format!("SELECT DISTINCT {id} AS id FROM source WHERE {column} IS NOT NULL")
            };
            section.line("query", toml(columns.iter().map(select).join(" UNION ")), "");
            section.line("id", toml("id"), "");
            self.implied.extend(users.into_iter().map(|user| (user, name.clone())));
            self.finish(
                section,
                Found { name, ends: None, rows: None, dimensions: Vec::new(), measures: Vec::new() },
                None,
            );
        }
    }

    fn end_label(&self, position: usize, side: usize, part: Option<Part>) -> String {
        match (part, &self.roles.edges[position].ends[side].1) {
            (Some(part), _) => self.labels[&part].clone(),
            (None, Target::Tables(tables)) => self.labels[&(tables[0], 0)].clone(),
            (None, Target::Implied(_)) => self.implied[&(position, side)].clone(),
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
        let own_columns = edges.ends.each_ref().map(|(column, _)| table.names[*column].as_str());
        let columns = edges.query.as_ref().map_or(own_columns, |(_, columns)| *columns);
        let own_id =
            table.marked(|marker| matches!(marker, graphcube_sources::read::Marker::Id(_))).map(|(id, _)| id);
        let taken =
            edges.ends.iter().map(|(column, _)| *column).chain(table.label).chain(own_id).collect_vec();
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
                self.source(&mut section, &[table], GraphPart::Edges);
                if is_shared {
                    section.line("type", toml(kind.as_str()), "");
                }
                let present =
                    edges.reference.map(|column| format!("{} IS NOT NULL", sql_name(&table.names[column])));
                let varies = |side: &usize| !joined.iter().map(|(_, ends, ..)| &ends[*side]).all_equal();
                let of_label = |side: usize| {
                    let label = self.roles.label_of(parts[side]?.0)?;
                    let (id, column) =
                        (sql_name(&self.tables[label.table].names[label.id]), sql_name(columns[side]));
                    let is_text = self.tables[label.table].whole.columns[label.id].kind == Kind::Text;
                    Some((
                        format!("{column} IN (SELECT {id} FROM {})", sql_name(&ends[side])),
                        is_text.then(|| columns[side].to_owned()),
                    ))
                };
                let (tests, as_text): (Vec<_>, Vec<_>) = (0..2).filter(varies).filter_map(of_label).unzip();
                let all = filter.iter().chain(&present).chain(&tests).join(" AND ");
                section.list("as_text", &as_text.into_iter().flatten().collect_vec());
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
                    let end = format!(
                        "{{ vertex = {}, column = {} }}",
                        toml(ends[side].as_str()),
                        toml(columns[side])
                    );
                    section.line(key, end, if side == 0 { edges.reason } else { "" });
                }
                if table.findings.directed == Some(false) {
                    section.line("directed", false, "");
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
                    dimensions: Vec::new(),
                    measures: Vec::new(),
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

pub fn spec(tables: &[Table], roles: &Roles, tally: &Tally, home: &Url, proposal: &mut Proposal) {
    proposal.spec = INTRODUCTION.to_owned();
    let (labels, implied, looks) = Default::default();
    let mut writer = Writer { tables, roles, home, proposal, labels, implied, looks };
    roles.labels.iter().for_each(|label| writer.label(label, tally));
    writer.implied_labels();

    let mut kinds = Vec::new();
    for (position, (edges, types)) in roles.edges.iter().zip(&tally.edges).enumerate() {
        for ((value, ..), joins) in parts(&tables[edges.table]).into_iter().zip(types) {
            let joined = writer.joined(position, joins, value.filter(|_| edges.reference.is_none()));
            kinds.extend(joined.into_iter().map(|(kind, ..)| kind.to_lowercase()));
        }
    }
    let shared_names = kinds.into_iter().duplicates().collect_vec();
    for (position, (edges, types)) in roles.edges.iter().zip(&tally.edges).enumerate() {
        writer.edges(position, edges, types, &shared_names);
    }
    writer.proposal.first_look = writer.looks.into_iter().min().map(|(_, dimension)| dimension);
}
