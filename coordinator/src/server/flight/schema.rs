//! Flight's `GetSchema`, which arrow-flight's SQL server leaves unimplemented, with no way to add it but a route.

use std::sync::Arc;

use arrow_flight::flight_service_server::FlightService;
use arrow_flight::{FlightDescriptor, SchemaResult};
use axum::routing::{MethodRouter, post};
use futures::FutureExt;
use futures::future::BoxFuture;
use tonic::Request;
use tonic::server::{Grpc, UnaryService};
use tonic_prost::ProstCodec;

use super::{Flight, Reply};
use crate::server::service::Service;

pub(super) const PATH: &str = "/arrow.flight.protocol.FlightService/GetSchema";

pub(super) fn route(service: Arc<Service>) -> MethodRouter {
    post(move |request: axum::extract::Request| {
        let (mut grpc, method) = (Grpc::new(ProstCodec::default()), GetSchema(service.clone()));
        async move { grpc.unary(method, request).await }
    })
}

struct GetSchema(Arc<Service>);

impl UnaryService<FlightDescriptor> for GetSchema {
    type Response = SchemaResult;
    type Future = BoxFuture<'static, Reply<SchemaResult>>;

    /// `GetFlightInfo` runs nothing either, and knows the schema of every command.
    fn call(&mut self, request: Request<FlightDescriptor>) -> Self::Future {
        let flight = Flight(self.0.clone());
        let info = async move { flight.get_flight_info(request).await };
        info.map(|info| Ok(info?.map(|info| SchemaResult { schema: info.schema }))).boxed()
    }
}
