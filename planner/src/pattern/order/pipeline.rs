//! Orders the moves of one step, and estimates its rows and its cost.
//!
//! A step scans one part and joins the others to it, always next the one that leaves the fewest rows. In the triangle
//! `ab, bc, ca`, joining `bc` to `ab` would list every path of two edges. So where two parts lead to the same new
//! variable, their lists are intersected in one move.
//!
//! Averages mislead, since most edges lie at hubs. The estimates take the hubs of two parts for the same vertices,
//! which is the worst that their degrees allow.

use std::sync::Arc;

use itertools::Itertools;

use super::{Input, Lookup, Move, Problem, Step};

/// Costs for each row, where scanning it costs 1.
const MAKING: f64 = 1.5;
const SEARCHING: f64 = 6.0;
const INDEXING: f64 = 3.0;
const INTERSECTING: f64 = 0.5;
const GROUPING: f64 = 6.0;
/// An edge closes a path this many times as often as chance would have it.
const CLUSTERING: f64 = 8.0;
/// With more parts than this, only the smallest and the largest are tried as the first.
const MOST_TRIED: usize = 6;
/// Estimates stop growing here, which keeps them finite.
const MOST_ROWS: f64 = 1e30;

/// A factor, or the result of a step.
#[derive(Debug, Clone)]
pub(super) struct Part {
    pub input: Input,
    pub variables: Vec<usize>,
    pub rows: f64,
    pub is_dense: bool,
    /// For each variable, the variance of its degrees over their squared mean, and the largest of them.
    spreads: Vec<(f64, f64)>,
}

/// A condition that waits for its variables.
#[derive(Debug, Clone)]
pub(super) struct Pending {
    pub variables: Vec<usize>,
    pub check: Move,
}

/// What is left to do.
#[derive(Debug, Clone, Default)]
pub(super) struct Term {
    pub parts: Vec<Part>,
    pub pending: Vec<Pending>,
}

#[derive(Debug, Clone)]
pub(super) struct Planned {
    pub result: Part,
    pub cost: f64,
}

impl Term {
    /// Whether a step over the parts of `bucket` can check this.
    fn checks(&self, bucket: &[usize], pending: &Pending) -> bool {
        let has = |variable| bucket.iter().any(|part| self.parts[*part].variables.contains(variable));
        pending.variables.iter().all(has)
    }

    /// With `result` in place of the parts of `bucket`.
    pub fn after(&self, bucket: &[usize], result: Part) -> Self {
        let others = self.parts.iter().enumerate().filter(|(position, _)| !bucket.contains(position));
        Self {
            parts: others.map(|(_, part)| part.clone()).chain([result]).collect(),
            pending: self.pending.iter().filter(|pending| !self.checks(bucket, pending)).cloned().collect(),
        }
    }
}

impl Part {
    /// Its input for a step that would do more work for each repeated row.
    fn grouped(&self) -> Input {
        match &self.input {
            Input::Step(step) if !step.is_grouped => {
                Input::Step(Arc::new(Step { is_grouped: true, ..Step::clone(step) }))
            }
            input => input.clone(),
        }
    }

    fn lookup(&self, by: Vec<usize>) -> Lookup {
        Lookup { input: self.grouped(), by }
    }
}

/// The rows of a step after some moves.
struct Stream<'a> {
    sizes: &'a [f64],
    /// The skew of each variable that is bound.
    skews: Vec<Option<f64>>,
    rows: f64,
    peak: f64,
    cost: f64,
}

/// How a part would be joined.
struct Access {
    /// Its variables that are bound, the one with the shortest lists first.
    bound: Vec<usize>,
    /// The rows in a list of that one, and those that agree on all.
    listed: f64,
    fan: f64,
}

impl Stream<'_> {
    fn size(&self, variable: usize) -> f64 {
        self.sizes[variable].max(1.0)
    }

    fn access(&self, part: &Part) -> Access {
        let lists = part.variables.iter().zip(&part.spreads).filter_map(|(variable, (skew, most))| {
            let at_hubs = 1.0 + (skew * self.skews[*variable]?).sqrt();
            let is_row = part.is_dense && *variable == part.variables[0];
            Some((!is_row, (part.rows / self.size(*variable) * at_hubs).min(*most), *variable))
        });
        let lists = lists.sorted_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))).collect_vec();
        let listed = lists.first().map_or(part.rows, |(_, listed, _)| *listed);
        let agreeing =
            lists.iter().skip(1).map(|(.., variable)| (CLUSTERING / self.size(*variable)).min(1.0));
        Access { fan: listed * agreeing.product::<f64>(), listed, bound: lists.iter().map(|l| l.2).collect() }
    }

    /// Takes on the variables of `part`, and `fan` rows for each so far.
    fn bind(&mut self, part: &Part, fan: f64) {
        for (variable, (skew, _)) in part.variables.iter().zip(&part.spreads) {
            self.skews[*variable] = Some(self.skews[*variable].map_or(*skew, |known| known.max(*skew)));
        }
        self.rows = (self.rows * fan).clamp(1.0, MOST_ROWS);
        self.peak = self.peak.max(self.rows);
    }

    fn index(&mut self, part: &Part, access: &Access) {
        self.cost += INDEXING * part.rows + access.bound.first().map_or(0.0, |key| self.size(*key) / 2.0);
    }

    fn join(&mut self, part: &Part, access: Access) -> Move {
        let by = if part.is_dense && access.bound.first() == part.variables.first() {
            self.cost += self.rows;
            1
        } else {
            self.index(part, &access);
            self.cost += self.rows * if access.bound.len() > 1 { SEARCHING } else { MAKING };
            self.cost += self.rows * access.fan * MAKING;
            2
        };
        self.bind(part, access.fan);
        Move::Join(part.lookup(access.bound.into_iter().take(by).collect()))
    }

    fn meet(&mut self, [(a, to_a), (b, to_b)]: [(&Part, &Access); 2], variable: usize) -> Move {
        let shorter = to_a.listed.min(to_b.listed);
        self.index(a, to_a);
        self.index(b, to_b);
        self.cost += self.rows * (SEARCHING + INTERSECTING * shorter);
        self.bind(a, (to_a.fan * to_b.fan * CLUSTERING / self.size(variable)).min(shorter));
        self.bind(b, 1.0);
        self.cost += self.rows * MAKING;
        Move::Meet([a.lookup(vec![to_a.bound[0], variable]), b.lookup(vec![to_b.bound[0], variable])])
    }

    /// The best next move, which takes its parts out of `left`.
    fn advance(&mut self, left: &mut Vec<&Part>) -> Option<Move> {
        let mut accesses = left.iter().map(|part| self.access(part)).collect_vec();
        let next = accesses.iter().position_min_by(|a, b| {
            let is_product = |access: &Access| access.bound.is_empty() && access.fan > 1.0;
            is_product(a).cmp(&is_product(b)).then(a.fan.total_cmp(&b.fan))
        })?;
        let (part, access) = (left.remove(next), accesses.remove(next));
        let shared = left.iter().zip(&accesses).enumerate().find_map(|(position, (other, to_other))| {
            let is_new = |variable: &&usize| self.skews[**variable].is_none();
            let variable = part.variables.iter().filter(is_new).find(|v| other.variables.contains(v))?;
            let has_lists = access.listed > 2.0 && !access.bound.is_empty() && !to_other.bound.is_empty();
            has_lists.then_some((position, *variable))
        });
        Some(match shared {
            Some((other, variable)) => {
                self.meet([(part, &access), (left.remove(other), &accesses[other])], variable)
            }
            None => self.join(part, access),
        })
    }
}

impl Problem {
    pub(super) fn part(&self, position: usize) -> Part {
        let factor = &self.factors[position];
        let spreads = factor.variables.iter().zip(&factor.degrees).map(|(variable, degrees)| {
            let skew = self.sizes[*variable] * degrees.squares / factor.rows.max(1.0).powi(2) - 1.0;
            (skew.max(0.0), degrees.most)
        });
        let (mut input, mut rows, variables) =
            (Input::Factor(position), factor.rows, factor.variables.clone());
        let possible: f64 = variables.iter().map(|variable| self.sizes[*variable]).product();
        // Parallel edges would multiply in each join, unless they are first merged into weights.
        if variables.len() > 1 && rows > possible {
            let (moves, kept) = (Vec::new(), variables.clone());
            input =
                Input::Step(Step { first: input, moves, kept, scanned: rows, rows, is_grouped: true }.into());
            rows = possible;
        }
        Part { input, variables, rows, is_dense: factor.is_dense, spreads: spreads.collect() }
    }

    /// The cheapest step that joins the parts of `bucket`, and keeps the variables that anything else needs.
    pub(super) fn step(&self, term: &Term, bucket: &[usize]) -> Option<Planned> {
        let (checked, later): (Vec<_>, Vec<_>) = term.pending.iter().partition(|p| term.checks(bucket, p));
        let others = term.parts.iter().enumerate().filter(|(position, _)| !bucket.contains(position));
        let needed = others.map(|(_, part)| &part.variables).chain(later.iter().map(|p| &p.variables));
        let needed = needed.flatten().chain(&self.outputs).collect_vec();
        let parts = bucket.iter().map(|part| &term.parts[*part]).collect_vec();
        let bound = parts.iter().flat_map(|part| &part.variables).unique().collect_vec();
        if parts.len() == term.parts.len() && needed.iter().any(|variable| !bound.contains(variable)) {
            return None;
        }
        // Grouped rows come sorted by the first, which is then most likely what they are looked up by.
        let kept = bound.into_iter().filter(|variable| needed.contains(variable)).copied();
        let kept = kept.sorted_by(|a, b| self.sizes[*b].total_cmp(&self.sizes[*a])).collect_vec();

        let mut firsts = (0..parts.len()).collect_vec();
        if parts.len() > MOST_TRIED {
            let lists = firsts.iter().copied().filter(|first| !parts[*first].is_dense);
            let extremes = lists.minmax_by(|a, b| parts[*a].rows.total_cmp(&parts[*b].rows)).into_option();
            firsts = extremes.map_or(vec![0], |(least, most)| vec![least, most]);
        }
        let plans =
            firsts.into_iter().map(|first| self.starting_with(first, parts.clone(), checked.clone(), &kept));
        plans.min_by(|a, b| a.cost.total_cmp(&b.cost))
    }

    fn starting_with(
        &self,
        first: usize,
        mut left: Vec<&Part>,
        mut pending: Vec<&Pending>,
        kept: &[usize],
    ) -> Planned {
        let (first, skews) = (left.remove(first), vec![None; self.sizes.len()]);
        let mut stream = Stream { sizes: &self.sizes, skews, rows: 1.0, peak: 0.0, cost: first.rows };
        stream.bind(first, first.rows);
        let mut moves = Vec::new();
        loop {
            let is_ready =
                |pending: &mut &Pending| pending.variables.iter().all(|v| stream.skews[*v].is_some());
            let checks = pending.extract_if(.., is_ready).map(|pending| pending.check.clone()).collect_vec();
            stream.cost += checks.len() as f64 * stream.rows * MAKING;
            moves.extend(checks);
            let Some(next) = stream.advance(&mut left) else { break };
            moves.push(next);
        }

        let possible = kept.iter().map(|variable| stream.size(*variable)).product::<f64>().min(MOST_ROWS);
        let (rows, groups) = (stream.rows, -possible * (-stream.rows / possible).exp_m1());
        let (is_array, is_grouped) = (kept.len() <= 1, kept.len() <= 1 || 2.0 * groups < rows);
        let spreads = kept.iter().map(|variable| {
            let skew = stream.skews[*variable].filter(|_| !is_array);
            (skew.unwrap_or(0.0), possible / stream.size(*variable))
        });
        let input = if stream.peak > 2.0 * first.rows { first.grouped() } else { first.input.clone() };
        let step = Step { first: input, moves, kept: kept.to_vec(), scanned: first.rows, rows, is_grouped };
        let result = Part {
            input: Input::Step(Arc::new(step)),
            variables: kept.to_vec(),
            rows: if is_array { possible } else { groups },
            is_dense: is_array,
            spreads: spreads.collect(),
        };
        // Summing into an array costs as little as scanning. Any other result is written out, or sorted.
        let keeping = if is_array { rows + possible / 2.0 } else { rows * MAKING + groups * GROUPING };
        Planned { result, cost: stream.cost + keeping }
    }
}
