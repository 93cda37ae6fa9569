//! How an [`Operator`] becomes a node of a DataFusion plan, and how plans begin and end.
//!
//! A plan begins with [`tasks`], a leaf that Ballista knows how to share out, whose rows are protobuf messages.
//! A build's plan ends in [`Report`]s, carried the same way.

use std::fmt;
use std::sync::{Arc, LazyLock, OnceLock};

use arrow::array::{AsArray, BinaryArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::Statistics;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::error::{DataFusionError, Result as PlanResult};
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{Distribution, EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, InputDistributionRequirements,
    Partitioning, PlanProperties,
};
use futures::future::{BoxFuture, Shared};
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt};
use graphcube_error::{Error, Result};
use graphcube_proto::{self as proto, Report, operator, report};
use graphcube_store::parts::Parts;
use graphcube_store::storage::{Pin, parse_url};
use prost::Message;

use crate::metrics::{Metrics, as_input};

/// The stack of a thread that makes or runs plans. It is reserved, and only used as far as a plan is deep.
pub const STACK_BYTES: usize = 256 << 20;

pub type Plan = Arc<dyn ExecutionPlan>;
pub type Batches = BoxStream<'static, Result<RecordBatch>>;

/// A function from one partition of its first input to one partition of output.
/// Any further inputs are read whole.
pub trait Operator: Send + Sync + 'static {
    fn name(&self) -> &'static str;
    fn schema(&self) -> SchemaRef;
    /// Everything needed to make it again in another process, if it can run there.
    fn to_proto(&self) -> Option<operator::Kind>;
    fn run(self: Arc<Self>, input: Batches, partition: Partition) -> Batches;

    /// For `EXPLAIN`.
    fn describe(&self) -> String {
        String::new()
    }

    /// What is known of its output's order, partitioning and equal columns, if anything. The operators above it
    /// may have been planned to rely on that.
    fn properties(&self, _input: &Plan) -> Option<Arc<PlanProperties>> {
        None
    }

    /// About how many rows it gives, by which DataFusion orders joins.
    fn rows(&self) -> Option<u64> {
        None
    }

    /// The most that it reads from files, for `EXPLAIN`.
    fn rows_read(&self) -> u64 {
        0
    }
}

/// What one partition of an operator has to work with, beside its first input.
#[derive(Clone)]
pub struct Partition {
    whole: Vec<Plan>,
    pub context: Arc<TaskContext>,
    pub metrics: Metrics,
    upstream: Upstream,
}

/// The first failure of an operator's inputs, which it passes on as it came. Only in that form does Ballista
/// know a lost shuffle, and make it again.
#[derive(Clone, Default)]
struct Upstream(Arc<OnceLock<Arc<DataFusionError>>>);

impl Upstream {
    fn watch(&self, input: SendableRecordBatchStream) -> Batches {
        let first = self.0.clone();
        as_input(input)
            .map_err(move |error| DataFusionError::Shared(first.get_or_init(|| error.into()).clone()).into())
            .boxed()
    }

    fn or(&self, own: Error) -> DataFusionError {
        self.0.get().map_or_else(|| own.into(), |first| DataFusionError::Shared(first.clone()))
    }
}

impl Partition {
    /// Starts to read one of the further inputs, from its beginning.
    pub fn whole_input(&self, position: usize) -> Result<(SchemaRef, Batches)> {
        let plan = required(self.whole.get(position), "an input")?;
        Ok((plan.schema(), self.upstream.watch(plan.execute(0, self.context.clone())?)))
    }

    pub fn whole_inputs(&self) -> Result<Vec<(SchemaRef, Batches)>> {
        (0..self.whole.len()).map(|position| self.whole_input(position)).collect()
    }

    /// What DataFusion's operators and ours may hold between them.
    pub fn memory(&self) -> usize {
        match self.context.memory_pool().memory_limit() {
            MemoryLimit::Finite(bytes) => bytes,
            MemoryLimit::Infinite | MemoryLimit::Unknown => usize::MAX,
        }
    }
}

/// What the partitions of an operator in one process compute once between them.
pub struct Once<T>(OnceLock<Shared<BoxFuture<'static, Result<Arc<T>>>>>);

impl<T> Default for Once<T> {
    fn default() -> Self {
        Self(OnceLock::new())
    }
}

impl<T: Send + Sync + 'static> Once<T> {
    pub async fn get(&self, compute: impl Future<Output = Result<T>> + Send + 'static) -> Result<Arc<T>> {
        self.0.get_or_init(|| async { compute.await.map(Arc::new) }.boxed().shared()).clone().await
    }
}

pub struct OperatorExec {
    operator: Arc<dyn Operator>,
    inputs: Vec<Plan>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl OperatorExec {
    pub fn plan(operator: impl Operator, input: Plan, whole: Vec<Plan>) -> Plan {
        let gathered = whole.into_iter().map(|plan| match plan.output_partitioning().partition_count() {
            1 => plan,
            _ => Arc::new(CoalescePartitionsExec::new(plan)),
        });
        Self::with_inputs(Arc::new(operator), [input].into_iter().chain(gathered).collect())
    }

    pub fn with_inputs(operator: Arc<dyn Operator>, inputs: Vec<Plan>) -> Plan {
        let partitions = inputs.first().map_or(0, |input| input.output_partitioning().partition_count());
        let properties = PlanProperties::new(
            EquivalenceProperties::new(operator.schema()),
            Partitioning::UnknownPartitioning(partitions),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        let known = inputs.first().and_then(|input| operator.properties(input));
        let properties = known.unwrap_or_else(|| properties.into());
        Arc::new(Self { operator, inputs, properties, metrics: ExecutionPlanMetricsSet::new() })
    }

    pub fn operator(&self) -> &dyn Operator {
        self.operator.as_ref()
    }
}

impl fmt::Debug for OperatorExec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for OperatorExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        match format {
            DisplayFormatType::TreeRender => write!(f, "{}", self.operator.describe()),
            _ => write!(f, "{}: {}", self.name(), self.operator.describe()),
        }
    }
}

impl ExecutionPlan for OperatorExec {
    fn name(&self) -> &str {
        self.operator.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        self.inputs.iter().collect()
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        let whole = self.inputs.iter().skip(1).map(|_| Distribution::SinglePartition);
        InputDistributionRequirements::new(
            [Distribution::UnspecifiedDistribution].into_iter().chain(whole).collect(),
        )
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.inputs.len()]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> PlanResult<TreeNodeRecursion>,
    ) -> PlanResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, inputs: Vec<Plan>) -> PlanResult<Plan> {
        Ok(Self::with_inputs(self.operator.clone(), inputs))
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> PlanResult<Arc<Statistics>> {
        let mut statistics = Statistics::new_unknown(&self.schema());
        if let Some(rows) = self.operator.rows() {
            let parts = args.partition().map_or(1, |_| self.properties.partitioning.partition_count().max(1));
            statistics.num_rows = Precision::Inexact(rows as usize / parts);
            statistics.total_byte_size =
                Precision::Inexact(rows as usize / parts * 12 * self.schema().fields().len());
        }
        Ok(Arc::new(statistics))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> PlanResult<SendableRecordBatchStream> {
        let (upstream, metrics) = (Upstream::default(), Metrics::new(&self.metrics, partition));
        let input = upstream.watch(self.inputs[0].execute(partition, context.clone())?);
        let output = self.operator.clone().run(
            input,
            Partition {
                whole: self.inputs[1..].to_vec(),
                context,
                metrics: metrics.clone(),
                upstream: upstream.clone(),
            },
        );
        // Yielding now and then is what lets a busy task be cancelled.
        let output = datafusion::physical_plan::coop::cooperative(RecordBatchStreamAdapter::new(
            self.schema(),
            metrics.of_output(output).map_err(move |error| upstream.or(error)).boxed(),
        ));
        Ok(Box::pin(output))
    }
}

pub fn batches(stream: SendableRecordBatchStream) -> Batches {
    stream.err_into().boxed()
}

/// Where an operator written as a plain `async fn` puts its batches.
pub struct Output {
    sender: tokio::sync::mpsc::Sender<RecordBatch>,
    pub metrics: Metrics,
}

impl Output {
    /// Runs `work` for as long as the stream is read.
    pub fn stream<F>(metrics: Metrics, work: impl FnOnce(Self) -> F) -> Batches
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let (sender, mut receiver) = tokio::sync::mpsc::channel(1);
        let failure = work(Self { sender, metrics })
            .into_stream()
            .filter_map(|outcome| async { outcome.err().map(Err) });
        futures::stream::select(futures::stream::poll_fn(move |cx| receiver.poll_recv(cx)).map(Ok), failure)
            .boxed()
    }

    pub async fn send(&self, batch: RecordBatch) {
        // The receiver lives as long as the work does.
        self.sender.send(batch).await.ok();
    }

    /// Tells the driver, and adds to the metrics what the report shows.
    pub async fn report(&self, kind: report::Kind) -> Result<()> {
        let add = |name, amount: u64| self.metrics.add(name, amount as usize);
        match &kind {
            report::Kind::Written(file) => {
                add("files_written", 1);
                add("rows_written", file.rows);
                add("bytes_written", file.size);
            }
            report::Kind::Aggregated(pass) => {
                add("rows_aggregated", pass.rows);
                add("edges_dropped", pass.skipped);
                add("cells_staged", pass.runs.iter().map(|run| run.cells).sum());
            }
            report::Kind::Encoded(file) => add("bytes_staged", file.bytes),
            report::Kind::Linked(links) => add("links_written", links.rows),
            report::Kind::Shuffled(bytes) => add("bytes_received", *bytes),
            report::Kind::SplitRead(_) => add("splits_read", 1),
            report::Kind::Progress(_) | report::Kind::Fault(_) | report::Kind::Warning(_) => {}
        }
        self.send(message_batch(&[Report { kind: Some(kind) }])?).await;
        Ok(())
    }
}

pub fn message_schema() -> SchemaRef {
    static SCHEMA: LazyLock<SchemaRef> =
        LazyLock::new(|| Schema::new(vec![Field::new("message", DataType::Binary, false)]).into());
    SCHEMA.clone()
}

fn message_batch(messages: &[impl Message]) -> Result<RecordBatch> {
    let column = BinaryArray::from_iter_values(messages.iter().map(Message::encode_to_vec));
    Ok(RecordBatch::try_new(message_schema(), vec![Arc::new(column)])?)
}

/// The messages in a stream of [`message_schema`].
pub fn messages<M: Message + Default + 'static>(input: Batches) -> BoxStream<'static, Result<M>> {
    let decode = |batch: RecordBatch| {
        let rows = batch.column(0).as_binary::<i32>().iter().flatten();
        futures::stream::iter(rows.map(|row| M::decode(row).map_err(Error::internal)).collect::<Vec<_>>())
    };
    input.map_ok(decode).try_flatten().boxed()
}

/// A leaf with a partition per list of tasks, and at least one.
pub fn tasks<M: Message>(mut partitions: Vec<Vec<M>>) -> Result<Plan> {
    if partitions.is_empty() {
        partitions.push(Vec::new());
    }
    let partitions =
        partitions.iter().map(|tasks| Ok(vec![message_batch(tasks)?])).collect::<Result<Vec<_>>>()?;
    Ok(MemorySourceConfig::try_new_exec(&partitions, message_schema(), None)?)
}

/// Cuts `items` into at most `parts` consecutive lists of about equal weight.
pub fn share_out<T>(items: Vec<T>, parts: usize, weight: impl Fn(&T) -> u64) -> Vec<Vec<T>> {
    let total = items.iter().map(&weight).sum::<u64>() as f64 + 1.0;
    let mut lists: Vec<Vec<T>> = (0..parts.max(1)).map(|_| Vec::new()).collect();
    let mut before = 0;
    for item in items {
        let (middle, count) = (before as f64 + weight(&item) as f64 / 2.0, lists.len());
        before += weight(&item);
        lists[((middle / total * count as f64) as usize).min(count - 1)].push(item);
    }
    lists.retain(|list| !list.is_empty());
    lists
}

/// A part of a file's name that no other task, and no other attempt of this one, uses.
pub fn unique() -> String {
    format!("{:016x}", graphcube_planner::sizes::mix(uuid::Uuid::new_v4().as_u64_pair().1))
}

/// Protobuf lets any field be absent, even one that our plans always have.
pub(crate) fn required<T>(field: Option<T>, what: &str) -> Result<T> {
    field.ok_or_else(|| Error::internal(format!("a plan lacks {what}")))
}

pub fn pin_to_proto(pin: &Pin) -> proto::Pin {
    proto::Pin {
        url: pin.url.to_string(),
        size: pin.size,
        mark: pin.mark.clone(),
        parts: pin.parts.0.to_string(),
    }
}

pub(crate) fn pin_from_proto(pin: Option<proto::Pin>) -> Result<Pin> {
    let pin = required(pin, "a file")?;
    Ok(Pin { url: parse_url(&pin.url)?, size: pin.size, mark: pin.mark, parts: Parts(pin.parts.into()) })
}

pub fn column_to_proto(field: &Field) -> proto::Column {
    proto::Column { name: field.name().clone(), r#type: field.data_type().to_string() }
}

pub(crate) fn schema_from_proto<'a>(
    columns: impl Iterator<Item = Option<&'a proto::Column>>,
) -> Result<SchemaRef> {
    let fields = columns.map(|column| {
        let column = required(column, "a column")?;
        Ok(Field::new(&column.name, column.r#type.parse()?, true))
    });
    Ok(Arc::new(Schema::new(fields.collect::<Result<Vec<_>>>()?)))
}
