//! Gives an alias to each joined subquery that has none.
//!
//! DataFusion otherwise refuses the join as soon as the subquery makes a column whose name the other side has.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Ident, Select, Statement, TableAlias, TableFactor, TableWithJoins, VisitMut, VisitorMut,
};

pub(super) fn alias_joined_subqueries(statement: &mut Statement) {
    let _ = statement.visit(&mut Aliasing { given: 0 });
}

struct Aliasing {
    given: usize,
}

impl VisitorMut for Aliasing {
    type Break = ();

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        match select.from.as_mut_slice() {
            [TableWithJoins { relation: TableFactor::Derived { .. }, joins }] if joins.is_empty() => {}
            from => from.iter_mut().for_each(|tables| self.alias(tables)),
        }
        ControlFlow::Continue(())
    }
}

impl Aliasing {
    fn alias(&mut self, tables: &mut TableWithJoins) {
        let joined = tables.joins.iter_mut().map(|join| &mut join.relation);
        for relation in joined.chain([&mut tables.relation]) {
            match relation {
                TableFactor::NestedJoin { table_with_joins, .. } => self.alias(table_with_joins),
                TableFactor::Derived { alias: alias @ None, .. } => {
                    self.given += 1;
                    let name = Ident::with_quote('"', format!("unnamed subquery {}", self.given));
                    *alias = Some(TableAlias { explicit: true, name, columns: Vec::new(), at: None });
                }
                _ => {}
            }
        }
    }
}
