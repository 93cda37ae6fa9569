//! The three ways to write a quote that is part of a value, and the signs that a file uses another than was thought.
//!
//! ```text
//! doubled      "the ""A"" side"     as in RFC 4180
//! backslash    "the \"A\" side"     as R, Spark and MySQL write it
//! none         the "A" side         as in most files with tabs
//! ```
//!
//! Read as doubled, the second has text after its closing quote, and a value of the third that starts with a quote
//! swallows rows up to the next. In a file's first lines such a [`Stray`] changes the reading. Later it is reported.

use graphcube_planner::spec::Quotes;

use super::records::{Records, Syntax};

/// The least harmful comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stray {
    /// Text follows a closing quote.
    Text,
    /// What lies between two quotes could be a further row.
    Lines,
    /// It hardly is anything else.
    Rows,
    /// A backslash comes before a quote, and text after a closing one.
    Backslash,
}

/// Whether the byte at `position` is a quote that a backslash escapes.
pub(super) fn is_escaped(text: &[u8], position: usize) -> bool {
    text[position] == b'"'
        && text[..position].iter().rev().take_while(|byte| **byte == b'\\').count() % 2 == 1
}

/// Leaves a field's value at its start, and gives the length of that. Spaces fill the rest.
pub(super) fn unescape(field: &mut [u8], is_quoted: bool, backslash: bool) -> (usize, Option<Stray>) {
    let (mut read, mut length, mut in_quotes) = (usize::from(is_quoted), 0, is_quoted);
    let (mut has_tail, mut follows_backslash) = (false, false);
    while let Some(&(mut byte)) = field.get(read) {
        read += 1;
        if backslash && byte == b'\\' && matches!(field.get(read), Some(b'"' | b'\\')) {
            byte = field[read];
            read += 1;
        } else if in_quotes && byte == b'"' {
            follows_backslash |= !backslash && field[..length].ends_with(b"\\");
            in_quotes = field.get(read) == Some(&b'"');
            if !in_quotes {
                has_tail = !field[read..].trim_ascii().is_empty();
                continue;
            }
            read += 1;
        }
        field[length] = byte;
        length += 1;
    }
    field[length..].fill(b' ');
    (length, has_tail.then_some(if follows_backslash { Stray::Backslash } else { Stray::Text }))
}

/// How many rows of `text` go wrong under this syntax. If it is not `whole`, it may end inside quotes.
fn faults(text: &[u8], whole: bool, skip: u64, syntax: Syntax, width: usize) -> usize {
    let (mut records, mut faults) = (Records::new(text, syntax, ""), 0);
    loop {
        match records.skip_lines(skip).and_then(|()| records.advance_to_filled()) {
            Ok(true) => {
                let is_stray = records.stray().is_some_and(|stray| stray != Stray::Lines);
                faults += usize::from(is_stray || records.spans().len() != width);
            }
            Ok(false) => return faults,
            Err(_) => return faults + usize::from(whole),
        }
    }
}

/// The way of a file that starts with `head`, and whose rows of `width` fields come after `skip` lines.
pub(super) fn detect(head: &[u8], whole: bool, skip: u64, syntax: Syntax, width: usize) -> Quotes {
    let has_escapes = memchr::memmem::find(head, b"\\\"").is_some();
    let may_be_bare = syntax.separator == b'\t' && memchr::memchr(b'"', head).is_some();
    if !has_escapes && !may_be_bare {
        return Quotes::Doubled;
    }
    let lines = if whole { head } else { &head[..memchr::memrchr2(b'\n', b'\r', head).unwrap_or(0)] };
    let faults = |quotes| faults(lines, whole, skip, Syntax { quotes, ..syntax }, width);
    // A writer that quotes values would have closed most of them.
    let is_mostly_open = || {
        let opened = lines.split(|byte| b"\t\r\n".contains(byte)).filter(|cell| cell.starts_with(b"\""));
        opened.map(|cell| if cell[1..].ends_with(b"\"") { -1 } else { 1 }).sum::<i64>() > 0
    };
    match faults(Quotes::Doubled) {
        0 => Quotes::Doubled,
        usual if has_escapes && faults(Quotes::Backslash) < usual => Quotes::Backslash,
        _ if may_be_bare && is_mostly_open() && faults(Quotes::None) == 0 => Quotes::None,
        _ => Quotes::Doubled,
    }
}
