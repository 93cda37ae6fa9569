//! Picks a few dimensions, hierarchies and measures from a table's other columns.

use foldhash::HashMap;
use itertools::Itertools;

use crate::profile::{Kind, Profile, Sketch, Table};
use crate::words;

const MOST_DIMENSIONS: usize = 4;
const MOST_MEASURES: usize = 3;
/// Numbers that name things, which it makes no sense to add up.
const CODES: [&str; 12] = [
    "year",
    "month",
    "zip",
    "postcode",
    "code",
    "type",
    "class",
    "lat",
    "latitude",
    "lon",
    "lng",
    "longitude",
];
/// Amounts on an edge, whose total is what matters.
const AMOUNTS: [&str; 14] = [
    "weight",
    "amount",
    "count",
    "value",
    "strength",
    "total",
    "minutes",
    "duration",
    "bytes",
    "passengers",
    "seats",
    "departures",
    "quantity",
    "volume",
];

#[derive(Debug, Default)]
pub struct Choice {
    /// Those of fewest values first.
    pub dimensions: Vec<usize>,
    pub hierarchies: Vec<Vec<usize>>,
    /// A date or time to roll up by.
    pub time: Option<usize>,
    pub measures: Vec<(&'static str, usize)>,
}

/// Whether nearly every value of `fine` goes with one value of `coarse`.
fn determines(fine: &Sketch, coarse: &Sketch) -> bool {
    let mut first = HashMap::default();
    let pairs = fine.sample.iter().zip(&coarse.sample).filter(|(fine, _)| **fine != 0);
    let strays = pairs.filter(|(fine, coarse)| *first.entry(**fine).or_insert(**coarse) != **coarse).count();
    // Values that hardly repeat determine anything.
    fine.distinct() > coarse.distinct()
        && 100 * strays <= fine.sample.len()
        && 2 * first.len() < fine.sample.len()
}

/// `taken` are the columns that have a part in the graph already.
pub fn choose(table: &Table, profile: &Profile, taken: &[usize], is_edge: bool) -> Choice {
    let (sketches, name) = (&profile.columns, |column: usize| table.names[column].as_str());
    let is_ambiguous =
        |column: &usize| table.findings.ambiguous.iter().any(|(other, _)| other == name(*column));
    let free = (0..sketches.len()).filter(|column| !taken.contains(column) && !is_ambiguous(column));
    let free = free.filter(|column| sketches[*column].filled > 0).collect_vec();
    let is_number =
        |column: &usize| matches!(sketches[*column].kind, Kind::Integer | Kind::Whole | Kind::Float);
    let is_code = |column: usize| words::has_any(name(column), &CODES);

    let is_dimension = |column: &usize| {
        let sketch = &sketches[*column];
        let values = sketch.distinct() + u64::from(sketch.filled < profile.rows);
        let repeats = 2 * sketch.distinct() <= sketch.filled
            || (sketch.filled <= 20 && sketch.distinct() < sketch.filled);
        let most = match sketch.kind {
            Kind::Boolean | Kind::Text => 2000,
            Kind::Integer if is_code(*column) => 200,
            Kind::Integer if words::is_id(name(*column)) || words::has_any(name(*column), &AMOUNTS) => 0,
            Kind::Integer if 5 * sketch.distinct() <= sketch.filled => 12,
            _ => 0,
        };
        (2..=most).contains(&values) && repeats && 5 * sketch.filled >= profile.rows
    };
    let by_size = |column: &usize| (sketches[*column].distinct(), *column);
    let is_count = |column: &usize| is_number(column) && !is_code(*column);
    let dimensions =
        free.iter().copied().filter(is_dimension).sorted_by_key(|column| (is_count(column), by_size(column)));
    let dimensions = dimensions.take(MOST_DIMENSIONS).sorted_by_key(by_size).collect_vec();

    let mut hierarchies: Vec<Vec<usize>> = Vec::new();
    for &level in dimensions.iter().rev() {
        let finer = hierarchies
            .iter_mut()
            .find(|levels| determines(&sketches[levels[levels.len() - 1]], &sketches[level]));
        match finer {
            Some(levels) => levels.push(level),
            None => hierarchies.push(vec![level]),
        }
    }
    hierarchies.retain(|levels| levels.len() > 1);

    let is_amount = |column: usize| is_edge && words::has_any(name(column), &AMOUNTS);
    let is_measure =
        |column: &usize| is_count(column) && !dimensions.contains(column) && !words::is_id(name(*column));
    let measures = free.iter().copied().filter(is_measure).sorted_by_key(|column| !is_amount(*column));
    Choice {
        measures: measures
            .take(MOST_MEASURES)
            .map(|c| (if is_amount(c) { "sum" } else { "avg" }, c))
            .collect(),
        time: free
            .into_iter()
            .find(|column| sketches[*column].kind == Kind::Time && sketches[*column].distinct() > 1),
        dimensions,
        hierarchies,
    }
}
