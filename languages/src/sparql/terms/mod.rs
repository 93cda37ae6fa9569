//! Terms as columns. Their kind is known when a query is planned, so a number stays a number and an id an id.
//!
//! ```text
//! ?p :age ?v                                  Value(Int64)       31
//! ?p x:seats ?v       all are integers        Rdf(Integers)      "3"^^xsd:int
//! ?p x:seats ?v       one is "unknown"        Rdf(MixedWhole)    "3"^^xsd:int, "unknown"
//! { ?p :age ?v } UNION { ?p :city ?v }        Rdf(MixedWhole)    "31"^^xsd:integer, "Oslo"
//! ```
//!
//! Where the kinds tell enough, an operation is DataFusion's own on plain values, which views and joins understand.
//! Elsewhere it is a function of `spelled`, which looks at each row. `compare` and `numbers` make that choice. An
//! error in an expression is NULL, as is a variable without a value.

mod compare;
mod numbers;
pub(super) mod spelled;

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::expr::Case;
use datafusion::logical_expr::{Expr, Operator, binary_expr, cast, lit};
use graphcube_planner::pattern::Name;
use graphcube_planner::rdf::{self, Terms, XSD};

pub(super) use self::compare::negated;
use super::syntax::LOCAL;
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
    /// A number that was computed from stored ones, spelled canonically. It matches any spelling of itself.
    Computed,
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
    ScalarValue::try_from(of).map_or_else(|_| cast(lit(ScalarValue::Null), of.clone()), lit)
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
            Self::Rdf(_) | Self::Computed => TEXT,
        }
    }

    pub fn is_spelled(&self) -> bool {
        matches!(self, Self::Rdf(_) | Self::Computed)
    }

    pub fn terms(&self) -> Terms {
        match self {
            Self::Rdf(terms) => *terms,
            Self::Computed => Terms::Numbers,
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
    pub fn new(expr: Expr, kind: Kind) -> Self {
        match expr.as_literal().and_then(|constant| constant.try_as_str()?) {
            Some(constant) if kind.is_spelled() => Self::stored(constant),
            _ => Self { optional: expr.as_literal().is_none_or(ScalarValue::is_null), expr, kind },
        }
    }

    pub fn value(expr: Expr, kind: DataType) -> Self {
        Self::new(expr, Kind::Value(kind))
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
        iri.strip_prefix(LOCAL)
            .filter(|name| !name.contains('/'))
            .map_or_else(|| Self::stored(iri), Self::name)
    }

    /// A constant that is spelled as RDF is stored.
    pub fn stored(term: &str) -> Self {
        Self { expr: text(term), kind: Kind::Rdf(Terms::of(term)), optional: false }
    }

    pub fn is_never(&self) -> bool {
        self.kind == Kind::Value(DataType::Null)
    }

    pub fn is_constant(&self) -> bool {
        self.expr.as_literal().is_some()
    }

    /// Its lexical form, as `STR` gives it, but for a vertex just its id.
    pub fn text(&self) -> Expr {
        match (&self.kind, self.expr.as_literal().and_then(|constant| constant.try_as_str()?)) {
            (Kind::Rdf(Terms::Resources), _) => self.expr.clone(),
            (Kind::Rdf(_) | Kind::Computed, Some(constant)) => text(rdf::text(constant)),
            (Kind::Rdf(_) | Kind::Computed, None) => RDF_TEXT.call(vec![self.expr.clone()]),
            (Kind::Value(TEXT) | Kind::Node(_, TEXT), _) => self.expr.clone(),
            (Kind::Value(_) | Kind::Node(..), _) => cast(self.expr.clone(), TEXT),
        }
    }

    /// As RDF is stored.
    pub fn spelled(&self) -> Expr {
        let typed = |name: &str| joined([text("\""), self.text(), text(format!("\"^^{XSD}{name}"))]);
        match (&self.kind, self.kind.terms()) {
            _ if self.is_never() => null(&TEXT),
            (Kind::Rdf(_) | Kind::Computed, _) => self.expr.clone(),
            (Kind::Node(None, _), _) => joined([text(LOCAL), self.text()]),
            (Kind::Node(Some(label), _), _) => joined([text(format!("{LOCAL}{label}/")), self.text()]),
            (Kind::Value(kind), _) if kind.is_integer() => typed("integer"),
            (Kind::Value(kind), _) if kind.is_decimal() => typed("decimal"),
            (Kind::Value(_), Terms::Numbers) => typed("double"),
            (Kind::Value(_), Terms::Truths) => typed("boolean"),
            (Kind::Value(_), Terms::Dates) => typed("date"),
            (Kind::Value(_), Terms::Times) => typed("dateTime"),
            (Kind::Value(_), _) => joined([text("\""), self.text(), text("\"")]),
        }
    }

    /// `kind` is one that holds its own.
    pub fn to(&self, kind: &Kind) -> Self {
        let expr = match kind {
            _ if *kind == self.kind => self.expr.clone(),
            _ if self.is_never() => null(&kind.data_type()),
            Kind::Rdf(_) | Kind::Computed => self.spelled(),
            Kind::Value(plain) | Kind::Node(_, plain) => cast(self.expr.clone(), plain.clone()),
        };
        Self { expr, kind: kind.clone(), optional: self.optional }
    }

    /// Whether it is of any of these kinds, or NULL if it has no value.
    pub fn is(&self, kinds: &[Terms]) -> Expr {
        match self.kind.terms() {
            own if own.is_mixed() => RDF_KIND
                .call(vec![self.expr.clone()])
                .in_list(kinds.iter().map(|kind| lit(*kind as u8)).collect(), false),
            own => self.whenever_bound(lit(kinds.contains(&own))),
        }
    }

    pub fn whenever_bound(&self, value: Expr) -> Expr {
        if self.optional { choose(vec![(self.expr.clone().is_not_null(), value)], None) } else { value }
    }

    /// As a value of `wanted` where it is of these kinds, and NULL elsewhere. `read` gets that from a stored term.
    fn read_as(&self, kinds: &[Terms], wanted: &DataType, read: &spelled::TermFunction) -> Expr {
        match &self.kind {
            Kind::Rdf(_) | Kind::Computed => read.of([self.expr.clone()]),
            Kind::Value(own) if own == wanted => self.expr.clone(),
            Kind::Value(_) if kinds.contains(&self.kind.terms()) => cast(self.expr.clone(), wanted.clone()),
            Kind::Value(_) | Kind::Node(..) => null(wanted),
        }
    }

    pub fn whole(&self) -> Expr {
        self.read_as(&[Terms::Integers], &DataType::Int64, &spelled::WHOLE)
    }

    pub fn float(&self) -> Expr {
        self.read_as(&[Terms::Integers, Terms::Numbers], &DataType::Float64, &spelled::FLOAT)
    }

    pub fn date(&self) -> Expr {
        self.read_as(&[Terms::Dates, Terms::Times], &DataType::Date32, &spelled::DATE)
    }

    /// In UTC. A date is its start.
    pub fn time(&self) -> Expr {
        self.read_as(&[Terms::Dates, Terms::Times], &TIME, &spelled::INSTANT)
    }

    /// Its text where it is a string, with or without a language.
    pub fn string(&self) -> Expr {
        self.text_of(&[Terms::Texts, Terms::Tagged])
    }

    /// Its text where it is a string with no language.
    pub fn simple(&self) -> Expr {
        self.text_of(&[Terms::Texts])
    }

    fn text_of(&self, kinds: &[Terms]) -> Expr {
        match self.kind.terms() {
            own if own.is_mixed() => choose(vec![(self.is(kinds), self.text())], None),
            own if kinds.contains(&own) && !self.is_never() => self.text(),
            _ => null(&TEXT),
        }
    }

    /// Its effective boolean value.
    pub fn holds(&self) -> Expr {
        match (&self.kind, self.kind.terms()) {
            (Kind::Rdf(_) | Kind::Computed, _) => spelled::HOLDS.of([self.expr.clone()]),
            (_, Terms::Truths) => self.expr.clone(),
            (_, Terms::Integers | Terms::Numbers) => {
                let size = datafusion::functions::math::expr_fn::abs(self.float());
                self.unless_nan(size.not_eq(lit(0.0)))
            }
            _ => self.string().not_eq(text("")),
        }
    }

    /// As a plain value, if all its terms are literals of one kind. That forgets datatypes, spellings and zones.
    pub fn native(&self) -> Self {
        let (expr, kind) = match self.kind.terms() {
            _ if !self.kind.is_spelled() => return self.clone(),
            Terms::Integers => (self.whole(), DataType::Int64),
            Terms::Numbers => (self.float(), DataType::Float64),
            Terms::Truths => (self.holds(), DataType::Boolean),
            Terms::Dates => (self.date(), DataType::Date32),
            Terms::Times => (self.time(), TIME),
            Terms::Texts => (self.text(), TEXT),
            Terms::Resources | Terms::Tagged | Terms::Mixed | Terms::MixedWhole => return self.clone(),
        };
        Self { expr, kind: Kind::Value(kind), optional: self.optional }
    }

    /// As a result shows it. A time keeps its own spelling, and with it its zone.
    pub fn shown(&self) -> Expr {
        match self.kind {
            _ if self.is_never() => null(&TEXT),
            Kind::Rdf(Terms::Times | Terms::Tagged | Terms::Mixed | Terms::MixedWhole) => self.text(),
            _ => self.native().expr,
        }
    }

    /// What orders it: blank nodes, then IRIs, then literals, with numbers and times by their values.
    pub fn sort_keys(&self) -> Vec<Expr> {
        match self.kind {
            Kind::Rdf(Terms::Mixed | Terms::MixedWhole) => {
                let truth = choose(vec![(self.is(&[Terms::Truths]), self.holds())], None);
                vec![
                    !self.is(&[Terms::Resources]),
                    self.float(),
                    self.whole(),
                    self.time(),
                    truth,
                    self.text(),
                ]
            }
            Kind::Rdf(Terms::Tagged) => vec![self.text()],
            _ => vec![self.native().expr],
        }
    }
}
