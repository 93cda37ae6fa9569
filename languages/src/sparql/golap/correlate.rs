//! `correlate`, which infers an edge for each ordered pair of members that share a partition.
//!
//! ```text
//! partition   node         ?m    ?n    ?partitions
//! paper 11    Ada, Ben     Ada   Ben   2                with FILTER(?m != ?n)
//! paper 12    Ada, Ben     Ben   Ada   2
//! ```
//!
//! That is a self-join on the partition, and a count. A pattern about `?m`, `?n` or the edge is about these pairs
//! wherever in the query it stands. It may use what a whole partition has, such as the paper's year, and then only the
//! partitions that pass are counted.

use datafusion::logical_expr::{JoinType, Operator};
use graphcube_error::Result;
use graphcube_planner::refuse;
use itertools::Itertools;

use super::clause::{attribute_variable, binding};
use super::partitions::Partitioned;
use super::syntax::Statement;
use super::{node, partition};
use crate::sparql::solutions::Solutions;
use crate::sparql::syntax::{
    Aggregate, Aggregation, Element, Expression, Function, Group, Node, Triple, Variable,
};
use crate::sparql::{Lowering, unsupported};

/// The number of partitions that a pair shares.
fn shared() -> Variable {
    Variable::named("partitions")
}

fn mentions(element: &Element, any: &[Variable]) -> bool {
    element.variables().into_iter().any(|variable| any.contains(variable))
}

/// Which of `elements` variables link to `known`, which gains theirs. A filter links nothing.
fn linked(elements: &[(&Element, bool)], known: &mut Vec<Variable>) -> Vec<bool> {
    let mut found = vec![false; elements.len()];
    let is_next = |at: usize, known: &[Variable]| match elements[at] {
        (Element::Filter(_), _) | (_, false) => false,
        (element, true) => mentions(element, known),
    };
    while let Some(next) = (0..elements.len()).find(|at| !found[*at] && is_next(*at, known)) {
        found[next] = true;
        known.extend(elements[next].0.variables().into_iter().cloned());
    }
    found
}

#[derive(Clone)]
pub(super) struct Correlation {
    ends: [Variable; 2],
    pub edge: Variable,
    pub patterns: Group,
    /// The `BIND`s that each shared partition after the first runs.
    again: Vec<(Variable, Expression)>,
    /// Each as the `BIND` of its variable.
    attributes: Group,
    /// The edge's `@type`.
    kind: Expression,
}

impl Correlation {
    pub fn new(ends: [Variable; 2], edge: Variable) -> Self {
        let (patterns, again, attributes) = Default::default();
        Self { ends, edge, patterns, again, attributes, kind: Expression::text("correlated") }
    }

    /// Adds a statement from between its braces.
    pub fn add(&mut self, statement: Statement) -> Result<()> {
        match statement {
            Statement::Patterns(group) => self.patterns.extend(group),
            Statement::Attribute(name, value) if name.eq_ignore_ascii_case("type") => self.kind = value,
            Statement::Attribute(name, value) => {
                self.attributes.extend(binding(attribute_variable(&name), value))
            }
            _ => refuse!(
                "a `correlate` holds only patterns and the attributes of its edge; move the rest out of it"
            ),
        }
        Ok(())
    }

    pub fn variables(&self) -> Vec<&Variable> {
        let again = self.again.iter().flat_map(|(_, value)| value.variables());
        let own = self.patterns.iter().chain(&self.attributes).flat_map(Element::variables);
        own.chain(again).chain(self.kind.variables()).collect()
    }

    /// Whether `test` is `EXISTS { ?m ?edge ?n }`, by which the paper asks if an earlier partition has made the edge.
    fn is_made_before(&self, test: &Expression) -> bool {
        let Expression::Exists(group) = test else { return false };
        let own = [&self.ends[0], &self.edge, &self.ends[1]];
        matches!(&group[..], [Element::Triple(triple)] if triple.variables().eq(own))
    }

    /// Takes what is about the edge itself out of the patterns of the `GOLAP`. `local` is what `:` stands for.
    fn take_edge(&mut self, inner: &mut Group, local: &str) -> Result<()> {
        let mut rest = std::mem::take(inner).into_iter().peekable();
        while let Some(element) = rest.next() {
            match element {
                Element::Triple(Triple { subject, verb, object })
                    if subject.variable() == Some(&self.edge) =>
                {
                    let (name, value) = match (verb.iri().and_then(|iri| iri.strip_prefix(local)), object) {
                        (_, Node::Iri(iri)) if verb.is_type() => {
                            ("type", Expression::text(iri.strip_prefix(local).unwrap_or(&iri)))
                        }
                        (_, other) if verb.is_type() => ("type", Expression::Node(other)),
                        (Some(name), other) => (name, Expression::Node(other)),
                        (None, _) => refuse!("write an attribute of {} like `@weight`", self.edge),
                    };
                    self.add(Statement::Attribute(name.to_owned(), value))?;
                }
                Element::Filter(Expression::Call(Function::Not, test)) if self.is_made_before(&test[0]) => {}
                Element::Optional(group)
                    if rest
                        .next_if(|next| matches!(next, Element::Filter(test) if self.is_made_before(test)))
                        .is_some() =>
                {
                    for element in group {
                        let Element::Bind(variable, value) = element else {
                            return unsupported("Anything but BIND for an edge that exists");
                        };
                        self.again.push((variable, value));
                    }
                }
                other => inner.push(other),
            }
        }
        Ok(())
    }

    /// Takes the patterns about its pairs from those of the `WHERE` and those of the `GOLAP`. What is left is about
    /// the members, which have the variables `of_members` from their partition's condition.
    pub fn take_own(
        &mut self,
        outer: &mut Group,
        inner: &mut Group,
        mut of_members: Vec<Variable>,
        local: &str,
    ) -> Result<()> {
        self.take_edge(inner, local)?;
        let own = [self.ends[0].clone(), self.ends[1].clone(), self.edge.clone(), shared()];
        // In the `WHERE`, a name that the path has too is about the path.
        let only_own = own.iter().filter(|variable| !of_members.contains(variable)).cloned().collect_vec();
        let is_own = outer.iter().map(|element| mentions(element, &only_own));
        let is_own = is_own.chain(inner.iter().map(|element| mentions(element, &own))).collect_vec();
        let all = || outer.iter().chain(inner.iter());
        let is_of_members = linked(&all().zip(is_own.iter().map(|is| !is)).collect_vec(), &mut of_members);
        let named = all().zip(&is_own).filter(|(_, is)| **is).flat_map(|(element, _)| element.variables());
        let mut of_pairs = named.chain(self.variables()).cloned().collect_vec();
        let is_linked = linked(&all().zip(is_of_members.iter().map(|is| !is)).collect_vec(), &mut of_pairs);
        of_pairs.retain(|variable| !of_members.contains(variable));
        let is_taken = all().enumerate().map(|(at, element)| match element {
            // Those of the `GOLAP` choose among the results anyway.
            Element::Filter(_) => at < outer.len() && (is_own[at] || mentions(element, &of_pairs)),
            _ => is_own[at] || is_linked[at],
        });
        let mut is_taken = is_taken.collect_vec().into_iter();
        let mut take =
            |group: &mut Group| group.extract_if(.., |_| is_taken.next() == Some(true)).collect_vec();
        self.patterns = [take(outer), take(inner), std::mem::take(&mut self.patterns)].concat();
        Ok(())
    }

    /// The `BIND`s of `again` as what they come to after all shared partitions.
    fn repeated(&self) -> Result<Vec<(&Variable, Expression)>> {
        let (count, one) = (Expression::from(&shared()), Expression::typed("1", "integer"));
        let further = Function::Arithmetic(Operator::Minus).of([count.clone(), one.clone()]);
        let is_repeated = Function::Compare(vec![Operator::Gt]).of([count, one]);
        let reads = |value: &Expression, from: usize| {
            self.again[from..].iter().any(|(target, _)| value.variables().contains(&target))
        };
        let closed = |at: usize| match &self.again[at] {
            (target, value) if !reads(value, at) => {
                Ok((target, Function::If.of([is_repeated.clone(), value.clone(), target.into()])))
            }
            (
                target,
                Expression::Call(add @ Function::Arithmetic(Operator::Plus | Operator::Minus), sides),
            ) if sides[0].variable() == Some(target) && !reads(&sides[1], 0) => {
                let all = Function::Arithmetic(Operator::Multiply).of([further.clone(), sides[1].clone()]);
                Ok((target, add.clone().of([target.into(), all])))
            }
            (target, _) => {
                unsupported(format!("A change of {target} in each partition, other than by a fixed step,"))
            }
        };
        match self.again.iter().map(|(target, _)| target).duplicates().next() {
            Some(twice) => unsupported(format!("Changing {twice} twice in each partition")),
            None => (0..self.again.len()).map(closed).collect(),
        }
    }
}

impl Lowering<'_> {
    /// `wanted` are the variables that the rest of the query uses.
    pub(super) fn correlate(
        &self,
        members: &Partitioned,
        correlation: &Correlation,
        wanted: &[Variable],
    ) -> Result<Solutions> {
        let Correlation { ends, edge, patterns, attributes, kind, .. } = correlation;
        let binding_ones =
            patterns.iter().chain(attributes).filter(|element| !matches!(element, Element::Filter(_)));
        let bound = binding_ones.flat_map(|element| match element {
            Element::Bind(variable, _) => vec![variable],
            other => other.variables(),
        });
        let bound = bound.chain(ends).chain([edge]).collect_vec();
        let used = correlation.variables().into_iter().unique().filter(|variable| !ends.contains(variable));
        let (of_partition, others): (Vec<_>, Vec<_>) =
            used.cloned().partition(|own| members.of_partition.contains(own));
        if let Some(open) = others.iter().find(|own| members.of_members.contains(own) && !bound.contains(own))
        {
            let [m, n] = ends;
            refuse!(
                "{open} is about one member, and a `correlate` has two; bind it by a pattern about {m} or {n}"
            );
        }

        let side = |end: &Variable, more: &[Variable]| {
            let own = [(partition(), partition()), (end.clone(), node())].into_iter();
            let own = own.chain(more.iter().map(|same| (same.clone(), same.clone()))).unique();
            let terms = own.map(|(variable, source)| (variable, members.rows.term(&source)));
            self.project(members.rows.builder()?, terms.collect())?.distinct()
        };
        let pairs =
            self.join(&side(&ends[0], &of_partition)?, &side(&ends[1], &[])?, JoinType::Inner, None)?;

        // Patterns wait until each pair is there once, unless they tell which of its partitions count.
        let mut known_late = vec![shared(), edge.clone()];
        known_late.extend(attributes.iter().filter_map(|own| own.variables().into_iter().next().cloned()));
        let (mut early, mut late) = (Group::new(), Group::new());
        for element in patterns.iter().sorted_by_key(|element| matches!(element, Element::Filter(_))) {
            if let Element::Bind(variable, _) = element {
                known_late.extend(mentions(element, &known_late).then(|| variable.clone()));
            }
            let is_late = of_partition.is_empty() || mentions(element, &known_late);
            if is_late { &mut late } else { &mut early }.push(element.clone());
        }
        let pairs = self.continued(pairs, &early)?;
        let tests = late.extract_if(.., |element| matches!(element, Element::Filter(_))).collect_vec();
        let last =
            attributes.iter().cloned().chain(binding(edge.clone(), kind.clone())).chain(tests).collect_vec();
        let repeated = correlation.repeated()?;
        let is_key = |variable: &Variable| {
            let is_used = wanted.contains(variable)
                || late.iter().chain(&last).any(|element| element.variables().contains(&variable))
                || repeated.iter().any(|(_, value)| value.variables().contains(&variable));
            if of_partition.contains(variable) { is_used } else { *variable != partition() }
        };
        let keys = pairs.variables().into_iter().filter(is_key).collect_vec();
        let (value, distinct) = (Some((&partition()).into()), !of_partition.is_empty());
        let count = Aggregate { variable: shared(), function: Aggregation::Count, value, distinct };
        let mut rows = self.continued(self.grouped(pairs, &keys, &[count])?, &late)?;
        for (variable, value) in &repeated {
            rows = self.set(rows, variable, value)?;
        }
        self.continued(rows, &last)
    }
}
