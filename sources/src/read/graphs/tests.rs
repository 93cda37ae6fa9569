//! Seeded graphs in each format against the lists that they were written from.

use graphcube_planner::spec::{GraphPart, Matrix};
use itertools::Itertools;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::read::Settings;
use crate::read::tests::{read_file, shown};

fn settings(name: &str, part: GraphPart) -> Settings {
    let mut settings = Settings { part, ..Settings::default() };
    settings.options.matrix = name.starts_with("matrix").then_some(Matrix::Named);
    settings.options.part = name.starts_with("export").then_some(part);
    settings
}

/// The nodes and the edges, or the error in place of either.
fn graph(name: &str, text: &str) -> [String; 2] {
    [GraphPart::Nodes, GraphPart::Edges].map(|part| shown(name, text, &settings(name, part)))
}

/// The vertices 1 to `size` and these edges, as files with whether each says that it is directed.
fn files(size: u64, edges: &[(u64, u64, u64)]) -> [(&'static str, String, Option<bool>); 7] {
    let nodes = |node: &dyn Fn(u64) -> String| (1..=size).map(node).join("");
    let each =
        |edge: &dyn Fn(u64, u64, u64) -> String| edges.iter().map(|(a, b, w)| edge(*a, *b, *w)).join("");
    let cell = |a, b| edges.iter().find(|edge| (edge.0, edge.1) == (a, b)).map_or(0, |edge| edge.2);
    let grid = |gap: &str, a| nodes(&|b| format!("{gap}{}", cell(a, b))) + "\n";
    let gml = nodes(&|id| format!("node [ id {id} ]\n"))
        + &each(&|a, b, w| format!("edge[source {a}\ntarget {b} w {w}]"));
    let gexf = format!(
        "<gexf><graph><nodes>{}</nodes><edges>{}</edges></graph></gexf>",
        nodes(&|id| format!(r#"<node id="{id}"><viz:size value="2"/></node>"#)),
        each(&|a, b, w| format!(r#"<edge id="e" source="{a}" target="{b}" weight="{w}"/>"#))
    );
    let pairs = each(&|a, b, w| format!(" {a}  {b}\t{w}\r\n"));
    let banner = "%%MatrixMarket matrix coordinate integer general\n% a note";
    [
        ("t.gml", format!("Creator \"me\" # a note\ngraph\n[ {gml} directed 1 ]"), Some(true)),
        ("t.gexf", gexf, Some(false)),
        ("t.net", format!("% a note\n*Vertices {size}\n*Arcs\n*Edges\n{pairs}"), Some(false)),
        ("t.net", format!("*vertices {size}\n*Matrix\n{}", nodes(&|a| grid(" ", a))), Some(true)),
        ("t.mtx", format!("{banner}\n{size} {size} {}\n{pairs}", edges.len()), Some(true)),
        ("matrix.csv", nodes(&|b| format!(",{b}")) + "\n" + &nodes(&|a| a.to_string() + &grid(",", a)), None),
        (
            "export.csv",
            format!(
                "_id,_start,_end,w\n{}{}",
                nodes(&|id| format!("{id},,,\n")),
                each(&|a, b, w| format!(",{a},{b},{w}\n"))
            ),
            None,
        ),
    ]
}

#[test]
fn every_format_gives_the_graph_that_was_written() {
    for seed in 0..30 {
        let mut random = StdRng::seed_from_u64(seed);
        let size = random.random_range(3..9);
        let pairs = (1..=size).cartesian_product(1..=size).map(|(a, b)| (a, b, random.random_range(1..40)));
        let edges = pairs.filter(|(a, b, weight)| *weight < 12 || (*a, *b) == (1, 2)).collect_vec();
        let expected =
            [(1..=size).join("; "), edges.iter().map(|(a, b, w)| format!("{a},{b},{w}")).join("; ")];
        for (name, text, directed) in files(size, &edges) {
            // An export has its labels and types too, which are empty here.
            let rows = graph(name, &text).map(|rows| {
                rows.split("; ")
                    .skip(1)
                    .map(|row| row.split(',').filter(|cell| !cell.is_empty()).join(","))
                    .join("; ")
            });
            assert_eq!(rows, expected, "{text}");
            let findings = read_file(name, text.clone(), &settings(name, GraphPart::Edges)).unwrap().1;
            assert_eq!((findings.directed, findings.is_graph), (directed, true), "{text}");
        }
    }
}

#[test]
fn a_damaged_graph_is_read_or_refused_by_name() {
    for ((name, text, _), seed) in files(3, &[(1, 2, 5), (3, 1, 7)]).into_iter().cartesian_product(0..100) {
        let (mut random, mut bytes) = (StdRng::seed_from_u64(seed), text.into_bytes());
        let (at, other) = (random.random_range(0..bytes.len()), random.random_range(0..bytes.len()));
        match seed % 3 {
            0 => bytes.truncate(at),
            1 => bytes[at] = random.random(),
            _ => bytes.swap(at, other),
        }
        let part = [GraphPart::Nodes, GraphPart::Edges][seed as usize % 2];
        if let Err(error) = read_file(name, bytes, &settings(name, part)) {
            let message = error.to_string();
            assert!(error.is_users() && message.contains(name) && !message.contains("internal"), "{message}");
        }
    }
}

#[test]
fn attributes_become_columns() {
    let gml = "graph [ node [ id 7 label \"A &amp;\nB\" at [ x 1.5 ] tag \"a\" tag \"b\" ] node [ id 8 at [ x NAN ] ] ]";
    assert_eq!(graph("t.gml", gml)[0], "id,label,at_x,tag; 7,A &\nB,1.5,a;b; 8,,NaN,");
    let gexf = r#"<gexf><graph><attributes class="node"><attribute id="0" title="zip" type="string"><default>1</default>
        </attribute></attributes><nodes><node id="a" label="Ann"><nodes><node id="b"><attvalues>
        <attvalue for="0" value="2"/></attvalues></node></nodes></node></nodes></graph></gexf>"#;
    assert_eq!(graph("t.gexf", gexf)[0], "id,zip,label; b,2,; a,1,Ann");
    let pajek =
        "*Vertices 3 1\n2 \"B \"b\" c\" 0.1 0.2 box\n*Arcs :1 \"likes\"\n1 2 c Red\n*Edgeslist\n1 2 3\n";
    assert_eq!(
        graph("t.net", pajek),
        [
            "id,name,x,y,mode; 2,B \"b\" c,0.1,0.2,2; 1,,,,1; 3,,,,2",
            "source,target,relation,directed; 1,2,likes,; 1,2,,false; 1,3,,false"
        ]
    );
    let project =
        "*Partition p\n*Vertices 1\n7\n*Network n\n*Vertices 1\n*Arcs\n1 1\n*Vector v\n*Vertices 1\n2\n";
    assert_eq!(graph("t.paj", project), ["id; 1", "source,target; 1,1"]);
    let (totals, edges) = (",a,b,\nA,0,1,\nb,2,0,\nTotal,2,1,\n", settings("matrix.csv", GraphPart::Edges));
    assert!(
        read_file("matrix.csv", totals, &edges).unwrap().1.warnings[0].contains("`Total` may be a total")
    );
    assert_eq!(graph("matrix.csv", totals)[0], "id; a; b; Total");
    let array = "%%MatrixMarket matrix array real general\n1 2\n0.0\n+1.5D1\n";
    assert_eq!(
        graph("t.mtx", array),
        ["id,label; r1,row_node; c1,column_node; c2,column_node", "source,target,value; r1,c2,15.0"]
    );
    let json = r#"{"type":"node","id":"0","labels":["User","Admin"],"properties":{"name":"Ann"}}
        {"type":"relationship","id":"0","label":"KNOWS","properties":{"since":2020},"start":{"id":"0"},"end":{"id":"0"}}"#;
    assert_eq!(
        graph("export.json", json),
        ["_id,_labels,name; 0,User;Admin,Ann", "_start,_end,_type,since; 0,0,KNOWS,2020"]
    );
    assert_eq!(
        graph("matrix.csv", ",X1.St,b\n1 St,,2\nc,3,0\n"),
        ["id; X1.St; b; c", "source,target,value; X1.St,b,2; c,X1.St,3"]
    );
}

#[test]
fn a_graph_that_is_cut_short_or_misnamed_is_refused() {
    let market = "%%MatrixMarket matrix coordinate pattern general\n";
    for (name, text, cause) in [
        ("t.gml", "graph [ edge [ source 1 target 2 ]".to_owned(), "ends before a `]`"),
        ("t.gml", "graph [ edge [ source 1 ] ]".to_owned(), "row 1: this edge has no `target`"),
        ("t.net", "*Vertices 2\n*Arcs\n1 3\n".to_owned(), "row 3: `3` is not one of the vertices 1 to 2"),
        ("t.net", "*Vertices 2\n*Matrix\n0 1\n".to_owned(), "a matrix of 2 by 2 has 2 cells"),
        ("t.mtx", format!("{market}2 2 2\n1 2\n"), "ends after 1 entries, and declares 2"),
        ("t.mtx", format!("{market}99999999999 99999999999 0\n"), "250 for each byte"),
        ("t.txt", format!("{market}2 2 0\n"), "give it the ending .mtx"),
        ("matrix.csv", ",a,b\na,0,1\na,1,0\n".to_owned(), "row 3 is the second for `a`"),
    ] {
        let [_, edges] = graph(name, &text);
        assert!(edges.contains(cause), "{edges}");
    }
}
