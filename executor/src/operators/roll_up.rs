//! Computes cuboids from the cells that `Scatter` sent, and writes them as Parquet.
//!
//! A *batch* is a tree of cuboids, each rolled up from its parent: the root (city, kind, year) gives (city, kind) and
//! (city, year), and one of those gives (city). A *slice* is a range of the root's keys, such as the cities from A to
//! F. It is small enough to stay in the cache while the whole tree is computed from it.
//!
//! A task takes its slices in the order of their keys, so each file is sorted. A key may start with the *segment* that
//! the cell's rows are from. A file then ends wherever the segment does, and has no column for it.

use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::{Int64Type, SchemaRef};
use graphcube_error::{Error, Result};
use graphcube_kernels::cells::{Cells, Place, Ranker, Repack};
use graphcube_kernels::wire::Reader;
use graphcube_proto::report::Kind;
use graphcube_proto::{self as proto, Bag, Batch, Written, operator};
use graphcube_store::storage::Storage;
use itertools::Itertools;
use tokio::task::JoinSet;

use super::scatter::load_dictionaries;
use super::shuffle::Inbox;
use crate::plan::{Batches, Once, Operator, Output, Partition, message_schema, required};
use crate::writer::{Columns, CuboidWriter, KeyColumn, written};

/// Files on their way to the store, per task.
const SAVING: usize = 16;

pub struct RollUp {
    bag: Bag,
    folder: String,
    storage: Storage,
    /// With the segment that each code stands for.
    columns: Once<(Arc<Columns>, Vec<u32>)>,
}

/// The files of one view.
struct Target {
    view: u32,
    writer: CuboidWriter,
    /// If its key starts with the segment: the place of that, and the way to a key without it.
    cut: Option<(Place, Repack)>,
    /// That of the open file.
    segment: Option<u32>,
}

/// One task at work.
struct Worker<'a> {
    operator: &'a RollUp,
    output: &'a Output,
    columns: Arc<Columns>,
    segments: &'a [u32],
    ranker: Ranker,
    /// Each with the bytes that it holds.
    saving: JoinSet<Result<(Written, u64)>>,
    saving_bytes: u64,
}

impl RollUp {
    pub fn new(message: proto::RollUp, storage: Storage) -> Result<Self> {
        Ok(Self {
            bag: required(message.bag, "its bag")?,
            folder: message.folder,
            storage,
            columns: Once::default(),
        })
    }

    async fn load(storage: Storage, bag: Bag) -> Result<(Arc<Columns>, Vec<u32>)> {
        let values = load_dictionaries(storage, bag.dictionaries.clone()).await?;
        let segments = bag.segments.iter().map(|at| values[*at as usize].values.as_primitive::<Int64Type>());
        let segments = segments.flat_map(|numbers| numbers.values()).map(|number| *number as u32).collect();
        let keys = bag
            .dictionaries
            .iter()
            .zip(values)
            .map(|(named, found)| KeyColumn::new(&named.name, found.values));
        let recipes = crate::recipes(&bag.states)?;
        let states =
            bag.stored.into_iter().map(|s| (s.name, s.state as usize, recipes[s.state as usize].clone()));
        Ok((Arc::new(Columns { keys: keys.try_collect()?, states: states.collect() }), segments))
    }

    async fn roll_up(&self, parcels: Batches, output: &Output) -> Result<()> {
        let mut inbox = Inbox::receive(parcels, self.bag.memory as usize / 4).await?;
        output.report(Kind::Shuffled(inbox.bytes)).await?;
        let loaded = self.columns.get(Self::load(self.storage.clone(), self.bag.clone())).await?;
        let mut worker = Worker {
            operator: self,
            output,
            columns: loaded.0.clone(),
            segments: &loaded.1,
            ranker: Ranker::default(),
            saving: JoinSet::new(),
            saving_bytes: 0,
        };
        for tags in inbox.tags().chunk_by(|a, b| a >> 32 == b >> 32) {
            worker.batch(&self.bag.batches[(tags[0] >> 32) as usize], tags, &mut inbox).await?;
        }
        while !worker.saving.is_empty() {
            worker.await_one_save().await?;
        }
        Ok(())
    }
}

impl Worker<'_> {
    async fn batch(&mut self, batch: &Batch, slices: &[u64], inbox: &mut Inbox) -> Result<()> {
        let repack = |step: &proto::Step| {
            let parent = &batch.steps[step.parent as usize].key;
            let kept = parent.iter().positions(|column| step.key.contains(column)).collect_vec();
            match kept.iter().map(|field| &parent[*field]).eq(&step.key) {
                true => Ok(Repack::new(&self.columns.layout(parent), &kept)),
                false => Err(Error::internal("a cuboid's key is not part of its parent's")),
            }
        };
        let repacks: Vec<_> = batch.steps.iter().map(repack).try_collect()?;
        let of_step =
            |step: &proto::Step| step.views.iter().map(|view| self.target(step, view)).collect_vec();
        let mut targets = batch.steps.iter().map(of_step).collect_vec();
        for &slice in slices {
            // The cuboids from the root down to the current one, with their steps.
            let mut path = vec![(0, self.root(inbox, slice)?)];
            let mut computed = 0;
            for (number, step) in batch.steps.iter().enumerate() {
                if number > 0 {
                    let parent = path.iter().rposition(|(parent, _)| *parent == step.parent as usize);
                    path.truncate(
                        parent.ok_or_else(|| Error::internal("a cuboid does not follow its parent"))? + 1,
                    );
                    path.push((number, path[path.len() - 1].1.roll_up(&repacks[number], &mut self.ranker)));
                }
                let last = path.len() - 1;
                for target in &mut targets[number] {
                    let cells = &mut path[last].1;
                    self.write(target, cells).await?;
                    computed += cells.len() as u64;
                }
                if number % 64 == 63 || number + 1 == batch.steps.len() {
                    self.relieve(&mut targets).await?;
                }
            }
            self.output.report(Kind::Progress(computed)).await?;
        }
        for target in targets.iter_mut().flatten() {
            self.save(target).await?;
        }
        Ok(())
    }

    fn target(&self, step: &proto::Step, view: &proto::View) -> Target {
        let layout = self.columns.layout(&step.key);
        let is_cut = step.key.first().is_some_and(|first| Some(*first) == self.operator.bag.segments);
        let cut =
            is_cut.then(|| (layout.places[0], Repack::new(&layout, &(1..step.key.len()).collect_vec())));
        let key = &step.key[usize::from(is_cut)..];
        let writer = CuboidWriter::new(self.columns.clone(), key, &view.states, &self.operator.folder);
        Target { view: view.number, writer, cut, segment: None }
    }

    /// Leaves `cells` as they were.
    async fn write(&mut self, target: &mut Target, cells: &mut Cells) -> Result<()> {
        let Some((place, repack)) = &target.cut else { return target.writer.write(cells, &mut self.ranker) };
        let segments = place.codes(&cells.keys[place.word], |code| self.segments[code as usize]);
        let (mut keys, mut start) = (repack.apply(&cells.keys), 0);
        std::mem::swap(&mut keys, &mut cells.keys);
        for own in segments.chunk_by(|a, b| a == b) {
            if target.segment != Some(own[0]) {
                self.save(target).await?;
                target.segment = Some(own[0]);
            }
            let rows = start..start + own.len() as u32;
            start = rows.end;
            match own.len() == cells.len() {
                true => target.writer.write(cells, &mut self.ranker)?,
                false => target.writer.write(&cells.take(&rows.collect_vec()), &mut self.ranker)?,
            }
        }
        cells.keys = keys;
        Ok(())
    }

    /// Merges a slice's parcels. Many tasks may have sent the same cells, so they are grouped along the way.
    fn root(&mut self, inbox: &mut Inbox, slice: u64) -> Result<Cells> {
        let (mut cells, mut grouped) = (Cells::default(), 0);
        for kept in inbox.take(slice) {
            let more = Cells::unpack(&mut Reader(&inbox.open(kept)?))?;
            if cells.is_empty() {
                cells = more
            } else {
                cells.append(&more)
            }
            if cells.len() > 2 * grouped + 4 * self.operator.bag.slice_cells as usize {
                cells = cells.group(&mut self.ranker);
                grouped = cells.len();
            }
        }
        Ok(cells.group(&mut self.ranker))
    }

    /// Encodes waiting cells and ends files early, the largest first, to stay within memory.
    async fn relieve(&mut self, targets: &mut [Vec<Target>]) -> Result<()> {
        let share = self.operator.bag.memory as usize / 4;
        let mut targets = targets.iter_mut().flatten().collect_vec();
        let mut waiting: usize = targets.iter().map(|target| target.writer.waiting_bytes()).sum();
        targets.sort_by_key(|target| std::cmp::Reverse(target.writer.waiting_bytes()));
        for target in &mut targets {
            if waiting > share / 2 {
                waiting -= target.writer.waiting_bytes();
                target.writer.flush(&mut self.ranker)?;
            }
        }
        let mut held: usize = targets.iter().map(|target| target.writer.held()).sum();
        targets.sort_by_key(|target| std::cmp::Reverse(target.writer.held()));
        for target in targets {
            if held > share || target.writer.is_full() {
                held -= target.writer.held();
                self.save(target).await?;
            }
        }
        tokio::task::yield_now().await;
        Ok(())
    }

    async fn save(&mut self, target: &mut Target) -> Result<()> {
        let Some((spool, rows)) = target.writer.finish(&mut self.ranker)? else { return Ok(()) };
        let (storage, view, segment) = (self.operator.storage.clone(), target.view, target.segment);
        let held = spool.held().len() as u64;
        self.saving_bytes += held;
        self.saving.spawn(async move {
            Ok((Written { view, segment, ..written(spool.save(&storage).await?, rows) }, held))
        });
        while self.saving.len() >= SAVING || self.saving_bytes > self.operator.bag.memory / 8 {
            self.await_one_save().await?;
        }
        Ok(())
    }

    async fn await_one_save(&mut self) -> Result<()> {
        let Some(saved) = self.saving.join_next().await else { return Ok(()) };
        let (written, held) = saved??;
        self.saving_bytes -= held;
        self.output.report(Kind::Written(written)).await
    }
}

impl Operator for RollUp {
    fn name(&self) -> &'static str {
        "RollUpExec"
    }

    fn schema(&self) -> SchemaRef {
        message_schema()
    }

    fn to_proto(&self) -> Option<operator::Kind> {
        Some(operator::Kind::RollUp(proto::RollUp {
            bag: Some(self.bag.clone()),
            folder: self.folder.clone(),
        }))
    }

    fn run(self: Arc<Self>, input: Batches, partition: Partition) -> Batches {
        Output::stream(partition.metrics, |output| async move { self.roll_up(input, &output).await })
    }
}
