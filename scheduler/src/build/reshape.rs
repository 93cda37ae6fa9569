//! Settles a table's columns, and stores its rows anew where reading them in place would not do: behind a
//! `query`, with repeated ids to drop, or with values that depend on when they are read.

use std::collections::BTreeMap;

use arrow::array::AsArray;
use arrow::datatypes::{DataType, Int64Type, UInt8Type};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{ExprFunctionExt, LogicalPlanBuilder, lit, try_cast};
use graphcube_catalog::files::{Files, ROW, SOURCE};
use graphcube_catalog::shape::{Rows, column};
use graphcube_catalog::table::Tables;
use graphcube_error::Result;
use graphcube_languages::cypher::lower::lower;
use graphcube_languages::{Language, language};
use graphcube_planner::rdf::{Predicate, Terms};
use graphcube_planner::spec::{Folders, Role, TableSpec};
use graphcube_planner::{names, refuse};
use graphcube_store::manifest::Table;
use itertools::Itertools;

use super::jobs::Jobs;
use super::order;
use super::workspace::Workspace;

/// Fills in `table.columns`, given its files.
pub(super) async fn reshape(
    jobs: &Jobs<'_>,
    table: &mut Table,
    earlier: &Tables,
    id_types: &[DataType],
) -> Result<()> {
    let spec = &table.spec;
    let files = Files::of_rows(jobs.store, &spec.name, &table.sources, &table.files, &table.file_columns)?;
    let keep_first = matches!(spec.role, Role::Vertex { keep_first: true, .. });
    let rows = match &spec.query {
        Some(query) if language(query) != Language::Sql => {
            let seen = order::seen_by_pattern(&jobs.build.project.spec, spec, query)?;
            let tables =
                Tables(earlier.0.iter().filter(|table| seen.contains(&table.name())).cloned().collect());
            let lowered = lower(query, &tables, &jobs.state, &Default::default());
            let lowered = lowered.map_err(|error| error.at(format!("{}.query", spec.heading())))?;
            let rows = Rows::new(lowered.plan, lowered.names)?;
            if spec.folders.is_some() { part_of_folders(rows, spec)? } else { rows }
        }
        Some(query) => {
            let mut workspace = Workspace::new(jobs, earlier);
            if !spec.source.is_empty() {
                workspace.hold("source", files);
            }
            workspace.plan(query).await.map_err(|error| error.at(format!("{}.query", spec.heading())))?
        }
        None if keep_first => Rows::of(files.with_provenance())?,
        None => Rows::of(files)?,
    };
    let rows = rows.derive(&jobs.state, &table.row_spec())?;
    // A `query` may pass on the whole id of the table that it reads.
    if let Some(name) = spec.composites.keys().find(|name| names::find(name, &rows.names).is_some())
        && spec.query.is_none()
    {
        refuse!("[{}] has a column `{name}`, which is the name of an id's whole; rename it", spec.heading());
    }
    let long = long_decimal_ids(jobs, spec, &rows).await?;
    let mut rows = rows.typed(spec, long.as_ref().map_or(id_types, std::slice::from_ref))?;
    if let Some(id) = spec.id().filter(|_| keep_first) {
        let id = names::resolve("column", id, &rows.names)
            .map_err(|error| error.at(format!("{}.id", spec.heading())))?;
        rows = first_of_each(rows, id)?;
    }
    table.columns = rows.columns();
    table.shaped = spec.query.is_some() || keep_first || rows.unstable;
    if table.shaped {
        store(jobs, table, rows).await?;
    }
    if table.spec.is_triples() {
        table.predicates = predicates(jobs, table).await?;
    }
    Ok(())
}

/// The type of a label's ids if they are whole decimals that pass 64 bits. Warehouses write every integer as a decimal
/// of 38 digits, so only the values can tell.
async fn long_decimal_ids(jobs: &Jobs<'_>, spec: &TableSpec, rows: &Rows) -> Result<Option<DataType>> {
    let Some(position) = spec.id().and_then(|id| names::find(id, &rows.names)) else { return Ok(None) };
    let (id, kind) = (rows.column(position), rows.plan.schema().field(position).data_type());
    if !matches!(kind, DataType::Decimal128(19.., 0)) {
        return Ok(None);
    }
    let long = id.clone().is_not_null().and(try_cast(id.clone(), DataType::Int64).is_null());
    let first = LogicalPlanBuilder::from(rows.plan.clone()).filter(long)?.project([id])?.limit(0, Some(1))?;
    let found = jobs.collect(&first.build()?).await?;
    Ok(found.iter().any(|batch| batch.num_rows() > 0).then(|| kind.clone()))
}

/// The folders with their attributes, or their members.
fn part_of_folders(rows: Rows, spec: &TableSpec) -> Result<Rows> {
    let member = rows.names.iter().position(|name| name == Folders::MEMBER);
    let Some(member) = member.filter(|_| rows.names[0] == Folders::NAME) else {
        refuse!("folders.{}.query must start with `fconstruct` or `pconstruct`", spec.name)
    };
    let kept = if spec.edge().is_some() {
        [0].into_iter().chain(member..rows.names.len()).collect_vec()
    } else {
        (0..member).collect()
    };
    let rows = rows.keep(&kept)?;
    Ok(Rows { plan: LogicalPlanBuilder::from(rows.plan).distinct()?.build()?, ..rows })
}

/// What each predicate's objects are, which tells queries their types.
async fn predicates(jobs: &Jobs<'_>, table: &Table) -> Result<BTreeMap<String, Predicate>> {
    let tables = Tables::default();
    let mut workspace = Workspace::new(jobs, &tables);
    workspace
        .hold("source", Files::of_rows(jobs.store, &table.spec.name, &[], &table.files, &table.columns)?);
    let query = "SELECT predicate, graphcube_rdf_kind(object), count(*) FROM source GROUP BY 1, 2";
    let mut predicates = BTreeMap::new();
    for batch in jobs.collect(&workspace.plan(query).await?.plan).await? {
        let (kinds, counts) =
            (batch.column(1).as_primitive::<UInt8Type>(), batch.column(2).as_primitive::<Int64Type>());
        for (row, name) in batch.column(0).as_string_view().iter().enumerate() {
            let objects = Terms::ALL[usize::from(kinds.value(row))];
            let known = predicates
                .entry(name.unwrap_or_default().to_owned())
                .or_insert(Predicate { triples: 0, objects });
            *known = Predicate {
                triples: known.triples + counts.value(row) as u64,
                objects: known.objects.or(objects),
            };
        }
    }
    Ok(predicates)
}

/// Makes `rows` the table's own.
pub(super) async fn store(jobs: &Jobs<'_>, table: &mut Table, rows: Rows) -> Result<()> {
    let (spec, columns) = (&table.spec, rows.columns());
    jobs.stage(format!("reshaping {}", spec.name), 0);
    let written = jobs.write(format!("reshape {}", spec.name).as_bytes(), &rows.plan, rows.names).await;
    table.files = jobs.row_files(&written.map_err(|error| error.at(format!("[{}]", spec.heading())))?)?;
    (table.shaped, table.file_columns, table.columns) = (true, columns.clone(), columns);
    Ok(())
}

/// The first row of each id, in the order of the files. The rows of a `query` have no order but their values'.
fn first_of_each(rows: Rows, id: usize) -> Result<Rows> {
    const PLACE: &str = "__graphcube_place";
    let (provenance, own): (Vec<_>, Vec<_>) =
        (0..rows.names.len()).partition(|c| [SOURCE, ROW].contains(&rows.names[*c].as_str()));
    let sortable =
        own.iter().filter(|position| !rows.plan.schema().field(**position).data_type().is_nested()).copied();
    let order = if provenance.is_empty() { sortable.collect() } else { provenance };
    let order = order.into_iter().map(|position| rows.column(position).sort(true, false)).collect();
    let place = row_number().partition_by(vec![rows.column(id)]).order_by(order).build()?.alias(PLACE);
    let first =
        LogicalPlanBuilder::from(rows.plan.clone()).window([place])?.filter(column(PLACE).eq(lit(1u64)))?;
    Rows { plan: first.build()?, ..rows }.keep(&own)
}
