//! Groups an edge type's sources into *segments*, which a refresh reads whole or not at all.
//!
//! The files of a partition stay together, as a *unit*. Units that must be read are packed into segments of about a
//! 32nd of the table, and neighbours of like size are merged once there are too many. With a file a day:
//!
//! ```text
//! the first build     [1 2 3] [4 5 6] … [97 98 99]
//! some nights later   [1 2 3] [4 5 6] … [97 98 99] [100 101] [102] [103]
//! ```
//!
//! Merging needs only the segments' cells. Each byte is merged a few times in its life, and a segment seldom exceeds a
//! sixteenth of the table.
//!
//! A task finds many more cells if it must keep segments apart, unless their units are values of a dimension anyway.
//! So a large table is cut only in that case, or once it is known to be refreshed.

use std::collections::{HashMap, HashSet};

use graphcube_error::{Error, Result};
use graphcube_planner::names;
use graphcube_proto::Aggregated;
use graphcube_store::manifest::{Source, Table, Totals};
use graphcube_store::segments::Segment;
use itertools::Itertools;

use super::window::inside;

/// New segments take at most this share of the table's bytes, if their units allow.
const SHARES: u64 = 32;
const MOST_SEGMENTS: usize = 40;
/// A table of so few bytes, in at least so many units, costs next to nothing to cut.
const SMALL: (u64, usize) = (16 << 20, 8);

/// A segment of the next version.
#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct Planned {
    /// The segments of the last version that go into it unread.
    pub kept: Vec<usize>,
    /// The positions of the sources of those, and of others.
    pub sources: Vec<usize>,
    /// There are such others.
    pub is_read: bool,
    bytes: u64,
}

impl Planned {
    /// Whether it is an old segment as it was.
    pub fn is_carried(&self) -> bool {
        !self.is_read && self.kept.len() == 1
    }

    pub fn segment(&self, sources: &[Source], old: &[Segment]) -> Segment {
        let mut totals = Totals::default();
        self.kept.iter().for_each(|kept| totals.add(&old[*kept].totals));
        Segment { sources: self.sources.iter().sorted().map(|at| sources[*at].url.clone()).collect(), totals }
    }

    fn absorb(&mut self, other: Self) {
        self.kept.extend(other.kept);
        self.sources.extend(other.sources);
        (self.is_read, self.bytes) = (self.is_read || other.is_read, self.bytes + other.bytes);
    }
}

/// The partition keys that tell units apart: the outermost, down to the last that the spec groups or filters by.
fn unit_keys(table: &Table) -> Vec<&String> {
    let Some(last) = table.sources.last() else { return Vec::new() };
    let depth = |key: &&String| last.url.rfind(&format!("/{key}=")).unwrap_or(usize::MAX);
    let mut keys = last.partition.keys().sorted_by_key(depth).collect_vec();
    let filter = table.spec.filter.as_deref().unwrap_or_default().to_lowercase();
    let is_used = |key: &&String| is_dimension(table, key) || filter.contains(&key.to_lowercase());
    keys.truncate(keys.iter().rposition(is_used).map_or(keys.len(), |used| used + 1));
    keys
}

fn is_dimension(table: &Table, key: &str) -> bool {
    table.spec.dimensions.iter().any(|dimension| names::same(dimension, key))
}

/// The unit of each source. They are numbered in the order of their values.
fn units(table: &Table, keys: &[&String]) -> Vec<usize> {
    if keys.is_empty() {
        return (0..table.sources.len()).collect();
    }
    let values = table.sources.iter().map(|source| {
        let texts = keys.iter().map(|key| source.partition.get(*key));
        texts.map(|text| (text.and_then(|text| text.parse::<i64>().ok()), text)).collect_vec()
    });
    let values = values.collect_vec();
    let distinct = values.iter().sorted().dedup().collect_vec();
    values.iter().map(|own| distinct.partition_point(|other| *other < own)).collect()
}

/// The segments of `table`, given the `clean` ones of the last version, which need not be read.
pub(super) fn arrange(
    table: &Table,
    clean: &[(usize, &Segment)],
    is_refreshed: bool,
) -> Result<Vec<Planned>> {
    let (sources, keys) = (&table.sources, unit_keys(table));
    let (units, counted) = (units(table, &keys), inside(sources.len(), table.pruning.as_ref()).collect_vec());
    let bytes = |positions: &[usize]| positions.iter().map(|at| sources[*at].bytes() + 1).sum::<u64>();
    let position = |url: &String| {
        let found = sources.binary_search_by(|source| source.url.cmp(url));
        found.map_err(|_| Error::internal(format!("a segment is kept without its source {url}")))
    };
    let mut planned = Vec::new();
    for (old, segment) in clean {
        let own: Vec<_> = segment.sources.iter().map(position).try_collect()?;
        planned.push(Planned { kept: vec![*old], bytes: bytes(&own), sources: own, is_read: false });
    }
    let placed = planned.iter().enumerate().flat_map(|(n, own)| own.sources.iter().map(move |at| (*at, n)));
    let (known, homes): (HashSet<_>, HashMap<_, _>) = placed.map(|(at, n)| (at, (units[at], n))).unzip();
    let unread = counted.iter().copied().filter(|at| !known.contains(at)).into_group_map_by(|at| units[*at]);

    let total = bytes(&counted);
    let is_cut = is_refreshed
        || (!keys.is_empty() && keys.iter().all(|key| is_dimension(table, key)))
        || (total <= SMALL.0 && unread.len() >= SMALL.1);
    // The unit that the last of `planned` ends in, if that is a new segment.
    let mut open = None;
    for (unit, own) in unread.into_iter().sorted() {
        let more = Planned { kept: Vec::new(), bytes: bytes(&own), sources: own, is_read: true };
        if let Some(home) = homes.get(&unit) {
            planned[*home].absorb(more);
            continue;
        }
        let fits =
            |last: &Planned, end| !is_cut || (end + 1 == unit && last.bytes + more.bytes <= total / SHARES);
        match planned.last_mut().filter(|last| open.is_some_and(|end| fits(last, end))) {
            Some(last) => last.absorb(more),
            None => planned.push(more),
        }
        open = Some(unit);
    }
    // Without partitions they stay in the order in which they came.
    if !keys.is_empty() {
        planned.sort_by_cached_key(|own| own.sources.iter().map(|at| units[*at]).min());
    }
    merge_tiers(&mut planned);
    Ok(planned)
}

fn merge_tiers(planned: &mut Vec<Planned>) {
    // Joining a small segment to a large one writes much, and gains little.
    let cost = |pair: &[Planned]| {
        let (small, large) = (pair[0].bytes.min(pair[1].bytes), pair[0].bytes.max(pair[1].bytes));
        (small + large) as f64 * (large as f64 / small.max(1) as f64).min(64.0)
    };
    while planned.len() > MOST_SEGMENTS
        && let Some(first) = planned.windows(2).map(cost).position_min_by(f64::total_cmp)
    {
        let second = planned.remove(first + 1);
        planned[first].absorb(second);
    }
}

/// Adds to each segment what `tasks` have read of it.
pub(super) fn credit(segments: &mut [Segment], tasks: &[Aggregated]) -> Result<()> {
    for (task, share) in tasks.iter().flat_map(|task| task.shares.iter().map(move |share| (task, share))) {
        let segment = segments.get_mut(share.segment as usize);
        let segment = segment.ok_or_else(|| Error::internal("a task has read rows of no segment"))?;
        let bounds =
            task.extents.iter().map(|all| all.magnitude.min(share.rows as f64 * all.largest.max(1.0)));
        let (rows, skipped, loops) = (share.rows, share.skipped, share.loops);
        segment.totals.add(&Totals { rows, skipped, loops, magnitudes: bounds.collect() });
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use graphcube_planner::sizes::mix;
    use graphcube_planner::spec::Spec;

    use super::*;

    fn table(days: std::ops::Range<u64>) -> Table {
        let text = "[vertices.v]\nsource = 'v'\nid = 'id'\n[edges.e]\nsource = 'e'\ndimensions = ['day']\n\
                    from = { vertex = 'v', column = 'a' }\nto = { vertex = 'v', column = 'b' }";
        let source = |day: u64| Source {
            url: format!("memory:///e/day={day:04}/part"),
            size: 1000 + mix(day) % 500,
            mark: String::new(),
            partition: [("day".to_owned(), day.to_string())].into(),
            companions: Vec::new(),
            layout: None,
            deletes: Vec::new(),
        };
        Table::new(Spec::parse(text, "cube").unwrap().tables.remove(1), days.map(source).collect())
    }

    #[test]
    fn a_thousand_nights_keep_segments_few_and_each_night_small() {
        for window in [90, 2000] {
            let (mut segments, mut touched) = (Vec::<Segment>::new(), 0);
            for night in 90..1090u64 {
                let table = table(night.saturating_sub(window)..night);
                let is_clean = |(_, own): &(usize, &Segment)| own.sources[0] >= table.sources[0].url;
                let planned =
                    arrange(&table, &segments.iter().enumerate().filter(is_clean).collect_vec(), true);
                let planned = planned.unwrap();
                let all = planned.iter().flat_map(|own| own.sources.iter().copied()).sorted();
                assert!(all.eq(0..table.sources.len()) && planned.len() <= MOST_SEGMENTS);
                let days: usize =
                    planned.iter().filter(|own| !own.is_carried()).map(|own| own.sources.len()).sum();
                if !segments.is_empty() {
                    assert!(days <= table.sources.len() / 8, "{days} days in night {night}");
                    touched += days;
                }
                segments = planned.iter().map(|own| own.segment(&table.sources, &segments)).collect();
            }
            assert!(touched < 8 * 1000, "{touched} days in all");
        }
    }
}
