//! Terms as columns. Their kind is known when a query is planned, so a number stays a number and an id an id.
//!
//! Only where kinds meet, as in a `UNION` of a name and an age, are terms spelled as RDF's are stored. An error in
//! an expression is NULL, as is a variable without a value.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::logical_expr::expr::Case;
use datafusion::logical_expr::{Expr, Operator, binary_expr, cast, lit, try_cast};
use graphcube_planner::pattern::Name;
use graphcube_planner::rdf::{
    Terms, XSD, {self},
};
use spargebra::term::Literal;

use super::LOCAL;
use crate::sql::functions::{RDF_KIND, RDF_TEXT};

pub(super) const TEXT: DataType = DataType::Utf8View;
pub(super) const TIME: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Kind {
    /// A literal as itself. Of type `Null`, it never has a value.
    Value(DataType),
    /// The id of a vertex of this label. With none, the name of a label, an edge type or a column.
    Node(Option<Name>, DataType),
    /// As RDF is stored.
    Rdf(Terms),
}

#[derive(Debug, Clone)]
pub(super) struct Term {
    pub expr: Expr,
    pub kind: Kind,
    /// Whether it may lack a value.
    pub optional: bool,
}

pub(super) fn text(text: impl Into<String>) -> Expr {
    lit(ScalarValue::Utf8View(Some(text.into())))
}

pub(super) fn null(of: &DataType) -> Expr {
    lit(ScalarValue::try_from(of).unwrap_or(ScalarValue::Null))
}

pub(super) fn choose(cases: Vec<(Expr, Expr)>, otherwise: Option<Expr>) -> Expr {
    let cases = cases.into_iter().map(|(when, then)| (when.into(), then.into()));
    Expr::Case(Case::new(None, cases.collect(), otherwise.map(Box::new)))
}

/// NULL if any part is.
pub(super) fn joined(parts: impl IntoIterator<Item = Expr>) -> Expr {
    cast(parts.into_iter().reduce(|a, b| binary_expr(a, Operator::StringConcat, b)).unwrap_or(text("")), TEXT)
}

impl Kind {
    pub fn data_type(&self) -> DataType {
        match self {
            Self::Value(kind) | Self::Node(_, kind) => kind.clone(),
            Self::Rdf(_) => TEXT,
        }
    }

    pub fn terms(&self) -> Terms {
        match self {
            Self::Rdf(terms) => *terms,
            Self::Node(..) => Terms::Resources,
            Self::Value(kind) if kind.is_integer() && *kind != DataType::UInt64 => Terms::Integers,
            Self::Value(kind) if kind.is_numeric() => Terms::Numbers,
            Self::Value(DataType::Boolean) => Terms::Truths,
            Self::Value(DataType::Date32) => Terms::Dates,
            Self::Value(DataType::Timestamp(..)) => Terms::Times,
            Self::Value(_) => Terms::Texts,
        }
    }

    /// The kind that holds all these.
    pub fn common<'a>(kinds: impl IntoIterator<Item = &'a Self>) -> Self {
        let never = Self::Value(DataType::Null);
        let both = |a: Self, b: Self| match (&a, &b, a.terms().or(b.terms())) {
            _ if a == b => a,
            (Self::Value(_), Self::Value(_), Terms::Integers) => Self::Value(DataType::Int64),
            (Self::Value(_), Self::Value(_), Terms::Numbers) => Self::Value(DataType::Float64),
            (_, _, terms) => Self::Rdf(terms),
        };
        kinds.into_iter().filter(|kind| **kind != never).cloned().reduce(both).unwrap_or(never)
    }
}

impl Term {
    pub fn value(expr: Expr, kind: DataType) -> Self {
        Self { optional: expr.as_literal().is_none_or(ScalarValue::is_null), expr, kind: Kind::Value(kind) }
    }

    pub fn truth(expr: Expr) -> Self {
        Self::value(expr, DataType::Boolean)
    }

    pub fn unbound() -> Self {
        Self::value(lit(ScalarValue::Null), DataType::Null)
    }

    /// Of a label, an edge type or a column.
    pub fn name(name: &str) -> Self {
        Self { expr: text(name), kind: Kind::Node(None, TEXT), optional: false }
    }

    pub fn iri(iri: &str) -> Self {
        match iri.strip_prefix(LOCAL).filter(|name| !name.contains('/')) {
            Some(name) => Self::name(name),
            None => Self { expr: text(iri), kind: Kind::Rdf(Terms::Resources), optional: false },
        }
    }

    pub fn literal(value: &Literal) -> Self {
        let term = rdf::literal(value.value(), value.language(), value.datatype().as_str());
        Self { kind: Kind::Rdf(Terms::of(&term)), expr: text(term), optional: false }
    }

    pub fn is_never(&self) -> bool {
        self.kind == Kind::Value(DataType::Null)
    }

    /// Its lexical form, as `STR` gives it, but for a vertex just its id.
    pub fn text(&self) -> Expr {
        match (&self.kind, self.expr.as_literal().and_then(|constant| constant.try_as_str()?)) {
            (Kind::Rdf(_), Some(constant)) => text(rdf::text(constant)),
            (Kind::Rdf(Terms::Resources), _) => self.expr.clone(),
            (Kind::Rdf(_), None) => RDF_TEXT.call(vec![self.expr.clone()]),
            (kind, _) if kind.data_type() == TEXT => self.expr.clone(),
            _ => cast(self.expr.clone(), TEXT),
        }
    }

    /// As RDF is stored.
    pub fn spelled(&self) -> Expr {
        let typed = |name: &str| joined([text("\""), self.text(), text(format!("\"^^{XSD}{name}"))]);
        match (&self.kind, self.kind.terms()) {
            _ if self.is_never() => null(&TEXT),
            (Kind::Rdf(_), _) => self.expr.clone(),
            (Kind::Node(label, _), _) => joined([
                text(label.iter().fold(LOCAL.to_owned(), |start, label| format!("{start}{label}/"))),
                self.text(),
            ]),
            (Kind::Value(kind), _) if kind.is_integer() => typed("integer"),
            (Kind::Value(kind), _) if kind.is_decimal() => typed("decimal"),
            (_, Terms::Numbers) => typed("double"),
            (_, Terms::Truths) => typed("boolean"),
            (_, Terms::Dates) => typed("date"),
            (_, Terms::Times) => typed("dateTime"),
            _ => joined([text("\""), self.text(), text("\"")]),
        }
    }

    /// `kind` is one that holds its own.
    pub fn to(&self, kind: &Kind) -> Self {
        let expr = match kind {
            _ if *kind == self.kind => self.expr.clone(),
            _ if self.is_never() => null(&kind.data_type()),
            Kind::Rdf(_) => self.spelled(),
            _ => cast(self.expr.clone(), kind.data_type()),
        };
        Self { expr, kind: kind.clone(), optional: self.optional }
    }

    /// Whether it is of any of these kinds, or NULL if it has no value.
    pub fn is(&self, kinds: &[Terms]) -> Expr {
        match self.kind {
            Kind::Rdf(Terms::Mixed) => RDF_KIND
                .call(vec![self.expr.clone()])
                .in_list(kinds.iter().map(|kind| lit(*kind as u8)).collect(), false),
            _ => self.whenever_bound(lit(kinds.contains(&self.kind.terms()))),
        }
    }

    pub fn whenever_bound(&self, value: Expr) -> Expr {
        if self.optional { choose(vec![(self.expr.clone().is_not_null(), value)], None) } else { value }
    }

    /// As a value of `wanted` where it is of these kinds, and NULL elsewhere.
    pub fn read_as(&self, kinds: &[Terms], wanted: &DataType) -> Expr {
        let converted = |expr: Expr| match expr.as_literal().map(|constant| constant.cast_to(wanted)) {
            Some(constant) => constant.map_or_else(|_| null(wanted), lit),
            None if *wanted == TEXT => expr,
            None => try_cast(expr, wanted.clone()),
        };
        match &self.kind {
            Kind::Rdf(Terms::Mixed) => choose(vec![(self.is(kinds), converted(self.text()))], None),
            _ if self.is_never() || !kinds.contains(&self.kind.terms()) => null(wanted),
            Kind::Value(own) if own == wanted => self.expr.clone(),
            Kind::Value(_) => cast(self.expr.clone(), wanted.clone()),
            _ => converted(self.text()),
        }
    }

    /// As a plain value, if all its terms are literals of one kind.
    pub fn native(&self) -> Self {
        let wanted = match self.kind {
            Kind::Rdf(Terms::Integers) => DataType::Int64,
            Kind::Rdf(Terms::Numbers) => DataType::Float64,
            Kind::Rdf(Terms::Truths) => DataType::Boolean,
            Kind::Rdf(Terms::Dates) => DataType::Date32,
            Kind::Rdf(Terms::Times) => TIME,
            Kind::Rdf(Terms::Texts) => TEXT,
            _ => return self.clone(),
        };
        Self {
            expr: self.read_as(&[self.kind.terms()], &wanted),
            kind: Kind::Value(wanted),
            optional: self.optional,
        }
    }

    pub fn number(&self) -> Self {
        match self.native() {
            own if own.kind.data_type().is_numeric() && matches!(own.kind, Kind::Value(_)) => own,
            _ => Self::value(self.float(), DataType::Float64),
        }
    }

    pub fn float(&self) -> Expr {
        self.read_as(&[Terms::Integers, Terms::Numbers], &DataType::Float64)
    }

    pub fn string(&self) -> Expr {
        self.read_as(&[Terms::Texts, Terms::Tagged], &TEXT)
    }

    pub fn time(&self) -> Expr {
        self.read_as(&[Terms::Dates, Terms::Times], &TIME)
    }

    /// Its effective boolean value.
    pub fn holds(&self) -> Expr {
        let own = self.read_as(&[Terms::Truths], &DataType::Boolean);
        match self.kind.terms() {
            Terms::Truths => own,
            _ => coalesce(vec![own, self.float().not_eq(lit(0.0)), self.string().not_eq(text(""))]),
        }
    }

    /// As a result shows it. A time keeps its own spelling, and with it its zone.
    pub fn shown(&self) -> Expr {
        match self.kind {
            _ if self.is_never() => null(&TEXT),
            Kind::Rdf(Terms::Times | Terms::Tagged | Terms::Mixed) => self.text(),
            _ => self.native().expr,
        }
    }

    /// What orders it: resources before literals, and numbers and times by their values.
    pub fn sort_keys(&self) -> Vec<Expr> {
        match self.kind {
            Kind::Rdf(Terms::Mixed) => {
                vec![!self.is(&[Terms::Resources]), self.float(), self.time(), self.text()]
            }
            Kind::Rdf(Terms::Tagged) => vec![self.text()],
            _ => vec![self.native().expr],
        }
    }

    /// Whether both are the same term, in a form that a join can hash.
    pub fn same(&self, other: &Self) -> Expr {
        let is_spelled = |term: &Self| matches!(term.kind, Kind::Rdf(_));
        let is_mixed = |term: &Self| term.kind == Kind::Rdf(Terms::Mixed);
        match (is_spelled(self) && is_spelled(other)) || is_mixed(self) || is_mixed(other) {
            true => self.spelled().eq(other.spelled()),
            false => self.compare(Operator::Eq, other),
        }
    }

    /// `op` is not `!=`, which is the opposite of `=`. A vertex compares with a literal by its id.
    pub fn compare(&self, op: Operator, other: &Self) -> Expr {
        let (a, b, is_equal) = (self.native(), other.native(), op == Operator::Eq);
        let by = |part: &dyn Fn(&Self) -> Expr| binary_expr(part(&a), op, part(&b));
        let is_time = |kind: &DataType| matches!(kind, DataType::Date32 | DataType::Timestamp(..));
        match (&a.kind, &b.kind) {
            _ if a.is_never() || b.is_never() => null(&DataType::Boolean),
            (Kind::Rdf(Terms::Mixed), _) | (_, Kind::Rdf(Terms::Mixed)) => {
                let truth = |term: &Self| term.read_as(&[Terms::Truths], &DataType::Boolean);
                let rest = if is_equal { self.spelled().eq(other.spelled()) } else { by(&Self::string) };
                let kinds = [a.kind.terms(), b.kind.terms()];
                match kinds.iter().any(|kind| matches!(kind, Terms::Resources | Terms::Texts | Terms::Tagged))
                {
                    true => rest,
                    false => coalesce(vec![by(&Self::float), by(&Self::time), by(&truth), rest]),
                }
            }
            (Kind::Rdf(_), _) | (_, Kind::Rdf(_)) if is_equal => self.spelled().eq(other.spelled()),
            (Kind::Rdf(Terms::Resources), Kind::Rdf(Terms::Resources)) => by(&Self::text),
            (Kind::Rdf(_), _) | (_, Kind::Rdf(_)) => by(&Self::string),
            (Kind::Node(one, _), Kind::Node(two, _)) if one != two => by(&Self::spelled),
            _ => match (a.kind.data_type(), b.kind.data_type()) {
                (x, y) if x == y || (x.is_numeric() && y.is_numeric()) => by(&|term| term.expr.clone()),
                (x, y) if is_time(&x) && is_time(&y) => by(&Self::time),
                // Plain text beside a time can only mean one.
                (x, TEXT) | (TEXT, x) if is_time(&x) => by(&|term| try_cast(term.expr.clone(), TIME)),
                _ if is_equal => a.whenever_bound(b.whenever_bound(lit(false))),
                _ => null(&DataType::Boolean),
            },
        }
    }
}
