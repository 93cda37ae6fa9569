//! Takes a build from the spec's sources to the manifest of the next version, which is not yet published.

use std::collections::HashSet;

use graphcube_catalog::table::Tables;
use graphcube_error::{Error, Result};
use graphcube_store::manifest::{FORMAT, Manifest, Source};

use super::draft::Draft;
use super::jobs::Jobs;
use super::summary::summarize;
use super::{Build, Mode, SHARE, Summary, checks, choose, order, structure};

impl Build {
    /// Writes every file of the next version. Its manifest has the number 0, unless it is the last one's.
    pub(super) async fn prepare(&self) -> Result<(Manifest, Summary)> {
        let previous = self.previous().await?;
        if let Some(published) = previous.as_ref().filter(|previous| previous.commit == self.id) {
            return Ok((published.clone(), summarize(published, Mode::Full, &[])));
        }
        let (jobs, mut drafts) = self.draft(previous.as_ref(), true).await?;
        let patterns = Box::pin(choose::materialize(&jobs, &mut drafts, previous.as_ref())).await?;
        let mut names = HashSet::new();
        let manifest = Manifest {
            format: FORMAT,
            name: self.project.spec.name.clone(),
            version: 0,
            commit: self.id.clone(),
            created: self.project.store.clock.now(),
            budget: self.project.spec.materialize.budget,
            tables: drafts.iter().map(|draft| draft.finish(&mut names)).collect(),
            patterns: patterns.finish(&mut names),
            restores: None,
            snapshots: jobs.snapshots.clone(),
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
        let mode =
            if drafts.iter().any(|draft| draft.census.is_some()) { Mode::Full } else { Mode::Incremental };
        let summary = Summary { traffic: *jobs.moved.lock(), ..summarize(&manifest, mode, &drafts) };
        Ok((manifest, summary))
    }

    /// Reads what has changed, table by table. Sources that are `checked` must be ready.
    pub(super) async fn draft(
        &self,
        previous: Option<&Manifest>,
        checked: bool,
    ) -> Result<(Jobs<'_>, Vec<Draft>)> {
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
        let jobs = Jobs::start(self, &listed, previous).await?;
        let mut drafts: Vec<Draft> = Vec::new();
        let mut structure = structure::Structure::new(&jobs, &order, &listed, previous)?;
        for (spec, inputs) in &order {
            let found = &listed[&spec.name];
            if let Some(first) = found.ignored.first() {
                jobs.warn(format!(
                    "[{}] passes over files that are not tables, such as {first}",
                    spec.heading()
                ));
            }
            let inputs_changed = drafts
                .iter()
                .any(|draft| draft.changed && inputs.iter().any(|input| *input == draft.base.name()));
            let old = previous.and_then(|previous| previous.table(&spec.name)).filter(|_| !inputs_changed);
            let earlier = Tables(drafts.iter().map(|draft| draft.base.clone()).collect());
            match Box::pin(structure.draft(spec, old, &earlier)).await {
                Ok(draft) => drafts.push(draft),
                Err(error) => return Err(self.unless_unseen(error, &found.sources, &earlier).await),
            }
        }
        drop(structure);
        Ok((jobs, drafts))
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
