//! Reads one data file as rows of its table: with the table's columns, and without the rows that were deleted.
//!
//! A build converts a file this way if a plain scan would get it wrong, and `init` looks at every file this way.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::filter_record_batch;
use arrow::datatypes::Schema;
use graphcube_error::Result;
use graphcube_planner::refuse;
use graphcube_store::lake::{Field, Layout};
use graphcube_store::manifest::Source;
use graphcube_store::storage::Storage;
use itertools::Itertools;
use parquet::arrow::ProjectionMask;

use super::columns::{Origin, arrow_fields, conform, constant, misfit, origin};
use super::deletes::Deleted;
use super::file::Blocking;
use super::is_placeholder;
use crate::read::Consumer;

/// Blocks. Each row comes with its number in the file, counted from 1.
pub(crate) fn read(storage: &Storage, source: &Source, layout: &Layout, each: Consumer) -> Result<()> {
    let schema = Arc::new(Schema::new(arrow_fields(&layout.columns)));
    if is_placeholder(source) {
        return each(RecordBatch::new_empty(schema), &[]).map(drop);
    }
    let (files, name) = (Blocking::new(storage), source.show());
    let (file, deleted) =
        (files.open_pinned(source.pin()?)?, Deleted::load(&files, layout, &source.deletes)?);
    if let Some(position) = deleted.last_position().filter(|position| *position >= file.rows()) {
        refuse!(
            "{name} has {} rows, and its table deletes the one at {position}; repair the table",
            file.rows()
        );
    }
    let mut read = Vec::new();
    for field in layout.columns.iter().chain(deleted.fields()) {
        if let Origin::Stored(position) = origin(field, source, layout, file.fields())? {
            read.push(position);
        }
    }
    let read = read.into_iter().sorted().dedup().collect_vec();

    let (mut first, mut is_empty) = (0, true);
    for batch in file.batches(|schema| ProjectionMask::roots(schema, read.clone()))? {
        let batch = batch?;
        let rows = batch.num_rows();
        let column = |field: &Field| {
            let values = match origin(field, source, layout, file.fields())? {
                Origin::Stored(position) => {
                    conform(&field.kind, batch.column(read.partition_point(|other| *other < position)))
                }
                Origin::Partition(value) => constant(&field.kind, value, rows),
                Origin::Constant(value) => constant(&field.kind, Some(value), rows),
                Origin::Absent => constant(&field.kind, None, rows),
            };
            values.map_err(|error| misfit(&name, field, error))
        };
        let kept = deleted.kept(first, rows, column)?;
        let numbers = kept.values().set_indices().map(|row| first + row as u64 + 1).collect_vec();
        first += rows as u64;
        if !numbers.is_empty() {
            let all = RecordBatch::try_new(schema.clone(), layout.columns.iter().map(column).try_collect()?)?;
            is_empty = false;
            if !each(filter_record_batch(&all, &kept)?, &numbers)? {
                return Ok(());
            }
        }
    }
    if is_empty { each(RecordBatch::new_empty(schema), &[]).map(drop) } else { Ok(()) }
}
