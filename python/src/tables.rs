//! Takes tables from other libraries by Arrow's PyCapsule interface, and proposes a spec for them or for files.

use std::collections::BTreeMap;
use std::path::Path;

use graphcube::CancellationToken;
use graphcube::arrow::array::RecordBatchReader;
use graphcube::arrow::error::ArrowError;
use graphcube::arrow::ffi_stream::ArrowArrayStreamReader;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;
use tokio::runtime::Handle;

use crate::rows::STREAM;
use crate::waiting::compute;
use crate::{Mistake, internal};

#[pyclass(frozen, module = "graphcube._native")]
pub struct Table(graphcube::Table);

#[pymethods]
impl Table {
    /// Reads the stream to its end. That happens on this thread, which the stream's maker may depend on.
    #[new]
    fn new(stream: &Bound<'_, PyCapsule>) -> PyResult<Self> {
        let (py, pointer) = (stream.py(), stream.pointer_checked(Some(STREAM))?);
        let unreadable =
            |error: ArrowError| Mistake::new_err(format!("it is not readable as a table ({error})"));
        // SAFETY: by the interface, a capsule of that name holds a stream. This leaves a released one in its place.
        let mut reader =
            unsafe { ArrowArrayStreamReader::from_raw(pointer.as_ptr().cast()) }.map_err(unreadable)?;
        let (schema, mut batches) = (reader.schema(), Vec::new());
        while let Some(batch) = py.detach(|| reader.next()) {
            py.check_signals()?;
            batches.push(batch.map_err(unreadable)?);
        }
        compute(py, move || graphcube::Table::new(&schema, &batches)).map(Self)
    }
}

pub fn unwrapped(tables: BTreeMap<String, Py<Table>>) -> BTreeMap<String, graphcube::Table> {
    tables.into_iter().map(|(name, table)| (name, table.get().0.clone())).collect()
}

#[derive(FromPyObject)]
pub enum Sources {
    Tables(BTreeMap<String, Py<Table>>),
    Paths(Vec<String>),
}

/// The text of a spec, its warnings and its doubts.
#[pyfunction]
pub fn propose(py: Python<'_>, sources: Sources) -> PyResult<(String, Vec<String>, Vec<String>)> {
    let cancel = CancellationToken::new();
    let _until_this_returns = cancel.clone().drop_guard();
    // It computes for long between its reads, so it gets a thread of its own.
    let proposal = compute(py, move || {
        let proposed = cancel.run_until_cancelled(async {
            match sources {
                Sources::Tables(tables) => graphcube::propose_for_tables(&unwrapped(tables)).await,
                Sources::Paths(paths) => graphcube::propose(&paths, Path::new(".")).await,
            }
        });
        Handle::current().block_on(Box::pin(proposed)).transpose()
    });
    let proposal = proposal?.ok_or_else(|| internal("a proposal was cancelled"))?;
    Ok((proposal.spec, proposal.warnings, proposal.doubts))
}
