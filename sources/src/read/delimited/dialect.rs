//! Finds the separator and the header from the first lines of a file.
//!
//! Each possible separator is tried, and the one that makes the best table wins. Split at commas, the lines
//! `id;price` and `7;1,50` have one field and two. Split at semicolons they have two each, and the first names the
//! table's id. So the separator is `;`.
//!
//! Spaces are in all kinds of text. They part the columns only of numbers, or of a file that nothing else makes a table.

use graphcube_planner::spec::Quotes;
use itertools::Itertools;

use super::records::{Records, Syntax};
use super::{SNIFFED_BYTES, comments, quotes};
use crate::read::header::{Row, SNIFFED_ROWS, after_title, is_figure, is_header, is_numeric, names_keys};
use crate::read::{Reading, Settings};

/// Where two fit equally, the later one is taken.
const SEPARATORS: [u8; 5] = [b' ', b'|', b';', b'\t', b','];

#[derive(Debug)]
pub(super) struct Dialect {
    pub syntax: Syntax,
    /// Lines above the header, or above the rows if there is none.
    pub skip: u64,
    /// A space follows every separator, and is not part of the values.
    pub padded: bool,
    /// The number of columns, if the header follows a mark that is no part of its names.
    pub marked_width: Option<usize>,
    /// The line of a comment that could as well be the first row.
    pub doubtful_comment: Option<u64>,
    /// These three are as in [`Findings`](crate::read::Findings).
    pub has_header: Option<bool>,
    pub titles: Option<u64>,
    pub comments: Vec<String>,
}

/// A file's first lines, split in one way.
struct Trial {
    syntax: Syntax,
    rows: Vec<Row>,
    top: comments::Top,
    /// The position of the header, or of the first row if the spec gives the names.
    first: usize,
    /// The cells there, without any mark.
    cells: Vec<String>,
    /// It names the table's keys, or has as many fields as the spec has names.
    is_expected: bool,
    is_table: bool,
    /// How many of the rows below have its width.
    even: usize,
}

impl Trial {
    /// The header is the first row that names the table's keys. Failing that, it is the first that is no title.
    fn new(head: &[u8], syntax: Syntax, settings: &Settings, columns: Option<usize>) -> Self {
        let (skip, separator) = (settings.options.skip, syntax.separator);
        let rows = rows(head, syntax, skip.unwrap_or(0));
        let widths = rows.iter().filter(|row| !is_remark(row, separator)).map(|(_, row)| row.len());
        let widths = widths.sorted().collect_vec();
        let width = columns.or(widths.get(widths.len() / 2).copied()).unwrap_or(0);
        let top = if skip.is_some() { Default::default() } else { comments::top(&rows, separator, width) };
        let cells_of = |position: usize| {
            let row = &rows.get(position)?.1;
            // A spec may call the column by its mark.
            let is_wanted =
                || row[0].len() > 1 && settings.uses.to_lowercase().contains(&row[0].to_lowercase());
            let has_mark = columns.is_none() && comments::is_marked(row, separator) && !is_wanted();
            Some(if has_mark { comments::unmarked(row, width) } else { row.clone() })
        };
        let expected = match columns {
            // A row that does not fit is an error, and never a title.
            Some(_) => {
                Some(top.comments).filter(|first| rows.get(*first).is_some_and(|(_, row)| row.len() == width))
            }
            None if settings.keys.is_empty() => None,
            // A comment may speak of the keys too.
            None => (top.comments..rows.len())
                .chain((0..top.comments).rev())
                .find(|row| cells_of(*row).is_some_and(|cells| names_keys(&cells, settings))),
        };
        let is_comment = |row: usize| row < top.comments || is_remark(&rows[row], separator);
        let first = match (skip, columns) {
            (Some(_), _) => 0,
            (None, Some(_)) => top.comments,
            (None, None) => {
                expected.or(top.header).or_else(|| after_title(&rows, is_comment)).unwrap_or(top.comments)
            }
        };
        let cells = cells_of(first).unwrap_or_default();
        let mut trial = Self {
            syntax,
            rows,
            top,
            first,
            cells,
            is_expected: expected.is_some(),
            is_table: false,
            even: 0,
        };
        trial.even = trial.body().filter(|(_, row)| row.len() == trial.cells.len()).count();
        trial.is_table = trial.cells.len() > 1
            && (2 * trial.even > trial.body().count() || first <= trial.top.comments)
            && columns.is_none();
        trial
    }

    fn body(&self) -> impl Iterator<Item = &Row> {
        self.rows.iter().skip(self.first + 1).filter(|row| !is_remark(row, self.syntax.separator))
    }

    /// Whether its rows all have the same several fields. The last may be cut short.
    fn is_even(&self) -> bool {
        let rows = self.body().count();
        self.cells.len() > 1 && self.even + 1 >= rows && 2 * self.even >= rows
    }

    /// For a trial of spaces: whether those do part the columns. `has_rival` says that another separator makes a table.
    fn is_list(&self, reading: Reading, has_rival: bool) -> bool {
        let is_at_top = self.first <= self.top.comments;
        let has_figures = || self.body().all(|(_, row)| row.iter().any(|cell| is_figure(cell)));
        // A column of full names has two words in each row too.
        let is_one_column = reading.settings.uses.contains(&self.cells.join(" "))
            || (reading.file.to_lowercase().contains(".csv") && !has_figures());
        let is_wordy_list = self.is_expected || (!is_one_column && (is_at_top || has_figures()));
        self.is_even() && (is_numeric(&self.cells) || (!has_rival && is_wordy_list))
    }

    /// The greatest is the best.
    fn fit(&self) -> impl Ord + use<> {
        let has_gaps =
            self.syntax.separator == b' ' && self.body().any(|(_, row)| row.iter().any(String::is_empty));
        (self.is_expected, self.is_table, self.even, !has_gaps, self.cells.len())
    }

    fn dialect(self, head: &[u8], settings: &Settings, columns: Option<usize>) -> Dialect {
        let Self { syntax, rows, top, first, cells, .. } = &self;
        let separator = syntax.separator;
        // A value in quotes can only be read as one if no space comes before them.
        let is_padded =
            |cell: &String| cell.starts_with(' ') || cell.contains([separator as char, '"', '\n']);
        let padded = cells.len() > 1
            && separator != b' '
            && rows.get(*first).into_iter().chain(self.body()).all(|(_, row)| row[1..].iter().all(is_padded));
        let start = if self.is_expected || self.is_table { *first } else { top.comments.min(*first) };
        let skip = match (settings.options.skip, rows.get(start)) {
            (Some(skip), _) => skip,
            (None, Some((line, _))) => line - 1,
            (None, None) => rows.last().map_or(0, |(line, _)| *line),
        };
        let whole = (head.len() as u64) < SNIFFED_BYTES;
        let quotes = settings
            .options
            .quotes
            .unwrap_or_else(|| quotes::detect(head, whole, skip, *syntax, cells.len()));
        // Only a caller with no spec asks this.
        let has_header = match rows.get(start).filter(|_| settings.uses.is_empty()) {
            Some(_) if start < top.comments => (top.doubtful != Some(start)).then_some(true),
            Some((_, row)) => is_header(
                row,
                &rows[start + 1..].iter().filter(|row| !is_remark(row, separator)).collect_vec(),
            ),
            None => None,
        };
        let is_unmarked = start == *first && rows.get(start).is_some_and(|(_, row)| row != cells);
        Dialect {
            syntax: Syntax { quotes, ..*syntax },
            skip,
            padded,
            marked_width: is_unmarked.then_some(cells.len()),
            doubtful_comment: top.doubtful.filter(|_| columns.is_some()).map(|row| rows[row].0),
            has_header,
            titles: (start > top.comments).then_some(skip),
            comments: rows[..top.comments].iter().map(|(_, row)| row.join(" ")).collect(),
        }
    }
}

fn is_remark((_, row): &Row, separator: u8) -> bool {
    comments::is_remark(row[0].as_bytes(), separator, row.len())
}

/// `columns` is the width of a file whose names the spec gives.
pub(super) fn detect(head: &[u8], reading: Reading, columns: Option<usize>) -> Dialect {
    let (settings, given) = (reading.settings, reading.settings.options.separator);
    let trial = |separator, squeezed| {
        let quotes = settings.options.quotes.unwrap_or(Quotes::Doubled);
        Trial::new(head, Syntax { separator, quotes, squeezed }, settings, columns)
    };
    let separators = given.map_or(SEPARATORS.to_vec(), |separator| vec![separator]);
    let others = separators.iter().filter(|separator| **separator != b' ');
    let others = others.map(|separator| trial(*separator, false)).collect_vec();
    let has_rival = others.iter().any(|other| other.is_even() && (other.is_table || other.is_expected));
    // Single spaces come second, and so win a tie: they are read faster.
    let spaces = [true, false].into_iter().filter(|_| separators.contains(&b' ') && head.contains(&b' '));
    let spaces = spaces.map(|squeezed| trial(b' ', squeezed));
    let spaces = spaces.filter(|trial| given.is_some() || trial.is_list(reading, has_rival));
    let best = spaces.chain(others).max_by_key(Trial::fit).unwrap_or_else(|| trial(b' ', false));
    best.dialect(head, settings, columns)
}

/// The first rows and their lines. The sample may end inside a row, which is then left out or cut short.
fn rows(head: &[u8], syntax: Syntax, skip: u64) -> Vec<Row> {
    // Remarks at the top are not counted, and may hold any quotes.
    let mut remarks = Vec::new();
    let mut records = Records::new(head, Syntax { quotes: Quotes::None, ..syntax }, "");
    while head.first().is_some_and(|byte| b"#%\r\n".contains(byte))
        && let Some(row) = next_row(&mut records, skip).filter(|row| is_remark(row, syntax.separator))
    {
        remarks.push(row);
    }
    // The last may be a header, whose quotes count, unless they are open.
    let last = remarks.pop_if(|(_, row)| row.concat().matches('"').count() % 2 == 0);
    let skip = last.map(|(line, _)| line - 1).or(remarks.last().map(|(line, _)| *line)).unwrap_or(skip);
    let mut records = Records::new(head, syntax, "");
    remarks.extend(std::iter::from_fn(|| next_row(&mut records, skip)).take(SNIFFED_ROWS));
    remarks
}

fn next_row(records: &mut Records<&[u8]>, skip: u64) -> Option<Row> {
    let text = |bytes| match std::str::from_utf8(bytes) {
        Ok(text) => text.to_owned(),
        Err(_) => encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0.into_owned(),
    };
    let found = records.skip_lines(skip).and_then(|()| records.advance_to_filled()) == Ok(true);
    found.then(|| (records.line(), records.fields().map(text).collect_vec()))
}
