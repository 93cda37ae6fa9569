//! Runs one step: takes chunks of its first input through its moves, and hands what comes out to a sink.
//!
//! Take the edges (ann, bob) and (ann, eve), joined to the next edge by their targets. If bob calls two people and eve
//! one, the look-up finds the pairs of rows `[0, 0, 1]` and positions `[4, 5, 9]`. The chunk's columns are taken by
//! the rows, and the new variable by the positions. A hub may fill many chunks, each of which goes on before the next
//! is made, so a step holds only a few chunks however many rows it goes through.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use graphcube_error::{Error, Result};
use graphcube_planner::pattern::order::{Input, Lookup, Move, Step};
use itertools::Itertools;
use rayon::prelude::*;

use super::Matching;
use super::chunk::{CHUNK, Chunk, passing};
use super::index::{Index, narrowed};
use super::meet::{Marks, Side};
use super::relation::{Form, Relation, Rows};
use super::sink::{Emit, Sink, Target, Weighed};

/// An input, ready to be looked up in.
struct Probe {
    rows: Arc<Rows>,
    /// `None` for dense rows that are looked up by their first variable.
    index: Option<Arc<Index>>,
    /// Of each of its columns.
    variables: Vec<usize>,
    /// The columns that it is looked up by.
    by: Vec<usize>,
    /// Its other columns whose variables are bound by then.
    checked: Vec<usize>,
    /// Where the chunk remembers its rows, if they have amounts.
    slot: Option<usize>,
}

enum Action {
    Join(Probe),
    Meet([Probe; 2]),
    Exclude(Probe),
    Test(usize),
}

pub(super) struct Pipeline<'a> {
    matching: &'a Matching<'a>,
    first: Arc<Relation>,
    first_variables: Vec<usize>,
    actions: Vec<Action>,
    /// The slots that are needed before each action, and after the last.
    live: Vec<Vec<bool>>,
    pub target: Target,
}

/// What one thread keeps while it works.
struct Worker<'a> {
    sink: Sink<'a>,
    /// For each action.
    marks: Vec<Marks>,
}

impl Probe {
    fn index(&self) -> Result<&Index> {
        self.index.as_deref().ok_or_else(|| Error::internal("an array was searched like a list"))
    }

    /// Calls `found` with each row of `chunk`, and the positions that agree with it.
    #[inline(always)]
    fn each_list(&self, chunk: &Chunk, mut found: impl FnMut(u32, Range<usize>) -> Result<()>) -> Result<()> {
        let (index, asked) = (self.index()?, |column: usize| &chunk.columns[self.variables[column]]);
        match self.by[..] {
            [] => (0..chunk.len as u32).try_for_each(|row| found(row, index.list(0))),
            [key] => asked(key).iter().zip(0..).try_for_each(|(key, row)| found(row, index.list(*key))),
            [key, second, ..] => {
                let column = &self.rows.columns[second];
                let mut asked = asked(key).iter().zip(asked(second)).zip(0..);
                asked.try_for_each(|((key, value), row)| {
                    found(row, narrowed(column, index.list(*key), *value))
                })
            }
        }
    }

    /// Gives each row of `chunk` the variables of the row at its position.
    fn attach(&self, chunk: &mut Chunk, positions: &[u32], live: &[bool]) {
        for (column, variable) in self.variables.iter().enumerate() {
            if live[*variable] && chunk.columns[*variable].is_empty() {
                chunk.columns[*variable] = self.rows.values(column, positions);
            }
        }
        self.slot.into_iter().for_each(|slot| chunk.columns[slot] = positions.to_vec());
    }

    /// Drops the rows that disagree with this input on a variable that it was not looked up by.
    fn check(&self, mut chunk: Chunk, positions: &mut [Vec<u32>], own: usize) -> Chunk {
        for column in &self.checked {
            let (found, bound) =
                (self.rows.values(*column, &positions[own]), &chunk.columns[self.variables[*column]]);
            let rows = passing(chunk.len, |row| found[row] == bound[row]);
            positions.iter_mut().for_each(|all| *all = super::relation::gather(all, &rows));
            let live = vec![true; chunk.columns.len()];
            chunk = chunk.keep(&rows, &live);
        }
        chunk
    }
}

impl<'a> Pipeline<'a> {
    /// Computes and indexes the step's inputs, side by side.
    pub fn new(matching: &'a Matching<'a>, step: &Step, tries_grouping: bool) -> Result<Self> {
        let lookups = step.moves.iter().flat_map(Move::lookups).collect_vec();
        let (first, probes) = rayon::join(
            || Self::input(matching, &step.first),
            || lookups.par_iter().map(|lookup| Self::probe(matching, lookup)).collect::<Result<Vec<_>>>(),
        );
        let ((first, first_variables), mut probes) = (first?, probes?.into_iter());
        let variables = matching.sizes.len();
        let mut bound = (0..variables).map(|variable| first_variables.contains(&variable)).collect_vec();
        let mut weighed = Vec::from_iter(first.plain().filter(|rows| !rows.amounts.is_empty()).cloned());
        let mut next = |binds: bool| {
            let mut probe = probes.next().ok_or_else(|| Error::internal("a move has no input"))?;
            let others = (0..probe.variables.len()).filter(|column| !probe.by.contains(column));
            probe.checked = others.filter(|column| bound[probe.variables[*column]]).collect();
            probe.variables.iter().for_each(|variable| bound[*variable] = true);
            if binds && !probe.rows.amounts.is_empty() {
                probe.slot = Some(variables + weighed.len());
                weighed.push(probe.rows.clone());
            }
            Ok::<_, Error>(probe)
        };
        let actions = step.moves.iter().map(|own| {
            Ok(match own {
                Move::Join(_) => Action::Join(next(true)?),
                Move::Meet(_) => Action::Meet([next(true)?, next(true)?]),
                Move::Exclude(_) => Action::Exclude(next(false)?),
                Move::Test(test) => Action::Test(*test),
            })
        });
        let actions = actions.collect::<Result<Vec<_>>>()?;

        let is_last = |slot: usize| slot >= variables || step.kept.contains(&slot);
        let mut live = vec![(0..variables + weighed.len()).map(is_last).collect_vec()];
        for action in actions.iter().rev() {
            let mut before = live[0].clone();
            let probes = match action {
                Action::Join(probe) | Action::Exclude(probe) => std::slice::from_ref(probe),
                Action::Meet(probes) => probes,
                Action::Test(test) => {
                    matching.tests[*test].variables.iter().for_each(|variable| before[*variable] = true);
                    &[]
                }
            };
            for probe in probes {
                probe
                    .by
                    .iter()
                    .chain(&probe.checked)
                    .for_each(|column| before[probe.variables[*column]] = true);
            }
            live.insert(0, before);
        }
        let weighed =
            weighed.into_iter().zip(variables..).map(|(rows, slot)| Weighed { rows, slot }).collect();
        let target = Target::new(matching, step, weighed, tries_grouping)?;
        Ok(Self { matching, first, first_variables, actions, live, target })
    }

    /// With the variable of each of its columns.
    fn input(matching: &Matching, input: &Input) -> Result<(Arc<Relation>, Vec<usize>)> {
        match input {
            Input::Factor(factor) => Ok(matching.factors[*factor].clone()),
            Input::Step(step) => {
                let pipeline = Pipeline::new(matching, step, false)?;
                let rows = pipeline.target.collect(pipeline.run(None)?)?;
                Ok((Arc::new(rows.into()), step.kept.clone()))
            }
        }
    }

    fn probe(matching: &Matching, lookup: &Lookup) -> Result<Probe> {
        let (relation, variables) = Self::input(matching, &lookup.input)?;
        let by = lookup.by.iter().map(|variable| variables.iter().position(|own| own == variable));
        let by = by
            .collect::<Option<Vec<_>>>()
            .ok_or_else(|| Error::internal("a look-up by a foreign variable"))?;
        let (rows, index) = match relation.plain() {
            Some(rows) if rows.is_dense && by == [0] => (rows.clone(), None),
            _ => {
                let size = lookup.by.first().map_or(0, |key| matching.sizes[*key]);
                let index = relation.index(&by, size, &matching.memory)?;
                (index.rows.clone(), Some(index))
            }
        };
        Ok(Probe { rows, index, variables, by, checked: Vec::new(), slot: None })
    }

    /// Gives the sinks of its threads. With `emit`, those hand on what they can as they go.
    pub fn run<'s>(&'s self, emit: Option<Emit<'s>>) -> Result<Vec<Sink<'s>>> {
        // Few rows may still lead to much work, which is to be shared too.
        let share = |rows: &Rows| (rows.len / (16 * self.target.workers)).clamp(16, CHUNK);
        let chunks = match &self.first.form {
            Form::Packed { pieces, .. } => pieces.len(),
            Form::Plain(rows) => rows.len.div_ceil(share(rows)),
        };
        let next = AtomicUsize::new(0);
        let work = |_| {
            let mut worker = None;
            loop {
                let position = next.fetch_add(1, Ordering::Relaxed);
                if position >= chunks {
                    return Ok(worker.map(|worker: Worker| worker.sink));
                }
                let worker = worker.get_or_insert_with(|| Worker {
                    sink: Sink::new(&self.target, emit),
                    marks: self.actions.iter().map(|_| Marks::default()).collect(),
                });
                let chunk =
                    match &self.first.form {
                        Form::Packed { pieces, .. } => {
                            pieces[position].unpack().map(|columns| self.start(columns))
                        }
                        Form::Plain(rows) => Ok(self
                            .slice(rows, position * share(rows)..rows.len.min((position + 1) * share(rows)))),
                    };
                // The other threads stop at their next chunk.
                let stop = |_: &Error| next.store(chunks, Ordering::Relaxed);
                chunk.and_then(|chunk| self.go_on(0, chunk, worker)).inspect_err(stop)?;
            }
        };
        let sinks =
            (0..self.target.workers.min(chunks)).into_par_iter().map(work).collect::<Result<Vec<_>>>()?;
        Ok(sinks.into_iter().flatten().collect())
    }

    fn start(&self, columns: Vec<Vec<u32>>) -> Chunk {
        let mut chunk = Chunk { len: columns[0].len(), columns: vec![Vec::new(); self.live[0].len()] };
        self.first_variables
            .iter()
            .zip(columns)
            .for_each(|(variable, column)| chunk.columns[*variable] = column);
        chunk
    }

    fn slice(&self, rows: &Rows, range: Range<usize>) -> Chunk {
        let positions = match &rows.amounts.weights {
            Some(weights) if rows.is_dense => {
                let weights = &weights[range.clone()];
                passing(range.len(), |row| weights[row] != 0)
                    .iter()
                    .map(|row| row + range.start as u32)
                    .collect()
            }
            _ => Vec::from_iter(range.start as u32..range.end as u32),
        };
        let mut chunk = Chunk { len: positions.len(), columns: vec![Vec::new(); self.live[0].len()] };
        for (column, variable) in self.first_variables.iter().enumerate().filter(|(_, v)| self.live[0][**v]) {
            chunk.columns[*variable] = rows.values(column, &positions);
        }
        if !rows.amounts.is_empty() {
            chunk.columns[self.matching.sizes.len()] = positions;
        }
        chunk
    }

    /// Takes `chunk` through the actions from `level` on.
    fn go_on(&self, level: usize, chunk: Chunk, worker: &mut Worker) -> Result<()> {
        self.matching.check_stop()?;
        if chunk.len == 0 {
            return Ok(());
        }
        let Some(action) = self.actions.get(level) else { return worker.sink.push(chunk) };
        let kept = match action {
            Action::Join(probe) => return self.join(level, probe, chunk, worker),
            Action::Meet(probes) => return self.meet(level, probes, &chunk, worker),
            Action::Exclude(probe) => {
                let mut kept = Vec::with_capacity(chunk.len);
                probe.each_list(&chunk, |row, list| {
                    kept.extend(list.is_empty().then_some(row));
                    Ok(())
                })?;
                kept
            }
            Action::Test(test) => {
                let test = &self.matching.tests[*test];
                let passed = (test.passes)(test.variables.map(|variable| &chunk.columns[variable][..]))?;
                passed.set_indices_u32().collect()
            }
        };
        self.go_on(level + 1, chunk.keep(&kept, &self.live[level + 1]), worker)
    }

    /// Goes on with a chunk whose rows have found these positions in each of `probes`.
    fn joined<const N: usize>(
        &self,
        level: usize,
        probes: [&Probe; N],
        (mut chunk, mut positions): (Chunk, [Vec<u32>; N]),
        worker: &mut Worker,
    ) -> Result<()> {
        for (own, probe) in probes.iter().enumerate() {
            chunk = probe.check(chunk, &mut positions, own);
            // The second of two lists may be checked against what the first binds.
            probe.attach(&mut chunk, &positions[own], &self.live[level + 1]);
            let mut later = probes[own + 1..].iter();
            if later.any(|later| !later.checked.is_empty()) {
                probe.attach(&mut chunk, &positions[own], &self.live[level]);
            }
        }
        self.go_on(level + 1, chunk, worker)
    }

    fn join(&self, level: usize, probe: &Probe, chunk: Chunk, worker: &mut Worker) -> Result<()> {
        let keys = || &chunk.columns[probe.variables[probe.by[0]]];
        let live = &self.live[level + usize::from(probe.checked.is_empty())];
        match (&probe.index, &probe.rows.amounts.weights) {
            // The sink drops rows of no weight, which is soon enough unless they could multiply first.
            (None, Some(weights)) if self.actions[level..].iter().any(Action::searches) => {
                let keys = keys();
                let rows = passing(chunk.len, |row| weights[keys[row] as usize] != 0);
                let positions = super::relation::gather(keys, &rows);
                self.joined(level, [probe], (chunk.keep(&rows, live), [positions]), worker)
            }
            (None, _) => {
                let positions = keys().clone();
                self.joined(level, [probe], (chunk, [positions]), worker)
            }
            (Some(index), _) if index.is_unique && probe.by.len() == 1 => {
                let (mut rows, mut positions, mut found) = (vec![0; chunk.len], vec![0; chunk.len], 0);
                for (key, row) in keys().iter().zip(0..) {
                    let list = index.list(*key);
                    (rows[found], positions[found]) = (row, list.start as u32);
                    found += list.len();
                }
                positions.truncate(found);
                self.joined(level, [probe], (chunk.keep(&rows[..found], live), [positions]), worker)
            }
            (Some(_), _) => {
                // Most lists are short. Each writes this many entries at once, of which the next overwrites the rest.
                const SHORT: usize = 4;
                let (mut rows, mut positions, mut found) =
                    (vec![0; CHUNK + SHORT], vec![0; CHUNK + SHORT], 0);
                let mut hand_on = |rows: &[u32], positions: &[u32]| {
                    self.joined(level, [probe], (chunk.take(rows, live), [positions.to_vec()]), worker)
                };
                probe.each_list(&chunk, |row, mut list| {
                    loop {
                        let (start, count) = (list.start as u32, list.len().min(CHUNK - found));
                        let mut fill = |count: usize| {
                            rows[found..found + count].fill(row);
                            (0..count).for_each(|n| positions[found + n] = start.wrapping_add(n as u32));
                        };
                        if count <= SHORT {
                            fill(SHORT)
                        } else {
                            fill(count)
                        }
                        (found, list.start) = (found + count, list.start + count);
                        if found < CHUNK {
                            return Ok(());
                        }
                        hand_on(&rows[..found], &positions[..found])?;
                        found = 0;
                    }
                })?;
                hand_on(&rows[..found], &positions[..found])
            }
        }
    }

    fn meet(&self, level: usize, probes: &[Probe; 2], chunk: &Chunk, worker: &mut Worker) -> Result<()> {
        let side = |probe: &'_ Probe| (probe.variables[probe.by[0]], probe.by[1]);
        let [a, b] = [0, 1].map(|own| {
            let (key, column) = side(&probes[own]);
            Ok::<_, Error>(Side {
                index: probes[own].index()?,
                keys: &chunk.columns[key],
                values: &probes[own].rows.columns[column],
            })
        });
        let size = self.matching.sizes[probes[0].variables[probes[0].by[1]]];
        let mut marks = std::mem::take(&mut worker.marks[level]);
        marks.intersect([a?, b?], size, |rows, positions| {
            self.joined(level, probes.each_ref(), (chunk.take(&rows, &self.live[level]), positions), worker)
        })?;
        worker.marks[level] = marks;
        Ok(())
    }
}

impl Action {
    /// Whether it does more for a row than to fetch from an array.
    fn searches(&self) -> bool {
        !matches!(self, Self::Join(Probe { index: None, .. }))
    }
}
