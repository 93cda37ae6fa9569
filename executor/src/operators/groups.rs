//! A quicker first half for a query's `GROUP BY`.
//!
//! DataFusion groups each partition on its own, and then merges the results. In the first half it hashes and compares
//! the key of every row. But keys such as (city, kind) have few values. So we number them as a build numbers
//! profiles, through a small cache per column and an array per pair of columns. DataFusion's own accumulators and its
//! second half are kept.
//!
//! Where nearly every row has a key of its own, grouping twice gains nothing, and the rest is passed on ungrouped.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result as PlanResult;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::logical_expr::{EmitTo, GroupsAccumulator};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::{ExecutionPlan, InputOrderMode, PlanProperties};
use futures::TryStreamExt;
use graphcube_error::Result;
use graphcube_kernels::encode::Profiler;
use graphcube_proto::operator;
use itertools::Itertools;

use crate::plan::{Batches, Operator, OperatorExec, Output, Partition, Plan};

/// With this many groups, nearly one per row, the rest is passed on ungrouped.
const MANY_GROUPS: usize = 100_000;
const MOST_GROUPS: usize = 1 << 20;
const BATCH_ROWS: usize = 8192;

struct Groups(AggregateExec);

/// Replaces the partial aggregates of a plan.
#[derive(Debug)]
pub(super) struct FastGroups;

impl PhysicalOptimizerRule for FastGroups {
    fn name(&self) -> &str {
        "fast_groups"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> PlanResult<Plan> {
        let replace = |node: Plan| {
            Ok(match node.downcast_ref::<AggregateExec>().filter(|aggregate| suits(aggregate)) {
                Some(stock) => Transformed::yes(OperatorExec::plan(
                    Groups(stock.clone()),
                    stock.input().clone(),
                    Vec::new(),
                )),
                None => Transformed::no(node),
            })
        };
        plan.transform_up(replace).data()
    }
}

fn suits(aggregate: &AggregateExec) -> bool {
    let (keys, schema) = (aggregate.group_expr(), aggregate.schema());
    let plain = |kind: &DataType| {
        kind.is_integer()
            || matches!(
                kind,
                DataType::Utf8View | DataType::Boolean | DataType::Date32 | DataType::Timestamp(..)
            )
    };
    *aggregate.mode() == AggregateMode::Partial
        && *aggregate.input_order_mode() == InputOrderMode::Linear
        && aggregate.limit_options().is_none()
        && keys.is_single()
        && !keys.expr().is_empty()
        && schema.fields()[..keys.expr().len()].iter().all(|key| plain(key.data_type()))
        && aggregate
            .aggr_expr()
            .iter()
            .all(|call| call.groups_accumulator_supported() && call.order_bys().is_empty())
}

fn evaluate(expr: &Arc<dyn PhysicalExpr>, rows: &RecordBatch) -> Result<ArrayRef> {
    Ok(expr.evaluate(rows)?.into_array(rows.num_rows())?)
}

struct Partial {
    profiler: Profiler,
    accumulators: Vec<Box<dyn GroupsAccumulator>>,
    rows: usize,
    key_bytes: usize,
}

impl Groups {
    fn start(&self) -> Result<Partial> {
        let schema = self.0.schema();
        let profiler = Profiler::new(
            schema.fields()[..self.0.group_expr().expr().len()].iter().map(|key| key.data_type()),
        );
        let accumulators =
            self.0.aggr_expr().iter().map(|call| call.create_groups_accumulator()).try_collect()?;
        Ok(Partial { profiler, accumulators, rows: 0, key_bytes: 0 })
    }

    /// Folds `rows` in, or if `passing` gives them back with a state each.
    fn add(&self, partial: &mut Partial, rows: &RecordBatch, passing: bool) -> Result<Option<RecordBatch>> {
        let mut columns: Vec<_> =
            self.0.group_expr().expr().iter().map(|(key, _)| evaluate(key, rows)).try_collect()?;
        let mut groups = Vec::new();
        if !passing {
            groups.extend(
                partial.profiler.intern(&columns, rows.num_rows())?.into_iter().map(|group| group as usize),
            );
            (partial.rows, partial.key_bytes) = (partial.rows + rows.num_rows(), partial.profiler.bytes());
        }
        for (call, filter, accumulator) in
            itertools::izip!(self.0.aggr_expr(), self.0.filter_expr(), &mut partial.accumulators)
        {
            let values: Vec<_> =
                call.expressions().iter().map(|value| evaluate(value, rows)).try_collect()?;
            let filter = filter.as_ref().map(|filter| evaluate(filter, rows)).transpose()?;
            let filter = filter.as_ref().map(AsArray::as_boolean);
            match passing {
                true => columns.extend(accumulator.convert_to_state(&values, filter)?),
                false => accumulator.update_batch(&values, &groups, filter, partial.profiler.count())?,
            }
        }
        Ok(passing.then(|| RecordBatch::try_new(self.0.schema(), columns)).transpose()?)
    }

    async fn emit(&self, mut partial: Partial, output: &Output) -> Result<()> {
        if partial.rows == 0 {
            return Ok(());
        }
        let count = partial.profiler.count();
        let keys = partial.profiler.table()?.columns.into_iter();
        let mut columns: Vec<_> =
            keys.map(|key| take(&key.values, &UInt32Array::from(key.codes), None)).try_collect()?;
        for accumulator in &mut partial.accumulators {
            columns.extend(accumulator.state(EmitTo::All)?);
        }
        let groups = RecordBatch::try_new(self.0.schema(), columns)?;
        for start in (0..count).step_by(BATCH_ROWS) {
            output.send(groups.slice(start, BATCH_ROWS.min(count - start))).await;
        }
        Ok(())
    }
}

impl Operator for Groups {
    fn name(&self) -> &'static str {
        "GroupsExec"
    }

    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn to_proto(&self) -> Option<operator::Kind> {
        None
    }

    fn properties(&self, _: &Plan) -> Option<Arc<PlanProperties>> {
        Some(self.0.properties().clone())
    }

    fn describe(&self) -> String {
        format!("by=[{}]", self.0.group_expr().expr().iter().map(|(_, name)| name).join(", "))
    }

    fn run(self: Arc<Self>, mut input: Batches, partition: Partition) -> Batches {
        Output::stream(partition.metrics.clone(), |output| async move {
            let memory = MemoryConsumer::new(self.name()).register(partition.context.memory_pool());
            let (mut partial, mut passing) = (self.start()?, false);
            while let Some(rows) = input.try_next().await? {
                output.metrics.add(if passing { "rows_passed_on" } else { "rows_grouped" }, rows.num_rows());
                if let Some(states) = self.add(&mut partial, &rows, passing)? {
                    output.send(states).await;
                    continue;
                }
                let (groups, states) = (
                    partial.profiler.count(),
                    partial.accumulators.iter().map(|held| held.size()).sum::<usize>(),
                );
                // The final stage can spill, so it gets the memory when that is short.
                let is_short = memory.try_resize(4 * (partial.key_bytes + states)).is_err();
                passing = groups > MANY_GROUPS && 10 * groups > 7 * partial.rows;
                if passing || is_short || groups > MOST_GROUPS {
                    memory.free();
                    self.emit(std::mem::replace(&mut partial, self.start()?), &output).await?;
                }
            }
            memory.free();
            self.emit(partial, &output).await
        })
    }
}
