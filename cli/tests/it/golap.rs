//! The paper's eight examples against values worked out from the example's files, and folders in a cube.

use crate::sandbox::{Opened, Sandbox, assert_mentions, assert_same};

const BY_INTEREST: &str =
    "?a @CC-Partition 'node[type=\"author\"].interest' . ?a @dimension 'publications as ?p' .";

pub fn check_examples(sandbox: &Sandbox, cube: &Opened) {
    let pairs = "1 2; 1 3; 1 4; 1 6; 2 1; 2 3; 2 6; 3 1; 3 2; 4 1; 4 5; 4 6; 5 4; 6 1; 6 2; 6 4";
    let collaborations =
        pairs.split("; ").map(|pair| pair.replace(' ', " collaboration ")).collect::<Vec<_>>().join("; ");
    for (name, expected) in [
        ("1-by-type", "author 7; institution 3; paper 6; venue 3"),
        (
            "2-authors-by-venue",
            "Data Days Ada; Data Days Ben; Data Days Cai; Data Days Fay; Flow Forum Ada; Flow Forum Dee; \
             Flow Forum Eli; Flow Forum Fay; Sky Workshop Fay",
        ),
        (
            "3-paths-by-author",
            "Ada 1 11 21; Ada 1 12 21; Ada 1 14 22; Ben 2 11 21; Ben 2 12 21; Ben 2 16 21; Cai 3 11 21; Dee 4 13 22; \
             Dee 4 14 22; Eli 5 13 22; Fay 6 14 22; Fay 6 15 23; Fay 6 16 21",
        ),
        // Ada is half again above Ben. Fay has no such peer, and Gus no rank to update.
        ("4-ranks", "1 9 0.4; 2 6 0.35; 3 4 0.25; 4 2 0.6; 5 1 0.4; 6 6 0.88; 7 null 0.12"),
        ("5-collaboration", &collaborations),
        (
            "6-collaboration-degree",
            "1 2 2 0.008; 1 3 1 0.004; 1 4 1 0.004; 1 6 1 0.004; 2 1 2 0.01; 2 3 1 0.005; 2 6 1 0.005; 3 1 1 0.007; \
             3 2 1 0.007; 4 1 1 0.017; 4 5 1 0.017; 4 6 1 0.017; 5 4 1 0.025; 6 1 1 0.005; 6 2 1 0.005; 6 4 1 0.005",
        ),
        (
            "7-institutions",
            "Fjord Labs the authors of Fjord Labs 3 3; Fjord Labs the authors of Fjord Labs 3 6; \
             Fjord Labs the authors of Fjord Labs 3 7; North Institute the authors of North Institute 2 1; \
             North Institute the authors of North Institute 2 2; South University the authors of South University 3 4; \
             South University the authors of South University 3 5; South University the authors of South University 3 6",
        ),
        // Ada's papers are cited 9, 4 and 4 times. Two of them with 4 count twice.
        ("8-scores", "1 3 17 9 3 3; 2 3 13 12 2 3; 3 1 9 4 1 1; 4 2 6 2 2 2; 5 1 2 1 1 1; 6 3 5 4 1 2"),
    ] {
        assert_eq!(cube.line(&sandbox.read(&format!("queries/{name}.rq"))), expected, "{name}");
    }
}

#[test]
fn the_papers_examples() {
    let sandbox = Sandbox::bibliography();
    let cube = sandbox.open();
    check_examples(&sandbox, &cube);

    let assigned =
        |operations: &str| format!("SELECT ?x {{ ?node :id 2 GOLAP {{ {BY_INTEREST} {operations} }} }}");
    assert_eq!(cube.line(&assigned("upsert ?x[*] = ?y + 1; upsert ?y[*] = ?p * 2;")), "421");
    assert_eq!(
        cube.line(&assigned("SEQUENTIAL(upsert ?x[*] = 1; upsert ?y[*] = ?x + 1; update ?x[*] = ?y * 5;)")),
        "10"
    );
    assert_mentions(
        cube.error(&assigned("upsert ?x[*] = ?y; upsert ?y[*] = ?x;")),
        &["cycle", "`?x`", "SEQUENTIAL"],
    );
    // The second would be an error if it were planned.
    assert_eq!(cube.line(&assigned("upsert ?x[*] = ?p; upsert ?unused[*] = ?unknown;")), "210");
    assert_mentions(cube.error(&assigned("update ?x[*] = 1;")), &["`?x`", "upsert"]);
    assert_mentions(cube.error(&assigned("function.missing;")), &["function `missing`"]);
    let gaps = format!(
        "SELECT ?x {{ GOLAP {{ {BY_INTEREST} upsert ?x[?p < 200] = MAX(?p[*]) - ?p; FILTER(?x > 0) }} }} ORDER BY ?x"
    );
    assert_eq!(cube.line(&gaps), "20; 90; 190");

    let covering = |words: &str| {
        cube.line(&format!(
            "SELECT DISTINCT ?partition {{ ?path @regular-expression '?author (wrote) ?paper' . ?path @groupBy ?author . \
             GOLAP {{ ?a @Path-Partition ?path . ?a @keywords '{words}' }} }} ORDER BY ?partition"
        ))
    };
    assert_eq!([covering("CUBES process"), covering("cube"), covering("views ben")], ["1; 6", "", "2"]);
}

#[test]
fn sparql_on_tables_gives_what_sql_does() {
    let cube = Sandbox::bibliography().open();
    let h_index = "SELECT author, count(*) FILTER (WHERE c >= r) FROM (SELECT author, dst_citations c, \
        row_number() OVER (PARTITION BY author ORDER BY dst_citations DESC) r FROM wrote) GROUP BY 1";
    for (sparql, sql) in [
        (
            "SELECT ?a ?b { ?a :cites+ ?b }",
            "WITH RECURSIVE r AS (SELECT citing a, cited b, 1 n FROM cites UNION ALL SELECT a, cited, n + 1 FROM r JOIN cites ON b = citing WHERE n < 7) SELECT DISTINCT a, b FROM r",
        ),
        ("SELECT ?b { ?a a :paper ; :title 'Elastic joins' ; :cites* ?b }", "SELECT id FROM paper"),
        (
            "SELECT ?n { ?a :name 'Eli' ; (:wrote/^:wrote)? ?b . ?b :name ?n }",
            "SELECT name FROM author WHERE id IN (4, 5)",
        ),
        ("SELECT ?a (:hindex(?c) AS ?h) { ?a :wrote/:citations ?c } GROUP BY ?a", h_index),
        (
            "SELECT ?a (:hindex(?c) AS ?h) { ?a :wrote/:citations ?c BIND(?a AS ?same) } GROUP BY ?a ?same",
            h_index,
        ),
        (
            "SELECT DISTINCT ?a ?h { ?path @regular-expression '?a (wrote) ?p' . ?path @groupBy ?a . ?p :citations ?c \
             GOLAP { ?x @Path-Partition ?path } AGGREGATE { (?h, HINDEX, {?c}) } }",
            h_index,
        ),
        (
            "SELECT ?a ?y { ?a ?e ?b . ?e a :coauthor ; :published_year ?y }",
            "SELECT from_author, published_year FROM coauthor",
        ),
        (
            "SELECT ?a ?r { ?a a :author OPTIONAL { ?a :rank ?r } FILTER NOT EXISTS { ?a :wrote/:venue 'Data Days' } }",
            "SELECT id, rank FROM author WHERE id IN (4, 5, 7)",
        ),
        ("SELECT (COUNT(*) AS ?n) { ?x :name ?name }", "SELECT 10"),
    ] {
        assert_same(cube.rows(sparql), cube.rows(sql), sparql);
    }
}

#[test]
fn folders_nest_and_only_timed_ones_follow_the_data() {
    let sandbox = Sandbox::bibliography();
    sandbox.append(
        "cube.toml",
        r#"
        [folders.founders]
        of = "author"
        timed = false
        query = 'fconstruct "2021" SELECT ?a WHERE { ?a :wrote/:published_year 2021 }'
        [folders.shelf]
        of = "field"
        query = 'fconstruct large SELECT ?f WHERE { ?f a :field ; :size ?n FILTER(?n > 2) }'
        "#,
    );
    let state = || {
        let cube = sandbox.open();
        let nested = "SELECT ?f (COUNT(?a) AS ?n) { ?s :shelf_members ?f . ?f :field_members ?a } GROUP BY ?f ORDER BY ?f";
        format!(
            "{} / {}",
            cube.line(nested),
            cube.line("SELECT src_folder, count(*) FROM founders_members GROUP BY 1")
        )
    };
    assert_eq!(state(), "databases 3 / 2021 3");
    sandbox.append("authors.csv", "8,Hal,clouds,1,1,0\n").append("wrote.csv", "8,11\n").build().unwrap();
    assert_eq!(state(), "clouds 3; databases 3 / 2021 3");
}

#[test]
fn inferred_edges_are_kept_by_naming_their_query() {
    let sandbox = Sandbox::bibliography();
    let ends = "from = { vertex = 'author', column = 'm' }\nto = { vertex = 'author', column = 'n' }";
    let query = sandbox.read("queries/6-collaboration-degree.rq");
    sandbox.append(
        "cube.toml",
        &format!(
            "\n[edges.collaboration]\n{ends}\nmeasures = ['sum(together)']\nquery = \"\"\"{query}\"\"\""
        ),
    );
    let (cube, total) = (sandbox.open(), "SELECT count(*), sum(together) FROM collaboration");
    assert_eq!((cube.route(total), cube.line(total).as_str()), ("cuboid", "16 18"));
}
