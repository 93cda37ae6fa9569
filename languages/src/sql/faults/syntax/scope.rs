//! What the names in one `SELECT` can stand for.
//!
//! In `SELECT 1 AS age, age FROM person`, the second item is the table's column. A rule finds that out by planning
//! `SELECT * FROM person`, under the `WITH` clauses that stand around it.

use datafusion::common::Column;
use datafusion::logical_expr::planner::ContextProvider;
use datafusion::sql::sqlparser::ast::{Expr, Query, SelectItem, SetExpr, Statement, TableWithJoins, With};
use graphcube_error::Result;

use crate::sql::context::Context;
use crate::sql::planning::explained;
use crate::sql::tree::{self, name_of};

pub(in crate::sql::faults) struct Scope<'a> {
    pub(super) context: &'a Context<'a>,
    /// One for each query around, the outermost first.
    pub(super) withs: Vec<Option<With>>,
    /// How many expressions and `LATERAL`s are around. Inside one, a name may be a column of an outer query.
    pub(super) enclosing: usize,
}

impl<'a> Scope<'a> {
    pub(super) fn new(context: &'a Context<'a>) -> Self {
        Self { context, withs: Vec::new(), enclosing: 0 }
    }

    /// The columns that `item`, a `*` of some kind, gives over `from`.
    ///
    /// They are unknown where `from` uses an outer query or has a mistake. The rule then leaves the statement as it
    /// is, and planning all of it reports the mistake.
    pub fn columns(&self, from: &[TableWithJoins], item: SelectItem) -> Option<Vec<Column>> {
        self.try_columns(from, item).ok()
    }

    /// The same, for a rule that cannot do without them.
    pub fn try_columns(&self, from: &[TableWithJoins], item: SelectItem) -> Result<Vec<Column>> {
        if from.is_empty() {
            return Ok(Vec::new());
        }
        let inner = tree::query(tree::select(vec![item], from.to_vec()));
        let query = self.withs.iter().flatten().rev().fold(inner, |inner, with| Query {
            with: Some(with.clone()),
            ..tree::query(SetExpr::Query(Box::new(inner)))
        });
        let plan = self.context.plan(Statement::Query(Box::new(query)));
        Ok(plan.map_err(|error| explained(self.context.state, error))?.schema().columns())
    }

    pub(super) fn is_aggregate(&self, expr: &Expr) -> bool {
        matches!(expr, Expr::Function(function)
            if function.over.is_none() && self.context.get_aggregate_meta(&name_of(function)).is_some())
    }
}
