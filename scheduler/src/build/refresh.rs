//! Drafts an edge type from its last version, reading only the segments that have changed.
//!
//! A segment is *clean* if its edges would make the same cells as before. It is not if one of its files was rewritten or
//! removed, or if an end has arrived for an edge that it skipped. Its remaining files are then read again, with the new
//! ones. Any segment may hold the edges of a vertex that changed or went, so after that none is clean.
//!
//! Files that were converted are kept in every case, and so are links and stored ends that are still right.

use std::collections::HashSet;

use graphcube_catalog::table::{Tables, end_types};
use graphcube_error::Result;
use graphcube_planner::names;
use graphcube_planner::units::{counted, show_count};
use graphcube_store::manifest::{RowFile, Table};
use itertools::Itertools;

use super::awaited::Awaited;
use super::carried::Carried;
use super::difference::Difference;
use super::draft::{Draft, open};
use super::ingest::Ingest;
use super::jobs::Jobs;
use super::segments::{Planned, arrange};
use super::{labels, links};

/// Why a table must be read as if there were no last version.
pub(super) type Obstacle = String;

pub(super) struct Refresh<'a> {
    pub jobs: &'a Jobs<'a>,
    /// It has segments, and the definition that the table still has.
    pub last: &'a Table,
    pub difference: &'a Difference,
    /// The labels of its ends that were read anew.
    pub ends: Vec<&'a Draft>,
    pub earlier: &'a Tables,
}

impl Refresh<'_> {
    pub async fn draft(&self) -> Result<Result<Draft, Obstacle>> {
        let Self { jobs, last, difference, .. } = *self;
        let mut ends = Vec::new();
        for end in &self.ends {
            let Some(comparison) = &end.comparison else {
                return Ok(Err(format!("`{}` cannot be compared with its last version", end.base.name())));
            };
            // This checks its ids, even if no edge is read.
            let is_numbered = !last.ends.is_empty() && labels::can_be_numbered(jobs, &end.base);
            labels::encoded(jobs, &end.base, is_numbered).await?;
            ends.push((end.base.name(), comparison));
        }
        let files = match self.files().await? {
            Ok(files) => files,
            Err(obstacle) => return Ok(Err(obstacle)),
        };
        let awaited = Awaited::load(jobs, last).await?;
        let is_met = |segment: &usize| ends.iter().any(|(_, end)| awaited.is_met(*segment, &end.turnover));
        let met = (0..last.segments.len()).filter(is_met).collect_vec();
        let mut clean = last.segments.iter().enumerate().collect_vec();
        clean.retain(|(n, own)| {
            !met.contains(n) && own.sources.iter().all(|url| difference.same.contains(url))
        });
        let has_dirty = clean.len() < last.segments.len();

        let carried = Carried::new(open(jobs, last.clone(), self.earlier)?)?;
        let reason = if let Some((label, _)) = ends.iter().find(|(_, end)| !end.turnover.keeps_all()) {
            Some(format!("any segment may have edges of the vertices of `{label}` that changed or went"))
        } else if clean.is_empty() {
            Some("no segment is as it was".to_owned())
        } else {
            let is_lacking = !carried.last.cuboids.iter().all(|cuboid| carried.gives(*cuboid, has_dirty));
            is_lacking.then(|| "its views cannot be merged from the cells that were kept".to_owned())
        };
        clean.retain(|_| reason.is_none());

        let revived: HashSet<_> = met.iter().flat_map(|segment| &last.segments[*segment].sources).collect();
        let is_linked = |url: &String| {
            ends.iter().all(|(_, end)| end.keeps_ordinals)
                && difference.same.contains(url)
                && !revived.contains(url)
        };
        let links = links::carried(last, &files, is_linked);
        let (sources, pruning) = (difference.sources.clone(), difference.pruning.clone());
        let mut table = Table { sources, pruning, files, links: None, ..last.clone() };
        table.ends.retain(|ends| is_linked(&ends.source));
        if reason.is_none() && !has_dirty && difference.is_empty() {
            let mut draft = Draft::unchanged(open(jobs, table, self.earlier)?)?;
            (draft.changed, draft.links, draft.cost) = (true, links, "read nothing".to_owned());
            return Ok(Ok(draft));
        }

        let is_refreshed = has_dirty || jobs.build.project.spec.refresh.cron.is_some();
        let planned = arrange(&table, &clean, is_refreshed)?;
        let unread: HashSet<_> = clean.iter().flat_map(|(_, segment)| &segment.sources).collect();
        let mut read = table.files.clone();
        read.retain(|file| !file.source.as_ref().is_some_and(|url| unread.contains(url)));
        table.segments = planned.iter().map(|own| own.segment(&table.sources, &last.segments)).collect();
        (table.views, table.cells) = Default::default();
        let mut draft = Draft::on(open(jobs, table, self.earlier)?);
        draft.links = links;
        if let Some(reason) = reason {
            Box::pin(draft.read_first(jobs, None)).await?;
            draft.cost = format!("read all its rows, since {reason}");
            return Ok(Ok(draft));
        }
        let fresh = if read.is_empty() { Vec::new() } else { draft.survey(jobs, &read).await? };
        draft.count(jobs, &fresh, Some(&last.totals), awaited.regroup(&planned))?;
        draft.cost = self.cost(&planned, unread.len(), met.len());
        if !has_dirty {
            (draft.old, draft.added) = (Some(carried.last.clone()), read);
        }
        draft.carried = Some(carried.into(&planned, fresh));
        Ok(Ok(draft))
    }

    /// The files of the sources that are the same and of the others, if they have the columns of the last version.
    async fn files(&self) -> Result<Result<Vec<RowFile>, Obstacle>> {
        let Self { jobs, last, difference, .. } = *self;
        let mut files = last.files.clone();
        files.retain(|file| file.source.as_ref().is_some_and(|url| difference.same.contains(url)));
        if files.is_empty() {
            return Ok(Err("none of its files is as it was".to_owned()));
        }
        let loose = last.sources.iter().filter(|source| source.layout.is_none());
        let folders = loose.flat_map(|source| source.partition.keys()).unique().collect_vec();
        let is_folder = |name: &str| folders.iter().any(|folder| names::same(folder, name));
        // The types of folders' columns are found anew from their names.
        let (mut known, is_shadowed) =
            (last.file_columns.clone(), last.files.iter().any(|file| file.shadows));
        known.retain(|column| is_shadowed || !is_folder(&column.name));
        // A column may owe its type, or its being there, to a file that went.
        let is_certain = |name: &String| {
            let is_folder = is_folder(name);
            files.iter().any(|file| !file.unlike.contains(name) && (file.shadows || !is_folder))
        };
        let changed = Ok(Err("its columns may have changed".to_owned()));
        if difference.is_recast || (difference.has_losses() && !known.iter().all(|own| is_certain(&own.name)))
        {
            return changed;
        }
        if difference.is_empty() {
            return Ok(Ok(files));
        }
        let labels = last.spec.edge().into_iter().flat_map(|edge| &edge.ends);
        let labels: Vec<_> = labels.map(|end| self.earlier.named(&end.vertex).cloned()).try_collect()?;
        let (sources, id_types) = (&difference.sources, end_types(&last.spec, &labels));
        let wanted =
            difference.inside().filter(|at| !difference.same.contains(&sources[*at].url)).collect_vec();
        let ingest = Ingest { jobs, spec: &last.spec, sources, id_types: &id_types };
        let (added, columns) = ingest.added(&wanted, &known).await?;
        if columns != last.file_columns || (!is_shadowed && added.iter().any(|file| file.shadows)) {
            return changed;
        }
        files.extend(added);
        files.sort_by(|a, b| a.source.cmp(&b.source));
        Ok(Ok(files))
    }

    /// In words. So many sources were left `unread`, and so many segments were read for edges that have `met` an end.
    fn cost(&self, planned: &[Planned], unread: usize, met: usize) -> String {
        let (all, same) = (self.difference.inside().count(), self.difference.same.len());
        let written = planned.iter().filter(|segment| !segment.is_carried()).count();
        let again = match (same - unread, met) {
            (0, _) => String::new(),
            (again, 0) => format!(" ({} for sharing a segment with a change)", show_count(again as u64)),
            (again, _) => {
                format!(" ({} again, since skipped edges may have got their ends)", show_count(again as u64))
            }
        };
        format!(
            "read {} of {}{again}, and wrote {written} of {}",
            show_count((all - unread) as u64),
            counted(all as u64, "file", "files"),
            counted(planned.len() as u64, "segment", "segments")
        )
    }
}
