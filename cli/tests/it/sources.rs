//! The ways in which a spec turns files into tables.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, TimeUnit};
use serde_json::{Value, json};

use crate::sandbox::{Rows, Sandbox, assert_same};

fn rows(value: Value) -> Rows {
    serde_json::from_value(value).unwrap()
}

const SHOP: &str = r#"
[vertices.Buyer]
source = "buyers/*.csv"
id = "code"
duplicates = "first"
where = "active"
derive = { decade = "CAST(floor(age / 10.0) * 10 AS INT)", senior = "decade >= 60" }
dimensions = ["city", "country", "senior"]
hierarchies = [["city", "country"]]
measures = ["median(age)", "count(DISTINCT city) AS cities"]

[vertices.shop]
query = "SELECT DISTINCT shop AS name, country FROM source"
source = "sales"
id = "name"
dimensions = ["country"]

[edges.bought]
source = "sales"
from = { vertex = "buyer", column = "buyer" }
to = { vertex = "shop", column = "shop" }
dangling = "skip"
dimensions = ["year"]
measures = ["sum(total)"]

[edges.neighbours]
query = "SELECT a.code AS a, b.code AS b FROM buyer a JOIN buyer b ON a.city = b.city AND a.code < b.code"
from = { vertex = "buyer", column = "a" }
to = { vertex = "buyer", column = "b" }
directed = false

[materialize]
budget = "all"
"#;

pub fn shop() -> Sandbox {
    let sandbox = Sandbox::empty();
    let sales = |buyers: Vec<&str>, shops: Vec<&str>, country: Vec<&str>, totals: ArrayRef| {
        let [buyers, shops, country] =
            [buyers, shops, country].map(|values| Arc::new(StringArray::from(values)) as ArrayRef);
        RecordBatch::try_from_iter([
            ("buyer", buyers),
            ("shop", shops),
            ("country", country),
            ("total", totals),
        ])
        .unwrap()
    };
    sandbox
        .write("cube.toml", SHOP)
        .write(
            "buyers/a.csv",
            "code,city,country,age,active\n007,Paris,FR,61,True\n7,Paris,US,35,True\n9,Lyon,FR,20,False\n",
        )
        .write("buyers/b.csv", "CODE;age;city;country;active\n7;99;Rome;IT;true\n8;40;Lyon;FR;true\n")
        .write_parquet(
            "sales/year=2024/p.parquet",
            &sales(
                vec!["007", "7", "9"],
                vec!["x", "x", "y"],
                vec!["FR", "FR", "US"],
                Arc::new(Int64Array::from(vec![1, 2, 4])),
            ),
        )
        .write_parquet(
            "sales/year=2025/p.parquet",
            &sales(vec!["007"], vec!["y"], vec!["US"], Arc::new(arrow::array::Int32Array::from(vec![8]))),
        )
        .write("sales/_SUCCESS", "");
    sandbox
}

pub fn check_shop(sandbox: &Sandbox) {
    let cube = sandbox.open();
    let cases = [
        (
            "SELECT code, city, decade, senior FROM buyer",
            json!([["007", "Paris", 60, true], ["7", "Paris", 30, false], ["8", "Lyon", 40, false]]),
        ),
        ("SELECT city, count(*) FROM buyer GROUP BY 1", json!([["Paris", 2], ["Lyon", 1]])),
        (
            "SELECT year, src_country, dst_country, sum(total) FROM bought GROUP BY ALL",
            json!([[2024, "FR", "FR", 1], [2024, "US", "FR", 2], [2025, "FR", "US", 8]]),
        ),
        ("SELECT count(*) FROM bought WHERE year = 2024", json!([[2]])),
        ("SELECT a, b, src_country FROM neighbours", json!([["007", "7", "FR"]])),
    ];
    for ((query, expected), use_views) in cases.iter().flat_map(|case| [(case, true), (case, false)]) {
        assert_same(cube.try_rows(query, use_views).unwrap(), rows(expected.clone()), query);
    }
    let graph = cube.graph(json!({"by": ["buyer.country"], "only": ["bought"]}), true);
    assert_eq!(graph["nodes"][0]["measures"], json!({"count": 2, "median_age": 50.5, "cities": 2}));
    assert_eq!(
        graph["nodes"][2],
        json!({"id": 2, "label": "shop", "dimensions": {}, "measures": {"count": 2}})
    );
    assert_eq!(graph["edges"][0]["measures"], json!({"count": 2, "sum_total": 9}));
    let views = &cube.0.manifest.table("Buyer").unwrap().views;
    assert_eq!(views.len(), 6, "a city is stored only with its country");
}

#[test]
fn labels_and_edge_types_of_every_making_fit_together() {
    check_shop(&shop());
}

#[test]
fn every_plain_type_can_be_a_dimension_and_a_measure() {
    use DataType::*;
    let kinds = [
        Boolean,
        Int8,
        UInt8,
        Int16,
        UInt32,
        UInt64,
        Float32,
        Float64,
        Decimal128(9, 2),
        Decimal128(30, 4),
        Date32,
        Date64,
        Timestamp(TimeUnit::Second, None),
        Timestamp(TimeUnit::Nanosecond, Some("Europe/Zurich".into())),
        Time64(TimeUnit::Microsecond),
        Duration(TimeUnit::Millisecond),
        LargeUtf8,
        Binary,
        Dictionary(Int8.into(), Utf8.into()),
    ];
    for kind in kinds {
        let numbers = Int64Array::from(vec![Some(3), None, Some(0), Some(3), Some(100)]);
        let values =
            cast(&cast(&numbers, if kind == Binary { &Utf8 } else { &Int64 }).unwrap(), &kind).unwrap();
        let ids = Arc::new(Int64Array::from_iter_values(0..5)) as ArrayRef;
        let calls = if kind.is_numeric() {
            &["min(y)", "max(y)", "sum(y)", "avg(y)", "variance(y)"][..]
        } else {
            &["min(y)", "max(y)", "approx_distinct(y)"]
        };
        let sandbox = Sandbox::empty();
        let cube = sandbox
            .write_parquet("v.parquet", &RecordBatch::try_from_iter([("id", ids), ("x", values.clone()), ("y", values)]).unwrap())
            .write("cube.toml", format!("vertices.v = {{ source = 'v.parquet', id = 'id', dimensions = ['x'], measures = {calls:?} }}"))
            .open();
        for query in [
            format!("SELECT x, count(*), {} FROM v GROUP BY x", calls.join(", ")),
            format!("SELECT {} FROM v", calls.join(", ")),
        ] {
            assert_eq!(cube.route(&query), "cuboid", "{kind}");
            assert_same(cube.rows(&query), cube.try_rows(&query, false).unwrap(), &kind);
        }
    }
}

#[test]
fn every_nan_of_a_parquet_file_is_one_value_above_all_numbers() {
    let ids = std::sync::Arc::new(arrow::array::Int64Array::from(vec![1, 2, 3, 4]));
    let doubles = [-f64::NAN, 1.5, f64::NAN, f64::from_bits(f64::NAN.to_bits() + 1)];
    let x = std::sync::Arc::new(arrow::array::Float64Array::from(doubles.to_vec()));
    let y = std::sync::Arc::new(arrow::array::Float32Array::from(vec![-f32::NAN, 1.5, f32::NAN, -f32::NAN]));
    let rows = arrow::array::RecordBatch::try_from_iter([("id", ids as _), ("x", x as _), ("y", y as _)]);
    let spec = "vertices.v = { source = 'v.parquet', id = 'id', dimensions = ['x', 'y'] }\nmaterialize.budget = 'all'";
    let cube = Sandbox::empty().write_parquet("v.parquet", &rows.unwrap()).write("cube.toml", spec).open();
    for (column, use_views) in itertools::iproduct!(["x", "y"], [true, false]) {
        let counts =
            cube.try_rows(&format!("SELECT count(*) FROM v GROUP BY {column} ORDER BY {column}"), use_views);
        assert_eq!(counts.unwrap(), [[1], [3]], "{column}, views: {use_views}");
    }
}

#[test]
fn times_far_from_now_and_without_end_keep_their_meaning() {
    use parquet::data_type::{Int32Type, Int96, Int96Type};
    let schema = "message m { required int32 id; required int96 until; required int32 day (DATE); }";
    let schema = Arc::new(parquet::schema::parser::parse_message_type(schema).unwrap());
    let mut file =
        parquet::file::writer::SerializedFileWriter::new(Vec::new(), schema, Default::default()).unwrap();
    let mut group = file.next_row_group().unwrap();
    // The Julian days of 2024-01-31 and 9999-12-31.
    let until = [2_460_341, 5_373_484].map(|day| Int96::from(vec![0, 0, day]));
    for integers in [Some([1, 2]), None, Some([0, i32::MAX])] {
        let mut column = group.next_column().unwrap().unwrap();
        match integers {
            Some(values) => column.typed::<Int32Type>().write_batch(&values, None, None).unwrap(),
            None => column.typed::<Int96Type>().write_batch(&until, None, None).unwrap(),
        };
        column.close().unwrap();
    }
    group.close().unwrap();
    let sandbox = Sandbox::empty();
    sandbox
        .write("v.parquet", file.into_inner().unwrap())
        .write("cube.toml", "vertices.v = { source = 'v.parquet', id = 'id' }");
    let query = "SELECT until, day FROM v ORDER BY id";
    assert_eq!(sandbox.open().line(query), "2024-01-31T00:00:00 1970-01-01; 9999-12-31T00:00:00 infinity");
    assert!(sandbox.run(&["query", ".", query, "--format", "csv"]).ends_with(",infinity\n"));
}

#[test]
fn a_field_of_a_struct_can_be_derived_and_asked_for() {
    let towns = Arc::new(StringArray::from(vec!["Voss", "Voss", "Moss"])) as ArrayRef;
    let homes = Arc::new(arrow::array::StructArray::try_from(vec![("town", towns)]).unwrap()) as ArrayRef;
    let rows =
        RecordBatch::try_from_iter([("id", Arc::new(Int64Array::from(vec![1, 2, 3])) as _), ("home", homes)]);
    let spec = r#"vertices.v = { source = "v.parquet", id = "id", derive.town = "home['town']", dimensions = ["town"] }"#;
    let cube = Sandbox::empty().write_parquet("v.parquet", &rows.unwrap()).write("cube.toml", spec).open();
    for town in ["town", "home['town']"] {
        assert_eq!(
            cube.line(&format!("SELECT {town}, count(*) FROM v GROUP BY 1 ORDER BY 1")),
            "Moss 1; Voss 2"
        );
    }
}
