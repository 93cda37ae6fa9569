//! The DataFusion session that speaks our SQL.
//!
//! A session is DataFusion's with our functions and rules added. It starts with no tables, and is given those of one
//! version for each query.

use std::sync::Arc;

use datafusion::catalog::{
    CatalogProvider, CatalogProviderList, MemoryCatalogProvider, MemoryCatalogProviderList, SchemaProvider,
};
use datafusion::execution::memory_pool::GreedyMemoryPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder};
use datafusion::optimizer::Analyzer;
use graphcube_catalog::exact::ExactNumbers;
use graphcube_catalog::filters::GuardFilters;
use graphcube_catalog::floats::OrderedFloats;
use graphcube_catalog::functions;
use graphcube_catalog::session::{CATALOG, Resources, config};
use graphcube_catalog::shape::Dialect;
use graphcube_error::Result;

use super::faults;
use crate::{Functions, cypher, sparql, sql};

/// Puts our functions beside, or in place of, DataFusion's.
pub fn add_functions(state: &mut SessionState) -> datafusion::error::Result<()> {
    let of_plans =
        Functions { scalars: functions::scalars().into(), aggregates: functions::aggregates().into() };
    let all = [
        of_plans,
        sql::functions::functions(),
        faults::functions(),
        sql::postgres::functions(),
        cypher::functions(),
        sparql::functions(),
    ];
    for Functions { scalars, aggregates } in all {
        scalars.into_iter().try_for_each(|function| state.register_udf(function).map(drop))?;
        aggregates.into_iter().try_for_each(|function| state.register_udaf(function).map(drop))?;
    }
    Ok(())
}

/// A session with no tables.
pub fn session(resources: Resources) -> Result<SessionState> {
    let runtime =
        RuntimeEnvBuilder::new().with_memory_pool(Arc::new(GreedyMemoryPool::new(resources.memory as usize)));
    let [before, after] = faults::times::analyzer_rules();
    let [first, last] = faults::plans::analyzer_rules();
    let rules = [
        first,
        before,
        Analyzer::new().rules,
        after,
        vec![Arc::new(sql::postgres::ApplySession)],
        last,
        vec![Arc::new(ExactNumbers), Arc::new(OrderedFloats)],
    ];
    let mut state = SessionStateBuilder::new()
        .with_config(
            config(resources.threads).with_extension(Arc::new(Dialect { plan: super::planning::plan_text })),
        )
        .with_runtime_env(runtime.build_arc()?)
        .with_default_features()
        .with_analyzer_rules(rules.concat())
        .with_optimizer_rules(faults::plans::optimizer_rules())
        .with_optimizer_rule(Arc::new(GuardFilters))
        .with_physical_optimizer_rules(faults::plans::physical_rules())
        .with_query_planner(Arc::new(cypher::Planner))
        .with_relation_planners(faults::plans::relation_planners())
        .build();
    add_functions(&mut state)?;
    Ok(state)
}

/// A copy of `state` that sees these schemas and no others.
pub fn with_schemas(
    state: &SessionState,
    schemas: Vec<(&str, Arc<dyn SchemaProvider>)>,
) -> Result<SessionState> {
    let (catalog, catalogs) = (MemoryCatalogProvider::new(), MemoryCatalogProviderList::new());
    schemas.into_iter().try_for_each(|(name, schema)| catalog.register_schema(name, schema).map(drop))?;
    catalogs.register_catalog(CATALOG.to_owned(), Arc::new(catalog));
    let config = state.config().clone().with_create_default_catalog_and_schema(false);
    let builder = SessionStateBuilder::new_from_existing(state.clone())
        .with_config(config)
        .with_catalog_list(Arc::new(catalogs));
    let mut state = builder.build();
    // The copy registers functions in no fixed order, and aliases of DataFusion's could displace ours.
    add_functions(&mut state)?;
    Ok(state)
}
