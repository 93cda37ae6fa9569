//! One pass over rows, with the vertex tables that they need at hand: the join and the first aggregation.
//!
//! A row has up to three *parts*: its own dimensions, its source's and its target's. Each part's values are numbered
//! as a profile, and the three numbers make the key of the row's cell. A voice call (profile 0) from a woman in Lyon
//! (5) to a man in Rome (2) adds one to the cell (0, 5, 2).
//!
//! Cells are written to scratch storage in files called *runs*, with one [`Legend`] that says what their numbers
//! stand for.

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::buffer::NullBuffer;
use arrow::util::display::array_value_to_string;
use graphcube_error::{Error, Result};
use graphcube_kernels::cells::stored::{Extent, Recipe};
use graphcube_kernels::cells::{Cells, Combiner, Layout, bits_for};
use graphcube_kernels::encode::{ABSENT, Legend, Profiler};
use graphcube_planner::sizes::mix;
use graphcube_proto::{self as proto, Aggregated, Fault, Run, fault};
use graphcube_store::storage::{Storage, child, parse_url};
use itertools::Itertools;

use super::flatten::drop_dangling;
use super::vertices::Vertices;
use crate::plan::{required, unique};

/// Runs are the unit in which the next stage is shared out.
const RUN_CELLS: u64 = 1 << 18;

enum Profiles<'a> {
    Own(Profiler),
    End { column: usize, vertices: &'a Vertices },
}

impl Profiles<'_> {
    fn profiler(&self) -> &Profiler {
        match self {
            Self::Own(profiler) => profiler,
            Self::End { vertices, .. } => &vertices.profiler,
        }
    }
}

pub(super) struct Pass<'a> {
    message: &'a proto::Aggregate,
    storage: &'a Storage,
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
    result: Aggregated,
}

pub(super) fn fault(kind: fault::Kind, part: usize, id: Option<String>) -> Fault {
    Fault { kind: kind.into(), part: part as u32, id }
}

impl<'a> Pass<'a> {
    /// `ends` has the vertex table of each part that is looked up, and `first` shows the input's types.
    pub fn new(
        message: &'a proto::Aggregate,
        storage: &'a Storage,
        ends: &[&'a Vertices],
        first: &RecordBatch,
    ) -> Result<Self> {
        let mut ends = ends.iter();
        let parts = message.parts.iter().map(|part| {
            Ok(match part.probe {
                Some(probe) => Profiles::End {
                    column: probe.column as usize,
                    vertices: required(ends.next(), "a vertex table")?,
                },
                None => Profiles::Own(Profiler::new(
                    part.columns.iter().map(|c| first.column(*c as usize).data_type()),
                )),
            })
        });
        let parts = parts.collect::<Result<Vec<_>>>()?;
        let width = |part: &Profiles| {
            if matches!(part, Profiles::Own(_)) { 32 } else { bits_for(part.profiler().count()) }
        };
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
            result: Aggregated {
                legend: child(&parse_url(&message.folder)?, &format!("legend-{}", unique())).to_string(),
                ..Aggregated::default()
            },
            message,
            storage,
            parts,
            widths,
        })
    }

    /// Gives a fault if the rows cannot be taken.
    pub async fn add(&mut self, rows: RecordBatch) -> Result<Option<Fault>> {
        if self.message.id.is_some_and(|id| has_empty(rows.column(id as usize))) {
            return Ok(Some(fault(fault::Kind::EmptyId, 0, None)));
        }
        let (mut ends, mut found) = (Vec::new(), Vec::new());
        for (part, profiles) in self.parts.iter().enumerate() {
            let Profiles::End { column, vertices } = profiles else { continue };
            let (ids, numbers) = (rows.column(*column), vertices.ids.find(rows.column(*column)));
            if !self.message.skip_dangling && numbers.contains(&ABSENT) {
                let row =
                    numbers.iter().position(|number| *number == ABSENT).filter(|row| ids.is_valid(*row));
                let id = row.map(|row| array_value_to_string(ids, row)).transpose()?;
                return Ok(Some(fault(fault::Kind::Dangling, part, id)));
            }
            ends.push(*column);
            found.push(numbers);
        }
        let read = rows.num_rows();
        let rows = if self.message.skip_dangling { drop_dangling(rows, &mut found)? } else { rows };
        self.result.skipped += (read - rows.num_rows()) as u64;
        self.result.rows += rows.num_rows() as u64;
        if rows.num_rows() == 0 {
            return Ok(None);
        }
        let cells = self.cells_of(&rows, &ends, found)?;
        // The rows of a view are distinct already.
        let ready = if self.message.merges { Some(cells) } else { self.combiner.push(&cells) };
        if let Some(cells) = ready {
            self.hand_on(&cells).await?;
        }
        Ok(None)
    }

    fn cells_of(&mut self, rows: &RecordBatch, ends: &[usize], found: Vec<Vec<u32>>) -> Result<Cells> {
        let (count, columns, mut found) = (rows.num_rows(), rows.columns(), found.into_iter());
        let profiles =
            self.parts.iter_mut().zip(&self.message.parts).map(|(profiles, part)| match profiles {
                Profiles::Own(profiler) => {
                    profiler.intern(part.columns.iter().map(|column| &columns[*column as usize]), count)
                }
                Profiles::End { .. } => {
                    found.next().ok_or_else(|| Error::internal("an end was not looked up"))
                }
            });
        let profiles: Vec<_> = profiles.try_collect()?;
        let apart = match ends {
            _ if !self.message.count_loops => None,
            [source, target] => {
                let differ = arrow::compute::kernels::cmp::neq(&columns[*source], &columns[*target])?;
                Some(NullBuffer::new(differ.into_parts().0))
            }
            _ => return Err(Error::internal("self-loops were to be counted in rows with no ends")),
        };
        self.result.loops += apart.as_ref().map_or(0, |apart| apart.null_count() as u64);
        let states =
            self.recipes.iter().zip(&mut self.extents).map(|(recipe, extent)| match self.message.merges {
                true => recipe.of_view(columns, &columns[self.message.states[0].inputs[0] as usize], extent),
                false => recipe.of_rows(columns, count, apart.as_ref(), extent),
            });
        Ok(Cells {
            keys: self.layout.pack(count, &profiles.iter().map(Vec::as_slice).collect_vec()),
            states: states.try_collect()?,
        })
    }

    async fn hand_on(&mut self, cells: &Cells) -> Result<()> {
        let profiles = Legend::profiles(&self.widths, &cells.keys);
        for (part, profiles, used) in itertools::izip!(&self.parts, &profiles, &mut self.used) {
            used.resize(part.profiler().count(), false);
            profiles.iter().for_each(|profile| used[*profile as usize] = true);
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

    pub async fn finish(mut self) -> Result<Aggregated> {
        if let Some(cells) = std::mem::replace(&mut self.combiner, Combiner::new(0)).finish() {
            self.hand_on(&cells).await?;
        }
        self.end_run().await?;
        let parts = itertools::izip!(&self.parts, &self.message.parts, &self.used);
        let tables = parts
            .map(|(profiles, part, used)| profiles.profiler().table(&part.fields, used))
            .try_collect()?;
        let legend = Legend { widths: self.widths, tables, sample: self.sample };
        self.storage.put(&parse_url(&self.result.legend)?, legend.to_bytes()?).await?;
        let extent = |Extent { magnitude, largest }| proto::Extent { magnitude, largest };
        Ok(Aggregated { extents: self.extents.into_iter().map(extent).collect(), ..self.result })
    }
}

fn has_empty(ids: &ArrayRef) -> bool {
    use arrow::array::AsArray;
    ids.null_count() > 0
        || ids.as_string_view_opt().is_some_and(|text| text.views().iter().any(|view| *view as u32 == 0))
}
