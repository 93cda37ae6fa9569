//! Functions of text. Cypher takes their corners from Java.
//!
//! Ten million as a float is written `1.0E7`, `replace('ab', '', '-')` is `-a-b-`, and `\d` in a regular expression
//! is a digit from 0 to 9 and none of another script.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, ListBuilder, StringViewArray, StringViewBuilder};
use arrow::compute::regexp_is_match_scalar;
use datafusion::common::cast::{as_float64_array, as_string_view_array};
use datafusion::error::Result;
use graphcube_error::Error;
use itertools::izip;

/// Of what `replace` gives for one batch of rows, since no memory limit sees it.
const MOST_BYTES: usize = 256 << 20;

pub(super) fn of_float(floats: &ArrayRef) -> Result<ArrayRef> {
    let written = |x: f64| match x.abs() {
        size if size.is_nan() => "NaN".to_owned(),
        f64::INFINITY => format!("{}Infinity", if x < 0.0 { "-" } else { "" }),
        0.0 | 1e-3..1e7 => format!("{x:?}"),
        _ => match format!("{x:E}") {
            text if text.contains('.') => text,
            text => text.replace('E', ".0E"),
        },
    };
    Ok(Arc::new(as_float64_array(floats)?.iter().map(|x| x.map(written)).collect::<StringViewArray>()))
}

pub(super) fn to_float(texts: &ArrayRef) -> Result<ArrayRef> {
    // Rust would also read the words `inf` and `nan`.
    let is_number = |text: &&str| {
        text.contains(|c: char| c.is_ascii_digit()) || matches!(*text, "NaN" | "Infinity" | "-Infinity")
    };
    let read = |text: Option<&str>| text.map(str::trim).filter(is_number)?.parse::<f64>().ok();
    Ok(Arc::new(as_string_view_array(texts)?.iter().map(read).collect::<Float64Array>()))
}

pub(super) fn split(texts: &ArrayRef, separators: &ArrayRef) -> Result<ArrayRef> {
    let mut lists = ListBuilder::new(StringViewBuilder::new());
    for row in izip!(as_string_view_array(texts)?, as_string_view_array(separators)?) {
        match row {
            (Some(text), Some("")) if !text.is_empty() => {
                lists.append_value(text.chars().map(|character| Some(character.to_string())));
            }
            (Some(""), Some(_)) => lists.append_value([Some("")]),
            (Some(text), Some(separator)) => lists.append_value(text.split(separator).map(Some)),
            (None, _) | (_, None) => lists.append_null(),
        }
    }
    Ok(Arc::new(lists.finish()))
}

pub(super) fn replace(texts: &ArrayRef, old: &ArrayRef, new: &ArrayRef) -> Result<ArrayRef> {
    let mut added = 0;
    let replaced = |row: (Option<&str>, Option<&str>, Option<&str>)| {
        let (Some(text), Some(old), Some(new)) = row else { return Ok(None) };
        if new.len() > old.len() {
            added += text.matches(old).count() * (new.len() - old.len());
        }
        match added > MOST_BYTES {
            true => {
                Err(Error::Limit("`replace` would make more than 256 MB at once; ask for less".to_owned()))
            }
            false => Ok(Some(text.replace(old, new))),
        }
    };
    let rows = izip!(as_string_view_array(texts)?, as_string_view_array(old)?, as_string_view_array(new)?);
    Ok(Arc::new(rows.map(replaced).collect::<Result<StringViewArray, Error>>()?))
}

pub(super) fn regex(patterns: &ArrayRef) -> Result<ArrayRef> {
    let patterns = as_string_view_array(patterns)?.iter().map(|pattern| pattern.map(translated).transpose());
    Ok(Arc::new(patterns.collect::<Result<StringViewArray, Error>>()?))
}

/// A Java pattern as one of the `regex` crate that must match the whole text.
fn translated(pattern: &str) -> Result<String, Error> {
    // `(?U)` makes Java's classes those of Unicode, which ours are anyway.
    let (is_ascii, rest) = pattern.strip_prefix("(?U)").map_or((true, pattern), |rest| (false, rest));
    let (mut ours, mut characters) = (String::new(), rest.chars());
    while let Some(character) = characters.next() {
        let escaped = if character == '\\' { characters.next() } else { None };
        match escaped {
            Some('d') if is_ascii => ours += "[[:digit:]]",
            Some('D') if is_ascii => ours += "[[:^digit:]]",
            Some('w') if is_ascii => ours += "[[:word:]]",
            Some('W') if is_ascii => ours += "[[:^word:]]",
            Some('s') if is_ascii => ours += "[[:space:]]",
            Some('S') if is_ascii => ours += "[[:^space:]]",
            // Escaped, these would be the ends of a word.
            Some(bracket @ ('<' | '>')) => ours.push(bracket),
            _ => ours.extend([character].into_iter().chain(escaped)),
        }
    }
    match regexp_is_match_scalar(&StringViewArray::new_null(0), &ours, None) {
        // With `R`, a dot stops at a carriage return too.
        Ok(_) => Ok(format!("^(?R:{ours})$")),
        Err(_) => Err(Error::Mistake(format!(
            "`{pattern}` is no supported regular expression; it must be well formed, without look-around, \
             back-references or `\\Q`"
        ))),
    }
}
