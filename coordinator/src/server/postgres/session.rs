//! Answers one client's messages, and holds its prepared statements and portals. `commands` runs what is no query.
//!
//! Every query reads the version that is current when it starts, as under READ COMMITTED.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::SchemaRef;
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
use datafusion_postgres::pgwire::messages::startup::ParameterStatus;
use datafusion_postgres::pgwire::messages::{PgWireBackendMessage as Out, PgWireFrontendMessage as In};
use futures::SinkExt;
use graphcube_query::script;
use itertools::Itertools;

use super::Socket;
use super::encode::description;
use super::portal::{Portal, Rows};
use super::statement::Statement;
use super::states::{failed, failure};
use super::values::parameters;
use crate::server::Protocol;
use crate::server::pg_catalog::variables::Variables;
use crate::server::service::Service;

/// Of prepared statements, of portals, and of savepoints.
const MOST_KEPT: usize = 1000;
const MOST_RUNNING: usize = 32;

pub(super) struct Prepared {
    statement: Statement,
    types: Vec<Option<Type>>,
    /// The columns, once the client has been told of them.
    described: Option<SchemaRef>,
}

pub(super) struct Session {
    service: Arc<Service>,
    pub statements: HashMap<String, Prepared>,
    pub portals: HashMap<String, Portal>,
    pub variables: Variables,
    /// The open transaction and then its savepoints, each by name with the settings that it began with.
    pub marks: Vec<(String, Variables)>,
    /// The transaction waits to be rolled back.
    pub is_aborted: bool,
    /// The settings as the client knows them.
    reported: Vec<(String, String)>,
    /// Between the first message of an extended query and its Sync.
    in_flight: bool,
    /// An extended query has failed, and the rest of it is passed over.
    skipping: bool,
}

pub(super) fn missing(what: &str, name: &str) -> PgWireError {
    let code = match what {
        "prepared statement" => "26000",
        "savepoint" => "3B001",
        _ => "34000",
    };
    failure(code, format!("{what} \"{name:.80}\" does not exist"))
}

pub(super) fn check_room(held: usize, what: &str) -> PgWireResult<()> {
    let full = || failure("54000", format!("a connection may hold {MOST_KEPT} {what}; close some"));
    if held < MOST_KEPT { Ok(()) } else { Err(full()) }
}

/// Under the session's `statement_timeout`.
async fn within(limit: Option<Duration>, work: impl Future<Output = PgWireResult<()>>) -> PgWireResult<()> {
    let Some(limit) = limit else { return work.await };
    let late = |_| Err(failure("57014", "canceling statement due to statement timeout"));
    tokio::time::timeout(limit, work).await.unwrap_or_else(late)
}

impl Session {
    pub fn new(service: Arc<Service>, variables: Variables) -> Self {
        let (statements, portals, marks) = Default::default();
        let (reported, is_aborted) = (variables.reported(), false);
        Self {
            service,
            statements,
            portals,
            variables,
            marks,
            is_aborted,
            reported,
            in_flight: false,
            skipping: false,
        }
    }

    pub fn is_idle(&self) -> bool {
        !self.in_flight && !self.portals.values().any(Portal::is_running)
    }

    pub async fn handle(&mut self, socket: &mut Socket, message: In) -> PgWireResult<()> {
        self.in_flight = true;
        match message {
            In::Sync(_) => self.ready(socket).await,
            _ if self.skipping => Ok(()),
            In::Query(query) => self.simple(socket, &query.query).await,
            In::Flush(_) => Ok(socket.flush().await?),
            other => within(self.variables.timeout(), Box::pin(self.extended(socket, other))).await,
        }
    }

    async fn extended(&mut self, socket: &mut Socket, message: In) -> PgWireResult<()> {
        let reply = match message {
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
        let depth = self.marks.len();
        (self.is_aborted, self.skipping) = (depth > 0, true);
        // No rollback could save what came after the last mark.
        self.marks.last().into_iter().for_each(|(_, variables)| self.variables.clone_from(variables));
        self.portals.retain(|_, portal| depth == 0 || portal.depth < depth);
        socket.send(Out::ErrorResponse(ErrorInfo::from(error).into())).await?;
        if is_simple { self.ready(socket).await } else { Ok(()) }
    }

    async fn ready(&mut self, socket: &mut Socket) -> PgWireResult<()> {
        (self.in_flight, self.skipping) = (false, false);
        let status = match (self.marks.is_empty(), self.is_aborted) {
            (true, _) => TransactionStatus::Idle,
            (false, false) => TransactionStatus::Transaction,
            (false, true) => TransactionStatus::Error,
        };
        if status == TransactionStatus::Idle {
            self.commit();
        }
        let known = std::mem::replace(&mut self.reported, self.variables.reported());
        for (name, value) in self.reported.clone().into_iter().filter(|setting| !known.contains(setting)) {
            socket.feed(Out::ParameterStatus(ParameterStatus::new(name, value))).await?;
        }
        Ok(socket.send(Out::ReadyForQuery(ReadyForQuery::new(status))).await?)
    }

    async fn simple(&mut self, socket: &mut Socket, text: &str) -> PgWireResult<()> {
        let (statements, _) = script::split(text);
        for text in statements.iter().map(|(_, text)| *text).pad_using(1, |_| "") {
            let (statement, limit) =
                (Some(Statement::parse(text).map_err(failed)?), self.variables.timeout());
            self.keep_portal(String::new(), Portal { statement, ..Portal::default() })?;
            let run = async {
                if let columns @ Out::RowDescription(_) = self.describe_portal("").await? {
                    socket.feed(columns).await?;
                }
                let done = self.execute(socket, "", usize::MAX).await?;
                Ok(socket.feed(done).await?)
            };
            within(limit, Box::pin(run)).await?;
        }
        self.ready(socket).await
    }

    fn parse(&mut self, parse: Parse) -> PgWireResult<Out> {
        let name = parse.name.unwrap_or_default();
        if name.is_empty() {
            self.statements.remove("");
        } else if self.statements.contains_key(&name) {
            return Err(failure("42P05", format!("prepared statement \"{name:.80}\" already exists")));
        }
        check_room(self.statements.len(), "prepared statements")?;
        let types =
            parse.type_oids.iter().map(|oid| Type::from_oid(*oid).filter(|kind| *kind != Type::UNKNOWN));
        let statement = Statement::parse(&parse.query).map_err(failed)?;
        self.statements.insert(name, Prepared { statement, types: types.collect(), described: None });
        Ok(Out::ParseComplete(ParseComplete::new()))
    }

    fn bind(&mut self, bind: Bind) -> PgWireResult<Out> {
        let name = bind.statement_name.clone().unwrap_or_default();
        let Prepared { statement, types, described } =
            self.statements.get(&name).ok_or_else(|| missing("prepared statement", &name))?;
        let portal = Portal {
            statement: Some(statement.clone()),
            values: parameters(&bind, types, &self.variables.zone().map_err(failed)?)?,
            // Here the client's word counts, whatever a cursor was declared as.
            formats: bind.result_column_format_codes.into_iter().pad_using(1, |_| 0).collect(),
            described: described.clone(),
            ..Portal::default()
        };
        self.keep_portal(bind.portal_name.unwrap_or_default(), portal)?;
        Ok(Out::BindComplete(BindComplete::new()))
    }

    /// The portal without a name is replaced.
    pub fn keep_portal(&mut self, name: String, portal: Portal) -> PgWireResult<()> {
        if !name.is_empty() {
            check_room(self.portals.len(), "portals and cursors")?;
            if self.portals.contains_key(&name) {
                return Err(failure("42P03", format!("cursor \"{name:.80}\" already exists")));
            }
        }
        self.portals.insert(name, Portal { depth: self.marks.len(), ..portal });
        Ok(())
    }

    async fn describe_statement(&mut self, socket: &mut Socket, name: &str) -> PgWireResult<Out> {
        let prepared = self.statements.get(name).ok_or_else(|| missing("prepared statement", name))?;
        let (mut types, statement) = (prepared.types.clone(), prepared.statement.clone());
        let mut schema = self.columns_of(&statement)?;
        if let Statement::Query(text) | Statement::Declare { query: text, .. } = statement.clone() {
            let variables = self.variables.clone();
            let described = self.service.begin(Protocol::Postgres.asks(&text), |served| async move {
                served.describe(&text, types, &variables).await
            });
            let columns;
            ((columns, types), _) = described.await.map_err(failed)?;
            schema = matches!(statement, Statement::Query(_)).then_some(columns);
        }
        let oids = types.iter().map(|kind| kind.as_ref().unwrap_or(&Type::TEXT).oid()).collect();
        socket.feed(Out::ParameterDescription(ParameterDescription::new(oids))).await?;
        if let Some(prepared) = self.statements.get_mut(name) {
            (prepared.types, prepared.described) = (types, schema.clone());
        }
        description(schema.as_ref(), &[])
    }

    pub async fn start(&mut self, text: String, values: Vec<ScalarValue>) -> PgWireResult<Rows> {
        if self.portals.values().filter(|portal| portal.is_running()).count() >= MOST_RUNNING {
            let message =
                format!("a connection may read {MOST_RUNNING} portals and cursors at once; close some");
            return Err(failure("54000", message));
        }
        let variables = self.variables.clone();
        let answer = self.service.answer(Protocol::Postgres.asks(&text), |served| async move {
            let (state, query) = served.plan(&text, Some(&values), &variables).await?;
            served.reader.answer(state, query, true).await
        });
        let answer = answer.await.map_err(failed)?;
        Rows::new(answer.schema, answer.batches, &self.variables).map_err(failed)
    }

    /// Takes a portal out, with its query started. If it is not put back, since reading it failed, it ends.
    async fn open(&mut self, name: &str) -> PgWireResult<Portal> {
        let mut portal = self.portals.remove(name).ok_or_else(|| missing("portal", name))?;
        let recovers = matches!(
            portal.statement,
            Some(Statement::Commit | Statement::Rollback | Statement::RollbackTo(_) | Statement::Empty)
        );
        if self.is_aborted && !recovers {
            self.portals.insert(name.to_owned(), portal);
            let message = "current transaction is aborted, commands ignored until end of transaction block";
            return Err(failure("25P02", message));
        }
        match (&portal.statement, &portal.rows) {
            (Some(Statement::Query(text)), None) => {
                let mut rows = self.start(text.clone(), std::mem::take(&mut portal.values)).await?;
                portal.described.iter().try_for_each(|told| rows.keep_to(told))?;
                portal.rows = Some(rows);
            }
            (Some(Statement::Fetch { cursor, .. }), _) if portal.formats.is_empty() => {
                portal
                    .formats
                    .clone_from(&self.portals.get(cursor).ok_or_else(|| missing("cursor", cursor))?.formats);
            }
            _ => {}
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
            (Some(rows), _) => {
                let sent = rows.send(socket, Some(&portal.formats), most).await?;
                self.portals.insert(name.to_owned(), portal);
                if sent == most {
                    return Ok(Out::PortalSuspended(PortalSuspended::new()));
                }
                Tag::new("SELECT").with_rows(sent)
            }
            (None, None | Some(Statement::Empty)) => {
                return Ok(Out::EmptyQueryResponse(EmptyQueryResponse::new()));
            }
            (None, Some(statement)) => self.command(socket, statement, portal).await?,
        };
        Ok(Out::CommandComplete(tag.into()))
    }
}
