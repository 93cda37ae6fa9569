//! Reads a whole query: its prologue, what it selects, its `WHERE`, and the clauses after that.
//!
//! ```text
//! PREFIX x: <http://example.org/>   SELECT ?t (COUNT(*) AS ?n)   { ?p x:team ?t }   GROUP BY ?t LIMIT 3
//! prologue                          selection                    body               modifiers
//! ```
//!
//! Only the body differs in GOLAP, which has its own reader for that.

use datafusion::common::ScalarValue;
use graphcube_error::{Error, Result};
use graphcube_planner::rdf::{PREFIXES, Value};
use graphcube_planner::refuse;
use oxiri::Iri;

use super::{Expression, LOCAL, Parser, Query, Select, Variable, Where};
use crate::sparql::{tokens, unsupported};

/// `declared` are the prefixes of the cube, and `parameters` the values of `$1`, `$2` and so on.
pub(in crate::sparql) fn parse<'p>(
    text: &str,
    declared: impl Iterator<Item = (&'p str, &'p str)>,
    parameters: &[ScalarValue],
) -> Result<Query> {
    tokens::check_limits(text)?;
    let mut parser = Parser::new(text, parameters);
    for (prefix, iri) in PREFIXES.into_iter().chain([("", LOCAL)]).chain(declared) {
        let unfit = |error| Error::Mistake(format!("rdf.prefixes.{prefix} is no IRI ({error}); mend it"));
        parser.prefixes.insert(prefix.to_owned(), Iri::parse(iri).map_err(unfit)?.to_string());
    }
    let explain = parser.word("explain").then(|| parser.word("analyze"));
    parser.prologue()?;
    if ["insert", "delete", "load", "clear", "drop"].iter().any(|word| parser.word(word)) {
        refuse!("SPARQL here only reads the cube; to keep a result, name its query in cube.toml");
    } else if let Some(word) = ["CONSTRUCT", "DESCRIBE"].into_iter().find(|word| parser.word(word)) {
        return unsupported(word);
    }
    let is_question = parser.peek(|parser| parser.word("ask"));
    let (select, body) = match tokens::is_golap(text) {
        true => parser.golap().map(|(select, clause)| (select, Where::Golap(clause.into())))?,
        false => parser.form(Parser::group).map(|(select, group)| (select, Where::Group(group)))?,
    };
    while parser.symbol(";") {}
    if !parser.rest().is_empty() {
        return parser.expected("the end of the query");
    }
    let Parser { base, written, hidden, .. } = parser;
    Ok(Query { explain, base: base.map(Iri::into_inner), is_question, select, body, written, hidden })
}

impl Parser<'_> {
    fn prologue(&mut self) -> Result<()> {
        loop {
            let at = self.at;
            if self.word("prefix") {
                let prefix = self.need("a prefix, such as `x:`", |parser| Ok(parser.new_prefix()))?;
                let iri = self.need("an IRI in angle brackets", Self::iri)?;
                self.prefixes.insert(prefix, iri);
            } else if self.word("base") {
                let base = Iri::parse(self.need("an IRI in angle brackets", Self::iri)?);
                self.base =
                    Some(base.map_err(|error| self.mistake(at, format!("this is no IRI ({error})")))?);
            } else {
                return Ok(());
            }
        }
    }

    /// A `SELECT` or an `ASK`, with the body that `body` reads.
    pub fn form<T>(&mut self, body: impl FnOnce(&mut Self) -> Result<T>) -> Result<(Select, T)> {
        if self.word("ask") {
            self.clauses(Select { shown: Some(Vec::new()), ..Select::default() }, body)
        } else {
            self.expect("SELECT")?;
            self.select(body)
        }
    }

    /// What follows the word `SELECT`.
    pub fn select<T>(&mut self, body: impl FnOnce(&mut Self) -> Result<T>) -> Result<(Select, T)> {
        let (at, mut select) = (self.at, Select { distinct: self.word("distinct"), ..Select::default() });
        // Keeping every row is one of the ways to reduce them.
        self.word("reduced");
        if !self.symbol("*") {
            self.with_aggregates(&mut select, Self::selection)?;
        }
        let (select, body) = self.clauses(select, body)?;
        if select.shown.is_none() && select.is_grouped() {
            return Err(self.mistake(at, "`*` cannot be selected from groups; name the keys and aggregates"));
        }
        Ok((select, body))
    }

    /// Runs `read` with aggregates allowed, and adds those that it meets to `select`.
    fn with_aggregates(
        &mut self,
        select: &mut Select,
        read: fn(&mut Self, &mut Select) -> Result<()>,
    ) -> Result<()> {
        self.aggregates = Some(Vec::new());
        read(self, select)?;
        select.aggregates.extend(self.aggregates.take().into_iter().flatten());
        Ok(())
    }

    /// GOLAP puts commas between the items.
    fn selection(&mut self, select: &mut Select) -> Result<()> {
        let mut shown = Vec::new();
        while shown.is_empty() || self.rest().starts_with(['(', '?', '$']) {
            let at = self.at;
            let variable = if self.sees("(") {
                let (variable, value) = self.between("()", Self::named_value)?;
                select.computed.push((variable.clone(), value));
                variable
            } else {
                self.need("`*`, a variable or `(… AS ?name)`", |parser| Ok(parser.variable()))?
            };
            if shown.contains(&variable) {
                return Err(self.mistake(at, format!("{variable} is selected twice; remove one")));
            }
            shown.push(variable);
            self.symbol(",");
        }
        select.shown = Some(shown);
        Ok(())
    }

    fn clauses<T>(
        &mut self,
        mut select: Select,
        body: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(Select, T)> {
        if self.word("from") {
            return unsupported("FROM");
        }
        self.word("where");
        let body = body(self)?;
        if self.word("group") {
            self.expect("BY")?;
            select.keys = self.several("a variable or an expression in brackets", Self::key)?;
        }
        self.with_aggregates(&mut select, Self::having_and_order)?;
        select.limit = self.count("limit")?;
        select.offset = self.count("offset")?.unwrap_or(0);
        if select.limit.is_none() {
            select.limit = self.count("limit")?;
        }
        select.values = self.word("values").then(|| self.values()).transpose()?;
        Ok((select, body))
    }

    /// One or more.
    fn several<T>(&mut self, what: &str, read: fn(&mut Self) -> Result<Option<T>>) -> Result<Vec<T>> {
        let mut all = vec![self.need(what, read)?];
        while let Some(next) = read(self)? {
            all.push(next);
        }
        Ok(all)
    }

    fn key(&mut self) -> Result<Option<(Variable, Option<Expression>)>> {
        let (value, name) = if self.sees("(") {
            self.between("()", |parser| {
                Ok((
                    Some(parser.expression()?),
                    parser.word("as").then(|| parser.need_variable()).transpose()?,
                ))
            })?
        } else {
            (self.variable_or_call()?, None)
        };
        Ok(value.map(|value| match (name, value.variable().cloned()) {
            (Some(name), same) if same.as_ref() != Some(&name) => (name, Some(value)),
            (_, Some(variable)) => (variable, None),
            (_, None) => (self.hidden(), Some(value)),
        }))
    }

    fn variable_or_call(&mut self) -> Result<Option<Expression>> {
        self.variable().map_or_else(|| self.constraint(), |variable| Ok(Some((&variable).into())))
    }

    fn having_and_order(&mut self, select: &mut Select) -> Result<()> {
        if self.word("having") {
            select.having = self.several("a condition in brackets", Self::constraint)?;
        }
        if self.word("order") {
            self.expect("BY")?;
            select.order = self.several("a variable or an expression in brackets", |parser| {
                match [("asc", true), ("desc", false)].into_iter().find(|(word, _)| parser.word(word)) {
                    Some((_, ascends)) => Ok(Some((parser.between("()", Self::expression)?, ascends))),
                    None => Ok(parser.variable_or_call()?.map(|key| (key, true))),
                }
            })?;
        }
        Ok(())
    }

    /// The number after `LIMIT` or `OFFSET`. No result is as long as the most that it gives.
    fn count(&mut self, word: &str) -> Result<Option<usize>> {
        const MOST: f64 = (1u64 << 60) as f64;
        if !self.word(word) {
            return Ok(None);
        }
        let at = self.at;
        match self.literal()?.and_then(|term| Value::of(&term).number()) {
            Some(number) if number.float >= 0.0 && number.float.fract() == 0.0 => {
                Ok(Some(number.float.min(MOST) as usize))
            }
            _ => Err(self.mistake(at, "syntax error: expected a whole number of rows")),
        }
    }
}
