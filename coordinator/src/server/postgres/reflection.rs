//! Respells what catalog queries use of PostgreSQL and DataFusion lacks.
//!
//! Types such as `regclass` hold an oid and show a name. Here they are integers, and each way between the two is a
//! call: `'calls'::regclass` looks the oid up, and `conrelid::regclass::text` the name. The arrays of a key's columns
//! are taken apart in several ways, which all become `unnest` or a subscript.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    AccessExpr, BinaryOperator, DataType, Expr, FunctionArguments, Ident, JoinOperator, Query, Select,
    SetExpr, Statement, Subscript, TableAliasColumnDef, TableFactor, Value, VisitMut, VisitorMut,
    visit_expressions_mut,
};
use graphcube_error::{Error, Result};
use graphcube_languages::sql::tree::{
    self, arguments, as_column, as_text, binary, call, finished, flow, last_part, name_of, number, take,
    template, text,
};

use super::hollow::{emptied, finds_nothing};
use crate::server::pg_catalog::Catalogs;
use crate::server::pg_catalog::types::FUNCTION_COLUMNS;
use crate::server::pg_catalog::variables::Variables;

const OID_TYPES: [&str; 5] = ["regclass", "regnamespace", "regproc", "regrole", "regtype"];
/// The arrays of `pg_index`, whose first subscript is 0.
const VECTORS: [&str; 4] = ["indkey", "indoption", "indclass", "indcollation"];
const POSITIONS: &str = "unnest(range(1, CAST(cardinality($1) AS BIGINT) + 1))";

pub(super) fn respell(statement: &mut Statement, catalogs: &Catalogs, variables: &Variables) -> Result<()> {
    let mut respelling = Respelling { catalogs, path: variables.search_path(true)?.join(",") };
    if let Statement::Query(query) = statement {
        respelling.show_names(&mut query.body);
    }
    finished(statement.visit(&mut respelling))
}

struct Respelling<'a> {
    catalogs: &'a Catalogs,
    path: String,
}

fn oid_type(kind: &DataType) -> Option<&'static str> {
    let name = match kind {
        DataType::Regclass => return Some("regclass"),
        DataType::Custom(name, _) => last_part(name),
        _ => return None,
    };
    OID_TYPES.into_iter().find(|known| *known == name)
}

fn is_text(kind: &DataType) -> bool {
    let written = kind.to_string().to_lowercase();
    ["text", "varchar", "name"].iter().any(|name| written.ends_with(name))
}

fn column_name(expr: &Expr) -> Option<&str> {
    Some(&as_column(expr)?.last()?.value)
}

/// Which of the [`OID_TYPES`] an expression has.
fn oid_type_of(expr: &Expr) -> Option<&'static str> {
    match expr {
        Expr::Nested(inner) => oid_type_of(inner),
        Expr::Cast { data_type, .. } => oid_type(data_type),
        Expr::Function(call) if name_of(call) == "pg_typeof" => Some("regtype"),
        Expr::Function(call) => {
            OID_TYPES.into_iter().find(|kind| name_of(call).strip_prefix("to_") == Some(kind))
        }
        _ => FUNCTION_COLUMNS.contains(&column_name(expr)?).then_some("regproc"),
    }
}

fn is_vector(name: &str) -> bool {
    VECTORS.iter().any(|vector| name.ends_with(vector))
}

/// The column whose items `_pg_expandarray` pairs with their positions.
fn expanded(expr: &mut Expr) -> Option<Expr> {
    match expr {
        Expr::Nested(inner) => expanded(inner),
        Expr::Function(call) if name_of(call) == "_pg_expandarray" => {
            arguments(call)?.pop().filter(|array| as_column(array).is_some()).cloned()
        }
        _ => None,
    }
}

impl Respelling<'_> {
    fn look_up(&self, function: &str, value: &mut Expr, kind: &str) -> Expr {
        call(function, [take(value), text(&self.path), text(kind)])
    }

    fn show_name(&self, value: &mut Expr) {
        if let Some(kind) = oid_type_of(value) {
            *value = self.look_up("graphcube_name", value, kind);
        }
    }

    /// In the statement's result.
    fn show_names(&self, body: &mut SetExpr) {
        match body {
            SetExpr::Select(select) => {
                select
                    .projection
                    .iter_mut()
                    .filter_map(tree::value_of_mut)
                    .for_each(|value| self.show_name(value));
            }
            SetExpr::Query(query) => self.show_names(&mut query.body),
            SetExpr::SetOperation { left, right, .. } => {
                [left, right].into_iter().for_each(|arm| self.show_names(arm))
            }
            _ => {}
        }
    }

    /// Before the parts of `expr` are respelled, and lose their types.
    fn enter(&self, expr: &mut Expr) -> Result<()> {
        match expr {
            Expr::Subquery(query) if finds_nothing(&query.body, self.catalogs) => {
                *expr = Expr::value(Value::Null)
            }
            Expr::Function(function)
                if matches!(&function.args, FunctionArguments::Subquery(query)
                if name_of(function) == "array" && finds_nothing(&query.body, self.catalogs)) =>
            {
                *expr = template("arrow_cast(make_array(), 'List(Utf8)')", [])?;
            }
            Expr::Cast { expr: value, data_type, .. } if is_text(data_type) => self.show_name(value),
            Expr::BinaryOp { left, op: BinaryOperator::Eq | BinaryOperator::NotEq, right } => {
                if let Some(kind) = oid_type_of(left).filter(|_| as_text(right).is_some()) {
                    **right = self.look_up("graphcube_oid", right, kind);
                }
            }
            Expr::CompoundFieldAccess { root, access_chain } => match (expanded(root), &mut access_chain[..])
            {
                (Some(array), [AccessExpr::Dot(field)]) => {
                    *expr = template(
                        if column_name(field) == Some("n") { POSITIONS } else { "unnest($1)" },
                        [array],
                    )?;
                }
                (_, [before @ .., AccessExpr::Subscript(Subscript::Index { index })]) => {
                    let array = if let [.., AccessExpr::Dot(field)] = before { &*field } else { &**root };
                    if column_name(array).is_some_and(is_vector) {
                        *index = binary(take(index), BinaryOperator::Plus, number(1));
                    }
                }
                _ => {}
            },
            _ => {}
        }
        Ok(())
    }

    fn leave(&self, expr: &mut Expr) -> Result<Option<Expr>> {
        if let Some(array) = expanded(expr) {
            return template(&format!("named_struct('x', unnest($1), 'n', {POSITIONS})"), [array]).map(Some);
        }
        let is_null = |expr: &Expr| matches!(expr, Expr::Value(value) if value.value == Value::Null);
        Ok(match expr {
            Expr::Cast { expr: value, data_type, .. } => {
                oid_type(data_type).map(|kind| self.look_up("graphcube_oid", value, kind))
            }
            // Its conditions need not be planned.
            Expr::Case { conditions, else_result, .. } => {
                let mut results = conditions.iter().map(|when| &when.result).chain(else_result.as_deref());
                results.all(is_null).then(|| Expr::value(Value::Null))
            }
            Expr::Function(function) => {
                let name = name_of(function);
                match (name.as_str(), &mut arguments(function).unwrap_or_default()[..]) {
                    ("pg_table_is_visible", [oid]) => {
                        Some(self.look_up("graphcube_is_visible", oid, "regclass"))
                    }
                    ("pg_typeof", [value]) => {
                        Some(template("graphcube_type(arrow_typeof($1))", [take(value)])?)
                    }
                    ("generate_subscripts", [array, _]) if as_column(array).is_some() => {
                        let from_zero = usize::from(column_name(array).is_some_and(is_vector));
                        Some(template(
                            &format!("CAST({POSITIONS} - $2 AS INT)"),
                            [take(array), number(from_zero)],
                        )?)
                    }
                    (_, [value]) => {
                        let kind = name.strip_prefix("to_").filter(|kind| OID_TYPES.contains(kind));
                        kind.map(|kind| self.look_up("graphcube_oid_or_null", value, kind))
                    }
                    _ => None,
                }
            }
            _ => None,
        })
    }
}

/// DataFusion cannot take apart a column of a table that stands earlier in `FROM`. A key has at most 32 columns, so
/// `…, unnest(conkey) WITH ORDINALITY AS k(number, position)` can join those 32 positions, with `conkey[position]` for
/// each `number`. Gives the alias, the name of its items, and what stands for that.
fn join_positions(
    table: &mut TableFactor,
    filter: &mut Option<Expr>,
) -> Result<Option<(Ident, Ident, Expr)>> {
    let TableFactor::UNNEST { alias: Some(alias), array_exprs, .. } = table else { return Ok(None) };
    let [array] = &array_exprs[..] else { return Ok(None) };
    if !column_name(array).is_some_and(|name| ["conkey", "confkey", "indkey"].contains(&name)) {
        return Ok(None);
    }
    let (array, mut alias) = (array.clone(), alias.clone());
    let item = alias.columns.first().map_or(&alias.name, |column| &column.name).clone();
    let name = alias.columns.get(1).map_or_else(|| Ident::new("ordinality"), |column| column.name.clone());
    let position = Expr::CompoundIdentifier(vec![alias.name.clone(), name.clone()]);
    let value = template("array_element($1, $2)", [array, position])?;
    let exists = Expr::IsNotNull(Box::new(value.clone()));
    *filter = filter.take().into_iter().chain([exists]).reduce(|a, b| binary(a, BinaryOperator::And, b));
    alias.columns = vec![TableAliasColumnDef { name, data_type: None }];
    let (owner, array_exprs) = (alias.name.clone(), vec![template("range(1, 33)", [])?]);
    let alias = Some(alias);
    *table = TableFactor::UNNEST {
        alias,
        array_exprs,
        with_offset: false,
        with_offset_alias: None,
        with_ordinality: false,
    };
    Ok(Some((owner, item, value)))
}

fn join_all_positions(select: &mut Select) -> Result<Vec<(Ident, Ident, Expr)>> {
    let mut found = Vec::new();
    for from in &mut select.from {
        let inner = from.joins.iter_mut().filter(|join| {
            matches!(
                join.join_operator,
                JoinOperator::Join(_) | JoinOperator::Inner(_) | JoinOperator::CrossJoin(_)
            )
        });
        for table in inner.map(|join| &mut join.relation).chain([&mut from.relation]) {
            found.extend(join_positions(table, &mut select.selection)?);
        }
    }
    Ok(found)
}

impl VisitorMut for Respelling<'_> {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        if let Some(empty) = finds_nothing(&query.body, self.catalogs).then(|| emptied(query)).flatten() {
            *query = empty;
        }
        let SetExpr::Select(select) = &mut *query.body else { return ControlFlow::Continue(()) };
        flow(join_all_positions(select).map(|joined| {
            for (owner, item, value) in joined {
                let _ = visit_expressions_mut(query, |expr| {
                    let is_item = match as_column(expr) {
                        Some([name]) => name.value == item.value,
                        Some([table, name]) => table.value == owner.value && name.value == item.value,
                        _ => false,
                    };
                    if is_item {
                        *expr = value.clone();
                    }
                    ControlFlow::<()>::Continue(())
                });
            }
        }))
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        flow(self.enter(expr))
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        flow(self.leave(expr).map(|new| new.into_iter().for_each(|new| *expr = new)))
    }
}
