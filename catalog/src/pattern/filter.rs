//! The filters of a pattern that are checked while it is matched.
//!
//! `a.age > 30` is about one node, and is checked as that node's label is read. `a.age < b.age` compares two, and is
//! checked as soon as both are known. Any other, such as `a.age + b.age > 60`, is left for the result: the matches are
//! grouped by both ages, and the filter applies to those groups.

use std::collections::BTreeSet;

use arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator};
use graphcube_error::{Error, Result};
use graphcube_planner::pattern::cover::Condition;
use graphcube_planner::pattern::network::Comparison;
use graphcube_planner::pattern::{Pattern, Property, Statistics};
use itertools::Itertools;

use super::schema::{Graph, key};
use crate::filters::{can_move, often_fails};

/// One side of a comparison, with the properties that it uses.
type Side = (Expr, BTreeSet<Property>);

#[derive(Debug, Clone)]
pub struct Filter {
    pub(super) test: Expr,
    pub properties: BTreeSet<Property>,
    /// If it is about two elements.
    compares: Option<(Comparison, [Side; 2])>,
}

/// Whether Arrow compares such values as SQL does. It does not for floats and intervals.
fn is_plain(kind: &DataType) -> bool {
    kind.is_integer()
        || kind.is_string()
        || matches!(
            kind,
            DataType::Boolean | DataType::Date32 | DataType::Timestamp(..) | DataType::Decimal128(..)
        )
}

impl Filter {
    /// `test` is over the keys of properties that are `among` these, and have this `schema`. `None` if it must wait for
    /// the result, as it must too if it could fail on vertices that match nothing.
    pub fn new(test: Expr, among: &[Property], schema: &DFSchema) -> Result<Option<Self>> {
        let used = |expr: &Expr| {
            let columns = expr.column_refs().into_iter().map(|column| {
                let found = among.iter().find(|property| key(property) == column.name).cloned();
                found.ok_or_else(|| {
                    Error::internal(format!("a filter of a pattern uses the unknown column `{column}`"))
                })
            });
            columns.collect::<Result<BTreeSet<_>>>()
        };
        if !can_move(&test) || often_fails(&test, schema)? {
            return Ok(None);
        }
        let is_of_one =
            |properties: &BTreeSet<Property>| properties.iter().map(|property| property.of).all_equal();
        let properties = used(&test)?;
        if is_of_one(&properties) {
            return Ok(Some(Self { test, properties, compares: None }));
        }
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = &test else { return Ok(None) };
        let (how, [a, b]) = match op {
            Operator::Eq => (Comparison::Equal, [left, right]),
            Operator::NotEq => (Comparison::Unequal, [left, right]),
            Operator::Lt => (Comparison::Less, [left, right]),
            Operator::LtEq => (Comparison::AtMost, [left, right]),
            Operator::Gt => (Comparison::Less, [right, left]),
            Operator::GtEq => (Comparison::AtMost, [right, left]),
            _ => return Ok(None),
        };
        let (sides, kind) = ([(*a.clone(), used(a)?), (*b.clone(), used(b)?)], a.get_type(schema)?);
        let fits =
            sides.iter().all(|(_, own)| is_of_one(own)) && is_plain(&kind) && kind == b.get_type(schema)?;
        Ok(fits.then_some(Self { test, properties, compares: Some((how, sides)) }))
    }

    pub(super) fn side(&self, side: usize) -> Result<Expr> {
        let sides = self.compares.as_ref().ok_or_else(|| Error::internal("a filter has no sides"))?;
        Ok(sides.1[side].0.clone())
    }

    pub(super) fn properties_of(&self, side: usize) -> Vec<Property> {
        self.compares.iter().flat_map(|(_, sides)| sides[side].1.clone()).collect()
    }

    /// As the planner sees it.
    pub(super) fn condition(&self, graph: Graph, pattern: &Pattern) -> Condition {
        let one_value = || {
            let values = self.properties.iter().map(|Property { of, column }| {
                let table = pattern.table(*of);
                column.as_ref().map_or_else(|| graph.rows(table), |column| graph.values(table, column))
            });
            1.0 / values.fold(1.0, f64::max)
        };
        let selectivity = match &self.test {
            Expr::BinaryExpr(BinaryExpr { op: Operator::Eq, .. }) => one_value(),
            Expr::InList(list) if !list.negated => (one_value() * list.list.len() as f64).min(1.0),
            Expr::BinaryExpr(BinaryExpr { op: Operator::NotEq, .. }) | Expr::IsNotNull(_) => 0.9,
            _ => 0.4,
        };
        let compares =
            self.compares.clone().map(|(how, sides)| (how, sides.map(|(_, properties)| properties)));
        Condition { properties: self.properties.clone(), selectivity, compares }
    }
}
