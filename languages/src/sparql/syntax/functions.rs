//! The operators, functions and aggregates that a query can call, by name and with how many arguments.
//!
//! `SUBSTR(?s, 2)` is `Function::SubStr`, which takes two arguments or three. The parser checks that, so the
//! planner can rely on it.

use std::ops::RangeInclusive;

use datafusion::logical_expr::Operator;

#[derive(Debug, Clone, PartialEq)]
pub(in crate::sparql) enum Function {
    Or,
    And,
    Not,
    /// Has an operator between each two arguments, as in `200 > ?p >= 100`.
    Compare(Vec<Operator>),
    /// Whether the first argument equals any other.
    In,
    Arithmetic(Operator),
    /// To the datatype of this name in XML Schema.
    Cast(String),
    Bound,
    If,
    Coalesce,
    SameTerm,
    IsIri,
    IsBlank,
    IsLiteral,
    IsNumeric,
    Str,
    Lang,
    LangMatches,
    Datatype,
    Iri,
    StrDt,
    StrLang,
    Uuid,
    StrUuid,
    Rand,
    Abs,
    Ceil,
    Floor,
    Round,
    Concat,
    StrLen,
    SubStr,
    UCase,
    LCase,
    Contains,
    StrStarts,
    StrEnds,
    StrBefore,
    StrAfter,
    EncodeForUri,
    Regex,
    Replace,
    Now,
    Year,
    Month,
    Day,
    Hours,
    Minutes,
    Seconds,
    Timezone,
    Tz,
    Md5,
    Sha256,
    Sha384,
    Sha512,
}

impl Function {
    /// Those of the standard that we lack.
    pub const UNSUPPORTED: [&str; 2] = ["BNODE", "SHA1"];

    /// `name` is in capitals.
    pub fn named(name: &str) -> Option<(Self, RangeInclusive<usize>)> {
        use Function::*;
        Some(match name {
            "BOUND" => (Bound, 1..=1),
            "IF" => (If, 3..=3),
            "COALESCE" => (Coalesce, 0..=usize::MAX),
            "SAMETERM" => (SameTerm, 2..=2),
            "ISIRI" | "ISURI" => (IsIri, 1..=1),
            "ISBLANK" => (IsBlank, 1..=1),
            "ISLITERAL" => (IsLiteral, 1..=1),
            "ISNUMERIC" => (IsNumeric, 1..=1),
            "STR" => (Str, 1..=1),
            "LANG" => (Lang, 1..=1),
            "LANGMATCHES" => (LangMatches, 2..=2),
            "DATATYPE" => (Datatype, 1..=1),
            "IRI" | "URI" => (Iri, 1..=1),
            "STRDT" => (StrDt, 2..=2),
            "STRLANG" => (StrLang, 2..=2),
            "UUID" => (Uuid, 0..=0),
            "STRUUID" => (StrUuid, 0..=0),
            "RAND" => (Rand, 0..=0),
            "ABS" => (Abs, 1..=1),
            "CEIL" => (Ceil, 1..=1),
            "FLOOR" => (Floor, 1..=1),
            "ROUND" => (Round, 1..=1),
            "CONCAT" => (Concat, 0..=usize::MAX),
            "STRLEN" => (StrLen, 1..=1),
            "SUBSTR" => (SubStr, 2..=3),
            "UCASE" => (UCase, 1..=1),
            "LCASE" => (LCase, 1..=1),
            "CONTAINS" => (Contains, 2..=2),
            "STRSTARTS" => (StrStarts, 2..=2),
            "STRENDS" => (StrEnds, 2..=2),
            "STRBEFORE" => (StrBefore, 2..=2),
            "STRAFTER" => (StrAfter, 2..=2),
            "ENCODE_FOR_URI" => (EncodeForUri, 1..=1),
            "REGEX" => (Regex, 2..=3),
            "REPLACE" => (Replace, 3..=4),
            "NOW" => (Now, 0..=0),
            "YEAR" => (Year, 1..=1),
            "MONTH" => (Month, 1..=1),
            "DAY" => (Day, 1..=1),
            "HOURS" => (Hours, 1..=1),
            "MINUTES" => (Minutes, 1..=1),
            "SECONDS" => (Seconds, 1..=1),
            "TIMEZONE" => (Timezone, 1..=1),
            "TZ" => (Tz, 1..=1),
            "MD5" => (Md5, 1..=1),
            "SHA256" => (Sha256, 1..=1),
            "SHA384" => (Sha384, 1..=1),
            "SHA512" => (Sha512, 1..=1),
            _ => return None,
        })
    }

    pub fn of(self, arguments: impl Into<Vec<super::Expression>>) -> super::Expression {
        super::Expression::Call(self, arguments.into())
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(in crate::sparql) enum Aggregation {
    Count,
    Sum,
    Avg,
    Min,
    Max,
    Sample,
    GroupConcat { separator: String },
    HIndex,
    GIndex,
}

impl Aggregation {
    /// One of the standard's. `name` is in capitals.
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "COUNT" => Self::Count,
            "SUM" => Self::Sum,
            "AVG" => Self::Avg,
            "MIN" => Self::Min,
            "MAX" => Self::Max,
            "SAMPLE" => Self::Sample,
            "GROUP_CONCAT" => Self::GroupConcat { separator: " ".to_owned() },
            _ => return None,
        })
    }
}
