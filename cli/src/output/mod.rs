//! Results go to standard output, and everything else to standard error.

mod build;
mod graph;
mod pivot;

use std::io::Write;

pub use build::{print_advice, print_summary};
use futures::TryStreamExt;
pub use graph::print_graph;
use graphcube_coordinator::reader::Answer;
use graphcube_error::{Error, Result};
pub use pivot::{pivot_json, print_pivot};
use serde::Serialize;

use crate::args::Format;
use crate::sheet;
pub use crate::sheet::{Cell, Sheet};

/// A table needs its rows to size its columns, so a long result is printed as several.
const TABLE_ROWS: usize = 10_000;

/// The reader went away, as `head` does. That is no failure.
pub fn closed() -> Error {
    Error::Unavailable("standard output was closed".to_owned())
}

pub fn print(bytes: impl AsRef<[u8]>) -> Result<()> {
    let mut out = std::io::stdout().lock();
    out.write_all(bytes.as_ref()).and_then(|()| out.flush()).map_err(|error| match error.kind() {
        std::io::ErrorKind::BrokenPipe => closed(),
        _ => Error::Unavailable(format!("cannot write the result: {error}")),
    })
}

/// A line for people. Control characters in it came from data, and must not steer the terminal.
pub fn print_line(line: impl std::fmt::Display) -> Result<()> {
    print(sheet::harmless(&line.to_string(), true) + "\n")
}

pub fn say(line: impl std::fmt::Display) {
    writeln!(std::io::stderr(), "{}", sheet::harmless(&line.to_string(), true)).ok();
}

pub fn print_json(value: &impl Serialize) -> Result<()> {
    print(serde_json::to_string(value)? + "\n")
}

impl Sheet {
    pub fn print(&self, format: Format) -> Result<()> {
        self.print_part(format, true)
    }

    fn print_part(&self, format: Format, first: bool) -> Result<()> {
        match format {
            Format::Table => print(self.table()),
            Format::Csv => print(self.csv(first)?),
            Format::Json => Err(Error::internal("a sheet was to be printed as JSON")),
        }
    }
}

pub async fn print_rows(mut answer: Answer, format: Format) -> Result<()> {
    let names: Vec<_> = answer.schema.fields().iter().map(|field| field.name().clone()).collect();
    if format == Format::Json {
        let (mut out, mut written) = (b"[".to_vec(), 0);
        while let Some(batch) = answer.batches.try_next().await? {
            graphcube_query::json::write_rows(&batch, &names, &mut written, &mut out)?;
            // A query that fails early prints nothing.
            if out.len() > 1 << 16 {
                print(std::mem::take(&mut out))?;
            }
        }
        out.extend(b"]\n");
        return print(out);
    }
    let (mut sheet, mut first) = (Sheet::new(names), true);
    while let Some(batch) = answer.batches.try_next().await? {
        sheet.rows.extend(Cell::rows(batch.columns(), batch.num_rows(), format)?);
        if sheet.rows.len() >= TABLE_ROWS {
            sheet.print_part(format, std::mem::take(&mut first))?;
            sheet.rows.clear();
        }
    }
    if first || !sheet.rows.is_empty() { sheet.print_part(format, first) } else { Ok(()) }
}
