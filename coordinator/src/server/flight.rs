//! Arrow Flight SQL. It keeps no state: a ticket or a prepared statement's handle holds the query and its values.

mod metadata;
mod schema;

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use arrow_flight::decode::FlightRecordBatchStream;
use arrow_flight::encode::FlightDataEncoderBuilder;
use arrow_flight::flight_service_server::{FlightService, FlightServiceServer};
use arrow_flight::sql::metadata::SqlInfoDataBuilder;
use arrow_flight::sql::server::{FlightSqlService, PeekableFlightDataStream};
use arrow_flight::sql::*;
use arrow_flight::{
    Action, FlightDescriptor, FlightEndpoint, FlightInfo, HandshakeRequest, HandshakeResponse, IpcMessage,
    SchemaAsIpc, Ticket,
};
use axum::Router;
use axum::http::header::{AUTHORIZATION, ORIGIN};
use axum::middleware::{Next, from_fn};
use base64::Engine;
use bytes::Bytes;
use datafusion::common::ScalarValue;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use graphcube_catalog::session::CATALOG;
use graphcube_cluster::to_status;
use graphcube_cluster::token::Token;
use graphcube_error::{Error, Result};
use graphcube_executor::plan::Batches;
use graphcube_query::plain;
use graphcube_query::snapshot::Snapshot;
use itertools::Itertools;
use prost::Message;
use tonic::{Request, Response, Status, Streaming};

use self::metadata::{foreign_keys, is_of, primary_keys, server_facts, types};
use super::Protocol;
use super::pg_catalog::keys::{self, Key};
use super::service::Service;

type Asking = Request<FlightDescriptor>;
type Reply<T> = Result<Response<T>, Status>;
type Data = Reply<<Flight as FlightService>::DoGetStream>;

struct Flight(Arc<Service>);

#[derive(Clone, Message)]
struct Handle {
    #[prost(string, tag = "1")]
    query: String,
    /// One row of Arrow IPC, or nothing.
    #[prost(bytes, tag = "2")]
    values: Vec<u8>,
}

/// With a `refusal`, that is the answer to everything.
pub(super) fn routes(service: &Arc<Service>, refusal: Option<Error>) -> Router {
    let token = service.settings.token.clone();
    let guard = move |request: axum::extract::Request, next: Next| {
        let headers = request.headers();
        let is_known = !headers.contains_key(ORIGIN)
            && (token.admits_bearer(headers) || admits_password(&token, headers));
        let refusal = refusal.clone().map(to_status);
        let refusal =
            refusal.or_else(|| (!is_known).then(|| Status::unauthenticated("the token is missing or wrong")));
        async move { if let Some(status) = refusal { status.into_http() } else { next.run(request).await } }
    };
    tonic::service::Routes::new(FlightServiceServer::new(Flight(service.clone())))
        .into_axum_router()
        .route(schema::PATH, schema::route(service.clone()))
        .layer(from_fn(guard))
}

/// Drivers that know only users and passwords give the token as the password.
fn admits_password(token: &Token, headers: &axum::http::HeaderMap) -> bool {
    let encoded = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.strip_prefix("Basic "));
    let decoded = encoded
        .and_then(|text| base64::prelude::BASE64_STANDARD_NO_PAD.decode(text.trim_end_matches('=')).ok());
    decoded.is_some_and(|pair| {
        pair.splitn(2, |byte| *byte == b':').nth(1).is_some_and(|password| token.admits(password))
    })
}

fn status(error: impl Into<Error>) -> Status {
    to_status(error.into())
}

fn data(schema: SchemaRef, batches: Batches) -> Data {
    let encoded = FlightDataEncoderBuilder::new()
        .with_schema(schema)
        .build(batches.map_err(|error| to_status(error).into()));
    Ok(Response::new(encoded.map_err(Status::from).boxed()))
}

fn listing(batch: arrow_flight::error::Result<RecordBatch>) -> Data {
    let batch = batch?;
    data(batch.schema(), futures::stream::iter([Ok(batch)]).boxed())
}

fn info(schema: &Schema, ticket: impl ProstMessageExt, request: Asking) -> Reply<FlightInfo> {
    let endpoint = FlightEndpoint::new().with_ticket(Ticket::new(ticket.as_any().encode_to_vec()));
    let info = FlightInfo::new().try_with_schema(schema).map_err(status)?;
    Ok(Response::new(info.with_endpoint(endpoint).with_descriptor(request.into_inner())))
}

fn ipc(schema: &Schema) -> Result<Bytes, Status> {
    Ok(IpcMessage::try_from(SchemaAsIpc::new(schema, &IpcWriteOptions::default())).map_err(status)?.0)
}

impl Handle {
    fn read(bytes: Bytes) -> Result<Self, Status> {
        Self::decode(bytes)
            .map_err(|_| Status::invalid_argument("this handle is not one that the server gave out"))
    }

    fn values(&self) -> Result<Vec<ScalarValue>> {
        if self.values.is_empty() {
            return Ok(Vec::new());
        }
        let row = StreamReader::try_new(&self.values[..], None)?.next();
        let row = row.ok_or_else(|| {
            Error::Mistake("this handle has lost its parameters; bind them again".to_owned())
        })??;
        Ok(row
            .columns()
            .iter()
            .filter(|values| !values.is_empty())
            .map(|values| ScalarValue::try_from_array(values, 0))
            .try_collect()?)
    }
}

/// A NULL for each parameter, of the type that its place tells, or else of text.
async fn blanks(snapshot: &Snapshot, text: &str) -> Result<Vec<ScalarValue>> {
    let types = snapshot.parameter_types(&snapshot.state, text).await?;
    Ok(types.into_iter().map(|kind| ScalarValue::try_from(kind.unwrap_or(DataType::Utf8))).try_collect()?)
}

impl Flight {
    fn keys(&self) -> Result<Vec<Key>, Status> {
        Ok(keys::all(&self.0.current().map_err(to_status)?.reader.snapshot.tables))
    }

    /// Parameters that have no values yet count as NULLs of their types.
    async fn describe(&self, handle: Handle) -> Result<SchemaRef, Status> {
        let described = self.0.begin(Protocol::Flight.asks(&handle.query), |served| async move {
            let (snapshot, mut values) = (&served.reader.snapshot, handle.values()?);
            if values.is_empty() {
                values = blanks(snapshot, &handle.query).await?;
            }
            served.reader.describe(snapshot.state.clone(), snapshot.bind(&handle.query, &values).await?).await
        });
        Ok(plain::schema(&described.await.map_err(to_status)?.0))
    }

    async fn run(&self, handle: Handle) -> Data {
        let answer = self.0.answer(Protocol::Flight.asks(&handle.query), |served| async move {
            let snapshot = &served.reader.snapshot;
            served
                .reader
                .answer(snapshot.state.clone(), snapshot.bind(&handle.query, &handle.values()?).await?, true)
                .await
        });
        let answer = answer.await.map_err(to_status)?;
        data(plain::schema(&answer.schema), answer.batches.map(|batch| Ok(plain::batch(&batch?)?)).boxed())
    }

    fn catalog(&self) -> Result<Arc<dyn datafusion::catalog::CatalogProvider>, Status> {
        let served = self.0.current().map_err(to_status)?;
        served
            .reader
            .snapshot
            .state
            .catalog_list()
            .catalog(CATALOG)
            .ok_or_else(|| Status::internal("there is no catalog"))
    }
}

#[tonic::async_trait]
impl FlightSqlService for Flight {
    type FlightService = Self;

    async fn do_handshake(
        &self,
        _: Request<Streaming<HandshakeRequest>>,
    ) -> Reply<BoxStream<'static, Result<HandshakeResponse, Status>>> {
        let mut response = Response::new(futures::stream::iter([Ok(HandshakeResponse::default())]).boxed());
        // The guard has seen the token already, so the client learns nothing new.
        let bearer = self.0.settings.token.bearer().unwrap_or_else(|| "Bearer none".to_owned());
        response
            .metadata_mut()
            .insert("authorization", bearer.parse().map_err(|_| Status::internal("an unusable token"))?);
        Ok(response)
    }

    async fn get_flight_info_statement(
        &self,
        command: CommandStatementQuery,
        request: Asking,
    ) -> Reply<FlightInfo> {
        let handle = Handle { query: command.query, values: Vec::new() };
        let ticket = TicketStatementQuery { statement_handle: handle.encode_to_vec().into() };
        info(&*self.describe(handle).await?, ticket, request)
    }

    async fn get_flight_info_prepared_statement(
        &self,
        command: CommandPreparedStatementQuery,
        request: Asking,
    ) -> Reply<FlightInfo> {
        let schema = self.describe(Handle::read(command.prepared_statement_handle.clone())?).await?;
        info(&schema, TicketStatementQuery { statement_handle: command.prepared_statement_handle }, request)
    }

    async fn do_get_statement(&self, ticket: TicketStatementQuery, _: Request<Ticket>) -> Data {
        self.run(Handle::read(ticket.statement_handle)?).await
    }

    async fn do_action_create_prepared_statement(
        &self,
        request: ActionCreatePreparedStatementRequest,
        _: Request<Action>,
    ) -> Result<ActionCreatePreparedStatementResult, Status> {
        let handle = Handle { query: request.query.clone(), values: Vec::new() }.encode_to_vec();
        let described = self.0.begin(Protocol::Flight.asks(&request.query), |served| async move {
            let (snapshot, text) = (&served.reader.snapshot, request.query);
            let blanks = blanks(snapshot, &text).await?;
            let described = async {
                served.reader.describe(snapshot.state.clone(), snapshot.bind(&text, &blanks).await?).await
            };
            // The values may yet have types that work.
            let columns = described
                .await
                .map(Some)
                .or_else(|error| if blanks.is_empty() { Err(error) } else { Ok(None) })?;
            let parameters = blanks
                .iter()
                .zip(1..)
                .map(|(blank, number)| Field::new(format!("${number}"), blank.data_type(), true));
            Ok((columns, Schema::new(parameters.collect_vec())))
        });
        let ((columns, parameters), _) = described.await.map_err(to_status)?;
        Ok(ActionCreatePreparedStatementResult {
            prepared_statement_handle: handle.into(),
            dataset_schema: columns
                .map(|columns| ipc(&plain::schema(&columns)))
                .transpose()?
                .unwrap_or_default(),
            parameter_schema: ipc(&plain::schema(&parameters))?,
        })
    }

    async fn do_put_prepared_statement_query(
        &self,
        command: CommandPreparedStatementQuery,
        request: Request<PeekableFlightDataStream>,
    ) -> Result<DoPutPreparedStatementResult, Status> {
        let mut handle = Handle { values: Vec::new(), ..Handle::read(command.prepared_statement_handle)? };
        let mut batches = FlightRecordBatchStream::new_from_flight_data(request.into_inner().err_into());
        while let Some(row) = batches.try_next().await? {
            if row.num_rows() + usize::from(!handle.values.is_empty()) > 1 {
                return Err(Status::invalid_argument("a query takes one row of parameters"));
            } else if row.num_rows() == 1 {
                let mut writer = StreamWriter::try_new(&mut handle.values, &row.schema()).map_err(status)?;
                writer.write(&row).and_then(|()| writer.finish()).map_err(status)?;
            }
        }
        Ok(DoPutPreparedStatementResult { prepared_statement_handle: Some(handle.encode_to_vec().into()) })
    }

    async fn do_action_close_prepared_statement(
        &self,
        _: ActionClosePreparedStatementRequest,
        _: Request<Action>,
    ) -> Result<(), Status> {
        Ok(())
    }

    async fn get_flight_info_sql_info(
        &self,
        command: CommandGetSqlInfo,
        request: Asking,
    ) -> Reply<FlightInfo> {
        info(SqlInfoDataBuilder::schema(), command, request)
    }

    async fn do_get_sql_info(&self, command: CommandGetSqlInfo, _: Request<Ticket>) -> Data {
        listing(command.into_builder(&server_facts()?).build())
    }

    async fn get_flight_info_catalogs(
        &self,
        command: CommandGetCatalogs,
        request: Asking,
    ) -> Reply<FlightInfo> {
        info(&command.into_builder().schema(), command, request)
    }

    async fn do_get_catalogs(&self, command: CommandGetCatalogs, _: Request<Ticket>) -> Data {
        let mut catalogs = command.into_builder();
        catalogs.append(CATALOG);
        listing(catalogs.build())
    }

    async fn get_flight_info_schemas(
        &self,
        command: CommandGetDbSchemas,
        request: Asking,
    ) -> Reply<FlightInfo> {
        info(&command.clone().into_builder().schema(), command, request)
    }

    async fn do_get_schemas(&self, command: CommandGetDbSchemas, _: Request<Ticket>) -> Data {
        let mut schemas = command.into_builder();
        self.catalog()?.schema_names().iter().for_each(|name| schemas.append(CATALOG, name));
        listing(schemas.build())
    }

    async fn get_flight_info_tables(&self, command: CommandGetTables, request: Asking) -> Reply<FlightInfo> {
        info(&command.clone().into_builder().schema(), command, request)
    }

    async fn do_get_tables(&self, command: CommandGetTables, _: Request<Ticket>) -> Data {
        let (mut tables, catalog) = (command.into_builder(), self.catalog()?);
        for (place, schema) in
            catalog.schema_names().into_iter().filter_map(|name| Some((name.clone(), catalog.schema(&name)?)))
        {
            for name in schema.table_names() {
                if let Some(table) = schema.table(&name).await.map_err(status)? {
                    tables.append(
                        CATALOG,
                        &place,
                        &name,
                        if place == "views" { "VIEW" } else { "TABLE" },
                        &plain::schema(&table.schema()),
                    )?;
                }
            }
        }
        listing(tables.build())
    }

    async fn get_flight_info_table_types(
        &self,
        command: CommandGetTableTypes,
        request: Asking,
    ) -> Reply<FlightInfo> {
        info(&command.into_builder().schema(), command, request)
    }

    async fn do_get_table_types(&self, command: CommandGetTableTypes, _: Request<Ticket>) -> Data {
        let mut types = command.into_builder();
        ["TABLE", "VIEW"].into_iter().for_each(|kind| types.append(kind));
        listing(types.build())
    }

    async fn get_flight_info_primary_keys(
        &self,
        asked: CommandGetPrimaryKeys,
        request: Asking,
    ) -> Reply<FlightInfo> {
        info(&primary_keys(&[], |_| true)?.schema(), asked, request)
    }

    async fn do_get_primary_keys(&self, asked: CommandGetPrimaryKeys, _: Request<Ticket>) -> Data {
        listing(primary_keys(&self.keys()?, |key| is_of(key, &asked.catalog, &asked.db_schema, &asked.table)))
    }

    async fn get_flight_info_exported_keys(
        &self,
        asked: CommandGetExportedKeys,
        request: Asking,
    ) -> Reply<FlightInfo> {
        info(&foreign_keys(&[], |_, _| true)?.schema(), asked, request)
    }

    async fn do_get_exported_keys(&self, asked: CommandGetExportedKeys, _: Request<Ticket>) -> Data {
        listing(foreign_keys(&self.keys()?, |key, _| {
            is_of(key, &asked.catalog, &asked.db_schema, &asked.table)
        }))
    }

    async fn get_flight_info_imported_keys(
        &self,
        asked: CommandGetImportedKeys,
        request: Asking,
    ) -> Reply<FlightInfo> {
        info(&foreign_keys(&[], |_, _| true)?.schema(), asked, request)
    }

    async fn do_get_imported_keys(&self, asked: CommandGetImportedKeys, _: Request<Ticket>) -> Data {
        listing(foreign_keys(&self.keys()?, |_, key| {
            is_of(key, &asked.catalog, &asked.db_schema, &asked.table)
        }))
    }

    async fn get_flight_info_cross_reference(
        &self,
        asked: CommandGetCrossReference,
        request: Asking,
    ) -> Reply<FlightInfo> {
        info(&foreign_keys(&[], |_, _| true)?.schema(), asked, request)
    }

    async fn do_get_cross_reference(&self, asked: CommandGetCrossReference, _: Request<Ticket>) -> Data {
        listing(foreign_keys(&self.keys()?, |primary, foreign| {
            is_of(primary, &asked.pk_catalog, &asked.pk_db_schema, &asked.pk_table)
                && is_of(foreign, &asked.fk_catalog, &asked.fk_db_schema, &asked.fk_table)
        }))
    }

    async fn get_flight_info_xdbc_type_info(
        &self,
        asked: CommandGetXdbcTypeInfo,
        request: Asking,
    ) -> Reply<FlightInfo> {
        info(&types()?.schema(), asked, request)
    }

    async fn do_get_xdbc_type_info(&self, asked: CommandGetXdbcTypeInfo, _: Request<Ticket>) -> Data {
        listing(asked.into_builder(&types()?).build())
    }

    async fn register_sql_info(&self, _: i32, _: &SqlInfo) {}
}
