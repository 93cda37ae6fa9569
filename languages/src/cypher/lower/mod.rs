//! Turns a query's clauses into a DataFusion plan.
//!
//! Each clause takes the rows so far to new ones, and a variable stands for some of their columns (`values`). In
//!
//! ```text
//! MATCH (a:person)-[:calls]->(b) WITH b, count(*) AS calls MATCH (b)-[:calls]->(c) RETURN c.city, sum(calls)
//! ```
//!
//! the first `MATCH` gives a row for each call, with only the columns that are used (`usage`, `columns`). `WITH`
//! groups them by the id of `b` (`projection`, `ordering`). The second pattern is matched on its own, and joined on
//! that id (`matching`, `typing`). Paths of any length are found by a `search` between the `pieces` of their clause,
//! and `subqueries` start from the rows so far. The other modules translate expressions, starting from `expression`.

mod aggregates;
mod arithmetic;
mod asides;
mod columns;
mod comparison;
mod durations;
mod expression;
mod functions;
mod lists;
mod matching;
mod ordering;
mod packing;
mod pieces;
mod projection;
mod search;
mod subqueries;
mod times;
mod typing;
mod usage;
mod values;

use std::cell::Cell;
use std::collections::HashMap;

use datafusion::execution::SessionState;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, LogicalPlanBuilder, SortExpr, lit};
use graphcube_catalog::shape::column;
use graphcube_catalog::table::Tables;
use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use itertools::Itertools;
use subqueries::Outer;
pub(crate) use typing::{type_name, types_named};
use usage::Usage;
use values::Value;

use crate::cypher::syntax::{Clause, Contents, Expression, Form, Match, Name, Statement, mistake};
use crate::{Language, Parameters, language};

pub struct Lowered {
    pub plan: LogicalPlan,
    /// Of the result's columns.
    pub names: Vec<String>,
    pub explain: Option<bool>,
}

type Scope = Vec<(Name, Value)>;

/// The rows after some clauses.
#[derive(Debug, Clone)]
struct Rows {
    /// With none, there is one row without columns.
    plan: Option<LogicalPlan>,
    /// The latest binding of a name counts.
    scope: Scope,
    /// So many of the first variables come from outside a subquery, and last through all its clauses.
    lasting: usize,
    /// The columns by which the rows count as sorted.
    order: Vec<SortExpr>,
    /// The value of each pattern or subquery in an expression, by its place.
    subqueries: HashMap<usize, Expr>,
    /// In a subquery, the rows that it started from.
    outer: Option<Outer>,
    /// These rows as the clause's last subquery started from them.
    kept: Option<Outer>,
}

impl Rows {
    fn new(plan: Option<LogicalPlan>, scope: Scope) -> Self {
        Self {
            plan,
            scope,
            lasting: 0,
            order: Vec::new(),
            subqueries: HashMap::new(),
            outer: None,
            kept: None,
        }
    }

    /// The variables that do not come from outside.
    fn own(&self) -> &[(Name, Value)] {
        &self.scope[self.lasting..]
    }

    fn get(&self, variable: &Name) -> Option<&Value> {
        self.scope.iter().rev().find(|(name, _)| name == variable).map(|(_, value)| value)
    }

    fn builder(&self) -> LogicalPlanBuilder {
        self.plan.clone().map_or_else(|| LogicalPlanBuilder::empty(true), LogicalPlanBuilder::from)
    }

    fn join(&mut self, right: LogicalPlan, kind: JoinType, on: Vec<Expr>) -> Result<()> {
        self.plan = Some(match (&self.plan, conjunction(on)) {
            (None, None) if kind == JoinType::Inner => right,
            (_, on) => self.builder().join_on(right, kind, [on.unwrap_or(lit(true))])?.build()?,
        });
        Ok(())
    }
}

struct Lowering<'a> {
    text: &'a str,
    tables: &'a Tables,
    state: &'a SessionState,
    parameters: &'a Parameters,
    usage: Usage,
    /// The short form's measures are SQL's: a sum of nothing is NULL, not zero.
    is_short: bool,
    /// Columns named so far, and patterns that alternatives and lengths have come to.
    columns: Cell<usize>,
    patterns: Cell<usize>,
    /// Of loops over lists.
    bodies: Cell<usize>,
    /// The result has a node or an edge that was packed.
    shows_packed: Cell<bool>,
}

/// Plans a query of any language but SQL.
pub fn lower(text: &str, tables: &Tables, state: &SessionState, parameters: &Parameters) -> Result<Lowered> {
    if language(text) == Language::Sparql {
        if let Some(name) = parameters.names().find(|name| crate::lexical::has_parameter(text, name)) {
            refuse!("in SPARQL ${name} is a variable, and takes no value; write $1, $2 and so on");
        }
        return crate::sparql::lower(text, tables, state, &parameters.numbered());
    }
    let statement = Statement::parse(text, tables)?;
    let attempt = |packs_whole| {
        let (usage, is_short) =
            (Usage::of(&statement.query, tables, packs_whole), language(text) == Language::Short);
        let (columns, patterns, bodies, shows_packed) = Default::default();
        let lowering = Lowering {
            text,
            tables,
            state,
            parameters,
            usage,
            is_short,
            columns,
            patterns,
            bodies,
            shows_packed,
        };
        lowering.statement(&statement).map(|lowered| (lowered, lowering.shows_packed.get()))
    };
    // Whether a list's nodes are returned, and so need all their properties, shows only once it has its type.
    Ok(match attempt(false)? {
        (_, true) => attempt(true)?.0,
        (lowered, false) => lowered,
    })
}

impl Lowering<'_> {
    fn mistake(&self, at: usize, message: impl std::fmt::Display) -> Error {
        mistake(self.text, at, message)
    }

    /// A name that no other column of the query has. The hint is for people who read the plan.
    fn fresh(&self, hint: &str) -> String {
        let hint: String = hint.chars().filter(|c| c.is_alphanumeric() || *c == '_').take(30).collect();
        format!("{}:{hint}", self.columns.replace(self.columns.get() + 1))
    }

    /// Computes `value` once for each row, and gives its column.
    fn add_column(&self, rows: &mut Rows, value: Expr, hint: &str) -> Result<Expr> {
        let (plan, name) = (rows.builder(), self.fresh(hint));
        let columns = plan.schema().columns().into_iter().map(Expr::Column).chain([value.alias(&name)]);
        rows.plan = Some(plan.project(columns)?.build()?);
        Ok(column(&name))
    }

    fn statement(&self, statement: &Statement) -> Result<Lowered> {
        let rows = self.query(&statement.query, false, |_| Rows::new(None, Vec::new()))?;
        let at = Contents::of_query(&statement.query)
            .projections
            .iter()
            .find(|clause| clause.returns)
            .map_or(0, |clause| clause.at);
        let columns = rows.scope.iter().enumerate().map(|(position, (_, value))| {
            Ok(self.shown(value.clone(), at, &rows)?.alias(format!("result:{position}")))
        });
        let plan = rows.builder().project(columns.collect::<Result<Vec<_>>>()?)?.build()?;
        let names = rows.scope.iter().map(|(name, _)| name.to_string()).collect();
        Ok(Lowered { plan, names, explain: statement.explain })
    }

    /// The rows after these `clauses`. If they are `is_tested`, only whether there are any counts.
    fn clauses(&self, mut rows: Rows, mut clauses: &[Clause], is_tested: bool) -> Result<Rows> {
        while let [clause, later @ ..] = clauses {
            (clauses, rows.kept) = (later, None);
            match clause {
                Clause::Project(projection) => rows = self.project(rows, projection, later)?,
                Clause::Unwind(list, item) => self.unwind(&mut rows, list, item)?,
                Clause::Call(call) => self.call_subquery(&mut rows, call)?,
                Clause::Match(first) if first.optional && !self.can_be_optional_alone(first, &rows) => {
                    self.match_by_rows(&mut rows, first, later, is_tested)?;
                }
                Clause::Match(first) if self.usage.is_in_pieces(first) => {
                    self.join_pieces(&mut rows, first, later, is_tested)?;
                }
                Clause::Match(first) => {
                    let together = one_pattern(first, later, &self.usage);
                    let after = &later[together.len() - 1..];
                    clauses = &after[self.join_matches(&mut rows, &together, after, None)?..];
                }
            }
        }
        Ok(rows)
    }

    /// Keeps the rows that pass. Patterns are looked for last, among the rows that are left.
    fn filter<'e>(
        &self,
        rows: &mut Rows,
        conditions: impl IntoIterator<Item = &'e Expression>,
    ) -> Result<()> {
        let (searching, plain): (Vec<_>, Vec<_>) = conditions.into_iter().partition(|c| has_pattern(c));
        for conditions in [plain, searching] {
            conditions.iter().try_for_each(|condition| self.plan_patterns(rows, condition))?;
            let tests: Vec<_> =
                conditions.iter().map(|condition| self.condition(condition, rows)).try_collect()?;
            if let Some(test) = conjunction(tests) {
                (rows.plan, rows.kept) = (Some(rows.builder().filter(test)?.build()?), None);
            }
        }
        Ok(())
    }
}

fn has_pattern(expression: &Expression) -> bool {
    expression.parts().iter().any(|part| matches!(part.form, Form::Count(_) | Form::Subquery(..)))
}

/// Whether `expression` uses a variable that passes `test`, within its patterns too.
fn uses(expression: &Expression, test: &dyn Fn(&Name) -> bool) -> bool {
    Contents::of_expression(expression).names().into_iter().any(test)
}

/// `first` and the clauses after it that can be matched as one pattern with it.
fn one_pattern<'q>(first: &'q Match, rest: &'q [Clause], usage: &Usage) -> Vec<&'q Match> {
    let mut together = vec![first];
    for clause in rest {
        let Clause::Match(next @ Match { optional: false, .. }) = clause else { break };
        let binds = |clause: &Match, name: &Name| clause.variables().any(|variable| variable.name == *name);
        let is_known = |name: &Name| together.iter().any(|clause| binds(clause, name));
        let repeats_an_edge =
            next.paths.iter().flat_map(|path| &path.links).any(|link| is_known(&link.variable.name));
        // In `WHERE EXISTS { (a)-->(b) } MATCH (b)`, the first `b` is not the second.
        let mut conditions = together.iter().flat_map(|clause| &clause.conditions);
        let reuses_a_name = conditions.any(|test| uses(test, &|name| binds(next, name) && !is_known(name)));
        if first.optional || repeats_an_edge || reuses_a_name || usage.is_in_pieces(next) {
            break;
        }
        together.push(next);
    }
    together
}
