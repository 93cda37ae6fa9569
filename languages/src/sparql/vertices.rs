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

use super::Lowering;
use super::solutions::Solutions;
use super::syntax::{LOCAL, Node, Triple, Variable, Verb};
use super::terms::{Kind, Term};
use crate::cypher::lower::{type_name, types_named};

const MAX_PATTERNS: usize = 256;
const MAX_NODES: usize = 32;

/// Where a term of a pattern gets its value.
#[derive(Clone)]
enum Origin {
    /// The vertex at this position.
    Vertex(usize),
    /// A column as a literal, even if it is the id.
    Column(Property),
    Constant(Term),
}

/// One way to read some triple patterns.
#[derive(Clone, Default)]
struct Typing<'a> {
    nodes: Vec<(Node, &'a Arc<BaseTable>)>,
    /// Each with the variable that stands as its predicate, if one does.
    edges: Vec<(Option<Variable>, &'a Arc<BaseTable>, Edge)>,
    found: Vec<(Node, Origin)>,
}

/// The position of a name in which `_` or `-` may stand for what SPARQL does not allow.
fn find_name(name: &str, known: &[&str]) -> Option<usize> {
    let plain = |name: &str| name.replace(|c: char| !c.is_alphanumeric(), "_");
    names::find(name, known)
        .or_else(|| names::find(&plain(name), &known.iter().map(|own| plain(own)).collect_vec()))
}

fn local(iri: Option<&str>) -> Option<&str> {
    iri?.strip_prefix(LOCAL)
}

impl<'a> Typing<'a> {
    /// The node of `term`, unless that has another label.
    fn node(&mut self, term: &Node, label: &'a Arc<BaseTable>, context: Option<&Solutions>) -> Option<usize> {
        let known = term.variable().and_then(|name| context?.get(name).filter(|known| !known.optional));
        let is_other =
            |known: &Term| matches!(&known.kind, Kind::Node(Some(other), _) if **other != *label.name());
        if let Some(node) = self.nodes.iter().position(|(other, _)| other == term) {
            return (self.nodes[node].1.name() == label.name()).then_some(node);
        } else if known.is_some_and(is_other) {
            return None;
        }
        self.found.push((term.clone(), Origin::Vertex(self.nodes.len())));
        self.nodes.push((term.clone(), label));
        Some(self.nodes.len() - 1)
    }

    fn with(&self, found: impl IntoIterator<Item = (Node, Origin)>) -> Self {
        let mut typing = self.clone();
        typing.found.extend(found);
        typing
    }
}

impl<'a> Lowering<'a> {
    /// What the edge tables are called in patterns, and their own names.
    fn edge_names(&self) -> Vec<&'a str> {
        let edges = self.tables.0.iter().filter(|table| !table.is_label());
        edges.flat_map(|table| [type_name(table), table.name()]).unique().collect()
    }

    /// Empty if no edge type has this name.
    fn edges_named(&self, name: &str) -> Result<Vec<&'a Arc<BaseTable>>> {
        let known = self.edge_names();
        Ok(find_name(name, &known).map_or(Ok(Vec::new()), |found| types_named(self.tables, known[found]))?)
    }

    fn edges_of(&self, verb: &Verb) -> Result<Vec<&'a Arc<BaseTable>>> {
        let edges = self.tables.0.iter().filter(|table| !table.is_label());
        match verb {
            Verb::Variable(_) => Ok(edges.collect()),
            Verb::Iri(iri) => iri.strip_prefix(LOCAL).map_or(Ok(Vec::new()), |name| self.edges_named(name)),
            Verb::Table(name) => Ok(edges.filter(|table| table.name() == name).collect()),
            Verb::Column(_) | Verb::AnyText => Ok(Vec::new()),
        }
    }

    /// Whether an edge type or a column has this name.
    pub(super) fn is_predicate(&self, name: &str) -> bool {
        find_name(name, &self.edge_names()).is_some()
            || self.tables.0.iter().any(|table| find_name(name, &table.model.columns()).is_some())
    }

    /// The ways in which `triple` is about the label, type or columns of one element.
    fn about(
        &self,
        typing: &Typing<'a>,
        triple: &Triple,
        of: Element,
        table: &'a Arc<BaseTable>,
    ) -> Result<Vec<Typing<'a>>> {
        let Triple { verb, object, .. } = triple;
        let open = |term: Term| verb.variable().map(|verb| (Node::from(verb), Origin::Constant(term)));
        let mut ways = Vec::new();
        if verb.is_type() || verb.variable().is_some() {
            let (class, tables) = (local(object.iri()), self.tables.names());
            let fits = match (class, of) {
                (None, _) => true,
                (Some(class), Element::Node(_)) => {
                    find_name(class, &tables).is_some_and(|at| tables[at] == table.name())
                }
                (Some(class), Element::Edge(_)) => {
                    self.edges_named(class)?.iter().any(|other| other.name() == table.name())
                }
            };
            let named =
                class.is_none().then(|| (object.clone(), Origin::Constant(Term::name(type_name(table)))));
            ways.extend(fits.then(|| typing.with(open(Term::iri(TYPE)).into_iter().chain(named))));
        }
        let (kind, known) = (|column: usize| table.schema.field(column).data_type(), table.model.columns());
        let is_wanted = |column: &usize| match verb {
            Verb::Variable(_) => true,
            Verb::Iri(iri) => {
                iri.strip_prefix(LOCAL).and_then(|name| find_name(name, &known)) == Some(*column)
            }
            Verb::Column(name) => find_name(name, &known) == Some(*column),
            Verb::AnyText => kind(*column).is_string(),
            Verb::Table(_) => false,
        };
        for column in
            (0..table.table.columns.len()).filter(|column| !kind(*column).is_nested()).filter(is_wanted)
        {
            let value = (object.clone(), Origin::Column(property(of, table, column)));
            ways.push(
                typing.with(open(Term::name(&table.model.fields[column].name)).into_iter().chain([value])),
            );
        }
        Ok(ways)
    }

    /// The ways to add `triple` to `typing`. `is_edge` says that its predicate is the subject of another.
    fn extend(
        &self,
        typing: &Typing<'a>,
        triple: &Triple,
        is_edge: bool,
        context: Option<&Solutions>,
    ) -> Result<Vec<Typing<'a>>> {
        let Triple { subject, verb, object } = triple;
        if let Some(edge) =
            typing.edges.iter().position(|(own, ..)| own.is_some() && own.as_ref() == subject.variable())
        {
            return self.about(typing, triple, Element::Edge(edge), typing.edges[edge].1);
        }
        let mut ways = Vec::new();
        for label in self.tables.labels().filter(|_| !is_edge) {
            let mut typing = typing.clone();
            if let Some(node) = typing.node(subject, label, context) {
                ways.extend(self.about(&typing, triple, Element::Node(node), label)?);
            }
        }
        for table in self.edges_of(verb)? {
            let is_undirected = table.table.spec.edge().is_some_and(|edge| !edge.directed);
            let both_ways = is_undirected && table.model.joins_one_label();
            for [from, to] in [[subject, object], [object, subject]]
                .into_iter()
                .take(1 + usize::from(is_undirected && !both_ways))
            {
                let mut typing = typing.with(
                    verb.variable().map(|verb| (verb.into(), Origin::Constant(Term::name(type_name(table))))),
                );
                if let Some(ends) = typing.node(from, &table.ends()[0], context).zip(typing.node(
                    to,
                    &table.ends()[1],
                    context,
                )) {
                    typing.edges.push((
                        verb.variable().cloned(),
                        table,
                        Edge { table: table.name().into(), ends: ends.into(), both_ways },
                    ));
                    ways.push(typing);
                }
            }
        }
        Ok(ways)
    }

    /// A name that nothing has is more likely a slip than a pattern with no match.
    fn check_names(&self, triple: &Triple) -> Result<()> {
        if let Some(class) = local(triple.object.iri()).filter(|_| triple.verb.is_type()) {
            let known = self
                .tables
                .labels()
                .map(|label| label.name())
                .chain(self.edge_names())
                .unique()
                .collect_vec();
            if find_name(class, &known).is_none() {
                names::resolve("label", class, &known)?;
            }
        }
        if let Some(name) = local(triple.verb.iri()).filter(|name| !self.is_predicate(name)) {
            let columns = self.tables.0.iter().flat_map(|table| table.model.columns());
            let known = self.edge_names().into_iter().chain(columns).unique().collect_vec();
            refuse!("unknown edge type or column `:{name}`; {}", names::hint(name, &known));
        }
        Ok(())
    }

    pub(super) fn vertices(&self, triples: &[Triple], context: Option<&Solutions>) -> Result<Solutions> {
        triples.iter().try_for_each(|triple| self.check_names(triple))?;
        let describes = |about: &Triple, edge: &Triple| {
            edge.verb.variable().is_some_and(|verb| about.subject.variable() == Some(verb))
        };
        let is_edge = |triple: &Triple| triples.iter().any(|other| describes(other, triple));
        let is_of_edge = |triple: &Triple| triples.iter().any(|other| describes(triple, other));
        let (mut typings, mut left, mut placed) =
            (vec![Typing::default()], triples.iter().collect_vec(), Vec::new());
        // What says most comes first, so that few ways stay open.
        let rank = |triple: &Triple, placed: &[Variable]| {
            let is_placed = triple.subject.variable().is_some_and(|name| placed.contains(name));
            let is_linked = triple.variables().any(|name| placed.contains(name));
            (
                is_of_edge(triple) && !is_placed,
                !is_linked,
                triple.verb.variable().is_some(),
                !triple.verb.is_type(),
            )
        };
        while let Some(next) = left.iter().position_min_by_key(|triple| rank(triple, &placed)) {
            let triple = left.remove(next);
            placed.extend(triple.variables().cloned());
            let extended = typings.iter().map(|typing| self.extend(typing, triple, is_edge(triple), context));
            typings = extended.flatten_ok().try_collect()?;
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
            let (own, is_vertex) = match origin {
                Origin::Constant(term) => {
                    found.push((wanted, term));
                    continue;
                }
                Origin::Vertex(node) => (Element::Node(node).identity(), true),
                Origin::Column(own) => (own, false),
            };
            let (table, kind) = (graph.locate(&pattern, &own)?.0, graph.type_of(&pattern, &own)?);
            let kind = match table.table.spec.rdf {
                _ if !is_vertex => Kind::Value(kind),
                Some(Rdf::Class { .. }) => Kind::Rdf(Terms::Resources),
                _ => Kind::Node(Some(table.name().into()), kind),
            };
            let optional = own.column.as_ref().is_some_and(|name| may_be_null(table, name));
            let term = Term { expr: value(&own), kind, optional };
            columns.push(own);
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
