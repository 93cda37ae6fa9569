//! What can be told from a query's tokens alone: that it is SPARQL, where it ends, and which tables it may read.
//!
//! `SELECT ?a { ?a :calls ?b }; SELECT 1` has a variable before any `FROM`, so it starts with SPARQL. That ends at the
//! `;` outside all brackets, and names `calls`. None of this needs the query to be free of mistakes.

use graphcube_error::Result;

use crate::sql::parse::{check_counts, check_length};

/// Of triple patterns, groups in braces, and the like.
pub(super) const MAX_PARTS: usize = 256;

#[derive(Debug, Clone)]
struct Token<'a> {
    /// The space and comments before it.
    gap: &'a str,
    text: &'a str,
}

impl Token<'_> {
    fn is(&self, word: &str) -> bool {
        self.text.eq_ignore_ascii_case(word)
    }

    fn variable(&self) -> Option<&str> {
        self.text.strip_prefix(['?', '$']).filter(|name| !name.is_empty())
    }

    fn is_bare(&self) -> bool {
        self.text.starts_with(char::is_alphabetic) && !self.text.contains(':')
    }

    /// What stands between its quotes.
    fn quoted(&self) -> Option<&str> {
        ["'''", "\"\"\"", "'", "\""]
            .iter()
            .find_map(|quote| self.text.strip_prefix(quote)?.strip_suffix(quote))
    }

    fn nesting(&self) -> isize {
        isize::from(matches!(self.text, "(" | "[" | "{")) - isize::from(matches!(self.text, ")" | "]" | "}"))
    }
}

peg::parser! {
    grammar lexer() for str {
        rule letter() = [c if c.is_alphanumeric() || c == '_']
        rule dashed() = letter()+ ("-" letter()+)*
        rule text() = "'''" ("\\" [_] / !"'''" [_])* "'''" / "\"\"\"" ("\\" [_] / !"\"\"\"" [_])* "\"\"\""
            / "'" ("\\" [_] / [^'\''])* "'" / "\"" ("\\" [_] / [^'"'])* "\"" / "‘" [^'’']* "’" / "“" [^'”']* "”"
        rule token() = text() ("@" dashed())?
            / "<" [c if c > ' ' && !"<>\"{}|^`".contains(c)]* ">"
            / "$" letter()* "$" / ['?' | '$'] letter()+ / "@" dashed()
            / ['0'..='9']* "." ['0'..='9'] letter()*
            / dashed()? ":" ("."* (letter() / ['-' | ':' | '%'] / "\\" [_]))* / dashed() / [_]

        /// Where the next token starts and ends.
        #[no_eof]
        pub rule next() -> (usize, usize)
            = ([c if c.is_whitespace()] / "#" [^'\n']*)* start:position!() token() end:position!() { (start, end) }
    }
}

fn tokens(mut text: &str) -> impl Iterator<Item = Token<'_>> {
    std::iter::from_fn(move || {
        let (start, end) = lexer::next(text).ok()?;
        let token = Token { gap: &text[..start], text: &text[start..end] };
        text = &text[end..];
        Some(token)
    })
}

/// Whether a query has any of GOLAP's clauses.
pub(super) fn is_golap(text: &str) -> bool {
    let words = ["golap", "aggregate", "functions", "fconstruct", "pconstruct"];
    tokens(text).any(|token| words.iter().any(|word| token.is(word)))
}

/// Only the start of `text` is looked at, so it may go on with other queries.
pub fn is_sparql(text: &str) -> bool {
    let has_braces = || tokens(&text[..length(text)]).any(|token| token.is("{"));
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
                // That starts a text of SQL, as in `$$it's$$`.
                if token.text.len() > 1 && token.text.ends_with('$') && token.text.starts_with('$') {
                    break;
                }
                // Without a pattern, `$name` is a parameter of SQL.
                if is_term(&token) && token.text.starts_with('$') {
                    return has_braces();
                }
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
    // A hyphen may stand for `_`.
    let plain: Vec<_> =
        names.iter().filter(|name| name.contains('-')).map(|name| name.replace('-', "_")).collect();
    [names, plain].concat()
}

/// Refuses a query that is too large to plan.
pub(super) fn check_limits(text: &str) -> Result<()> {
    const PARTS: [&str; 10] = [".", ";", "{", "/", "|", "bind", "filter", "as", "update", "upsert"];
    check_length(text)?;
    let (mut depth, mut deepest, mut operators, mut parts) = (0, 0, 0, 0);
    for token in tokens(text) {
        depth += token.nesting();
        deepest = deepest.max(depth);
        operators += usize::from(token.text.len() == 1 && "+-*/|&^!<>=?".contains(token.text));
        parts += usize::from(PARTS.iter().any(|part| token.is(part)));
    }
    check_counts(deepest.unsigned_abs(), operators, (parts, MAX_PARTS, "patterns and clauses"))
}
