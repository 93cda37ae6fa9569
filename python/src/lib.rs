//! `graphcube._native`, which the Python package wraps. `_native.pyi` describes it.
//!
//! It only carries calls to the Rust API: `waiting` runs them without the GIL, `rows` and `tables` pass Arrow's buffers
//! out and in, and `values` converts single values. What Python's users see, with its docstrings, is written in Python.

mod cube;
mod graph;
mod rows;
mod tables;
mod values;
mod waiting;

use std::ffi::OsString;
use std::path::PathBuf;

use graphcube::command::Program;
use pyo3::exceptions::PyException;
use pyo3::prelude::*;

#[cfg(feature = "mimalloc")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

pyo3::create_exception!(
    graphcube,
    Error,
    PyException,
    "Any failure. Its text says what went wrong and what to do."
);
pyo3::create_exception!(graphcube, Mistake, Error, "A fault in the call, the spec, the query or the data.");

fn raised(error: graphcube::Error) -> PyErr {
    if error.is_mistake() { Mistake::new_err(error.to_string()) } else { Error::new_err(error.to_string()) }
}

fn internal(what: impl std::fmt::Display) -> PyErr {
    Error::new_err(format!("internal error: {what}"))
}

/// Runs a command line, and gives its exit code. `python` with `prefix` starts the command again.
#[pyfunction]
fn command(py: Python<'_>, arguments: Vec<OsString>, python: PathBuf, prefix: Vec<OsString>) -> u8 {
    let host = Program { path: python, arguments: prefix };
    // SAFETY: only `graphcube.__main__` calls this, in a process that has started no other thread.
    py.detach(|| unsafe { graphcube::command::main(arguments, Some(host)) })
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    // A panic of a library is caught and raised as an error. The hook is this library's alone.
    std::panic::set_hook(Box::new(|_| {}));
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add("Error", module.py().get_type::<Error>())?;
    module.add("Mistake", module.py().get_type::<Mistake>())?;
    module.add_class::<cube::Cube>()?;
    module.add_class::<graph::Graph>()?;
    module.add_class::<rows::Batches>()?;
    module.add_class::<rows::Rows>()?;
    module.add_class::<rows::Stream>()?;
    module.add_class::<tables::Table>()?;
    module.add_function(wrap_pyfunction!(tables::propose, module)?)?;
    module.add_function(wrap_pyfunction!(command, module)?)
}
