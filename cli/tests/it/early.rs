//! Rows that are added up while their files are converted, under a guess at their types.

use std::sync::Arc;

use graphcube_planner::sizes::mix;
use graphcube_scheduler::build::Event;
use parking_lot::Mutex;

use crate::sandbox::{PEOPLE, Sandbox, assert_mentions, assert_same};

const FILES: u64 = 20;
const ROWS: u64 = 10;
const HEADER: &str = "caller,callee,kind,minutes,memo\n";
const SPEC: &str = r#"
[vertices.person]
source = "people.csv"
id = "id"
dimensions = ["team"]

[materialize]
budget = "all"

[edges.calls]
source = "calls"
from = { vertex = "person", column = "caller" }
to = { vertex = "person", column = "callee" }
dimensions = ["kind", "day"]
measures = ["sum(minutes)", "max(minutes)"]
"#;

/// A file a day, of which the last ends in the row `last`. `more` is added to the edge type.
pub fn days(more: &str, last: &str) -> Sandbox {
    let sandbox = Sandbox::empty();
    sandbox.write("cube.toml", [SPEC, more].concat()).write("people.csv", PEOPLE);
    for day in 0..FILES {
        let row = |row: u64| {
            let [caller, callee, kind, minutes] =
                [0, 1, 2, 3].map(|draw| 1 + mix(day << 20 | row << 2 | draw) % 5);
            format!("{caller}0,{callee}0,{kind},{minutes},\n")
        };
        let rows: String = (0..ROWS).map(row).collect();
        let last = if day + 1 == FILES { last } else { "" };
        sandbox.write(&format!("calls/day={}/part.csv", 10 + day), [HEADER, &rows, last].concat());
    }
    sandbox
}

/// Checks the finest view against the stored rows, and gives how many edges there are.
pub fn check(sandbox: &Sandbox) -> String {
    let cube = sandbox.open();
    let query =
        "SELECT src_team, dst_team, kind, day, count(*), sum(minutes), max(minutes) FROM calls GROUP BY ALL";
    assert_eq!(cube.route(query), "cuboid");
    assert_same(cube.rows(query), cube.try_rows(query, false).unwrap(), sandbox.read("cube.toml"));
    cube.line("SELECT count(*) FROM calls")
}

#[test]
fn a_guess_is_used_only_where_it_changes_nothing() {
    let (ahead, all) = (3 * ROWS, FILES * ROWS + 1);
    let cases = [
        // What the spec adds, the last row, the rows that are read from the store, and the edges.
        ("", "10,20,1,2,", ahead, all),
        ("", "10,20,1,2,a column that is not used", ahead, all),
        ("", "10,20,1,2.5,", all, all),
        ("", "10,20,text,2,", all, all),
        ("", "10,20,01,2,", all, all),
        ("dangling = 'skip'", "10,99,1,2,", ahead, all - 1),
        ("derive = { minutes = 'minutes * 60' }", "10,20,1,2,unused", ahead, all),
        ("where = 'minutes < 9'", "10,20,1,9,", ahead, all - 1),
        ("where = 'MEMO IS NULL'", "10,20,1,2,used", all, all - 1),
        ("where = 'false'", "10,20,1,2,", all, 0),
        ("where = 'random() < 2'", "10,20,1,2,", all, all),
    ];
    for (more, last, read_back, edges) in cases {
        let (mut sandbox, events) = (days(more, last), Arc::new(Mutex::new(Vec::new())));
        let watched = events.clone();
        sandbox.options.watcher = Arc::new(move |event| watched.lock().push(event));
        assert_eq!(sandbox.build().unwrap().edges, edges, "{more} {last}");
        let stage = Event::Stage { name: "aggregating calls".to_owned(), total: read_back };
        assert!(events.lock().contains(&stage), "{more} {last}: {:?}", events.lock());
        if edges > 0 {
            assert_eq!(check(&sandbox), edges.to_string());
        }
    }
}

#[test]
fn bad_rows_are_named_as_ever() {
    for (last, problem) in [("10,99,1,2,", "99"), ("10,20,1,many,", "not a number"), ("10,20,1,2,,x", "6 ")] {
        assert_mentions(days("", last).build().unwrap_err(), &["day=29", "row 12", problem]);
    }
}
