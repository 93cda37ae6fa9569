//! Keeps a bad night from being published.
//!
//! An export that died halfway is valid data, and only the spec's `[checks]` can tell that it is wrong:
//!
//! ```text
//! ready = "_SUCCESS"      before any row is read: calls/ has no such file
//! max_shrink = "20%"      once the version is written: calls went from 1,000 rows to 400
//! assert = ["SELECT …"]   likewise, as a query of that version, and so from its views where they cover it
//! ```
//!
//! A build that fails one leaves a [`Rejection`](graphcube_store::rejection::Rejection) in place of a version.

use std::collections::BTreeMap;

use arrow::array::AsArray;
use arrow::datatypes::DataType;
use futures::TryStreamExt;
use graphcube_error::{Error, Result};
use graphcube_planner::units::{counted, show_count};
use graphcube_planner::{names, refuse};
use graphcube_sources::lake::is_placeholder;
use graphcube_sources::listing::Found;
use graphcube_store::manifest::{Manifest, Table};
use graphcube_store::rejection::FailedCheck;
use graphcube_store::storage::{Storage, child, locate, parse_url, show};
use itertools::Itertools;

use super::jobs::Jobs;
use super::{Build, Event};
use crate::runner::Cargo;

/// Judges the sources as they were listed.
pub(super) async fn before_reading(build: &Build, listed: &BTreeMap<String, Found>) -> Result<()> {
    let (spec, warn) = (&build.project.spec, |warning| (build.watcher)(Event::Warning(warning)));
    // Beside folders and lake tables, a file that is named itself is taken for one that is kept by hand.
    let has_folders = listed.values().any(|found| found.has_folders);
    let (has_lakes, mut failures) = (listed.values().any(|found| !found.snapshots.is_empty()), Vec::new());
    for table in &spec.tables {
        let Some(found) = listed.get(&table.name) else { continue };
        let heading = table.heading();
        let empty =
            found.sources.iter().filter(|source| source.size == 0 && !is_placeholder(source)).collect_vec();
        if let Some(first) = empty.first() {
            warn(format!("[{heading}]: {} has no bytes{}", first.show(), and_more(empty.len(), "file")));
        }
        let Some(marker) = &spec.checks.ready else { continue };
        let unready = match has_folders || has_lakes {
            true => found.unready.clone(),
            false => unmarked_folders(&build.project.store.storage, found, marker).await?,
        };
        if let Some(first) = unready.first() {
            let more = and_more(unready.len(), "folder");
            failures.push(FailedCheck {
                check: "ready".to_owned(),
                tables: vec![table.name.clone()],
                message: format!("[{heading}] is not complete: {first} has no `{marker}`{more}"),
            });
        }
    }
    if spec.checks.ready.is_some() && has_lakes && !has_folders {
        warn("checks.ready has nothing to check, since a lake table needs no marker".to_owned());
    }
    reject(build, failures).await
}

/// The folders that hold a table's files and no `marker`.
async fn unmarked_folders(storage: &Storage, found: &Found, marker: &str) -> Result<Vec<String>> {
    let folders: Vec<_> =
        found.sources.iter().map(|source| locate(&parse_url(&source.url)?, "..")).try_collect()?;
    let mut unmarked = Vec::new();
    for folder in folders.into_iter().unique().collect_vec() {
        if storage.head(&child(&folder, marker)).await?.is_none() {
            unmarked.push(show(&folder));
        }
    }
    Ok(unmarked)
}

fn and_more(count: usize, what: &str) -> String {
    match count as u64 {
        0 | 1 => String::new(),
        count => {
            format!(", like {}", counted(count - 1, &format!("other {what}"), &format!("other {what}s")))
        }
    }
}

/// Judges a version whose files are written. `previous` is the one that the build went on from, if any.
pub(super) async fn before_publishing(
    jobs: &Jobs<'_>,
    manifest: &Manifest,
    previous: Option<&Manifest>,
) -> Result<()> {
    let (build, checks) = (jobs.build, &jobs.build.project.spec.checks);
    let mut failures = Vec::new();
    for table in &manifest.tables {
        let Some((lost, fall)) = build.last_intact().or(previous).and_then(|last| loss(table, last)) else {
            continue;
        };
        match checks.max_shrink {
            Some(most) if lost > most => failures.push(FailedCheck {
                check: "max_shrink".to_owned(),
                tables: vec![table.spec.name.clone()],
                message: format!("{fall}, which is more than {most}%"),
            }),
            None if lost >= 50.0 => jobs.warn(format!(
                "{fall}; `graphcube rollback` takes that back, and `max_shrink` in [checks] prevents it"
            )),
            _ => {}
        }
    }
    for query in &checks.assertions {
        jobs.stage("checking".to_owned(), 0);
        let outcome = assert(jobs, manifest, query).await;
        failures.extend(outcome.map_err(|error| error.at(format!("checks.assert `{query}`")))?);
    }
    reject(build, failures).await?;
    if let Err(error) = jobs.store.clear_rejection().await {
        jobs.warn(format!("the checks passed, but `status` may show an earlier failure: {error}"));
    }
    Ok(())
}

/// The percentage of its rows that a table has lost since `last`, and that in words.
fn loss(table: &Table, last: &Manifest) -> Option<(f64, String)> {
    let (before, now) = (last.table(&table.spec.name)?.totals.rows, table.totals.rows);
    let lost = 100.0 * before.checked_sub(now).filter(|lost| *lost > 0)? as f64 / before as f64;
    let (heading, before, now) = (table.spec.heading(), counted(before, "row", "rows"), show_count(now));
    Some((
        lost,
        format!("[{heading}] fell by {lost:.1}%, from {before} in version {} to {now}", last.version),
    ))
}

/// A query holds if it gives at least one row, and all are true.
async fn assert(jobs: &Jobs<'_>, manifest: &Manifest, query: &str) -> Result<Option<FailedCheck>> {
    let build = jobs.build;
    let (plan, tables) = build.workload_reader.plan(build, &jobs.state, manifest, query).await?;
    if !matches!(&plan.schema().fields()[..], [only] if *only.data_type() == DataType::Boolean) {
        refuse!("it must give one column of true or false, as in SELECT count(*) > 0 FROM …");
    }
    let (mut batches, mut verdict) = (build.runner.run(plan, Cargo::Rows).await?, Some("gives no row"));
    while let Some(batch) = batches.try_next().await? {
        let values = batch.column(0).as_boolean();
        match values.iter().find(|value| *value != Some(true)) {
            Some(value) => {
                verdict = Some(if value.is_some() { "is false" } else { "is NULL" });
                break;
            }
            None => verdict = verdict.filter(|_| values.is_empty()),
        }
    }
    let about = if tables.is_empty() { String::new() } else { format!(" of {}", names::list(&tables)) };
    let failed = |verdict| FailedCheck {
        check: "assert".to_owned(),
        tables,
        message: format!("`{query}` {verdict}{about}"),
    };
    Ok(verdict.map(failed))
}

/// Fails if any check has.
async fn reject(build: &Build, failures: Vec<FailedCheck>) -> Result<()> {
    if failures.is_empty() {
        return Ok(());
    }
    let all = failures.iter().map(|failed| format!("checks.{} failed: {}", failed.check, failed.message));
    let message =
        format!("{}; nothing was published, so mend the data or change [checks]", { all }.join("; "));
    if let Err(error) = build.project.store.record_rejection(failures).await {
        (build.watcher)(Event::Warning(format!("`status` will not show the failed check: {error}")));
    }
    Err(Error::Mistake(message))
}
