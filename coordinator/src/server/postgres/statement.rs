//! Tells queries from the statements by which drivers manage a session.
//!
//! A query inside another statement, as in `DECLARE c CURSOR FOR SELECT …`, is cut out of the text as it was written.

use datafusion::sql::sqlparser::tokenizer::Token;
use graphcube_error::Result;
use graphcube_languages::sql::parse::tokenize;
use graphcube_languages::{Language, language};
use graphcube_planner::refuse;

use super::copy::Layout;
use crate::server::pg_catalog::variables::Scope;

#[derive(Debug, Clone)]
pub(super) enum Statement {
    Empty,
    Query(String),
    Copy(String, Layout),
    Begin,
    Commit,
    Rollback,
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    /// With no value, it goes back to the first.
    Set {
        name: String,
        value: Option<String>,
        scope: Scope,
    },
    /// `None` means all, here and below.
    Reset(Option<String>),
    Show(Option<String>),
    Declare {
        cursor: String,
        query: String,
        is_held: bool,
        is_binary: bool,
    },
    /// `MOVE` passes over the rows.
    Fetch {
        cursor: String,
        rows: usize,
        is_sent: bool,
    },
    Close(Option<String>),
    Deallocate(Option<String>),
    Discard,
    /// Has nothing to act on here. With its tag.
    Accepted(&'static str),
}

/// A token of a statement.
pub(super) struct Word {
    /// In lower case, unless it was in quotes.
    pub value: String,
    is_quoted: bool,
    /// In the text, in bytes.
    start: usize,
}

impl Word {
    /// What it is as a keyword or a sign. In quotes it is neither.
    pub fn key(&self) -> &str {
        if self.is_quoted { "" } else { &self.value }
    }
}

fn words(text: &str) -> Result<Vec<Word>> {
    let (mut characters, mut place) = (text.chars(), (1, 1));
    let mut words = Vec::new();
    for token in tokenize(text)? {
        while place < (token.span.start.line, token.span.start.column)
            && let Some(character) = characters.next()
        {
            place = if character == '\n' { (place.0 + 1, 1) } else { (place.0, place.1 + 1) };
        }
        let (value, is_quoted) = match token.token {
            Token::Whitespace(_) | Token::SemiColon => continue,
            Token::Word(word) if word.quote_style.is_some() => (word.value, true),
            Token::SingleQuotedString(value) => (value, true),
            other => (other.to_string().to_lowercase(), false),
        };
        words.push(Word { value, is_quoted, start: text.len() - characters.as_str().len() });
    }
    Ok(words)
}

fn keys(words: &[Word]) -> Vec<&str> {
    words.iter().map(Word::key).collect()
}

fn joined(words: &[Word]) -> String {
    words.iter().map(|word| if word.key() == "," { ", " } else { &word.value }).collect()
}

/// The name of a setting, or `None` for all.
fn setting(words: &[Word]) -> Option<String> {
    match keys(words)[..] {
        ["all"] => None,
        ["transaction", "isolation", "level"] => Some("transaction_isolation".to_owned()),
        ["session", "authorization"] => Some("session_authorization".to_owned()),
        _ => Some(joined(words)),
    }
}

impl Statement {
    pub fn parse(text: &str) -> Result<Self> {
        if language(text) != Language::Sql {
            return Ok(Self::Query(text.to_owned()));
        }
        let words = words(text)?;
        let last = || words.last().map(|word| word.value.clone()).unwrap_or_default();
        Ok(match keys(&words)[..] {
            [] => Self::Empty,
            ["begin", ..] | ["start", "transaction", ..] => Self::Begin,
            ["rollback", "to", _, ..] | ["rollback", _, "to", _, ..] => Self::RollbackTo(last()),
            ["commit" | "end" | "rollback" | "abort", .., "and", "chain"] => {
                refuse!("AND CHAIN is not supported")
            }
            ["commit" | "end", ..] => Self::Commit,
            ["rollback" | "abort", ..] => Self::Rollback,
            ["savepoint", _] => Self::Savepoint(last()),
            ["release", _] | ["release", "savepoint", _] => Self::Release(last()),
            ["unlisten", ..] => Self::Accepted("UNLISTEN"),
            ["discard", "all"] => Self::Discard,
            ["discard", _] => Self::Accepted("DISCARD"),
            ["deallocate", "all"] | ["deallocate", "prepare", "all"] => Self::Deallocate(None),
            ["deallocate", _] | ["deallocate", "prepare", _] => Self::Deallocate(Some(last())),
            ["close", "all"] => Self::Close(None),
            ["close", _] => Self::Close(Some(last())),
            ["show", "tables" | "columns" | "functions", ..] => Self::Query(text.to_owned()),
            ["show", _, ..] => Self::Show(setting(&words[1..])),
            ["reset", _, ..] => Self::Reset(setting(&words[1..])),
            ["set", "local", ..] => set(&words[2..], Scope::Transaction)?,
            ["set", "session", ..] => set(&words[2..], Scope::Session)?,
            ["set", ..] => set(&words[1..], Scope::Session)?,
            ["declare", _, ..] => declare(text, &words)?,
            [verb @ ("fetch" | "move"), ref direction @ .., _] => {
                Self::Fetch { cursor: last(), rows: count(direction)?, is_sent: verb == "fetch" }
            }
            ["copy", ..] => copy(text, &words)?,
            _ => Self::Query(text.to_owned()),
        })
    }
}

fn set(words: &[Word], scope: Scope) -> Result<Statement> {
    let keys = keys(words);
    let (name, value) = match (&keys[..], keys.iter().position(|key| ["to", "="].contains(key))) {
        (["time", "zone", "interval", "", ..], _) => {
            // An interval counts to the east, and an offset in a zone's name to the west.
            let east = words[3].value.trim_start_matches('+');
            let west =
                east.strip_prefix('-').map_or_else(|| format!("UTC-{east}"), |west| format!("UTC+{west}"));
            return Ok(Statement::Set { name: "timezone".to_owned(), value: Some(west), scope });
        }
        (["time", "zone", _, ..], _) => ("timezone".to_owned(), &words[2..]),
        (["names", _], _) => ("client_encoding".to_owned(), &words[1..]),
        (["schema", _], _) => ("search_path".to_owned(), &words[1..]),
        (["transaction" | "characteristics" | "authorization" | "role" | "constraints", ..], _) => {
            return Ok(Statement::Accepted("SET"));
        }
        (_, Some(at)) if at > 0 && at + 1 < words.len() => (joined(&words[..at]), &words[at + 1..]),
        _ => refuse!("syntax error: write SET name TO value"),
    };
    let is_default =
        matches!(value, [word] if word.key() == "default" || (word.key() == "local" && name == "timezone"));
    Ok(Statement::Set { name, value: (!is_default).then(|| joined(value)), scope })
}

fn declare(text: &str, words: &[Word]) -> Result<Statement> {
    let keys = keys(&words[2..]);
    let options = keys.split(|key| *key == "for").next().unwrap_or_default();
    let known = ["binary", "asensitive", "insensitive", "no", "scroll", "cursor", "with", "without", "hold"];
    match words.get(options.len() + 3) {
        Some(query) if options.contains(&"cursor") && options.iter().all(|option| known.contains(option)) => {
            Ok(Statement::Declare {
                cursor: words[1].value.clone(),
                query: text[query.start..].to_owned(),
                is_held: options.ends_with(&["with", "hold"]),
                is_binary: options.contains(&"binary"),
            })
        }
        _ => refuse!("syntax error: write DECLARE name CURSOR FOR SELECT …"),
    }
}

/// How many rows a cursor moves on.
fn count(direction: &[&str]) -> Result<usize> {
    let direction =
        direction.strip_suffix(&["from"]).or(direction.strip_suffix(&["in"])).unwrap_or(direction);
    let rows = match direction.strip_prefix(&["forward"]).unwrap_or(direction) {
        [] | ["next"] => Some(1),
        ["all"] => Some(usize::MAX),
        [count] => count.parse().ok(),
        _ => None,
    };
    let Some(rows) = rows else { refuse!("a cursor here only moves forward; other moves are not supported") };
    Ok(rows)
}

fn copy(text: &str, words: &[Word]) -> Result<Statement> {
    let keys = keys(words);
    let Some(to) = keys.windows(2).rposition(|pair| pair == ["to", "stdout"]) else {
        refuse!("SQL here only reads the cube, and writes no file; use COPY (SELECT …) TO STDOUT");
    };
    let between = |from: usize, to: usize| &text[words[from].start..words[to].start];
    let query = match (keys[..to].iter().position(|key| *key == "("), &keys[..to]) {
        (Some(1), [.., ")"]) => between(2, to - 1).to_owned(),
        (Some(open @ 2..), [.., ")"]) => {
            format!("SELECT {} FROM {}", between(open + 1, to - 1), between(1, open))
        }
        (None, [_, _, ..]) => format!("SELECT * FROM {}", between(1, to)),
        _ => refuse!("syntax error: write COPY (SELECT …) TO STDOUT"),
    };
    Ok(Statement::Copy(query, Layout::parse(&words[to + 2..])?))
}
