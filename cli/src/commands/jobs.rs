//! `jobs`: lists, follows or cancels the builds of a cluster.

use graphcube_cluster::client::outcome;
use graphcube_error::Result;
use graphcube_planner::units::counted;
use graphcube_proto::Job;
use graphcube_scheduler::build::Summary;
use serde::Serialize;

use super::client;
use crate::args::{self, Format};
use crate::output::{Cell, Sheet, print_json, print_line, print_summary};
use crate::progress::Progress;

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
