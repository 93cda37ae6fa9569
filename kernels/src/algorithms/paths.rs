//! Finds the paths from one vertex: all that repeat no edge, or the shortest to each end.
//!
//! With the steps a→b, b→c, a→c and c→a, the start a has these, at any length from one:
//!
//! | [`Wanted`] | Paths |
//! |---|---|
//! | `Trails` | ab, abc, abca, abcac, ac, aca, acab, acabc |
//! | `Shortest`, `AllShortest` | ab, ac |
//! | `Ends` | to b, to c, and round to a |
//!
//! Trails can be endlessly many, so a [`Search`] does a little at a time, and its caller decides when to stop.

use super::Adjacency;

const NONE: u32 = u32::MAX;

/// An edge, taken one way.
#[derive(Debug, Clone, Copy)]
pub struct Step {
    pub from: u32,
    pub to: u32,
    /// Both ways of an edge have one number.
    pub edge: u32,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Wanted {
    Trails,
    /// One path to each end.
    Shortest,
    AllShortest,
    /// Each vertex at which some trail ends, once and without that trail.
    Ends,
}

/// Steps by the vertex that they leave. A step's number is its position among those given.
pub struct Steps {
    all: Vec<Step>,
    leaving: Adjacency,
    /// Each edge is there both ways.
    is_symmetric: bool,
}

impl Steps {
    /// Edges are numbered below the number of steps.
    pub fn new(vertices: usize, all: Vec<Step>, is_symmetric: bool) -> Self {
        let leaving = Adjacency::new(vertices, all.iter().zip(0..).map(|(step, number)| [step.from, number]));
        Self { all, leaving, is_symmetric }
    }

    pub fn vertices(&self) -> usize {
        self.leaving.vertices()
    }

    /// A number past the last vertex stands for one that has no edges.
    fn of(&self, vertex: u32) -> &[u32] {
        if (vertex as usize) < self.vertices() { self.leaving.of(vertex as usize) } else { &[] }
    }

    fn get(&self, step: u32) -> Step {
        self.all[step as usize]
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Progress {
    /// `last` is the step to the path's end. With none, it ends at its start.
    Found {
        length: usize,
        last: Option<u32>,
    },
    Working,
    Done,
}

/// What a breadth-first search knows of a vertex.
#[derive(Clone, Copy)]
struct Visit {
    distance: u32,
    /// The last step of a shortest path to it.
    by: u32,
    /// The first step of that path.
    first: u32,
}

const UNSEEN: Visit = Visit { distance: NONE, by: NONE, first: NONE };

pub struct Search<'a> {
    steps: &'a Steps,
    wanted: Wanted,
    least: usize,
    most: usize,
    start: u32,
    target: Option<u32>,
    /// Whether the path of no steps is still to be considered.
    is_new: bool,

    /// A trail from its start, or a shortest path from its end.
    path: Vec<u32>,
    /// For each vertex of the trail, the steps not yet tried.
    untried: Vec<&'a [u32]>,
    used: Vec<bool>,

    visits: Vec<Visit>,
    /// For a step that ends a shortest path, the next that ends one at the same vertex.
    others: Vec<u32>,
    /// The vertices as they were reached. So many of them have been left, and so many reported.
    queue: Vec<u32>,
    left: usize,
    reported: usize,
    /// The length of the shortest trail from the start back to it.
    round: Option<usize>,
}

impl<'a> Search<'a> {
    /// Only trails may have a `least` length above one.
    pub fn new(steps: &'a Steps, wanted: Wanted, least: usize, most: usize) -> Self {
        let only = |kinds: &[Wanted], size| if kinds.contains(&wanted) { size } else { 0 };
        let breadth_first = [Wanted::Shortest, Wanted::AllShortest, Wanted::Ends];
        Self {
            steps,
            wanted,
            least,
            most,
            start: NONE,
            target: None,
            is_new: false,
            path: Vec::new(),
            untried: Vec::new(),
            used: vec![false; only(&[Wanted::Trails], steps.all.len())],
            visits: vec![UNSEEN; only(&breadth_first, steps.vertices())],
            others: vec![NONE; only(&[Wanted::AllShortest], steps.all.len())],
            queue: Vec::new(),
            left: 0,
            reported: 0,
            round: None,
        }
    }

    /// The search before it must be done. What that learnt of shortest paths is kept if it had the same start.
    pub fn begin(&mut self, start: u32, target: Option<u32>) {
        if self.wanted == Wanted::Trails {
            self.untried.extend((self.most > 0).then(|| self.steps.of(start)));
        } else if start != self.start {
            self.queue.drain(..).for_each(|vertex| self.visits[vertex as usize] = UNSEEN);
            (self.left, self.round) = (0, None);
            if let Some(visit) = self.visits.get_mut(start as usize) {
                visit.distance = 0;
                self.queue.push(start);
            }
        }
        (self.start, self.target, self.is_new, self.reported) = (start, target, true, 0);
    }

    pub fn advance(&mut self) -> Progress {
        if std::mem::take(&mut self.is_new) && self.least == 0 && self.may_end_at(self.start) {
            return Progress::Found { length: 0, last: None };
        }
        match self.wanted {
            Wanted::Trails => self.along_trails(),
            Wanted::Shortest | Wanted::AllShortest | Wanted::Ends => self.breadth_first(),
        }
    }

    /// Appends the steps of the path that was last found.
    pub fn write_path(&self, last: Option<u32>, out: &mut Vec<u32>) {
        match self.wanted {
            Wanted::Trails => out.extend(&self.path),
            Wanted::AllShortest => out.extend(self.path.iter().rev()),
            Wanted::Shortest | Wanted::Ends => {
                let first = out.len();
                out.extend(std::iter::successors(last, |step| self.before(*step)));
                out[first..].reverse();
            }
        }
    }

    fn may_end_at(&self, vertex: u32) -> bool {
        self.target.is_none_or(|target| target == vertex)
    }

    fn along_trails(&mut self) -> Progress {
        let Some(untried) = self.untried.last_mut() else { return Progress::Done };
        let Some(&number) = untried.split_off_first() else {
            self.untried.pop();
            if let Some(step) = self.path.pop() {
                self.used[self.steps.get(step).edge as usize] = false;
            }
            return Progress::Working;
        };
        let step = self.steps.get(number);
        if std::mem::replace(&mut self.used[step.edge as usize], true) {
            return Progress::Working;
        }
        self.path.push(number);
        self.untried.push(if self.path.len() < self.most { self.steps.of(step.to) } else { &[] });
        match self.path.len() >= self.least && self.may_end_at(step.to) {
            true => Progress::Found { length: self.path.len(), last: Some(number) },
            false => Progress::Working,
        }
    }

    fn visit(&self, vertex: u32) -> Visit {
        self.visits.get(vertex as usize).copied().unwrap_or(UNSEEN)
    }

    /// The step before this one on a shortest path.
    fn before(&self, step: u32) -> Option<u32> {
        Some(self.visit(self.steps.get(step).from).by).filter(|step| *step != NONE)
    }

    fn breadth_first(&mut self) -> Progress {
        // The next path to the same end differs in the step that is nearest to the start and has an alternative.
        while let Some(step) = self.path.pop() {
            if self.others[step as usize] != NONE {
                return self.ending_with(self.others[step as usize]);
            }
        }
        let end = match self.target {
            Some(target) if self.reported == 0 => Some(target),
            Some(_) => return Progress::Done,
            None => self.queue.get(self.reported).copied(),
        };
        let counts_round = self.wanted == Wanted::Ends && self.least > 0 && end == Some(self.start);
        // All shortest paths to a vertex are known once those that are nearer have been left.
        let horizon = match end {
            _ if counts_round && self.round.is_none() => NONE,
            Some(end) => self.visit(end).distance,
            None => NONE,
        };
        let is_due = |vertex: &u32| (self.visit(*vertex).distance as usize) < self.most.min(horizon as usize);
        if let Some(vertex) = self.queue.get(self.left).copied().filter(is_due) {
            self.leave(vertex);
            return Progress::Working;
        }
        let Some(end) = end else { return Progress::Done };
        self.reported += 1;
        match (self.round, self.visit(end).by) {
            (Some(length), _) if counts_round => Progress::Found { length, last: None },
            (_, NONE) => Progress::Working,
            (_, step) => self.ending_with(step),
        }
    }

    /// Completes a shortest path backwards from `step`.
    fn ending_with(&mut self, step: u32) -> Progress {
        let mut next = Some(step).filter(|_| self.wanted == Wanted::AllShortest);
        while let Some(step) = next {
            self.path.push(step);
            next = self.before(step);
        }
        let last = self.path.first().copied().unwrap_or(step);
        Progress::Found { length: self.visit(self.steps.get(last).to).distance as usize, last: Some(last) }
    }

    fn leave(&mut self, vertex: u32) {
        let (steps, here) = (self.steps, self.visit(vertex));
        self.left += 1;
        for &number in steps.of(vertex) {
            let step = steps.get(number);
            let there = self.visit(step.to);
            if there.distance == NONE {
                let first = if vertex == self.start { number } else { here.first };
                self.visits[step.to as usize] = Visit { distance: here.distance + 1, by: number, first };
                self.queue.push(step.to);
            } else if self.closes_round(step, here, there) {
                let length = (here.distance + there.distance) as usize + 1;
                self.round = self.round.or((length <= self.most).then_some(length));
            }
            if self.wanted == Wanted::AllShortest && there.distance > here.distance {
                self.others[number as usize] = there.by;
                self.visits[step.to as usize].by = number;
            }
        }
    }

    /// Without directions, a step closes a trail wherever it joins two paths that left the start by different edges.
    fn closes_round(&self, step: Step, here: Visit, there: Visit) -> bool {
        if step.to != self.start {
            return self.steps.is_symmetric && here.first != there.first;
        }
        here.by == NONE || self.steps.get(here.by).edge != step.edge
    }
}

#[cfg(test)]
mod tests {
    use itertools::{Itertools, iproduct};
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// Each with its end.
    fn trails(steps: &[Step], start: u32, lengths: (usize, usize)) -> Vec<(u32, Vec<u32>)> {
        let (mut all, mut next) = (vec![(start, Vec::<u32>::new())], 0);
        while let Some((end, path)) = all.get(next).cloned() {
            let is_free = |step: &Step| path.iter().all(|used| steps[*used as usize].edge != step.edge);
            let further = steps.iter().zip(0..).filter(|(step, _)| step.from == end && is_free(step));
            all.extend(further.map(|(step, number)| (step.to, [&path[..], &[number]].concat())));
            next += 1;
        }
        all.retain(|(_, path)| (lengths.0..=lengths.1).contains(&path.len()));
        all
    }

    fn found(search: &mut Search, start: u32, target: Option<u32>) -> Vec<(u32, Vec<u32>)> {
        let mut all = Vec::new();
        search.begin(start, target);
        loop {
            match search.advance() {
                Progress::Found { length, last } => {
                    let mut path = Vec::new();
                    search.write_path(last, &mut path);
                    assert!(search.wanted == Wanted::Ends || length == path.len());
                    all.push((last.map_or(start, |step| search.steps.get(step).to), path));
                }
                Progress::Working => {}
                Progress::Done => return all.into_iter().sorted().collect(),
            }
        }
    }

    #[test]
    fn each_search_agrees_with_a_list_of_all_trails() {
        use Wanted::*;
        for seed in 0..60 {
            let (mut random, is_symmetric, mut all) =
                (StdRng::seed_from_u64(seed), seed % 2 == 0, Vec::new());
            for edge in 0..random.random_range(0..7) {
                let (from, to) = (random.random_range(0..5), random.random_range(0..5));
                all.push(Step { from, to, edge });
                all.extend((is_symmetric && from != to).then_some(Step { from: to, to: from, edge }));
            }
            let steps = Steps::new(5, all.clone(), is_symmetric);
            for (wanted, least, most) in
                iproduct!([Trails, Shortest, AllShortest, Ends], 0..2, [0, 1, 2, 3, 9])
            {
                let mut search = Search::new(&steps, wanted, least, most);
                for (start, target) in iproduct!(0..6, [Some(2), None, Some(0), Some(5)]) {
                    let mut expected = trails(&all, start, (least, most));
                    expected.retain(|(end, _)| target.is_none_or(|target| target == *end));
                    if matches!(wanted, Shortest | AllShortest) {
                        let any = trails(&all, start, (0, most));
                        expected
                            .retain(|(end, path)| any.iter().all(|(e, p)| e != end || p.len() >= path.len()));
                    }
                    expected.sort();
                    let found = found(&mut search, start, target);
                    let context =
                        format!("seed {seed}: {wanted:?} {least}..{most} from {start} to {target:?}");
                    match wanted {
                        Trails | AllShortest => assert_eq!(found, expected, "{context}"),
                        Shortest | Ends => {
                            let ends = expected.iter().map(|(end, _)| end).dedup();
                            assert!(found.iter().map(|(end, _)| end).eq(ends), "{context}");
                            assert!(
                                wanted == Ends || found.iter().all(|path| expected.contains(path)),
                                "{context}"
                            );
                        }
                    }
                }
            }
        }
    }
}
