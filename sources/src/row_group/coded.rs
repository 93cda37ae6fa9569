//! Reads a flat column all of whose pages are indices into a dictionary, as most dimensions and many measures are.
//!
//! ```text
//! dictionary   2024 2025
//! levels       1 0 1 1           which rows have a value
//! indices      1   0 1       ─►  2025 NULL 2024 2025
//! ```
//!
//! The dictionary is handed to the `parquet` crate as if it were a column of its own. So each entry is converted once, and
//! exactly as any other value of that column would be.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanBufferBuilder, DictionaryArray, Int32Array};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer, ScalarBuffer};
use arrow::compute::take;
use arrow::datatypes::{DataType, Fields};
use bytes::Bytes;
use graphcube_kernels::cpu::tuned;
use graphcube_kernels::unpack::Hybrid;
use parquet::basic::Encoding;
use parquet::column::page::{Page, PageReader};
use parquet::errors::Result;

use super::pages::{Chunks, Pages};
use super::{damaged, reader};

/// What is left of a data page.
struct Current {
    rows: usize,
    /// Absent if the column has no NULLs.
    levels: Option<Hybrid<Bytes>>,
    indices: Hybrid<Bytes>,
}

pub(super) struct Coded {
    entries: ArrayRef,
    /// It is wanted as an Arrow dictionary, and not as its values.
    stays_coded: bool,
    is_optional: bool,
    pages: Box<dyn PageReader>,
    current: Option<Current>,
    /// In all pages, with those of the current one.
    rows_left: usize,
}

/// The number of its rows, if the pages are a dictionary and then indices.
fn rows_of(mut pages: impl Iterator<Item = Result<Page>>, is_optional: bool) -> Result<Option<usize>> {
    let is_coded = |encoding| matches!(encoding, Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY);
    if !matches!(pages.next().transpose()?, Some(Page::DictionaryPage { num_values: 1.., .. })) {
        return Ok(None);
    }
    let rows = pages.map(|page| {
        Ok(match page? {
            Page::DataPage { num_values, encoding, def_level_encoding, .. } => (is_coded(encoding)
                && (def_level_encoding == Encoding::RLE || !is_optional))
                .then_some(num_values as usize),
            Page::DataPageV2 { num_values, encoding, .. } => {
                is_coded(encoding).then_some(num_values as usize)
            }
            Page::DictionaryPage { .. } => None,
        })
    });
    rows.sum()
}

impl Current {
    fn new(page: Page, is_optional: bool) -> Option<Self> {
        let (bytes, rows) = (page.buffer(), page.num_values() as usize);
        let levels = match page {
            Page::DataPageV2 { rep_levels_byte_len: before, def_levels_byte_len: own, .. } => {
                before as usize..before as usize + own as usize
            }
            _ if is_optional => 4..4 + u32::from_le_bytes(*bytes.first_chunk()?) as usize,
            _ => 0..0,
        };
        // A page of nothing but NULLs may end with its levels.
        let width = bytes.get(levels.end..)?.first().copied().unwrap_or(0);
        let indices = Hybrid::new(bytes.slice(bytes.len().min(levels.end + 1)..), width.into())?;
        Some(Self { rows, indices, levels: Hybrid::new(bytes.slice(levels), 1).filter(|_| is_optional) })
    }

    /// Appends the indices of so many `rows`, with zero for NULL, and which of them have a value.
    fn read(&mut self, rows: usize, indices: &mut Vec<u32>, valid: &mut BooleanBufferBuilder) -> Option<()> {
        self.rows -= rows;
        let is_whole = self.levels.as_mut().map_or(Some(true), |levels| levels.skip_run(1, rows))?;
        let (Some(levels), false) = (&mut self.levels, is_whole) else {
            valid.append_n(rows, true);
            return self.indices.read(rows, indices);
        };
        let (start, mut present) = (indices.len(), vec![0]);
        levels.read(rows, indices)?;
        let own = &mut indices[start..];
        own.iter().all(|level| *level <= 1).then_some(())?;
        valid.append_buffer(&BooleanBuffer::collect_bool(rows, |row| own[row] == 1));
        self.indices.read(own.iter().sum::<u32>() as usize, &mut present)?;
        let mut seen = 0;
        for level in own {
            seen += *level;
            *level *= present[seen as usize];
        }
        Some(())
    }
}

impl Coded {
    /// `None` if the column is of another kind.
    pub fn new(chunks: &Chunks, column: usize) -> Result<Option<Self>> {
        let (schema, fields) = (chunks.footer.parquet_schema(), chunks.footer.schema().fields());
        let is_flat = |leaf: &usize| {
            schema.get_column_root(*leaf).is_primitive() && schema.column(*leaf).max_rep_level() == 0
        };
        let leaf = (0..schema.num_columns()).find(|leaf| schema.get_column_root_idx(*leaf) == column);
        let Some(leaf) = leaf.filter(is_flat) else { return Ok(None) };
        let (kind, stays_coded) = match fields[column].data_type() {
            DataType::Dictionary(index, entry) if **index == DataType::Int32 => (&**entry, true),
            DataType::Dictionary(..) | DataType::Null => return Ok(None),
            kind => (kind, false),
        };
        let is_optional = schema.column(leaf).max_def_level() > 0;
        let Some(rows_left) = rows_of(chunks.stored(leaf)?, is_optional)? else { return Ok(None) };

        let mut pages = chunks.pages(leaf)?;
        let dictionary = pages.get_next_page()?.ok_or_else(damaged)?;
        let count = dictionary.num_values() as usize;
        // Each entry takes a byte at least, which bounds what a damaged count can make us allocate.
        if count > dictionary.buffer().len() {
            return Err(damaged());
        }
        let levels = if is_optional { crate::pages::levels(count, None) } else { Vec::new() };
        let as_data = Page::DataPage {
            buf: [&levels[..], dictionary.buffer()].concat().into(),
            num_values: count as u32,
            encoding: Encoding::PLAIN,
            def_level_encoding: Encoding::RLE,
            rep_level_encoding: Encoding::RLE,
            statistics: None,
        };
        let mut fields = fields.to_vec();
        fields[column] = Arc::new(fields[column].as_ref().clone().with_data_type(kind.clone()));
        let one_page = |_| Ok(Box::new(Pages(Box::new(std::iter::once(Ok(as_data.clone()))))) as _);
        let entries = reader(chunks, [column], &Fields::from(fields), one_page, count)?.next().transpose()?;
        let entries = entries.filter(|read| read.num_rows() == count).ok_or_else(damaged)?.column(0).clone();
        Ok(Some(Self { entries, stays_coded, is_optional, pages, current: None, rows_left }))
    }

    pub fn has_more(&self) -> bool {
        self.rows_left > 0
    }

    pub fn read(&mut self, rows: usize) -> Result<ArrayRef> {
        self.rows_left = self.rows_left.checked_sub(rows).ok_or_else(damaged)?;
        let (mut indices, mut valid) = (Vec::with_capacity(rows + 8), BooleanBufferBuilder::new(rows));
        while indices.len() < rows {
            let Some(current) = self.current.as_mut().filter(|current| current.rows > 0) else {
                let page = self.pages.get_next_page()?.and_then(|page| Current::new(page, self.is_optional));
                self.current = Some(page.ok_or_else(damaged)?);
                continue;
            };
            current
                .read(current.rows.min(rows - indices.len()), &mut indices, &mut valid)
                .ok_or_else(damaged)?;
        }
        let largest = tuned(
            #[inline(always)]
            || indices.iter().fold(0, |largest, index| largest.max(*index)),
        );
        if largest as usize >= self.entries.len() {
            return Err(damaged());
        }
        let nulls = Some(NullBuffer::new(valid.finish())).filter(|nulls| nulls.null_count() > 0);
        let indices = Int32Array::new(ScalarBuffer::from(Buffer::from_vec(indices)), nulls);
        if !self.stays_coded {
            return Ok(take(&self.entries, &indices, None)?);
        }
        // SAFETY: every index was just found to be below the number of entries, which a page counts in 31 bits.
        Ok(Arc::new(unsafe { DictionaryArray::new_unchecked(indices, self.entries.clone()) }))
    }
}
