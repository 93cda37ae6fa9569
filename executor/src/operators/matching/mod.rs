//! Matches a pattern: reads what its network names, has the planner order the steps, and runs the kernels.
//!
//! 1. Each member's rows are scanned into arrays (`members`), which also applies its conditions.
//! 2. Edges are read as ordinals (`listings`), from the members with the fewest rows left outwards (`factors`).
//! 3. The steps are planned from the real sizes, and their results turned back into values (`results`, `tallies`).
//!
//! Every match has one ordinal for each member. So if memory runs out, the largest member's range is cut in two, and
//! each half is matched on its own. The tasks of a cluster are given such ranges from the start.
//!
//! All this is long work on arrays, so it runs on threads of its own, which wait for their reads.

mod factors;
mod listings;
mod members;
mod results;
mod tallies;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::TryStreamExt;
use graphcube_error::{Error, Result};
use graphcube_kernels::matching::{Memory, Pool};
use graphcube_planner::pattern::network::Network;
use graphcube_proto::{self as proto, MatchTask, operator};
use graphcube_store::storage::Storage;
use itertools::Itertools;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use crate::hot::Hot;
use crate::plan::{Batches, Operator, Output, Partition, STACK_BYTES, messages, schema_from_proto};

/// Ranges are halved at most this often, since each part reads its inputs again.
const MOST_CUTS: usize = 12;

pub struct Match {
    message: proto::Match,
    network: Network,
    schema: SchemaRef,
    storage: Storage,
}

/// A share of DataFusion's pool. The rest is for the operators above.
struct Share {
    reservation: MemoryReservation,
    most: usize,
}

impl Pool for Share {
    fn try_take(&self, bytes: usize) -> bool {
        self.reservation.size().saturating_add(bytes) <= self.most && self.reservation.try_grow(bytes).is_ok()
    }

    fn give_back(&self, bytes: usize) {
        self.reservation.shrink(bytes);
    }
}

/// One try at the matches within some ranges.
struct Attempt<'a> {
    of: &'a Match,
    partition: &'a Partition,
    output: &'a Output,
    hot: Option<Arc<Hot>>,
    runtime: &'a Handle,
    stop: &'a CancellationToken,
    memory: Memory,
}

impl Attempt<'_> {
    /// Blocks this thread.
    fn wait<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let outcome = self.runtime.block_on(self.stop.run_until_cancelled(work));
        outcome.unwrap_or_else(|| Err(Error::Unavailable("the query was cancelled".to_owned())))
    }

    fn input(&self, position: u32) -> Result<(SchemaRef, Batches)> {
        let _within = self.runtime.enter();
        self.partition.whole_input(position as usize)
    }

    fn run(&self, ranges: &[Range<u32>]) -> Result<()> {
        let Some(loaded) = self.load(ranges)? else { return Ok(()) };
        let matching = loaded.matching(self)?;
        matching.run(&loaded.program, &|found| self.emit(&loaded, found))
    }
}

impl Match {
    pub const NAME: &str = "MatchExec";

    pub fn new(message: proto::Match, storage: Storage) -> Result<Self> {
        let (network, schema) =
            (serde_json::from_str(&message.network)?, schema_from_proto(message.columns.iter().map(Some))?);
        Ok(Self { message, network, schema, storage })
    }

    fn all_of(
        &self,
        task: &MatchTask,
        partition: &Partition,
        output: &Output,
        runtime: &Handle,
        stop: &CancellationToken,
    ) -> Result<()> {
        let reservation = MemoryConsumer::new(Self::NAME).register(partition.context.memory_pool());
        let share = Arc::new(Share { reservation, most: partition.memory() / 4 * 3 });
        let ranges = task.starts.iter().zip(&task.ends).map(|(start, end)| *start..*end).collect_vec();
        let mut left = vec![(ranges, 0)];
        while let Some((ranges, cuts)) = left.pop() {
            let (hot, memory) =
                (partition.context.session_config().get_extension(), Memory::new(share.clone()));
            let attempt = Attempt { of: self, partition, output, hot, runtime, stop, memory };
            let Err(error) = attempt.run(&ranges) else { continue };
            let longest =
                ranges.iter().position_max_by_key(|range| range.len()).filter(|n| ranges[*n].len() > 1);
            let Some(member) = longest.filter(|_| attempt.memory.ran_out() && cuts < MOST_CUTS) else {
                return Err(error);
            };
            output.metrics.add("ranges_cut", 1);
            let Range { start, end } = ranges[member];
            for half in [start.midpoint(end)..end, start..start.midpoint(end)] {
                let mut ranges = ranges.clone();
                ranges[member] = half;
                left.push((ranges, cuts + 1));
            }
        }
        Ok(())
    }

    async fn on_own_threads(
        self: Arc<Self>,
        input: Batches,
        partition: Partition,
        output: Output,
    ) -> Result<()> {
        let tasks: Vec<MatchTask> = messages(input).try_collect().await?;
        let threads = rayon::ThreadPoolBuilder::new().num_threads(self.message.threads.max(1) as usize);
        let threads = threads.stack_size(STACK_BYTES).build().map_err(Error::internal)?;
        let (stop, runtime, (sender, outcome)) =
            (CancellationToken::new(), Handle::current(), tokio::sync::oneshot::channel());
        let _until_dropped = stop.clone().drop_guard();
        threads.spawn(move || {
            let time = output.metrics.time("match_time");
            let timer = time.timer();
            let all =
                || tasks.iter().try_for_each(|task| self.all_of(task, &partition, &output, &runtime, &stop));
            let outcome =
                catch_unwind(AssertUnwindSafe(all)).unwrap_or_else(|panic| Err(Error::of_panic(panic)));
            timer.done();
            // Nobody listens once the query has been dropped.
            sender.send(outcome).ok();
        });
        outcome.await.map_err(Error::internal)?
    }
}

impl Operator for Match {
    fn name(&self) -> &'static str {
        Self::NAME
    }

    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn to_proto(&self) -> Option<operator::Kind> {
        Some(operator::Kind::Match(self.message.clone()))
    }

    fn describe(&self) -> String {
        self.message.order.clone()
    }

    fn rows(&self) -> Option<u64> {
        Some(self.message.rows)
    }

    fn rows_read(&self) -> u64 {
        self.message.listings.iter().flat_map(|listing| &listing.links).map(|links| links.rows).sum()
    }

    fn run(self: Arc<Self>, input: Batches, partition: Partition) -> Batches {
        Output::stream(partition.metrics.clone(), |output| self.on_own_threads(input, partition, output))
    }
}
