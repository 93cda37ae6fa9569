//! The command line. Its flags are an interface: they may only be added to.

mod graph;

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, Parser, ValueEnum};
use graphcube_catalog::session::Resources;
use graphcube_planner::units::{parse_bytes, parse_duration};

pub use self::graph::Graph;

pub const LARGE_ROWS: u64 = 10_000_000;
pub const LEAST_MEMORY: u64 = 1 << 20;
pub const MOST_THREADS: u16 = 1024;

/// Builds the hyper graph cube of an attributed graph, and answers queries from it.
#[derive(Parser)]
#[command(name = "graphcube", version)]
pub enum Command {
    /// Look at files, and write a cube.toml for the graph in them
    Init(Init),
    /// Compute the chosen views and publish them as the next version
    Build(Build),
    /// Print one aggregate graph
    Graph(Graph),
    /// Run SQL, Cypher or the short pattern form, or start a shell
    Query(Query),
    /// Show the current version, its views, and whether the sources have changed
    Status(Target),
    /// Show what a build would store, in greedy order
    Advise(Advise),
    /// Answer clients over HTTP, the PostgreSQL protocol and Flight SQL, and refresh on schedule
    Serve(Serve),
    /// Run a cluster's scheduler and job service
    Scheduler(Scheduler),
    /// Run one of a cluster's executors
    Executor(Executor),
    /// List, follow or cancel a cluster's builds
    Jobs(Jobs),
    /// Publish an earlier version again as the next one
    Rollback(Rollback),
    /// Remove expired versions and leftover files
    Gc(Target),
    /// Check the stored files against their checksums
    Verify(Target),
    /// Print a script that completes commands and flags in a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
    Table,
    Csv,
    Json,
}

#[derive(Args)]
pub struct Target {
    /// A cube.toml, or the folder that has one
    pub spec: PathBuf,
    /// A folder or URL, in place of the spec's store
    #[arg(long, value_name = "LOCATION")]
    pub store: Option<String>,
    /// How to print the result
    #[arg(long, value_enum, default_value = "table")]
    pub format: Format,
}

#[derive(Args, Clone, Default)]
pub struct Machine {
    /// Memory to stay within, such as 512MB [default: half of the machine's]
    #[arg(long, value_name = "SIZE", value_parser = memory)]
    pub memory: Option<u64>,
    /// Threads to work on [default: one per core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=i64::from(MOST_THREADS)))]
    pub threads: Option<u16>,
    /// Where to keep what does not fit in memory [default: the temporary folder]
    #[arg(long, value_name = "DIR")]
    pub work_dir: Option<PathBuf>,
}

#[derive(Args)]
pub struct Reading {
    #[command(flatten)]
    pub target: Target,
    /// Read this version, and never build
    #[arg(long, value_name = "N")]
    pub version: Option<u64>,
    /// Read the latest version even if the spec's tables were redefined, and never build
    #[arg(long)]
    pub no_build: bool,
    /// Send builds and large queries to this scheduler
    #[arg(long, value_name = "HOST:PORT")]
    pub cluster: Option<String>,
    /// The rows of base tables from which a query counts as large
    #[arg(long, value_name = "N", default_value_t = LARGE_ROWS, requires = "cluster")]
    pub large_rows: u64,
    #[command(flatten)]
    pub machine: Machine,
}

#[derive(Args)]
pub struct Init {
    /// Files, folders, globs or URLs
    #[arg(required = true, value_name = "PATH", value_hint = clap::ValueHint::AnyPath)]
    pub paths: Vec<String>,
    /// Where to write the spec, or - to print it
    #[arg(long, short, value_name = "FILE", default_value = "cube.toml")]
    pub output: PathBuf,
    /// Replace that file if it exists
    #[arg(long)]
    pub force: bool,
}

#[derive(Args)]
pub struct Build {
    #[command(flatten)]
    pub target: Target,
    /// Read every source again, and carry nothing over from the last version
    #[arg(long)]
    pub full: bool,
    /// Build on this scheduler's executors, each within --memory
    #[arg(long, value_name = "HOST:PORT", conflicts_with = "threads")]
    pub cluster: Option<String>,
    /// Print the job's id, and leave it running
    #[arg(long, requires = "cluster")]
    pub detach: bool,
    /// Cancel a build that takes longer than this, also on a cluster
    #[arg(long, value_name = "TIME", value_parser = duration, conflicts_with = "detach")]
    pub timeout: Option<Duration>,
    /// Report to the server that has started this process
    #[arg(long, hide = true, conflicts_with = "cluster")]
    pub for_server: bool,
    #[command(flatten)]
    pub machine: Machine,
}

#[derive(Args)]
pub struct Rollback {
    #[command(flatten)]
    pub target: Target,
    /// The version to go back to
    #[arg(long, value_name = "N")]
    pub to: u64,
}

#[derive(Args)]
pub struct Advise {
    #[command(flatten)]
    pub target: Target,
    #[command(flatten)]
    pub machine: Machine,
}

#[derive(Args)]
pub struct Query {
    #[command(flatten)]
    pub reading: Reading,
    /// Queries, each ended by `;`. With none, they are read from standard input, or a shell starts
    pub text: Option<String>,
    /// Read the queries from this file
    #[arg(long, value_name = "F", conflicts_with = "text")]
    pub file: Option<PathBuf>,
    /// Write one query's rows to this .parquet, .arrow, .csv, .json or .jsonl file
    #[arg(long, short, value_name = "FILE", conflicts_with_all = ["format", "explain"])]
    pub output: Option<PathBuf>,
    /// A value for `$NAME`, or with the name 1 for `$1`. What is no JSON is text
    #[arg(long = "param", value_name = "NAME=VALUE")]
    pub parameters: Vec<String>,
    /// Show how each query would be answered, without running it
    #[arg(long)]
    pub explain: bool,
    /// Answer from the base tables
    #[arg(long)]
    pub no_views: bool,
    /// Stop a query that takes longer than this
    #[arg(long, value_name = "TIME", value_parser = duration)]
    pub query_timeout: Option<Duration>,
}

#[derive(Args)]
#[command(
    after_help = "With none of --http, --postgres and --flight, all three listen on loopback, on ports \
    8080, 5433 and 32010. GRAPHCUBE_TOKEN sets the token that clients must give."
)]
pub struct Serve {
    #[command(flatten)]
    pub reading: Reading,
    /// Serve HTTP here
    #[arg(long, value_name = "ADDR")]
    pub http: Option<String>,
    /// Serve the PostgreSQL protocol here
    #[arg(long, value_name = "ADDR")]
    pub postgres: Option<String>,
    /// Serve Arrow Flight SQL here
    #[arg(long, value_name = "ADDR")]
    pub flight: Option<String>,
    /// A PEM certificate chain. With it, every protocol requires TLS
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// Its PEM private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// Allow an address other than loopback with no token
    #[arg(long)]
    pub insecure: bool,
    /// With no token, a host name that HTTP clients may use; may be repeated
    #[arg(long, value_name = "NAME")]
    pub allow_host: Vec<String>,
    /// Leave building to another process, and only pick up its versions
    #[arg(long)]
    pub no_refresh: bool,
    /// Cancel a refresh that takes longer than this
    #[arg(long, value_name = "TIME", value_parser = duration)]
    pub build_timeout: Option<Duration>,
    /// Memory for small views
    #[arg(long, value_name = "SIZE", default_value = "256MB", value_parser = size)]
    pub cache: u64,
    /// The longest that a query may take, to its last row
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = duration)]
    pub query_timeout: Duration,
    /// Queries that run at once
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = clap::value_parser!(u16).range(1..))]
    pub max_queries: u16,
    /// Queries that wait for their turn
    #[arg(long, value_name = "N", default_value_t = 128)]
    pub max_waiting: u16,
    /// Open connections, per protocol
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = clap::value_parser!(u16).range(1..))]
    pub max_connections: u16,
    /// How long running queries get to finish after SIGTERM
    #[arg(long, value_name = "TIME", default_value = "25s", value_parser = duration)]
    pub drain: Duration,
    #[command(flatten)]
    pub logging: Logging,
}

#[derive(Args)]
pub struct Scheduler {
    /// The address for executors and clients
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:50050")]
    pub bind: String,
    /// Where jobs are recorded, to be resumed after a restart [default: ~/.local/state/graphcube/scheduler-PORT]
    #[arg(long, value_name = "DIR")]
    pub state: Option<PathBuf>,
    /// Memory for a query of a spec that cannot be distributed [default: half of the machine's]
    #[arg(long, value_name = "SIZE", value_parser = memory)]
    pub memory: Option<u64>,
    /// Where to keep what does not fit in that [default: the temporary folder]
    #[arg(long, value_name = "DIR")]
    pub work_dir: Option<PathBuf>,
    #[command(flatten)]
    pub logging: Logging,
}

#[derive(Args)]
pub struct Executor {
    /// The scheduler to work for
    #[arg(long, value_name = "HOST:PORT")]
    pub scheduler: String,
    /// The address to listen on
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    pub bind: IpAddr,
    /// The port for shuffle files [default: a free one]
    #[arg(long)]
    pub port: Option<u16>,
    /// The port for tasks [default: a free one]
    #[arg(long, value_name = "PORT")]
    pub task_port: Option<u16>,
    /// The name by which others reach it [default: the address that it connects from]
    #[arg(long, value_name = "HOST")]
    pub advertise: Option<String>,
    /// How long it stays after SIGTERM, for the jobs that need it
    #[arg(long, value_name = "TIME", default_value = "25s", value_parser = duration)]
    pub drain: Duration,
    #[command(flatten)]
    pub machine: Machine,
    #[command(flatten)]
    pub logging: Logging,
}

#[derive(Args)]
pub struct Jobs {
    /// The scheduler to ask
    #[arg(long, value_name = "HOST:PORT")]
    pub cluster: String,
    /// Show this job's progress, and end as it does
    #[arg(long, value_name = "ID")]
    pub follow: Option<String>,
    /// End this job
    #[arg(long, value_name = "ID", conflicts_with = "follow")]
    pub cancel: Option<String>,
    /// How to print the result
    #[arg(long, value_enum, default_value = "table")]
    pub format: Format,
}

#[derive(Args)]
pub struct Logging {
    /// How to write the log, whose detail GRAPHCUBE_LOG sets [default: text on a terminal, else json]
    #[arg(long, value_enum, value_name = "FORMAT")]
    pub log: Option<LogFormat>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

fn size(text: &str) -> Result<u64, String> {
    parse_bytes(text).map_err(|error| error.0)
}

fn duration(text: &str) -> Result<Duration, String> {
    parse_duration(text).map_err(|error| error.0)
}

fn memory(text: &str) -> Result<u64, String> {
    match size(text)? {
        bytes if bytes < LEAST_MEMORY => {
            Err("that is too little to work in; give a size such as 512MB".to_owned())
        }
        bytes => Ok(bytes),
    }
}

impl Machine {
    pub fn resources(&self) -> Resources {
        Resources::new(self.threads.map(usize::from), self.memory)
    }
}

impl Command {
    /// `None` for a command that never spills, and else its `--work-dir`.
    pub fn work_dir(&self) -> Option<Option<&Path>> {
        let given = match self {
            Self::Build(Build { machine, .. })
            | Self::Advise(Advise { machine, .. })
            | Self::Executor(Executor { machine, .. }) => &machine.work_dir,
            Self::Graph(Graph { reading, .. })
            | Self::Query(Query { reading, .. })
            | Self::Serve(Serve { reading, .. }) => &reading.machine.work_dir,
            Self::Scheduler(scheduler) => &scheduler.work_dir,
            _ => return None,
        };
        Some(given.as_deref())
    }

    /// Of the main runtime.
    pub fn threads(&self) -> usize {
        match self {
            Self::Build(Build { machine, .. }) | Self::Advise(Advise { machine, .. }) => {
                machine.resources().threads
            }
            Self::Graph(Graph { reading, .. }) | Self::Query(Query { reading, .. }) => {
                reading.machine.resources().threads
            }
            // A build's driver must not keep the scheduler from hearing its executors.
            Self::Scheduler(_) => 6,
            _ => 2,
        }
    }
}
