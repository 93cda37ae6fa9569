//! The store under races and faults, with no DataFusion, so that thousands of histories are cheap.
#![expect(clippy::unwrap_used, clippy::panic, reason = "helpers of tests fail as tests do")]

mod actors;
mod checksums;
mod listing;
mod simulation;
mod world;
