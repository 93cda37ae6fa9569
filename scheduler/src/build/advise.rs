//! What a build would store, without storing it.

use graphcube_error::Result;
use graphcube_planner::pattern::ViewKind;
use graphcube_planner::select::{
    Choice, Limits, ViewId, {self},
};
use graphcube_planner::spec::Budget;
use graphcube_store::lease::Holder;
use serde::Serialize;

use super::patterns::PatternDraft;
use super::{Build, choose};

/// Costs are the rows that a query is expected to read, where a row of a base table counts as several.
#[derive(Debug, Clone, Serialize)]
pub struct Advice {
    pub budget_bytes: Option<u64>,
    pub cost_without_views: f64,
    /// In greedy order.
    pub views: Vec<AdvisedView>,
    /// The best choice at other budgets.
    pub curve: Vec<CurvePoint>,
}

#[derive(Debug, Clone, Serialize)]
pub struct AdvisedView {
    pub kind: ViewKind,
    pub of: String,
    pub dimensions: Vec<String>,
    pub rows: u64,
    pub bytes: u64,
    pub benefit: f64,
    /// With this view and those before it.
    pub total_bytes: u64,
    pub cost: f64,
}

#[derive(Debug, Clone, Serialize)]
pub struct CurvePoint {
    pub budget_bytes: u64,
    pub views: usize,
    pub cost: f64,
}

impl Build {
    pub async fn advise(&self) -> Result<Advice> {
        let store = &self.project.store;
        let from = store.versions().await?.pop().unwrap_or(0);
        // A read-only store can still be advised on, while nothing needs converting.
        let lease = store.lease(&Holder::Build { id: self.id.clone(), from }).await.ok();
        let advice = Box::pin(self.weigh()).await;
        self.discard().await;
        if let Some(lease) = lease {
            lease.release().await;
        }
        advice
    }

    async fn weigh(&self) -> Result<Advice> {
        let (jobs, mut drafts, _) = self.draft(self.previous().await?.as_ref(), false).await?;
        for draft in &mut drafts {
            draft.prepare_estimates(&jobs).await?;
        }
        let ((asked, of_patterns), limits) =
            (choose::asked(&jobs, &drafts).await?, choose::limits(&jobs, &drafts));
        let patterns = PatternDraft::new(&jobs, &drafts, &of_patterns, None).await?;
        jobs.stage("choosing views".to_owned(), 0);
        choose::with_market(&drafts, &patterns, &asked, |market| {
            let chosen = match self.project.spec.materialize.budget {
                Budget::All => select::trim(market, limits, &choose::everything(&drafts, &patterns)),
                _ => select::select(market, limits),
            };
            let (mut total_bytes, mut cost) = (0, chosen.base_cost);
            let views = chosen.picks.iter().map(|pick| {
                let bytes = pick.size.bytes as u64;
                (total_bytes, cost) = (total_bytes + bytes, (cost - pick.benefit).max(0.0));
                let (kind, of, dimensions) = match pick.view {
                    Choice::Cuboid(ViewId { table, cuboid }) => {
                        let model = &drafts[table].base.model;
                        (ViewKind::Cuboid, model.name().to_owned(), model.names_of(cuboid))
                    }
                    Choice::Pattern(offer) => patterns.describe(offer)?,
                };
                Ok(AdvisedView {
                    kind,
                    of,
                    dimensions,
                    rows: pick.size.rows.round() as u64,
                    bytes,
                    benefit: pick.benefit,
                    total_bytes,
                    cost,
                })
            });
            let views = views.collect::<Result<_>>()?;
            let around = limits.bytes.map_or(total_bytes, |bytes| bytes.min(2 * total_bytes)).max(4096);
            let point = |budget_bytes: u64| {
                let selection = select::select(market, Limits { bytes: Some(budget_bytes), views: None });
                CurvePoint { budget_bytes, views: selection.picks.len(), cost: selection.cost() }
            };
            let curve = [around / 16, around / 4, around, around * 4].map(point).to_vec();
            Ok(Advice { budget_bytes: limits.bytes, cost_without_views: chosen.base_cost, views, curve })
        })?
    }
}
