//! The order of rows, which in Cypher lasts from an `ORDER BY` through the clauses after it.
//!
//! A plan has no order between its steps. So the sort keys travel on as columns, and rows are sorted only where
//! their order shows: at `SKIP`, `LIMIT`, `collect` and `RETURN`. A group stands where its first row stood. After
//! `WITH p, c ORDER BY c.minutes DESC WITH DISTINCT p`, each person has the key of their longest call.

use arrow::datatypes::DataType;
use datafusion::functions_aggregate::first_last::first_value;
use datafusion::logical_expr::{Expr, ExprSchemable, SortExpr};
use graphcube_error::Result;
use itertools::Itertools;

use super::aggregates::Aggregation;
use super::durations::length;
use super::times::reread;
use super::values::Value;
use super::{Lowering, Rows};
use crate::cypher::builtins::times::Reading;
use crate::cypher::builtins::{Builtin, Math};
use crate::cypher::kinds::{DURATION, holds_structs};
use crate::cypher::syntax::{Clause, Projection};

impl Rows {
    /// The keys to sort by, with NaN after all numbers whatever its sign.
    pub fn sort_keys(&self) -> Result<Vec<SortExpr>> {
        let plan = self.builder();
        let key = |key: &SortExpr| {
            if !key.expr.get_type(plan.schema())?.is_floating() {
                return Ok(key.clone());
            }
            let float = key.expr.clone().cast_to(&DataType::Float64, plan.schema())?;
            Ok(key.with_expr(Builtin::Math(Math::Same).call([float])))
        };
        self.order.iter().map(key).collect()
    }

    /// The order of the groups that have these `keys`. Finding first rows rules out views, so unless the order
    /// `is_seen`, only as much of it is kept as the keys themselves tell.
    pub fn order_of_groups(&self, keys: &[Expr], is_seen: bool) -> Result<Vec<SortExpr>> {
        let (all, is_key) = (self.sort_keys()?, |key: &SortExpr| keys.contains(&key.expr));
        let kept = self.order.iter().take_while(|key| is_key(key) || (is_seen && !keys.is_empty()));
        let of_group = |key: &SortExpr| match is_key(key) {
            true => key.clone(),
            false => key.with_expr(first_value(key.expr.clone(), all.clone())),
        };
        Ok(kept.map(of_group).collect())
    }
}

/// Whether the order of the rows that `clause` makes can show, in it or in a `later` one.
pub(super) fn is_order_seen(clause: &Projection, later: &[Clause]) -> bool {
    let later = later.iter().filter_map(|clause| match clause {
        Clause::Project(projection) => Some(&**projection),
        Clause::Match(_) | Clause::Unwind(..) | Clause::Call(_) => None,
    });
    for projection in [clause].into_iter().chain(later) {
        let calls = projection.items.iter().flat_map(|(item, _)| Aggregation::within(item)).collect_vec();
        let is_sorted_anew = !projection.order.is_empty();
        let is_shown = projection.is_cut() || (projection.returns && calls.is_empty());
        if calls.contains(&Aggregation::Collect) || (is_shown && !is_sorted_anew) {
            return true;
        } else if is_sorted_anew || projection.returns {
            return false;
        }
    }
    // It is a subquery, whose rows go on.
    true
}

impl Lowering<'_> {
    /// The keys of the clause's own `ORDER BY`, each with its place. Null is the greatest value.
    pub(super) fn order_by(&self, clause: &Projection, rows: &Rows) -> Result<Vec<(SortExpr, usize)>> {
        let mut order = Vec::new();
        for (key, ascends) in &clause.order {
            let columns = match self.unpacked(key, rows)? {
                Value::Entity(entity) => [entity.table].into_iter().chain(entity.id).collect(),
                other => match self.single(other, key.at, rows)? {
                    duration if duration.data_type == DURATION => vec![length(&duration)],
                    nested if holds_structs(&nested.data_type) => {
                        let message = "sorting by a map, a path, or a list of such or of nodes is not supported; sort by its parts";
                        return Err(self.mistake(key.at, message));
                    }
                    value => vec![reread(value.expr, Reading::Instant)],
                },
            };
            order.extend(columns.into_iter().map(|column| (column.sort(*ascends, !*ascends), key.at)));
        }
        Ok(order)
    }
}
