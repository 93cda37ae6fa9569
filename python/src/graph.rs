//! An aggregate graph's parts.

use std::path::PathBuf;
use std::sync::Arc;

use graphcube::Columns;
use graphcube::serde_json::json;
use pyo3::prelude::*;

use crate::internal;
use crate::rows::Rows;
use crate::values::{Objects, objects};
use crate::waiting::compute;

/// The dimensions and then the measures, each with its name.
type Attributes<'py> = Vec<(String, Objects<'py>)>;
/// A label, its side, and the id of its first group.
type OfLabel<'py> = (String, Option<&'static str>, u32, Attributes<'py>);
/// An edge type, whether it is directed, and the ends of its edges.
type OfType<'py> = (String, bool, Vec<[u32; 2]>, Attributes<'py>);

fn attributes<'py>(py: Python<'py>, columns: [&Columns; 2]) -> PyResult<Attributes<'py>> {
    let named = columns.into_iter().flat_map(|columns| columns.names.iter().zip(&columns.values));
    named.map(|(name, values)| Ok((name.clone(), objects(py, values)?))).collect()
}

#[pyclass(frozen, module = "graphcube._native")]
pub struct Graph(Arc<graphcube::Graph>);

impl From<graphcube::Graph> for Graph {
    fn from(graph: graphcube::Graph) -> Self {
        Self(graph.into())
    }
}

impl Graph {
    fn give<T: Send + 'static>(
        &self,
        py: Python<'_>,
        form: impl FnOnce(&graphcube::Graph) -> graphcube::Result<T> + Send + 'static,
    ) -> PyResult<T> {
        let graph = self.0.clone();
        compute(py, move || form(&graph))
    }
}

#[pymethods]
impl Graph {
    /// What is known of the whole, as JSON.
    fn about(&self) -> String {
        let graph = &self.0;
        json!({
            "version": graph.version(),
            "directed": graph.is_directed(),
            "explanations": graph.explanations(),
            "metrics": graph.metrics(),
            "suggestions": graph.suggestions(),
        })
        .to_string()
    }

    fn tables(&self, py: Python<'_>) -> PyResult<(Rows, Rows)> {
        Ok(self.give(py, graphcube::Graph::tables)?.map(Rows::from).into())
    }

    fn labels<'py>(&self, py: Python<'py>) -> PyResult<Vec<OfLabel<'py>>> {
        let labels = self.0.nodes().iter();
        labels
            .map(|of| {
                Ok((of.label.clone(), of.side, of.first, attributes(py, [&of.dimensions, &of.measures])?))
            })
            .collect()
    }

    fn types<'py>(&self, py: Python<'py>) -> PyResult<Vec<OfType<'py>>> {
        let types = self.0.edges().iter();
        types
            .map(|of| {
                Ok((
                    of.name.clone(),
                    of.directed,
                    of.ends.clone(),
                    attributes(py, [&of.dimensions, &of.measures])?,
                ))
            })
            .collect()
    }

    fn json(&self, py: Python<'_>) -> PyResult<String> {
        String::from_utf8(self.give(py, graphcube::Graph::to_json)?).map_err(internal)
    }

    fn svg(&self, py: Python<'_>) -> PyResult<String> {
        self.give(py, graphcube::Graph::to_svg)
    }

    fn pivot(&self, py: Python<'_>, measure: String) -> PyResult<String> {
        self.give(py, move |graph| Ok(graph.pivot(&measure)?.to_string()))
    }

    fn save(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        self.give(py, |graph| graph.save(path))
    }
}
