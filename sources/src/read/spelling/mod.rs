//! Settles how a file spells its numbers and dates.
//!
//! Each column starts with every [`Spelling`], and each cell rules some out: `1,5` leaves the decimal comma, and
//! `31/01/2024` leaves day first. Where two are left that read a cell differently, the file's other columns
//! decide, then its separator. Failing those the column is ambiguous, and is never guessed.

mod dates;
mod numbers;

use graphcube_planner::spec::DateOrder;
use itertools::Itertools;
pub(super) use numbers::may_be_grouped;
use serde::{Deserialize, Serialize};

use super::Settings;
use super::cells::Block;
use super::texts::{Span, Texts};
use super::types::Use;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum Spelling {
    /// With this decimal mark.
    Number(char),
    Date(DateOrder),
    /// Ids that went through floats, as in `7.0`.
    WholeId,
}

use Spelling::*;

/// A cell and its row.
pub(super) type Example = (u64, String);

pub(super) enum Verdict {
    /// The column is read as it is written.
    Plain,
    /// With what was assumed, if anything.
    Spelled(Spelling, Option<String>),
    /// The cause, and the setting that settles it.
    Ambiguous { example: Example, cause: &'static str, setting: &'static str },
    /// No spelling fits from this cell on.
    Stray(Example),
}

impl Spelling {
    pub fn candidates(settings: &Settings, used_as: Use) -> Vec<Self> {
        let numbers =
            settings.options.decimal.map_or(vec!['.', ','], |mark| vec![mark]).into_iter().map(Number);
        let dates = settings.options.dates.map_or(vec![DateOrder::Dmy, DateOrder::Mdy], |order| vec![order]);
        match used_as {
            Use::Key => vec![WholeId],
            Use::Number => numbers.collect(),
            Use::Any => numbers.chain(dates.into_iter().map(Date)).collect(),
        }
    }

    /// Puts the plain spelling of a cell in `out`, if it is spelled this way.
    fn respell<'a>(self, cell: &'a str, used_as: Use, out: &mut String) -> Option<(&'a str, dates::Traits)> {
        out.clear();
        match self {
            Number(mark) => numbers::respell(cell, mark, used_as == Use::Number, out)
                .map(|unit| (unit, Default::default())),
            Date(order) => dates::respell(cell, order, out).map(|traits| ("", traits)),
            WholeId => {
                out.push_str(cell.strip_suffix(".0").unwrap_or(cell));
                out.parse::<i64>().ok().filter(|id| id.to_string() == *out).map(|_| Default::default())
            }
        }
    }

    pub fn fits(self, cells: Texts, used_as: Use) -> bool {
        let mut out = String::new();
        filled(cells).all(|(_, cell)| self.respell(cell, used_as, &mut out).is_some())
    }

    /// The cells in their plain spelling, as a text and its spans.
    pub fn apply(self, cells: Texts, used_as: Use) -> (String, Vec<Span>) {
        let (mut text, mut out) = (String::new(), String::new());
        let spans = cells.iter().map(str::trim).map(|cell| {
            let plain = if self.respell(cell, used_as, &mut out).is_some() { &out } else { cell };
            Span::appended(&mut text, plain)
        });
        let spans = spans.collect();
        (text, spans)
    }

    fn is_like(self, other: Self) -> bool {
        std::mem::discriminant(&self) == std::mem::discriminant(&other)
    }
}

fn filled(cells: Texts<'_>) -> impl Iterator<Item = (usize, &str)> {
    cells.iter().map(str::trim).enumerate().filter(|(_, cell)| !cell.is_empty())
}

/// What the cells of one column show.
struct Evidence {
    used_as: Use,
    /// The spellings that fit every cell, each with the first cell that it changes.
    left: Vec<(Spelling, Option<Example>)>,
    /// The first cell that two spellings read differently.
    disputed: Option<Example>,
    stray: Option<Example>,
    currency: String,
    traits: dates::Traits,
}

impl Evidence {
    fn add(&mut self, cell: &str, line: u64, [first, other]: &mut [String; 2]) {
        let (example, mut read) = (|| (line, cell.to_owned()), false);
        self.left.retain_mut(|(spelling, changed)| {
            let out = if read { &mut *other } else { &mut *first };
            let Some((currency, traits)) = spelling.respell(cell, self.used_as, out) else { return false };
            if self.currency.is_empty() {
                self.currency.push_str(currency);
            }
            self.traits.dotted |= traits.dotted;
            self.traits.short_year |= traits.short_year;
            if out != cell {
                changed.get_or_insert_with(example);
            }
            if std::mem::replace(&mut read, true) && first != other {
                self.disputed.get_or_insert_with(example);
            }
            // Amounts in two currencies must not be added up.
            currency.is_empty() || currency == self.currency
        });
        if self.left.is_empty() {
            self.stray = Some(example());
        }
    }
}

/// The evidence of a whole file.
pub(super) struct Survey<'a> {
    settings: &'a Settings,
    columns: Vec<Evidence>,
    separator: Option<u8>,
}

impl<'a> Survey<'a> {
    pub fn new(settings: &'a Settings) -> Self {
        Self { settings, columns: Vec::new(), separator: None }
    }

    pub fn add(&mut self, block: &Block) {
        self.separator = block.separator;
        for heading in &block.headings[self.columns.len()..] {
            let used_as = Use::of(&heading.name, self.settings);
            let left =
                Spelling::candidates(self.settings, used_as).into_iter().map(|spelling| (spelling, None));
            let (disputed, stray, currency, traits) = Default::default();
            self.columns.push(Evidence { used_as, left: left.collect(), disputed, stray, currency, traits });
        }
        let mut buffers = Default::default();
        for (position, evidence) in self.columns.iter_mut().enumerate() {
            for (row, cell) in filled(block.rows.column(position)) {
                if evidence.left.is_empty() {
                    break;
                }
                evidence.add(cell, block.rows.lines[row], &mut buffers);
            }
        }
    }

    /// The one spelling of this kind that other columns prove, if they agree.
    fn proven(&self, kind: Spelling) -> Option<Spelling> {
        let proofs = self.columns.iter().filter_map(|column| column.left.iter().exactly_one().ok());
        proofs.map(|(spelling, _)| *spelling).filter(|spelling| spelling.is_like(kind)).all_equal_value().ok()
    }

    pub fn verdict(&self, column: usize) -> Verdict {
        let Some(evidence) = self.columns.get(column) else { return Verdict::Plain };
        let Some((first, _)) = evidence.left.first() else {
            return evidence.stray.clone().map_or(Verdict::Plain, Verdict::Stray);
        };
        let changed_by = |spelling| evidence.left.iter().find(|(left, _)| *left == spelling)?.1.as_ref();
        let has_commas = changed_by(Number('.')).is_some_and(|(_, cell)| cell.contains(','));
        let is_english = matches!(self.separator, None | Some(b','));
        let (spelling, assumed) = match (&evidence.disputed, *first, self.proven(*first)) {
            (None, Number(','), _) if is_english && self.settings.options.decimal.is_none() => (*first, true),
            (None, ..) => (*first, false),
            _ if evidence.left.len() == 1 => (*first, false),
            (_, Number(_), _) if is_english && changed_by(Number('.')).is_none() => (Number('.'), false),
            (_, _, Some(proven)) => (proven, false),
            (_, Date(_), _) if evidence.traits.dotted => (Date(DateOrder::Dmy), false),
            (_, Number(_), _) if ["$", "£", "US$"].contains(&evidence.currency.as_str()) => {
                (Number('.'), false)
            }
            (_, Number(_), _) if has_commas && is_english => (Number('.'), true),
            (_, Number(_), _) if has_commas && self.separator == Some(b';') => (Number(','), true),
            (_, Number(_), _) if changed_by(Number('.')).is_none() && self.separator != Some(b';') => {
                (Number('.'), false)
            }
            (Some(example), kind, _) => {
                let (cause, setting) = match kind {
                    Date(_) => ("could have the day or the month first", "dates = \"dmy\" or \"mdy\""),
                    _ => ("could be a fraction or group thousands", "decimal = \".\" or \",\""),
                };
                return Verdict::Ambiguous { example: example.clone(), cause, setting };
            }
        };
        let Some((line, cell)) = changed_by(spelling) else { return Verdict::Plain };
        let remedy = match spelling {
            Date(_) if evidence.traits.short_year => {
                Some("years of two digits are taken to lie in 1969 to 2068")
            }
            _ => {
                assumed.then_some("set `decimal` to confirm or correct that, or name the column in `as_text`")
            }
        };
        let mut plain = String::new();
        spelling.respell(cell, evidence.used_as, &mut plain);
        Verdict::Spelled(
            spelling,
            remedy.map(|remedy| format!("row {line}: `{cell}` is read as {plain}; {remedy}")),
        )
    }
}
