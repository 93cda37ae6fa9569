//! A build and a query, followed through the crates. `docs/architecture.md` takes the same steps and gives the reasons,
//! and `docs/concepts.md` defines the words.
//!
//! # A build
//!
//! 1. **Drive.** A [`Project`](graphcube_scheduler::project::Project) is a parsed
//!    [`Spec`](graphcube_planner::spec::Spec) with its store. [`Build`](graphcube_scheduler::build::Build) is the
//!    driver. It hands each step as a plan to a [`Runner`](graphcube_scheduler::runner::Runner):
//!    [`Local`](graphcube_scheduler::runner::Local), or the one for Ballista in [`graphcube_cluster`].
//! 2. **Read.** The sources are found by [`listing`](graphcube_sources::listing). Those that are not Parquet are
//!    [`read`](graphcube_sources::read) for the operator [`Convert`](graphcube_executor::operators::Convert).
//! 3. **Join and aggregate.** [`Encode`](graphcube_executor::operators::Encode) indexes each label's ids once. Both
//!    ends of each edge are looked up in that
//!    [`IdTable`](graphcube_kernels::encode::IdTable), and the edges are folded into the finest
//!    [`Cells`](graphcube_kernels::cells::Cells). The operator is
//!    [`Aggregate`](graphcube_executor::operators::Aggregate).
//! 4. **Choose.** An [`Estimator`](graphcube_planner::sizes::Estimator) sizes cuboids from a sample of those cells, and
//!    [`select`](graphcube_planner::select::select) chooses among them. [`batches`](graphcube_planner::batch::batches)
//!    and [`bags`](graphcube_planner::batch::bags) arrange the work.
//! 5. **Roll up and write.** [`Scatter`](graphcube_executor::operators::Scatter) sends each slice of a batch to its
//!    task, where [`RollUp`](graphcube_executor::operators::RollUp) computes and writes the slice's cuboids.
//! 6. **Publish.** [`Store::publish`](graphcube_store::versions::Store::publish) creates the next
//!    [`Manifest`](graphcube_store::manifest::Manifest).
//!
//! # A query
//!
//! 1. **Open.** A [`Reader`](graphcube_coordinator::reader::Reader) holds one version as a
//!    [`Snapshot`](graphcube_query::snapshot::Snapshot).
//! 2. **Parse.** [`sql`](graphcube_languages::sql), [`cypher`](graphcube_languages::cypher) or
//!    [`sparql`](graphcube_languages::sparql) turns the text into a logical plan.
//! 3. **Find the tables.** That plan reads [`FlatTable`](graphcube_catalog::flat::FlatTable)s, and a
//!    [`MatchTable`](graphcube_catalog::pattern::matches::MatchTable) for each pattern.
//! 4. **Route.** The [`Router`](graphcube_query::route::Router) rewrites each aggregate to merge cells. A
//!    [`GraphRequest`](graphcube_query::graph::GraphRequest) enters here, as one aggregate per table.
//! 5. **Pick a view.** For one table, that is the [`cheapest`](graphcube_planner::matching::cheapest) one that covers
//!    the [`required`](graphcube_planner::matching::required) cuboid. For a pattern,
//!    [`cover`](graphcube_planner::pattern::cover) finds views of its parts,
//!    [`order`](graphcube_planner::pattern::order) orders the steps for the rest, and a
//!    [`Request`](graphcube_catalog::pattern::cells::Request) makes the plan.
//! 6. **Run.** [`Scan`](graphcube_executor::operators::Scan) reads views and base tables,
//!    [`Flatten`](graphcube_executor::operators::Flatten) gives edges the columns of their ends,
//!    [`Match`](graphcube_executor::operators::Match) runs a pattern's steps on the kernels of
//!    [`matching`](graphcube_kernels::matching), and
//!    [`Reach`](graphcube_executor::operators::Reach) follows SPARQL's paths that repeat.
//! 7. **Log.** The query's shape goes to the [`log`](graphcube_store::log), which steers the next build.
