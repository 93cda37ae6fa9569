//! Takes a build from the spec's sources to the manifest of the next version, which is not yet published.

use std::collections::{BTreeMap, HashSet};

use graphcube_catalog::table::Tables;
use graphcube_error::{Error, Result};
use graphcube_planner::spec::TableSpec;
use graphcube_planner::units::counted;
use graphcube_store::manifest::{FORMAT, Manifest, Source};
use graphcube_store::segments::Change;
use itertools::Itertools;

use super::difference::Difference;
use super::draft::Draft;
use super::jobs::Jobs;
use super::refresh::Refresh;
use super::structure::Structure;
use super::summary::summarize;
use super::{Build, Mode, SHARE, Summary, checks, choose, labels, order, rosters};

impl Build {
    /// Writes every file of the next version. Its manifest has the number 0, unless it is the last one's.
    pub(super) async fn prepare(&self) -> Result<(Manifest, Summary)> {
        let previous = self.previous().await?;
        if let Some(published) = previous.as_ref().filter(|previous| previous.commit == self.id) {
            return Ok((published.clone(), summarize(published, Mode::Full, &[])));
        }
        let (jobs, mut drafts, differences) = self.draft(previous.as_ref(), true).await?;
        let patterns = Box::pin(choose::materialize(&jobs, &mut drafts, previous.as_ref())).await?;
        let (mut names, mut tables) = (HashSet::new(), Vec::new());
        for draft in &drafts {
            tables.push(draft.finish(&jobs, &mut names).await?);
        }
        let patterns = patterns.finish(&mut names);
        for (draft, table) in drafts.iter().zip(&mut tables) {
            if rosters::are_useful(&draft.base, &drafts) {
                table.rosters = Box::pin(rosters::save(&jobs, draft, &patterns)).await?;
            }
        }
        let changes =
            drafts.iter().filter_map(|draft| change(draft, &differences, previous.as_ref()?)).collect();
        let manifest = Manifest {
            format: FORMAT,
            name: self.project.spec.name.clone(),
            version: 0,
            commit: self.id.clone(),
            created: self.project.store.clock.now(),
            budget: self.project.spec.materialize.budget,
            tables,
            patterns,
            restores: None,
            snapshots: jobs.snapshots.clone(),
            changes,
            effort: None,
        };
        Box::pin(checks::before_publishing(&jobs, &manifest, previous.as_ref())).await?;
        if let Some(same) = previous.filter(|previous| {
            (&previous.tables, &previous.patterns, previous.budget)
                == (&manifest.tables, &manifest.patterns, manifest.budget)
        }) {
            self.discard().await;
            let summary = summarize(&same, Mode::Unchanged, &drafts);
            return Ok((same, summary));
        }
        self.remove_leftovers(&manifest).await?;
        let is_whole = |draft: &Draft| draft.census.is_some() && draft.comparison.is_none();
        let mode = if drafts.iter().any(is_whole) { Mode::Full } else { Mode::Incremental };
        let summary = Summary { traffic: *jobs.moved.lock(), ..summarize(&manifest, mode, &drafts) };
        Ok((manifest, summary))
    }

    /// Reads what has changed, table by table. Sources that are `checked` must be ready.
    pub(super) async fn draft(
        &self,
        previous: Option<&Manifest>,
        checked: bool,
    ) -> Result<(Jobs<'_>, Vec<Draft>, BTreeMap<String, Difference>)> {
        let order = order::by_dependency(&self.project.spec)?;
        let listed = self.project.list_sources(previous).await.map_err(|error| match error {
            Error::Mistake(missing) if self.runner.is_remote() => {
                Error::Mistake(format!("on the scheduler, {missing} ({SHARE})"))
            }
            other => other,
        })?;
        if checked {
            checks::before_reading(self, &listed).await?;
        }
        let jobs = Jobs::start(self, &listed).await?;
        let mut drafts: Vec<Draft> = Vec::new();
        let differences = Difference::all(&jobs, &listed, previous).await?;
        let mut structure = Structure::new(&jobs, &order, &differences, previous)?;
        for (spec, inputs) in &order {
            let found = &listed[&spec.name];
            if let Some(first) = found.ignored.first() {
                jobs.warn(format!(
                    "[{}] passes over files that are not tables, such as {first}",
                    spec.heading()
                ));
            }
            let changed =
                drafts.iter().filter(|own| own.changed && inputs.contains(&own.base.name())).collect_vec();
            let earlier = Tables(drafts.iter().map(|draft| draft.base.clone()).collect());
            let step =
                Step { jobs: &jobs, spec, difference: &differences[&spec.name], changed, earlier: &earlier };
            match Box::pin(step.draft(&mut structure, previous)).await {
                Ok(draft) => drafts.push(draft),
                Err(error) => return Err(self.unless_unseen(error, &found.sources, &earlier).await),
            }
        }
        drop(structure);
        labels::release(&jobs).await?;
        Ok((jobs, drafts, differences))
    }

    /// A source that an executor takes for changed, and that is unchanged here, is one that it cannot see.
    async fn unless_unseen(&self, error: Error, sources: &[Source], earlier: &Tables) -> Error {
        let (Error::SourceChanged(file) | Error::Vacuumed(file)) = &error else { return error };
        let mut all = sources.iter().chain(earlier.0.iter().flat_map(|base| &base.table.sources));
        match all.find(|source| source.show() == *file).map(Source::pin) {
            Some(Ok(pin))
                if self.runner.is_remote() && self.project.store.storage.check(&pin).await.is_ok() =>
            {
                Error::Mistake(format!("an executor cannot see {file}, or has another file there; {SHARE}"))
            }
            _ if matches!(error, Error::Vacuumed(_)) => error,
            _ => Error::Mistake(format!("{file} changed during the build; build again")),
        }
    }
}

/// One table's turn.
struct Step<'a> {
    jobs: &'a Jobs<'a>,
    spec: &'a TableSpec,
    difference: &'a Difference,
    /// Those of its inputs that have changed.
    changed: Vec<&'a Draft>,
    earlier: &'a Tables,
}

impl Step<'_> {
    async fn draft(self, structure: &mut Structure<'_>, previous: Option<&Manifest>) -> Result<Draft> {
        let Self { jobs, spec, difference, changed, earlier } = self;
        let last = previous.and_then(|previous| previous.table(&spec.name));
        let last = last.filter(|last| last.spec.same_definition(spec));
        let old = last.filter(|_| changed.is_empty());
        let mut obstacle = None;
        match last.filter(|_| spec.edge().is_some() && !(old.is_some() && difference.is_empty())) {
            Some(last) if last.shaped => {
                obstacle = Some("they come from a `query`, or depend on the time".to_owned())
            }
            Some(last) if last.segments.is_empty() => obstacle = Some("it had no segments".to_owned()),
            Some(last) => {
                match Box::pin(Refresh { jobs, last, difference, ends: changed, earlier }.draft()).await? {
                    Ok(draft) => return Ok(draft),
                    Err(found) => obstacle = Some(found),
                }
            }
            None => {}
        }
        let mut draft = Box::pin(structure.draft(spec, old, earlier)).await?;
        if draft.changed {
            let since = obstacle.map(|obstacle| format!(", since {obstacle}")).unwrap_or_default();
            draft.cost = format!("read all its rows{since}");
        }
        if let Some(previous) = previous.filter(|_| draft.changed && draft.base.is_label()) {
            Box::pin(rosters::compare(jobs, &mut draft, previous)).await?;
        }
        Ok(draft)
    }
}

/// What there is to tell of a table, unless it was left alone.
fn change(draft: &Draft, differences: &BTreeMap<String, Difference>, previous: &Manifest) -> Option<Change> {
    let (table, cost) =
        (draft.base.name().to_owned(), Some(draft.cost.clone()).filter(|cost| !cost.is_empty())?);
    let cost = match draft.recalled_rows {
        0 => cost,
        rows => format!("{cost}; took the ends of {} from the store", counted(rows, "edge", "edges")),
    };
    let what = match (previous.table(&table), differences[&table].describe()) {
        (None, _) => "a new table".to_owned(),
        (Some(last), _) if !last.spec.same_definition(&draft.base.table.spec) => {
            "a new definition".to_owned()
        }
        (_, Some(files)) => files,
        _ if draft.changed => "changes in the tables that it depends on".to_owned(),
        _ => "no change".to_owned(),
    };
    let what =
        draft.comparison.iter().fold(what, |what, vertices| format!("{what}, {}", vertices.describe()));
    Some(Change { table, what, cost })
}
