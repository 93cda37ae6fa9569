//! Small seeded graphs with what trips engines up: NULLs, hubs, self-loops, parallel and dangling edges.

use std::collections::HashMap;

use itertools::Itertools;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Map, Value, json};

use crate::sandbox::Sandbox;

pub type Row = Map<String, Value>;

pub const VERTEX_DIMENSIONS: [&str; 2] = ["city", "level"];
pub const EDGE_DIMENSIONS: [&str; 2] = ["kind", "day"];
pub const MEASURES: [(&str, &str); 9] = [
    ("sum", "weight"),
    ("avg", "weight"),
    ("count", "weight"),
    ("min", "cost"),
    ("sum", "cost"),
    ("stddev", "cost"),
    ("max", "note"),
    ("approx_distinct", "note"),
    ("approx_median", "weight"),
];

pub struct RandomGraph {
    pub random: StdRng,
    pub directed: bool,
    pub vertices: Vec<Row>,
    /// By the name of their file.
    pub files: Vec<(String, Vec<Row>)>,
}

fn row(value: Value) -> Row {
    serde_json::from_value(value).unwrap()
}

fn csv(columns: &[&str], rows: &[Row]) -> String {
    let cell =
        |value: &Value| value.as_str().map_or_else(|| value.to_string().replace("null", ""), str::to_owned);
    let lines = rows.iter().map(|row| columns.iter().map(|column| cell(&row[*column])).join(","));
    [columns.join(",")].into_iter().chain(lines).join("\n")
}

impl RandomGraph {
    pub fn new(seed: u64, vertices: u64, edges: usize) -> Self {
        let mut graph = Self {
            random: StdRng::seed_from_u64(seed),
            directed: seed.is_multiple_of(2),
            vertices: Vec::new(),
            files: Vec::new(),
        };
        for number in 0..vertices {
            let id = [
                json!(number + 1),
                json!((number as i64 - 7) << 33),
                json!(format!("a long vertex id {number}")),
            ];
            let (city, level) = (
                graph.pick(json!(["Oslo", "oslo", "Zürich", "NA", null])),
                graph.pick(json!([1, 2, -3, null])),
            );
            let age = graph.pick(json!([20, 33, 47, null]));
            // The first vertex settles the columns' types.
            let (level, age) = if number == 0 { (json!(1), json!(20)) } else { (level, age) };
            graph
                .vertices
                .push(row(json!({"id": id[seed as usize % 3], "city": city, "level": level, "age": age})));
        }
        (0..2).for_each(|file| graph.add_file(&file.to_string(), edges / 2));
        graph
    }

    fn pick(&mut self, values: Value) -> Value {
        values.as_array().unwrap().choose(&mut self.random).unwrap().clone()
    }

    fn end(&mut self) -> Value {
        match self.random.random::<f64>() {
            rare if rare > 0.98 => self.pick(json!([null, 987_654_321])),
            skewed => self.vertices[(skewed.powi(3) * self.vertices.len() as f64) as usize]["id"].clone(),
        }
    }

    pub fn add_file(&mut self, name: &str, edges: usize) {
        let edges = (0..edges).map(|_| {
            row(json!({
                "a": self.end(),
                "b": self.end(),
                "kind": self.pick(json!(["x", "y", "z z", null])),
                "day": self.pick(json!(["2024-01-31", "2024-02-01", "2024-02-29"])),
                "weight": self.pick(json!([1, 5, -2, 3_000_000_000_000i64, 0, null])),
                "cost": self.pick(json!([0.5, -1.25, 1000.75, 7.5, null])),
                "note": self.pick(json!(["p", "q", "a note of more than twelve bytes", null])),
            }))
        });
        let file = (format!("edges/{name}.csv"), edges.collect());
        self.files.retain(|(other, _)| *other != file.0);
        self.files.push(file);
    }

    pub fn write_file(&self, sandbox: &Sandbox, position: usize) {
        let (name, edges) = &self.files[position];
        sandbox.write(name, csv(&["a", "b", "kind", "day", "weight", "cost", "note"], edges));
    }

    pub fn write_vertices(&self, sandbox: &Sandbox) {
        sandbox.write("vertices.csv", csv(&["id", "city", "level", "age"], &self.vertices));
    }

    pub fn write_spec(&self, sandbox: &Sandbox, materialize: &str) {
        let measures = MEASURES.map(|(function, column)| format!("{function}({column})"));
        let spec = format!(
            "[vertices.v]\nsource = 'vertices.csv'\nid = 'id'\ndimensions = {VERTEX_DIMENSIONS:?}\nmeasures = ['avg(age)']\n\
             [edges.e]\nsource = 'edges'\nfrom = {{ vertex = 'v', column = 'a' }}\nto = {{ vertex = 'v', column = 'b' }}\n\
             directed = {}\ndangling = 'skip'\ndimensions = {EDGE_DIMENSIONS:?}\nmeasures = {measures:?}\n\
             [materialize]\n{materialize}\n",
            self.directed
        );
        sandbox.write("cube.toml", spec);
    }

    pub fn sandbox(&self, materialize: &str) -> Sandbox {
        let sandbox = Sandbox::empty();
        self.write_vertices(&sandbox);
        (0..self.files.len()).for_each(|file| self.write_file(&sandbox, file));
        self.write_spec(&sandbox, materialize);
        sandbox
    }

    /// Each edge that has both ends, with their columns.
    pub fn flat(&self) -> Vec<Row> {
        let by_id: HashMap<_, _> = self.vertices.iter().map(|vertex| (&vertex["id"], vertex)).collect();
        let flatten = |edge: &Row| {
            let mut flat = edge.clone();
            for (side, end) in [("src", "a"), ("dst", "b")] {
                flat.extend(
                    by_id
                        .get(&edge[end])?
                        .iter()
                        .map(|(name, value)| (format!("{side}_{name}"), value.clone())),
                );
            }
            Some(flat)
        };
        self.files.iter().flat_map(|(_, edges)| edges).filter_map(flatten).collect()
    }
}
