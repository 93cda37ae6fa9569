//! The order in which tables are built: each after those that it is made from.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::visit_relations;
use graphcube_catalog::sql::Folding;
use graphcube_planner::spec::{Spec, TableSpec};
use graphcube_planner::{names, refuse};
use graphcube_store::Result;
use itertools::Itertools;

/// The labels of a table's ends, and the tables that its `query` names.
fn inputs<'a>(spec: &'a Spec, table: &'a TableSpec) -> Result<Vec<&'a str>> {
    let mut inputs =
        table.edge().iter().flat_map(|edge| &edge.ends).map(|end| end.vertex.as_str()).collect_vec();
    if let Some(query) = &table.query {
        let known = spec.tables.iter().map(|table| table.name.as_str()).collect_vec();
        let (_, written) = Folding::default()
            .statement(query)
            .map_err(|error| error.at(format!("{}.query", table.heading())))?;
        let _ = visit_relations(&written, |relation| {
            let name = relation.0.last().and_then(|part| part.as_ident()).map_or("", |ident| &ident.value);
            let own_source = !table.source.is_empty() && names::same(name, "source");
            inputs.extend(
                names::find(name, &known)
                    .map(|found| known[found])
                    .filter(|found| !own_source && *found != table.name),
            );
            ControlFlow::<()>::Continue(())
        });
    }
    Ok(inputs)
}

/// Each table with the names of its inputs.
pub(super) fn by_dependency(spec: &Spec) -> Result<Vec<(&TableSpec, Vec<&str>)>> {
    let mut pending: Vec<_> =
        spec.tables.iter().map(|table| inputs(spec, table).map(|inputs| (table, inputs))).try_collect()?;
    let mut ordered = Vec::new();
    while !pending.is_empty() {
        let waits = |inputs: &[&str]| pending.iter().any(|(table, _)| inputs.contains(&table.name.as_str()));
        let Some(ready) = pending.iter().position(|(_, inputs)| !waits(inputs)) else {
            let circle = names::list(pending.iter().map(|(table, _)| &table.name));
            refuse!("{circle} are defined by one another; give one of them a `source` instead")
        };
        ordered.push(pending.remove(ready));
    }
    Ok(ordered)
}
