//! Triple patterns. Those with names of the prefix `:` go to `vertices`, and the others read the table of triples.

use std::sync::Arc;

use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{JoinType, LogicalPlan};
use graphcube_catalog::pattern::matches::matches;
use graphcube_catalog::pattern::schema::value;
use graphcube_catalog::table::BaseTable;
use graphcube_error::Result;
use graphcube_planner::pattern::{Element, Pattern, Property};
use graphcube_planner::rdf::{RESOURCE, TYPE, Terms};
use graphcube_planner::spec::{Rdf, Role};
use graphcube_planner::{names, refuse};
use itertools::Itertools;
use spargebra::term::{NamedNode, NamedNodePattern, TermPattern, TriplePattern};

use super::solutions::Solutions;
use super::terms::{Kind, Term};
use super::{LOCAL, Lowering};

/// A blank node is a variable that no result shows.
pub(super) fn variable(term: &TermPattern) -> Option<String> {
    match term {
        TermPattern::Variable(variable) => Some(variable.as_str().to_owned()),
        TermPattern::BlankNode(node) => Some(format!("__blank_{}", node.as_str())),
        _ => None,
    }
}

pub(super) fn terms_of(triple: &TriplePattern) -> [TermPattern; 3] {
    [triple.subject.clone(), triple.predicate.clone().into(), triple.object.clone()]
}

pub(super) fn variables_of(triple: &TriplePattern) -> Vec<String> {
    terms_of(triple).iter().filter_map(variable).collect()
}

pub(super) fn iri(term: &TermPattern) -> Option<&str> {
    if let TermPattern::NamedNode(iri) = term { Some(iri.as_str()) } else { None }
}

pub(super) fn predicate(triple: &TriplePattern) -> Option<&str> {
    if let NamedNodePattern::NamedNode(iri) = &triple.predicate { Some(iri.as_str()) } else { None }
}

/// The sets of triple patterns that variables link.
pub(super) fn components(mut triples: Vec<TriplePattern>) -> Vec<Vec<TriplePattern>> {
    let mut all = Vec::new();
    while !triples.is_empty() {
        let (mut linked, mut next) = (vec![triples.remove(0)], 0);
        while let Some(own) = linked.get(next).map(variables_of) {
            linked.extend(
                triples.extract_if(.., |other| variables_of(other).iter().any(|name| own.contains(name))),
            );
            next += 1;
        }
        all.push(linked);
    }
    all
}

fn local(name: &str) -> NamedNode {
    NamedNode::new_unchecked(format!("{LOCAL}{name}"))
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

    pub(super) fn constant(&self, term: &TermPattern) -> Term {
        match term {
            TermPattern::NamedNode(iri) => self.named(iri.as_str()),
            TermPattern::Literal(value) => Term::literal(value),
            _ => Term::unbound(),
        }
    }

    /// The rows in which each term is its constant, or the same as the others of its variable.
    pub(super) fn constrain(&self, plan: LogicalPlan, found: Vec<(TermPattern, Term)>) -> Result<Solutions> {
        let (mut rows, mut tests) = (Solutions { plan, terms: Vec::new(), required: Vec::new() }, Vec::new());
        for (wanted, term) in found {
            match variable(&wanted) {
                Some(name) if rows.get(&name).is_none() => rows.terms.push((name, term)),
                Some(name) => tests.push(rows.term(&name).same(&term)),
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
    pub(super) fn triples(
        &self,
        patterns: Vec<TriplePattern>,
        context: Option<&Solutions>,
    ) -> Result<Solutions> {
        let is_local = |triple: &TriplePattern| match predicate(triple) {
            Some(TYPE) => iri(&triple.object).map(|class| class.starts_with(LOCAL)),
            other => other.map(|predicate| predicate.starts_with(LOCAL)),
        };
        let patterns = self.of_tables(&patterns).unwrap_or(patterns);
        let (of_tables, mut of_rdf): (Vec<_>, Vec<_>) = patterns
            .into_iter()
            .partition(|triple| is_local(triple).unwrap_or(self.tables.triples().is_none()));
        let mut rows = (!of_tables.is_empty()).then(|| self.vertices(&of_tables, context)).transpose()?;
        let Some(table) = self.tables.triples() else {
            return match (rows, of_rdf.first()) {
                (_, Some(triple)) => refuse!(
                    "this cube has no RDF for `{triple}`; name its labels, edge types and columns like `:name`"
                ),
                (rows, None) => rows.map_or_else(|| Solutions::unit(true), Ok),
            };
        };
        let rank = |triple: &TriplePattern, rows: Option<&Solutions>| {
            let own = variables_of(triple);
            let size = predicate(triple)
                .map_or(u64::MAX, |iri| table.table.predicates.get(iri).map_or(0, |known| known.triples));
            (!own.iter().any(|name| rows.is_some_and(|rows| rows.get(name).is_some())), own.len(), size)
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

    fn scan(&self, table: &BaseTable, triple: &TriplePattern) -> Result<Solutions> {
        let columns = ["subject", "predicate", "object"]
            .map(|name| Property { of: Element::Node(0), column: Some(name.into()) });
        let plan =
            matches(self.tables, &Pattern::new(vec![table.name().into()], Vec::new(), []), columns.to_vec())?;
        let objects = predicate(triple)
            .and_then(|iri| table.table.predicates.get(iri))
            .map_or(Terms::Mixed, |known| known.objects);
        let terms = columns.iter().zip([Terms::Resources, Terms::Resources, objects]);
        let terms = terms.map(|(column, terms)| Term {
            expr: value(column),
            kind: Kind::Rdf(terms),
            optional: false,
        });
        self.constrain(plan, terms_of(triple).into_iter().zip(terms).collect())
    }

    /// The same patterns over labels and edge types, if those hold all that they ask for. Views can then answer.
    fn of_tables(&self, patterns: &[TriplePattern]) -> Option<Vec<TriplePattern>> {
        let faithful = || self.tables.0.iter().filter(|table| is_faithful(table));
        let is_class = |table: &&Arc<BaseTable>, wanted: &str| matches!(&table.table.spec.rdf, Some(Rdf::Class { class, .. }) if class == wanted && class != RESOURCE);
        let label_of = |node: &TermPattern| {
            let typed =
                patterns.iter().filter(|triple| triple.subject == *node && predicate(triple) == Some(TYPE));
            let class = iri(&typed.exactly_one().ok()?.object)?;
            faithful().find(|table| is_class(table, class))
        };
        let over_tables = |triple: &TriplePattern| {
            let (label, wanted) = (label_of(&triple.subject)?, predicate(triple)?);
            if wanted == TYPE {
                return Some(TriplePattern { object: local(label.name()).into(), ..triple.clone() });
            }
            let name = match (label_of(&triple.object), &label.table.spec.rdf) {
                (Some(to), _) => {
                    let joins = |edges: &BaseTable| {
                        edges.ends().iter().map(|end| end.name()).eq([label.name(), to.name()])
                    };
                    let property = Some(Rdf::Property(wanted.to_owned()));
                    faithful().find(|edges| joins(edges) && edges.table.spec.rdf == property)?.name()
                }
                // Any other column has lost a part of its terms, such as a language.
                (None, Some(Rdf::Class { properties, .. }))
                    if self.tables.triples()?.table.predicates.get(wanted)?.objects == Terms::Texts =>
                {
                    properties.iter().find(|(_, property)| *property == wanted)?.0
                }
                _ => return None,
            };
            let marker = if label_of(&triple.object).is_some() {
                super::vertices::TABLE
            } else {
                super::vertices::COLUMN
            };
            Some(TriplePattern { predicate: local(&format!("{marker}{name}")).into(), ..triple.clone() })
        };
        patterns.iter().map(over_tables).collect()
    }
}
