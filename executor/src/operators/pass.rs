//! One task's pass over its rows: the steps of the join, and the first aggregation.
//!
//! Each part of a row is replaced by its profile (see [`Rows`]), and the three numbers make the key of the row's cell.
//! A voice call (profile 0) from a woman in Lyon (5) to a man in Rome (2) adds one to the cell (0, 5, 2).
//!
//! Cells are written to scratch storage in files called *runs*, with one [`Legend`] that says what their numbers
//! stand for.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, UInt32Array};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::kernels::cmp::neq;
use arrow::datatypes::UInt32Type;
use graphcube_error::{Error, Result};
use graphcube_kernels::cells::stored::{Extent, Recipe};
use graphcube_kernels::cells::{Cells, Combiner, Layout, States, bits_for};
use graphcube_kernels::cpu::tuned;
use graphcube_kernels::encode::{ABSENT, ByOrdinal, Legend, ProfileTable, Profiler};
use graphcube_kernels::roster::id_hashes;
use graphcube_kernels::wire::Reader;
use graphcube_planner::sizes::mix;
use graphcube_proto::report::Kind;
use graphcube_proto::{self as proto, Aggregated, Fault, Run, fault};
use graphcube_store::storage::{Storage, child, parse_url};
use itertools::Itertools;

use super::rows::{End, Rows, recalls_ends};
use super::shares::Shares;
use crate::plan::{Output, required, unique};

/// Runs are the unit in which the next stage is shared out.
const RUN_CELLS: u64 = 1 << 18;
const ROWS_PER_REPORT: u64 = 1 << 20;

/// What the numbers in a label's table of ids stand for.
pub(super) struct Meanings {
    profiles: ProfileTable,
    /// If they are ordinals, the profile of each.
    codes: Option<ByOrdinal>,
}

impl Meanings {
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader(bytes);
        let profiles = ProfileTable::unpack(&mut reader)?;
        let ordinals = (!reader.is_empty()).then(|| reader.count()).transpose()?;
        Ok(Self {
            profiles,
            codes: ordinals
                .map(|count| reader.integers(count, |code| code as u32).map(ByOrdinal::new))
                .transpose()?,
        })
    }
}

enum Profiles<'a> {
    /// Numbered by this task, from its first rows on.
    Own(Option<Profiler>),
    End(&'a Meanings),
}

impl Profiles<'_> {
    fn count(&self) -> usize {
        match self {
            Self::Own(profiler) => profiler.as_ref().map_or(0, Profiler::count),
            Self::End(label) => label.profiles.profiles,
        }
    }

    /// What this task holds for them.
    fn bytes(&self) -> usize {
        if let Self::Own(Some(profiler)) = self { profiler.bytes() } else { 0 }
    }
}

pub(super) struct Pass<'a> {
    message: &'a proto::Aggregate,
    storage: &'a Storage,
    output: &'a Output,
    recipes: Vec<Recipe>,
    extents: Vec<Extent>,
    parts: Vec<Profiles<'a>>,
    widths: Vec<u32>,
    layout: Layout,
    combiner: Combiner,
    /// The run being filled, and its cells.
    run: (Vec<u8>, u64),
    /// Per part, the profiles that cells have used, and those of the sampled cells.
    used: Vec<Vec<bool>>,
    sample: Vec<Vec<u32>>,
    cells: u64,
    shares: Shares,
    /// The rows that the driver has been told of.
    reported: u64,
    result: Aggregated,
}

pub(super) fn fault(kind: fault::Kind, part: usize, id: Option<String>) -> Fault {
    Fault { kind: kind.into(), part: part as u32, id }
}

impl<'a> Pass<'a> {
    /// `labels` has the profiles of each of the message's labels.
    pub fn new(
        message: &'a proto::Aggregate,
        storage: &'a Storage,
        labels: &'a [Meanings],
        output: &'a Output,
    ) -> Result<Self> {
        let profiles = |part: &proto::Part| match part.probe {
            Some(probe) => Profiles::End(&labels[probe.vertices as usize]),
            None => Profiles::Own(None),
        };
        let parts = message.parts.iter().map(profiles).collect_vec();
        let width =
            |part: &Profiles| if matches!(part, Profiles::Own(_)) { 32 } else { bits_for(part.count()) };
        let widths = parts.iter().map(width).collect_vec();
        Ok(Self {
            recipes: crate::recipes(&message.states)?,
            extents: vec![Extent::default(); message.states.len()],
            layout: Layout::new(&widths),
            combiner: Combiner::new(message.memory as usize / 3),
            run: Default::default(),
            used: vec![Vec::new(); parts.len()],
            sample: vec![Vec::new(); parts.len()],
            cells: 0,
            shares: Shares::default(),
            reported: 0,
            result: Aggregated {
                legend: child(&parse_url(&message.folder)?, &format!("legend-{}", unique())).to_string(),
                ..Aggregated::default()
            },
            message,
            storage,
            output,
            parts,
            widths,
        })
    }

    /// The first step, which needs no table of ids: it numbers the rows' own profiles, and marks self-loops.
    pub fn begin(&mut self, rows: &mut Rows) -> Result<Option<Fault>> {
        if self.message.id.is_some_and(|id| has_empty(&rows.columns[id as usize])) {
            return Ok(Some(fault(fault::Kind::EmptyId, 0, None)));
        }
        let count = rows.len();
        for (profiles, part, numbers) in
            itertools::izip!(&mut self.parts, &self.message.parts, &mut rows.parts)
        {
            let Profiles::Own(profiler) = profiles else { continue };
            let columns = part.columns.iter().map(|column| &rows.columns[*column as usize]);
            let profiler =
                profiler.get_or_insert_with(|| Profiler::new(columns.clone().map(|c| c.data_type())));
            *numbers = Arc::new(UInt32Array::from(profiler.intern(columns, count)?));
        }
        if self.message.dispensable
            && self.parts.iter().map(Profiles::bytes).sum::<usize>() as u64 > self.message.memory
        {
            return Err(Error::Limit("its columns have more values than fit in memory".to_owned()));
        }
        rows.keep(self.message, std::iter::empty());
        if self.message.count_loops {
            let [source, target] = End::both(self.message)?;
            rows.apart = Arc::new(match &rows.ordinals[..] {
                [sources, targets] => neq(sources, targets)?,
                _ => BooleanArray::new(source.keys(rows)?.differ(&target.keys(rows)?)?, None),
            });
        }
        Ok(None)
    }

    /// Replaces an end by its profiles, given its `numbers` in its label's table of ids. An edge whose end has none is
    /// dropped, or is a fault.
    pub fn join(&mut self, rows: &mut Rows, end: End, mut numbers: Vec<u32>) -> Result<Option<Fault>> {
        let dangling = tuned(|| numbers.iter().fold(false, |any, number| any | (*number == ABSENT)));
        if dangling
            && !self.message.skip_dangling
            && let Some(row) = numbers.iter().position(|number| *number == ABSENT)
        {
            let id = end.keys(rows)?.show(row, &end.label.id_type.parse()?);
            return Ok(Some(fault(fault::Kind::Dangling, end.part, id)));
        }
        if dangling {
            let ids = (!recalls_ends(self.message)).then(|| id_hashes(&rows.parts[end.part])).transpose()?;
            for row in numbers.iter().positions(|number| *number == ABSENT) {
                self.shares.skip(rows.own_profiles()[row], ids.as_ref().map(|ids| ids[row]));
            }
        }
        let kept = dangling.then(|| BooleanBuffer::collect_bool(numbers.len(), |row| numbers[row] != ABSENT));
        if let Profiles::End(Meanings { codes: Some(codes), .. }) = self.parts[end.part] {
            required(codes.translate(&mut numbers), "the profile of an ordinal")?;
        }
        rows.parts[end.part] = Arc::new(UInt32Array::from(numbers));
        if let Some(kept) = kept {
            self.result.skipped += (kept.len() - kept.count_set_bits()) as u64;
            rows.filter(&BooleanArray::new(kept, None))?;
        }
        Ok(None)
    }

    /// The last step, for rows whose parts are all profiles.
    pub async fn add(&mut self, rows: Rows) -> Result<()> {
        self.result.rows += rows.len() as u64;
        if rows.len() > 0 {
            let cells = self.cells_of(&rows)?;
            // The rows of a whole view are distinct already.
            let is_distinct = self.message.merges && !self.message.repeats;
            let ready = if is_distinct { Some(Cow::Borrowed(&cells)) } else { self.combiner.push(&cells) };
            if let Some(cells) = ready {
                self.hand_on(&cells).await?;
            }
        }
        self.report_progress(ROWS_PER_REPORT).await
    }

    async fn report_progress(&mut self, least: u64) -> Result<()> {
        let rows = self.result.rows + self.result.skipped - self.reported;
        if rows < least {
            return Ok(());
        }
        self.reported += rows;
        self.output.report(Kind::Progress(rows)).await
    }

    fn cells_of(&mut self, rows: &Rows) -> Result<Cells> {
        let (count, columns) = (rows.len(), &rows.columns);
        let profiles = rows.parts.iter().map(|part| &part.as_primitive::<UInt32Type>().values()[..]);
        let apart = rows.apart.as_boolean_opt().map(|apart| NullBuffer::new(apart.values().clone()));
        if let Some(apart) = apart.as_ref().filter(|apart| apart.null_count() > 0) {
            self.result.loops += apart.null_count() as u64;
            let own = rows.own_profiles();
            (!apart.inner()).set_indices().for_each(|row| self.shares.of(own[row]).loops += 1);
        }
        let states =
            self.recipes.iter().zip(&mut self.extents).map(|(recipe, extent)| match self.message.merges {
                true => recipe.of_view(columns, &columns[self.message.states[0].inputs[0] as usize], extent),
                false => recipe.of_rows(columns, count, apart.as_ref(), extent),
            });
        Ok(Cells { keys: self.layout.pack(count, &profiles.collect_vec()), states: states.try_collect()? })
    }

    async fn hand_on(&mut self, cells: &Cells) -> Result<()> {
        let profiles = Legend::profiles(&self.widths, &cells.keys);
        for (part, profiles, used) in itertools::izip!(&self.parts, &profiles, &mut self.used) {
            used.resize(part.count(), false);
            profiles.iter().for_each(|profile| used[*profile as usize] = true);
        }
        if let ([own, _, _], [States::Narrow(counts), ..], false) =
            (&profiles[..], &cells.states[..], self.message.merges)
        {
            own.iter().zip(counts).for_each(|(own, count)| self.shares.of(*own).rows += *count as u64);
        }
        // Reservoir sampling: the nth cell takes a random one of n places, if the sample has that place.
        let size = self.message.sample_cells as usize;
        for cell in 0..cells.len() {
            self.cells += 1;
            let place = ((u128::from(mix(self.cells)) * u128::from(self.cells)) >> 64) as usize;
            if self.cells as usize <= size {
                self.sample
                    .iter_mut()
                    .zip(&profiles)
                    .for_each(|(sample, profiles)| sample.push(profiles[cell]));
            } else if place < size {
                self.sample
                    .iter_mut()
                    .zip(&profiles)
                    .for_each(|(sample, profiles)| sample[place] = profiles[cell]);
            }
        }
        // A drained array is large, and the next stage should get it in pieces that it can share out.
        let piece = RUN_CELLS as usize;
        for start in (0..cells.len()).step_by(piece) {
            let end = cells.len().min(start + piece);
            match end - start == cells.len() {
                true => cells.pack(&mut self.run.0),
                false => cells.take(&(start as u32..end as u32).collect_vec()).pack(&mut self.run.0),
            }
            self.run.1 += (end - start) as u64;
            if self.run.1 >= RUN_CELLS || 8 * self.run.0.len() as u64 >= self.message.memory {
                self.end_run().await?;
            }
        }
        Ok(())
    }

    async fn end_run(&mut self) -> Result<()> {
        let (mut bytes, cells) = std::mem::take(&mut self.run);
        if cells > 0 {
            let url = child(&parse_url(&self.message.folder)?, &format!("run-{}", unique()));
            bytes.shrink_to_fit();
            let legend = self.result.legend.clone();
            self.result.runs.push(Run { url: url.to_string(), legend, cells, bytes: bytes.len() as u64 });
            self.storage.put(&url, bytes).await?;
        }
        Ok(())
    }

    /// Reports what it has written, with the task's files of `ends`. A task that had no rows says nothing.
    pub async fn finish(mut self, ends: Vec<proto::Written>) -> Result<()> {
        if self.result.rows + self.result.skipped == 0 {
            return Ok(());
        }
        for cells in std::mem::replace(&mut self.combiner, Combiner::new(0)).finish() {
            self.hand_on(&cells).await?;
        }
        self.end_run().await?;
        self.report_progress(1).await?;
        let segments = match self.parts.first().filter(|_| self.message.segmented) {
            Some(Profiles::Own(Some(own))) => Some(own.table()?),
            _ => None,
        };
        let shares = self.shares.finish(segments.as_ref())?;
        let parts = itertools::izip!(&self.parts, &self.message.parts, &self.used);
        let tables = parts.map(|(profiles, part, used)| match profiles {
            Profiles::Own(profiler) => {
                required(profiler.as_ref(), "rows")?.table()?.of_used(&part.fields, used)
            }
            Profiles::End(label) => label.profiles.of_used(&part.fields, used),
        });
        let legend = Legend { widths: self.widths, tables: tables.try_collect()?, sample: self.sample };
        self.storage.put(&parse_url(&self.result.legend)?, legend.to_bytes()?).await?;
        let extent = |Extent { magnitude, largest }| proto::Extent { magnitude, largest };
        let extents = self.extents.into_iter().map(extent).collect();
        self.output.report(Kind::Aggregated(Aggregated { extents, shares, ends, ..self.result })).await
    }
}

fn has_empty(ids: &ArrayRef) -> bool {
    ids.null_count() > 0
        || ids.as_string_view_opt().is_some_and(|text| text.views().iter().any(|view| *view as u32 == 0))
        || ids.as_binary_opt::<i32>().is_some_and(|bytes| bytes.offsets().lengths().contains(&0))
}
