//! Functions and ranges of times, bins and derived columns: the same answer by every route, in awkward zones.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, Date32Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray};
use chrono::{DateTime, NaiveDate};
use itertools::Itertools;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::some;
use crate::sandbox::{Opened, Sandbox, assert_same, wait};

/// Beside UTC: clocks that change at night, that skip and repeat midnight, that are half an hour off and once went
/// back across midnight, and that change by half an hour.
const ZONES: [&str; 5] =
    ["UTC", "Europe/Zurich", "America/Havana", "America/St_Johns", "Australia/Lord_Howe"];
/// Days on which those clocks changed, and others on which weeks, months and years part ways.
const DAYS: [&str; 12] = [
    "1969-12-31",
    "2009-11-01",
    "2020-11-01",
    "2021-01-01",
    "2023-12-31",
    "2024-02-29",
    "2024-03-10",
    "2024-03-31",
    "2024-04-06",
    "2024-10-05",
    "2024-10-27",
    "2024-11-03",
];
const LEVELS: [&str; 5] = [
    "['day', 'month']",
    "['hour', 'year']",
    "['week', 'quarter', 'weekday', 'hour_of_day']",
    "['day', 'week', 'year']",
    "['hour', 'month']",
];

/// `@` is a column, and `%Z` a zone.
const CLOCKS: &[&str] = &[
    "@",
    "@",
    "CAST(@ AS timestamp)",
    "CAST(@ AS date)",
    "(@ AT TIME ZONE '%Z')",
    "(@ AT TIME ZONE 'UTC' AT TIME ZONE '%Z')",
    "(@ + INTERVAL '1 day')",
    "(@ - INTERVAL '5 hours')",
    "(@ + 11 * INTERVAL '1 month')",
    "(@ + INTERVAL '90 minutes')",
];
/// `@` is one of those.
const KEYS: &[&str] = &[
    "date_trunc('year', @)",
    "date_trunc('quarter', @)",
    "CAST(date_trunc('month', @) AS date)",
    "date_trunc('week', @)",
    "date_trunc('day', @)",
    "date_trunc('hour', @)",
    "date_trunc('minute', @)",
    "CAST(@ AS date)",
    "extract(year FROM @)",
    "extract(month FROM @)",
    "extract(week FROM @)",
    "extract(isoyear FROM @)",
    "extract(dow FROM @)",
    "extract(doy FROM @)",
    "extract(hour FROM @)",
    "to_char(@, 'FMMonth YYYY')",
    "to_char(@, 'IYYY-\"W\"IW')",
    "to_char(@, 'Dy HH24')",
    "to_char(@, 'YYYY-MM-DD HH24:MI')",
    "to_char(@, '%Y-%m')",
    "time_level(@, 'quarter', '%Z')",
    "time_level(@, 'day')",
    "last_day(@)",
    "CAST(floor(extract(epoch FROM @) / 86400) * 86400 AS bigint)",
    "CAST(floor(extract(epoch FROM @) / 7200) * 7200 AS bigint)",
    "date_bin(INTERVAL '2 days', @)",
    "@ IS NULL",
];
const OTHER_KEYS: &[&str] =
    &["bin(size, 20)", "bin(size, 7)", "size >= 10", "size > 10", "size BETWEEN -5 AND 14", "upper(kind)"];
const CALLS: &[&str] = &[
    "count(*)",
    "sum(size)",
    "avg(size * 2)",
    "max(size)",
    "stddev(size)",
    "approx_distinct(size)",
    "sum(price * size)",
    "sum(size * price + 1)",
    "count(DISTINCT upper(kind))",
];

fn midnight(day: &str) -> i64 {
    day.parse::<NaiveDate>().unwrap().and_hms_opt(0, 0, 0).unwrap().and_utc().timestamp()
}

/// Each time is on a half hour near one of the days, or a tick to either side of that.
fn sandbox(random: &mut StdRng, zone: &str, levels: &str) -> Sandbox {
    let mut time = |row: i64| {
        let second = midnight(DAYS.choose(random).unwrap()) + 1800 * random.random_range(-30..50);
        (row % 50 > 0).then_some(second * 1_000_000 + random.random_range(-1..=1))
    };
    let times: TimestampMicrosecondArray = (0..1500).map(&mut time).collect();
    let days: Date32Array = times.iter().map(|micros| Some((micros? / 86_400_000_000) as i32)).collect();
    let numbers =
        |of: fn(i64) -> Option<i64>| Arc::new((0..1500).map(of).collect::<Int64Array>()) as ArrayRef;
    let rows = RecordBatch::try_from_iter([
        ("id", numbers(Some)),
        ("size", numbers(|row| (row % 11 > 0).then_some(row % 47 - 12))),
        ("price", numbers(|row| Some(row % 13))),
        ("kind", Arc::new(StringArray::from_iter_values((0..1500).map(|row| ["a", "A", "b"][row % 3])))),
        ("plain", Arc::new(times.clone())),
        ("instant", Arc::new(times.clone().with_timezone("UTC"))),
        ("zoned", Arc::new(times.with_timezone(zone))),
        ("booked", Arc::new(days)),
    ]);
    let table = |column: &str| {
        format!(
            "[vertices.by_{column}]\nsource = 'rows.parquet'\nid = 'id'\ntimezone = '{zone}'\n\
             derive = {{ big = 'upper(kind)', cost = 'size * price', more = 'cost + 1' }}\ndimensions = ['big']\n\
             levels = {{ {column} = {levels}, size = [5] }}\n\
             measures = ['stddev(size)', 'max(size)', 'approx_distinct(size)', 'sum(cost)', 'sum(more)']\n"
        )
    };
    let sandbox = Sandbox::empty();
    sandbox.write_parquet("rows.parquet", &rows.unwrap());
    sandbox.write("cube.toml", COLUMNS.map(table).concat() + "[materialize]\nbudget = 'all'");
    sandbox
}

const COLUMNS: [&str; 4] = ["plain", "instant", "zoned", "booked"];

fn query(random: &mut StdRng, zone: &str) -> String {
    let column = COLUMNS.choose(random).unwrap();
    let clock = |random: &mut StdRng| match random.random_bool(0.4) {
        true => (*column).to_owned(),
        false => CLOCKS.choose(random).unwrap().replace('@', column),
    };
    let mut keys = some(random, KEYS, 0, 1).iter().map(|key| key.replace('@', &clock(random))).collect_vec();
    keys.extend(
        some(random, OTHER_KEYS, 0, 1).into_iter().filter(|_| random.random_bool(0.5)).map(String::from),
    );
    let (mut days, mut tests) = (some(random, &DAYS, 0, 2), vec!["true".to_owned()]);
    days.sort();
    for (day, operators) in days.into_iter().zip([[">=", ">"], ["<", "<="]]) {
        let second =
            midnight(day) + [0, 0, 86_400, 1800 * random.random_range(-24..24)].choose(random).unwrap();
        let time =
            DateTime::from_timestamp_micros(second * 1_000_000 - random.random_range(0..4) / 3).unwrap();
        let time = format!("TIMESTAMP '{}'", time.naive_utc());
        let bound = if random.random_bool(0.4) { format!("{time} AT TIME ZONE '%Z'") } else { time };
        tests.push(format!("{} {} {bound}", clock(random), operators.choose(random).unwrap()));
    }
    let calls = some(random, CALLS, 1, 2).into_iter().map(String::from);
    let select =
        keys.iter().cloned().chain(calls).zip(1..).map(|(item, n)| format!("{item} AS c{n}")).join(", ");
    let grouping = match keys.is_empty() {
        true => String::new(),
        false if random.random_bool(0.2) => format!("GROUP BY ROLLUP ({})", keys.join(", ")),
        false => format!("GROUP BY {}", keys.join(", ")),
    };
    let zone = if random.random_bool(0.7) { zone } else { ZONES.choose(random).unwrap() };
    format!("SELECT {select} FROM by_{column} WHERE {} {grouping}", tests.join(" AND ")).replace("%Z", zone)
}

/// Checks a query against the base tables, and says what it reads.
pub(super) fn reads(cube: &Opened, query: &str) -> &'static str {
    let base = match cube.try_rows(query, false) {
        Ok(rows) => rows,
        Err(error) => {
            assert!(cube.try_rows(query, true).is_err(), "only the base tables fail on {query}: {error}");
            return "nothing";
        }
    };
    assert_same(cube.rows(query), base, query);
    let explanation = wait(cube.0.explain(query, true)).unwrap();
    match (explanation.route.name(), explanation.views.is_empty()) {
        ("base", true) => "rows",
        ("base", false) => "both",
        _ => "views",
    }
}

#[test]
fn levels_give_the_answers_of_the_base_tables() {
    let seeds = std::env::var("GRAPHCUBE_TEST_SEEDS").map_or(5, |seeds| seeds.parse().unwrap());
    let mut counts = BTreeMap::new();
    for seed in 0..seeds {
        let (zone, levels) = (ZONES[seed % 5], LEVELS[(seed + 1 + seed / 5) % 5]);
        let mut random = StdRng::seed_from_u64(seed as u64);
        let cube = sandbox(&mut random, zone, levels).open();
        for _ in 0..50 {
            *counts.entry(reads(&cube, &query(&mut random, zone))).or_insert(0) += 1;
        }
    }
    assert!(["views", "both", "rows"].iter().all(|kind| counts[kind] >= 2 * seeds), "{counts:?}");
}

#[test]
fn a_level_answers_only_in_its_own_zone() {
    let cube = sandbox(&mut StdRng::seed_from_u64(1), "America/Havana", "['day', 'year']").open();
    for (expected, key, test) in [
        // Midnight came twice on two of the days.
        ("views", "date_trunc('day', zoned)", "true"),
        ("views", "date_trunc('month', zoned)", "zoned >= '2020-11-01T00:00:00-04:00'"),
        ("views", "to_char(zoned AT TIME ZONE 'America/Havana', 'Mon YYYY')", "zoned < '2024-03-11'"),
        ("both", "extract(year FROM zoned)", "zoned >= '2020-11-01T00:00:00-05:00'"),
        ("rows", "CAST(zoned AT TIME ZONE 'UTC' AS date)", "true"),
        ("rows", "date_trunc('hour', zoned)", "true"),
    ] {
        let query = format!("SELECT {key}, count(*) FROM by_zoned WHERE {test} GROUP BY 1");
        assert_eq!(reads(&cube, &query), expected, "{query}");
    }
}

#[test]
fn hours_in_utc_answer_for_zones_that_are_whole_hours_away() {
    let cube = sandbox(&mut StdRng::seed_from_u64(2), "UTC", "['hour']").open();
    for (expected, zone, since) in [
        ("views", "Europe/Zurich", "2000-01-01"),
        ("views", "America/Havana", "2000-01-01"),
        ("rows", "Europe/Zurich", "1800-01-01"),
        ("rows", "Australia/Lord_Howe", "2000-01-01"),
        // Its clocks went back at a minute past midnight.
        ("rows", "America/Goose_Bay", "2000-01-01"),
    ] {
        let day = format!("CAST(instant AT TIME ZONE '{zone}' AS date)");
        let query = format!("SELECT {day}, count(*) FROM by_instant WHERE instant >= '{since}' GROUP BY 1");
        assert_eq!(reads(&cube, &query), expected, "{query}");
    }
}

#[test]
fn a_time_with_no_zone_is_compared_with_an_instant_where_the_clocks_are_steady() {
    let cube = sandbox(&mut StdRng::seed_from_u64(3), "UTC", "['hour']").open();
    for (expected, instant) in [
        ("views", "2024-02-29T05:00:00Z"),
        ("views", "2024-03-31T08:00:00Z"),
        ("both", "2024-02-29T05:20:00Z"),
        // 2:30 was skipped, and counts as later than 3:00.
        ("rows", "2024-03-31T01:00:00Z"),
    ] {
        let query =
            format!("SELECT count(*) FROM by_plain WHERE plain AT TIME ZONE 'Europe/Zurich' < '{instant}'");
        assert_eq!(reads(&cube, &query), expected, "{query}");
    }
}

#[test]
fn infinity_is_after_every_bound() {
    let times = TimestampMicrosecondArray::from(vec![Some(i64::MAX), Some(-i64::MAX), Some(0), None]);
    let ids = Int64Array::from_iter_values(0..4);
    let sandbox = Sandbox::empty();
    sandbox.write_parquet(
        "rows.parquet",
        &RecordBatch::try_from_iter([("id", Arc::new(ids) as ArrayRef), ("ends", Arc::new(times))]).unwrap(),
    );
    let spec = "vertices.v = { source = 'rows.parquet', id = 'id', levels.ends = ['month'] }\nmaterialize.budget = 'all'";
    let cube = sandbox.write("cube.toml", spec).open();
    let query =
        "SELECT count_if(ends >= '1970-01-01'), count_if(ends < '1970-01-01'), count_if(ends IS NULL) FROM v";
    assert_eq!((reads(&cube, query), cube.line(query).as_str()), ("views", "2 1 1"));
}

#[test]
fn a_derived_column_stands_for_its_definition_while_that_holds() {
    let derive = "derive = { weeks = \"date_trunc('week', day)\", seconds = 'minutes * 60', minutes = 'minutes + 1', \
                  long = 'minutes > 9', known = 'kind IS NOT NULL', twice = 'minutes * minutes' }\ndimensions = ['long', 'known', 'weeks']";
    let sandbox = Sandbox::calls();
    sandbox.edit("cube.toml", "dimensions = [\"kind\", \"day\"]", derive);
    let cube = sandbox.edit("cube.toml", "\"stddev(minutes)\"", "'max(seconds)', 'max(twice)'").open();
    for (expected, query) in [
        ("views", "SELECT minutes > 9, max(minutes * minutes) FROM calls GROUP BY 1"),
        ("views", "SELECT extract(week FROM day), count(*) FROM calls WHERE day >= '2025-01-20' GROUP BY 1"),
        // `seconds` is of the minutes before they were replaced.
        ("views", "SELECT max(minutes * 60), max(minutes + 1) FROM calls"),
        ("rows", "SELECT kind IS NOT NULL, count(*) FROM calls FULL JOIN range(1) ON false GROUP BY 1"),
        ("rows", "SELECT minutes > 8, count(*) FROM calls GROUP BY 1"),
    ] {
        assert_eq!(reads(&cube, query), expected, "{query}");
    }
}
