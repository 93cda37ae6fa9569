//! Weighs which columns could be a table's id, and which columns refer to those.
//!
//! All evidence is in *points*, so that names and values can outweigh each other. About 5 is one good reason.
//!
//! ```text
//! ratings.film_id ─► films.film_id    5 for the name, 0 for small integers, 2 for covering the films    7
//! ratings.user_id ─► films.film_id   -2 for naming something else, 0, and 1 for covering half          -1
//! wrote.who       ─► authors.name     0, 5 for words that match, and 2                                  7
//! ```

use std::cmp::Reverse;

use itertools::Itertools;

use crate::profile::{CompositeRole, Table};
use crate::sketch::{Kind, Overlap};
use crate::words;

/// Columns beyond these are not thought to be ids or ends.
pub const MOST_COLUMNS: usize = 60;
const MOST_KEYS: usize = 4;
/// The points of a column that is called like the id of its table.
pub const OWN_ID: f64 = 4.0;
/// A match of values with this much surprise is no accident.
pub const SURPRISING: f64 = 2.5;

/// A column that could be its table's id.
#[derive(Debug, Clone, Copy)]
pub struct Key {
    pub column: usize,
    pub points: f64,
}

/// That a column holds the values of a key.
#[derive(Debug, Clone, Copy)]
pub struct Link {
    pub table: usize,
    pub key: usize,
    pub points: f64,
    pub share: f64,
    /// Its name or its values leave little doubt.
    pub is_sure: bool,
    /// It is called after something else.
    pub is_foreign: bool,
}

pub struct Evidence<'a> {
    pub tables: &'a [Table],
    /// By table, the likeliest first.
    pub keys: Vec<Vec<Key>>,
    /// By table and column, the likeliest first.
    pub links: Vec<Vec<Vec<Link>>>,
    /// For a table that only says more about the rows of another: that one.
    pub extends: Vec<Option<usize>>,
}

/// Whether a column holds what R or pandas add when they save a table.
pub fn is_row_number(table: &Table, column: usize) -> bool {
    let sketch = table.sketch(column);
    let is_unnamed = words::is_row_number(table.name(column)) && !table.files.has_no_header();
    let is_index = table.name(column).eq_ignore_ascii_case("index") && sketch.is_counter();
    sketch.kind == Kind::Integer && ((is_unnamed && sketch.uniqueness() >= 0.98) || is_index)
}

/// The columns that could be an id or an end by their kind and their name.
pub fn candidates(table: &Table) -> Vec<usize> {
    let is_part =
        |column: &usize| table.columns.composites.values().any(|whole| whole.parts.contains(column));
    let is_fit = |column: &usize| {
        let sketch = table.sketch(*column);
        let is_quantity = sketch.is_number() && words::is_quantity(table.name(*column));
        let has_kind = sketch.may_hold_ids() || table.whole.rows == 0;
        has_kind && !is_quantity && !is_part(column) && table.label != Some(*column)
    };
    let composites = table.columns.composites.keys().copied();
    (0..table.width().min(MOST_COLUMNS)).chain(composites).unique().filter(is_fit).collect()
}

fn key(table: &Table, column: usize) -> Option<Key> {
    let (sketch, name) = (table.sketch(column), table.name(column));
    let is_own = words::is_own_id(name, &table.files.name);
    let (filled, unique) = (sketch.filled as f64 / table.whole.rows as f64, sketch.uniqueness());
    let points = match table.columns.composites.get(&column) {
        Some(composite) => (composite.role == CompositeRole::Id).then_some(OWN_ID + 2.0)?,
        None if table.whole.rows == 0 => is_own.then_some(OWN_ID)?,
        None if filled.min(unique) < if is_own { 0.5 } else { 0.98 } => return None,
        None if is_row_number(table, column) => -2.0,
        None if table.declared_id().is_some_and(|(position, _)| position == column) => OWN_ID - 2.0,
        None if is_own && unique < 0.98 => OWN_ID - 1.0,
        None if is_own => OWN_ID,
        None if words::is_id(name) => 2.5,
        None if sketch.kind == Kind::Whole => return None,
        None if words::has_any(name, "name code") || words::refers_to(name, &table.files.name) => 2.0,
        None if sketch.is_counter() => 0.0,
        None => 1.0,
    };
    Some(Key { column, points: points + if column == 0 { 0.5 } else { 0.0 } })
}

fn keys(table: &Table) -> Vec<Key> {
    let columns = candidates(table);
    let is_pair = |(a, b): (&usize, &usize)| {
        words::pairing(table.name(*a), table.name(*b)) == Some(words::Pairing::Sure)
    };
    match table.declared_id() {
        _ if table.declared_ends().is_some() => Vec::new(),
        Some((column, _)) if !table.findings.is_numbered => vec![Key { column, points: 2.0 * OWN_ID }],
        None if !words::is_of_vertices(&table.files.name)
            && columns.iter().cartesian_product(&columns).any(is_pair) =>
        {
            Vec::new()
        }
        _ => {
            let keys = columns.iter().filter_map(|column| key(table, *column));
            keys.sorted_by(|a, b| b.points.total_cmp(&a.points)).take(MOST_KEYS).collect()
        }
    }
}

/// The points that its name gives a column for referring to a key, which are negative if it names something else.
fn by_name(name: &str, is_same_table: bool, other: &Table, key: usize) -> f64 {
    let (subject, of_key) = (words::subject(name), words::subject(other.name(key)));
    let is_named_alike = !is_same_table && !of_key.is_empty() && subject.ends_with(&of_key);
    // A table may just be called after a column of its own, as `labels` after `label`.
    let is_named_after = words::refers_to(name, &other.files.name)
        && (!is_same_table || words::is_id(name) || words::is_kin(name));
    match () {
        () if is_named_alike || is_named_after => 5.0,
        () if (is_same_table && words::is_kin(name)) || words::is_somebody_of(name, &other.files.name) => 3.0,
        () if words::is_of_vertices(&other.files.name) => 1.0,
        () if subject.is_empty() => 0.0,
        () if words::is_id(name) => -2.0,
        () => -1.5,
    }
}

fn link(tables: &[Table], (table, column): (usize, usize), target: usize, key: Key) -> Option<Link> {
    let (own, other) = (&tables[table], &tables[target]);
    let (sketch, ids) = (own.sketch(column), other.sketch(key.column));
    let found = |points, share, is_sure, is_foreign| Link {
        table: target,
        key: key.column,
        points,
        share,
        is_sure,
        is_foreign,
    };
    if let Some(composite) = own.columns.composites.get(&column) {
        let is_meant = composite.role == CompositeRole::End(Some((target, key.column)));
        return is_meant.then(|| found(10.0, sketch.share_in(ids), true, false));
    }
    let is_twin = table == target && (column == key.column || sketch.mirrors(ids));
    let overlap = sketch.overlap(ids);
    if is_twin
        || other.columns.composites.contains_key(&key.column)
        || overlap.is_some_and(|overlap| overlap.share < 0.3)
    {
        return None;
    }
    let name = by_name(own.name(column), table == target, other, key.column);
    // Where no values can be compared, the name must do.
    let Overlap { share, surprise } =
        overlap.or((name >= 3.0).then_some(Overlap { share: 1.0, surprise: 0.0 }))?;
    let is_surprising = surprise >= SURPRISING;
    let is_foreign = name < 0.0 && !is_surprising;
    let name = if is_surprising { name.max(0.0) } else { name };
    let kinds = if (sketch.kind == Kind::Text) == (ids.kind == Kind::Text) { 0.0 } else { -1.0 };
    let points =
        name + surprise + 2.0 * share * ids.share_in(sketch) - 3.0 * (1.0 - share) + key.points / 4.0 + kinds;
    Some(found(points, share, name >= 3.0 || (is_surprising && share >= 0.8), is_foreign))
}

impl<'a> Evidence<'a> {
    pub fn new(tables: &'a [Table]) -> Self {
        let keys = tables.iter().map(keys).collect_vec();
        let links_of = |table: usize| {
            let (own, mut links) = (&tables[table], vec![Vec::new(); tables[table].width()]);
            let columns = match own.declared_ends() {
                Some(ends) => ends.map(|(column, _)| column).to_vec(),
                None if own.declared_id().is_some() => Vec::new(),
                None => candidates(own),
            };
            for column in columns.into_iter().filter(|column| !is_row_number(own, *column)) {
                let targets = (0..tables.len()).filter(|target| may_refer(tables, table, *target));
                let targets = targets.flat_map(|target| keys[target].iter().map(move |key| (target, *key)));
                let found = targets.filter_map(|(target, key)| link(tables, (table, column), target, key));
                links[column] = found.sorted_by(|a, b| b.points.total_cmp(&a.points)).collect();
            }
            links
        };
        let links = (0..tables.len()).map(links_of).collect();
        let mut evidence = Self { tables, keys, links, extends: vec![None; tables.len()] };
        evidence.drop_borrowed_keys();
        evidence
    }

    /// Of two keys with the same values, only the better one is an id, and the other refers to it.
    fn drop_borrowed_keys(&mut self) {
        let rank = |table: usize, column: usize| {
            let points = self.keys[table]
                .iter()
                .find(|key| key.column == column)
                .map(|key| (10.0 * key.points) as i64);
            (points, self.tables[table].sketch(column).distinct(), self.tables[table].width(), Reverse(table))
        };
        let lender = |table: usize, column: usize| {
            let is_better =
                |link: &&Link| link.table != table && rank(link.table, link.key) > rank(table, column);
            self.links[table][column]
                .iter()
                .filter(|link| link.is_sure)
                .find(is_better)
                .map(|link| link.table)
        };
        let all = 0..self.tables.len();
        let extends = all.clone().map(|table| lender(table, self.keys[table].first()?.column)).collect_vec();
        let keys = all.flat_map(|table| self.keys[table].iter().map(move |key| (table, key.column)));
        let borrowed = keys
            .filter(|(table, key)| extends[*table].is_some() || lender(*table, *key).is_some())
            .collect_vec();
        self.retain_keys(|table, key| !borrowed.contains(&(table, key)));
        self.extends = extends;
    }

    pub fn retain_keys(&mut self, keep: impl Fn(usize, usize) -> bool) {
        self.keys.iter_mut().enumerate().for_each(|(table, keys)| keys.retain(|key| keep(table, key.column)));
        self.links.iter_mut().flatten().for_each(|links| links.retain(|link| keep(link.table, link.key)));
    }

    pub fn best(&self, table: usize, column: usize) -> Option<&Link> {
        self.links[table][column].first()
    }
}

/// A file that holds a whole graph refers only to itself.
fn may_refer(tables: &[Table], table: usize, target: usize) -> bool {
    let is_same_file = |other: &Table| other.files.sources == tables[table].files.sources;
    let is_whole =
        tables[table].findings.is_graph && tables.iter().filter(|other| is_same_file(other)).count() > 1;
    !is_whole || is_same_file(&tables[target])
}
