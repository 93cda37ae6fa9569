//! The marks that tools write where a value is missing, such as R's `NA` and MySQL's `\N`.
//!
//! None of them is NULL unless the spec's `nulls` says so, since `NA` is also Namibia. But `9`, `NA`, `50` is hardly
//! meant as text, in which `NA` would be the greatest. So a mark among numbers or dates is pointed out.

use itertools::Itertools;

use super::spelling::Spelling;
use super::texts::{Span, Texts};
use super::types::Use;
use super::{Settings, TextType};

/// So many cells with nothing but marks are taken for the start of a sparse column, and fewer for words.
const SPARSE_ROWS: usize = 1000;

pub fn is_mark(cell: &str) -> bool {
    const MARKS: [&str; 12] =
        ["NA", "N/A", "#N/A", "<NA>", "\\N", "NULL", "NaN", "NaT", "None", "?", "-", "."];
    cell.len() <= 4 && MARKS.iter().any(|mark| mark.eq_ignore_ascii_case(cell))
}

/// The line of a spec that declares these marks.
pub(super) fn setting<'a>(marks: impl IntoIterator<Item = &'a str>) -> String {
    format!("nulls = {:?}", marks.into_iter().collect_vec())
}

/// Empties the cells that are NULL.
pub(super) fn blank(text: &str, spans: &mut [Span], is_null: impl Fn(&str) -> bool) {
    spans
        .iter_mut()
        .filter(|span| is_null(text[span.range()].trim_ascii()))
        .for_each(|span| span.end = span.start);
}

/// Each mark with the first row that has it.
pub(super) fn all_in(cells: Texts<'_>) -> Vec<(usize, &str)> {
    let marks = cells.iter().map(str::trim_ascii).enumerate().filter(|(_, cell)| is_mark(cell));
    marks.unique_by(|(_, mark)| *mark).collect()
}

/// The marks of a column that would not be text without them. It was of the type `known` up to the cell at `row`.
pub(super) fn among_values<'a>(
    cells: Texts<'a>,
    row: usize,
    known: TextType,
    used_as: Use,
    settings: &Settings,
) -> Vec<(usize, &'a str)> {
    let is_spelled = |cells| {
        Spelling::candidates(settings, used_as).into_iter().any(|spelling| spelling.fits(cells, used_as))
    };
    // This is where plain text leaves, after a look at one cell.
    if !is_mark(cells.value(row).trim_ascii()) && !is_spelled(cells.only(row)) {
        return Vec::new();
    }
    let mut spans = cells.spans.to_vec();
    blank(cells.text, &mut spans, is_mark);
    let others = Texts { spans: &spans, ..cells };
    let has_values =
        known != TextType::Empty || cells.len() >= SPARSE_ROWS || spans.iter().any(|span| span.len() > 0);
    let is_typed = TextType::any_holds(others, used_as)
        || Spelling::candidates(settings, used_as).into_iter().any(|spelling| spelling.fits(others, used_as));
    if has_values && is_typed { all_in(cells) } else { Vec::new() }
}
