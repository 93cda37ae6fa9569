//! Compares a table's sources with those of the last version, which tells a build what to read and `status` what is
//! stale.
//!
//! ```text
//! last version    a  b  c
//! now                b  c' d        a was removed, b is the same, c was rewritten and d added
//! ```
//!
//! Only the sources that pass the table's `where` count. A file that was written again with the same bytes is the same
//! if its ETag says so, or if converting it gives the files that it gave before.

use std::collections::{BTreeMap, HashMap, HashSet};

use datafusion::execution::SessionState;
use graphcube_catalog::session::Resources;
use graphcube_catalog::table::{Tables, end_types};
use graphcube_error::{Error, Result};
use graphcube_languages::sql::session::session;
use graphcube_planner::spec::TableSpec;
use graphcube_planner::units::counted;
use graphcube_sources::lake::is_placeholder;
use graphcube_sources::listing::Found;
use graphcube_store::manifest::{Manifest, RowFile, Source, Table};
use graphcube_store::segments::Pruning;
use itertools::Itertools;

use super::ingest::Ingest;
use super::jobs::Jobs;
use super::window::{inside, partitions, prune};
use crate::project::Project;
use crate::runner::LEAST_POOL;

pub(super) struct Difference {
    pub sources: Vec<Source>,
    pub pruning: Option<Pruning>,
    /// The URLs of the sources that give the rows that they gave.
    pub same: HashSet<String>,
    /// Those would be read otherwise now: with other conditions left for their rows, or partitions of other types.
    pub is_recast: bool,
    /// How many counted in the last version.
    before: usize,
    /// Positions.
    rewritten: Vec<usize>,
    added: u64,
    removed: u64,
    /// They are still there, and no longer pass.
    expired: u64,
}

impl Difference {
    fn new(sources: &[Source], pruning: Option<Pruning>, last: Option<&Table>) -> Self {
        let counted = last.iter().flat_map(|last| {
            inside(last.sources.len(), last.pruning.as_ref()).map(|position| &last.sources[position])
        });
        let mut old: HashMap<_, _> = counted.map(|source| (&source.url, source)).collect();
        let (before, mut same, mut rewritten, mut added) = (old.len(), HashSet::new(), Vec::new(), 0);
        for position in inside(sources.len(), pruning.as_ref()) {
            let source = &sources[position];
            match old.remove(&source.url) {
                Some(old) if old == source => _ = same.insert(source.url.clone()),
                Some(_) => rewritten.push(position),
                None => added += u64::from(!is_placeholder(source)),
            }
        }
        let expired = sources.iter().filter(|source| old.remove(&source.url).is_some()).count() as u64;
        let removed = old.values().filter(|source| !is_placeholder(source)).count() as u64;
        let rest = |pruning: &Option<Pruning>| pruning.as_ref().map(|pruning| pruning.rest.clone());
        // The name of a folder that is pruned still bears on its column's type.
        let is_retyped = |last: &Table| {
            let is_loose = sources.iter().all(|source| source.layout.is_none());
            (pruning.is_some() && is_loose && !last.shaped && last.sources != sources)
                && partitions(&last.spec, sources).iter().any(|own| !last.file_columns.contains(&own.column))
        };
        let is_recast = last.is_none_or(|last| rest(&last.pruning) != rest(&pruning) || is_retyped(last));
        Self {
            sources: sources.to_vec(),
            pruning,
            same,
            is_recast,
            before,
            rewritten,
            added,
            removed,
            expired,
        }
    }

    async fn of(
        state: &SessionState,
        spec: &TableSpec,
        sources: &[Source],
        last: Option<&Table>,
    ) -> Result<Self> {
        let is_unprunable = |last: &Table| {
            last.pruning.is_none() && (last.sources == sources || last.files.iter().any(|file| file.shadows))
        };
        let pruning =
            if last.is_some_and(is_unprunable) { None } else { prune(state, spec, sources).await? };
        Ok(Self::new(sources, pruning, last))
    }

    /// Of each table of the spec.
    pub async fn all(
        jobs: &Jobs<'_>,
        listed: &BTreeMap<String, Found>,
        previous: Option<&Manifest>,
    ) -> Result<BTreeMap<String, Self>> {
        let mut all = BTreeMap::new();
        for spec in &jobs.build.project.spec.tables {
            let last = previous.and_then(|previous| previous.table(&spec.name));
            let last = last.filter(|last| last.spec.same_definition(spec));
            let mut difference = Self::of(&jobs.state, spec, &listed[&spec.name].sources, last).await?;
            if let Some((previous, last)) = previous.zip(last) {
                Box::pin(difference.recognise_touched(jobs, previous, last)).await?;
            }
            all.insert(spec.name.clone(), difference);
        }
        Ok(all)
    }

    /// Converts the rewritten sources that have the size that they had, to see if they are the same after all.
    async fn recognise_touched(&mut self, jobs: &Jobs<'_>, previous: &Manifest, last: &Table) -> Result<()> {
        let checksums = |files: &[RowFile]| {
            let stored = files.iter().filter_map(|file| file.source.clone().zip(file.stored.as_ref()));
            stored.map(|(source, file)| (source, file.checksum.clone())).into_group_map()
        };
        let converted = checksums(&last.files);
        let is_touched = |source: &Source| {
            let old =
                last.sources.binary_search_by(|old| old.url.cmp(&source.url)).map(|at| &last.sources[at]);
            converted.contains_key(&source.url)
                && old.is_ok_and(|old| *old == Source { mark: old.mark.clone(), ..source.clone() })
        };
        let touched =
            self.rewritten.iter().copied().filter(|at| is_touched(&self.sources[*at])).collect_vec();
        if touched.is_empty() {
            return Ok(());
        }
        let tables = Tables::new(jobs.store, &previous.tables)?;
        let id_types = end_types(&last.spec, tables.named(&last.spec.name)?.ends());
        let ingest = Ingest { jobs, spec: &last.spec, sources: &self.sources, id_types: &id_types };
        let again = match ingest.added(&touched, &last.file_columns).await {
            Ok((files, _)) => checksums(&files),
            // They differ then, and reading them as the new version needs will say what is wrong.
            Err(Error::Mistake(_)) => return Ok(()),
            Err(error) => return Err(error),
        };
        self.same
            .extend(again.into_iter().filter(|(url, own)| converted.get(url) == Some(own)).map(|own| own.0));
        self.rewritten.retain(|at| !self.same.contains(&self.sources[*at].url));
        Ok(())
    }

    /// The positions of the sources that count.
    pub fn inside(&self) -> impl Iterator<Item = usize> {
        inside(self.sources.len(), self.pruning.as_ref())
    }

    /// Whether rows that the last version had from its sources may be gone.
    pub fn has_losses(&self) -> bool {
        self.same.len() < self.before
    }

    pub fn is_empty(&self) -> bool {
        !self.is_recast && !self.has_losses() && self.inside().count() == self.same.len()
    }

    /// Such as `2 files added, 1 file removed`.
    pub fn describe(&self) -> Option<String> {
        let rewritten = self.rewritten.len() as u64;
        let counts = [
            (self.added, "added"),
            (rewritten, "rewritten"),
            (self.removed, "removed"),
            (self.expired, "expired"),
        ];
        let counts = counts.into_iter().filter(|(count, _)| *count > 0);
        let words =
            counts.map(|(count, what)| format!("{} {what}", counted(count, "file", "files"))).join(", ");
        Some(words).filter(|words| !words.is_empty())
    }
}

/// How the `listed` sources differ from those of a version that follows the project's spec, if they do.
pub(crate) async fn stale_sources(
    project: &Project,
    manifest: &Manifest,
    listed: &BTreeMap<String, Found>,
) -> Result<Option<String>> {
    let mut reasons = Vec::new();
    for table in &manifest.tables {
        let (name, mut pruning) = (&table.spec.name, None);
        let sources = &listed[name].sources;
        if table.pruning.is_some() {
            let mut state = session(Resources { threads: 1, memory: LEAST_POOL })?;
            state.mark_start_execution();
            state.execution_props_mut().query_execution_start_time = Some(project.store.clock.now());
            pruning = prune(&state, &table.spec, sources).await?;
        } else if table.sources == *sources {
            continue;
        }
        let difference = Difference::new(sources, pruning, Some(table));
        if !difference.is_empty() {
            let how = difference.describe().map(|how| format!(" ({how})")).unwrap_or_default();
            reasons.push(format!("`{name}`{how}"));
        }
    }
    Ok((!reasons.is_empty()).then(|| format!("the sources of {} have changed", reasons.join(" and "))))
}
