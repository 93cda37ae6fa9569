//! `status`, `rollback`, `gc` and `verify`.

use graphcube_coordinator::cube::Cube;
use graphcube_coordinator::rollback::Redefined;
use graphcube_coordinator::status::Status;
use graphcube_error::{Error, Result};
use graphcube_planner::units::{counted, show_bytes, show_count};
use graphcube_store::lake::TableFormat;
use itertools::Itertools;

use crate::args::Format;
use crate::output::{Cell, Sheet, print_json, print_line, say};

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
            print_line(format!("{} has no version yet; run `graphcube build`.", status.store))?;
            return print_failed_checks(&status);
        }
        (_, Some(built)) => built,
    };
    print_line(format!(
        "Version {version} of `{}`, built {}, in {}",
        status.name,
        created.format("%F %T UTC"),
        status.store
    ))?;
    if let Some(restored) = status.restores {
        print_line(format!("It is a rollback to version {restored}."))?;
    }
    print_line(match &status.reason {
        Some(reason) => format!("Stale: {reason}."),
        None => "Up to date with its sources.".to_owned(),
    })?;
    print_failed_checks(&status)?;
    for table in &status.tables {
        let snapshots = table.snapshots.iter().map(|snapshot| match (snapshot.format, snapshot.id) {
            (TableFormat::Delta, Some(version)) => format!(", at Delta version {version}"),
            (TableFormat::Iceberg, Some(id)) => format!(", at Iceberg snapshot {id}"),
            (_, None) => ", before any snapshot".to_owned(),
        });
        print_line(format!(
            "  {}: {} {}{}",
            table.name,
            show_count(table.rows),
            table.kind,
            snapshots.format("")
        ))?;
    }
    if !status.changes.is_empty() {
        print_line("Its build found:")?;
    }
    for change in &status.changes {
        print_line(format!("  {}: {}; {}.", change.table, change.what, change.cost))?;
    }
    views.print(format)?;
    let bytes = show_bytes(status.views.iter().map(|view| view.bytes).sum());
    print_line(format!("{} in {bytes}.", counted(status.views.len() as u64, "view", "views")))?;
    print_line(format!("Other stored files take {}.", show_bytes(status.other_bytes)))
}

fn print_failed_checks(status: &Status) -> Result<()> {
    let Some(rejection) = &status.failed_checks else { return Ok(()) };
    let time = rejection.time.format("%F %T UTC");
    rejection.failures.iter().try_for_each(|failed| {
        print_line(format!("The build of {time} failed checks.{}: {}.", failed.check, failed.message))
    })
}

pub async fn rollback(cube: &Cube, to: u64, format: Format) -> Result<()> {
    let done = cube.roll_back(to, Redefined::Warn).await?;
    done.warnings.iter().for_each(|warning| say(format!("warning: {warning}")));
    match format {
        Format::Json => print_json(&done),
        Format::Table => print_line(format!("Published version {to} again as version {}.", done.version)),
        Format::Csv => Sheet::new(["version", "restores"])
            .with_rows([[done.version, done.restores].map(Cell::number)])
            .print(format),
    }
}

fn totals(versions: &[u64], files: u64, bytes: u64) -> String {
    let versions = counted(versions.len() as u64, "version", "versions");
    format!("{versions} and {} ({})", counted(files, "file", "files"), show_bytes(bytes))
}

pub async fn gc(cube: &Cube, format: Format) -> Result<()> {
    let gone = cube.project.store.collect_garbage(cube.project.spec.refresh.keep).await?;
    for version in &gone.damaged {
        say(format!(
            "warning: the manifest of version {version} is damaged, so all files stay until it expires"
        ));
    }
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
            "{} damaged; `graphcube build` repairs what the newest version needs",
            counted(count as u64, "file is", "files are")
        ))),
    }
}
