//! SPARQL as tokens: enough to tell it from other languages, to find its end, and to cut GOLAP out of it.

use std::borrow::Cow;

use datafusion::common::ScalarValue;
use graphcube_error::Result;
use graphcube_planner::refuse;
use spargebra::term::Literal;

use crate::sql::parse::{check_counts, check_length};

/// Of triple patterns, groups in braces, and the like.
const MAX_PARTS: usize = 256;

#[derive(Debug, Clone)]
pub(super) struct Token<'a> {
    /// The space and comments before it.
    pub gap: &'a str,
    pub text: Cow<'a, str>,
}

impl Token<'_> {
    pub fn is(&self, word: &str) -> bool {
        self.text.eq_ignore_ascii_case(word)
    }

    pub fn variable(&self) -> Option<&str> {
        self.text.strip_prefix(['?', '$']).filter(|name| !name.is_empty())
    }

    pub fn is_bare(&self) -> bool {
        self.text.starts_with(char::is_alphabetic) && !self.text.contains(':')
    }

    /// What stands between its quotes.
    pub fn quoted(&self) -> Option<&str> {
        ["'''", "\"\"\"", "'", "\""]
            .iter()
            .find_map(|quote| self.text.strip_prefix(quote)?.strip_suffix(quote))
    }

    pub fn nesting(&self) -> isize {
        isize::from(matches!(&*self.text, "(" | "[" | "{"))
            - isize::from(matches!(&*self.text, ")" | "]" | "}"))
    }
}

peg::parser! {
    grammar lexer() for str {
        rule letter() = [c if c.is_alphanumeric() || c == '_']
        rule dashed() = letter()+ ("-" letter()+)*
        rule text() = "'''" ("\\" [_] / !"'''" [_])* "'''" / "\"\"\"" ("\\" [_] / !"\"\"\"" [_])* "\"\"\""
            / "'" ("\\" [_] / [^'\''])* "'" / "\"" ("\\" [_] / [^'"'])* "\""
        rule token() = text() ("@" dashed())?
            / "<" [c if c > ' ' && !"<>\"{}|^`".contains(c)]* ">"
            / ['?' | '$'] letter()+ / "@" dashed()
            / ['0'..='9']* "." ['0'..='9'] letter()*
            / dashed()? ":" ("."* (letter() / ['-' | ':' | '%'] / "\\" [_]))* / dashed() / [_]

        /// Where the next token starts and ends.
        #[no_eof]
        pub rule next() -> (usize, usize)
            = ([c if c.is_whitespace()] / "#" [^'\n']*)* start:position!() token() end:position!() { (start, end) }
    }
}

pub(super) fn tokens(mut text: &str) -> impl Iterator<Item = Token<'_>> {
    std::iter::from_fn(move || {
        let (start, end) = lexer::next(text).ok()?;
        let token = Token { gap: &text[..start], text: text[start..end].into() };
        text = &text[end..];
        Some(token)
    })
}

pub(super) fn render(tokens: &[Token]) -> String {
    tokens.iter().flat_map(|token| [token.gap, &token.text]).collect()
}

pub(super) fn variables(text: &str) -> Vec<String> {
    tokens(text).filter_map(|token| token.variable().map(str::to_owned)).collect()
}

/// Only the start of `text` is looked at, so it may go on with other queries.
pub fn is_sparql(text: &str) -> bool {
    let mut tokens = tokens(text).skip_while(|token| token.is("explain") || token.is("analyze"));
    let Some((first, second)) = tokens.next().zip(tokens.next()) else { return false };
    let is_term = |token: &Token| token.variable().is_some_and(|name| name.parse::<u32>().is_err());
    match first.text.to_ascii_lowercase().as_str() {
        "prefix" => second.text.ends_with(':') && tokens.next().is_some_and(|iri| iri.text.starts_with('<')),
        "base" | "describe" => second.text.starts_with('<') || is_term(&second),
        "ask" | "construct" => second.is("{") || second.is("where") || second.is("from"),
        "insert" | "delete" => second.is("{") || (tokens.next().is_some_and(|brace| brace.is("{"))),
        "fconstruct" | "pconstruct" => is_term(&second) || second.quoted().is_some() || second.is_bare(),
        "select" => {
            let mut previous = first;
            for token in [second]
                .into_iter()
                .chain(tokens)
                .take_while(|token| !["from", ";"].iter().any(|end| token.is(end)))
            {
                if is_term(&token) || (token.is("{") && (previous.is("*") || previous.is("where"))) {
                    return true;
                }
                // That starts a comment of SQL.
                if token.is("-") && previous.is("-") && token.gap.is_empty() {
                    break;
                }
                previous = token;
            }
            false
        }
        _ => false,
    }
}

/// The bytes of the query that `text` starts with, up to a `;` outside all brackets.
pub fn length(text: &str) -> usize {
    let mut depth = 0;
    let own = tokens(text).take_while(|token| {
        depth += token.nesting();
        depth > 0 || !token.is(";")
    });
    own.map(|token| token.gap.len() + token.text.len()).sum()
}

/// Whatever in a query may name a label or an edge type.
pub fn names(text: &str) -> Vec<String> {
    let (mut names, mut previous) = (Vec::new(), String::new());
    for token in tokens(text) {
        names.extend(token.text.strip_prefix([':', '@']).map(str::to_owned));
        if ["@type", "@regular-expression", "@cc-partition"].contains(&previous.as_str()) {
            let words = token.text.split(|c: char| !(c.is_alphanumeric() || "_-?".contains(c)));
            names.extend(
                words.filter(|word| !word.starts_with('?')).map(|word| word.trim_end_matches('?').to_owned()),
            );
        }
        previous = token.text.to_lowercase();
    }
    names
}

fn literal(value: &ScalarValue) -> Result<String> {
    let typed =
        |name: &str| format!("{}^^<{}{name}>", Literal::from(value.to_string()), graphcube_planner::rdf::XSD);
    Ok(match value.data_type() {
        _ if value.is_null() => refuse!("a parameter of SPARQL cannot be NULL; use OPTIONAL and BOUND"),
        kind if kind.is_integer() => typed("integer"),
        kind if kind.is_numeric() => typed("double"),
        arrow::datatypes::DataType::Boolean => typed("boolean"),
        arrow::datatypes::DataType::Date32 => typed("date"),
        _ => Literal::from(value.to_string()).to_string(),
    })
}

type Parts<'a> = (Option<bool>, Vec<Token<'a>>, Vec<Token<'a>>);

/// A query's `EXPLAIN`, its prologue, and the rest with values for its parameters. Refuses one past the limits.
pub(super) fn read<'a>(text: &'a str, parameters: &[ScalarValue]) -> Result<Parts<'a>> {
    check_length(text)?;
    let mut all: Vec<_> = tokens(text).collect();
    let (mut depth, mut deepest, mut operators, mut parts) = (0, 0, 0, 0);
    for token in &mut all {
        depth += token.nesting();
        deepest = deepest.max(depth);
        operators += usize::from(token.text.len() == 1 && "+-*/|&^!<>=?".contains(&*token.text));
        parts += usize::from(
            [".", ";", "{", "/", "|", "bind", "filter", "as", "update", "upsert"]
                .iter()
                .any(|part| token.is(part)),
        );
        if let Some(number) = token.text.strip_prefix('$').and_then(|digits| digits.parse::<usize>().ok()) {
            let Some(value) = parameters.get(number.wrapping_sub(1)) else {
                refuse!("there is no value for ${number}")
            };
            token.text = literal(value)?.into();
        }
    }
    check_counts(deepest as usize, operators, (parts, MAX_PARTS, "patterns and clauses"))?;
    while all.pop_if(|token| token.is(";")).is_some() {}
    let explained = all.iter().take_while(|token| token.is("explain") || token.is("analyze")).count();
    all.drain(..explained);
    let mut start = 0;
    while let Some(first) = all.get(start).filter(|token| token.is("prefix") || token.is("base")) {
        start = all.len().min(start + if first.is("prefix") { 3 } else { 2 });
    }
    let body = all.split_off(start);
    if body
        .first()
        .is_some_and(|first| ["insert", "delete", "load", "clear", "drop"].iter().any(|word| first.is(word)))
    {
        refuse!("SPARQL here only reads the cube; to keep a result, name its query in cube.toml");
    }
    Ok(((explained > 0).then_some(explained > 1), all, body))
}
