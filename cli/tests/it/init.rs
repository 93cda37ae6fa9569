//! `init` on the layouts that need more than a look at headers. `interop/` has the files of other tools.

use crate::sandbox::{Sandbox, assert_mentions};

fn initialized(files: &[(&str, &str)]) -> Sandbox {
    let sandbox = Sandbox::empty();
    files.iter().for_each(|(name, text)| _ = sandbox.write(&format!("data/{name}"), text));
    sandbox.run(&["init", "data"]);
    sandbox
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
