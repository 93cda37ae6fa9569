//! Orders the joins of a pattern, and aggregates before them.
//!
//! A user with 50 badges and 200 posts is 10,000 matches. Grouped by user, each side is one row with a count, and
//! the join multiplies the counts. So each step keeps only the columns that something still needs, and is grouped
//! by them where that shrinks it or keeps a join from multiplying rows. The pair with the smallest result is
//! joined first. Estimates assume little: a cycle still lists the paths that it closes.

use std::collections::BTreeSet;
use std::rc::Rc;

use itertools::Itertools;

use super::cover::{Condition, Source, Task, Test};
use super::{Property, Tally};

/// Degrees are skewed, so a join that repeats rows on both sides is larger than averages say. One that
/// lists paths is assumed to meet hubs, since missing one costs far more than guarding against none.
const SKEW: f64 = 4.0;
/// A side that holds fewer than one in this many of a node's ids thins the other out before that is grouped.
const THIN: f64 = 8.0;
/// Grouping into more than these misses the cache, and must shrink its input by more to pay.
const CACHED_GROUPS: f64 = 100_000.0;

#[derive(Debug, Clone)]
pub enum Action {
    Read {
        source: Source,
        tests: Vec<Test>,
    },
    /// One row for each combination of the step's columns.
    Group(Rc<Step>),
    /// A semi-join: the rows of `input` whose id is among those of `by`.
    Reduce {
        input: Rc<Step>,
        by: Rc<Step>,
        id: Property,
    },
    /// On the ids that both have.
    Join {
        smaller: Rc<Step>,
        larger: Rc<Step>,
        tests: Vec<Test>,
    },
}

/// Rows that each stand for some number of matches of a part of the pattern.
#[derive(Debug, Clone)]
pub struct Step {
    pub action: Action,
    pub columns: BTreeSet<Property>,
    pub tallies: BTreeSet<Tally>,
    pub rows: f64,
    /// In rows of a view, with that of its inputs.
    pub cost: f64,
    /// Sets of columns that few rows agree on.
    pub(super) keys: Vec<BTreeSet<Property>>,
}

impl Step {
    fn is_unique_on(&self, columns: &BTreeSet<Property>) -> bool {
        self.keys.iter().any(|key| key.is_subset(columns))
    }
}

/// Those of `columns` that no id among them determines.
pub(super) fn free(columns: &BTreeSet<Property>) -> impl Iterator<Item = &Property> {
    columns.iter().filter(|key| key.column.is_none() || !columns.contains(&key.of.identity()))
}

pub(super) struct Joiner<'a> {
    pub task: &'a Task<'a>,
    /// The conditions that no single source can check.
    pub pending: Vec<Condition>,
}

impl Joiner<'_> {
    pub fn join_all(&self, mut steps: Vec<Rc<Step>>) -> Option<Rc<Step>> {
        let mut pending = self.pending.iter().collect_vec();
        while steps.len() > 1 {
            let trials = (0..steps.len()).array_combinations().map(|[a, b]| {
                let others = steps.iter().enumerate().filter(|(other, _)| ![a, b].contains(other));
                let needed = others.flat_map(|(_, step)| &step.columns).chain(&self.task.cuboid.dimensions);
                let (joined, is_linked, left) = self.join([&steps[a], &steps[b]], needed.collect(), &pending);
                ((!is_linked, joined.rows + self.groups(&joined, &joined.columns)), [a, b], joined, left)
            });
            let (_, [a, b], joined, left) =
                trials.min_by(|x, y| x.0.0.cmp(&y.0.0).then(x.0.1.total_cmp(&y.0.1)))?;
            steps.remove(b);
            (steps[a], pending) = (Rc::new(joined), left);
        }
        steps.pop()
    }

    fn values(&self, property: &Property) -> f64 {
        let (table, statistics) = (self.task.cuboid.pattern.table(property.of), self.task.statistics);
        property
            .column
            .as_ref()
            .map_or_else(|| statistics.rows(table), |c| statistics.values(table, c))
            .max(1.0)
    }

    /// How many combinations of `columns` the rows of `step` have.
    fn groups(&self, step: &Step, columns: &BTreeSet<Property>) -> f64 {
        let possible = free(columns).map(|key| self.values(key)).product::<f64>().min(1e30);
        if step.is_unique_on(columns) {
            step.rows.min(possible)
        } else {
            -possible * (-step.rows / possible).exp_m1()
        }
    }

    /// The join, whether anything links its sides, and the conditions that are still pending after it.
    fn join<'c>(
        &self,
        sides: [&Rc<Step>; 2],
        needed: BTreeSet<&Property>,
        pending: &[&'c Condition],
    ) -> (Step, bool, Vec<&'c Condition>) {
        let all = &sides[0].columns | &sides[1].columns;
        let (checked, left): (Vec<&Condition>, Vec<_>) =
            pending.iter().partition(|c| c.properties.is_subset(&all));
        let needed: BTreeSet<_> = needed.into_iter().chain(left.iter().flat_map(|c| &c.properties)).collect();
        let shared = &sides[0].columns & &sides[1].columns;
        let equated = checked.iter().filter(|c| c.equates).collect_vec();
        let on: BTreeSet<_> =
            shared.iter().chain(equated.iter().flat_map(|c| &c.properties)).cloned().collect();

        let is_kept = |key: &&Property| {
            needed.contains(key) || shared.contains(key) || checked.iter().any(|c| c.properties.contains(key))
        };
        let kept = sides.map(|step| step.columns.iter().filter(is_kept).cloned().collect::<BTreeSet<_>>());
        // Rows cannot multiply once either side has one for each value that is joined on.
        let settles =
            |side: &usize| kept[*side].iter().all(|key| on.contains(key) || on.contains(&key.of.identity()));
        let settler = (0..2).filter(settles).min_by(|a, b| sides[*a].rows.total_cmp(&sides[*b].rows));
        let multiplies = !sides.iter().any(|step| step.is_unique_on(&on));
        let prepare = |side: usize| {
            let (step, kept) = (sides[side], &kept[side]);
            let groups = self.groups(step, kept);
            let shrinks = groups * if groups < CACHED_GROUPS { 2.0 } else { 8.0 } <= step.rows;
            match self.task.listed || step.is_unique_on(kept) {
                false if shrinks || (multiplies && settler.is_none_or(|settler| settler == side)) => {
                    Rc::new(self.group(self.reduced(step, sides[1 - side], &shared), kept.clone()))
                }
                _ => step.clone(),
            }
        };
        let (mut smaller, mut larger) = (prepare(0), prepare(1));
        if smaller.rows > larger.rows {
            std::mem::swap(&mut smaller, &mut larger);
        }
        let compared = shared.iter().chain(equated.iter().filter_map(|c| c.properties.first()));
        let values = compared.map(|key| self.values(key)).product::<f64>().min(larger.rows);
        let rows = smaller.rows * larger.rows / values;
        let (rows, keys) = match (smaller.is_unique_on(&on), larger.is_unique_on(&on)) {
            (true, true) => (rows.min(smaller.rows), [&smaller.keys[..], &larger.keys].concat()),
            (true, false) => (rows.min(larger.rows), larger.keys.clone()),
            (false, true) => (rows.min(smaller.rows), smaller.keys.clone()),
            (false, false) => {
                let keys = smaller.keys.iter().cartesian_product(&larger.keys).map(|(a, b)| a | b);
                let goes_on =
                    |step: &Step| step.columns.iter().any(|key| key.column.is_none() && !on.contains(key));
                let at_hubs = if goes_on(&smaller) && goes_on(&larger) {
                    larger.rows * smaller.rows.cbrt()
                } else {
                    0.0
                };
                ((rows * SKEW).max(at_hubs), keys.take(4).collect())
            }
        };
        let step = Step {
            columns: all.into_iter().filter(|key| needed.contains(key)).collect(),
            tallies: &smaller.tallies | &larger.tallies,
            cost: smaller.cost + larger.cost + 2.0 * smaller.rows + larger.rows + rows,
            rows: checked
                .iter()
                .filter(|c| !c.equates)
                .fold(rows, |rows, c| rows * c.selectivity)
                .clamp(1.0, 1e30),
            action: Action::Join { smaller, larger, tests: checked.iter().map(|c| c.test).collect() },
            keys,
        };
        (step, !shared.is_empty() || !checked.is_empty(), left)
    }

    fn group(&self, input: Rc<Step>, columns: BTreeSet<Property>) -> Step {
        let rows = self.groups(&input, &columns).max(1.0);
        Step {
            keys: vec![free(&columns).cloned().collect()],
            tallies: input.tallies.clone(),
            cost: input.cost + input.rows + 2.0 * rows,
            action: Action::Group(input),
            columns,
            rows,
        }
    }

    /// `step` without the rows that `other` will not join, if reading `other` twice costs less than that saves.
    fn reduced(&self, step: &Rc<Step>, other: &Rc<Step>, shared: &BTreeSet<Property>) -> Rc<Step> {
        let is_thin = |id: &&Property| THIN * other.rows < self.values(id).min(step.rows);
        match shared.iter().find(is_thin).filter(|_| other.cost < step.rows) {
            Some(id) => Rc::new(Step {
                action: Action::Reduce { input: step.clone(), by: other.clone(), id: id.clone() },
                rows: (step.rows * other.rows / self.values(id)).max(1.0),
                cost: step.cost + other.cost + step.rows / 2.0,
                ..Step::clone(step)
            }),
            None => step.clone(),
        }
    }
}
