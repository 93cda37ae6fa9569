//! Finds the file and row behind a fault in the data.
//!
//! An operator that meets an edge to the unknown vertex 99 reports only that id, so that good data pays nothing for
//! keeping track of rows. A second query then looks for the id, and the user reads "calls/2.csv, row 7: `callee` is
//! `99`, which is not the id of any `person`".

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::{DataType, UInt32Type, UInt64Type};
use datafusion::functions::encoding::expr_fn::encode;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlanBuilder, cast, lit};
use graphcube_catalog::files::{ROW, SOURCE};
use graphcube_catalog::shape::{Rows, column};
use graphcube_catalog::table::BaseTable;
use graphcube_error::{Error, Result};
use graphcube_proto::Fault;
use graphcube_proto::fault::Kind;
use graphcube_sources::listing::format_of;
use graphcube_sources::read::{Format, line_of};
use itertools::Itertools;

use super::ingest::text_settings;
use super::jobs::Jobs;

/// The key's value before it is given the type of the ids.
const AS_WRITTEN: &str = "__graphcube_written";

/// A column of `rows` as a fault spells it.
fn text(rows: &Rows, value: &Expr) -> Result<Expr> {
    let spelled = match value.get_type(rows.plan.schema())?.is_binary() {
        true => encode(cast(value.clone(), DataType::Binary), lit("hex")),
        false => value.clone(),
    };
    Ok(cast(spelled, DataType::Utf8))
}

pub(super) async fn explain(jobs: &Jobs<'_>, base: &BaseTable, fault: &Fault) -> Error {
    let (table, keys) = (base.table.spec.heading(), &base.model.keys);
    // Part 0 is the table itself, and its ends follow.
    let end =
        (fault.part as usize).checked_sub(1).and_then(|end| Some((keys.get(end)?, base.ends().get(end)?)));
    let places_of = |key| places(jobs, base, key, fault.id.as_deref());
    match (Kind::try_from(fault.kind), end) {
        (Ok(Kind::RepeatedId), None) => repeated_id(jobs, base, fault.id()).await,
        (Ok(Kind::EmptyId), None) => {
            let (name, (place, _)) =
                (&base.model.fields[keys[0]].name, places_of(keys[0]).await.swap_remove(0));
            Error::Mistake(format!(
                "{place}: the id `{name}` is empty; fill it in, or drop such rows with `where` in [{table}]"
            ))
        }
        (Ok(Kind::Dangling), Some((&key, label))) => {
            let (name, (place, written)) =
                (&base.model.fields[key].name, places_of(key).await.swap_remove(0));
            let problem = match written {
                Some(id) => format!("`{name}` is `{id:.80}`, which is not the id of any `{}`", label.name()),
                None => format!("`{name}` is empty"),
            };
            Error::Mistake(format!(
                "{place}: {problem}; mend it, or set dangling = \"skip\" in [{table}] to drop such edges"
            ))
        }
        _ => Error::internal(format!("a task reported a fault that [{table}] cannot have")),
    }
}

async fn repeated_id(jobs: &Jobs<'_>, label: &BaseTable, id: &str) -> Error {
    let table = label.table.spec.heading();
    let places = places(jobs, label, label.model.keys[0], Some(id))
        .await
        .into_iter()
        .map(|(place, _)| place)
        .dedup()
        .join(" and ");
    Error::Mistake(format!(
        "{places}: the id `{id:.80}` is repeated; mend it, or set duplicates = \"first\" in [{table}] to keep the first row"
    ))
}

/// Where the first rows with this id in column `key` are, and how they spell it.
/// Failing that, it gives the table, since the fault is worth reporting anyway.
async fn places(
    jobs: &Jobs<'_>,
    base: &BaseTable,
    key: usize,
    id: Option<&str>,
) -> Vec<(String, Option<String>)> {
    let mut places = Vec::new();
    for batch in find(jobs, base, key, id).await.unwrap_or_default() {
        let (sources, rows) =
            (batch.column(0).as_primitive::<UInt32Type>(), batch.column(1).as_primitive::<UInt64Type>());
        for found in 0..batch.num_rows() {
            let written = Some(batch.column(2).as_string::<i32>()).filter(|written| written.is_valid(found));
            let place = place(jobs, base, sources.value(found) as usize, rows.value(found)).await;
            places.push((place, written.map(|written| written.value(found).to_owned())));
        }
    }
    if places.is_empty() {
        places.push((format!("[{}]", base.table.spec.heading()), id.map(str::to_owned)));
    }
    places
}

async fn find(jobs: &Jobs<'_>, base: &BaseTable, key: usize, id: Option<&str>) -> Result<Vec<RecordBatch>> {
    let mut rows = Rows::of(base.files()?.with_provenance())?;
    if !base.table.shaped {
        rows = rows.derive(&jobs.state, &base.table.row_spec())?;
    }
    let written = text(&rows, &rows.key(&base.table.spec, &base.model.fields[key].name)?)?;
    let key = base.column(key);
    let rows = rows.with_column(AS_WRITTEN, written)?.typed(&base.table.spec, &base.id_types())?;
    let spelled = text(&rows, &key)?;
    let matches = match id {
        Some(id) => spelled.eq(lit(id)),
        None => key.is_null().or(spelled.eq(lit(""))),
    };
    let found = LogicalPlanBuilder::from(rows.plan).filter(matches)?.project([
        column(SOURCE),
        column(ROW),
        cast(column(AS_WRITTEN), DataType::Utf8),
    ])?;
    jobs.collect(
        &found.sort([SOURCE, ROW].map(|key| column(key).sort(true, true)))?.limit(0, Some(2))?.build()?,
    )
    .await
}

/// A row of a text file is its line, as an editor or a spreadsheet counts it.
async fn place(jobs: &Jobs<'_>, base: &BaseTable, source: usize, row: u64) -> String {
    let table = &base.table;
    let Some(source) = table.sources.get(source).filter(|_| !table.shaped) else {
        return format!("[{}]", table.spec.heading());
    };
    let line = async {
        match format_of(jobs.storage(), source).await? {
            Format::Parquet if source.deletes.is_empty() => Ok(row + 1),
            _ => line_of(jobs.storage(), source, text_settings(&table.spec, &base.id_types()), row).await,
        }
    };
    line.await.map_or_else(|_| source.show(), |line| format!("{}, row {line}", source.show()))
}
