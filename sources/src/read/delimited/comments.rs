//! Tells what a line that starts with `#` or `%` is.
//!
//! ```text
//! # Calls in March        a remark, since a space follows the mark
//! #caller,callee,times    the header, since it has words where the rows have numbers
//! #rain,#tea,3            a row, since it is like the others
//! ann,#tea,5
//! ```
//!
//! Below the first row only remarks are comments, and only those that could not be rows.

use itertools::Itertools;

use crate::read::header::{Row, is_figure, is_header, is_usual_name};

const MARKS: [char; 2] = ['#', '%'];

/// Whether a row of `width` fields that starts with this one has a mark that stands apart, or two marks.
#[inline]
pub(super) fn is_remark(first: &[u8], separator: u8, width: usize) -> bool {
    match first {
        [b'#' | b'%'] => width == 1 || separator.is_ascii_whitespace(),
        [mark @ (b'#' | b'%'), next, ..] => next == mark || next.is_ascii_whitespace(),
        _ => false,
    }
}

/// A lone `#` before a comma is the name of a column of row numbers.
pub(super) fn is_marked(row: &[String], separator: u8) -> bool {
    row[0].starts_with(MARKS) && (row[0].len() > 1 || is_remark(row[0].as_bytes(), separator, row.len()))
}

/// The names in a marked line, for a table of this `width`.
pub(super) fn unmarked(row: &[String], width: usize) -> Vec<String> {
    let mut names = row.to_vec();
    match row[0].trim_start_matches(MARKS).trim().trim_matches('"') {
        "" if row.len() > width => _ = names.remove(0),
        "" => {}
        name => names[0] = name.to_owned(),
    }
    names
}

/// What the marked lines at the top of a file are.
#[derive(Default)]
pub(super) struct Top {
    /// How many of the rows are no data.
    pub comments: usize,
    /// The one of those that names the columns.
    pub header: Option<usize>,
    /// The last of those that could as well be data.
    pub doubtful: Option<usize>,
}

/// `width` is that of the table's rows.
pub(super) fn top(rows: &[Row], separator: u8, width: usize) -> Top {
    let marked = rows.iter().take_while(|(_, row)| is_marked(row, separator)).count();
    let is_plain_remark = |row: &[String]| is_remark(row[0].as_bytes(), separator, row.len());
    let below = |row: usize| rows.iter().skip(row + 1).filter(|(_, row)| !is_plain_remark(row)).collect_vec();
    let rows_are_marked = marked == rows.len()
        || rows[marked..].iter().any(|(_, row)| is_marked(row, separator) && !is_plain_remark(row));
    let mut top = Top::default();
    for (position, (_, row)) in rows[..marked].iter().enumerate() {
        if !is_plain_remark(row) && row.len() == width {
            match is_header(row, &below(position)) {
                Some(false) => break,
                None if rows_are_marked => break,
                None => top.doubtful = Some(position),
                Some(true) => {}
            }
        }
        top.comments += 1;
    }
    let has_usual = |names: &[String]| names.iter().any(|name| is_usual_name(name));
    let names_columns = |position: &usize| {
        let row = &rows[*position].1;
        let names = unmarked(row, width);
        let next_is_header =
            rows.get(top.comments).and_then(|(_, next)| is_header(next, &below(top.comments)));
        // Any two words fit a table of two columns that are parted by spaces.
        let is_telling = !is_plain_remark(row)
            || has_usual(&names)
            || (separator != b' ' && width > 1 && next_is_header == Some(false));
        names.len() == width
            && !names.iter().any(|name| is_figure(name))
            && (next_is_header != Some(true) || (has_usual(&names) && !has_usual(&rows[top.comments].1)))
            && is_telling
    };
    let header = top.comments.checked_sub(1).filter(names_columns);
    Top { header, ..top }
}
