//! Reads the footers of Parquet files, once per process.
//!
//! A footer says where a file's row groups lie and what values they hold. For `WHERE year = 2024`, the planner learns
//! from it which row groups cannot match, and each task then learns where to find the others. So the latest footers
//! are kept in a cache. Its key is a [`Pin`], which names one state of a file, so no entry goes stale.

use std::sync::LazyLock;

use graphcube_error::{Error, Result};
use graphcube_store::storage::{Identity, Pin, Storage, show};
use moka::sync::Cache;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::errors::ParquetError;
use parquet::file::metadata::ParquetMetaDataReader;

const CACHE_BYTES: u64 = 32 << 20;
const FIRST_READ: u64 = 64 << 10;

static FOOTERS: LazyLock<Cache<(Identity, Pin), ArrowReaderMetadata>> = LazyLock::new(|| {
    let bytes = |footer: &ArrowReaderMetadata| footer.metadata().memory_size().min(u32::MAX as usize) as u32;
    Cache::builder().max_capacity(CACHE_BYTES).weigher(move |_, footer| bytes(footer)).build()
});

/// A broken source is the user's to fix, and a broken file of the store an operator's.
pub fn unreadable(pin: &Pin, reason: impl std::fmt::Display) -> Error {
    match pin.mark {
        Some(_) => {
            Error::Mistake(format!("{} is not readable as Parquet ({reason}); replace it", show(&pin.url)))
        }
        None => Error::Corrupt { file: show(&pin.url), reason: reason.to_string() },
    }
}

/// The rows that a scan finds. Some writers leave the footer's own total at zero.
pub fn rows_of(footer: &ArrowReaderMetadata) -> u64 {
    footer.metadata().row_groups().iter().map(|group| group.num_rows() as u64).sum()
}

pub async fn footer_of(storage: &Storage, pin: &Pin) -> Result<ArrowReaderMetadata> {
    let key = (storage.identity(), pin.clone());
    if let Some(footer) = FOOTERS.get(&key) {
        return Ok(footer);
    }
    if pin.size == 0 {
        return Err(unreadable(pin, "it is empty"));
    }
    let (mut reader, mut wanted) = (ParquetMetaDataReader::new(), FIRST_READ);
    loop {
        let tail = storage.read_pinned(pin, pin.size.saturating_sub(wanted)..pin.size).await?;
        match reader.try_parse_sized(&tail, pin.size) {
            Ok(()) => break,
            Err(ParquetError::NeedMoreData(more)) if more as u64 > wanted => wanted = more as u64,
            Err(error) => return Err(unreadable(pin, error)),
        }
    }
    let footer =
        reader.finish().and_then(|m| ArrowReaderMetadata::try_new(m.into(), ArrowReaderOptions::new()));
    let footer = footer.and_then(crate::read::with_all_times).map_err(|error| unreadable(pin, error))?;
    FOOTERS.insert(key, footer.clone());
    Ok(footer)
}
