//! Reads Cypher and the short form into one tree.
//!
//! `MATCH (a {id: 1})-->(b) RETURN b.city` is a [`Statement`] of two [`Clause`]s. The first is a [`Match`] of one
//! [`Path`], with the condition `a.id = 1`. The second is a [`Projection`] of one [`Expression`].
//!
//! Every position is a byte offset into the query's text, which [`mistake`] turns into a line, a column and a caret.

mod cypher;
mod short;
mod shorthands;
#[cfg(test)]
mod tests;
mod walk;

use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use graphcube_catalog::table::Tables;
use graphcube_error::{Error, Result};
use itertools::Itertools;
pub use walk::Contents;

use crate::{Language, language};

/// The most edges of a length without a bound.
pub const UNBOUNDED: usize = usize::MAX;

#[derive(Debug, Clone, PartialEq)]
pub struct Word {
    pub at: usize,
    pub text: String,
}

#[derive(Debug, Clone)]
pub struct Statement {
    /// Set for `EXPLAIN`, and true for `EXPLAIN ANALYZE` or `PROFILE`.
    pub explain: Option<bool>,
    pub query: Query,
}

#[derive(Debug, Clone)]
pub struct Query {
    /// Of a `UNION`, or just one.
    pub sides: Vec<Vec<Clause>>,
    /// It is `UNION ALL`.
    pub keeps_repeats: bool,
}

#[derive(Debug, Clone)]
pub enum Clause {
    Match(Match),
    Project(Box<Projection>),
    Unwind(Expression, Variable),
    Call(Call),
}

/// `CALL { … }`
#[derive(Debug, Clone)]
pub struct Call {
    pub at: usize,
    pub optional: bool,
    pub imports: Imports,
    pub query: Query,
}

/// The variables that a subquery sees.
#[derive(Debug, Clone)]
pub enum Imports {
    /// Those of the `WITH` that it starts with.
    ByWith,
    /// `CALL (*)`
    All,
    Listed(Vec<Variable>),
}

#[derive(Debug, Clone)]
pub struct Match {
    pub optional: bool,
    pub paths: Vec<Path>,
    /// All must hold. Those of `{key: value}` are among them.
    pub conditions: Vec<Expression>,
}

/// `WITH` or `RETURN`.
#[derive(Debug, Clone, Default)]
pub struct Projection {
    pub at: usize,
    /// It gives the result of the whole statement.
    pub returns: bool,
    pub distinct: bool,
    /// It starts with `*`.
    pub keeps_all: bool,
    /// Each with its alias, or its text.
    pub items: Vec<(Expression, Word)>,
    /// Each with whether it ascends.
    pub order: Vec<(Expression, bool)>,
    pub skip: Option<Expression>,
    pub limit: Option<Expression>,
    pub condition: Option<Expression>,
}

#[derive(Debug, Clone)]
pub struct Path {
    pub variable: Option<Variable>,
    /// One more than the links between them.
    pub nodes: Vec<Node>,
    pub links: Vec<Link>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Name {
    Written(String),
    /// Of a node or link that has no variable, by its place in the text.
    Unnamed(usize),
    /// Of a part of each step along the link at this place.
    Step(usize, StepPart),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum StepPart {
    From,
    Edge,
    To,
}

#[derive(Debug, Clone)]
pub struct Variable {
    pub at: usize,
    pub name: Name,
}

#[derive(Debug, Clone)]
pub struct Node {
    pub variable: Variable,
    /// It has one label of each list.
    pub labels: Vec<Vec<Word>>,
}

#[derive(Debug, Clone)]
pub struct Link {
    pub variable: Variable,
    pub types: Vec<Word>,
    pub direction: Direction,
    /// The fewest and the most edges, if it has a variable length.
    pub length: Option<(usize, usize)>,
    /// What each of those edges must have.
    pub properties: Vec<(Word, Expression)>,
    pub shortest: Option<Shortest>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Shortest {
    One,
    All,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Direction {
    Right,
    Left,
    Either,
}

#[derive(Debug, Clone)]
pub struct Expression {
    pub at: usize,
    pub form: Form,
    pub operands: Vec<Expression>,
}

#[derive(Debug, Clone)]
pub enum Form {
    Literal(ScalarValue),
    /// A value of the short form, which has the type of what it is compared with.
    Untyped(String),
    Parameter(String),
    Variable(Name),
    Property(Word),
    HasLabel(Vec<Vec<Word>>),
    List,
    /// With a value for each of these keys.
    Map(Vec<String>),
    Index,
    /// A list, the first index, and the one after the last.
    Slice,
    /// A list, and what is computed for each of its items, which has this name.
    Each(Each, Variable),
    /// The first total, a list, and the next total.
    Reduce {
        total: Variable,
        item: Variable,
    },
    Binary(Operator),
    Xor,
    Not,
    Negative,
    Power,
    IsNull,
    In,
    Text(TextTest),
    /// With no operands, `count` is `count(*)`.
    Call {
        name: String,
        distinct: bool,
    },
    /// The subject if it has one, each `WHEN` and `THEN`, and the `ELSE`.
    Case {
        has_subject: bool,
    },
    /// The number of a pattern's matches.
    Count(Match),
    /// A pattern that stands alone, with its [`Form::Count`] as the operand. It is a test.
    Pattern,
    Subquery(Gather, Query),
}

/// What becomes of the values that are computed for a list's items.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Each {
    /// They are the new list.
    Map,
    /// They tell which items stay.
    Filter,
    Test(Quantifier),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Quantifier {
    All,
    Any,
    None,
    Single,
}

/// What becomes of the rows of a subquery in an expression.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Gather {
    Count,
    List,
}

#[derive(Debug, Clone, Copy)]
pub enum TextTest {
    StartsWith,
    EndsWith,
    Contains,
    /// `=~`
    Matches,
}

impl Name {
    pub fn written(&self) -> Option<&str> {
        match self {
            Self::Written(name) => Some(name),
            Self::Unnamed(_) | Self::Step(..) => None,
        }
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.written().unwrap_or("unnamed"))
    }
}

impl From<Word> for Variable {
    fn from(Word { at, text }: Word) -> Self {
        Self { at, name: Name::Written(text) }
    }
}

impl Query {
    fn of(clauses: Vec<Clause>) -> Self {
        Self { sides: vec![clauses], keeps_repeats: true }
    }
}

impl Link {
    /// Of one edge, with no conditions.
    pub fn new(variable: Variable, types: Vec<Word>, direction: Direction) -> Self {
        Self { variable, types, direction, length: None, properties: Vec::new(), shortest: None }
    }
}

impl Projection {
    /// It has `SKIP` or `LIMIT`.
    pub fn is_cut(&self) -> bool {
        self.skip.is_some() || self.limit.is_some()
    }
}

impl Expression {
    pub fn new(at: usize, form: Form, operands: impl IntoIterator<Item = Self>) -> Self {
        Self { at, form, operands: operands.into_iter().collect() }
    }

    fn property(variable: &Variable, name: Word) -> Self {
        let of = Self::new(variable.at, Form::Variable(variable.name.clone()), []);
        Self::new(variable.at, Form::Property(name), [of])
    }

    /// Its name, if it is nothing but a variable.
    pub fn variable(&self) -> Option<&Name> {
        if let Form::Variable(name) = &self.form { Some(name) } else { None }
    }

    /// Itself and all within it, but not within its patterns and subqueries.
    pub fn parts(&self) -> Vec<&Self> {
        let (mut parts, mut next) = (vec![self], 0);
        while let Some(part) = parts.get(next).copied() {
            parts.extend(&part.operands);
            next += 1;
        }
        parts
    }

    /// The operands of its outermost `AND`s.
    pub fn conjuncts(self) -> Vec<Self> {
        match self.form {
            Form::Binary(Operator::And) => self.operands.into_iter().flat_map(Self::conjuncts).collect(),
            _ => vec![self],
        }
    }
}

impl Match {
    pub fn links(&self) -> impl Iterator<Item = &Link> + Clone {
        self.paths.iter().flat_map(|path| &path.links)
    }

    /// Those of its nodes and links, as often as they are written.
    pub fn variables(&self) -> impl Iterator<Item = &Variable> {
        self.paths.iter().flat_map(|path| {
            path.nodes.iter().map(|node| &node.variable).chain(path.links.iter().map(|link| &link.variable))
        })
    }
}

impl Statement {
    /// The short form needs `tables` to tell which edges it means.
    pub fn parse(text: &str, tables: &Tables) -> Result<Self> {
        crate::lexical::check_limits(text)?;
        match language(text) {
            Language::Short => short::parse(text, tables),
            _ => cypher::parse(text),
        }
    }
}

/// The labels and edge types that a query names, and whether it leaves any to be inferred.
pub fn mentions(text: &str) -> Result<(Vec<String>, bool)> {
    match language(text) {
        Language::Short => return Ok((short::names(text)?, true)),
        Language::Sparql => return Ok((crate::sparql::names(text), true)),
        Language::Sql | Language::Cypher => {}
    }
    let statement = Statement::parse(text, &Tables::default())?;
    let (mut names, mut is_open) = (Vec::new(), false);
    for path in Contents::of_query(&statement.query).matches.into_iter().flat_map(|matching| &matching.paths)
    {
        let labels = path.nodes.iter().flat_map(|node| node.labels.iter().flatten());
        names.extend(labels.chain(path.links.iter().flat_map(|link| &link.types)).map(|w| w.text.clone()));
        is_open |= path.links.iter().any(|link| link.types.is_empty())
            || (path.links.is_empty() && path.nodes[0].labels.is_empty());
    }
    Ok((names, is_open))
}

/// An error that shows its place in `text`.
pub fn mistake(text: &str, at: usize, message: impl std::fmt::Display) -> Error {
    const AROUND: usize = 50;
    let (before, after) = text.split_at_checked(at).unwrap_or((text, ""));
    let start = before.rsplit('\n').next().unwrap_or_default();
    let (line, column) = (before.matches('\n').count() + 1, start.chars().count());
    let shown = start.chars().skip(column.saturating_sub(AROUND));
    let shown = shown.chain(after.chars().take_while(|c| *c != '\n').take(AROUND));
    let shown: String = shown.map(|c| if c.is_control() { ' ' } else { c }).collect();
    let indent = " ".repeat(column.min(AROUND));
    Error::Mistake(format!("{message} (line {line}, column {})\n  {shown}\n  {indent}^", column + 1))
}

fn syntax_error(text: &str, error: &peg::error::ParseError<peg::str::LineCol>) -> Error {
    let spelled = |token: &str| match token.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        _ if token == "EOF" => "the end".to_owned(),
        Some(symbol) => format!("`{symbol}`"),
        None if token.starts_with(char::is_alphabetic) => token.to_owned(),
        None => format!("`{token}`"),
    };
    let expected = error.expected.tokens().map(spelled).sorted().dedup().collect_vec();
    let expected = match expected.split_last() {
        Some((last, others)) if !others.is_empty() => format!("{} or {last}", others.join(", ")),
        _ => expected.concat(),
    };
    mistake(text, error.location.offset, format!("syntax error: expected {expected}"))
}
