//! Good SQL that DataFusion would refuse or misread, respelled before it is planned.

mod ordering;
mod subqueries;

use datafusion::sql::sqlparser::ast::Statement;

pub fn repair(statement: &mut Statement) {
    ordering::respell_orders(statement);
    subqueries::alias_joined_subqueries(statement);
}
