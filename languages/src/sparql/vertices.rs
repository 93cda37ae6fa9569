//! Triple patterns over labels and edge types.
//!
//! `?a :knows ?b` is an edge, `?a :city ?c` a column, and `?a a :person` a label. An edge's own columns are reached
//! through a variable for its type: `?a ?e ?b . ?e a :calls ; :minutes ?m`. Every way to read the patterns that
//! the schema allows is one pattern of tables, and their matches together are the solutions.

use std::sync::Arc;

use graphcube_catalog::pattern::matches::matches;
use graphcube_catalog::pattern::schema::{Graph, property, value};
use graphcube_catalog::table::BaseTable;
use graphcube_error::{Error, Result};
use graphcube_planner::pattern::{Edge, Element, Pattern, Property};
use graphcube_planner::rdf::{TYPE, Terms};
use graphcube_planner::spec::Rdf;
use graphcube_planner::{names, refuse};
use itertools::Itertools;
use spargebra::term::{TermPattern, TriplePattern};

use super::solutions::Solutions;
use super::terms::{Kind, Term};
use super::triples::{iri, predicate, terms_of, variable, variables_of};
use super::{LOCAL, Lowering};
use crate::cypher::lower::{type_name, types_named};

const MAX_PATTERNS: usize = 256;
const MAX_NODES: usize = 32;
/// Before a name, these say what it is. No prefixed name can have them.
pub(super) const TABLE: &str = "table=";
pub(super) const COLUMN: &str = "column=";
/// Stands for each column of text.
pub(super) const ANY_TEXT: &str = "text=";

#[derive(Clone)]
enum Origin {
    Property(Property),
    Constant(Term),
}

#[derive(Clone, Default)]
struct Typing<'a> {
    nodes: Vec<(TermPattern, &'a Arc<BaseTable>)>,
    /// Each with what stands as its predicate.
    edges: Vec<(TermPattern, &'a Arc<BaseTable>, Edge)>,
    found: Vec<(TermPattern, Origin)>,
}

/// A column by its name, in which `_` may stand for what SPARQL does not allow.
fn find_column(name: &str, table: &BaseTable) -> Option<usize> {
    let plain = |name: &str| name.replace(|c: char| !c.is_alphanumeric(), "_");
    let columns = table.model.columns();
    names::find(name, &columns)
        .or_else(|| names::find(&plain(name), &columns.into_iter().map(plain).collect_vec()))
}

impl<'a> Typing<'a> {
    /// The node of `term`, unless that has another label.
    fn node(
        &mut self,
        term: &TermPattern,
        label: &'a Arc<BaseTable>,
        context: Option<&Solutions>,
    ) -> Option<usize> {
        let known = variable(term).and_then(|name| context?.get(&name).filter(|known| !known.optional));
        let is_other =
            |known: &Term| matches!(&known.kind, Kind::Node(Some(other), _) if **other != *label.name());
        if let Some(node) = self.nodes.iter().position(|(other, _)| other == term) {
            return (self.nodes[node].1.name() == label.name()).then_some(node);
        } else if known.is_some_and(is_other) {
            return None;
        }
        self.found.push((term.clone(), Origin::Property(Element::Node(self.nodes.len()).identity())));
        self.nodes.push((term.clone(), label));
        Some(self.nodes.len() - 1)
    }

    fn with(&self, found: impl IntoIterator<Item = (TermPattern, Origin)>) -> Self {
        let mut typing = self.clone();
        typing.found.extend(found);
        typing
    }
}

impl<'a> Lowering<'a> {
    fn edge_types(&self, name: Option<&str>) -> Vec<&'a Arc<BaseTable>> {
        match name {
            Some(name) => match name.strip_prefix(TABLE) {
                Some(table) => self.tables.get(table).into_iter().collect(),
                None => types_named(self.tables, name).unwrap_or_default(),
            },
            None => self.tables.0.iter().filter(|table| !table.is_label()).collect(),
        }
    }

    /// The ways in which `triple` is about the label, type or columns of one element.
    fn about(
        &self,
        typing: &Typing<'a>,
        triple: &TriplePattern,
        of: Element,
        table: &'a Arc<BaseTable>,
    ) -> Vec<Typing<'a>> {
        let ([_, verb, object], wanted) = (terms_of(triple), predicate(triple));
        let open = |term: Term| wanted.is_none().then(|| (verb.clone(), Origin::Constant(term)));
        let mut ways = Vec::new();
        if wanted.is_none_or(|wanted| wanted == TYPE) {
            let class = iri(&object).and_then(|class| class.strip_prefix(LOCAL));
            let is_table = |class| match of {
                Element::Node(_) => names::find(class, &self.tables.names())
                    .is_some_and(|at| self.tables.0[at].name() == table.name()),
                Element::Edge(_) => {
                    self.edge_types(Some(class)).iter().any(|other| other.name() == table.name())
                }
            };
            let named =
                class.is_none().then(|| (object.clone(), Origin::Constant(Term::name(type_name(table)))));
            ways.extend(
                class
                    .is_none_or(is_table)
                    .then(|| typing.with(open(Term::iri(TYPE)).into_iter().chain(named))),
            );
        }
        let plain = (0..table.table.columns.len())
            .filter(|column| !table.schema.field(*column).data_type().is_nested());
        let columns = plain.filter(|column| match wanted.map(|wanted| wanted.strip_prefix(LOCAL)) {
            Some(Some(ANY_TEXT)) => table.schema.field(*column).data_type().is_string(),
            Some(name) => {
                name.and_then(|name| find_column(name.trim_start_matches(COLUMN), table)) == Some(*column)
            }
            None => true,
        });
        for column in columns {
            // As a column, an id is a literal.
            let own = Property { column: property(of, table, column).column.or(Some("".into())), of };
            let name = Term::name(&table.model.fields[column].name);
            ways.push(typing.with(open(name).into_iter().chain([(object.clone(), Origin::Property(own))])));
        }
        ways
    }

    /// The ways to add `triple` to `typing`. `is_edge` says that its predicate is the subject of another.
    fn extend(
        &self,
        typing: &Typing<'a>,
        triple: &TriplePattern,
        is_edge: bool,
        context: Option<&Solutions>,
    ) -> Vec<Typing<'a>> {
        let [subject, verb, object] = terms_of(triple);
        if let Some(edge) =
            typing.edges.iter().position(|(verb, ..)| *verb == subject && variable(verb).is_some())
        {
            return self.about(typing, triple, Element::Edge(edge), typing.edges[edge].1);
        }
        let mut ways = Vec::new();
        for label in self.tables.labels().filter(|_| !is_edge) {
            let mut typing = typing.clone();
            if let Some(node) = typing.node(&subject, label, context) {
                ways.extend(self.about(&typing, triple, Element::Node(node), label));
            }
        }
        for table in self.edge_types(predicate(triple).map(|iri| iri.strip_prefix(LOCAL).unwrap_or(iri))) {
            let is_undirected = table.table.spec.edge().is_some_and(|edge| !edge.directed);
            let both_ways = is_undirected && table.model.joins_one_label();
            for [from, to] in [[&subject, &object], [&object, &subject]]
                .into_iter()
                .take(1 + usize::from(is_undirected && !both_ways))
            {
                let mut typing = typing.with(
                    variable(&verb).map(|_| (verb.clone(), Origin::Constant(Term::name(type_name(table))))),
                );
                if let Some(ends) = typing.node(from, &table.ends()[0], context).zip(typing.node(
                    to,
                    &table.ends()[1],
                    context,
                )) {
                    typing.edges.push((
                        verb.clone(),
                        table,
                        Edge { table: table.name().into(), ends: ends.into(), both_ways },
                    ));
                    ways.push(typing);
                }
            }
        }
        ways
    }

    /// A name that nothing has is more likely a slip than a pattern with no match.
    fn check_names(&self, triple: &TriplePattern) -> Result<()> {
        let types = || self.edge_types(None).into_iter().flat_map(|table| [type_name(table), table.name()]);
        let local = |iri: Option<&'_ str>| {
            iri?.strip_prefix(LOCAL).filter(|name| !name.contains('=')).map(str::to_owned)
        };
        if let Some(class) = local(iri(&triple.object)).filter(|_| predicate(triple) == Some(TYPE)) {
            names::resolve(
                "label",
                &class,
                &self.tables.labels().map(|label| label.name()).chain(types()).unique().collect_vec(),
            )?;
        }
        if let Some(name) = local(predicate(triple))
            && self.edge_types(Some(&name)).is_empty()
            && self.tables.0.iter().all(|table| find_column(&name, table).is_none())
        {
            let known = types()
                .chain(self.tables.0.iter().flat_map(|table| table.model.columns()))
                .unique()
                .collect_vec();
            refuse!("unknown edge type or column `:{name}`; {}", names::hint(&name, &known));
        }
        Ok(())
    }

    pub(super) fn vertices(
        &self,
        triples: &[TriplePattern],
        context: Option<&Solutions>,
    ) -> Result<Solutions> {
        triples.iter().try_for_each(|triple| self.check_names(triple))?;
        let verb = |triple: &TriplePattern| {
            Some(TermPattern::from(triple.predicate.clone())).filter(|verb| variable(verb).is_some())
        };
        let is_edge = |triple: &TriplePattern| {
            triples.iter().any(|other| Some(&other.subject) == verb(triple).as_ref())
        };
        let is_of_edge = |triple: &TriplePattern| {
            triples.iter().any(|other| Some(&triple.subject) == verb(other).as_ref())
        };
        let (mut typings, mut left, mut placed) =
            (vec![Typing::default()], triples.iter().collect_vec(), Vec::new());
        // What says most comes first, so that few ways stay open.
        let rank = |triple: &TriplePattern, placed: &[String]| {
            let is_placed = variable(&triple.subject).is_some_and(|name| placed.contains(&name));
            let is_linked = variables_of(triple).iter().any(|name| placed.contains(name));
            (
                is_of_edge(triple) && !is_placed,
                !is_linked,
                verb(triple).is_some(),
                predicate(triple) != Some(TYPE),
            )
        };
        while let Some(next) = left.iter().position_min_by_key(|triple| rank(triple, &placed)) {
            let triple = left.remove(next);
            placed.extend(variables_of(triple));
            typings = typings
                .iter()
                .flat_map(|typing| self.extend(typing, triple, is_edge(triple), context))
                .collect();
            if typings.len() + self.patterns.get() > MAX_PATTERNS
                || typings.iter().any(|typing| typing.nodes.len().max(typing.edges.len()) > MAX_NODES)
            {
                return Err(Error::Limit(format!(
                    "the query fits the labels and types in more than {MAX_PATTERNS} ways, or has more than {MAX_NODES} \
                     vertices or edges in a pattern; name more labels with `a`, or shorten it"
                )));
            }
        }
        self.patterns.set(self.patterns.get() + typings.len());
        if typings.is_empty() {
            let terms = placed.into_iter().unique().map(|name| (name, Term::unbound()));
            return self.project(Solutions::unit(false)?.builder()?, terms.collect());
        }
        self.union(typings.into_iter().map(|typing| self.matched(typing)).try_collect()?)
    }

    fn matched(&self, typing: Typing) -> Result<Solutions> {
        let labels = typing.nodes.iter().map(|(_, label)| label.name().into()).collect();
        let pattern = Pattern::new(labels, typing.edges.into_iter().map(|(.., edge)| edge).collect(), []);
        let (graph, mut columns, mut found) = (Graph(self.tables), Vec::new(), Vec::new());
        for (wanted, origin) in typing.found {
            let term = match origin {
                Origin::Constant(term) => term,
                Origin::Property(own) => {
                    let is_vertex = own.column.is_none();
                    let own = Property { column: own.column.filter(|name| !name.is_empty()), ..own };
                    let (table, kind) = (graph.locate(&pattern, &own)?.0, graph.type_of(&pattern, &own)?);
                    let kind = match table.table.spec.rdf {
                        _ if !is_vertex => Kind::Value(kind),
                        Some(Rdf::Class { .. }) => Kind::Rdf(Terms::Resources),
                        _ => Kind::Node(Some(table.name().into()), kind),
                    };
                    let term = Term {
                        expr: value(&own),
                        kind,
                        optional: own.column.as_ref().is_some_and(|name| may_be_null(table, name)),
                    };
                    columns.push(own);
                    term
                }
            };
            found.push((wanted, term));
        }
        self.constrain(matches(self.tables, &pattern, columns.into_iter().unique().collect())?, found)
    }
}

/// A build counts the NULLs of the columns that it measures.
fn may_be_null(table: &BaseTable, column: &str) -> bool {
    let mut counted = table.model.states().into_iter().zip(&table.table.totals.magnitudes);
    !counted.any(|(state, nulls)| {
        let is_count = state.kind == graphcube_planner::measure::StateKind::Count && !state.nonloop;
        is_count && state.column.as_deref() == Some(column) && *nulls == 0.0
    })
}
