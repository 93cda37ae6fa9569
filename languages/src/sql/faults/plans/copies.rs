//! Makes `EXCEPT ALL` and `INTERSECT ALL` count copies.
//!
//! `a a b EXCEPT ALL a` is `a b`, but DataFusion plans an anti-join, which drops every `a`. So the copies on each
//! side are numbered, and the number is joined on too: `a1 a2 b1` without `a1` is `a2 b1`.
//!
//! Upstream: apache/datafusion issues 12955 and 12956.

use std::sync::Arc;

use datafusion::common::NullEquality;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{Distinct, JoinType, LogicalPlan};

use super::rules::{Names, Rewritten, columns, narrow};

pub fn number(plan: LogicalPlan) -> Rewritten {
    match plan {
        // In a new plan of SQL only set operations match NULLs, and those without `ALL` start with a `DISTINCT`.
        LogicalPlan::Join(mut join)
            if join.null_equality == NullEquality::NullEqualsNull
                && matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
                && !matches!(*join.left, LogicalPlan::Distinct(Distinct::All(_))) =>
        {
            let (names, schema) = (Names::default(), join.schema.clone());
            let numbered =
                |side: &LogicalPlan| names.number_rows(side.clone(), columns(side.schema()), Vec::new());
            let ((left, left_copy), (right, right_copy)) = (numbered(&join.left)?, numbered(&join.right)?);
            (join.left, join.right) = (Arc::new(left), Arc::new(right));
            join.on.push((left_copy, right_copy));
            narrow(LogicalPlan::Join(join).recompute_schema()?, &schema).map(Transformed::yes)
        }
        other => Ok(Transformed::no(other)),
    }
}
