//! Turns a query's clauses into a DataFusion plan.
//!
//! Each clause takes the rows so far to new ones. A variable stands for some of their columns: a node for its
//! label, its id and those of its properties that the query uses anywhere (`usage`). `MATCH` joins the matches of
//! its pattern on the variables that are already bound (`matching`, `typing`), and `WITH` and `RETURN` compute and
//! group (`projection`, `expression`, `functions`).

mod expression;
mod functions;
mod matching;
mod projection;
mod typing;
mod usage;

use std::cell::Cell;
use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::execution::SessionState;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, LogicalPlanBuilder, SortExpr, lit};
use graphcube_catalog::pattern::matches::union;
use graphcube_catalog::table::{BaseTable, Tables};
use graphcube_error::{Error, Result};
use itertools::Itertools;
pub(crate) use typing::{type_name, types_named};
use usage::Usage;

use crate::cypher::syntax::{Clause, Expression, Form, Match, Statement, mistake};
use crate::{Language, language};

pub struct Lowered {
    pub plan: LogicalPlan,
    /// Of the result's columns.
    pub names: Vec<String>,
    pub explain: Option<bool>,
}

/// A node or an edge of a match.
#[derive(Debug, Clone)]
struct Entity {
    is_edge: bool,
    /// Those that it may be of.
    tables: Vec<Arc<BaseTable>>,
    /// The name of its table, or NULL where an optional pattern has no match.
    table: Expr,
    /// An edge has one only if the query tells edges apart.
    id: Option<Expr>,
    /// By the names that the query writes.
    properties: Vec<(String, Expr)>,
    /// The names of all its properties.
    known: Vec<String>,
}

#[derive(Debug, Clone)]
enum Value {
    Scalar(Expr),
    Entity(Box<Entity>),
    /// All that is known of a path is its length.
    Path(Expr),
}

impl Value {
    fn columns(&mut self) -> Vec<&mut Expr> {
        match self {
            Self::Scalar(value) | Self::Path(value) => vec![value],
            Self::Entity(entity) => {
                let properties = entity.properties.iter_mut().map(|(_, value)| value);
                [&mut entity.table].into_iter().chain(&mut entity.id).chain(properties).collect()
            }
        }
    }
}

/// The rows after some clauses.
#[derive(Debug, Clone)]
struct Rows {
    /// With none, there is one row without columns.
    plan: Option<LogicalPlan>,
    /// The latest binding of a name counts.
    scope: Vec<(String, Value)>,
    /// From an `ORDER BY`, while it still holds.
    order: Vec<SortExpr>,
    /// The column that counts the matches of a pattern in an expression, by the pattern's place.
    counts: HashMap<usize, Expr>,
}

impl Rows {
    fn new(plan: Option<LogicalPlan>, scope: Vec<(String, Value)>) -> Self {
        Self { plan, scope, order: Vec::new(), counts: HashMap::new() }
    }

    fn get(&self, variable: &str) -> Option<&Value> {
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
    parameters: &'a [ScalarValue],
    usage: Usage,
    /// The short form's measures are SQL's: a sum of nothing is NULL, not zero.
    is_short: bool,
    /// Columns named so far, and patterns that alternatives and lengths have come to.
    columns: Cell<usize>,
    patterns: Cell<usize>,
}

/// Plans a query of any language but SQL, with these values for `$1`, `$2` and so on.
pub fn lower(
    text: &str,
    tables: &Tables,
    state: &SessionState,
    parameters: &[ScalarValue],
) -> Result<Lowered> {
    if language(text) == Language::Sparql {
        return crate::sparql::lower(text, tables, state, parameters);
    }
    let statement = Statement::parse(text, tables)?;
    let (usage, is_short) = (Usage::of(&statement), language(text) == Language::Short);
    let (columns, patterns) = Default::default();
    let lowering = Lowering { text, tables, state, parameters, usage, is_short, columns, patterns };
    let (mut plans, mut names) = (Vec::new(), None);
    for clauses in &statement.queries {
        let (rows, at) = lowering.query(clauses)?;
        let own = rows.scope.iter().map(|(name, _)| name.clone()).collect_vec();
        if *names.get_or_insert_with(|| own.clone()) != own {
            return Err(lowering.mistake(at, "the sides of a `UNION` must return the same names; use `AS`"));
        }
        let mut columns = Vec::new();
        for (position, (_, value)) in rows.scope.iter().enumerate() {
            columns.push(lowering.whole(value.clone(), at)?.alias(format!("result:{position}")));
        }
        plans.push(rows.builder().project(columns)?.build()?);
    }
    let is_distinct = plans.len() > 1 && !statement.keeps_repeats;
    let plan = LogicalPlanBuilder::from(union(plans)?);
    let plan = if is_distinct { plan.distinct()? } else { plan };
    Ok(Lowered { plan: plan.build()?, names: names.unwrap_or_default(), explain: statement.explain })
}

impl Lowering<'_> {
    fn mistake(&self, at: usize, message: impl std::fmt::Display) -> Error {
        mistake(self.text, at, message)
    }

    /// A name that no other column of the query has.
    fn fresh(&self, hint: &str) -> String {
        let hint: String = hint.chars().filter(|c| c.is_alphanumeric() || *c == '_').take(30).collect();
        format!("{}:{hint}", self.columns.replace(self.columns.get() + 1))
    }

    /// The rows after `RETURN`, and where that is.
    fn query(&self, mut clauses: &[Clause]) -> Result<(Rows, usize)> {
        let (mut rows, mut at) = (Rows::new(None, Vec::new()), 0);
        while let Some(clause) = clauses.first() {
            let taken = match clause {
                Clause::Project(projection) => {
                    (rows, at) = (self.project(rows, projection)?, projection.at);
                    1
                }
                Clause::Match(first) => {
                    let together = one_pattern(first, &clauses[1..]);
                    self.join_matches(&mut rows, &together)?;
                    together.len()
                }
            };
            clauses = &clauses[taken..];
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

fn has_pattern(expression: &Expression) -> bool {
    expression.parts().iter().any(|part| matches!(part.form, Form::Count(_)))
}

/// `first` and the clauses after it that can be matched as one pattern with it.
fn one_pattern<'q>(first: &'q Match, rest: &'q [Clause]) -> Vec<&'q Match> {
    let mut together = vec![first];
    for clause in rest {
        let Clause::Match(next @ Match { optional: false, .. }) = clause else { break };
        let mut links = next.paths.iter().flat_map(|path| &path.links);
        let is_known = |name: &str| together.iter().flat_map(|m| m.variables()).any(|v| v.text == name);
        if first.optional || links.any(|link| is_known(&link.variable.text)) {
            break;
        }
        together.push(next);
    }
    together
}
