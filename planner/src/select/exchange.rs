//! Improves on greedy, which fills the budget with small views and then has no room for a large good one.
//!
//! A move forces one view in, evicts those missed least until the rest fit, and refills greedily. It is kept
//! only if the expected cost falls.

use itertools::Itertools;

use super::FEW_ROWS;
use super::problem::Problem;

/// Steps that the search may take: a few tenths of a second.
const WORK: usize = 60_000_000;

pub(super) fn improve(problem: &mut Problem, mut best: Vec<usize>) -> Vec<usize> {
    let mut best_cost = problem.expected_cost(&best);
    let deadline = problem.work + WORK;
    loop {
        let costs = problem.costs(&best);
        let benefits = (0..problem.candidates.len()).map(|c| (c, problem.benefit(c, &costs))).collect_vec();
        let promising =
            benefits.into_iter().filter(|(_, gain)| *gain > 0.0).sorted_by(|a, b| b.1.total_cmp(&a.1));
        let mut improved = false;
        for (newcomer, _) in promising {
            if problem.work > deadline {
                return best;
            }
            if best.contains(&newcomer) || !problem.fits(&[newcomer]) {
                continue;
            }
            let mut trial = [&[newcomer], &best[..]].concat();
            while !problem.fits(&trial) {
                trial.swap_remove(least_missed(problem, &trial));
            }
            let trial = problem.greedy(trial, false);
            let cost = problem.expected_cost(&trial);
            if cost < best_cost * (1.0 - 1e-9) {
                (best, best_cost, improved) = (trial, cost, true);
            }
        }
        if !improved {
            return best;
        }
    }
}

/// Drops each view of a pattern that other views replace at little cost, since every one takes a job to compute.
pub(super) fn without_needless_patterns(problem: &mut Problem, mut chosen: Vec<usize>) -> Vec<usize> {
    let (base, best) = (problem.costs(&[]), problem.costs(&chosen));
    let patterns = chosen.iter().copied().filter(|c| problem.candidates[*c].view.pattern().is_some());
    for candidate in patterns.sorted_by_key(|c| problem.candidates[*c].serves.len()) {
        let others = chosen.iter().copied().filter(|other| *other != candidate).collect_vec();
        let costs = problem.costs(&others);
        let is_bearable =
            |d: usize| costs[d] <= best[d] || costs[d] < base[d].min(FEW_ROWS.max(1.5 * best[d]));
        if problem.candidates[candidate].serves.iter().all(|(demand, _)| is_bearable(*demand as usize)) {
            chosen = others;
        }
    }
    chosen
}

/// The position in `chosen`, after the first, whose loss costs the least per byte freed.
fn least_missed(problem: &mut Problem, chosen: &[usize]) -> usize {
    // Per demand: its cost, the view that gives it, and its cost without that view.
    let mut served = problem.costs(&[]).into_iter().map(|base| (base, 0, base)).collect_vec();
    for (position, candidate) in chosen.iter().enumerate() {
        let candidate = &problem.candidates[*candidate];
        problem.work += candidate.serves.len();
        for (demand, cost) in &candidate.serves {
            let (first, owner, second) = served[*demand as usize];
            served[*demand as usize] = match f64::from(*cost) {
                cost if cost < first => (cost, position, first),
                cost => (first, owner, second.min(cost)),
            };
        }
    }
    problem.work += served.len();
    let mut losses = vec![0.0; chosen.len()];
    for ((first, owner, second), weight) in served.into_iter().zip(&problem.weights) {
        losses[owner] += weight * (second - first);
    }
    let loss = |position: &usize| losses[*position] / problem.price(chosen[*position]);
    (1..chosen.len()).min_by(|a, b| loss(a).total_cmp(&loss(b))).unwrap_or(0)
}
