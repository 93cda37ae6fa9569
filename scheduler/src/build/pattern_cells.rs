//! Matches a pattern into finest cells, from which a family of its views is rolled up as a table's are.
//!
//! ```text
//! Match ─► Aggregate ─► runs of finest cells ─► Scatter ─► shuffle ─► RollUp ─► Parquet files
//! ```
//!
//! The matches are planned like a query, from the views before them where those help. If one edge of the pattern only
//! gained files, they are the cells of the old view and the matches of those files.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, cast, lit, when};
use graphcube_catalog::files::Files;
use graphcube_catalog::pattern::cells::{Request, Views};
use graphcube_catalog::pattern::matches::union;
use graphcube_catalog::pattern::schema::{Graph, WEIGHT, tally_key, value};
use graphcube_catalog::shape::column;
use graphcube_catalog::table::{BaseTable, Tables};
use graphcube_error::{Error, Result};
use graphcube_executor::operators::Aggregate;
use graphcube_executor::plan::OperatorExec;
use graphcube_kernels::cells::stored::{NARROW_DECIMAL_SUM, WIDE_SUM, countable};
use graphcube_planner::measure::StateKind;
use graphcube_planner::pattern::{Pattern, PatternCuboid, Tally, ViewKind};
use graphcube_proto::{self as proto, Aggregated};
use graphcube_store::manifest::{PatternView, Table, Totals, View};
use graphcube_store::storage::parse_url;
use graphcube_store::versions::Store;
use itertools::Itertools;

use super::census::Census;
use super::compute::{Target, compute};
use super::draft::Draft;
use super::jobs::Jobs;
use super::subject::Subject;
use super::survey;
use crate::runner::Cargo;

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

/// What a pattern is matched on.
#[derive(Clone, Copy)]
pub(super) struct Matcher<'a> {
    pub jobs: &'a Jobs<'a>,
    pub tables: &'a Tables,
    pub drafts: &'a [Draft],
    /// The views that the next version has so far.
    pub computed: &'a [PatternView],
}

impl Matcher<'_> {
    /// The views of `members`, whose dimensions together make about so many `rows`.
    pub async fn views(self, members: &[&Candidate], rows: f64) -> Result<Vec<PatternView>> {
        let (graph, jobs, first) = (Graph(self.tables), self.jobs, members[0]);
        // It has each tally that a member stores, even of its own dimensions.
        let root = PatternCuboid {
            pattern: first.cuboid.pattern.clone(),
            dimensions: members.iter().flat_map(|own| &own.cuboid.dimensions).cloned().collect(),
            tallies: members.iter().flat_map(|own| &own.cuboid.tallies).cloned().collect(),
        };
        let (inputs, states) = inputs(graph, &root)?;
        let plan =
            LogicalPlanBuilder::from(self.cells(&root, first.old.as_ref())?).project(inputs)?.build()?;
        let tasks = self.survey(&root, &plan, &states, rows).await?;
        let subject = subject(graph, &root, states, &tasks)?;
        let census = Census::take(jobs, subject, tasks, (0..root.dimensions.len()).collect()).await?;

        let target = |Candidate { cuboid, .. }: &&Candidate| {
            let tallies = root.tallies.iter().positions(|tally| cuboid.tallies.contains(tally));
            Target {
                cuboid: root.dimensions.iter().positions(|own| cuboid.dimensions.contains(own)).collect(),
                stored: [0].into_iter().chain(tallies.map(|position| 1 + position as u32)).collect(),
            }
        };
        let targets = members.iter().map(target).collect_vec();
        let views = compute(jobs, &census, &targets).await?;
        // The next family needs the memory. A build that takes this one up has the views.
        for run in census.runs.iter().filter(|run| run.url.starts_with("memory:")) {
            jobs.storage().delete(&parse_url(&run.url)?).await?;
        }
        let described = itertools::izip!(members, targets, views).map(|(member, target, view)| {
            let keys = census.subject.columns(target.cuboid).map(|(_, column)| column);
            let states = target.stored.iter().map(|state| &census.subject.stored[*state as usize].1);
            let view =
                View { name: "view".to_owned(), dimensions: graph.dimensions(&member.cuboid)?, ..view };
            let columns = keys.chain(states).cloned().collect();
            Ok(PatternView { view, kind: member.kind, cuboid: member.cuboid.clone(), columns })
        });
        described.collect()
    }

    /// Rows that each stand for some matches of one cell.
    fn cells(self, root: &PatternCuboid, old: Option<&PatternView>) -> Result<LogicalPlan> {
        let Self { jobs, tables, drafts, computed } = self;
        let (dimensions, tallies) =
            (Vec::from_iter(root.dimensions.clone()), Vec::from_iter(root.tallies.clone()));
        let cells = |tables: &Tables, stored: &[PatternView]| {
            let request = Request::all(Graph(tables), &root.pattern);
            request
                .cells(&dimensions, &tallies, false, Some(&InStore(jobs.store, stored)))
                .map(|cells| cells.plan)
        };
        let grown = drafts_of(&root.pattern, drafts).filter(|draft| draft.affects(&root.pattern));
        let grown = grown.exactly_one().ok().filter(|draft| !draft.base.is_label());
        let old =
            old.filter(|old| old.cuboid.covers(root) && !computed.iter().any(|new| new.cuboid.covers(root)));
        let (Some(old), Some(Draft { base, old: Some(before), added, .. })) = (old, grown) else {
            return cells(tables, computed);
        };
        let totals =
            Totals { rows: base.table.totals.rows - before.table.totals.rows, ..base.table.totals.clone() };
        let added = Table { files: added.clone(), totals, links: None, ..base.table.clone() };
        let added = BaseTable::new(jobs.store, added, tables)?;
        let only_added = Tables([added].into_iter().chain(tables.0.iter().cloned()).collect());
        Ok(union(vec![cells(tables, std::slice::from_ref(old))?, cells(&only_added, &[])?])?)
    }

    /// Each node and edge is a part of a cell's key, as the ends and the edge are in a table's.
    async fn survey(
        self,
        root: &PatternCuboid,
        plan: &LogicalPlan,
        states: &[proto::State],
        rows: f64,
    ) -> Result<Vec<Aggregated>> {
        let jobs = self.jobs;
        let part = |element| {
            let columns = root.dimensions.iter().positions(|own| own.of == element).map(|at| at as u32);
            let columns = columns.collect_vec();
            proto::Part { fields: columns.clone(), columns, probe: None }
        };
        let mut parts =
            root.pattern.elements().map(part).filter(|part| !part.columns.is_empty()).collect_vec();
        parts.resize_with(parts.len().max(1), Default::default);
        let aggregate = proto::Aggregate {
            parts,
            states: states.to_vec(),
            merges: true,
            repeats: true,
            dispensable: true,
            ..survey::message(jobs, (rows * jobs.slots.tasks as f64) as u64, states.len())?
        };
        jobs.stage(format!("matching {}", root.pattern), 0);
        let aggregate = Aggregate::new(aggregate, jobs.storage().clone());
        let plan = OperatorExec::plan(aggregate, jobs.physical(plan).await?, Vec::new());
        Ok(jobs.run(&serde_json::to_vec(root)?, plan, Cargo::Rows).await?.aggregated)
    }
}

/// The columns that are added up, and the states that a cell has of them. Both start with the weight and the tallies,
/// apart from the dimensions.
fn inputs(graph: Graph, root: &PatternCuboid) -> Result<(Vec<Expr>, Vec<proto::State>)> {
    let sibling = |tally: &Tally, kind| Tally { kind, of: tally.of.clone() };
    let (mut tallies, first) = (root.tallies.iter().cloned().collect_vec(), root.dimensions.len() as u32);
    let mut inputs = root.dimensions.iter().map(value).chain([column(WEIGHT)]).collect_vec();
    let mut types = vec![DataType::Int64];
    for tally in &root.tallies {
        let (held, kind) = (column(&tally_key(tally)), graph.type_of_tally(&root.pattern, tally)?);
        let kind =
            if let DataType::Decimal256(_, scale) = kind { DataType::Decimal128(38, scale) } else { kind };
        inputs.push(cast(held, kind.clone()).alias(tally_key(tally)));
        types.push(kind);
    }
    // A state is NULL where its count is zero. For one that has no count, any number will do that is zero just then.
    for tally in &root.tallies {
        let count = sibling(tally, StateKind::Count);
        if !tallies.contains(&count) {
            let some = when(column(&tally_key(tally)).is_null(), lit(0i64)).otherwise(column(WEIGHT))?;
            inputs.push(some.alias(tally_key(&count)));
            types.push(DataType::Int64);
            tallies.push(count);
        }
    }
    let position = |tally: &Tally, kind| {
        tallies.iter().position(|own| *own == sibling(tally, kind)).map(|at| 1 + at as u32)
    };
    let state = |kind: StateKind, measured: &DataType| proto::State {
        kind: kind.name().to_owned(),
        r#type: measured.to_string(),
        ..proto::State::default()
    };
    let mut states =
        vec![proto::State { counts_rows: true, inputs: vec![first], ..state(StateKind::Count, &types[0]) }];
    for (tally, measured) in tallies.iter().zip(&types[1..]) {
        let own = [tally.kind, StateKind::Count, StateKind::Sum]
            .into_iter()
            .filter_map(|kind| position(tally, kind));
        let missing =
            position(tally, StateKind::Count).ok_or_else(|| Error::internal("a tally has no count"))?;
        states.push(proto::State {
            inputs: own.map(|at| first + at).collect(),
            missing,
            ..state(tally.kind, measured)
        });
    }
    Ok((inputs, states))
}

/// Fails if a count or a sum might not fit.
fn subject(
    graph: Graph,
    root: &PatternCuboid,
    mut states: Vec<proto::State>,
    tasks: &[Aggregated],
) -> Result<Subject> {
    let magnitude = |state: usize| tasks.iter().map(|task| task.extents[state].magnitude).sum::<f64>();
    countable(magnitude(0))?;
    for (position, state) in
        states.iter_mut().enumerate().filter(|(_, own)| own.kind == StateKind::Sum.name())
    {
        if magnitude(position) >= WIDE_SUM {
            return Err(Error::Limit("a sum of it may have more than 38 digits".to_owned()));
        }
        state.wide = magnitude(position) >= NARROW_DECIMAL_SUM;
    }
    let mut dimensions = graph.view_columns(root)?;
    let stored = dimensions.split_off(root.dimensions.len());
    Ok(Subject {
        name: root.pattern.to_string(),
        rows: magnitude(0) as u64,
        dimensions: (0..).zip(dimensions).map(|column| vec![column]).collect(),
        leading: Vec::new(),
        states,
        stored: stored.into_iter().enumerate().collect(),
    })
}
