use super::*;

/// Over variables of a thousand values, with a hundred rows for each.
fn problem(edges: &[[usize; 2]], differing: &[[usize; 2]]) -> Problem {
    let factor = |variables: &[usize; 2], rows, degrees, is_excluded| Factor {
        variables: variables.to_vec(),
        rows,
        degrees: vec![degrees; 2],
        is_dense: false,
        is_excluded,
    };
    let edges = edges.iter().map(|ends| factor(ends, 1e5, Degrees::guessed(1e5, 1e3), false));
    let differing = differing.iter().map(|pair| factor(pair, 1e3, Degrees::unique(1e3), true));
    let factors = edges.chain(differing).collect();
    Problem { sizes: vec![1e3; 6], factors, may_subtract: true, ..Problem::default() }
}

fn described(problem: &Problem) -> Vec<String> {
    let name =
        |factor: usize| problem.factors[factor].variables.iter().map(|v| (b'a' + *v as u8) as char).collect();
    let term = |(last, taken): &(Arc<Step>, bool)| {
        format!("{}{}", if *taken { "- " } else { "" }, last.describe(&name))
    };
    problem.solve().unwrap().terms.iter().map(term).collect()
}

#[test]
fn no_step_over_a_tree_has_more_rows_than_an_edge_type() {
    let mut tree = problem(&[[1, 2], [0, 1], [2, 3], [1, 4], [4, 5]], &[]);
    for outputs in [vec![], vec![0], vec![2], vec![1, 2]] {
        tree.outputs = outputs;
        let program = tree.solve().unwrap();
        assert!(program.terms[0].0.steps().iter().all(|step| step.rows <= 1e5), "{:?}", described(&tree));
    }
}

#[test]
fn a_triangle_intersects_lists() {
    assert_eq!(described(&problem(&[[0, 1], [1, 2], [2, 0]], &[])), ["ab intersect bc with ca"]);
}

#[test]
fn the_ends_of_a_path_are_kept_apart_by_subtracting_where_that_is_allowed() {
    let mut path = problem(&[[0, 1], [1, 2]], &[[0, 2]]);
    let program = path.solve().unwrap();
    assert_eq!(program.terms.iter().map(|(_, taken)| *taken).collect_vec(), [false, true]);
    assert!(program.terms.iter().flat_map(|(last, _)| last.steps()).all(|step| step.rows <= 1e6));
    path.may_subtract = false;
    assert_eq!(described(&path), ["ab join bc unless ac"]);
}

#[test]
fn a_cycle_is_walked_away_from_its_hubs() {
    // Comments and posts have one author each, who may have written most of them.
    let mut cycle = problem(&[[0, 1], [2, 0], [2, 3], [3, 1]], &[]);
    cycle.sizes = vec![1e4, 1e4, 1e6, 1e6];
    for factor in &mut cycle.factors[1..] {
        let values = cycle.sizes[factor.variables[1]];
        (factor.rows, factor.degrees) = (1e6, vec![Degrees::unique(1e6), Degrees::guessed(1e6, values)]);
    }
    let program = cycle.solve().unwrap();
    assert!(program.terms[0].0.steps().iter().all(|step| step.rows <= 2e6), "{:?}", described(&cycle));
}
