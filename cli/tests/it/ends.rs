//! After a vertex has changed, edges are added up by their stored ends, and give what a loop over their ids gives.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use graphcube_planner::sizes::mix;
use itertools::Itertools;
use parquet::arrow::ArrowWriter;
use parquet::file::properties::WriterProperties;
use serde_json::json;

use crate::sandbox::{Sandbox, assert_same};

const SPEC: &str = "[vertices.account]\nsource = 'accounts.csv'\nid = 'id'\ndimensions = ['branch']\n\
    where = \"branch <> 'closed'\"\n[materialize]\nbudget = 'all'\n\
    [edges.paid]\nsource = 'paid'\ndimensions = ['day']\nmeasures = ['max(amount)']\ndangling = 'skip'\n\
    from = { vertex = 'account', column = 'payer' }\nto = { vertex = 'account', column = 'payee' }\n";
/// Three such files are shared by two tasks, which part in the middle of one.
const LARGE: u64 = 36_000;

struct Bank {
    sandbox: Sandbox,
    /// Ids with their branches, in the order of the file.
    accounts: Vec<(u64, String)>,
    /// Payer, payee and amount.
    days: BTreeMap<u64, Vec<[u64; 3]>>,
    least_amount: u64,
}

impl Bank {
    /// Payments name 40 accounts, or also two that do not exist.
    fn pay(&mut self, day: u64, count: u64, accounts: u64) {
        let draw = |row: u64, column: u64| mix(day << 40 | count << 20 | row << 2 | column);
        let rows =
            (0..count).map(|row| [draw(row, 0) % accounts, draw(row, 1) % accounts, draw(row, 2) % 1000]);
        let rows = self.days.entry(day).insert_entry(rows.collect()).into_mut();
        let ids = |end: usize| {
            StringArray::from_iter_values(rows.iter().map(|row| format!("account {}", row[end])))
        };
        let amounts = Int64Array::from_iter_values(rows.iter().map(|row| row[2] as i64));
        let columns: [ArrayRef; 3] = [Arc::new(ids(0)), Arc::new(ids(1)), Arc::new(amounts)];
        let batch =
            RecordBatch::try_from_iter(["payer", "payee", "amount"].into_iter().zip(columns)).unwrap();
        let properties = WriterProperties::builder().set_max_row_group_row_count(Some(9001)).build();
        let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties)).unwrap();
        writer.write(&batch).unwrap();
        self.sandbox.write(&format!("paid/day={day}/a.parquet"), writer.into_inner().unwrap());
    }

    /// Builds, and checks the finest view and that just the edges of these days were taken by their stored ends.
    fn night(&self, recalled_days: &[u64]) {
        let lines = self.accounts.iter().map(|(id, branch)| format!("account {id},{branch}\n"));
        let summary =
            self.sandbox.write("accounts.csv", format!("id,branch\n{}", lines.format(""))).build().unwrap();

        let branches: HashMap<_, _> =
            self.accounts.iter().filter(|(_, branch)| branch != "closed").cloned().collect();
        let counted = |day: &u64| self.days[day].iter().filter(|row| row[2] >= self.least_amount);
        let (mut cells, mut loops) = (HashMap::<_, (u64, u64)>::new(), 0);
        for day in self.days.keys() {
            for [payer, payee, amount] in counted(day) {
                let Some((from, to)) = branches.get(payer).zip(branches.get(payee)) else { continue };
                let (count, most) = cells.entry((from, to, day)).or_default();
                (*count, *most, loops) = (*count + 1, *amount.max(most), loops + u64::from(payer == payee));
            }
        }
        let row = |((from, to, day), (count, most))| {
            vec![json!(from), json!(to), json!(day), json!(count), json!(most)]
        };
        let cube = self.sandbox.open();
        let stored =
            cube.rows("SELECT src_branch, dst_branch, day, count, max_amount FROM views.paid_by_branch_day");
        assert_same(stored, cells.into_iter().map(row).collect(), format!("{:?}", summary.changes));
        assert_eq!(cube.0.manifest.table("paid").unwrap().totals.loops, loops);

        let said = summary.changes.iter().filter_map(|change| change.cost.split_once("took the ends of "));
        let said: String = said.flat_map(|(_, rest)| rest.matches(char::is_numeric)).collect();
        let recalled = recalled_days.iter().flat_map(counted).count();
        assert_eq!(said.parse().unwrap_or(0), recalled, "{:?}", summary.changes);
    }
}

/// `prepare` may send the builds to a cluster. With a `least_amount`, rows are filtered as they are read.
pub fn live_through(least_amount: u64, prepare: impl Fn(&mut Sandbox)) {
    let accounts = (0..40).map(|id| (id, if id == 5 { "closed".to_owned() } else { format!("b{}", id % 7) }));
    let mut bank =
        Bank { sandbox: Sandbox::empty(), accounts: accounts.collect(), days: BTreeMap::new(), least_amount };
    let filter = if least_amount > 0 { format!("where = 'amount >= {least_amount}'") } else { String::new() };
    prepare(&mut bank.sandbox);
    bank.sandbox.write("cube.toml", [SPEC, &filter].concat());
    [(1, LARGE, 40), (2, 30, 40), (3, LARGE, 42), (4, LARGE, 40)]
        .into_iter()
        .for_each(|(day, count, accounts)| bank.pay(day, count, accounts));
    bank.night(&[]);

    bank.accounts[3].1 = "moved".to_owned();
    bank.night(&[1, 3, 4]);

    // A rewritten file and a new one are read with their ids.
    bank.accounts[9].1 = "b0".to_owned();
    bank.pay(1, 9000, 40);
    bank.pay(5, 9000, 40);
    bank.night(&[3, 4]);

    // So is every segment that may have skipped edges to a new account. One that was recalled cannot tell which it skipped.
    bank.accounts[10].1 = "b1".to_owned();
    bank.accounts.push((41, "new".to_owned()));
    bank.night(&[1, 5]);
    bank.accounts[40].1 = "b2".to_owned();
    bank.night(&[1, 3, 4, 5]);

    // Ordinals change with the order of the rows, and when an account goes or comes back.
    bank.accounts.swap(0, 1);
    bank.night(&[]);
    bank.accounts[2].1 = "b6".to_owned();
    bank.night(&[]);
    bank.accounts[5].1 = "b5".to_owned();
    bank.accounts[6].1 = "closed".to_owned();
    bank.night(&[]);
    bank.accounts[7].1 = "b3".to_owned();
    bank.night(&[1, 3, 4, 5]);
}

#[test]
fn stored_ends_are_used_for_as_long_as_they_are_right() {
    live_through(0, |_| {});
}

#[test]
fn stored_ends_keep_to_their_rows_behind_a_filter() {
    live_through(700, |_| {});
}
