//! Finds the calls of graph functions in a label's `derive`, and parts the label in two around them.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, Value, visit_expressions_mut,
};
use graphcube_error::Result;
use graphcube_languages::sql::parse::written_expression;
use graphcube_planner::spec::{Spec, TableSpec};
use graphcube_planner::{names, refuse};
use itertools::Itertools;

/// The end of an edge at which a vertex must be, if it matters.
pub(super) type Side = Option<usize>;

/// What to make of several neighbours.
pub(super) const SEVERAL: [&str; 6] = ["list", "min", "max", "sum", "avg", "count"];

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Function {
    Degree(Side),
    PageRank,
    Component,
    Clustering,
    /// With the number of vertices to search from, if it is given.
    Closeness(Option<usize>),
    Betweenness(Option<usize>),
    Neighbor {
        side: Side,
        column: String,
        several: Option<&'static str>,
    },
}

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Call {
    pub function: Function,
    /// Edge types. Only a neighbour is reached through more than one.
    pub path: Vec<String>,
    pub written: String,
}

#[derive(Debug, Clone)]
pub(super) struct Split {
    /// Its rows before any call, with no dimensions or measures.
    pub plain: TableSpec,
    pub calls: Vec<Call>,
    /// Has the rest of `derive`, with a [`Call::column`] in place of each call.
    pub late: TableSpec,
}

impl Function {
    /// Whether it is 0, not NULL, for a vertex with no edges.
    pub fn counts(&self) -> bool {
        matches!(self, Self::Degree(_) | Self::Neighbor { several: Some("count"), .. })
    }
}

/// The dotted names, or the one text or number, of an argument.
fn words(argument: &FunctionArg) -> Vec<String> {
    let FunctionArg::Unnamed(FunctionArgExpr::Expr(argument)) = argument else { return Vec::new() };
    match argument {
        Expr::Identifier(name) => vec![name.value.clone()],
        Expr::CompoundIdentifier(path) => path.iter().map(|name| name.value.clone()).collect(),
        Expr::Value(value) => match &value.value {
            Value::SingleQuotedString(text) | Value::Number(text, _) => vec![text.clone()],
            _ => Vec::new(),
        },
        _ => Vec::new(),
    }
}

impl Call {
    pub fn column(number: usize) -> String {
        format!("graphcube_call_{number}")
    }

    fn of(spec: &Spec, label: &TableSpec, expr: &Expr) -> Result<Option<Self>> {
        let Expr::Function(call) = expr else { return Ok(None) };
        let FunctionArguments::List(list) = &call.args else { return Ok(None) };
        let (name, arguments) =
            (call.name.to_string().to_lowercase(), list.args.iter().map(words).collect_vec());
        let rest = arguments.iter().skip(1).map(|words| words.join(".")).collect_vec();
        let sample = || match &rest[..] {
            [] => Some(None),
            [word] if names::same(word, "exact") => Some(Some(usize::MAX)),
            [count] => count.parse().ok().filter(|count| *count > 1).map(Some),
            _ => None,
        };
        let alone = |function| (rest.is_empty().then_some(function), "(knows)");
        let sampled = |function: fn(Option<usize>) -> Function| {
            (sample().map(function), "(knows), or (knows, 500) for a sample")
        };
        let neighbor = |side| -> Result<_> {
            let several = rest.get(1).map(|word| names::resolve("choice", word, &SEVERAL)).transpose()?;
            let function = rest.first().filter(|_| rest.len() <= 2).map(|column| Function::Neighbor {
                side,
                column: column.clone(),
                several: several.map(|found| SEVERAL[found]),
            });
            Ok((function, "(lives_in, country), or (lives_in, country, list) where there are several"))
        };
        let (function, usage) = match name.as_str() {
            "degree" => alone(Function::Degree(None)),
            "out_degree" => alone(Function::Degree(Some(0))),
            "in_degree" => alone(Function::Degree(Some(1))),
            "pagerank" => alone(Function::PageRank),
            "component" => alone(Function::Component),
            "clustering" => alone(Function::Clustering),
            "closeness" => sampled(Function::Closeness),
            "betweenness" => sampled(Function::Betweenness),
            "neighbor" | "neighbour" => neighbor(None)?,
            "out_neighbor" | "out_neighbour" => neighbor(Some(0))?,
            "in_neighbor" | "in_neighbour" => neighbor(Some(1))?,
            _ => return Ok(None),
        };
        let fits = |function: &Function| match arguments.first().map_or(0, Vec::len) {
            0 => false,
            steps => steps == 1 || matches!(function, Function::Neighbor { .. }),
        };
        let Some(function) = function.filter(fits) else { refuse!("write it like {name}{usage}") };
        if label.edge().is_some() {
            refuse!(
                "{name} is about vertices; derive it on a label, and use it here with `src_` or `dst_` before it"
            );
        }
        let types = spec.tables.iter().filter(|table| table.edge().is_some()).collect_vec();
        let known = types.iter().map(|table| &table.name).collect_vec();
        let path: Vec<_> =
            arguments[0].iter().map(|step| names::resolve("edge type", step, &known)).try_collect()?;
        if !types[path[0]].edge().iter().flat_map(|edge| &edge.ends).any(|end| end.vertex == label.name) {
            refuse!("`{}` has no end at `{}`; name an edge type that has", known[path[0]], label.name);
        }
        let path = path.into_iter().map(|step| known[step].clone()).collect();
        Ok(Some(Self { function, path, written: expr.to_string() }))
    }
}

impl Split {
    pub fn of(spec: &Spec, table: &TableSpec) -> Result<Self> {
        let (dimensions, hierarchies, derive) = Default::default();
        let measures = table.measures[..1].to_vec();
        let plain = TableSpec { dimensions, hierarchies, derive, measures, ..table.clone() };
        let mut split = Self { late: TableSpec { filter: None, ..plain.clone() }, plain, calls: Vec::new() };
        let mut read_late = Vec::new();
        for (name, sql) in &table.derive {
            let at = |error: graphcube_error::Error| error.at(format!("{}.derive.{name}", table.heading()));
            let (rewritten, is_late, read) = split.rewrite(spec, sql).map_err(at)?;
            // A column that is set again must not change before a late one has read it.
            if is_late || read_late.iter().any(|other: &String| names::same(other, name)) {
                read_late.extend(read);
                split.late.derive.insert(name.clone(), rewritten);
            } else {
                split.plain.derive.insert(name.clone(), sql.clone());
            }
        }
        if let Some(Ok((_, true, _))) = table.filter.as_ref().map(|sql| split.clone().rewrite(spec, sql)) {
            refuse!(
                "{}.where decides which vertices there are, so it cannot use a graph function; filter in queries",
                table.heading()
            );
        }
        Ok(split)
    }

    /// `sql` with columns for its calls, whether it needs any call, and the columns that it reads.
    fn rewrite(&mut self, spec: &Spec, sql: &str) -> Result<(String, bool, Vec<String>)> {
        let (mut expr, mut calls_any) = (written_expression(sql)?, false);
        let outcome = visit_expressions_mut(&mut expr, |expr| match Call::of(spec, &self.plain, expr) {
            Ok(Some(call)) => {
                let number = self.calls.iter().take_while(|known| **known != call).count();
                self.calls.extend((number == self.calls.len()).then_some(call));
                (*expr, calls_any) = (Expr::Identifier(Ident::new(Call::column(number))), true);
                ControlFlow::Continue(())
            }
            Ok(None) => ControlFlow::Continue(()),
            Err(error) => ControlFlow::Break(error),
        });
        outcome.break_value().map_or(Ok(()), Err)?;
        let mut read = Vec::new();
        let _ = visit_expressions_mut(&mut expr, |expr| {
            if let Expr::Identifier(column) = expr {
                read.push(column.value.clone());
            }
            ControlFlow::<()>::Continue(())
        });
        let is_late = |column: &String| self.late.derive.keys().any(|late| names::same(late, column));
        Ok((
            if calls_any { expr.to_string() } else { sql.to_owned() },
            calls_any || read.iter().any(is_late),
            read,
        ))
    }
}
