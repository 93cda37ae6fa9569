//! The tree of a query, and its parser.
//!
//! ```text
//! SELECT ?a { ?a :age ?n FILTER(?n > 40) }
//!
//! Select { shown: [?a] } over the group
//!   Triple(?a, :age, ?n)
//!   Filter(Call(Compare([>]), [?n, 40]))
//! ```
//!
//! Prefixes, parameters, blank nodes and lists are resolved while reading, and leave no trace in the tree. The parser
//! is our own because GOLAP's clauses hold patterns and expressions, and add to both. `words` reads single terms,
//! `expressions` and `patterns` what they are named for, and `query` the clauses around them.

mod expressions;
mod functions;
mod patterns;
mod query;
mod words;

use std::fmt;

pub(super) use functions::{Aggregation, Function};
pub(super) use query::parse;
pub(super) use words::Parser;

use super::golap::Clause;

/// What the prefix `:` stands for. It names labels, edge types and columns.
pub(super) const LOCAL: &str = "graphcube:/";

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Variable {
    Named(String),
    /// A blank node, or a value that the query does not name. No result shows it.
    Hidden(usize),
}

impl Variable {
    pub fn named(name: &str) -> Self {
        Self::Named(name.to_owned())
    }

    pub fn name(&self) -> Option<&str> {
        match self {
            Self::Named(name) => Some(name),
            Self::Hidden(_) => None,
        }
    }
}

impl fmt::Display for Variable {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Named(name) => write!(f, "`?{name}`"),
            Self::Hidden(_) => f.write_str("a blank node"),
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Node {
    Variable(Variable),
    Iri(String),
    /// Spelled as RDF is stored.
    Literal(String),
}

impl Node {
    pub fn variable(&self) -> Option<&Variable> {
        if let Self::Variable(variable) = self { Some(variable) } else { None }
    }

    pub fn iri(&self) -> Option<&str> {
        if let Self::Iri(iri) = self { Some(iri) } else { None }
    }
}

impl From<&Variable> for Node {
    fn from(variable: &Variable) -> Self {
        Self::Variable(variable.clone())
    }
}

/// What stands between subject and object. A query can write only the first two.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Verb {
    Variable(Variable),
    Iri(String),
    /// The edge table of exactly this name.
    Table(String),
    /// The column of this name, though an edge type may have it too.
    Column(String),
    /// Each column of text.
    AnyText,
}

impl Verb {
    pub fn variable(&self) -> Option<&Variable> {
        if let Self::Variable(variable) = self { Some(variable) } else { None }
    }

    pub fn iri(&self) -> Option<&str> {
        if let Self::Iri(iri) = self { Some(iri) } else { None }
    }

    pub fn is_type(&self) -> bool {
        self.iri() == Some(graphcube_planner::rdf::TYPE)
    }
}

#[derive(Debug, Clone)]
pub(super) struct Triple {
    pub subject: Node,
    pub verb: Verb,
    pub object: Node,
}

impl Triple {
    pub fn variables(&self) -> impl Iterator<Item = &Variable> {
        [self.subject.variable(), self.verb.variable(), self.object.variable()].into_iter().flatten()
    }
}

#[derive(Debug, Clone)]
pub(super) enum Path {
    Step(String),
    Reverse(Box<Path>),
    Sequence(Box<Path>, Box<Path>),
    Alternatives(Vec<Path>),
    /// A step by any predicate but these.
    Except(Vec<String>),
    Repeated(Box<Path>, Repeat),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Repeat {
    ZeroOrOne,
    ZeroOrMore,
    OneOrMore,
}

/// A path with `?`, `*` or `+`. All other paths are read as triples and unions.
#[derive(Debug, Clone)]
pub(super) struct Search {
    pub ends: [Node; 2],
    pub step: Path,
    pub repeat: Repeat,
}

#[derive(Debug, Clone)]
pub(super) struct Values {
    pub variables: Vec<Variable>,
    /// With `None` for `UNDEF`.
    pub rows: Vec<Vec<Option<Node>>>,
}

/// What stands between two braces.
pub(super) type Group = Vec<Element>;

#[derive(Debug, Clone)]
pub(super) enum Element {
    Triple(Triple),
    Search(Search),
    /// A group in braces is a union of one.
    Union(Vec<Group>),
    Values(Values),
    Select(Box<Select>, Group),
    Optional(Group),
    Minus(Group),
    Bind(Variable, Expression),
    Filter(Expression),
}

impl Element {
    pub fn triple(subject: impl Into<Node>, verb: Verb, object: impl Into<Node>) -> Self {
        Self::Triple(Triple { subject: subject.into(), verb, object: object.into() })
    }

    /// Those that it binds or reads, but of a subquery only those that it shows.
    pub fn variables(&self) -> Vec<&Variable> {
        match self {
            Self::Triple(triple) => triple.variables().collect(),
            Self::Search(search) => search.ends.iter().filter_map(Node::variable).collect(),
            Self::Union(groups) => groups.iter().flatten().flat_map(Self::variables).collect(),
            Self::Values(values) => values.variables.iter().collect(),
            Self::Select(select, group) => match &select.shown {
                Some(shown) => shown.iter().collect(),
                None => group.iter().flat_map(Self::variables).collect(),
            },
            Self::Optional(group) | Self::Minus(group) => group.iter().flat_map(Self::variables).collect(),
            Self::Bind(variable, value) => [vec![variable], value.variables()].concat(),
            Self::Filter(test) => test.variables(),
        }
    }
}

#[derive(Debug, Clone)]
pub(super) enum Expression {
    Node(Node),
    /// Of an operator too.
    Call(Function, Vec<Expression>),
    Exists(Group),
}

impl Expression {
    pub fn text(text: &str) -> Self {
        Self::Node(Node::Literal(graphcube_planner::rdf::literal(text, None, graphcube_planner::rdf::STRING)))
    }

    /// A literal of the datatype that has this name in XML Schema.
    pub fn typed(text: &str, name: &str) -> Self {
        Self::Node(Node::Literal(graphcube_planner::rdf::typed(text, name)))
    }

    pub fn variable(&self) -> Option<&Variable> {
        if let Self::Node(node) = self { node.variable() } else { None }
    }

    pub fn variables(&self) -> Vec<&Variable> {
        match self {
            Self::Node(node) => node.variable().into_iter().collect(),
            Self::Call(_, arguments) => arguments.iter().flat_map(Self::variables).collect(),
            Self::Exists(group) => group.iter().flat_map(Element::variables).collect(),
        }
    }
}

impl From<&Variable> for Expression {
    fn from(variable: &Variable) -> Self {
        Self::Node(variable.into())
    }
}

#[derive(Debug, Clone)]
pub(super) struct Aggregate {
    /// Stands for the result wherever the query calls this.
    pub variable: Variable,
    pub function: Aggregation,
    /// `None` for `COUNT(*)`.
    pub value: Option<Expression>,
    pub distinct: bool,
}

/// `?v[condition]` in an assignment of GOLAP: an aggregate over those rows of the partition that pass.
#[derive(Debug, Clone)]
pub(super) struct Cells {
    /// Stands for the result in the assignment.
    pub variable: Variable,
    pub function: Aggregation,
    pub of: Variable,
    pub condition: Expression,
}

/// What a query does with the solutions of its `WHERE`, in the order in which it does so.
#[derive(Debug, Clone, Default)]
pub(super) struct Select {
    /// Of `GROUP BY`, each with its value unless it is a variable already.
    pub keys: Vec<(Variable, Option<Expression>)>,
    pub aggregates: Vec<Aggregate>,
    pub having: Vec<Expression>,
    pub values: Option<Values>,
    pub computed: Vec<(Variable, Expression)>,
    /// Each with whether it ascends.
    pub order: Vec<(Expression, bool)>,
    /// `None` for `*`.
    pub shown: Option<Vec<Variable>>,
    pub distinct: bool,
    pub offset: usize,
    pub limit: Option<usize>,
}

impl Select {
    pub fn is_grouped(&self) -> bool {
        !self.keys.is_empty() || !self.aggregates.is_empty()
    }

    /// The variables that its expressions read.
    pub fn reads(&self) -> Vec<&Variable> {
        let keys = self.keys.iter().filter_map(|(_, value)| value.as_ref());
        let aggregated = self.aggregates.iter().filter_map(|aggregate| aggregate.value.as_ref());
        let computed = self.computed.iter().map(|(_, value)| value);
        let all = keys.chain(aggregated).chain(&self.having).chain(computed);
        all.chain(self.order.iter().map(|(key, _)| key)).flat_map(Expression::variables).collect()
    }

    /// The variables that it sets.
    pub fn sets(&self) -> Vec<&Variable> {
        let keys = self.keys.iter().filter(|(_, value)| value.is_some()).map(|(key, _)| key);
        let aggregated = self.aggregates.iter().map(|aggregate| &aggregate.variable);
        keys.chain(aggregated).chain(self.computed.iter().map(|(variable, _)| variable)).collect()
    }
}

pub(super) enum Where {
    Group(Group),
    Golap(Box<Clause>),
}

pub(super) struct Query {
    /// For `EXPLAIN`, whether it is one with `ANALYZE`.
    pub explain: Option<bool>,
    pub base: Option<String>,
    pub is_question: bool,
    pub select: Select,
    pub body: Where,
    /// Its variables in the order in which it first names them.
    pub written: Vec<Variable>,
    /// How many hidden variables it has.
    pub hidden: usize,
}
