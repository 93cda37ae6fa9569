//! A scheduler and executors as processes on loopback. Faults in mid-build are tested in `interop/`, where a
//! proxy before the store can hold a build still.

use graphcube_cluster::client::{Client, submission};
use graphcube_cluster::token::Token;
use graphcube_coordinator::cube::Cluster;
use graphcube_proto::{Executor, Submission};
use serde_json::json;

use crate::naive::check_every_view;
use crate::random_graph::RandomGraph;
use crate::sandbox::{Process, Sandbox, assert_mentions, eventually, wait};

struct Running {
    address: String,
    client: Client,
    processes: Vec<Process>,
    home: Sandbox,
}

impl Running {
    fn start(executors: u32, token: Option<&str>) -> Self {
        let home = Sandbox::empty();
        let mut command = home.command(&["scheduler", "--bind", "127.0.0.1:0", "--state", "state"]);
        command.envs(token.map(|token| ("GRAPHCUBE_TOKEN", token)));
        let scheduler = Process::start(command, &home.path("scheduler.log"));
        let address = scheduler.logged("scheduler started")["address"].as_str().unwrap().to_owned();
        let client =
            wait(async { Client::new(&address, token.map_or(Ok(Token::default()), Token::new)?, None) })
                .unwrap();
        let mut cluster = Self { address, client, processes: vec![scheduler], home };
        for number in 0..executors {
            let mut command = cluster.home.command(&[
                "executor",
                "--scheduler",
                &cluster.address,
                "--threads",
                "2",
                "--work-dir",
                ".",
            ]);
            let folder = cluster.home.write(&format!("{number}/log"), "").path(&number.to_string());
            command.current_dir(&folder);
            cluster.processes.push(Process::start(command, &folder.join("log")));
        }
        eventually("the executors", || wait(cluster.client.describe()).unwrap().executors == executors);
        cluster
    }

    fn serve(&self, sandbox: &mut Sandbox, memory: Option<u64>) {
        sandbox.options.cluster = Some(Cluster { client: self.client.clone(), memory, large_rows: 0 });
    }
}

#[test]
fn a_cluster_lives_through_nights() {
    let cluster = Running::start(2, None);
    crate::nights::check_carried_files(|sandbox| cluster.serve(sandbox, None));
    crate::nights::live_through(6, (9, 5), "views = 4", |sandbox| cluster.serve(sandbox, None));
    crate::ends::live_through(700, |sandbox| cluster.serve(sandbox, None));
}

#[test]
fn a_cluster_builds_the_same_cube() {
    let cluster = Running::start(2, Some("secret"));
    for (seed, memory) in [(0, None), (5, Some(500 << 10))] {
        let mut graph = RandomGraph::new(seed, 1500, 3000);
        let mut sandbox = graph.sandbox("views = 6");
        cluster.serve(&mut sandbox, memory);
        let tasks = sandbox.build().unwrap().executors.unwrap();
        assert!(tasks.len() == 2 && tasks.values().all(|count| *count > 0), "{tasks:?}");
        graph.add_file("more", 50);
        graph.write_file(&sandbox, 2);
        assert_eq!(sandbox.build().unwrap().edges_read, 50);
        check_every_view(&graph, &sandbox.open(), format!("seed {seed}"));
    }
    for last in ["10,20,1,2,", "10,20,text,2.5,"] {
        let mut days = crate::early::days("where = 'minutes > 0'", last);
        cluster.serve(&mut days, None);
        days.build().unwrap();
        assert_eq!(crate::early::check(&days), "201");
    }
    let mut shop = crate::sources::shop();
    cluster.serve(&mut shop, None);
    crate::sources::check_shop(&shop);
    assert_mentions(shop.fails(2, &["jobs", "--cluster", &cluster.address]), &["GRAPHCUBE_TOKEN"]);
    assert!(!cluster.processes[0].log().contains("secret"));
}

#[test]
fn a_cluster_builds_and_joins_views_of_patterns() {
    let cluster = Running::start(2, None);
    let routes =
        crate::patterns::check_random_patterns(2, "views = 4", |sandbox| cluster.serve(sandbox, None));
    assert!(routes.contains(&"cuboid"), "{routes:?}");
}

#[test]
fn levels_and_sets_are_read_on_a_cluster() {
    let (cluster, mut sandbox) = (Running::start(2, None), Sandbox::empty());
    cluster.serve(&mut sandbox, None);
    crate::routing::charts::check_some(&sandbox);
}

#[test]
fn queries_give_the_same_rows_on_a_cluster() {
    let (cluster, mut sandbox) = (Running::start(2, None), Sandbox::calls());
    cluster.serve(&mut sandbox, None);
    let fallbacks = std::sync::Arc::new(parking_lot::Mutex::new(Vec::new()));
    let noted = fallbacks.clone();
    sandbox.build().unwrap();
    sandbox.options.watcher = std::sync::Arc::new(move |event| noted.lock().push(event));
    let (runs, local) = crate::scripts::replay(&sandbox.open());
    // Those stay here whose joins share state, as for NOT IN or a subquery with no equality.
    let fallbacks = fallbacks.lock().iter().map(|event| format!("{event:?}")).collect::<Vec<_>>();
    assert!(fallbacks.iter().all(|warning| warning.contains("cannot be distributed")), "{fallbacks:?}");
    assert!(
        fallbacks.len() <= runs / 10 + local,
        "{} of {runs} runs stayed off the cluster",
        fallbacks.len()
    );
}

#[test]
fn a_job_is_detached_listed_followed_and_its_error_kept() {
    let (cluster, sandbox) = (Running::start(1, None), Sandbox::calls());
    let on_cluster = |arguments: &[&'static str]| [arguments, &["--cluster", &cluster.address]].concat();
    let id = sandbox.run(&on_cluster(&["build", ".", "--detach"]));
    assert_eq!(sandbox.json(&["jobs", "--cluster", &cluster.address, "--follow", &id[..12]])["version"], 1);
    sandbox.edit("calls/1.csv", "20,30,", "20,99,");
    assert_mentions(sandbox.fails(2, &on_cluster(&["build", "."])), &["1.csv, row 7", "dangling"]);
    sandbox.edit("calls/1.csv", ",60", ",sixty");
    assert_mentions(sandbox.fails(2, &on_cluster(&["build", "."])), &["1.csv, row 8", "sixty"]);
    let jobs = sandbox.json(&on_cluster(&["jobs"]));
    assert_eq!([&jobs[0]["state"], &jobs[1]["state"]], [&json!("succeeded"), &json!("failed")]);
    assert_mentions(&jobs[1]["error"], &["`99`"]);
}

#[test]
fn an_unfit_cluster_says_what_is_wrong() {
    let (cluster, sandbox) = (Running::start(0, None), Sandbox::calls());
    assert_mentions(
        sandbox.fails(1, &["build", ".", "--cluster", &cluster.address]),
        &["no executors", "graphcube executor"],
    );
    let id = sandbox.run(&["build", ".", "--detach", "--cluster", &cluster.address]);
    assert_eq!(
        sandbox.json(&["jobs", "--cluster", &cluster.address, "--cancel", id.trim()])[0]["state"],
        "cancelled"
    );
    let job = wait(submission(&sandbox.cube().unwrap().project, false, None)).unwrap();
    let refused = wait(cluster.client.submit(Submission { release: "0.0.1".into(), ..job }));
    assert_mentions(refused.unwrap_err(), &["this client 0.0.1", "one release"]);
    let refused = wait(cluster.client.join(Executor { release: "0.0.1".into(), ..Executor::default() }));
    assert_mentions(refused.unwrap_err(), &["this executor 0.0.1"]);
    let address = cluster.address.clone();
    drop(cluster);
    assert_mentions(sandbox.fails(1, &["jobs", "--cluster", &address]), &["cannot reach", &address]);
}

/// `/proc/self/cwd` is another folder in each process.
#[test]
#[cfg(target_os = "linux")]
fn a_path_that_executors_cannot_see_is_named() {
    let (cluster, sandbox) = (Running::start(1, None), Sandbox::calls());
    let build = ["build", ".", "--cluster", &cluster.address];
    assert_mentions(
        sandbox.fails(2, &[&build[..], &["--store", "/proc/self/cwd/store"]].concat()),
        &["does not see the store", "shared mount"],
    );
    sandbox.edit("cube.toml", "people.csv", "/proc/self/cwd/people.csv");
    assert_mentions(sandbox.fails(2, &build), &["on the scheduler", "people.csv"]);
    cluster.home.write("people.csv", crate::sandbox::PEOPLE);
    assert_mentions(sandbox.fails(2, &build), &["an executor cannot see", "people.csv"]);
}

#[test]
fn graph_functions_and_partitions_run_on_a_cluster() {
    let (cluster, mut sandbox) = (Running::start(1, None), Sandbox::bibliography());
    crate::analysis::check_graph_functions(|sandbox| cluster.serve(sandbox, None));
    sandbox.build().unwrap();
    cluster.serve(&mut sandbox, None);
    crate::golap::check_examples(&sandbox, &sandbox.open());
}

#[test]
fn links_are_stored_and_patterns_shared_out_on_a_cluster() {
    let (cluster, mut sandbox) = (Running::start(2, None), crate::links::ring("links = true", 50_000));
    let reference = crate::links::ring("links = false", 50_000).open();
    cluster.serve(&mut sandbox, None);
    sandbox.build().unwrap();
    sandbox.options.watcher = std::sync::Arc::new(|event| panic!("{event:?}"));
    crate::links::assert_same_patterns(&sandbox.open(), &reference, &crate::links::PATTERNS[..3]);
}
