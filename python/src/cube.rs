//! A cube's calls. Requests and reports travel as JSON, in the forms that the command and the server have.

use std::collections::BTreeMap;
use std::path::PathBuf;

use graphcube::{GraphRequest, Options, Query, Spec, Version, serde_json};
use parking_lot::Mutex;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::graph::Graph;
use crate::rows::{Rows, Stream};
use crate::tables::{Table, unwrapped};
use crate::values::parameter;
use crate::waiting::{Events, compute, finish, runtime, unless};
use crate::{Mistake, internal, raised};

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Settings {
    store: Option<String>,
    threads: Option<usize>,
    memory: Option<String>,
    cluster: Option<String>,
    large_rows: Option<u64>,
    no_build: bool,
}

#[derive(FromPyObject)]
struct Asked<'py>(String, Bound<'py, PyDict>, bool);

impl Asked<'_> {
    fn query(self) -> PyResult<Query> {
        let Self(text, values, use_views) = self;
        let query = Query::new(text).use_views(use_views);
        values.iter().try_fold(query, |query, (name, value)| Ok(query.with(name, parameter(&value)?)))
    }
}

#[pyclass(frozen, module = "graphcube._native")]
pub struct Cube {
    /// Until it is closed.
    open: Mutex<Option<graphcube::Cube>>,
    events: Events,
    #[pyo3(get)]
    name: String,
    #[pyo3(get)]
    store: String,
}

impl Cube {
    fn get(&self) -> PyResult<graphcube::Cube> {
        self.open.lock().clone().ok_or_else(|| Mistake::new_err("the cube is closed; open it again"))
    }

    /// Does `work` on that version, or else on the latest, which may have to be built.
    fn read<T, F>(
        &self,
        number: Option<u64>,
        listener: &Bound<'_, PyAny>,
        work: impl FnOnce(Version) -> F + Send + 'static,
    ) -> PyResult<T>
    where
        T: Send + 'static,
        F: Future<Output = graphcube::Result<T>> + Send + 'static,
    {
        let cube = self.get()?;
        self.events.wait(listener, |cancel| async move {
            let version = cube.current(number, &cancel).await.map_err(raised)?;
            unless(&cancel, work(version)).await
        })
    }
}

#[pymethods]
impl Cube {
    /// `path` is a spec's file, or else the folder of the `spec` that is given as JSON.
    #[new]
    #[pyo3(signature = (path, spec, tables, settings, listener))]
    fn new(
        path: PathBuf,
        spec: Option<&str>,
        tables: BTreeMap<String, Py<Table>>,
        settings: Settings,
        listener: &Bound<'_, PyAny>,
    ) -> PyResult<Self> {
        let spec = match spec.map(serde_json::from_str) {
            Some(Ok(spec)) => Spec::Value { spec, folder: path },
            Some(Err(error)) => {
                return Err(Mistake::new_err(format!("the spec holds what a cube.toml cannot: {error}")));
            }
            None => Spec::File(path),
        };
        let (events, Settings { store, threads, memory, cluster, large_rows, no_build }) =
            (Events::default(), settings);
        let (tables, watcher) = (unwrapped(tables), Some(events.watcher()));
        let options = Options { store, tables, threads, memory, cluster, large_rows, no_build, watcher };
        let cube = compute(listener.py(), || graphcube::Cube::new(spec, options))?;
        events.tell(listener)?;
        Ok(Self { name: cube.name().to_owned(), store: cube.store(), open: Mutex::new(Some(cube)), events })
    }

    fn replace(&self, py: Python<'_>, tables: BTreeMap<String, Py<Table>>) -> PyResult<()> {
        let (cube, tables) = (self.get()?, unwrapped(tables));
        compute(py, move || cube.replace_tables(&tables))
    }

    fn build(&self, full: bool, listener: &Bound<'_, PyAny>) -> PyResult<String> {
        let cube = self.get()?;
        let summary = self
            .events
            .wait(listener, |cancel| async move { cube.build_with(full, &cancel).await.map_err(raised) });
        serde_json::to_string(&summary?).map_err(internal)
    }

    fn status(&self, listener: &Bound<'_, PyAny>) -> PyResult<String> {
        let cube = self.get()?;
        let status = self.events.wait(listener, |cancel| async move { unless(&cancel, cube.status()).await });
        serde_json::to_string(&status?).map_err(internal)
    }

    /// The rows, their version, and how they were found.
    fn query(
        &self,
        asked: Asked<'_>,
        version: Option<u64>,
        listener: &Bound<'_, PyAny>,
    ) -> PyResult<(Rows, u64, String)> {
        let query = asked.query()?;
        let (rows, number, how) = self.read(version, listener, |version| async move {
            let rows = version.run(&query).await?;
            let (schema, how) = (rows.schema(), rows.explanation().clone());
            Ok((Rows::new(schema, rows.collect().await?), version.number(), how))
        })?;
        Ok((rows, number, serde_json::to_string(&how).map_err(internal)?))
    }

    fn stream(
        &self,
        asked: Asked<'_>,
        version: Option<u64>,
        listener: &Bound<'_, PyAny>,
    ) -> PyResult<(Stream, u64, String)> {
        let query = asked.query()?;
        let (stream, number, how) = self.read(version, listener, |version| async move {
            let rows = version.run(&query).await?;
            let how = rows.explanation().clone();
            Ok((Stream::new(rows), version.number(), how))
        })?;
        Ok((stream, number, serde_json::to_string(&how).map_err(internal)?))
    }

    fn explain(
        &self,
        asked: Asked<'_>,
        version: Option<u64>,
        listener: &Bound<'_, PyAny>,
    ) -> PyResult<String> {
        let query = asked.query()?;
        let how = self.read(version, listener, |version| async move { version.explain(&query).await })?;
        serde_json::to_string(&how).map_err(internal)
    }

    fn graph(
        &self,
        request: &str,
        use_views: bool,
        version: Option<u64>,
        listener: &Bound<'_, PyAny>,
    ) -> PyResult<Graph> {
        let request: GraphRequest =
            serde_json::from_str(request).map_err(|error| Mistake::new_err(error.to_string()))?;
        let graph = self.read(version, listener, move |version| async move {
            version.aggregate(&request, use_views).await
        });
        graph.map(Graph::from)
    }

    fn close(&self, py: Python<'_>) -> PyResult<()> {
        let Some(cube) = self.open.lock().take() else { return Ok(()) };
        if runtime().is_err() {
            // In a fork, the lease and a temporary store are still the parent's.
            std::mem::forget(cube);
            return Ok(());
        }
        finish(py, async {
            cube.close().await;
            Ok(())
        })
    }
}
