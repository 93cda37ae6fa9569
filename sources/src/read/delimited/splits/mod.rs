//! Lets several tasks read one delimited file, with the result of reading it from top to bottom.
//!
//! A *split* is the rows that start within a range of bytes. Its task cannot know where the first of them starts,
//! since a line break may be inside quotes:
//!
//! ```text
//! 1,"Dear Ann,
//!        ▲ the range starts here
//! 2,3"              looks like a row, and is the end of one
//! 4,Bob
//! ```
//!
//! Nor can it know the line number, or what earlier rows showed of the encoding and the types. So it guesses a
//! [`Position`], reads from there, and reports both that guess and the position where it stopped. A [`Chain`] then
//! compares each guess with the end of the split before, and has a split read again wherever that could matter.

mod chain;

use arrow::array::RecordBatch;
pub use chain::Chain;
use encoding_rs::Encoding;
use graphcube_error::{Error, Result};
use graphcube_planner::spec::GraphPart;
use graphcube_store::manifest::Source;
use graphcube_store::storage::Storage;
use serde::{Deserialize, Serialize};

use super::records::{Records, Syntax};
use super::{ODDITIES, Table};
use crate::listing::format_of;
use crate::read::cells::{Block, Cells};
use crate::read::input::{Decoder, HEAD_BYTES, is_verbatim};
use crate::read::typing::{Column, Typing};
use crate::read::{Consumer, Format, Reading, Settings, on_own_thread};

/// A guess looks at so many bytes, tries so many of their lines, and wants so many good rows from one of them on.
const GUESS_BYTES: u64 = 64 << 10;
const GUESS_LINES: usize = 256;
const GUESS_ROWS: usize = 8;

/// What the rows above some point have shown. Line numbers in it are zero, so that equal findings compare as equal.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Known {
    decoder: Decoder,
    /// Which oddities have had their warning.
    odd: [bool; ODDITIES.len()],
    columns: Vec<Column>,
}

/// The start of a row, with all that a reader needs to go on from there.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Position {
    /// In bytes, after any byte-order mark.
    offset: u64,
    /// Counted from 1, or from 0 at the start of a split whose true line is not known.
    line: u64,
    known: Known,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
enum Start {
    Top,
    /// At what looks like the first row in the range.
    Guessed(Known),
    At(Position),
}

/// One task's part of a file.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Split {
    bytes: std::ops::Range<u64>,
    start: Start,
}

/// How the reading of a split went.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Outcome {
    entry: Position,
    /// An error counts only if the entry was right in every respect, which a guess's line never is.
    exit: Result<Position>,
    pub warnings: Vec<String>,
}

/// Whether a source is delimited text that can be read from any byte on. A web server may know no ranges.
pub async fn can_be_split(storage: &Storage, source: &Source, settings: &Settings) -> Result<bool> {
    let pin = source.pin()?;
    if ["http", "https"].contains(&pin.url.scheme())
        || settings.part == GraphPart::Triples
        || settings.options.part.is_some()
        || settings.options.matrix.is_some()
        || pin.size < HEAD_BYTES
        || format_of(storage, source).await? != Format::Delimited
    {
        return Ok(false);
    }
    is_verbatim(&storage.read_pinned(&pin, 0..HEAD_BYTES).await?, settings)
}

impl Split {
    pub fn bytes(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }

    /// As [`read_rows`](crate::read::read_rows), for the rows of this split. They count only once a [`Chain`] says so.
    pub async fn read<T: Send + 'static>(
        self,
        storage: &Storage,
        source: &Source,
        settings: Settings,
        mut state: T,
        mut each: impl FnMut(&mut T, RecordBatch, &[u64]) -> Result<bool> + Send + 'static,
    ) -> Result<(T, Outcome)> {
        on_own_thread(storage, source, settings, move |reading| {
            let outcome = self.rows(reading, &mut |batch, lines| each(&mut state, batch, lines))?;
            Ok((state, outcome))
        })
        .await
    }

    fn rows(self, reading: Reading, each: Consumer) -> Result<Outcome> {
        // A survey reads the whole file. One split takes it, once its start is known, and the others learn the result.
        let is_guess = matches!(self.start, Start::Guessed(_));
        let survey = || match is_guess {
            true => Err(Error::Limit("a split that guessed its start needs a survey".to_owned())),
            false => reading.survey(Format::Delimited),
        };
        let mut typing = Typing::new(reading.file, reading.settings, &survey);
        if let Start::Guessed(known) | Start::At(Position { known, .. }) = &self.start {
            typing.columns = known.columns.clone();
        }
        let mut each = |block: Block| each(typing.batch(&block)?, &block.rows.lines);
        let mut cells = Cells::new(reading.file, &reading.settings.options, &mut each);
        let (mut table, headers) = Table::start(reading, &mut cells)?;
        let entry = match self.start {
            Start::Top => Position::default(),
            Start::Guessed(known) => {
                let offset = guess_offset(reading, self.bytes.start, table.dialect.syntax, headers.len())?;
                table.jump(reading, Position { offset, line: 0, known })?
            }
            Start::At(position) => table.jump(reading, position)?,
        };

        let given_before =
            if entry == Position::default() { Vec::new() } else { table.warnings(reading.file) };
        let mut findings =
            match table.read(&headers, self.bytes.end, &mut cells).and_then(|()| cells.finish()) {
                Ok(findings) => findings,
                Err(error @ (Error::Mistake(_) | Error::Limit(_))) => {
                    return Ok(Outcome { entry, exit: Err(error), warnings: Vec::new() });
                }
                Err(error) => return Err(error),
            };
        let exit = table.position(typing.columns.clone());
        findings
            .warnings
            .extend(table.warnings(reading.file).into_iter().filter(|new| !given_before.contains(new)));
        typing.report(&mut findings);
        Ok(Outcome { entry, exit: Ok(exit), warnings: findings.warnings })
    }
}

impl Table {
    fn jump(&mut self, reading: Reading, to: Position) -> Result<Position> {
        let input = reading.files.stream_from(&reading.source.pin()?, mark_length(reading)? + to.offset)?;
        self.records = Records::new(input, self.dialect.syntax, reading.file).starting_at(to.offset, to.line);
        (self.decoder, self.odd) = (to.known.decoder, to.known.odd.map(|known| known.then_some(0)));
        Ok(to)
    }

    fn position(&self, columns: Vec<Column>) -> Position {
        let decoder = match self.decoder {
            Decoder::Windows1252 { .. } => Decoder::Windows1252 { since_line: 0 },
            other => other,
        };
        let known = Known { decoder, odd: self.odd.map(|line| line.is_some()), columns };
        Position { offset: self.records.next_offset(), line: self.records.next_line(), known }
    }
}

fn mark_length(reading: Reading) -> Result<u64> {
    let start = reading.files.start(&reading.source.pin()?)?;
    Ok(Encoding::for_bom(&start).map_or(0, |(_, length)| length as u64))
}

/// The first line from `offset` on that is followed by rows of `width` fields, or else the first of all.
fn guess_offset(reading: Reading, offset: u64, syntax: Syntax, width: usize) -> Result<u64> {
    let before = offset.saturating_sub(1);
    let stored = mark_length(reading)? + before;
    let text = reading.files.range(&reading.source.pin()?, stored..stored + GUESS_BYTES)?;
    let breaks = memchr::memchr2_iter(b'\n', b'\r', &text).filter(|end| !text[*end..].starts_with(b"\r\n"));
    let lines: Vec<_> = breaks.map(|end| end + 1).take(GUESS_LINES).collect();
    let fits = |line: &&usize| {
        let mut records = Records::new(&text[**line..], syntax, reading.file);
        let mut is_good = || match records.advance_to_filled() {
            Ok(true) => records.spans().len() == width,
            ended => ended.is_ok(),
        };
        (0..GUESS_ROWS).all(|_| is_good())
    };
    Ok(lines.iter().find(fits).or(lines.first()).map_or(offset, |line| before + *line as u64))
}
