//! Joins that follow no edge: to a list of values, a small table, or a subquery such as a chart's top ten.
//!
//! In `calls JOIN labels ON labels.kind = calls.kind`, all the calls of a cell find the same partners, since `kind` is a
//! dimension. So the cells are joined in their place, and keep their states. The other *side* is read as it was
//! written, and its columns are like dimensions: each joined cell has one value of them.

use arrow::datatypes::{DataType, Field};
use datafusion::common::{Column, NullEquality};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan, LogicalPlanBuilder, lit};
use graphcube_catalog::filters::{can_move, often_fails};
use graphcube_catalog::flat::{FlatTable, Purpose};
use graphcube_catalog::pattern::matches::union;
use itertools::Itertools;

use super::block::{Block, Scanned};
use super::branch::{Branch, cell_columns, only_if};
use super::findings::Obstacle;

/// What is done to the rows of a block after its own filters.
#[derive(Debug, Clone)]
pub(super) enum Step {
    Filter(Expr),
    /// The block is on its left.
    Join {
        side: LogicalPlan,
        kind: JoinType,
        on: Vec<Expr>,
        /// If the side's rows need no partner, a column that is true where they have one.
        found: Option<Column>,
    },
}

impl Step {
    pub fn conditions(&self) -> &[Expr] {
        match self {
            Self::Filter(test) => std::slice::from_ref(test),
            Self::Join { on, .. } => on,
        }
    }

    pub fn conditions_mut(&mut self) -> &mut [Expr] {
        match self {
            Self::Filter(test) => std::slice::from_mut(test),
            Self::Join { on, .. } => on,
        }
    }
}

/// All that a join asks of its pairs. `None` if it is of a kind in which NULLs are special.
pub(super) fn conditions(join: &Join) -> Option<impl Iterator<Item = Expr>> {
    let minds_nulls =
        join.null_aware || (!join.on.is_empty() && join.null_equality == NullEquality::NullEqualsNull);
    (!minds_nulls).then(|| join.on.iter().map(|(a, b)| a.clone().eq(b.clone())).chain(join.filter.clone()))
}

impl Block {
    /// Whether a row of its scans may come out several times.
    pub fn has_sides(&self) -> bool {
        self.steps.iter().any(|step| matches!(step, Step::Join { .. }))
    }

    /// Whether some of its rows are from a side alone.
    pub fn is_optional(&self) -> bool {
        self.steps.iter().any(|step| matches!(step, Step::Join { found: Some(_), .. }))
    }

    pub fn is_foreign(&self, column: &Column) -> bool {
        self.foreign.iter().any(|(own, _)| own == column)
    }

    /// The position and the rows of its largest table, if it reads only tables.
    pub fn largest(&self) -> Option<(usize, u64)> {
        let rows = self.scans.iter().map(|scan| match &scan.scanned {
            Scanned::Table(table) => Some(table.table.totals.rows),
            Scanned::Matches(_) | Scanned::Rows(_) => None,
        });
        rows.collect::<Option<Vec<_>>>()?.into_iter().enumerate().rev().max_by_key(|(_, rows)| *rows)
    }

    /// Keeps the rows that pass `test`. What is about its scans alone goes before the joins, if it cannot fail there.
    pub fn restrict(&mut self, test: Expr) -> Result<()> {
        for test in split_conjunction_owned(test) {
            let is_own =
                test.any_column_refs() && !test.column_refs().into_iter().any(|c| self.is_foreign(c));
            let can_go_first = is_own && !self.is_optional() && can_move(&test);
            match self.steps.is_empty() || (can_go_first && !often_fails(&test, self)?) {
                true => self.filters.push(test),
                false => self.steps.push(Step::Filter(test)),
            }
        }
        Ok(())
    }

    fn add_foreign(&mut self, side: &LogicalPlan) {
        self.foreign.extend(side.schema().columns().into_iter().zip(side.schema().fields().iter().cloned()));
    }

    /// The block of `join`, given that this is the block of one of its inputs. `number` is unique in the query block.
    pub fn joined(mut self, join: &Join, is_left: bool, number: usize) -> Result<Self, Obstacle> {
        use JoinType::{Full, Inner, Left, LeftAnti, LeftSemi, Right};
        let (other, kind) =
            if is_left { (&join.right, join.join_type) } else { (&join.left, join.join_type.swap()) };
        let (Inner | Left | Right | Full | LeftSemi | LeftAnti, Some(tests), Ok(both)) =
            (kind, conditions(join), join.left.schema().join(join.right.schema()))
        else {
            return Err(Obstacle::Join);
        };
        let columns = other.schema().columns().into_iter().zip(0..);
        let columns =
            columns.map(|(own, n)| Expr::Column(own).alias(format!("__graphcube_side_{number}_{n}")));
        let side = LogicalPlanBuilder::from(other.clone()).project(columns)?.build()?;
        self.add_foreign(&side);

        let (mut own, theirs) = (self.outputs.clone(), side.schema().columns().into_iter().map(Expr::Column));
        let theirs = theirs.collect_vec();
        let in_order = |own: &[Expr]| if is_left { [own, &theirs].concat() } else { [&theirs, own].concat() };
        self.outputs = in_order(&own);
        let mut on: Vec<_> = tests.map(|test| self.resolve(&test, &both)).try_collect()?;
        on.extend((on.is_empty() && kind != Inner).then(|| lit(true)));

        let found = matches!(kind, Right | Full)
            .then(|| Column::new_unqualified(format!("__graphcube_found_{number}")));
        if let Some(found) = &found {
            self.foreign.push((found.clone(), Field::new(&found.name, DataType::Boolean, true).into()));
            // Outputs are computed after the join, and one such as `coalesce(x, 0)` must be NULL without a partner.
            for output in own.iter_mut().filter(|output| output.try_as_col().is_none()) {
                *output = only_if(Expr::Column(found.clone()), std::mem::take(output));
            }
        }
        self.outputs = if matches!(kind, LeftSemi | LeftAnti) { own } else { in_order(&own) };
        self.steps.push(Step::Join { side, kind, on, found });
        Ok(self)
    }

    /// The same rows from a scan of its largest table, with each other table as a side.
    pub fn around_largest(mut self) -> Result<Self> {
        let Some((largest, _)) = self.largest() else { return Ok(self) };
        let mut others = std::mem::take(&mut self.scans);
        self.scans.push(others.remove(largest));
        let (filters, later) = (std::mem::take(&mut self.filters), std::mem::take(&mut self.steps));
        for scan in others {
            let Scanned::Table(table) = &scan.scanned else { continue };
            let source = provider_as_source(FlatTable::new(table, Purpose::Joined));
            let side = LogicalPlanBuilder::scan(scan.name.clone(), source, None)?.build()?;
            self.add_foreign(&side);
            self.steps.push(Step::Join { side, kind: JoinType::Inner, on: Vec::new(), found: None });
        }
        filters.into_iter().try_for_each(|filter| self.restrict(filter))?;
        self.steps.extend(later);
        Ok(self)
    }
}

/// The `outputs` of a branch for each of its joined cells. `cells` gives other outputs for the cells of its scan.
pub(super) fn joined_cells(
    branch: &Branch,
    outputs: Vec<Expr>,
    cells: impl FnOnce(Vec<Expr>) -> Result<Option<LogicalPlan>>,
) -> Result<Option<LogicalPlan>> {
    let (block, rows) = (&branch.block, branch.rows());
    if block.steps.is_empty() && block.ends.is_none() {
        return cells(outputs);
    }
    let used = outputs.iter().chain(block.steps.iter().flat_map(Step::conditions)).chain([&rows]);
    let own = used.flat_map(Expr::column_refs).filter(|column| !block.is_foreign(column));
    let own = own.cloned().sorted().dedup().collect_vec();
    let Some(mut cells) = cells(own.iter().cloned().map(Expr::Column).collect())? else { return Ok(None) };
    if let Some(ends) = &block.ends {
        let ends = ends.cells(branch, &own, cells.schema())?;
        cells = union(vec![cells, ends])?;
    }
    let named = cells.schema().columns().into_iter().zip(own);
    let named = named.map(|(cell, own)| Expr::Column(cell).alias_qualified(own.relation, own.name));
    let mut plan = LogicalPlanBuilder::from(cells).project(named)?;
    for step in block.steps.iter().cloned() {
        plan = match step {
            Step::Filter(test) => plan.filter(test)?,
            Step::Join { side, kind, on, found } => {
                if let Some(found) = found {
                    let columns = plan.schema().columns().into_iter().map(Expr::Column);
                    plan = plan.project(columns.chain([lit(true).alias(found.name)]))?;
                }
                plan.join_on(side, kind, on)?
            }
        };
    }
    plan.project(cell_columns(outputs))?.build().map(Some)
}
