//! RDF terms as text. This spelling is stored, and so is part of the store's format.
//!
//! An IRI or a blank node stands as it is. A literal is `"Oslo"`, `"Oslo"@no` or `"7"^^` and its datatype. Nothing
//! is escaped, since only the last quote counts: no IRI or language tag has one.
//!
//! [`Value`] is what one term means, and [`Terms`] what those of a whole column have in common.

mod moment;
mod number;
#[cfg(test)]
mod tests;
mod value;

pub use moment::{Moment, Parts};
pub use number::{Number, Numeric};
use serde::{Deserialize, Serialize};
pub use value::{Value, cast};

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
pub const STRING: &str = "http://www.w3.org/2001/XMLSchema#string";

pub fn literal(text: &str, language: Option<&str>, datatype: &str) -> String {
    match language {
        Some(language) => format!("\"{text}\"@{language}"),
        None if datatype == STRING => format!("\"{text}\""),
        None => format!("\"{text}\"^^{datatype}"),
    }
}

/// A literal of the datatype that has this name in XML Schema, other than `string`.
pub fn typed(text: &str, name: &str) -> String {
    ["\"", text, "\"^^", XSD, name].concat()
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

/// What some terms have in common. A build stores it for each predicate.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Terms {
    Resources,
    /// Of 64 bits.
    Integers,
    Numbers,
    Truths,
    /// With no zone.
    Dates,
    Times,
    Texts,
    /// With a language.
    Tagged,
    /// Anything.
    Mixed,
    /// Anything, but each number among them is one of the `Integers`.
    MixedWhole,
}

impl Terms {
    pub const ALL: [Self; 10] = {
        use Terms::*;
        [Resources, Integers, Numbers, Truths, Dates, Times, Texts, Tagged, Mixed, MixedWhole]
    };

    pub fn of(term: &str) -> Self {
        match Value::of(term) {
            Value::Resource(_) => Self::Resources,
            Value::Number(number) if number.whole().is_some() => Self::Integers,
            Value::Number(_) => Self::Numbers,
            Value::Truth(_) => Self::Truths,
            Value::Moment(Moment { parts: Parts::Date, offset: None, .. }) => Self::Dates,
            Value::Moment(Moment { parts: Parts::DateTime, .. }) => Self::Times,
            Value::Text(_) => Self::Texts,
            Value::Tagged { .. } => Self::Tagged,
            Value::Moment(_) | Value::Unknown { .. } => Self::MixedWhole,
        }
    }

    #[must_use]
    pub fn or(self, other: Self) -> Self {
        match (self, other) {
            _ if self == other => self,
            (Self::Integers | Self::Numbers, Self::Integers | Self::Numbers) => Self::Numbers,
            _ if self.has_fractions() || other.has_fractions() => Self::Mixed,
            _ => Self::MixedWhole,
        }
    }

    pub fn is_mixed(self) -> bool {
        matches!(self, Self::Mixed | Self::MixedWhole)
    }

    /// Whether a number among them may be other than an integer of 64 bits.
    pub fn has_fractions(self) -> bool {
        matches!(self, Self::Numbers | Self::Mixed)
    }
}

/// The objects of one predicate.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Predicate {
    pub triples: u64,
    pub objects: Terms,
}
