//! RDF terms as text. This spelling is stored, and so is part of the store's format.
//!
//! An IRI or a blank node stands as it is. A literal is `"Oslo"`, `"Oslo"@no` or `"7"^^` and its datatype. Nothing
//! is escaped, since only the last quote counts: no IRI or language tag has one.

use serde::{Deserialize, Serialize};

/// The label that holds every triple.
pub const TRIPLES: &str = "triples";
pub const XSD: &str = "http://www.w3.org/2001/XMLSchema#";
pub const TYPE: &str = "http://www.w3.org/1999/02/22-rdf-syntax-ns#type";
/// The class of everything that is no literal.
pub const RESOURCE: &str = "http://www.w3.org/2000/01/rdf-schema#Resource";
/// Those that need no declaration.
pub const PREFIXES: [(&str, &str); 3] = [
    ("rdf", "http://www.w3.org/1999/02/22-rdf-syntax-ns#"),
    ("rdfs", "http://www.w3.org/2000/01/rdf-schema#"),
    ("xsd", XSD),
];
const LANGUAGE_STRING: &str = "http://www.w3.org/1999/02/22-rdf-syntax-ns#langString";
const STRING: &str = "http://www.w3.org/2001/XMLSchema#string";

pub fn literal(text: &str, language: Option<&str>, datatype: &str) -> String {
    match language {
        Some(language) => format!("\"{text}\"@{language}"),
        None if datatype == STRING => format!("\"{text}\""),
        None => format!("\"{text}\"^^{datatype}"),
    }
}

/// A literal's text, and what follows it.
fn parts(term: &str) -> Option<(&str, &str)> {
    term.strip_prefix('"')?.rsplit_once('"')
}

pub fn text(term: &str) -> &str {
    parts(term).map_or(term, |(text, _)| text)
}

/// Empty for a literal that has none.
pub fn language(term: &str) -> Option<&str> {
    parts(term).map(|(_, rest)| rest.strip_prefix('@').unwrap_or_default())
}

pub fn datatype(term: &str) -> Option<&str> {
    let (_, rest) = parts(term)?;
    Some(rest.strip_prefix("^^").unwrap_or(if rest.is_empty() { STRING } else { LANGUAGE_STRING }))
}

/// What some terms have in common.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Terms {
    Resources,
    Integers,
    Numbers,
    Truths,
    Dates,
    Times,
    Texts,
    /// With a language.
    Tagged,
    Mixed,
}

impl Terms {
    pub const ALL: [Self; 9] = {
        use Terms::*;
        [Resources, Integers, Numbers, Truths, Dates, Times, Texts, Tagged, Mixed]
    };

    /// A literal that its datatype does not allow has nothing in common with any.
    pub fn of(term: &str) -> Self {
        let Some((text, rest)) = parts(term) else { return Self::Resources };
        let Some(datatype) = rest.strip_prefix("^^") else {
            return if rest.is_empty() { Self::Texts } else { Self::Tagged };
        };
        let name = datatype.strip_prefix(XSD).unwrap_or_default();
        let is_whole = ["nteger", "long", "Long", "int", "Int", "short", "Short", "byte", "Byte"]
            .iter()
            .any(|end| name.ends_with(end));
        match name {
            _ if is_whole && text.parse::<i64>().is_ok() => Self::Integers,
            _ if (is_whole || ["decimal", "double", "float"].contains(&name))
                && text.parse::<f64>().is_ok() =>
            {
                Self::Numbers
            }
            "boolean" if ["true", "false", "1", "0"].contains(&text) => Self::Truths,
            "date" if is_day(text) && text.len() == 10 => Self::Dates,
            "dateTime" if is_day(text) && text.get(10..11) == Some("T") => Self::Times,
            _ => Self::Mixed,
        }
    }

    #[must_use]
    pub fn or(self, other: Self) -> Self {
        match (self, other) {
            _ if self == other => self,
            (Self::Integers | Self::Numbers, Self::Integers | Self::Numbers) => Self::Numbers,
            _ => Self::Mixed,
        }
    }
}

/// Whether `text` starts with a day of the calendar.
fn is_day(text: &str) -> bool {
    let number = |range| text.get(range).and_then(|digits: &str| digits.parse::<u32>().ok());
    let (Some(year), Some(month @ 1..=12), Some(day @ 1..)) = (number(0..4), number(5..7), number(8..10))
    else {
        return false;
    };
    let is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    day <= if month == 2 { 28 + u32::from(is_leap) } else { 30 + (month + month / 8) % 2 }
}

/// The objects of one predicate.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Predicate {
    pub triples: u64,
    pub objects: Terms,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_literal_keeps_whatever_its_text_holds() {
        let term = literal("a \"b\"@en", Some("de"), "");
        assert_eq!(
            (text(&term), language(&term), Terms::of(&term)),
            ("a \"b\"@en", Some("de"), Terms::Tagged)
        );
        let typed = |text: &str, name: &str| Terms::of(&literal(text, None, &format!("{XSD}{name}")));
        assert_eq!(
            [typed("7", "int"), typed("x", "int"), typed("7", "string")],
            [Terms::Integers, Terms::Mixed, Terms::Texts]
        );
        assert_eq!([typed("2024-02-29", "date"), typed("2023-09-31", "date")], [Terms::Dates, Terms::Mixed]);
    }
}
