//! Every type of id, joined whole and in blocks.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BinaryArray, Decimal128Array, FixedSizeBinaryArray, Int64Array, RecordBatch, StringArray,
    UInt32Array, UInt64Array,
};
use arrow::compute::take;
use arrow::util::display::array_value_to_string;
use graphcube_catalog::session::Resources;
use graphcube_planner::sizes::mix;
use itertools::Itertools;
use serde_json::json;

use crate::sandbox::{Rows, Sandbox, assert_mentions, assert_same};

const VERTICES: u32 = 1200;
/// So little that no table of ids fits.
const TIGHT: Resources = Resources { threads: 4, memory: 16 << 10 };

const SPEC: &str = "
    vertices.v = { source = 'v.parquet', id = 'id', dimensions = ['team'] }
    vertices.w = { source = 'w.parquet', id = 'id', dimensions = ['team'] }
    materialize = { budget = 'all' }
    [edges.e]
    source = 'e.parquet'
    from = { vertex = 'v', column = 'a' }
    to = { vertex = 'v', column = 'b' }
    [edges.f]
    source = 'e.parquet'
    from = { vertex = 'w', column = 'n' }
    to = { vertex = 'v', column = 'b' }
";

/// Each column has an id for every vertex, and one more.
fn ids() -> Vec<ArrayRef> {
    let all = || 0..=u64::from(VERTICES);
    let bits = |n: u64| u128::from(mix(n)) << 64 | u128::from(mix(!n));
    let uuid = |n: u64| format!("{:08x}-7d4e-4c1a-9b3f-{:012x}", mix(n / 2) >> 32, n / 2);
    let decimals = |id: fn(u64) -> i128| {
        Arc::new(Decimal128Array::from_iter_values(all().map(id)).with_precision_and_scale(38, 0).unwrap())
    };
    vec![
        Arc::new(Int64Array::from_iter_values(all().map(|n| mix(n) as i64))),
        Arc::new(UInt64Array::from_iter_values(all().map(|n| u64::MAX - n))),
        // Neighbours differ only in case.
        Arc::new(StringArray::from_iter_values(
            all().map(|n| if n % 2 == 0 { uuid(n) } else { uuid(n).to_uppercase() }),
        )),
        Arc::new(StringArray::from_iter_values(all().map(|n| format!("{}{n}", "é".repeat(n as usize % 20))))),
        Arc::new(BinaryArray::from_iter_values(
            all().map(|n| mix(n).to_le_bytes().repeat(1 + n as usize % 3)),
        )),
        Arc::new(FixedSizeBinaryArray::try_from_iter(all().map(|n| bits(n).to_be_bytes())).unwrap()),
        decimals(|n| i128::from(n) * 1000),
        decimals(|n| (i128::from(n) - 7) << 80),
    ]
}

fn edges() -> Vec<(u32, u32)> {
    let end = |draw: u64| (mix(draw) % u64::from(VERTICES)) as u32;
    (0..2000).map(|edge| (end(edge), end(if edge % 50 == 0 { edge } else { !edge }))).collect()
}

/// `vertices` and `edges` are positions in `ids`. The label `w` has integer ids, and three vertices.
fn sandbox(ids: &ArrayRef, vertices: &[u32], edges: &[(u32, u32)]) -> Sandbox {
    let at = |rows: Vec<u32>| take(ids, &UInt32Array::from(rows), None).unwrap();
    let modulo = |rows: &[u32], n| {
        Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| i64::from(row % n)))) as ArrayRef
    };
    let table = |columns: Vec<(&str, ArrayRef)>| RecordBatch::try_from_iter(columns).unwrap();
    let (sources, targets): (Vec<_>, Vec<_>) = edges.iter().copied().unzip();
    let sandbox = Sandbox::empty();
    sandbox
        .write("cube.toml", SPEC)
        .write_parquet(
            "v.parquet",
            &table(vec![("id", at(vertices.to_vec())), ("team", modulo(vertices, 7))]),
        )
        .write_parquet(
            "w.parquet",
            &table(vec![("id", modulo(&[0, 1, 2], 3)), ("team", modulo(&[0, 1, 2], 3))]),
        )
        .write_parquet(
            "e.parquet",
            &table(vec![("n", modulo(&sources, 3)), ("a", at(sources)), ("b", at(targets))]),
        );
    sandbox
}

fn counts(source_teams: u32) -> Rows {
    let teams = edges().into_iter().map(|(a, b)| (a % source_teams, b % 7)).counts();
    teams.into_iter().map(|((a, b), count)| vec![json!(a), json!(b), json!(count)]).collect()
}

#[test]
fn every_type_of_id_joins_alike_whole_and_in_blocks() {
    for ids in ids() {
        let (mut shuffled, case) = (Vec::new(), ids.data_type());
        for tight in [false, true] {
            let mut sandbox = sandbox(&ids, &(0..VERTICES).collect_vec(), &edges());
            let usual = sandbox.options.resources;
            sandbox.options.resources = if tight { TIGHT } else { usual };
            shuffled.push(sandbox.build().unwrap().traffic.bytes_shuffled);
            sandbox.options.resources = usual;
            let cube = sandbox.open();
            let loops = edges().iter().filter(|(a, b)| a == b).count() as u64;
            assert_eq!(cube.0.manifest.table("e").unwrap().totals.loops, loops, "{case}");
            for (query, expected) in [
                ("SELECT src_team, dst_team, count(*) FROM e GROUP BY 1, 2", counts(7)),
                ("SELECT src_team, dst_team, count(*) FROM f GROUP BY 1, 2", counts(3)),
                ("MATCH (a:v)-[:e]->(b:v) RETURN a.team, b.team, count(*)", counts(7)),
            ] {
                for use_views in [true, false] {
                    assert_same(
                        cube.try_rows(query, use_views).unwrap(),
                        expected.clone(),
                        format!("{case}: {query}"),
                    );
                }
            }
        }
        assert!(shuffled[1] > shuffled[0] + 2 * 2000, "{case}: the edges were not dealt out");
    }
}

#[test]
fn a_repeated_or_unknown_id_is_named_with_its_row() {
    for (ids, tight) in itertools::iproduct!(ids(), [false, true]) {
        let error = |vertices: &[u32], edges: &[(u32, u32)]| {
            let mut sandbox = sandbox(&ids, vertices, edges);
            sandbox.options.resources.memory = if tight { 64 << 10 } else { 1 << 30 };
            sandbox.build().unwrap_err()
        };
        let [repeated, unknown] =
            [77, VERTICES].map(|row| array_value_to_string(&ids, row as usize).unwrap());
        let mut vertices = (0..VERTICES).collect_vec();
        assert_mentions(error(&vertices, &[(1, 2), (3, VERTICES)]), &["e.parquet, row 2", "`b`", &unknown]);
        vertices.push(77);
        assert_mentions(error(&vertices, &[(1, 2)]), &["v.parquet, row 78", "row 1201", &repeated]);
    }
}

#[test]
fn text_is_a_long_decimal_id_only_if_it_is_whole() {
    let sandbox = sandbox(&ids()[7], &(0..VERTICES).collect_vec(), &[]);
    let id = (1i128 << 80).to_string();
    sandbox
        .write("cube.toml", SPEC.replace("e.parquet", "e.csv"))
        .write("e.csv", format!("n,a,b\n0,0,{id}\n"));
    assert_eq!(sandbox.open().rows("SELECT src_team, dst_team FROM e"), [[json!(0), json!(1)]]);
    sandbox.append("e.csv", &format!("0,0,{id}.2\n"));
    assert_mentions(sandbox.build().unwrap_err(), &["e.csv, row 3", "not the id"]);
}

#[test]
fn init_joins_tables_by_their_uuids() {
    let uuids = |ids: &[u64]| {
        let bytes = ids.iter().map(|id| u128::from(mix(*id)).to_be_bytes());
        Arc::new(FixedSizeBinaryArray::try_from_iter(bytes).unwrap()) as ArrayRef
    };
    let teams = Arc::new(StringArray::from(vec!["red", "red", "blue"])) as ArrayRef;
    let people = RecordBatch::try_from_iter([("id", uuids(&[1, 2, 3])), ("team", teams)]).unwrap();
    let calls = RecordBatch::try_from_iter([("src", uuids(&[1, 2])), ("dst", uuids(&[2, 3]))]).unwrap();
    let sandbox = Sandbox::empty();
    sandbox.write_parquet("data/people.parquet", &people).write_parquet("data/calls.parquet", &calls);
    sandbox.run(&["init", "data"]);
    assert_eq!(sandbox.open().line("SELECT src_team, dst_team FROM calls ORDER BY 2"), "red blue; red red");
}

/// Its ids would be equal if their parts were only put side by side, with or without a comma.
fn accounts() -> Sandbox {
    let spec = "
        materialize.budget = 'all'
        [vertices.account]
        source = 'accounts.csv'
        id = ['bank', 'name', 'number']
        as_text = ['name']
        derive.sent = 'out_degree(pays)'
        dimensions = ['team']
        [edges.pays]
        source = 'pays.csv'
        from = { vertex = 'account', column = ['bank', 'payer', 'a'] }
        to = { vertex = 'account', column = ['bank', 'payee', 'b'] }
        [edges.shares_a_payee]
        rotate = 'pays'
    ";
    let sandbox = Sandbox::empty();
    sandbox
        .write("cube.toml", spec)
        .write(
            "accounts.csv",
            "bank,name,number,team\nx,1,23,red\nx,12,3,blue\n\"x,1\",2,3,green\nx,\"1,2\",3,grey\n",
        )
        .write(
            "pays.csv",
            "bank,payer,a,payee,b\nx,1,23,12,3.0\nx,1,23,12,3\nx,\"1,2\",03,12,3\n\"x,1\",2,3,2,3\n",
        );
    sandbox
}

#[test]
fn an_id_may_have_several_columns() {
    let cube = accounts().open();
    let by_hand = "SELECT p.team, q.team, count(*) FROM pays t
        JOIN account p ON (p.bank, p.name, p.number) = (t.bank, t.payer, t.a)
        LEFT JOIN account q ON t.b = q.number AND q.name = t.payee AND q.bank = t.bank GROUP BY 1, 2 ORDER BY 1";
    for query in [
        by_hand,
        "SELECT src_team, dst_team, count(*) FROM pays GROUP BY 1, 2 ORDER BY 1",
        "MATCH (p)-[:pays]->(q) RETURN p.team, q.team, count(*) ORDER BY p.team",
    ] {
        assert_eq!(cube.line(query), "green green 1; grey blue 1; red blue 2", "{query}");
        assert_eq!(cube.try_rows(query, false).unwrap(), cube.rows(query), "{query}");
        assert_eq!(cube.route(query), "cuboid", "{query}");
    }
    let by_a_part = "SELECT count(*) FROM pays t JOIN account q ON q.number = t.b AND q.bank = t.bank";
    assert_eq!(cube.line(by_a_part), "7");
    let most_sent = r#"SELECT "bank+name+number", sent FROM account ORDER BY sent DESC, team DESC LIMIT 2"#;
    assert_eq!(cube.line(most_sent), r#"(x,1,23) 2; (x,"1,2",3) 1"#);
    assert_eq!(cube.line("SELECT src_team, dst_team FROM shares_a_payee ORDER BY 1"), "grey red; red grey");
}

#[test]
fn a_fault_in_an_id_of_several_columns_is_named() {
    let error = |file, row| accounts().append(file, row).build().unwrap_err();
    assert_mentions(error("accounts.csv", "x,12,3,pink\n"), &["row 3", "row 6", "`(x,12,3)` is repeated"]);
    assert_mentions(error("accounts.csv", "x,,3,pink\n"), &["row 6", "`bank+name+number` is empty"]);
    assert_mentions(error("pays.csv", "x,1,23,12,4\n"), &["row 6", "`bank+payee+b` is `(x,12,4"]);
    let edited = |old, new| accounts().edit("cube.toml", old, new).build().unwrap_err();
    assert_mentions(edited("'payer', 'a'", "'payer'"), &["edges.pays.from.column", "bank, name, number"]);
    assert_mentions(edited("'payer'", "'payr'"), &["edges.pays", "did you mean `payer`"]);
}

#[test]
fn hexadecimal_ids_that_a_conversion_packs_are_found() {
    let plain: fn(u64) -> String = |n| format!("{:016x}{:016x}", mix(n), n);
    let dashed: fn(u64) -> String = |n| format!("{:08x}-7d4e-4c1a-9b3f-{n:012x}", mix(n) >> 32);
    // Some have no letter, and so no case.
    let upper: fn(u64) -> String = |n| format!("{n:032X}");
    for id in [plain, dashed, upper] {
        let vertices = (0..6000).map(|n| format!("{},{}\n", id(n), n % 2)).join("");
        let edges = (0..6000).map(|n| format!("0,{},{}\n", id(n), id(n / 3 * 2 + n % 3 % 2))).join("");
        let sandbox = Sandbox::empty();
        sandbox
            .write(
                "cube.toml",
                SPEC.replace("parquet", "csv").replace("[edges.f]", "dangling = 'skip'\n[edges.f]"),
            )
            .write("v.csv", format!("id,team\n{vertices}"))
            .write("w.csv", "id,team\n0,0\n")
            .write("e.csv", format!("n,a,b\n{edges}0,,{}\n", id(0)));
        let teams = "SELECT src_team, dst_team, count(*) FROM e GROUP BY 1, 2 ORDER BY 1, 2";
        assert_eq!(sandbox.open().line(teams), "0 0 2000; 0 1 1000; 1 0 2000; 1 1 1000", "{}", id(77));
    }
}

#[test]
fn an_end_is_no_id_that_it_would_become_only_by_changing() {
    let spec = "
        vertices.v = { source = 'v.csv', id = ['a', 'b'] }
        [edges.e]
        source = 'e.csv'
        from = { vertex = 'v', column = ['a', 'b'] }
        to = { vertex = 'v', column = ['a', 'b'] }
    ";
    let build = |vertices: &str, edges: &str| {
        let sandbox = Sandbox::empty();
        sandbox
            .write("cube.toml", spec)
            .write("v.csv", format!("a,{vertices}\n"))
            .write("e.csv", format!("a,{edges}\n"));
        sandbox.build()
    };
    assert_eq!(build("b\n1,2024-01-31", "b\n1,2024-01-31 00:00:00").unwrap().edges, 1);
    assert_eq!(build("b\n1,10:00:00", "b\n1,10:00:00").unwrap().edges, 1);
    for (vertices, edges, message) in [
        ("b\n1,2024-01-31", "b\n1,2024-01-31 10:00:00", "not the id of any `v`"),
        ("b\n1,2024-01-31", "b\n1,2024-01-31 10:00:00\n1,NA", "row 2"),
        ("b\n1,19753", "b\n1,2024-01-31", "`b` is Date32, but the ids that it refers to are Int64"),
        ("b\n1,2024-01-31", "b\n1,19753", "`b` is Int64"),
        ("b\n1,1", "b\n1,true", "`b` is Boolean"),
        ("b,a+b\n1,7,8", "b\n1,7", "has a column `a+b`"),
    ] {
        assert_mentions(build(vertices, edges).unwrap_err(), &[message]);
    }
}
