//! Fills in what a query asks of its session: `current_user`, `current_setting('TimeZone')`, and the schema of each
//! table, by the search path.

use std::collections::HashSet;
use std::ops::ControlFlow;

use datafusion::common::TableReference;
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{
    Array, DataType, Expr, FunctionArguments, Ident, ObjectNamePart, Query, Statement, TableFactor, Value,
    VisitMut, VisitorMut, visit_expressions_mut,
};
use graphcube_catalog::session::{CATALOG, SCHEMA};
use graphcube_cluster::RELEASE;
use graphcube_error::Result;
use graphcube_languages::sql::tree::{arguments, as_text, cast, finished, flow, name_of, number, text};
use graphcube_planner::refuse;

use crate::server::pg_catalog::variables::{SERVER_VERSION, Variables};
use crate::server::pg_catalog::{PG_CATALOG, STANDARD};

pub(super) fn fill_in(statement: &mut Statement, state: &SessionState, variables: &Variables) -> Result<()> {
    let mut tables =
        Tables { state, path: variables.search_path(true)?, own: HashSet::new(), reads_cube: false };
    let _ = statement.visit(&mut tables);
    finished(visit_expressions_mut(statement, |expr| {
        flow(value(expr, variables, tables.reads_cube).map(|new| new.into_iter().for_each(|new| *expr = new)))
    }))
}

struct Tables<'a> {
    state: &'a SessionState,
    path: Vec<&'static str>,
    /// Those of `WITH`.
    own: HashSet<String>,
    reads_cube: bool,
}

impl VisitorMut for Tables<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        let tables = query.with.iter().flat_map(|with| &with.cte_tables);
        self.own.extend(tables.map(|table| table.alias.name.value.clone()));
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<()> {
        let TableFactor::Table { name, args: None, .. } = table else { return ControlFlow::Continue(()) };
        if let [ObjectNamePart::Identifier(table)] = &name.0[..] {
            if self.own.contains(&table.value) {
                return ControlFlow::Continue(());
            }
            let has_it = |schema: &&&str| {
                let found =
                    self.state.schema_for_ref(TableReference::partial(**schema, table.value.as_str()));
                found.is_ok_and(|found| found.table_exist(&table.value))
            };
            // The cube's own tables are found whatever the path.
            if let Some(schema) = self.path.iter().find(has_it).filter(|schema| **schema != SCHEMA) {
                name.0.insert(0, ObjectNamePart::Identifier(Ident::new(*schema)));
            }
        }
        let schema = name.0.iter().rev().nth(1).and_then(|part| part.as_ident());
        self.reads_cube |=
            !schema.is_some_and(|schema| [PG_CATALOG, STANDARD].contains(&schema.value.as_str()));
        ControlFlow::Continue(())
    }
}

fn uncast(expr: &Expr) -> &Expr {
    if let Expr::Cast { expr, .. } = expr { uncast(expr) } else { expr }
}

fn value(expr: &mut Expr, variables: &Variables, reads_cube: bool) -> Result<Option<Expr>> {
    let (name, args) = match expr {
        // A table of the cube may have a column of such a name.
        Expr::Identifier(word)
            if word.quote_style.is_none() && (!reads_cube || word.value == "current_schema") =>
        {
            match word.value.as_str() {
                "user" | "current_role" | "current_schema" => (word.value.clone(), Vec::new()),
                _ => return Ok(None),
            }
        }
        Expr::Function(call) if call.args == FunctionArguments::None => (name_of(call), Vec::new()),
        Expr::Function(call) => match (name_of(call), arguments(call)) {
            (name, Some(args)) => (name, args),
            (_, None) => return Ok(None),
        },
        _ => return Ok(None),
    };
    let (null, truth) =
        (|| cast(Expr::value(Value::Null), DataType::Text), |expr: &Expr| expr.to_string().contains("true"));
    Ok(Some(match (name.as_str(), &args[..]) {
        ("version", []) => text(format!("PostgreSQL {SERVER_VERSION} (graphcube {RELEASE})")),
        ("current_database" | "current_catalog", []) => text(CATALOG),
        ("user" | "current_role" | "current_user" | "session_user", []) => text(&variables.user),
        ("pg_backend_pid", []) => cast(number(variables.process as usize), DataType::Int(None)),
        ("current_schema", []) => {
            variables.search_path(false)?.first().map_or_else(null, |schema| text(*schema))
        }
        ("current_schemas", [implicit]) => {
            let elem = variables.search_path(truth(implicit))?.into_iter().map(text).collect();
            Expr::Array(Array { elem, named: true })
        }
        ("current_setting", [setting, may_lack @ ..]) => {
            match as_text(uncast(setting)).map(|name| variables.get(name)) {
                Some(Err(_)) if may_lack.iter().any(|flag| truth(flag)) => null(),
                Some(value) => text(value?),
                // That is how a parameter is described.
                None if matches!(uncast(setting), Expr::Value(value) if value.value == Value::Null) => null(),
                None => refuse!("current_setting of a computed name is not supported; read pg_settings"),
            }
        }
        _ => return Ok(None),
    }))
}
