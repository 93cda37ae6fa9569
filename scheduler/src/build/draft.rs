//! One table on its way into the next version.
//!
//! A table whose definition, sources and inputs are as before is carried over. An edge type with segments gets a
//! `refresh`, and its views are merged from the cells that are `carried`. Any other table is read whole.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use graphcube_catalog::table::{BaseTable, Tables};
use graphcube_error::{Error, Result};
use graphcube_planner::lattice::Cuboid;
use graphcube_planner::pattern::Pattern;
use graphcube_planner::sizes::{Estimator, Size};
use graphcube_planner::units::counted;
use graphcube_proto::Aggregated;
use graphcube_store::manifest::{Links, RowFile, StoredFile, Table, Totals, View};
use itertools::Itertools;

use super::awaited::Awaited;
use super::carried::Carried;
use super::census::Census;
use super::cuts::{Cuts, Facts};
use super::early::Early;
use super::jobs::Jobs;
use super::rosters::Comparison;
use super::subject::Subject;
use super::{compute, cuts, derived, ends, links, segments, states, survey, tag};

pub(super) struct Draft {
    /// The new table, but for its views and what else is derived from its rows.
    pub base: Arc<BaseTable>,
    /// Whether its rows, or those of its ends, may differ from the last version's.
    pub changed: bool,
    /// What this build has read of it, and in words why.
    pub read: Totals,
    pub cost: String,
    /// The edges among those whose ends were stored, so that their ids were not read.
    pub recalled_rows: u64,
    /// The last version's table, if its rows are all still there. Of a label's, that is known for the columns that
    /// views of edge types and of patterns hold.
    pub old: Option<Arc<BaseTable>>,
    /// The files of an edge type with the rows that `old` lacks.
    pub added: Vec<RowFile>,
    /// Of a changed label.
    pub comparison: Option<Comparison>,
    /// The cells of the last version, if its views can be brought up to date.
    pub carried: Option<Carried>,
    /// Of all its rows, once they have been read.
    pub census: Option<Census>,
    sample: Option<StoredFile>,
    /// From that sample.
    recalled: Option<Estimator>,
    /// Views that are right for the new version.
    pub views: HashMap<Cuboid, View>,
    /// The same for cuboids that are cut, whether they are views or not.
    cut: HashMap<Cuboid, View>,
    /// The same for links, if the last version had any.
    pub links: Option<Vec<Links>>,
    /// Set once rows have been counted into its segments.
    awaited: Option<Awaited>,
}

impl Draft {
    /// Of a changed table whose rows are in their files, and yet to be read.
    pub fn on(base: Arc<BaseTable>) -> Self {
        Self {
            sample: base.table.sample.clone(),
            base,
            changed: true,
            read: Totals::default(),
            cost: String::new(),
            recalled_rows: 0,
            old: None,
            added: Vec::new(),
            comparison: None,
            carried: None,
            census: None,
            recalled: None,
            views: HashMap::new(),
            cut: HashMap::new(),
            links: None,
            awaited: None,
        }
    }

    pub fn unchanged(base: Arc<BaseTable>) -> Result<Self> {
        let carried = Carried::new(base.clone())?;
        Ok(Self {
            changed: false,
            old: Some(base.clone()),
            views: base.cuboids.iter().copied().zip(base.table.views.iter().cloned()).collect(),
            cut: carried.cut().cloned().collect(),
            carried: Some(carried),
            links: links::carried(&base.table, &base.table.files, |_| true),
            ..Self::on(base)
        })
    }

    /// Reads a table whose rows are in their files.
    pub async fn of_rows(jobs: &Jobs<'_>, table: Table, earlier: &Tables) -> Result<Self> {
        let mut draft = Self::on(open(jobs, table, earlier)?);
        draft.read_first(jobs, None).await?;
        Ok(draft)
    }

    /// The last version's table, if its views can be brought up to date without reading all rows.
    pub fn last(&self) -> Option<&Arc<BaseTable>> {
        self.carried.as_ref().map(|carried| &carried.last)
    }

    /// Whether a pattern that it is in may have other matches for what happened to it.
    pub fn affects(&self, pattern: &Pattern) -> bool {
        // A new vertex has new edges or none.
        let is_joined = |node| pattern.edges().iter().any(|edge| edge.ends.contains(&node));
        let is_alone = self.base.is_label() && !(0..pattern.nodes().len()).all(is_joined);
        self.changed && (self.old.is_none() || !self.added.is_empty() || is_alone)
    }

    fn replace(&mut self, jobs: &Jobs, table: Table) -> Result<()> {
        self.base = BaseTable::new(jobs.store, table, &Tables(self.base.ends().to_vec()))?;
        Ok(())
    }

    pub fn set_links(&mut self, jobs: &Jobs, links: Option<Vec<Links>>) -> Result<()> {
        if links == self.base.table.links {
            return Ok(());
        }
        self.replace(jobs, Table { links, ..self.base.table.clone() })
    }

    /// The finest cells of some of its files, by segment.
    pub async fn survey(&mut self, jobs: &Jobs<'_>, files: &[RowFile]) -> Result<Vec<Aggregated>> {
        let tagged = tag::tagged_base(jobs.store, &self.base)?;
        let surveyed = Box::pin(ends::survey(jobs, &tagged, files)).await?;
        self.recalled_rows = surveyed.recalled_rows;
        if surveyed.ends != self.base.table.ends {
            self.replace(jobs, Table { ends: surveyed.ends, ..self.base.table.clone() })?;
        }
        Ok(surveyed.tasks)
    }

    /// Settles its totals and states. Its segments have the totals of the rows that are kept from `before`, and those
    /// rows await what is `awaited`. `tasks` have read all others.
    pub fn count(
        &mut self,
        jobs: &Jobs,
        tasks: &[Aggregated],
        before: Option<&Totals>,
        mut awaited: Awaited,
    ) -> Result<()> {
        self.read = survey::totals(&self.base, tasks);
        if self.read.skipped > 0 {
            let (table, skipped) =
                (self.base.table.spec.heading(), counted(self.read.skipped, "edge", "edges"));
            jobs.warn(format!("[{table}] skipped {skipped} with an empty or unknown end"));
        }
        let mut table = Table { totals: self.read.clone(), ..self.base.table.clone() };
        if !table.segments.is_empty() {
            segments::credit(&mut table.segments, tasks)?;
            awaited.note(tasks);
            self.awaited = Some(awaited);
        }
        if let Some(before) = before {
            table.totals.add(before);
            let mut totals = Totals::default();
            table.segments.iter().for_each(|segment| totals.add(&segment.totals));
            // Both are bounds, and either may be the closer.
            totals.magnitudes.resize(table.totals.magnitudes.len(), 0.0);
            totals.magnitudes.iter_mut().zip(&table.totals.magnitudes).for_each(|(a, b)| *a = a.min(*b));
            table.totals = totals;
        }
        table.states = states::stored(&self.base, &table.totals)?;
        self.replace(jobs, table)
    }

    /// Reads and counts all files but those that were added up `early`.
    pub async fn read_first(&mut self, jobs: &Jobs<'_>, early: Option<Early>) -> Result<()> {
        let mut files = self.base.table.files.clone();
        files.retain(|file| !early.as_ref().is_some_and(|early| early.covers(file)));
        let mut tasks = self.survey(jobs, &files).await?;
        tasks.extend(early.into_iter().flat_map(|early| early.tasks));
        self.count(jobs, &tasks, None, Awaited::nothing(self.base.table.segments.len()))?;
        self.take_census(jobs, tasks).await
    }

    /// Reads all rows of a table whose totals are settled. Those stay, since views may have been made by them.
    async fn read_again(&mut self, jobs: &Jobs<'_>, reason: &str) -> Result<()> {
        let tasks = self.survey(jobs, &self.base.table.files.clone()).await?;
        self.read = survey::totals(&self.base, &tasks);
        self.cost = format!("read all its rows, since {reason}");
        self.take_census(jobs, tasks).await
    }

    async fn take_census(&mut self, jobs: &Jobs<'_>, tasks: Vec<Aggregated>) -> Result<()> {
        let tagged = tag::tagged_base(jobs.store, &self.base)?;
        self.census = Some(
            Census::take(jobs, Subject::of_table(&tagged)?, tasks, tagged.model.lattice.finest()).await?,
        );
        self.sample = None;
        Ok(())
    }

    /// Makes [`Self::estimator`] available, from the last version's sample while that is fair.
    pub async fn prepare_estimates(&mut self, jobs: &Jobs<'_>) -> Result<()> {
        if let Some(file) = &self.sample {
            // A damaged sample is drawn again.
            let json = match derived::load(jobs, file).await {
                Err(Error::Corrupt { .. }) => None,
                read => zstd::decode_all(&read?[..]).ok(),
            };
            self.recalled = json.and_then(|json| serde_json::from_slice(&json).ok()).map(Estimator::new);
        }
        let reason = match &self.recalled {
            _ if self.census.is_some() => return Ok(()),
            None => "there was no sample to choose views by",
            Some(recalled) if self.base.table.totals.rows > 2 * recalled.sample().rows + 100_000 => {
                "it has doubled since its views were chosen"
            }
            Some(_) => return Ok(()),
        };
        self.carried = self.carried.take().filter(|_| !self.changed);
        self.read_again(jobs, reason).await
    }

    pub fn estimator(&self) -> Result<&Estimator> {
        let estimator = self.census.as_ref().map(|census| &census.estimator).or(self.recalled.as_ref());
        estimator.ok_or_else(|| Error::internal("sizes were asked for before they were prepared"))
    }

    /// Keeps a new sample, by which the next build can choose without reading the table.
    pub async fn save_sample(&mut self, jobs: &Jobs<'_>) -> Result<()> {
        let Some(census) = &self.census else { return Ok(()) };
        let bytes = zstd::encode_all(&serde_json::to_vec(census.estimator.sample())?[..], 1)?;
        self.sample = Some(derived::save(jobs, "sample", ".json.zst", bytes).await?);
        Ok(())
    }

    /// The real sizes of the views that exist, in this version or the last.
    pub fn measured(&self) -> HashMap<Cuboid, Size> {
        let old = self.last().into_iter().flat_map(|old| old.cuboids.iter().zip(&old.table.views));
        old.chain(&self.views)
            .map(|(cuboid, view)| (*cuboid, Size { rows: view.rows as f64, bytes: view.bytes() as f64 }))
            .collect()
    }

    fn cuts(&self, wanted: &[Cuboid]) -> Result<Cuts> {
        if self.base.table.segments.len() <= 1 {
            return Ok(Cuts::default());
        }
        let measured = self.measured();
        let rows = |cuboid| {
            let estimate = || self.estimator().ok().map(|estimator| estimator.rows(cuboid));
            measured
                .get(&cuboid)
                .map(|size| size.rows)
                .or_else(estimate)
                .unwrap_or(self.base.table.totals.rows as f64)
        };
        let can_cut =
            |cuboid| self.census.is_some() || self.carried.iter().any(|own| own.gives(cuboid, true));
        let were_cut = self.carried.iter().flat_map(Carried::cut).map(|(cuboid, _)| *cuboid).collect();
        Facts { base: &self.base, views: &self.views, were_cut, rows: &rows, can_cut: &can_cut }.cuts(wanted)
    }

    /// Computes those of `wanted` that it lacks: from the carried cells if they cover them all, else from the rows.
    pub async fn materialize(&mut self, jobs: &Jobs<'_>, wanted: &[Cuboid]) -> Result<()> {
        let missing = wanted.iter().copied().filter(|cuboid| !self.views.contains_key(cuboid)).collect_vec();
        if missing.is_empty() {
            return Ok(());
        }
        let gives_all = |carried: &Carried| missing.iter().all(|cuboid| carried.gives(*cuboid, false));
        if self.census.is_none() && !self.carried.as_ref().is_some_and(gives_all) {
            self.read_again(jobs, "no stored cells cover a view that it is to have").await?;
        }
        let (tagged, cuts) = (tag::tagged_base(jobs.store, &self.base)?, self.cuts(wanted)?);
        let tag = tag::tag(&tagged);
        let views =
            missing.iter().map(|&cuboid| if cuts.views.contains(&cuboid) { cuboid | tag } else { cuboid });
        let spares =
            cuts.spares.iter().filter(|cuboid| !self.cut.contains_key(cuboid)).map(|cuboid| *cuboid | tag);
        let targets = views.chain(spares).collect_vec();
        let computed = match (&self.census, &self.carried) {
            (Some(census), _) => compute::of_table(jobs, &tagged, census, &targets).await?,
            (None, Some(carried)) => carried.compute(jobs, &tagged, &targets).await?,
            (None, None) => return Err(Error::internal("views were asked of a table that was not read")),
        };
        for (target, view) in computed {
            let cuboid = target - tag;
            if target != cuboid {
                self.cut.insert(cuboid, view.clone());
            }
            if target == cuboid || cuts.views.contains(&cuboid) {
                self.views.insert(cuboid, view);
            }
        }
        Ok(())
    }

    /// The table for the manifest, but for its rosters. `taken` holds the names, in lower case, of the views so far.
    pub async fn finish(&self, jobs: &Jobs<'_>, taken: &mut HashSet<String>) -> Result<Table> {
        let views =
            self.views.iter().sorted_by_key(|(cuboid, _)| (cuboid.level(), **cuboid)).map(|(_, view)| {
                let suffix = if view.dimensions.is_empty() {
                    "total".to_owned()
                } else {
                    format!("by_{}", view.dimensions.join("_"))
                };
                View { name: unused_name(&format!("{}_{suffix}", self.base.name()), taken), ..view.clone() }
            });
        let (views, cells) = (views.collect(), cuts::spares(&self.views, &self.cut));
        let mut table = Table {
            views,
            cells,
            sample: self.sample.clone(),
            rosters: Vec::new(),
            ..self.base.table.clone()
        };
        if let Some(awaited) = &self.awaited {
            table.awaited = awaited.save(jobs).await?;
        }
        Ok(table)
    }
}

pub(super) fn open(jobs: &Jobs, table: Table, earlier: &Tables) -> Result<Arc<BaseTable>> {
    let base = BaseTable::new(jobs.store, table, earlier)?;
    states::check(&base, jobs.build.project.spec.materialize.budget).map(|()| base)
}

/// A name for a view that needs no quotes, and that is added to `taken` in lower case.
pub(super) fn unused_name(stem: &str, taken: &mut HashSet<String>) -> String {
    let stem = stem.replace(|c: char| !c.is_alphanumeric(), "_");
    let mut names = [stem.clone()].into_iter().chain((2..).map(|number| format!("{stem}_{number}")));
    names.find(|name| taken.insert(name.to_lowercase())).unwrap_or_default()
}
