//! The two steps of a Cypher plan that DataFusion lacks, and the planner that makes our operators of them.
//!
//! Their inputs are ordinary plans, so the router and the optimizer work on those as on any other.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use arrow::datatypes::{DataType, Field, Schema};
use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::{DFSchema, DFSchemaRef};
use datafusion::error::Result;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{
    Expr, Extension, LogicalPlan, UserDefinedLogicalNode, UserDefinedLogicalNodeCore,
};
use datafusion::physical_planner::{DefaultPhysicalPlanner, ExtensionPlanner, PhysicalPlanner};
use graphcube_error::Error;
use graphcube_executor::operators::{Expand, Kept};
use graphcube_executor::plan::{OperatorExec, Plan};
use graphcube_proto::expand::Wanted;
use itertools::Itertools;

use super::kinds::list_of;

/// Texts are the names of columns.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Hash)]
pub(super) enum Work {
    /// Numbers the rows of its input. Its copies in one plan give the very same rows.
    Keep { number: String },
    /// Repeats each row of its first input for each path along the steps of its second.
    Expand(Search),
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Hash)]
pub(super) struct Search {
    pub wanted: Wanted,
    pub lengths: (u32, u32),
    pub is_symmetric: bool,
    pub start: String,
    pub target: Option<String>,
    /// The length, the end, and a list for each column of the steps after their three keys.
    pub added: Vec<String>,
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Node {
    work: Work,
    inputs: Vec<LogicalPlan>,
    schema: DFSchemaRef,
}

impl Work {
    pub fn plan(self, inputs: Vec<LogicalPlan>) -> Result<LogicalPlan> {
        Ok(LogicalPlan::Extension(Extension { node: Arc::new(Node::new(self, inputs)?) }))
    }
}

impl Search {
    /// The columns that it adds, given the types of the steps' columns.
    fn fields(&self, steps: &[Arc<Field>]) -> Vec<Field> {
        let lists = steps[3..].iter().map(|listed| list_of(listed.data_type().clone()));
        let types = [DataType::Int64, steps[1].data_type().clone()].into_iter().chain(lists);
        self.added.iter().zip(types).map(|(name, data_type)| Field::new(name, data_type, true)).collect()
    }

    fn operator(&self, rows: &Plan, steps: &Plan) -> Result<Plan> {
        let (schema, added) = (rows.schema(), self.fields(steps.schema().fields()));
        let position = |name: &String| schema.index_of(name).map(|position| position as u32);
        let message = graphcube_proto::Expand {
            columns: Vec::new(),
            wanted: self.wanted.into(),
            least: self.lengths.0,
            most: self.lengths.1,
            symmetric: self.is_symmetric,
            start: position(&self.start)?,
            target: self.target.as_ref().map(position).transpose()?,
        };
        let own = schema.fields().iter().map(|field| Field::clone(field).with_nullable(true));
        let schema = Schema::new(own.chain(added).collect_vec());
        Ok(OperatorExec::plan(Expand::with_schema(message, schema.into()), rows.clone(), vec![steps.clone()]))
    }
}

impl Node {
    fn new(work: Work, inputs: Vec<LogicalPlan>) -> Result<Self> {
        let added = match &work {
            Work::Keep { number } => vec![Field::new(number, DataType::Int64, true)],
            Work::Expand(search) => search.fields(inputs[1].schema().fields()),
        };
        let own = inputs[0].schema().fields().iter().map(|field| Field::clone(field).with_nullable(true));
        let schema = DFSchema::from_unqualified_fields(own.chain(added).collect(), HashMap::new())?;
        Ok(Self { work, inputs, schema: schema.into() })
    }
}

impl PartialOrd for Node {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        (&self.work, &self.inputs).partial_cmp(&(&other.work, &other.inputs))
    }
}

impl UserDefinedLogicalNodeCore for Node {
    fn name(&self) -> &str {
        match self.work {
            Work::Keep { .. } => "Keep",
            Work::Expand(_) => "Expand",
        }
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        self.inputs.iter().collect()
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.work {
            Work::Keep { number } => write!(f, "Keep: {number}"),
            Work::Expand(search) => write!(f, "Expand: {:?} from {}", search.wanted, search.start),
        }
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        Self::new(self.work.clone(), inputs)
    }

    /// The copies of a `Keep` must stay alike, whatever is used of each.
    fn necessary_children_exprs(&self, used: &[usize]) -> Option<Vec<Vec<usize>>> {
        let Work::Expand(search) = &self.work else { return None };
        let is_key = |name: &String| *name == search.start || Some(name) == search.target.as_ref();
        let rows = self.inputs[0].schema().fields().iter().enumerate();
        let rows = rows.positions(|(position, field)| used.contains(&position) || is_key(field.name()));
        Some(vec![rows.collect(), (0..self.inputs[1].schema().fields().len()).collect()])
    }
}

/// DataFusion's planner, with our nodes.
#[derive(Debug)]
pub(crate) struct Planner;

#[async_trait]
impl QueryPlanner for Planner {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Plan> {
        let planner = DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(Operators::default())]);
        planner.create_physical_plan(plan, session).await
    }
}

/// For one plan. It has the rows of each `Keep` by the name of their number.
#[derive(Default)]
struct Operators(Mutex<HashMap<String, Kept>>);

#[async_trait]
impl ExtensionPlanner for Operators {
    async fn plan_extension(
        &self,
        _: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        inputs: &[Plan],
        _: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> Result<Option<Plan>> {
        let Some(node) = node.as_any().downcast_ref::<Node>() else { return Ok(None) };
        Ok(Some(match &node.work {
            Work::Keep { number } => {
                let mut all = self.0.lock().map_err(Error::internal)?;
                all.entry(number.clone()).or_default().plan(inputs[0].clone(), number)?
            }
            Work::Expand(search) => search.operator(&inputs[0], &inputs[1])?,
        }))
    }
}
