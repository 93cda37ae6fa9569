//! A CSV file that is large enough to be read in splits, with ids and prices that the store packs.

use std::fmt::Write;

use graphcube_planner::sizes::mix;

use crate::sandbox::{Sandbox, assert_mentions};

const ACCOUNTS: u64 = 5000;
const PAYMENTS: u64 = 24_000;
const SPEC: &str = r#"
[vertices.account]
source = "accounts.csv"
id = "id"
dimensions = ["tier"]

[edges.paid]
source = "paid.csv"
from = { vertex = "account", column = "payer" }
to = { vertex = "account", column = "payee" }
measures = ["sum(number)", "max(amount)"]

[materialize]
budget = "all"
"#;

fn id(account: u64) -> String {
    let digits = format!("{:016x}{:016x}", mix(account % ACCOUNTS), mix(account % ACCOUNTS + ACCOUNTS));
    [0..8, 8..12, 12..16, 16..20, 20..32].map(|group| &digits[group]).join("-")
}

/// Most of the file is memos whose lines look like payments, so nearly every split guesses wrong.
fn payments() -> (String, u64) {
    let memo = format!("{},{},1,1.5,{}\n", id(0), id(0), "x".repeat(10)).repeat(11);
    let mut text = "payer,payee,number,amount,memo\n".to_owned();
    for number in 0..PAYMENTS {
        let (payer, payee) = (id(number), id(7 * number));
        writeln!(text, "{payer},{payee},{number},{}.{:02},\"{memo}\"", number / 100, number % 100).unwrap();
    }
    let lines = text.lines().count() as u64;
    (text, lines)
}

fn bank(paid: &str) -> Sandbox {
    let sandbox = Sandbox::empty();
    let accounts: String =
        (0..ACCOUNTS).map(|account| format!("{},{}\n", id(account), account % 2)).collect();
    sandbox
        .write("cube.toml", SPEC)
        .write("accounts.csv", format!("id,tier\n{accounts}"))
        .write("paid.csv", paid);
    sandbox
}

#[test]
fn every_row_of_a_split_file_is_read_once() {
    let sandbox = bank(&payments().0);
    sandbox.run(&["build", "cube.toml", "--threads", "3"]);
    let cube = sandbox.open();
    let totals = cube.line("SELECT count(*), sum(number), max(amount) FROM paid");
    assert_eq!(totals, format!("{PAYMENTS} {} 239.99", PAYMENTS * (PAYMENTS - 1) / 2));
    let one =
        cube.line(&format!("SELECT payee, amount FROM paid WHERE payer = '{}' AND number > 23000", id(3456)));
    assert_eq!(one, format!("{} 234.56", id(7 * 3456)));
}

#[test]
fn errors_in_a_late_split_name_their_row() {
    let (text, lines) = payments();
    let row = format!("paid.csv, row {}", lines + 1);
    for (last, problem) in
        [(format!("{},{},x,1,", id(1), id(1)), "not a number"), (format!("{},nobody,1,1,", id(1)), "nobody")]
    {
        assert_mentions(
            bank(&(text.clone() + &last)).fails(2, &["build", "cube.toml", "--threads", "3"]),
            &[&row, problem],
        );
    }
}
