//! The order in which tables are built: each after those that it is made from.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::visit_relations;
use graphcube_error::Result;
use graphcube_languages::cypher::syntax::mentions;
use graphcube_languages::sql::parse::Folding;
use graphcube_languages::{Language, language};
use graphcube_planner::spec::{Spec, TableSpec};
use graphcube_planner::{names, refuse};
use itertools::Itertools;

/// The tables that a pattern in `table.query` is matched against: those that it names, and their labels. Where
/// it leaves an edge type or a label open, also all that come from files.
pub(super) fn seen_by_pattern<'a>(spec: &'a Spec, table: &TableSpec, query: &str) -> Result<Vec<&'a str>> {
    let at = format!("{}.query", table.heading());
    if !table.source.is_empty() {
        refuse!("{at}: a pattern is matched against the other tables; remove `source`, or write SQL");
    }
    let (named, is_open) = mentions(query).map_err(|error| error.at(at))?;
    let ends =
        |other: &'a TableSpec| other.edge().into_iter().flat_map(|edge| &edge.ends).map(|end| &*end.vertex);
    let has_source =
        |name: &str| spec.tables.iter().any(|other| other.name == name && !other.source.is_empty());
    let is_named = |other: &TableSpec| {
        let own = [Some(&other.name), other.edge().and_then(|edge| edge.pattern_type.as_ref())];
        own.into_iter()
            .flatten()
            .chain(&other.labels)
            .any(|own| named.iter().any(|name| names::same(own, name)))
    };
    let is_read = |other: &'a TableSpec| is_open && has_source(&other.name) && ends(other).all(has_source);
    let seen =
        spec.tables.iter().filter(|other| other.name != table.name && (is_named(other) || is_read(other)));
    Ok(seen.flat_map(|other| ends(other).chain([other.name.as_str()])).unique().collect())
}

/// The labels of a table's ends, and the tables that its `query` names.
fn inputs<'a>(spec: &'a Spec, table: &'a TableSpec) -> Result<Vec<&'a str>> {
    let mut inputs =
        table.edge().iter().flat_map(|edge| &edge.ends).map(|end| end.vertex.as_str()).collect_vec();
    if let Some(query) = table.query.as_ref().filter(|query| language(query) != Language::Sql) {
        inputs.extend(seen_by_pattern(spec, table, query)?);
    } else if let Some(query) = &table.query {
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
