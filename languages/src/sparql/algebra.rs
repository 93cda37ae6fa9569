//! Plans the operators of SPARQL's algebra.
//!
//! Each gets as `context` the solutions that its own will be joined to. Those tell the labels of variables and
//! where searches start, and are passed on only where that cannot change the result of the join.

use std::sync::Arc;

use datafusion::functions_aggregate::expr_fn::min;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::utils::disjunction;
use datafusion::logical_expr::{
    Aggregate, Expr, ExprFunctionExt, JoinType, LogicalPlan, LogicalPlanBuilder, SortExpr, lit,
};
use graphcube_catalog::shape::column;
use graphcube_error::Result;
use itertools::Itertools;
use spargebra::algebra::{Expression, GraphPattern, OrderExpression};
use spargebra::term::{GroundTerm, NamedNodePattern, TriplePattern, Variable};

use super::solutions::Solutions;
use super::terms::{Kind, Term};
use super::triples::{components, variables_of};
use super::{LOCAL, Lowering, paths, tokens, unsupported};

fn names(variables: &[Variable]) -> Vec<&str> {
    variables.iter().map(Variable::as_str).collect()
}

/// Takes a join apart into its triple patterns and the rest.
fn flatten(pattern: GraphPattern, triples: &mut Vec<TriplePattern>, others: &mut Vec<GraphPattern>) {
    match pattern {
        GraphPattern::Bgp { patterns } => triples.extend(patterns),
        GraphPattern::Join { left, right } => {
            [*left, *right].into_iter().for_each(|side| flatten(side, triples, others))
        }
        other => others.push(other),
    }
}

impl Lowering<'_> {
    pub(super) fn pattern(&self, pattern: &GraphPattern, context: Option<&Solutions>) -> Result<Solutions> {
        use GraphPattern::*;
        match pattern {
            Bgp { .. } | Join { .. } => self.join_all(pattern, context),
            Path { subject, path, object } => match paths::expand(self, subject, path, object) {
                Some(simpler) => self.pattern(&simpler, context),
                None => self.closure(subject, path, object, context),
            },
            LeftJoin { left, right, expression } => {
                self.optional(&self.pattern(left, context)?, right, expression.as_ref())
            }
            Filter { expr, inner } => {
                let mut rows = self.pattern(inner, context)?;
                let test = self.expression(&mut rows, expr)?.holds();
                rows.filter(test)
            }
            Union { left, right } => {
                self.union(vec![self.pattern(left, context)?, self.pattern(right, context)?])
            }
            Extend { inner, variable, expression } => {
                let mut rows = self.pattern(inner, context)?;
                let value = self.expression(&mut rows, expression)?;
                self.bind(&mut rows, variable.as_str(), value).map(|_| rows)
            }
            Minus { left, right } => {
                let left = self.pattern(left, context)?;
                let right = self.pattern(right, Some(&left))?;
                let both_have = |(name, ours): &(String, Term)| {
                    Some(ours.expr.clone().is_not_null().and(right.get(name)?.expr.clone().is_not_null()))
                };
                let overlap = disjunction(left.terms.iter().filter_map(both_have)).unwrap_or(lit(false));
                let plan = left.joined(
                    &right,
                    JoinType::LeftAnti,
                    [left.compatible(&right), vec![overlap]].concat(),
                )?;
                left.with_plan(plan)
            }
            Values { variables, bindings } => self.values(variables, bindings),
            OrderBy { inner, expression } => self.sorted(self.pattern(inner, None)?, expression),
            Project { inner, variables } => {
                let outer = self.outer.take();
                let rows = self.pattern(inner, None);
                self.outer.replace(outer);
                self.select(&rows?, &names(variables))
            }
            Distinct { inner } => self.distinct(inner),
            Reduced { inner } => self.pattern(inner, None),
            Slice { inner, start, length } => {
                let (rows, most) = (self.pattern(inner, None)?, 1 << 60);
                let plan = rows.builder()?.limit(*start.min(&most), length.map(|length| length.min(most)))?;
                rows.with_plan(plan)
            }
            Group { inner, variables, aggregates } => {
                self.group(self.pattern(inner, None)?, &names(variables), aggregates)
            }
            Service { name: NamedNodePattern::NamedNode(name), .. } if name.as_str().starts_with(LOCAL) => {
                self.given.take().map_or_else(|| unsupported("SERVICE"), Ok)
            }
            Service { .. } => unsupported("SERVICE"),
            Graph { .. } => unsupported("GRAPH"),
        }
    }

    /// Joins next a part that shares a variable with those before, and leaves searches until they have a start.
    fn join_all(&self, pattern: &GraphPattern, context: Option<&Solutions>) -> Result<Solutions> {
        let (mut triples, mut parts) = (Vec::new(), Vec::new());
        flatten(pattern.clone(), &mut triples, &mut parts);
        parts.extend(components(triples).into_iter().map(|patterns| GraphPattern::Bgp { patterns }));
        let mut rows: Option<Solutions> = None;
        let rank = |part: &GraphPattern, rows: Option<&Solutions>| {
            let mut variables = Vec::new();
            match part {
                GraphPattern::Bgp { patterns } => variables.extend(patterns.iter().flat_map(variables_of)),
                GraphPattern::Path { subject, object, .. } => {
                    variables.extend([subject, object].into_iter().filter_map(super::triples::variable))
                }
                other => other.on_in_scope_variable(|variable| variables.push(variable.as_str().to_owned())),
            }
            let is_apart = !variables.iter().any(|name| rows.is_some_and(|rows| rows.get(name).is_some()));
            let is_search = matches!(part, GraphPattern::Path { .. }) && variables.len() == 2;
            (!matches!(part, GraphPattern::Service { .. }), is_apart, is_search)
        };
        while let Some(next) = parts.iter().position_min_by_key(|part| rank(part, rows.as_ref().or(context)))
        {
            let found = match (parts.remove(next), rows.as_ref().or(context)) {
                (GraphPattern::Bgp { patterns }, context) => self.triples(patterns, context)?,
                (other, context) => self.pattern(&other, context)?,
            };
            rows = Some(match rows {
                Some(rows) => self.join(&rows, &found, JoinType::Inner, None)?,
                None => found,
            });
        }
        rows.map_or_else(|| Solutions::unit(true), Ok)
    }

    fn optional(
        &self,
        left: &Solutions,
        right: &GraphPattern,
        condition: Option<&Expression>,
    ) -> Result<Solutions> {
        let mut right = self.pattern(right, Some(left))?;
        let test = condition.map(|condition| self.across(left, &mut right, condition)).transpose()?;
        self.join(left, &right, JoinType::Left, test)
    }

    /// A condition on a row of `left` beside one of `right`. An `EXISTS` in it is about `right` alone.
    pub(super) fn across(
        &self,
        left: &Solutions,
        right: &mut Solutions,
        condition: &Expression,
    ) -> Result<Expr> {
        let is_left_only =
            |name: &String| left.get(name).is_some() && right.get(name).is_none_or(|term| term.optional);
        if !tokens::variables(&condition.to_string()).iter().any(is_left_only) {
            return Ok(self.expression(right, condition)?.holds());
        }
        let plan = left.joined(right, JoinType::Inner, Vec::new())?.build()?;
        let mut both =
            Solutions { plan: plan.clone(), terms: left.merged(right, false), required: Vec::new() };
        let test = self.expression(&mut both, condition)?.holds();
        if both.plan.schema() == plan.schema() {
            Ok(test)
        } else {
            unsupported("EXISTS in a FILTER that also uses variables from outside its group")
        }
    }

    fn values(&self, variables: &[Variable], bindings: &[Vec<Option<GroundTerm>>]) -> Result<Solutions> {
        let term = |value: &Option<GroundTerm>| match value {
            Some(GroundTerm::NamedNode(iri)) => self.named(iri.as_str()),
            Some(GroundTerm::Literal(value)) => Term::literal(value),
            None => Term::unbound(),
        };
        let rows = bindings.iter().map(|row| row.iter().map(term).collect_vec()).collect_vec();
        let own = |(n, variable): (usize, &Variable)| {
            let (kind, optional) =
                (Kind::common(rows.iter().map(|row| &row[n].kind)), rows.iter().any(|row| row[n].optional));
            let expr =
                if rows.is_empty() { Term::unbound().expr } else { column(&format!("column{}", n + 1)) };
            (variable.as_str().to_owned(), Term { expr, kind, optional })
        };
        let terms = variables.iter().enumerate().map(own).collect_vec();
        let typed = |row: &Vec<Term>| {
            row.iter()
                .zip(&terms)
                .map(|(value, (_, all))| value.to(&all.kind).expr)
                .chain([lit(true)])
                .collect()
        };
        let plan = if rows.is_empty() {
            LogicalPlanBuilder::empty(false)
        } else {
            LogicalPlanBuilder::values(rows.iter().map(typed).collect())?
        };
        self.project(plan, terms)
    }

    fn sort_keys(&self, rows: &mut Solutions, order: &[OrderExpression]) -> Result<Vec<SortExpr>> {
        let mut keys = Vec::new();
        for key in order {
            let (OrderExpression::Asc(value) | OrderExpression::Desc(value), ascends) =
                (key, matches!(key, OrderExpression::Asc(_)));
            let own = self
                .expression(rows, value)?
                .sort_keys()
                .into_iter()
                .filter(|key| key.as_literal().is_none());
            keys.extend(own.map(|key| key.sort(ascends, ascends)));
        }
        Ok(keys)
    }

    fn sorted(&self, mut rows: Solutions, order: &[OrderExpression]) -> Result<Solutions> {
        let keys = self.sort_keys(&mut rows, order)?;
        let plan = if keys.is_empty() { rows.builder()? } else { rows.builder()?.sort(keys)? };
        rows.with_plan(plan)
    }

    /// Grouping forgets the order, so that is applied afterwards.
    fn distinct(&self, pattern: &GraphPattern) -> Result<Solutions> {
        let GraphPattern::Project { inner, variables } = pattern else {
            return self.pattern(pattern, None)?.distinct();
        };
        let GraphPattern::OrderBy { inner, expression: order } = &**inner else {
            return self.pattern(pattern, None)?.distinct();
        };
        let (mut rows, names) = (self.pattern(inner, None)?, names(variables));
        if tokens::variables(&order.iter().join(" ")).iter().all(|used| names.contains(&used.as_str())) {
            return self.select(&self.sorted(self.select(&rows, &names)?.distinct()?, order)?, &names);
        }
        let (keys, place) = (self.sort_keys(&mut rows, order)?, self.fresh("place"));
        let numbered =
            rows.builder()?.window([row_number().order_by(keys).build()?.alias(&place)])?.build()?;
        let groups = names.iter().filter_map(|name| Some(rows.get(name)?.expr.clone())).collect();
        let first = Aggregate::try_new(Arc::new(numbered), groups, vec![min(column(&place)).alias("first")])?;
        let plan = LogicalPlanBuilder::from(LogicalPlan::Aggregate(first))
            .sort([column("first").sort(true, true)])?;
        self.select(&rows.with_plan(plan)?, &names)
    }
}
