//! What each command does with a cube, and how it reports.

mod build;
mod graph;
mod init;
mod jobs;
#[cfg(feature = "cluster")]
mod processes;
mod query;
mod report;
mod serve;

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;

use graphcube_cluster::client::Client;
use graphcube_cluster::tls::Tls;
use graphcube_cluster::token::Token;
use graphcube_coordinator::cube::{Cluster, Cube, Options};
use graphcube_coordinator::reader::Reader;
use graphcube_error::{Error, Result};
use graphcube_scheduler::project::Project;
use graphcube_store::clock::Clock;
use graphcube_store::storage::Storage;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::args::{Command, Machine, Reading, Target};
use crate::output::print;
use crate::progress::Progress;

pub async fn run(command: Command) -> Result<()> {
    let progress = Progress::default();
    let plain = |target| open(target, Options::default());
    let outcome = async {
        match &command {
            Command::Init(args) => init::init(args).await,
            Command::Completions { shell } => completions(*shell),
            Command::Build(args) => build::build(args, &progress).await,
            Command::Advise(args) => build::advise(args, &progress).await,
            Command::Graph(args) => graph::graph(args, &progress).await,
            Command::Query(args) => query::query(args, &progress).await,
            Command::Serve(args) => serve::serve(args).await,
            #[cfg(feature = "cluster")]
            Command::Scheduler(args) => processes::scheduler(args).await,
            #[cfg(feature = "cluster")]
            Command::Executor(args) => processes::executor(args).await,
            #[cfg(not(feature = "cluster"))]
            Command::Scheduler(_) | Command::Executor(_) => Err(Error::Mistake(
                "this graphcube was built without the feature `cluster`; install it with its default features"
                    .to_owned(),
            )),
            Command::Jobs(args) => jobs::jobs(args, &progress).await,
            Command::Status(target) => report::status(&plain(target)?, target.format).await,
            Command::Rollback(args) => report::rollback(&plain(&args.target)?, args.to, args.target.format).await,
            Command::Gc(target) => report::gc(&plain(target)?, target.format).await,
            Command::Verify(target) => report::verify(&plain(target)?, target.format).await,
        }
    };
    let outcome = outcome.await;
    progress.clear();
    outcome
}

fn completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(
        shell,
        &mut <Command as clap::CommandFactory>::command(),
        "graphcube",
        &mut script,
    );
    print(script)
}

fn open(target: &Target, options: Options) -> Result<Cube> {
    Cube::new(
        Project::open(
            &target.spec,
            target.store.as_deref(),
            Storage::default(),
            Clock::new(chrono::Utc::now),
        )?,
        options,
    )
}

fn options(machine: &Machine, progress: &Progress) -> Options {
    Options { resources: machine.resources(), watcher: progress.watcher(), ..Options::default() }
}

fn client(address: &str) -> Result<Client> {
    Client::new(address, Token::from_env()?, Tls::from_env()?)
}

/// For a reader, `--memory` is about this process and not the executors.
fn cluster_of(reading: &Reading) -> Result<Option<Cluster>> {
    let cluster =
        |address| Ok(Cluster { client: client(address)?, memory: None, large_rows: reading.large_rows });
    reading.cluster.as_deref().map(cluster).transpose()
}

async fn listen(address: &str, flag: &str, allow: impl Fn(SocketAddr) -> Result<()>) -> Result<TcpListener> {
    let failed = |error: std::io::Error| match error.kind() {
        ErrorKind::AddrInUse => {
            Error::Unavailable(format!("{address} is in use; choose another with {flag}"))
        }
        _ => Error::Mistake(format!("cannot listen on `{address}` ({error}); give {flag} as HOST:PORT")),
    };
    let candidates: Vec<_> = tokio::net::lookup_host(address).await.map_err(failed)?.collect();
    candidates.iter().copied().try_for_each(allow)?;
    TcpListener::bind(&candidates[..]).await.map_err(failed)
}

async fn read(reading: &Reading, progress: &Progress, stop: &CancellationToken) -> Result<Arc<Reader>> {
    let options = Options {
        cluster: cluster_of(reading)?,
        readers_build: !reading.no_build,
        ..options(&reading.machine, progress)
    };
    let reader = open(&reading.target, options)?.reader_in_haste(reading.version, stop).await;
    progress.clear();
    reader
}

/// Does `work` unless the user interrupts it, and closes the reader either way.
async fn closing(
    reader: &Reader,
    stop: &CancellationToken,
    work: impl Future<Output = Result<()>>,
) -> Result<()> {
    let outcome = stop.run_until_cancelled(work).await;
    reader.close().await;
    outcome.unwrap_or_else(|| Err(Error::Unavailable("interrupted".to_owned())))
}
