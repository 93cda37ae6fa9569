//! `init` on the layouts that need more than a look at headers. `interop/` has the files of other tools.

use itertools::Itertools;
use serde_json::{Value, json};

use crate::sandbox::{Sandbox, assert_mentions};

fn initialized(files: &[(&str, &str)]) -> Sandbox {
    let sandbox = Sandbox::empty();
    files.iter().for_each(|(name, text)| _ = sandbox.write(&format!("data/{name}"), text));
    sandbox.run(&["init", "data"]);
    sandbox
}

/// Each label and edge type of the graph that the proposed spec builds, with its count.
fn counts(sandbox: &Sandbox) -> String {
    let graph = sandbox.open().graph(json!({}), true);
    let [nodes, edges] = ["nodes", "edges"].map(|part| graph[part].as_array().unwrap());
    let name = |item: &Value| item["label"].as_str().or(item["type"].as_str()).unwrap().to_owned();
    nodes
        .iter()
        .chain(edges)
        .map(|item| format!("{} {}", name(item), item["measures"]["count"]))
        .sorted()
        .join(", ")
}

#[test]
fn ids_and_ends_are_found_by_names_and_values() {
    let people = ("people.csv", "id,team\n1,red\n2,red\n3,blue\n4,blue\n");
    let cases: [(&[(&str, &str)], &str); 14] = [
        (&[("ties.csv", "ann,bob\nbob,cy\ncy,ann\n")], "node 3, ties 3"),
        (
            &[
                ("films.csv", "id,kind\n1,a\n2,a\n7,b\n9,b\n11,b\n15,b\n"),
                ("saw.csv", "user_id,id\n1,7\n2,9\n3,1\n3,2\n2,11\n1,15\n1,1\n"),
            ],
            "films 6, saw 7, user 3",
        ),
        (
            &[
                ("bands.csv", "id,name\n1,a\n2,b\n3,c\n4,d\n5,e\n6,f\n"),
                ("heard.csv", "user_id,band_id\n1,5\n1,6\n2,5\n"),
                ("knows.csv", "user_id,friend_id\n1,2\n1,3\n2,3\n"),
            ],
            "bands 6, heard 3, knows 3, user 3",
        ),
        (&[("ties.txt", "# An island\n1  2\n2  3\n")], "node 3, ties 2"),
        (
            &[
                ("films.csv", "film_id,kind\n1,a\n2,a\n3,b\n"),
                ("saw.csv", "user_id,film_id\n1,3\n2,3\n3,1\n3,2\n"),
            ],
            "films 3, saw 4, user 3",
        ),
        (&[people, ("knows.csv", "person_id,friend_id\n1,2\n1,3\n4,3\n")], "knows 3, people 4"),
        (
            &[("sold.csv", "year,kind,by,unto\n2020,x,NO,SE\n2020,y,SE,DK\n2021,x,DK,NO\n2021,y,NO,DK\n")],
            "node 3, sold 4",
        ),
        (
            &[
                ("saw.csv", "user_id,film_id\n1,70\n2,70\n"),
                ("tagged.csv", "tag,user_id,film_id\na,3,70\na,3,90\n"),
            ],
            "film 2, saw 2, tagged 2, user 3",
        ),
        (&[("staff.csv", "id,name,manager\n1,Ann,\n2,Bo,1\n3,Cy,1\n")], "staff 3, staff_manager 2"),
        (
            &[
                people,
                ("calls/2023/0a1b2c3d.csv", "src,dst\n1,2\n"),
                ("calls/2024/f9e8d7c6.csv", "src,dst\n2,3\n"),
            ],
            "calls 2, people 4",
        ),
        (&[("moves.csv", ",N,S,E\nN,0,12,31\nS,8,0,0\nE,0,0,0\n")], "moves 3, node 3"),
        (&[("moves.txt", "0 1 0 0\n0 0 1 0\n1 0 0 0\n0 0 0 0\n")], "moves 3, node 4"),
        (
            &[("all.csv", "_id,_labels,_start,_end,_type\n0,:User,,,\n1,:Town,,,\n,,0,1,LIVES_IN\n")],
            "LIVES_IN 1, Town 1, User 1",
        ),
        (&[("pays.csv", "from_bank,from_number,to_bank,to_number\n1,5,2,5\n2,5,1,6\n")], "node 3, pays 2"),
    ];
    for (files, expected) in cases {
        let sandbox = initialized(files);
        assert_eq!(counts(&sandbox), expected, "{}", sandbox.read("cube.toml"));
    }
}

#[test]
fn numbers_that_fit_by_chance_make_no_edges() {
    for seed in 0..3 {
        let random = |n: u64| graphcube_planner::sizes::mix(n + 10_000 * seed);
        // Most small numbers are films, and so most users are.
        let films = (1..900).filter(|id| random(*id) % 7 > 0).collect_vec();
        let ratings = (0..1500)
            .map(|n| format!("{},{}\n", 1 + n % 300, films[random(n + 1000) as usize % films.len()]));
        let genres = films.iter().map(|id| format!("{id},{}\n", films[*id as usize % 5]));
        let sandbox = initialized(&[
            ("genre.csv", &format!("filmId,genre\n{}", genres.format(""))),
            ("ratings.csv", &format!("userId,filmId\n{}", ratings.format(""))),
        ]);
        assert_eq!(counts(&sandbox), format!("genre {}, ratings 1500, user 300", films.len()));
    }
}

#[test]
fn row_numbers_marks_and_directions_of_saved_frames_are_heeded() {
    let sandbox = initialized(&[
        ("people.csv", "\"\",pid,land,age\n1,3,NA,9\n2,1,SE,NA\n3,2,SE,50\n"),
        (
            "calls.csv",
            "\"\",from,to,Type,time\n1,3,1,Undirected,1700000000000\n2,2,3,Undirected,1710000000000\n",
        ),
    ]);
    assert_mentions(sandbox.read("cube.toml"), &["nulls = [\"NA\"]", "directed = false"]);
    assert!(!sandbox.read("cube.toml").contains("avg(column1)"));
    let query = "SELECT src_land, dst_age + 1, time_utc_month FROM calls ORDER BY src_land";
    assert_eq!(
        sandbox.open().rows(query),
        [[json!("NA"), Value::Null, json!("2023-11")], [json!("SE"), json!(10), json!("2024-03")]]
    );
}

#[test]
fn ends_bring_their_attributes_and_keys_may_have_parts() {
    let trips = "ride_id,start_station_id,start_station_name,end_station_id,end_station_name\n\
        a,5.10,Pier,5.1,Park\nb,5.1,Park,7.25,Mill\nc,5.10,Pier,7.25,Mill\n";
    let cube = initialized(&[("trips.csv", trips)]).open();
    assert_eq!(cube.line("SELECT id, name FROM station ORDER BY id"), "5.1 Park; 5.10 Pier; 7.25 Mill");
    let cube = initialized(&[
        ("accounts.csv", "bank,number,team\n1,23,red\n12,3,blue\n1,3,green\n"),
        ("pays.csv", "from_bank,from_number,to_bank,to_number\n1,23,12,3\n12,3,1,3\n"),
    ])
    .open();
    assert_eq!(cube.line("SELECT src_team, dst_team FROM pays ORDER BY 1"), "blue green; red blue");
}

#[test]
fn quotes_that_only_a_late_row_shows_are_set() {
    let plain = (1..100).map(|id| format!("{id},{}\n", "x".repeat(700))).join("");
    let people = format!("id,note\n{plain}100,\"a \\\"b\\\" c\"\n");
    let cube = initialized(&[("people.csv", &people), ("calls.csv", "src,dst\n1,100\n")]).open();
    assert_eq!(cube.line("SELECT dst_note FROM calls"), "a \"b\" c");
}

#[test]
fn what_is_unclear_or_left_out_is_said() {
    let said = |files: &[(&str, &str)]| {
        let sandbox = Sandbox::empty();
        files.iter().for_each(|(name, text)| _ = sandbox.write(&format!("data/{name}"), text));
        let output = sandbox.command(&["init", "data"]).output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    let people = ("people.csv", "id,team\n1,red\n2,red\n");
    let files = [people, ("notes.md", "x"), ("calls.txt", "src\tdst\n1\t2\n2\n")];
    assert_mentions(said(&files), &["notes.md", "calls.txt was passed over", "no edges were found"]);
    assert_mentions(said(&[("graph.dot", "digraph {}")]), &["there is no graph", "graph.dot"]);
    assert_mentions(said(&[people, ("calls.csv", "src,dst\n1,2\n2,9\n")]), &["75%"]);
    assert_mentions(
        said(&[("ties.txt", "1 2\n2 1\n2 3\n3 2\n1 3\n3 1\n")]),
        &["both directions", "3 undirected edges"],
    );
    assert_mentions(said(&[("ties.csv", "ann,bob\ncy,dee\ndee,eve\n")]), &["was taken as the header"]);
    let twice = "from_city,to_city,from_firm,to_firm\na,b,x,y\nb,a,x,z\na,c,y,x\nc,a,z,x\n";
    assert_mentions(said(&[("moves.csv", twice)]), &["could as well go"]);
}

#[test]
fn an_edge_list_alone_is_a_graph_and_no_spec_is_overwritten() {
    let sandbox = initialized(&[("links.txt", "# a comment\n1\t2\n2\t3\n1\t2\n")]);
    let graph = sandbox.json(&["graph", "."]);
    assert_eq!([&graph["nodes"][0]["measures"]["count"], &graph["edges"][0]["measures"]["count"]], [3, 3]);
    assert_mentions(sandbox.fails(2, &["init", "data"]), &["cube.toml exists", "--force"]);
    assert_mentions(sandbox.run(&["completions", "bash"]), &["--drill-down"]);
}

#[test]
fn id_spaces_and_header_files_are_followed() {
    let sandbox = initialized(&[
        ("people-header.csv", "id:ID(Person),name\n"),
        ("people-1.csv", "1,Ann\n2,Bo\n"),
        ("films.csv", "id:ID(Film),year:int\n1,1999\n2,2001\n"),
        ("saw.csv", ":START_ID(Person),:END_ID(Film),:TYPE\n1,2,SAW\n2,2,SAW\n"),
    ]);
    assert_eq!(
        sandbox.open().line("MATCH (p)-[:SAW]->(f) RETURN p.name, f.year ORDER BY p.name"),
        "Ann 2001; Bo 2001"
    );
}

#[test]
fn labels_in_a_column_and_faults_are_found() {
    let sandbox = initialized(&[
        ("nodes.csv", "~id,~label,size:int\na,town,1\nb,town,2\nb,town,3\nc,lake,4\n"),
        ("edges.csv", "~id,~from,~to,~label\n1,a,b,road\n2,b,zz,road\n3,b,c,near\n"),
    ]);
    assert_mentions(sandbox.read("cube.toml"), &["duplicates = \"first\"", "dangling = \"skip\""]);
    assert_eq!(
        sandbox.open().line("MATCH (:town)-[:road]->(b)-[:near]->(c:lake) RETURN b.size, c.size"),
        "2 4"
    );
}

#[test]
fn both_spellings_of_tags_become_edges() {
    let posts = r#"<posts><row Id="1" PostTypeId="1" OwnerUserId="5" Tags="&lt;ale&gt;&lt;hops&gt;"/>
        <row Id="2" PostTypeId="1" OwnerUserId="5" Tags="|hops|"/></posts>"#;
    let tags = r#"<tags><row Id="1" TagName="ale"/><row Id="2" TagName="hops"/></tags>"#;
    let cube = initialized(&[
        ("Posts.xml", posts),
        ("Tags.xml", tags),
        ("Users.xml", r#"<users><row Id="5"/></users>"#),
    ])
    .open();
    assert_eq!(
        cube.line("MATCH (:User)--(:Post)--(t:Tag) RETURN t.TagName, count(*) ORDER BY t.TagName"),
        "ale 1; hops 2"
    );
    // The cube has no say in how the columns of system tables are spelled.
    let sandbox = initialized(&[("v.csv", "id,Name\n1,a\n2,a\n"), ("e.csv", "from,to\n1,2\n")]);
    assert!(sandbox.json(&["query", ".", "SELECT * FROM graphcube.views"])[0]["name"].is_string());
}

#[test]
fn rdf_keeps_many_values_and_follows_its_file() {
    let turtle = "@prefix x: <http://example.org/> . x:a a x:Town ; x:size 3 ; x:name 'A', 'Aa'@fi ; x:road x:b . \
        x:b a x:Town ; x:size 4 . x:a x:road x:b .";
    let sandbox = initialized(&[("towns.ttl", turtle)]);
    let state = "SELECT (SELECT count(*) FROM triples), (SELECT count(*) FROM name), (SELECT sum(dst_size) FROM road)";
    assert_eq!(sandbox.open().line(state), "7 2 4");
    assert_eq!(sandbox.json(&["graph", "."])["nodes"].as_array().unwrap().len(), 2);
    sandbox.append("data/towns.ttl", "\nx:b x:road x:a .").build().unwrap();
    assert_eq!(sandbox.open().line(state), "8 2 7");
    sandbox.append("data/towns.ttl", "\nx:b x:road .");
    assert_mentions(sandbox.build().unwrap_err(), &["towns.ttl, row 3", "Turtle"]);
}
