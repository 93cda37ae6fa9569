//! `build` and `advise`.

use graphcube_cluster::client::submission;
use graphcube_coordinator::child;
use graphcube_coordinator::cube::{Cluster, Options};
use graphcube_error::Result;

use super::jobs::JobReport;
use super::{client, open, options};
use crate::args::{
    Format, {self},
};
use crate::output::{print_advice, print_json, print_line, print_summary, say};
use crate::progress::Progress;
use crate::signals::stop_requested;

pub async fn build(args: &args::Build, progress: &Progress) -> Result<()> {
    let (memory, options) =
        (args.machine.memory, Options { build_timeout: args.timeout, ..options(&args.machine, progress) });
    if args.for_server {
        let stop = &stop_requested();
        let build = |watcher| async move {
            open(&args.target, Options { watcher, ..options })?.build(args.full, stop).await
        };
        child::serve(stop, build).await;
        return Ok(());
    }
    let cluster = args.cluster.as_deref().map(client).transpose()?.map(|client| Cluster {
        client,
        memory,
        large_rows: 0,
    });
    let cube = open(&args.target, Options { cluster: cluster.clone(), ..options })?;
    if let Some(cluster) = cluster.filter(|_| args.detach) {
        let job = cluster.client.submit(submission(&cube.project, args.full, memory).await?).await?;
        job.warnings.iter().for_each(|warning| say(format!("warning: {warning}")));
        return if args.target.format == Format::Json {
            print_json(&JobReport::from(&job))
        } else {
            print_line(job.id)
        };
    }
    let summary = cube.build(args.full, &stop_requested()).await?;
    progress.clear();
    print_summary(&summary, args.target.format)
}

pub async fn advise(args: &args::Advise, progress: &Progress) -> Result<()> {
    let advice = open(&args.target, options(&args.machine, progress))?.advise().await?;
    progress.clear();
    match args.target.format {
        Format::Json => print_json(&advice),
        format => print_advice(&advice, format),
    }
}
