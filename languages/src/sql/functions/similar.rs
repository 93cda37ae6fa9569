//! Turns a pattern of `SIMILAR TO` into a regular expression: `v%(e|o)` becomes `(?s)^(?:v.*(e|o))$`.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StringArray};
use arrow::datatypes::DataType;
use datafusion::common::exec_err;
use datafusion::error::Result;

use super::simple::{Simple, is_text};

pub(super) fn similar_to_escape() -> Simple {
    let types = |types: &[DataType]| {
        (types.len() == 2 && types.iter().all(is_text)).then(|| (vec![DataType::Utf8; 2], DataType::Utf8))
    };
    Simple::new("similar_to_escape", "SIMILAR TO takes a pattern of text", types, translate_all)
}

fn translate_all(args: &[ArrayRef]) -> Result<ArrayRef> {
    let rows = args[0].as_string::<i32>().iter().zip(args[1].as_string::<i32>());
    let rows = rows.map(|(pattern, escape)| pattern.zip(escape).map(|(a, b)| translate(a, b)).transpose());
    Ok(Arc::new(rows.collect::<Result<StringArray>>()?))
}

fn translate(pattern: &str, escape: &str) -> Result<String> {
    if escape.chars().count() > 1 {
        return exec_err!("ESCAPE takes one character, and not '{escape}'");
    }
    let (mut characters, mut regex, mut brackets) = (pattern.chars(), String::from("(?s)^(?:"), 0usize);
    while let Some(character) = characters.next() {
        match character {
            _ if escape.contains(character) => match characters.next() {
                // `\<` and `\>` would match the edge of a word.
                Some(plain) if !plain.is_ascii() || "<>".contains(plain) => regex.push(plain),
                Some(escaped) => regex.extend(['\\', escaped]),
                None => return exec_err!("the pattern '{pattern}' ends in its ESCAPE"),
            },
            '\\' => regex += r"\\",
            '[' | ']' => {
                brackets = if character == '[' { brackets + 1 } else { brackets.saturating_sub(1) };
                regex.push(character);
            }
            _ if brackets > 0 => regex.push(character),
            '%' => regex += ".*",
            '_' => regex.push('.'),
            '.' | '^' | '$' => regex.extend(['\\', character]),
            _ => regex.push(character),
        }
    }
    Ok(regex + ")$")
}
