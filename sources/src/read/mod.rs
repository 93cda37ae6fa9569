//! Reads a source file as batches of typed rows, whatever its format.
//!
//! The lines `id;price` and `7;1,50` become a batch with the integer 7 and the float 1.5, by these steps:
//!
//! ```text
//! input ─► delimited, workbook, json, xml, graphs, rdf ─► cells ─► typing ─► batches
//!       └► columnar, graphar ──────────────────────────────────────────────┘
//! ```
//!
//! `input` undoes compression and encodings. Most formats give `cells` of text, and `typing` gives each column the
//! narrowest of the `types` that loses nothing. Where it meets `1.234,5` or `31/01/2024`, it reads the whole file
//! once more to settle that `spelling`. Types can widen and columns appear from one batch to the next; the caller
//! reads the file again if that would change earlier values. A large delimited file can be read in [`splits`].

mod cells;
mod columnar;
mod delimited;
mod digits;
mod format;
pub mod graphar;
mod graphs;
mod header;
mod input;
mod json;
pub mod marks;
mod rdf;
mod spelling;
#[cfg(test)]
mod tests;
mod texts;
mod types;
mod typing;
mod workbook;
mod xml;

use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use cells::{Block, Cells};
pub(crate) use columnar::with_all_times;
pub use delimited::splits;
pub use format::Format;
use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use graphcube_planner::spec::{GraphPart, TextOptions};
use graphcube_store::manifest::Source;
use graphcube_store::storage::Storage;
use graphs::export::Export;
pub use graphs::matrix::is_same_name;
use input::Files;
pub use input::document;
use oxrdfio::RdfFormat;
use serde::{Deserialize, Serialize};
use spelling::Survey;
pub use types::TextType;
use typing::Typing;

pub const MAX_COLUMNS: usize = 10_000;
/// Of a row, or of one object or element.
const MAX_ROW_BYTES: usize = 16 << 20;
/// Of JSON objects and XML elements.
const MAX_NESTING: usize = 64;

/// What the spec says of a table's files.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    pub options: TextOptions,
    /// What to read of a file that holds a whole graph.
    pub part: GraphPart,
    /// The id or the two ends, by which the header is recognised. An id is an integer or text.
    pub keys: Vec<String>,
    /// Columns that a measure needs as numbers.
    pub numbers: Vec<String>,
    /// Columns of `min` and `max`, which a stray word would turn to alphabetical order.
    pub ordered: Vec<String>,
    /// The spec's text about the table. A column that it names must not be ambiguous.
    pub uses: String,
    /// The narrowest type that a column may have.
    pub floors: BTreeMap<String, TextType>,
}

/// A column's part in the graph. An id or an end may name the space of ids that it is of.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Marker {
    Id(Option<String>),
    From(Option<String>),
    To(Option<String>),
    Label,
}

/// What reading a file showed, beside its rows.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Findings {
    /// What was guessed along the way.
    pub warnings: Vec<String>,
    /// Columns that stay text because they could be read in two ways, each with the setting that would settle it.
    pub ambiguous: Vec<(String, &'static str)>,
    /// Columns whose part in the graph the file declares.
    pub markers: Vec<(String, Marker)>,
    /// Whether the file holds both nodes and edges.
    pub is_graph: bool,
    /// Its rows are nodes and relationships mixed, of which setting `part` picks one kind.
    pub is_export: bool,
    /// Its nodes have no ids, and were given their positions.
    pub is_numbered: bool,
    pub directed: Option<bool>,
    /// The row that was taken as the header, as it is written.
    pub first_row: Vec<String>,
    /// Whether that row looks like a header, if its look tells.
    pub has_header: Option<bool>,
    /// The lines above that row, unless they are all comments.
    pub titles: Option<u64>,
    /// The comments above that row.
    pub comments: Vec<String>,
    /// Cells such as `NA` that stand among numbers or dates.
    pub marks: Vec<String>,
    pub sheets: Vec<String>,
    /// Set for RDF: each prefix with its IRI.
    pub prefixes: Option<Vec<(String, String)>>,
}

/// Takes a batch and the row on which each of its rows starts, where the format has such. Says whether to go on.
pub type Consumer<'a> = &'a mut dyn FnMut(RecordBatch, &[u64]) -> Result<bool>;

/// One file, and how to read it.
#[derive(Clone, Copy)]
struct Reading<'a> {
    files: &'a Files,
    source: &'a Source,
    /// Names it in messages.
    file: &'a str,
    settings: &'a Settings,
}

/// Folds a source's batches into `state`, on a thread of its own. A file with no rows gives one empty batch.
pub async fn read_rows<T: Send + 'static>(
    storage: &Storage,
    source: &Source,
    settings: Settings,
    mut state: T,
    mut each: impl FnMut(&mut T, RecordBatch, &[u64]) -> Result<bool> + Send + 'static,
) -> Result<(T, Findings)> {
    on_own_thread(storage, source, settings, move |reading| {
        let findings = reading.rows(&mut |batch, lines| each(&mut state, batch, lines))?;
        Ok((state, findings))
    })
    .await
}

async fn on_own_thread<T: Send + 'static>(
    storage: &Storage,
    source: &Source,
    settings: Settings,
    read: impl FnOnce(Reading) -> Result<T> + Send + 'static,
) -> Result<T> {
    let (files, own) = (Files::new(storage), source.clone());
    let read = move || read(Reading { files: &files, source: &own, file: &own.show(), settings: &settings });
    // Libraries may panic on a file that is broken in a way they do not expect.
    let outcome = tokio::task::spawn_blocking(read).await.unwrap_or_else(|stopped| {
        Err(Error::Mistake(format!(
            "{} cannot be read ({}); replace it",
            source.show(),
            Error::from(stopped)
        )))
    });
    // A file that changed meanwhile may have been read in two states. Those of a lake table never change.
    if source.layout.is_some() { outcome } else { storage.check(&source.pin()?).await.and(outcome) }
}

/// Where the row at `position` starts, as an editor or a spreadsheet counts.
pub async fn line_of(storage: &Storage, source: &Source, settings: Settings, position: u64) -> Result<u64> {
    let each = move |(passed, found): &mut (u64, Option<u64>), batch: RecordBatch, lines: &[u64]| {
        *found = lines.get((position - *passed) as usize).copied();
        *passed += batch.num_rows() as u64;
        Ok(*passed <= position)
    };
    let ((_, line), _) = read_rows(storage, source, settings, (0, None), each).await?;
    Ok(line.unwrap_or(position + 1))
}

impl<'a> Reading<'a> {
    fn rows(self, each: Consumer) -> Result<Findings> {
        if let Some(layout) = &self.source.layout {
            return crate::lake::read(&self.files.storage, self.source, layout, each)
                .map(|()| Findings::default());
        }
        let format = self.format()?;
        if self.settings.options.matrix.is_some() && !format.has_header() {
            refuse!("{} is neither delimited text nor a workbook; remove `matrix`", self.file);
        }
        match format {
            Format::Parquet => return columnar::parquet(self, each).map(|()| Findings::default()),
            Format::Arrow => return columnar::arrow(self, each).map(|()| Findings::default()),
            Format::GraphAr => return graphar::read(self, each),
            _ => {}
        }
        let survey = || self.survey(format);
        let mut typing = Typing::new(self.file, self.settings, &survey);
        let mut each = |block: Block| each(typing.batch(&block)?, &block.rows.lines);
        // Splitting plain text is so quick that a block is best typed while it is in this core's cache.
        let is_quick = format == Format::Delimited && !Format::is_compressed(&self.source.url);
        let mut findings =
            if is_quick { self.cells(format, &mut each) } else { self.cells_ahead(format, each) }?;
        typing.report(&mut findings);
        Ok(findings)
    }

    fn survey(self, format: Format) -> Result<Survey<'a>> {
        let mut survey = Survey::new(self.settings);
        self.cells(format, &mut |block| {
            survey.add(&block);
            Ok(true)
        })?;
        Ok(survey)
    }

    /// Parses on a second thread. It is always just one block ahead, so what it finds does not depend on timing.
    fn cells_ahead(self, format: Format, mut each: impl FnMut(Block) -> Result<bool>) -> Result<Findings> {
        std::thread::scope(|scope| {
            let (sender, blocks) = std::sync::mpsc::sync_channel(0);
            let parser = scope.spawn(move || self.cells(format, &mut |block| Ok(sender.send(block).is_ok())));
            let stop = blocks.into_iter().map(&mut each).find(|outcome| *outcome != Ok(true));
            let findings = parser.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            stop.transpose().and(findings)
        })
    }

    fn format(self) -> Result<Format> {
        let format = match Format::of_name(&self.source.url) {
            Some(format) => format,
            None => Format::of_content(&self.files.start(&self.source.pin()?)?),
        };
        let is_text = matches!(format, Format::Pajek | Format::MatrixMarket) && self.is_laid_out();
        Ok(if is_text { Format::Delimited } else { format })
    }

    /// Whether the spec says where the rows and fields of delimited text are.
    fn is_laid_out(self) -> bool {
        let TextOptions { separator, skip, header, .. } = &self.settings.options;
        separator.is_some() || skip.is_some() || header.is_some()
    }

    fn cells(self, format: Format, each: &mut dyn FnMut(Block) -> Result<bool>) -> Result<Findings> {
        let options = &self.settings.options;
        let Some(part @ (GraphPart::Nodes | GraphPart::Edges)) = options.part else {
            return self.all_cells(format, each);
        };
        let mut export = Export::new(self.file, part, each);
        let findings = self.all_cells(format, &mut |block| export.add(block))?;
        export.finish(findings)
    }

    fn all_cells(self, format: Format, each: &mut dyn FnMut(Block) -> Result<bool>) -> Result<Findings> {
        let mut cells = Cells::new(self.file, &self.settings.options, each);
        match format {
            _ if let Some(rows) = self.settings.options.matrix => {
                graphs::matrix::read(self, format, rows, &mut cells)?
            }
            Format::Gml => graphs::gml::read(self, &mut cells)?,
            Format::Pajek => graphs::pajek::read(self, &mut cells)?,
            Format::MatrixMarket => graphs::market::read(self, &mut cells)?,
            Format::Workbook => workbook::read(self, &mut cells)?,
            Format::Json => json::read(self, &mut cells)?,
            Format::Xml => xml::read(self, &mut cells)?,
            Format::Turtle => rdf::read(self, RdfFormat::Turtle, &mut cells)?,
            Format::NTriples => rdf::read(self, RdfFormat::NTriples, &mut cells)?,
            Format::N3 => rdf::read(self, RdfFormat::N3, &mut cells)?,
            Format::RdfXml => rdf::read(self, RdfFormat::RdfXml, &mut cells)?,
            Format::Delimited => delimited::read(self, &mut cells)?,
            Format::Parquet | Format::Arrow | Format::GraphAr => {
                return Err(Error::internal(format!("{} was to be read as text", self.file)));
            }
        }
        if self.settings.part == GraphPart::Triples && cells.findings.prefixes.is_none() {
            refuse!("{} is not RDF; name a .ttl, .nt, .n3 or .rdf file", self.file);
        }
        cells.finish()
    }
}
