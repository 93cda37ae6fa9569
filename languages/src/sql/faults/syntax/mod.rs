//! Good SQL that DataFusion would refuse or misread, respelled before it is planned.
//!
//! One visitor takes the rules through a statement from the inside out. `SELECT age + 1 AS a, a * 2 … GROUP BY (age)`
//! leaves as `SELECT age + 1 AS a, (age + 1) * 2 … GROUP BY age`. What cannot be respelled is refused by name.

mod aliases;
pub mod clashes;
mod grouping;
mod ignored;
mod operators;
mod ordering;
pub mod precedence;
mod rows;
mod scope;
mod subqueries;
mod using;
mod windows;

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Expr, OrderBy, OrderByExpr, OrderByKind, PipeOperator, Query, Select, SelectItem, SetExpr, TableFactor,
    VisitMut, VisitorMut, With,
};
use graphcube_error::{Error, Result};

use self::scope::Scope;
use super::times;
use crate::sql::context::Context;
use crate::sql::functions::synonyms;
use crate::sql::tree::{self, Copies, finished, flow};

/// Repairs a statement, or an expression that stands alone.
pub(in crate::sql) fn repair(context: &Context, piece: &mut impl VisitMut) -> Result<()> {
    let (scope, copies) = (Scope::new(context), Copies::default());
    let mut repairs = Repairs { scope, copies, unnamed: 0, converts_zones: false };
    finished(piece.visit(&mut repairs))?;
    // A PostgreSQL client's instants have their zones already.
    if repairs.converts_zones && context.client.is_none() {
        times::mark_instants(piece);
    }
    Ok(())
}

struct Repairs<'a> {
    scope: Scope<'a>,
    copies: Copies,
    /// How many subqueries were given an alias.
    unnamed: usize,
    converts_zones: bool,
}

impl Repairs<'_> {
    fn expression(&mut self, expr: &mut Expr) -> Result<()> {
        times::respell_constant(expr);
        self.converts_zones |= times::convert_zone(expr);
        operators::respell(expr)?;
        rows::compare_field_by_field(expr, &mut self.copies)?;
        synonyms::respell(expr, &mut self.copies)?;
        ignored::refuse_in_expression(expr, self.scope.context)?;
        operators::sign_counts(expr);
        Ok(())
    }

    /// Gives the list that must be selected last, if the rules had to rename the columns.
    fn select(&mut self, select: &mut Select, order: &mut [OrderByExpr]) -> Result<Option<Vec<SelectItem>>> {
        ignored::refuse_in_select(select)?;
        operators::respell_joins(select);
        subqueries::select_all_by_default(select);
        subqueries::alias_subqueries(select, &mut self.unnamed);
        windows::write_out_named_windows(select, order, &mut self.copies)?;
        using::spell_out(select, order, &self.scope)?;
        rows::count_matched_rows(select, order)?;
        grouping::respell(select, &mut self.copies)?;
        aliases::write_out_aliases(select, &self.scope, &mut self.copies)?;
        clashes::rename_repeats(select, &self.scope);
        ordering::respell_keys(select, order, &self.scope);
        aliases::hide_shadowing_aliases(select, order, &self.scope)
    }

    /// A union or the like. Its arms in brackets are queries, and have been visited.
    fn arms(&mut self, body: &mut SetExpr) -> Result<()> {
        match body {
            SetExpr::SetOperation { left, right, .. } => {
                self.arms(left)?;
                self.arms(right)
            }
            SetExpr::Select(select) => {
                if let Some(exprs) = self.select(select, &mut [])? {
                    let pipe_operators = vec![PipeOperator::Select { exprs }];
                    *body = SetExpr::Query(Box::new(Query {
                        pipe_operators,
                        ..tree::query(tree::take_body(body))
                    }));
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// The tables of `WITH` move to the scope, one by one as they are repaired, until the query is left.
    fn enter(&mut self, query: &mut Query) -> Result<()> {
        ignored::refuse_in_query(query)?;
        ordering::fetch_as_limit(query);
        ordering::expand_all(query);
        let Some(mut with) = query.with.take() else {
            self.scope.withs.push(None);
            return Ok(());
        };
        let tables = std::mem::take(&mut with.cte_tables);
        self.scope.withs.push(Some(with.clone()));
        for mut table in tables {
            if with.recursive {
                subqueries::keep_clauses_of_recursion(&mut table)?;
            }
            finished(table.visit(self))?;
            with.cte_tables.push(table);
            self.scope.withs.pop();
            self.scope.withs.push(Some(With::clone(&with)));
        }
        Ok(())
    }

    fn leave(&mut self, query: &mut Query) -> Result<()> {
        if let SetExpr::Select(select) = &mut *query.body {
            let order = match &mut query.order_by {
                Some(OrderBy { kind: OrderByKind::Expressions(keys), .. }) => keys.as_mut_slice(),
                _ => &mut [],
            };
            if let Some(exprs) = self.select(select, order)? {
                query.pipe_operators.insert(0, PipeOperator::Select { exprs });
            }
        } else {
            self.arms(&mut query.body)?;
        }
        query.with = self.scope.withs.pop().flatten();
        Ok(())
    }
}

fn is_lateral(table: &TableFactor) -> bool {
    matches!(table, TableFactor::Derived { lateral: true, .. })
}

impl VisitorMut for Repairs<'_> {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        flow(self.enter(query))
    }

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        flow(self.leave(query))
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Error> {
        self.scope.enclosing += usize::from(is_lateral(table));
        flow(ignored::refuse_in_table(table))
    }

    fn post_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Error> {
        self.scope.enclosing -= usize::from(is_lateral(table));
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, _: &mut Expr) -> ControlFlow<Error> {
        self.scope.enclosing += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        self.scope.enclosing -= 1;
        flow(self.expression(expr))
    }
}
