//! What can be told from a query's tokens alone: its language, its parameters, and whether it is past the limits.
//!
//! The first words tell the language. `User-Post: …` is the short form, `MATCH …` and `RETURN -4` are Cypher, and
//! `WITH` is Cypher if a `RETURN` follows and no table is being defined. What is none of these, nor SPARQL, is SQL.

use graphcube_error::Result;

use crate::sql::parse::{check_counts, check_length};

/// Of `MATCH`, `WITH`, `UNION` and the like.
const MAX_CLAUSES: usize = 64;
const MAX_PARAMETERS: usize = 65_535;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Language {
    Sql,
    Cypher,
    Short,
    Sparql,
}

peg::parser! {
    grammar lexer() for str {
        rule _ = ([c if c.is_whitespace()] / "//" [^'\n']* / "/*" (!"*/" [_])* "*/")*
        rule sql_space() = _ ("--" [^'\n']* _)*
        rule word() -> &'input str = $([c if c.is_alphanumeric() || c == '_']+)
        rule quoted() = "`" [^'`']* "`" / "'" ("\\" [_] / [^'\''])* "'" / "\"" ("\\" [_] / [^'"'])* "\""
        rule name() = (word() {} / quoted()) sql_space()
        rule any(words: &[&str]) = found:word() sql_space() {?
            words.iter().any(|word| word.eq_ignore_ascii_case(found)).then_some(()).ok_or("a keyword")
        }

        rule common_table() = any(&["recursive"])
            / name() ("(" [^')']* ")" sql_space())? any(&["as"]) ("(" / any(&["not", "materialized"]))

        // A label may be called `Return`, so before a minus only the colon of the short form tells the two apart.
        rule short_form()
            = !any(&["select", "return", "with", "unwind"]) (word() {} / quoted()) ("-" !"-" / _ ([':' | ','] / "-" _ name()))
            / !any(&["select"]) name() ++ (['-' | ','] _) ":"

        #[no_eof]
        pub rule language() -> Language
            = sql_space() ((any(&["explain"]) any(&["analyze"])? / any(&["profile"])) !['-' | ':' | ','])? found:(
                short_form() { Language::Short }
                / any(&["match", "optional", "return", "unwind"]) { Language::Cypher }
                / any(&["call"]) (['{' | '('] / name() ".") { Language::Cypher }
                / any(&["create", "merge"]) "(" { Language::Cypher }
                / any(&["with"]) !common_table() (!any(&["return", "select"]) (name() / [^';']))* any(&["return"]) {
                    Language::Cypher
                }
            ) { found }

        pub rule tokens() -> Vec<&'input str>
            = sql_space() tokens:(token:$("$"? word() {} / quoted() / [_]) _ { token })* { tokens }

        pub rule token_ends() -> Vec<usize> = ((word() {} / quoted() / [_]) end:position!() _ { end })*
    }
}

/// Only the start of `text` is looked at, so it may go on with other queries.
pub fn language(text: &str) -> Language {
    if crate::sparql::is_sparql(text) {
        Language::Sparql
    } else {
        lexer::language(text).unwrap_or(Language::Sql)
    }
}

/// `text` without the space and the comments at its end.
pub(crate) fn up_to_last_token(text: &str) -> &str {
    lexer::token_ends(text).ok().and_then(|ends| text.get(..*ends.last()?)).unwrap_or(text)
}

/// The highest of the parameters `$1`, `$2` and so on.
pub fn parameters(text: &str) -> usize {
    let tokens = lexer::tokens(text).unwrap_or_default();
    let numbers = tokens.into_iter().filter_map(|token| token.strip_prefix('$')?.parse().ok());
    numbers.filter(|number| *number <= MAX_PARAMETERS).max().unwrap_or(0)
}

pub(crate) fn has_parameter(text: &str, name: &str) -> bool {
    let ends = |(at, found): (usize, &str)| {
        !text[at + found.len()..].starts_with(|c: char| c.is_alphanumeric() || c == '_')
    };
    text.match_indices(&format!("${name}")).any(ends)
}

pub(crate) fn check_limits(text: &str) -> Result<()> {
    check_length(text)?;
    let (mut depth, mut deepest, mut operators, mut clauses, mut previous) = (0usize, 0, 0, 0, "");
    for token in lexer::tokens(text).unwrap_or_default() {
        match token.to_ascii_lowercase().as_str() {
            "(" | "[" | "{" | "case" => (depth, operators) = (depth + 1, operators + 1),
            "end" if previous == "." => {}
            ")" | "]" | "}" | "end" => depth = depth.saturating_sub(1),
            "match" | "with" | "union" | "exists" | "unwind" | "call" => clauses += 1,
            "and" | "or" | "xor" | "not" | "is" | "in" | "starts" | "ends" | "contains" => operators += 1,
            // Lists of numbers may be long.
            "-" if previous == "," => {}
            "." if previous.bytes().all(|byte| byte.is_ascii_digit()) => {}
            symbol => operators += usize::from(symbol.len() == 1 && "+-*/%^<>=.:|".contains(symbol)),
        }
        (deepest, previous) = (deepest.max(depth), token);
    }
    check_counts(deepest, operators, (clauses, MAX_CLAUSES, "clauses"))
}
