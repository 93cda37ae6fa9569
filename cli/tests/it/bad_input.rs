//! Bad input is named with its remedy, and nothing is published.

use graphcube_store::manifest::FORMAT;

use crate::sandbox::{Sandbox, assert_mentions};

#[test]
fn each_mistake_names_its_place() {
    let wide = format!(
        "derive = {{ {} }}\ndimensions = [{}",
        (0..11).map(|d| format!("d{d} = '1'")).collect::<Vec<_>>().join(", "),
        (0..11).map(|d| format!("'d{d}', ")).collect::<String>()
    );
    let cases: [(&str, &str, &str, &[&str]); 20] = [
        ("calls/1.csv", "20,30,", "20,99,", &["1.csv, row 7", "`callee` is `99`", "dangling"]),
        ("calls/1.csv", "20,30,", "2o,30,", &["1.csv, row 7", "`caller` is `2o`"]),
        ("calls/1.csv", "20,30,", ",30,", &["1.csv, row 7", "`caller` is empty"]),
        ("calls/1.csv", ",60", ",sixty", &["1.csv, row 8", "`sixty`", "minutes"]),
        ("calls/1.csv", ",60", "", &["1.csv, row 8", "4 fields"]),
        ("people.csv", "50,", "20,", &["people.csv, row 3", "row 6", "`20` is repeated", "duplicates"]),
        ("people.csv", "50,", ",", &["people.csv, row 6", "is empty"]),
        ("cube.toml", "people.csv", "poeple.csv", &["vertices.person.source", "did you mean `people.csv`?"]),
        ("cube.toml", "\"team\"", "\"teem\"", &["vertices.person.dimensions", "did you mean `team`?"]),
        ("cube.toml", "\"callee\"", "\"to\"", &["edges.calls.to", "unknown column `to`"]),
        ("cube.toml", "measures", "measure", &["cube.toml", "did you mean `measures`?"]),
        ("cube.toml", "avg(age)", "sum(city)", &["people.csv, row 2", "`Oslo`", "not a number"]),
        (
            "cube.toml",
            "measures = [\"avg(age)",
            "derive.x = 'city'\nmeasures = [\"avg(x)",
            &["avg(x) needs numbers"],
        ),
        ("cube.toml", "dimensions = [", &wide, &["too large", "budget"]),
        (
            "cube.toml",
            "id = ",
            "where = 'agee > 1'\nid = ",
            &["vertices.person.where", "did you mean `age`?"],
        ),
        (
            "cube.toml",
            "id = ",
            "derive.x = 'CAST(city AS INT)'\nwhere = 'x > 1'\nid = ",
            &["vertices.person", "Oslo"],
        ),
        (
            "cube.toml",
            "id = ",
            "query = 'DROP TABLE source'\nid = ",
            &["vertices.person.query", "only reads"],
        ),
        ("cube.toml", "[materialize]", "[refresh]\ncron = '0 25 * * *'\n[materialize]", &["refresh.cron"]),
        ("cube.toml", "budget = \"all\"", "workload = 'asked.sql'", &["materialize.workload", "asked.sql"]),
        ("cube.toml", "id = \"id\"", "id = ", &["cube.toml", "line 4"]),
    ];
    for (file, old, new, parts) in cases {
        let sandbox = Sandbox::calls();
        let error = sandbox.edit(file, old, new).build().unwrap_err();
        assert!(error.is_users(), "{error:?}");
        assert_mentions(error, parts);
        assert!(!sandbox.path(".graphcube/versions").exists());
    }
}

#[test]
fn a_store_of_another_cube_or_a_later_format_is_refused() {
    let sandbox = Sandbox::calls();
    sandbox.edit("cube.toml", "budget = \"all\"", "views = 0").build().unwrap();
    sandbox.edit("cube.toml", "\n[vertices", "name = 'other'\n[vertices");
    assert_mentions(sandbox.fails(2, &["build", ".", "--full"]), &["holds the cube `cube`, not `other`"]);
    sandbox.edit(".graphcube/versions/00000001.json", &format!("\"format\":{FORMAT}"), "\"format\":99");
    assert_mentions(sandbox.fails(1, &["status", "."]), &["store format 99", "upgrade"]);
}

#[test]
fn the_deepest_queries_that_are_allowed_run_and_deeper_ones_are_refused() {
    let cube = Sandbox::calls().edit("cube.toml", "budget = \"all\"", "views = 0").open();
    let nested = |depth| format!("SELECT {}1{}", "abs(".repeat(depth), ")".repeat(depth));
    let chained = |length| format!("SELECT 0{}", " + 1".repeat(length));
    let stacked = |depth| format!("{}SELECT 1{}", "SELECT * FROM (".repeat(depth), ")".repeat(depth));
    for (allowed, refused) in
        [(nested(64), nested(65)), (chained(1000), chained(1001)), (stacked(64), stacked(65))]
    {
        assert_eq!(cube.rows(&allowed).len(), 1);
        assert!(matches!(cube.try_rows(&refused, true), Err(graphcube_error::Error::Limit(_))));
    }
}
