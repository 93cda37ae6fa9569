//! Finds the pages of a row group's columns in the bytes that were fetched, and decompresses them.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use graphcube_kernels::snappy;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, RowGroups};
use parquet::basic::Compression;
use parquet::column::page::{Page, PageIterator, PageMetadata, PageReader};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use parquet::file::reader::{ChunkReader, Length};
use parquet::file::serialized_reader::SerializedPageReader;

use super::damaged;

/// Parts of a file, by their offsets.
pub struct Fetched(pub Vec<(u64, Bytes)>);

impl Fetched {
    fn from(&self, start: u64) -> Result<Bytes> {
        let part =
            self.0.iter().find(|(offset, bytes)| (*offset..offset + bytes.len() as u64).contains(&start));
        let outside = || ParquetError::EOF("a page lies outside its column".to_owned());
        part.map(|(offset, bytes)| bytes.slice((start - offset) as usize..)).ok_or_else(outside)
    }
}

impl Length for Fetched {
    fn len(&self) -> u64 {
        self.0.last().map_or(0, |(offset, bytes)| offset + bytes.len() as u64)
    }
}

impl ChunkReader for Fetched {
    type T = bytes::buf::Reader<Bytes>;

    fn get_read(&self, start: u64) -> Result<Self::T> {
        Ok(self.from(start)?.reader())
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes> {
        if length == 0 { Ok(Bytes::new()) } else { self.from(start)?.get_bytes(0, length) }
    }
}

/// The pages of a column, from its first to its last.
pub(super) struct Pages(pub Box<dyn Iterator<Item = Result<Page>> + Send>);

impl Iterator for Pages {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next()
    }
}

impl PageReader for Pages {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        self.next().transpose()
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        Err(ParquetError::NYI("a look ahead in a flat column".to_owned()))
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.get_next_page().map(drop)
    }

    /// Only flat columns are read so, in which every value is a row.
    fn at_record_boundary(&mut self) -> Result<bool> {
        Ok(true)
    }
}

fn without_snappy(mut page: Page) -> Result<Page> {
    let (bytes, levels) = match &mut page {
        Page::DictionaryPage { buf, .. } | Page::DataPage { buf, .. } => (buf, 0),
        Page::DataPageV2 { is_compressed: false, .. } => return Ok(page),
        // This kind of page has its levels before the compressed values.
        Page::DataPageV2 { buf, def_levels_byte_len, rep_levels_byte_len, .. } => {
            (buf, *def_levels_byte_len as usize + *rep_levels_byte_len as usize)
        }
    };
    let (levels, stream) = bytes.split_at_checked(levels).ok_or_else(damaged)?;
    if !stream.is_empty() {
        let values = snappy::decompress(stream).ok_or_else(damaged)?;
        *bytes = if levels.is_empty() { values } else { [levels, &values].concat() }.into();
    }
    Ok(page)
}

/// The column chunks of one row group.
pub(super) struct Chunks<'a> {
    pub fetched: Arc<Fetched>,
    pub footer: &'a ArrowReaderMetadata,
    pub group: usize,
}

impl Chunks<'_> {
    fn own(&self) -> &RowGroupMetaData {
        self.footer.metadata().row_group(self.group)
    }

    fn reader(&self, leaf: usize, compression: Compression) -> Result<SerializedPageReader<Fetched>> {
        let chunk = self.own().column(leaf).clone().into_builder().set_compression(compression).build()?;
        SerializedPageReader::new(self.fetched.clone(), &chunk, self.own().num_rows() as usize, None)
    }

    /// The pages of a leaf column as they are stored, which is enough to tell their encodings.
    pub fn stored(&self, leaf: usize) -> Result<SerializedPageReader<Fetched>> {
        self.reader(leaf, Compression::UNCOMPRESSED)
    }

    pub fn pages(&self, leaf: usize) -> Result<Box<dyn PageReader>> {
        let chunk = self.own().column(leaf);
        Ok(match chunk.compression() {
            Compression::SNAPPY if chunk.column_descr().max_rep_level() == 0 => {
                Box::new(Pages(Box::new(self.stored(leaf)?.map(|page| without_snappy(page?)))))
            }
            other => Box::new(self.reader(leaf, other)?),
        })
    }
}

/// A row group in which a function gives the pages of each leaf column.
pub(super) struct Given<'a, F>(pub &'a Chunks<'a>, pub F);

struct OneChunk(Option<Box<dyn PageReader>>);

impl Iterator for OneChunk {
    type Item = Result<Box<dyn PageReader>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.take().map(Ok)
    }
}

impl PageIterator for OneChunk {}

impl<F: Fn(usize) -> Result<Box<dyn PageReader>>> RowGroups for Given<'_, F> {
    fn num_rows(&self) -> usize {
        self.0.own().num_rows() as usize
    }

    fn column_chunks(&self, leaf: usize) -> Result<Box<dyn PageIterator>> {
        Ok(Box::new(OneChunk(Some(self.1(leaf)?))))
    }

    fn row_groups(&self) -> Box<dyn Iterator<Item = &RowGroupMetaData> + '_> {
        Box::new(std::iter::once(self.0.own()))
    }

    fn metadata(&self) -> &ParquetMetaData {
        self.0.footer.metadata()
    }
}
