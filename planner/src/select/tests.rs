use itertools::Itertools;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::sizes::tests::skewed;

fn with_table<T>(seed: u64, values: &[u64], rows: usize, test: impl FnOnce(&[Table]) -> T) -> T {
    let (lattice, estimator) =
        (Lattice::new(values.len(), &[]), Estimator::new(skewed(seed, values, rows, rows)));
    let base_cost = base_cost(rows as u64, true);
    test(&[Table { lattice: &lattice, estimator: &estimator, base_cost, measured: &HashMap::new() }])
}

fn market<'a>(tables: &'a [Table], asked: &'a [Asked]) -> Market<'a> {
    static NONE: Offers = Offers { demands: Vec::new(), views: Vec::new() };
    Market { tables, asked, offers: &NONE }
}

fn cuboids(selection: &Selection) -> Vec<ViewId> {
    selection.picks.iter().filter_map(|pick| pick.view.cuboid()).collect()
}

fn view(bits: u64) -> ViewId {
    ViewId { table: 0, cuboid: Cuboid(bits) }
}

/// Run with `--nocapture` for the figures in the docs.
#[test]
fn small_lattices_come_close_to_the_optimum_and_never_lose_to_greedy() {
    let (mut exchanged, mut plain) = (Vec::new(), Vec::new());
    for seed in 0..60 {
        let mut random = StdRng::seed_from_u64(seed);
        let values = (0..4).map(|_| random.random_range(2..60)).collect_vec();
        let asked = (0..seed % 5)
            .map(|_| Asked { view: view(random.random_range(0..16)), weight: 1.0 })
            .collect_vec();
        let limits = match seed % 3 {
            0 => Limits { bytes: None, views: Some(random.random_range(1..6)) },
            _ => Limits { bytes: Some(random.random_range(2_000..30_000)), views: None },
        };
        with_table(seed, &values, 5000, |tables| {
            let selection = select(market(tables, &asked), limits);
            let mut problem = Problem::new(market(tables, &asked), limits);
            problem.propose_candidates();
            let greedy = problem.greedy(Vec::new(), false);
            let greedy = problem.expected_cost(&greedy);
            let fitting = (0..16).powerset().filter(|chosen| problem.fits(chosen)).collect_vec();
            let optimum = fitting.iter().map(|chosen| problem.expected_cost(chosen)).fold(f64::MAX, f64::min);
            assert!(selection.cost() <= greedy + 1e-6, "seed {seed}");
            assert!(
                problem.fits(&cuboids(&selection).iter().map(|view| view.cuboid.0 as usize).collect_vec())
            );
            exchanged.push((selection.base_cost - selection.cost()) / (selection.base_cost - optimum));
            plain.push((selection.base_cost - greedy) / (selection.base_cost - optimum));
        });
    }
    let summary =
        |shares: &[f64]| (shares.iter().sum::<f64>() / 60.0, shares.iter().copied().fold(1.0, f64::min));
    println!(
        "mean and worst share of the optimum: {:.4?}, greedy alone {:.4?}",
        summary(&exchanged),
        summary(&plain)
    );
    assert!(summary(&exchanged).0 >= 0.99 && summary(&exchanged).1 >= 0.9);
}

#[test]
fn the_workload_gets_the_budget() {
    with_table(1, &[40, 30, 20, 10, 5], 20_000, |tables| {
        let wanted = view(0b00111);
        let bytes = tables[0].estimator.size(wanted.cuboid).bytes as u64 + 1;
        let limits = Limits { bytes: Some(bytes), views: None };
        let views = |asked: &[Asked]| cuboids(&select(market(tables, asked), limits));
        assert!(!views(&[]).contains(&wanted));
        assert_eq!(views(&[Asked { view: wanted, weight: 1.0 }]), [wanted]);
    });
}

#[test]
fn a_wide_lattice_is_searched_beyond_its_listed_cuboids() {
    with_table(1, &[2; 24], 4000, |tables| {
        let picks = cuboids(&select(market(tables, &[]), Limits { bytes: None, views: Some(12) }));
        assert_eq!(picks.len(), 12);
        assert!(picks.iter().any(|pick| (4..24).contains(&pick.cuboid.level())));
    });
}

#[test]
fn trimming_keeps_what_fits_and_adds_nothing() {
    with_table(1, &[9, 9, 9], 1000, |tables| {
        let views = [view(1), view(2), view(7)].map(Choice::Cuboid);
        let kept = |most| trim(market(tables, &[]), Limits { bytes: None, views: Some(most) }, &views).picks;
        assert_eq!(kept(8).len(), 3);
        assert_eq!(kept(1)[0].view, views[2]);
    });
}

#[test]
fn patterns_and_cuboids_share_one_budget() {
    with_table(1, &[9, 9], 1000, |tables| {
        let offer = |rows, serves| Offer { size: Size { rows, bytes: 500.0 }, serves };
        let views = vec![offer(10.0, vec![(0, 0.0)]), offer(90.0, vec![(0, 0.0), (1, 0.0)])];
        let asked = [Asked { view: view(3), weight: 1.0 }];
        let picks = |weight, most| {
            let offers =
                Offers { demands: vec![PatternDemand { weight, base_cost: 1e4 }; 2], views: views.clone() };
            let selection = select(
                Market { tables, asked: &asked, offers: &offers },
                Limits { bytes: None, views: Some(most) },
            );
            selection.picks.iter().map(|pick| pick.view).collect_vec()
        };
        assert_eq!(picks(1.0, 1), [Choice::Pattern(1)]);
        assert_eq!(picks(0.01, 1), [Choice::Cuboid(view(3))]);
        assert!(!picks(1.0, 9).contains(&Choice::Pattern(0)), "the wider view serves nearly as well");
    });
}
