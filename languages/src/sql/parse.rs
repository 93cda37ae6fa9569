//! Parses SQL so that names match in any letter case.
//!
//! DataFusion knows every table and column by a *key*, its name in lower case, and identifiers are lowered
//! before parsing. Only twins such as `id` and `ID` in one table keep their spelling, and must be written so.

use std::collections::HashSet;

use datafusion::sql::sqlparser::ast::{DollarQuotedString, Expr, Statement};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};
use graphcube_catalog::table::Tables;
use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use itertools::Itertools;

use crate::Parameters;
use crate::sql::faults::syntax::precedence::Grammar;
use crate::sql::parameters::{bind, number_placeholders};

pub const MAX_QUERY_BYTES: usize = 1 << 20;
/// Of brackets and subqueries.
pub const MAX_NESTING: usize = 64;
/// A chain such as `a + b + …` nests as deeply as it is long.
pub const MAX_OPERATORS: usize = 1000;
/// Of `JOIN`, `UNION` and the like.
pub const MAX_RELATIONS: usize = 200;

/// Turns identifiers into keys.
#[derive(Debug, Clone, Default)]
pub struct Folding {
    twins: HashSet<String>,
}

impl Folding {
    /// Notes the twins among the names of one table.
    pub fn learn(&mut self, names: &[impl AsRef<str>]) {
        self.twins.extend(names.iter().map(|name| name.as_ref().to_lowercase()).duplicates());
    }

    pub fn of(names: &[impl AsRef<str>]) -> Self {
        let mut folding = Self::default();
        folding.learn(names);
        folding
    }

    /// For the names of these tables and of their columns.
    pub fn of_tables(tables: &Tables) -> Self {
        let mut folding = Self::of(&tables.names());
        for table in &tables.0 {
            folding.learn(&table.model.fields.iter().map(|field| &field.name).collect_vec());
        }
        folding
    }

    pub fn key(&self, identifier: &str) -> String {
        Some(identifier.to_lowercase())
            .filter(|lower| !self.twins.contains(lower))
            .unwrap_or_else(|| identifier.to_owned())
    }

    fn fold(&self, mut tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
        for token in &mut tokens {
            if let Token::Word(word) = &mut token.token {
                word.value = self.key(&word.value);
            }
        }
        tokens
    }

    /// One statement with keys for names, and the same as it was written.
    pub fn statement(&self, text: &str) -> Result<(Statement, Statement)> {
        self.bound(text, None)
    }

    /// The same, with `values` in place of its placeholders. With none, those stay.
    pub fn bound(&self, text: &str, values: Option<&Parameters>) -> Result<(Statement, Statement)> {
        let tokens = tokenize(text)?;
        self.read(&Grammar::OURS, tokens.clone(), tokens, values)
    }

    pub(super) fn read(
        &self,
        grammar: &'static Grammar,
        tokens: Vec<TokenWithSpan>,
        written: Vec<TokenWithSpan>,
        values: Option<&Parameters>,
    ) -> Result<(Statement, Statement)> {
        let written = parse(grammar, written, Parser::parse_statement)?;
        let tokens = self.fold(tokens);
        let tokens = if let Some(values) = values { bind(tokens, values)? } else { tokens };
        Ok((parse(grammar, tokens, Parser::parse_statement)?, written))
    }

    pub fn expression(&self, text: &str) -> Result<Expr> {
        parse(&Grammar::OURS, self.fold(tokenize(text)?), Parser::parse_expr)
    }
}

/// An expression with its names as they were written.
pub fn written_expression(text: &str) -> Result<Expr> {
    parse(&Grammar::OURS, tokenize(text)?, Parser::parse_expr)
}

/// Refuses a query that is past the limits.
pub fn tokenize(text: &str) -> Result<Vec<TokenWithSpan>> {
    check_length(text)?;
    let mut tokens = Tokenizer::new(&Grammar::OURS, text)
        .tokenize_with_location()
        .map_err(|e| Error::Mistake(format!("syntax error: {e}")))?;
    for token in &mut tokens {
        if let Token::DollarQuotedString(DollarQuotedString { value, .. })
        | Token::EscapedStringLiteral(value) = &mut token.token
        {
            token.token = Token::SingleQuotedString(std::mem::take(value));
        }
    }
    check_limits(&tokens)?;
    number_placeholders(&mut tokens);
    for position in 0..tokens.len() {
        let qualifies = tokens.get(position + 1).is_some_and(|next| next.token == Token::Period);
        // `User` is a common label, and no query means the function of that name.
        if let Token::Word(word) = &mut tokens[position].token
            && (qualifies || word.keyword == Keyword::USER)
        {
            word.keyword = Keyword::NoKeyword;
        }
    }
    Ok(tokens)
}

fn check_limits(tokens: &[TokenWithSpan]) -> Result<()> {
    use Keyword::*;
    let (mut depth, mut deepest, mut operators, mut relations, mut in_list) = (0usize, 0, 0, 0, false);
    for token in
        tokens.iter().map(|token| &token.token).filter(|token| !matches!(token, Token::Whitespace(_)))
    {
        match token {
            Token::LParen | Token::LBracket | Token::LBrace => {
                depth += 1;
                operators += usize::from(*token == Token::LBracket);
            }
            Token::RParen | Token::RBracket | Token::RBrace => depth = depth.saturating_sub(1),
            Token::Word(word) => match word.keyword {
                JOIN | UNION | INTERSECT | EXCEPT | FROM => relations += 1,
                AND | OR | XOR | NOT | IS | IN | LIKE | ILIKE | SIMILAR | BETWEEN | AT | COLLATE
                | NOTNULL | OPERATOR => operators += 1,
                _ if word.value.eq_ignore_ascii_case("isnull") => operators += 1,
                _ => {}
            },
            Token::Number(..)
            | Token::SingleQuotedString(_)
            | Token::Comma
            | Token::Period
            | Token::Placeholder(_) => {}
            Token::Minus if in_list => {}
            _ => operators += 1,
        }
        (deepest, in_list) = (deepest.max(depth), *token == Token::Comma);
    }
    check_counts(deepest, operators, (relations, MAX_RELATIONS, "joins and subqueries"))
}

/// For a query in any language.
pub fn check_length(text: &str) -> Result<()> {
    if text.len() > MAX_QUERY_BYTES {
        return Err(Error::Limit("the query is longer than 1 MB; shorten it".to_owned()));
    }
    Ok(())
}

/// For a query in any language. `own` is a count that only its language has, with the limit and the name.
pub fn check_counts(deepest: usize, operators: usize, own: (usize, usize, &str)) -> Result<()> {
    let counts = [(deepest, MAX_NESTING, "levels of nesting"), (operators, MAX_OPERATORS, "operators"), own];
    match counts.into_iter().find(|(count, limit, _)| count > limit) {
        Some((_, limit, what)) => {
            Err(Error::Limit(format!("the query has more than {limit} {what}; simplify it")))
        }
        None => Ok(()),
    }
}

fn parse<T>(
    grammar: &'static Grammar,
    tokens: Vec<TokenWithSpan>,
    read: impl FnOnce(&mut Parser<'static>) -> Result<T, ParserError>,
) -> Result<T> {
    let mut parser =
        Parser::new(grammar).with_recursion_limit(2 * MAX_NESTING + 16).with_tokens_with_locations(tokens);
    let parsed = read(&mut parser).map_err(|error| match error {
        ParserError::RecursionLimitExceeded => {
            Error::Limit("the query is nested too deeply; simplify it".to_owned())
        }
        ParserError::ParserError(message) | ParserError::TokenizerError(message) => {
            Error::Mistake(format!("syntax error: {message}"))
        }
    })?;
    while parser.consume_token(&Token::SemiColon) {}
    match parser.peek_token() {
        TokenWithSpan { token: Token::EOF, .. } => Ok(parsed),
        TokenWithSpan { token, span } => refuse!("syntax error: unexpected {token}{}", span.start),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_fold_but_twins_and_values_do_not() {
        let columns = ["City", "id", "ID"];
        assert_eq!(graphcube_catalog::keys::keys(&columns), ["city", "id", "ID"]);
        let folded = Folding::of(&columns).expression("User.\"CITY\" = 'Oslo' AND ID > id").unwrap();
        assert_eq!(folded.to_string(), "user.\"city\" = 'Oslo' AND ID > id");
    }

    #[test]
    fn what_is_too_deep_or_too_long_is_refused_but_a_long_list_is_not() {
        let parse = |text: String| Folding::default().expression(&text);
        assert!(matches!(parse(format!("{}1{}", "(".repeat(65), ")".repeat(65))), Err(Error::Limit(_))));
        assert!(matches!(parse("1+".repeat(5000) + "1"), Err(Error::Limit(_))));
        assert!(parse(format!("a IN ({}0)", "-1, ".repeat(5000))).is_ok());
        assert!(matches!(parse("a = 1) OR (true".into()), Err(Error::Mistake(_))));
    }
}
