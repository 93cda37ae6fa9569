//! What a stored term means, and SPARQL's rules for comparing and casting it.
//!
//! `"1"^^xsd:int` and `"1.0"^^xsd:decimal` are two terms with one value, so they are equal. Whether `"a"^^x:code` and
//! `"b"^^x:code` are equal cannot be told without knowing `x:code`. That is an error in SPARQL, and `None` here.

use std::cmp::Ordering;

use super::{Moment, Number, Numeric, STRING, XSD, literal, parts, typed};

#[derive(Debug, Clone, Copy)]
pub enum Value<'a> {
    /// An IRI or a blank node.
    Resource(&'a str),
    Number(Number),
    Truth(bool),
    Moment(Moment<'a>),
    Text(&'a str),
    Tagged {
        text: &'a str,
        language: &'a str,
    },
    /// Of a datatype that we do not know, or that does not allow its text.
    Unknown {
        text: &'a str,
        datatype: &'a str,
    },
}

fn truth(text: &str) -> Option<bool> {
    match text {
        "true" | "1" => Some(true),
        "false" | "0" => Some(false),
        _ => None,
    }
}

impl<'a> Value<'a> {
    pub fn of(term: &'a str) -> Self {
        let Some((text, rest)) = parts(term) else { return Self::Resource(term) };
        let Some(datatype) = rest.strip_prefix("^^") else {
            return rest
                .strip_prefix('@')
                .map_or(Self::Text(text), |language| Self::Tagged { text, language });
        };
        let known = datatype.strip_prefix(XSD).and_then(|name| match name {
            "boolean" => truth(text).map(Self::Truth),
            _ => Number::parse(text, name)
                .map(Self::Number)
                .or_else(|| Moment::parse(text, name).map(Self::Moment)),
        });
        known.unwrap_or(Self::Unknown { text, datatype })
    }

    pub fn number(self) -> Option<Number> {
        if let Self::Number(number) = self { Some(number) } else { None }
    }

    pub fn moment(self) -> Option<Moment<'a>> {
        if let Self::Moment(moment) = self { Some(moment) } else { None }
    }

    /// Its effective boolean value, which is what a `FILTER` tests.
    pub fn holds(self) -> Option<bool> {
        match self {
            Self::Truth(truth) => Some(truth),
            Self::Number(number) => Some(number.float != 0.0 && !number.float.is_nan()),
            Self::Text(text) | Self::Tagged { text, .. } => Some(!text.is_empty()),
            Self::Unknown { datatype, .. } => {
                let name = datatype.strip_prefix(XSD)?;
                (name == "boolean" || Numeric::of(name).is_some()).then_some(false)
            }
            Self::Resource(_) | Self::Moment(_) => None,
        }
    }

    pub fn equals(self, other: Self) -> Option<bool> {
        use Value::*;
        match (self, other) {
            (Resource(a), Resource(b)) => Some(a == b),
            (Tagged { text: a, language: ours }, Tagged { text: b, language: theirs }) => {
                Some((a, ours) == (b, theirs))
            }
            (Resource(_) | Tagged { .. }, _) | (_, Resource(_) | Tagged { .. }) => Some(false),
            (Unknown { text: a, datatype: ours }, Unknown { text: b, datatype: theirs }) => {
                ((a, ours) == (b, theirs)).then_some(true)
            }
            (Unknown { .. }, _) | (_, Unknown { .. }) => None,
            (Moment(a), Moment(b)) if a.parts == b.parts => a.compare(b).map(Ordering::is_eq),
            // Values of different kinds have no order, and are not equal.
            _ => Some(self.is(Ordering::is_eq, other) == Some(true)),
        }
    }

    /// Whether its order against `other` passes `test`.
    pub fn is(self, test: fn(Ordering) -> bool, other: Self) -> Option<bool> {
        use Value::*;
        match (self, other) {
            (Number(a), Number(b)) => Some(a.compare(b).is_some_and(test)),
            (Moment(a), Moment(b)) => a.compare(b).map(test),
            (Truth(a), Truth(b)) => Some(test(a.cmp(&b))),
            (Text(a), Text(b)) => Some(test(a.cmp(b))),
            (Tagged { text: a, language: ours }, Tagged { text: b, language: theirs }) if ours == theirs => {
                Some(test(a.cmp(b)))
            }
            _ => None,
        }
    }
}

/// `term` as the datatype of this name in XML Schema. For `date` and `dateTime`, the result is whichever it spells.
pub fn cast(term: &str, name: &str) -> Option<String> {
    let string = |text: &str| literal(text, None, STRING);
    let spell_truth = |truth: bool| typed(&truth.to_string(), "boolean");
    let spell_number = |number: Number| typed(&number.text(), name);
    match (name, Value::of(term)) {
        ("string", Value::Number(number)) => Some(string(&number.text())),
        ("string", Value::Truth(truth)) => Some(string(&truth.to_string())),
        ("string", _) => Some(string(super::text(term))),
        ("boolean", Value::Text(text)) => truth(text.trim()).map(spell_truth),
        ("boolean", value @ (Value::Number(_) | Value::Truth(_))) => value.holds().map(spell_truth),
        ("date" | "dateTime", Value::Text(_) | Value::Moment(_)) => {
            let text = super::text(term).trim();
            ["date", "dateTime"]
                .into_iter()
                .find(|own| Moment::parse(text, own).is_some())
                .map(|own| typed(text, own))
        }
        (_, Value::Number(number)) => number.cast(name).map(spell_number),
        (_, Value::Text(text)) => Number::parse(text.trim(), name).map(spell_number),
        (_, Value::Truth(truth)) => Number::parse(if truth { "1" } else { "0" }, name).map(spell_number),
        (_, Value::Resource(_) | Value::Moment(_) | Value::Tagged { .. } | Value::Unknown { .. }) => None,
    }
}
