//! Random graphs of two labels, random Cypher on them, and a matcher that tries everything.

use itertools::Itertools;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::sandbox::{Rows, Sandbox};

const LABELS: [&str; 2] = ["A", "B"];
/// The name, type and labels of each edge table.
const TABLES: [(&str, &str, [usize; 2]); 3] = [("aa", "R", [0, 0]), ("ab", "R", [0, 1]), ("ba", "S", [1, 0])];

struct Vertex {
    label: usize,
    /// `x` and `y`.
    values: [Option<i64>; 2],
}

struct Edge {
    table: usize,
    ends: [usize; 2],
    k: i64,
}

/// With NULLs, hubs, self-loops, parallel and dangling edges, and ids that both labels have.
pub struct Graph {
    vertices: Vec<Vertex>,
    edges: Vec<Edge>,
}

const EACH: usize = 12;

impl Graph {
    pub fn new(seed: u64) -> Self {
        let random = &mut StdRng::seed_from_u64(seed);
        let mut value = |values| Some(random.random_range(-1..values)).filter(|value| *value != 0);
        let vertices =
            (0..2 * EACH).map(|n| Vertex { label: n / EACH, values: [value(3), value(9)] }).collect();
        let edges = [0; 45].into_iter().chain([1; 20]).chain([2; 25]).map(|table: usize| Edge {
            ends: TABLES[table]
                .2
                .map(|label| label * EACH + (EACH as f64 * random.random::<f64>().powi(2)) as usize),
            k: random.random_range(0..3),
            table,
        });
        Self { vertices, edges: edges.collect() }
    }

    pub fn edge_file(&self, table: usize, part: usize) -> String {
        let own = self.edges.iter().filter(|edge| edge.table == table).skip(part).step_by(2);
        own.fold("s,t,k\n99,1,1\n".to_owned(), |file, Edge { ends: [s, t], k, .. }| {
            file + &format!("{},{},{k}\n", s % EACH, t % EACH)
        })
    }

    pub fn sandbox(&self, materialize: &str) -> Sandbox {
        let (sandbox, mut spec) = (Sandbox::empty(), String::new());
        for (label, vertices) in LABELS.iter().zip(self.vertices.chunks(EACH)) {
            let shown = |values: [Option<i64>; 2]| values.map(|value| value.iter().join("")).join(",");
            let rows =
                vertices.iter().enumerate().map(|(id, vertex)| format!("{id},{}\n", shown(vertex.values)));
            sandbox.write(&format!("{label}.csv"), format!("id,x,y\n{}", rows.format("")));
            let id = if *label == "A" { "" } else { "derive.id = 'CAST(id AS TEXT)'" };
            spec +=
                &format!("[vertices.{label}]\nsource = '{label}.csv'\nid = 'id'\ndimensions = ['x']\n{id}\n");
        }
        for (table, (name, kind, [from, to])) in TABLES.iter().enumerate() {
            (0..2).for_each(|part| {
                _ = sandbox.write(&format!("{name}/{part}.csv"), self.edge_file(table, part))
            });
            spec += &format!(
                "[edges.{name}]\nsource = '{name}'\ntype = '{kind}'\ndangling = 'skip'\ndirected = {}\n\
                 derive.j = 'k + 1'\nfrom = {{ vertex = '{}', column = 's' }}\nto = {{ vertex = '{}', column = 't' }}\n",
                table > 0,
                LABELS[*from],
                LABELS[*to],
            );
        }
        sandbox.write("cube.toml", format!("{spec}[materialize]\n{materialize}"));
        sandbox
    }
}

#[derive(Clone)]
struct Hop {
    ends: [usize; 2],
    kind: &'static str,
    is_directed: bool,
    length: Option<(usize, usize)>,
    clause: usize,
}

/// A column of a node, or with `None` the `k` of the first hop.
type Property = Option<(usize, usize)>;

pub struct Query {
    /// With `None`, either label.
    nodes: Vec<Option<usize>>,
    hops: Vec<Hop>,
    apart: Option<[usize; 2]>,
    at_least: Option<(Property, i64)>,
    compared: Option<(Property, &'static str, Property)>,
    /// With whether it must be there.
    searched: Option<(Hop, bool)>,
    /// To one more node.
    optional: Option<Hop>,
    keys: Vec<Property>,
    /// With `None`, the keys of each match are listed.
    measures: Option<Vec<(&'static str, Property)>>,
}

/// The vertex of each node, and the edges of each hop.
type Match = (Vec<Option<usize>>, Vec<Vec<usize>>);

impl Hop {
    fn text(&self, name: &str) -> String {
        let length = self.length.map_or(String::new(), |(least, most)| format!("*{least}..{most}"));
        let head = if self.is_directed { ">" } else { "" };
        format!("(n{})-[{name}:{}{length}]-{head}(n{})", self.ends[0], self.kind, self.ends[1])
    }

    /// Each walk from a vertex without repeating an edge, and where it ends.
    fn walks(&self, graph: &Graph, from: usize) -> Vec<(usize, Vec<usize>)> {
        let (mut all, mut next, (least, most)) = (vec![(from, Vec::new())], 0, self.length.unwrap_or((1, 1)));
        while let Some((at, walk)) = all.get(next).cloned().filter(|(_, walk)| walk.len() < most) {
            for (number, Edge { table, ends: [s, t], .. }) in graph.edges.iter().enumerate() {
                let to = if *s == at { Some(*t) } else { (*t == at && !self.is_directed).then_some(*s) };
                let to = to.filter(|_| TABLES[*table].1 == self.kind && !walk.contains(&number));
                all.extend(to.map(|to| (to, [&walk[..], &[number]].concat())));
            }
            next += 1;
        }
        all.into_iter().filter(|(_, walk)| walk.len() >= least).collect()
    }
}

impl Query {
    pub fn new(random: &mut StdRng) -> Self {
        let (mut labels, mut hops) = (vec![0], Vec::<Hop>::new());
        let hop = |random: &mut StdRng, labels: &mut Vec<usize>, closes: bool| {
            let from = random.random_range(0..labels.len());
            let fitting =
                TABLES.iter().cartesian_product(0..2).filter(|(table, end)| table.2[*end] == labels[from]);
            let fitting = fitting.collect_vec();
            let ((_, kind, ends), end) = fitting[random.random_range(0..fitting.len())];
            let to =
                labels.iter().rposition(|label| *label == ends[1 - end]).filter(|_| closes).unwrap_or_else(
                    || {
                        labels.push(ends[1 - end]);
                        labels.len() - 1
                    },
                );
            let ends = if end == 0 { [from, to] } else { [to, from] };
            Hop { ends, kind, is_directed: random.random_bool(0.7), length: None, clause: 0 }
        };
        for number in 0..random.random_range(1..4) {
            let (closes, varies) = (random.random_bool(0.2), number == 1 && random.random_bool(0.25));
            let clause = hops.last().map_or(0, |last| last.clause + usize::from(random.random_bool(0.3)));
            let length = varies.then(|| (random.random_range(0..2), 2));
            hops.push(Hop { clause, length, ..hop(random, &mut labels, closes) });
        }
        let count = labels.len();
        let searched = (hop(random, &mut labels.clone(), count % 3 > 0), random.random_bool(0.3));
        let searched = Some(searched).filter(|_| random.random_bool(0.3));
        let optional = random.random_bool(0.2).then(|| hop(random, &mut labels, false));
        let property = |random: &mut StdRng, nodes: usize| {
            random.random_bool(0.9).then(|| (random.random_range(0..nodes), random.random_range(0..2)))
        };
        let functions = ["count(", "sum(", "sum(", "avg(", "min(", "max(", "count(DISTINCT "];
        let measure =
            |random: &mut StdRng| (functions[random.random_range(0..7)], property(random, labels.len()));
        Self {
            nodes: labels[..count].iter().map(|label| random.random_bool(0.85).then_some(*label)).collect(),
            apart: random.random_bool(0.25).then_some([0, count - 1]),
            at_least: random.random_bool(0.4).then(|| (property(random, count), random.random_range(0..3))),
            keys: (0..random.random_range(0..3)).map(|_| property(random, labels.len())).unique().collect(),
            measures: random
                .random_bool(0.9)
                .then(|| (0..random.random_range(0..3)).map(|_| measure(random)).collect()),
            hops,
            compared: random.random_bool(0.3).then(|| {
                (
                    property(random, count),
                    ["=", "<>", "<", ">="][random.random_range(0..4)],
                    property(random, count),
                )
            }),
            searched,
            optional,
        }
    }

    pub fn text(&self) -> String {
        let property = |property: &Property| {
            property.map_or("r.k".to_owned(), |(n, c)| format!("n{n}.{}", ["x", "y"][c]))
        };
        let node = |(n, label): (usize, &Option<usize>)| {
            format!("(n{n}:{})", label.map_or("A|B", |label| LABELS[label]))
        };
        let mut text = format!("MATCH {}", self.nodes.iter().enumerate().map(node).join(", "));
        for (position, hop) in self.hops.iter().enumerate() {
            let is_new = position > 0 && hop.clause != self.hops[position - 1].clause;
            text += &format!(
                "{} {}",
                if is_new { " MATCH" } else { "," },
                hop.text(if position == 0 { "r" } else { "" })
            );
        }
        text += " WHERE true";
        text.extend(self.apart.map(|[a, b]| format!(" AND n{a} <> n{b}")));
        text.extend(self.at_least.map(|(of, least)| format!(" AND {} >= {least}", property(&of))));
        text.extend(self.compared.map(|(a, how, b)| format!(" AND {} {how} {}", property(&a), property(&b))));
        text.extend(self.searched.iter().map(|(hop, is_there)| {
            let hop = hop.text("").replace(&format!("n{}", self.nodes.len()), "");
            format!(" AND {}{hop}", if *is_there { "" } else { "NOT " })
        }));
        text.extend(self.optional.iter().map(|hop| format!(" OPTIONAL MATCH {}", hop.text(""))));
        let measures =
            self.measures.iter().flatten().map(|(function, of)| format!("{function}{})", property(of)));
        let last = if self.measures.is_some() { "count(*)" } else { "1" };
        let items = self.keys.iter().map(property).chain(measures).chain([last.to_owned()]);
        format!("{text} RETURN {}", items.zip(0..).map(|(item, n)| format!("{item} AS c{n}")).join(", "))
    }

    /// The ways in which `hop` goes on from a match.
    fn extend(&self, graph: &Graph, hop: &Hop, (vertices, edges): &Match) -> Vec<Match> {
        let mut found = Vec::new();
        let fits = |node: usize, vertex: usize| {
            vertices[node].is_none_or(|bound| bound == vertex)
                && self
                    .nodes
                    .get(node)
                    .copied()
                    .flatten()
                    .is_none_or(|label| label == graph.vertices[vertex].label)
        };
        for from in (0..graph.vertices.len()).filter(|from| fits(hop.ends[0], *from)) {
            for (to, walk) in hop.walks(graph, from) {
                if fits(hop.ends[1], to) && (hop.ends[0] != hop.ends[1] || from == to) {
                    let mut vertices = vertices.clone();
                    (vertices[hop.ends[0]], vertices[hop.ends[1]]) = (Some(from), Some(to));
                    found.push((vertices, [&edges[..], &[walk]].concat()));
                }
            }
        }
        found
    }

    pub fn answer(&self, graph: &Graph) -> Rows {
        let value = |(vertices, edges): &Match, property: &Property| match property {
            Some((node, column)) => graph.vertices[vertices[*node]?].values[*column],
            None => Some(graph.edges[edges[0][0]].k),
        };
        let mut matches = vec![(vec![None; self.nodes.len() + 1], Vec::new())];
        for hop in &self.hops {
            matches = matches.iter().flat_map(|so_far| self.extend(graph, hop, so_far)).collect();
        }
        matches.retain(|found| {
            let clauses = self.hops.iter().zip(&found.1);
            clauses.flat_map(|(hop, walk)| walk.iter().map(|edge| (hop.clause, *edge))).all_unique()
                && self.apart.is_none_or(|[a, b]| found.0[a] != found.0[b])
                && self
                    .at_least
                    .is_none_or(|(of, least)| value(found, &of).is_some_and(|value| value >= least))
                && self.compared.is_none_or(|(a, how, b)| {
                    value(found, &a).zip(value(found, &b)).is_some_and(|(a, b)| match how {
                        "=" => a == b,
                        "<>" => a != b,
                        "<" => a < b,
                        _ => a >= b,
                    })
                })
                && self
                    .searched
                    .as_ref()
                    .is_none_or(|(hop, is_there)| self.extend(graph, hop, found).is_empty() != *is_there)
        });
        if let Some(hop) = &self.optional {
            let or_alone = |found: Match| {
                Some(self.extend(graph, hop, &found)).filter(|all| !all.is_empty()).unwrap_or(vec![found])
            };
            matches = matches.into_iter().flat_map(or_alone).collect();
        }
        let key = |found: &Match| self.keys.iter().map(|key| value(found, key)).collect_vec();
        let row =
            |key: Vec<Option<i64>>, rest: Vec<Value>| key.into_iter().map(Value::from).chain(rest).collect();
        let Some(measures) = &self.measures else {
            return matches.iter().map(|found| row(key(found), vec![json!(1)])).collect();
        };
        let mut groups = matches.into_iter().into_group_map_by(key);
        if self.keys.is_empty() {
            groups.entry(Vec::new()).or_default();
        }
        let measure = |group: &[Match], (function, of): &(&str, Property)| {
            let values = group.iter().filter_map(|found| value(found, of)).collect_vec();
            match *function {
                "count(" => json!(values.len()),
                "sum(" => json!(values.iter().sum::<i64>()),
                "avg(" => json!(values.iter().sum::<i64>() as f64 / values.len() as f64),
                "min(" => json!(values.iter().min()),
                "max(" => json!(values.iter().max()),
                _ => json!(values.iter().unique().count()),
            }
        };
        let measured = |group: Vec<Match>| {
            measures.iter().map(|m| measure(&group, m)).chain([json!(group.len())]).collect()
        };
        groups.into_iter().map(|(key, group)| row(key, measured(group))).collect()
    }
}
