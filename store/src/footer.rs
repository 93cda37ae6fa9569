//! Parquet footers of pinned files, read once per process.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::errors::ParquetError;
use parquet::file::metadata::ParquetMetaDataReader;

use crate::storage::{Pin, Storage, show};
use crate::{Error, Result};

const CACHE_BYTES: usize = 32 << 20;
const FIRST_READ: u64 = 64 << 10;

#[derive(Debug, Clone, Default)]
pub(crate) struct Footers(Arc<Mutex<(HashMap<Pin, ArrowReaderMetadata>, usize)>>);

/// A broken source is the user's to fix, and a broken file of the store an operator's.
pub fn unreadable(pin: &Pin, reason: impl std::fmt::Display) -> Error {
    match pin.mark {
        Some(_) => {
            Error::Mistake(format!("{} is not readable as Parquet ({reason}); replace it", show(&pin.url)))
        }
        None => Error::Corrupt { file: show(&pin.url), reason: reason.to_string() },
    }
}

impl Storage {
    pub async fn footer(&self, pin: &Pin) -> Result<ArrowReaderMetadata> {
        if let Some(footer) = self.footers.0.lock().0.get(pin) {
            return Ok(footer.clone());
        }
        if pin.size == 0 {
            return Err(unreadable(pin, "it is empty"));
        }
        let (mut reader, mut wanted) = (ParquetMetaDataReader::new(), FIRST_READ);
        loop {
            let tail = self.read_pinned(pin, pin.size.saturating_sub(wanted)..pin.size).await?;
            match reader.try_parse_sized(&tail, pin.size) {
                Ok(()) => break,
                Err(ParquetError::NeedMoreData(more)) if more as u64 > wanted => wanted = more as u64,
                Err(error) => return Err(unreadable(pin, error)),
            }
        }
        let footer =
            reader.finish().and_then(|m| ArrowReaderMetadata::try_new(m.into(), ArrowReaderOptions::new()));
        let footer = footer.map_err(|error| unreadable(pin, error))?;
        let (cached, bytes) = &mut *self.footers.0.lock();
        if *bytes > CACHE_BYTES {
            (*cached, *bytes) = Default::default();
        }
        *bytes += footer.metadata().memory_size();
        cached.insert(pin.clone(), footer.clone());
        Ok(footer)
    }
}
