//! The plan for the cells of a pattern: from the one view that covers it, or else from matching it.
//!
//! Every row has a *weight*, the number of matches that it stands for, and its tallies over those. Several rows may be
//! of one cell, and some may have negative amounts that take matches away. Grouping adds them up, exactly or with an
//! error.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::datasource::provider_as_source;
use datafusion::functions_aggregate::expr_fn::{max, min, sum};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, LogicalPlanBuilder, cast, lit, when};
use graphcube_error::{Error, Result};
use graphcube_planner::measure::StateKind;
use graphcube_planner::pattern::cover::{Plan, Stored, Task};
use graphcube_planner::pattern::wiring::{Holder, Listing, Wiring};
use graphcube_planner::pattern::{
    Aside, Element, Pattern, PatternCuboid, Property, Renaming, Statistics, Tally,
};
use graphcube_proto as proto;
use graphcube_store::manifest::PatternView;
use itertools::Itertools;

use super::filter::Filter;
use super::joined::{Joined, Piece};
use super::schema::{Graph, WEIGHT, key, tally_key, value};
use crate::exact::{fits, times, widen};
use crate::files::{Files, ROW, SOURCE};
use crate::functions::{MERGE_M2, UNITE_DISTINCT, UNITE_QUANTILES, UNITE_SETS};
use crate::shape::column;

/// The views that a plan may use.
pub trait Views {
    fn stored(&self) -> &[PatternView];
    fn files(&self, view: &PatternView) -> Files;

    /// For reading one on its own.
    fn open(&self, view: &PatternView) -> Arc<dyn TableProvider> {
        Arc::new(self.files(view))
    }
}

/// The matches of a pattern that pass some filters.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub graph: Graph<'a>,
    pub pattern: &'a Pattern,
    pub asides: &'a [Aside],
    pub filters: &'a [Filter],
    /// A node of which only one vertex in so many is matched.
    pub sample: Option<(usize, u32)>,
}

pub struct Cells {
    /// Has the dimensions, [`WEIGHT`] and the tallies, by their keys.
    pub plan: LogicalPlan,
    /// Positions of the views that it reads.
    pub views: Vec<usize>,
    pub is_joined: bool,
    /// Of edges it reads nothing but stored links, and it reads something of their ends.
    pub follows_links: bool,
}

impl<'a> Request<'a> {
    pub fn all(graph: Graph<'a>, pattern: &'a Pattern) -> Self {
        Self { graph, pattern, asides: &[], filters: &[], sample: None }
    }

    /// A row for each match.
    pub fn list(&self, columns: &[Property]) -> Result<LogicalPlan> {
        let cuboid = PatternCuboid::new(self.pattern.clone(), columns.iter().cloned(), []);
        let Plan::Joined(wiring) = self.plan(&cuboid, true, &[])? else {
            return Err(Error::internal("a view covers a query that was given none"));
        };
        Ok(self.matched(&cuboid, *wiring, true, None)?.project(columns.iter().map(value))?.build()?)
    }

    /// Rows that each stand for matches which agree on the `dimensions`. With `whole`, one row for all of those.
    pub fn cells(
        &self,
        dimensions: &[Property],
        tallies: &[Tally],
        whole: bool,
        views: Option<&dyn Views>,
    ) -> Result<Cells> {
        let cuboid = PatternCuboid::new(self.pattern.clone(), dimensions.to_vec(), tallies.to_vec());
        let plan = self.plan(&cuboid, false, views.map_or(&[], |views| views.stored()))?;
        let (used, subtracts, follows_links) = match &plan {
            Plan::Covered(view, _) => (vec![*view], false, false),
            Plan::Joined(wiring) => (wiring.views(), wiring.network.subtracts(), self.follows_links(wiring)),
        };
        let is_joined = matches!(plan, Plan::Joined(_));
        let mut rows = match plan {
            Plan::Covered(view, place) => self.covered(&cuboid, view, &place, given(views)?)?,
            Plan::Joined(wiring) => self.matched(&cuboid, *wiring, false, views)?,
        };
        if whole || subtracts {
            rows = group(rows, &cuboid)?;
        }
        if subtracts {
            rows = rows.filter(column(WEIGHT).gt(lit(0i64)))?;
        }
        let mut columns = dimensions.iter().map(value).chain([column(WEIGHT)]).collect_vec();
        for tally in tallies {
            let held = column(&tally_key(tally));
            let tallied = match tally.kind {
                _ if !cuboid.tallies.contains(tally) => self.of_dimension(tally)?,
                // What is left when all is taken away is a sum of nothing.
                StateKind::Sum if subtracts => {
                    when(sibling(tally, StateKind::Count).gt(lit(0i64)), held).end()?
                }
                _ => held,
            };
            columns.push(tallied.alias(tally_key(tally)));
        }
        Ok(Cells { plan: rows.project(columns)?.build()?, views: used, is_joined, follows_links })
    }

    fn plan(&self, cuboid: &PatternCuboid, listed: bool, views: &[PatternView]) -> Result<Plan> {
        let conditions =
            self.filters.iter().map(|filter| filter.condition(self.graph, self.pattern)).collect_vec();
        let is_exact =
            |tally: &Tally| self.graph.type_of_tally(self.pattern, tally).is_ok_and(|t| !t.is_floating());
        let subtractable = cuboid.tallies.iter().all(|tally| tally.adds_up() && is_exact(tally));
        let (asides, statistics) = (self.asides, &self.graph);
        let task = Task { cuboid, conditions: &conditions, asides, listed, subtractable, statistics };
        let views = views.iter().map(|view| Stored { cuboid: &view.cuboid, rows: view.view.rows as f64 });
        task.plan(&views.collect_vec()).ok_or_else(|| Error::internal("a pattern has no plan"))
    }

    fn follows_links(&self, wiring: &Wiring) -> bool {
        let is_stored =
            |listing: &Listing| matches!(listing, Listing::Edges(table) if self.graph.is_linked(table));
        wiring.listings.iter().any(is_stored)
            && wiring
                .holdings
                .iter()
                .all(|holding| matches!(holding.holder, Holder::Element(Element::Node(_))))
            && wiring.holdings.iter().any(|holding| holding.columns.len() + holding.conditions.len() > 0)
    }

    /// The tally of a row's matches, which all have the same value since that is a dimension.
    fn of_dimension(&self, tally: &Tally) -> Result<Expr> {
        let (value, weight) = (value(&tally.of), column(WEIGHT));
        Ok(match (tally.kind, self.graph.type_of_tally(self.pattern, tally)?) {
            (StateKind::Count, _) => times(cast(value.is_not_null(), DataType::Int64), weight),
            (StateKind::Sum, DataType::Decimal128(..)) => times(widen(value), weight),
            (StateKind::Sum, wide) => times(cast(value, wide), weight),
            (StateKind::Min | StateKind::Max, _) => value,
            (StateKind::M2, _) => when(value.is_not_null(), lit(0.0)).end()?,
            (StateKind::Distinct | StateKind::Quantiles | StateKind::Set, _) => {
                return Err(Error::internal("a sketch was left out"));
            }
        })
    }

    fn covered(
        &self,
        cuboid: &PatternCuboid,
        view: usize,
        place: &Renaming,
        views: &dyn Views,
    ) -> Result<LogicalPlanBuilder> {
        let view = &views.stored()[view];
        let mut rows = keyed(view, place, views.open(view))?;
        if let Some(filter) = conjunction(self.filters.iter().map(|filter| filter.test.clone())) {
            rows = rows.filter(filter)?;
        }
        let mut columns = cuboid.dimensions.iter().map(value).chain([column(WEIGHT)]).collect_vec();
        for tally in &cuboid.tallies {
            columns.push(match rows.schema().has_column_with_unqualified_name(&tally_key(tally)) {
                true => column(&tally_key(tally)),
                false => self.of_dimension(tally)?.alias(tally_key(tally)),
            });
        }
        Ok(rows.project(columns)?)
    }

    fn matched(
        &self,
        cuboid: &PatternCuboid,
        wiring: Wiring,
        lists: bool,
        views: Option<&dyn Views>,
    ) -> Result<LogicalPlanBuilder> {
        let Self { graph, pattern, .. } = *self;
        let (mut fields, mut tallies, mut pieces) = (Vec::new(), Vec::new(), Vec::new());
        for property in &cuboid.dimensions {
            fields.push(Field::new(key(property), graph.type_of(pattern, property)?, true));
        }
        fields.extend((!lists).then(|| Field::new(WEIGHT, DataType::Int64, true)));
        for tally in &cuboid.tallies {
            fields.push(Field::new(tally_key(tally), graph.type_of_tally(pattern, tally)?, true));
            let measured = graph.type_of(pattern, &tally.of)?;
            tallies.push(proto::Tally { kind: tally.kind.name().to_owned(), r#type: measured.to_string() });
        }
        for (member, holding) in wiring.holdings.iter().enumerate() {
            let Holder::View(view, place) = &holding.holder else { continue };
            let stored = &given(views)?.stored()[*view];
            let scan = keyed(stored, place, Arc::new(given(views)?.files(stored).numbered()))?;
            pieces.push(Piece { name: stored.view.name.clone(), member, rows: stored.view.rows, scan });
        }
        let joined = Joined {
            tables: graph.0.clone(),
            pattern: pattern.clone(),
            filters: self.filters.to_vec(),
            tallies: (!lists).then_some(tallies),
            sample: self.sample,
            schema: Schema::new(fields).into(),
            wiring,
            pieces,
        };
        Ok(LogicalPlanBuilder::scan("matches", provider_as_source(Arc::new(joined)), None)?)
    }
}

fn given(views: Option<&dyn Views>) -> Result<&dyn Views> {
    views.ok_or_else(|| Error::internal("a plan reads a view that it was not given"))
}

/// A view's columns, by the keys that they have in the pattern where it lies at `place`.
fn keyed(view: &PatternView, place: &Renaming, table: Arc<dyn TableProvider>) -> Result<LogicalPlanBuilder> {
    let PatternCuboid { dimensions, tallies, .. } = &view.cuboid;
    let tallies =
        tallies.iter().map(|tally| tally_key(&Tally { of: place.property(&tally.of), kind: tally.kind }));
    let keys =
        dimensions.iter().map(|own| key(&place.property(own))).chain([WEIGHT.to_owned()]).chain(tallies);
    let scan = LogicalPlanBuilder::scan(
        TableReference::bare(view.view.name.as_str()),
        provider_as_source(table),
        None,
    )?;
    // Numbered files have two more.
    let columns = scan.schema().columns().into_iter().zip(keys.chain([SOURCE, ROW].map(String::from)));
    Ok(scan.project(columns.map(|(own, key)| Expr::Column(own).alias(key)).collect_vec())?)
}

/// Another tally of the same property.
fn sibling(tally: &Tally, kind: StateKind) -> Expr {
    column(&tally_key(&Tally { kind, of: tally.of.clone() }))
}

fn group(rows: LogicalPlanBuilder, cuboid: &PatternCuboid) -> Result<LogicalPlanBuilder> {
    let merged = cuboid.tallies.iter().map(|tally| {
        let held = column(&tally_key(tally));
        let merged = match tally.kind {
            // Counts are checked as they grow. Sums are wide from the start.
            StateKind::Count => sum(held),
            StateKind::Sum => sum(fits(held)),
            StateKind::Min => min(held),
            StateKind::Max => max(held),
            StateKind::M2 => {
                let [count, sum] = [StateKind::Count, StateKind::Sum]
                    .map(|kind| cast(sibling(tally, kind), DataType::Float64));
                MERGE_M2.call(vec![count, sum, held])
            }
            StateKind::Distinct => UNITE_DISTINCT.call(vec![held]),
            StateKind::Quantiles => UNITE_QUANTILES.call(vec![held]),
            StateKind::Set => UNITE_SETS.call(vec![held]),
        };
        merged.alias(tally_key(tally))
    });
    let (keys, calls) =
        (cuboid.dimensions.iter().map(value), merged.chain([sum(column(WEIGHT)).alias(WEIGHT)]));
    let groups = Aggregate::try_new(Arc::new(rows.build()?), keys.collect(), calls.collect())?;
    let groups = LogicalPlanBuilder::from(LogicalPlan::Aggregate(groups));
    // An aggregate without keys has a row even where nothing matches.
    Ok(if cuboid.dimensions.is_empty() { groups.filter(column(WEIGHT).gt(lit(0i64)))? } else { groups })
}
