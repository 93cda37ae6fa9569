//! Decodes some columns of one row group of a Parquet file, a batch at a time.
//!
//! The `parquet` crate knows every type and encoding, and gives each column its meaning. Two steps take most of a build's
//! reading, so those are ours: `pages` undoes Snappy, and `coded` unpacks the columns that are stored as a dictionary.
//! For calls, the crate may thus decode `caller` and the two entries `voice` and `text`, and we the million bits that
//! pick between those.

mod coded;
mod pages;
#[cfg(test)]
mod tests;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatchReader};
use arrow::datatypes::Fields;
use coded::Coded;
pub use pages::Fetched;
use pages::{Chunks, Given};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ParquetRecordBatchReader};
use parquet::arrow::{ProjectionMask, parquet_to_arrow_field_levels};
use parquet::column::page::PageReader;
use parquet::errors::{ParquetError, Result};

pub const BATCH_ROWS: usize = 8192;

fn damaged() -> ParquetError {
    ParquetError::General("a page cannot be decoded".to_owned())
}

/// The crate trusts lengths and indices in the pages, and panics on some damaged ones.
fn guarded<T>(decode: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(decode)).unwrap_or_else(|_| Err(damaged()))
}

/// Gives the number of rows in each batch, and its columns.
pub struct RowGroup {
    rows_left: usize,
    /// For each column that is read. Those without come from `others`, in order.
    coded: Vec<Option<Coded>>,
    others: Option<ParquetRecordBatchReader>,
}

impl RowGroup {
    /// `columns` are positions in the footer's schema, in order, and get the types that they have there.
    pub fn new(
        fetched: Fetched,
        footer: &ArrowReaderMetadata,
        group: usize,
        columns: &[usize],
    ) -> Result<Self> {
        let rows = footer.metadata().row_groups().get(group).ok_or_else(damaged)?.num_rows().try_into()?;
        let chunks = Chunks { fetched: Arc::new(fetched), footer, group };
        guarded(|| {
            let coded =
                columns.iter().map(|column| Coded::new(&chunks, *column)).collect::<Result<Vec<_>>>()?;
            let others =
                columns.iter().zip(&coded).filter(|(_, coded)| coded.is_none()).map(|(column, _)| *column);
            let others =
                reader(&chunks, others, footer.schema().fields(), |leaf| chunks.pages(leaf), BATCH_ROWS)?;
            Ok(Self {
                rows_left: rows,
                coded,
                others: (!others.schema().fields().is_empty()).then_some(others),
            })
        })
    }

    fn batch(&mut self) -> Result<Option<(usize, Vec<ArrayRef>)>> {
        let rows = self.rows_left.min(BATCH_ROWS);
        self.rows_left -= rows;
        let others = self.others.as_mut().map(|others| others.next().transpose()).transpose()?;
        let has_more = rows == 0 && self.coded.iter().flatten().any(Coded::has_more);
        if has_more
            || others.as_ref().is_some_and(|read| read.as_ref().map_or(0, |read| read.num_rows()) != rows)
        {
            return Err(ParquetError::General("a column has other rows than its row group".to_owned()));
        }
        if rows == 0 {
            return Ok(None);
        }
        let mut others = others.flatten().into_iter().flat_map(|read| read.into_parts().1);
        let columns = self.coded.iter_mut().map(|coded| match coded {
            Some(coded) => coded.read(rows),
            None => others.next().ok_or_else(damaged),
        });
        Ok(Some((rows, columns.collect::<Result<_>>()?)))
    }
}

impl Iterator for RowGroup {
    type Item = Result<(usize, Vec<ArrayRef>)>;

    fn next(&mut self) -> Option<Self::Item> {
        guarded(|| self.batch()).transpose()
    }
}

/// The crate's reader of these `columns`, with the types of `fields`, from the `pages` of each leaf column.
fn reader(
    chunks: &Chunks,
    columns: impl IntoIterator<Item = usize>,
    fields: &Fields,
    pages: impl Fn(usize) -> Result<Box<dyn PageReader>>,
    batch_rows: usize,
) -> Result<ParquetRecordBatchReader> {
    let schema = chunks.footer.parquet_schema();
    let levels = parquet_to_arrow_field_levels(schema, ProjectionMask::roots(schema, columns), Some(fields))?;
    ParquetRecordBatchReader::try_new_with_row_groups(&levels, &Given(chunks, pages), batch_rows, None)
}
