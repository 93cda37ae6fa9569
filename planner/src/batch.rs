//! Orders the computation of a table's chosen cuboids.
//!
//! A *batch* is a root cuboid and others that roll up from it. They all share the root's leading dimensions,
//! so the root can be cut into *slices* along those, and each slice yields its part of every cuboid alone.
//! For `{nation, job, year}` cut along `nation`, one batch holds the four cuboids with `nation`; the other
//! four form the next. A *bag* is the batches of one job, with their slices dealt out to tasks by cost.
//!
//! Each task that has a slice writes a file of each of the batch's cuboids. So a batch gets only as many tasks as its
//! size is worth, and small cuboids stay out of one that gets many.

use std::cmp::Reverse;

use itertools::Itertools;

use crate::lattice::Cuboid;
use crate::sizes::Estimator;

/// Any cuboid may be in this many files.
const FEW_FILES: usize = 8;

#[derive(Debug, Clone, Copy)]
pub struct Capacity {
    /// Tasks that run at once.
    pub tasks: usize,
    /// The cells that a slice should have to stay in cache.
    pub slice_cells: f64,
    /// The cells that a slice may have within a task's memory.
    pub memory_cells: f64,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Step {
    pub cuboid: Cuboid,
    /// The step that it is rolled up from. The root is step 0, and its own parent.
    pub parent: usize,
    /// False for a root that only serves as a common parent.
    pub stored: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Slice {
    /// The codes of the leading columns at which the slice starts. Empty for the first.
    pub start: Vec<u32>,
    /// Cells to compute, in all the batch's cuboids.
    pub cost: f64,
    pub task: usize,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Batch {
    /// Depth first, so that a parent is freed soon.
    pub steps: Vec<Step>,
    pub slices: Vec<Slice>,
    /// The most tasks that its slices go to.
    pub width: usize,
}

impl Batch {
    pub fn cost(&self) -> f64 {
        self.slices.iter().map(|slice| slice.cost).sum()
    }
}

/// Batches that compute each of `cuboids` exactly once.
pub fn batches(estimator: &Estimator, cuboids: &[Cuboid], capacity: Capacity) -> Vec<Batch> {
    let mut pending = families(estimator, cuboids.to_vec(), capacity);
    let mut batches = Vec::new();
    while let Some((root, members)) = pending.pop() {
        let work = |members: &[Cuboid]| members.iter().map(|member| estimator.rows(*member)).sum::<f64>();
        let whole = estimator.rows(root) <= capacity.memory_cells.min(2.0 * capacity.slice_cells)
            && (capacity.tasks == 1 || work(&members) <= 8.0 * capacity.slice_cells);
        let (shared, mut slices) = match whole || !members.contains(&root) {
            true => (Cuboid::APEX, vec![Slice { start: Vec::new(), cost: 1.0, task: 0 }]),
            false => cut(estimator, root, capacity),
        };
        let (mut inside, mut outside): (Vec<_>, Vec<_>) =
            members.into_iter().partition(|member| member.covers(shared));
        let width = width(estimator.rows(root), work(&inside), capacity).min(slices.len());
        if width > FEW_FILES {
            outside.extend(inside.extract_if(.., |member| estimator.rows(*member) <= capacity.slice_cells));
        }
        let cost = work(&inside) + estimator.rows(root);
        slices.iter_mut().for_each(|slice| slice.cost *= cost);
        batches.push(Batch { steps: steps(estimator, root, &inside), slices, width });
        pending.extend(families(estimator, outside, capacity));
    }
    batches
}

/// The tasks that a batch is worth. It is more than a few only if its root has more than two slices' cells.
fn width(root_cells: f64, all_cells: f64, capacity: Capacity) -> usize {
    let by_root = ((4.0 * root_cells / capacity.slice_cells) as usize).max(FEW_FILES);
    ((all_cells / capacity.slice_cells).ceil() as usize).min(by_root).min(capacity.tasks).max(1)
}

/// Groups cuboids under roots. Each root costs a pass over the finest cells, so small ones are united.
fn families(
    estimator: &Estimator,
    mut cuboids: Vec<Cuboid>,
    capacity: Capacity,
) -> Vec<(Cuboid, Vec<Cuboid>)> {
    cuboids.sort_by_key(|cuboid| (Reverse(cuboid.level()), *cuboid));
    let rows = |cuboid: Cuboid| estimator.rows(cuboid) as u64;
    let small = capacity.memory_cells.min(2.0 * capacity.slice_cells) as u64;
    let mut families: Vec<(Cuboid, Vec<Cuboid>)> = Vec::new();
    for cuboid in cuboids {
        let covering =
            families.iter().positions(|(root, _)| root.covers(cuboid)).min_by_key(|f| rows(families[*f].0));
        let united = || {
            let recent = (0..families.len()).rev().filter(|f| rows(families[*f].0) <= small).take(8);
            recent
                .min_by_key(|f| rows(families[*f].0 | cuboid))
                .filter(|f| rows(families[*f].0 | cuboid) <= small)
        };
        match covering.or_else(united) {
            Some(family) => {
                families[family].0 = families[family].0 | cuboid;
                families[family].1.push(cuboid);
            }
            None => families.push((cuboid, vec![cuboid])),
        }
    }
    families
}

/// Cuts `root` along as few leading dimensions as leave no slice too heavy for one task.
/// A slice's cost is its share of the root.
fn cut(estimator: &Estimator, root: Cuboid, capacity: Capacity) -> (Cuboid, Vec<Slice>) {
    let (order, rows, cells) = (estimator.key_order(root), estimator.rows(root), estimator.groups(root));
    let heaviest = (capacity.memory_cells / rows).min(0.5 / capacity.tasks as f64);
    let wanted = (rows / capacity.slice_cells).min(256.0).max(2.0 * rows / capacity.memory_cells);
    let wanted = wanted.max(4.0 * capacity.tasks as f64);
    let mut best = (Cuboid::APEX, vec![Slice { start: Vec::new(), cost: 1.0, task: 0 }]);
    for leading in 1..=order.len() {
        let fields = order[..leading].iter().flat_map(|d| &estimator.sample().dimensions[*d]).collect_vec();
        let prefix = |cell: u32| fields.iter().map(move |field| field.codes[cell as usize]);
        let sorted =
            cells.iter().map(|(cell, _)| *cell).sorted_unstable_by(|a, b| prefix(*a).cmp(prefix(*b)));
        let mut slices: Vec<Slice> = Vec::new();
        for (count, cell) in sorted.dedup_by_with_count(|a, b| prefix(*a).eq(prefix(*b))) {
            let share = count as f64 / cells.len() as f64;
            match slices.last_mut() {
                Some(last) if last.cost + share <= 1.0 / wanted => last.cost += share,
                Some(_) => slices.push(Slice { start: prefix(cell).collect(), cost: share, task: 0 }),
                None => slices.push(Slice { start: Vec::new(), cost: share, task: 0 }),
            }
        }
        if slices.is_empty() {
            break;
        }
        best = (order[..leading].iter().copied().collect(), slices);
        if best.1.iter().all(|slice| slice.cost <= heaviest.max(4.0 / cells.len() as f64)) {
            break;
        }
    }
    best
}

/// Each member under its smallest parent.
fn steps(estimator: &Estimator, root: Cuboid, members: &[Cuboid]) -> Vec<Step> {
    let sized = members.iter().map(|member| (*member, estimator.rows(*member) as u64)).collect_vec();
    let parent = |child: Cuboid| {
        let parents = sized.iter().filter(|(parent, _)| *parent != child && parent.covers(child));
        parents.min_by_key(|(parent, rows)| (*rows, parent.level())).map_or(root, |(parent, _)| *parent)
    };
    let mut children =
        members.iter().copied().filter(|member| *member != root).into_group_map_by(|c| parent(*c));
    let (mut steps, mut stack) = (Vec::new(), vec![(root, 0)]);
    while let Some((cuboid, parent)) = stack.pop() {
        stack.extend(children.remove(&cuboid).into_iter().flatten().map(|child| (child, steps.len())));
        steps.push(Step { cuboid, parent, stored: cuboid != root || members.contains(&root) });
    }
    steps
}

/// Packs batches into bags of similar cost, and deals each bag's slices to its tasks, heaviest first.
pub fn bags(mut batches: Vec<Batch>, capacity: Capacity) -> Vec<Vec<Batch>> {
    /// The batches of a bag share a task's memory while their roots are formed.
    const MOST_BATCHES: usize = 8;
    let cost = |bag: &[Batch]| bag.iter().map(Batch::cost).sum::<f64>();
    // Few bags save passes over the finest cells; more bags lose less to a restart.
    let full = (cost(&batches) / 8.0).max(256.0 * capacity.slice_cells * capacity.tasks as f64);
    batches.sort_by(|a, b| b.cost().total_cmp(&a.cost()));
    let mut bags: Vec<Vec<Batch>> = Vec::new();
    for batch in batches {
        match bags
            .iter_mut()
            .find(|bag| bag.len() < MOST_BATCHES && cost(bag) + batch.cost() <= full.max(1.1 * cost(bag)))
        {
            Some(bag) => bag.push(batch),
            None => bags.push(vec![batch]),
        }
    }
    for bag in &mut bags {
        let mut loads = vec![0.0f64; capacity.tasks];
        let mut used = vec![Vec::new(); bag.len()];
        let slices = bag.iter_mut().enumerate().flat_map(|(number, Batch { slices, width, .. })| {
            let width = *width;
            slices.iter_mut().map(move |slice| (number, width, slice))
        });
        for (batch, width, slice) in slices.sorted_by(|a, b| b.2.cost.total_cmp(&a.2.cost)) {
            let used = &mut used[batch];
            let open = (0..capacity.tasks).filter(|task| used.len() < width || used.contains(task));
            slice.task = open.min_by(|a, b| loads[*a].total_cmp(&loads[*b])).unwrap_or(0);
            loads[slice.task] += slice.cost;
            if !used.contains(&slice.task) {
                used.push(slice.task);
            }
        }
    }
    bags
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sizes::tests::skewed;

    const CAPACITY: Capacity = Capacity { tasks: 4, slice_cells: 100.0, memory_cells: 5000.0 };

    #[test]
    fn every_cuboid_is_computed_once_from_a_parent_that_covers_it() {
        for seed in 0..20 {
            let estimator = Estimator::new(skewed(seed, &[30, 2, 8, 5, 3], 4000, 4000));
            let wanted = (0..32)
                .filter(|bits| crate::sizes::mix(bits + 32 * seed) % 4 <= seed % 4)
                .map(Cuboid)
                .collect_vec();
            let batches = bags(batches(&estimator, &wanted, CAPACITY), CAPACITY).concat();
            let stored = batches.iter().flat_map(|batch| &batch.steps).filter(|step| step.stored);
            assert_eq!(stored.map(|step| step.cuboid).sorted().collect_vec(), wanted, "seed {seed}");
            for Batch { steps, slices, .. } in &batches {
                let cut = slices.last().unwrap().start.len();
                let shared = estimator.key_order(steps[0].cuboid).into_iter().take(cut).collect();
                assert!(
                    steps
                        .iter()
                        .all(|step| steps[step.parent].cuboid.covers(step.cuboid)
                            && step.cuboid.covers(shared))
                );
            }
        }
    }

    #[test]
    fn a_dominant_value_does_not_load_one_task() {
        let mut sample = skewed(1, &[1000, 100, 100], 20_000, 20_000);
        sample.dimensions[0][0].codes[..18_000].fill(7);
        let bag = bags(batches(&Estimator::new(sample), &[Cuboid(0b111)], CAPACITY), CAPACITY).concat();
        let loads = bag[0].slices.iter().map(|slice| (slice.task, slice.cost)).into_grouping_map().sum();
        assert!(loads.values().all(|load| *load < 0.3 * bag[0].cost()), "{loads:?}");
    }
}
