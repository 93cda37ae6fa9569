//! One client's prepared statements, portals and transaction.
//!
//! Every query reads the version that is current when it starts, as under READ COMMITTED.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion_postgres::pgwire::api::Type;
use datafusion_postgres::pgwire::api::results::Tag;
use datafusion_postgres::pgwire::error::{ErrorInfo, PgWireError, PgWireResult};
use datafusion_postgres::pgwire::messages::data::ParameterDescription;
use datafusion_postgres::pgwire::messages::extendedquery::{
    Bind, BindComplete, CloseComplete, Parse, ParseComplete, PortalSuspended, TARGET_TYPE_BYTE_PORTAL,
    TARGET_TYPE_BYTE_STATEMENT,
};
use datafusion_postgres::pgwire::messages::response::{EmptyQueryResponse, ReadyForQuery, TransactionStatus};
use datafusion_postgres::pgwire::messages::{PgWireBackendMessage as Out, PgWireFrontendMessage as In};
use futures::{SinkExt, StreamExt};
use graphcube_query::script;
use itertools::Itertools;

use super::portal::{Portal, Rows, description};
use super::statement::Statement;
use super::values::{arrow_type, parameters, wire_type};
use super::{Socket, failed, failure};
use crate::server::Protocol;
use crate::server::pg_catalog::FIXED;
use crate::server::service::Service;

const MOST_STATEMENTS: usize = 1000;
const MOST_PORTALS: usize = 32;
const MOST_SETTINGS: usize = 100;
struct Prepared {
    statement: Statement,
    types: Vec<Option<Type>>,
    /// The columns, once the client has been told of them.
    described: Option<SchemaRef>,
}

pub(super) struct Session {
    service: Arc<Service>,
    statements: HashMap<String, Prepared>,
    portals: HashMap<String, Portal>,
    settings: HashMap<String, String>,
    status: TransactionStatus,
    /// Between the first message of an extended query and its Sync.
    in_flight: bool,
    /// An extended query has failed, and the rest of it is passed over.
    skipping: bool,
}

fn missing(what: &str, name: &str) -> PgWireError {
    failure(if what == "portal" { "34000" } else { "26000" }, format!("there is no {what} \"{name:.80}\""))
}

fn keep<T>(
    held: &mut HashMap<String, T>,
    most: usize,
    what: &str,
    name: String,
    value: T,
) -> PgWireResult<()> {
    if held.len() >= most && !held.contains_key(&name) {
        return Err(failure("54000", format!("a connection may hold {most} {what}; close some")));
    }
    held.insert(name, value);
    Ok(())
}

impl Session {
    pub fn new(service: Arc<Service>) -> Self {
        let (statements, portals, settings) = Default::default();
        Self {
            service,
            statements,
            portals,
            settings,
            status: TransactionStatus::Idle,
            in_flight: false,
            skipping: false,
        }
    }

    pub fn is_idle(&self) -> bool {
        !self.in_flight && self.portals.is_empty()
    }

    pub async fn handle(&mut self, socket: &mut Socket, message: In) -> PgWireResult<()> {
        self.in_flight = true;
        let reply = match message {
            In::Sync(_) => return self.ready(socket).await,
            _ if self.skipping => return Ok(()),
            In::Query(query) => return self.simple(socket, &query.query).await,
            In::Flush(_) => return Ok(socket.flush().await?),
            In::Parse(parse) => self.parse(parse)?,
            In::Bind(bind) => self.bind(bind)?,
            In::Describe(target) if target.target_type == TARGET_TYPE_BYTE_STATEMENT => {
                self.describe_statement(socket, &target.name.unwrap_or_default()).await?
            }
            In::Describe(target) if target.target_type == TARGET_TYPE_BYTE_PORTAL => {
                self.describe_portal(&target.name.unwrap_or_default()).await?
            }
            In::Execute(execute) => {
                let most =
                    usize::try_from(execute.max_rows).ok().filter(|most| *most > 0).unwrap_or(usize::MAX);
                self.execute(socket, &execute.name.unwrap_or_default(), most).await?
            }
            In::Close(target) => {
                let name = target.name.unwrap_or_default();
                match target.target_type {
                    TARGET_TYPE_BYTE_STATEMENT => drop(self.statements.remove(&name)),
                    TARGET_TYPE_BYTE_PORTAL => drop(self.portals.remove(&name)),
                    _ => return Err(failure("08P01", "only a statement or a portal can be closed")),
                }
                Out::CloseComplete(CloseComplete::new())
            }
            _ => return Err(failure("0A000", "this message is not supported")),
        };
        Ok(socket.feed(reply).await?)
    }

    pub async fn fail(
        &mut self,
        socket: &mut Socket,
        error: PgWireError,
        is_simple: bool,
    ) -> PgWireResult<()> {
        (self.status, self.skipping) = (self.status.to_error_state(), true);
        self.portals.clear();
        socket.send(Out::ErrorResponse(ErrorInfo::from(error).into())).await?;
        if is_simple { self.ready(socket).await } else { Ok(()) }
    }

    async fn ready(&mut self, socket: &mut Socket) -> PgWireResult<()> {
        (self.in_flight, self.skipping) = (false, false);
        // Outside a transaction only cursors stay, which are the portals with no statement.
        let in_transaction = self.status != TransactionStatus::Idle;
        self.portals
            .retain(|_, portal| portal.statement.is_none() || (in_transaction && portal.rows.is_some()));
        Ok(socket.send(Out::ReadyForQuery(ReadyForQuery::new(self.status))).await?)
    }

    async fn simple(&mut self, socket: &mut Socket, text: &str) -> PgWireResult<()> {
        let (statements, _) = script::split(text);
        for text in statements.iter().map(|(_, text)| *text).pad_using(1, |_| "") {
            let statement = Some(Statement::parse(text).map_err(failed)?);
            self.portals.insert(String::new(), Portal { statement, ..Portal::default() });
            if let columns @ Out::RowDescription(_) = self.describe_portal("").await? {
                socket.feed(columns).await?;
            }
            let done = self.execute(socket, "", usize::MAX).await?;
            socket.feed(done).await?;
        }
        self.ready(socket).await
    }

    fn parse(&mut self, parse: Parse) -> PgWireResult<Out> {
        let types = parse
            .type_oids
            .iter()
            .map(|oid| Type::from_oid(*oid).filter(|kind| *kind != Type::UNKNOWN))
            .collect();
        let prepared =
            Prepared { statement: Statement::parse(&parse.query).map_err(failed)?, types, described: None };
        keep(
            &mut self.statements,
            MOST_STATEMENTS,
            "prepared statements",
            parse.name.unwrap_or_default(),
            prepared,
        )?;
        Ok(Out::ParseComplete(ParseComplete::new()))
    }

    fn bind(&mut self, bind: Bind) -> PgWireResult<Out> {
        let name = bind.statement_name.clone().unwrap_or_default();
        let Prepared { statement, types, described } =
            self.statements.get(&name).ok_or_else(|| missing("statement", &name))?;
        let portal = Portal {
            statement: Some(statement.clone()),
            values: parameters(&bind, types)?,
            formats: bind.result_column_format_codes,
            described: described.clone(),
            rows: None,
        };
        keep(
            &mut self.portals,
            MOST_PORTALS,
            "portals and cursors",
            bind.portal_name.unwrap_or_default(),
            portal,
        )?;
        Ok(Out::BindComplete(BindComplete::new()))
    }

    async fn describe_statement(&mut self, socket: &mut Socket, name: &str) -> PgWireResult<Out> {
        let prepared = self.statements.get(name).ok_or_else(|| missing("statement", name))?;
        let (mut types, statement) = (prepared.types.clone(), prepared.statement.clone());
        let schema = match statement {
            Statement::Query(text) => {
                let described = self.service.begin(Protocol::Postgres, |served| async move {
                    let snapshot = &served.reader.snapshot;
                    let inferred = snapshot.parameter_types(&snapshot.state, &text).await?;
                    types.resize(types.len().max(inferred.len()), None);
                    for (declared, inferred) in types.iter_mut().zip(inferred) {
                        declared.get_or_insert_with(|| {
                            wire_type(&Field::new("", inferred.unwrap_or(DataType::Utf8), true))
                        });
                    }
                    let blank = |kind: &Option<Type>| match kind.as_ref().map_or(DataType::Null, arrow_type) {
                        DataType::Utf8 => Ok(ScalarValue::Null),
                        kind => ScalarValue::try_from(kind),
                    };
                    let (state, query) =
                        served.plan(&text, &types.iter().map(blank).collect::<Result<Vec<_>, _>>()?).await?;
                    Ok((served.reader.describe(state, query).await?, types))
                });
                let schema;
                ((schema, types), _) = described.await.map_err(failed)?;
                Some(schema)
            }
            other => self.columns_of(&other)?,
        };
        let oids = types.iter().map(|kind| kind.as_ref().unwrap_or(&Type::TEXT).oid()).collect();
        socket.feed(Out::ParameterDescription(ParameterDescription::new(oids))).await?;
        if let Some(prepared) = self.statements.get_mut(name) {
            (prepared.types, prepared.described) = (types, schema.clone());
        }
        description(schema.as_ref(), &[])
    }

    /// Of a statement other than a query.
    fn columns_of(&self, statement: &Statement) -> PgWireResult<Option<SchemaRef>> {
        Ok(match statement {
            Statement::Show(name) => {
                Some(Arc::new(Schema::new(vec![Field::new(name, DataType::Utf8, true)])))
            }
            Statement::Fetch { cursor, .. } => {
                let rows = self.portals.get(cursor).and_then(|portal| portal.rows.as_ref());
                Some(rows.ok_or_else(|| missing("portal", cursor))?.schema.clone())
            }
            _ => None,
        })
    }

    async fn start(&mut self, text: String, values: Vec<ScalarValue>) -> PgWireResult<Rows> {
        let answer = self.service.answer(Protocol::Postgres, |served| async move {
            let (state, query) = served.plan(&text, &values).await?;
            served.reader.answer(state, query, true).await
        });
        let answer = answer.await.map_err(failed)?;
        Ok(Rows { schema: answer.schema, batches: answer.batches, pending: None })
    }

    /// Takes a portal out, with its query started.
    async fn open(&mut self, name: &str) -> PgWireResult<Portal> {
        let mut portal = self.portals.remove(name).ok_or_else(|| missing("portal", name))?;
        if self.status == TransactionStatus::Error
            && !matches!(portal.statement, Some(Statement::End(_) | Statement::Recover))
        {
            return Err(failure(
                "25P02",
                "current transaction is aborted, commands ignored until end of transaction block",
            ));
        }
        if let (Some(Statement::Query(text)), None) = (&portal.statement, &portal.rows) {
            let mut rows = self.start(text.clone(), std::mem::take(&mut portal.values)).await?;
            if let Some(told) = portal.described.clone() {
                // What was described as text, for want of a value, can be sent as text whatever it is.
                let fits = |(told, real): (&Arc<Field>, &Arc<Field>)| {
                    [Type::TEXT, wire_type(real)].contains(&wire_type(told))
                };
                if told.fields().len() != rows.schema.fields().len()
                    || !told.fields().iter().zip(rows.schema.fields()).all(fits)
                {
                    return Err(failure("0A000", "cached plan must not change result type"));
                }
                let fields = told
                    .fields()
                    .iter()
                    .zip(rows.schema.fields())
                    .map(|(told, real)| if wire_type(told) == Type::TEXT { told } else { real });
                rows.schema = Arc::new(Schema::new(fields.cloned().collect_vec()));
            }
            portal.rows = Some(rows);
        }
        Ok(portal)
    }

    async fn describe_portal(&mut self, name: &str) -> PgWireResult<Out> {
        let portal = self.open(name).await?;
        let schema = match (&portal.rows, &portal.statement) {
            (Some(rows), _) => Some(rows.schema.clone()),
            (None, statement) => {
                statement.as_ref().map(|statement| self.columns_of(statement)).transpose()?.flatten()
            }
        };
        let reply = description(schema.as_ref(), &portal.formats);
        self.portals.insert(name.to_owned(), portal);
        reply
    }

    async fn execute(&mut self, socket: &mut Socket, name: &str, most: usize) -> PgWireResult<Out> {
        let mut portal = self.open(name).await?;
        let tag = match (&mut portal.rows, portal.statement.clone()) {
            (Some(rows), _) => match rows.send(socket, &portal.formats, most).await? {
                sent if sent < most => Tag::new("SELECT").with_rows(sent),
                _ => {
                    self.portals.insert(name.to_owned(), portal);
                    return Ok(Out::PortalSuspended(PortalSuspended::new()));
                }
            },
            (None, None | Some(Statement::Empty)) => {
                return Ok(Out::EmptyQueryResponse(EmptyQueryResponse::new()));
            }
            (None, Some(statement)) => self.manage(socket, statement, portal).await?,
        };
        Ok(Out::CommandComplete(tag.into()))
    }

    async fn manage(
        &mut self,
        socket: &mut Socket,
        statement: Statement,
        portal: Portal,
    ) -> PgWireResult<Tag> {
        let columns = self.columns_of(&statement)?;
        Ok(Tag::new(match statement {
            Statement::Empty | Statement::Query(_) => "SELECT",
            Statement::Accepted(tag) => tag,
            Statement::Begin | Statement::Recover => {
                self.status = TransactionStatus::Transaction;
                if statement == Statement::Begin { "BEGIN" } else { "ROLLBACK" }
            }
            Statement::End(tag) => {
                self.portals.clear();
                if std::mem::replace(&mut self.status, TransactionStatus::Idle) == TransactionStatus::Error {
                    "ROLLBACK"
                } else {
                    tag
                }
            }
            Statement::Set(name, value) => {
                keep(&mut self.settings, MOST_SETTINGS, "settings", name, value).map(|()| "SET")?
            }
            Statement::Show(name) => {
                let fixed = FIXED.iter().find(|(known, _)| *known == name).map(|(_, value)| *value);
                let value = fixed.or(self.settings.get(&name).map(String::as_str));
                let value = value.ok_or_else(|| {
                    failure("42704", format!("unrecognized configuration parameter \"{name}\""))
                })?;
                let batch =
                    RecordBatch::try_from_iter([(&name, Arc::new(StringArray::from(vec![value])) as _)])
                        .map_err(failed)?;
                let mut rows = Rows {
                    schema: columns.unwrap_or_else(|| batch.schema()),
                    batches: futures::stream::empty().boxed(),
                    pending: Some(batch),
                };
                rows.send(socket, &portal.formats, 1).await.map(|_| "SHOW")?
            }
            Statement::Declare { cursor, query } => {
                let rows = Some(self.start(query, portal.values).await?);
                keep(
                    &mut self.portals,
                    MOST_PORTALS,
                    "portals and cursors",
                    cursor,
                    Portal { rows, ..Portal::default() },
                )?;
                "DECLARE CURSOR"
            }
            Statement::Fetch { cursor, rows: most } => {
                let rows = self.portals.get_mut(&cursor).and_then(|portal| portal.rows.as_mut());
                let sent = rows
                    .ok_or_else(|| missing("portal", &cursor))?
                    .send(socket, &portal.formats, most)
                    .await?;
                return Ok(Tag::new("FETCH").with_rows(sent));
            }
            Statement::Close(cursor) => {
                self.portals.retain(|name, _| cursor.as_ref().is_some_and(|cursor| cursor != name));
                "CLOSE CURSOR"
            }
            Statement::Deallocate(statement) => {
                self.statements
                    .retain(|name, _| statement.as_ref().is_some_and(|statement| statement != name));
                "DEALLOCATE"
            }
        }))
    }
}
