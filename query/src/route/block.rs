//! Reduces a plan of projections, filters and joins to expressions over as few scans as it can.
//!
//! An edge has exactly one vertex at each end. So `calls c JOIN person p ON c.caller = p.id` has the rows of
//! `calls`, and `p.team` is its `src_team`, whichever way the join is written.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema, NullEquality};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{BinaryExpr, Expr, Join, JoinType, LogicalPlan, LogicalPlanBuilder, Operator};
use graphcube_catalog::exact::bare;
use graphcube_catalog::flat::{FlatTable, Purpose};
use graphcube_catalog::pattern::matches::MatchTable;
use graphcube_catalog::shape::column;
use graphcube_catalog::table::{BaseTable, Tables};
use graphcube_planner::model::Part;
use itertools::Itertools;

/// Why a plan is no block. Empty if it reads no table directly, which leaves nothing to explain.
pub(super) type Obstacle = &'static str;

pub(super) const JOIN: Obstacle = "it joins tables in a way other than along their edges";
const UNSTABLE: Obstacle = "it has a volatile function or a correlated subquery";

/// Stands for a flat column of the scan with this number.
pub(super) fn placeholder(scan: usize, field: usize) -> Expr {
    Expr::Column(Column::new(Some(scan.to_string()), field.to_string()))
}

pub(super) fn scan_and_field(expr: &Expr) -> Option<(usize, usize)> {
    let column = expr.try_as_col()?;
    Some((column.relation.as_ref()?.table().parse().ok()?, column.name.parse().ok()?))
}

/// The flat column that an expression of a [`Block`] is, if it is just one.
pub(super) fn field_of(expr: &Expr) -> Option<usize> {
    scan_and_field(expr).map(|(_, field)| field)
}

pub(super) fn replace_columns(expr: Expr, with: impl Fn(&Expr) -> Option<Expr>) -> Expr {
    let replace = |expr: Expr| match expr.try_as_col().and_then(|_| with(&expr)) {
        Some(new) => Ok(Transformed::yes(new)),
        None => Ok(Transformed::no(expr)),
    };
    expr.clone().transform_up(replace).data().unwrap_or(expr)
}

/// Whether `expr` has one value for all rows that agree on its columns.
pub(super) fn is_stable(expr: &Expr) -> bool {
    let unstable = |expr: &Expr| match expr {
        Expr::OuterReferenceColumn(..) | Expr::SetComparison(_) => true,
        Expr::ScalarSubquery(query) => !query.outer_ref_columns.is_empty(),
        Expr::Exists(exists) => !exists.subquery.outer_ref_columns.is_empty(),
        Expr::InSubquery(within) => !within.subquery.outer_ref_columns.is_empty(),
        other => other.is_volatile_node(),
    };
    expr.exists(|expr| Ok(unstable(expr))).is_ok_and(|found| !found)
}

#[derive(Debug, Clone)]
pub(super) enum Scanned {
    Table(Arc<BaseTable>),
    Matches(Arc<MatchTable>),
    /// The result of some other plan.
    Rows(SchemaRef),
}

#[derive(Debug, Clone)]
pub(super) struct Block {
    /// By their numbers.
    pub scans: Vec<(usize, Scanned)>,
    /// It was written as a pattern or a join, and so may ask for a view outside a table's lattice.
    pub is_pattern: bool,
    /// One per column of the plan.
    pub outputs: Vec<Expr>,
    pub filters: Vec<Expr>,
}

/// More nodes than this in one expression, after inlining, and it is not worth looking at.
const MOST_NODES: usize = 10_000;

impl Block {
    /// The columns of a scan, as they are.
    pub fn of(
        number: usize,
        scanned: Scanned,
        fields: impl Iterator<Item = usize>,
        is_pattern: bool,
    ) -> Self {
        let outputs = fields.map(|field| placeholder(number, field)).collect();
        Self { scans: vec![(number, scanned)], is_pattern, outputs, filters: Vec::new() }
    }

    /// The first scan, which is the only one by the time that calls are rewritten.
    pub fn scanned(&self) -> &Scanned {
        &self.scans[0].1
    }

    /// Its flat table, if it reads just that.
    pub fn table(&self) -> Option<&Arc<BaseTable>> {
        if let [(_, Scanned::Table(table))] = &self.scans[..] { Some(table) } else { None }
    }

    /// Of its scan, by field.
    pub fn schema(&self) -> SchemaRef {
        match self.scanned() {
            Scanned::Table(table) => table.schema.clone(),
            Scanned::Matches(matches) => matches.schema(),
            Scanned::Rows(schema) => schema.clone(),
        }
    }

    /// `expr` over the columns of [`Self::schema`].
    pub fn real(&self, expr: Expr) -> Expr {
        let schema = self.schema();
        replace_columns(expr, |own| Some(column(schema.field(field_of(own)?).name())))
    }

    /// `expr`, which is over a plan of this block and `schema`, in terms of the scans.
    pub fn resolve(&self, expr: &Expr, schema: &DFSchema) -> Result<Expr, Obstacle> {
        let output =
            |column: &Expr| Some(self.outputs[schema.maybe_index_of_column(column.try_as_col()?)?].clone());
        let (resolved, mut nodes) = (replace_columns(bare(expr).clone(), output), 0);
        let too_large = resolved.exists(|_| {
            nodes += 1;
            Ok(nodes > MOST_NODES)
        });
        if too_large.unwrap_or(true) {
            Err("its expressions are too large")
        } else {
            Some(resolved).filter(|_| is_stable(expr)).ok_or(UNSTABLE)
        }
    }

    /// Replaces each label that is joined to the end of an edge by that end's flat columns.
    fn absorb_labels(&mut self) {
        while let Some((filter, label, edges, part)) =
            self.filters.iter().enumerate().find_map(|(f, filter)| self.link(f, filter))
        {
            let ((label, _), (edges, Scanned::Table(table))) =
                (self.scans[label].clone(), self.scans[edges].clone())
            else {
                return;
            };
            self.filters.remove(filter);
            self.scans.retain(|(scan, _)| *scan != label);
            let flat = |column: &Expr| {
                let (_, field) = scan_and_field(column).filter(|(scan, _)| *scan == label)?;
                Some(placeholder(edges, table.simplest(table.model.field(part, field))))
            };
            for expr in self.outputs.iter_mut().chain(&mut self.filters) {
                *expr = replace_columns(expr.clone(), flat);
            }
        }
    }

    /// If `filter` equates a label's id with an end of that label: its position, those of the two scans, and the end.
    fn link(&self, position: usize, filter: &Expr) -> Option<(usize, usize, usize, Part)> {
        let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq | Operator::IsNotDistinctFrom, right }) =
            filter
        else {
            return None;
        };
        let locate = |expr: &Expr| {
            let (scan, field) = scan_and_field(expr)?;
            Some((self.scans.iter().position(|(other, _)| *other == scan)?, field))
        };
        let (a, b) = (locate(left)?, locate(right)?);
        [(a, b), (b, a)].into_iter().find_map(|((label, id), (edges, column))| {
            let (Scanned::Table(vertices), Scanned::Table(table)) =
                (&self.scans[label].1, &self.scans[edges].1)
            else {
                return None;
            };
            let fits = |end: &usize| {
                table.model.keys[*end] == column && table.ends()[*end].name() == vertices.name()
            };
            let end = (0..table.ends().len()).find(fits).filter(|_| vertices.model.keys == [id])?;
            Some((position, label, edges, Part::ENDS[end]))
        })
    }
}

/// A block for each branch of `plan`, which has several if it is a `UNION ALL`.
pub(super) fn blocks(plan: &LogicalPlan) -> Result<Vec<Block>, Obstacle> {
    collect(plan, &mut 0)
}

fn collect(plan: &LogicalPlan, scans: &mut usize) -> Result<Vec<Block>, Obstacle> {
    match plan {
        LogicalPlan::TableScan(scan)
            if scan.projection.is_none() && scan.filters.is_empty() && scan.fetch.is_none() =>
        {
            let provider = source_as_provider(&scan.source).map_err(|_| "")?;
            *scans += 1;
            if let Some(matches) = provider.downcast_ref::<MatchTable>() {
                let scanned = Scanned::Matches(Arc::new(matches.clone()));
                return Ok(vec![Block::of(*scans, scanned, 0..matches.columns.len(), true)]);
            }
            let flat = provider.downcast_ref().filter(|flat: &&FlatTable| flat.purpose != Purpose::Planned);
            let FlatTable { base, fields, purpose, .. } = flat.ok_or("")?;
            let fields = fields.iter().map(|field| base.simplest(*field));
            Ok(vec![Block::of(*scans, Scanned::Table(base.clone()), fields, *purpose == Purpose::Pattern)])
        }
        LogicalPlan::SubqueryAlias(alias) => collect(&alias.input, scans),
        LogicalPlan::Union(union) => {
            union.inputs.iter().map(|input| collect(input, scans)).flatten_ok().collect()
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
            collect(&projection.input, scans)?.into_iter().map(project).collect()
        }
        LogicalPlan::Filter(filter) => {
            let restrict = |mut block: Block| {
                block.filters.extend(split_conjunction_owned(
                    block.resolve(&filter.predicate, filter.input.schema())?,
                ));
                block.absorb_labels();
                Ok(block)
            };
            collect(&filter.input, scans)?.into_iter().map(restrict).collect()
        }
        LogicalPlan::Join(join) => joined(join, scans).map(|block| vec![block]),
        LogicalPlan::Limit(_) | LogicalPlan::Window(_) | LogicalPlan::Unnest(_) | LogicalPlan::Sort(_) => {
            Err("its rows are first limited, sorted, unnested or numbered")
        }
        _ => Err(""),
    }
}

fn joined(join: &Join, scans: &mut usize) -> Result<Block, Obstacle> {
    let mut side = |plan| collect(plan, scans).map_err(|_| JOIN)?.into_iter().exactly_one().map_err(|_| JOIN);
    let (left, right) = (side(&join.left)?, side(&join.right)?);
    // An outer join to a whole label, on the end alone, finds every row's match and so is an inner join.
    let optional = match join.join_type {
        JoinType::Inner => None,
        JoinType::Left => Some(&right),
        JoinType::Right => Some(&left),
        _ => return Err(JOIN),
    };
    let mut block = Block {
        scans: [&left.scans[..], &right.scans].concat(),
        is_pattern: true,
        outputs: [&left.outputs[..], &right.outputs].concat(),
        filters: [&left.filters[..], &right.filters].concat(),
    };
    for condition in join.on.iter().map(|(a, b)| a.clone().eq(b.clone())).chain(join.filter.clone()) {
        block.filters.extend(split_conjunction_owned(block.resolve(&condition, &join.schema)?));
    }
    let conditions = block.filters.len() - left.filters.len() - right.filters.len();
    block.absorb_labels();
    let always_matches = |label: &Block| {
        let absorbed =
            matches!(&label.scans[..], [(scan, _)] if block.scans.iter().all(|(other, _)| other != scan));
        absorbed && label.filters.is_empty() && conditions == 1
    };
    let nulls_match = !join.on.is_empty() && join.null_equality == NullEquality::NullEqualsNull;
    if !nulls_match && optional.is_none_or(always_matches) { Ok(block) } else { Err(JOIN) }
}

/// One scan in place of joins along declared edges: of a flat table, or of the matches of a pattern.
pub(super) fn flatten_join(plan: &LogicalPlan, tables: &Tables) -> Result<Option<LogicalPlan>> {
    let is_join = |plan: &LogicalPlan| matches!(plan, LogicalPlan::Join(_));
    if !is_join(plan) && !matches!(plan, LogicalPlan::Filter(filter) if is_join(&filter.input)) {
        return Ok(None);
    }
    let block = blocks(plan).ok().and_then(|mut blocks| blocks.pop());
    let Some(block) = block.and_then(|b| if b.table().is_some() { Some(b) } else { b.as_pattern(tables) })
    else {
        return Ok(None);
    };
    let source = match block.scanned() {
        Scanned::Table(table) => provider_as_source(FlatTable::new(table, Purpose::Joined)),
        Scanned::Matches(matches) => provider_as_source(matches.clone()),
        Scanned::Rows(_) => return Ok(None),
    };
    let mut flat = LogicalPlanBuilder::scan("__graphcube_flat", source, None)?;
    if let Some(filter) = conjunction(block.filters.clone()) {
        flat = flat.filter(block.real(filter))?;
    }
    let outputs = block.outputs.iter().zip(plan.schema().iter());
    let named = outputs
        .map(|(expr, (table, field))| block.real(expr.clone()).alias_qualified(table.cloned(), field.name()));
    flat.project(named)?.build().map(Some)
}
