//! Keeps the served version current: builds on schedule and on request, and picks up what others publish.
//!
//! One loop does all the building, so two refreshes never overlap. One that is due while another runs, or
//! while the server is down, is made up for once.

use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use graphcube_error::{Error, Result};
use graphcube_scheduler::build::{Mode, Summary};
use graphcube_store::storage::local_path;
use tokio::runtime::Handle;
use tokio::time::sleep;

use super::refresher::{Attempt, State};
use super::service::Service;

const LONGEST_RETRY: Duration = Duration::from_secs(15 * 60);
/// Timers stand still while a machine is suspended, and the spec may change, so no wait is longer.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// How often files that were found damaged are read again, in case they have been restored.
const RECHECK: Duration = Duration::from_secs(10);
const MOST_FRUITLESS: usize = 100;
const LOG_SAVING: Duration = Duration::from_secs(30);

/// Returns when the server stops, or if there is no first version to be had.
pub(super) async fn keep_current(service: &Arc<Service>, builds: &Handle) -> Result<()> {
    let readable = service.reread_spec();
    let (mut cube, version, stop) =
        (service.cube.lock().clone(), service.settings.version, service.stop.clone());
    if let Err(error) = readable {
        tracing::warn!("starting on the last version, since the spec cannot be read: {error}");
        cube.options.readers_build = false;
    }
    if service.settings.refresh || version.is_some() {
        match builds.spawn(async move { cube.reader(version, &stop).await }).await? {
            Err(_) if service.stop.is_cancelled() => return Ok(()),
            Err(Error::Corrupt { .. }) if version.is_none() => start_after_damage(service, builds).await?,
            first => service.swap(first?),
        }
    } else {
        service.load_newest().await?;
    }
    let upkeep = async { futures::join!(follow_store(service), save_log(service)) };
    futures::join!(service.stop.run_until_cancelled(upkeep), refresh_when_due(service, builds));
    Ok(())
}

/// The newest manifest is damaged. An older version can serve while the next is built.
async fn start_after_damage(service: &Arc<Service>, builds: &Handle) -> Result<()> {
    service.load_newest().await?;
    if service.current().is_ok() {
        service.refresher.ask(false);
        return Ok(());
    }
    builds.spawn(refresh(service.clone(), false)).await?.map(drop)
}

async fn save_log(service: &Service) {
    loop {
        sleep(LOG_SAVING).await;
        let cube = service.cube.lock().clone();
        cube.save_log().await;
    }
}

async fn follow_store(service: &Service) {
    let is_local = local_path(service.cube.lock().project.store.root()).is_some();
    let (mut reported, mut rechecked) = (Ok(()), Instant::now());
    loop {
        sleep(Duration::from_millis(if is_local { 250 } else { 2000 })).await;
        let rechecks = rechecked.elapsed() > RECHECK;
        if rechecks {
            rechecked = Instant::now();
        }
        let loaded = if service.settings.version.is_none() { service.load_newest().await } else { Ok(()) };
        let outcome = match loaded {
            Ok(()) => service.mend(rechecks).await,
            failed => failed,
        };
        if let Some(error) = outcome.as_ref().err().filter(|_| reported.is_ok()) {
            tracing::warn!("cannot look for a new version: {error}");
        }
        reported = outcome;
    }
}

async fn refresh_when_due(service: &Arc<Service>, builds: &Handle) {
    let (refresher, Ok(served)) = (&service.refresher, service.current()) else { return };
    // Counting from the version's age is what makes up for a missed run.
    let (mut last, mut retry) = (served.reader.manifest.created, None);
    drop(served);
    let clock = service.cube.lock().project.store.clock.clone();
    while service.settings.builds() && !service.stop.is_cancelled() {
        // A spec that cannot be read fails the next refresh, which reports it.
        service.reread_spec().ok();
        let schedule = service.cube.lock().schedule.clone();
        let next = schedule.and_then(|schedule| schedule.next_after(last)).into_iter().chain(retry).min();
        refresher.state.lock().next = next;
        let request = refresher.request.lock().take();
        let wait = next.map_or(LONGEST_WAIT, |next| (next - clock.now()).to_std().unwrap_or_default());
        if request.is_none() && !wait.is_zero() {
            let woken = tokio::time::timeout(wait.min(LONGEST_WAIT), refresher.requested.notified());
            service.stop.run_until_cancelled(woken).await;
            continue;
        }
        last = clock.now();
        refresher.state.lock().running = true;
        let full = request.as_ref().is_some_and(|request| request.full);
        let outcome = builds.spawn(refresh(service.clone(), full)).await.map_err(Error::from).flatten();
        remember(service, &outcome, last, clock.now()).await;
        retry = record(service, &outcome, clock.now());
        request.and_then(|request| request.outcome.send(outcome).ok());
    }
    refresher.request.lock().take();
}

async fn refresh(service: Arc<Service>, full: bool) -> Result<Summary> {
    service.reread_spec()?;
    let cube = service.cube.lock().clone();
    let store = &cube.project.store;
    while store.is_being_built().await? && !service.stop.is_cancelled() {
        sleep(Duration::from_millis(500)).await;
    }
    let summary = Box::pin(cube.build(full, &service.stop)).await?;
    service.load_newest().await?;
    // Versions expire on quiet nights too.
    if let Err(error) = store.collect_garbage(cube.project.spec.refresh.keep).await {
        tracing::warn!("cannot remove expired versions: {error}");
    }
    Ok(summary)
}

/// Keeps a refresh that published nothing for the history.
async fn remember(service: &Service, outcome: &Result<Summary>, began: DateTime<Utc>, ended: DateTime<Utc>) {
    let (error, rejection) = match outcome {
        Ok(summary) if summary.mode != Mode::Unchanged => return,
        Ok(_) => (None, None),
        Err(error @ Error::Mistake(_)) => (Some(error.to_string()), service.rejection().await.ok().flatten()),
        Err(error) => (Some(error.to_string()), None),
    };
    let rejection = rejection.filter(|rejection| rejection.time >= began);
    let mut fruitless = service.refresher.fruitless.lock();
    fruitless.push_front(Attempt { ended, seconds: (ended - began).as_seconds_f64(), error, rejection });
    fruitless.truncate(MOST_FRUITLESS);
}

/// Gives the time of the next attempt after a failure.
fn record(service: &Service, outcome: &Result<Summary>, now: DateTime<Utc>) -> Option<DateTime<Utc>> {
    let label = outcome.as_ref().map_or("failed", |summary| summary.mode.name());
    service.metrics.refreshes.get_or_create(&[("outcome", label)]).inc();
    let mut state = service.refresher.state.lock();
    match outcome {
        Ok(summary) => {
            tracing::info!(version = summary.version, mode = label, seconds = summary.seconds, "refreshed");
            *state = State {
                succeeded: Some(now),
                summary: Some(summary.clone()),
                next: state.next,
                ..State::default()
            };
            None
        }
        Err(error) => {
            tracing::error!("the refresh failed, and the last version goes on serving: {error}");
            (state.running, state.failures, state.error) =
                (false, state.failures + 1, Some(error.to_string()));
            Some(now + Duration::from_secs(1 << state.failures.min(16)).min(LONGEST_RETRY))
        }
    }
}
