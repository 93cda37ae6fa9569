//! An operator that passes its input on with the same rows, in the same order and partitions.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use graphcube_proto::operator;

use crate::plan::{Batches, Operator, OperatorExec, Plan, WholeInputs};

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

    fn changes_nothing(&self) -> bool {
        true
    }

    fn run(self: Arc<Self>, input: Batches, _: WholeInputs) -> Batches {
        (self.pass)(input)
    }
}
