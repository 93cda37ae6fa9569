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
