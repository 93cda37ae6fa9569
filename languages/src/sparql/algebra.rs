//! Plans a group of patterns as joins, unions and filters.
//!
//! ```text
//! { FILTER(?n > 1)  ?a :calls ?b .  ?b :age ?n  OPTIONAL { ?b :team ?t } }
//! ```
//!
//! The two triples are joined in whichever order is best, the `OPTIONAL` is a left join to all before it, and the
//! filter holds for the whole group wherever it stands.
//!
//! A group gets as `context` the solutions that its own will be joined to. Those tell the labels of variables and
//! where searches start, and are passed on only where that cannot change the result of the join.

use datafusion::logical_expr::utils::disjunction;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlanBuilder, lit};
use graphcube_catalog::shape::column;
use graphcube_error::Result;
use graphcube_planner::refuse;
use itertools::Itertools;

use super::solutions::Solutions;
use super::syntax::{Element, Expression, Group, Node, Search, Select, Triple, Values, Variable};
use super::terms::{Kind, Term};
use super::triples::components;
use super::{Lowering, unsupported};

/// What can be joined in any order.
enum Part<'q> {
    /// Linked by their variables.
    Triples(Vec<Triple>),
    Search(&'q Search),
    Union(&'q [Group]),
    Values(&'q Values),
    Select(&'q Select, &'q Group),
}

/// The patterns of a group since its last `OPTIONAL`, `MINUS` or `BIND`.
#[derive(Default)]
struct Run<'q> {
    triples: Vec<Triple>,
    /// Each with its variables.
    parts: Vec<(Part<'q>, Vec<Variable>)>,
}

impl<'q> Run<'q> {
    /// Whether `element` was one to add.
    fn add(&mut self, element: &'q Element) -> bool {
        let is_part = |element: &Element| {
            !matches!(
                element,
                Element::Optional(_) | Element::Minus(_) | Element::Bind(..) | Element::Filter(_)
            )
        };
        let part = match element {
            Element::Triple(triple) => {
                self.triples.push(triple.clone());
                return true;
            }
            Element::Union(groups) => match &groups[..] {
                // Braces around mere joins change nothing.
                [only] if only.iter().all(is_part) => return only.iter().all(|element| self.add(element)),
                _ => Part::Union(groups),
            },
            Element::Search(search) => Part::Search(search),
            Element::Values(values) => Part::Values(values),
            Element::Select(select, group) => Part::Select(select, group),
            Element::Optional(_) | Element::Minus(_) | Element::Bind(..) | Element::Filter(_) => {
                return false;
            }
        };
        self.parts.push((part, element.variables().into_iter().cloned().collect()));
        true
    }
}

fn filters(group: &[Element]) -> Vec<&Expression> {
    group
        .iter()
        .filter_map(|element| if let Element::Filter(test) = element { Some(test) } else { None })
        .collect()
}

impl Lowering<'_> {
    pub(super) fn group(&self, group: &[Element], context: Option<&Solutions>) -> Result<Solutions> {
        self.filtered(self.unfiltered(None, group, context)?, &filters(group))
    }

    /// Plans a group as if it began with patterns that gave `rows`.
    pub(super) fn continued(&self, rows: Solutions, group: &[Element]) -> Result<Solutions> {
        self.filtered(self.unfiltered(Some(rows), group, None)?, &filters(group))
    }

    pub(super) fn filtered(&self, mut rows: Solutions, tests: &[&Expression]) -> Result<Solutions> {
        self.condition(&mut rows, tests)?.into_iter().try_fold(rows, Solutions::filter)
    }

    fn unfiltered(
        &self,
        mut rows: Option<Solutions>,
        group: &[Element],
        context: Option<&Solutions>,
    ) -> Result<Solutions> {
        let mut run = Run::default();
        for element in group {
            if run.add(element) {
                continue;
            }
            let mut before = || self.join_all(rows.take(), std::mem::take(&mut run), context);
            rows = Some(match element {
                Element::Optional(right) => self.optional(&before()?, right)?,
                Element::Minus(right) => self.minus(before()?, right)?,
                Element::Bind(variable, value) => self.extended(before()?, variable, value)?,
                // It waits for the end of the group.
                _ => continue,
            });
        }
        self.join_all(rows, run, context)
    }

    /// Joins next a part that shares a variable with those before, and leaves searches until they have a start.
    fn join_all(
        &self,
        mut rows: Option<Solutions>,
        run: Run,
        context: Option<&Solutions>,
    ) -> Result<Solutions> {
        let Run { triples, mut parts } = run;
        parts.extend(components(triples).into_iter().map(|linked| {
            let variables = linked.iter().flat_map(Triple::variables).cloned().collect();
            (Part::Triples(linked), variables)
        }));
        let rank = |(part, variables): &(Part, Vec<Variable>), rows: Option<&Solutions>| {
            let is_apart = !variables.iter().any(|name| rows.is_some_and(|rows| rows.get(name).is_some()));
            (is_apart, matches!(part, Part::Search(_)) && variables.len() == 2)
        };
        while let Some(next) = parts.iter().position_min_by_key(|part| rank(part, rows.as_ref().or(context)))
        {
            let context = rows.as_ref().or(context);
            let found = match parts.remove(next).0 {
                Part::Triples(triples) => self.triples(triples, context)?,
                Part::Search(search) => self.search(search, context)?,
                Part::Union(groups) => {
                    self.union(groups.iter().map(|own| self.group(own, context)).try_collect()?)?
                }
                Part::Values(values) => self.values(values)?,
                Part::Select(select, group) => self.subquery(select, group)?,
            };
            rows = Some(match rows {
                Some(rows) => self.join(&rows, &found, JoinType::Inner, None)?,
                None => found,
            });
        }
        rows.map_or_else(|| Solutions::unit(true), Ok)
    }

    /// Its variables are its own, even within an `EXISTS`.
    fn subquery(&self, select: &Select, group: &[Element]) -> Result<Solutions> {
        let outer = self.outer.take();
        let rows = self.select(self.group(group, None)?, select);
        self.outer.replace(outer);
        rows
    }

    /// `BIND` and `AS`.
    pub(super) fn extended(
        &self,
        mut rows: Solutions,
        variable: &Variable,
        value: &Expression,
    ) -> Result<Solutions> {
        if rows.get(variable).is_some() {
            refuse!("{variable} has a value already; give the new one another name");
        }
        self.invented.borrow_mut().push(variable.clone());
        let value = self.expression(&mut rows, value)?;
        self.bind(&mut rows, variable, value).map(|_| rows)
    }

    fn optional(&self, left: &Solutions, right: &[Element]) -> Result<Solutions> {
        let (right, test) = self.beside(left, right)?;
        self.join(left, &right, JoinType::Left, test)
    }

    fn minus(&self, left: Solutions, right: &[Element]) -> Result<Solutions> {
        let right = self.group(right, Some(&left))?;
        let both_have = |(name, ours): &(Variable, Term)| {
            Some(ours.expr.clone().is_not_null().and(right.get(name)?.expr.clone().is_not_null()))
        };
        let Some(overlap) = disjunction(left.terms.iter().filter_map(both_have)) else { return Ok(left) };
        let plan =
            left.joined(&right, JoinType::LeftAnti, [left.compatible(&right), vec![overlap]].concat())?;
        left.with_plan(plan)
    }

    /// The solutions of an `OPTIONAL` or `EXISTS`, and what is left of its filters, which can see a row of `left` too.
    pub(super) fn beside(&self, left: &Solutions, group: &[Element]) -> Result<(Solutions, Option<Expr>)> {
        let right = self.unfiltered(None, group, Some(left))?;
        let is_left_only =
            |name: &Variable| left.get(name).is_some() && right.get(name).is_none_or(|term| term.optional);
        let (across, own): (Vec<_>, Vec<_>) =
            filters(group).into_iter().partition(|test| test.variables().into_iter().any(is_left_only));
        let right = self.filtered(right, &own)?;
        if across.is_empty() {
            return Ok((right, None));
        }
        let plan = left.joined(&right, JoinType::Inner, Vec::new())?.build()?;
        let mut both =
            Solutions { plan: plan.clone(), terms: left.merged(&right, false), required: Vec::new() };
        let test = self.condition(&mut both, &across)?;
        if both.plan.schema() != plan.schema() {
            return unsupported(
                "EXISTS, RAND or UUID in a FILTER that also uses variables from outside its group",
            );
        }
        Ok((right, test))
    }

    pub(super) fn values(&self, Values { variables, rows }: &Values) -> Result<Solutions> {
        self.invented.borrow_mut().extend(variables.iter().cloned());
        let term =
            |value: &Option<Node>| value.as_ref().map_or_else(Term::unbound, |node| self.constant(node));
        let rows = rows.iter().map(|row| row.iter().map(term).collect_vec()).collect_vec();
        let own = |(n, variable): (usize, &Variable)| {
            let (kind, optional) =
                (Kind::common(rows.iter().map(|row| &row[n].kind)), rows.iter().any(|row| row[n].optional));
            let expr =
                if rows.is_empty() { Term::unbound().expr } else { column(&format!("column{}", n + 1)) };
            (variable.clone(), Term { expr, kind, optional })
        };
        let terms = variables.iter().enumerate().map(own).collect_vec();
        // A row needs a column, and may have no variable.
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
}
