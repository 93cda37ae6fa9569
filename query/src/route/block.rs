//! The input of an aggregate as the router sees it: a *block* of expressions over as few scans as possible.
//!
//! An edge has exactly one vertex at each end. So `calls c JOIN person p ON c.caller = p.id` has the rows of
//! `calls`, and `p.team` is its `src_team`, whichever way the join is written.

use std::sync::Arc;

use arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{
    Column, DFSchema, DFSchemaRef, ExprSchema, ScalarValue, TableReference, internal_datafusion_err,
};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use graphcube_catalog::filters::can_move;
use graphcube_catalog::pattern::matches::MatchTable;
use graphcube_catalog::rewrite::{bare, replace_columns};
use graphcube_catalog::shape::column;
use graphcube_catalog::table::BaseTable;
use graphcube_planner::model::Part;
use itertools::Itertools;

use super::findings::Obstacle;
use super::sides::Step;
use super::time::Ends;

/// Whether `expr` has one value for all rows that agree on its columns.
pub(super) fn is_stable(expr: &Expr) -> bool {
    let unstable = |expr: &Expr| match expr {
        Expr::OuterReferenceColumn(..) => true,
        Expr::SetComparison(test) => !test.subquery.outer_ref_columns.is_empty(),
        Expr::ScalarSubquery(query) => !query.outer_ref_columns.is_empty(),
        Expr::Exists(exists) => !exists.subquery.outer_ref_columns.is_empty(),
        Expr::InSubquery(within) => !within.subquery.outer_ref_columns.is_empty(),
        other => other.is_volatile_node(),
    };
    matches!(expr.exists(|expr| Ok(unstable(expr))), Ok(false))
}

/// The value of an expression that is the same for all rows. One that fails is left to fail when the query runs.
pub(super) fn constant(expr: &Expr, context: &SimplifyContext) -> Option<ScalarValue> {
    if expr.as_literal().is_some() || expr.any_column_refs() || !can_move(expr) {
        return expr.as_literal().cloned();
    }
    bare(&ExprSimplifier::new(context.clone()).simplify(expr.clone()).ok()?).as_literal().cloned()
}

/// The optimizer refuses `CAST('x' AS int)` outright. Where `'x'` was a column of a subquery, the query as it was written
/// fails only if some row gets that far.
fn is_failing_cast(expr: &Expr) -> bool {
    matches!(expr, Expr::Cast(_))
        && !expr.any_column_refs()
        && ExprSimplifier::new(SimplifyContext::default()).simplify(expr.clone()).is_err()
}

#[derive(Debug, Clone)]
pub(super) enum Scanned {
    Table(Arc<BaseTable>),
    Matches(Arc<MatchTable>),
    /// The result of some other plan, whose columns stay as they are.
    Rows(DFSchemaRef),
}

/// One reading of a table. Its *fields* are the positions of the table's columns.
#[derive(Debug, Clone)]
pub(super) struct Scan {
    /// Tells its columns from those of another scan of the same table.
    pub name: TableReference,
    pub scanned: Scanned,
    schema: SchemaRef,
}

impl Scan {
    pub fn new(name: impl Into<Arc<str>>, scanned: Scanned) -> Self {
        let schema = match &scanned {
            Scanned::Table(table) => table.schema.clone(),
            Scanned::Matches(matches) => matches.schema(),
            Scanned::Rows(schema) => schema.inner().clone(),
        };
        Self { name: TableReference::bare(name), scanned, schema }
    }

    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    pub fn column(&self, field: usize) -> Expr {
        Expr::Column(match &self.scanned {
            Scanned::Rows(schema) => schema.qualified_field(field).into(),
            Scanned::Table(_) | Scanned::Matches(_) => {
                Column::new(Some(self.name.clone()), self.schema().field(field).name())
            }
        })
    }

    /// `None` for a column that is not this scan's.
    pub fn field_of(&self, column: &Column) -> Option<usize> {
        match &self.scanned {
            Scanned::Rows(schema) => schema.maybe_index_of_column(column),
            _ if column.relation.as_ref() != Some(&self.name) => None,
            Scanned::Table(_) | Scanned::Matches(_) => Some(self.schema().column_with_name(&column.name)?.0),
        }
    }
}

/// The rows of some scans that pass `filters`, and then the `steps`, as `outputs`.
#[derive(Debug, Clone)]
pub(super) struct Block {
    pub scans: Vec<Scan>,
    /// It was written as a pattern or a join.
    pub is_pattern: bool,
    /// One per column of the plan.
    pub outputs: Vec<Expr>,
    /// Over the columns of the scans alone.
    pub filters: Vec<Expr>,
    pub steps: Vec<Step>,
    /// The columns that the steps add.
    pub foreign: Vec<(Column, FieldRef)>,
    /// More rows, which pass the filters as they were written but not these.
    pub ends: Option<Ends>,
}

impl ExprSchema for Block {
    fn field_from_column(&self, column: &Column) -> Result<&FieldRef> {
        match self.foreign.iter().find(|(own, _)| own == column) {
            Some((_, field)) => Ok(field),
            None => self.locate(column).map(|(scan, field)| &self.scans[scan].schema.fields()[field]),
        }
    }
}

/// More nodes than this in one expression, after inlining, and it is not worth looking at.
const MOST_NODES: usize = 10_000;

impl Block {
    /// The columns of a scan, as they are.
    pub fn of(scan: Scan, fields: impl Iterator<Item = usize>, is_pattern: bool) -> Self {
        let outputs = fields.map(|field| scan.column(field)).collect();
        let (filters, steps, foreign, ends) = Default::default();
        Self { scans: vec![scan], is_pattern, outputs, filters, steps, foreign, ends }
    }

    /// Its filters, and the conditions of its steps.
    pub fn conditions(&self) -> impl Iterator<Item = &Expr> {
        self.filters.iter().chain(self.steps.iter().flat_map(Step::conditions))
    }

    pub fn expressions(&self) -> impl Iterator<Item = &Expr> {
        self.outputs.iter().chain(self.conditions())
    }

    pub fn expressions_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        let steps = self.steps.iter_mut().flat_map(Step::conditions_mut);
        self.outputs.iter_mut().chain(&mut self.filters).chain(steps)
    }

    /// The first scan, which is the only one by the time that calls are rewritten.
    pub fn scan(&self) -> &Scan {
        &self.scans[0]
    }

    /// Its flat table, if it reads just that.
    pub fn table(&self) -> Option<&Arc<BaseTable>> {
        if let [Scan { scanned: Scanned::Table(table), .. }] = &self.scans[..] { Some(table) } else { None }
    }

    /// The position of the scan that has `column`, and its field there.
    pub fn locate(&self, column: &Column) -> Result<(usize, usize)> {
        let found = self
            .scans
            .iter()
            .enumerate()
            .find_map(|(position, scan)| Some((position, scan.field_of(column)?)));
        found.ok_or_else(|| internal_datafusion_err!("no scan has the column {column}"))
    }

    /// `expr` over the plain columns of the one scan's table.
    pub fn real(&self, expr: Expr) -> Result<Expr> {
        let schema = self.scan().schema();
        replace_columns(expr, |own| Ok(column(schema.field(self.locate(own)?.1).name())))
    }

    /// `expr`, which is over a plan of this block and `schema`, in terms of the scans.
    pub fn resolve(&self, expr: &Expr, schema: &DFSchema) -> Result<Expr, Obstacle> {
        let output = |column: &Column| Ok(self.outputs[schema.index_of_column(column)?].clone());
        let (resolved, mut nodes) = (replace_columns(bare(expr).clone(), output)?, 0);
        let too_large = resolved.exists(|_| {
            nodes += 1;
            Ok(nodes > MOST_NODES)
        })?;
        match (too_large, is_stable(expr)) {
            (true, _) => Err(Obstacle::TooLarge),
            (_, false) => Err(Obstacle::Unstable),
            _ if resolved.exists(|part| Ok(is_failing_cast(part)))? => Err(Obstacle::FailingCast),
            (false, true) => Ok(resolved),
        }
    }

    /// Where filters equate all the parts of two ids of one label, one filter equates those ids instead.
    pub fn join_composite_keys(&mut self) {
        let mut keys = Vec::new();
        for scan in &self.scans {
            let Scanned::Table(table) = &scan.scanned else { continue };
            let labels = if table.is_label() { std::slice::from_ref(table) } else { table.ends() };
            for (label, key, parts) in itertools::izip!(labels, &table.model.keys, &table.model.key_parts) {
                let parts = parts.iter().map(|part| scan.column(*part)).collect_vec();
                keys.extend((parts.len() > 1).then(|| (label.name(), scan.column(*key), parts)));
            }
        }
        for [(label, id, parts), (other_label, other_id, other_parts)] in keys.iter().array_combinations() {
            let written = |(a, b): (&Expr, &Expr)| {
                [a.clone().eq(b.clone()), b.clone().eq(a.clone())]
                    .into_iter()
                    .find(|test| self.filters.contains(test))
            };
            let tests: Option<Vec<_>> = parts.iter().zip(other_parts).map(written).collect();
            if let Some(tests) = tests.filter(|_| label == other_label) {
                self.filters.retain(|filter| !tests.contains(filter));
                self.filters.push(id.clone().eq(other_id.clone()));
            }
        }
    }

    /// Replaces each label that is joined to the end of an edge by that end's flat columns.
    pub fn absorb_labels(&mut self) -> Result<()> {
        self.join_composite_keys();
        let first_link = |block: &Self| {
            let links = block.filters.iter().enumerate().map(|(position, filter)| {
                Ok::<_, DataFusionError>(block.link(filter)?.map(|link| (position, link)))
            });
            links.flatten_ok().next().transpose()
        };
        while let Some((filter, Link { label, edges, table, end })) = first_link(self)? {
            self.filters.remove(filter);
            let label = self.scans.remove(label);
            let flat = |column: &Column| {
                Ok(match label.field_of(column) {
                    Some(field) => edges.column(table.simplest(table.model.field(end, field))),
                    None => Expr::Column(column.clone()),
                })
            };
            for expr in self.expressions_mut() {
                *expr = replace_columns(expr.clone(), flat)?;
            }
        }
        Ok(())
    }

    /// If `filter` equates a label's id with an end of that label.
    fn link(&self, filter: &Expr) -> Result<Option<Link>> {
        let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq | Operator::IsNotDistinctFrom, right }) =
            filter
        else {
            return Ok(None);
        };
        let (Expr::Column(a), Expr::Column(b)) = (&**left, &**right) else { return Ok(None) };
        let (a, b) = (self.locate(a)?, self.locate(b)?);
        Ok([(a, b), (b, a)].into_iter().find_map(|((label, id), (edges, column))| {
            let edges = &self.scans[edges];
            let (Scanned::Table(vertices), Scanned::Table(table)) =
                (&self.scans[label].scanned, &edges.scanned)
            else {
                return None;
            };
            let fits = |end: &usize| {
                table.model.keys[*end] == column && table.ends()[*end].name() == vertices.name()
            };
            let end = (0..table.ends().len()).find(fits).filter(|_| vertices.model.keys == [id])?;
            Some(Link { label, edges: edges.clone(), table: table.clone(), end: Part::ENDS[end] })
        }))
    }
}

/// A scan of a label, by its position, whose rows are those at one `end` of a scan of the edge type `table`.
struct Link {
    label: usize,
    edges: Scan,
    table: Arc<BaseTable>,
    end: Part,
}
