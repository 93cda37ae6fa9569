//! Runs the statements that manage a session: transactions, settings, cursors, and `COPY`.
//!
//! Nothing can be written, so a transaction decides only how long settings and portals last.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::SchemaRef;
use datafusion_postgres::pgwire::api::results::Tag;
use datafusion_postgres::pgwire::error::PgWireResult;
use futures::StreamExt;
use graphcube_error::Result;

use super::Socket;
use super::portal::{Portal, Rows};
use super::session::{Session, check_room, missing};
use super::statement::Statement;
use super::states::{failed, failure};
use crate::server::pg_catalog::variables::{Scope, spelled};

impl Session {
    /// Of a statement other than a query.
    pub fn columns_of(&self, statement: &Statement) -> PgWireResult<Option<SchemaRef>> {
        Ok(match statement {
            Statement::Show(name) => Some(self.show(name.as_deref()).map_err(failed)?.schema()),
            Statement::Fetch { cursor, is_sent: true, .. } => {
                let rows = self.portals.get(cursor).and_then(|portal| portal.rows.as_ref());
                Some(rows.ok_or_else(|| missing("cursor", cursor))?.schema.clone())
            }
            _ => None,
        })
    }

    pub async fn command(
        &mut self,
        socket: &mut Socket,
        statement: Statement,
        portal: Portal,
    ) -> PgWireResult<Tag> {
        Ok(Tag::new(match statement {
            Statement::Copy(query, layout) => {
                let rows = self.start(query, portal.values).await?;
                return Ok(Tag::new("COPY").with_rows(layout.send(socket, rows).await?));
            }
            Statement::Declare { cursor, query, is_held, is_binary } => {
                let (rows, formats) = (Some(self.start(query, portal.values).await?), vec![is_binary.into()]);
                self.keep_portal(cursor, Portal { rows, formats, is_held, ..Portal::default() })?;
                "DECLARE CURSOR"
            }
            Statement::Fetch { cursor, rows, is_sent } => {
                let read = self.fetch(socket, cursor, is_sent.then_some(&portal.formats[..]), rows).await?;
                return Ok(Tag::new(if is_sent { "FETCH" } else { "MOVE" }).with_rows(read));
            }
            Statement::Show(name) => {
                let batch = self.show(name.as_deref()).map_err(failed)?;
                let rows =
                    Rows::new(batch.schema(), futures::stream::iter([Ok(batch)]).boxed(), &self.variables);
                rows.map_err(failed)?.send(socket, Some(&portal.formats), usize::MAX).await?;
                "SHOW"
            }
            other => self.change(other)?,
        }))
    }

    /// Gives the statement's tag.
    fn change(&mut self, statement: Statement) -> PgWireResult<&'static str> {
        match statement {
            Statement::Accepted(tag) => Ok(tag),
            Statement::Begin => {
                if self.marks.is_empty() {
                    self.marks.push((String::new(), self.variables.clone()));
                    self.portals
                        .values_mut()
                        .filter(|portal| !portal.is_cursor())
                        .for_each(|portal| portal.depth = 1);
                }
                Ok("BEGIN")
            }
            Statement::Commit if !self.is_aborted => {
                self.commit();
                Ok("COMMIT")
            }
            Statement::Commit | Statement::Rollback => {
                self.roll_back(0);
                self.commit();
                Ok("ROLLBACK")
            }
            Statement::Savepoint(_) | Statement::Release(_) | Statement::RollbackTo(_)
                if self.marks.is_empty() =>
            {
                Err(failure("25P01", "savepoints can only be used in transaction blocks"))
            }
            Statement::Savepoint(name) => {
                check_room(self.marks.len(), "savepoints")?;
                self.marks.push((name, self.variables.clone()));
                Ok("SAVEPOINT")
            }
            Statement::Release(name) => {
                let depth = self.savepoint(&name)?;
                self.marks.truncate(depth);
                self.portals.values_mut().for_each(|portal| portal.depth = portal.depth.min(depth));
                Ok("RELEASE")
            }
            Statement::RollbackTo(name) => {
                self.roll_back(self.savepoint(&name)?);
                Ok("ROLLBACK")
            }
            Statement::Set { name, value, scope } => {
                self.variables.set(&name, value.as_deref(), scope).map(|()| "SET").map_err(failed)
            }
            Statement::Reset(Some(name)) => {
                self.variables.set(&name, None, Scope::Session).map(|()| "RESET").map_err(failed)
            }
            Statement::Reset(None) => {
                self.variables.reset(Scope::Session);
                Ok("RESET")
            }
            Statement::Close(Some(name)) => {
                self.portals.remove(&name).map(|_| "CLOSE CURSOR").ok_or_else(|| missing("cursor", &name))
            }
            Statement::Close(None) => {
                self.portals.clear();
                Ok("CLOSE CURSOR ALL")
            }
            Statement::Deallocate(Some(name)) => {
                let removed = self.statements.remove(&name);
                removed.map(|_| "DEALLOCATE").ok_or_else(|| missing("prepared statement", &name))
            }
            Statement::Deallocate(None) => {
                self.statements.retain(|name, _| name.is_empty());
                Ok("DEALLOCATE ALL")
            }
            Statement::Discard => {
                let all = [Statement::Close(None), Statement::Deallocate(None), Statement::Reset(None)];
                all.into_iter().try_for_each(|one| self.change(one).map(drop)).map(|()| "DISCARD ALL")
            }
            Statement::Empty
            | Statement::Query(_)
            | Statement::Copy(..)
            | Statement::Declare { .. }
            | Statement::Fetch { .. }
            | Statement::Show(_) => {
                Err(failure("XX000", "a statement that reads was taken for one that does not"))
            }
        }
    }

    /// Ends the transaction, or the one that a statement outside any has to itself.
    pub fn commit(&mut self) {
        self.marks.clear();
        self.variables.reset(Scope::Transaction);
        self.portals.retain(|_, portal| portal.is_held || (portal.is_cursor() && portal.depth == 0));
        self.portals.values_mut().for_each(|portal| portal.depth = 0);
    }

    /// Undoes all since the mark at `position`, which stays.
    fn roll_back(&mut self, position: usize) {
        self.marks.truncate(position + 1);
        self.marks.last().into_iter().for_each(|(_, variables)| self.variables.clone_from(variables));
        self.portals.retain(|_, portal| portal.depth <= position);
        self.is_aborted = false;
    }

    fn savepoint(&self, name: &str) -> PgWireResult<usize> {
        let found = self.marks.iter().rposition(|(own, _)| own == name).filter(|position| *position > 0);
        found.ok_or_else(|| missing("savepoint", name))
    }

    async fn fetch(
        &mut self,
        socket: &mut Socket,
        name: String,
        formats: Option<&[i16]>,
        most: usize,
    ) -> PgWireResult<usize> {
        // A cursor that fails is not put back, since it may have lost rows.
        let mut cursor = self.portals.remove(&name).ok_or_else(|| missing("cursor", &name))?;
        let rows = cursor.rows.as_mut().ok_or_else(|| missing("cursor", &name))?;
        if most == 0 && rows.read > 0 {
            return Err(failure("55000", "a cursor here only moves forward, and cannot read a row again"));
        }
        let read = rows.send(socket, formats, most).await?;
        self.portals.insert(name, cursor);
        Ok(read)
    }

    /// One setting, or all.
    fn show(&self, name: Option<&str>) -> Result<RecordBatch> {
        let texts = |values: Vec<&str>| Arc::new(StringArray::from(values)) as ArrayRef;
        let all = self.variables.all();
        Ok(match name {
            Some(name) => {
                RecordBatch::try_from_iter([(spelled(name), texts(vec![self.variables.get(name)?]))])?
            }
            None => RecordBatch::try_from_iter([
                ("name", texts(all.keys().map(String::as_str).collect())),
                ("setting", texts(all.values().map(String::as_str).collect())),
                ("description", texts(vec![""; all.len()])),
            ])?,
        })
    }
}
