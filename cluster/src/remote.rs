//! Runs one plan on Ballista, for a build's driver or for a large query.
//!
//! Ballista cuts the plan into stages at each repartition, and runs a task for each partition of a stage. `Scatter ─►
//! shuffle ─► RollUp` is thus two stages, whose tasks share nothing but the shuffled bytes and the store.
//!
//! Some of DataFusion's operators are right only when all their partitions are in one process. [`can_ship`] tells
//! plans with those apart, and they run in the calling process instead.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use ballista_core::execution_plans::execute_physical_plan;
use ballista_core::extension::SessionConfigExt;
use datafusion::common::tree_node::TreeNode;
use datafusion::error::DataFusionError;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::prelude::SessionConfig;
use datafusion_proto::physical_plan::AsExecutionPlan;
use datafusion_proto::protobuf::PhysicalPlanNode;
use futures::{StreamExt, TryStreamExt};
use graphcube_catalog::session::{Resources, config};
use graphcube_error::{Error, Result};
use graphcube_executor::plan::{Batches, OperatorExec, Plan, unique};
use graphcube_proto::Cluster;
use graphcube_scheduler::build::{Event, Watcher};
use graphcube_scheduler::runner::{Cargo, LOST, Local, NO_EXECUTORS, Runner, Slots, working_memory};

use super::MESSAGE_BYTES;
use super::client::Client;
use crate::codec::Codec;

/// Long enough for executors to find a scheduler that has just started.
const FIRST_WAIT: Duration = Duration::from_secs(6);
/// Once there is work to lose, long enough for an executor to be restarted.
const LATER_WAIT: Duration = Duration::from_secs(60);

/// How Ballista says that it lost an executor, or the shuffle files on one.
const LOSSES: [&str; 3] = ["rejected by executor", "all executors were lost", "times, most recent failure"];

pub struct Remote {
    client: Client,
    /// Starts the name of each of its Ballista jobs.
    name: String,
    /// Per executor, if less than it has is to be used.
    memory: Option<u64>,
    /// Of this process, for a plan that cannot be distributed.
    own_memory: Option<u64>,
    watcher: Watcher,
    under_way: AtomicBool,
}

/// Whether Ballista would give the rows that one process gives.
pub fn can_ship(plan: &Plan) -> bool {
    let stays = |node: &Plan| match node.downcast_ref::<HashJoinExec>() {
        Some(join) => *join.partition_mode() != PartitionMode::Partitioned,
        None => !keeps_partitions_apart(node),
    };
    plan.exists(|node| Ok(stays(node))).is_ok_and(|stays| !stays)
        && PhysicalPlanNode::try_from_physical_plan(plan.clone(), &Codec::default()).is_ok()
}

/// Operators that are not listed may share state between partitions, such as which rows of an outer join's one table
/// have matched.
fn keeps_partitions_apart(node: &Plan) -> bool {
    use datafusion::physical_plan::*;
    node.is::<OperatorExec>()
        || node.is::<datafusion::datasource::source::DataSourceExec>()
        || node.is::<aggregates::AggregateExec>()
        || node.is::<coalesce_partitions::CoalescePartitionsExec>()
        || node.is::<coop::CooperativeExec>()
        || node.is::<empty::EmptyExec>()
        || node.is::<filter::FilterExec>()
        || node.is::<limit::GlobalLimitExec>()
        || node.is::<limit::LocalLimitExec>()
        || node.is::<placeholder_row::PlaceholderRowExec>()
        || node.is::<projection::ProjectionExec>()
        || node.is::<repartition::RepartitionExec>()
        || node.is::<sorts::sort::SortExec>()
        || node.is::<sorts::sort_preserving_merge::SortPreservingMergeExec>()
        || node.is::<union::UnionExec>()
        || node.is::<unnest::UnnestExec>()
        || node.is::<windows::BoundedWindowAggExec>()
        || node.is::<windows::WindowAggExec>()
}

/// Cancels a Ballista job unless it has ended.
struct Pending(Option<(Client, String)>);

impl Drop for Pending {
    fn drop(&mut self) {
        if let (Some((client, name)), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(async move { client.abandon(name).await });
        }
    }
}

impl Remote {
    /// `under_way` is set for a build that is being resumed.
    pub fn new(client: Client, name: &str, memory: Option<u64>, watcher: Watcher, under_way: bool) -> Self {
        Self { client, name: name.to_owned(), memory, own_memory: None, watcher, under_way: under_way.into() }
    }

    #[must_use]
    pub fn here_within(self, memory: u64) -> Self {
        Self { own_memory: Some(memory), ..self }
    }

    async fn executors(&self) -> Result<Cluster> {
        let (began, mut told) = (Instant::now(), false);
        let patience = if self.under_way.load(Ordering::Relaxed) { LATER_WAIT } else { FIRST_WAIT };
        loop {
            let cluster = self.client.describe().await?;
            if cluster.slots > 0 {
                return Ok(cluster);
            } else if began.elapsed() > patience {
                return Err(Error::Unavailable(NO_EXECUTORS.to_owned()));
            } else if began.elapsed() > FIRST_WAIT && !std::mem::replace(&mut told, true) {
                (self.watcher)(Event::Warning(
                    "the cluster has no executors; waiting a minute for one".to_owned(),
                ));
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    fn slots_of(&self, cluster: &Cluster) -> Slots {
        let asked =
            self.memory.map_or(u64::MAX, |memory| working_memory(memory) / u64::from(cluster.widest.max(1)));
        Slots { tasks: cluster.slots as usize, memory: cluster.slot_memory.min(asked) }
    }

    fn settings(&self, name: &str, slots: Slots) -> SessionConfig {
        let header = self.client.token.bearer().map(|bearer| ("authorization".to_owned(), bearer));
        let mut config = config(slots.tasks);
        if let Some(tls) = &self.client.tls {
            config = config.with_ballista_override_create_grpc_client_endpoint(tls.securing());
        }
        config
            .upgrade_for_ballista()
            .with_ballista_job_name(name)
            .with_ballista_adaptive_query_planner(false)
            .with_ballista_grpc_metadata(HashMap::from_iter(header))
            .set_usize("ballista.client.grpc_max_message_size", MESSAGE_BYTES)
            // A dead executor's shuffle files are made again, which beats waiting for it.
            .set_usize("ballista.client.grpc_connect_timeout_seconds", 5)
            .set_usize("ballista.client.io_retries_times", 1)
            .set_usize("ballista.client.io_retry_wait_time_ms", 500)
            .set_usize("ballista.scheduler.max_partitions_per_task", 1)
            .set_u64(
                "ballista.shuffle.sort_based.memory_limit_per_task_bytes",
                (slots.memory / 8).clamp(1 << 20, 256 << 20),
            )
            .set_u64(
                "ballista.shuffle.reader.max_bytes_in_flight",
                (slots.memory / 8).clamp(1 << 20, 48 << 20),
            )
    }
}

/// Ballista passes on the text of an error alone. Ours carry their kind in it.
fn recovered(error: DataFusionError) -> Error {
    let text = error.to_string();
    let data_fault =
        ["ArrowError(", "Execution(\"", "Execution(\\\""].into_iter().find_map(|mark| text.split_once(mark));
    Error::from_wire(&text).unwrap_or_else(|| match data_fault {
        _ if LOSSES.iter().any(|words| text.contains(words)) => Error::Unavailable(LOST.to_owned()),
        _ if text.contains("ResourcesExhausted") => DataFusionError::ResourcesExhausted(String::new()).into(),
        Some((before, cause)) if before.contains("runtime execution error") && !cause.contains("IoError") => {
            Error::Mistake(
                cause
                    .lines()
                    .next()
                    .unwrap_or_default()
                    .replace('\\', "")
                    .trim_end_matches([')', '"'])
                    .to_owned(),
            )
        }
        _ => Error::Unavailable(format!("the cluster failed a job: {:.600}", error.message().trim_end())),
    })
}

#[async_trait]
impl Runner for Remote {
    async fn slots(&self) -> Result<Slots> {
        Ok(self.slots_of(&self.executors().await?))
    }

    async fn run(&self, plan: Plan, cargo: Cargo) -> Result<Batches> {
        if !can_ship(&plan) {
            (self.watcher)(Event::Warning(
                "a `query` of the spec cannot be distributed, so the scheduler runs it".to_owned(),
            ));
            let memory = self.memory.into_iter().chain(self.own_memory).min();
            return Local::new(Resources::new(None, memory))?.run(plan, cargo).await;
        }
        let name = format!("{}/{}", self.name, unique());
        let settings = self.settings(&name, self.slots().await?);
        self.under_way.store(true, Ordering::Relaxed);
        let (url, ballista) = (format!("http://{}", self.client.address()), settings.ballista_config());
        let mut pending = Pending(Some((self.client.clone(), name.clone())));
        let rows = execute_physical_plan::<PhysicalPlanNode>(
            url,
            &ballista,
            plan,
            &Codec::default(),
            unique(),
            settings,
        )
        .await;
        pending.0 = None;
        let rows = rows.map_err(recovered)?;
        if !self.client.audit(name).await? {
            return Err(Error::Unavailable(LOST.to_owned()));
        }
        // The job has succeeded, so what fails now is fetching its result from an executor.
        Ok(rows.map_err(|error| Error::Unavailable(format!("{LOST} ({:.300})", error.message()))).boxed())
    }

    fn is_remote(&self) -> bool {
        true
    }
}
