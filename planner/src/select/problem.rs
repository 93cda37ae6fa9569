//! Candidates, the demands that each would serve, and the greedy choice among them.

use std::collections::{BinaryHeap, HashMap};

use itertools::Itertools;

use super::demand::demands;
use super::{Choice, Limits, MAX_VIEWS, Market, Offer, Pick, Selection, Table, ViewId};
use crate::lattice::Cuboid;
use crate::sizes::Size;

/// How many candidates the search may add to the listed ones. Each costs a size estimate.
const SEARCHED: usize = 3000;

pub(super) struct Candidate {
    pub view: Choice,
    pub size: Size,
    /// The position of each demand that it helps, and what that then costs.
    pub serves: Vec<(u32, f32)>,
}

pub(super) struct Problem<'a> {
    market: Market<'a>,
    limits: Limits,
    /// The first demands. Those for patterns follow.
    cuboids: Vec<ViewId>,
    /// Per demand, as are the next.
    pub weights: Vec<f64>,
    base_costs: Vec<f64>,
    pub candidates: Vec<Candidate>,
    positions: HashMap<Choice, usize>,
    /// Per table, real over estimated bytes among the measured cuboids.
    corrections: Vec<f64>,
    /// Steps taken, which bounds the search without a clock.
    pub work: usize,
}

impl<'a> Problem<'a> {
    pub fn new(market: Market<'a>, limits: Limits) -> Self {
        let correction = |table: &Table| {
            let measured =
                table.measured.iter().sorted_by_key(|(cuboid, _)| **cuboid).take(256).collect_vec();
            let guessed: f64 = measured.iter().map(|(cuboid, _)| table.estimator.size(**cuboid).bytes).sum();
            let real: f64 = measured.iter().map(|(_, size)| size.bytes).sum();
            if guessed > 0.0 { real / guessed } else { 1.0 }
        };
        let (cuboids, weights) = demands(market);
        let base_costs = cuboids.iter().map(|view| market.tables[view.table].base_cost);
        Self {
            base_costs: base_costs.chain(market.offers.demands.iter().map(|d| d.base_cost)).collect(),
            corrections: market.tables.iter().map(correction).collect(),
            market,
            limits,
            cuboids,
            weights,
            candidates: Vec::new(),
            positions: HashMap::new(),
            work: 0,
        }
    }

    /// The position of `view` among the candidates, which it joins if it is new.
    pub fn candidate(&mut self, view: Choice) -> usize {
        *self.positions.entry(view).or_insert_with(|| {
            let (size, serves) = match view {
                Choice::Cuboid(ViewId { table: position, cuboid }) => {
                    let table = &self.market.tables[position];
                    let size = table.measured.get(&cuboid).copied().unwrap_or_else(|| {
                        let size = table.estimator.size(cuboid);
                        Size { bytes: size.bytes * self.corrections[position], ..size }
                    });
                    let covered =
                        self.cuboids.iter().positions(|d| d.table == position && cuboid.covers(d.cuboid));
                    (size, covered.map(|demand| (demand as u32, size.rows as f32)).collect())
                }
                Choice::Pattern(offer) => {
                    let Offer { size, serves } = &self.market.offers.views[offer];
                    let serves =
                        serves.iter().map(|(demand, rest)| (self.cuboids.len() + demand, size.rows + rest));
                    (*size, serves.map(|(demand, cost)| (demand as u32, cost as f32)).collect())
                }
            };
            self.candidates.push(Candidate { view, size, serves });
            self.candidates.len() - 1
        })
    }

    /// Every demand, every finest cuboid, views that would serve two frequent queries at once, and the offers.
    pub fn propose_candidates(&mut self) {
        let Market { tables, asked, offers } = self.market;
        let frequent =
            asked.iter().sorted_by(|a, b| b.weight.total_cmp(&a.weight)).map(|asked| asked.view).unique();
        let frequent = frequent.take(32).collect_vec();
        let mut views = self.cuboids.clone();
        for (table, Table { lattice, .. }) in tables.iter().enumerate() {
            let own =
                frequent.iter().filter(|view| view.table == table).map(|view| view.cuboid).collect_vec();
            let pairs = own.iter().cartesian_product(&own).map(|(a, b)| *a | *b);
            let all = [own.iter().fold(Cuboid::APEX, |all, cuboid| all | *cuboid), lattice.finest()];
            views.extend(pairs.chain(all).map(|cuboid| ViewId { table, cuboid: lattice.close(cuboid) }));
        }
        for view in views.into_iter().map(Choice::Cuboid).chain((0..offers.views.len()).map(Choice::Pattern))
        {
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
        let mut costs = self.base_costs.clone();
        chosen.iter().for_each(|candidate| self.store(*candidate, &mut costs));
        costs
    }

    fn store(&mut self, candidate: usize, costs: &mut [f64]) {
        let serves = &self.candidates[candidate].serves;
        self.work += serves.len();
        serves.iter().for_each(|&(d, cost)| costs[d as usize] = costs[d as usize].min(cost.into()));
    }

    pub fn expected_cost(&mut self, chosen: &[usize]) -> f64 {
        self.costs(chosen).iter().zip(&self.weights).map(|(cost, weight)| cost * weight).sum()
    }

    pub fn benefit(&mut self, candidate: usize, costs: &[f64]) -> f64 {
        let serves = &self.candidates[candidate].serves;
        self.work += serves.len() + 8;
        let saved = |&(d, cost): &(u32, f32)| {
            self.weights[d as usize] * (costs[d as usize] - f64::from(cost)).max(0.0)
        };
        serves.iter().map(saved).sum()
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
            if let Choice::Cuboid(view) = view
                && queue.peek().is_none_or(|next| score >= *next)
                && self.candidates.len() < most
            {
                let earlier = chosen.iter().rev().filter_map(|c| self.candidates[*c].view.cuboid()).take(8);
                let unions =
                    earlier.filter(|other| other.table == view.table).map(|other| other.cuboid | view.cuboid);
                for cuboid in self.market.tables[view.table]
                    .lattice
                    .drill_downs(view.cuboid)
                    .chain(unions)
                    .collect_vec()
                {
                    self.candidate(Choice::Cuboid(ViewId { cuboid, ..view }));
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
