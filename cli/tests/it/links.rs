//! Stored links, and patterns past memory, on a graph large enough for several pieces and ranges.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use graphcube_planner::sizes::mix;
use itertools::Itertools;

use crate::sandbox::{Opened, Sandbox, assert_same, shown, wait};

const PEOPLE: u64 = 10_000;
pub const PATTERNS: [&str; 5] = [
    "MATCH (a)-->(b)-->(c) RETURN a.team, sum(c.age), max(b.age), count(*)",
    "MATCH (a)--(b)--(c)--(a) RETURN count(*)",
    "MATCH (a)-[r]->(b)-->(c) WHERE a.age < c.age AND r.minutes > 7 AND NOT (c)-->(a) RETURN b.team, count(*)",
    "MATCH (a)<--(b)<--(c) WHERE a.id IN [35, 700, 7000] OPTIONAL MATCH (c)-->() RETURN b.id, count(*)",
    "SELECT src_team, dst_age % 3, sum(minutes) FROM calls GROUP BY ALL",
];

fn calls(file: u64, count: u64) -> String {
    let call = |call: u64| {
        let [from, to, minutes] = [0, 1, 2].map(|draw| mix(file << 40 | call << 2 | draw));
        format!("{},{},{}\n", 7 * (from % PEOPLE), 7 * ((from % PEOPLE + to % 9) % PEOPLE), minutes % 10)
    };
    format!("caller,callee,minutes\n{}", (0..count).map(call).format(""))
}

/// Its `where`s leave gaps among the ordinals of both tables.
pub fn ring(materialize: &str, edges: u64) -> Sandbox {
    let (sandbox, people) =
        (Sandbox::empty(), (0..PEOPLE).map(|n| format!("{},t{},{}\n", 7 * n, n % 3, mix(n) % 60)));
    let spec = "[vertices.person]\nsource = 'people.csv'\nid = 'id'\nwhere = 'id % 1000 <> 7'\n\
        [edges.calls]\nsource = 'calls'\nwhere = 'minutes > 0'\ndangling = 'skip'\n\
        from = { vertex = 'person', column = 'caller' }\nto = { vertex = 'person', column = 'callee' }\n";
    sandbox
        .write("people.csv", format!("id,team,age\n{}", people.format("")))
        .write("calls/5.csv", calls(5, edges));
    sandbox.write("cube.toml", format!("{spec}[materialize]\nviews = 0\n{materialize}"));
    sandbox
}

/// Whether an operator of a query reports this metric.
fn reports(cube: &Opened, query: &str, metric: &str) -> bool {
    let plan = shown(&cube.rows(&format!("EXPLAIN ANALYZE {query}"))[2][1]);
    plan.contains(&format!("{metric}="))
}

pub fn assert_same_patterns(cube: &Opened, reference: &Opened, queries: &[&str]) {
    for query in queries {
        let expected = reference.try_rows(query, false).unwrap();
        assert!(!expected.is_empty(), "{query}");
        assert_same(cube.try_rows(query, false).unwrap(), expected, query);
    }
}

#[test]
fn patterns_and_flat_tables_give_the_same_rows_past_memory() {
    let reference = ring("links = false", 16_000).open();
    // Without links each range looks up the ids again, in parts too, which takes long.
    for (links, queries) in [("links = true", &PATTERNS[..]), ("links = false", &PATTERNS[3..])] {
        let mut sandbox = ring(links, 16_000);
        sandbox.build().unwrap();
        sandbox.options.resources.memory = 1000 << 10;
        let cube = sandbox.open();
        assert_same_patterns(&cube, &reference, queries);
        assert!(queries.len() < PATTERNS.len() || reports(&cube, PATTERNS[1], "ranges_cut"));
        assert!(reports(&cube, PATTERNS[4], "passes_over_vertices"), "{links}");
    }
}

#[test]
fn added_files_get_links_of_their_own_and_a_changed_label_new_ones() {
    let (linked, plain) = (ring("links = true", 16_000), ring("links = false", 16_000));
    let files = || {
        let manifest = wait(linked.cube().unwrap().project.store.latest()).unwrap().unwrap();
        let links = manifest.table("calls").unwrap().links.iter().flatten();
        links.map(|links| links.by_end[0].file.path.clone()).collect_vec()
    };
    linked.build().unwrap();
    let first = files();
    // It sorts before the first, whose edges thus get other ordinals.
    [&linked, &plain]
        .iter()
        .for_each(|sandbox| _ = sandbox.write("calls/2.csv", calls(2, 900)).build().unwrap());
    assert_eq!(files()[1..], first);
    assert_same_patterns(&linked.open(), &plain.open(), &PATTERNS);
    [&linked, &plain]
        .iter()
        .for_each(|sandbox| _ = sandbox.edit("people.csv", "age\n", "age\n1,t0,5\n").build().unwrap());
    assert_eq!(files().len(), 1);
    assert_same_patterns(&linked.open(), &plain.open(), &PATTERNS);
    assert!(reports(&linked.open(), PATTERNS[1], "link_bytes_read"));
    linked.run(&["verify", "cube.toml"]);
}

/// Each post but the first of a file answers an earlier one.
fn post(sandbox: &Sandbox, file: u64, ending: &str) {
    let id = |row: u64| 1000 * file + 37 * row % 200;
    let rows = (0..200).map(|row| [id(row), id(mix(row) % row.max(1)), mix(!row) % 5]).collect_vec();
    let (name, header) = (format!("posts/{file}.{ending}"), ["id", "parent", "score"]);
    let column =
        |at: usize| Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row[at] as i64))) as ArrayRef;
    match ending {
        "csv" => sandbox.write(
            &name,
            format!("{}\n{}\n", header.join(","), rows.iter().map(|row| row.iter().join(",")).format("\n")),
        ),
        _ => sandbox.write_parquet(
            &name,
            &RecordBatch::try_from_iter(header.into_iter().zip((0..3).map(column))).unwrap(),
        ),
    };
}

#[test]
fn edges_that_are_the_rows_of_their_label_match_as_if_they_were_looked_up() {
    let queries = [
        "MATCH (a)-->(b)-->(c) RETURN a.score, c.score, count(*), sum(b.id)",
        "MATCH (a)-[r]->(b)<--(c) RETURN r.score, min(a.id), count(*)",
    ];
    // What the label and the edge type add, and whether an edge then is the row of its source.
    let cases = [
        ("", "", true),
        ("", "where = 'score > 0'", true),
        ("where = 'score > 1'", "dangling = 'skip'", false),
        ("derive = { id = 'id + 1' }", "dangling = 'skip'", false),
    ];
    for ((label, edges, is_row), links) in itertools::iproduct!(cases, [true, false]) {
        let spec = format!(
            "[vertices.post]\nsource = 'posts'\nid = 'id'\ndimensions = ['score']\n{label}\n[edges.answers]\nsource = 'posts'\n{edges}\n\
             from = {{ vertex = 'post', column = 'id' }}\nto = {{ vertex = 'post', column = 'parent' }}\n\
             [materialize]\nviews = 0\nlinks = {links}"
        );
        let (parquet, csv) = (Sandbox::empty(), Sandbox::empty());
        for file in [5, 7, 2] {
            for (sandbox, ending) in [(&parquet, "parquet"), (&csv, "csv")] {
                post(sandbox.write("cube.toml", &spec), file, ending);
                sandbox.build().unwrap();
            }
            let cube = parquet.open();
            assert_same_patterns(&cube, &csv.open(), &queries);
            let store = parquet.cube().unwrap().project.store;
            let tables = graphcube_catalog::table::Tables::new(&store, &cube.0.manifest.tables).unwrap();
            assert_eq!([0, 1].map(|end| tables.named("answers").unwrap().is_row_of(end)), [is_row, false]);
        }
    }
}

#[test]
fn a_label_whose_only_file_is_also_its_edges_needs_no_roster_to_gain_another() {
    let sandbox = Sandbox::empty();
    let spec = "[vertices.post]\nsource = 'posts'\nid = 'id'\n[vertices.grade]\nsource = 'grades.csv'\nid = 'id'\n\
        [edges.has]\nsource = 'posts'\ndimensions = ['score']\n\
        from = { vertex = 'post', column = 'id' }\nto = { vertex = 'grade', column = 'score' }\n[materialize]\nbudget = 'all'";
    sandbox.write("cube.toml", spec).write("grades.csv", "id\n0\n1\n2\n3\n4\n");
    for (file, rosters) in [(1, 0), (2, 1), (3, 1)] {
        post(&sandbox, file, "parquet");
        assert_eq!(sandbox.build().unwrap().edges_read, 200);
        let cube = sandbox.open();
        assert_eq!(cube.0.manifest.table("post").unwrap().rosters.len(), rosters);
        assert_eq!(cube.line("SELECT count(*) FROM has"), (200 * file).to_string());
    }
}
