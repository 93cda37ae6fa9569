//! Turns blocks of text cells into typed batches, and remembers each column's type from one block to the next.
//!
//! A column that has held `1` and `2` is of integers. At `2.5` it widens to floats. At `2,5` it would become text,
//! but that may be a number in another spelling, so the whole file is first *surveyed* to see how it writes its
//! numbers and dates. At `n/a` it does become text, unless a measure needs numbers there, which makes it an error
//! that names the row. Otherwise it is a warning, since `n/a` is one of the [`marks`] of a missing value.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Field, Schema};
use graphcube_error::Result;
use graphcube_planner::{names, refuse};
use serde::{Deserialize, Serialize};

use super::cells::{Block, Heading};
use super::spelling::{Spelling, Survey, Verdict, may_be_grouped};
use super::texts::Texts;
use super::types::{Use, declared_floats};
use super::{Findings, Settings, TextType, marks};

/// What the rows so far have shown of a column.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Column {
    data_type: TextType,
    used_as: Use,
    /// Set once the file has been surveyed.
    spelling: Option<Option<Spelling>>,
    /// Whether a point is known to be the decimal mark here.
    has_fractions: bool,
    warned: bool,
}

impl Column {
    /// What is known after the rows that showed this and those that showed `later`.
    pub fn join(&self, later: &Self) -> Self {
        Self {
            data_type: self.data_type.join(later.data_type),
            used_as: self.used_as,
            spelling: self.spelling.or(later.spelling),
            has_fractions: self.has_fractions || later.has_fractions,
            warned: self.warned || later.warned,
        }
    }

    /// Whether rows that led from `assumed` to `found` with no warning would have been read alike from here.
    pub fn confirms(&self, assumed: &Self, found: &Self) -> bool {
        let is_typed_alike = [assumed.data_type, found.data_type].contains(&self.data_type)
            || found.data_type == TextType::Empty;
        let is_spelled_alike = assumed.spelling == self.spelling && found.spelling == self.spelling;
        self.join(assumed) == *self && is_typed_alike && is_spelled_alike
    }
}

pub(super) struct Typing<'a> {
    file: &'a str,
    settings: &'a Settings,
    take_survey: &'a dyn Fn() -> Result<Survey<'a>>,
    survey: Option<Survey<'a>>,
    pub columns: Vec<Column>,
    findings: Findings,
}

impl<'a> Typing<'a> {
    pub fn new(
        file: &'a str,
        settings: &'a Settings,
        take_survey: &'a dyn Fn() -> Result<Survey<'a>>,
    ) -> Self {
        Self { file, settings, take_survey, survey: None, columns: Vec::new(), findings: Findings::default() }
    }

    pub fn report(self, findings: &mut Findings) {
        findings.warnings.extend(self.findings.warnings);
        (findings.ambiguous, findings.marks) = (self.findings.ambiguous, self.findings.marks);
    }

    pub fn batch(&mut self, block: &Block) -> Result<RecordBatch> {
        for Heading { name, floor, .. } in &block.headings[self.columns.len()..] {
            let used_as = Use::of(name, self.settings);
            let asked = self.settings.floors.iter().find(|(other, _)| names::same(other, name));
            let declared =
                if used_as == Use::Number && *floor == TextType::Text { TextType::Empty } else { *floor };
            let data_type = declared.join(asked.map_or(TextType::Empty, |(_, floor)| *floor));
            self.columns.push(Column {
                data_type,
                used_as,
                spelling: None,
                has_fractions: false,
                warned: false,
            });
        }
        let before = (self.columns.clone(), self.findings.clone());
        let mut arrays = Vec::new();
        while arrays.len() < self.columns.len() {
            match self.column(block, arrays.len())? {
                Some(array) => arrays.push(array),
                // What the survey shows may change how the columns before this one are read.
                None => {
                    self.survey = Some((self.take_survey)()?);
                    (self.columns, self.findings) = before.clone();
                    arrays.clear();
                }
            }
        }
        let field = |(heading, array): (&Heading, &ArrayRef)| {
            Field::new(&heading.name, array.data_type().clone(), true)
        };
        let schema = Schema::new(block.headings.iter().zip(&arrays).map(field).collect::<Vec<_>>());
        let options = RecordBatchOptions::new().with_row_count(Some(block.rows.lines.len()));
        Ok(RecordBatch::try_new_with_options(Arc::new(schema), arrays, &options)?)
    }

    /// Takes the survey's verdict on a column.
    fn settle(&mut self, position: usize, heading: &Heading) -> Result<()> {
        let (file, name, column) = (self.file, &heading.name, &mut self.columns[position]);
        let Some(survey) = self.survey.as_ref().filter(|_| column.spelling.is_none()) else { return Ok(()) };
        let spelling = column.spelling.insert(None);
        match survey.verdict(position) {
            _ if column.data_type == TextType::Text => {}
            Verdict::Spelled(Spelling::Number(_), _) if heading.quoted && column.used_as != Use::Number => {}
            Verdict::Spelled(Spelling::Number(','), _) if column.has_fractions => {
                refuse!(
                    "{file}: column `{name}` has both `.` and `,` in its numbers; set decimal = \".\" or \",\""
                )
            }
            Verdict::Spelled(found, assumed) => {
                *spelling = Some(found);
                self.findings
                    .warnings
                    .extend(assumed.map(|assumed| format!("{file}, column `{name}`, {assumed}")));
            }
            Verdict::Ambiguous { example: (line, cell), cause, setting } => {
                let problem = format!("{file}, row {line}: `{cell}` in column `{name}` {cause}");
                if mentions(&self.settings.uses, name) {
                    refuse!("{problem}; set {setting} for its table, or name the column in `as_text`");
                }
                column.data_type = TextType::Text;
                self.findings.warnings.push(format!("{problem}, so it stays text; set {setting} to read it"));
                self.findings.ambiguous.push((name.clone(), setting));
            }
            Verdict::Stray((line, cell)) if column.used_as == Use::Number => {
                refuse!("{}{}", not_a_number(file, line, &cell, name), needed(&cell))
            }
            Verdict::Plain | Verdict::Stray(_) => {}
        }
        Ok(())
    }

    /// `None` asks for a survey.
    fn column(&mut self, block: &Block, position: usize) -> Result<Option<ArrayRef>> {
        let heading = &block.headings[position];
        self.settle(position, heading)?;
        let (file, name, column) = (self.file, &heading.name, &mut self.columns[position]);
        let (written, unsurveyed) = (block.rows.column(position), column.spelling.is_none());
        let respelled = column.spelling.flatten().map(|found| found.apply(written, column.used_as));
        let cells = respelled.as_ref().map_or(written, |(text, spans)| Texts { text, spans });
        let is_ordered = self.settings.ordered.iter().any(|other| names::same(other, name));
        let array = loop {
            let is_string = heading.quoted && column.used_as != Use::Number;
            if is_string && (column.data_type.is_number() || column.data_type == TextType::Boolean) {
                column.data_type = TextType::Text;
            }
            let row = match column.data_type.parse(cells, column.used_as) {
                Ok(array) => break array,
                Err(row) => row,
            };
            let may_be_float = column.data_type.join(TextType::Float) == TextType::Float;
            if heading.floor == TextType::Float
                && may_be_float
                && !is_string
                && column.used_as != Use::Key
                && let Some(floats) = declared_floats(cells)
            {
                self.findings.marks.extend(marks::all_in(cells).into_iter().map(|(_, mark)| mark.to_owned()));
                column.data_type = TextType::Float;
                break floats;
            }
            let wider = column.data_type.widen(cells.value(row), column.used_as);
            let is_spelled = |spelling: Spelling| match column.used_as {
                Use::Number => spelling.fits(cells.only(row), column.used_as),
                _ => spelling.fits(cells, column.used_as),
            };
            let candidates = || Spelling::candidates(self.settings, column.used_as).into_iter();
            if wider == TextType::Text && unsurveyed && candidates().any(is_spelled) {
                return Ok(None);
            }
            let problem = || not_a_number(file, block.rows.lines[row], cells.value(row), name);
            if column.used_as == Use::Number && !wider.is_number() {
                refuse!("{}{}", problem(), needed(cells.value(row)));
            }
            let missing = match wider {
                TextType::Text if !is_string => {
                    marks::among_values(cells, row, column.data_type, column.used_as, self.settings)
                }
                _ => Vec::new(),
            };
            if let Some((first, mark)) = missing.first() {
                self.findings.warnings.push(format!(
                    "{file}, row {}: `{mark}` makes column `{name}` text; if it means that a value is missing, set {}",
                    block.rows.lines[*first],
                    marks::setting(missing.iter().map(|(_, mark)| *mark))
                ));
                self.findings.marks.extend(missing.iter().map(|(_, mark)| (*mark).to_owned()));
            } else if column.data_type.is_number() && !wider.is_number() && !is_string {
                if is_ordered {
                    self.findings.warnings.push(problem() + ", so min and max compare that column as text");
                } else if heading.floor.is_number() && column.used_as != Use::Key {
                    self.findings.warnings.push(problem() + ", so that column is text and not as declared");
                }
            }
            column.data_type = wider;
        };
        if column.data_type == TextType::Float && !column.has_fractions {
            let mut pointed = cells.iter().filter(|cell| cell.contains('.')).peekable();
            column.has_fractions = pointed.peek().is_some();
            let is_english = matches!(block.separator, None | Some(b','));
            let may_group = self.settings.options.decimal.map_or(!is_english, |mark| mark == ',');
            if unsurveyed && may_group && column.has_fractions && pointed.all(may_be_grouped) {
                return Ok(None);
            }
        }
        if column.used_as == Use::Key
            && !column.warned
            && let Some(row) = row_of_totals(cells).filter(|_| column.data_type == TextType::Text)
        {
            column.warned = true;
            self.findings.warnings.push(format!(
                "{file}, row {}: `{}` in column `{name}` is read as an id; if this is a row of totals, remove it",
                block.rows.lines[row],
                cells.value(row)
            ));
        }
        Ok(Some(array))
    }
}

fn needed(cell: &str) -> String {
    let remedy = match cell.trim() {
        mark if marks::is_mark(mark) => {
            format!("if it means that a value is missing, set {}", marks::setting([mark]))
        }
        _ => "correct it, leave the cell empty, or list it in `nulls`".to_owned(),
    };
    format!(", and a measure needs numbers there; {remedy}")
}

fn not_a_number(file: &str, line: u64, cell: &str, name: &str) -> String {
    format!("{file}, row {line}: `{cell:.80}` in column `{name}` is not a number like the others")
}

fn row_of_totals(cells: Texts) -> Option<usize> {
    let is_total =
        |cell: &str| ["total", "sum", "grand total"].iter().any(|word| cell.eq_ignore_ascii_case(word));
    cells.iter().position(is_total)
}

/// Whether `name` stands in `text` as a word of its own, in any letter case.
fn mentions(text: &str, name: &str) -> bool {
    let (text, is_letter) = (text.to_lowercase(), |c: char| c.is_alphanumeric() || c == '_');
    text.match_indices(&name.to_lowercase()).any(|(at, found)| {
        !text[..at].ends_with(is_letter) && !text[at + found.len()..].starts_with(is_letter)
    })
}
