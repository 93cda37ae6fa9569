//! Reads the rows of a tie as ordinals: from stored links, or from an input that looks up the ids.
//!
//! Links are stored sorted by either end. So for the calls of one person, it takes the file that is sorted by caller,
//! and reads the one stretch of it that can have that ordinal.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::AsArray;
use arrow::buffer::Buffer;
use arrow::datatypes::UInt64Type;
use futures::{StreamExt, TryStreamExt};
use graphcube_error::Result;
use graphcube_kernels::matching::links::{Entry, Piece, directory, directory_bytes};
use graphcube_kernels::matching::{Domain, Held};
use graphcube_planner::pattern::network::Reading;
use graphcube_proto::Links;
use graphcube_store::storage::Pin;
use itertools::Itertools;
use rayon::prelude::*;
use tokio_util::task::AbortOnDropHandle;

use super::Attempt;
use crate::plan::{pin_from_proto, required};

/// A file is read, and cached, in at most this many stretches, of at least this many pieces.
const STRETCHES: usize = 32;
/// So many pieces are unpacked between two looks at the memory.
const ROUND: usize = 256;

/// A column of ordinals for each member of a tie, without those that come twice.
pub(super) struct Listed {
    pub columns: Vec<Vec<u32>>,
    held: Held,
}

impl Listed {
    fn append(&mut self, columns: Vec<Vec<u32>>) -> Result<()> {
        // Vectors grow by doubling.
        self.held.grow(8 * columns.iter().map(Vec::len).sum::<usize>())?;
        self.columns.iter_mut().zip(columns).for_each(|(all, more)| all.extend(more));
        Ok(())
    }
}

/// Picks from some rows of a listing those that a tie has.
struct Selection<'a> {
    members: &'a [usize],
    /// For each of those, unless every ordinal is in play.
    domains: Vec<Option<&'a Domain>>,
    columns: Vec<usize>,
    /// The ends are swapped, which a self-loop is left out of.
    is_turned: bool,
}

impl Selection<'_> {
    fn apply(&self, rows: &[Vec<u32>]) -> Vec<Vec<u32>> {
        let mut kept = None::<Vec<u32>>;
        let mut keep = |test: &dyn Fn(&mut Vec<u32>)| {
            test(kept.get_or_insert_with(|| (0..rows[0].len() as u32).collect()))
        };
        let mut firsts = Vec::new();
        for (position, (member, column)) in self.members.iter().zip(&self.columns).enumerate() {
            let own = &rows[*column];
            match (self.members[..position].iter().position(|other| other == member), self.domains[position])
            {
                (Some(first), _) => {
                    keep(&|kept| retain(kept, |row| own[row] == rows[self.columns[first]][row]))
                }
                (None, domain) => {
                    domain
                        .into_iter()
                        .for_each(|domain| keep(&|kept| retain(kept, |row| domain.contains(own[row]))));
                    firsts.push(own);
                }
            }
        }
        if self.is_turned {
            keep(&|kept| retain(kept, |row| rows[0][row] != rows[1][row]));
        }
        let picked = |all: &Vec<u32>| match &kept {
            Some(kept) => kept.iter().map(|row| all[*row as usize]).collect(),
            None => all.clone(),
        };
        firsts.into_iter().map(picked).collect()
    }
}

/// Without a branch, which a filter that keeps half would mispredict.
#[inline(always)]
fn retain(rows: &mut Vec<u32>, test: impl Fn(usize) -> bool) {
    let mut kept = 0;
    for position in 0..rows.len() {
        rows[kept] = rows[position];
        kept += usize::from(test(rows[position] as usize));
    }
    rows.truncate(kept);
}

impl Attempt<'_> {
    /// The share of a member's ordinals that are in play.
    pub(super) fn share(&self, member: usize, domains: &[Arc<Domain>]) -> f64 {
        let size = self.of.message.members[member].size;
        if size == 0 { 1.0 } else { domains[member].len() as f64 / f64::from(size) }
    }

    /// The rows of all `readings` whose ordinals are in the domains of these `members`.
    pub(super) fn list(
        &self,
        members: &[usize],
        readings: &[Reading],
        domains: &[Arc<Domain>],
    ) -> Result<Listed> {
        let share = |position: &usize| self.share(members[*position], domains);
        let own =
            (0..members.len()).map(|n| Some(&*domains[members[n]]).filter(|_| share(&n) < 1.0)).collect_vec();
        let mut listed =
            Listed { columns: vec![Vec::new(); members.iter().unique().count()], held: self.memory.hold(0)? };
        for reading in readings {
            let selections =
                [false, true].into_iter().take(1 + usize::from(reading.both_ways)).map(|is_turned| {
                    let columns =
                        reading.columns.iter().map(|c| if *c < 2 { c ^ usize::from(is_turned) } else { *c });
                    Selection { members, domains: own.clone(), columns: columns.collect(), is_turned }
                });
            let (selections, listing) =
                (selections.collect_vec(), &self.of.message.listings[reading.listing]);
            if let Some(input) = listing.input {
                let (_, mut stream) = self.input(input)?;
                while let Some(batch) = self.wait(stream.try_next())? {
                    let columns =
                        batch.columns().iter().map(|column| column.as_primitive::<UInt64Type>().values());
                    let rows =
                        columns.map(|all| all.iter().map(|ordinal| *ordinal as u32).collect()).collect_vec();
                    selections.iter().try_for_each(|selection| listed.append(selection.apply(&rows)))?;
                }
                continue;
            }
            let ends = (0..members.len().min(2)).min_by(|a, b| share(a).total_cmp(&share(b)));
            let narrowest = required(ends, "the members of a tie")?;
            for selection in &selections {
                let (end, with_ordinals) = (selection.columns[narrowest], reading.columns.contains(&2));
                let (pieces, _held) = self.pieces(&listing.links, end, own[narrowest], with_ordinals)?;
                for round in pieces.chunks(ROUND) {
                    let picked = round.par_iter().map(|piece| {
                        let mut rows = piece.unpack()?;
                        rows.swap(0, end);
                        Ok(selection.apply(&rows))
                    });
                    self.wait(async { Ok(()) })?;
                    picked
                        .collect::<Result<Vec<_>>>()?
                        .into_iter()
                        .try_for_each(|rows| listed.append(rows))?;
                }
            }
        }
        Ok(listed)
    }

    /// The pieces that are sorted by this end, and may have one of `keys` there.
    pub(super) fn pieces(
        &self,
        links: &[Links],
        end: usize,
        keys: Option<&Domain>,
        with_ordinals: bool,
    ) -> Result<(Vec<Piece>, Held)> {
        let files = links.iter().map(|links| {
            let file = required(links.by_end.get(end), "a file of links")?;
            Ok((pin_from_proto(file.file.clone())?, 0..directory_bytes(file.pieces)))
        });
        let files = files.collect::<Result<Vec<_>>>()?;
        let directories = self.read(files.clone())?.iter().map(|bytes| directory(bytes)).collect_vec();
        let is_wanted = |entry: &Entry| keys.is_none_or(|keys| keys.meets(entry.keys));
        let (mut stretches, mut ranges) = (Vec::new(), Vec::new());
        for (links, (pin, _), entries) in itertools::izip!(links, &files, &directories) {
            for stretch in
                entries.chunks(STRETCHES.max(entries.len() / STRETCHES)).filter(|s| s.iter().any(is_wanted))
            {
                let (first, last) = (&stretch[0], &stretch[stretch.len() - 1]);
                ranges.push((pin.clone(), first.ends.start..last.ends.end));
                ranges.extend(with_ordinals.then(|| (pin.clone(), first.ordinals.start..last.ordinals.end)));
                stretches.push((links.first, stretch));
            }
        }
        let held =
            self.memory.hold(ranges.iter().map(|(_, range)| (range.end - range.start) as usize).sum())?;
        let part = |bytes: &Buffer, all: &Range<u64>, own: &Range<u64>| {
            bytes.slice_with_length((own.start - all.start) as usize, (own.end - own.start) as usize)
        };
        let (read, mut pieces) = (self.read(ranges)?, Vec::new());
        for ((first, stretch), read) in stretches.into_iter().zip(read.chunks(1 + usize::from(with_ordinals)))
        {
            pieces.extend(stretch.iter().filter(|entry| is_wanted(entry)).map(|entry| Piece {
                first_key: entry.keys[0],
                ends: part(&read[0], &stretch[0].ends, &entry.ends),
                ordinals:
                    read.get(1).map(|bytes| (first, part(bytes, &stretch[0].ordinals, &entry.ordinals))),
            }));
        }
        Ok((pieces, held))
    }

    /// Side by side, and through the cache.
    fn read(&self, ranges: Vec<(Pin, Range<u64>)>) -> Result<Vec<Buffer>> {
        let reads = futures::stream::iter(ranges).map(|(pin, range)| async move {
            let name = format!("{} {range:?}", pin.url);
            if let Some(bytes) = self.hot.as_ref().and_then(|hot| hot.get::<Buffer>(&name)) {
                return Ok(Buffer::clone(&bytes));
            }
            let storage = self.of.storage.clone();
            let read =
                AbortOnDropHandle::new(tokio::spawn(async move { storage.read_pinned(&pin, range).await }));
            let bytes = Buffer::from(read.await??);
            self.output.metrics.add("link_bytes_read", bytes.len());
            self.hot.iter().for_each(|hot| hot.keep(&name, Arc::new(bytes.clone()), bytes.len()));
            Ok(bytes)
        });
        self.wait(reads.buffered(STRETCHES).try_collect())
    }
}
