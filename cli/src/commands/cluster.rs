//! `scheduler`, `executor` and `jobs`.

use std::path::PathBuf;
use std::sync::Arc;

use graphcube_coordinator::workload::Workload;
use graphcube_planner::units::counted;
use graphcube_proto::Job;
use graphcube_scheduler::build::Summary;
use graphcube_scheduler::cluster::client::{Client, outcome};
use graphcube_scheduler::cluster::{executor, server};
use graphcube_scheduler::token::{Token, VARIABLE};
use graphcube_store::Result;
use graphcube_store::storage::Storage;
use serde::Serialize;

use super::build::print_summary;
use super::{client, listen};
use crate::args::{self, Format};
use crate::logging;
use crate::output::{Cell, Sheet, print_json, print_line};
use crate::progress::Progress;
use crate::signals::stop_requested;

fn default_state(port: u16) -> PathBuf {
    let home = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
    let home = home.or_else(|| Some(std::env::home_dir()?.join(".local/state"))).unwrap_or_default();
    home.join("graphcube").join(format!("scheduler-{port}"))
}

pub async fn scheduler(args: &args::Scheduler) -> Result<()> {
    logging::start(&args.logging);
    let (token, stop, listener) =
        (Token::from_env()?, stop_requested(), listen(&args.bind, "--bind", |_| Ok(())).await?);
    let address = listener.local_addr()?;
    if !address.ip().is_loopback() && !token.is_set() {
        tracing::warn!(
            "whoever reaches {address} can run builds with the cluster's credentials; set {VARIABLE}"
        );
    }
    let state = args.state.clone().unwrap_or_else(|| default_state(address.port()));
    tracing::info!(%address, state = %state.display(), "scheduler started");
    let options =
        server::Options { state, token, storage: Storage::default(), workload_reader: Arc::new(Workload) };
    stop.run_until_cancelled(server::serve(listener, options)).await.unwrap_or(Ok(()))
}

pub async fn executor(args: &args::Executor) -> Result<()> {
    logging::start(&args.logging);
    let options = executor::Options {
        scheduler: Client::new(&args.scheduler, Token::default())?,
        bind: args.bind,
        ports: [args.port, args.task_port].map(Option::unwrap_or_default),
        advertise: args.advertise.clone(),
        resources: args.machine.resources(),
        work_dir: args.work_dir.clone().unwrap_or_else(std::env::temp_dir),
    };
    executor::run(options, stop_requested()).await
}

/// A job as JSON.
#[derive(Serialize)]
pub struct JobReport {
    id: String,
    cube: String,
    state: String,
    submitted: String,
    stage: String,
    done: u64,
    total: u64,
    warnings: Vec<String>,
    summary: Option<Summary>,
    error: Option<String>,
}

impl From<&Job> for JobReport {
    fn from(job: &Job) -> Self {
        let (Job { id, cube, submitted, stage, done, total, warnings, .. }, ended) =
            (job.clone(), outcome(job));
        let (state, summary) = (job.state().as_str_name().to_lowercase(), ended.clone().and_then(Result::ok));
        let error = ended.and_then(Result::err).map(|error| error.to_string());
        Self { id, cube, state, submitted, stage, done, total, warnings, summary, error }
    }
}

impl JobReport {
    fn cells(&self) -> [Cell; 5] {
        let detail = match (&self.summary, &self.error) {
            (Some(summary), _) => {
                format!("version {} ({}, {:.1} s)", summary.version, summary.mode.name(), summary.seconds)
            }
            (_, Some(error)) => error.clone(),
            _ if self.total > 0 => format!("{}, {}%", self.stage, 100 * self.done / self.total),
            _ => self.stage.clone(),
        };
        [&self.id, &self.cube, &self.state, &self.submitted, &detail].map(Cell::text)
    }
}

pub async fn jobs(args: &args::Jobs, progress: &Progress) -> Result<()> {
    let client = client(&args.cluster)?;
    if let Some(id) = &args.follow {
        let summary = client.follow(id, None, &progress.watcher()).await?;
        progress.clear();
        return print_summary(&summary, args.format);
    }
    let jobs = match &args.cancel {
        Some(id) => vec![client.cancel(id.clone()).await?],
        None => client.list().await?,
    };
    let jobs: Vec<_> = jobs.iter().map(JobReport::from).collect();
    if args.format == Format::Json {
        return print_json(&jobs);
    }
    let sheet = Sheet::new(["id", "cube", "state", "submitted", "detail"]);
    sheet.with_rows(jobs.iter().map(JobReport::cells)).print(args.format)?;
    if args.format == Format::Table && args.cancel.is_none() {
        let cluster = client.describe().await?;
        let executors = counted(cluster.executors.into(), "executor", "executors");
        print_line(format!("{executors} with room for {}.", counted(cluster.slots.into(), "task", "tasks")))?;
    }
    Ok(())
}
