//! A subquery whose references to the outer row have been pulled out of its plan.
//!
//! `SELECT minutes + p.age FROM calls WHERE caller = p.id` has the *rows* of `calls`, the *condition*
//! `caller = p.id` and the *output* `minutes + p.age`. The rows are computed once, and joined to all outer rows.

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    BinaryExpr, Expr, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, SortExpr, lit, when,
};

use crate::sql::faults::plans::rules::{Names, columns, filter, project};

#[derive(Clone)]
pub struct Pulled {
    /// Their columns have new names. Any other column in the expressions below is one of the outer row.
    pub rows: LogicalPlan,
    pub conditions: Vec<Expr>,
    pub outputs: Vec<Expr>,
    /// What the subquery is sorted by, for a `LIMIT` above.
    pub order: Vec<SortExpr>,
    /// Set for an aggregate with no `GROUP BY`. That has one row even where no rows meet the conditions, with
    /// outputs computed from NULLs, unless it fails these tests.
    pub having: Option<Vec<Expr>>,
}

impl Pulled {
    pub fn new(rows: LogicalPlan, conditions: Vec<Expr>, outputs: Vec<Expr>) -> Self {
        Self { rows, conditions, outputs, order: Vec::new(), having: None }
    }

    /// A plan that does not use the outer row.
    pub fn of(plan: LogicalPlan, names: &Names) -> Result<Self> {
        let (named, outputs): (Vec<_>, _) =
            columns(plan.schema()).into_iter().map(|column| names.give(column)).unzip();
        Ok(Self::new(if named.is_empty() { plan } else { project(plan, named)? }, Vec::new(), outputs))
    }

    fn owns(&self, column: &Column) -> bool {
        self.rows
            .schema()
            .iter()
            .any(|(table, field)| table == column.relation.as_ref() && *field.name() == column.name)
    }

    /// Whether `expr` uses no column of the outer row.
    pub fn is_inner(&self, expr: &Expr) -> bool {
        expr.column_refs().into_iter().all(|column| self.owns(column))
    }

    /// Whether `expr` uses no column of the rows.
    pub fn is_outer(&self, expr: &Expr) -> bool {
        !expr.column_refs().into_iter().any(|column| self.owns(column))
    }

    /// The inner side, the operator and the outer side, if a hash join can check `condition`.
    pub fn as_key<'a>(&self, condition: &'a Expr) -> Option<(&'a Expr, Operator, &'a Expr)> {
        let Expr::BinaryExpr(BinaryExpr {
            left,
            op: op @ (Operator::Eq | Operator::IsNotDistinctFrom),
            right,
        }) = condition
        else {
            return None;
        };
        let sides = [(&**left, *op, &**right), (&**right, *op, &**left)];
        sides
            .into_iter()
            .find(|(inner, _, outer)| !self.is_outer(inner) && self.is_inner(inner) && self.is_outer(outer))
    }

    pub fn expressions(&mut self) -> impl Iterator<Item = &mut Expr> {
        let order = self.order.iter_mut().map(|key| &mut key.expr);
        self.conditions
            .iter_mut()
            .chain(&mut self.outputs)
            .chain(order)
            .chain(self.having.iter_mut().flatten())
    }

    /// With some columns of the outer row replaced by others.
    pub fn rename(mut self, pairs: &[(Expr, Expr)]) -> Result<Self> {
        let rename = |expr: Expr| match pairs.iter().find(|(old, _)| *old == expr) {
            Some((_, new)) => Ok(Transformed::yes(new.clone())),
            None => Ok(Transformed::no(expr)),
        };
        for expr in self.expressions() {
            *expr = std::mem::take(expr).transform_up(rename).data()?;
        }
        Ok(self)
    }

    pub fn filter(mut self, tests: Vec<Expr>) -> Result<Self> {
        let tests = tests.into_iter().flat_map(split_conjunction_owned);
        if let Some(having) = &mut self.having {
            having.extend(tests);
            return Ok(self);
        }
        let (inner, correlated): (Vec<_>, Vec<_>) = tests.partition(|test| self.is_inner(test));
        self.conditions.extend(correlated);
        Ok(Self { rows: filter(self.rows, inner)?, ..self })
    }

    /// Adds a column to the rows, and gives it.
    pub fn compute(&mut self, value: Expr, names: &Names) -> Result<Expr> {
        let (named, column) = names.give(value);
        let all = [columns(self.rows.schema()), vec![named]].concat();
        self.rows = project(std::mem::take(&mut self.rows), all)?;
        Ok(column)
    }

    /// Joins the subquery to the `outer` rows. Gives the join and what the subquery adds to each of its rows: the
    /// outputs, or for a mark join whether it has a row.
    pub fn join(
        mut self,
        outer: LogicalPlan,
        kind: JoinType,
        names: &Names,
    ) -> Result<(LogicalPlan, Vec<Expr>)> {
        let join = |rows, kind, conditions: Vec<Expr>| {
            let on = conjunction(conditions).unwrap_or(lit(true));
            LogicalPlanBuilder::from(outer).join_on(rows, kind, [on])?.build()
        };
        let where_found = |found: Expr, outputs: Vec<Expr>| {
            outputs.into_iter().map(|output| when(found.clone(), output).end()).collect::<Result<Vec<_>>>()
        };
        if let Some(having) = self.having {
            let plan = join(self.rows, JoinType::Left, self.conditions)?;
            let found = conjunction(having).map(Expr::is_true);
            return Ok(match (kind, found) {
                (JoinType::Left, Some(found)) => (plan, where_found(found, self.outputs)?),
                (JoinType::LeftMark, found) => (plan, vec![found.unwrap_or(lit(true))]),
                (JoinType::LeftAnti, found) => (filter(plan, vec![!found.unwrap_or(lit(true))])?, Vec::new()),
                (_, found) => (filter(plan, Vec::from_iter(found))?, self.outputs),
            });
        }
        let only_tests = matches!(kind, JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark);
        if only_tests && self.conditions.iter().all(|condition| self.is_outer(condition)) {
            self.rows = LogicalPlanBuilder::from(self.rows).limit(0, Some(1))?.build()?;
        }
        match kind {
            // An output such as `coalesce(minutes, 0)` must be NULL where there is no row.
            JoinType::Left
                if !self
                    .outputs
                    .iter()
                    .all(|output| output.try_as_col().is_some() && self.is_inner(output)) =>
            {
                let found = self.compute(lit(true), names)?;
                Ok((join(self.rows, kind, self.conditions)?, where_found(found, self.outputs)?))
            }
            // The mark is named after the one table that it marks, which must have a column.
            JoinType::LeftMark => {
                self.compute(lit(true), names)?;
                let inner = columns(self.rows.schema());
                let table = names.next();
                let rows = LogicalPlanBuilder::from(self.rows.clone()).alias(table.as_str())?.build()?;
                let pairs: Vec<_> = inner.into_iter().zip(columns(rows.schema())).collect();
                let conditions = self.rename(&pairs)?.conditions;
                Ok((join(rows, kind, conditions)?, vec![Expr::Column(Column::new(Some(table), "mark"))]))
            }
            _ => Ok((
                join(self.rows, kind, self.conditions)?,
                if only_tests { Vec::new() } else { self.outputs },
            )),
        }
    }
}
