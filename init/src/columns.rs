//! Picks a few dimensions, hierarchies and measures from a table's other columns.
//!
//! A column with few values is a dimension, and a time gets levels. A number is a measure, unless it only names
//! something: nobody wants the average of `zip`, `user_id` or `year`.

use itertools::Itertools;

use crate::evidence::is_row_number;
use crate::profile::{Profile, Table};
use crate::sketch::{Kind, Sketch};
use crate::words;

const MOST_DIMENSIONS: usize = 4;
const MOST_MEASURES: usize = 3;
/// Numbers that name things or places, which it makes no sense to add up.
const CODES: &str = "year season round week month day hour weekday date timestamp epoch zip zipcode postcode postal fips code no nr phone isbn type kind \
    class category label status group cluster community mode color colour lat latitude lon lng long longitude x y z";
/// Amounts on an edge, whose total is what matters.
const AMOUNTS: &str = "weight amount count value strength total minutes duration bytes passengers seats departures quantity volume";
const TIMES: &str =
    "time timestamp ts date datetime epoch unixtime at created updated started ended sent posted utc when";
const DAY: i64 = 86_400;

#[derive(Debug, Default)]
pub struct Choice {
    /// Those of fewest values first.
    pub dimensions: Vec<usize>,
    pub hierarchies: Vec<Vec<usize>>,
    pub time: Option<Time>,
    pub measures: Vec<(&'static str, usize)>,
}

/// A date or time to roll up by.
#[derive(Debug)]
pub struct Time {
    pub column: usize,
    /// The function that makes it one, if it is a number that counts from 1970.
    pub conversion: Option<&'static str>,
    pub levels: [&'static str; 2],
}

fn time(table: &Table, sketch: &Sketch, column: usize) -> Option<Time> {
    let (name, (first, last)) = (table.name(column), sketch.range?);
    // From 1973 to 2100, or where no name says that it is a time, from 1990 to 2040.
    let seconds = match () {
        () if words::has_any(name, TIMES) && !words::is_id(name) => 100_000_000..4_102_444_800,
        () if table.files.has_no_header() => 631_152_000..2_208_988_800,
        () => 0..0,
    };
    let units =
        [(1, "to_timestamp_seconds"), (1000, "to_timestamp_millis"), (1_000_000, "to_timestamp_micros")];
    let (ticks, conversion) = match sketch.kind {
        Kind::Time => (1, None),
        _ if !sketch.is_number() => return None,
        _ => units
            .map(|(ticks, to)| (ticks, Some(to)))
            .into_iter()
            .find(|(ticks, _)| [first, last].iter().all(|end| seconds.contains(&(end / ticks))))?,
    };
    let (first, last) = (first / ticks, last / ticks);
    let levels = match last.saturating_sub(first) / DAY {
        0..2 if first % DAY != 0 || last % DAY != 0 => ["hour", "day"],
        0..60 => ["day", "month"],
        _ => ["month", "year"],
    };
    Some(Time { column, conversion, levels })
}

/// Whether some column of text has a word for each of these integers, as an airline's code has for its number.
fn stands_for_words(table: &Table, sketch: &Sketch) -> bool {
    let mut others = table.whole.columns.iter().filter(|other| other.kind == Kind::Text);
    let is_as_many = |other: &Sketch| 10 * other.distinct().abs_diff(sketch.distinct()) <= sketch.distinct();
    let repeats = sketch.kind == Kind::Integer && sketch.distinct() > 20 && sketch.uniqueness() < 0.5;
    repeats && others.any(|other| is_as_many(other) && sketch.determines(other))
}

fn is_code(table: &Table, column: usize) -> bool {
    let (name, sketch) = (table.name(column), table.sketch(column));
    let words = words::split(name);
    // `account_number` is a code, and `number_of_calls` or `calls_per_day` is none.
    let is_last = words.last().is_some_and(|last| words::is_among(last, CODES) || last == "number");
    let is_numbering = sketch.kind == Kind::Integer && sketch.filled > 20 && sketch.is_counter();
    (is_last && !words::has_any(name, "per"))
        || is_numbering
        || is_row_number(table, column)
        || stands_for_words(table, sketch)
}

/// Whether nearly every value of `fine` goes with one value of `coarse`.
fn rolls_up(fine: &Sketch, coarse: &Sketch) -> bool {
    let (repeats, strays) = fine.repeats(coarse);
    // Values that hardly repeat determine anything.
    fine.distinct() > coarse.distinct()
        && 100 * strays <= fine.sample.len()
        && 2 * repeats > fine.sample.len()
}

/// `taken` are the columns that have a part in the graph already.
pub fn choose(table: &Table, profile: &Profile, taken: &[usize], is_edge: bool) -> Choice {
    let (sketches, name) = (&profile.columns, |column: usize| table.name(column));
    let is_ambiguous =
        |column: &usize| table.findings.ambiguous.iter().any(|(other, _)| other == name(*column));
    let free = (0..sketches.len()).filter(|column| !taken.contains(column) && !is_ambiguous(column));
    let free =
        free.filter(|column| sketches[*column].filled > 0 && !table.columns.composites.contains_key(column));
    let time = |column: usize| time(table, &sketches[column], column);
    let (times, free): (Vec<_>, Vec<_>) = free.partition(|column| time(*column).is_some());
    let is_code = |column: usize| is_code(table, column);

    let is_dimension = |column: &usize| {
        let sketch = &sketches[*column];
        let values = sketch.distinct() + u64::from(sketch.filled < profile.rows);
        let repeats = 2 * sketch.distinct() <= sketch.filled
            || (sketch.filled <= 20 && sketch.distinct() < sketch.filled);
        let most = match sketch.kind {
            Kind::Boolean | Kind::Text => 2000,
            Kind::Integer if is_code(*column) => 200,
            Kind::Integer if words::is_id(name(*column)) || words::has_any(name(*column), AMOUNTS) => 0,
            Kind::Integer if 5 * sketch.distinct() <= sketch.filled => 12,
            _ => 0,
        };
        (2..=most).contains(&values) && repeats && 5 * sketch.filled >= profile.rows
    };
    let by_size = |column: &usize| (sketches[*column].distinct(), *column);
    let is_count = |column: &usize| sketches[*column].is_number() && !is_code(*column);
    let dimensions =
        free.iter().copied().filter(is_dimension).sorted_by_key(|column| (is_count(column), by_size(column)));
    let dimensions = dimensions.take(MOST_DIMENSIONS).sorted_by_key(by_size).collect_vec();

    let mut hierarchies: Vec<Vec<usize>> = Vec::new();
    for &level in dimensions.iter().rev() {
        let finer = hierarchies
            .iter_mut()
            .find(|levels| rolls_up(&sketches[levels[levels.len() - 1]], &sketches[level]));
        match finer {
            Some(levels) => levels.push(level),
            None => hierarchies.push(vec![level]),
        }
    }
    hierarchies.retain(|levels| levels.len() > 1);

    let is_amount = |column: usize| is_edge && words::has_any(name(column), AMOUNTS);
    // The winner of a match is one of its two ends.
    let is_like_key = |column: usize| {
        let own = &sketches[column];
        let is_like = |key: &Sketch| own.share_in(key).min(key.share_in(own)) > 0.8;
        own.distinct() > 20
            && !words::is_quantity(name(column))
            && taken.iter().any(|key| is_like(&sketches[*key]))
    };
    let is_measure = |column: &usize| {
        is_count(column)
            && !dimensions.contains(column)
            && !words::is_id(name(*column))
            && !is_like_key(*column)
    };
    let measures = free.iter().copied().filter(is_measure).sorted_by_key(|column| !is_amount(*column));
    Choice {
        measures: measures
            .take(MOST_MEASURES)
            .map(|c| (if is_amount(c) { "sum" } else { "avg" }, c))
            .collect(),
        time: times.into_iter().filter(|column| sketches[*column].distinct() > 1).find_map(time),
        dimensions,
        hierarchies,
    }
}
