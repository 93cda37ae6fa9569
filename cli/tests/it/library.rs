//! The public Rust API.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch, StringViewArray};
use arrow::datatypes::{DataType, Int64Type};
use graphcube::{CancellationToken, Cube, GraphRequest, Mode, Options, Parameter, Query, Route, Spec, Table};
use serde_json::json;

use crate::sandbox::wait;

/// More than one part of a table.
const PEOPLE: i64 = 40_000;

fn people(teams: i64) -> BTreeMap<String, Table> {
    let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(0..PEOPLE));
    let teams =
        Arc::new(StringViewArray::from_iter_values((0..PEOPLE).map(|id| format!("team {}", id % teams))));
    let rows = RecordBatch::try_from_iter([("id", ids), ("team", teams)]).unwrap();
    [("people".to_owned(), Table::new(&rows.schema(), &[rows]).unwrap())].into()
}

fn open(teams: i64) -> Cube {
    let person = json!({"source": "people", "id": "id", "dimensions": ["team"]});
    let spec = Spec::Value { spec: json!({"vertices": {"person": person}}), folder: ".".into() };
    Cube::new(spec, Options { tables: people(teams), ..Options::default() }).unwrap()
}

#[test]
fn a_table_in_memory_is_built_again_only_if_it_differs() {
    wait(async {
        let (cube, never) = (open(4), CancellationToken::new());
        let request = GraphRequest { by: vec!["team".into()], ..GraphRequest::default() };
        for (teams, version, is_new) in [(4, 1, true), (4, 1, false), (5, 2, true)] {
            cube.replace_tables(&people(teams)).unwrap();
            let built = cube.build_with(false, &never).await.unwrap();
            assert_eq!((built.version, built.mode != Mode::Unchanged), (version, is_new));
            let graph = cube.current(None, &never).await.unwrap().aggregate(&request, true).await.unwrap();
            assert_eq!(graph.nodes()[0].counts().collect::<Vec<_>>(), vec![PEOPLE / teams; teams as usize]);
        }
        let store = cube.store();
        cube.close().await;
        assert!(!std::path::Path::new(&store).exists());
    });
}

#[test]
fn a_query_takes_values_and_streams_its_rows() {
    wait(async {
        let version = open(4).latest().await.unwrap();
        let teams = Parameter::list(["team 1".into(), "team 2".into()]).unwrap();
        let query =
            Query::new("MATCH (p:person) WHERE p.team IN $teams RETURN p.id, p.team").with("teams", teams);
        let (mut rows, mut sum) = (version.run(&query).await.unwrap(), 0);
        while let Some(batch) = rows.next_batch().await.unwrap() {
            assert_eq!((batch.schema(), batch.column(1).data_type()), (rows.schema(), &DataType::Utf8));
            sum += batch.column(0).as_primitive::<Int64Type>().values().iter().sum::<i64>();
        }
        assert_eq!(sum, (0..PEOPLE).filter(|id| [1, 2].contains(&(id % 4))).sum::<i64>());

        let count = Query::new("SELECT count(*) FROM person WHERE team = ?");
        assert!(version.explain(&count).await.unwrap_err().is_mistake());
        let team = Parameter::from_array(&StringViewArray::from(vec!["team 0"]), 0).unwrap();
        for (use_views, route) in [(true, Route::Cuboid), (false, Route::Base)] {
            let rows = version.run(&count.clone().with(1, team.clone()).use_views(use_views)).await.unwrap();
            assert_eq!(rows.explanation().route, route);
            assert_eq!(
                rows.collect().await.unwrap()[0].column(0).as_primitive::<Int64Type>().value(0),
                PEOPLE / 4
            );
        }
    });
}
