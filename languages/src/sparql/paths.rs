//! Property paths. Sequences and alternatives are joins and unions, and `+`, `*` and `?` pair each start once with
//! all that it reaches.

use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableType};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::projection::ProjectionExec;
use graphcube_catalog::shape::column;
use graphcube_error::{Error, Result};
use graphcube_executor::operators::Reach;
use graphcube_executor::plan::{OperatorExec, Plan, column_to_proto};
use graphcube_planner::rdf::Terms;
use spargebra::algebra::{Expression, GraphPattern, PropertyPathExpression as Path};
use spargebra::term::{NamedNodePattern, TermPattern, TriplePattern, Variable};

use super::Lowering;
use super::solutions::Solutions;
use super::terms::{Kind, Term};
use super::triples::variable;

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

/// A path in terms of simpler ones, unless it repeats.
pub(super) fn expand(
    lowering: &Lowering,
    subject: &TermPattern,
    path: &Path,
    object: &TermPattern,
) -> Option<GraphPattern> {
    let along = |subject: &TermPattern, path: &Path, object: &TermPattern| {
        let repeated =
            || GraphPattern::Path { subject: subject.clone(), path: path.clone(), object: object.clone() };
        Box::new(expand(lowering, subject, path, object).unwrap_or_else(repeated))
    };
    let triple = |predicate: NamedNodePattern| GraphPattern::Bgp {
        patterns: vec![TriplePattern { subject: subject.clone(), predicate, object: object.clone() }],
    };
    let between = Variable::new_unchecked(lowering.fresh("step"));
    Some(match path {
        Path::NamedNode(iri) => triple(iri.clone().into()),
        Path::Reverse(path) => *along(object, path, subject),
        Path::Sequence(first, second) => {
            let between = between.into();
            GraphPattern::Join {
                left: along(subject, first, &between),
                right: along(&between, second, object),
            }
        }
        Path::Alternative(one, other) => {
            GraphPattern::Union { left: along(subject, one, object), right: along(subject, other, object) }
        }
        Path::NegatedPropertySet(iris) => {
            let among = Expression::In(
                Box::new(between.clone().into()),
                iris.iter().cloned().map(Into::into).collect(),
            );
            GraphPattern::Filter { expr: Expression::Not(among.into()), inner: triple(between.into()).into() }
        }
        Path::ZeroOrMore(_) | Path::OneOrMore(_) | Path::ZeroOrOne(_) => return None,
    })
}

impl Lowering<'_> {
    /// The values that an end can have, where the query fixes them.
    fn starts(&self, end: &TermPattern, context: Option<&Solutions>) -> Result<Option<Solutions>> {
        let start =
            |rows: &Solutions, term: Term| self.project(rows.builder()?, vec![(ENDS[0].to_owned(), term)]);
        match variable(end) {
            None => start(&Solutions::unit(true)?, self.constant(end)).map(Some),
            Some(name) => context
                .and_then(|rows| Some(start(rows, rows.get(&name).filter(|term| !term.optional)?.clone())))
                .transpose(),
        }
    }

    /// Where a path of no steps leads from: every term of the triples, or every vertex that could take a step.
    fn everything(&self, steps: &Kind) -> Result<Solutions> {
        match steps {
            Kind::Node(Some(label), _) => self.step(None, &format!("?__from a <{}{label}>", super::LOCAL)),
            _ if self.tables.triples().is_some() => {
                self.step(None, "{ ?__from ?p ?o } UNION { ?s ?p ?__from }")
            }
            _ => self.step(None, "?__from a ?label"),
        }
    }

    pub(super) fn closure(
        &self,
        subject: &TermPattern,
        path: &Path,
        object: &TermPattern,
        context: Option<&Solutions>,
    ) -> Result<Solutions> {
        let (Path::ZeroOrMore(step) | Path::OneOrMore(step) | Path::ZeroOrOne(step)) = path else {
            return Solutions::unit(false);
        };
        if self.closures.replace(self.closures.get() + 1) == MAX_CLOSURES {
            let limit =
                format!("the query has more than {MAX_CLOSURES} paths with `+`, `*` or `?`; simplify it");
            return Err(Error::Limit(limit));
        }
        let (mut ends, mut step) = ([subject, object], (**step).clone());
        if variable(subject).is_some()
            && (variable(object).is_none()
                || (self.starts(subject, context)?.is_none() && self.starts(object, context)?.is_some()))
        {
            (ends, step) = ([object, subject], Path::Reverse(step.into()));
        }
        let [from, to] = ENDS.map(|name| TermPattern::from(Variable::new_unchecked(name)));
        let one_step = GraphPattern::Path { subject: from, path: step, object: to };
        let (steps, reflexive) = (self.pattern(&one_step, None)?, !matches!(path, Path::OneOrMore(_)));
        let kind = Kind::common(&ENDS.map(|end| steps.term(end).kind));
        let mut starts = match self.starts(ends[0], context)? {
            Some(starts) => starts,
            None if reflexive => self.everything(&kind)?,
            None => steps.clone(),
        };
        let start = starts.term(ENDS[0]).native();
        // A literal in place of a vertex is its id.
        if matches!((&start.kind, &kind), (Kind::Value(own), Kind::Node(Some(_), id)) if own == id) {
            self.bind(&mut starts, ENDS[0], Term { kind: kind.clone(), ..start })?;
        }
        let kind = match Kind::common([&kind, &starts.term(ENDS[0]).kind]) {
            Kind::Value(_) => Kind::Rdf(Terms::Mixed),
            kind => kind,
        };
        let typed = |rows: &Solutions, columns: [&str; 2], count: usize| {
            let terms = ENDS
                .iter()
                .zip(columns)
                .take(count)
                .map(|(end, own)| ((*end).to_owned(), rows.term(own).to(&kind)));
            self.project(rows.builder()?, terms.collect())
        };
        let pairs = if let Path::ZeroOrOne(_) = path {
            self.union(vec![typed(&starts, [ENDS[0]; 2], 2)?, typed(&steps, ENDS, 2)?])?.distinct()?
        } else {
            let schema =
                Arc::new(Schema::new(ENDS.map(|name| Field::new(name, kind.data_type(), true)).to_vec()));
            let closure = Closure {
                starts: typed(&starts, ENDS, 1)?.distinct()?.plan,
                steps: typed(&steps, ENDS, 2)?.plan,
                reflexive,
                schema,
            };
            let plan =
                LogicalPlanBuilder::scan(self.fresh("path"), provider_as_source(Arc::new(closure)), None)?;
            let end = |name: &str| {
                (name.to_owned(), Term { expr: column(name), kind: kind.clone(), optional: false })
            };
            self.project(plan, ENDS.map(end).to_vec())?
        };
        let found = ends
            .into_iter()
            .zip(ENDS)
            .map(|(wanted, end)| (wanted.clone(), Term { optional: false, ..pairs.term(end) }));
        self.constrain(pairs.plan.clone(), found.collect())
    }
}
