//! Reduces a plan of projections, filters, joins and unions to [`Block`]s.
//!
//! `SELECT * FROM (SELECT upper(kind) AS k FROM calls) WHERE k = 'VOICE'` is one scan of `calls`, with the output
//! `upper(kind)` and the filter `upper(kind) = 'VOICE'`. A plan that cannot be put so has an [`Obstacle`].

use std::sync::Arc;

use arrow::datatypes::FieldRef;
use datafusion::common::TableReference;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan, LogicalPlanBuilder};
use graphcube_catalog::flat::{FlatTable, Purpose};
use graphcube_catalog::pattern::matches::MatchTable;
use graphcube_catalog::table::Tables;
use itertools::Itertools;

use super::block::{Block, Scan, Scanned};
use super::findings::Obstacle;
use super::sides::conditions;

/// Which joins a block may have.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Joins {
    AlongEdges,
    /// Those to any other plan too.
    ToSides,
}

/// A block for each branch of `plan`, which has several if it is a `UNION ALL`.
pub(super) fn blocks(plan: &LogicalPlan, joins: Joins) -> Result<Vec<Block>, Obstacle> {
    collect(plan, joins, &mut 0)
}

/// `scans` numbers the scans and sides.
fn collect(plan: &LogicalPlan, joins: Joins, scans: &mut usize) -> Result<Vec<Block>, Obstacle> {
    match plan {
        LogicalPlan::TableScan(scan)
            if scan.projection.is_none() && scan.filters.is_empty() && scan.fetch.is_none() =>
        {
            let provider = source_as_provider(&scan.source)?;
            *scans += 1;
            let scan = |scanned| Scan::new(format!("scan{scans}"), scanned);
            if let Some(matches) = provider.downcast_ref::<MatchTable>() {
                let scan = scan(Scanned::Matches(Arc::new(matches.clone())));
                return Ok(vec![Block::of(scan, 0..matches.columns.len(), true)]);
            }
            let flat = provider.downcast_ref().filter(|flat: &&FlatTable| flat.purpose != Purpose::Planned);
            let FlatTable { base, fields, purpose, .. } = flat.ok_or(Obstacle::NoTable)?;
            let fields = fields.iter().map(|field| base.simplest(*field));
            Ok(vec![Block::of(scan(Scanned::Table(base.clone())), fields, *purpose == Purpose::Pattern)])
        }
        LogicalPlan::SubqueryAlias(alias) => collect(&alias.input, joins, scans),
        LogicalPlan::Union(union) => {
            union.inputs.iter().map(|input| collect(input, joins, scans)).flatten_ok().collect()
        }
        LogicalPlan::Projection(projection) => {
            let project = |block: Block| {
                let outputs = projection
                    .expr
                    .iter()
                    .map(|expr| block.resolve(expr, projection.input.schema()))
                    .try_collect()?;
                Ok(Block { outputs, ..block })
            };
            collect(&projection.input, joins, scans)?.into_iter().map(project).collect()
        }
        LogicalPlan::Filter(filter) => {
            let restrict = |mut block: Block| {
                block.restrict(block.resolve(&filter.predicate, filter.input.schema())?)?;
                block.absorb_labels()?;
                Ok(block)
            };
            collect(&filter.input, joins, scans)?.into_iter().map(restrict).collect()
        }
        LogicalPlan::Join(join) => joined(join, joins, scans).map(|block| vec![block]),
        LogicalPlan::Limit(_) | LogicalPlan::Window(_) | LogicalPlan::Unnest(_) | LogicalPlan::Sort(_) => {
            Err(Obstacle::Reordered)
        }
        _ => Err(Obstacle::NoTable),
    }
}

fn joined(join: &Join, joins: Joins, scans: &mut usize) -> Result<Block, Obstacle> {
    let mut side = |plan| match collect(plan, joins, scans) {
        Ok(blocks) => Ok(blocks.into_iter().exactly_one().ok()),
        Err(failure @ Obstacle::Failed(_)) => Err(failure),
        Err(_) => Ok(None),
    };
    let (left, right) = (side(&join.left)?, side(&join.right)?);
    if let (Some(left), Some(right)) = (&left, &right)
        && let Some(block) = merged(join, left, right)?
    {
        return Ok(block);
    }
    // The larger side has the most to gain from a view.
    let rows = |block: &Option<Block>| Some(block.as_ref()?.largest()?.1);
    let is_left =
        matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti) || rows(&left) >= rows(&right);
    let block = if is_left { left } else { right };
    *scans += 1;
    block.filter(|_| joins == Joins::ToSides).ok_or(Obstacle::Join)?.joined(join, is_left, *scans)
}

/// One block with the scans of both sides, if `join` is an inner one or as good as that.
fn merged(join: &Join, left: &Block, right: &Block) -> Result<Option<Block>, Obstacle> {
    // An outer join to a whole label, on the end alone, finds every row's match and so is an inner join.
    let optional = match join.join_type {
        JoinType::Inner => None,
        JoinType::Left => Some(right),
        JoinType::Right => Some(left),
        _ => return Ok(None),
    };
    let Some(tests) = conditions(join).filter(|_| !left.is_optional() && !right.is_optional()) else {
        return Ok(None);
    };
    let mut block = Block {
        scans: [&left.scans[..], &right.scans].concat(),
        is_pattern: true,
        outputs: [&left.outputs[..], &right.outputs].concat(),
        filters: [&left.filters[..], &right.filters].concat(),
        steps: [&left.steps[..], &right.steps].concat(),
        foreign: [&left.foreign[..], &right.foreign].concat(),
        ends: None,
    };
    for test in tests {
        block.restrict(block.resolve(&test, &join.schema)?)?;
    }
    block.join_composite_keys();
    let is_new = |filter: &&Expr| !left.filters.contains(filter) && !right.filters.contains(filter);
    let conditions = block.filters.iter().filter(is_new).count();
    let has_new_steps = block.steps.len() > left.steps.len() + right.steps.len();
    block.absorb_labels()?;
    let always_matches = |label: &Block| {
        let absorbed =
            matches!(&label.scans[..], [scan] if block.scans.iter().all(|other| other.name != scan.name));
        absorbed
            && label.conditions().next().is_none()
            && !label.has_sides()
            && conditions == 1
            && !has_new_steps
    };
    Ok(optional.is_none_or(always_matches).then_some(block))
}

/// One scan in place of joins along declared edges: of a flat table, or of the matches of a pattern.
pub(super) fn flatten_join(plan: &LogicalPlan, tables: &Tables) -> Result<Option<LogicalPlan>> {
    let is_join = |plan: &LogicalPlan| matches!(plan, LogicalPlan::Join(_));
    if !is_join(plan) && !matches!(plan, LogicalPlan::Filter(filter) if is_join(&filter.input)) {
        return Ok(None);
    }
    let block = match blocks(plan, Joins::AlongEdges).map(|mut blocks| blocks.pop()) {
        Ok(Some(block)) if block.table().is_some() => Some(block),
        Ok(Some(block)) => block.as_pattern(tables)?,
        Err(Obstacle::Failed(error)) => return Err(error),
        Ok(None) | Err(_) => None,
    };
    let Some(block) = block else { return Ok(None) };
    let source = match &block.scan().scanned {
        Scanned::Table(table) => provider_as_source(FlatTable::new(table, Purpose::Joined)),
        Scanned::Matches(matches) => provider_as_source(matches.clone()),
        Scanned::Rows(_) => return Ok(None),
    };
    let mut flat = LogicalPlanBuilder::scan("__graphcube_flat", source, None)?;
    if let Some(filter) = conjunction(block.filters.clone()) {
        flat = flat.filter(block.real(filter)?)?;
    }
    let named = |(expr, (table, field)): (&Expr, (Option<&TableReference>, &FieldRef))| {
        Ok(block.real(expr.clone())?.alias_qualified(table.cloned(), field.name()))
    };
    let outputs = block.outputs.iter().zip(plan.schema().iter()).map(named).collect::<Result<Vec<_>>>()?;
    flat.project(outputs)?.build().map(Some)
}
