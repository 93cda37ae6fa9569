//! Turns the planner's steps into DataFusion plans.
//!
//! Every row has a weight: the number of matches that it stands for. A join multiplies the weights, and each
//! side's counts and sums by the other's weight. Grouping adds them up. Both are exact or an error.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::catalog::TableProvider;
use datafusion::common::{ScalarValue, TableReference};
use datafusion::datasource::provider_as_source;
use datafusion::functions_aggregate::expr_fn::{count, max, min, sum};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Expr, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, cast, lit, when,
};
use graphcube_error::{Error, Result};
use graphcube_planner::measure::{Merge, StateKind};
use graphcube_planner::pattern::cover::{Condition, Plan, Source, Stored, Task, Test};
use graphcube_planner::pattern::join::{Action, Step};
use graphcube_planner::pattern::{Element, Pattern, PatternCuboid, Property, Renaming, Statistics, Tally};
use graphcube_store::manifest::PatternView;
use itertools::Itertools;

use crate::exact::{fits, times, widen};
use crate::flat::Purpose;
use crate::functions::SAMPLED;
use crate::pattern::matches::{read, union};
use crate::pattern::schema::{Graph, WEIGHT, key, tally_key, value};
use crate::shape::column;

/// The views that a plan may use, and how to read one.
pub trait Views {
    fn stored(&self) -> &[PatternView];
    fn open(&self, view: &PatternView) -> Arc<dyn TableProvider>;
}

/// The matches of a pattern that pass some filters.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub graph: Graph<'a>,
    pub pattern: &'a Pattern,
    pub filters: &'a [Filter],
}

/// A test of some properties.
#[derive(Debug, Clone)]
pub struct Filter {
    test: Expr,
    pub properties: BTreeSet<Property>,
}

impl Filter {
    /// `test` is over the keys of properties that are `among` these.
    pub fn new(test: Expr, among: &[Property]) -> Result<Self> {
        let find = |name: &String| {
            let found = among.iter().find(|property| key(property) == *name).cloned();
            found.ok_or_else(|| {
                Error::internal(format!("a filter of a pattern uses the unknown column `{name}`"))
            })
        };
        let properties = test.column_refs().iter().map(|column| find(&column.name)).try_collect()?;
        Ok(Self { test, properties })
    }
}

pub struct Cells {
    /// Has the dimensions, [`WEIGHT`] and the tallies, by their keys.
    pub plan: LogicalPlan,
    /// Positions of the views that it reads.
    pub views: Vec<usize>,
    pub is_joined: bool,
}

/// A plan, and whether it has the column [`WEIGHT`]. Without, each row is one match.
type Rows = (LogicalPlanBuilder, bool);

/// The name of a column on the larger side of a join.
fn other(key: &str) -> String {
    format!("other:{key}")
}

fn scaled(value: Expr, weight: Option<Expr>) -> Expr {
    weight.into_iter().fold(value, times)
}

fn not_tallied(tally: &Tally) -> Error {
    Error::internal(format!("a pattern cannot keep {}", tally.kind.name()))
}

impl Request<'_> {
    /// A row for each match.
    pub fn list(&self, columns: &[Property]) -> Result<LogicalPlan> {
        let cuboid = PatternCuboid::new(self.pattern.clone(), columns.iter().cloned(), []);
        let (rows, _) = self.step(&self.plan(&cuboid, true, &[])?.terms[0].0, None)?;
        Ok(rows.project(columns.iter().map(value))?.build()?)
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
        let is_subtracting = plan.terms.len() > 1;
        let (mut rows, mut weighted) = if is_subtracting {
            let terms = plan.terms.iter().map(|(step, taken)| {
                let (rows, _) = group(self.step(step, views)?, &cuboid.dimensions, &cuboid.tallies)?;
                let amounts = cuboid.tallies.iter().map(tally_key).chain([WEIGHT.to_owned()]);
                let amounts =
                    amounts.map(|key| if *taken { (-column(&key)).alias(key) } else { column(&key) });
                Ok(rows.project(cuboid.dimensions.iter().map(value).chain(amounts))?.build()?)
            });
            (union(terms.collect::<Result<_>>()?)?.into(), true)
        } else {
            self.step(&plan.terms[0].0, views)?
        };
        if whole || is_subtracting {
            (rows, weighted) = group((rows, weighted), &cuboid.dimensions, &cuboid.tallies)?;
        }
        if is_subtracting {
            rows = rows.filter(column(WEIGHT).gt(lit(0i64)))?;
        }
        let weight = weighted.then(|| column(WEIGHT));
        let mut columns = dimensions.iter().map(value).collect_vec();
        columns.push(weight.clone().unwrap_or(lit(1i64)).alias(WEIGHT));
        for tally in tallies {
            let held = column(&tally_key(tally));
            let tallied = match tally.kind {
                _ if !cuboid.tallies.contains(tally) => {
                    self.tally(tally, value(&tally.of), weight.clone())?
                }
                // What is left when all is taken away is a sum of nothing.
                StateKind::Sum if is_subtracting => {
                    let count = tally_key(&Tally { kind: StateKind::Count, ..tally.clone() });
                    when(column(&count).gt(lit(0i64)), held).end()?
                }
                _ => held,
            };
            columns.push(tallied.alias(tally_key(tally)));
        }
        Ok(Cells { plan: rows.project(columns)?.build()?, is_joined: !plan.is_one_read(), views: plan.views })
    }

    fn plan(&self, cuboid: &PatternCuboid, listed: bool, views: &[PatternView]) -> Result<Plan> {
        let conditions = self.filters.iter().enumerate().map(|(number, filter)| {
            let equates = matches!(&filter.test, Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right })
                if left.try_as_col().is_some() && right.try_as_col().is_some());
            Condition {
                test: Test::Given(number),
                properties: filter.properties.clone(),
                selectivity: self.selectivity(filter),
                equates,
            }
        });
        let is_exact =
            |tally: &Tally| self.graph.type_of_tally(self.pattern, tally).is_ok_and(|t| !t.is_floating());
        let subtractable = cuboid.tallies.iter().all(|tally| tally.adds_up() && is_exact(tally));
        let task = Task {
            cuboid,
            conditions: &conditions.collect_vec(),
            listed,
            subtractable,
            statistics: &self.graph,
        };
        let views = views.iter().map(|view| Stored { cuboid: &view.cuboid, rows: view.view.rows as f64 });
        task.plan(&views.collect_vec()).ok_or_else(|| Error::internal("a pattern has no plan"))
    }

    fn selectivity(&self, filter: &Filter) -> f64 {
        let one_value = || {
            let values = filter.properties.iter().cloned().map(|Property { of, column }| {
                let table = self.pattern.table(of);
                column.map_or_else(|| self.graph.rows(table), |column| self.graph.values(table, &column))
            });
            1.0 / values.fold(1.0, f64::max)
        };
        match &filter.test {
            Expr::BinaryExpr(BinaryExpr { op: Operator::Eq, .. }) => one_value(),
            Expr::InList(list) if !list.negated => (one_value() * list.list.len() as f64).min(1.0),
            Expr::BinaryExpr(BinaryExpr { op: Operator::NotEq, .. }) | Expr::IsNotNull(_) => 0.9,
            Expr::ScalarFunction(call) if call.func == *SAMPLED => match call.args[1].as_literal() {
                Some(ScalarValue::UInt32(Some(one_in))) => 1.0 / f64::from(*one_in),
                _ => 1.0,
            },
            _ => 0.4,
        }
    }

    /// The tally of `weight` matches that all have this `value`.
    fn tally(&self, tally: &Tally, value: Expr, weight: Option<Expr>) -> Result<Expr> {
        Ok(match (tally.kind.merge(), self.graph.type_of_tally(self.pattern, tally)?) {
            _ if tally.kind == StateKind::Count => scaled(cast(value.is_not_null(), DataType::Int64), weight),
            (Merge::Add, DataType::Decimal128(..)) => scaled(widen(value), weight),
            (Merge::Add, wide) => scaled(cast(value, wide), weight),
            (Merge::Least | Merge::Greatest, _) => value,
            (Merge::Kernel, _) => return Err(not_tallied(tally)),
        })
    }

    fn tests(&self, tests: &[Test]) -> Vec<Expr> {
        let test = |test: &Test| match *test {
            Test::Given(number) => self.filters[number].test.clone(),
            Test::Differ([a, b]) => value(&a.identity()).not_eq(value(&b.identity())),
            Test::Same([a, b]) => value(&a.identity()).eq(value(&b.identity())),
        };
        tests.iter().map(test).collect()
    }

    fn step(&self, step: &Step, views: Option<&dyn Views>) -> Result<Rows> {
        match &step.action {
            Action::Read { source, tests } => self.read(step, source, tests, views),
            Action::Group(input) => group(self.step(input, views)?, &step.columns, &step.tallies),
            Action::Reduce { input, by, id } => {
                let ids = self.step(by, views)?.0.project([value(id).alias(other(&key(id)))])?;
                let (rows, weighted) = self.step(input, views)?;
                let on = [column(&other(&key(id))).eq(value(id))];
                Ok((ids.join_on(rows.build()?, JoinType::RightSemi, on)?, weighted))
            }
            Action::Join { smaller, larger, tests } => {
                let ((left, left_weighted), (right, right_weighted)) =
                    (self.step(smaller, views)?, self.step(larger, views)?);
                let shared = smaller.columns.intersection(&larger.columns).map(key).collect_vec();
                let apart = right.schema().fields().iter().map(|field| match field.name() {
                    name if name == WEIGHT || shared.contains(name) => column(name).alias(other(name)),
                    name => column(name),
                });
                let right = right.clone().project(apart)?.build()?;
                let on = shared.iter().map(|id| column(id).eq(column(&other(id)))).chain(self.tests(tests));
                let joined = match on.collect_vec() {
                    on if on.is_empty() => left.cross_join(right)?,
                    on => left.join_on(right, JoinType::Inner, on)?,
                };
                let weights =
                    [left_weighted.then(|| column(WEIGHT)), right_weighted.then(|| column(&other(WEIGHT)))];
                let tallies = step.tallies.iter().map(|tally| {
                    let opposite = &weights[usize::from(smaller.tallies.contains(tally))];
                    let weight = opposite.clone().filter(|_| tally.adds_up());
                    scaled(column(&tally_key(tally)), weight).alias(tally_key(tally))
                });
                let weight =
                    weights.iter().flatten().cloned().reduce(times).map(|weight| weight.alias(WEIGHT));
                let columns = step.columns.iter().map(value).chain(tallies).chain(weight);
                Ok((joined.project(columns)?, left_weighted || right_weighted))
            }
        }
    }

    fn read(&self, step: &Step, source: &Source, tests: &[Test], views: Option<&dyn Views>) -> Result<Rows> {
        let (mut rows, weight) = match *source {
            Source::Node(node) => (self.base(step, Element::Node(node), tests)?, None),
            Source::Edge(edge) => (self.base(step, Element::Edge(edge), tests)?, None),
            Source::View(view, ref place) => {
                let views =
                    views.ok_or_else(|| Error::internal("a plan reads a view that it was not given"))?;
                (stored(&views.stored()[view], place, views)?, Some(column(WEIGHT)))
            }
        };
        if let Some(filter) = conjunction(self.tests(tests)) {
            rows = rows.filter(filter)?;
        }
        let mut columns = step.columns.iter().map(value).chain(weight.clone()).collect_vec();
        for tally in &step.tallies {
            columns.push(match rows.schema().has_column_with_unqualified_name(&tally_key(tally)) {
                true => column(&tally_key(tally)),
                false => self.tally(tally, value(&tally.of), weight.clone())?.alias(tally_key(tally)),
            });
        }
        Ok((rows.project(columns)?, weight.is_some()))
    }

    fn base(&self, step: &Step, element: Element, tests: &[Test]) -> Result<LogicalPlanBuilder> {
        let tested = tests.iter().flat_map(|test| match test {
            Test::Given(number) => self.filters[*number].properties.clone(),
            Test::Differ(pair) | Test::Same(pair) => pair.map(Element::identity).into(),
        });
        let used = step.columns.iter().chain(step.tallies.iter().map(|tally| &tally.of)).cloned();
        let columns = used.chain(tested).sorted().dedup().collect_vec();
        Ok(read(self.graph, self.pattern, element, &columns, Purpose::Planned)?.into())
    }
}

/// One row for each cell of `cuboid` that any of these [`Cells`] has.
pub fn merge(cuboid: &PatternCuboid, cells: Vec<LogicalPlan>) -> Result<LogicalPlan> {
    let (rows, _) = group((union(cells)?.into(), true), &cuboid.dimensions, &cuboid.tallies)?;
    let amounts = [WEIGHT.to_owned()].into_iter().chain(cuboid.tallies.iter().map(tally_key));
    Ok(rows.project(cuboid.dimensions.iter().map(value).chain(amounts.map(|key| column(&key))))?.build()?)
}

/// A view's columns, by the keys that they have in the pattern where it lies at `place`.
fn stored(view: &PatternView, place: &Renaming, views: &dyn Views) -> Result<LogicalPlanBuilder> {
    let tallies = view
        .cuboid
        .tallies
        .iter()
        .map(|tally| tally_key(&Tally { of: place.property(&tally.of), kind: tally.kind }));
    let keys = view
        .cuboid
        .dimensions
        .iter()
        .map(|p| key(&place.property(p)))
        .chain([WEIGHT.to_owned()])
        .chain(tallies);
    let name = TableReference::bare(view.view.name.as_str());
    let scan = LogicalPlanBuilder::scan(name, provider_as_source(views.open(view)), None)?;
    let columns = scan.schema().columns().into_iter().zip(keys).map(|(c, key)| Expr::Column(c).alias(key));
    Ok(scan.project(columns.collect_vec())?)
}

fn group<'a>(
    (rows, weighted): Rows,
    columns: impl IntoIterator<Item = &'a Property>,
    tallies: impl IntoIterator<Item = &'a Tally>,
) -> Result<Rows> {
    let merged = tallies.into_iter().map(|tally| {
        let held = column(&tally_key(tally));
        let merged = match tally.kind.merge() {
            // Counts are checked as they grow. Sums are wide from the start.
            Merge::Add if tally.kind == StateKind::Count => sum(held),
            Merge::Add => sum(fits(held)),
            Merge::Least => min(held),
            Merge::Greatest => max(held),
            Merge::Kernel => return Err(not_tallied(tally)),
        };
        Ok(merged.alias(tally_key(tally)))
    });
    let weight = if weighted { sum(column(WEIGHT)) } else { count(lit(1i64)) };
    let (keys, calls) =
        (columns.into_iter().map(value).collect_vec(), merged.chain([Ok(weight.alias(WEIGHT))]));
    let is_global = keys.is_empty();
    let groups = Aggregate::try_new(Arc::new(rows.build()?), keys, calls.try_collect()?)?;
    let groups = LogicalPlanBuilder::from(LogicalPlan::Aggregate(groups));
    // An aggregate without keys has a row even where nothing matches.
    Ok((if is_global { groups.filter(column(WEIGHT).gt(lit(0i64)))? } else { groups }, true))
}
