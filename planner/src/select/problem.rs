//! Candidates, the demands that each would serve, and the greedy choice among them.

use std::collections::{BinaryHeap, HashMap};

use itertools::Itertools;

use super::demand::{Asked, demands};
use super::{Limits, MAX_VIEWS, Pick, Selection, Table, ViewId};
use crate::lattice::Cuboid;
use crate::sizes::Size;

/// How many candidates the search may add to the listed ones. Each costs a size estimate.
const SEARCHED: usize = 3000;

pub(super) struct Candidate {
    pub view: ViewId,
    pub size: Size,
    /// Positions of the demands that it covers.
    pub serves: Vec<u32>,
}

pub(super) struct Problem<'a> {
    tables: &'a [Table<'a>],
    limits: Limits,
    pub demands: Vec<(ViewId, f64)>,
    pub candidates: Vec<Candidate>,
    positions: HashMap<ViewId, usize>,
    /// Per table, real over estimated bytes among the measured cuboids.
    corrections: Vec<f64>,
    /// Steps taken, which bounds the search without a clock.
    pub work: usize,
}

impl<'a> Problem<'a> {
    pub fn new(tables: &'a [Table<'a>], asked: &[Asked], limits: Limits) -> Self {
        let correction = |table: &Table| {
            let measured =
                table.measured.iter().sorted_by_key(|(cuboid, _)| **cuboid).take(256).collect_vec();
            let guessed: f64 = measured.iter().map(|(cuboid, _)| table.estimator.size(**cuboid).bytes).sum();
            let real: f64 = measured.iter().map(|(_, size)| size.bytes).sum();
            if guessed > 0.0 { real / guessed } else { 1.0 }
        };
        let (demands, corrections) = (demands(tables, asked), tables.iter().map(correction).collect());
        Self {
            tables,
            limits,
            demands,
            candidates: Vec::new(),
            positions: HashMap::new(),
            corrections,
            work: 0,
        }
    }

    /// The position of `view` among the candidates, which it joins if it is new.
    pub fn candidate(&mut self, view: ViewId) -> usize {
        *self.positions.entry(view).or_insert_with(|| {
            let table = &self.tables[view.table];
            let size = table.measured.get(&view.cuboid).copied().unwrap_or_else(|| {
                let size = table.estimator.size(view.cuboid);
                Size { bytes: size.bytes * self.corrections[view.table], ..size }
            });
            let serves =
                self.demands.iter().positions(|(d, _)| d.table == view.table && view.cuboid.covers(d.cuboid));
            self.candidates.push(Candidate {
                view,
                size,
                serves: serves.map(|demand| demand as u32).collect(),
            });
            self.candidates.len() - 1
        })
    }

    /// Every demand, every finest cuboid, and views that would serve two frequent queries at once.
    pub fn propose_candidates(&mut self, asked: &[Asked]) {
        let frequent =
            asked.iter().sorted_by(|a, b| b.weight.total_cmp(&a.weight)).map(|asked| asked.view).unique();
        let frequent = frequent.take(32).collect_vec();
        let mut views = self.demands.iter().map(|(view, _)| *view).collect_vec();
        for (table, Table { lattice, .. }) in self.tables.iter().enumerate() {
            let own =
                frequent.iter().filter(|view| view.table == table).map(|view| view.cuboid).collect_vec();
            let pairs = own.iter().cartesian_product(&own).map(|(a, b)| *a | *b);
            let all = [own.iter().fold(Cuboid::APEX, |all, cuboid| all | *cuboid), lattice.finest()];
            views.extend(pairs.chain(all).map(|cuboid| ViewId { table, cuboid: lattice.close(cuboid) }));
        }
        for view in views {
            self.candidate(view);
        }
    }

    pub fn bytes(&self, chosen: &[usize]) -> f64 {
        chosen.iter().map(|candidate| self.candidates[*candidate].size.bytes).sum()
    }

    pub fn fits(&self, chosen: &[usize]) -> bool {
        self.allows(chosen.len(), self.bytes(chosen))
    }

    fn allows(&self, views: usize, bytes: f64) -> bool {
        views <= self.limits.views.unwrap_or(MAX_VIEWS)
            && self.limits.bytes.is_none_or(|limit| bytes <= limit as f64)
    }

    /// How much of the budget a candidate takes: its bytes, or one of the views.
    pub fn price(&self, candidate: usize) -> f64 {
        match self.limits.bytes {
            Some(_) => self.candidates[candidate].size.bytes.max(1.0),
            None => 1.0,
        }
    }

    /// What each demand costs once `chosen` are stored.
    pub fn costs(&mut self, chosen: &[usize]) -> Vec<f64> {
        let mut costs = self.demands.iter().map(|(view, _)| self.tables[view.table].base_cost).collect_vec();
        chosen.iter().for_each(|candidate| self.store(*candidate, &mut costs));
        costs
    }

    fn store(&mut self, candidate: usize, costs: &mut [f64]) {
        let Candidate { size, serves, .. } = &self.candidates[candidate];
        self.work += serves.len();
        serves.iter().for_each(|demand| costs[*demand as usize] = costs[*demand as usize].min(size.rows));
    }

    pub fn expected_cost(&mut self, chosen: &[usize]) -> f64 {
        self.costs(chosen).iter().zip(&self.demands).map(|(cost, (_, weight))| cost * weight).sum()
    }

    pub fn benefit(&mut self, candidate: usize, costs: &[f64]) -> f64 {
        let Candidate { size, serves, .. } = &self.candidates[candidate];
        self.work += serves.len() + 8;
        serves.iter().map(|d| self.demands[*d as usize].1 * (costs[*d as usize] - size.rows).max(0.0)).sum()
    }

    /// Ordered by benefit per price, then by position. The bits of floats that are not negative sort as they do.
    fn score(&mut self, candidate: usize, costs: &[f64]) -> (u64, std::cmp::Reverse<usize>) {
        (
            (self.benefit(candidate, costs) / self.price(candidate)).abs().to_bits(),
            std::cmp::Reverse(candidate),
        )
    }

    /// Adds to `chosen` until nothing useful fits. With `search`, the drill-downs of each leader are scored
    /// before it is taken, and so is its union with each earlier pick.
    pub fn greedy(&mut self, mut chosen: Vec<usize>, search: bool) -> Vec<usize> {
        let (mut costs, mut bytes) = (self.costs(&chosen), self.bytes(&chosen));
        let most = if search { self.candidates.len() + SEARCHED } else { 0 };
        let mut queue = BinaryHeap::new();
        let mut queued = 0;
        loop {
            for candidate in std::mem::replace(&mut queued, self.candidates.len())..queued {
                if self.allows(chosen.len() + 1, bytes + self.candidates[candidate].size.bytes) {
                    queue.push(self.score(candidate, &costs));
                }
            }
            let Some((_, std::cmp::Reverse(leader))) = queue.pop() else { return chosen };
            let Candidate { view, size, .. } = self.candidates[leader];
            if !self.allows(chosen.len() + 1, bytes + size.bytes) {
                continue;
            }
            // Benefits only fall, so a leader that stays ahead when scored again is the best.
            let score = self.score(leader, &costs);
            if score.0 == 0 {
                continue;
            }
            if queue.peek().is_none_or(|next| score >= *next) && self.candidates.len() < most {
                let earlier = chosen.iter().rev().take(8).map(|c| self.candidates[*c].view);
                let unions =
                    earlier.filter(|other| other.table == view.table).map(|other| other.cuboid | view.cuboid);
                for cuboid in
                    self.tables[view.table].lattice.drill_downs(view.cuboid).chain(unions).collect_vec()
                {
                    self.candidate(ViewId { cuboid, ..view });
                }
            }
            if queued < self.candidates.len() || queue.peek().is_some_and(|next| score < *next) {
                queue.push(score);
                continue;
            }
            self.store(leader, &mut costs);
            bytes += size.bytes;
            chosen.push(leader);
        }
    }

    pub fn in_greedy_order(&mut self, chosen: &[usize]) -> Selection {
        let mut costs = self.costs(&[]);
        let mut queue: BinaryHeap<_> =
            chosen.iter().map(|candidate| self.score(*candidate, &costs)).collect();
        let mut picks = Vec::new();
        while let Some((_, std::cmp::Reverse(leader))) = queue.pop() {
            let score = self.score(leader, &costs);
            if queue.peek().is_some_and(|next| score < *next) {
                queue.push(score);
                continue;
            }
            let Candidate { view, size, .. } = self.candidates[leader];
            picks.push(Pick { view, size, benefit: self.benefit(leader, &costs) });
            self.store(leader, &mut costs);
        }
        Selection { picks, base_cost: self.expected_cost(&[]) }
    }
}
