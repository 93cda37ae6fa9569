//! Tells vertex tables from edge tables, and finds ids and ends.
//!
//! What a file declares comes first. Then a column refers to an id if its values are found there, and the less
//! its name says so, the more of them must be. Small integers are found in any id, so they need a name, unless
//! their table would otherwise be nothing at all.

use std::cmp::Reverse;

use graphcube_sources::read::Marker;
use itertools::Itertools;

use crate::profile::{Kind, Table};
use crate::words;

#[derive(Debug, Clone)]
pub struct Label {
    pub table: usize,
    pub name: String,
    pub id: usize,
    /// Why that is the id.
    pub reason: &'static str,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Target {
    /// Any of these vertex tables.
    Tables(Vec<usize>),
    /// A label of this name, which has only the ids that edges mention.
    Implied(String),
}

#[derive(Debug, Clone)]
pub struct Edges {
    pub table: usize,
    pub name: String,
    pub ends: [(usize, Target); 2],
    /// The rows are vertices too, and those with nothing in this column have no edge.
    pub reference: Option<usize>,
    /// SQL over `source` that makes the edges, and its two columns.
    pub query: Option<(String, [&'static str; 2])>,
    pub reason: &'static str,
}

#[derive(Debug, Clone, Default)]
pub struct Roles {
    pub labels: Vec<Label>,
    pub edges: Vec<Edges>,
}

impl Roles {
    pub fn uses(&self, table: usize) -> bool {
        self.label_of(table).is_some() || self.edges.iter().any(|edges| edges.table == table)
    }

    pub fn label_of(&self, table: usize) -> Option<&Label> {
        self.labels.iter().find(|label| label.table == table)
    }
}

/// Why a column is thought to refer to an id, weakest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Hint {
    Numbers,
    Text,
    IsEnd,
    Name,
}

#[derive(Debug, Clone, Copy)]
struct Link {
    column: usize,
    table: usize,
    id: usize,
    hint: Hint,
}

struct Guess<'a> {
    tables: &'a [Table],
    /// The two columns that a table's header declares or names as ends.
    ends: Vec<Option<[usize; 2]>>,
    /// The columns that could be a table's id, likeliest first.
    ids: Vec<Vec<usize>>,
}

fn declared_id(table: &Table) -> Option<(usize, &Marker)> {
    table.marked(|marker| matches!(marker, Marker::Id(_)))
}

fn declared_ends(table: &Table) -> Option<[(usize, &Marker); 2]> {
    Some([table.marked(|m| matches!(m, Marker::From(_)))?, table.marked(|m| matches!(m, Marker::To(_)))?])
}

fn has_id_name(table: &Table, column: usize) -> bool {
    declared_id(table).is_some_and(|(id, _)| id == column)
        || words::is_own_id(&table.names[column], &table.files.name)
}

fn possible_ids(table: &Table) -> Vec<usize> {
    let declared = declared_id(table).map(|(id, _)| id);
    let is_possible = |column: &usize| {
        let (sketch, least) =
            (&table.whole.columns[*column], if has_id_name(table, *column) { 0.5 } else { 0.98 });
        let is_filled = sketch.filled as f64 >= least * table.whole.rows as f64;
        let is_whole = sketch.may_hold_ids() && (sketch.kind != Kind::Whole || has_id_name(table, *column));
        declared == Some(*column)
            || (declared.is_none() || table.findings.is_graph)
                && is_whole
                && is_filled
                && sketch.uniqueness() >= least
    };
    let rank = |column: &usize| {
        (declared != Some(*column), !has_id_name(table, *column), !words::is_id(&table.names[*column]))
    };
    (0..table.names.len()).filter(is_possible).sorted_by_key(rank).collect()
}

impl Guess<'_> {
    fn hint(&self, table: usize, column: usize, target: usize, id: usize) -> Hint {
        let (own, other) = (&self.tables[table], &self.tables[target]);
        let (name, id_name) = (&own.names[column], &other.names[id]);
        let is_same_name =
            target != table && words::split(name) == words::split(id_name) && words::is_id(name);
        let is_parent = target == table && words::has_any(name, &["parent", "manager", "boss", "supervisor"]);
        match own.whole.columns[column].kind {
            _ if is_same_name || is_parent || words::refers_to(name, &other.files.name) => Hint::Name,
            _ if self.ends[table].is_some_and(|ends| ends.contains(&column)) => Hint::IsEnd,
            Kind::Text => Hint::Text,
            _ => Hint::Numbers,
        }
    }

    /// The id that a column most likely refers to.
    fn link(&self, table: usize, column: usize, among: impl Fn(usize) -> bool) -> Option<Link> {
        let (own, is_end) =
            (&self.tables[table], self.ends[table].is_some_and(|ends| ends.contains(&column)));
        let sketch = &own.whole.columns[column];
        if !is_end && (!sketch.may_hold_ids() || has_id_name(own, column) || own.label == Some(column)) {
            return None;
        }
        let ids =
            self.ids.iter().enumerate().flat_map(|(target, ids)| ids.iter().map(move |id| (target, *id)));
        let links =
            ids.filter(|found| *found != (table, column) && among(found.0)).filter_map(|(target, id)| {
                let (hint, other) = (self.hint(table, column, target, id), &self.tables[target]);
                let share =
                    sketch.share_in(&other.whole.columns[id]).or((hint == Hint::Name).then_some(1.0))?;
                // Two columns that are both unique are more likely two keys of one thing.
                let is_twin = self.ids[table].contains(&column)
                    && (target == table
                        || self.ids[table][0] == column
                            && target > table
                            && own.whole.rows >= other.whole.rows);
                let is_enough = match hint {
                    Hint::Name | Hint::IsEnd => share > 0.3,
                    Hint::Text => share >= 0.8 && sketch.distinct() > 1 && !is_twin,
                    Hint::Numbers => share >= 0.9 && target != table && has_id_name(other, id),
                };
                let covered = (1000.0 * other.whole.columns[id].share_in(sketch).unwrap_or(0.0)) as u32;
                let rank = (hint, (20.0 * share) as u32, has_id_name(other, id), covered, Reverse(id));
                is_enough.then_some((rank, Link { column, table: target, id, hint }))
            });
        links.max_by_key(|(rank, _)| *rank).map(|(_, link)| link)
    }

    fn links(&self, table: usize) -> Vec<Link> {
        let own = &self.tables[table];
        let columns = self.ends[table].map_or_else(|| (0..own.names.len()).collect(), Vec::from);
        // A file that holds a whole graph refers only to itself.
        let among =
            |other: usize| !own.findings.is_graph || self.tables[other].files.sources == own.files.sources;
        columns.into_iter().filter_map(|column| self.link(table, column, among)).collect()
    }

    /// The two ends of a table whose header names none, if it is one of edges.
    fn unnamed_ends(&self, table: usize, links: &[Link]) -> Option<[usize; 2]> {
        let own = &self.tables[table];
        let has_id = self.ids[table].first().is_some_and(|id| has_id_name(own, *id));
        let sure = links.iter().filter(|link| link.hint > Hint::Numbers).count();
        if declared_id(own).is_some() || (has_id && sure != 2) {
            return None;
        }
        let linked =
            links.iter().sorted_by_key(|link| (Reverse(link.hint), link.column)).map(|link| link.column);
        let is_alone = self.tables.len() == 1 || self.ids[table].is_empty();
        let others =
            (0..own.names.len()).filter(|column| is_alone && own.whole.columns[*column].may_hold_ids());
        let (one, other) = linked.chain(others).unique().next_tuple()?;
        Some([one.min(other), one.max(other)])
    }

    /// Where the ends of a table of edges lead.
    fn targets(&self, table: usize, ends: [usize; 2], roles: &Roles) -> [(usize, Target); 2] {
        let (own, links) = (&self.tables[table], self.links(table));
        let [from, to] = ends.map(|column| &own.whole.columns[column]);
        let is_named = words::ends(&ends.map(|column| own.names[column].as_str())).is_some()
            || declared_ends(own).is_some();
        let is_one_kind =
            is_named || (from.kind == Kind::Text && from.share_in(to).is_some_and(|share| share > 0.0));
        [0, 1].map(|side| {
            let (column, declared) = (ends[side], declared_ends(own).map(|ends| ends[side].1));
            let space = match declared {
                Some(Marker::From(space) | Marker::To(space)) => Some(space),
                _ => None,
            };
            let is_of_space = |label: &&Label| {
                let other = &self.tables[label.table];
                match own.findings.is_graph || other.findings.is_graph {
                    true => other.files.sources == own.files.sources,
                    false => space.is_some_and(|space| {
                        declared_id(other).is_some_and(|(_, id)| *id == Marker::Id(space.clone()))
                    }),
                }
            };
            let mut tables = roles.labels.iter().filter(is_of_space).map(|label| label.table).collect_vec();
            if tables.is_empty() && space.is_none_or(Option::is_none) {
                // Of two ends that are named as a pair, one that is found shows where to look for the other.
                let paired = links.first().filter(|_| is_named);
                tables.extend(
                    links.iter().find(|link| link.column == column).or(paired).map(|link| link.table),
                );
            }
            let implied = match (space.cloned().flatten(), words::meaning(&own.names[column]).join("_")) {
                (Some(space), _) => space,
                (None, name) if is_one_kind || name.is_empty() => "node".to_owned(),
                (None, name) => name,
            };
            (
                column,
                if tables.is_empty() {
                    Target::Implied(words::identifier(&implied))
                } else {
                    Target::Tables(tables)
                },
            )
        })
    }
}

pub fn guess(tables: &[Table]) -> Roles {
    let named_ends = |table: &Table| match declared_ends(table) {
        Some(ends) => Some(ends.map(|(column, _)| column)),
        None if declared_id(table).is_some() => None,
        None => words::ends(&table.names.iter().map(String::as_str).collect_vec()).filter(|ends| {
            ends.iter().all(|end| table.whole.columns[*end].may_hold_ids() || table.whole.rows == 0)
        }),
    };
    let ends = tables.iter().map(named_ends).collect_vec();
    let ids = tables
        .iter()
        .zip(&ends)
        .map(|(table, ends)| if ends.is_some() { Vec::new() } else { possible_ids(table) });
    let mut guess = Guess { tables, ids: ids.collect(), ends };
    let all = 0..tables.len();

    let links = all.clone().map(|table| guess.links(table)).collect_vec();
    let is_referred_to = |table: usize| {
        let from_others =
            links.iter().enumerate().filter(|(other, _)| *other != table).flat_map(|(_, links)| links);
        from_others.into_iter().any(|link| link.table == table && link.hint > Hint::Numbers)
    };
    let were_named = guess.ends.iter().map(Option::is_some).collect_vec();
    for table in all.clone().filter(|table| !were_named[*table] && !is_referred_to(*table)) {
        guess.ends[table] = guess.unnamed_ends(table, &links[table]);
    }

    // A label has one id: the column that is referred to most.
    let mut roles = Roles::default();
    for table in all.clone() {
        let counts = |(from, link): (usize, &Link)| {
            let is_end = guess.ends[from].is_some_and(|ends| ends.contains(&link.column));
            (link.table == table && (is_end || link.hint > Hint::Numbers)).then_some(link.id)
        };
        let votes =
            links.iter().enumerate().flat_map(|(from, links)| links.iter().map(move |link| (from, link)));
        let votes = votes.filter_map(counts).counts();
        let id = guess.ids[table]
            .iter()
            .copied()
            .min_by_key(|id| Reverse(votes.get(id)))
            .filter(|_| guess.ends[table].is_none());
        guess.ids[table] = id.into_iter().collect();
        roles.labels.extend(id.map(|id| {
            let reason = match declared_id(&tables[table]) {
                Some((declared, _)) if declared == id => "declared by the file",
                _ if votes.contains_key(&id) => "guessed: edges hold its values",
                _ => "guessed: its values are unique",
            };
            Label { table, name: tables[table].files.name.clone(), id, reason }
        }));
    }
    for (table, own) in tables.iter().enumerate() {
        if let Some(ends) = guess.ends[table] {
            let reason = match declared_ends(own) {
                Some(_) => "declared by the file",
                None if were_named[table] => "guessed from the names",
                None => "guessed from the values",
            };
            let ends = guess.targets(table, ends, &roles);
            roles.edges.push(Edges {
                table,
                name: own.files.name.clone(),
                ends,
                reference: None,
                query: None,
                reason,
            });
        } else if let Some(label) = roles.label_of(table).filter(|_| declared_id(own).is_none()).cloned() {
            for link in guess
                .links(table)
                .into_iter()
                .filter(|link| link.hint > Hint::Numbers && link.column != label.id)
            {
                let name = words::identifier(&format!(
                    "{}_{}",
                    label.name,
                    words::meaning(&own.names[link.column]).join("_")
                ));
                let ends = [(label.id, table), (link.column, link.table)]
                    .map(|(column, to)| (column, Target::Tables(vec![to])));
                let reason = "guessed: the column holds ids of that label";
                roles.edges.push(Edges {
                    table,
                    name,
                    ends,
                    reference: Some(link.column),
                    query: None,
                    reason,
                });
            }
        }
    }
    roles
}
