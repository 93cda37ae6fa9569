//! Tells queries from the statements by which drivers manage a session.

use datafusion::sql::sqlparser::ast::{
    CloseCursor, FetchDirection, Set, {self},
};
use datafusion::sql::sqlparser::dialect::PostgreSqlDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use graphcube_error::Result;
use graphcube_languages::sql::parse::tokenize;
use graphcube_languages::{Language, language};
use graphcube_planner::refuse;
use itertools::Itertools;

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Statement {
    Empty,
    Query(String),
    Begin,
    /// With its tag.
    End(&'static str),
    /// Back to a savepoint. Nothing was changed, so this only clears a failure.
    Recover,
    Set(String, String),
    Show(String),
    Declare {
        cursor: String,
        query: String,
    },
    Fetch {
        cursor: String,
        rows: usize,
    },
    /// One cursor or prepared statement, or all.
    Close(Option<String>),
    Deallocate(Option<String>),
    /// Has nothing to act on here.
    Accepted(&'static str),
}

fn name(ident: &ast::Ident) -> String {
    if ident.quote_style.is_some() { ident.value.clone() } else { ident.value.to_lowercase() }
}

fn unquoted(value: &impl ToString) -> String {
    value.to_string().trim_matches(['\'', '"']).to_owned()
}

impl Statement {
    pub fn parse(text: &str) -> Result<Self> {
        if language(text) != Language::Sql {
            return Ok(Self::Query(text.to_owned()));
        }
        let tokens = tokenize(text)?;
        let words =
            tokens.iter().filter(|token| !matches!(token.token, Token::Whitespace(_) | Token::SemiColon));
        let words = words.take(4).map(|token| token.to_string().to_lowercase()).collect_vec();
        Ok(match words.iter().map(String::as_str).collect_vec()[..] {
            [] => Self::Empty,
            ["begin", ..] | ["start", "transaction", ..] => Self::Begin,
            ["rollback", "to", ..] | ["rollback", _, "to", ..] => Self::Recover,
            ["commit" | "end", ..] => Self::End("COMMIT"),
            ["rollback" | "abort", ..] => Self::End("ROLLBACK"),
            ["savepoint", ..] => Self::Accepted("SAVEPOINT"),
            ["release", ..] => Self::Accepted("RELEASE"),
            ["reset", ..] => Self::Accepted("RESET"),
            ["unlisten", ..] => Self::Accepted("UNLISTEN"),
            ["discard" | "deallocate", "all"] => Self::Deallocate(None),
            ["show", "tables" | "columns" | "functions", ..] => Self::Query(text.to_owned()),
            ["show", "transaction", "isolation", "level"] => Self::Show("transaction_isolation".to_owned()),
            ["show", ref setting @ ..] => Self::Show(unquoted(&setting.concat())),
            ["set" | "declare" | "fetch" | "close" | "deallocate", ..] => return Self::with_arguments(text),
            _ => Self::Query(text.to_owned()),
        })
    }

    fn with_arguments(text: &str) -> Result<Self> {
        let statement = match Parser::parse_sql(&PostgreSqlDialect {}, text) {
            Ok(statements) => statements.into_iter().exactly_one().ok(),
            Err(error) => refuse!("syntax error: {error}"),
        };
        Ok(match statement {
            Some(ast::Statement::Set(Set::SingleAssignment { variable, values, .. })) => {
                Self::Set(unquoted(&variable).to_lowercase(), values.iter().map(unquoted).join(", "))
            }
            Some(ast::Statement::Set(Set::SetTimeZone { value, .. })) => {
                Self::Set("timezone".to_owned(), unquoted(&value))
            }
            Some(ast::Statement::Set(_)) => Self::Accepted("SET"),
            Some(ast::Statement::Declare { stmts }) => match &stmts[..] {
                [ast::Declare { names, for_query: Some(query), .. }] if names.len() == 1 => {
                    Self::Declare { cursor: name(&names[0]), query: query.to_string() }
                }
                _ => refuse!("write DECLARE name CURSOR FOR SELECT …"),
            },
            Some(ast::Statement::Fetch { name: cursor, direction, into: None, .. }) => {
                let rows = match direction {
                    FetchDirection::Next | FetchDirection::Forward { limit: None } => Some(1),
                    FetchDirection::All | FetchDirection::ForwardAll => Some(usize::MAX),
                    FetchDirection::Count { limit } | FetchDirection::Forward { limit: Some(limit) } => {
                        limit.to_string().parse().ok()
                    }
                    _ => None,
                };
                let Some(rows) = rows else { refuse!("a cursor here only moves forward") };
                Self::Fetch { cursor: name(&cursor), rows }
            }
            Some(ast::Statement::Close { cursor: CloseCursor::Specific { name: cursor } }) => {
                Self::Close(Some(name(&cursor)))
            }
            Some(ast::Statement::Close { .. }) => Self::Close(None),
            Some(ast::Statement::Deallocate { name: statement, .. }) => {
                Self::Deallocate(Some(name(&statement)))
            }
            _ => refuse!("this form of the statement is not supported"),
        })
    }
}
