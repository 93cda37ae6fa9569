//! Comparisons of terms, which SPARQL has two of.
//!
//! `=` and `<` are about values, and patterns and `sameTerm` about the terms themselves:
//!
//! ```text
//!                                     =         same term
//! "1"^^xsd:int, "1.0"^^xsd:decimal    true      false
//! "a"^^x:code,  "b"^^x:code           error     false
//! ```
//!
//! A number that comes from a table or is computed has no spelling of its own, so in a pattern it matches by value.

use arrow::datatypes::DataType;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions::math::expr_fn::isnan;
use datafusion::logical_expr::{Expr, Operator, binary_expr, lit, try_cast};
use graphcube_planner::rdf::{Terms, Value};

use super::spelled::{AT_MOST, EQUALS, KEY, LESS, TermFunction};
use super::{Kind, TEXT, TIME, Term, null};

fn is_time(kind: &DataType) -> bool {
    matches!(kind, DataType::Date32 | DataType::Timestamp(..))
}

/// The opposite of a test. A view can answer `!=` where it cannot answer `NOT`.
pub(in crate::sparql) fn negated(test: Expr) -> Expr {
    match test {
        Expr::BinaryExpr(equal) if equal.op == Operator::Eq => equal.left.not_eq(*equal.right),
        other => !other,
    }
}

impl Term {
    /// Whether both match in a pattern, in a form that a join can hash.
    pub fn same(&self, other: &Self) -> Expr {
        let (plain, stored) = match (self.kind.is_spelled(), other.kind.is_spelled()) {
            (true, true) if [self, other].iter().any(|term| term.kind == Kind::Computed) => {
                return self.canonical_number().eq(other.canonical_number());
            }
            (true, true) => return self.expr.clone().eq(other.expr.clone()),
            (false, false) => return self.plainly(Operator::Eq, other),
            (false, true) => (self, other),
            (true, false) => (other, self),
        };
        match (plain.kind.terms(), stored.kind.terms()) {
            _ if stored.is_constant() || plain.is_never() => self.equal_in_filter(other),
            (Terms::Integers, _) => plain.whole().eq(stored.whole()),
            (Terms::Numbers, _) => plain.float().eq(stored.float()),
            (Terms::Times, own) if own.is_mixed() => plain.time().eq(stored.time()),
            (_, own) if own.is_mixed() => plain.spelled().eq(stored.spelled()),
            _ => self.equal_in_filter(other),
        }
    }

    /// `sameTerm`, which tells `1` from `1.0` wherever they come from.
    pub fn identical(&self, other: &Self) -> Expr {
        let is_number = |term: &Self| matches!(term.kind.terms(), Terms::Integers | Terms::Numbers);
        let is_typed = |term: &Self| is_number(term) || term.kind.terms().is_mixed();
        match is_typed(self) && is_typed(other) {
            true => self.spelled().eq(other.spelled()),
            false if self.kind.is_spelled() && other.kind.is_spelled() => self.spelled().eq(other.spelled()),
            false => self.compare(Operator::Eq, other),
        }
    }

    /// `=` where an error counts as false. That leaves a form that a scan can use or a join can hash.
    pub fn equal_in_filter(&self, other: &Self) -> Expr {
        let is_text = |term: &Self| term.kind.terms() == Terms::Texts && term.as_time().is_none();
        let is_stored_text = |term: &Self| {
            !term.is_constant() && (term.kind.terms().is_mixed() || term.kind == Kind::Rdf(Terms::Texts))
        };
        if (is_text(self) && is_stored_text(other)) || (is_text(other) && is_stored_text(self)) {
            return self.spelled().eq(other.spelled());
        }
        let test = self.compare(Operator::Eq, other);
        let is_by_row = matches!(&test, Expr::ScalarFunction(call) if call.func.inner().is::<TermFunction>());
        match is_by_row && !self.is_constant() && !other.is_constant() {
            true => KEY.of([self.spelled()]).eq(KEY.of([other.spelled()])).and(test),
            false => test,
        }
    }

    /// `=`, `<` and the like. A vertex compares with a literal by its id.
    pub fn compare(&self, op: Operator, other: &Self) -> Expr {
        let (a, b) = (self.spelled(), other.spelled());
        let is_opaque = |term: &Self| matches!(term.kind, Kind::Rdf(Terms::Resources | Terms::Tagged));
        let are_iris = self.kind.terms() == Terms::Resources && other.kind.terms() == Terms::Resources;
        let by_row = match op {
            Operator::NotEq => return negated(self.compare(Operator::Eq, other)),
            _ if self.is_plain_beside(other) && other.is_plain_beside(self) => {
                let test = self.plainly(op, other);
                let is_safe = op == Operator::Eq && !(self.may_be_nan() && other.may_be_nan());
                return if is_safe { test } else { other.unless_nan(self.unless_nan(test)) };
            }
            Operator::Eq if is_opaque(self) || is_opaque(other) => return a.eq(b),
            _ if are_iris => return binary_expr(a, op, b),
            Operator::Lt => LESS.of([a, b]),
            Operator::LtEq => AT_MOST.of([a, b]),
            Operator::Gt => LESS.of([b, a]),
            Operator::GtEq => AT_MOST.of([b, a]),
            _ => EQUALS.of([a, b]),
        };
        match (self.as_time(), other.as_time()) {
            (Some(time), _) => coalesce(vec![binary_expr(time, op, other.time()), by_row]),
            (_, Some(time)) => coalesce(vec![binary_expr(self.time(), op, time), by_row]),
            (None, None) => by_row,
        }
    }

    /// Its instant, if it is a plain date or time, or a constant text that spells one. Those compare with any other.
    fn as_time(&self) -> Option<Expr> {
        match &self.kind {
            Kind::Value(kind) if is_time(kind) => Some(self.time()),
            Kind::Rdf(Terms::Texts) => self.text().as_literal()?.cast_to(&TIME).ok().map(lit),
            _ => None,
        }
    }

    /// Whether a comparison with `other` can take it as a plain value.
    fn is_plain_beside(&self, other: &Self) -> bool {
        match self.kind.terms() {
            _ if !self.kind.is_spelled() => true,
            Terms::Integers | Terms::Truths | Terms::Dates | Terms::Times | Terms::Texts => true,
            // As doubles, large integers and long decimals lose digits, which only a plain integer could match.
            Terms::Numbers => {
                !other.kind.is_spelled() && (self.is_constant() || other.kind.terms() != Terms::Integers)
            }
            Terms::Resources | Terms::Tagged | Terms::Mixed | Terms::MixedWhole => false,
        }
    }

    fn may_be_nan(&self) -> bool {
        match self.expr.as_literal().and_then(|constant| constant.try_as_str()?) {
            Some(constant) => Value::of(constant).number().is_some_and(|number| number.float.is_nan()),
            None => self.varies_in_datatype() || self.kind.data_type().is_floating(),
        }
    }

    /// DataFusion puts NaN in order among the numbers, but in SPARQL it fails every test.
    pub(super) fn unless_nan(&self, test: Expr) -> Expr {
        if self.may_be_nan() { test.and(!isnan(self.float())) } else { test }
    }

    /// A comparison of both as plain values.
    fn plainly(&self, op: Operator, other: &Self) -> Expr {
        let (a, b) = (self.native(), other.native());
        let by = |part: &dyn Fn(&Self) -> Expr| binary_expr(part(&a), op, part(&b));
        match (&a.kind, &b.kind, a.kind.data_type(), b.kind.data_type()) {
            _ if a.is_never() || b.is_never() => null(&DataType::Boolean),
            (Kind::Node(one, _), Kind::Node(two, _), ..) if one != two => by(&Self::spelled),
            (.., x, y) if x == y || (x.is_numeric() && y.is_numeric()) => by(&|term| term.expr.clone()),
            (.., x, y) if is_time(&x) && is_time(&y) => by(&Self::time),
            // Plain text beside a time can only mean one.
            (.., x, TEXT) | (.., TEXT, x) if is_time(&x) => by(&|term| try_cast(term.expr.clone(), TIME)),
            _ if op == Operator::Eq => a.whenever_bound(b.whenever_bound(lit(false))),
            _ => null(&DataType::Boolean),
        }
    }
}
