//! Every integration test, in one binary, since each binary links all of DataFusion.
#![expect(clippy::unwrap_used, clippy::panic, reason = "helpers of tests fail as tests do")]

mod analysis;
mod bad_input;
mod bad_night;
mod cluster;
mod commands;
mod corners;
mod cuboids;
mod cypher;
mod damage;
mod early;
mod ends;
mod faults;
mod format;
mod golap;
mod ids;
mod init;
mod large_csv;
mod library;
mod links;
mod memory;
mod metrics;
mod naive;
mod nights;
mod pattern_families;
mod patterns;
mod random_graph;
mod random_pattern;
mod refresh;
mod routing;
mod sandbox;
mod scripts;
mod selection;
mod server;
mod sources;
