//! Hands rows to other libraries by Arrow's PyCapsule interface, which shares the buffers.
//!
//! [`Rows`] are all in memory, and can be read any number of times. A [`Stream`] is computed as it is read, and so is
//! read once. Libraries ask it for a capsule just to see the columns, so it goes to the first reader that wants a batch.

use std::sync::Arc;

use graphcube::arrow::array::{RecordBatch, RecordBatchIterator, RecordBatchReader};
use graphcube::arrow::datatypes::SchemaRef;
use graphcube::arrow::error::ArrowError;
use graphcube::arrow::ffi::FFI_ArrowSchema;
use graphcube::arrow::ffi_stream::FFI_ArrowArrayStream;
use parking_lot::Mutex;
use pyo3::exceptions::PyKeyboardInterrupt;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::values::{Objects, objects};
use crate::waiting::{finish, runtime};
use crate::{Mistake, internal};

pub const STREAM: &std::ffi::CStr = c"arrow_array_stream";

fn stream_capsule(
    py: Python<'_>,
    reader: impl RecordBatchReader + Send + 'static,
) -> PyResult<Bound<'_, PyCapsule>> {
    PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(Box::new(reader)), STREAM)
}

fn schema_capsule<'py>(py: Python<'py>, schema: &SchemaRef) -> PyResult<Bound<'py, PyCapsule>> {
    PyCapsule::new_with_value(
        py,
        FFI_ArrowSchema::try_from(schema.as_ref()).map_err(internal)?,
        c"arrow_schema",
    )
}

fn names(schema: &SchemaRef) -> Vec<String> {
    schema.fields().iter().map(|field| field.name().clone()).collect()
}

#[pyclass(frozen, module = "graphcube._native")]
pub struct Rows {
    schema: SchemaRef,
    batches: Vec<RecordBatch>,
}

impl Rows {
    pub fn new(schema: SchemaRef, batches: Vec<RecordBatch>) -> Self {
        Self { schema, batches }
    }
}

impl From<RecordBatch> for Rows {
    fn from(batch: RecordBatch) -> Self {
        Self::new(batch.schema(), vec![batch])
    }
}

#[pymethods]
impl Rows {
    fn __len__(&self) -> usize {
        self.batches.iter().map(RecordBatch::num_rows).sum()
    }

    fn names(&self) -> Vec<String> {
        names(&self.schema)
    }

    fn schema<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        schema_capsule(py, &self.schema)
    }

    fn stream<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        stream_capsule(
            py,
            RecordBatchIterator::new(self.batches.clone().into_iter().map(Ok), self.schema.clone()),
        )
    }

    /// Each column's values in up to `count` rows from `start`.
    fn values<'py>(
        &self,
        py: Python<'py>,
        mut start: usize,
        mut count: usize,
    ) -> PyResult<Vec<Objects<'py>>> {
        let mut columns = vec![Vec::new(); self.schema.fields().len()];
        for batch in &self.batches {
            let skipped = start.min(batch.num_rows());
            let taken = count.min(batch.num_rows() - skipped);
            (start, count) = (start - skipped, count - taken);
            for (column, values) in columns.iter_mut().zip(batch.columns()).filter(|_| taken > 0) {
                column.extend(objects(py, &values.slice(skipped, taken))?);
            }
        }
        Ok(columns)
    }
}

/// A query that is under way.
struct Running(Mutex<Option<graphcube::Rows>>);

impl Drop for Running {
    fn drop(&mut self) {
        // Its plan may be too deep for this thread's stack, and it gives its lease back by a request.
        match (self.0.get_mut().take(), runtime()) {
            (Some(rows), Ok(runtime)) => drop(runtime.spawn_blocking(|| drop(rows))),
            (rows, _) => std::mem::forget(rows),
        }
    }
}

#[pyclass(frozen, module = "graphcube._native")]
pub struct Stream {
    schema: SchemaRef,
    unread: Arc<Running>,
}

impl Stream {
    pub fn new(rows: graphcube::Rows) -> Self {
        Self { schema: rows.schema(), unread: Arc::new(Running(Mutex::new(Some(rows)))) }
    }
}

#[pymethods]
impl Stream {
    fn names(&self) -> Vec<String> {
        names(&self.schema)
    }

    fn schema<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        schema_capsule(py, &self.schema)
    }

    fn stream<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        stream_capsule(py, self.batches())
    }

    fn batches(&self) -> Batches {
        Batches { schema: self.schema.clone(), rest: Some(self.unread.clone()) }
    }
}

/// One reader of a [`Stream`].
#[pyclass(module = "graphcube._native")]
pub struct Batches {
    schema: SchemaRef,
    /// At first the stream's, and after a batch its own. `None` at the end.
    rest: Option<Arc<Running>>,
}

impl Batches {
    fn pull(&mut self, py: Python<'_>) -> PyResult<Option<RecordBatch>> {
        let Some(rest) = &self.rest else { return Ok(None) };
        // Batches may come faster than waiting looks for signals.
        py.check_signals()?;
        let spent = || {
            Mistake::new_err(
                "the stream has been read, or has failed; ask again, or keep the rows with `query`",
            )
        };
        let mut rows = rest.0.lock().take().ok_or_else(spent)?;
        let pulled = finish(py, async move {
            let batch = rows.next_batch().await?;
            Ok(batch.map(|batch| (batch, Stream::new(rows).unread)))
        });
        let batch;
        (batch, self.rest) = pulled?.unzip();
        Ok(batch)
    }
}

#[pymethods]
impl Batches {
    fn __iter__(this: Py<Self>) -> Py<Self> {
        this
    }

    fn __next__(&mut self, py: Python<'_>) -> PyResult<Option<Rows>> {
        Ok(self.pull(py)?.map(Rows::from))
    }
}

impl Iterator for Batches {
    type Item = Result<RecordBatch, ArrowError>;

    /// Another library calls this, on any thread, and takes a failure only as text.
    fn next(&mut self) -> Option<Self::Item> {
        let pulled = Python::try_attach(|py| {
            self.pull(py).map_err(|error| {
                let message = error.to_string().replace('\0', "\\0");
                if error.is_instance_of::<PyKeyboardInterrupt>(py) {
                    // SAFETY: it has no conditions. It has Python raise the interruption once the library returns.
                    unsafe { pyo3::ffi::PyErr_SetInterrupt() };
                }
                message
            })
        });
        let pulled = pulled.unwrap_or_else(|| Err("Python is shutting down".to_owned()));
        pulled.map_err(|message| ArrowError::ExternalError(message.into())).transpose()
    }
}

impl RecordBatchReader for Batches {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }
}
