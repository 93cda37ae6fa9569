//! Builds and walks pieces of a syntax tree, for the rewrites that run before planning.
//!
//! `call("upper", [text("a")])` is the tree of `upper('a')`.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::helpers::attached_token::AttachedToken;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, CaseWhen, CastKind, DataType, Expr, Function, FunctionArg, FunctionArgExpr,
    FunctionArgumentList, FunctionArguments, GroupByExpr, Ident, ObjectName, Query, Select, SelectFlavor,
    SelectItem, SetExpr, TableAlias, TableFactor, TableWithJoins, Value, VisitMut, VisitorMut,
    visit_expressions_mut,
};
use graphcube_error::{Error, Result};

use super::parse::{MAX_QUERY_BYTES, written_expression};

pub fn text(value: impl Into<String>) -> Expr {
    Expr::value(Value::SingleQuotedString(value.into()))
}

pub fn number(value: usize) -> Expr {
    Expr::value(Value::Number(value.to_string(), false))
}

pub fn as_text(expr: &Expr) -> Option<&str> {
    let Expr::Value(value) = expr else { return None };
    let Value::SingleQuotedString(text) = &value.value else { return None };
    Some(text)
}

/// The index of the item that the `2` of `GROUP BY 2` or `ORDER BY 2` stands for.
pub fn as_index(expr: &Expr) -> Option<usize> {
    let Expr::Value(value) = expr else { return None };
    let Value::Number(digits, _) = &value.value else { return None };
    digits.parse::<usize>().ok()?.checked_sub(1)
}

/// A name that DataFusion takes as it is.
pub fn quoted(name: impl Into<String>) -> Ident {
    Ident::with_quote('"', name)
}

/// Moves an expression out, for one that is made of it to take its place.
pub fn take(expr: &mut Expr) -> Expr {
    std::mem::replace(expr, Expr::value(Value::Null))
}

pub fn binary(left: Expr, op: BinaryOperator, right: Expr) -> Expr {
    Expr::BinaryOp { left: Box::new(left), op, right: Box::new(right) }
}

pub fn cast(expr: Expr, data_type: DataType) -> Expr {
    Expr::Cast { kind: CastKind::Cast, expr: Box::new(expr), data_type, array: false, format: None }
}

pub fn case(condition: Expr, result: Expr, otherwise: Expr) -> Expr {
    Expr::Case {
        case_token: AttachedToken::empty(),
        end_token: AttachedToken::empty(),
        operand: None,
        conditions: vec![CaseWhen { condition, result }],
        else_result: Some(Box::new(otherwise)),
    }
}

pub fn argument(value: Expr) -> FunctionArg {
    FunctionArg::Unnamed(FunctionArgExpr::Expr(value))
}

pub fn call(name: &str, args: impl IntoIterator<Item = Expr>) -> Expr {
    let args = args.into_iter().map(argument).collect();
    Expr::Function(Function {
        name: ObjectName::from(Ident::new(name)),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(FunctionArgumentList {
            duplicate_treatment: None,
            args,
            clauses: vec![],
        }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}

/// The last part of a name such as `pg_catalog.upper`, in lower case.
pub fn last_part(name: &ObjectName) -> String {
    let last = name.0.last().and_then(|part| part.as_ident());
    last.map_or_else(|| name.to_string(), |name| name.value.to_lowercase())
}

pub fn name_of(function: &Function) -> String {
    last_part(&function.name)
}

/// A `formula` of ours with `parts` in place of `$1`, `$2` and so on. The parts are never written out as text.
pub fn template<const N: usize>(formula: &str, parts: [Expr; N]) -> Result<Expr> {
    let mut expr = written_expression(formula)?;
    let _ = visit_expressions_mut(&mut expr, |expr| {
        if let Expr::Value(value) = expr
            && let Value::Placeholder(name) = &value.value
            && let Some(part) =
                name[1..].parse::<usize>().ok().and_then(|number| parts.get(number.checked_sub(1)?))
        {
            *expr = part.clone();
        }
        ControlFlow::<()>::Continue(())
    });
    Ok(expr)
}

/// The arguments of a call, unless one is named or a `*`.
pub fn arguments(function: &mut Function) -> Option<Vec<&mut Expr>> {
    let FunctionArguments::List(list) = &mut function.args else { return None };
    let values = list.args.iter_mut().map(|arg| match arg {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Some(value),
        _ => None,
    });
    values.collect()
}

pub fn select(projection: Vec<SelectItem>, from: Vec<TableWithJoins>) -> SetExpr {
    SetExpr::Select(Box::new(Select {
        select_token: AttachedToken::empty(),
        optimizer_hints: Vec::new(),
        distinct: None,
        select_modifiers: None,
        top: None,
        top_before_distinct: false,
        projection,
        exclude: None,
        into: None,
        from,
        lateral_views: Vec::new(),
        prewhere: None,
        selection: None,
        connect_by: Vec::new(),
        group_by: GroupByExpr::Expressions(Vec::new(), Vec::new()),
        cluster_by: Vec::new(),
        distribute_by: Vec::new(),
        sort_by: Vec::new(),
        having: None,
        named_window: Vec::new(),
        qualify: None,
        window_before_qualify: false,
        value_table_mode: None,
        flavor: SelectFlavor::Standard,
    }))
}

pub fn query(body: SetExpr) -> Query {
    Query {
        with: None,
        body: Box::new(body),
        order_by: None,
        limit_clause: None,
        fetch: None,
        locks: Vec::new(),
        for_clause: None,
        settings: None,
        format_clause: None,
        pipe_operators: Vec::new(),
    }
}

/// Moves the body of a query out, for one that is made of it to take its place.
pub fn take_body(body: &mut SetExpr) -> SetExpr {
    std::mem::replace(body, select(Vec::new(), Vec::new()))
}

pub fn star() -> SelectItem {
    SelectItem::Wildcard(Default::default())
}

pub fn table_alias(name: Ident) -> TableAlias {
    TableAlias { explicit: true, name, columns: Vec::new(), at: None }
}

/// `(body) AS name`.
pub fn derived(body: SetExpr, name: Ident) -> TableFactor {
    let (subquery, alias) = (Box::new(query(body)), Some(table_alias(name)));
    TableFactor::Derived { lateral: false, subquery, alias, sample: None }
}

pub fn only(relation: TableFactor) -> Vec<TableWithJoins> {
    vec![TableWithJoins { relation, joins: Vec::new() }]
}

/// What an item of a `SELECT` list computes, unless it is a `*`.
pub fn value_of(item: &SelectItem) -> Option<&Expr> {
    match item {
        SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => Some(expr),
        _ => None,
    }
}

pub fn value_of_mut(item: &mut SelectItem) -> Option<&mut Expr> {
    match item {
        SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => Some(expr),
        _ => None,
    }
}

/// The parts of the name that `expr` is, brackets aside.
pub fn as_column(expr: &Expr) -> Option<&[Ident]> {
    match expr {
        Expr::Nested(inner) => as_column(inner),
        Expr::Identifier(name) => Some(std::slice::from_ref(name)),
        Expr::CompoundIdentifier(path) => Some(path),
        _ => None,
    }
}

/// Counts what rewrites copy. `x + x AS a, a + a AS b, …` doubles at each step, and would soon fill the memory.
#[derive(Default)]
pub struct Copies {
    bytes: usize,
}

impl Copies {
    pub fn of<T: Clone + ToString>(&mut self, piece: &T) -> Result<T> {
        self.bytes += piece.to_string().len();
        if self.bytes > MAX_QUERY_BYTES {
            let message = "the query is longer than 1 MB once its shorthands are written out; simplify it";
            return Err(Error::Limit(message.to_owned()));
        }
        Ok(piece.clone())
    }
}

/// Whether a walk goes on into the parts of an expression.
#[derive(PartialEq)]
pub enum Step {
    Into,
    Over,
}

/// Shows `expr` and then its parts to `see`, but nothing inside a subquery, where names mean other things.
pub fn walk(expr: &mut Expr, see: &mut dyn FnMut(&mut Expr) -> Result<Step>) -> Result<()> {
    finished(expr.visit(&mut Walk { see, hidden: 0 }))
}

pub fn flow(result: Result<()>) -> ControlFlow<Error> {
    result.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

pub fn finished(flow: ControlFlow<Error>) -> Result<()> {
    flow.break_value().map_or(Ok(()), Err)
}

struct Walk<'a> {
    see: &'a mut dyn FnMut(&mut Expr) -> Result<Step>,
    /// How deep the visitor is inside something that is stepped over.
    hidden: usize,
}

impl VisitorMut for Walk<'_> {
    type Break = Error;

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<Error> {
        self.hidden += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<Error> {
        self.hidden -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        let step = if self.hidden > 0 { Ok(Step::Over) } else { (self.see)(expr) };
        flow(step.map(|step| self.hidden += usize::from(step == Step::Over)))
    }

    fn post_visit_expr(&mut self, _: &mut Expr) -> ControlFlow<Error> {
        self.hidden = self.hidden.saturating_sub(1);
        ControlFlow::Continue(())
    }
}
