//! A build and a query, followed through the crates. `docs/architecture.md` gives the reasons.
//!
//! # A build
//!
//! 1. [`Project`](graphcube_scheduler::project::Project) parses `cube.toml` into a
//!    [`Spec`](graphcube_planner::spec::Spec), and lists its [`sources`](graphcube_sources::listing).
//! 2. [`Build`](graphcube_scheduler::build::Build) hands physical plans to a
//!    [`Runner`](graphcube_scheduler::runner::Runner): [`Local`](graphcube_scheduler::runner::Local), or
//!    [`Remote`](graphcube_cluster::remote::Remote) for Ballista.
//! 3. [`Convert`](graphcube_executor::operators::Convert) turns text into Parquet, and
//!    [`Scan`](graphcube_executor::operators::Scan) reads that.
//! 4. [`Aggregate`](graphcube_executor::operators::Aggregate) looks up both ends of each edge in an
//!    [`IdTable`](graphcube_kernels::encode::IdTable), and folds edges into finest
//!    [`Cells`](graphcube_kernels::cells::Cells).
//! 5. An [`Estimator`](graphcube_planner::sizes::Estimator) sizes cuboids from a sample of those,
//!    [`select`](graphcube_planner::select::select) chooses among them, and
//!    [`batches`](graphcube_planner::batch::batches) orders the work.
//! 6. [`Scatter`](graphcube_executor::operators::Scatter) cuts each batch into slices, and
//!    [`RollUp`](graphcube_executor::operators::RollUp) computes and writes a slice's cuboids.
//! 7. [`Store::publish`](graphcube_store::versions::Store::publish) creates the next
//!    [`Manifest`](graphcube_store::manifest::Manifest).
//!
//! # A query
//!
//! 1. A [`Reader`](graphcube_coordinator::reader::Reader) holds one version as a
//!    [`Snapshot`](graphcube_query::snapshot::Snapshot).
//! 2. SQL, or a [`GraphRequest`](graphcube_query::graph::GraphRequest), becomes a logical plan over
//!    [`FlatTable`](graphcube_catalog::flat::FlatTable)s.
//! 3. The [`Router`](graphcube_query::route::Router) asks which cuboid is
//!    [`required`](graphcube_planner::matching::required), and puts the
//!    [`cheapest`](graphcube_planner::matching::cheapest) view that covers it beneath each aggregate.
//! 4. What is left reads the base tables, through [`Flatten`](graphcube_executor::operators::Flatten).
//! 5. Cypher and the short form are [`lower`](graphcube_languages::cypher::lower)ed to plans over
//!    [`MatchTable`](graphcube_catalog::pattern::matches::MatchTable)s, and the router makes SQL's joins along edges one
//!    too. A [`Task`](graphcube_planner::pattern::cover::Task) covers that pattern with views and orders its
//!    joins, and a [`Request`](graphcube_catalog::pattern::cells::Request) makes the plan.
//! 6. [`sparql`](graphcube_languages::sparql) plans over the same tables, with
//!    [`Reach`](graphcube_executor::operators::Reach) for paths that repeat.
//! 7. The query's shape goes to the [`log`](graphcube_store::log), which steers the next build.
