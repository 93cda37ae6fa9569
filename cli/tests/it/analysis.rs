//! Graph functions, reshaped tables, and what `graph` does beyond grouping. `interop/` compares with NetworkX.

use std::collections::BTreeMap;
use std::sync::Arc;

use graphcube_scheduler::build::Mode;
use itertools::Itertools;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::sandbox::{Opened, Sandbox, assert_mentions, assert_same, shown};

fn with_derive(derive: &str) -> Sandbox {
    let sandbox = Sandbox::calls();
    sandbox.edit("cube.toml", "id = \"id\"", &format!("id = \"id\"\nderive = {{ {derive} }}"));
    sandbox
}

/// Each node and edge by its groups' values, with one of its measures.
fn items(graph: &Value, measure: &str) -> BTreeMap<String, String> {
    let values = |item: &Value| item["dimensions"].as_object().unwrap().values().map(shown).join(",");
    let (nodes, edges) = (graph["nodes"].as_array().unwrap(), graph["edges"].as_array().unwrap());
    let end = |edge: &Value, end: &str| values(&nodes[edge[end].as_u64().unwrap() as usize]);
    let edges = edges
        .iter()
        .map(|edge| (format!("{}>{} {}", end(edge, "source"), end(edge, "target"), values(edge)), edge));
    let all = nodes.iter().map(|node| (values(node), node)).chain(edges);
    all.map(|(name, item)| (name.trim().to_owned(), shown(&item["measures"][measure]))).collect()
}

#[test]
fn a_refresh_keeps_graph_functions_right() {
    let sandbox = with_derive(
        r#"d = "degree(calls)", o = "out_degree(calls)", busy = "d > 3", c = "component(calls)""#,
    );
    sandbox.edit("cube.toml", "[\"team\", \"city\"]", "[\"busy\"]");
    let query = "SELECT id, d, o, c FROM person ORDER BY id";
    assert_eq!(sandbox.open().line(query), "10 5 3 10; 20 4 2 10; 30 5 2 10; 40 2 1 10; 50 0 0 50");
    assert_eq!(sandbox.build().unwrap().mode, Mode::Unchanged);
    sandbox.write(
        "calls/2.csv",
        "caller,callee,kind,day,minutes\n50,40,voice,2025-03-01,1\n40,50,voice,2025-03-01,1\n",
    );
    sandbox.build().unwrap();
    let cube = sandbox.open();
    assert_eq!(cube.line(query), "10 5 3 10; 20 4 2 10; 30 5 2 10; 40 4 2 10; 50 2 1 10");
    let by_busy = "SELECT src_busy, count(*) FROM calls GROUP BY 1 ORDER BY 1";
    assert_eq!((cube.route(by_busy), cube.line(by_busy).as_str()), ("cuboid", "false 1; true 9"));
}

#[test]
fn a_sample_is_announced_and_is_the_same_each_time() {
    let build = || {
        let (mut sandbox, events) =
            (with_derive(r#"b = "betweenness(calls, 3)""#), Arc::new(parking_lot::Mutex::new(String::new())));
        let noted = events.clone();
        sandbox.options.watcher = Arc::new(move |event| *noted.lock() += &format!("{event:?}"));
        let values = sandbox.open().line("SELECT b FROM person ORDER BY id");
        assert_mentions(events.lock().as_str(), &["betweenness(calls, 3)", "sample of 3 of the 5"]);
        values
    };
    assert_eq!(build(), build());
}

/// PageRank and components of one label and of two, for a test that runs them on a cluster.
pub fn check_graph_functions(prepare: impl Fn(&mut Sandbox)) {
    let spec = r#"
        vertices.a = { source = "a.csv", id = "id", derive = { r = "pagerank(ab)", c = "component(ab)", d = "degree(ab)" } }
        vertices.b = { source = "b.csv", id = "id", derive = { c = "component(bb)" } }
        edges.ab = { source = "ab.csv", from = { vertex = "a", column = "x" }, to = { vertex = "b", column = "y" } }
        edges.bb = { source = "bb.csv", from = { vertex = "b", column = "x" }, to = { vertex = "b", column = "y" } }
        materialize.views = 0"#;
    let answers = [false, true].map(|is_prepared| {
        let mut sandbox = Sandbox::empty();
        sandbox
            .write("cube.toml", spec)
            .write("a.csv", "id\n3\n1\n2\n4\n")
            .write("b.csv", "id\np\nq\nr\ns\nt\n");
        sandbox.write("ab.csv", "x,y\n3,p\n3,p\n2,p\n2,q\n1,r\n").write("bb.csv", "x,y\nt,s\ns,r\nr,q\n");
        if is_prepared {
            prepare(&mut sandbox);
        }
        sandbox.open().rows(
            "SELECT CAST(id AS VARCHAR), r, CAST(c AS VARCHAR), d FROM a UNION ALL SELECT id, 0, c, 0 FROM b",
        )
    });
    assert_same(answers[1].clone(), answers[0].clone(), "against one process");
}

#[test]
fn what_needs_one_machine_says_when_it_does_not_fit() {
    let mut sandbox = with_derive(r#"c = "closeness(calls)""#);
    sandbox.write(
        "people.csv",
        (0..9000).fold("id,team,city,age\n".to_owned(), |rows, id| format!("{rows}{id},a,b,1\n")),
    );
    sandbox.options.resources.memory = 4 << 20;
    assert_mentions(sandbox.build().unwrap_err(), &["one machine's memory", "--memory"]);
}

#[test]
fn mistakes_in_graph_functions_are_named() {
    for (derive, parts) in [
        (r#"d = "degree(cals)""#, &["derive.d", "did you mean `calls`?"][..]),
        (r#"d = "pagerank(calls, 2)""#, &["pagerank(knows)"]),
        (r#"t = "neighbor(calls, team)""#, &["`person` `10`", "`lab` and `ops`", "list"]),
        (r#"t = "neighbor(calls, taem, list)""#, &["did you mean `team`?"]),
    ] {
        assert_mentions(with_derive(derive).build().unwrap_err(), parts);
    }
    let sandbox = with_derive(r#"d = "degree(calls)""#);
    sandbox.append("calls/1.csv", "10,99,voice,2025-01-10,4\n");
    assert_mentions(sandbox.build().unwrap_err(), &["1.csv, row 10", "`99`"]);
    sandbox.edit("cube.toml", "id = \"id\"", "id = \"id\"\nwhere = \"d > 0\"");
    assert_mentions(sandbox.build().unwrap_err(), &["where", "graph function"]);
}

#[test]
fn neighbours_count_once_each() {
    let derive = r#"n = "out_neighbor(calls, id, count)", years = "in_neighbor(calls, age, sum)", far = "out_neighbor(calls.calls, team, list)""#;
    assert_eq!(
        with_derive(derive).open().line("SELECT n, years, far FROM person ORDER BY id"),
        "2 73 lab, ops; 2 31 lab, ops; 2 76 lab, ops; 1 null lab, ops; 0 null null"
    );
}

#[test]
fn rotated_and_stretched_tables_follow_their_edges() {
    let sandbox = Sandbox::bibliography();
    let counts = "SELECT (SELECT count(*) FROM coauthor), (SELECT count(*) FROM citation_to), (SELECT max(partners) FROM author)";
    assert_eq!(sandbox.open().line(counts), "18 7 5");
    // The repeated row is a parallel edge, and makes no more pairs.
    sandbox.append("wrote.csv", "7,12\n7,12\n").append("cites.csv", "13,11\n").build().unwrap();
    assert_eq!(sandbox.open().line(counts), "22 8 6");
    sandbox.edit("cube.toml", "rotate = \"wrote\"", "rotate = \"wrote\"\ndirected = false");
    assert_eq!(sandbox.open().line(counts), "11 8 6");
}

fn random_calls(seed: u64) -> Opened {
    let (sandbox, mut random) = (Sandbox::calls(), StdRng::seed_from_u64(seed));
    let mut skewed = |count: f64| (count * random.random::<f64>().powi(3)) as u32;
    let people = (0..60).map(|id| {
        format!("{id},{},c{},{}\n", ["a", "", "b", "c"][skewed(4.0) as usize], skewed(9.0), skewed(70.0))
    });
    sandbox.write("people.csv", "id,team,city,age\n".to_owned() + &people.collect::<String>());
    let calls = (0..900)
        .map(|_| format!("{},{},k{},2025-01-01,{}\n", skewed(60.0), skewed(60.0), skewed(5.0), skewed(99.0)));
    sandbox.write("calls/1.csv", crate::sandbox::CALLS_HEADER.to_owned() + &calls.collect::<String>());
    // With a few views, coarse cells are cheap and fine ones are not.
    sandbox.edit("cube.toml", "budget = \"all\"", "workload = \"asked\"\nviews = 3");
    sandbox.write(
        "asked",
        "SELECT kind, count(*) FROM calls GROUP BY 1; SELECT src_team, count(*) FROM calls GROUP BY 1",
    );
    sandbox.edit(
        "cube.toml",
        "source = \"calls\"",
        &format!("source = \"calls\"\ndirected = {}", seed.is_multiple_of(2)),
    );
    sandbox.open()
}

#[test]
fn pruning_early_keeps_what_pruning_late_does() {
    for seed in 0..2 {
        let cube = random_calls(seed);
        let whole = items(&cube.graph(json!({"by": ["team", "city", "kind"]}), false), "count");
        for (nodes, edges) in [(0, 25), (3, 0), (2, 6), (99, 1), (0, 999)] {
            let passes = |name: &str, least: i64| whole[name].parse::<i64>().unwrap() >= least;
            let mut expected = whole.clone();
            expected.retain(|name, _| match name.split(['>', ' ']).collect_vec()[..] {
                [from, to, _] => {
                    from != to && passes(from, nodes) && passes(to, nodes) && passes(name, edges)
                }
                _ => passes(name, nodes),
            });
            let [nodes, edges] = [nodes, edges].map(|least| format!("count >= {least}"));
            let request = json!({"by": ["team", "city", "kind"], "nodes_having": nodes, "edges_having": edges, "no_loops": true});
            assert_eq!(
                items(&cube.graph(request.clone(), true), "count"),
                expected,
                "seed {seed}: {request}"
            );
        }
        let top = cube.graph(json!({"by": ["team", "city", "kind"], "top_edges": 3}), true);
        let largest = whole
            .iter()
            .filter(|(name, _)| name.contains('>'))
            .map(|(_, count)| count.parse::<i64>().unwrap());
        let found =
            top["edges"].as_array().unwrap().iter().map(|edge| edge["measures"]["count"].as_i64().unwrap());
        assert_eq!(found.collect_vec(), largest.k_largest(3).collect_vec());
    }
}

#[test]
fn steps_are_the_groupings_that_they_stand_for() {
    let cube = Sandbox::bibliography().open();
    for (stepped, by) in [
        (json!({"by": ["published_quarter"], "roll_up": ["published_quarter"]}), json!(["published_year"])),
        (json!({"by": ["interest", "grade"], "roll_up": ["grade"]}), json!(["interest"])),
        (json!({"by": ["country"], "drill_down": ["country"]}), json!(["country", "title"])),
        (json!({"by": ["grade"], "drill_down": ["grade"]}), json!(["grade", "venue.id"])),
    ] {
        assert_eq!(cube.graph(stepped, true), cube.graph(json!({"by": by}), true));
    }
    let merged = cube.graph(json!({"only": ["wrote"], "roll_up": ["label"]}), true);
    assert_eq!(items(&merged, "count").values().join(" "), "13 13");
}

#[test]
fn a_difference_has_the_groups_of_both_sides() {
    let sandbox = Sandbox::calls();
    let slices = json!({"by": ["team"], "where": ["kind = 'voice'"], "minus_where": ["kind = 'video'"]});
    let graph = sandbox.open().graph(slices, true);
    let (counts, longest) = (items(&graph, "count"), items(&graph, "max_minutes"));
    assert_eq!(
        [&counts["ops>ops"], &counts["ops>lab"], &counts["lab>null"], &counts["ops"]],
        ["1", "2", "-1", "0"]
    );
    assert_eq!([&longest["ops>ops"], &longest["ops>lab"]], ["-26", "null"]);
    sandbox
        .append("people.csv", "60,new,Rome,20\n")
        .append("calls/1.csv", "60,10,voice,2025-03-01,5\n")
        .build()
        .unwrap();
    let mut changes =
        items(&sandbox.open().graph(json!({"by": ["team"], "minus_version": 1}), true), "count");
    changes.retain(|_, count| count != "0");
    assert_eq!(changes.keys().join(" "), "new new>ops");
}

#[test]
fn a_grouping_that_follows_the_edges_is_the_more_significant() {
    // Two cliques of four, which `team` tells apart and `city` cuts across.
    let sandbox = Sandbox::calls();
    let people = (0..8).map(|id| format!("{id},t{},c{},1\n", id / 4, id % 2)).join("");
    let calls = (0..8)
        .array_combinations()
        .filter(|[a, b]| a / 4 == b / 4)
        .map(|[a, b]| format!("{a},{b},k,2025-01-01,1\n"))
        .join("");
    sandbox
        .write("people.csv", format!("id,team,city,age\n{people}"))
        .write("calls/1.csv", crate::sandbox::CALLS_HEADER.to_owned() + &calls);
    let cube = sandbox.open();
    let ranked = cube.graph(json!({"suggest": true}), true)["graph"]["suggestions"].clone();
    assert_eq!((&ranked[0]["by"], shown(&ranked[0]["significance"]).as_str()), (&json!(["team"]), "1"));
    // A third of the pairs and of the neighbours agree where chance has 3/7, and no triangle where it has 1/7.
    let by_city = cube.graph(json!({"by": ["city"], "significance": true}), true);
    assert_eq!(
        ["diversity", "inner_neighbors", "significance"].map(|name| items(&by_city, name)["c0"].clone()),
        ["0.667", "0.333", "0.167"]
    );
}

#[test]
fn a_pivot_is_a_matrix() {
    let csv = Sandbox::calls().run(&["graph", ".", "--by", "city", "--pivot=max_minutes", "--format", "csv"]);
    assert_eq!(csv, "calls,Lyon,NA,Oslo\nLyon,,,30\nNA,,,\nOslo,4,60,12\n");
}
