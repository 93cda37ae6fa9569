//! Computes one view of a pattern.
//!
//! If one edge of its pattern only gained files, the matches of those are merged into the old view. Otherwise it is
//! planned like a query, from the views before it where they help.

use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use graphcube_catalog::files::Files;
use graphcube_catalog::pattern::cells::{Request, Views, merge};
use graphcube_catalog::pattern::schema::{Graph, value};
use graphcube_catalog::table::{BaseTable, Tables};
use graphcube_error::Result;
use graphcube_planner::pattern::{Pattern, PatternCuboid, ViewKind};
use graphcube_store::manifest::{PatternView, Table, Totals, View};
use graphcube_store::versions::Store;
use itertools::Itertools;

use super::draft::Draft;
use super::jobs::{Jobs, SMALL_AT_ONCE};
use crate::runner::Cargo;

/// A view with fewer rows is sorted, which also makes it one file. On a cluster that is one task's work.
const SORTED_HERE: f64 = 2e6;
const SORTED_ON_CLUSTER: f64 = 1e5;
const FEW_ROWS: u64 = 50_000;
/// At most about what a row takes while it is grouped and sorted.
const ROW_BYTES: u64 = 2048;

#[derive(Clone)]
pub(super) struct Candidate {
    pub cuboid: PatternCuboid,
    pub kind: ViewKind,
    /// The last version's view, if the rows that it was made from are all still there.
    pub old: Option<PatternView>,
}

struct InStore<'a>(&'a Store, &'a [PatternView]);

impl Views for InStore<'_> {
    fn stored(&self) -> &[PatternView] {
        self.1
    }

    fn files(&self, stored: &PatternView) -> Files {
        Files::of_view(self.0, &stored.view.name, &stored.view.files, &stored.columns)
    }
}

/// The drafts of a pattern's tables, one for each of its elements.
pub(super) fn drafts_of<'a>(pattern: &'a Pattern, drafts: &'a [Draft]) -> impl Iterator<Item = &'a Draft> {
    pattern.tables().filter_map(|name| drafts.iter().find(|draft| draft.base.name() == &**name))
}

impl Candidate {
    /// Whether one of the views so far covers it, and is so small that several can be rolled up at once.
    pub fn is_quick(&self, jobs: &Jobs, computed: &[PatternView]) -> bool {
        let few = FEW_ROWS.min(jobs.slots.memory / (ROW_BYTES * u64::from(SMALL_AT_ONCE)));
        computed.iter().any(|other| other.view.rows <= few && other.cuboid.covers(&self.cuboid))
    }

    /// `rows` is the estimate for a view that is to be kept.
    pub async fn compute(
        &self,
        jobs: &Jobs<'_>,
        tables: &Tables,
        drafts: &[Draft],
        computed: &[PatternView],
        rows: Option<f64>,
    ) -> Result<PatternView> {
        let (graph, cuboid) = (Graph(tables), &self.cuboid);
        let mut plan = LogicalPlanBuilder::from(self.plan(jobs.store, tables, drafts, computed)?);
        let sorted = if jobs.build.runner.is_remote() { SORTED_ON_CLUSTER } else { SORTED_HERE };
        if !cuboid.dimensions.is_empty() && rows.is_some_and(|rows| rows < sorted) {
            plan = plan.sort(cuboid.dimensions.iter().map(|key| value(key).sort(true, false)))?;
        }
        let columns = graph.view_columns(cuboid)?;
        let names = columns.iter().map(|column| column.name.clone()).collect();
        let cargo = if self.is_quick(jobs, computed) { Cargo::FewRows } else { Cargo::Rows };
        let written = jobs.write(&serde_json::to_vec(cuboid)?, &plan.build()?, names, cargo).await?;
        let view = View {
            name: "view".to_owned(),
            dimensions: graph.dimensions(cuboid)?,
            rows: written.iter().map(|file| file.rows).sum(),
            files: written.iter().map(|file| jobs.stored(file)).try_collect()?,
            pieces: Vec::new(),
        };
        Ok(PatternView { view, kind: self.kind, cuboid: cuboid.clone(), columns })
    }

    fn plan(
        &self,
        store: &Store,
        tables: &Tables,
        drafts: &[Draft],
        computed: &[PatternView],
    ) -> Result<LogicalPlan> {
        let Self { cuboid, old, .. } = self;
        let (dimensions, tallies) =
            (Vec::from_iter(cuboid.dimensions.clone()), Vec::from_iter(cuboid.tallies.clone()));
        let cells = |tables: &Tables, stored: &[PatternView], whole| {
            let request = Request::all(Graph(tables), &cuboid.pattern);
            request.cells(&dimensions, &tallies, whole, Some(&InStore(store, stored))).map(|cells| cells.plan)
        };
        let grown = drafts_of(&cuboid.pattern, drafts).filter(|draft| draft.affects(&cuboid.pattern));
        let grown = grown.exactly_one().ok().filter(|draft| !draft.base.is_label());
        let (Some(old), Some(Draft { base, old: Some(before), added, .. })) = (old, grown) else {
            return cells(tables, computed, true);
        };
        let files = added.clone();
        let totals =
            Totals { rows: base.table.totals.rows - before.table.totals.rows, ..base.table.totals.clone() };
        let added =
            BaseTable::new(store, Table { files, totals, links: None, ..base.table.clone() }, tables)?;
        let only_added = Tables([added].into_iter().chain(tables.0.iter().cloned()).collect());
        match computed.iter().any(|view| view.cuboid.covers(cuboid)) || !old.cuboid.covers(cuboid) {
            true => cells(tables, computed, true),
            false => merge(
                cuboid,
                vec![cells(tables, std::slice::from_ref(old), false)?, cells(&only_added, &[], false)?],
            ),
        }
    }
}
