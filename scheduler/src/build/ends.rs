//! Decides which edges have their *ends* stored, and has a survey store or recall them.
//!
//! Ends are the ordinals of each edge's source and target, in the order of a source's rows. After a vertex has changed,
//! every edge is added up again, and those with stored ends need neither their ids read nor looked up:
//!
//! ```text
//! the first build        day=1  day=2  day=3            read with their ids, and their ends stored
//! a person has moved     day=1  day=2  day=3  day=4     three recalled, and one read with its ids and stored
//! ```
//!
//! That pays for ids other than integers, in a table that has several segments and so expects to be refreshed. Converted
//! files have their ids in a cheap form already.

use std::collections::HashMap;

use graphcube_catalog::table::BaseTable;
use graphcube_error::{Error, Result};
use graphcube_executor::plan::pin_to_proto;
use graphcube_proto::{self as proto, Aggregated, Span};
use graphcube_store::manifest::RowFile;
use graphcube_store::segments::Ends;
use itertools::Itertools;

use super::jobs::Jobs;
use super::{labels, survey};

/// With fewer rows in a source, one more file would cost more than it saves.
const FEWEST_ROWS: u64 = 1 << 13;

pub(super) struct Surveyed {
    pub tasks: Vec<Aggregated>,
    /// All that the table now has.
    pub ends: Vec<Ends>,
    pub recalled_rows: u64,
}

/// Each file's source, with the numbers that its rows have in a scan of all `files`.
fn spans(files: &[RowFile]) -> impl Iterator<Item = (&RowFile, Span)> {
    files.iter().scan(0, |first, file| {
        *first += file.rows;
        Some((file, Span { first: *first - file.rows, rows: file.rows, file: None }))
    })
}

/// Aggregates the rows of `files`, which are some or all of the table's.
pub(super) async fn survey(jobs: &Jobs<'_>, base: &BaseTable, files: &[RowFile]) -> Result<Surveyed> {
    let mut surveyed = Surveyed { tasks: Vec::new(), ends: base.table.ends.clone(), recalled_rows: 0 };
    let has_room = base.ends().iter().all(|label| labels::can_be_numbered(jobs, label));
    let stored: HashMap<_, _> = base.table.ends.iter().into_group_map_by(|ends| &ends.source);
    let stored_of = |file: &RowFile| stored.get(file.source.as_ref()?);
    let (known, others): (Vec<_>, Vec<_>) =
        files.iter().cloned().partition(|file| has_room && stored_of(file).is_some());

    if !known.is_empty() {
        let pieces = spans(&known).flat_map(|(file, whole)| {
            stored_of(file).into_iter().flatten().map(move |ends| Span {
                first: whole.first + ends.first_row,
                rows: ends.rows,
                file: Some(pin_to_proto(&jobs.store.pin(&ends.file))),
            })
        });
        let ends = proto::Ends { spans: pieces.collect(), ..proto::Ends::default() };
        surveyed.tasks = survey::rows(jobs, base, &known, Some(ends)).await?;
        surveyed.recalled_rows = surveyed.tasks.iter().map(|task| task.rows + task.skipped).sum();
        if others.is_empty() {
            return Ok(surveyed);
        }
    }

    let pays = has_room
        && base.table.segments.len() > 1
        && base.ends().iter().any(|label| !label.id_type().is_integer());
    let wanted = spans(&others).filter(|(file, _)| pays && file.stored.is_none() && file.rows >= FEWEST_ROWS);
    let (wanted, spans): (Vec<_>, Vec<_>) = wanted.unzip();
    let ends =
        (!spans.is_empty()).then(|| proto::Ends { spans, folder: Some(jobs.folder.to_string()), row: 0 });
    let tasks = survey::rows(jobs, base, &others, ends).await?;
    for written in tasks.iter().flat_map(|task| &task.ends) {
        let source = wanted.get(written.source as usize).and_then(|file| file.source.clone());
        let source = source.ok_or_else(|| Error::internal("a task stored the ends of no source"))?;
        surveyed.ends.push(Ends {
            source,
            first_row: written.first_row,
            rows: written.rows,
            file: jobs.stored(written)?,
        });
    }
    surveyed.ends.sort_by(|a, b| (&a.source, a.first_row).cmp(&(&b.source, b.first_row)));
    surveyed.tasks.extend(tasks);
    Ok(surveyed)
}
