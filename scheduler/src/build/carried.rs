//! Makes a table's cuboids from the last version's cells and from those of the rows that were read.
//!
//! | The cuboid | Is merged from the new cells and |
//! |---|---|
//! | Cut, as it was before | Its pieces of the segments that grow or merge. The other pieces stay as they are. |
//! | Whole, if no rows went | The smallest stored cuboid that covers it. |
//! | Any other | The pieces of the remaining segments, in the smallest cut cuboid that covers it. |
//!
//! Cuboids that can be made from the same cells form a *family*, which reads those once.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

use graphcube_catalog::table::BaseTable;
use graphcube_error::{Error, Result};
use graphcube_planner::lattice::Cuboid;
use graphcube_proto::Aggregated;
use graphcube_store::manifest::{StoredFile, View};
use graphcube_store::segments::Piece;
use itertools::Itertools;

use super::census::Census;
use super::jobs::Jobs;
use super::segments::Planned;
use super::subject::Subject;
use super::{compute, states, survey, tag};

/// What becomes of a segment of the last version.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Fate {
    /// It is this segment of the next.
    Stays(u32),
    /// It becomes a part of this one.
    Joins(u32),
    Goes,
}

/// Which of a stored cuboid's files are read.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Scope {
    All,
    Remaining,
    Joining,
}

struct Family {
    /// It covers the members, and has the tag if they are cut.
    root: Cuboid,
    members: Vec<Cuboid>,
    /// A position among the stored cuboids, unless that has no files in the scope.
    from: Option<usize>,
    scope: Scope,
}

pub(super) struct Carried {
    pub last: Arc<BaseTable>,
    /// Its views and its spare cells.
    stored: Vec<(Cuboid, View)>,
    fates: Vec<Fate>,
    /// The cells of the rows that were read.
    fresh: Vec<Aggregated>,
}

impl Carried {
    /// With every segment staying as it is.
    pub fn new(last: Arc<BaseTable>) -> Result<Self> {
        let (table, mut stored) = (&last.table, Vec::new());
        // A sum that might not fit is left out of the views, and could not be merged from them.
        let is_complete = table.states.len() == last.model.states().len();
        for view in table.views.iter().chain(&table.cells).filter(|_| is_complete) {
            let unfit = || Error::internal(format!("stored cells of `{}` fit no cuboid", last.name()));
            let mut view = view.clone();
            if table.segments.len() <= 1 {
                let piece = |file| Piece { segment: 0, rows: if file == 0 { view.rows } else { 0 } };
                view.pieces = (0..view.files.len()).map(piece).collect();
            }
            stored.push((last.model.cuboid(&view.dimensions).ok_or_else(unfit)?, view));
        }
        let fates = (0..table.segments.len().max(1) as u32).map(Fate::Stays).collect();
        Ok(Self { last, stored, fates, fresh: Vec::new() })
    }

    /// With the segments of the next version, and the cells of what was read for them.
    #[must_use]
    pub fn into(mut self, planned: &[Planned], fresh: Vec<Aggregated>) -> Self {
        self.fates.fill(Fate::Goes);
        for (segment, number) in planned.iter().zip(0..) {
            let fate = if segment.is_carried() { Fate::Stays(number) } else { Fate::Joins(number) };
            segment.kept.iter().for_each(|old| self.fates[*old] = fate);
        }
        Self { fresh, ..self }
    }

    /// The cuboids that are stored in pieces of several segments.
    pub fn cut(&self) -> impl Iterator<Item = &(Cuboid, View)> {
        self.stored.iter().filter(|(_, view)| self.fates.len() > 1 && !view.pieces.is_empty())
    }

    fn smallest(&self, cuboid: Cuboid, is_cut: bool) -> Option<usize> {
        let covering =
            self.stored.iter().positions(|(own, view)| own.covers(cuboid) && (view.is_cut() || !is_cut));
        covering.min_by_key(|at| (self.stored[*at].1.rows, self.stored[*at].0.level()))
    }

    /// Whether it can make a cuboid, whole or cut.
    pub fn gives(&self, cuboid: Cuboid, is_cut: bool) -> bool {
        self.smallest(cuboid, is_cut || self.fates.contains(&Fate::Goes)).is_some()
    }

    /// The files of a stored cuboid that are in `scope`, with their segments in the next version.
    fn files(&self, from: usize, scope: Scope) -> Vec<(&StoredFile, Option<Piece>)> {
        let view = &self.stored[from].1;
        let moved = |(file, piece): (_, &Piece)| match (self.fates[piece.segment as usize], scope) {
            (Fate::Joins(segment), _) | (Fate::Stays(segment), Scope::Remaining) => {
                Some((file, Some(Piece { segment, ..*piece })))
            }
            (Fate::Stays(_) | Fate::Goes, _) => None,
        };
        match scope {
            Scope::All => view.files.iter().map(|file| (file, None)).collect(),
            Scope::Remaining | Scope::Joining => {
                view.files.iter().zip(&view.pieces).filter_map(moved).collect()
            }
        }
    }

    /// Computes `targets`, which have the tag of `tagged` if they are to be cut.
    pub async fn compute(
        &self,
        jobs: &Jobs<'_>,
        tagged: &BaseTable,
        targets: &[Cuboid],
    ) -> Result<HashMap<Cuboid, View>> {
        let (tag, last) = (tag::tag(tagged), &self.last);
        let widths = |base: &BaseTable| states::to_proto(base, &base.table.totals, |_| Vec::new());
        // The first NULL or the first huge sum changes the columns of every file.
        let has_same_columns = last.table.states == tagged.table.states && widths(last)? == widths(tagged)?;
        let (mut families, mut continued) = (Vec::<Family>::new(), HashMap::new());
        for &target in targets.iter().sorted_by_key(|target| (Reverse(target.level()), **target)) {
            let (cuboid, is_cut) = (target - tag, target != target - tag);
            let own = self.stored.iter().position(|(own, view)| *own == cuboid && view.is_cut());
            let (from, scope) = match own.filter(|_| is_cut && has_same_columns) {
                Some(own) => {
                    continued.insert(target, own);
                    (Some(own), Scope::Joining)
                }
                None if is_cut || self.fates.contains(&Fate::Goes) => {
                    (self.smallest(cuboid, true), Scope::Remaining)
                }
                None => (self.smallest(cuboid, false), Scope::All),
            };
            let from = from.ok_or_else(|| Error::internal("no stored cells cover a cuboid"))?;
            let from = Some(from).filter(|from| !self.files(*from, scope).is_empty());
            let kin = families.iter_mut().filter(|family| {
                (family.scope, family.root != family.root - tag) == (scope, is_cut)
                    && (family.from == from || family.root.covers(target))
            });
            match kin.min_by_key(|family| family.from.map(|from| self.stored[from].1.rows)) {
                Some(family) => {
                    family.root = family.root | target;
                    family.members.push(target);
                }
                None => families.push(Family { root: target, members: vec![target], from, scope }),
            }
        }
        let mut views = HashMap::new();
        for family in families {
            let tasks = [self.read(jobs, tagged, &family).await?, self.fresh.clone()].concat();
            let census = Census::take(jobs, Subject::of_table(tagged)?, tasks, family.root).await?;
            views.extend(compute::of_table(jobs, tagged, &census, &family.members).await?);
        }
        for (target, view) in &mut views {
            continued.get(target).into_iter().for_each(|own| self.add_staying(*own, view));
        }
        Ok(views)
    }

    async fn read(&self, jobs: &Jobs<'_>, tagged: &BaseTable, family: &Family) -> Result<Vec<Aggregated>> {
        let Some(from) = family.from else { return Ok(Vec::new()) };
        let (files, rows) = (self.files(from, family.scope), |from: usize| self.stored[from].1.rows);
        let read = files.iter().map(|(_, piece)| piece.map(|piece| piece.rows)).sum::<Option<u64>>();
        // No stored cuboid covers one with the tag, whose cells do not repeat much anyway.
        let distinct = self.smallest(family.root, false).map(rows);
        let cells = survey::StoredCells { of: &self.last, files, rows: read.unwrap_or(rows(from)), distinct };
        survey::cells(jobs, tagged, cells, family.root).await
    }

    /// Adds to `view` the pieces of a stored cuboid whose segments stay.
    fn add_staying(&self, from: usize, view: &mut View) {
        let old = &self.stored[from].1;
        let staying = old.files.iter().zip(&old.pieces).filter_map(|(file, piece)| {
            let Fate::Stays(segment) = self.fates[piece.segment as usize] else { return None };
            Some((file.clone(), Piece { segment, ..*piece }))
        });
        let all = view.files.drain(..).zip(view.pieces.drain(..)).chain(staying);
        (view.files, view.pieces) = all.sorted_by_key(|(_, piece)| piece.segment).unzip();
        view.rows = view.pieces.iter().map(|piece| piece.rows).sum();
    }
}
