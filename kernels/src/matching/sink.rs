//! The end of a step: works out the weight and states of each row, and sums them up by the variables that are kept.
//!
//! A row that met a user's 3 badges and their 200 posts with a score of 70 in all has the weight 3 × 200. Its sum of
//! scores is 70 × 3: each input's states are multiplied by the weights of the others.
//!
//! With one kept variable or none, the sums go into an array. Otherwise the variables are packed into the key of a cell,
//! and grouped as a table's cells are, or by hashing where a wide key repeats. Weights are exact or an error, and states are wide enough for any weight.

use std::borrow::Cow;
use std::sync::Arc;

use graphcube_error::{Error, Result};
use graphcube_planner::pattern::order::Step;
use itertools::Itertools;

use super::Matching;
use super::chunk::{CHUNK, Chunk, passing};
use super::hashed::Hashed;
use super::memory::{Held, Memory};
use super::relation::{Amounts, Rows, gather};
use crate::cells::{Cells, Combiner, Layout, Ranker, States, bits_for};
use crate::cpu::large_table;

/// A thread is worth starting for this many rows.
const WORKER_ROWS: f64 = 16_384.0;

/// Keys of up to so many bits index an array, which is quicker than hashing them.
const ARRAY_BITS: u32 = 20;

/// Takes a part of the result: a column for each kept variable, and the weights followed by the states.
pub(super) type Emit<'a> = &'a (dyn Fn(Vec<Vec<u32>>, Vec<States>) -> Result<()> + Sync);

/// An input that has amounts, and the chunk's column of its rows.
pub(super) struct Weighed {
    pub rows: Arc<Rows>,
    pub slot: usize,
}

enum Shape {
    Array(usize),
    Grouped(Layout),
    Listed,
}

/// What the threads of a step sum into.
pub(super) struct Target {
    pub workers: usize,
    kept: Vec<usize>,
    shape: Shape,
    expects_repeats: bool,
    weighed: Vec<Weighed>,
    memory: Memory,
    /// For each thread's grouping.
    buffer_bytes: usize,
    _held: Held,
}

/// One thread's sums.
pub(super) struct Sink<'a> {
    target: &'a Target,
    emit: Option<Emit<'a>>,
    /// Of all weights so far. While that fits, so does every sum of some of them.
    total: i64,
    hashed: Option<Hashed>,
    /// For the cells that are not hashed, unless the planner expects few to repeat.
    combiner: Option<Combiner>,
    /// What is not handed on: the columns of a list, and its weights and states. Or else cells, or an array.
    columns: Vec<Vec<u32>>,
    cells: Cells,
    len: usize,
    held: Option<Held>,
}

fn overflow() -> Error {
    Error::Limit("a sum or count of the matches overflows; narrow the pattern".to_owned())
}

impl Target {
    /// With `tries_grouping`, rows are grouped for as long as that pays, whatever the planner expects.
    pub fn new(
        matching: &Matching,
        step: &Step,
        weighed: Vec<Weighed>,
        tries_grouping: bool,
    ) -> Result<Self> {
        let sizes = step.kept.iter().map(|variable| matching.sizes[*variable]).collect_vec();
        let shape = match sizes[..] {
            [] => Shape::Array(1),
            [size] => Shape::Array(size),
            _ if step.is_grouped || tries_grouping => {
                Shape::Grouped(Layout::new(&sizes.iter().map(|s| bits_for(*s)).collect_vec()))
            }
            _ => Shape::Listed,
        };
        // Each thread has an array of its own, which it must fill well to earn.
        let array = if let Shape::Array(size) = shape { size } else { 0 };
        let work = step.moves.iter().map(|own| 1 + own.lookups().len()).sum::<usize>() + 1;
        let workers = (step.rows.max(step.scanned) * work as f64 / (WORKER_ROWS + array as f64)) as usize;
        let workers = workers.clamp(1, rayon::current_num_threads());
        let states = weighed.iter().flat_map(|input| &input.rows.amounts.states);
        let states = states.filter(|(_, states)| !matches!(states, States::Zero)).count();
        let held = matching.memory.hold(workers * array * (8 + 16 * states))?;
        let (memory, buffer_bytes) = (matching.memory.clone(), matching.buffer_bytes);
        let (kept, expects_repeats) = (step.kept.clone(), step.is_grouped);
        Ok(Self { workers, kept, shape, expects_repeats, weighed, memory, buffer_bytes, _held: held })
    }

    /// The position among the result's states of each that it has.
    pub fn slots(&self) -> impl Iterator<Item = usize> {
        self.weighed.iter().flat_map(|input| &input.rows.amounts.states).map(|(slot, _)| *slot)
    }

    /// The product of the weights of all inputs but one. `None` if that is one for every row.
    fn weights(&self, chunk: &Chunk, without: Option<usize>) -> Result<Option<Vec<i64>>> {
        let mut product: Option<Vec<i64>> = None;
        for Weighed { rows, slot } in self.weighed.iter().filter(|input| Some(input.slot) != without) {
            let (Some(weights), rows) = (&rows.amounts.weights, &chunk.columns[*slot]) else { continue };
            let Some(product) = &mut product else {
                product = Some(gather(weights, rows));
                continue;
            };
            let mut wrapped = false;
            for (product, row) in product.iter_mut().zip(rows) {
                let (result, wraps) = product.overflowing_mul(weights[*row as usize]);
                (*product, wrapped) = (result, wrapped | wraps);
            }
            if wrapped {
                return Err(overflow());
            }
        }
        Ok(product)
    }

    fn unpack(layout: &Layout, cells: &Cells) -> Vec<Vec<u32>> {
        layout.places.iter().map(|place| place.codes(&cells.keys[place.word], |code| code as u32)).collect()
    }

    /// The sums of all threads, as the input of another step.
    pub fn collect(&self, sinks: Vec<Sink>) -> Result<Rows> {
        sinks.iter().try_fold(0, |all: i64, sink| all.checked_add(sink.total)).ok_or_else(overflow)?;
        let mut sinks = sinks.into_iter();
        let mut all = sinks.next().unwrap_or_else(|| Sink::new(self, None));
        all.flush()?;
        for mut sink in sinks {
            sink.flush()?;
            match self.shape {
                Shape::Array(size) => {
                    let sums = all.cells.states.iter_mut().zip(&sink.cells.states);
                    sums.for_each(|(ours, theirs)| ours.merge_all(size, theirs));
                }
                Shape::Grouped(_) | Shape::Listed => all.keep(sink.columns, sink.cells, sink.len)?,
            }
        }
        let Sink { mut columns, mut cells, mut len, held, .. } = all;
        if let (Shape::Grouped(layout), 1..) = (&self.shape, len) {
            let _sorting = self.memory.hold(cells.bytes() + 24 * len)?;
            cells = cells.group(&mut Ranker::default());
            (len, columns) = (cells.len(), Self::unpack(layout, &cells));
        }
        drop(held);
        let mut states = cells.states.into_iter();
        let weights = if let Some(States::Narrow(weights)) = states.next() { Some(weights) } else { None };
        let states = self.slots().map(|slot| (slot, states.next().unwrap_or_default())).collect();
        let amounts = Amounts { weights, states };
        match (&self.shape, &self.kept[..]) {
            (Shape::Array(size), [_]) => Rows::dense(*size, Vec::new(), amounts, &self.memory),
            (Shape::Array(size), _) => Rows::new(*size, Vec::new(), amounts, &self.memory),
            _ => Rows::new(len, columns, amounts, &self.memory),
        }
    }

    /// Hands on what the sinks of a last step still hold.
    pub fn finish(&self, mut sinks: Vec<Sink>, emit: Emit) -> Result<()> {
        for sink in &mut sinks {
            sink.flush()?;
            let (Shape::Array(_), Some(States::Narrow(weights))) = (&self.shape, sink.cells.states.first())
            else {
                continue;
            };
            for rows in passing(weights.len(), |row| weights[row] != 0).chunks(2 * CHUNK) {
                let states = sink.cells.states.iter().map(|states| states.take(rows)).collect();
                emit(vec![rows.to_vec(); self.kept.len()], states)?;
            }
        }
        Ok(())
    }
}

impl<'a> Sink<'a> {
    pub fn new(target: &'a Target, emit: Option<Emit<'a>>) -> Self {
        let mut cells = Cells { keys: Vec::new(), states: vec![States::Zero; 1 + target.slots().count()] };
        if let Shape::Array(size) = target.shape {
            cells.states[0] = States::Narrow(large_table(0, size));
        }
        let is_wide =
            |layout: &Layout| layout.places.iter().map(|place| place.bits).sum::<u32>() > ARRAY_BITS;
        let hashes = matches!(&target.shape, Shape::Grouped(layout) if is_wide(layout));
        let hashed = hashes.then(|| Hashed::new(target.buffer_bytes));
        let combiner = (target.expects_repeats || !hashes).then(|| Combiner::new(target.buffer_bytes));
        let columns = vec![Vec::new(); target.kept.len()];
        Self { target, emit, total: 0, hashed, combiner, columns, cells, len: 0, held: None }
    }

    pub fn push(&mut self, mut chunk: Chunk) -> Result<()> {
        let target = self.target;
        let mut weights = target.weights(&chunk, None)?;
        let only_counts = matches!(target.shape, Shape::Array(_)) && self.cells.states.len() == 1;
        if let Some(all) = weights.as_mut().filter(|all| !only_counts && all.contains(&0)) {
            let (rows, live) = (passing(chunk.len, |row| all[row] != 0), vec![true; chunk.columns.len()]);
            (*all, chunk) = (gather(all, &rows), chunk.keep(&rows, &live));
        }
        let sum = weights.as_ref().map_or(chunk.len as i128, |all| all.iter().map(|w| i128::from(*w)).sum());
        self.total = (sum + i128::from(self.total)).try_into().map_err(|_| overflow())?;
        if sum == 0 {
            return Ok(());
        }
        let mut states = vec![States::Zero];
        for input in target.weighed.iter().filter(|input| !input.rows.amounts.states.is_empty()) {
            let others = target.weights(&chunk, Some(input.slot))?;
            for (_, all) in &input.rows.amounts.states {
                let mut own = all.take(&chunk.columns[input.slot]);
                others.iter().for_each(|others| own.repeat(others));
                states.push(own);
            }
        }
        let columns = target.kept.iter().map(|variable| std::mem::take(&mut chunk.columns[*variable]));
        let (columns, len) = (columns.collect_vec(), chunk.len);
        match (&target.shape, &mut self.cells.states[..]) {
            (Shape::Array(size), [States::Narrow(counts), sums @ ..]) => {
                match (columns.first(), weights) {
                    (None, _) => counts[0] = self.total,
                    (Some(keys), None) => keys.iter().for_each(|key| counts[*key as usize] += 1),
                    (Some(keys), Some(all)) => {
                        keys.iter().zip(all).for_each(|(key, w)| counts[*key as usize] += w)
                    }
                }
                for (sums, own) in sums.iter_mut().zip(&states[1..]) {
                    sums.merge(*size, columns.first().unwrap_or(&vec![0; len]), own);
                }
                Ok(())
            }
            (Shape::Array(_), _) => Err(Error::internal("an array without counts")),
            (Shape::Grouped(layout), _) => {
                states[0] = States::Narrow(weights.unwrap_or_else(|| vec![1; len]));
                let keys = layout.pack(len, &columns.iter().map(Vec::as_slice).collect_vec());
                let ready = self.group(Cells { keys, states });
                ready.map_or(Ok(()), |cells| self.hand_on(layout, cells))
            }
            (Shape::Listed, _) => {
                let weights = weights.or_else(|| self.emit.map(|_| vec![1; len]));
                states[0] = weights.map_or(States::Zero, States::Narrow);
                match self.emit {
                    Some(emit) => emit(columns, states),
                    None => self.keep(columns, Cells { keys: Vec::new(), states }, len),
                }
            }
        }
    }

    /// Gives cells when it is time to hand some on.
    fn group(&mut self, cells: Cells) -> Option<Cells> {
        if let Some(hashed) = &mut self.hashed
            && hashed.add(&cells)
        {
            return hashed.take_if_full();
        }
        match &mut self.combiner {
            Some(combiner) => combiner.push(&cells).map(Cow::into_owned),
            None => Some(cells),
        }
    }

    fn hand_on(&mut self, layout: &Layout, cells: Cells) -> Result<()> {
        let (len, Some(emit)) = (cells.len(), self.emit) else {
            let len = cells.len();
            return self.keep(Vec::new(), cells, len);
        };
        for start in (0..len).step_by(2 * CHUNK) {
            let part = cells.take(&Vec::from_iter(start as u32..len.min(start + 2 * CHUNK) as u32));
            emit(Target::unpack(layout, &part), part.states)?;
        }
        Ok(())
    }

    /// Appends `len` rows of a list, or as many cells.
    fn keep(&mut self, columns: Vec<Vec<u32>>, cells: Cells, len: usize) -> Result<()> {
        // Vectors grow by doubling.
        let bytes = 2 * (cells.bytes() + 4 * len * columns.len());
        match &mut self.held {
            Some(held) => held.grow(bytes)?,
            None => self.held = Some(self.target.memory.hold(bytes)?),
        }
        self.columns.iter_mut().zip(columns).for_each(|(ours, theirs)| ours.extend(theirs));
        self.cells.keys.resize(self.cells.keys.len().max(cells.keys.len()), Vec::new());
        self.cells.keys.iter_mut().zip(cells.keys).for_each(|(ours, theirs)| ours.extend(theirs));
        for (ours, theirs) in self.cells.states.iter_mut().zip(&cells.states) {
            ours.append(self.len, theirs, len);
        }
        self.len += len;
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let Shape::Grouped(layout) = &self.target.shape else { return Ok(()) };
        let (hashed, combiner) = (self.hashed.as_mut().and_then(Hashed::take), self.combiner.take());
        let mut rest = hashed.into_iter().chain(combiner.into_iter().flat_map(Combiner::finish));
        rest.try_for_each(|cells| self.hand_on(layout, cells))
    }
}
