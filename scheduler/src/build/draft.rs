//! One table on its way into the next version.
//!
//! A table whose definition, sources and inputs are as before is carried over. An edge type that only gained
//! files has just those read, and its views are rolled up from the old ones and the new cells. Any other table
//! is read whole.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use graphcube_catalog::table::{BaseTable, Tables, end_types};
use graphcube_error::{Error, Result};
use graphcube_planner::lattice::Cuboid;
use graphcube_planner::matching::cheapest;
use graphcube_planner::sizes::{Estimator, Size};
use graphcube_planner::spec::{Role, TableSpec};
use graphcube_planner::units::counted;
use graphcube_proto::Aggregated;
use graphcube_store::manifest::{Links, Source, StoredFile, Table, Totals, View};
use graphcube_store::parts::Parts;
use graphcube_store::storage::{checksum, child};
use itertools::Itertools;

use super::census::Census;
use super::compute::compute;
use super::early::{Early, Unread};
use super::ingest::Ingest;
use super::jobs::Jobs;
use super::reshape::reshape;
use super::{labels, states, survey};

pub(super) struct Draft {
    /// The new table, but for its views and its sample.
    pub base: Arc<BaseTable>,
    /// Whether its rows differ from the last version's.
    pub changed: bool,
    /// What this build has read of it.
    pub read: Totals,
    /// The last version's table, if its rows are all still there.
    pub old: Option<Arc<BaseTable>>,
    /// The cells of the rows that `old` lacks.
    added: Vec<Aggregated>,
    /// Of all its rows, once they have been read.
    pub census: Option<Census>,
    sample: Option<StoredFile>,
    /// From that sample.
    recalled: Option<Estimator>,
    /// Views that are right for the new version.
    pub views: HashMap<Cuboid, View>,
}

impl Draft {
    /// `old` is given only if the tables that it depends on are unchanged.
    pub async fn new(
        jobs: &Jobs<'_>,
        spec: &TableSpec,
        sources: Vec<Source>,
        old: Option<&Table>,
        earlier: &Tables,
    ) -> Result<Self> {
        let open = |table: Table| open(jobs, table, earlier);
        let old = old.filter(|old| old.spec.same_definition(spec)).cloned().map(open).transpose()?;
        if let Some(old) = old.as_ref().filter(|old| old.table.sources == sources) {
            let views = old.cuboids.iter().copied().zip(old.table.views.iter().cloned()).collect();
            return Ok(Self { changed: false, views, ..Self::on(old.clone(), Some(old.clone())) });
        }
        let ends = spec.edge().into_iter().flat_map(|edge| &edge.ends);
        let labels: Vec<_> = ends.map(|end| earlier.named(&end.vertex).cloned()).try_collect()?;
        let id_types = end_types(spec, &labels);
        // Files are read as the whole table needs them, also for a part of it.
        let declared = jobs.build.project.spec.table(&spec.name);
        let declared =
            declared.ok_or_else(|| Error::internal(format!("the spec has no table `{}`", spec.name)))?;
        let ingest = Ingest { jobs, spec: declared, sources: &sources, id_types: &id_types };

        if let Some((old, added)) =
            old.and_then(|old| added_sources(&old, &sources).map(|added| (old, added)))
        {
            let (files, columns) = ingest.added(&added, &old.table.file_columns).await?;
            if columns == old.table.file_columns {
                let all = old
                    .table
                    .files
                    .iter()
                    .chain(&files)
                    .cloned()
                    .sorted_by(|a, b| a.source.cmp(&b.source))
                    .collect();
                let mut draft = Self::on(
                    open(Table { sources, files: all, views: Vec::new(), links: None, ..old.table.clone() })?,
                    Some(old.clone()),
                );
                draft.added = survey::rows(jobs, &draft.base, &files).await?;
                draft.read = survey::totals(&draft.base, &draft.added);
                let mut totals = old.table.totals.clone();
                totals.add(&draft.read);
                draft.set_totals(jobs, totals)?;
                return Ok(draft);
            }
        }
        let mut table = Table::new(spec.clone(), sources.clone());
        let (ingested, early) = ingest.whole(Unread { table: &table, earlier, id_types: &id_types }).await?;
        (table.files, table.file_columns) = ingested;
        reshape(jobs, &mut table, earlier, &id_types).await?;
        let early = early.filter(|early| early.holds_for(&table));
        let mut draft = Self::on(open(table)?, None);
        draft.read_rest(jobs, early).await?;

        // Joining edges to a label checks its ids on the way.
        let mut joined =
            jobs.build.project.spec.tables.iter().filter_map(TableSpec::edge).flat_map(|edge| &edge.ends);
        if matches!(spec.role, Role::Vertex { keep_first: false, .. })
            && !joined.any(|end| end.vertex == spec.name)
        {
            labels::check_unique(jobs, &draft.base).await?;
        }
        Ok(draft)
    }

    /// Reads a table whose rows are in their files.
    pub async fn of_rows(jobs: &Jobs<'_>, table: Table, earlier: &Tables) -> Result<Self> {
        let mut draft = Self::on(open(jobs, table, earlier)?, None);
        draft.read_whole(jobs).await?;
        Ok(draft)
    }

    fn on(base: Arc<BaseTable>, old: Option<Arc<BaseTable>>) -> Self {
        let (read, added, views) = Default::default();
        Self {
            sample: base.table.sample.clone(),
            base,
            changed: true,
            read,
            old,
            added,
            census: None,
            recalled: None,
            views,
        }
    }

    fn set_totals(&mut self, jobs: &Jobs, totals: Totals) -> Result<()> {
        if self.read.skipped > 0 {
            let skipped = counted(self.read.skipped, "edge", "edges");
            jobs.warn(format!(
                "[{}] skipped {skipped} with an empty or unknown end",
                self.base.table.spec.heading()
            ));
        }
        let table = Table { states: states::stored(&self.base, &totals)?, totals, ..self.base.table.clone() };
        self.base = BaseTable::new(jobs.store, table, &Tables(self.base.ends().to_vec()))?;
        Ok(())
    }

    pub fn set_links(&mut self, jobs: &Jobs, links: Option<Vec<Links>>) -> Result<()> {
        if links != self.base.table.links {
            let table = Table { links, ..self.base.table.clone() };
            self.base = BaseTable::new(jobs.store, table, &Tables(self.base.ends().to_vec()))?;
        }
        Ok(())
    }

    pub async fn read_whole(&mut self, jobs: &Jobs<'_>) -> Result<()> {
        self.read_rest(jobs, None).await
    }

    /// Reads the files that were not added up `early`.
    async fn read_rest(&mut self, jobs: &Jobs<'_>, early: Option<Early>) -> Result<()> {
        let mut files = self.base.table.files.clone();
        files.retain(|file| !early.as_ref().is_some_and(|early| early.covers(file)));
        let mut tasks = survey::rows(jobs, &self.base, &files).await?;
        tasks.extend(early.into_iter().flat_map(|early| early.tasks));
        self.read = survey::totals(&self.base, &tasks);
        // Views that are carried over need the columns that the old totals gave them.
        if self.changed {
            self.set_totals(jobs, self.read.clone())?;
        }
        self.census = Some(Census::take(jobs, &self.base, tasks, self.base.model.lattice.finest()).await?);
        self.sample = None;
        Ok(())
    }

    /// Makes [`Self::estimator`] available, from the last version's sample while that is fair.
    pub async fn prepare_estimates(&mut self, jobs: &Jobs<'_>) -> Result<()> {
        if let Some(file) = &self.sample {
            let pin = jobs.store.pin(file);
            // A damaged sample is drawn again.
            let json = match jobs.storage().read_pinned(&pin, 0..pin.size).await {
                Err(Error::Corrupt { .. }) => None,
                read => zstd::decode_all(&read?[..]).ok(),
            };
            self.recalled = json.and_then(|json| serde_json::from_slice(&json).ok()).map(Estimator::new);
        }
        let outgrown =
            |recalled: &Estimator| self.base.table.totals.rows > 2 * recalled.sample().rows + 100_000;
        if self.census.is_none() && self.recalled.as_ref().is_none_or(outgrown) {
            self.old = self.old.take().filter(|_| !self.changed);
            self.read_whole(jobs).await?;
        }
        Ok(())
    }

    pub fn estimator(&self) -> Result<&Estimator> {
        let estimator = self.census.as_ref().map(|census| &census.estimator).or(self.recalled.as_ref());
        estimator.ok_or_else(|| Error::internal("sizes were asked for before they were prepared"))
    }

    /// Keeps a new sample, by which the next build can choose without reading the table.
    pub async fn save_sample(&mut self, jobs: &Jobs<'_>) -> Result<()> {
        let Some(census) = &self.census else { return Ok(()) };
        let bytes = zstd::encode_all(&serde_json::to_vec(census.estimator.sample())?[..], 1)?;
        let url = child(&jobs.folder, &format!("sample-{}.json.zst", graphcube_executor::plan::unique()));
        self.sample = Some(StoredFile {
            path: jobs.store.path_of(url.as_str())?,
            size: bytes.len() as u64,
            checksum: checksum(&bytes),
            parts: Parts::of(&bytes),
        });
        jobs.storage().put_durably(&url, bytes).await
    }

    /// The real sizes of the views that exist, in this version or the last.
    pub fn measured(&self) -> HashMap<Cuboid, Size> {
        let old = self.old.iter().flat_map(|old| old.cuboids.iter().zip(&old.table.views));
        old.chain(&self.views)
            .map(|(cuboid, view)| (*cuboid, Size { rows: view.rows as f64, bytes: view.bytes() as f64 }))
            .collect()
    }

    /// Computes those of `wanted` that it lacks: from the old views if they cover them all, else from the rows.
    pub async fn materialize(&mut self, jobs: &Jobs<'_>, wanted: &[Cuboid]) -> Result<()> {
        let missing = wanted.iter().copied().filter(|cuboid| !self.views.contains_key(cuboid)).collect_vec();
        if let Some((old, families)) = self
            .old
            .clone()
            .filter(|_| self.census.is_none())
            .and_then(|old| families(&old, &missing).map(|f| (old, f)))
        {
            for (view, members) in families {
                let tasks = [survey::view(jobs, &old, view).await?, self.added.clone()].concat();
                let census = Census::take(jobs, &self.base, tasks, old.cuboids[view]).await?;
                self.views.extend(compute(jobs, &self.base, &census, &members).await?);
            }
            return Ok(());
        }
        if self.census.is_none() && !missing.is_empty() {
            self.read_whole(jobs).await?;
        }
        if let Some(census) = &self.census {
            self.views.extend(compute(jobs, &self.base, census, &missing).await?);
        }
        Ok(())
    }

    /// The table for the manifest. `taken` holds the names, in lower case, of the views so far.
    pub fn finish(&self, taken: &mut HashSet<String>) -> Table {
        let views =
            self.views.iter().sorted_by_key(|(cuboid, _)| (cuboid.level(), **cuboid)).map(|(_, view)| {
                let suffix = if view.dimensions.is_empty() {
                    "total".to_owned()
                } else {
                    format!("by_{}", view.dimensions.join("_"))
                };
                View { name: unused_name(&format!("{}_{suffix}", self.base.name()), taken), ..view.clone() }
            });
        Table { views: views.collect(), sample: self.sample.clone(), ..self.base.table.clone() }
    }
}

fn open(jobs: &Jobs, table: Table, earlier: &Tables) -> Result<Arc<BaseTable>> {
    let base = BaseTable::new(jobs.store, table, earlier)?;
    states::check(&base, jobs.build.project.spec.materialize.budget).map(|()| base)
}

/// A name for a view that needs no quotes, and that is added to `taken` in lower case.
pub(super) fn unused_name(stem: &str, taken: &mut HashSet<String>) -> String {
    let stem = stem.replace(|c: char| !c.is_alphanumeric(), "_");
    let mut names = [stem.clone()].into_iter().chain((2..).map(|number| format!("{stem}_{number}")));
    names.find(|name| taken.insert(name.to_lowercase())).unwrap_or_default()
}

/// The positions of the new sources, if adding them is all that happened to an edge type.
fn added_sources(old: &BaseTable, sources: &[Source]) -> Option<Vec<usize>> {
    let known: HashSet<_> = old.table.sources.iter().collect();
    let added = sources.iter().positions(|source| !known.contains(source)).collect_vec();
    (!old.is_label() && !old.table.shaped && known.len() + added.len() == sources.len()).then_some(added)
}

/// Groups `cuboids` under as few of the old views as cover them, unless one is not covered.
fn families(old: &BaseTable, cuboids: &[Cuboid]) -> Option<Vec<(usize, Vec<Cuboid>)>> {
    let mut families: Vec<(usize, Vec<Cuboid>)> = Vec::new();
    let sized = |view: usize| (old.cuboids[view], old.table.views[view].rows);
    for &cuboid in cuboids.iter().sorted_by_key(|cuboid| (std::cmp::Reverse(cuboid.level()), **cuboid)) {
        match cheapest(families.iter().map(|(view, _)| sized(*view)), cuboid) {
            Some(family) => families[family].1.push(cuboid),
            None => families.push((cheapest((0..old.cuboids.len()).map(sized), cuboid)?, vec![cuboid])),
        }
    }
    Some(families)
        .filter(|families| families.is_empty() || old.table.states.len() == old.model.states().len())
}
