//! Decides which views the next version has, has them computed, and holds the budget on their real bytes.

use graphcube_catalog::table::Tables;
use graphcube_planner::select::{self, Asked, Limits, Selection, ViewId, base_cost};
use graphcube_planner::spec::Budget;
use graphcube_store::Result;
use itertools::Itertools;

use super::draft::Draft;
use super::jobs::Jobs;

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
            Limits::default_for(sources.map(|source| source.size).sum())
        }
    }
}

/// The cuboids that the workload file and the query log ask for.
pub(super) async fn asked(jobs: &Jobs<'_>, drafts: &[Draft]) -> Result<Vec<Asked>> {
    let (build, tables) = (jobs.build, Tables(drafts.iter().map(|draft| draft.base.clone()).collect()));
    let expected = build.workload_reader.shapes(build, &tables).await?;
    let weighted = expected
        .iter()
        .map(|shape| (shape, WORKLOAD_WEIGHT))
        .chain(jobs.log.iter().map(|e| (&e.shape, e.weight)));
    // The log may name tables and dimensions that the spec has since lost.
    let resolved = weighted.filter_map(|(shape, weight)| {
        let table = tables.0.iter().position(|table| table.name() == shape.table)?;
        Some(Asked {
            view: ViewId { table, cuboid: tables.0[table].model.cuboid(&shape.dimensions)? },
            weight,
        })
    });
    Ok(resolved.collect())
}

/// Calls `choose` with the drafts as the planner sees them.
pub(super) fn with_tables<T>(drafts: &[Draft], choose: impl FnOnce(&[select::Table]) -> T) -> Result<T> {
    let measured = drafts.iter().map(Draft::measured).collect_vec();
    let tables = drafts.iter().zip(&measured).map(|(draft, measured)| {
        let (lattice, base_cost) =
            (&draft.base.model.lattice, base_cost(draft.base.table.totals.rows, !draft.base.ends.is_empty()));
        Ok(select::Table { lattice, estimator: draft.estimator()?, base_cost, measured })
    });
    Ok(choose(&tables.collect::<Result<Vec<_>>>()?))
}

pub(super) fn whole_lattice(drafts: &[Draft]) -> Vec<ViewId> {
    let of_table = |(table, draft): (usize, &Draft)| {
        draft.base.model.lattice.all().into_iter().flatten().map(move |cuboid| ViewId { table, cuboid })
    };
    drafts.iter().enumerate().flat_map(of_table).collect()
}

fn views(selection: &Selection) -> Vec<ViewId> {
    selection.picks.iter().map(|pick| pick.view).collect()
}

async fn compute(jobs: &Jobs<'_>, drafts: &mut [Draft], views: &[ViewId]) -> Result<()> {
    for (table, draft) in drafts.iter_mut().enumerate() {
        let wanted = views.iter().filter(|view| view.table == table).map(|view| view.cuboid).collect_vec();
        Box::pin(draft.materialize(jobs, &wanted)).await?;
    }
    Ok(())
}

fn keep_only(drafts: &mut [Draft], views: &[ViewId]) {
    for (table, draft) in drafts.iter_mut().enumerate() {
        draft.views.retain(|cuboid, _| views.contains(&ViewId { table, cuboid: *cuboid }));
    }
}

/// `previous` is the budget of the last version.
pub(super) async fn materialize(
    jobs: &Jobs<'_>,
    drafts: &mut [Draft],
    previous: Option<Budget>,
) -> Result<()> {
    let (budget, limits) = (jobs.build.project.spec.materialize.budget, limits(jobs, drafts));
    if budget == Budget::All {
        return compute(jobs, drafts, &whole_lattice(drafts)).await;
    }
    let (asked, same_budget) = (asked(jobs, drafts).await?, previous == Some(budget));
    if same_budget && asked.is_empty() && drafts.iter().all(|draft| !draft.changed) {
        return Ok(());
    }
    for draft in drafts.iter_mut() {
        draft.prepare_estimates(jobs).await?;
    }
    jobs.stage("choosing views".to_owned(), 0);
    let fresh = with_tables(drafts, |tables| select::select(tables, &asked, limits))?;
    let kept = if same_budget {
        with_tables(drafts, |tables| incumbent(drafts, tables, &asked, limits, &fresh))?
    } else {
        None
    };
    let mut picks = views(kept.as_ref().unwrap_or(&fresh));
    keep_only(drafts, &picks);
    for round in 0..=CORRECTIONS {
        compute(jobs, drafts, &picks).await?;
        let of_table = |(table, draft): (usize, &Draft)| {
            draft.views.keys().map(|c| ViewId { table, cuboid: *c }).sorted().collect_vec()
        };
        let computed = drafts.iter().enumerate().flat_map(of_table).collect_vec();
        let fitting = with_tables(drafts, |tables| select::trim(tables, &asked, limits, &computed))?;
        picks = views(&fitting);
        if round == CORRECTIONS || kept.is_some() || limits.bytes.is_none() {
            break;
        }
        let again = with_tables(drafts, |tables| select::select(tables, &asked, limits))?;
        let used: f64 = fitting.picks.iter().map(|pick| pick.size.bytes).sum();
        let is_half_empty = limits.bytes.is_some_and(|bytes| 2.0 * used < bytes as f64);
        if again.cost() >= fitting.cost() * if is_half_empty { 0.999 } else { 1.0 - WORTHWHILE } {
            break;
        }
        picks = views(&again);
    }
    keep_only(drafts, &picks);
    for draft in drafts {
        draft.save_sample(jobs).await?;
    }
    Ok(())
}

/// The last version's views, with the best of what is left of the budget for tables that are built anew.
/// `None` if there are no such views, or if changing to `fresh` pays: the queries behind it would have saved
/// most of a scan of the tables that it needs computed.
fn incumbent(
    drafts: &[Draft],
    tables: &[select::Table],
    asked: &[Asked],
    limits: Limits,
    fresh: &Selection,
) -> Option<Selection> {
    let old = drafts
        .iter()
        .enumerate()
        .filter_map(|(table, draft)| Some((table, draft.old.as_ref()?)))
        .collect_vec();
    let stored = old
        .iter()
        .flat_map(|(table, old)| old.cuboids.iter().map(|c| ViewId { table: *table, cuboid: *c }))
        .collect_vec();
    let is_old = |view: &ViewId| drafts[view.table].old.is_some();
    let (changes, anew): (Vec<_>, Vec<_>) =
        views(fresh).into_iter().filter(|view| !stored.contains(view)).partition(is_old);
    let kept = select::trim(tables, asked, limits, &[stored, anew].concat());

    let queries: f64 = asked.iter().map(|asked| asked.weight).sum();
    let price: f64 =
        changes.iter().map(|view| view.table).unique().map(|table| tables[table].base_cost).sum();
    let gain = kept.cost() - fresh.cost();
    let pays = !changes.is_empty() && gain > WORTHWHILE * kept.cost() && gain * queries > price / 2.0;
    (!old.is_empty() && !pays).then_some(kept)
}
