//! `serve`.

use std::sync::Arc;

use graphcube_cluster::token::Token;
use graphcube_coordinator::child::Launcher;
use graphcube_coordinator::cube::{Cube, Options};
use graphcube_coordinator::server::{
    Limits, Protocol, Settings, Tls, {self},
};
use graphcube_error::Result;
use graphcube_scheduler::build::Event;
use graphcube_scheduler::project::Project;
use graphcube_store::clock::Clock;
use graphcube_store::storage::Storage;

use super::{cluster_of, listen, open};
use crate::command::Program;
use crate::signals::stop_requested;
use crate::{args, logging};

fn log(event: Event) {
    match event {
        Event::Stage { name, .. } => tracing::debug!("{name}"),
        Event::Advance(_) => {}
        Event::Note(note) => tracing::info!("{note}"),
        Event::Warning(warning) => tracing::warn!("{warning}"),
    }
}

fn launcher(reading: &args::Reading) -> Result<Launcher> {
    let program = Program::running()?;
    let (spec, store, resources) =
        (reading.target.spec.clone(), reading.target.store.clone(), reading.machine.resources());
    Ok(Arc::new(move |full| {
        let mut command = program.command();
        command.args(["build", "--for-server"]).args(full.then_some("--full"));
        command.args(store.iter().map(|store| format!("--store={store}")));
        command.args([format!("--threads={}", resources.threads), format!("--memory={}B", resources.memory)]);
        command.arg("--").arg(&spec);
        command
    }))
}

/// A restart must not turn a slip in the spec into an outage. With no version to serve, the slip is what to report.
async fn open_or_salvage(target: &args::Target, options: Options) -> Result<Cube> {
    let unreadable = match open(target, options.clone()) {
        Ok(cube) => return Ok(cube),
        Err(error) => error,
    };
    let clock = Clock::new(chrono::Utc::now);
    match Project::salvage(&target.spec, target.store.as_deref(), Storage::default(), clock).await {
        Ok(Some(project)) => Cube::new(project, options),
        Ok(None) => Err(unreadable),
        Err(error) => {
            tracing::warn!("cannot start on the last version: {error}");
            Err(unreadable)
        }
    }
}

pub async fn serve(args: &args::Serve) -> Result<()> {
    logging::start(&args.logging);
    let (reading, stop) = (&args.reading, stop_requested());
    let resources = reading.machine.resources();
    let options = Options {
        resources,
        cache: args.cache,
        watcher: Arc::new(log),
        cluster: cluster_of(reading)?,
        readers_build: !reading.no_build,
        launcher: Some(launcher(reading)?),
        build_timeout: args.build_timeout,
    };
    let cube = open_or_salvage(&reading.target, options).await?;
    let (spec, location, store) =
        (reading.target.spec.clone(), reading.target.store.clone(), cube.project.store.clone());
    let settings = Settings {
        version: reading.version,
        refresh: !args.no_refresh && !reading.no_build,
        reopen: Box::new(move || {
            Project::open(&spec, location.as_deref(), store.storage.clone(), store.clock.clone())
        }),
        token: Token::from_env()?,
        insecure: args.insecure,
        hosts: args.allow_host.clone(),
        tls: args
            .tls_cert
            .as_ref()
            .zip(args.tls_key.as_ref())
            .map(|(chain, key)| Tls::load(chain, key))
            .transpose()?,
        limits: Limits {
            time: args.query_timeout,
            running: args.max_queries.into(),
            waiting: args.max_waiting.into(),
            connections: args.max_connections.into(),
            drain: args.drain,
        },
    };
    let asked = [
        (Protocol::Http, &args.http, "127.0.0.1:8080"),
        (Protocol::Postgres, &args.postgres, "127.0.0.1:5433"),
        (Protocol::Flight, &args.flight, "127.0.0.1:32010"),
    ];
    let mut listeners = Vec::new();
    for (protocol, address, usual) in asked {
        if let Some(address) =
            address.as_deref().or(asked.iter().all(|(_, given, _)| given.is_none()).then_some(usual))
        {
            listeners.push((
                protocol,
                listen(address, &format!("--{}", protocol.name()), |address| settings.allow(address)).await?,
            ));
        }
    }
    server::serve(cube, settings, listeners, stop).await
}
