//! Remembers for which unknown ids each segment skips edges, so that a new vertex is known to touch it or not.
//!
//! With `dangling = "skip"`, the call from 1 to the unknown 6 is dropped, and its segment awaits 6. When 7 is added,
//! that segment stays unread. When 6 is, it is read again. Ids are held as hashes, so a mix-up can only cost a read.

use std::collections::BTreeSet;

use graphcube_error::{Error, Result};
use graphcube_kernels::roster::Turnover;
use graphcube_kernels::wire::{Reader, put_integers, put_number};
use graphcube_proto::Aggregated;
use graphcube_store::manifest::{StoredFile, Table};
use itertools::Itertools;

use super::derived;
use super::jobs::Jobs;
use super::segments::Planned;

/// A segment that awaits more is read whenever a vertex is added.
const MOST_IDS: usize = 1 << 16;

/// By segment. `None` stands for any id.
#[derive(Default)]
pub(super) struct Awaited(Vec<Option<BTreeSet<u64>>>);

impl Awaited {
    /// For so many segments that have yet to be read.
    pub fn nothing(segments: usize) -> Self {
        Self(vec![Some(BTreeSet::new()); segments])
    }

    pub async fn load(jobs: &Jobs<'_>, table: &Table) -> Result<Self> {
        let Some(file) = &table.awaited else {
            return Ok(Self(
                table.segments.iter().map(|own| (own.totals.skipped == 0).then(BTreeSet::new)).collect(),
            ));
        };
        let bytes = derived::load(jobs, file).await?;
        let mut reader = Reader(&bytes);
        let mut next = || match reader.count()?.checked_sub(1) {
            Some(count) => {
                Ok::<_, Error>(Some(reader.integers(count, |id| id as u64)?.into_iter().collect()))
            }
            None => Ok(None),
        };
        Ok(Self(table.segments.iter().map(|_| next()).try_collect()?))
    }

    /// `None` if no edge is skipped.
    pub async fn save(&self, jobs: &Jobs<'_>) -> Result<Option<StoredFile>> {
        if self.0.iter().all(|ids| ids.as_ref().is_some_and(BTreeSet::is_empty)) {
            return Ok(None);
        }
        let mut bytes = Vec::new();
        for ids in &self.0 {
            put_number(&mut bytes, ids.as_ref().map_or(0, |ids| ids.len() as u64 + 1));
            if let Some(ids) = ids {
                put_integers(&mut bytes, &ids.iter().collect_vec(), |id| **id as i64);
            }
        }
        derived::save(jobs, "awaited", "", bytes).await.map(Some)
    }

    /// Whether a skipped edge of `segment` may have got an end.
    pub fn is_met(&self, segment: usize, turnover: &Turnover) -> bool {
        match (&self.0[segment], turnover) {
            (Some(ids), Turnover::Listed { added, .. }) => ids.iter().any(|id| added.contains(id)),
            (None, Turnover::Listed { added, .. }) => !added.is_empty(),
            (ids, Turnover::Appended | Turnover::Unknown) => ids.as_ref().is_none_or(|ids| !ids.is_empty()),
        }
    }

    /// What the `planned` segments await for the old ones that they keep.
    pub fn regroup(&self, planned: &[Planned]) -> Self {
        let mut all = Self::nothing(planned.len());
        for (segment, old) in
            planned.iter().enumerate().flat_map(|(n, own)| own.kept.iter().map(move |old| (n, old)))
        {
            all.extend(segment, self.0[*old].as_ref().map(|ids| ids.iter()));
        }
        all
    }

    /// Adds what `tasks` have found, which is about the same segments.
    pub fn note(&mut self, tasks: &[Aggregated]) {
        for share in tasks.iter().flat_map(|task| &task.shares) {
            self.extend(share.segment as usize, (!share.is_vague).then(|| share.awaited.iter()));
        }
    }

    fn extend<'a>(&mut self, segment: usize, more: Option<impl Iterator<Item = &'a u64>>) {
        let united = self.0[segment].take().zip(more).map(|(mut ids, more)| {
            ids.extend(more);
            ids
        });
        self.0[segment] = united.filter(|ids| ids.len() <= MOST_IDS);
    }
}
