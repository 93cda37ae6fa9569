//! Stores the ordinals that a join finds for the ends of each edge, or recalls them in place of the join.
//!
//! Most of the cost of an edge with UUIDs is reading and looking up those. When a person moves to another city, every
//! edge is added up again, but it is still an edge of the same person. So with their *ends* stored, edges need only the
//! new city of each ordinal.
//!
//! The input has each row's number in the scan. A [`proto::Span`] says which of those numbers are the rows of one source,
//! or of one stored file.

use arrow::array::AsArray;
use arrow::datatypes::UInt64Type;
use graphcube_error::{Error, Result};
use graphcube_kernels::encode::{ABSENT, ends};
use graphcube_proto::{self as proto, Span, Written};
use graphcube_store::storage::{Storage, child, parse_url};
use tokio::task::JoinSet;

use super::rows::Rows;
use crate::plan::{pin_from_proto, unique};
use crate::writer::written;

/// These bound what a task holds of them: the rows of a file, and the files on their way to the store.
const FILE_ROWS: u64 = 1 << 20;
const SAVING: usize = 4;

/// The ends of consecutive rows of a span.
struct Piece {
    span: usize,
    first: u64,
    ends: [Vec<u32>; 2],
}

pub(super) struct Ends<'a> {
    message: &'a proto::Ends,
    storage: &'a Storage,
    /// It is being filled, or was read last.
    piece: Option<Piece>,
    saving: JoinSet<Result<Written>>,
    written: Vec<Written>,
}

/// The rows that agree on a span, or on having none.
struct Stretch<'r> {
    span: Option<usize>,
    numbers: &'r [u64],
}

/// Of the rising numbers of a stretch. Only a `where` leaves gaps.
fn has_no_gaps(numbers: &[u64]) -> bool {
    numbers[numbers.len() - 1] - numbers[0] + 1 == numbers.len() as u64
}

impl<'a> Ends<'a> {
    pub fn new(message: &'a proto::Ends, storage: &'a Storage) -> Self {
        Self { message, storage, piece: None, saving: JoinSet::new(), written: Vec::new() }
    }

    fn stretches<'r>(&self, rows: &'r Rows) -> Result<Vec<Stretch<'r>>> {
        let mut rest = &rows.columns[self.message.row as usize].as_primitive::<UInt64Type>().values()[..];
        if rest.iter().zip(rest.iter().skip(1)).fold(false, |any, (a, b)| any | (a >= b)) {
            return Err(Error::internal("edges came out of order"));
        }
        let (spans, mut stretches) = (&self.message.spans, Vec::new());
        while let Some(&first) = rest.first() {
            let next = spans.partition_point(|span| span.first + span.rows <= first);
            let (span, end) = match spans.get(next) {
                Some(span) if span.first <= first => (Some(next), span.first + span.rows),
                later => (None, later.map_or(u64::MAX, |span| span.first)),
            };
            let numbers;
            (numbers, rest) = rest.split_at(rest.partition_point(|number| *number < end));
            stretches.push(Stretch { span, numbers });
        }
        Ok(stretches)
    }

    /// The ordinals of the sources and of the targets.
    pub async fn recall(&mut self, rows: &Rows) -> Result<[Vec<u32>; 2]> {
        let (mut found, lacking) =
            (<[Vec<u32>; 2]>::default(), || Error::internal("an edge has no stored ends"));
        for Stretch { span, numbers } in self.stretches(rows)? {
            let span = span.ok_or_else(lacking)?;
            let piece = match &mut self.piece {
                Some(piece) if piece.span == span => piece,
                other => {
                    let Span { first, rows, file } = &self.message.spans[span];
                    let pin = pin_from_proto(file.clone())?;
                    let bytes = self.storage.read_pinned(&pin, 0..pin.size).await?;
                    other.insert(Piece { span, first: *first, ends: ends::unpack(&bytes, *rows as usize)? })
                }
            };
            for (found, all) in found.iter_mut().zip(&piece.ends) {
                let all = &all[(numbers[0] - piece.first) as usize..];
                match has_no_gaps(numbers) {
                    true => found.extend_from_slice(&all[..numbers.len()]),
                    false => found.extend(numbers.iter().map(|number| all[(number - numbers[0]) as usize])),
                }
            }
        }
        Ok(found)
    }

    /// Rows that never come, as a `where` has dropped them, are stored as if their ends were unknown.
    pub async fn store(&mut self, rows: &Rows, found: &[Vec<u32>; 2]) -> Result<()> {
        let mut done = 0;
        for Stretch { span, numbers } in self.stretches(rows)? {
            let own = done..done + numbers.len();
            done = own.end;
            let (Some(span), first, last) = (span, numbers[0], numbers[numbers.len() - 1]) else { continue };
            let goes_on = |piece: &Piece| {
                piece.span == span
                    && first >= piece.first + piece.ends[0].len() as u64
                    && last - piece.first < FILE_ROWS
            };
            if !self.piece.as_ref().is_some_and(goes_on) {
                self.save().await?;
            }
            let room = || Vec::with_capacity(self.message.spans[span].rows.min(FILE_ROWS) as usize);
            let piece = self.piece.get_or_insert_with(|| Piece { span, first, ends: [room(), room()] });
            for (all, found) in piece.ends.iter_mut().zip(found) {
                if has_no_gaps(numbers) {
                    all.resize((first - piece.first) as usize, ABSENT);
                    all.extend_from_slice(&found[own.clone()]);
                    continue;
                }
                all.resize((last + 1 - piece.first) as usize, ABSENT);
                for (number, ordinal) in numbers.iter().zip(&found[own.clone()]) {
                    all[(number - piece.first) as usize] = *ordinal;
                }
            }
        }
        Ok(())
    }

    async fn save(&mut self) -> Result<()> {
        let (Some(folder), Some(Piece { span, first, ends })) = (&self.message.folder, self.piece.take())
        else {
            return Ok(());
        };
        let (storage, url) =
            (self.storage.clone(), child(&parse_url(folder)?, &format!("ends-{}", unique())));
        let (source, first_row) = (span as u32, first - self.message.spans[span].first);
        let (rows, bytes) = (ends[0].len() as u64, ends::pack(ends));
        self.saving.spawn(async move {
            Ok(Written { source, first_row, ..written(storage.save(url, bytes.into()).await?, rows) })
        });
        self.await_saves(SAVING).await
    }

    /// Until at most so many are `left`.
    async fn await_saves(&mut self, left: usize) -> Result<()> {
        while self.saving.len() > left
            && let Some(saved) = self.saving.join_next().await
        {
            self.written.push(saved??);
        }
        Ok(())
    }

    /// The files that it stored. The source of each is the position of its span.
    pub async fn finish(mut self) -> Result<Vec<Written>> {
        self.save().await?;
        self.await_saves(0).await.map(|()| self.written)
    }
}
