//! What a cell of one branch can tell about a value: the *ingredients* of aggregate calls.
//!
//! Take the cell `(voice, 2024)` with 5 calls. Its sum of `minutes` is a stored state. Its sum of `year` needs none:
//! it is 2024 × 5, since `year` is a dimension. Of a pattern any column can be a dimension, and any can be tallied.

use std::collections::BTreeSet;

use arrow::datatypes::DataType;
use datafusion::common::{Column, ScalarValue, TableReference};
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::logical_expr::expr::Case;
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, ExprSchemable, Operator, cast, lit};
use graphcube_catalog::exact::times;
use graphcube_catalog::pattern::schema::tally_type;
use graphcube_catalog::rewrite::replace_columns;
use graphcube_catalog::table::BaseTable;
use graphcube_planner::measure::{State, StateKind};
use graphcube_planner::model::Part;

use super::block::{Block, Scanned};

/// A state that cells must hold.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Held {
    pub kind: StateKind,
    /// Of the branch's scan. `None` for the count of rows.
    pub field: Option<usize>,
}

pub(super) const ROWS: Held = Held { kind: StateKind::Count, field: None };

/// What a column of a branch's expressions stands for.
#[derive(Debug, Clone, Copy)]
pub(super) enum Input {
    /// A field of the scan, by which cells must therefore be grouped.
    Dimension(usize),
    State(Held),
}

/// One branch of an aggregate's input, on its way to a view.
pub(super) struct Branch {
    pub block: Block,
    /// It leaves out self-loops.
    nonloop: bool,
    /// Its cells may have sets of values.
    has_sets: bool,
    /// The states that its ingredients may use, each with the column that stands for it.
    states: Vec<(Column, Held)>,
    pub ingredients: Vec<Expr>,
}

/// What every route gives for a cell, under names that a union of routes can share.
pub(super) fn cell_columns(outputs: impl IntoIterator<Item = Expr>) -> Vec<Expr> {
    outputs.into_iter().zip(0..).map(|(expr, n)| expr.alias(format!("__graphcube_cell_{n}"))).collect()
}

pub(super) fn only_if(condition: Expr, value: Expr) -> Expr {
    Expr::Case(Case::new(None, vec![(condition.into(), value.into())], None))
}

fn state_column(state: &State) -> Column {
    Column::new(Some(TableReference::partial("graphcube", "cell")), state.name())
}

fn is_null(value: &Expr) -> bool {
    match value {
        Expr::Cast(cast) => is_null(&cast.expr),
        other => other.as_literal().is_some_and(ScalarValue::is_null),
    }
}

impl Branch {
    pub fn new(block: Block, has_sets: bool) -> Self {
        let states = vec![(state_column(&State::ROWS), ROWS)];
        let mut branch = Self { block, nonloop: false, has_sets, states, ingredients: Vec::new() };
        let Some(table) = branch.block.table().cloned() else { return branch };
        let mut filters = std::mem::take(&mut branch.block.filters);
        let key_of =
            |expr: &Expr| table.model.keys.iter().position(|key| Some(*key) == branch.field_of(expr));
        let drops_loops = |filter: &Expr| {
            matches!(filter, Expr::BinaryExpr(BinaryExpr { left, op: Operator::NotEq, right })
                if table.model.joins_one_label() && key_of(left).zip(key_of(right)).is_some_and(|(a, b)| a != b))
        };
        let has_share = table.table.state(&State { nonloop: true, ..State::ROWS }).is_some();
        let nonloop = has_share && filters.iter().any(drops_loops);
        let always_true = |filter: &Expr| matches!(filter, Expr::IsNotNull(expr) if key_of(expr).is_some());
        filters.retain(|filter| {
            !always_true(filter) && !(drops_loops(filter) && (nonloop || table.table.totals.loops == 0))
        });
        if nonloop {
            filters.insert(0, branch.rows().gt(lit(0i64)));
        }
        (branch.nonloop, branch.block.filters) = (nonloop, filters);
        branch
    }

    /// The field of the scan that `expr` is, if it is just one.
    pub fn field_of(&self, expr: &Expr) -> Option<usize> {
        self.block.scan().field_of(expr.try_as_col()?)
    }

    pub fn input(&self, column: &Column) -> Result<Input> {
        Ok(match self.states.iter().find(|(own, _)| own == column) {
            Some((_, held)) => Input::State(*held),
            None => Input::Dimension(self.block.locate(column)?.1),
        })
    }

    /// The fields that `exprs` use as dimensions.
    pub fn dimensions<'a>(&self, exprs: impl IntoIterator<Item = &'a Expr>) -> Result<BTreeSet<usize>> {
        let mut fields = BTreeSet::new();
        for column in exprs.into_iter().flat_map(Expr::column_refs) {
            match self.input(column)? {
                Input::Dimension(field) => _ = fields.insert(field),
                Input::State(_) => {}
            }
        }
        Ok(fields)
    }

    /// The states that `exprs` use.
    pub fn states<'a>(&self, exprs: impl IntoIterator<Item = &'a Expr>) -> Vec<Held> {
        let used: BTreeSet<_> = exprs.into_iter().flat_map(Expr::column_refs).collect();
        self.states.iter().filter(|(column, _)| used.contains(column)).map(|(_, held)| *held).collect()
    }

    /// One of this branch's expressions, over the columns that some cells have for its inputs.
    pub fn over(&self, expr: &Expr, column_for: impl Fn(Input) -> Result<Expr>) -> Result<Expr> {
        replace_columns(expr.clone(), |column| column_for(self.input(column)?))
    }

    /// A state as the views of this branch's `table` know it.
    pub fn stored(&self, table: &BaseTable, Held { kind, field }: Held) -> State {
        let column = field.map(|field| table.model.fields[field].name.clone());
        State { kind, column, nonloop: self.nonloop }
    }

    pub fn state(&mut self, held: Held) -> Expr {
        let measured = held.field.map(|field| self.block.scan().schema().field(field).name().clone());
        let column = state_column(&State { kind: held.kind, column: measured, nonloop: false });
        if !self.states.iter().any(|(_, known)| *known == held) {
            self.states.push((column.clone(), held));
        }
        if held.kind == StateKind::Count { self.or_without_cell(column, 0) } else { Expr::Column(column) }
    }

    /// How many rows a cell stands for.
    pub fn rows(&self) -> Expr {
        self.or_without_cell(self.states[0].0.clone(), 1)
    }

    /// A row of a side that an outer join keeps has no cell. It is one row, with no values.
    fn or_without_cell(&self, count: Column, otherwise: i64) -> Expr {
        let count = Expr::Column(count);
        if self.block.is_optional() { coalesce(vec![count, lit(otherwise)]) } else { count }
    }

    pub fn is_over_dimensions(&self, expr: &Expr) -> bool {
        let Some(table) = self.block.table() else { return true };
        let is_dimension = |field| table.model.dimension_of(field).is_some();
        expr.column_refs()
            .into_iter()
            .all(|column| self.block.scan().field_of(column).is_none_or(is_dimension))
    }

    /// Whether `expr` is the same for all the rows of a cell, and cells need be no finer for that.
    pub fn is_fixed(&self, expr: &Expr) -> bool {
        match self.block.scan().scanned {
            Scanned::Matches(_) => expr.column_refs().into_iter().all(|column| self.block.is_foreign(column)),
            Scanned::Table(_) | Scanned::Rows(_) => self.is_over_dimensions(expr),
        }
    }

    /// Whether cells can have the set of a `value`.
    pub fn has_set(&self, value: &Expr) -> bool {
        match value {
            Expr::Case(case) => {
                let mut arms = case.when_then_expr.iter().map(|(_, then)| then).chain(&case.else_expr);
                arms.all(|arm| is_null(arm) || self.has_set(arm)) && self.has_sets
            }
            _ => self.has_sets && self.kept(StateKind::Set, value).is_some(),
        }
    }

    /// The state of `kind` that stands for `value`, and its type if cells have it.
    pub fn state_for(&self, kind: StateKind, mut value: &Expr) -> Option<(Held, Option<DataType>)> {
        let schema = self.block.scan().schema();
        // Casts that only widen a number leave its sum, its order and its NULLs alone.
        while let Expr::Cast(widening) = value {
            let from = match widening.expr.as_ref() {
                Expr::Cast(inner) => inner.field.data_type(),
                other => schema.field(self.field_of(other)?).data_type(),
            };
            let widens = match widening.field.data_type() {
                DataType::Float64 => from.is_numeric(),
                DataType::Int64 => from.is_integer() && *from != DataType::UInt64,
                DataType::UInt64 => from.is_unsigned_integer(),
                _ => false,
            };
            value = Some(widening.expr.as_ref())
                .filter(|_| widens && !matches!(kind, StateKind::Distinct | StateKind::Set))?;
        }
        let field = self.field_of(value)?;
        // An id or an end is never NULL, so its count is that of the rows.
        let held = |is_key| {
            if is_key && kind == StateKind::Count { ROWS } else { Held { kind, field: Some(field) } }
        };
        match &self.block.scan().scanned {
            Scanned::Table(table) if table.model.fields[field].part == Part::Own => {
                let held = held(table.model.keys.contains(&field));
                Some((
                    held,
                    table.table.state(&self.stored(table, held)).map(|stored| stored.data_type.clone()),
                ))
            }
            Scanned::Matches(matches) => {
                let kept = tally_type(kind, schema.field(field).data_type())?;
                Some((held(matches.columns[field].column.is_none()), Some(kept)))
            }
            Scanned::Table(_) | Scanned::Rows(_) => None,
        }
    }

    /// The type in which cells keep this `kind` of `value`, if they do.
    pub fn kept(&self, kind: StateKind, value: &Expr) -> Option<DataType> {
        self.state_for(kind, value)?.1
    }

    /// Each cell's `kind` of `value`, as `wanted`. `None` if no view could tell.
    pub fn ingredient(&mut self, kind: StateKind, value: &Expr, wanted: &DataType) -> Result<Option<Expr>> {
        let typed = |expr| cast(expr, wanted.clone());
        let is_derivable = self.is_over_dimensions(value) && !kind.is_sketch();
        if let Some((held, kept)) =
            self.state_for(kind, value).filter(|(_, kept)| kept.is_some() || !is_derivable)
        {
            let state = self.state(held);
            return Ok(Some(if kept.as_ref() == Some(wanted) { state } else { typed(state) }));
        }
        let is_fixed = self.is_fixed(value) && !kind.is_sketch();
        if !is_fixed && let Some(ingredient) = self.of_arithmetic(kind, value, wanted) {
            return Ok(Some(ingredient));
        }
        Ok(Some(match (value, kind) {
            _ if is_null(value) => lit(ScalarValue::try_from(wanted)?),
            (Expr::Literal(..), StateKind::Count) => self.rows(),
            // All rows of a cell take the same branch.
            (Expr::Case(case), _) if !is_fixed => {
                let mut case = case.clone();
                for branch in case.when_then_expr.iter_mut().map(|(_, then)| then).chain(&mut case.else_expr)
                {
                    let Some(ingredient) = self.ingredient(kind, branch, wanted)? else { return Ok(None) };
                    **branch = ingredient;
                }
                Expr::Case(case)
            }
            (Expr::Cast(widening), StateKind::Count | StateKind::Sum | StateKind::M2)
                if !is_fixed && self.widens_case(widening)? =>
            {
                return self.ingredient(kind, &widening.expr, wanted);
            }
            (_, StateKind::Count) => only_if(value.clone().is_not_null(), self.rows()),
            (_, StateKind::Sum) => times(typed(value.clone()), self.rows()),
            (_, StateKind::Min | StateKind::Max) => value.clone(),
            // A cell has no spread only if it has one value, so this must ask for the value as a dimension.
            (_, StateKind::M2) => only_if(value.clone().is_not_null(), lit(0.0)),
            (_, StateKind::Distinct | StateKind::Quantiles | StateKind::Set) => return Ok(None),
        }))
    }

    /// Whether this casts a `CASE`, and only widens integers, as `sum` asks of narrow ones.
    fn widens_case(&self, widening: &Cast) -> Result<bool> {
        let is_wide = matches!(widening.field.data_type(), DataType::Int64 | DataType::Float64);
        if !is_wide || !matches!(*widening.expr, Expr::Case(_)) {
            return Ok(false);
        }
        Ok(widening.expr.get_type(&self.block)?.is_signed_integer())
    }
}
