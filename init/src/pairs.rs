//! Weighs which two columns of a table could be the ends of its edges.
//!
//! A column gets points by itself: for referring to an id, for being called like one, and for coming early. Two get
//! more together: for names like `from` and `to`, and for sharing their values. In `year,exporter,importer` the last
//! two hold the same countries, which makes them the ends whatever they are called.

use itertools::Itertools;

use crate::evidence::{Evidence, candidates, is_row_number};
use crate::profile::Table;
use crate::sketch::Sketch;
use crate::words::{self, Pairing};

#[derive(Debug, Clone, Copy)]
pub struct Pair {
    pub ends: [usize; 2],
    pub pairing: Option<Pairing>,
    /// The points of the weaker end and of the stronger.
    pub alone: [f64; 2],
    pub together: f64,
}

impl Pair {
    /// How well it does against the table's other pairs.
    pub fn total(&self) -> f64 {
        self.alone[0] + self.alone[1] + self.together
    }

    /// How likely its rows are edges at all, which takes two good ends.
    pub fn strength(&self) -> f64 {
        self.alone[0] + self.together
    }

    /// Whether each of its ends goes with one value of the other's.
    pub fn determines(&self, other: &Self, table: &Table) -> bool {
        self.ends
            .iter()
            .zip(other.ends)
            .all(|(own, other)| table.sketch(*own).determines(table.sketch(other)))
    }
}

/// How far beyond chance two columns have the same values. Ends need not share many of them.
pub fn surprise(one: &Sketch, other: &Sketch) -> f64 {
    let overlaps = [one.overlap(other), other.overlap(one)].into_iter().flatten();
    overlaps.map(|overlap| (5.0 * overlap.surprise).sqrt()).fold(0.0, f64::max)
}

/// `None` for a column that is no end. `early` are those that come first.
fn alone(evidence: &Evidence, table: usize, column: usize, early: &[usize]) -> Option<f64> {
    let own = &evidence.tables[table];
    let (sketch, name, rows) = (own.sketch(column), own.name(column), own.whole.rows);
    let link = evidence.best(table, column);
    let is_own_id = words::is_own_id(name, &own.files.name) && sketch.uniqueness() >= 0.98;
    let is_borrowed = evidence.extends[table].is_some() && link.is_some_and(|link| link.is_sure);
    if is_row_number(own, column) || (is_own_id && !is_borrowed) {
        return None;
    }
    let reasons = [
        (link.is_some_and(|link| link.points >= 1.0), link.map_or(0.0, |link| link.points)),
        (words::is_id(name), 2.0),
        (own.columns.composites.contains_key(&column), 3.0),
        (early.contains(&column), 1.5),
        (sketch.is_counter() && rows >= 10, -1.0),
        (sketch.distinct() <= 2 && rows > 8, -3.0),
        (2 * sketch.filled < rows, -2.0),
        (words::is_quantity(name), -4.0),
    ];
    Some(reasons.into_iter().filter(|(holds, _)| *holds).map(|(_, points)| points).sum())
}

fn pair(table: &Table, [(a, one), (b, other)]: [(usize, f64); 2], early: &[usize]) -> Pair {
    let (forward, backward) =
        (words::pairing(table.name(a), table.name(b)), words::pairing(table.name(b), table.name(a)));
    let (pairing, [from, to]) = (forward.max(backward), [a, b].map(|column| table.sketch(column)));
    let names = pairing.map_or(0.0, |pairing| if pairing == Pairing::Sure { 8.0 } else { 3.0 });
    let are_different = words::are_different_ids(table.name(a), table.name(b));
    let names = if are_different && pairing.is_none() { 2.0 } else { names };
    // A name beside its copy is not an edge from each row to itself.
    let values = match names == 0.0 && from.mirrors(to) {
        true => -5.0,
        false => surprise(from, to) + 2.0 * from.share_in(to).min(to.share_in(from)),
    };
    let is_leading = early.windows(2).any(|next| next == [a, b]) && from.is_number() == to.is_number();
    let custom = if is_leading && (table.files.has_no_header() || table.width() == 2) { 2.0 } else { 0.0 };
    let file = if words::is_of_edges(&table.files.name) { 3.0 } else { 0.0 };
    Pair {
        ends: if backward > forward { [b, a] } else { [a, b] },
        pairing,
        alone: [one.min(other), one.max(other)],
        together: names + values + custom + file,
    }
}

/// The likeliest first.
pub fn of(evidence: &Evidence, table: usize) -> Vec<Pair> {
    let own = &evidence.tables[table];
    if let Some(ends) = own.declared_ends() {
        let (ends, sure) = (ends.map(|(column, _)| column), f64::INFINITY);
        return vec![Pair { ends, pairing: Some(Pairing::Sure), alone: [0.0; 2], together: sure }];
    }
    if own.declared_id().is_some() {
        return Vec::new();
    }
    let columns = candidates(own)
        .into_iter()
        .filter(|column| alone(evidence, table, *column, &[]).is_some())
        .collect_vec();
    // The first may only count the rows.
    let is_counted =
        columns.first().is_some_and(|first| own.sketch(*first).is_counter() && own.whole.rows >= 10);
    let early = &columns[..columns.len().min(2 + usize::from(is_counted))];
    let ends = columns
        .iter()
        .filter_map(|column| Some((*column, alone(evidence, table, *column, early)?)))
        .collect_vec();
    let pairs = ends.iter().enumerate().flat_map(|(at, a)| ends[at + 1..].iter().map(move |b| [*a, *b]));
    let mut pairs = pairs
        .map(|ends| pair(own, ends, early))
        .sorted_by(|a, b| b.total().total_cmp(&a.total()))
        .collect_vec();
    // Of `from_country` and `from_town`, the finer is the end, and the other says more about it.
    let is_finer = |pair: &Pair| {
        let best = &pairs[0];
        let is_as_good =
            pair.pairing.is_some() && pair.pairing >= best.pairing && pair.total() + 4.0 > best.total();
        let values = |pair: &Pair| own.sketch(pair.ends[0]).distinct() as f64;
        is_as_good && pair.determines(best, own) && values(pair) > 1.2 * values(best)
    };
    if let Some(finer) = pairs.iter().position(is_finer) {
        pairs[..=finer].rotate_right(1);
    }
    pairs
}
