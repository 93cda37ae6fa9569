//! Chooses among a table's sources by the conditions of its `where` that are about partition columns alone.
//!
//! ```text
//! where = "day >= current_date - 1 AND amount > 0"        on 3 May
//!
//! day=2026-05-01/a.parquet     is never opened
//! day=2026-05-02/b.parquet     is read, with `amount > 0` for each row
//! ```
//!
//! The manifest records the choice, so a query means the build's day and not its own. Tomorrow `b` drops out as if it
//! had been removed, which makes a rolling window.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StringArray, UInt64Array};
use arrow::compute::cast;
use arrow::datatypes::UInt64Type;
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::collect;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};
use graphcube_catalog::files::SOURCE;
use graphcube_catalog::shape::{Rows, normal_type};
use graphcube_error::Result;
use graphcube_planner::names;
use graphcube_planner::spec::TableSpec;
use graphcube_sources::read::TextType;
use graphcube_store::lake::Kind;
use graphcube_store::manifest::{Column, Source};
use graphcube_store::segments::Pruning;
use itertools::Itertools;

/// A column that has one value in each source.
pub(super) struct Partition {
    pub column: Column,
    /// By source.
    pub values: ArrayRef,
}

/// Those that reach the table as they are. A file that shadows its folder makes them void.
pub(super) fn partitions(spec: &TableSpec, sources: &[Source]) -> Vec<Partition> {
    let is_one_table = spec.query.is_none() && sources.iter().map(|source| &source.layout).all_equal();
    let Some(first) = sources.first().filter(|_| is_one_table) else { return Vec::new() };
    let recast = spec.derive.keys().map(String::as_str).chain(spec.key_columns()).collect_vec();
    let partition = |name: &String| {
        let texts: Vec<_> = sources
            .iter()
            .map(|source| source.partition.get(name).map(String::as_str))
            .collect::<Option<_>>()?;
        let data_type = normal_type(&match &first.layout {
            None => TextType::of(texts.iter().copied().unique()).arrow(),
            Some(layout) => match &layout.columns.iter().find(|field| field.name == *name)?.kind {
                Kind::Plain(data_type) => data_type.clone(),
                Kind::Struct(_) | Kind::List(_) | Kind::Map(_) => return None,
            },
        });
        let texts: StringArray =
            texts.into_iter().map(|text| Some(text).filter(|text| !text.is_empty())).collect();
        let values =
            cast(&texts, &data_type).ok().filter(|values| values.null_count() == texts.null_count())?;
        // Zero and NaN have several spellings.
        (!data_type.is_floating())
            .then(|| Partition { column: Column { name: name.clone(), data_type }, values })
    };
    let kept = first.partition.keys().filter(|name| !recast.iter().any(|other| names::same(other, name)));
    kept.filter_map(partition).collect()
}

/// The positions of the sources that count, among so many.
pub(super) fn inside(sources: usize, pruning: Option<&Pruning>) -> impl Iterator<Item = usize> {
    (0..sources).filter(move |source| pruning.is_none_or(|own| own.skipped.binary_search(source).is_err()))
}

/// `None` if no condition is about partition columns alone.
pub(super) async fn prune(
    state: &SessionState,
    spec: &TableSpec,
    sources: &[Source],
) -> Result<Option<Pruning>> {
    let Some(filter) = &spec.filter else { return Ok(None) };
    let partitions = partitions(spec, sources);
    if partitions.is_empty() {
        return Ok(None);
    }
    let positions: ArrayRef = Arc::new(UInt64Array::from_iter_values(0..sources.len() as u64));
    let columns = partitions.into_iter().map(|own| (own.column.name, own.values));
    let columns = [(SOURCE.to_owned(), positions)].into_iter().chain(columns).collect_vec();
    let names = columns.iter().map(|(name, _)| name.clone()).collect();
    let batch = RecordBatch::try_from_iter(columns)?;
    let table = provider_as_source(Arc::new(MemTable::try_new(batch.schema(), vec![vec![batch]])?));
    let rows = Rows::new(LogicalPlanBuilder::scan("source", table, None)?.build()?, names)?;

    let (mut passed, mut tests, mut rest) = (vec![0; sources.len()], 0, Vec::new());
    for condition in conjuncts(filter) {
        match passing(state, &rows, &condition).await {
            Some(sources) => {
                sources.into_iter().for_each(|source| passed[source as usize] += 1);
                tests += 1;
            }
            None => rest.push(condition),
        }
    }
    let skipped = passed.iter().positions(|passed| *passed < tests).collect();
    Ok((tests > 0).then(|| Pruning { skipped, rest: (!rest.is_empty()).then(|| rest.join(" AND ")) }))
}

/// The sources that pass, if `sources` alone can tell. Any other condition is for the rows, and so are its errors.
async fn passing(state: &SessionState, sources: &Rows, condition: &str) -> Option<Vec<u64>> {
    let plan = sources.clone().filter(state, condition).ok()?.plan;
    let LogicalPlan::Filter(filter) = &plan else { return None };
    if filter.predicate.is_volatile() || filter.predicate.column_refs().is_empty() {
        return None;
    }
    let batches = collect(state.create_physical_plan(&plan).await.ok()?, state.task_ctx()).await.ok()?;
    Some(
        batches
            .iter()
            .flat_map(|batch| batch.column(0).as_primitive::<UInt64Type>().values())
            .copied()
            .collect(),
    )
}

/// Cuts a condition at each `AND` on which all of it depends. The parts cannot be planned first, since the files that
/// have the other columns are yet to be chosen.
fn conjuncts(sql: &str) -> Vec<String> {
    let whole = || vec![sql.to_owned()];
    let tokens = Tokenizer::new(&GenericDialect {}, sql).with_unescape(false).tokenize();
    let Some(tokens) = tokens.ok().filter(|tokens| tokens.iter().join("") == sql) else { return whole() };
    let (mut parts, mut part, mut depth, mut ranges) = (Vec::new(), String::new(), 0, 0);
    for token in tokens {
        let keyword = if let Token::Word(word) = &token { word.keyword } else { Keyword::NoKeyword };
        match (&token, keyword, depth) {
            (Token::LParen | Token::LBracket | Token::LBrace, ..) | (_, Keyword::CASE, _) => depth += 1,
            (Token::RParen | Token::RBracket | Token::RBrace, ..) | (_, Keyword::END, 1..) => depth -= 1,
            (_, Keyword::OR | Keyword::XOR, 0) => return whole(),
            (_, Keyword::BETWEEN, 0) => ranges += 1,
            (_, Keyword::AND, 0) if ranges > 0 => ranges -= 1,
            (_, Keyword::AND, 0) => {
                parts.push(std::mem::take(&mut part));
                continue;
            }
            _ => {}
        }
        part += &token.to_string();
    }
    parts.push(part);
    // A column called `end` or `between` upsets the counts.
    if (depth, ranges) == (0, 0) { parts } else { whole() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_condition_is_cut_only_where_both_sides_must_hold() {
        for cut in [
            "a = 1 | b BETWEEN 1 AND 2 | NOT c",
            "a = 'it''s AND' | (b OR c AND d) | \"and\" > 0",
            "CASE WHEN a AND b OR c THEN d END | e -- AND\n",
            "a AND b OR c",
            "(a AND b)",
        ] {
            assert_eq!(conjuncts(&cut.replace('|', "AND")).join("|"), cut);
        }
    }
}
