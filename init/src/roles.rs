//! Decides which tables are labels and which are edges, and which column is each label's id.
//!
//! Each table can be read in two ways, and the one with more points wins. As edges it has the strength of its best
//! pair of ends. As vertices it has the points of its best key, and twice those of the best link that leads to it.
//! So `trips(id, start, end)` is edges, and `people(id, born_in, died_in)` is a label if `calls` refers to it.
//!
//! Whenever the second best is close, that is noted as a doubt, with the way to choose it.

use graphcube_planner::spec::Header;
use itertools::Itertools;

use crate::evidence::{Evidence, Link, OWN_ID, is_row_number};
use crate::implied::Implied;
use crate::pairs::{self, Pair};
use crate::profile::Table;
use crate::sketch::Kind;
use crate::{targets, words};

/// The least strength of a pair that is taken without a doubt.
const ENOUGH: f64 = 3.0;
/// Readings that differ by less are both told.
const CLOSE: f64 = 2.0;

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
    /// One of [`Roles::implied`].
    Implied(usize),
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
    pub implied: Vec<Implied>,
    pub edges: Vec<Edges>,
    /// Each with the table that it is about.
    pub doubts: Vec<(usize, String)>,
    /// Tables that only say more about the vertices of another, each with that one.
    pub extensions: Vec<(usize, usize)>,
}

impl Roles {
    pub fn uses(&self, table: usize) -> bool {
        self.label_of(table).is_some() || self.edges.iter().any(|edges| edges.table == table)
    }

    pub fn label_of(&self, table: usize) -> Option<&Label> {
        self.labels.iter().find(|label| label.table == table)
    }

    /// Whether any edge has an end in this table.
    pub fn reaches(&self, table: usize) -> bool {
        let mut ends = self.edges.iter().flat_map(|edges| &edges.ends);
        ends.any(|(_, target)| matches!(target, Target::Tables(tables) if tables.contains(&table)))
    }

    /// In a file with no header, calls the ends `source` and `target`, unless a doubt speaks of them.
    pub fn name_ends(&self, tables: &mut [Table]) {
        for edges in self.edges.iter().filter(|edges| edges.reference.is_none()) {
            let table = &mut tables[edges.table];
            if !table.files.has_no_header() || self.doubts.iter().any(|(about, _)| *about == edges.table) {
                continue;
            }
            for ((column, _), name) in edges.ends.iter().zip(["source", "target"]) {
                let old = std::mem::replace(&mut table.columns.names[*column], name.to_owned());
                table
                    .files
                    .options
                    .as_text
                    .iter_mut()
                    .filter(|kept| **kept == old)
                    .for_each(|kept| name.clone_into(kept));
            }
            table.files.options.header = Some(Header::Names(table.columns.names.clone()));
        }
    }
}

/// Whether each row has a name of its own, beside any id.
fn has_names(evidence: &Evidence, table: usize) -> bool {
    let own = &evidence.tables[table];
    let mut keys = (0..own.width())
        .filter(|column| own.sketch(*column).kind == Kind::Text && own.sketch(*column).uniqueness() >= 0.98);
    keys.any(|column| {
        words::has_any(own.name(column), "name title")
            && words::without_roles(own.name(column)).len() == words::split(own.name(column)).len()
    })
}

/// The points for reading a table as vertices, before any link leads to it. `None` if it has no key.
fn as_vertices(evidence: &Evidence, table: usize) -> Option<f64> {
    let (own, key) = (&evidence.tables[table], evidence.keys[table].first()?);
    let references =
        (0..own.width()).filter(|column| evidence.best(table, *column).is_some_and(|link| link.is_sure));
    // Things have names, and an edge has only two ends.
    let is_thing = key.points >= OWN_ID && (references.count() > 2 || has_names(evidence, table));
    let bonus = |holds: bool| if holds { 8.0 } else { 0.0 };
    Some(key.points.max(0.0) + bonus(is_thing) + bonus(words::is_of_vertices(&own.files.name)))
}

/// Whether a pair wins over the table's points as vertices, if it has any.
fn is_edges(evidence: &Evidence, table: usize, pair: &Pair, vertices: Option<f64>) -> bool {
    match (vertices, evidence.extends[table]) {
        (Some(points), _) => pair.strength() > points && pair.strength() >= ENOUGH,
        // Further ids of the same things are no edges.
        (None, Some(_)) => pair.strength() >= ENOUGH + 3.0,
        // Rows that repeat a known id beside something else join the two.
        (None, None) => pair.strength() >= ENOUGH || (pair.alone[0] >= 1.0 && pair.total() >= 2.0 * ENOUGH),
    }
}

/// The links that speak for an id in `target`: sure ones, and those from the ends of edges.
fn votes<'a>(evidence: &'a Evidence, ends: &[Option<Pair>], target: usize) -> Vec<(usize, &'a [Link])> {
    let mut votes = Vec::new();
    for (table, columns) in evidence.links.iter().enumerate() {
        for (column, links) in columns.iter().enumerate() {
            let is_end = table != target && ends[table].is_some_and(|pair| pair.ends.contains(&column));
            if links
                .first()
                .is_some_and(|best| best.table == target && (best.is_sure || (is_end && best.points >= 1.0)))
            {
                votes.push((table, &links[..]));
            }
        }
    }
    votes
}

/// The ends of each table that holds edges.
fn choose_ends(evidence: &Evidence, doubts: &mut Vec<(usize, String)>) -> Vec<Option<Pair>> {
    let all = 0..evidence.tables.len();
    let pairs = all.clone().map(|table| pairs::of(evidence, table)).collect_vec();
    let decide = |vertices: &[Option<f64>]| {
        let best = |table: usize| {
            pairs[table].first().copied().filter(|pair| is_edges(evidence, table, pair, vertices[table]))
        };
        all.clone().map(best).collect_vec()
    };
    let mut vertices = all.clone().map(|table| as_vertices(evidence, table)).collect_vec();
    let leaning = decide(&vertices);
    let names = |table: usize| {
        let own = &evidence.tables[table];
        let pair = leaning[table].filter(|_| !own.files.has_no_header())?;
        Some(pair.ends.map(|column| own.name(column)))
    };
    for (table, points) in vertices.iter_mut().enumerate() {
        // Tables with the same two ends do not refer to each other.
        let is_other = |from: usize| from != table && (names(table).is_none() || names(table) != names(from));
        let votes = votes(evidence, &leaning, table).into_iter().filter(|(from, _)| is_other(*from));
        *points =
            points.map(|points| points + 2.0 * votes.map(|(_, links)| links[0].points).fold(0.0, f64::max));
    }
    let mut ends = decide(&vertices);
    let has_references = all.clone().any(|table| !votes(evidence, &ends, table).is_empty());
    if ends.iter().all(Option::is_none) && !has_references {
        // The files were given as a graph, so a weak pair is better than none.
        for table in all.clone().filter(|table| evidence.extends[*table].is_none()) {
            ends[table] = pairs[table]
                .first()
                .copied()
                .filter(|pair| pair.strength() >= vertices[table].unwrap_or(0.0));
        }
    }
    for table in all {
        let doubt = doubt_of_reading(evidence, table, &pairs[table], ends[table].is_some(), vertices[table]);
        doubts.extend(doubt.map(|doubt| (table, doubt)));
    }
    ends
}

fn doubt_of_reading(
    evidence: &Evidence,
    table: usize,
    pairs: &[Pair],
    is_edges: bool,
    vertices: Option<f64>,
) -> Option<String> {
    let (own, best) = (&evidence.tables[table], pairs.first()?);
    let show = |pair: &Pair| format!("from `{}` to `{}`", own.name(pair.ends[0]), own.name(pair.ends[1]));
    let id = evidence.keys[table].first().map(|key| own.name(key.column));
    let is_close =
        best.strength() >= ENOUGH && vertices.is_some_and(|points| (best.strength() - points).abs() < CLOSE);
    // A station's name or town is no other reading than its id.
    let rival = pairs[1..].iter().find(|pair| {
        let is_named_as_well =
            pair.pairing.is_some() && pair.pairing >= best.pairing && pair.strength() >= ENOUGH;
        (best.total() - pair.total() < CLOSE || is_named_as_well) && !best.determines(pair, own)
    });
    Some(match (is_edges, rival) {
        (false, _) if is_close => {
            format!(
                "its rows are read as vertices, and could be edges {}; for that, move it to [edges]",
                show(best)
            )
        }
        (false, _) => return None,
        (true, Some(rival)) => format!(
            "its edges are read as going {}, and could as well go {}; for that, change the columns of `from` and `to`",
            show(best),
            show(rival)
        ),
        (true, None) if is_close => format!(
            "its rows are read as edges {}, and could be vertices with the id `{}`; for that, move it to [vertices]",
            show(best),
            id?
        ),
        (true, None) if best.strength() < ENOUGH && best.total() < 2.0 * ENOUGH => format!(
            "its rows are read as edges {}, which little speaks for; check the columns of `from` and `to`",
            show(best)
        ),
        (true, None) => return None,
    })
}

/// A label has one id: the key that is referred to best.
fn choose_id(
    evidence: &Evidence,
    ends: &[Option<Pair>],
    table: usize,
    doubts: &mut Vec<(usize, String)>,
) -> Option<Label> {
    let (own, votes) = (&evidence.tables[table], votes(evidence, ends, table));
    let support = |key: usize| {
        let of = |links: &[Link]| {
            links.iter().find(|link| (link.table, link.key) == (table, key)).map(|link| link.points)
        };
        votes.iter().filter_map(|(_, links)| of(links)).sum::<f64>() / votes.len().max(1) as f64
    };
    let mut keys = evidence.keys[table]
        .iter()
        .map(|key| (key.column, support(key.column)))
        .sorted_by(|a, b| b.1.total_cmp(&a.1));
    let (id, points) = keys.next()?;
    let is_rival = |(other, its): &(usize, f64)| {
        *its > 0.0 && points - its < 0.5 && !own.sketch(id).mirrors(own.sketch(*other))
    };
    if let Some((other, _)) = keys.find(is_rival) {
        let [id, other] = [id, other].map(|column| own.name(column));
        doubts.push((
            table,
            format!("its id is taken to be `{id}`, and edges fit `{other}` too; for that, change `id`"),
        ));
    } else if is_row_number(own, id) && !votes.is_empty() {
        let name = own.name(id);
        doubts.push((
            table,
            format!("edges fit only its row numbers, `{name}`; if they mean another column, change `id`"),
        ));
    }
    let reason = match own.declared_id() {
        Some((declared, _)) if declared == id && own.findings.is_numbered => "the position among the nodes",
        Some((declared, _)) if declared == id => "declared by the file",
        _ if !votes.is_empty() => "guessed: edges hold its values",
        _ => "guessed: its values are unique",
    };
    Some(Label { table, name: own.files.name.clone(), id, reason })
}

/// An edge type for each column of a label that surely holds ids.
fn references(evidence: &Evidence, label: &Label) -> Vec<Edges> {
    let own = &evidence.tables[label.table];
    let reference = |column: usize| {
        let link = evidence.best(label.table, column).filter(|link| link.is_sure && column != label.id)?;
        let name = match own.columns.composites.contains_key(&column) {
            true => evidence.tables[link.table].files.name.clone(),
            false => words::meaning(own.name(column)).join("_"),
        };
        Some(Edges {
            table: label.table,
            name: words::identifier(&format!("{}_{name}", label.name)),
            ends: [(label.id, label.table), (column, link.table)]
                .map(|(column, to)| (column, Target::Tables(vec![to]))),
            reference: Some(column),
            query: None,
            reason: "guessed: the column holds ids of that label",
        })
    };
    (0..own.width()).filter_map(reference).collect()
}

/// Keeps a label that no edge reaches only if it is plainly one, and no copy of another.
fn drop_strays(evidence: &Evidence, roles: &mut Roles) {
    let ids = |label: &Label| evidence.tables[label.table].sketch(label.id);
    let (reached, strays): (Vec<_>, Vec<_>) =
        roles.labels.iter().cloned().partition(|label| roles.reaches(label.table));
    for stray in strays.iter().filter(|stray| evidence.tables[stray.table].declared_id().is_none()) {
        let is_copy = |label: &&Label| {
            let is_named_alike = words::subject(evidence.tables[label.table].name(label.id))
                == words::subject(evidence.tables[stray.table].name(stray.id));
            is_named_alike && ids(stray).share_in(ids(label)).min(ids(label).share_in(ids(stray))) > 0.98
        };
        let original = reached
            .iter()
            .find(is_copy)
            .filter(|_| !has_names(evidence, stray.table))
            .map(|label| (stray.table, label.table));
        let points = evidence.keys[stray.table].first().map_or(0.0, |key| key.points);
        let is_table = evidence.tables[stray.table].width() > 1 || points >= 2.0;
        if original.is_some() || !(points >= OWN_ID || (roles.edges.is_empty() && is_table)) {
            roles.labels.retain(|label| label.table != stray.table);
            roles.extensions.extend(original);
        }
    }
}

pub fn guess(tables: &[Table]) -> Roles {
    let (mut evidence, mut roles) = (Evidence::new(tables), Roles::default());
    let ends = choose_ends(&evidence, &mut roles.doubts);
    evidence.retain_keys(|table, _| ends[table].is_none());
    roles.labels =
        (0..tables.len()).filter_map(|table| choose_id(&evidence, &ends, table, &mut roles.doubts)).collect();
    evidence.retain_keys(|table, key| roles.label_of(table).is_some_and(|label| label.id == key));
    for (table, own) in tables.iter().enumerate() {
        if let Some(pair) = &ends[table] {
            let reason = match (own.declared_ends(), pair.pairing) {
                (Some(_), _) => "declared by the file",
                (None, Some(_)) => "guessed from the names",
                (None, None) => "guessed from the values",
            };
            let ends = targets::of(&evidence, table, pair, &mut roles);
            roles.edges.push(Edges {
                table,
                name: own.files.name.clone(),
                ends,
                reference: None,
                query: None,
                reason,
            });
        } else if let Some(label) = roles.label_of(table) {
            roles.edges.extend(references(&evidence, label));
        } else {
            roles.extensions.extend(evidence.extends[table].map(|other| (table, other)));
        }
    }
    drop_strays(&evidence, &mut roles);
    let used = (0..tables.len()).filter(|table| roles.uses(*table)).collect_vec();
    roles.doubts.retain(|(table, _)| used.contains(table));
    roles
}
