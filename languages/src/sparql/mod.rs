//! SPARQL and GOLAP, over triples and over labels and edge types alike.
//!
//! ```text
//! SELECT ?team (AVG(?age) AS ?mean) { ?p :team ?team ; :age ?age } GROUP BY ?team
//! ```
//!
//! `syntax` reads that into a tree. `algebra` plans its `WHERE` as `solutions`: rows with a column per variable, whose
//! `terms` have a kind that is known before any is read. A pattern reads `triples`, or as here the `vertices` and
//! edges of tables, through the same matches as Cypher, so views answer it too. `paths` search, and `expression` and
//! `functions` compute. `select` then sorts and cuts the solutions, and has `groups` aggregate them. For a query with
//! partitions, `golap` plans the `WHERE` from these same parts.

mod algebra;
mod expression;
mod functions;
mod golap;
mod groups;
mod paths;
mod select;
mod solutions;
mod syntax;
mod terms;
mod tokens;
mod triples;
mod vertices;

use std::cell::{Cell, RefCell};

use datafusion::common::ScalarValue;
use datafusion::execution::SessionState;
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, lit};
use graphcube_catalog::shape::column;
use graphcube_catalog::table::Tables;
use graphcube_error::Result;
use graphcube_planner::refuse;
use graphcube_planner::spec::Rdf;
pub use paths::Closure;
use solutions::Solutions;
use syntax::{Variable, Where};
pub use tokens::{is_sparql, length, names};

use crate::cypher::lower::Lowered;

struct Lowering<'a> {
    tables: &'a Tables,
    state: &'a SessionState,
    /// The query's `BASE`.
    base: Option<&'a str>,
    /// Names and hidden variables made so far, and the patterns that labels and types have come to.
    names: Cell<usize>,
    patterns: Cell<usize>,
    /// Paths that repeat, so far.
    closures: Cell<usize>,
    /// The variables outside the `EXISTS` that is being planned.
    outer: RefCell<Vec<Variable>>,
    /// Variables that the query itself gives values, which need not be in the graph.
    invented: RefCell<Vec<Variable>>,
}

fn unsupported<T>(what: impl std::fmt::Display) -> Result<T> {
    refuse!("{what} is not supported in SPARQL here; docs/sparql.md lists what is")
}

/// Plans a query with these values for `$1`, `$2` and so on.
pub(crate) fn lower(
    text: &str,
    tables: &Tables,
    state: &SessionState,
    parameters: &[ScalarValue],
) -> Result<Lowered> {
    let prefixes = match tables.triples().and_then(|table| table.table.spec.rdf.as_ref()) {
        Some(Rdf::Triples { prefixes }) => Some(prefixes),
        Some(Rdf::Class { .. } | Rdf::Property(_)) | None => None,
    };
    let prefixes = prefixes.into_iter().flatten().map(|(prefix, iri)| (prefix.as_str(), iri.as_str()));
    let query = syntax::parse(text, prefixes, parameters)?;
    let (base, names, explain) = (query.base.as_deref(), Cell::new(query.hidden), query.explain);
    let (patterns, closures, outer, invented) = Default::default();
    let lowering = Lowering { tables, state, base, names, patterns, closures, outer, invented };
    let rows = match &query.body {
        Where::Group(group) => lowering.group(group, None)?,
        Where::Golap(clause) => lowering.golap(clause, &query.select)?,
    };
    let mut rows = lowering.select(rows, &query.select)?;
    if query.is_question {
        let (plan, found) = lowering.has_rows(&rows)?;
        return Ok(Lowered {
            plan: plan.project([found.alias("ask")])?.build()?,
            names: vec!["ask".into()],
            explain,
        });
    }
    if query.select.shown.is_none() {
        let place = |variable: &Variable| query.written.iter().position(|other| other == variable);
        rows.terms.sort_by_key(|(variable, _)| (place(variable), variable.clone()));
    }
    if rows.terms.is_empty() {
        refuse!("the query selects no variable; name one, or use ASK");
    }
    let names = rows.terms.iter().filter_map(|(variable, _)| Some(variable.name()?.to_owned())).collect();
    let shown = rows.terms.iter().enumerate().map(|(n, (_, term))| term.shown().alias(format!("result:{n}")));
    Ok(Lowered { plan: rows.builder()?.project(shown)?.build()?, names, explain })
}

impl Lowering<'_> {
    fn next_number(&self) -> usize {
        self.names.replace(self.names.get() + 1)
    }

    /// A name that no other column has. The hint is for those who read a plan.
    fn fresh(&self, hint: &str) -> String {
        let hint: String = hint.chars().filter(char::is_ascii_alphanumeric).take(30).collect();
        format!("__{}_{hint}", self.next_number())
    }

    fn hidden(&self) -> Variable {
        Variable::Hidden(self.next_number())
    }

    /// A plan of one row, and in it whether there are any `rows`.
    fn has_rows(&self, rows: &Solutions) -> Result<(LogicalPlanBuilder, Expr)> {
        let (first, name) = (rows.builder()?.limit(0, Some(1))?, self.fresh("found"));
        let counted = first.aggregate(Vec::<Expr>::new(), [count(lit(1i64)).alias(&name)])?;
        Ok((counted, column(&name).gt(lit(0i64))))
    }
}

/// The functions that our plans call, which every session must know.
pub(crate) fn functions() -> crate::Functions {
    crate::Functions { scalars: terms::spelled::all(), aggregates: Vec::new() }
}
