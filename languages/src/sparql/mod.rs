//! SPARQL and GOLAP, over triples and over labels and edge types alike.
//!
//! spargebra parses a query, and `algebra` plans it as `solutions`: rows with a column per variable, whose
//! `terms` have a kind that is known before any is read. A pattern reads `triples`, or the `vertices` and edges
//! of tables, through the same matches as Cypher, so views answer it too. `paths` search, `expression` and
//! `functions` compute, and `groups` aggregate. `golap` is read from `tokens` and planned as steps of plain SPARQL.

mod algebra;
mod expression;
mod functions;
mod golap;
mod groups;
mod paths;
mod solutions;
mod terms;
mod tokens;
mod triples;
mod vertices;

use std::cell::{Cell, RefCell};

use datafusion::common::ScalarValue;
use datafusion::execution::SessionState;
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::{Expr, lit};
use graphcube_catalog::shape::column;
use graphcube_catalog::table::Tables;
use graphcube_error::{Error, Result};
use graphcube_planner::rdf::PREFIXES;
use graphcube_planner::refuse;
use graphcube_planner::spec::Rdf;
pub use paths::Closure;
use solutions::Solutions;
use spargebra::algebra::GraphPattern;
use spargebra::term::NamedNode;
use spargebra::{Query, SparqlParser};
pub use tokens::{is_sparql, length, names};

use crate::cypher::lower::Lowered;
use crate::cypher::syntax::mistake;

/// What the prefix `:` stands for. It names labels, edge types and columns.
const LOCAL: &str = "graphcube:/";
/// In a step of GOLAP, the solutions of the steps before.
const ROWS: &str = "SERVICE <graphcube:/rows> {}";

struct Lowering<'a> {
    tables: &'a Tables,
    state: &'a SessionState,
    /// The query's `PREFIX` and `BASE`.
    prologue: String,
    /// Names made so far, and the patterns that labels and types have come to.
    names: Cell<usize>,
    patterns: Cell<usize>,
    /// Paths that repeat, so far.
    closures: Cell<usize>,
    /// What [`ROWS`] stands for.
    given: RefCell<Option<Solutions>>,
    /// The variables outside the `EXISTS` that is being planned.
    outer: RefCell<Vec<String>>,
}

fn unsupported<T>(what: impl std::fmt::Display) -> Result<T> {
    refuse!("{what} is not supported in SPARQL here; docs/sparql.md lists what is")
}

/// Plans a query with these values for `$1`, `$2` and so on.
pub(crate) fn lower(
    text: &str,
    tables: &Tables,
    state: &SessionState,
    parameters: &[ScalarValue],
) -> Result<Lowered> {
    let (explain, prologue, body) = tokens::read(text, parameters)?;
    let (names, patterns, closures, given, outer) = Default::default();
    let lowering = Lowering {
        tables,
        state,
        prologue: tokens::render(&prologue),
        names,
        patterns,
        closures,
        given,
        outer,
    };
    let shows_all = body.iter().skip(1).take(2).any(|token| token.is("*"));
    let (pattern, is_question) = lowering.parse(&lowering.golap(body)?)?;
    let mut rows = lowering.pattern(&pattern, None)?;
    if shows_all {
        let written = tokens::variables(text);
        rows.terms.sort_by_key(|(name, _)| written.iter().position(|other| other == name));
    }
    if is_question {
        let found = rows
            .builder()?
            .limit(0, Some(1))?
            .aggregate(Vec::<Expr>::new(), [count(lit(1i64)).alias("found")])?;
        let plan = found.project([column("found").gt(lit(0i64)).alias("ask")])?.build()?;
        return Ok(Lowered { plan, names: vec!["ask".to_owned()], explain });
    }
    if rows.terms.is_empty() {
        refuse!("the query selects no variable; name one, or use ASK");
    }
    let shown = rows.terms.iter().enumerate().map(|(n, (_, term))| term.shown().alias(format!("result:{n}")));
    let plan = rows.builder()?.project(shown)?.build()?;
    Ok(Lowered { plan, names: rows.terms.into_iter().map(|(name, _)| name).collect(), explain })
}

impl Lowering<'_> {
    /// A name that no other column or variable has.
    fn fresh(&self, hint: &str) -> String {
        let hint: String = hint.chars().filter(char::is_ascii_alphanumeric).take(30).collect();
        format!("__{}_{hint}", self.names.replace(self.names.get() + 1))
    }

    /// The pattern of a query that lacks its prologue, and whether it is an `ASK`.
    fn parse(&self, body: &str) -> Result<(GraphPattern, bool)> {
        let declared = match self.tables.triples().and_then(|table| table.table.spec.rdf.as_ref()) {
            Some(Rdf::Triples { prefixes }) => Some(prefixes),
            _ => None,
        };
        let declared = declared.into_iter().flatten().map(|(prefix, iri)| (prefix.as_str(), iri.as_str()));
        let mut parser = SparqlParser::new();
        for (prefix, iri) in PREFIXES.into_iter().chain([("", LOCAL)]).chain(declared) {
            let unfit = |error| Error::Mistake(format!("rdf.prefixes.{prefix} is no IRI ({error}); mend it"));
            parser = parser.with_prefix(prefix, iri).map_err(unfit)?;
        }
        for index in groups::INDICES {
            parser =
                parser.with_custom_aggregate_function(NamedNode::new_unchecked(format!("{LOCAL}{index}")));
        }
        let text = format!("{}{body}", self.prologue);
        match parser.parse_query(&text).map_err(|error| syntax_error(&text, &error.to_string()))? {
            Query::Select { dataset: Some(_), .. } | Query::Ask { dataset: Some(_), .. } => {
                unsupported("FROM")
            }
            Query::Select { pattern, .. } => Ok((pattern, false)),
            Query::Ask { pattern, .. } => Ok((pattern, true)),
            Query::Construct { .. } => unsupported("CONSTRUCT"),
            Query::Describe { .. } => unsupported("DESCRIBE"),
        }
    }

    /// Plans the inside of a `WHERE`, in which [`ROWS`] stands for `rows`.
    fn step(&self, rows: Option<&Solutions>, text: &str) -> Result<Solutions> {
        let start = if rows.is_some() { ROWS } else { "" };
        self.given.replace(rows.cloned());
        match self.parse(&format!("\nSELECT * {{ {start}\n{text}\n}}"))?.0 {
            GraphPattern::Project { inner, .. } => self.pattern(&inner, None),
            _ => refuse!("the braces do not match in `{text:.200}`; mend them"),
        }
    }
}

/// spargebra writes `error at 2:7: expected one of …`, with character classes among what it expected.
fn syntax_error(text: &str, error: &str) -> Error {
    let place = || {
        let (line, rest) = error.strip_prefix("error at ")?.split_once(':')?;
        let (column, expected) = rest.split_once(": ")?;
        let start: usize =
            text.split_inclusive('\n').take(line.parse::<usize>().ok()?.checked_sub(1)?).map(str::len).sum();
        let within: usize = text[start..]
            .chars()
            .take(column.parse::<usize>().ok()?.checked_sub(1)?)
            .map(char::len_utf8)
            .sum();
        Some((start + within, expected))
    };
    let Some((at, expected)) = place() else { return Error::Mistake(format!("syntax error: {error:.300}")) };
    let expected = expected.trim_start_matches("expected ").trim_start_matches("one of ");
    let options: Vec<_> =
        expected.split(", ").filter(|option| !option.contains(['[', ']', '\'', '\n'])).collect();
    let message = match options.iter().find(|option| option.contains(' ')) {
        Some(&"Prefix not found") => {
            "a prefix before this place is unknown; declare it with PREFIX".to_owned()
        }
        Some(sentence) => format!("syntax error: {sentence}"),
        None if options.is_empty() || options.len() > 8 => "syntax error at or before this place".to_owned(),
        None => format!("syntax error: expected {}", options.join(" or ").replace('"', "`")),
    };
    mistake(text, at, message)
}

/// The functions that our plans call, which every session must know.
pub(crate) fn functions() -> crate::Functions {
    crate::Functions::default()
}
