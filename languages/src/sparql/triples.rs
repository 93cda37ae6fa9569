//! Triple patterns. Those with names of the prefix `:` go to `vertices`, and the others read the table of triples.
//!
//! `?a foaf:knows ?b . ?b foaf:age 31` is two scans of that table and a join, starting with the pattern that has the
//! fewest variables and the rarest predicate. If the query also gives the classes of `?a` and `?b`, and labels hold
//! all that it asks for, it reads those instead, so that views can answer.

use std::sync::Arc;

use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{JoinType, LogicalPlan};
use graphcube_catalog::pattern::matches::matches;
use graphcube_catalog::pattern::schema::value;
use graphcube_catalog::table::BaseTable;
use graphcube_error::{Error, Result};
use graphcube_planner::pattern::{Element, Pattern, Property};
use graphcube_planner::rdf::{RESOURCE, TYPE, Terms};
use graphcube_planner::spec::{Rdf, Role};
use graphcube_planner::{names, refuse};
use itertools::Itertools;

use super::Lowering;
use super::solutions::Solutions;
use super::syntax::{LOCAL, Node, Triple, Verb};
use super::terms::{Kind, Term};

/// The sets of triple patterns that variables link.
pub(super) fn components(mut triples: Vec<Triple>) -> Vec<Vec<Triple>> {
    let mut all = Vec::new();
    while !triples.is_empty() {
        let (mut linked, mut next) = (vec![triples.remove(0)], 0);
        while let Some(own) = linked.get(next).cloned() {
            linked.extend(
                triples.extract_if(.., |other| other.variables().any(|name| own.variables().contains(name))),
            );
            next += 1;
        }
        all.push(linked);
    }
    all
}

/// Whether a table holds just what its triples say.
fn is_faithful(table: &BaseTable) -> bool {
    let spec = &table.table.spec;
    spec.filter.is_none()
        && table.ends().iter().all(|end| is_faithful(end))
        && spec.derive.keys().all(|derived| match &spec.rdf {
            Some(Rdf::Class { properties, .. }) => {
                !properties.keys().map(String::as_str).chain(["id"]).any(|own| names::same(own, derived))
            }
            _ => !["subject", "object"].iter().any(|own| names::same(own, derived)),
        })
        && match &spec.role {
            Role::Vertex { keep_first, .. } => !keep_first,
            Role::Edge(edge) => edge.directed,
        }
}

impl Lowering<'_> {
    /// An IRI as a term, with a table's or column's name as that spells it.
    pub(super) fn named(&self, iri: &str) -> Term {
        let tables = self.tables.0.iter().map(|table| crate::cypher::lower::type_name(table));
        let known =
            tables.chain(self.tables.0.iter().flat_map(|table| table.model.columns())).unique().collect_vec();
        let found = iri.strip_prefix(LOCAL).and_then(|name| names::find(name, &known));
        found.map_or_else(|| Term::iri(iri), |found| Term::name(known[found]))
    }

    /// A variable has no value here.
    pub(super) fn constant(&self, node: &Node) -> Term {
        match node {
            Node::Iri(iri) => self.named(iri),
            Node::Literal(term) => Term::stored(term),
            Node::Variable(_) => Term::unbound(),
        }
    }

    /// The rows in which each term is its constant, or the same as the others of its variable.
    pub(super) fn constrain(&self, plan: LogicalPlan, found: Vec<(Node, Term)>) -> Result<Solutions> {
        let (mut rows, mut tests) = (Solutions { plan, terms: Vec::new(), required: Vec::new() }, Vec::new());
        for (wanted, term) in found {
            match wanted.variable() {
                Some(name) if rows.get(name).is_none() => rows.terms.push((name.clone(), term)),
                Some(name) => tests.push(rows.term(name).same(&term)),
                None => tests.push(term.same(&self.constant(&wanted))),
            }
        }
        let rows = conjunction(tests).into_iter().try_fold(rows, Solutions::filter)?;
        let mut rows = self.project(rows.plan.into(), rows.terms)?;
        for (_, term) in rows.terms.iter_mut().filter(|(_, term)| term.optional) {
            term.optional = false;
            rows.required.push(term.expr.clone());
        }
        Ok(rows)
    }

    /// Patterns that variables link.
    pub(super) fn triples(&self, patterns: Vec<Triple>, context: Option<&Solutions>) -> Result<Solutions> {
        let is_local = |triple: &Triple| match (&triple.verb, triple.object.iri()) {
            (verb, Some(class)) if verb.is_type() => class.starts_with(LOCAL),
            (Verb::Iri(iri), _) if iri != TYPE => iri.starts_with(LOCAL),
            (Verb::Iri(_) | Verb::Variable(_), _) => self.tables.triples().is_none(),
            (Verb::Table(_) | Verb::Column(_) | Verb::AnyText, _) => true,
        };
        let patterns = self.of_tables(&patterns).unwrap_or(patterns);
        let (of_tables, mut of_rdf): (Vec<_>, Vec<_>) = patterns.into_iter().partition(is_local);
        let mut rows = (!of_tables.is_empty()).then(|| self.vertices(&of_tables, context)).transpose()?;
        let Some(table) = self.tables.triples() else {
            let named = of_rdf.iter().find_map(|triple| {
                if triple.verb.is_type() { triple.object.iri() } else { triple.verb.iri() }
            });
            if let Some(iri) = named {
                refuse!(
                    "this cube has no RDF for `<{iri}>`; name its labels, edge types and columns like `:name`"
                );
            }
            return rows.map_or_else(|| Solutions::unit(true), Ok);
        };
        let rank = |triple: &Triple, rows: Option<&Solutions>| {
            let is_apart = !triple.variables().any(|name| rows.is_some_and(|rows| rows.get(name).is_some()));
            let size = |iri: &str| table.table.predicates.get(iri).map_or(0, |known| known.triples);
            (is_apart, triple.variables().count(), triple.verb.iri().map_or(u64::MAX, size))
        };
        while let Some(next) = of_rdf.iter().position_min_by_key(|triple| rank(triple, rows.as_ref())) {
            let found = self.scan(table, &of_rdf.remove(next))?;
            rows = Some(match rows {
                Some(rows) => self.join(&rows, &found, JoinType::Inner, None)?,
                None => found,
            });
        }
        rows.map_or_else(|| Solutions::unit(true), Ok)
    }

    fn scan(&self, table: &BaseTable, triple: &Triple) -> Result<Solutions> {
        let columns = ["subject", "predicate", "object"]
            .map(|name| Property { of: Element::Node(0), column: Some(name.into()) });
        let plan =
            matches(self.tables, &Pattern::new(vec![table.name().into()], Vec::new(), []), columns.to_vec())?;
        let objects = triple
            .verb
            .iri()
            .and_then(|iri| table.table.predicates.get(iri))
            .map_or(Terms::Mixed, |known| known.objects);
        let terms = columns.iter().zip([Terms::Resources, Terms::Resources, objects]);
        let terms = terms.map(|(column, terms)| Term {
            expr: value(column),
            kind: Kind::Rdf(terms),
            optional: false,
        });
        let verb = match &triple.verb {
            Verb::Variable(variable) => variable.into(),
            Verb::Iri(iri) => Node::Iri(iri.clone()),
            Verb::Table(_) | Verb::Column(_) | Verb::AnyText => {
                return Err(Error::internal("a table among triples"));
            }
        };
        // A predicate need not be a node of the graph.
        self.invented.borrow_mut().extend(triple.verb.variable().cloned());
        self.constrain(
            plan,
            [triple.subject.clone(), verb, triple.object.clone()].into_iter().zip(terms).collect(),
        )
    }

    /// The same patterns over labels and edge types, if those hold all that they ask for. Views can then answer.
    fn of_tables(&self, patterns: &[Triple]) -> Option<Vec<Triple>> {
        let faithful = || self.tables.0.iter().filter(|table| is_faithful(table));
        let is_class = |table: &&Arc<BaseTable>, wanted: &str| matches!(&table.table.spec.rdf, Some(Rdf::Class { class, .. }) if class == wanted && class != RESOURCE);
        let label_of = |node: &Node| {
            let typed = patterns.iter().filter(|triple| triple.subject == *node && triple.verb.is_type());
            let class = typed.exactly_one().ok()?.object.iri()?;
            faithful().find(|table| is_class(table, class))
        };
        let over_tables = |triple: &Triple| {
            let (label, wanted) = (label_of(&triple.subject)?, triple.verb.iri()?);
            if wanted == TYPE {
                return Some(Triple {
                    object: Node::Iri(format!("{LOCAL}{}", label.name())),
                    ..triple.clone()
                });
            }
            let verb = match (label_of(&triple.object), &label.table.spec.rdf) {
                (Some(to), _) => {
                    let joins = |edges: &BaseTable| {
                        edges.ends().iter().map(|end| end.name()).eq([label.name(), to.name()])
                    };
                    let property = Some(Rdf::Property(wanted.to_owned()));
                    Verb::Table(
                        faithful()
                            .find(|edges| joins(edges) && edges.table.spec.rdf == property)?
                            .name()
                            .to_owned(),
                    )
                }
                // Any other column has lost a part of its terms, such as a language.
                (None, Some(Rdf::Class { properties, .. }))
                    if self.tables.triples()?.table.predicates.get(wanted)?.objects == Terms::Texts =>
                {
                    Verb::Column(properties.iter().find(|(_, property)| *property == wanted)?.0.clone())
                }
                _ => return None,
            };
            Some(Triple { verb, ..triple.clone() })
        };
        patterns.iter().map(over_tables).collect()
    }
}
