//! `status`, `gc` and `verify`.

use graphcube_coordinator::cube::Cube;
use graphcube_error::{Error, Result};
use graphcube_planner::units::{counted, show_bytes, show_count};
use itertools::Itertools;

use crate::args::Format;
use crate::output::{Cell, Sheet, print_json, print_line};

pub async fn status(cube: &Cube, format: Format) -> Result<()> {
    let status = cube.status().await?;
    let views = status.views.iter().map(|view| {
        let [name, of, dimensions] = [&view.name, &view.of, &view.dimensions.join(", ")].map(Cell::text);
        [name, of, dimensions, Cell::count(view.rows, format), Cell::bytes(view.bytes, format)]
    });
    let views = Sheet::new(["view", "of", "dimensions", "rows", "bytes"]).with_rows(views);
    let (version, created) = match (format, status.version.zip(status.created)) {
        (Format::Json, _) => return print_json(&status),
        (Format::Csv, _) => return views.print(format),
        (_, None) => {
            return print_line(format!("{} has no version yet; run `graphcube build`.", status.store));
        }
        (_, Some(built)) => built,
    };
    print_line(format!(
        "Version {version} of `{}`, built {}, in {}",
        status.name,
        created.format("%F %T UTC"),
        status.store
    ))?;
    print_line(
        status.reason.map_or("Up to date with its sources.".to_owned(), |reason| format!("Stale: {reason}.")),
    )?;
    for table in &status.tables {
        print_line(format!("  {}: {} {}", table.name, show_count(table.rows), table.kind))?;
    }
    views.print(format)?;
    let bytes = show_bytes(status.views.iter().map(|view| view.bytes).sum());
    print_line(format!("{} in {bytes}.", counted(status.views.len() as u64, "view", "views")))
}

fn totals(versions: &[u64], files: u64, bytes: u64) -> String {
    let versions = counted(versions.len() as u64, "version", "versions");
    format!("{versions} and {} ({})", counted(files, "file", "files"), show_bytes(bytes))
}

pub async fn gc(cube: &Cube, format: Format) -> Result<()> {
    let gone = cube.project.store.collect_garbage(cube.project.spec.refresh.keep).await?;
    match format {
        Format::Json => print_json(&gone),
        Format::Table => print_line(format!("Removed {}.", totals(&gone.versions, gone.files, gone.bytes))),
        Format::Csv => Sheet::new(["versions", "files", "bytes"])
            .with_rows([[gone.versions.len() as u64, gone.files, gone.bytes].map(Cell::number)])
            .print(format),
    }
}

pub async fn verify(cube: &Cube, format: Format) -> Result<()> {
    let verified = cube.project.store.verify().await?;
    let damaged =
        verified.damaged.iter().map(|d| [&d.file, &d.reason, &d.versions.iter().join(" ")].map(Cell::text));
    match format {
        Format::Json => print_json(&verified)?,
        Format::Table if verified.damaged.is_empty() => {
            print_line(format!("{} are intact.", totals(&verified.versions, verified.files, verified.bytes)))?
        }
        _ => Sheet::new(["file", "reason", "versions"]).with_rows(damaged).print(format)?,
    }
    match verified.damaged.len() {
        0 => Ok(()),
        count => Err(Error::Unavailable(format!(
            "{} damaged; `graphcube build --full` writes a whole new version",
            counted(count as u64, "file is", "files are")
        ))),
    }
}
