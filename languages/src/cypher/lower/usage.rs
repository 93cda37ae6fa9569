//! Finds out what a query needs of each variable, so that a match carries no more than that.
//!
//! In `MATCH (a)-[r]->(b) RETURN a.city, count(DISTINCT r)`, `a` needs the property `city`, `r` its identity, and `b`
//! nothing. The fewer columns a pattern has, the more views can answer it.
//!
//! A node that goes into a list may come out under any name, so it takes along every property that the query names.

use std::collections::{BTreeSet, HashMap};

use datafusion::logical_expr::Operator;
use graphcube_catalog::table::Tables;
use itertools::Itertools;

use super::typing::types_named;
use crate::cypher::syntax::{Clause, Contents, Expression, Form, Link, Match, Name, Query, StepPart};

/// Up to this length, a link stands for one pattern of each length, which views may answer.
const MOST_SPELLED_OUT: usize = 15;

#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct Needs {
    pub properties: BTreeSet<String>,
    /// It is compared, counted, grouped by or matched again.
    pub identity: bool,
    /// It is returned, with all its properties.
    pub whole: bool,
    /// It becomes one value, as in a list.
    pub packed: bool,
    /// Of a path or a list of edges, more than the length is used.
    pub contents: bool,
}

const NOTHING: Needs =
    Needs { properties: BTreeSet::new(), identity: false, whole: false, packed: false, contents: false };

impl Needs {
    fn identity() -> Self {
        Self { identity: true, ..NOTHING }
    }

    fn compared() -> Self {
        Self { contents: true, ..Self::identity() }
    }

    fn packed() -> Self {
        Self { packed: true, ..Self::compared() }
    }

    /// What an expression of this form needs of an operand that is a variable.
    fn within(form: &Form) -> Self {
        let is_among = |name: &str, names: &[&str]| names.iter().any(|own| own.eq_ignore_ascii_case(name));
        match form {
            Form::Property(name) => Self { properties: [name.text.clone()].into(), ..NOTHING },
            Form::HasLabel(_) | Form::IsNull => NOTHING,
            Form::Call { name, distinct: false }
                if is_among(name, &["count", "exists", "labels", "type", "size", "length"]) =>
            {
                NOTHING
            }
            Form::Call { name, .. } if is_among(name, &["count", "id"]) => Self::compared(),
            Form::Binary(Operator::Plus) => Self::packed(),
            Form::Binary(_) | Form::In => Self::compared(),
            _ => Self::packed(),
        }
    }

    fn add(&mut self, other: &Self) {
        self.properties.extend(other.properties.iter().cloned());
        self.identity |= other.identity;
        self.whole |= other.whole;
        self.packed |= other.packed;
        self.contents |= other.contents;
    }
}

/// By name, whatever the scope: needing too much costs only time.
#[derive(Default)]
pub(super) struct Usage {
    needs: HashMap<Name, Needs>,
    /// What `*` needs of every variable.
    of_all: Needs,
    /// How often each name is written.
    mentions: HashMap<Name, usize>,
    /// All that the query names.
    properties: BTreeSet<String>,
    /// What is packed has all its properties, since some of it is returned.
    pub packs_whole: bool,
    /// It calls `startNode` or `endNode`.
    pub has_ends: bool,
    pub is_random: bool,
}

impl Usage {
    pub fn of(query: &Query, tables: &Tables, packs_whole: bool) -> Self {
        let (contents, mut usage) = (Contents::of_query(query), Self { packs_whole, ..Self::default() });
        let elements = contents.matches.iter().flat_map(|matching| matching.variables());
        elements
            .map(|variable| &variable.name)
            .duplicates()
            .for_each(|name| usage.add(name, &Needs::identity()));
        for part in &contents.parts {
            usage.add_to_variables(&part.operands, &Needs::within(&part.form));
            match &part.form {
                Form::Property(name) => _ = usage.properties.insert(name.text.clone()),
                Form::Call { name, .. } => {
                    usage.has_ends |=
                        ["startNode", "endNode"].iter().any(|end| end.eq_ignore_ascii_case(name));
                    usage.is_random |= name.eq_ignore_ascii_case("rand");
                }
                _ => {}
            }
        }
        usage.add_to_variables(contents.unwound.iter().copied(), &Needs::packed());
        let conditions = contents.matches.iter().flat_map(|matching| &matching.conditions);
        let beside_items =
            contents.projections.iter().flat_map(|clause| clause.expressions().skip(clause.items.len()));
        usage.add_to_variables(conditions.chain(beside_items), &Needs::compared());
        usage.follow_items(&contents);
        contents.matches.iter().for_each(|matching| usage.follow_paths(matching, tables));

        let aliases = contents.projections.iter().flat_map(|clause| &clause.items);
        let aliases = aliases.map(|(_, alias)| Name::Written(alias.text.clone()));
        usage.mentions = contents.names().into_iter().cloned().chain(aliases).counts();
        usage
    }

    fn add(&mut self, name: &Name, more: &Needs) {
        self.needs.entry(name.clone()).or_default().add(more);
    }

    fn add_to_variables<'e>(&mut self, expressions: impl IntoIterator<Item = &'e Expression>, more: &Needs) {
        expressions.into_iter().filter_map(Expression::variable).for_each(|name| self.add(name, more));
    }

    /// An item that is a variable needs what its clause does, and what its alias does.
    fn follow_items(&mut self, contents: &Contents) {
        let gathered =
            contents.queries.iter().filter(|(query, is_gathered)| *is_gathered || query.sides.len() > 1);
        let gathered = gathered.flat_map(|(query, _)| &query.sides).filter_map(|side| match side.last() {
            Some(Clause::Project(last)) => Some((&**last, Needs::packed())),
            _ => None,
        });
        let all = contents.projections.iter().map(|clause| {
            let contents = clause.returns || super::aggregates::groups(clause);
            (*clause, Needs { whole: clause.returns, contents, ..Needs::identity() })
        });
        for (clause, own) in all.chain(gathered) {
            self.add_to_variables(clause.items.iter().map(|(item, _)| item), &own);
            if clause.keeps_all {
                self.of_all.add(&own);
            }
        }
        let items = contents.projections.iter().rev().flat_map(|clause| &clause.items);
        let aliases =
            items.filter_map(|(item, alias)| Some((item.variable()?, Name::Written(alias.text.clone()))));
        let (aliases, mut before) = (aliases.collect_vec(), HashMap::new());
        // A later pattern may match it again under its new name.
        aliases.iter().for_each(|(_, alias)| self.add(alias, &Needs::identity()));
        while before != self.needs {
            before = self.needs.clone();
            aliases.iter().for_each(|(name, alias)| self.add(name, &self.needs(alias)));
        }
    }

    /// A path needs its elements, and an edge may need its ends.
    fn follow_paths(&mut self, matching: &Match, tables: &Tables) {
        for path in &matching.paths {
            if path.variable.as_ref().is_some_and(|path| self.needs(&path.name).contents) {
                let nodes = path.nodes.iter().map(|node| &node.variable);
                let elements = nodes.chain(path.links.iter().map(|link| &link.variable));
                elements.for_each(|element| self.add(&element.name, &Needs::packed()));
            }
            for (link, ends) in path.links.iter().zip(path.nodes.windows(2)) {
                if self.has_ends && self.needs(&link.variable.name).packed {
                    ends.iter().for_each(|node| self.add(&node.variable.name, &Needs::packed()));
                }
            }
        }
        if !self.is_in_pieces(matching) {
            return;
        }
        let nodes = matching.paths.iter().flat_map(|path| &path.nodes);
        nodes.for_each(|node| self.add(&node.variable.name, &Needs::identity()));
        for link in rivals(matching, tables).into_iter().flatten() {
            self.add(&link.variable.name, &Needs::compared());
        }
        for link in matching.links().filter(|link| link.length.is_some()) {
            let of_step =
                if self.needs(&link.variable.name).contents { Needs::packed() } else { Needs::identity() };
            for part in [StepPart::From, StepPart::Edge, StepPart::To] {
                // Only where steps go both ways is one edge two of them.
                let is_plain = link.direction != crate::cypher::syntax::Direction::Either && !of_step.packed;
                if part != StepPart::Edge || !is_plain {
                    self.add(&Name::Step(link.variable.at, part), &of_step);
                }
            }
        }
    }

    /// Whether its paths are searched for or taken apart, so that it is no union of patterns: see `pieces`.
    pub fn is_in_pieces(&self, matching: &Match) -> bool {
        let is_searched = |link: &Link| {
            let is_listed = || link.shortest.is_some() || self.needs(&link.variable.name).contents;
            link.length.is_some_and(|(_, most)| most > MOST_SPELLED_OUT || is_listed())
        };
        let mut paths = matching.paths.iter().flat_map(|path| &path.variable);
        matching.links().any(is_searched) || paths.any(|path| self.needs(&path.name).contents)
    }

    /// Whether the query could as well have left a variable out.
    pub fn is_idle(&self, variable: &Name) -> bool {
        self.mentions.get(variable) == Some(&1) && !self.needs(variable).identity
    }

    /// Whether a packed node or edge takes this property along.
    pub fn packs(&self, property: &str) -> bool {
        self.packs_whole || self.properties.contains(property)
    }

    pub fn needs(&self, variable: &Name) -> Needs {
        let mut needs = self.needs.get(variable).cloned().unwrap_or_default();
        if variable.written().is_some() {
            needs.add(&self.of_all);
        }
        if needs.packed {
            needs.properties.extend(self.properties.iter().cloned());
            needs.whole |= self.packs_whole;
        }
        needs
    }
}

/// The pairs of a clause's links that could take the same edge, which they may not. A shortest path is found on its own.
pub(super) fn rivals<'q>(matching: &'q Match, tables: &Tables) -> Vec<[&'q Link; 2]> {
    // An unknown type is reported where its link is matched.
    let tables_of = |link: &Link| {
        let named = link.types.iter().flat_map(|name| types_named(tables, &name.text)).flatten();
        named.map(|table| table.name()).collect::<BTreeSet<_>>()
    };
    let may_meet = |[a, b]: &[&Link; 2]| {
        a.types.is_empty() || b.types.is_empty() || !tables_of(a).is_disjoint(&tables_of(b))
    };
    matching.links().filter(|link| link.shortest.is_none()).array_combinations().filter(may_meet).collect()
}
