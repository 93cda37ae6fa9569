//! Rows with a column per variable, and the ways to combine them.
//!
//! Two rows join if they agree on each variable that both have a value for:
//!
//! ```text
//! ?a   ?team           ?team   ?floor            ?a   ?team   ?floor
//! 10   ops      and    ops     2         give    10   ops     2
//! 40                                             40   ops     2
//! ```
//!
//! So a term says whether it may lack a value. Where it cannot, the join is on plain equality and can be hashed.

use std::sync::Arc;

use datafusion::functions::core::expr_fn::coalesce;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Aggregate, Expr, ExprSchemable, JoinType, LogicalPlan, LogicalPlanBuilder, lit,
};
use graphcube_catalog::pattern::matches::union;
use graphcube_catalog::shape::column;
use graphcube_error::Result;
use itertools::Itertools;

use super::Lowering;
use super::syntax::Variable;
use super::terms::{Kind, Term};

#[derive(Debug, Clone)]
pub(super) struct Solutions {
    pub plan: LogicalPlan,
    /// Each is a column of the plan.
    pub terms: Vec<(Variable, Term)>,
    /// Columns in which a NULL drops the row. That waits, since an aggregate that skips NULLs can use a view.
    pub required: Vec<Expr>,
}

impl Solutions {
    /// With no variables, and one row or none.
    pub fn unit(has_row: bool) -> Result<Self> {
        Ok(Self {
            plan: LogicalPlanBuilder::empty(has_row).build()?,
            terms: Vec::new(),
            required: Vec::new(),
        })
    }

    pub fn get(&self, variable: &Variable) -> Option<&Term> {
        self.terms.iter().find(|(name, _)| name == variable).map(|(_, term)| term)
    }

    pub fn term(&self, variable: &Variable) -> Term {
        self.get(variable).cloned().unwrap_or_else(Term::unbound)
    }

    /// The variables that the query wrote, without blank nodes and those that we made.
    pub fn variables(&self) -> Vec<Variable> {
        self.terms.iter().map(|(variable, _)| variable.clone()).filter(|own| own.name().is_some()).collect()
    }

    /// The columns of these variables. One that never has a value has none.
    pub fn columns(&self, variables: &[Variable]) -> Vec<Expr> {
        variables.iter().filter_map(|variable| Some(self.get(variable)?.expr.clone())).unique().collect()
    }

    pub fn builder(&self) -> Result<LogicalPlanBuilder> {
        let tests = conjunction(self.required.iter().cloned().map(Expr::is_not_null));
        Ok(tests.into_iter().try_fold(self.plan.clone().into(), LogicalPlanBuilder::filter)?)
    }

    pub fn with_plan(self, plan: LogicalPlanBuilder) -> Result<Self> {
        Ok(Self { plan: plan.build()?, terms: self.terms, required: Vec::new() })
    }

    pub fn filter(self, test: Expr) -> Result<Self> {
        Ok(Self { plan: LogicalPlanBuilder::from(self.plan).filter(test)?.build()?, ..self })
    }

    pub fn distinct(self) -> Result<Self> {
        let keys = self.terms.iter().map(|(_, term)| term.expr.clone()).unique().collect_vec();
        let plan = match keys.is_empty() {
            true => self.builder()?.limit(0, Some(1))?,
            false => LogicalPlan::Aggregate(Aggregate::try_new(
                Arc::new(self.builder()?.build()?),
                keys,
                Vec::new(),
            )?)
            .into(),
        };
        self.with_plan(plan)
    }

    /// For each variable of both: that the two agree, or that one has no value.
    pub fn compatible(&self, other: &Self) -> Vec<Expr> {
        let agree = |(name, ours): &(Variable, Term)| {
            let theirs = other.get(name)?;
            let lacking = [ours, theirs].into_iter().filter(|term| term.optional);
            Some(lacking.fold(ours.same(theirs), |test, term| test.or(term.expr.clone().is_null())))
        };
        self.terms.iter().filter_map(agree).collect()
    }

    pub fn joined(&self, other: &Self, kind: JoinType, on: Vec<Expr>) -> Result<LogicalPlanBuilder> {
        Ok(self.builder()?.join_on(
            other.builder()?.build()?,
            kind,
            [conjunction(on).unwrap_or(lit(true))],
        )?)
    }

    /// The variables of both, over the columns of both.
    pub fn merged(&self, other: &Self, other_is_optional: bool) -> Vec<(Variable, Term)> {
        let mut terms = self.terms.clone();
        for (name, theirs) in &other.terms {
            let theirs = Term { optional: theirs.optional || other_is_optional, ..theirs.clone() };
            match terms.iter_mut().find(|(own, _)| own == name).map(|(_, term)| term) {
                // Where both have a value, the vertex says more of it than a spelling does.
                Some(ours) if !theirs.optional && matches!(theirs.kind, Kind::Node(..)) => *ours = theirs,
                Some(ours) if !ours.optional => {}
                Some(ours) => {
                    let kind = Kind::common([&ours.kind, &theirs.kind]);
                    *ours = Term {
                        expr: coalesce(vec![ours.to(&kind).expr, theirs.to(&kind).expr]),
                        kind,
                        ..theirs
                    };
                }
                None => terms.push((name.clone(), theirs)),
            }
        }
        terms
    }
}

impl Lowering<'_> {
    fn column_for(&self, variable: &Variable) -> String {
        self.fresh(variable.name().unwrap_or("hidden"))
    }

    /// Makes each term a column of a new name.
    pub(super) fn project(
        &self,
        plan: LogicalPlanBuilder,
        mut terms: Vec<(Variable, Term)>,
    ) -> Result<Solutions> {
        let mut columns = Vec::new();
        for (name, term) in &mut terms {
            if let Kind::Value(kind) = &mut term.kind {
                *kind = term.expr.get_type(plan.schema())?;
            }
            let name = self.column_for(name);
            columns.push(std::mem::replace(&mut term.expr, column(&name)).alias(name));
        }
        Ok(Solutions { plan: plan.project(columns)?.build()?, terms, required: Vec::new() })
    }

    /// Drops all other variables.
    pub(super) fn only(&self, rows: &Solutions, variables: &[Variable]) -> Result<Solutions> {
        self.project(
            rows.builder()?,
            variables.iter().unique().map(|own| (own.clone(), rows.term(own))).collect(),
        )
    }

    /// Sets a variable. The other columns keep their names.
    pub(super) fn bind(&self, rows: &mut Solutions, variable: &Variable, term: Term) -> Result<Term> {
        let (name, own) =
            (self.column_for(variable), rows.plan.schema().columns().into_iter().map(Expr::Column));
        let columns = own.chain([term.expr.alias(&name)]).collect_vec();
        rows.plan = LogicalPlanBuilder::from(rows.plan.clone()).project(columns)?.build()?;
        let kind = match term.kind {
            Kind::Value(_) => Kind::Value(column(&name).get_type(rows.plan.schema())?),
            kind => kind,
        };
        let term = Term { expr: column(&name), kind, optional: term.optional };
        rows.terms.retain(|(other, _)| other != variable);
        rows.terms.push((variable.clone(), term.clone()));
        Ok(term)
    }

    pub(super) fn join(
        &self,
        left: &Solutions,
        right: &Solutions,
        kind: JoinType,
        more: Option<Expr>,
    ) -> Result<Solutions> {
        let on = left.compatible(right).into_iter().chain(more).collect();
        self.project(left.joined(right, kind, on)?, left.merged(right, kind == JoinType::Left))
    }

    pub(super) fn union(&self, mut branches: Vec<Solutions>) -> Result<Solutions> {
        if branches.len() < 2 {
            return branches.pop().map_or_else(|| Solutions::unit(false), Ok);
        }
        let names = branches.iter().flat_map(|rows| &rows.terms).map(|(name, _)| name).unique();
        let common = |name: &Variable| {
            let terms = branches.iter().map(|rows| rows.term(name)).collect_vec();
            let (kind, optional) =
                (Kind::common(terms.iter().map(|term| &term.kind)), terms.iter().any(|term| term.optional));
            let own = self.column_for(name);
            ((name.clone(), Term { expr: column(&own), kind, optional }), own)
        };
        let (terms, columns): (Vec<_>, Vec<_>) = names.map(common).unzip();
        let branch = |rows: &Solutions| {
            let own = |((name, all), column): (&(Variable, Term), &String)| {
                rows.term(name).to(&all.kind).expr.alias(column)
            };
            // A union needs a column.
            let columns =
                terms.iter().zip(&columns).map(own).chain(terms.is_empty().then(|| lit(true).alias("row")));
            Ok(rows.builder()?.project(columns)?.build()?)
        };
        let plan = union(branches.iter().map(branch).collect::<Result<_>>()?)?;
        self.project(plan.into(), terms)
    }
}
