use std::collections::{BTreeMap, HashSet};

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::Element::{Edge as E, Node as N};
use super::cover::{Plan, Stored, Task};
use super::propose::Proposal;
use super::sample::{MatchSample, SampledColumn};
use super::*;
use crate::sizes::mix;

/// Labels have one letter and a thousand vertices, and each edge type a hundred edges per vertex.
struct Dense;

impl Statistics for Dense {
    fn rows(&self, table: &str) -> f64 {
        if table.len() == 1 { 1e3 } else { 1e5 }
    }

    fn values(&self, _: &str, _: &str) -> f64 {
        5.0
    }

    fn degrees(&self, _: &str, _: usize) -> Degrees {
        Degrees::guessed(1e5, 1e3)
    }

    fn has_loops(&self, _: &str) -> bool {
        true
    }

    fn is_linked(&self, _: &str) -> bool {
        false
    }
}

/// A label per letter. Each edge's type is named by the labels of its ends.
fn pattern(labels: &str, edges: &[[usize; 2]], distinct: &[[Element; 2]]) -> Pattern {
    let nodes: Vec<Name> = labels.chars().map(|label| label.to_string().into()).collect();
    let edge = |ends: &[usize; 2]| Edge {
        table: format!("{}{}", nodes[ends[0]], nodes[ends[1]]).into(),
        ends: *ends,
        both_ways: false,
    };
    Pattern::new(nodes.clone(), edges.iter().map(edge).collect(), distinct.iter().copied())
}

fn by(pattern: &Pattern, dimensions: &[(usize, &str)]) -> PatternCuboid {
    let key = |(node, name): &(usize, &str)| Property {
        of: N(*node),
        column: (*name != "id").then(|| (*name).into()),
    };
    PatternCuboid::new(pattern.clone(), dimensions.iter().map(key), [])
}

/// The views that it reads, and whether one covers it.
fn plan(cuboid: &PatternCuboid, views: &[(PatternCuboid, f64)]) -> (Vec<usize>, bool) {
    let views = views.iter().map(|(cuboid, rows)| Stored { cuboid, rows: *rows }).collect_vec();
    let task =
        Task { cuboid, conditions: &[], asides: &[], listed: false, subtractable: true, statistics: &Dense };
    match task.plan(&views).unwrap() {
        Plan::Covered(view, _) => (vec![view], true),
        Plan::Joined(wiring) => (wiring.views(), false),
    }
}

#[test]
fn renumbering_leaves_the_canonical_form_alone() {
    for seed in 0..300 {
        let mut random = StdRng::seed_from_u64(seed);
        let labels = (0..5).map(|_| ['a', 'b'][random.random_range(0..2)]).collect_vec();
        let mut edges = (1..5).map(|node| [node, random.random_range(0..node)]).collect_vec();
        edges.push([0, random.random_range(0..5)]);
        let first = by(&pattern(&String::from_iter(&labels), &edges, &[[N(0), N(3)]]), &[(1, "x")]);

        let mut place = (0..5).collect_vec();
        place.shuffle(&mut random);
        edges.shuffle(&mut random);
        let labels: String = (0..5).sorted_by_key(|node| place[*node]).map(|node| labels[node]).collect();
        let edges = edges.iter().map(|ends| ends.map(|end| place[end])).collect_vec();
        let second = by(&pattern(&labels, &edges, &[[N(place[3]), N(place[0])]]), &[(place[1], "x")]);
        assert_eq!(first.canonical(), second.canonical(), "seed {seed}");
        assert!(!first.pattern.embeddings(&second.pattern).is_empty(), "seed {seed}");
    }
}

#[test]
fn distinct_authors_need_no_rule_for_their_edges() {
    let coauthors = |distinct| pattern("apa", &[[0, 1], [2, 1]], distinct);
    assert_eq!(coauthors(&[[N(0), N(2)], [E(0), E(1)]]), coauthors(&[[N(2), N(0)]]));
    assert_eq!(coauthors(&[[E(0), E(1)]]).to_string(), "(a1)-[ap1]->(p), (a2)-[ap2]->(p), ap1 <> ap2");
}

#[test]
fn the_edges_of_a_triangle_differ_where_there_are_no_self_loops() {
    let apart = [[E(0), E(1)], [E(0), E(2)], [E(1), E(2)]];
    let (triangle, star) = ([[0, 1], [1, 2], [2, 0]], [[0, 1], [0, 2], [0, 3]]);
    let left = |edges, loops| pattern("aaaa", edges, &apart).given(&move |_| loops).distinct.len();
    assert_eq!([left(&triangle, true), left(&triangle, false), left(&star, false)], [3, 0, 3]);
}

#[test]
fn the_smallest_cuboid_comes_first_and_then_substructures_that_can_be_joined() {
    let (whole, part) = (pattern("bup", &[[0, 1], [1, 2]], &[]), pattern("pu", &[[1, 0]], &[]));
    let query = by(&whole, &[(0, "class"), (2, "year")]);
    let views = [
        (by(&whole, &[(0, "class")]), 5.0),
        (by(&part, &[(0, "year")]), 5.0),
        (by(&part, &[(1, "id")]), 10.0),
        (by(&part, &[(0, "year"), (1, "id")]), 50.0),
        (by(&whole, &[(0, "class"), (0, "name"), (1, "age"), (2, "year")]), 900.0),
        (by(&whole, &[(0, "class"), (0, "name"), (2, "year")]), 100.0),
    ];
    assert_eq!(plan(&query, &views), (vec![5], true));
    assert_eq!(plan(&query, &views[..4]), (vec![3], false));
    assert_eq!(plan(&query, &views[..3]), (vec![], false));
}

#[test]
fn columns_used_on_other_patterns_are_expected_here() {
    let (posts, badges) = (pattern("up", &[[0, 1]], &[]), pattern("bu", &[[0, 1]], &[]));
    let asked =
        [by(&posts, &[(1, "year")]), by(&badges, &[(1, "age")])].map(|query| (query.canonical(), 1.0));
    let proposal = Proposal::new(&BTreeMap::from(asked), |_| vec!["other".into()]);
    let weight = |dimensions| proposal.demands[&by(&posts, dimensions).canonical()];
    assert!(weight(&[(1, "year")]) > weight(&[(0, "age"), (1, "year")]));
    assert!(weight(&[(0, "age"), (1, "year")]) > weight(&[(0, "other"), (1, "year")]));
    assert_eq!(
        proposal.candidates[&by(&posts, &[(0, "id"), (1, "year")]).canonical()],
        ViewKind::Substructure
    );
}

#[test]
fn a_twentieth_of_the_roots_sizes_cuboids_within_a_factor_of_two() {
    let mut random = StdRng::seed_from_u64(1);
    let mut matches = Vec::new();
    for root in 0..20_000 {
        let mut skewed = |values: f64| (values * random.random::<f64>().powi(3)) as u64;
        let (own, count) = (skewed(300.0), 1 + skewed(12.0));
        matches.extend((0..count).map(|_| [root, own, skewed(40.0)]));
    }
    let drawn = matches.iter().filter(|row| mix(row[0]).is_multiple_of(20)).collect_vec();
    let (posts, keys) = (pattern("up", &[[0, 1]], &[]), [(0, "id"), (0, "own"), (1, "other")]);
    let hashes = |column: usize| drawn.iter().map(|row| mix(3 * row[column] + column as u64)).collect_vec();
    let columns = (0..3).flat_map(|column| {
        let property = by(&posts, &[keys[column]]).dimensions.pop_first();
        property.map(|property| (property, SampledColumn { hashes: hashes(column), bytes: 8.0 }))
    });
    let sample = MatchSample::new(0.05, &hashes(0), columns);
    let each = keys.map(|key| by(&posts, &[key]));
    let views = each.iter().map(|view| (view, sample.size(view).unwrap().rows)).collect_vec();
    let roots =
        |sample| family::families(&views, sample, 15_000.0).into_iter().map(|own| own.root).collect_vec();
    assert_eq!(roots(Some(&sample)), [each[0].clone(), by(&posts, &keys[1..])]);
    assert_eq!(roots(None), each);
    for subset in (0..3).powerset() {
        let cells: HashSet<_> =
            matches.iter().map(|row| subset.iter().map(|c| row[*c]).collect_vec()).collect();
        let guess = sample.size(&by(&posts, &subset.iter().map(|c| keys[*c]).collect_vec())).unwrap().rows;
        assert!((guess / cells.len() as f64).log2().abs() <= 1.0, "{subset:?}: {guess} of {}", cells.len());
    }
}
