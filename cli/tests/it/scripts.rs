//! Replays `tests/scripts` on the cube of calls.
//!
//! A record is `query` with the route that a full cube takes, the SQL, `----`, and its rows in order. For
//! `error`, the text below `----` is part of the message. Each record must also hold with views turned off.
//! `local` is a `query` that no cluster can take. For `plan`, it is the outline of the plan that `EXPLAIN` shows.

use itertools::Itertools;

use crate::sandbox::{Opened, Sandbox, shown};

/// The scans, filters, joins and aggregates of a query's logical plan, indented by their depth. Then the order in
/// which each pattern is matched.
fn outline(cube: &Opened, query: &str) -> String {
    let explained = cube.rows(&format!("EXPLAIN {query}"));
    let [plan, physical] = [1, 2].map(|row| shown(&explained[row][1]));
    let (mut above, mut lines) = (Vec::new(), Vec::new());
    for line in plan.lines() {
        let (kind, rest) = line.trim_start().split_once(':').unwrap_or((line.trim_start(), ""));
        let shown = match kind {
            "Projection" | "SubqueryAlias" => continue,
            "TableScan" => format!("Scan {}", rest.split_whitespace().next().unwrap()),
            _ if kind.ends_with("Join") => format!("{kind}:{rest}").trim_end().to_owned(),
            _ => kind.to_owned(),
        };
        let indent = line.len() - line.trim_start().len();
        above.retain(|other| *other < indent);
        lines.push(format!("{}{shown}", "  ".repeat(above.len())));
        above.push(indent);
    }
    lines.extend(
        physical.lines().filter_map(|line| line.split_once("MatchExec: ")).map(|(_, order)| order.to_owned()),
    );
    lines.join("\n")
}

/// What a record gets instead of what it expects, if the two differ.
fn mismatch(cube: &Opened, kind: &str, query: &str, expected: &str) -> Option<String> {
    if kind == "plan" {
        return Some(outline(cube, query)).filter(|found| found != expected);
    }
    [true, false].into_iter().find_map(|use_views| {
        match (kind.strip_prefix("query ").or(kind.strip_prefix("local ")), cube.try_rows(query, use_views)) {
            (Some(route), Ok(rows)) => {
                let rows = rows.iter().map(|row| row.iter().map(shown).join(" ")).join("\n");
                let taken = cube.route(query);
                (rows != expected || taken != route).then(|| format!("query {taken}\n{rows}"))
            }
            (None, Err(error)) if error.is_users() && error.to_string().contains(expected) => None,
            (_, other) => Some(format!("{other:?}")),
        }
    })
}

/// Gives the number of queries that it ran to their rows, and that of the `local` ones apart.
pub fn replay(cube: &Opened) -> (usize, usize) {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/scripts");
    let (mut failures, mut runs, mut local) = (Vec::new(), 0, 0);
    for file in std::fs::read_dir(folder).unwrap() {
        for record in std::fs::read_to_string(file.unwrap().path()).unwrap().split("\n\n") {
            let record = record.lines().filter(|line| !line.starts_with('#')).join("\n");
            let (head, expected) = record.split_once("\n----").unwrap();
            let (kind, query) = head.split_once('\n').unwrap();
            runs += 2 * usize::from(kind.starts_with("query"));
            local += 2 * usize::from(kind.starts_with("local"));
            let found = mismatch(cube, kind, query, expected.trim());
            failures.extend(found.map(|found| format!("{record}\n---- but it gave\n{found}")));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
    (runs, local)
}

#[test]
fn in_one_process() {
    replay(&Sandbox::calls().open());
}
