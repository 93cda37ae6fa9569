//! The views of patterns on their way into the next version: which there could be, how large, and in what order.
//!
//! A view of unchanged tables is carried over. Others are computed in families, for each of which the pattern is
//! matched once. A view that takes too much memory or time is left out, and the build goes on.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use graphcube_catalog::pattern::schema::Graph;
use graphcube_catalog::table::Tables;
use graphcube_error::{Error, Result};
use graphcube_planner::pattern::family::families;
use graphcube_planner::pattern::propose::Proposal;
use graphcube_planner::pattern::sample::MatchSample;
use graphcube_planner::pattern::{Pattern, PatternCuboid, Statistics, ViewKind};
use graphcube_planner::select::Offers;
use graphcube_planner::sizes::Size;
use graphcube_planner::spec::Budget;
use graphcube_store::manifest::{Manifest, PatternView, View};
use itertools::Itertools;

use super::draft::{Draft, unused_name};
use super::jobs::Jobs;
use super::pattern_cells::{Candidate, Matcher, drafts_of};
use super::{Event, pattern_sample};

/// A job for a pattern may take this long, and as much again for each ten million rows of its tables.
const PATIENCE: Duration = Duration::from_secs(120);
/// Narrower views may fit where a wide one did not, but after this many a pattern is given up.
const MOST_FAILURES: usize = 3;
/// Reading the root of a family must be this many times cheaper than matching the pattern again.
const ROOT_SAVING: f64 = 40.0;

pub(super) struct PatternDraft {
    tables: Tables,
    /// One for each view of the offers.
    candidates: Vec<Candidate>,
    pub offers: Offers,
    samples: Vec<(Pattern, MatchSample)>,
    /// Those that are right for the new version.
    pub views: BTreeMap<usize, PatternView>,
}

fn size(view: &PatternView) -> Size {
    Size { rows: view.view.rows as f64, bytes: view.view.bytes() as f64 }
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
        let (mut samples, mut sizings) = (Vec::new(), Vec::new());
        for alike in patterns {
            let of_kind = |kind| {
                let cuboids = alike.iter().filter(|(_, own)| **own == kind).map(|(cuboid, _)| cuboid);
                cuboids.flat_map(|cuboid| &cuboid.dimensions).unique().cloned().collect_vec()
            };
            let (pattern, columns) =
                (&alike[0].0.pattern, [ViewKind::Cuboid, ViewKind::Substructure].map(of_kind));
            let drawn = pattern_sample::draw(jobs, graph, pattern, &columns[0], &columns[1]);
            let drawn = within_limits(graph, pattern, drawn).await?;
            if let Ok(sample) = drawn.inspect_err(|reason| pass_over(jobs, pattern, reason)) {
                let candidates = alike.iter().map(|(cuboid, kind)| Candidate {
                    cuboid: (*cuboid).clone(),
                    kind: **kind,
                    old: None,
                });
                let candidates = candidates.collect_vec();
                // The next sample is drawn meanwhile.
                let sizing = tokio::task::spawn_blocking(move || {
                    let sizes = candidates
                        .into_iter()
                        .filter_map(|own| sample.size(&own.cuboid).map(|size| (own, size)));
                    (sizes.collect_vec(), sample)
                });
                sizings.push((pattern.clone(), sizing));
            }
            (jobs.build.watcher)(Event::Advance(1));
        }
        for (pattern, sizing) in sizings {
            let (sizes, sample) = sizing.await?;
            sized.extend(sizes);
            samples.push((pattern, sample));
        }

        let offers =
            proposal.offers(asked, sized.iter().map(|(own, size)| (&own.cuboid, own.kind, *size)), &graph);
        let is_current = |old: &&&PatternView| {
            drafts_of(&old.cuboid.pattern, drafts).all(|draft| !draft.affects(&old.cuboid.pattern))
        };
        let views =
            old.iter().enumerate().filter(|(_, old)| is_current(old)).map(|(n, old)| (n, (*old).clone()));
        let (views, candidates) =
            (views.collect(), sized.into_iter().map(|(candidate, _)| candidate).collect());
        Ok(Self { tables, candidates, offers, samples, views })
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
    pub fn describe(&self, offer: usize) -> Result<(ViewKind, String, Vec<String>)> {
        let Candidate { cuboid, kind, .. } = &self.candidates[offer];
        Ok((*kind, cuboid.pattern.to_string(), Graph(&self.tables).dimensions(cuboid)?))
    }

    /// Computes those of `wanted` that it lacks. Small patterns come first, since their views may help larger ones.
    pub async fn materialize(&mut self, jobs: &Jobs<'_>, drafts: &[Draft], wanted: &[usize]) -> Result<()> {
        let missing = wanted.iter().copied().filter(|offer| !self.views.contains_key(offer));
        let groups = missing.into_group_map_by(|offer| {
            let Candidate { cuboid, old, .. } = &self.candidates[*offer];
            (cuboid.pattern.edges().len(), cuboid.pattern.clone(), old.is_none())
        });
        for ((_, pattern, are_new), offers) in groups.into_iter().sorted() {
            self.compute(jobs, drafts, &pattern, are_new, offers).await?;
        }
        Ok(())
    }

    /// The `offers` are all new, or all of the last version.
    async fn compute(
        &mut self,
        jobs: &Jobs<'_>,
        drafts: &[Draft],
        pattern: &Pattern,
        are_new: bool,
        mut offers: Vec<usize>,
    ) -> Result<()> {
        let (graph, candidates, sizes) = (Graph(&self.tables), &self.candidates, &mut self.offers.views);
        offers.sort_by(|a, b| sizes[*b].size.rows.total_cmp(&sizes[*a].size.rows));
        // A view that covers another must come before it, whatever their estimates.
        let width = |cuboid: &PatternCuboid| (cuboid.dimensions.len(), cuboid.tallies.len());
        offers.sort_by_key(|offer| Reverse(width(&candidates[*offer].cuboid)));
        let mut sample =
            self.samples.iter().find(|(own, _)| own == pattern && are_new).map(|(_, sample)| sample);
        let most_rows = candidates[offers[0]].cuboid.base_cost(&graph) / ROOT_SAVING;
        let mut failures = 0;
        while !offers.is_empty() && failures < MOST_FAILURES {
            let views = offers.iter().map(|offer| (&candidates[*offer].cuboid, sizes[*offer].size.rows));
            let mut left = Vec::new();
            for family in families(&views.collect_vec(), sample, most_rows) {
                let own = family.members.iter().map(|member| offers[*member]).collect_vec();
                if failures == MOST_FAILURES {
                    left.extend(own);
                    continue;
                }
                let (members, computed) = (
                    own.iter().map(|offer| &candidates[*offer]).collect_vec(),
                    self.views.values().cloned().collect_vec(),
                );
                let matcher = Matcher { jobs, tables: &self.tables, drafts, computed: &computed };
                match within_limits(graph, pattern, matcher.views(&members, family.rows)).await? {
                    Ok(views) => {
                        own.iter().zip(&views).for_each(|(offer, view)| sizes[*offer].size = size(view));
                        self.views.extend(own.into_iter().zip(views));
                    }
                    // Its members may fit apart.
                    Err(_) if family.root != members[0].cuboid => left.extend(own),
                    Err(reason) => {
                        pass_over(jobs, pattern, &reason);
                        sizes[own[0]].serves.clear();
                        left.extend(&own[1..]);
                        failures += 1;
                    }
                }
            }
            (offers, sample) = (left, None);
        }
        offers.iter().for_each(|offer| sizes[*offer].serves.clear());
        Ok(())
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

fn pass_over(jobs: &Jobs, pattern: &Pattern, reason: &str) {
    jobs.warn(format!("passing over a view of {pattern}: {reason}"));
}

/// What `work` on this pattern gives, or else the limit that it met.
async fn within_limits<T>(
    graph: Graph<'_>,
    pattern: &Pattern,
    work: impl Future<Output = Result<T>>,
) -> Result<Result<T, String>> {
    let patience = PATIENCE.mul_f64(1.0 + pattern.tables().map(|table| graph.rows(table)).sum::<f64>() / 1e7);
    match tokio::time::timeout(patience, Box::pin(work)).await {
        Ok(Err(Error::Limit(reason) | Error::Mistake(reason))) => Ok(Err(reason)),
        Ok(outcome) => outcome.map(Ok),
        Err(_) => Ok(Err(format!("it takes more than {} seconds", patience.as_secs()))),
    }
}
