//! Puts one column of a row group together as Parquet pages, for writers that encode the values themselves.
//!
//! The column `web`, NULL, `shop`, `web` is a dictionary page with `web` and `shop`, and a data page. That starts with
//! the [`levels`] 1, 0, 1, 1, which say what rows have a value, and goes on with the codes 0, 1, 0.

use bytes::Bytes;
use graphcube_error::Result;
use graphcube_kernels::pages::hybrid;
use graphcube_kernels::wire::put_number;
use parquet::basic::{Compression, Encoding};
use parquet::column::page::{CompressedPage, Page, PageWriter};
use parquet::column::writer::ColumnCloseResult;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::statistics::Statistics;
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;

/// Longer text is left out of the statistics, which every reader of the footer pays for.
const STATISTIC_BYTES: usize = 64;
/// So much of a page is compressed on trial.
const SAMPLE_BYTES: usize = 8 << 10;

pub struct Pages {
    /// A dictionary's page, and its number of values.
    pub dictionary: Option<(Vec<u8>, usize)>,
    /// The [`levels`], and then the values.
    pub data: Vec<u8>,
    pub encoding: Encoding,
    pub rows: usize,
    pub statistics: Statistics,
}

/// The start of a data page: which of `rows` rows have a value. All do unless `present` is given.
pub fn levels(rows: usize, present: Option<&[u8]>) -> Vec<u8> {
    let mut data = Vec::with_capacity(rows + 64);
    data.extend([0; 4]);
    match present {
        Some(present) => hybrid(present, 1, &mut data),
        None => {
            put_number(&mut data, (rows << 1) as u64);
            data.push(1);
        }
    }
    let length = (data.len() - 4) as u32;
    data[..4].copy_from_slice(&length.to_le_bytes());
    data
}

/// `range` is the least value and the greatest.
pub fn text_statistics(range: Option<(&str, &str)>, nulls: Option<u64>) -> Statistics {
    let (least, most) = range.filter(|(least, most)| least.len().max(most.len()) <= STATISTIC_BYTES).unzip();
    Statistics::byte_array(least.map(Into::into), most.map(Into::into), None, nulls, false)
}

impl Pages {
    /// Whether zstd at this level saves a third, to judge by the end of the larger page.
    pub fn shrink(&self, level: i32) -> Result<bool> {
        let dictionary = self.dictionary.as_ref().map(|(page, _)| page);
        let page = dictionary.filter(|page| page.len() > self.data.len()).unwrap_or(&self.data);
        let sample = &page[page.len().saturating_sub(SAMPLE_BYTES)..];
        Ok(sample.len() > 256 && 3 * zstd::bulk::compress(sample, level)?.len() < 2 * sample.len())
    }

    /// The pages with their headers, and what the file's footer says of them. `level` is that of zstd, if it is used.
    pub fn assemble(self, column: ColumnDescPtr, level: Option<i32>) -> Result<(Bytes, ColumnCloseResult)> {
        let Self { dictionary, data, encoding, rows, statistics } = self;
        let mut sink = TrackedWrite::new(Vec::with_capacity(data.len() + 1024));
        let (mut pages, mut plain_bytes) = (SerializedPageWriter::new(&mut sink), 0);
        let mut write = |plain: Vec<u8>, page: &dyn Fn(Bytes) -> Page| -> Result<i64> {
            let size = plain.len();
            let body = match level {
                Some(level) => zstd::bulk::compress(&plain, level)?,
                None => plain,
            };
            let written = pages.write_page(CompressedPage::new(page(body.into()), size))?;
            plain_bytes += written.uncompressed_size as i64;
            Ok(written.offset as i64)
        };
        let dictionary_offset = dictionary.map(|(page, values)| {
            let (num_values, encoding) = (values as u32, Encoding::PLAIN);
            write(page, &|buf| Page::DictionaryPage { buf, num_values, encoding, is_sorted: false })
        });
        let data_offset = write(data, &|buf| Page::DataPage {
            buf,
            num_values: rows as u32,
            encoding,
            def_level_encoding: Encoding::RLE,
            rep_level_encoding: Encoding::RLE,
            statistics: None,
        })?;
        let bytes = Bytes::from(sink.into_inner()?);
        let of_dictionary = dictionary_offset.as_ref().map(|_| Encoding::PLAIN);
        let metadata = ColumnChunkMetaData::builder(column)
            .set_compression(
                level.map_or(Compression::UNCOMPRESSED, |_| Compression::ZSTD(Default::default())),
            )
            .set_encodings([Encoding::RLE, encoding].into_iter().chain(of_dictionary).collect())
            .set_num_values(rows as i64)
            .set_total_compressed_size(bytes.len() as i64)
            .set_total_uncompressed_size(plain_bytes)
            .set_dictionary_page_offset(dictionary_offset.transpose()?)
            .set_data_page_offset(data_offset)
            .set_statistics(statistics)
            .build()?;
        let close = ColumnCloseResult {
            bytes_written: bytes.len() as u64,
            rows_written: rows as u64,
            metadata,
            bloom_filter: None,
            column_index: None,
            offset_index: None,
        };
        Ok((bytes, close))
    }
}
