//! A night costs what changed, and gives what loops over all rows give.

use std::collections::BTreeSet;

use chrono::{Days, NaiveDate, TimeDelta, Utc};
use graphcube_planner::sizes::mix;
use graphcube_scheduler::build::Mode;
use graphcube_store::manifest::{Manifest, Table};
use graphcube_store::publish::Publish;
use itertools::Itertools;
use rand::RngExt;
use rand::seq::SliceRandom;
use serde_json::{Value, json};

use crate::naive::{check_every_view, group};
use crate::random_graph::{RandomGraph, Row};
use crate::sandbox::{CALLS, CALLS_HEADER, PEOPLE, Sandbox, assert_mentions, assert_same, shown, wait};

const PATHS: &str = "MATCH (a)-[:e]->(b)-[:e]->(c) RETURN a.city, count(*), sum(c.age)";

/// A random graph whose files and vertices come and go.
struct History {
    graph: RandomGraph,
    sandbox: Sandbox,
    /// Whether `day` is a folder.
    is_partitioned: bool,
    /// Vertices that edges refer to, and that are not in the label.
    absent: Vec<Row>,
    days: u64,
}

impl History {
    fn new(seed: u64, days: u64, is_partitioned: bool, materialize: &str) -> Self {
        let mut graph = RandomGraph::new(seed, 30, 0);
        (graph.files, graph.directed) = (Vec::new(), graph.directed || materialize.contains("links"));
        let (absent, sandbox) = (graph.vertices.split_off(22), graph.sandbox(materialize));
        sandbox.write("past", PATHS);
        let mut history = Self { graph, sandbox, is_partitioned, absent, days };
        (0..days).for_each(|day| history.write(day, 0));
        history
    }

    fn write(&mut self, day: u64, part: u64) {
        let (graph, date) = (&mut self.graph, NaiveDate::from_ymd_opt(2024, 1, 1).unwrap() + Days::new(day));
        let (present, folder) = (graph.vertices.len(), if self.is_partitioned { "day=" } else { "" });
        graph.vertices.extend(self.absent.clone());
        graph.add_file(&format!("{folder}{date}/{part}"), 6);
        graph.vertices.truncate(present);
        let (name, edges) = graph.files.last_mut().unwrap();
        edges.iter_mut().for_each(|edge| edge["day"] = json!(date.to_string()));
        let columns =
            &["a", "b", "kind", "weight", "cost", "note", "day"][..7 - usize::from(self.is_partitioned)];
        let cell = |value: &Value| if value.is_null() { String::new() } else { shown(value) };
        let lines = edges.iter().map(|edge| columns.iter().map(|column| cell(&edge[*column])).join(","));
        self.sandbox.write(name, format!("{}\n{}\n", columns.join(","), lines.format("\n")));
    }

    /// Makes one change, and gives how many edges it must cost if that is certain.
    fn change(&mut self, kind: u64, night: u64) -> Option<u64> {
        let graph = &mut self.graph;
        // The first vertex settles the columns' types.
        let (day, vertex) =
            (graph.random.random_range(0..self.days), graph.random.random_range(1..graph.vertices.len()));
        match kind {
            0..4 => {
                self.days += 1;
                self.write(self.days - 1, 0);
                return Some(6);
            }
            4 => {
                self.write(day, night + 1);
                return Some(6);
            }
            5 => {
                self.write(day, 0);
                return None;
            }
            6 | 7 if graph.files.len() > 4 => {
                let file = graph.random.random_range(0..graph.files.len());
                std::fs::remove_file(self.sandbox.path(&graph.files.remove(file).0)).unwrap();
                return None;
            }
            6..=8 => graph.vertices.extend(self.absent.pop()),
            9 => graph.vertices[vertex]["city"] = json!(format!("city {night}")),
            10 => self.absent.push(graph.vertices.remove(vertex)),
            11 => graph.vertices[vertex]["age"] = json!(night),
            12 => graph.vertices[1..].shuffle(&mut graph.random),
            _ => {
                let id = if graph.vertices[0]["id"].is_string() {
                    json!(format!("new {night}"))
                } else {
                    json!(500 + night)
                };
                graph.vertices.push(Row::from_iter(
                    graph.vertices[vertex].clone().into_iter().chain([("id".into(), id)]),
                ));
            }
        }
        graph.write_vertices(&self.sandbox);
        (kind > 10).then_some(0)
    }

    fn check_paths(&self, context: &str) {
        let (flat, cube) = (self.graph.flat(), self.sandbox.open());
        let pairs = flat.iter().permutations(2).filter(|pair| pair[0]["b"] == pair[1]["a"]);
        let expected =
            group(pairs.map(|pair| (vec![pair[0]["src_city"].clone()], pair[1])), &[("sum", "dst_age")]);
        // A sum of nothing is 0 in Cypher.
        let zero =
            |row: Vec<Value>| vec![row[0].clone(), row[1].clone(), json!(row[2].as_i64().unwrap_or(0))];
        for use_views in [true, false] {
            let found = cube.try_rows(PATHS, use_views).unwrap();
            assert_same(found, expected.iter().cloned().map(zero).collect(), context);
        }
    }
}

/// `prepare` may send the builds to a cluster.
pub fn live_through(
    seed: u64,
    (days, nights): (u64, u64),
    materialize: &str,
    prepare: impl Fn(&mut Sandbox),
) {
    let mut history = History::new(seed, days, seed % 4 != 3, materialize);
    prepare(&mut history.sandbox);
    history.sandbox.build().unwrap();
    for night in 0..nights {
        let kinds = [0, 1].map(|draw| mix(seed << 20 | night << 1 | draw) % 14);
        let costs = [0, 1].map(|turn| history.change(kinds[turn], 2 * night + turn as u64));
        let (summary, context) =
            (history.sandbox.build().unwrap(), format!("seed {seed}, night {night}, {kinds:?}"));
        if let [Some(a), Some(b)] = costs {
            assert_eq!(summary.edges_read, a + b, "{context}: {:?}", summary.changes);
        }
        let (cube, all) = (history.sandbox.open(), history.graph.files.len() as u64 * 6);
        let (table, flat) = (cube.0.manifest.table("e").unwrap(), history.graph.flat());
        let loops = flat.iter().filter(|edge| edge["a"] == edge["b"]).count() as u64;
        let totals = (table.totals.rows, table.totals.rows + table.totals.skipped, table.totals.loops);
        assert_eq!(totals, (flat.len() as u64, all, loops), "{context}");
        assert!(table.segments.len() <= 40, "{context}");
        check_every_view(&history.graph, &cube, &context);
        if materialize.contains("links") {
            history.check_paths(&context);
        }
    }
    assert_eq!(history.sandbox.build().unwrap().mode, Mode::Unchanged);
}

#[test]
fn long_histories_equal_loops_over_rows() {
    let rounds = std::env::var("GRAPHCUBE_TEST_SEEDS").map_or(1, |seeds| seeds.parse().unwrap());
    for first in (0..rounds).map(|round| 4 * round) {
        live_through(first, (10, 12), "budget = 'all'", |_| {});
        live_through(first + 1, (39, 30), "views = 4", |_| {});
        live_through(first + 2, (9, 24), "views = 5\nlinks = true\nworkload = 'past'", |_| {});
        live_through(first + 3, (3, 30), "budget = '30KB'", |_| {});
    }
}

const BANK: &str = "[vertices.account]\nsource = 'accounts.csv'\nid = 'id'\ndimensions = ['branch']\n\
    [materialize]\nbudget = 'all'\n[edges.paid]\nsource = 'paid'\ndimensions = ['day']\n\
    measures = ['sum(amount)', 'max(amount)']\n\
    from = { vertex = 'account', column = 'payer' }\nto = { vertex = 'account', column = 'payee' }\n";

fn pay(sandbox: &Sandbox, file: &str, seed: u64, count: u64) {
    let row = |row: u64| [0, 1, 2].map(|draw| mix(seed << 32 | row << 2 | draw) % 200).iter().join(",");
    sandbox.write(
        &format!("paid/{file}.csv"),
        format!("payer,payee,amount\n{}\n", (0..count).map(row).format("\n")),
    );
}

fn bank(more: &str) -> Sandbox {
    let (sandbox, accounts) = (Sandbox::empty(), (0..200).map(|id| format!("{id},b{}\n", id % 60)));
    sandbox
        .write("cube.toml", [BANK, more].concat())
        .write("accounts.csv", format!("id,branch\n{}", accounts.format("")));
    sandbox
}

fn latest(sandbox: &Sandbox) -> Manifest {
    wait(sandbox.cube().unwrap().project.store.latest()).unwrap().unwrap()
}

/// Each view has one row per cell, and those of the base tables.
fn check_bank(sandbox: &Sandbox) {
    let cube = sandbox.open();
    for (view, keys) in
        [("branch_day", "src_branch, dst_branch, day"), ("branch", "src_branch, dst_branch"), ("day", "day")]
    {
        let stored =
            cube.rows(&format!("SELECT {keys}, count, sum_amount, max_amount FROM views.paid_by_{view}"));
        let query = format!("SELECT {keys}, count(*), sum(amount), max(amount) FROM paid GROUP BY ALL");
        assert_same(stored, cube.try_rows(&query, false).unwrap(), view);
    }
}

/// `prepare` may send the builds to a cluster.
pub fn check_carried_files(prepare: impl Fn(&mut Sandbox)) {
    let mut sandbox = bank("");
    prepare(&mut sandbox);
    (1..=3).for_each(|day| pay(&sandbox, &format!("day={day}/a"), day, 1800));
    let files = || -> BTreeSet<_> {
        let finest = latest(&sandbox).table("paid").unwrap().views.last().unwrap().clone();
        finest.files.into_iter().zip(finest.pieces).map(|(file, _)| file.path).collect()
    };
    // The edges read, and how many files of the finest view were dropped and added.
    let night = || {
        let (before, summary, after) = (files(), sandbox.build().unwrap(), files());
        check_bank(&sandbox);
        (summary.edges_read, before.difference(&after).count(), after.difference(&before).count())
    };
    sandbox.build().unwrap();
    pay(&sandbox, "day=4/a", 4, 1800);
    sandbox.append("accounts.csv", "900,new\n");
    assert_eq!(night(), (1800, 0, 1));
    pay(&sandbox, "day=2/b", 5, 50);
    assert_eq!(night(), (50, 1, 1));
    pay(&sandbox, "day=3/a", 6, 1700);
    assert_eq!(night(), (1700, 1, 1));
    std::fs::remove_dir_all(sandbox.path("paid/day=1")).unwrap();
    assert_eq!(night(), (0, 1, 0));
    // The first NULL adds a column to every file.
    sandbox.write("paid/day=4/b.csv", "payer,payee,amount\n1,2,\n");
    assert_eq!(night(), (1, 3, 3));
}

#[test]
fn a_view_by_the_partition_keeps_the_files_of_other_days() {
    check_carried_files(|_| {});
}

#[test]
fn a_window_rolls_with_the_day_of_the_build_and_never_opens_other_files() {
    let sandbox = bank("where = \"day >= current_date - INTERVAL '2 days' AND amount >= 0\"");
    sandbox.travel("2200-01-04T12:00:00Z".parse::<chrono::DateTime<Utc>>().unwrap() - Utc::now());
    (2..=4).for_each(|day| pay(&sandbox, &format!("day=2200-01-0{day}/a"), day, day));
    sandbox.write("paid/day=2200-01-01/a.parquet", "not Parquet");
    let count = || sandbox.open().try_rows("SELECT count(*) FROM paid", false).unwrap()[0][0].clone();
    let reason = || wait(sandbox.cube().unwrap().status()).unwrap().reason;
    assert_eq!((sandbox.build().unwrap().edges_read, count(), reason()), (9, json!(9), None));

    sandbox.travel(TimeDelta::days(1));
    assert_mentions(reason().unwrap(), &["`paid` (1 file expired)"]);
    assert_eq!(count(), 9);
    let summary = sandbox.build().unwrap();
    assert_eq!((summary.mode, summary.edges_read, count(), reason()), (Mode::Incremental, 0, json!(7), None));
    check_bank(&sandbox);
    assert_eq!(sandbox.build().unwrap().mode, Mode::Unchanged);

    sandbox.travel(TimeDelta::days(9)).build().unwrap();
    assert_eq!(count(), 0);
}

#[test]
fn a_column_in_the_files_counts_in_place_of_their_folder() {
    let sandbox = bank("where = 'day > 1'");
    for folder in 1..=3 {
        sandbox.write(&format!("paid/day={folder}/a.csv"), "payer,payee,amount,day\n1,2,5,1\n1,2,7,2\n");
    }
    assert_eq!(sandbox.open().line("SELECT day, count(*) FROM paid GROUP BY 1"), "2 3");
    std::fs::remove_dir_all(sandbox.path("paid/day=2")).unwrap();
    assert_eq!(sandbox.build().unwrap().mode, Mode::Incremental);
    check_bank(&sandbox);
}

#[test]
fn a_type_goes_with_the_file_that_brought_it() {
    let sandbox = bank("");
    sandbox.write("paid/day=1/a.csv", "payer,payee,amount\n1,2,5\n");
    for (file, amount) in [("paid/day=2/a.csv", "2.5"), ("paid/day=late/a.csv", "2")] {
        let columns = || latest(&sandbox).table("paid").unwrap().columns.clone();
        sandbox.build().unwrap();
        let before = columns();
        sandbox.write(file, format!("payer,payee,amount\n1,2,{amount}\n")).build().unwrap();
        assert_ne!(columns(), before);
        std::fs::remove_file(sandbox.path(file)).unwrap();
        sandbox.build().unwrap();
        assert_eq!(columns(), before);
    }
}

#[test]
fn files_with_the_same_bytes_leave_the_views_alone() {
    let sandbox = Sandbox::calls();
    let views = || latest(&sandbox).views().cloned().collect_vec();
    sandbox.build().unwrap();
    let before = views();
    sandbox.write("people.csv", PEOPLE).write("calls/1.csv", [CALLS_HEADER, CALLS].concat());
    let summary = sandbox.build().unwrap();
    assert_eq!((summary.edges_read, summary.bytes_written, views()), (0, 0, before));
    assert_eq!(sandbox.build().unwrap().mode, Mode::Unchanged);
    assert_eq!(sandbox.edit("calls/1.csv", ",60", ",61").build().unwrap().edges_read, 8);

    let source = latest(&sandbox).tables[0].sources[0].clone();
    let marked = |mark: &str| graphcube_store::manifest::Source { mark: mark.to_owned(), ..source.clone() };
    assert!(marked("etag 100") == marked("etag 200") && marked("etag 100") != marked("other 100"));
}

#[test]
fn new_vertices_keep_links_and_views_of_patterns_and_are_checked() {
    const QUERY: &str =
        "MATCH (a)-[:calls]->(b)-[:likes]->(c) RETURN a.team, sum(c.age), count(*) ORDER BY a.team";
    let sandbox = Sandbox::calls();
    sandbox.append("cube.toml", "workload = 'past'\n[edges.likes]\nsource = 'likes.csv'\n");
    sandbox.append(
        "cube.toml",
        "from = { vertex = 'person', column = 'a' }\nto = { vertex = 'person', column = 'b' }",
    );
    sandbox.write("past", QUERY).write("likes.csv", "a,b\n20,50\n").build().unwrap();
    let derived =
        || (latest(&sandbox).patterns, latest(&sandbox).table("calls").unwrap().links.clone().unwrap());
    let before = derived();
    let summary = sandbox.append("people.csv", "60,law,Rome,7\n").build().unwrap();
    assert_eq!((summary.mode, summary.edges_read, derived()), (Mode::Incremental, 0, before));
    assert_eq!(summary.changes[0].what, "1 file rewritten, 1 vertex added");

    sandbox
        .append("people.csv", "70,art,Rome,8\n")
        .write("calls/2.csv", [CALLS_HEADER, "70,20,fax,2025-03-01,1\n"].concat());
    assert_eq!(sandbox.build().unwrap().edges_read, 1);
    assert_eq!(
        (sandbox.open().route(QUERY), sandbox.open().line(QUERY).as_str()),
        ("cuboid", "art 52 1; ops 104 2")
    );
    assert_eq!(sandbox.edit("people.csv", ",52", ",53").build().unwrap().edges_read, 0);
    assert_eq!(sandbox.open().line(QUERY), "art 53 1; ops 106 2");
    assert_mentions(
        sandbox.run(&["status", "."]),
        &["person: 1 file rewritten, the same ids", "Other stored files"],
    );

    assert_mentions(
        sandbox.append("people.csv", "70,art,Rome,8\n").build().unwrap_err(),
        &["`70` is repeated"],
    );
    assert_mentions(
        sandbox.edit("people.csv", "70,art,Rome,8\n70,art,Rome,8\n", "").build().unwrap_err(),
        &["2.csv", "`70`"],
    );
}

#[test]
fn a_refresh_does_without_any_derived_file() {
    let losses: [fn(&mut Table); 5] = [
        |table| table.cells.clear(),
        |table| drop(table.views.pop()),
        |table| table.rosters.clear(),
        |table| table.awaited = None,
        |table| drop(table.links.as_mut().map(Vec::pop)),
    ];
    let mut history = History::new(0, 8, true, "views = 3\nlinks = true");
    history.sandbox.build().unwrap();
    for (lose, night) in losses.into_iter().zip(0..) {
        let mut manifest = latest(&history.sandbox);
        manifest.tables.iter_mut().for_each(lose);
        manifest.commit = graphcube_store::gc::new_build_id();
        let store = history.sandbox.cube().unwrap().project.store.clone();
        let head = wait(store.listed()).unwrap().pop();
        assert_ne!(wait(store.publish(manifest, head.as_ref())).unwrap(), Publish::Lost);
        for kind in [6, 8] {
            history.change(kind, night);
        }
        history.write(night, 1);
        history.sandbox.build().unwrap();
        check_every_view(&history.graph, &history.sandbox.open(), night);
        history.check_paths(&night.to_string());
    }
}
