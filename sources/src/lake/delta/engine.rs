//! Gives the Delta kernel the files of a log, through our own storage.
//!
//! The kernel does no I/O. It asks an *engine* to list `_delta_log`, and to read commits and checkpoints as
//! [`Actions`]. This one only reads, and so a table has the same credentials, retries and errors as any other source.

use std::sync::Arc;

use bytes::Bytes;
use delta_kernel::schema::{DataType, MetadataColumnSpec, SchemaRef, StructField, StructType};
use delta_kernel::{
    EngineData, EvaluationHandler, FileDataReadResultIterator, FileMeta, FileSlice, FilteredEngineData,
    JsonHandler, KernelError, KernelResult, KernelResultIterator, KernelResultIteratorStatic, ParquetFooter,
    ParquetHandler, PredicateRef, StorageHandler,
};
use graphcube_error::Error;
use graphcube_store::parts::Parts;
use graphcube_store::storage::{Pin, mark, show};
use itertools::Itertools;
use object_store::ObjectMeta;
use parquet::arrow::ProjectionMask;
use serde_json::Value;
use url::Url;

use super::actions::{Actions, Evaluation, not_needed, to_json};
use super::carried;
use crate::lake::file::{Blocking, File};

/// Commits that are fetched side by side.
const AT_ONCE: usize = 16;

#[derive(Clone)]
pub(super) struct Engine(pub Blocking);

fn file_meta(url: Url, meta: &ObjectMeta) -> FileMeta {
    FileMeta::new(url, meta.last_modified.timestamp_millis(), meta.size)
}

impl Engine {
    async fn get(&self, url: &Url) -> KernelResult<Bytes> {
        self.0.storage.get(url).await.map_err(carried)?.ok_or_else(|| KernelError::file_not_found(show(url)))
    }

    fn meta(&self, url: &Url) -> KernelResult<ObjectMeta> {
        let meta = self.0.runtime.block_on(self.0.storage.head(url)).map_err(carried)?;
        meta.ok_or_else(|| KernelError::file_not_found(show(url)))
    }

    /// A table that is made anew has other checkpoints under the same names, so one is pinned by its mark.
    fn checkpoint(&self, file: &FileMeta) -> KernelResult<File> {
        let (url, meta) = (file.location.clone(), self.meta(&file.location)?);
        let pin = Pin { size: meta.size, mark: Some(mark(&url, &meta)), url, parts: Parts::default() };
        self.0.open_pinned(pin).map_err(carried)
    }
}

/// Each action has the URL of its file if the kernel asks for that.
fn batch(mut actions: Vec<Value>, file: &Url, schema: &StructType) -> Box<dyn EngineData> {
    if let Some(column) = schema.metadata_column(&MetadataColumnSpec::FilePath) {
        for action in actions.iter_mut().filter_map(Value::as_object_mut) {
            action.insert(column.name().clone(), file.as_str().into());
        }
    }
    Box::new(Actions(actions))
}

fn commit(content: &[u8], file: &Url, schema: &StructType) -> KernelResult<Box<dyn EngineData>> {
    let damaged = |reason: String| {
        carried(Error::Mistake(format!("{} is not a Delta commit ({reason}); restore it", show(file))))
    };
    let actions = serde_json::Deserializer::from_slice(content).into_iter::<serde_json::Map<_, _>>();
    let actions: Vec<_> =
        actions.map_ok(Value::Object).try_collect().map_err(|error| damaged(error.to_string()))?;
    if actions.is_empty() {
        return Err(damaged("it is empty".to_owned()));
    }
    Ok(batch(actions, file, schema))
}

/// Whether the Parquet column at `path` lies in a field of `schema`.
fn is_wanted(schema: &StructType, path: &[String]) -> bool {
    let Some((field, rest)) = path.split_first().and_then(|(name, rest)| Some((schema.field(name)?, rest)))
    else {
        return false;
    };
    match field.data_type() {
        DataType::Struct(inner) => is_wanted(inner, rest),
        _ => true,
    }
}

impl delta_kernel::Engine for Engine {
    fn evaluation_handler(&self) -> Arc<dyn EvaluationHandler> {
        Arc::new(Evaluation)
    }

    fn storage_handler(&self) -> Arc<dyn StorageHandler> {
        Arc::new(self.clone())
    }

    fn json_handler(&self) -> Arc<dyn JsonHandler> {
        Arc::new(self.clone())
    }

    fn parquet_handler(&self) -> Arc<dyn ParquetHandler> {
        Arc::new(self.clone())
    }
}

impl StorageHandler for Engine {
    fn list_from(&self, path: &Url) -> KernelResult<KernelResultIteratorStatic<FileMeta>> {
        let (folder, after) = (path.join(".")?, path.path().rsplit('/').next().unwrap_or_default());
        let files = self.0.runtime.block_on(self.0.storage.list_after(&folder, after)).map_err(carried)?;
        Ok(Box::new(files.into_iter().map(|(url, meta)| Ok(file_meta(url, &meta)))))
    }

    fn read_files(&self, files: Vec<FileSlice>) -> KernelResult<KernelResultIteratorStatic<Bytes>> {
        let engine = self.clone();
        Ok(Box::new(files.into_iter().map(move |(url, range)| match range {
            None => engine.0.runtime.block_on(engine.get(&url)),
            Some(_) => not_needed("a part of a file"),
        })))
    }

    fn head(&self, path: &Url) -> KernelResult<FileMeta> {
        Ok(file_meta(path.clone(), &self.meta(path)?))
    }

    fn copy_atomic(&self, _: &Url, _: &Url) -> KernelResult<()> {
        not_needed("a write")
    }

    fn put(&self, _: &Url, _: Bytes, _: bool) -> KernelResult<()> {
        not_needed("a write")
    }

    fn delete(&self, _: &Url) -> KernelResult<()> {
        not_needed("a write")
    }
}

impl JsonHandler for Engine {
    fn read_json_files(
        &self,
        files: &[FileMeta],
        schema: SchemaRef,
        _: Option<PredicateRef>,
    ) -> KernelResult<FileDataReadResultIterator> {
        let (engine, groups) = (self.clone(), files.chunks(AT_ONCE).map(<[_]>::to_vec).collect_vec());
        Ok(Box::new(groups.into_iter().flat_map(move |files| {
            let read = files
                .iter()
                .map(|file| async { commit(&engine.get(&file.location).await?, &file.location, &schema) });
            engine.0.runtime.block_on(futures::future::join_all(read))
        })))
    }

    fn parse_json(&self, _: Box<dyn EngineData>, _: SchemaRef) -> KernelResult<Box<dyn EngineData>> {
        not_needed("statistics")
    }

    fn write_json_file(
        &self,
        _: &Url,
        _: KernelResultIterator<'_, FilteredEngineData>,
        _: bool,
    ) -> KernelResult<u64> {
        not_needed("a write")
    }
}

impl ParquetHandler for Engine {
    fn read_parquet_files(
        &self,
        files: &[FileMeta],
        schema: SchemaRef,
        _: Option<PredicateRef>,
    ) -> KernelResult<FileDataReadResultIterator> {
        let (engine, files) = (self.clone(), files.to_vec());
        let read = move |file: FileMeta| {
            let batches = engine.checkpoint(&file)?.batches(|stored| {
                ProjectionMask::leaves(
                    stored,
                    stored.columns().iter().positions(|leaf| is_wanted(&schema, leaf.path().parts())),
                )
            });
            let schema = schema.clone();
            Ok::<_, KernelError>(batches.map_err(carried)?.map(move |rows| {
                let rows = rows.map_err(carried)?;
                let (count, rows) = (rows.num_rows(), arrow::array::StructArray::from(rows));
                Ok(batch((0..count).map(|row| to_json(&rows, row)).try_collect()?, &file.location, &schema))
            }))
        };
        Ok(Box::new(files.into_iter().map(read).flatten_ok().map(Result::flatten)))
    }

    /// The kernel looks here for a column `sidecar`, and for parsed statistics if it wants any, which it does not. So
    /// the names of the columns are enough.
    fn read_parquet_footer(&self, file: &FileMeta) -> KernelResult<ParquetFooter> {
        let file = self.checkpoint(file)?;
        let fields = file.fields().iter().map(|field| StructField::nullable(field.name(), DataType::STRING));
        Ok(ParquetFooter { schema: StructType::try_new(fields)?.into() })
    }

    fn write_parquet_file(
        &self,
        _: Url,
        _: KernelResultIteratorStatic<Box<dyn EngineData>>,
    ) -> KernelResult<u64> {
        not_needed("a write")
    }
}
