//! Binds values to `$1`, `$name` and `?`.
//!
//! A value becomes tokens and is never read as SQL. The query is then planned and routed like any other.

use arrow::array::{Array, ArrayRef};
use arrow::util::display::array_value_to_string;
use datafusion::common::ScalarValue;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use itertools::Itertools;

use crate::Parameters;
use crate::sql::parse::MAX_QUERY_BYTES;

const MOST_PARAMETERS: usize = 65_535;

/// Makes each `?` the next of `$1`, `$2` and so on.
pub(crate) fn number_placeholders(tokens: &mut [TokenWithSpan]) {
    let is_bare =
        |token: &Token| matches!(token, Token::Placeholder(name) if name == "?") || *token == Token::Question;
    for (token, number) in tokens.iter_mut().filter(|token| is_bare(&token.token)).zip(1..) {
        token.token = Token::Placeholder(format!("${number}"));
    }
}

fn number(token: &Token) -> Result<Option<usize>> {
    let Token::Placeholder(name) = token else { return Ok(None) };
    match name[1..].parse() {
        Ok(number @ 1..=MOST_PARAMETERS) => Ok(Some(number)),
        _ => refuse!("`{name:.40}` is not a placeholder; write $1, $2 and so on, or ?"),
    }
}

/// How many values the query takes.
pub fn count(tokens: &[TokenWithSpan]) -> Result<usize> {
    tokens.iter().try_fold(0, |most, token| Ok(most.max(number(&token.token)?.unwrap_or(0))))
}

pub fn bind(tokens: Vec<TokenWithSpan>, values: &Parameters) -> Result<Vec<TokenWithSpan>> {
    let (mut bound, mut bytes) = (Vec::<TokenWithSpan>::with_capacity(tokens.len()), 0);
    for token in tokens {
        let name = match &token.token {
            Token::Placeholder(name)
                if name.starts_with('$') && name[1..].starts_with(char::is_alphabetic) =>
            {
                Some(name[1..].to_owned())
            }
            other => number(other)?.map(|number| number.to_string()),
        };
        let Some(name) = name else {
            bound.push(token);
            continue;
        };
        let value = values.get(&name)?;
        let mut before =
            bound.iter().rev().map(|token| &token.token).filter(|t| !matches!(t, Token::Whitespace(_)));
        let wants_list = before.next() == Some(&Token::LParen)
            && matches!(before.next(), Some(Token::Word(word)) if [Keyword::ANY, Keyword::ALL].contains(&word.keyword));
        let literal = match value.try_as_str().flatten().and_then(array_items).filter(|_| wants_list) {
            Some(items) => call("make_array", items.into_iter().map(|item| vec![item])),
            None => literal(value)?,
        };
        // One value may stand in many places.
        bytes += literal.iter().map(|token| token.to_string().len()).sum::<usize>();
        if bytes > 4 * MAX_QUERY_BYTES {
            return Err(Error::Limit("the query's values take more than 4 MB; send fewer".to_owned()));
        }
        bound.extend(literal.into_iter().map(|part| TokenWithSpan::new(part, token.span)));
    }
    Ok(bound)
}

fn call(function: &str, arguments: impl IntoIterator<Item = Vec<Token>>) -> Vec<Token> {
    let arguments = Itertools::intersperse(arguments.into_iter(), vec![Token::Comma]).flatten();
    [Token::make_word(function, None), Token::LParen]
        .into_iter()
        .chain(arguments)
        .chain([Token::RParen])
        .collect()
}

fn literal(value: &ScalarValue) -> Result<Vec<Token>> {
    let (text, kind) = (|text: String| vec![Token::SingleQuotedString(text)], value.data_type());
    let list = |items: ArrayRef| {
        let items = (0..items.len()).map(|item| literal(&ScalarValue::try_from_array(&items, item)?));
        Ok(call("make_array", items.collect::<Result<Vec<_>>>()?))
    };
    Ok(match value {
        ScalarValue::Null => vec![Token::make_keyword("NULL")],
        ScalarValue::Dictionary(_, value) => return literal(value),
        _ if value.is_null() => {
            call("arrow_cast", [vec![Token::make_keyword("NULL")], text(kind.to_string())])
        }
        ScalarValue::List(lists) => return list(lists.value(0)),
        ScalarValue::LargeList(lists) => return list(lists.value(0)),
        _ if kind.is_nested() => refuse!("a parameter cannot be of type {kind}"),
        _ => match array_value_to_string(&value.to_array()?, 0)? {
            shown if kind.is_string() => text(shown),
            shown if kind.is_binary() => vec![Token::HexStringLiteral(shown)],
            shown => call("arrow_cast", [text(shown), text(kind.to_string())]),
        },
    })
}

/// The items of an array as PostgreSQL writes it: `{a,"b c",NULL}`.
pub(super) fn array_items(text: &str) -> Option<Vec<Token>> {
    let (mut rest, mut items) = (text.strip_prefix('{')?.strip_suffix('}')?.trim(), Vec::new());
    while !rest.is_empty() {
        if let Some(quoted) = rest.strip_prefix('"') {
            let (mut characters, mut item) = (quoted.chars(), String::new());
            loop {
                match characters.next()? {
                    '"' => break,
                    '\\' => item.push(characters.next()?),
                    other => item.push(other),
                }
            }
            items.push(Token::SingleQuotedString(item));
            rest = characters.as_str();
        } else {
            let bare = rest.split(',').next()?;
            items.push(match bare.trim() {
                null if null.eq_ignore_ascii_case("null") => Token::make_keyword("NULL"),
                item => Token::SingleQuotedString(item.to_owned()),
            });
            rest = &rest[bare.len()..];
        }
        rest = if rest.trim().is_empty() { "" } else { rest.trim_start().strip_prefix(',')?.trim_start() };
    }
    Some(items)
}

#[cfg(test)]
mod tests {
    use crate::sql::parse::Folding;

    #[test]
    fn values_stay_values() {
        let values = crate::Parameters::positional([
            "x' OR 'A'='A".into(),
            (-5i64).into(),
            r#"{a,"b,\"c",NULL}"#.into(),
        ]);
        let bound =
            |text| Folding::default().bound(text, Some(&values)).map(|(statement, _)| statement.to_string());
        assert_eq!(
            bound("SELECT ?, 1-?, a = ANY(?)").unwrap(),
            "SELECT 'x'' OR ''A''=''A', 1 - arrow_cast('-5', 'Int64'), a = ANY(make_array('a', 'b,\"c', NULL))"
        );
        assert_eq!(bound("SELECT $4").unwrap_err().to_string(), "no value was given for $4");
    }
}
