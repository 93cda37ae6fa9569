//! Replays `tests/scripts` on the cube of calls.
//!
//! A record is `query` with the route that a full cube takes, the SQL, `----`, and its rows in order. For
//! `error`, the text below `----` is part of the message. Each record must also hold with views turned off.

use itertools::Itertools;

use crate::sandbox::{Opened, Sandbox, assert_mentions, shown};

pub fn replay(cube: &Opened) {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/scripts");
    for file in std::fs::read_dir(folder).unwrap() {
        for record in std::fs::read_to_string(file.unwrap().path()).unwrap().split("\n\n") {
            let record = record.lines().filter(|line| !line.starts_with('#')).join("\n");
            let ((kind, query), expected) = record
                .split_once("\n----")
                .map(|(head, rows)| (head.split_once('\n').unwrap(), rows.trim()))
                .unwrap();
            for use_views in [true, false] {
                match (kind.strip_prefix("query "), cube.try_rows(query, use_views)) {
                    (Some(route), Ok(rows)) => {
                        assert_eq!(
                            rows.iter().map(|row| row.iter().map(shown).join(" ")).join("\n"),
                            expected,
                            "{query}"
                        );
                        assert_eq!(cube.route(query), route, "{query}");
                    }
                    (None, Err(error)) if error.is_users() => assert_mentions(error, &[expected]),
                    (_, other) => panic!("{query}: {other:?}"),
                }
            }
        }
    }
}

#[test]
fn in_one_process() {
    replay(&Sandbox::calls().open());
}
