//! Decides which splits of a file are read next, until each is known to start where the one before it ended.
//!
//! The first split, the *head*, is short and is read alone. It shows the types and spellings, from which all the
//! others then start at once. Most files are done after that. Otherwise there are further rounds:
//!
//! | A split that | is read again |
//! |---|---|
//! | started at another byte than its predecessor ended at | from that byte |
//! | assumed other types, spellings or another encoding, where that could change its result | with the true ones |
//! | met the file's first number or date that needs a survey | to take it, unless an earlier split has |
//! | has a warning or an error | with its true line number, for the message |
//!
//! Every round settles at least one more split, so the worst case is to read them one after another.

use graphcube_error::Result;

use super::{Known, Outcome, Position, Split, Start};
use crate::read::cells::BLOCK_BYTES;
use crate::read::input::Decoder;

/// The head holds at least the file's first block, from which the types follow. No split is worth making shorter.
const HEAD_BYTES: u64 = BLOCK_BYTES as u64;
/// More than one, so that tasks get even shares and a split that is read again is short.
const SPLITS_PER_TASK: u64 = 4;

/// The splits of one file, each with its latest outcome and the `T` that its rows were made into.
pub struct Chain<T> {
    /// Where each split's range ends.
    ends: Vec<u64>,
    reads: Vec<Option<(Outcome, T)>>,
}

impl<T> Chain<T> {
    /// For a file of `size` bytes among `total` that `tasks` share. `None` if one task had better read it whole.
    pub fn new(size: u64, total: u64, tasks: usize) -> Option<Self> {
        let (tasks, rest) = (tasks as u64, size.checked_sub(HEAD_BYTES)?);
        let longest = (total / (SPLITS_PER_TASK * tasks)).max(HEAD_BYTES);
        if tasks == 1 || rest <= longest {
            return None;
        }
        let count = rest.div_ceil(longest);
        let count = if count > tasks { count.next_multiple_of(tasks) } else { count };
        Some(Self::with_ends((0..=count).map(|split| HEAD_BYTES + rest * split / count).collect()))
    }

    pub(in crate::read) fn with_ends(ends: Vec<u64>) -> Self {
        Self { reads: ends.iter().map(|_| None).collect(), ends }
    }

    fn split(&self, number: usize, start: Start) -> (usize, Split) {
        let from = number.checked_sub(1).map_or(0, |before| self.ends[before]);
        (number, Split { bytes: from..self.ends[number], start })
    }

    pub fn has_begun(&self) -> bool {
        self.reads[0].is_some()
    }

    /// The splits to read now, by their numbers. There are none once all are settled. Fails with the file's first error.
    pub fn pending(&self) -> Result<Vec<(usize, Split)>> {
        let Some((head, _)) = &self.reads[0] else { return Ok(vec![self.split(0, Start::Top)]) };
        // This is the truth for as long as nothing is pending, and the best prediction after that.
        let (mut expected, mut pending) = (head.exit.clone()?, Vec::new());
        for (number, read) in self.reads.iter().enumerate().skip(1) {
            let aligned =
                read.as_ref().map(|read| &read.0).filter(|read| read.entry.offset == expected.offset);
            if !aligned.is_some_and(|outcome| outcome.stands_at(&expected)) {
                pending.push(self.split(number, Start::At(expected.clone())));
            }
            match aligned.map(|outcome| (&outcome.entry, &outcome.exit)) {
                Some((entry, Ok(exit))) => {
                    let (line, known) =
                        (expected.line + (exit.line - entry.line), expected.known.join(&exit.known));
                    expected = Position { offset: exit.offset, line, known };
                }
                Some((_, Err(error))) if pending.is_empty() => return Err(error.clone()),
                _ => {
                    // From here on the offsets are unknown. A guess is worth a new try if more is known by now.
                    let is_due = |later: &usize| {
                        let read = self.reads[*later].as_ref().map(|read| &read.0);
                        read.is_none_or(|read| read.exit.is_err() && read.entry.known != expected.known)
                    };
                    let guess = |later| self.split(later, Start::Guessed(expected.known.clone()));
                    pending.extend((number + 1..self.reads.len()).filter(is_due).map(guess));
                    break;
                }
            }
        }
        Ok(pending)
    }

    pub fn record(&mut self, number: usize, outcome: Outcome, made: T) {
        self.reads[number] = Some((outcome, made));
    }

    /// In the file's order. Call it once nothing is pending.
    pub fn finish(self) -> impl Iterator<Item = (Outcome, T)> {
        self.reads.into_iter().flatten()
    }
}

impl Outcome {
    /// Whether reading from `truth`, which is at the same byte, would have given the same.
    fn stands_at(&self, truth: &Position) -> bool {
        match &self.exit {
            _ if self.entry == *truth => true,
            Ok(exit) if self.warnings.is_empty() => truth.known.confirms(&self.entry.known, &exit.known),
            _ => false,
        }
    }
}

impl Known {
    fn join(&self, later: &Self) -> Self {
        Self {
            decoder: if self.decoder == Decoder::Undecided { later.decoder } else { self.decoder },
            odd: std::array::from_fn(|oddity| self.odd[oddity] || later.odd[oddity]),
            columns: self
                .columns
                .iter()
                .zip(&later.columns)
                .map(|(column, later)| column.join(later))
                .collect(),
        }
    }

    /// Whether rows that led from `assumed` to `found` with no warning would have been read alike from here.
    fn confirms(&self, assumed: &Self, found: &Self) -> bool {
        let is_decoded_alike = assumed.decoder == self.decoder
            || (assumed.decoder == Decoder::Undecided
                && [self.decoder, Decoder::Undecided].contains(&found.decoder));
        let mut columns = self.columns.iter().zip(&assumed.columns).zip(&found.columns);
        assumed == self
            || (is_decoded_alike
                && self.odd.iter().zip(assumed.odd).all(|(known, assumed)| *known || !assumed)
                && columns.all(|((column, assumed), found)| column.confirms(assumed, found)))
    }
}
