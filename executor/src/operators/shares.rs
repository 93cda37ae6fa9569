//! Counts each segment's share of a task's rows, and notes the ends that its skipped edges wait for.
//!
//! A segment is one of the rows' own dimensions. So the counts go by own profile, which a pass has at hand, and are
//! sorted into segments at the end: the profiles (voice, segment 2) and (video, segment 2) both count for segment 2.

use std::collections::{BTreeMap, HashSet};

use arrow::array::AsArray;
use arrow::datatypes::Int64Type;
use graphcube_error::Result;
use graphcube_kernels::encode::ProfileTable;
use graphcube_proto::Share;

use crate::plan::required;

/// More would make a task's report too large.
const MOST_AWAITED: usize = 1 << 17;

#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub rows: u64,
    pub loops: u64,
    skipped: u64,
    /// Some of the ends that they wait for were not noted.
    is_vague: bool,
}

#[derive(Default)]
pub(super) struct Shares {
    by_profile: Vec<Counts>,
    /// Profiles with the hashes of ids.
    awaited: HashSet<(u32, u64)>,
}

impl Shares {
    pub fn of(&mut self, profile: u32) -> &mut Counts {
        if self.by_profile.len() <= profile as usize {
            self.by_profile.resize(profile as usize + 1, Counts::default());
        }
        &mut self.by_profile[profile as usize]
    }

    /// Counts an edge with an unknown end, which has this hash if its id was read.
    pub fn skip(&mut self, profile: u32, end: Option<u64>) {
        let noted = end
            .map(|end| (profile, end))
            .filter(|end| self.awaited.len() < MOST_AWAITED || self.awaited.contains(end));
        self.awaited.extend(noted);
        let counts = self.of(profile);
        counts.skipped += 1;
        counts.is_vague |= noted.is_none();
    }

    /// `own` has the segment as its last column. Without it, all rows are of segment 0.
    pub fn finish(self, own: Option<&ProfileTable>) -> Result<Vec<Share>> {
        let last = own.map(|own| required(own.columns.iter().max_by_key(|column| column.field), "segments"));
        let last = last.transpose()?.map(|last| (last.values.as_primitive::<Int64Type>(), &last.codes));
        let segment =
            |profile: usize| last.map_or(0, |(all, codes)| all.value(codes[profile] as usize) as u32);
        let mut shares = BTreeMap::<u32, Share>::new();
        for (profile, counts) in self.by_profile.iter().enumerate() {
            let share = shares.entry(segment(profile)).or_default();
            share.rows += counts.rows;
            share.loops += counts.loops;
            share.skipped += counts.skipped;
            share.is_vague |= counts.is_vague;
        }
        for (profile, end) in self.awaited {
            shares.entry(segment(profile as usize)).or_default().awaited.push(end);
        }
        Ok(shares.into_iter().map(|(segment, share)| Share { segment, ..share }).collect())
    }
}
