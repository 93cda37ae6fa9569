//! Tables in memory as the files of an object store that can only be read.
//!
//! A file's ETag is the checksum of its bytes. The store of `object_store` counts its writes instead, so two processes
//! would give different tables the same ETag, and a build would take one for the other.

use std::collections::HashMap;

use async_trait::async_trait;
use futures::stream::{BoxStream, iter};
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use parking_lot::Mutex;

use super::table::Table;

#[derive(Default)]
pub struct Mount(Mutex<HashMap<Path, (ObjectMeta, Table)>>);

impl Mount {
    pub fn insert(&self, location: Path, table: Table) {
        let meta = ObjectMeta {
            location: location.clone(),
            last_modified: chrono::DateTime::UNIX_EPOCH,
            size: table.size(),
            e_tag: Some(table.checksum()),
            version: None,
        };
        self.0.lock().insert(location, (meta, table));
    }

    fn below(&self, folder: &Path) -> Vec<ObjectMeta> {
        self.0
            .lock()
            .values()
            .map(|(meta, _)| meta)
            .filter(|m| m.location.prefix_matches(folder))
            .cloned()
            .collect()
    }
}

fn failed(error: impl std::error::Error + Send + Sync + 'static) -> Error {
    Error::Generic { store: "memory", source: error.into() }
}

fn read_only<T>() -> Result<T> {
    Err(Error::NotSupported { source: "tables in memory can only be read".into() })
}

impl std::fmt::Display for Mount {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("tables in memory")
    }
}

impl std::fmt::Debug for Mount {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(self, f)
    }
}

#[async_trait]
impl ObjectStore for Mount {
    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        let missing = || Error::NotFound { path: location.to_string(), source: "no such table".into() };
        let (meta, table) = self.0.lock().get(location).cloned().ok_or_else(missing)?;
        let range = options.range.map_or(Ok(0..meta.size), |range| range.as_range(meta.size));
        let range = range.map_err(failed)?;
        let payload = GetResultPayload::Stream(iter(table.read(range.clone())).map_err(failed).boxed());
        Ok(GetResult { payload, meta, range, attributes: Default::default() })
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        iter(self.below(&prefix.cloned().unwrap_or_default())).map(Ok).boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        let folder = prefix.cloned().unwrap_or_default();
        let depth = folder.parts().count() + 1;
        let (objects, deeper): (Vec<_>, Vec<_>) =
            self.below(&folder).into_iter().partition(|meta| meta.location.parts().count() <= depth);
        let common_prefixes = deeper.iter().map(|meta| meta.location.parts().take(depth).collect()).collect();
        Ok(ListResult { objects, common_prefixes })
    }

    async fn put_opts(&self, _: &Path, _: PutPayload, _: PutOptions) -> Result<PutResult> {
        read_only()
    }

    async fn put_multipart_opts(&self, _: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        read_only()
    }

    fn delete_stream(&self, _: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        iter([read_only()]).boxed()
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        read_only()
    }
}
