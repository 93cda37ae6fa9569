//! `--output FILE`, in the format that its name says. A file appears whole or not at all.

mod columns;
mod layout;
mod markup;
mod rows;
mod svg;

use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

pub use columns::{captions, flat, nodes_and_edges};
use futures::TryStreamExt;
use graphcube_coordinator::reader::Answer;
use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use graphcube_query::graph::Graph;
use graphcube_store::manifest::Manifest;
use graphcube_store::storage::local_url;
use rows::{RowFormat, RowWriter};
pub use svg::picture;
use tempfile::NamedTempFile;

const NEO4J: &str = ".neo4j.csv";
const ROW_NAMES: &str = ".parquet, .arrow, .csv, .json or .jsonl";

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Rows(RowFormat),
    GraphMl,
    Gexf,
    Dot,
    Svg,
    Neo4j,
}

#[derive(Clone)]
pub struct Export {
    path: PathBuf,
    kind: Kind,
}

/// A file that takes its name once it is whole.
struct Draft {
    out: BufWriter<NamedTempFile>,
    path: PathBuf,
}

impl Draft {
    fn new(path: &Path) -> Result<Self> {
        let mut builder = tempfile::Builder::new();
        #[cfg(unix)]
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
        match builder.tempfile_in(folder_of(path)) {
            Ok(file) => Ok(Self { out: BufWriter::new(file), path: path.to_owned() }),
            Err(error) => {
                refuse!("cannot write {} ({}); choose another --output", path.display(), error.kind())
            }
        }
    }

    fn finish(self) -> Result<()> {
        let file = self.out.into_inner().map_err(|error| unwritable(&self.path, error.error()))?;
        file.persist(&self.path).map(drop).map_err(|error| unwritable(&self.path, &error.error))
    }
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn unwritable(path: &Path, error: &dyn std::fmt::Display) -> Error {
    Error::Unavailable(format!("cannot write {}: {error}", path.display()))
}

pub fn save(path: &Path, content: impl AsRef<[u8]>) -> Result<()> {
    let mut draft = Draft::new(path)?;
    draft.out.write_all(content.as_ref()).map_err(|error| unwritable(path, &error))?;
    draft.finish()
}

impl Export {
    /// Checks the name before any work is done.
    pub fn new(path: &Path, of_graph: bool) -> Result<Self> {
        let (name, shown) =
            (path.file_name().unwrap_or_default().to_string_lossy().to_lowercase(), path.display());
        let kind = match name.rsplit_once('.').map(|(_, extension)| extension) {
            _ if of_graph && name.ends_with(NEO4J) => Kind::Neo4j,
            Some("parquet") => Kind::Rows(RowFormat::Parquet),
            Some("arrow" | "feather" | "ipc") => Kind::Rows(RowFormat::Arrow),
            Some("csv") => Kind::Rows(RowFormat::Csv),
            Some("json") => Kind::Rows(RowFormat::Json),
            Some("jsonl" | "ndjson") => Kind::Rows(RowFormat::JsonLines),
            Some("graphml") if of_graph => Kind::GraphMl,
            Some("gexf") if of_graph => Kind::Gexf,
            Some("dot" | "gv") if of_graph => Kind::Dot,
            Some("svg") if of_graph => Kind::Svg,
            _ if of_graph => {
                refuse!(
                    "{shown} names no known format; end it in .svg, .graphml, .gexf, .dot, {NEO4J}, {ROW_NAMES}"
                )
            }
            _ => refuse!("{shown} names no format for rows; end it in {ROW_NAMES}"),
        };
        if path.is_dir() || !folder_of(path).is_dir() {
            refuse!("cannot write {shown}; --output must be a file in a local folder that exists");
        }
        Ok(Self { path: path.to_owned(), kind })
    }

    fn paths(&self) -> Vec<PathBuf> {
        match self.kind {
            Kind::Neo4j => {
                ["nodes.csv", "relationships.csv"].map(|part| self.path.with_extension(part)).to_vec()
            }
            _ => vec![self.path.clone()],
        }
    }

    /// A result must not take the place of the data that it came from.
    pub fn check_spares_sources(&self, manifest: &Manifest) -> Result<()> {
        let real = |path: &Path| path.canonicalize().ok().and_then(|path| local_url(&path).ok());
        let sources = manifest.tables.iter().flat_map(|table| &table.sources);
        let mut sources = sources.flat_map(|source| source.companions.iter().chain([source]));
        let taken: Vec<_> = self.paths().iter().filter_map(|path| real(path)).collect();
        match sources.find(|source| {
            !taken.is_empty() && real(source.show().as_ref()).is_some_and(|url| taken.contains(&url))
        }) {
            Some(source) => refuse!("{} is a source of this cube; choose another --output", source.show()),
            None => Ok(()),
        }
    }

    pub async fn rows(&self, mut answer: Answer) -> Result<()> {
        let Kind::Rows(format) = self.kind else { return Err(Error::internal("rows for a graph's format")) };
        let mut draft = Draft::new(&self.path)?;
        let mut writer = RowWriter::new(format, &answer.schema, &mut draft.out)?;
        while let Some(batch) = answer.batches.try_next().await? {
            writer.write(&batch).map_err(|error| unwritable(&self.path, &error))?;
        }
        writer.finish().map_err(|error| unwritable(&self.path, &error))?;
        draft.finish()
    }

    pub fn graph(&self, graph: &Graph) -> Result<()> {
        let contents = match self.kind {
            Kind::Rows(RowFormat::Json) => vec![[graph.to_json()?, b"\n".into()].concat()],
            Kind::Rows(format) => vec![format.bytes(&flat(graph)?)?],
            Kind::GraphMl => vec![markup::graphml(graph)?.into()],
            Kind::Gexf => vec![markup::gexf(graph)?.into()],
            Kind::Dot => vec![markup::dot(graph)?.into()],
            Kind::Svg => vec![picture(graph)?.into()],
            Kind::Neo4j => {
                columns::neo4j(graph)?.iter().map(|rows| RowFormat::Csv.bytes(rows)).collect::<Result<_>>()?
            }
        };
        self.paths().iter().zip(contents).try_for_each(|(path, content)| save(path, content))
    }
}
