//! Arithmetic, on plain columns where their kinds tell the result's datatype and row by row where they do not.
//!
//! ```text
//! ?seats + 1     integers, though text may stand among them     a column of integers
//! ?age / 2       a column of a table                            a column of doubles, as in SQL
//! ?rent * 2      stored integers, decimals or doubles           each row in its own datatype
//! ```

use arrow::datatypes::DataType;
use datafusion::functions::core::expr_fn::nullif;
use datafusion::logical_expr::{Expr, Operator, binary_expr, lit};
use graphcube_error::{Error, Result};
use graphcube_planner::rdf::Terms;

use super::spelled::{ADD, DIVIDE, MULTIPLY, NUMBER, SUBTRACT, TermFunction};
use super::{Kind, Term};

impl Term {
    /// Whether the datatype of its numbers can differ from row to row.
    pub fn varies_in_datatype(&self) -> bool {
        self.kind.is_spelled() && self.kind.terms().has_fractions()
    }

    /// As a plain column of numbers, with NULL for all else.
    pub fn number(&self) -> Self {
        match &self.kind {
            Kind::Value(kind) if kind.is_numeric() => self.clone(),
            _ if self.varies_in_datatype() => Self::value(self.float(), DataType::Float64),
            _ => Self::value(self.whole(), DataType::Int64),
        }
    }

    /// A function of one number that keeps its datatype: `by_row` on stored terms, or `plainly` on a plain column.
    pub fn map_number(&self, by_row: &TermFunction, plainly: impl FnOnce(Self) -> Self) -> Self {
        match self.varies_in_datatype() {
            true => Self::new(by_row.of([self.expr.clone()]), Kind::Computed),
            false => plainly(self.number()),
        }
    }

    /// Its numbers in a spelling that each value of a datatype has only one of.
    pub(super) fn canonical_number(&self) -> Expr {
        if self.kind == Kind::Computed { self.expr.clone() } else { NUMBER.of([self.spelled()]) }
    }

    pub fn arithmetic(&self, op: Operator, other: &Self) -> Result<Self> {
        let both = [self, other];
        let is_whole = op != Operator::Divide && both.iter().all(|term| !term.kind.terms().has_fractions());
        let is_plain = |term: &Self, beside: &Self| {
            let is_varied = beside.varies_in_datatype() && !beside.is_constant();
            !term.kind.is_spelled() && (term.kind.terms() == Terms::Numbers || !is_varied)
        };
        let are_constants = both.iter().all(|term| term.is_constant() && term.kind.is_spelled());
        if is_whole && !are_constants {
            return Ok(Self::value(binary_expr(self.whole(), op, other.whole()), DataType::Int64));
        } else if is_plain(self, other) || is_plain(other, self) {
            let right = if op == Operator::Divide { nullif(other.float(), lit(0.0)) } else { other.float() };
            return Ok(Self::value(binary_expr(self.float(), op, right), DataType::Float64));
        }
        let by_row = match op {
            Operator::Plus => &ADD,
            Operator::Minus => &SUBTRACT,
            Operator::Multiply => &MULTIPLY,
            Operator::Divide => &DIVIDE,
            _ => return Err(Error::internal(format!("`{op}` is no arithmetic"))),
        };
        Ok(Self::new(by_row.of(both.map(Self::spelled)), Kind::Computed))
    }
}
