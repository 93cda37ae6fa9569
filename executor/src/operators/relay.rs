//! An operator that passes its input on with the same rows, in the same order and partitions.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::physical_plan::PlanProperties;
use graphcube_proto::operator;

use crate::plan::{Batches, Operator, OperatorExec, Partition, Plan};

struct Relay {
    name: &'static str,
    schema: SchemaRef,
    pass: fn(Batches) -> Batches,
}

/// `input`, with each partition going through `pass`. It cannot be sent to a cluster.
pub(super) fn relay(name: &'static str, input: Plan, pass: fn(Batches) -> Batches) -> Plan {
    OperatorExec::plan(Relay { name, schema: input.schema(), pass }, input, Vec::new())
}

impl Operator for Relay {
    fn name(&self) -> &'static str {
        self.name
    }

    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn to_proto(&self) -> Option<operator::Kind> {
        None
    }

    fn properties(&self, input: &Plan) -> Option<Arc<PlanProperties>> {
        Some(input.properties().clone())
    }

    fn run(self: Arc<Self>, input: Batches, _: Partition) -> Batches {
        (self.pass)(input)
    }
}
