//! The grammar of our SQL: sqlparser's generic one, with operators that bind as PostgreSQL's do.
//!
//! sqlparser reads `a IS DISTINCT FROM b AND c` as `a IS DISTINCT FROM (b AND c)`
//! (<https://github.com/apache/datafusion/issues/23692>). It also puts `||` above `+`, `LIKE` below `=` and `<<` below
//! `&`, and takes the end of `x ISNULL` or `1_000` for an alias.

use std::any::TypeId;

use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr};
use datafusion::sql::sqlparser::dialect::{Dialect, GenericDialect, Precedence};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::Token;

use crate::sql::tree::binary;

/// `||`, `&`, `|`, `<<` and their like: below `+`, and above `LIKE`, `IN` and `BETWEEN`.
const OTHER_OPERATOR: u8 = 22;
const LIKE: u8 = 21;
/// Above `*`, and below `::`.
const POWER: u8 = 45;

#[derive(Debug)]
pub struct Grammar {
    /// `^` raises to a power, and is not the exclusive or.
    has_powers: bool,
}

impl Grammar {
    pub const OURS: Self = Self { has_powers: false };
    pub const POSTGRES: Self = Self { has_powers: true };
}

/// A dialect cannot inherit from another, so it lists what it takes.
macro_rules! takes {
    ($($feature:ident)*) => { $(fn $feature(&self) -> bool { true })* };
}

impl Dialect for Grammar {
    takes! {
        allow_extract_custom allow_extract_single_quotes support_map_literal_syntax supports_array_join_syntax
        supports_array_typedef_with_brackets supports_bitwise_shift_operators supports_comma_separated_trim
        supports_connect_by supports_cte_without_as supports_dictionary_syntax supports_empty_projections
        supports_explain_with_utility_options supports_extract_comma_syntax supports_filter_during_aggregation
        supports_from_first_select supports_group_by_expr supports_group_by_with_modifier supports_interpolate
        supports_interval_options supports_left_associative_joins_without_parens supports_limit_by
        supports_limit_comma supports_match_against supports_match_recognize
        supports_named_fn_args_with_assignment_operator supports_nested_comments supports_notnull_operator
        supports_numeric_literal_underscores supports_parens_around_table_factor supports_pipe_operator
        supports_prewhere supports_projection_trailing_commas supports_select_format
        supports_select_wildcard_except supports_select_wildcard_exclude supports_select_wildcard_ilike
        supports_select_wildcard_rename supports_select_wildcard_replace supports_settings
        supports_string_escape_constant supports_struct_literal supports_unicode_string_literal
        supports_values_as_table_factor supports_window_clause_named_window_reference
        supports_window_function_null_treatment_arg supports_with_fill
    }

    fn dialect(&self) -> TypeId {
        GenericDialect.dialect()
    }

    fn is_delimited_identifier_start(&self, character: char) -> bool {
        GenericDialect.is_delimited_identifier_start(character)
    }

    fn is_identifier_start(&self, character: char) -> bool {
        GenericDialect.is_identifier_start(character)
    }

    fn is_identifier_part(&self, character: char) -> bool {
        GenericDialect.is_identifier_part(character)
    }

    fn prec_value(&self, precedence: Precedence) -> u8 {
        match precedence {
            Precedence::Ampersand | Precedence::Caret | Precedence::Pipe | Precedence::PgOther => {
                OTHER_OPERATOR
            }
            Precedence::Between | Precedence::Like => LIKE,
            other => GenericDialect.prec_value(other),
        }
    }

    fn get_next_precedence(&self, parser: &Parser) -> Option<Result<u8, ParserError>> {
        use Token::*;
        Some(Ok(match &parser.peek_token_ref().token {
            Caret if self.has_powers => POWER,
            StringConcat => OTHER_OPERATOR,
            Tilde | TildeAsterisk | ExclamationMarkTilde | ExclamationMarkTildeAsterisk => LIKE,
            token if is_isnull(token) => self.prec_value(Precedence::Is),
            _ => return None,
        }))
    }

    fn parse_infix(
        &self,
        parser: &mut Parser,
        left: &Expr,
        precedence: u8,
    ) -> Option<Result<Expr, ParserError>> {
        use Keyword::{DISTINCT, FROM, IS, NOT};
        let left = || Box::new(left.clone());
        Some(if parser.parse_keywords(&[IS, DISTINCT, FROM]) {
            parser.parse_subexpr(precedence).map(|right| Expr::IsDistinctFrom(left(), Box::new(right)))
        } else if parser.parse_keywords(&[IS, NOT, DISTINCT, FROM]) {
            parser.parse_subexpr(precedence).map(|right| Expr::IsNotDistinctFrom(left(), Box::new(right)))
        } else if is_isnull(&parser.peek_token_ref().token) {
            parser.advance_token();
            Ok(Expr::IsNull(left()))
        } else if self.has_powers && parser.consume_token(&Token::Caret) {
            parser.parse_subexpr(precedence).map(|right| binary(*left(), BinaryOperator::PGExp, right))
        } else if parser.consume_token(&Token::Caret) {
            // `^` is our exclusive or, which PostgreSQL lacks. As in C, it binds below `&` and above `|`.
            operand(parser, &Token::Ampersand).map(|right| binary(*left(), BinaryOperator::BitwiseXor, right))
        } else if parser.consume_token(&Token::Pipe) {
            operand(parser, &Token::Caret).map(|right| binary(*left(), BinaryOperator::BitwiseOr, right))
        } else {
            return None;
        })
    }
}

fn is_isnull(token: &Token) -> bool {
    matches!(token, Token::Word(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case("isnull"))
}

/// A right operand, with any `tighter` operators that follow it.
fn operand(parser: &mut Parser, tighter: &Token) -> Result<Expr, ParserError> {
    let mut operand = parser.parse_subexpr(OTHER_OPERATOR)?;
    while parser.peek_token_ref().token == *tighter {
        operand = parser.parse_infix(operand, OTHER_OPERATOR)?;
    }
    Ok(operand)
}
