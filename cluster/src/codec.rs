//! Writes our operators as bytes and reads them back, so that plans can travel to executors.
//!
//! Ballista knows how to send DataFusion's operators, and asks this codec about any other. A `ScanExec` becomes a
//! mark with our release, followed by the protobuf message that it was made from. The executor checks the mark, and
//! makes the same operator from the message. Bytes with no mark are for Ballista's own codec.

use std::sync::Arc;

use ballista_core::serde::BallistaPhysicalExtensionCodec;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::ScalarUDF;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use graphcube_error::Error;
use graphcube_executor::operators::{
    Aggregate, Analyze, Convert, Deal, DealVertices, Encode, Enrol, Expand, Flatten, Link, Match, Reach,
    RollUp, Scan, Scatter, Sink,
};
use graphcube_executor::plan::{Operator, OperatorExec, Plan};
use graphcube_proto::operator::Kind;
use graphcube_store::storage::Storage;
use prost::Message;

/// No protobuf message starts with a zero byte, so none of Ballista's does. The release follows it.
const MARK: &str = concat!("\0graphcube ", env!("CARGO_PKG_VERSION"), "\0");

/// Decoded operators reach files through this process's own storage, and so with its own credentials.
#[derive(Debug, Default)]
pub struct Codec {
    storage: Storage,
    ballista: BallistaPhysicalExtensionCodec,
}

impl Codec {
    pub fn new(storage: Storage) -> Self {
        Self { storage, ballista: BallistaPhysicalExtensionCodec::default() }
    }

    fn operator(&self, message: &[u8]) -> graphcube_error::Result<Arc<dyn Operator>> {
        let storage = self.storage.clone();
        Ok(match graphcube_proto::Operator::decode(message).map_err(Error::internal)?.kind {
            Some(Kind::Scan(scan)) => Arc::new(Scan::new(scan, storage)?),
            Some(Kind::Flatten(flatten)) => Arc::new(Flatten::new(flatten)?),
            Some(Kind::Convert(convert)) => Arc::new(Convert::new(convert, storage)),
            Some(Kind::Sink(sink)) => Arc::new(Sink::new(sink, storage)),
            Some(Kind::Aggregate(aggregate)) => Arc::new(Aggregate::new(aggregate, storage)),
            Some(Kind::Deal(deal)) => Arc::new(Deal::new(deal)),
            Some(Kind::DealVertices(deal)) => Arc::new(DealVertices::new(deal)),
            Some(Kind::Encode(encode)) => Arc::new(Encode::new(encode, storage)),
            Some(Kind::Enrol(enrol)) => Arc::new(Enrol::new(enrol, storage)),
            Some(Kind::Scatter(scatter)) => Arc::new(Scatter::new(scatter, storage)?),
            Some(Kind::RollUp(roll_up)) => Arc::new(RollUp::new(roll_up, storage)?),
            Some(Kind::Reach(reach)) => Arc::new(Reach::new(reach)?),
            Some(Kind::Expand(expand)) => Arc::new(Expand::new(expand)?),
            Some(Kind::Match(matching)) => Arc::new(Match::new(matching, storage)?),
            Some(Kind::Analyze(analyze)) => Arc::new(Analyze::new(analyze, storage)),
            Some(Kind::Link(link)) => Arc::new(Link::new(link, storage)),
            None => return Err(Error::internal("an operator of no kind")),
        })
    }
}

impl PhysicalExtensionCodec for Codec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Plan],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Plan> {
        match bytes.strip_prefix(MARK.as_bytes()) {
            Some(message) if !inputs.is_empty() => {
                Ok(OperatorExec::with_inputs(self.operator(message)?, inputs.to_vec()))
            }
            _ if bytes.first() == Some(&0) => {
                let theirs =
                    String::from_utf8_lossy(bytes.split(|byte| *byte == 0).nth(1).unwrap_or_default());
                let ours = MARK.trim_matches('\0');
                Err(Error::Mistake(format!(
                    "a process of {ours} was sent a plan of {theirs}; run one release throughout"
                ))
                .into())
            }
            _ => self.ballista.try_decode(bytes, inputs, context, converter),
        }
    }

    fn try_encode(
        &self,
        node: Plan,
        out: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let Some(ours) = node.downcast_ref::<OperatorExec>() else {
            return self.ballista.try_encode(node, out, converter);
        };
        let kind =
            ours.operator().to_proto().ok_or_else(|| Error::internal("a local operator was sent away"))?;
        out.extend(MARK.as_bytes());
        out.extend(graphcube_proto::Operator { kind: Some(kind) }.encode_to_vec());
        Ok(())
    }

    fn try_encode_udf(&self, function: &ScalarUDF, _: &mut Vec<u8>) -> Result<()> {
        match graphcube_languages::cypher::is_local(function) {
            true => Err(Error::internal("a local function was sent away").into()),
            false => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use datafusion_proto::physical_plan::AsExecutionPlan;
    use datafusion_proto::protobuf::PhysicalPlanNode;
    use graphcube_executor::plan::tasks;
    use graphcube_proto as proto;

    use super::*;

    #[test]
    fn every_operator_comes_back_as_it_was() {
        let (folder, bag) = ("memory:///f".to_owned(), Some(proto::Bag { memory: 9, ..Default::default() }));
        let output = Some(proto::Column { name: "a".into(), r#type: "Timestamp(µs, \"UTC\")".into() });
        let kinds = [
            Kind::Reach(proto::Reach { columns: output.iter().cloned().collect(), reflexive: true }),
            Kind::Expand(proto::Expand {
                columns: output.iter().cloned().collect(),
                most: 3,
                ..Default::default()
            }),
            Kind::Scan(proto::Scan {
                columns: vec![proto::ScanColumn { output: output.clone(), origin: None }],
                ..Default::default()
            }),
            Kind::Flatten(proto::Flatten {
                picks: vec![proto::Pick { output, probe: None, column: 1 }],
                ..Default::default()
            }),
            Kind::Convert(proto::Convert { folder: folder.clone(), ..Default::default() }),
            Kind::Sink(proto::Sink { folder: folder.clone(), ..Default::default() }),
            Kind::Aggregate(proto::Aggregate { dealt: true, ..Default::default() }),
            Kind::Deal(proto::Deal { addresses: vec![4, 2], ..Default::default() }),
            Kind::DealVertices(proto::DealVertices { shift: 3, addresses: vec![4, 2], ..Default::default() }),
            Kind::Encode(proto::Encode { folder: Some(folder.clone()), ..Default::default() }),
            Kind::Enrol(proto::Enrol { shift: 6, known: 5, folder: folder.clone() }),
            Kind::Scatter(proto::Scatter { bag: bag.clone(), addresses: vec![1] }),
            Kind::Match(proto::Match {
                network: serde_json::to_string(&graphcube_planner::pattern::network::Network::default())
                    .unwrap(),
                ..Default::default()
            }),
            Kind::Analyze(proto::Analyze { directed: true, ..Default::default() }),
            Kind::Link(proto::Link { folder: folder.clone(), part: 2, memory: 9, rows: 5 }),
            Kind::RollUp(proto::RollUp { bag, folder }),
        ];
        for kind in kinds {
            let codec = Codec::default();
            let operator =
                codec.operator(&proto::Operator { kind: Some(kind.clone()) }.encode_to_vec()).unwrap();
            let plan = OperatorExec::with_inputs(
                operator,
                vec![tasks(vec![vec![proto::Run::default()]; 2]).unwrap()],
            );
            let encoded = PhysicalPlanNode::try_from_physical_plan(plan.clone(), &codec).unwrap();
            let decoded = encoded.try_into_physical_plan(&TaskContext::default(), &codec).unwrap();
            assert_eq!(decoded.downcast_ref::<OperatorExec>().unwrap().operator().to_proto(), Some(kind));
            assert_eq!(
                (decoded.schema(), decoded.properties().partitioning.partition_count()),
                (plan.schema(), 2)
            );
        }
    }
}
