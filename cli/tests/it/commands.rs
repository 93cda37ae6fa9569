//! The binary, as users and scripts see it.

use serde_json::json;

use crate::sandbox::{CALLS_HEADER, Sandbox, assert_mentions};

#[test]
fn the_bundled_example_gives_the_figures_of_its_paper() {
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/pagrol");
    let expected = "\
element,of,id,side,source,target,Gender,src_Gender,dst_Gender,count,sum_Strength,max_Strength
node,person,0,,,,female,,,4,,
node,person,1,,,,male,,,5,,
edge,tie,,,0,0,,female,female,1,5,5
edge,tie,,,0,1,,female,male,11,86,9
edge,tie,,,1,1,,male,male,5,29,8
";
    let sandbox = Sandbox::empty();
    assert_eq!(
        sandbox.run(&["graph", example, "--store", "s", "--by", "gender", "--format", "csv"]),
        expected
    );
    assert_mentions(
        sandbox.run(&["graph", example, "--store", "s", "--by", "gender"]),
        &["│ female  │ male   │    11 │"],
    );
}

#[test]
fn a_cube_through_its_life() {
    let sandbox = Sandbox::calls();
    let count = |flags: &[&str]| {
        sandbox.json(&[&["query", ".", "SELECT count(*) AS n FROM calls"], flags].concat())[0]["n"].clone()
    };
    assert_eq!(sandbox.json(&["status", "."])["version"], json!(null));
    assert_mentions(sandbox.fails(2, &["query", ".", "SELECT 1", "--version", "1"]), &["no version yet"]);
    assert_mentions(sandbox.fails(0, &["query", ".", "SELECT 1"]), &["building one first"]);
    sandbox.write("calls/2.csv", [CALLS_HEADER, "10,20,fax,2025-03-01,1\n"].concat());
    assert_eq!((sandbox.json(&["status", "."])["stale"].clone(), count(&[])), (json!(true), json!(8)));
    assert_mentions(sandbox.fails(0, &["graph", "."]), &["warning", "stale", "`calls`"]);
    let built = sandbox.json(&["build", "."]);
    assert_eq!(
        [&built["version"], &built["mode"], &built["edges_read"]],
        [&json!(2), &json!("incremental"), &json!(1)]
    );
    assert_eq!([count(&[]), count(&["--version", "1"])], [9, 8]);
    sandbox.edit("cube.toml", "id = ", "where = 'id < 50'\nid = ").edit(
        "cube.toml",
        "[materialize]",
        "[refresh]\nkeep = '0s'\n[materialize]",
    );
    assert_mentions(sandbox.fails(0, &["query", ".", "SELECT 1"]), &["redefined"]);
    assert_eq!(sandbox.json(&["gc", "."])["versions"], json!([1, 2]));
    assert_mentions(sandbox.run(&["verify", "."]), &["intact"]);
    let file = sandbox.json(&["status", "."])["views"][0]["files"][0].as_str().unwrap().to_owned();
    let mut bytes = std::fs::read(&file).unwrap();
    bytes[10] ^= 1;
    std::fs::write(&file, bytes).unwrap();
    let output = sandbox.command(&["verify", "."]).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_mentions(String::from_utf8_lossy(&output.stdout), &[&file, "checksum"]);
    assert_mentions(sandbox.fails(0, &["query", ".", "SELECT count(*) FROM person"]), &[&file, "checksum"]);
}

#[test]
fn files_of_queries_give_a_line_each_and_explain_themselves() {
    let sandbox = Sandbox::calls();
    sandbox.write("asked.sql", "-- two; really\nSELECT ';' AS a, 1 AS a;\nSELECT kind FROM calls GROUP BY 1 ORDER BY 1 LIMIT 1;\n\nSELECT oops;");
    let output =
        sandbox.command(&["query", ".", "--file", "asked.sql", "--format", "json"]).output().unwrap();
    assert_eq!(
        String::from_utf8_lossy(&output.stdout),
        "[{\"a\":\";\",\"a_2\":1}]\n[{\"kind\":\"video\"}]\n"
    );
    assert_mentions(String::from_utf8_lossy(&output.stderr), &["asked.sql, line 5", "`oops`"]);
    let query = "SELECT dst_team, count(*) FROM calls GROUP BY 1";
    let how = sandbox.json(&["query", ".", query, "--explain"]);
    assert_eq!(
        [&how["route"], &how["views"], &how["rows_read"]],
        [&json!("cuboid"), &json!(["calls_by_team"]), &json!(5)]
    );
    assert_mentions(&how["reason"], &["smallest view", "lacks `team`"]);
    let explained = sandbox.json(&["query", ".", &format!("EXPLAIN {query}")]);
    assert_mentions(explained[0]["plan"].as_str().unwrap(), &[how["reason"].as_str().unwrap()]);
}

#[test]
fn text_stays_text_in_spreadsheets_and_terminals() {
    let sandbox = Sandbox::calls();
    let query = "SELECT '=1+1' AS \"@a\", -5 AS b, '-5' AS c, chr(27) || '[2J' AS d";
    assert_eq!(sandbox.run(&["query", ".", query, "--format", "csv"]), "'@a,b,c,d\n'=1+1,-5,'-5,\u{1b}[2J\n");
    assert!(!sandbox.run(&["query", ".", query]).contains('\u{1b}'));
}

#[test]
fn a_reader_that_leaves_early_is_no_failure() {
    let sandbox = Sandbox::calls();
    let mut command =
        sandbox.command(&["query", ".", "SELECT * FROM range(100000000000)", "--format", "csv"]);
    let mut child =
        command.stdout(std::process::Stdio::piped()).stderr(std::process::Stdio::null()).spawn().unwrap();
    drop(child.stdout.take());
    assert!(child.wait().unwrap().success());
}

#[test]
fn a_script_answers_in_order_up_to_its_first_failure_and_sees_its_own_queries() {
    let sandbox = Sandbox::calls();
    sandbox.build().unwrap();
    let counts = (0..6).map(|n| format!("SELECT count(*) * 0 + {n} AS n FROM calls;\n")).collect::<String>();
    let logged = "SELECT CAST(sum(queries) AS BIGINT) AS n FROM graphcube.queries;\n";
    sandbox.write("script", format!("{counts}{logged}SELECT nothing FROM calls;\n{counts}"));
    let output =
        sandbox.command(&["query", "cube.toml", "--file", "script", "--format", "json"]).output().unwrap();
    let expected = (0..=6).map(|n| format!("{}\n", json!([{ "n": n }]))).collect::<String>();
    assert_eq!((output.status.code(), String::from_utf8(output.stdout).unwrap()), (Some(2), expected));
    assert_mentions(String::from_utf8(output.stderr).unwrap(), &["line 8", "nothing"]);
}
