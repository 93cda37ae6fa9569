//! The members of all partitions as one table, with their attributes and their partition's totals.
//!
//! The paths `?author (wrote) ?paper (published_in) ?venue`, grouped by venue, give a row for each path. A
//! `@Path-Partition` keeps those, and a `@PC-Partition` of authors keeps each author once in each venue.
//!
//! A total takes each value once for the vertex that has it. A paper with two authors is on two paths, but
//! `SUM, {?citations}` counts its citations once, because the pattern `?paper @citations ?citations` says whose they are.

use datafusion::logical_expr::{JoinType, Operator};
use graphcube_error::Result;
use graphcube_planner::refuse;
use itertools::Itertools;

use super::clause::{Clause, Partitioning, Total};
use super::{check_known, node, partition};
use crate::sparql::Lowering;
use crate::sparql::solutions::Solutions;
use crate::sparql::syntax::{Aggregate, Aggregation, Element, Expression, Function, LOCAL, Variable, Verb};
use crate::sparql::terms::Term;

/// Each variable that stands as an object with its subject, and each that is computed with those that it is from.
fn owners(group: &[Element]) -> Vec<(Variable, Variable)> {
    let own = |element: &Element| match element {
        Element::Triple(triple) => {
            Vec::from_iter(triple.object.variable().cloned().zip(triple.subject.variable().cloned()))
        }
        Element::Bind(variable, value) => {
            value.variables().into_iter().map(|used| (variable.clone(), used.clone())).collect()
        }
        Element::Union(groups) => groups.iter().flat_map(|group| owners(group)).collect(),
        Element::Optional(group) | Element::Select(_, group) => owners(group),
        Element::Search(_) | Element::Values(_) | Element::Minus(_) | Element::Filter(_) => Vec::new(),
    };
    group.iter().flat_map(own).collect()
}

/// The paths or nodes in each partition, before any operation.
struct Members {
    rows: Solutions,
    /// The variables of the path, or just that of the node.
    vertices: Vec<Variable>,
    owners: Vec<(Variable, Variable)>,
    /// Those that are the same as `?partition`, and as `?node`.
    key: Variable,
    node: Variable,
}

impl Members {
    /// The vertices that a variable is, or is an attribute of.
    fn vertices_of(&self, variable: &Variable) -> Vec<Variable> {
        let is_vertex = |own: &Variable| self.vertices.contains(own) || *own == partition();
        let resolve = |own: &Variable| if *own == node() { self.node.clone() } else { own.clone() };
        let (mut all, mut next) = (vec![resolve(variable)], 0);
        while let Some(own) = all.get(next).cloned() {
            let owners = self.owners.iter().filter(|(owned, _)| *owned == own && !is_vertex(&own));
            all = all.into_iter().chain(owners.map(|(_, owner)| resolve(owner))).unique().collect();
            next += 1;
        }
        all.into_iter().filter(is_vertex).collect()
    }

    /// Whether `variable` is about no vertices but these and the partition.
    fn is_within(&self, variable: &Variable, vertices: &[&Variable]) -> bool {
        vertices.contains(&variable)
            || self.vertices_of(variable).iter().all(|own| vertices.contains(&own) || *own == partition())
    }
}

pub(super) struct Partitioned {
    pub rows: Solutions,
    /// The variables that are about a partition as a whole, and those that are about its members or paths.
    pub of_partition: Vec<Variable>,
    pub of_members: Vec<Variable>,
}

impl Lowering<'_> {
    fn members(&self, clause: &Clause) -> Result<Members> {
        let (condition, vertices, key, item) =
            match (&clause.partitioning, &clause.path, &clause.group_by, &clause.item) {
                (Some(Partitioning::Nodes(condition)), ..) => (condition, vec![node()], partition(), node()),
                (Some(Partitioning::Items), Some(_), Some(_), None) => {
                    refuse!("a @PC-Partition needs a @partition-item, such as 'distinct ?author'")
                }
                (_, Some(path), Some(key), item) => {
                    (&path.patterns, path.vertices.clone(), key.clone(), item.as_ref().unwrap_or(key).clone())
                }
                _ => refuse!("a partition of paths needs a @regular-expression and a @groupBy"),
            };
        let group = [&condition[..], &clause.patterns].concat();
        let mut rows = self.group(&group, None)?;
        for (variable, same) in
            [(partition(), &key), (node(), &item)].into_iter().filter(|(own, same)| own != *same)
        {
            check_known(&rows, same)?;
            let term = rows.term(same);
            rows.required.extend(term.optional.then(|| term.expr.clone()));
            self.bind(&mut rows, &variable, Term { optional: false, ..term })?;
        }
        Ok(Members { rows, vertices, owners: owners(&group), key, node: item })
    }

    /// Gives members their declared attributes, as far as those are `wanted`. One that is `inserted` may be new.
    fn declare(
        &self,
        members: &mut Members,
        clause: &Clause,
        wanted: &[Variable],
        inserted: &[Variable],
    ) -> Result<()> {
        for (attribute, variable) in clause.declared.iter().filter(|(_, variable)| wanted.contains(variable))
        {
            let is_known = match attribute.strip_prefix(LOCAL) {
                Some(name) => self.is_predicate(name),
                None => self.tables.triples().is_some(),
            };
            if is_known || !inserted.contains(variable) {
                let pattern = Element::triple(&node(), Verb::Iri(attribute.clone()), variable);
                members.rows = self.continued(members.rows.clone(), &[Element::Optional(vec![pattern])])?;
            }
            members.owners.push((variable.clone(), node()));
        }
        Ok(())
    }

    /// The partitions in whose vertices' text each word stands somewhere.
    fn covering(&self, members: &Members, words: &[String], vertices: &[Variable]) -> Result<Solutions> {
        let text = self.hidden();
        let texts = |vertex: &Variable| {
            let is_rdf = members.rows.term(vertex).kind.is_spelled() && self.tables.triples().is_some();
            let verb = if is_rdf { Verb::Variable(self.hidden()) } else { Verb::AnyText };
            let rows = self.only(&members.rows, &[partition(), vertex.clone()])?.distinct()?;
            self.continued(rows, &[Element::triple(vertex, verb, &text)])
        };
        let [zero, one] = ["0", "1"].map(|number| Expression::typed(number, "integer"));
        let occurrences = |word: &String| {
            let found = Function::Regex.of([
                (&text).into(),
                Expression::text(&format!(r"\b{word}\b")),
                Expression::text("i"),
            ]);
            let value = Some(Function::If.of([found, one.clone(), zero.clone()]));
            Aggregate { variable: self.hidden(), function: Aggregation::Sum, value, distinct: false }
        };
        let counts = words.iter().map(occurrences).collect_vec();
        let occurs = |count: &Aggregate| {
            Element::Filter(
                Function::Compare(vec![Operator::Gt]).of([(&count.variable).into(), zero.clone()]),
            )
        };
        let counted =
            self.grouped(self.union(vertices.iter().map(texts).try_collect()?)?, &[partition()], &counts)?;
        self.only(&self.continued(counted, &counts.iter().map(occurs).collect_vec())?, &[partition()])
    }

    /// A row for each partition with these totals, which are over the same rows.
    fn totals(&self, members: &Members, alike: &[&Total]) -> Result<Solutions> {
        let Total { over, filter, .. } = alike[0];
        let mut variables = vec![partition()];
        for variable in over {
            check_known(&members.rows, variable)?;
            variables.extend(members.vertices_of(variable).into_iter().chain([variable.clone()]));
        }
        let passing = self.filtered(members.rows.clone(), &Vec::from_iter(filter))?;
        let aggregate = |total: &&Total| Aggregate {
            variable: total.variable.clone(),
            function: total.function.clone(),
            value: Some((&over[0]).into()),
            distinct: false,
        };
        self.grouped(
            self.only(&passing, &variables)?.distinct()?,
            &[partition()],
            &alike.iter().map(aggregate).collect_vec(),
        )
    }

    /// `is_plain` says that only distinct rows of the `wanted` variables matter, and that no operation follows.
    pub(super) fn partitioned(
        &self,
        clause: &Clause,
        wanted: &[Variable],
        inserted: &[Variable],
        is_plain: bool,
    ) -> Result<Partitioned> {
        let mut members = self.members(clause)?;
        let totals = clause.totals.iter().filter(|total| wanted.contains(&total.variable)).collect_vec();
        let read = totals
            .iter()
            .flat_map(|total| total.over.iter().chain(total.filter.iter().flat_map(Expression::variables)));
        self.declare(&mut members, clause, &wanted.iter().chain(read).cloned().collect_vec(), inserted)?;

        let is_paths = matches!(clause.partitioning, Some(Partitioning::Paths));
        let mut all = members.rows.variables();
        all.extend(
            clause.declared.iter().map(|(_, own)| own).filter(|own| members.rows.get(own).is_some()).cloned(),
        );
        let kept =
            all.iter().filter(|own| is_paths || members.is_within(own, &[&members.key, &members.node]));
        let kept = self.only(&members.rows, &kept.cloned().collect_vec())?;
        let keys_and_totals = [partition(), members.key.clone()]
            .into_iter()
            .chain(totals.iter().map(|total| total.variable.clone()))
            .collect_vec();
        let mut batches =
            totals.chunk_by(|a, b| a.over == b.over && a.filter.is_none() && b.filter.is_none()).peekable();

        // If only totals are wanted, one with no filter has a row for every partition, and members are not needed.
        let is_enough = is_plain && wanted.iter().all(|variable| keys_and_totals.contains(variable));
        let mut rows = match batches.next_if(|first| is_enough && first[0].filter.is_none()) {
            Some(first) => {
                let mut rows = self.totals(&members, first)?;
                let key = rows.term(&partition());
                self.bind(&mut rows, &members.key, key).map(|_| rows)?
            }
            None if matches!(clause.partitioning, Some(Partitioning::Items)) => kept.distinct()?,
            None => kept,
        };
        for alike in batches {
            rows = self.join(&rows, &self.totals(&members, alike)?, JoinType::Left, None)?;
            for total in alike
                .iter()
                .filter(|own| !matches!(own.function, Aggregation::Avg | Aggregation::Min | Aggregation::Max))
            {
                let or_zero =
                    Function::Coalesce.of([(&total.variable).into(), Expression::typed("0", "integer")]);
                rows = self.set(rows, &total.variable, &or_zero)?;
            }
        }
        if !clause.keywords.is_empty() {
            let searched = if is_paths { &members.vertices[..] } else { std::slice::from_ref(&members.node) };
            rows = self.join(
                &rows,
                &self.covering(&members, &clause.keywords, searched)?,
                JoinType::Inner,
                None,
            )?;
        }
        let (of_partition, of_members): (Vec<_>, Vec<_>) =
            all.into_iter().partition(|own| members.is_within(own, &[&members.key]));
        Ok(Partitioned { rows, of_partition: [of_partition, keys_and_totals].concat(), of_members })
    }
}
