//! Decides which views the next version has, and has them computed.
//!
//! The choice is made from estimated sizes, but the budget holds for real bytes. If views that were expected to take
//! 190 of 200 MB turn out to take 230, the least useful are dropped. If much room is left, the choice is made again
//! with the sizes now known.
//!
//! A refresh keeps the last version's views unless others would clearly pay, since a new view may need all the rows
//! read again.

use std::collections::{BTreeMap, HashSet};

use graphcube_catalog::pattern::schema::Graph;
use graphcube_catalog::table::Tables;
use graphcube_error::Result;
use graphcube_planner::pattern::PatternCuboid;
use graphcube_planner::select::{
    Asked, Choice, Limits, Market, Selection, ViewId, base_cost, {self},
};
use graphcube_planner::spec::Budget;
use graphcube_store::log::Shape;
use graphcube_store::manifest::Manifest;
use itertools::Itertools;

use super::draft::Draft;
use super::jobs::Jobs;
use super::links;
use super::patterns::PatternDraft;

/// A query of the workload file counts as this many logged ones.
const WORKLOAD_WEIGHT: f64 = 10.0;
/// Estimates are off, so the choice is made again from real sizes, up to this many times.
const CORRECTIONS: usize = 2;
/// A new choice must lower the expected cost by this share to be worth more computing.
const WORTHWHILE: f64 = 0.05;

pub(super) fn limits(jobs: &Jobs, drafts: &[Draft]) -> Limits {
    match jobs.build.project.spec.materialize.budget {
        Budget::All => Limits { bytes: None, views: Some(usize::MAX) },
        Budget::Limits { bytes, views } => Limits { bytes, views },
        Budget::Default => {
            let sources =
                drafts.iter().flat_map(|draft| &draft.base.table.sources).unique_by(|source| &source.url);
            Limits::default_for(sources.map(|source| source.bytes()).sum())
        }
    }
}

/// The cuboids that the workload file, the query log and distinct counts ask for: of tables, and of patterns.
pub(super) async fn asked(
    jobs: &Jobs<'_>,
    drafts: &[Draft],
) -> Result<(Vec<Asked>, BTreeMap<PatternCuboid, f64>)> {
    let (build, tables) = (jobs.build, Tables(drafts.iter().map(|draft| draft.base.clone()).collect()));
    let expected = build.workload_reader.shapes(build, &tables).await?;
    let weighted = expected
        .iter()
        .map(|shape| (shape, WORKLOAD_WEIGHT))
        .chain(jobs.log.iter().map(|e| (&e.shape, e.weight)));
    // The log may name tables and dimensions that the spec has since lost.
    let view = |shape: &Shape| {
        let table = tables.0.iter().position(|table| table.name() == shape.table)?;
        Some(ViewId { table, cuboid: tables.0[table].model.cuboid(&shape.dimensions)? })
    };
    let (mut of_tables, mut of_patterns) = (Vec::new(), BTreeMap::new());
    for (shape, weight) in weighted {
        match &shape.pattern {
            Some(cuboid) if Graph(&tables).can_store(cuboid) => {
                *of_patterns.entry(cuboid.canonical()).or_default() += weight
            }
            Some(_) => {}
            None => of_tables.extend(view(shape).map(|view| Asked { view, weight })),
        }
    }
    for (cuboid, weight) in tables.0.iter().flat_map(|table| select::with_sets(&table.model)) {
        if Graph(&tables).can_store(&cuboid) {
            *of_patterns.entry(cuboid.canonical()).or_default() += weight;
        }
    }
    Ok((of_tables, of_patterns))
}

/// Calls `choose` with the drafts as the planner sees them.
pub(super) fn with_market<T>(
    drafts: &[Draft],
    patterns: &PatternDraft,
    asked: &[Asked],
    choose: impl FnOnce(Market) -> T,
) -> Result<T> {
    let measured = drafts.iter().map(Draft::measured).collect_vec();
    let tables = drafts.iter().zip(&measured).map(|(draft, measured)| {
        let (lattice, base_cost) =
            (&draft.base.model.lattice, base_cost(draft.base.table.totals.rows, !draft.base.is_label()));
        Ok(select::Table { lattice, estimator: draft.estimator()?, base_cost, measured })
    });
    Ok(choose(Market { tables: &tables.collect::<Result<Vec<_>>>()?, asked, offers: &patterns.offers }))
}

/// What `budget = "all"` stores: every table's lattice, and the cuboids of patterns that were asked for.
pub(super) fn everything(drafts: &[Draft], patterns: &PatternDraft) -> Vec<Choice> {
    let of_table = |(table, draft): (usize, &Draft)| {
        draft.base.model.lattice.all().into_iter().flatten().map(move |cuboid| ViewId { table, cuboid })
    };
    let cuboids = drafts.iter().enumerate().flat_map(of_table).map(Choice::Cuboid);
    cuboids.chain(patterns.useful().map(Choice::Pattern)).collect()
}

fn views(selection: &Selection) -> Vec<Choice> {
    selection.picks.iter().map(|pick| pick.view).collect()
}

async fn compute(
    jobs: &Jobs<'_>,
    drafts: &mut [Draft],
    patterns: &mut PatternDraft,
    views: &[Choice],
) -> Result<()> {
    let mut steps = Vec::new();
    for (table, draft) in drafts.iter_mut().enumerate() {
        let own = views.iter().filter_map(|view| view.cuboid()).filter(|view| view.table == table);
        let wanted = own.map(|view| view.cuboid).collect_vec();
        steps.push(Box::pin(async move { draft.materialize(jobs, &wanted).await }));
    }
    jobs.side_by_side(steps).await?;
    let wanted = views.iter().filter_map(|view| view.pattern()).collect_vec();
    Box::pin(patterns.materialize(jobs, drafts, &wanted)).await
}

fn keep_only(drafts: &mut [Draft], patterns: &mut PatternDraft, views: &[Choice]) {
    let views: HashSet<_> = views.iter().collect();
    for (table, draft) in drafts.iter_mut().enumerate() {
        draft.views.retain(|cuboid, _| views.contains(&Choice::Cuboid(ViewId { table, cuboid: *cuboid })));
    }
    patterns.views.retain(|offer, _| views.contains(&Choice::Pattern(*offer)));
}

/// Leaves the views of tables in their drafts, and returns those of patterns.
pub(super) async fn materialize(
    jobs: &Jobs<'_>,
    drafts: &mut [Draft],
    previous: Option<&Manifest>,
) -> Result<PatternDraft> {
    let (budget, limits) = (jobs.build.project.spec.materialize.budget, limits(jobs, drafts));
    let (asked, of_patterns) = asked(jobs, drafts).await?;
    Box::pin(links::store(jobs, drafts, &of_patterns)).await?;
    let mut patterns = Box::pin(PatternDraft::new(jobs, drafts, &of_patterns, previous)).await?;
    if budget == Budget::All {
        let all = everything(drafts, &patterns);
        keep_only(drafts, &mut patterns, &all);
        return compute(jobs, drafts, &mut patterns, &all).await.map(|()| patterns);
    }
    let same_budget = previous.is_some_and(|previous| previous.budget == budget);
    if same_budget && asked.is_empty() && of_patterns.is_empty() && drafts.iter().all(|draft| !draft.changed)
    {
        return Ok(patterns);
    }
    let estimates = drafts.iter_mut().map(|draft| draft.prepare_estimates(jobs)).collect_vec();
    futures::future::try_join_all(estimates).await?;
    jobs.stage("choosing views".to_owned(), 0);
    let fresh = with_market(drafts, &patterns, &asked, |market| select::select(market, limits))?;
    let kept = if same_budget {
        with_market(drafts, &patterns, &asked, |market| incumbent(drafts, &patterns, market, limits, &fresh))?
    } else {
        None
    };
    let mut picks = views(kept.as_ref().unwrap_or(&fresh));
    keep_only(drafts, &mut patterns, &picks);
    for round in 0..=CORRECTIONS {
        compute(jobs, drafts, &mut patterns, &picks).await?;
        let of_table = |(table, draft): (usize, &Draft)| {
            draft.views.keys().map(|c| ViewId { table, cuboid: *c }).sorted().collect_vec()
        };
        let computed = drafts.iter().enumerate().flat_map(of_table).map(Choice::Cuboid);
        let computed = computed.chain(patterns.views.keys().copied().map(Choice::Pattern)).collect_vec();
        let fitting =
            with_market(drafts, &patterns, &asked, |market| select::trim(market, limits, &computed))?;
        picks = views(&fitting);
        if round == CORRECTIONS || kept.is_some() || limits.bytes.is_none() {
            break;
        }
        let again = with_market(drafts, &patterns, &asked, |market| select::select(market, limits))?;
        let used: f64 = fitting.picks.iter().map(|pick| pick.size.bytes).sum();
        let is_half_empty = limits.bytes.is_some_and(|bytes| 2.0 * used < bytes as f64);
        if again.cost() >= fitting.cost() * if is_half_empty { 0.999 } else { 1.0 - WORTHWHILE } {
            break;
        }
        picks = views(&again);
    }
    keep_only(drafts, &mut patterns, &picks);
    for draft in drafts {
        draft.save_sample(jobs).await?;
    }
    Ok(patterns)
}

/// The last version's views, with the best of what is left of the budget for tables that are built anew.
/// `None` if there are no such views, or if changing to `fresh` pays: the queries behind it would have saved
/// most of a scan of the tables and patterns that it needs computed.
fn incumbent(
    drafts: &[Draft],
    patterns: &PatternDraft,
    market: Market,
    limits: Limits,
    fresh: &Selection,
) -> Option<Selection> {
    let old =
        drafts.iter().enumerate().filter_map(|(table, draft)| Some((table, draft.last()?))).collect_vec();
    let stored =
        old.iter().flat_map(|(table, old)| old.cuboids.iter().map(|c| ViewId { table: *table, cuboid: *c }));
    let stored = stored.map(Choice::Cuboid).chain(patterns.stored().map(Choice::Pattern)).collect_vec();
    // What would have to be read again for a view, and the cost of that.
    let price = |view: &Choice| match *view {
        Choice::Cuboid(ViewId { table, .. }) => {
            drafts[table].last().map(|old| (old.name().to_owned(), market.tables[table].base_cost))
        }
        Choice::Pattern(offer) => {
            patterns.price(offer, drafts).map(|(pattern, cost)| (pattern.to_string(), cost))
        }
    };
    let (changes, anew): (Vec<_>, Vec<_>) = views(fresh)
        .into_iter()
        .filter(|view| !stored.contains(view))
        .partition(|view| price(view).is_some());
    let kept = select::trim(market, limits, &[stored, anew].concat());

    let of_patterns = market.offers.demands.iter().map(|demand| demand.weight);
    let queries: f64 = market.asked.iter().map(|asked| asked.weight).chain(of_patterns).sum();
    let price: f64 =
        changes.iter().filter_map(price).unique_by(|(read, _)| read.clone()).map(|(_, cost)| cost).sum();
    let gain = kept.cost() - fresh.cost();
    let pays = !changes.is_empty() && gain > WORTHWHILE * kept.cost() && gain * queries > price / 2.0;
    (!old.is_empty() && !pays).then_some(kept)
}
