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
//! that id (`matching`, `typing`). The other modules translate expressions, starting from `expression`.

mod aggregates;
mod arithmetic;
mod asides;
mod columns;
mod comparison;
mod expression;
mod functions;
mod matching;
mod ordering;
mod projection;
mod times;
mod typing;
mod usage;
mod values;

use std::cell::Cell;
use std::collections::HashMap;

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::execution::SessionState;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, LogicalPlanBuilder, SortExpr, cast, lit};
use graphcube_catalog::pattern::matches::union;
use graphcube_catalog::shape::column;
use graphcube_catalog::table::Tables;
use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use itertools::Itertools;
pub(crate) use typing::{type_name, types_named};
use usage::Usage;
use values::Value;

use crate::cypher::syntax::{Clause, Expression, Form, Match, Name, Statement, mistake};
use crate::{Language, Parameters, language};

pub struct Lowered {
    pub plan: LogicalPlan,
    /// Of the result's columns.
    pub names: Vec<String>,
    pub explain: Option<bool>,
}

/// The rows after some clauses.
#[derive(Debug, Clone)]
struct Rows {
    /// With none, there is one row without columns.
    plan: Option<LogicalPlan>,
    /// The latest binding of a name counts.
    scope: Vec<(Name, Value)>,
    /// The columns by which the rows count as sorted.
    order: Vec<SortExpr>,
    /// The column that counts the matches of a pattern in an expression, by the pattern's place.
    counts: HashMap<usize, Expr>,
}

impl Rows {
    fn new(plan: Option<LogicalPlan>, scope: Vec<(Name, Value)>) -> Self {
        Self { plan, scope, order: Vec::new(), counts: HashMap::new() }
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
    let (usage, is_short) = (Usage::of(&statement), language(text) == Language::Short);
    let (columns, patterns) = Default::default();
    Lowering { text, tables, state, parameters, usage, is_short, columns, patterns }.statement(&statement)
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

    /// A query is a `UNION` of one side or more.
    fn statement(&self, statement: &Statement) -> Result<Lowered> {
        let sides: Vec<_> = statement.queries.iter().map(|clauses| self.query(clauses)).try_collect()?;
        let names_of = |rows: &Rows| rows.scope.iter().map(|(name, _)| name.to_string()).collect_vec();
        let names = names_of(&sides[0].0);
        if let Some((_, at)) = sides.iter().find(|(rows, _)| names_of(rows) != names) {
            return Err(self.mistake(*at, "the sides of a `UNION` must return the same names; use `AS`"));
        }
        let is_distinct = sides.len() > 1 && !statement.keeps_repeats;
        // Each column's name, and its value on each side.
        let (mut shown, mut hidden) = (Vec::new(), Vec::new());
        for position in 0..names.len() {
            let values = sides.iter().map(|(rows, _)| &rows.scope[position].1);
            let wholes =
                values.clone().zip(&sides).map(|(value, (rows, at))| self.whole(value.clone(), *at, rows));
            shown.push((format!("result:{position}"), self.unify(wholes.try_collect()?, "a `UNION`")?.0));
            // Two edges, or nodes of two labels, may have all their properties in common.
            if is_distinct && values.clone().any(|value| matches!(value, Value::Entity(_))) {
                let (tables, ids) = values.map(identity).process_results(|all| all.unzip())?;
                hidden.extend([(self.fresh("table"), tables), (self.fresh("id"), ids)]);
            }
        }
        let plans = sides.iter().enumerate().map(|(side, (rows, _))| {
            let columns = shown.iter().chain(&hidden).map(|(name, values)| values[side].clone().alias(name));
            rows.builder().project(columns)?.build()
        });
        let mut plan = LogicalPlanBuilder::from(union(plans.try_collect()?)?);
        if is_distinct {
            plan = plan.distinct()?.project(shown.iter().map(|(name, _)| column(name)))?;
        }
        Ok(Lowered { plan: plan.build()?, names, explain: statement.explain })
    }

    /// The rows after `RETURN`, and where that is.
    fn query(&self, mut clauses: &[Clause]) -> Result<(Rows, usize)> {
        let (mut rows, mut at) = (Rows::new(None, Vec::new()), 0);
        while let [clause, later @ ..] = clauses {
            clauses = match clause {
                Clause::Project(projection) => {
                    (rows, at) = (self.project(rows, projection, later)?, projection.at);
                    later
                }
                Clause::Match(first) => {
                    let together = one_pattern(first, later);
                    let optional = self.join_matches(&mut rows, &together, &clauses[together.len()..])?;
                    &clauses[together.len() + optional..]
                }
            };
        }
        Ok((rows, at))
    }

    /// Keeps the rows that pass. Patterns are looked for last, among the rows that are left.
    fn filter<'e>(
        &self,
        rows: &mut Rows,
        conditions: impl IntoIterator<Item = &'e Expression>,
    ) -> Result<()> {
        let (searching, plain): (Vec<_>, Vec<_>) = conditions.into_iter().partition(|c| has_pattern(c));
        for conditions in [plain, searching] {
            conditions.iter().try_for_each(|condition| self.count_patterns(rows, condition))?;
            let tests: Vec<_> =
                conditions.iter().map(|condition| self.condition(condition, rows)).try_collect()?;
            if let Some(test) = conjunction(tests) {
                rows.plan = Some(rows.builder().filter(test)?.build()?);
            }
        }
        Ok(())
    }
}

/// The table and the id of a node or an edge, in a type that all sides of a `UNION` share.
fn identity(value: &Value) -> Result<(Expr, Expr)> {
    let none = lit(ScalarValue::Utf8View(None));
    Ok(match value {
        Value::Entity(entity) => (entity.table.clone(), cast(entity.id()?, DataType::Utf8View)),
        _ => (none.clone(), none),
    })
}

fn has_pattern(expression: &Expression) -> bool {
    expression.parts().iter().any(|part| matches!(part.form, Form::Count(_)))
}

/// Whether `expression` uses a variable that passes `test`, within its patterns too.
fn uses(expression: &Expression, test: &dyn Fn(&Name) -> bool) -> bool {
    expression.parts().iter().any(|part| match &part.form {
        Form::Variable(name) => test(name),
        Form::Count(matching) => {
            matching.variables().any(|variable| test(&variable.name))
                || matching.conditions.iter().any(|condition| uses(condition, test))
        }
        _ => false,
    })
}

/// `first` and the clauses after it that can be matched as one pattern with it.
fn one_pattern<'q>(first: &'q Match, rest: &'q [Clause]) -> Vec<&'q Match> {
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
        if first.optional || repeats_an_edge || reuses_a_name {
            break;
        }
        together.push(next);
    }
    together
}
