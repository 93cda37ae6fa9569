//! The views of patterns on their way into the next version.
//!
//! A view of unchanged tables is carried over. If one edge of its pattern only gained files, the matches of those
//! are merged into it. Any other is computed anew, from the views before it where they help. A pattern that takes
//! too much memory or time gets no view, and the build goes on.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use datafusion::catalog::TableProvider;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use graphcube_catalog::files::Files;
use graphcube_catalog::table::{BaseTable, Tables};
use graphcube_patterns::cells::{Request, Views, merge};
use graphcube_patterns::schema::{Graph, value};
use graphcube_planner::pattern::cover::Stored;
use graphcube_planner::pattern::propose::Proposal;
use graphcube_planner::pattern::{Pattern, PatternCuboid, Statistics, ViewKind};
use graphcube_planner::select::{Offer, Offers, PatternDemand};
use graphcube_planner::sizes::Size;
use graphcube_planner::spec::Budget;
use graphcube_store::manifest::{Manifest, PatternView, Table, Totals, View};
use graphcube_store::versions::Store;
use graphcube_store::{Error, Result};
use itertools::Itertools;

use super::draft::{Draft, unused_name};
use super::jobs::Jobs;
use super::{Event, pattern_sample};

/// A job for a pattern may take this long, and as much again for each ten million rows of its tables.
const PATIENCE: Duration = Duration::from_secs(120);
/// A view with fewer rows is sorted, which also makes it one file.
const SORTED_ROWS: f64 = 2e6;

struct Candidate {
    cuboid: PatternCuboid,
    kind: ViewKind,
    /// The last version's view, if the rows that it was made from are all still there.
    old: Option<PatternView>,
}

pub(super) struct PatternDraft {
    tables: Tables,
    /// One for each view of the offers.
    candidates: Vec<Candidate>,
    pub offers: Offers,
    /// Those that are right for the new version.
    pub views: BTreeMap<usize, PatternView>,
}

struct InStore<'a>(&'a Store, &'a [PatternView]);

impl Views for InStore<'_> {
    fn stored(&self) -> &[PatternView] {
        self.1
    }

    fn open(&self, stored: &PatternView) -> Arc<dyn TableProvider> {
        Arc::new(Files::of_view(self.0, &stored.view.name, &stored.view.files, &stored.columns))
    }
}

fn size(view: &PatternView) -> Size {
    Size { rows: view.view.rows as f64, bytes: view.view.bytes() as f64 }
}

/// The drafts of a pattern's tables, one for each of its elements.
fn drafts_of<'a>(pattern: &'a Pattern, drafts: &'a [Draft]) -> impl Iterator<Item = &'a Draft> {
    pattern.tables().filter_map(|name| drafts.iter().find(|draft| draft.base.name() == &**name))
}

impl PatternDraft {
    /// Finds and sizes the views that might serve what is `asked`.
    pub async fn new(
        jobs: &Jobs<'_>,
        drafts: &[Draft],
        asked: &BTreeMap<PatternCuboid, f64>,
        previous: Option<&Manifest>,
    ) -> Result<Self> {
        let tables = Tables(drafts.iter().map(|draft| draft.base.clone()).collect());
        let (graph, budget) = (Graph(&tables), jobs.build.project.spec.materialize.budget);
        let old = previous.iter().flat_map(|previous| &previous.patterns).filter(|old| {
            graph.can_store(&old.cuboid)
                && drafts_of(&old.cuboid.pattern, drafts).all(|draft| draft.old.is_some())
        });
        let old = old.collect_vec();
        let mut proposal = match budget {
            Budget::All => Proposal::exactly(asked),
            _ => Proposal::new(asked, |table| graph.groupable(table)),
        };
        let is_settled = previous.is_some_and(|previous| previous.budget == budget)
            && asked.keys().all(|query| old.iter().any(|old| old.cuboid.covers(query)));
        let has_no_room =
            matches!(budget, Budget::Limits { bytes: Some(0), .. } | Budget::Limits { views: Some(0), .. });
        if is_settled || has_no_room {
            proposal.candidates.clear();
        }
        old.iter().for_each(|old| _ = proposal.candidates.remove(&old.cuboid));

        let kept = |old: &&PatternView| {
            (Candidate { cuboid: old.cuboid.clone(), kind: old.kind, old: Some((*old).clone()) }, size(old))
        };
        let mut sized = old.iter().map(kept).collect_vec();
        let proposed = proposal.candidates.iter().filter(|(cuboid, _)| graph.can_store(cuboid)).collect_vec();
        let patterns = proposed.chunk_by(|a, b| a.0.pattern == b.0.pattern).collect_vec();
        if !patterns.is_empty() {
            jobs.stage("sampling patterns".to_owned(), patterns.len() as u64);
        }
        for alike in patterns {
            let of_kind = |kind| {
                let cuboids = alike.iter().filter(|(_, own)| **own == kind).map(|(cuboid, _)| cuboid);
                cuboids.flat_map(|cuboid| &cuboid.dimensions).unique().cloned().collect_vec()
            };
            let (pattern, columns) =
                (&alike[0].0.pattern, [ViewKind::Cuboid, ViewKind::Substructure].map(of_kind));
            let drawn = pattern_sample::draw(jobs, graph, pattern, &columns[0], &columns[1]);
            if let Some(sample) = within_limits(jobs, graph, pattern, drawn).await? {
                sized.extend(alike.iter().filter_map(|(cuboid, kind)| {
                    Some((
                        Candidate { cuboid: (*cuboid).clone(), kind: **kind, old: None },
                        sample.size(cuboid)?,
                    ))
                }));
            }
            (jobs.build.watcher)(Event::Advance(1));
        }

        let demands =
            proposal.demands.iter().map(|(query, weight)| (query, *weight, asked.contains_key(query)));
        let demands = demands.collect_vec();
        let offer = |(Candidate { cuboid, kind, .. }, size): &(Candidate, Size)| {
            let serves = demands.iter().enumerate().filter_map(|(position, (query, _, was_asked))| {
                // Costing a join takes a plan, which only the queries that were really asked are worth.
                let joined = || {
                    query.cost_with(Stored { cuboid, rows: size.rows }, &graph).map(|cost| cost - size.rows)
                };
                let is_joinable = *kind == ViewKind::Substructure && *was_asked;
                Some((position, if cuboid.covers(query) { 0.0 } else { is_joinable.then(joined)?? }))
            });
            Offer { size: *size, serves: serves.collect() }
        };
        let demand = |(query, weight, _): &(&PatternCuboid, f64, bool)| PatternDemand {
            weight: *weight,
            base_cost: query.base_cost(&graph),
        };
        let offers = Offers {
            demands: demands.iter().map(demand).collect(),
            views: sized.iter().map(offer).collect(),
        };
        let is_current =
            |old: &&&PatternView| drafts_of(&old.cuboid.pattern, drafts).all(|draft| !draft.changed);
        let views =
            old.iter().enumerate().filter(|(_, old)| is_current(old)).map(|(n, old)| (n, (*old).clone()));
        let (views, candidates) =
            (views.collect(), sized.into_iter().map(|(candidate, _)| candidate).collect());
        Ok(Self { tables, candidates, offers, views })
    }

    /// The offers that the last version stored.
    pub fn stored(&self) -> impl Iterator<Item = usize> {
        self.candidates.iter().positions(|candidate| candidate.old.is_some())
    }

    /// The offers that help some query.
    pub fn useful(&self) -> impl Iterator<Item = usize> {
        self.offers.views.iter().positions(|offer| !offer.serves.is_empty())
    }

    /// What it costs to compute an offer, unless the last version's rows for it are gone anyway.
    pub fn price(&self, offer: usize, drafts: &[Draft]) -> Option<(&Pattern, f64)> {
        let cuboid = &self.candidates[offer].cuboid;
        let is_old = drafts_of(&cuboid.pattern, drafts).all(|draft| draft.old.is_some());
        is_old.then(|| (&cuboid.pattern, cuboid.base_cost(&Graph(&self.tables))))
    }

    /// The kind, the pattern and the dimensions of an offer.
    pub fn describe(&self, offer: usize) -> (ViewKind, String, Vec<String>) {
        let Candidate { cuboid, kind, .. } = &self.candidates[offer];
        (*kind, cuboid.pattern.to_string(), Graph(&self.tables).dimensions(cuboid).unwrap_or_default())
    }

    /// Computes those of `wanted` that it lacks, each after those that it could be computed from.
    pub async fn materialize(&mut self, jobs: &Jobs<'_>, drafts: &[Draft], wanted: &[usize]) -> Result<()> {
        let missing = wanted.iter().copied().filter(|offer| !self.views.contains_key(offer));
        let missing = missing.sorted_by_key(|offer| {
            let cuboid = &self.candidates[*offer].cuboid;
            (
                cuboid.pattern.edges().len(),
                std::cmp::Reverse((cuboid.dimensions.len(), cuboid.tallies.len())),
                *offer,
            )
        });
        let missing = missing.collect_vec();
        if !missing.is_empty() {
            jobs.stage("computing views of patterns".to_owned(), missing.len() as u64);
        }
        let mut failed = HashSet::new();
        for offer in missing {
            let pattern = &self.candidates[offer].cuboid.pattern;
            let view = match failed.contains(pattern) {
                true => None,
                false => {
                    within_limits(jobs, Graph(&self.tables), pattern, self.compute(jobs, drafts, offer))
                        .await?
                }
            };
            match view {
                Some(view) => {
                    self.offers.views[offer].size = size(&view);
                    self.views.insert(offer, view);
                }
                None => {
                    self.offers.views[offer].serves.clear();
                    failed.insert(pattern);
                }
            }
            (jobs.build.watcher)(Event::Advance(1));
        }
        Ok(())
    }

    async fn compute(&self, jobs: &Jobs<'_>, drafts: &[Draft], offer: usize) -> Result<PatternView> {
        let (graph, Candidate { cuboid, kind, .. }) = (Graph(&self.tables), &self.candidates[offer]);
        let mut plan = LogicalPlanBuilder::from(self.plan(jobs, drafts, offer)?);
        if !cuboid.dimensions.is_empty() && self.offers.views[offer].size.rows < SORTED_ROWS {
            plan = plan.sort(cuboid.dimensions.iter().map(|key| value(key).sort(true, false)))?;
        }
        let columns = graph.view_columns(cuboid)?;
        let names = columns.iter().map(|column| column.name.clone()).collect();
        let written = jobs.write(&serde_json::to_vec(cuboid)?, &plan.build()?, names).await?;
        let view = View {
            name: format!("view_{offer}"),
            dimensions: graph.dimensions(cuboid)?,
            rows: written.iter().map(|file| file.rows).sum(),
            files: written.iter().map(|file| jobs.stored(file)).try_collect()?,
        };
        Ok(PatternView { view, kind: *kind, cuboid: cuboid.clone(), columns })
    }

    fn plan(&self, jobs: &Jobs<'_>, drafts: &[Draft], offer: usize) -> Result<LogicalPlan> {
        let Candidate { cuboid, old, .. } = &self.candidates[offer];
        let (dimensions, tallies) =
            (Vec::from_iter(cuboid.dimensions.clone()), Vec::from_iter(cuboid.tallies.clone()));
        let cells = |tables: &Tables, stored: &[PatternView], whole| {
            let request = Request { graph: Graph(tables), pattern: &cuboid.pattern, filters: &[] };
            request
                .cells(&dimensions, &tallies, whole, Some(&InStore(jobs.store, stored)))
                .map(|cells| cells.plan)
        };
        let computed = self.views.values().cloned().collect_vec();
        let grown = drafts_of(&cuboid.pattern, drafts).filter(|draft| draft.changed).exactly_one().ok();
        let is_covered = computed.iter().any(|view| view.cuboid.covers(cuboid));
        let (Some(old), Some(Draft { base, old: Some(before), .. }), false) = (old, grown, is_covered) else {
            return cells(&self.tables, &computed, true);
        };
        let known: HashSet<_> = before.table.files.iter().map(|file| &file.source).collect();
        let files = base.table.files.iter().filter(|file| !known.contains(&file.source)).cloned().collect();
        let totals =
            Totals { rows: base.table.totals.rows - before.table.totals.rows, ..base.table.totals.clone() };
        let added = BaseTable::new(jobs.store, Table { files, totals, ..base.table.clone() }, &self.tables)?;
        let tables = Tables([added].into_iter().chain(self.tables.0.iter().cloned()).collect());
        merge(
            cuboid,
            vec![cells(&self.tables, std::slice::from_ref(old), false)?, cells(&tables, &[], false)?],
        )
    }

    /// The views for the manifest. `taken` holds the names, in lower case, of the views so far.
    pub fn finish(&self, taken: &mut HashSet<String>) -> Vec<PatternView> {
        let views = self.views.values().sorted_by_key(|stored| &stored.cuboid).map(|stored| {
            let pattern = &stored.cuboid.pattern;
            let edges = pattern.edges().iter().map(|edge| &edge.table);
            let of = edges.chain(pattern.nodes().iter().filter(|_| pattern.edges().is_empty())).join("_");
            let name = unused_name(&format!("{of}_{}", stored.kind.name()), taken);
            PatternView { view: View { name, ..stored.view.clone() }, ..stored.clone() }
        });
        views.collect()
    }
}

/// `None`, with a warning, if `work` on this pattern meets a limit.
async fn within_limits<T>(
    jobs: &Jobs<'_>,
    graph: Graph<'_>,
    pattern: &Pattern,
    work: impl Future<Output = Result<T>>,
) -> Result<Option<T>> {
    let patience = PATIENCE.mul_f64(1.0 + pattern.tables().map(|table| graph.rows(table)).sum::<f64>() / 1e7);
    let reason = match tokio::time::timeout(patience, Box::pin(work)).await {
        Ok(Ok(done)) => return Ok(Some(done)),
        Ok(Err(Error::Limit(reason) | Error::Mistake(reason))) => reason,
        Ok(Err(error)) => return Err(error),
        Err(_) => format!("it takes more than {} seconds", patience.as_secs()),
    };
    jobs.warn(format!("passing over views of {pattern}: {reason}"));
    Ok(None)
}
