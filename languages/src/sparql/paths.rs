//! Paths that repeat. `+`, `*` and `?` pair each start once with all that it reaches.
//!
//! With the steps 1→2, 2→3 and 3→2, `1 :p+ ?x` gives 2 and 3, and `*` adds 1. A search starts from whichever end the
//! query fixes, by a constant or by the solutions so far, and from everywhere only if it fixes neither.

use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, LogicalPlanBuilder, TableType};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::projection::ProjectionExec;
use graphcube_catalog::shape::column;
use graphcube_error::{Error, Result};
use graphcube_executor::operators::Reach;
use graphcube_executor::plan::{OperatorExec, Plan, column_to_proto};
use graphcube_planner::rdf::{TYPE, Terms};

use super::Lowering;
use super::solutions::Solutions;
use super::syntax::{Element, LOCAL, Node, Repeat, Search, Variable, Verb};
use super::terms::{Kind, Term};

/// Each may plan what comes before or within it twice.
const MAX_CLOSURES: usize = 6;
const ENDS: [&str; 2] = ["__from", "__to"];

/// The pairs that `steps` join, from each of the `starts`.
#[derive(Debug)]
pub struct Closure {
    starts: LogicalPlan,
    steps: LogicalPlan,
    reflexive: bool,
    schema: SchemaRef,
}

#[async_trait]
impl TableProvider for Closure {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    async fn scan(
        &self,
        state: &dyn Session,
        columns: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> datafusion::error::Result<Plan> {
        let ends = self.schema.fields().iter().map(|field| column_to_proto(field)).collect();
        let reach = Reach::new(graphcube_proto::Reach { columns: ends, reflexive: self.reflexive })?;
        let (starts, steps) =
            (state.create_physical_plan(&self.starts).await?, state.create_physical_plan(&self.steps).await?);
        let pairs = OperatorExec::plan(reach, starts, vec![steps]);
        let Some(columns) = columns else { return Ok(pairs) };
        let end = |end: &usize| {
            let value = datafusion::physical_expr::expressions::Column::new(ENDS[*end], *end);
            (Arc::new(value) as Arc<dyn PhysicalExpr>, ENDS[*end].to_owned())
        };
        Ok(Arc::new(ProjectionExec::try_new(columns.iter().map(end), pairs)?))
    }
}

impl Lowering<'_> {
    /// The values that an end can have as `start`, where the query fixes them.
    fn starts(&self, end: &Node, start: &Variable, context: Option<&Solutions>) -> Result<Option<Solutions>> {
        let only = |rows: &Solutions, term: Term| self.project(rows.builder()?, vec![(start.clone(), term)]);
        match end.variable() {
            None => only(&Solutions::unit(true)?, self.constant(end)).map(Some),
            Some(variable) => context
                .and_then(|rows| Some(only(rows, rows.get(variable).filter(|term| !term.optional)?.clone())))
                .transpose(),
        }
    }

    /// Where a path of no steps leads from: every term of the triples, or every vertex that could take a step.
    fn everything(&self, start: &Variable, steps: &Kind) -> Result<Solutions> {
        let (verb, other) = (Verb::Variable(self.hidden()), self.hidden());
        let typed = |label: Node| Element::triple(start, Verb::Iri(TYPE.to_owned()), label);
        let pattern = match steps {
            Kind::Node(Some(label), _) => typed(Node::Iri(format!("{LOCAL}{label}"))),
            _ if self.tables.triples().is_some() => Element::Union(vec![
                vec![Element::triple(start, verb.clone(), &other)],
                vec![Element::triple(&other, verb, start)],
            ]),
            _ => typed(Node::Variable(other)),
        };
        self.group(&[pattern], None)
    }

    pub(super) fn search(&self, search: &Search, context: Option<&Solutions>) -> Result<Solutions> {
        if self.closures.replace(self.closures.get() + 1) == MAX_CLOSURES {
            let limit =
                format!("the query has more than {MAX_CLOSURES} paths with `+`, `*` or `?`; simplify it");
            return Err(Error::Limit(limit));
        }
        let ([subject, object], from, to) = (&search.ends, self.hidden(), self.hidden());
        let is_fixed = |end: &Node| Ok::<_, Error>(self.starts(end, &from, context)?.is_some());
        let is_backward = subject.variable().is_some()
            && (object.variable().is_none() || (!is_fixed(subject)? && is_fixed(object)?));
        let (first, last, along) = match is_backward {
            true => (object, subject, [&to, &from]),
            false => (subject, object, [&from, &to]),
        };
        let one_step = search.step.elements(&along[0].into(), &along[1].into(), &mut || self.hidden());
        let (steps, reflexive) = (self.group(&one_step, None)?, search.repeat != Repeat::OneOrMore);
        let kind = Kind::common(&[steps.term(&from).kind, steps.term(&to).kind]);
        let mut starts = match self.starts(first, &from, context)? {
            Some(starts) => starts,
            None if reflexive => self.everything(&from, &kind)?,
            None => steps.clone(),
        };
        let start = starts.term(&from).native();
        // A literal in place of a vertex is its id.
        if matches!((&start.kind, &kind), (Kind::Value(own), Kind::Node(Some(_), id)) if own == id) {
            self.bind(&mut starts, &from, Term { kind: kind.clone(), ..start })?;
        }
        // With no step taken, a constant reaches itself, but a variable stands only for what is in the graph.
        if reflexive && first.variable().is_some_and(|variable| self.invented.borrow().contains(variable)) {
            let all = self.everything(&from, &kind)?;
            let plan = starts.joined(&all, JoinType::LeftSemi, starts.compatible(&all))?;
            starts = starts.with_plan(plan)?;
        }
        let kind = match Kind::common([&kind, &starts.term(&from).kind]) {
            Kind::Value(_) => Kind::Rdf(Terms::Mixed),
            kind => kind,
        };
        let ends = [&from, &to];
        let typed = |rows: &Solutions, own: &[&Variable]| {
            let terms = ends.iter().zip(own).map(|(end, own)| ((*end).clone(), rows.term(own).to(&kind)));
            self.project(rows.builder()?, terms.collect())
        };
        let pairs = if search.repeat == Repeat::ZeroOrOne {
            self.union(vec![typed(&starts, &[&from, &from])?, typed(&steps, &ends)?])?.distinct()?
        } else {
            let schema =
                Arc::new(Schema::new(ENDS.map(|name| Field::new(name, kind.data_type(), true)).to_vec()));
            let (starts, steps) = (typed(&starts, &[&from])?.distinct()?.plan, typed(&steps, &ends)?.plan);
            let closure = Arc::new(Closure { starts, steps, reflexive, schema });
            let plan = LogicalPlanBuilder::scan(self.fresh("path"), provider_as_source(closure), None)?;
            let end = |(end, name): (&Variable, &str)| (end.clone(), Term::new(column(name), kind.clone()));
            self.project(plan, ends.into_iter().zip(ENDS).map(end).collect())?
        };
        let found = [(first, &from), (last, &to)]
            .map(|(wanted, end)| (wanted.clone(), Term { optional: false, ..pairs.term(end) }));
        self.constrain(pairs.plan.clone(), found.into())
    }
}
